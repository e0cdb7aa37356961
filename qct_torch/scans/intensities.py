"""From what the detector counted to line integrals and the weight of each ray."""

from typing import NamedTuple

import numpy as np

from qct_torch.released import former_names

SIGNALS = ("counts", "transmission", "line_integrals")
# A bin that sees less than this share of a good one's open beam is dead.
_LEAST_RESPONSE = 1e-3
_EDGE_SHARE = 0.02
_MAD_TO_SIGMA = 1.4826
_MOST_LINE_INTEGRAL = 30  # no detector counts a beam that is weakened further


class SliceRays(NamedTuple):
    """One slice, as (views, bins). A masked ray has weight 0 and a value from its neighbours."""

    values: np.ndarray
    weights: np.ndarray


def edges(sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outermost bins on the left and on the right, where air is to be expected."""
    width = max(2, round(_EDGE_SHARE * sinogram.shape[-1]))
    return sinogram[..., :width], sinogram[..., -width:]


def spread(values: np.ndarray) -> float:
    """A standard deviation that outliers do not move."""
    return _MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))


def noise(values: np.ndarray) -> float:
    """The standard deviation of what changes from bin to bin."""
    return spread(np.diff(values, 2)) / 6**0.5


def open_beam(data: np.ndarray) -> float:
    """The level at the detector's brighter edge."""
    return max(float(np.median(edge)) for edge in edges(data))


def guess_signal(data: np.ndarray) -> str | None:
    """Tell data without flats by their air, which is brightest in counts and near 0 after log."""
    low, high = np.percentile(data, [1, 99])
    darker, brighter = sorted(float(np.median(edge)) for edge in edges(data))
    if darker <= 0.25 * high and brighter < 0.8 * high:
        return "line_integrals"
    if low >= 0 and darker >= 0.8 * high and data.mean() < darker:
        return "transmission" if 0.8 <= brighter <= 1.2 else "counts"
    return "line_integrals" if low <= 0 else None


def guess_uneven_signal(data: np.ndarray) -> str | None:
    """As `guess_signal`, where the beam may drift, fade outwards or pass on one side only."""
    if data.shape[-1] >= 16:  # a running median, so that stray hits do not pass for the brightest
        padded = np.pad(data, ((0, 0), (0, 0), (2, 2)), "reflect")
        data = np.sort(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=-1))[..., 2]
    plain = guess_signal(data)
    air = np.max([np.median(edge, axis=-1, keepdims=True) for edge in edges(data)], axis=0)
    if plain in ("counts", "transmission") or np.percentile(air, 5) <= 0:
        return plain
    relative = data / np.maximum(air, np.percentile(air, 5))
    dim, bright = np.percentile(relative, [25, 95])
    is_shadow = could_be_counts(data) and dim < 0.7 and (plain is None or bright < 1.2)
    if is_shadow or guess_signal(relative) == "transmission":
        return "transmission" if 0.8 <= np.median(air) <= 1.2 else "counts"
    return plain


def could_be_counts(data: np.ndarray) -> bool:
    """Whether the values are too large for line integrals, with no air near 0 to excuse it."""
    low, high = np.percentile(data, [1, 90])
    return bool(high > _MOST_LINE_INTEGRAL and low > high / 200 and open_beam(data) > 0.1 * high)


def is_placeholder(name: str, frames: np.ndarray, data: np.ndarray) -> bool:
    """Whether "flats" or "darks" hold one value that cannot have been measured with these data."""
    if np.ptp(frames) != 0:
        return False
    value, bright = float(frames.flat[0]), float(np.percentile(data, 95))
    if name == "darks":
        return value >= bright > 0
    is_full_scale = value in (2.0**bits - 1 for bits in (8, 12, 14, 15, 16, 32))
    return value <= 0 or bright > 10 * value or (is_full_scale and bright < 0.8 * value)


def logarithm(
    counts: np.ndarray, flat: np.ndarray, dark: np.ndarray
) -> tuple[SliceRays, dict[str, int]]:
    """Correct by the flat and dark of each bin, or of each ray. Also returns what was masked."""
    beam = np.nan_to_num(flat - dark, nan=0, posinf=0, neginf=0)
    typical = np.median(beam[beam > 0]) if (beam > 0).any() else 1.0
    alive = np.atleast_2d(beam > _LEAST_RESPONSE * typical).all(0)
    net = counts - dark
    usable = alive & (net > 0) & np.isfinite(net)
    transmission = np.divide(net, beam, out=np.ones_like(net), where=usable)
    # Under Poisson noise, the variance of a count's logarithm is one over the count.
    rays = SliceRays(-np.log(transmission), np.where(usable, net / typical, 0))
    masked = {"dead_bins": int((~alive).sum()), "starved_rays": int((alive & ~usable).sum())}
    return bridged(rays), masked


def bridged(rays: SliceRays) -> SliceRays:
    """Fill masked rays from the bins beside them, for the steps that know no weights."""
    usable = rays.weights > 0
    values = np.where(usable, rays.values, 0)
    for view in np.flatnonzero(usable.any(1) & ~usable.all(1)):
        good, bad = np.flatnonzero(usable[view]), np.flatnonzero(~usable[view])
        values[view, bad] = np.interp(bad, good, values[view, good])
    return SliceRays(values, rays.weights)


__getattr__ = former_names(__name__)
