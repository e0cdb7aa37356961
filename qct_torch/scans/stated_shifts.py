"""The shifts of each view that a file states. They become part of the geometry."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from qct_torch.scans.formats.recording import Recording, Stack

_EXPLAINED = 0.75  # of the variance of the shadow's centre
_FEWEST_ROWS = 4


def placed_translations(
    translations: Mapping[str, np.ndarray], frames: np.ndarray, rows: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """Shifts (views, rows and bins) from a stage's translations, in detector pixels.

    Writers differ on their axes and signs, so each goes where the shadow's centre follows it.
    `frames` are (views, rows, bins), of those `rows`.
    """
    masses, shifts = frames.clip(min=0), np.zeros((len(frames), 2))
    sums = masses.sum((1, 2)).clip(min=1e-30)
    moments = masses.sum(2) @ rows, masses.sum(1) @ np.arange(frames.shape[2])
    waves = np.stack([angles**0, np.cos(angles), np.sin(angles)], 1)

    def unrest(line: np.ndarray) -> float:
        return float(np.var(line - waves @ np.linalg.lstsq(waves, line)[0]))

    for name, stated in translations.items():
        left = {
            (axis, sign): unrest(centre - sign * stated) / (unrest(centre) or 1e-30)
            for axis in ((0, 1) if len(rows) >= _FEWEST_ROWS else (1,))
            for centre in [moments[axis] / sums - shifts[:, axis]]
            for sign in (-1, 1)
        }
        axis, sign = min(left, key=left.__getitem__)
        if left[axis, sign] < 1 - _EXPLAINED:
            shifts[:, axis] += sign * (stated - np.median(stated))
        else:
            warnings.warn(
                f"The sample's {name} changes by {np.ptp(stated):.3g} pixels among the "
                "projections, but its shadow does not follow. This movement is not applied.",
                stacklevel=2,
            )
    return shifts


def steadied(recording: Recording, shifts: np.ndarray) -> Recording:
    """With each shadow moved back, and the flat's pattern left. Only estimates are made from it."""
    _, height, width = (data := recording.data).shape
    flat, dark = (
        stack.rows(np.arange(height)).mean(1) if stack else np.full((height, width), level)
        for stack, level in ((recording.flats, 1.0), (recording.darks, 0.0))
    )
    beam = np.where(flat > dark, flat - dark, np.nan)

    def frame(view: int, rows: np.ndarray) -> np.ndarray:
        def shadow(at: np.ndarray) -> np.ndarray:
            return (data.take(np.array([view]), at)[0] - dark[at]) / beam[at]

        upright = _moved(shadow, rows, height, shifts[view, 0])
        moved = _moved(lambda at: upright[:, at], np.arange(width), width, shifts[view, 1])
        # A ray that touches a dead pixel reads as dark, which masks it.
        return np.nan_to_num(moved * beam[rows]) + dark[rows]

    def take(views: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.array([frame(view, rows) for view in views], np.float32)

    return replace(recording, data=Stack(data.shape, take), weights=None)


def _moved(
    read: Callable[[np.ndarray], np.ndarray], places: np.ndarray, size: int, shift: float
) -> np.ndarray:
    """Linear interpolation along one axis; the edge's value stands for what lies beyond it."""
    whole, part = math.floor(shift), shift % 1
    near = read(np.clip(places + whole, 0, size - 1))
    if not part:
        return near
    return (1 - part) * near + part * read(np.clip(places + whole + 1, 0, size - 1))
