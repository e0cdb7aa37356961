"""Find a scan's axis and its tilt, and a cone's orbit and direction, or say that they are open."""

import math
import warnings
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads scipy.stats, which is slow, at its first use
import torch
from scipy import ndimage

from qct_torch.checks import finite
from qct_torch.geometry import Geometry, SureRadians
from qct_torch.scans import axis
from qct_torch.scans.layout import Layout
from qct_torch.scans.mean_views import CLEARLY, Axis, orbit_height, symmetry_axis
from qct_torch.scans.movement import movement
from qct_torch.scans.preprocessing import Preprocessing, spread_rows

OPEN = "not determined"
FEWEST_TILTED_ROWS = 16  # of a parallel beam
_LEAST_CONTRAST = 0.2  # of the clearest row's
_SEEDS = 3  # rows that are searched across the whole detector
_STEEPEST = 0.05  # bins of offset a bin of height, for the window that the others are searched in
_FEWEST_FOR_TILT = 4  # rows
_LEAST_SHIFT = 0.25  # bins after binning, by which a tilt must move the outermost row
_MOST_ERROR = 0.3  # of the axis, in bins after binning
_JUDGES = 7  # the rows nearest the orbit's plane decide the direction
_JUDGED_BINS = 128
_MATCH_FLOOR = 1e-3  # a round object matches about this well in both directions
_FEWEST_MEANED, _MEANED_VIEWS, _MEANED_ROWS = 16, 120, 128
_WIDEST_SEAM = math.radians(3.1)
_KEYS = ("offset", "tilt", "row_offset")


class _Value(NamedTuple):
    """What the data say of one key, if they do."""

    value: float | None
    source: str
    error: float = 0.0


