"""Widen the image of a half-acquisition: a full turn with the axis near the detector's edge."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qct_torch.geometry import Geometry
from qct_torch.operators.ramp import is_nearly_a_turn

# Offsets, as shares of the detector. Between the two, the data decide.
_SMALL_OFFSET, _LARGE_OFFSET = 0.05, 0.25
_AIR = 0.08  # of the largest line integral


def is_half_acquisition(detector: Geometry, offset: float, probes: Sequence[np.ndarray]) -> bool:
    """Whether a full turn's long side sees what an image as wide as the detector would miss."""
    share = abs(offset) / detector.bins
    if not (_SMALL_OFFSET <= share <= 0.5 and is_nearly_a_turn(detector)):
        return False
    beyond = np.abs(np.arange(detector.bins) - (detector.bins - 1) / 2 - offset) > detector.bins / 2
    return share >= _LARGE_OFFSET or any(
        np.percentile(probe[:, beyond], 99) > _AIR * np.percentile(probe, 99) + _noise(probe)
        for probe in probes
        if beyond.any()
    )


def widened(detector: Geometry, offset: float) -> Geometry:
    """The same pixels out to the long side's end, with the corners clear of a fan's source."""
    width = (detector.bins + 2 * abs(offset)) * detector.bin_size / detector.magnification
    side = round(width / detector.pixel_size / 2 - detector.shape[-1] / 2) * 2 + detector.shape[-1]
    side = math.floor(min(side, 1.4 * detector.focal_length / detector.pixel_size))
    with warnings.catch_warnings(action="ignore"):  # any doubt about the angles was raised once
        return replace(detector, shape=(side, side))


def _noise(probe: np.ndarray) -> float:
    """About the most that noise adds to a ray."""
    return 3 * float(np.median(np.abs(np.diff(probe[:: max(1, len(probe) // 64)]))))
