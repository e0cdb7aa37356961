"""How sure each label is, from what the relaxation believed on its way."""

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.binning import resampled
from qct_torch.operators.tensors import per_slice
from qct_torch.priors.wells import bracket

# Fitted to 64 generated objects by likelihood. Even a label without a vote is sometimes right.
_SHARPNESS, _LEAST_SHARE, _FOR_THE_CHOSEN = 1.25, 0.02, 0.23


class Tally:
    """Votes on a coarse grid. A value between two levels votes for both, by its nearness."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.count = geometry, 0
        self.votes: Tensor | float = 0.0

    def add(self, marks: Tensor, image: Tensor) -> None:
        index, low, gap = bracket(marks, image)
        place = index + ((image - low) / gap).clamp(0, 1)
        labels = per_slice(torch.arange(marks.shape[1], device=image.device), image[None])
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
            odds = (share + _LEAST_SHARE) ** _SHARPNESS * (1 + _FOR_THE_CHOSEN * is_chosen)
            whole, own = whole + odds, own + odds * is_chosen
            squares = squares + odds * (per_slice(levels[:, label], values) - values).square()
        return own / whole, (squares / whole).sqrt()
