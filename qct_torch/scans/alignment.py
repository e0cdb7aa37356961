"""Find a cone beam's axis, its tilt and the direction of rotation from opposite rays."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy  # loads scipy.stats, which is slow, at its first use
from scipy import ndimage, optimize

from qct_torch.checks import finite
from qct_torch.geometry import ConeBeam, Geometry, SureRadians
from qct_torch.scans import axis
from qct_torch.scans.layout import Layout
from qct_torch.scans.preprocessing import Preprocessing, spread_rows

_LEAST_CONTRAST = 0.2  # of the clearest row's
_SEEDS = 3  # rows that are searched across the whole detector
_STEEPEST = 0.05  # bins of offset a bin of height, for the window that the others are searched in
_FEWEST_FOR_TILT = 4  # rows
_LEAST_SHIFT = 0.25  # bins after binning, by which a tilt must move the outermost row
_JUDGES = 7  # the rows nearest the orbit's plane decide the direction
_JUDGED_BINS = 128
_MATCH_FLOOR = 1e-3  # a round object matches about this well in both directions
_CLEARLY = 1.3
_FEWEST_MEANED, _MEANED_VIEWS, _MEANED_ROWS = 16, 120, 128
_MOST_TILT = 0.2


def aligned(
    detector: Geometry,
    preprocessing: Preprocessing,
    rows: int,
    layout: Layout,
    notes: Mapping[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The records of the axis and of the direction, for the fan of the views with beam."""
    doubts = set(notes.get("unverified", ()))
    doubts -= {key for key in ("offset", "tilt") if layout.is_given(key)}
    doubts -= {"direction"} if layout.is_given("angles", "arc") else set()
    stated: dict[str, float] = {
        key: finite(key, layout.keys[key]) for key in ("offset", "tilt") if key in layout.keys
    }
    given = {key: value for key, value in stated.items() if key not in doubts}
    if -detector.bins / 2 < (column := notes.get("stated_axis", math.nan)) < detector.bins:
        stated.setdefault("offset", axis.stated_offset(column, detector.bins))
    cone = layout.cone(detector, rows, 1, given.get("tilt", 0.0))
    found: dict[str, Any] = {}
    direction: dict[str, Any] = {"reversed": False}
    reason = "the arc is too short"
    if axis.is_searchable(detector):
        reason = "no opposite rays match"
        probes = zip(_heights(cone, preprocessing.probed), preprocessing.probes, strict=True)
        sinograms = {float(at): probe[preprocessing.good_views] for at, probe in probes}
        ahead, back = _matches(sinograms, detector)
        direction = _direction(ahead, back, "direction" in doubts)
        best = back if direction.get("mismatch_if_reversed", 1) < 1 / _CLEARLY else ahead
        offsets = {at: offset for at, (offset, _) in best.items() if math.isfinite(offset)}
        found = _line(offsets, given.get("tilt"), preprocessing.binning) if offsets else {}
        if "tilt" in found and detector.views >= _FEWEST_MEANED and _is_closed(detector):
            found = _by_symmetry(cone, preprocessing, found)
    direction.setdefault("source", f"left: {reason}")
    record: dict[str, Any] = {}
    for key, label in (("offset", "source"), ("tilt", "tilt_source")):
        choices = [
            (given.get(key), "given"),
            (found.get(key), "opposite rays" if key == "offset" or found.get(key) else "too small"),
            (stated.get(key), "stated in the file, unverified"),
            (0.0, "left: too few rows show the object" if found else f"left: {reason}"),
        ]
        record[key], record[label] = next(pair for pair in choices if pair[0] is not None)
    if "tilt" in found and not _is_closed(detector):
        record["tilt_source"] += "; rough, since the turn is not full"
    _warn_of_guesses(record, direction, "direction" in doubts, reason)
    return record, direction


def reversed_turn(geometry: Geometry) -> Geometry:
    return replace(geometry, angles=SureRadians(-angle for angle in geometry.angles))


