"""The noise level that a sinogram shows."""

import torch
from torch import Tensor
from torch.nn import functional

_WINDOW = 4  # views and bins a side
_QUIET_SHARE = 0.04
# A window of pure noise seldom has more than this times its variance.
_NOISE_SPREAD = 2.0
_ROUNDING = 1e-6
_LEAST_AIR_RAYS = 4
_JOINED_AIR = 0.62  # the share of a zero's neighbours that are zero; clipped noise has a half


def noise_level(sinogram: Tensor, weights: Tensor) -> Tensor:
    """The standard deviation of a ray of weight 1, from the smoothest parts of each sinogram."""
    levels = [_noise(*pair) for pair in zip(sinogram.double(), weights.double(), strict=True)]
    return torch.stack(levels).to(sinogram.dtype)[:, None, None]


def _noise(sinogram: Tensor, weights: Tensor) -> Tensor:
    none = sinogram.new_zeros(())
    if sinogram.shape[1] < 3 or _has_exact_air(sinogram, weights):
        return none
    variances = 1 / weights[:, :-2] + 4 / weights[:, 1:-1] + 1 / weights[:, 2:]
    squares = torch.stack([sinogram.diff(n=2).square() / variances, variances.isfinite()])
    window = [min(_WINDOW, side) for side in variances.shape]
    sums, counts = functional.avg_pool2d(squares, window, [max(1, side // 2) for side in window])
    powers = (sums / counts)[counts > 0.5]
    powers = powers[powers > 0]  # flat parts are padding
    if not len(powers):
        return none
    level = powers.kthvalue(1 + int(_QUIET_SHARE * len(powers))).values
    for _ in range(4):
        level = powers[powers <= _NOISE_SPREAD * level].mean()
    return level.sqrt()


def _has_exact_air(sinogram: Tensor, weights: Tensor) -> bool:
    """Noise would make half of the air negative or, if that was clipped, break up its zeros."""
    tiny = _ROUNDING * sinogram.max()
    air = (sinogram <= tiny) & (weights > 0)
    beside_air = functional.pad(sinogram <= tiny, (1, 1), value=True)
    joined = (air & beside_air[:, :-2]).sum() + (air & beside_air[:, 2:]).sum()
    if air.sum() < _LEAST_AIR_RAYS or (sinogram < -tiny).any():
        return False
    return bool(joined > 2 * _JOINED_AIR * air.sum())
