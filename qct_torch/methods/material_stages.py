"""The stages of a reconstruction with few materials. Images run from 0 to 1."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels.stencils import neighbours
from qct_torch.methods.descent import Descent, slices_last
from qct_torch.methods.loop import Stage
from qct_torch.methods.palette import Palette
from qct_torch.methods.pyramid import Tier
from qct_torch.operators.tensors import total
from qct_torch.priors.noise import noise_level
from qct_torch.priors.nonlocal_tv import NonLocalTV, disc_offsets
from qct_torch.qubo.encoding import Encoding
from qct_torch.qubo.graph import Anchor, Graph
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.qubo.problem import Qubo

_OFFSETS = disc_offsets(1.5)
_FIRST_STEP = 0.02
_LEAST_STEP = 1e-4
_MOMENTUM = 0.97
_REFIT_EVERY = 4
# A level that is too high opens false gaps, which never close, so it is approached from below.
_RESTRAINT = 3e-4
# The prior's strength over a pixel's curvature in the misfit: its least, and its share of noise.
_STRENGTH = 0.04
_STRENGTH_BY_BLUR = 1.0
_CHOICE_STRENGTH = 1.0
_CHOICE_GAIN = 4.0  # makes a quadratic's edge cost what total variation's does
_EPSILON = 0.03
_NO_KNEE = 1e3
_LEAST_HOLD = 0.01


class GridStage(Stage):
    """Rounds on one grid, under total variation."""

    warm = True

    def __init__(
        self, tier: Tier, palette: Palette, start: Tensor, rounds: int, smoothness: float
    ) -> None:
        self.tier, self.palette, self.rounds = tier, palette, rounds
        self.start = self.image = slices_last(start)
        self.prior = NonLocalTV.guided_by(self.image, _OFFSETS, by_patch=False)
        self.least_gap = palette.marks.diff().amin(1)[:, None, None]
        self.curvature = total(tier.data.curvature) / start[0].numel()
        noise = noise_level(tier.sinogram, tier.data.weights) / palette.span
        blur = noise / self.curvature.sqrt().clamp(min=1e-30)
        strength = torch.maximum(
            _STRENGTH * tier.fineness**2 * self.least_gap, _STRENGTH_BY_BLUR * blur
        )
        self.scale = smoothness * strength * self.curvature

    def _row(self, problem: Qubo, image: Tensor, residual: Tensor) -> dict[str, Any]:
        span = self.palette.span.flatten().double()
        return {
            "energy": problem.objective(image, residual) * span.square(),
            "residual": self.tier.data.misfit(residual).sqrt() * span,
            "variables": problem.encoding.bits * (problem.encoding.step > 0).sum((1, 2)),
            "levels": self.palette.levels,
        }


class Relaxation(GridStage):
    """2-bit rounds in which wells at the levels deepen, from `depths[0]` to `depths[1]`.

    Without `depths` there are no wells and no ceiling, and the palette stays as it is.
    """

    def __init__(self, *stage: Any, depths: tuple[float, float] | None) -> None:
        super().__init__(*stage)
        self.depths = depths
        step, least = torch.full_like(self.image, _FIRST_STEP), self.image.new_tensor(_LEAST_STEP)
        intervals = AdaptiveIntervals(step, least, grow=1.6, shrink=0.7)
        target = self.palette.target(self.tier)
        self.descent = Descent(self.tier.data, target, self.image, intervals, _MOMENTUM)
        self.epsilon = _EPSILON * self.least_gap
        self.roughness = self.prior.roughness(self.image, self.epsilon)
        # An edge against the image's border costs like any other, or material would cling there.
        self.border = torch.ones_like(self.image)
        self.border[:, 1:-1, 1:-1] = 0

    def pose(self) -> Qubo:
        self.force, hold = self._wells()
        anchor = Anchor(hold, self.image + self.force / (2 * hold))
        edges = self.prior.graph(self.roughness, self.image.new_tensor(_NO_KNEE))
        ceiling = None if self.depths is None else torch.ones_like(self.scale)
        return self.descent.pose(Graph(edges.offsets, edges.weights, anchor), self.scale, ceiling)

    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        image = problem.encoding.image(levels)
        roughness = self.prior.roughness(image, self.epsilon)
        prior_rise = total(roughness - self.roughness - self.force * (image - self.image))
        accepted = self.descent.misfit_rise(residual) + (self.scale * prior_rise).flatten() <= 0
        row = self._row(problem, image, residual)
        self.descent.move(problem, levels, residual, accepted[:, None, None])
        self.image = self.descent.image
        self.roughness = torch.where(accepted[:, None, None], roughness, self.roughness)
        if self.depths is not None and self.descent.done % _REFIT_EVERY == 0:
            restraint = _RESTRAINT * (1 - self.descent.done / self.rounds) ** 2
            self.palette = self.palette.refitted(self.tier, self.image, restraint)
            self.descent.shift_target(self.palette.target(self.tier) - self.descent.target)
        return row

    def _wells(self) -> tuple[Tensor, Tensor]:
        """The force towards the nearest level, and the curvature that keeps from overshooting."""
        first, last = self.depths or (0, 0)
        depth = first + (last - first) * self.descent.done / max(1, self.rounds)
        index, low, gap = self.palette.bracket(self.image)
        above = self.image - low
        force = depth * (2 * above / gap - 1)
        hold = torch.full_like(force, _LEAST_HOLD)
        if (inner_levels := self.palette.levels.shape[1] - 2) > 0:
            # The bounds stop a pixel at the outer levels. An inner one needs a rounded well.
            nearest = index + (above > gap / 2)
            inner = (nearest > 0) & (nearest <= inner_levels)
            distance = torch.minimum(above, gap - above)
            rounded = torch.hypot(distance, self.epsilon)
            force = torch.where(inner, force * distance / rounded, force)
            hold = hold + inner * depth / (2 * rounded)
        return force - self.border, hold


class Choice(GridStage):
    """1-bit rounds: each pixel on a boundary picks one of two neighbouring materials."""

    def __init__(self, *stage: Any) -> None:
        super().__init__(*stage)
        self._take(self.palette.labels(self.start))
        # Shading within a material is the model's error. Bits would render it as cracks.
        shading = (self.start - self.image) * ~_on_boundary(self.labels)
        self.target = self.palette.target(self.tier) - self.tier.data.projector.project(shading)

    def pose(self) -> Qubo:
        data, marks = self.tier.data, self.palette.marks
        residual = self.target - data.projector.project(self.image)
        # A plain quadratic would soften a tall edge with a rim of the materials in between.
        heights = (neighbours(_OFFSETS, self.image) - self.image[:, None]).abs()
        flattening = 1 / (heights / self.least_gap[:, None]).clamp(min=1)
        graph = Graph(_OFFSETS, self.prior.affinity.weights * flattening)
        scale = torch.maximum(
            _CHOICE_STRENGTH * self.curvature, _CHOICE_GAIN * self.scale / self.least_gap
        )
        downwards = data.pull(residual) + scale * graph.pull(self.image) < 0
        self.lower = (self.labels - downwards.long()).clamp(0, marks.shape[1] - 2)
        self.free = _on_boundary(self.labels)
        self.lower = torch.where(self.free, self.lower, self.labels)
        base, guess = _looked_up(marks, self.lower), (self.labels - self.lower).to(marks)
        encoding = Encoding(base, _looked_up(marks, self.lower + self.free) - base, guess, bits=1)
        return Qubo.weighing(data, graph, encoding, residual, scale)

    def accept(self, problem: Qubo, levels: Tensor, residual: Tensor) -> dict[str, Any]:
        image = problem.encoding.image(levels)
        better = problem.objective(image, residual) <= problem.objective(
            self.image, problem.residual
        )
        chosen = self.lower + levels.long() * self.free
        self._take(torch.where(better[:, None, None], chosen, self.labels))
        return self._row(problem, image, residual)

    def attenuation(self) -> Tensor:
        return _looked_up(self.palette.levels, self.labels)

    def _take(self, labels: Tensor) -> None:
        self.labels, self.image = labels, _looked_up(self.palette.marks, labels)


def _on_boundary(labels: Tensor) -> Tensor:
    most, least = (functional.max_pool2d(sign * labels.float(), 3, 1, 1) for sign in (1, -1))
    return most > -least


def _looked_up(table: Tensor, labels: Tensor) -> Tensor:
    return table.gather(1, labels.flatten(1)).view(labels.shape)
