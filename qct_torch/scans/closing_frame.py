"""Recognise a last frame that only repeats the first, where `arc=` would give it its own angle."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from qct_torch.geometry import spread
from qct_torch.scans.formats.recording import Recording

_FEWEST_VIEWS, _FEWEST_BINS, _ROWS = 8, 16, 7


def without_closing_frame(recording: Recording, arc: float, is_parallel: bool) -> Recording:
    """After an odd number of half turns, a parallel beam sees the first frame's mirror image."""
    count, height, bins = recording.data.shape
    is_mirrored = bool(arc % 360)
    if arc % (180 if is_parallel else 360) or count < _FEWEST_VIEWS or bins < _FEWEST_BINS:
        return recording
    rows = spread(height, _ROWS + 2)[1:-1] if height > _ROWS else np.arange(height)
    ends = recording.data.take(np.array([0, 1, count - 2, count - 1]), rows).astype(float)
    if recording.flats:
        flat, dark = (
            np.median(stack.rows(rows), axis=1) if stack else 0
            for stack in (recording.flats, recording.darks)
        )
        ends = np.divide(ends - dark, flat - dark, out=np.ones_like(ends), where=flat > dark)
    ends = np.nan_to_num(ends, posinf=0, neginf=0)
    ends = ndimage.gaussian_filter1d(ends, width := max(1, bins / 256), mode="nearest")
    if is_mirrored:
        ends[2:] = _mirrored(ends[2:], ends[0])
    if not _repeats(ends, width):
        return recording
    warnings.warn(
        f"The last frame repeats the first, so it closes the {abs(arc):g}° and is left out. "
        "To keep it, list the angles with angles=.",
        stacklevel=2,
    )
    kept = np.arange(count - 1)
    return replace(
        recording,
        data=recording.data.frames(kept),
        weights=recording.weights and recording.weights.frames(kept),
        present=recording.present[:-1],
        notes=recording.notes | {"closing_frame": "left out"},
    )


def _repeats(ends: np.ndarray, width: float) -> bool:
    """From the last frame to the first is a third of the way from the last but one to the second.

    Unless it repeats: then it is none. A change of the beam's strength or of the axis is allowed.
    """
    first, second, before, last = ends
    if np.ptp(np.log(ends.std((1, 2)) + 1e-30)) > 0.7:  # one of them had no beam
        return False
    # A zinger in one frame must not pass for the object's travel, in which two frames agree.
    onward, hither = second - first, last - before
    if np.vdot(onward, hither) < 0.2 * np.linalg.norm(onward) * np.linalg.norm(hither):
        return False
    allowed = np.stack([first.ravel(), np.gradient(first, axis=1).ravel()], 1)
    inner, outer = (
        own - allowed @ np.linalg.lstsq(allowed, own)[0]
        for own in ((first - last).ravel(), (second - before).ravel())
    )
    if (power := outer @ outer) <= 1e-8 * first.var() * first.size:
        return False
    error = np.sqrt(4 * width * np.square(inner).mean() / power)
    travel = inner @ outer / power
    return bool(inner @ inner < 0.3 * power and -0.2 < travel < 0.27 - 2.5 * error)


def _mirrored(frames: np.ndarray, first: np.ndarray) -> np.ndarray:
    """About the axis that makes the last of them most like the first."""
    bins, mirrored = first.shape[1], frames[..., ::-1]

    def moved(shift: float) -> np.ndarray:
        return np.array([ndimage.shift(own, (0, shift), mode="nearest") for own in mirrored])

    def roughly(shift: int) -> float:
        return np.var(first - mirrored[-1][:, np.clip(np.arange(bins) - shift, 0, bins - 1)])

    near = min(range(-bins // 3, bins // 3), key=roughly)
    best = optimize.minimize_scalar(
        lambda at: np.var(first - moved(at)[-1]), bounds=(near - 1, near + 1)
    )
    return moved(best.x)
