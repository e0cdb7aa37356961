"""What the beam did in each view, judged from a few rows as (rows, views, bins)."""

from collections.abc import Sequence

import numpy as np

from qct_torch.scans.intensities import noise

_LEAST_BINS = 16
_NO_BEAM = 0.02  # of the usual brightness
_DIM = 0.25
_STRIP_SHARE = 0.05  # of the detector, at each edge
_LEAST_SHARE_WITH_AIR = 0.75  # of the views
_LEAST_DRIFT = 0.03  # of the object's line integrals, or of the beam if that is less


def featureless(rows: np.ndarray) -> np.ndarray:
    """The views that hold nothing but noise in every row."""
    low, high = np.percentile(rows, [5, 95], axis=2)
    scatter = np.percentile(np.abs(np.diff(rows)), 75, axis=2) if rows.shape[2] > 1 else 0
    return np.all(high - low <= 3.5 * scatter, axis=0)  # white noise gives 2


def blank_views(rows: np.ndarray, is_logarithm: bool) -> np.ndarray:
    """The views without beam, from counts above the dark level or from line integrals."""
    views, bins = rows.shape[1:]
    contrast = np.ptp(rows, axis=2).max(0)
    if bins < _LEAST_BINS or not contrast.any():
        return np.zeros(views, bool)
    low, high = np.percentile(rows, [5, 95], axis=2).mean(1)
    # Frames of one value were never written, unless the object is seen to leave the detector.
    shown = contrast[contrast > 0]
    blank = (contrast == 0) & (shown.min() > _DIM * np.percentile(shown, 25))
    if is_logarithm:
        blank |= low > 1.5 * abs(np.median(high[~blank])) + 2
    elif (usual := np.percentile(high[~blank], 95)) > 0:
        blank |= high < _NO_BEAM * usual
        if (dim := high < _DIM * usual).any():
            blank[dim] |= featureless(rows[:, dim])
    return blank & ~blank.all()


def drift_and_air(sinograms: Sequence[np.ndarray]) -> tuple[np.ndarray | None, float | None]:
    """Each view's departure from the usual air, and that air. None for what cannot be seen."""
    found = [air for sinogram in sinograms if (air := _air_by_view(sinogram))]
    if not found:
        return None, None
    usual = [float(np.median(levels)) for levels, _, _ in found]
    drift = np.median([air[0] - level for air, level in zip(found, usual, strict=True)], axis=0)
    error, rise = np.median([air[1:] for air in found], axis=0)
    if np.abs(drift).max() <= max(7 * error, _LEAST_DRIFT * min(rise, 1)):
        return None, min(usual)
    padded = np.pad(drift, 4, "reflect", reflect_type="odd")
    smooth = np.convolve(padded, np.ones(9) / 9, "valid")
    return np.where(np.abs(drift - smooth) > 2 * error, drift, smooth), min(usual)


def _air_by_view(sinogram: np.ndarray) -> tuple[np.ndarray, float, float] | None:
    """What air reads in each view, the error of that, and how far the object rises above it.

    Air may read anything, so it is known by its shape: level, where an object would slope.
    """
    views, bins = sinogram.shape
    if bins < _LEAST_BINS or views < 3:
        return None
    half = max(2, round(_STRIP_SHARE * bins / 2))
    strips = np.stack([sinogram[:, : 2 * half], sinogram[:, : -2 * half - 1 : -1]])
    levels = np.median(strips, axis=2)
    slopes = np.median(strips[..., half:], axis=2) - np.median(strips[..., :half], axis=2)
    lower = levels.argmin(0), np.arange(views)
    level, slope = levels[lower], slopes[lower]
    error = 1.25 * noise(strips[lower]) / np.sqrt(2 * half)
    rise = float(np.median(np.percentile(sinogram[:, :: 1 + bins // 256], 98, axis=1) - level))
    rise -= 2 * noise(strips[lower])
    is_air = np.abs(slope) <= 8 * error + 0.005 * rise
    tilt, doubt = abs(float(np.median(slope))), noise(sinogram.mean(0)) * np.sqrt(2 / half)
    is_level = tilt <= 4 * doubt + 0.002 * rise and (tilt + doubt) * bins / half < rise
    # Above true air stands the same object in every view; above a slab that fills them, not.
    least, most = np.percentile(sinogram.mean(1) - level, [3, 97])
    if not (is_level and is_air.mean() >= _LEAST_SHARE_WITH_AIR and least > most / 4 > 0):
        return None
    level = np.where(np.ptp(levels, axis=0) <= 5 * error, levels.mean(0), level)
    level = np.interp(np.arange(views), np.flatnonzero(is_air), level[is_air])
    # The beam moves a whole view; an object that grazes the edges moves only those.
    means = sinogram.mean(1)
    if level.std() > 1.5 * error and np.var(means - level) >= np.var(means):
        return None
    return level, error, rise