def aligned(
    detector: Geometry,
    preprocessing: Preprocessing,
    rows: int,
    layout: Layout,
    notes: Mapping[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The records of the axis and of the direction, for the fan of the views with beam."""
    search = Alignment(detector, preprocessing, rows, layout, notes)
    return search.axis, search.direction


def reversed_turn(geometry: Geometry) -> Geometry:
    return replace(geometry, angles=SureRadians(-angle for angle in geometry.angles))


class Alignment:
    """Each key is as given, else as found, else as the file states it, else 0.

    Attributes:
        axis, direction: The records of those steps.
    """

    def __init__(
        self,
        detector: Geometry,
        preprocessing: Preprocessing,
        rows: int,
        layout: Layout,
        notes: Mapping[str, Any],
    ) -> None:
        self._fan, self._preprocessing, self._binning = (
            detector,
            preprocessing,
            preprocessing.binning,
        )
        doubts = {*notes.get("unverified", ()), *["row_offset"] * ("unverified" in notes)}
        doubts -= {key for key in _KEYS if layout.is_given(key)}
        doubts -= {"direction"} if layout.is_given("angles", "arc") else set()
        stated = {key: finite(key, layout.keys[key]) for key in _KEYS if key in layout.keys}
        self._given = {key: value for key, value in stated.items() if key not in doubts}
        self._aspect, self._is_cone, self._notes = layout.aspect, layout.is_cone, notes
        self._middle = (rows - 1) / 2 + stated.get("row_offset", 0) * layout.is_cone
        self._stride = math.ceil(rows / _MEANED_ROWS)
        self._rows = np.arange(self._stride // 2, rows, self._stride)
        probes = (probe[preprocessing.good_views] for probe in preprocessing.probes)
        self._probes = dict(zip(self._heights(preprocessing.probed).tolist(), probes, strict=True))
        self.direction: dict[str, Any] = {"reversed": False}

        keys = _KEYS if layout.is_cone else _KEYS[: 1 + (rows > 1 and not detector.convergence)]
        reason = "the arc is too short"
        found: dict[str, _Value] = {}
        if axis.is_searchable(detector):
            reason = "no opposite rays match"
            found = (
                self._of_a_cone("direction" in doubts) if layout.is_cone else self._of_slices(rows)
            )
        self.direction.setdefault("source", f"{OPEN}: {reason}")
        if "offset" not in found and (hint := self._hinted_offset()) is not None:
            stated.setdefault("offset", hint)
        self.axis: dict[str, Any] = {}
        for key in keys:
            own, label = (
                found.get(key, _Value(None, reason)),
                f"{key}_source".removeprefix("offset_"),
            )
            choices = [
                (self._given.get(key), "given"),
                own[:2],
                (stated.get(key), f"stated in the file; {OPEN}: {own.source}"),
                (0.0, f"{OPEN}: {own.source}"),
            ]
            self.axis[key], self.axis[label] = next(pair for pair in choices if pair[0] is not None)
        self._warn(found, stated, "direction" in doubts and layout.is_cone, rows)

    def movement(self, corrected: Collection[str] = ()) -> dict[str, Any]:
        """That step's record. Shifts along the "bins" or "rows" may have been `corrected`."""
        surveyed = self._fan.with_views(self._views)
        return movement(lambda: self._frames, surveyed, self._stride, self._binning, corrected)

    def _of_slices(self, rows: int) -> dict[str, _Value]:
        if "offset" in self._given:
            return {"tilt": _Value(None, "offset= is given")}
        if not (best := axis.estimate(list(self._probes.values()), self._fan)):
            return {}
        if math.isinf(best.error):
            return {"offset": _Value(None, "noise hides it")}
        found = {"offset": _Value(*best), "tilt": _Value(None, "too few rows")}
        if rows < FEWEST_TILTED_ROWS or self._fan.convergence:
            return found
        shown = _shown(self._probes)
        offsets = axis.row_offsets([self._probes[at] for at in shown], self._fan)
        line = self._line(dict(zip(shown, offsets, strict=True)), best.source, best.error)
        is_tilted = self._given.get("tilt") or ("tilt" in line and line["tilt"].value)
        return found | {key: line[key] for key in line if is_tilted or key == "tilt"}

    def _of_a_cone(self, may_reverse: bool) -> dict[str, _Value]:
        ahead, back = _matches(self._probes, self._fan)
        self.direction = _direction(ahead, back, may_reverse)
        is_back = self.direction.get("mismatch_if_reversed", 1) < 1 / CLEARLY
        turn = reversed_turn(self._fan) if is_back else self._fan
        offsets = {at: offset for at, (offset, _) in (back if is_back else ahead).items()}
        if not (rows := [at for at in offsets if math.isfinite(offsets[at])]):
            return {}
        clearest = max((self._probes[at] for at in rows), key=np.std)
        error = 0.0 if "offset" in self._given else axis.opposite_scatter(clearest, turn)
        if math.isinf(error):
            return {"offset": _Value(None, "noise hides it")}
        found = self._line(offsets, "opposite rays", error / math.sqrt(len(rows)))
        if not self._is_closed:
            return found | {"row_offset": _Value(None, "it takes a full turn of many views")}
        at = Axis(*(self._given.get(key, found[key].value or 0.0) for key in _KEYS[:2]))
        found["row_offset"] = _Value(None, "too little changes along the axis")
        surveyed = turn.with_views(self._views)
        plane = orbit_height(self._frames, self._shares, self._heights(self._rows), surveyed, at)
        # A wrong height blurs by half a voxel at the edge of the field.
        harmless = sum(turn.distances) / turn.bin_size / turn.bins * self._binning
        assumed = self._middle - (self._preprocessing.rows - 1) / 2
        if plane and abs(height := plane[0]) > max(harmless, plane[1]):
            found["row_offset"] = _Value(round(assumed + height / self._aspect, 1), "opposite rays")
            if "row_offset" not in self._given:
                offset = round((at.offset + math.tan(at.tilt) * height) * 20) / 20
                found["offset"] = found["offset"]._replace(value=offset)
        elif plane and plane[1] < 2 * harmless:
            found["row_offset"] = _Value(assumed, "borne out by opposite rays")
        return found

    def _line(self, offsets: Mapping[float, float], source: str, error: float) -> dict[str, _Value]:
        """The offset where the height is 0 and the tilt, from the rows and then the mean view."""
        if not (pairs := [pair for pair in offsets.items() if math.isfinite(pair[1])]):
            return {}
        heights, values = np.array(pairs).T
        tilt, is_sure = self._given.get("tilt"), False
        if tilt is None and len(heights) >= _FEWEST_FOR_TILT:
            slope = scipy.stats.siegelslopes(values, heights).slope
            scatter = scipy.stats.median_abs_deviation(values - slope * heights, scale="normal")
            is_sure = abs(slope) > 4 * max(scatter, error) / heights.std() / math.sqrt(
                len(heights) - 2
            )
            tilt = math.atan(slope) * is_sure * (abs(slope) * np.ptp(heights) / 2 > _LEAST_SHIFT)
        line = Axis(float(np.median(values - math.tan(tilt or 0) * heights)), tilt or 0.0)
        is_sure, rough = bool(line.tilt), "; rough, since the turn is not full"
        if "tilt" not in self._given and (mean := self._symmetric_view()) is not None:
            line, shows_tilt = symmetry_axis(mean, self._heights(self._rows), line)
            is_sure, rough = is_sure or shows_tilt, ""
        reach = max(self._fan.bins, np.ptp(self._heights(self._rows))) / 2
        if not is_sure:
            found = _Value(None, "the views do not show it")
        elif abs(line.tilt) * reach > _LEAST_SHIFT * self._binning:
            found = _Value(round(float(line.tilt), 5), "opposite rays" + rough)
        else:
            found = _Value(0.0, "too small")
        return {"offset": _Value(round(line.offset * 20) / 20, source, error), "tilt": found}

    def _symmetric_view(self) -> np.ndarray | None:
        """The mean of a turn; or in a parallel beam, that of the first view and its opposite."""
        if len(self._rows) < 10:
            return None
        if self._is_closed:
            return np.tensordot(self._shares.astype(np.float32), self._frames, 1).astype(float)
        angles = np.array(self._fan.angles)
        apart = np.angle(np.exp(1j * (angles - angles.min() - math.pi)))
        near, far = np.argsort(np.abs(apart))[:2]
        if self._fan.convergence or abs(apart[near]) > _WIDEST_SEAM or apart[near] == apart[far]:
            return None
        share = apart[far] / (apart[far] - apart[near])
        views = self._preprocessing.good_views[[angles.argmin(), near, far]]
        return self._preprocessing.mean_view(self._rows, views, np.array([1, share, 1 - share]) / 2)

    def _hinted_offset(self) -> float | None:
        """A file may leave open where its figure counts from, or its sign."""
        bins, notes = self._fan.bins, self._notes
        if -bins / 2 < (column := notes.get("stated_axis", math.nan)) < bins:
            return axis.stated_offset(column, bins)
        if not 0 < abs(shift := notes.get("stated_shift", 0)) < bins / 2:
            return None
        clearest = max(self._probes.values(), key=np.std)

        def mismatch(offset: float) -> float:
            turns = (self._fan, reversed_turn(self._fan))
            return min(
                axis.opposite_mismatch(clearest, own, (bins - 1) / 2 + offset) for own in turns
            )

        return min(shift, -shift, key=mismatch)

    def _heights(self, rows: np.ndarray) -> np.ndarray:
        """From the orbit's plane as stated, in bins."""
        return (rows - self._middle) * self._aspect

    @cached_property
    def _views(self) -> np.ndarray:
        """Those that are surveyed in many rows, in the order of their angles."""
        order = np.argsort(np.mod(self._fan.angles, 2 * math.pi))
        return order[spread_rows(len(order), _MEANED_VIEWS)]

    @cached_property
    def _frames(self) -> np.ndarray:
        return self._preprocessing.frames(self._rows, self._preprocessing.good_views[self._views])

    @cached_property
    def _shares(self) -> np.ndarray:
        angles = np.mod(self._fan.angles, 2 * math.pi)[self._views]
        gaps = np.diff(angles, append=angles[0] + 2 * math.pi)
        return (gaps + np.roll(gaps, 1)) / (4 * math.pi)

    @property
    def _is_closed(self) -> bool:
        return len(self._views) >= _FEWEST_MEANED and self._shares.max() < 2.25 / len(self._views)

    def _warn(
        self, found: Mapping[str, _Value], stated: Mapping[str, float], doubts_turn: bool, rows: int
    ) -> None:
        record, said = self.axis, []
        error = found["offset"].error if "offset" in found else 0
        is_expected = (
            self._is_cone
            or "offset" in stated
            or "stated_axis" in self._notes
            or axis.is_searchable(self._fan)
        )
        if OPEN in record["source"] and is_expected:
            figure = self._notes.get("stated_axis", self._notes.get("stated_shift"))
            taken = (
                f"the file's {figure:g} is taken to mean"
                if figure and "offset" in stated
                else "it is taken at"
            )
            said.append(
                f"The rotation axis cannot be found in this scan ({record['source']}), so {taken} "
                f"offset={record['offset']:g}. Otherwise give offset=, the centre of rotation."
            )
        elif record["source"] != "given" and error > _MOST_ERROR * self._binning:
            record["source"] = f"{OPEN}: {record['source']} leaves an error of {error:.1f} bins"
            said.append(
                f"The rotation axis is uncertain: noise leaves the centre of rotation, "
                f"offset={record['offset']:g}, in "
                f"doubt by about {2 * error:.1f} bins. Give offset= if you know it."
            )
        if doubts_turn and "mismatch_if_reversed" not in self.direction:
            said.append(
                f"The direction of rotation is {self.direction['source']}. It is taken from the "
                "file; if edges come out double, give angles= or arc= with the other sign."
            )
        height = record.get("row_offset", 0)
        seen = found["row_offset"].value if "row_offset" in found else None
        if seen is not None and abs(seen - height) > 0.1:
            said.append(
                f"Opposite rays put the orbit's plane near row_offset={seen:g}. The given "
                f"{height:g} is used, and may deform the image."
            )
        elif seen is None and abs(height) > rows / 2:
            said.append(
                f"row_offset={height:g} puts the orbit's plane beside the detector's {rows} rows, "
                "so the image is likely to be wrong. It counts rows from the detector's middle."
            )
        for message in said:
            warnings.warn(message, stacklevel=2)


def _shown(sinograms: Mapping[float, np.ndarray]) -> list[float]:
    """The heights of the rows that show the object, the clearest first."""
    contrast = {at: float(sinogram.std(1).mean()) for at, sinogram in sinograms.items()}
    shown = [at for at in contrast if contrast[at] > _LEAST_CONTRAST * max(contrast.values())]
    return sorted(shown, key=lambda at: -contrast[at])


# By a row's height in bins: the axis' offset there, and how ill the opposite rays match.
_Matches = dict[float, tuple[float, float]]


def _matches(sinograms: Mapping[float, np.ndarray], fan: Geometry) -> tuple[_Matches, _Matches]:
    """With the angles as they are, and negated."""
    seeds = (shown := _shown(sinograms))[:_SEEDS]
    turns = (fan, reversed_turn(fan))
    for turn in turns:
        columns = [axis.opposite_column(sinograms[at], turn) for at in seeds]
        if np.isfinite(columns).any():
            break
    else:
        return {}, {}
    near, reach = np.nanmedian(columns), _STEEPEST * np.ptp(shown) + 0.02 * fan.bins + 2

    def match(at: float) -> list[tuple[float, float]]:
        sinogram, found = sinograms[at], []
        smooth = ndimage.gaussian_filter1d(sinogram, fan.bins / _JUDGED_BINS, mode="nearest")
        for turn in turns:
            column = axis.opposite_column(sinogram, turn, (near - reach, near + reach))
            mismatch = axis.opposite_mismatch(smooth, turn, near if math.isnan(column) else column)
            found.append((column - (fan.bins - 1) / 2, mismatch))
        return found

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        ahead, back = zip(*pool.map(match, shown), strict=True)
    return dict(zip(shown, ahead, strict=True)), dict(zip(shown, back, strict=True))


def _direction(ahead: _Matches, back: _Matches, may_reverse: bool) -> dict[str, Any]:
    pairs = [(ahead[at][1], back[at][1]) for at in sorted(ahead, key=abs)]
    if not (pairs := [pair for pair in pairs if math.isfinite(sum(pair))][:_JUDGES]):
        return {"reversed": False}
    ratios = np.array([(other + _MATCH_FLOOR) / (own + _MATCH_FLOOR) for own, other in pairs])
    ratio = float(scipy.stats.gmean(ratios))
    record = {"reversed": False, "mismatch_if_reversed": round(ratio, 3), "source": "opposite rays"}
    if max(ratio, 1 / ratio) < CLEARLY or np.mean((ratios > 1) == (ratio > 1)) < 0.7:
        return record | {"source": f"{OPEN}: both directions fit about as well"}
    if ratio < 1 and not may_reverse:
        warnings.warn(
            f"Opposite rays match {1 / ratio:.1f} times better with the angles negated, so the "
            "scan seems to turn the other way. The angles are used as given; if edges come out "
            "double, negate angles= or arc=.",
            stacklevel=2,
        )
        return record | {"source": "given, against the opposite rays"}
    return record | {"reversed": ratio < 1}
