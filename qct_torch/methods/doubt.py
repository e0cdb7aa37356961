"""How sure each label is, from what the relaxation believed on its way."""

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.methods.pyramid import resampled
from qct_torch.priors.wells import bracket

# Fitted to generated objects. Noise and a coarse grid leave even sure pixels a little grey.
_SHARPNESS = 2.0
_FOR_THE_CHOSEN = 0.2


class Tally:
    """Votes on a coarse grid. A value between two levels votes for both, by its nearness."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.count = geometry, 0
        self.votes: Tensor | float = 0.0

    def add(self, marks: Tensor, image: Tensor) -> None:
        index, low, gap = bracket(marks, image)
        place = index + ((image - low) / gap).clamp(0, 1)
        labels = torch.arange(marks.shape[1], device=image.device)[:, None, None, None]
        self.votes, self.count = (
            self.votes + (1 - (place - labels).abs()).clamp(min=0),
            self.count + 1,
        )

    def judged(self, labels: Tensor, levels: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
        """The probability of each pixel's label, and the standard deviation of its error."""
        assert isinstance(self.votes, Tensor)
        values = levels.gather(1, labels.flatten(1)).view(labels.shape)
        whole, own, squares = (torch.zeros_like(values) for _ in range(3))
        for label, votes in enumerate(self.votes):
            is_chosen = labels == label
            share = resampled(votes / self.count, self.geometry, geometry)
            odds = (share + _FOR_THE_CHOSEN * is_chosen) ** _SHARPNESS
            whole, own = whole + odds, own + odds * is_chosen
            squares = squares + odds * (levels[:, label, None, None] - values).square()
        return own / whole, (squares / whole).sqrt()
