"""The noise that a sinogram shows: its level, its growth with attenuation and its correlation."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.operators.tensors import per_slice

_FINE = (1, -4, 6, -4, 1)  # a fourth difference: an object has little power at that frequency
_MOST_RAYS = 2**18
_GROUPS, _LEAST_IN_GROUP, _AMPLE_GROUP = 10, 16, 1000  # of rays, by their attenuation
_MOST_GROWTH = 12  # the logarithm of the darkest ray's variance over that of air
# An object's detail only adds to the noise, so the estimate rests on the quietest groups.
_QUIET_SHARE = 0.17
_SMALL_SIDE = 48
_WIDEST_RUN, _BINS_A_RUN = 4, 64  # of the neighbours that the correlation is measured over
_RATIO_ERROR = 6  # the standard error of that measurement, from one ray
_FAINT = 0.003  # of the largest line integral: beyond the noise, what air may read
MEDIAN_SQUARE = 0.455  # of a standard normal number
_ROUNDING = 1e-6
_LEAST_AIR_RAYS = 4
_JOINED_AIR = 0.62  # the share of a zero's neighbours that are zero; clipped noise has a half


class Noise(NamedTuple):
    """A ray's variance is level² exp(growth × its line integral) / its weight.

    Attributes:
        correlation: How much more variance a run of bins has than independent ones would give it.
    """

    level: float = 0
    growth: float = 0
    correlation: float = 1

    def variance(self, rays: Tensor, weights: Tensor) -> Tensor:
        """Of independent noise that would do the same harm. Infinite for a weight of 0."""
        exponent = (self.growth * _local_mean(rays, weights)).clamp_(0, _MOST_GROWTH)
        variance = self.correlation * self.level**2 * exponent.exp_()
        return torch.where(weights > 0, variance / weights, torch.inf)


def noise_level(sinogram: Tensor, weights: Tensor) -> Tensor:
    """The standard deviation of a ray of weight 1 through air, by slice or volume."""
    lines = zip(sinogram.flatten(1, -2), weights.flatten(1, -2), strict=True)
    return per_slice(sinogram.new_tensor([measured_noise(*own).level for own in lines]), sinogram)


def measured_noise(rays: Tensor, weights: Tensor, side: int | None = None) -> Noise:
    """From lines of bins (lines, bins), in any unit. Exact data have a level of 0.

    `side` is the image's, in pixels; by default one for each bin.
    """
    if rays.shape[1] < len(_FINE) or _has_exact_air(rays, weights):
        return Noise()
    stride = math.ceil(rays.numel() / _MOST_RAYS)
    rays, weights = (part[::stride].detach().cpu().double() for part in (rays, weights))
    unit = float(rays.abs().max()) or 1.0  # so that a power of two changes no rounding
    rays = rays / unit
    fine, depth = _power(rays, weights, _FINE), _local_mean(rays, weights).clamp(min=0)
    usable = fine > 0  # flat parts are padding
    if not usable.any():
        return Noise()
    coarse = _power(rays, weights, _coarse(_WIDEST_RUN))
    # The finer the grid, the less of an object's detail reaches the highest frequency.
    tolerance = max(2, ((side or rays.shape[1]) / _SMALL_SIDE) ** 2)
    layers = torch.stack([depth, fine, coarse.nan_to_num(torch.inf)])[:, usable].numpy()
    variance, growth = _envelope(layers, tolerance)
    run, shape = min(_WIDEST_RUN, rays.shape[1] // _BINS_A_RUN), (growth * depth).exp()
    if run < _WIDEST_RUN:
        coarse = _power(rays, weights, _coarse(run)) if run > 1 else fine
    level = math.sqrt(variance)
    return Noise(
        level * unit, growth / unit, _correlation(coarse / shape, fine / shape, depth, level)
    )


def unbiased(weights: Tensor, rays: Tensor) -> Tensor:
    """Counts as weights favour the rays that came out too bright. Half of that cancels the bias
    of the logarithm, so the other half is taken out. Other weights stay as they are.
    """
    if rays.shape[1] < len(_FINE):
        return weights
    stride = math.ceil(rays.numel() / _MOST_RAYS)
    ours, theirs = (part[::stride].double().diff(n=4) for part in (rays, -weights.log()))
    usable = theirs.isfinite()
    ours, theirs = ours[usable], theirs[usable]
    slope, back = (ours @ theirs / part.square().sum() for part in (ours, theirs))
    # slope * back is how much of the weights' roughness the rays explain: 1 for counts.
    gain = float((slope * slope * back).nan_to_num(0).clamp(min=0)) / 2
    return weights * (gain * (rays - _local_mean(rays, weights))).clamp_(-1, 1).exp_()


def _envelope(layers: np.ndarray, tolerance: float) -> tuple[float, float]:
    """The exponential that runs along the lowest of the groups' variances: at 0, and its rate.

    `layers` holds each ray's line integral, and its power at a high and at a lower frequency.
    """
    top = float(np.quantile(layers[0], 0.99)) or 1.0
    group = np.minimum(_GROUPS * layers[0] // top, _GROUPS - 1)
    members = [rays for at in range(_GROUPS) if (rays := group == at).sum() >= _LEAST_IN_GROUP]
    members = members or [group >= 0]
    depths, fine, coarse = np.transpose([np.median(layers[:, rays], 1) for rays in members])
    depths, logs = depths / top, np.log(fine / MEDIAN_SQUARE)

    # Detail grows towards lower frequencies far faster than noise, and is no sign of more noise.
    proven = logs + 2 * np.log(np.clip(tolerance * fine / coarse, _ROUNDING, 1)) - logs.min()
    rates = proven / np.maximum(depths - depths[logs.argmin()], 1 / _GROUPS)
    steepest = np.clip(np.quantile(rates[len(rates) // 2 :], _QUIET_SHARE), 0, _MOST_GROWTH)

    # Quantile regression: for each slope, the best line passes through one of the groups.
    slopes = np.linspace(0, steepest, 100)
    starts = logs - slopes[:, None] * depths
    above = starts[:, None] - starts[..., None]
    trust = np.sqrt([min(rays.sum(), _AMPLE_GROUP) for rays in members])
    costs = (above * (_QUIET_SHARE - (above < 0))) @ trust
    slope, _ = np.unravel_index(costs.round(6).argmin(), costs.shape)
    return math.exp(np.min(starts[slope] + 3 / trust) - 3 / trust.max()), float(slopes[slope]) / top


def _correlation(coarse: Tensor, fine: Tensor, depth: Tensor, level: float) -> float:
    """In the quieter half of the air, where an object's detail cannot pass for it.

    Its rays are chosen by the views beside them, since their own noise would bias the choice.
    """
    box = (1,) * (3 * _WIDEST_RUN)
    nearby = _filtered(coarse, box)
    nearby = nearby.roll(1, 0) + nearby.roll(-1, 0)
    is_faint = _filtered(depth, box) < len(box) * (level / 2 + _FAINT * depth.max())
    usable = is_faint & (nearby > 0) & (coarse > 0) & (fine > 0)
    if usable.sum() < _RATIO_ERROR**2:
        return 1.0
    quiet = usable & (nearby <= nearby[usable].median())
    ratio = float(coarse[quiet].median() / fine[quiet].median())
    ratio /= 1 + _RATIO_ERROR / math.sqrt(quiet.sum())
    return min(max(1, ratio), 2 * _WIDEST_RUN)


def _coarse(run: int) -> tuple[int, ...]:
    """The second difference of runs of so many bins."""
    return (1,) * run + (-2,) * run + (1,) * run


def _power(rays: Tensor, weights: Tensor, taps: tuple[int, ...]) -> Tensor:
    """The filtered rays' squares, on the scale of one ray of weight 1. NaN at a gap or an end."""
    variances = torch.where(weights > 0, 1 / weights, torch.nan)
    gain = _filtered(variances, tuple(tap * tap for tap in taps), beyond=math.nan)
    return _filtered(rays, taps).square() / gain


def _local_mean(rays: Tensor, weights: Tensor) -> Tensor:
    usable, box = (weights > 0).to(rays), (1,) * len(_FINE)
    return _filtered(rays * usable, box) / _filtered(usable, box).clamp_(min=1)


def _filtered(rays: Tensor, taps: tuple[int, ...], beyond: float = 0) -> Tensor:
    padded = functional.pad(rays, (len(taps) // 2, (len(taps) - 1) // 2), value=beyond)
    result = torch.zeros_like(rays)
    for at, tap in enumerate(taps):
        result.add_(padded.narrow(-1, at, rays.shape[-1]), alpha=tap)
    return result


def _has_exact_air(sinogram: Tensor, weights: Tensor) -> bool:
    """Noise would make half of the air negative or, if that was clipped, break up its zeros."""
    tiny = _ROUNDING * sinogram.max()
    air = (sinogram <= tiny) & (weights > 0)
    beside_air = functional.pad(sinogram <= tiny, (1, 1), value=True)
    joined = (air & beside_air[:, :-2]).sum() + (air & beside_air[:, 2:]).sum()
    if air.sum() < _LEAST_AIR_RAYS or (sinogram < -tiny).any():
        return False
    return bool(joined > 2 * _JOINED_AIR * air.sum())
