"""The attenuation of each material: given, or estimated together with the beam's hardening."""

from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.checks import nonnegative, whole
from qct_torch.methods.materials.coarse_grids import Tier
from qct_torch.operators.tensors import own_axes, per_slice, total
from qct_torch.priors.wells import bracket, least_gap
from qct_torch.rounds.descent import Term

MOST_MATERIALS = 16
_HISTOGRAM_BINS = 128
_LEAST_GAP = 0.01  # of the range of the levels
# Holds a level in place when hardly any pixel has it.
_DAMPING = 1e-7
_MOMENTUM = 0.75
_SLACK = 0.005  # of the least gap
_LEAST_SHARE = 0.2
_REFIT_EVERY = 4
# A level that is too high opens false gaps, which never close, so it is approached from below.
_RESTRAINT = 3e-4


def checked_materials(materials: Any) -> int | list[float]:
    """A count, or the levels in rising order."""
    if isinstance(materials, Integral | float | str):
        return whole("materials, which counts air too,", materials, 2, MOST_MATERIALS)
    levels = sorted(nonnegative("Each of the materials", level) for level in materials)
    if not 2 <= len(set(levels)) == len(levels) <= MOST_MATERIALS:
        raise ValueError(
            f"materials must list 2 to {MOST_MATERIALS} different values, with 0 for air; "
            f"got {levels}"
        )
    return levels


