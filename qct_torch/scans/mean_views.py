"""What means over the views tell of the axis and the orbit: each is its own mirror image."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from qct_torch.geometry import Geometry

CLEARLY = 1.3  # times less misfit
_JUDGED_BINS = 128
_FEWEST_SAMPLES = 4  # each way
_MOST_TILT = 0.2
_HARMONICS = 4


class Axis(NamedTuple):
    """Its offset where the height is 0, and its tilt."""

    offset: float
    tilt: float


class Samples:
    """Places on both sides of an axis, in images whose rows lie at these heights, in bins."""

    def __init__(self, heights: np.ndarray, bins: int, offset: float) -> None:
        self.width, self.middle = max(1.0, bins / _JUDGED_BINS), (bins - 1) / 2
        self.heights, self.up = heights, heights[3:-3, None]
        self.across = np.arange(0, self.middle - abs(offset) - 3 * self.width, self.width)
        self.are_enough = min(len(self.across), len(self.up)) >= _FEWEST_SAMPLES

    def sides(self, spline: np.ndarray, axis: Axis) -> np.ndarray:
        """The right and the left, as (2, heights, distances)."""
        cos, sin = math.cos(axis.tilt), math.sin(axis.tilt)
        sides = np.stack([self.across, -self.across])[:, None]
        row = (self.up * cos - sides * sin - self.heights[0]) / np.diff(self.heights[:2])
        column = self.middle + axis.offset + sides * cos + self.up * sin
        return ndimage.map_coordinates(spline, [row, column], mode="mirror", prefilter=False)


def symmetry_axis(mean: np.ndarray, heights: np.ndarray, first: Axis) -> tuple[Axis, bool]:
    """The axis of a mean view, or `first` if that is as good; and whether a tilt would show.

    A line through the rows' offsets misses the tilt of a rounded object: its rows stay centred.
    """
    samples = Samples(heights, mean.shape[1], first.offset)
    # Without the broadest shades, which an uneven beam spoils.
    mean = ndimage.gaussian_filter(mean, (1, samples.width), mode="nearest")
    mean -= ndimage.gaussian_filter(mean, (3, 3 * samples.width), mode="nearest")
    if not (samples.are_enough and mean.any()):
        return first, False
    spline, scale = ndimage.spline_filter(mean, mode="mirror"), 0.1 * mean.std()

    def asymmetry(offset: float, tilt: float) -> np.ndarray:
        return np.subtract(*samples.sides(spline, Axis(offset, tilt))).ravel() / scale

    fit = partial(optimize.least_squares, loss="soft_l1", max_nfev=30)

    def held_at(tilt: float, offset: float) -> optimize.OptimizeResult:
        return fit(lambda x: asymmetry(x[0], tilt), [offset])

    reach = max(samples.across[-1], np.ptp(samples.up) / 2)
    held = held_at(first.tilt, first.offset)
    free = fit(lambda x: asymmetry(x[0], x[1] / reach), [held.x[0], first.tilt * reach])
    best = Axis(float(free.x[0]), float(free.x[1] / reach))
    if held.cost > CLEARLY * free.cost and abs(best.tilt) <= _MOST_TILT:
        return best, True
    return first, held_at(first.tilt + samples.width / reach, held.x[0]).cost > CLEARLY * held.cost


def orbit_height(
    frames: np.ndarray, shares: np.ndarray, heights: np.ndarray, fan: Geometry, axis: Axis
) -> tuple[float, float] | None:
    """The height of the orbit's plane, and the least change of it that would show.

    Opposite rays cross the axis with opposite slopes. By John's equation, the asymmetry that this
    gives a harmonic of the turn is that slope times the harmonic's change with the height.

    Args:
        frames: Views around a full turn, as (views, rows, bins), with their `shares` of it.
    """
    samples, span = Samples(heights, fan.bins, axis.offset), sum(fan.distances) / fan.bin_size
    if not samples.are_enough:
        return None
    fan_angles = np.arctan(np.stack([samples.across, -samples.across]) / span)[:, None]
    up, terms = samples.up[:, 0], []
    for order in range(1, min(_HARMONICS, fan.views // 8) + 1):
        waves = shares * np.exp(-1j * order * np.array(fan.angles))
        parts = (
            np.tensordot(own.astype(np.float32), frames, 1) for own in (waves.real, waves.imag)
        )
        blurred = (
            ndimage.gaussian_filter(own, (1.5, 1.5 * samples.width), mode="nearest")
            for own in parts
        )
        real, imaginary = (
            samples.sides(ndimage.spline_filter(own, mode="mirror"), axis) for own in blurred
        )
        right, left = (real + 1j * imaginary) * np.exp(1j * order * fan_angles)
        even, odd = right + (-1) ** order * left, right - (-1) ** order * left
        sideways = partial(np.gradient, axis=1)
        rise = 1j * order * np.gradient(even, up, axis=0) / span * samples.width
        # The last two stand for errors of the axis' offset and tilt.
        bend = sideways(sideways(even))
        terms.append([sideways(odd) + samples.up * rise, rise, bend, bend * samples.up])
    left, by_height, *others = np.array(terms).swapaxes(0, 1).reshape(4, -1).view(float)
    known = np.array(others).T
    left, by_height = (own - known @ np.linalg.lstsq(known, own)[0] for own in (left, by_height))
    if not (power := by_height @ by_height):
        return None
    height = float(by_height @ left / power)
    misfit = float(np.square(left - height * by_height).sum())
    return height, math.sqrt((CLEARLY - 1) * misfit / power)
