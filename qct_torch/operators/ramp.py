"""The first half of filtered backprojection: weigh the rays, then apply the ramp filter."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from qct_torch.checks import one_of
from qct_torch.geometry import Geometry

# A gap between views this many times the third largest is a missing wedge, not uneven sampling.
_WEDGE = 2.5
_LEAST_FADE_BINS = 8
_NEARLY_A_TURN = 1.5 * math.pi
_WIDENING = 0.1  # of the detector
_SAMPLES_PER_CHUNK = 2**19
# What each filter keeps of the ramp, by the frequency in cycles a bin.
_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp_logan": np.sinc,
    "cosine": lambda frequency: np.cos(math.pi * frequency),
    "hann": lambda frequency: np.cos(math.pi * frequency) ** 2,
}
_SPELLINGS = {"ramlak": "ramp", "shepplogan": "shepp_logan", "hanning": "hann"}


@dataclass(frozen=True)
class Coverage:
    """How the views share a circle.

    Attributes:
        shares: The angle that each view stands for.
        positions: Each view's angle from the start of the scanned arc.
    """

    shares: np.ndarray
    positions: np.ndarray
    closed: bool

    @property
    def arc(self) -> float:
        return float(self.shares.sum())


def coverage(geometry: Geometry, period: float = 2 * math.pi, wedge: float = _WEDGE) -> Coverage:
    angles = np.array(geometry.angles) % period
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + period)
    distinct = np.sort(gaps[gaps > 1e-6])
    missing = gaps > wedge * distinct[-min(3, len(distinct))]
    widest, step = gaps.argmax(), np.median(distinct)
    gaps = np.where(missing, step, gaps)
    shares = np.empty_like(gaps)
    shares[order] = (gaps + np.roll(gaps, 1)) / 2
    first = angles[order[(widest + 1) % len(order)]]
    return Coverage(shares, (angles - first) % period + step / 2, not missing.any())


def is_nearly_a_turn(geometry: Geometry) -> bool:
    """Whether most lines near the axis are measured from both sides."""
    if geometry.views < 4:
        return False
    turn = coverage(geometry)
    return turn.arc > _NEARLY_A_TURN and turn.shares.max() < _NEARLY_A_TURN / 3 + 1e-6


def is_widened(geometry: Geometry) -> bool:
    """Whether a turn about an axis well off the middle fills an image wider than the detector."""
    width = geometry.side * geometry.pixel_size * geometry.magnification / geometry.bin_size
    widening = min(2 * abs(geometry.offset), width - geometry.bins)
    return widening >= _WIDENING * geometry.bins and is_nearly_a_turn(geometry)


def bin_positions(geometry: Geometry) -> np.ndarray:
    """Each bin's distance from the central ray, scaled to the axis."""
    centred = np.arange(geometry.bins) - (geometry.bins - 1) / 2 - geometry.offset
    return centred * geometry.bin_size / geometry.magnification


def secants(geometry: Geometry) -> np.ndarray:
    """1 / cos of the angle between each bin's ray and the central one."""
    return np.hypot(1, bin_positions(geometry) / geometry.focal_length)


def missing_angle(geometry: Geometry) -> float:
    """How far the scan falls short of measuring every line, in radians."""
    if not geometry.convergence:
        return math.pi - coverage(geometry, math.pi).arc
    seen = min(np.abs(bin_positions(geometry)).max(), geometry.side * geometry.pixel_size / 2)
    return math.pi + 2 * math.atan(seen / geometry.focal_length) - coverage(geometry).arc


def ray_shares(geometry: Geometry) -> np.ndarray:
    """Weights of shape (views, bins) under which every line counts once."""
    turn = coverage(geometry)
    if turn.closed and (geometry.convergence or geometry.offset):
        return turn.shares[:, None] * _offset_weights(geometry)
    if is_widened(geometry):
        # The views beside a gap stand in for it: those opposite may end inside the object.
        return coverage(geometry, wedge=math.inf).shares[:, None] * _offset_weights(geometry)
    if geometry.convergence:
        fan_angles = np.arctan(bin_positions(geometry) / geometry.focal_length)
        weights = _parker(
            turn.positions[:, None], fan_angles, turn.positions.max() + turn.positions.min()
        )
    else:
        turn, weights = coverage(geometry, math.pi), np.ones(geometry.bins)
    # Stretching a short arc to half a turn keeps the image's mean.
    return turn.shares[:, None] * weights * max(1, math.pi / turn.arc)


