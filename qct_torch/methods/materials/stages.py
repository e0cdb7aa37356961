"""The stages of a reconstruction with few materials. Images run from 0 to 1."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels.lanes import slices_last
from qct_torch.kernels.stencils import neighbours
from qct_torch.methods.materials.coarse_grids import Tier
from qct_torch.methods.materials.label_probability import Tally
from qct_torch.methods.materials.levels import Hardening, Palette
from qct_torch.operators.tensors import per_slice, total
from qct_torch.priors.noise import noise_level
from qct_torch.priors.nonlocal_tv import NonLocalTV, ball_offsets
from qct_torch.priors.wells import Wells, least_gap
from qct_torch.qubo.encoding import Encoding
from qct_torch.qubo.graph import Graph
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.qubo.problem import Qubo
from qct_torch.rounds.descent import Descent
from qct_torch.rounds.loop import Stage

_RADIUS = 1.5
_FIRST_STEP = 0.02
_LEAST_STEP = 1e-4
_MOMENTUM = 0.97
_VOTE_EVERY, _FIRST_VOTE = 4, 0.02  # in rounds, and as a share of them
# The prior's strength over a pixel's curvature in the misfit: its least, and its share of noise.
_STRENGTH = 0.04
_STRENGTH_BY_BLUR = 1.0
_CHOICE_STRENGTH = 1.0
_CHOICE_GAIN = 4.0  # makes a quadratic's edge cost what total variation's does


class Relaxation(Descent):
    """2-bit rounds on one grid, while wells at the levels deepen from `depths[0]` to `depths[1]`.

    Without `depths` there are no wells and no ceiling, and the palette stays as it is.
    """

    prior: Wells
    tally: Tally | None = None

    def __init__(
        self,
        tier: Tier,
        palette: Palette,
        start: Tensor,
        rounds: int,
        smoothness: float,
        depths: tuple[float, float] | None,
    ) -> None:
        self.tier, self.depths, start = tier, depths, slices_last(start)
        self.model = model = Hardening(tier, palette, rounds)
        offsets = ball_offsets(_RADIUS, tier.geometry.slices)
        neighbours = NonLocalTV.guided_by(start, offsets, by_patch=False)
        scale, _ = _scales(tier, palette, smoothness)
        prior = Wells(neighbours, palette.marks, scale, bounded=depths is not None)
        step, least = torch.full_like(start, _FIRST_STEP), start.new_tensor(_LEAST_STEP)
        intervals = AdaptiveIntervals(step, least, grow=1.6, shrink=0.7)
        super().__init__(tier.data, model.target, start, prior, intervals, rounds, _MOMENTUM)
        self.terms = [model] if depths else []

    @property
    def palette(self) -> Palette:
        return self.model.palette

    def pose(self) -> Qubo:
        first, last = self.depths or (0, 0)
        self.prior.depth = first + (last - first) * self.done / max(1, self.rounds)
        self.prior.marks = self.palette.marks
        if self.tally and self.done % _VOTE_EVERY == 0 and self.done >= _FIRST_VOTE * self.rounds:
            self.tally.add(self.palette.marks, self.belief())
        return super().pose()

    def belief(self) -> Tensor:
        """An image that is grey where the material is in doubt."""
        return self.image

    def advance(self, row: dict[str, Any]) -> dict[str, Any]:
        palette = self.palette  # the round's own, before it is refitted
        return _unscaled(super().advance(row), palette)


class Choice(Stage):
    """1-bit rounds: each pixel on a boundary picks one of two neighbouring materials."""

    warm = True

    def __init__(self, last: Relaxation, rounds: int, smoothness: float) -> None:
        self.tier, self.palette, self.rounds = last.tier, last.palette, rounds
        self.affinity = last.prior.neighbours.affinity
        self.least_gap = per_slice(least_gap(self.palette.marks), last.image)
        scale, curvature = _scales(self.tier, self.palette, smoothness)
        self.scale = torch.maximum(
            _CHOICE_STRENGTH * curvature, _CHOICE_GAIN * scale / self.least_gap
        )
        self._take(self.palette.labels(last.image))
        # Shading within a material is the model's error. Bits would render it as cracks.
        shading = (last.image - self.image) * ~self._on_boundary()
        self.target = self.palette.target(self.tier) - self.tier.data.projector.project(shading)

    def pose(self) -> Qubo:
        data, marks = self.tier.data, self.palette.marks
        residual = self.target - data.projector.project(self.image)
        # A plain quadratic would soften a tall edge with a rim of the materials in between.
        heights = (neighbours(self.affinity.offsets, self.image) - self.image[:, None]).abs()
        flattening = 1 / (heights / self.least_gap[:, None]).clamp(min=1)
        graph = Graph(self.affinity.offsets, self.affinity.weights * flattening)
        downwards = data.pull(residual) + self.scale * graph.pull(self.image) < 0
        self.lower = (self.labels - downwards.long()).clamp(0, marks.shape[1] - 2)
        self.free = self._on_boundary()
        self.lower = torch.where(self.free, self.lower, self.labels)
        base, guess = _looked_up(marks, self.lower), (self.labels - self.lower).to(marks)
        encoding = Encoding(base, _looked_up(marks, self.lower + self.free) - base, guess, bits=1)
        return Qubo.weighing(data, graph, encoding, residual, self.scale)

    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        energy = problem.objective(problem.encoding.image(levels), residual)
        better = energy <= problem.objective(self.image, problem.residual)
        chosen = self.lower + levels.round().long() * self.free
        self._take(torch.where(per_slice(better, chosen), chosen, self.labels))
        row = {"energy": energy, "residual": self.tier.data.misfit(residual).sqrt()}
        return _unscaled(
            row | {"variables": self.free.flatten(1).sum(1), "accepted": better}, self.palette
        )

    def attenuation(self) -> Tensor:
        return _looked_up(self.palette.levels, self.labels)

    def _on_boundary(self) -> Tensor:
        grid = self.labels.float().reshape(len(self.labels), -1, *self.labels.shape[-2:])
        most, least = (functional.max_pool3d(sign * grid, 3, 1, 1) for sign in (1, -1))
        return (most > -least).view(self.labels.shape)

    def _take(self, labels: Tensor) -> None:
        self.labels, self.image = labels, _looked_up(self.palette.marks, labels)


def _scales(tier: Tier, palette: Palette, smoothness: float) -> tuple[Tensor, Tensor]:
    """Total variation's weight against the misfit, and a pixel's mean curvature in the misfit."""
    curvature = total(tier.data.curvature) / tier.data.curvature[0].numel()
    noise = noise_level(tier.sinogram, tier.data.weights) / palette.span * tier.geometry.is_ordered
    blur = noise / curvature.sqrt().clamp(min=1e-30)
    least = _STRENGTH * tier.fineness**2 * least_gap(palette.marks).view_as(blur)
    return smoothness * torch.maximum(least, _STRENGTH_BY_BLUR * blur) * curvature, curvature


def _unscaled(row: dict[str, Any], palette: Palette) -> dict[str, Any]:
    """A round's history in the job's unit."""
    span = palette.span.flatten().double()
    sizes = {"energy": row["energy"] * span.square(), "residual": row["residual"] * span}
    return row | sizes | {"levels": palette.levels}


def _looked_up(table: Tensor, labels: Tensor) -> Tensor:
    return slices_last(table.gather(1, labels.flatten(1)).view(labels.shape))