@dataclass(frozen=True)
class Palette:
    """Levels of shape (slices, materials), and the scale on which they run from 0 to 1.

    A volume counts as one slice.

    Attributes:
        hardening: The multiple of `_bend` that makes the data linear in the image.
        drift: The levels' last change.
        is_known: Whether the levels were given.
        has_floor: Whether the lowest is above 0. It never moves.
    """

    levels: Tensor
    hardening: Tensor
    drift: Tensor
    is_known: bool
    has_floor: bool

    @classmethod
    def of(cls, levels: Any, like: Tensor, is_known: bool) -> "Palette":
        rows = torch.as_tensor(levels, dtype=like.dtype, device=like.device).expand(len(like), -1)
        hardening = per_slice(like.new_zeros(len(like)), like)
        return cls(rows, hardening, torch.zeros_like(rows), is_known, bool(rows[:, 0].any()))

    @property
    def lowest(self) -> Tensor:
        return self.levels[:, 0].view_as(self.hardening)

    @property
    def span(self) -> Tensor:
        return self.levels[:, -1].view_as(self.hardening) - self.lowest

    @property
    def marks(self) -> Tensor:
        """The levels on the scale from 0 to 1."""
        return (self.levels - self.levels[:, :1]) / self.span.flatten(1)

    def scaled(self, image: Tensor) -> Tensor:
        return (image - self.lowest) / self.span

    def unscaled(self, image: Tensor) -> Tensor:
        return self.lowest + self.span * image

    def target(self, tier: Tier) -> Tensor:
        """What the projections of a scaled image should be."""
        linear = tier.sinogram + self.hardening * _bend(tier.sinogram)
        if self.has_floor:
            linear = linear - self.lowest * _chords(tier)
        return linear / self.span

    def labels(self, image: Tensor) -> Tensor:
        index, low, gap = bracket(self.marks, image)
        return index + (image - low > gap / 2)

    def refitted(self, tier: Tier, image: Tensor, restraint: float) -> "Palette":
        """A step towards the least-squares hardening and levels for a scaled image.

        The levels aim lower by the share `restraint`.
        """
        index, low, gap = bracket(self.marks, image)
        upper = ((image - low) / gap).clamp(0, 1)
        shares = (
            (index == label - 1) * upper + (index == label) * (1 - upper)
            for label in range(1, self.levels.shape[1])
        )
        paths = [tier.data.projector.project(share) for share in shares]
        columns = torch.stack([-_bend(tier.sinogram), *paths], 1).flatten(2).double()
        now = torch.cat([self.hardening.flatten(1), self.levels[:, 1:] - self.levels[:, :1]], 1)
        unfitted = tier.sinogram.flatten(1) - (now[:, :, None] * columns).sum(1)
        if self.has_floor:
            unfitted = unfitted - (self.lowest * _chords(tier)).flatten(1)

        free = columns[:, :1] if self.is_known else columns
        weights = tier.data.weights.flatten(1)[:, None]
        weighted = free * weights
        if tier.geometry.is_volume:
            # Most rays of a volume pass through air, and a false hardening would cancel part of
            # their noise. The image's own projections hold none, so they judge it instead.
            modelled = (now[:, 1:, None] * columns[:, 1:]).sum(1, keepdim=True)
            weighted[:, :1] = -_bend(modelled) * weights
        normal = (weighted[:, :, None] * free[:, None]).sum(-1)
        diagonal = normal.diagonal(dim1=1, dim2=2)
        diagonal[:, 1:] += _DAMPING * diagonal[:, 1:].sum(1, keepdim=True)
        diagonal.clamp_(min=torch.finfo(torch.float64).tiny)
        change = torch.linalg.solve_ex(normal, (weighted * unfitted[:, None]).sum(-1))[0].to(now)
        refitted = replace(self, hardening=self.hardening + change[:, 0].view_as(self.hardening))
        if self.is_known:
            return refitted
        # No level may pass a neighbour.
        gaps = self.levels.diff() - _LEAST_GAP * self.span.flatten(1)
        rise = torch.cat([gaps[:, 1:], self.span.flatten(1)], 1)
        may_rise, may_fall = self._reached(image)
        moves = change + _MOMENTUM * self.drift - restraint * self.levels
        drift = functional.pad(
            moves[:, 1:].clamp(-gaps.clamp(min=0) / 3 * may_fall, rise.clamp(min=0) / 3 * may_rise),
            (1, 0),
        )
        return replace(refitted, levels=self.levels + drift, drift=drift)

    def _reached(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """For each level but the lowest: whether its pixels reach up to it, and down to it.

        A level may only move that way. Least squares would otherwise make up for the prior's loss
        of contrast again and again, and lead a level away from its pixels.
        """
        labels, marks, sides = self.labels(image), self.marks, []
        slack = _SLACK * per_slice(least_gap(marks), image)
        for label in range(1, marks.shape[1]):
            own, height = labels == label, image - per_slice(marks[:, label], image)
            counts = [(own & (sign * height >= -slack)).flatten(1).sum(1) for sign in (1, -1)]
            sides.append(torch.stack(counts) > _LEAST_SHARE * own.flatten(1).sum(1))
        up, down = torch.stack(sides, 2)
        down[:, -1] = True  # the ceiling has no other side
        return up, down


class Hardening(Term):
    """Every few of a stage's `rounds`, it refits the beam's hardening and the levels."""

    def __init__(self, tier: Tier, palette: Palette, rounds: int) -> None:
        self.tier, self.palette, self.rounds, self.done = tier, palette, rounds, 0
        self.target = palette.target(tier)

    def refit(self, image: Tensor, unfitted: Tensor, running: Tensor) -> Tensor | None:
        self.done += 1
        if self.done % _REFIT_EVERY:
            return None
        restraint = _RESTRAINT * (1 - self.done / self.rounds) ** 2
        self.palette = self.palette.refitted(self.tier, image, restraint)
        change = self.palette.target(self.tier) - self.target
        self.target = self.target + change
        return change


def clustered_levels(image: Tensor, count: int) -> list[float]:
    """Air, and the centres of the other peaks in the histogram of one image's flat parts."""
    values = image.double().cpu().numpy()
    top = values.max()
    if top <= 0 or min(values.shape) < 2:
        return np.linspace(0, top or 1, count).tolist()
    flatness = 1 / (1 + (reduce(np.hypot, np.gradient(values)) / (0.02 * top)) ** 2)
    areas, edges = np.histogram(values, _HISTOGRAM_BINS, (0, top), weights=flatness)
    # The root lets a small inclusion count against a large body.
    masses, centres = np.sqrt(areas) + 1e-9, (edges[1:] + edges[:-1]) / 2
    cuts = _best_cuts(masses, centres / top, count)
    parts = zip(np.split(centres, cuts)[1:], np.split(areas + 1e-9, cuts)[1:], strict=True)
    return [0.0, *(float(np.average(part, weights=area)) for part, area in parts)]


def _best_cuts(masses: np.ndarray, centres: np.ndarray, count: int) -> list[int]:
    """Exact k-means on a line by dynamic programming, with the first centre held at 0."""
    sums = (np.concatenate([[0], np.cumsum(masses * centres**power)]) for power in range(3))
    mass, first, second = (running[None] - running[:, None] for running in sums)
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter = np.where(mass > 0, second - first**2 / mass, np.inf)
    best, choices = np.where(mass[0] > 0, second[0], np.inf), []
    for _ in range(count - 1):
        totals = best[:, None] + scatter
        best = totals.min(0)
        choices.append(totals.argmin(0))
    cuts = [len(masses)]
    for choice in reversed(choices):
        cuts.insert(0, int(choice[cuts[0]]))
    return cuts[:-1]


def _bend(rays: Tensor) -> Tensor:
    """The cube of the data less its linear part, so that hardening keeps the mean attenuation."""
    peak = rays.amax(own_axes(rays), keepdim=True)
    relative = rays / torch.where(peak > 0, peak, 1)
    squares = relative.square()
    linear_part = total(squares.square()) / total(squares).clamp(min=1)
    return rays * (squares - linear_part)


def _chords(tier: Tier) -> Tensor:
    return tier.data.projector.project(tier.sinogram.new_ones(1, *tier.data.projector.image_shape))