def filter_name(spelling: str) -> str:
    letters = re.sub(r"[-–_ ]", "", str(spelling).lower())
    name = letters if letters in _WINDOWS else _SPELLINGS.get(letters, spelling)
    return one_of("filter", name, _WINDOWS)


class Ramp:
    """Weighs and filters views, onto the `wider` detector with `margin` more bins at each end."""

    def __init__(self, geometry: Geometry, margin: int, filter: str, like: Tensor) -> None:
        self.margin, bins = margin, geometry.bins + 2 * margin
        self.wider = replace(geometry, bins=bins) if margin else geometry
        self.weights = like.new_tensor(ray_shares(geometry) / secants(geometry))
        self.length = length = 2 * next_fast_len(geometry.bins + margin, real=True)
        spacing = geometry.bin_size / geometry.magnification
        # Sampled in space, not in frequency, so that the mean comes out right.
        lags, frequencies = np.fft.fftfreq(length, 1 / length).round(), np.fft.rfftfreq(length)
        kernel = np.where(lags % 2 == 1, -1 / (math.pi * np.maximum(np.abs(lags), 1)) ** 2, 0)
        kernel[0] = 1 / 4
        response = np.fft.rfft(kernel).real / spacing
        # A pixel wider than a bin holds the mean over its width.
        response *= np.sinc(
            frequencies * math.sqrt(max(0, (geometry.pixel_size / spacing) ** 2 - 1))
        )
        self.gains = like.new_tensor(response * _WINDOWS[filter_name(filter)](frequencies))

    def parts(self, sinogram: Tensor, views: range, slant: Tensor | float = 1) -> Iterator[Tensor]:
        """These views, a few at a time, which stay in the cache."""
        lines = math.prod(sinogram.shape[:-2])
        step = max(1, _SAMPLES_PER_CHUNK // max(1, lines * self.length))
        for first in views[::step]:
            own = slice(first, min(first + step, views.stop))
            padding = (self.margin, self.length - self.margin - sinogram.shape[-1])
            padded = functional.pad(
                (sinogram[..., own, :] / slant * self.weights[own]).contiguous(), padding
            )
            rays = torch.fft.irfft(torch.fft.rfft(padded) * self.gains, self.length)
            yield rays[..., : self.wider.bins]


def ramp_filtered(
    sinogram: Tensor, geometry: Geometry, margin: int = 0, filter: str = "ramp"
) -> tuple[Tensor, Geometry]:
    """The weighted and filtered sinogram, on a detector with `margin` more bins at each end."""
    ramp = Ramp(geometry, margin, filter, sinogram)
    return torch.cat([*ramp.parts(sinogram, range(geometry.views))], -2), ramp.wider


def bridged(sinogram: Tensor, measured: Tensor) -> Tensor:
    """Interpolate across rays that were left out; the filter cannot do without them."""
    if measured.all():
        return sinogram
    bins = sinogram.shape[-1]
    index = torch.arange(bins, device=sinogram.device)
    left = torch.where(measured, index, -1).cummax(-1).values
    right = torch.where(measured, index, bins).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == bins, left, right)
    low, high = ((sinogram * measured).gather(-1, end.clamp(0, bins - 1)) for end in (left, right))
    return low + (high - low) * (index - left) / (right - left).clamp(min=1)


def _fade(position: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    return np.sin(math.pi / 2 * np.clip(position / np.maximum(length, 1e-12), 0, 1)) ** 2


def _parker(positions: np.ndarray, fan_angles: np.ndarray, arc: float) -> np.ndarray:
    """Parker's weights, for any arc: a line measured at both ends fades from one to the other."""
    spare = arc - math.pi
    return _fade(positions, spare + 2 * fan_angles) * _fade(arc - positions, spare - 2 * fan_angles)


def _offset_weights(geometry: Geometry) -> np.ndarray:
    """A full turn measures each line twice, but for those beyond the detector's shorter side."""
    spacing = geometry.bin_size / geometry.magnification
    towards_long_side = bin_positions(geometry) / spacing * -np.sign(geometry.offset)
    short_side = max(0, geometry.bins / 2 - abs(geometry.offset))
    fade = min(short_side, max(_LEAST_FADE_BINS, 2 * abs(geometry.offset)))
    rise = _fade(np.abs(towards_long_side) - (short_side - fade), fade)
    return (1 + np.sign(towards_long_side) * rise) / 2
