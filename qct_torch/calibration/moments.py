"""Smooth moments of a scan's views, and how far they are from those of any object.

The projections of one object agree with each other in their coarse shape: Helgason and Ludwig's
consistency conditions. Here those are found numerically, so that they hold in a cone, on a short
arc and for a cut-off object too. The object is a cloud of point masses under a Gaussian prior so
wide that it favours no shape.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg, ndimage

from qct_torch.calibration.overview import FEWEST_ROWS, Overview
from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.priors.noise import MEDIAN_SQUARE

_SHADOW, _MOST_AIR, _FAINT = 0.015, 0.03, 0.003  # of the largest ray
_FLICKER, _UNEVEN = 0.002, 0.01  # likewise: of a view's level, and of the detector's flat field
_MARGIN = 4  # on that variance, since a few views jump much further than the usual one
_POINTS_A_WAVE, _MOST_POINTS = 2.0, 5000
_OVERHANG = 2.0  # a cut-off object's radius, over that of the field of view
_CUT_TAPER = 3  # half waves
_STEP = 0.01  # of a bin or row, for slopes


@dataclass(frozen=True)
class Waves:
    """Cosines along the bins or the rows, under a window that fades in and out."""

    count: int
    ends: tuple[float, float]
    tapers: tuple[float, float]
    is_cut: tuple[bool, bool] = (False, False)

    @classmethod
    def over(cls, places: np.ndarray, shadow: np.ndarray, count: int, play: float) -> "Waves":
        """The window is flat over the shadow, unless that runs off the detector."""
        first, last = places[shadow][[0, -1]]
        half_wave = max(last - first, 2 * count * (places[1] - places[0])) / count
        cut = bool(shadow[0]), bool(shadow[-1])
        inward = min(play, (last - first) / 4)
        ends = (
            first + (inward if cut[0] else -1.5 * half_wave - play),
            last - (inward if cut[1] else -1.5 * half_wave - play),
        )
        long = min(_CUT_TAPER * half_wave, (ends[1] - ends[0]) / 2)
        return cls(count, ends, (long if cut[0] else half_wave, long if cut[1] else half_wave), cut)

    @property
    def length(self) -> float:
        return self.ends[1] - self.ends[0]

    def __call__(self, places: np.ndarray) -> np.ndarray:
        """With a new last axis. Summed over bins, they give weighted means."""
        inside = (places - self.ends[0]) / self.tapers[0], (self.ends[1] - places) / self.tapers[1]
        window = np.sin(np.pi / 2 * np.minimum(*inside).clip(0, 1)) ** 2 / self.length
        phase = np.cos(np.pi * (places - self.ends[0]) / self.length)
        return chebvander(phase, self.count - 1) * window[..., None]


class Moments:
    """Each view has (waves along the rows) × (waves along the bins) of them.

    Neighbouring views are averaged into groups, which keeps the matrices small.
    """

    def __init__(
        self,
        scan: Overview,
        geometry: Geometry,
        waves: int,
        groups: int,
        play: Sequence[float] = (0, 0),
    ) -> None:
        """`play` is how many rows and bins the views may have moved."""
        self.scan, self.geometry, self.play = scan, geometry, play
        order = np.argsort(np.mod(geometry.angles, 2 * math.pi), kind="stable")
        self.members = np.array_split(order, min(groups, geometry.views))
        self.group = np.empty(geometry.views, int)
        for index, members in enumerate(self.members):
            self.group[members] = index
        self.sizes = np.bincount(self.group)
        self.noise = self.grouped(scan.variance) / self.sizes[:, None, None]

        size = 1, 3 if self.has_rows else 1, 3
        smooth = ndimage.uniform_filter(self.grouped(scan.rays), size)
        smooth -= np.clip(np.quantile(smooth, 0.05), 0, _MOST_AIR * scan.top)
        error = np.sqrt(ndimage.uniform_filter(self.noise, size) / math.prod(size))
        shadow = smooth > _SHADOW * scan.top + 4 * error
        self.shows_object = bool(shadow.any())
        if not self.shows_object:
            return
        self.across = Waves.over(scan.bins, shadow.any((0, 1)), waves, play[1])
        self.up = Waves(1, (scan.rows[0] - 1, scan.rows[-1] + 1), (1, 1))
        if self.has_rows:
            self.up = Waves.over(scan.rows, shadow.any((0, 2)), waves * 5 // 8, play[0])
        self.points, self.masses = self._cloud(np.maximum(smooth, 0) + error)

    @property
    def has_rows(self) -> bool:
        return len(self.scan.rows) >= FEWEST_ROWS

    def grouped(self, values: np.ndarray) -> np.ndarray:
        return np.stack([values[members].mean(0, dtype=float) for members in self.members])

    def of(self, rays: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """(views, moments), as if the views had not moved by `shifts` (views, rows and bins)."""
        up, across = (own.astype(rays.dtype) for own in self._on_cells(shifts))
        return (up.transpose(0, 2, 1) @ rays @ across).reshape(len(rays), -1).astype(float)

    def slopes(self, rays: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Their derivatives by the shifts, as (views, moments, 2)."""
        steps, rays = _STEP * np.diag([self.has_rows, 1]), rays.astype(float)
        ahead = np.stack([self.of(rays, shifts + step) for step in steps], -1)
        return (ahead - self.of(rays, shifts)[..., None]) / _STEP

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """From (groups, moments, ...) to what no object explains, in standard deviations."""
        return self._whitening @ columns.reshape(len(self._whitening), *columns.shape[2:])

    def whitened_by_group(self, columns: np.ndarray) -> np.ndarray:
        """With a column for each group, which is 0 in all others."""
        blocks = self._whitening.reshape(-1, *columns.shape).transpose(1, 0, 2)
        return (blocks @ columns[..., None])[..., 0].T

    @cached_property
    def conditions(self) -> float:
        """The expected sum of the squared whitened moments: how many conditions they meet."""
        blocks = self._whitening.reshape(len(self._whitening), len(self.sizes), -1).swapaxes(0, 1)
        return float(((blocks @ self.covariances) * blocks).sum())

    def errors(self, misfit: np.ndarray) -> np.ndarray:
        """The noise in each cell that would leave this whitened misfit, as (views, rows, bins)."""
        up, across = (waves[0] for waves in self._on_cells(np.zeros((1, 2))))
        pull = (misfit @ self._whitening).reshape(-1, *self._counts)
        return (self.noise * (up @ pull @ across.T)).astype(np.float32)[self.group]

    def unexplained(self, moments: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """How each view departs from its group, beyond what the object behind `misfit` explains."""
        masses = self.masses**2 * (misfit @ self._whitening @ self._matrix)
        own = np.stack([(up.T * masses) @ across for up, across in map(self._seen, self._angles)])
        left = moments - own.reshape(len(moments), -1)
        return left - self.grouped(left)[self.group]

    @cached_property
    def covariances(self) -> np.ndarray:
        """Of each group's moments, from noise and a beam that flickers."""
        (up, across), counts, groups = self._pairs, self._counts, len(self.sizes)
        blocks = (up.T @ self.noise @ across).reshape(groups, *np.repeat(counts, 2))
        blocks = blocks.transpose(0, 1, 3, 2, 4).reshape(groups, math.prod(counts), -1)
        # Waves that lie mostly beside the detector would otherwise seem free of noise.
        least = 1e-3 * np.median(np.einsum("gii->gi", blocks))
        level = self.of(np.ones_like(self.scan.rays[:1]), np.zeros((1, 2))) * self.scan.top
        own = self.grouped(self.of(self.scan.rays, np.zeros((1, 2))))
        blocks += self._pulsing * own[:, :, None] * own[:, None] / self.sizes[:, None, None]
        return blocks + least * np.eye(level.size) + _FLICKER**2 * level.T * level

    @property
    def _pulsing(self) -> float:
        """The variance of a factor on each view's rays, as from a tube's unsteady voltage."""
        means = self.scan.rays.mean((1, 2), float)[np.concatenate(self.members)]
        jumps = np.median(np.diff(means, 4) ** 2) / MEDIAN_SQUARE / math.comb(8, 4)
        return _MARGIN * max(0, jumps - (_FLICKER * self.scan.top) ** 2) / np.mean(means**2)

    @property
    def _counts(self) -> tuple[int, int]:
        return self.up.count, self.across.count

    @property
    def _angles(self) -> np.ndarray:
        return np.array(self.geometry.angles)

    def _on_cells(self, shifts: np.ndarray) -> list[np.ndarray]:
        shifts = shifts if np.ptp(shifts, axis=0).any() else shifts[:1]
        axes = zip((self.up, self.across), (self.scan.rows, self.scan.bins), shifts.T, strict=True)
        return [waves(at - own[:, None]) * _pitch(at) for waves, at, own in axes]

    @cached_property
    def _pairs(self) -> list[np.ndarray]:
        """For each axis, the products of any two waves in each cell."""
        lines = (waves[0] for waves in self._on_cells(np.zeros((1, 2))))
        return [(own[:, :, None] * own[:, None]).reshape(len(own), -1) for own in lines]

    @cached_property
    def _matrix(self) -> np.ndarray:
        """From the points' masses to the groups' moments."""

        def of_group(members: np.ndarray) -> np.ndarray:
            up, across = self._seen(self._angles[members, None])
            return up.transpose(1, 2, 0) @ across.transpose(1, 0, 2) / len(members)

        return np.hstack([of_group(own).reshape(len(self.masses), -1) for own in self.members]).T

    @cached_property
    def _whitening(self) -> np.ndarray:
        scaled, (groups, count, _) = self._matrix * self.masses, self.covariances.shape
        covariance = scaled @ scaled.T
        blocks = covariance.reshape(groups, count, groups, count)
        blocks[range(groups), :, range(groups)] += self.covariances
        blocks[:, range(count), :, range(count)] += (_UNEVEN * self.scan.top) ** 2
        factor = linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False)
        return linalg.lapack.dtrtri(factor, overwrite_c=True)[0].T

    def _seen(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, bins, density = _places(self.geometry, self.points, angles)
        rows = rows if self.has_rows else np.full_like(rows, sum(self.up.ends) / 2)
        return self.up(rows) * density[..., None], self.across(bins)

    def _cloud(self, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points as (xyz, count), and the most that each can hold: the faintest ray through it."""
        scan, axes = self.scan, (self.up, self.across)
        points, is_inner = _grid(self.geometry, *axes, self.has_rows)
        steps = [waves.length / (_POINTS_A_WAVE * waves.count) for waves in axes]
        cells = zip(np.add(steps, self.play), (scan.rows, scan.bins), strict=True)
        bounds = ndimage.maximum_filter(
            bounds, [1, *(2 * round(s / _pitch(at)) + 1 for s, at in cells)]
        )
        bounds = bounds if self.has_rows else bounds.max(1, keepdims=True)
        middles = self._angles[[members[len(members) // 2] for members in self.members]]
        *places, _ = _places(self.geometry, points, middles[:, None])
        indices, is_unseen = [], np.zeros(places[0].shape, bool)
        for waves, own, at, count in zip(
            axes, places, (scan.rows, scan.bins), bounds.shape[1:], strict=True
        ):
            indices.append(((own - at[0]) / _pitch(at)).round().clip(0, count - 1).astype(int))
            is_unseen |= waves.is_cut[0] & (own < at[0]) | waves.is_cut[1] & (own > at[-1])
        rays = np.where(is_unseen, scan.top, bounds[np.c_[: len(middles)], *indices])
        most = rays.min(0) * ~is_unseen.all(0)
        kept = np.argsort(-most, kind="stable")[:_MOST_POINTS]
        kept = kept[(most[kept] > _SHADOW * scan.top) | (is_inner[kept] & (most[kept] > 0))]
        return points[:, kept], math.prod(steps) * (most[kept] + _FAINT * scan.top)


def _pitch(places: np.ndarray) -> float:
    return float(places[1] - places[0]) if len(places) > 1 else 1.0


def _grid(
    geometry: Geometry, up: Waves, across: Waves, has_rows: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Points wherever the object may be, and which of them lie in the field of view."""
    spacing, axis = geometry.bin_size / geometry.magnification, _axis(geometry)
    seen = max(abs(end - axis) for end in across.ends) * spacing
    radius = min(seen * _OVERHANG ** any(across.is_cut), 0.7 * geometry.focal_length)
    step = across.length * spacing / (_POINTS_A_WAVE * across.count)
    step = max(step, radius / (4 * across.count))  # for a small object far from the axis
    line = step * np.arange(-(half := math.ceil(radius / step)), half + 1)
    heights = np.array([sum(up.ends) / 2])
    if has_rows:
        _, row_centre, _, convergence = geometry.axial
        depths = 1 + np.array([-1, 1]) * radius * convergence
        ends = row_centre + np.outer(np.array(up.ends) - row_centre, depths)
        count = np.ptp(ends) / up.length * _POINTS_A_WAVE * up.count
        heights = np.linspace(ends.min(), ends.max(), min(math.ceil(count) + 1, 8 * up.count))
    points = np.reshape(np.meshgrid(line, line, heights), (3, -1))
    points = points[:, np.hypot(*points[:2]) <= radius]
    return points, np.hypot(*points[:2]) <= seen


def _axis(geometry: Geometry) -> float:
    return (geometry.bins - 1) / 2 + geometry.offset


def _places(geometry: Geometry, points: np.ndarray, angles: np.ndarray) -> list[np.ndarray]:
    """The row and bin that each point falls on, and its weight there.

    A point's height is the row that it would fall on if it lay on the axis.
    """
    (x, y, height), cos, sin = points, np.cos(angles), np.sin(angles)
    nearness = 1 / (1 + (y * cos - x * sin) * geometry.convergence)
    across, spacing = (x * cos + y * sin) * nearness, geometry.bin_size / geometry.magnification
    if not isinstance(geometry, ConeBeam):
        density = nearness * np.hypot(1, across * geometry.convergence)
        return [height + 0 * across, _axis(geometry) + across / spacing, density]
    row_centre, pitch = geometry.axial[1], geometry.row_size / geometry.magnification
    up = (height - row_centre) * pitch * nearness
    density = nearness**2 * np.hypot(1, np.hypot(across, up) * geometry.convergence)
    cos, sin = math.cos(geometry.tilt), math.sin(geometry.tilt)
    rows, bins = (up * cos - across * sin) / pitch, (across * cos + up * sin) / spacing
    return [row_centre + rows, _axis(geometry) + bins, density]