# By a row's height in bins: the axis' offset there, and how ill the opposite rays match.
_Matches = dict[float, tuple[float, float]]


def _matches(sinograms: Mapping[float, np.ndarray], fan: Geometry) -> tuple[_Matches, _Matches]:
    """With the angles as they are, and negated."""
    contrast = {at: float(sinogram.std(1).mean()) for at, sinogram in sinograms.items()}
    shown = [at for at in contrast if contrast[at] > _LEAST_CONTRAST * max(contrast.values())]
    seeds = sorted(shown, key=lambda at: -contrast[at])[:_SEEDS]
    turns = (fan, reversed_turn(fan))
    for turn in turns:
        columns = [axis.opposite_column(sinograms[at], turn) for at in seeds]
        if np.isfinite(columns).any():
            break
    else:
        return {}, {}
    near, reach = np.nanmedian(columns), _STEEPEST * np.ptp(shown) + 0.02 * fan.bins + 2

    def match(sinogram: np.ndarray, turn: Geometry) -> tuple[float, float]:
        column = axis.opposite_column(sinogram, turn, (near - reach, near + reach))
        smooth = ndimage.gaussian_filter1d(sinogram, fan.bins / _JUDGED_BINS, mode="nearest")
        mismatch = axis.opposite_mismatch(smooth, turn, near if math.isnan(column) else column)
        return column - (fan.bins - 1) / 2, mismatch

    ahead, back = ({at: match(sinograms[at], turn) for at in shown} for turn in turns)
    return ahead, back


def _direction(ahead: _Matches, back: _Matches, may_reverse: bool) -> dict[str, Any]:
    pairs = [(ahead[at][1], back[at][1]) for at in sorted(ahead, key=abs)]
    if not (pairs := [pair for pair in pairs if math.isfinite(sum(pair))][:_JUDGES]):
        return {"reversed": False}
    ratios = np.array([(other + _MATCH_FLOOR) / (own + _MATCH_FLOOR) for own, other in pairs])
    ratio = float(scipy.stats.gmean(ratios))
    record = {"reversed": False, "mismatch_if_reversed": round(ratio, 3), "source": "opposite rays"}
    if max(ratio, 1 / ratio) < _CLEARLY or np.mean((ratios > 1) == (ratio > 1)) < 0.7:
        return record | {"source": "left: both directions fit about as well"}
    if ratio < 1 and not may_reverse:
        warnings.warn(
            f"Opposite rays match {1 / ratio:.1f} times better with the angles negated, so the "
            "scan seems to turn the other way. The angles are used as given; if edges come out "
            "double, negate angles= or arc=.",
            stacklevel=2,
        )
        return record | {"source": "given, against the opposite rays"}
    return record | {"reversed": ratio < 1}


def _line(offsets: Mapping[float, float], tilt: float | None, binning: int) -> dict[str, float]:
    """The offset in the orbit's plane and, if enough rows tell, the tilt; 0 if it may be noise."""
    heights, values = np.array(list(offsets.items())).T
    found = {}
    if tilt is None and len(heights) >= _FEWEST_FOR_TILT:
        slope = scipy.stats.siegelslopes(values, heights).slope
        left = values - slope * heights
        error = scipy.stats.median_abs_deviation(left, scale="normal") / heights.std()
        is_real = abs(slope) > 4 * error / math.sqrt(len(heights) - 2)
        matters = abs(slope) * np.ptp(heights) / 2 > _LEAST_SHIFT * binning
        tilt = found["tilt"] = round(math.atan(slope), 5) if is_real and matters else 0.0
    offset = np.median(values - math.tan(tilt or 0) * heights)
    return found | {"offset": round(float(offset) * 20) / 20}


def _by_symmetry(
    cone: ConeBeam, preprocessing: Preprocessing, line: dict[str, float]
) -> dict[str, float]:
    """The mean view of a turn is its own mirror image about the axis, however wide the cone.

    The line of offsets misses the tilt of a rounded object, whose rows stay centred as it leans.
    """
    views = np.argsort(np.mod(cone.angles, 2 * math.pi))[spread_rows(cone.views, _MEANED_VIEWS)]
    gaps = _gaps(cone.with_views(views))
    shares = (gaps + np.roll(gaps, 1)) / (4 * math.pi)
    stride = math.ceil(cone.detector_rows / _MEANED_ROWS)
    rows = np.arange(stride // 2, cone.detector_rows, stride)
    heights = _heights(cone, rows)
    pitch, width = heights[1] - heights[0], max(1.0, cone.bins / _JUDGED_BINS)
    mean = preprocessing.mean_view(rows, preprocessing.good_views[views], shares)
    # Without the broadest shades, which an uneven beam spoils.
    mean = ndimage.gaussian_filter(mean, (1, width), mode="nearest")
    mean -= ndimage.gaussian_filter(mean, (3, 3 * width), mode="nearest")
    middle = (cone.bins - 1) / 2
    across = np.arange(0, middle - abs(line["offset"]) - 3 * width, width)
    up = heights[3:-3, None]
    if min(len(across), len(up)) < _FEWEST_FOR_TILT:
        return line
    spline, scale = ndimage.spline_filter(mean, mode="mirror"), 0.1 * mean.std()

    def asymmetry(offset: float, tilt: float) -> np.ndarray:
        cos, sin, sides = math.cos(tilt), math.sin(tilt), np.stack([across, -across])[:, None]
        row = (up * cos - sides * sin - heights[0]) / pitch
        column = middle + offset + sides * cos + up * sin
        right, left = ndimage.map_coordinates(spline, [row, column], mode="mirror", prefilter=False)
        return (right - left).ravel() / scale

    fit = partial(optimize.least_squares, loss="soft_l1", max_nfev=30)
    reach = max(across[-1], np.ptp(up) / 2)
    held = fit(lambda x: asymmetry(x[0], line["tilt"]), [line["offset"]])
    free = fit(lambda x: asymmetry(x[0], x[1] / reach), [held.x[0], line["tilt"] * reach])
    offset, tilt = float(free.x[0]), float(free.x[1] / reach)
    if held.cost < _CLEARLY * free.cost or abs(tilt) > _MOST_TILT:
        return line
    matters = abs(tilt) * reach > _LEAST_SHIFT * preprocessing.binning
    return {"offset": round(offset * 20) / 20, "tilt": round(tilt, 5) if matters else 0.0}


def _heights(cone: ConeBeam, rows: np.ndarray) -> np.ndarray:
    """From the orbit's plane, in bins."""
    return (rows - cone.axial[1]) * cone.row_size / cone.bin_size


def _gaps(geometry: Geometry) -> np.ndarray:
    angles = np.sort(np.mod(geometry.angles, 2 * math.pi))
    return np.diff(angles, append=angles[0] + 2 * math.pi)


def _is_closed(geometry: Geometry) -> bool:
    return bool(_gaps(geometry).max() < 3.5 * 2 * math.pi / min(geometry.views, _MEANED_VIEWS))


def _warn_of_guesses(
    record: Mapping[str, Any], direction: Mapping[str, Any], doubts_direction: bool, reason: str
) -> None:
    if record["source"] not in ("given", "opposite rays"):
        warnings.warn(
            f"The rotation axis cannot be found in this scan ({reason}), so it is taken at "
            f"offset={record['offset']:g} and tilt={record['tilt']:g}. Otherwise give those.",
            stacklevel=2,
        )
    if doubts_direction and "mismatch_if_reversed" not in direction:
        warnings.warn(
            f"The direction of rotation cannot be checked in this scan ({reason}), and is taken "
            "from the file. If edges come out double, give angles= or arc= with the other sign.",
            stacklevel=2,
        )
