"""Open a scan, and read its slices a few at a time or all at once."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch import config, memory
from qct_torch.calibration.api import calibrated, chosen_flaws
from qct_torch.calibration.corrections import Corrections
from qct_torch.checks import finite, flag, one_of, positive, whole
from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.inputs import Inputs
from qct_torch.operators.ramp import is_nearly_a_turn
from qct_torch.reconstruction.any_orbit import CoarseScan
from qct_torch.scans import axis, grid
from qct_torch.scans.alignment import FEWEST_TILTED_ROWS, Alignment, reversed_turn
from qct_torch.scans.closing_frame import without_closing_frame
from qct_torch.scans.formats.arrangement import arranged, narrowed
from qct_torch.scans.formats.folders import descriptions_in
from qct_torch.scans.formats.frame_order import in_listed_order
from qct_torch.scans.formats.readers import read_recording
from qct_torch.scans.formats.recording import Reading, Recording, ScanError
from qct_torch.scans.layout import Layout
from qct_torch.scans.preprocessing import Preprocessing, spread_rows
from qct_torch.scans.resampling import Lean
from qct_torch.scans.scan import Scan
from qct_torch.scans.selection import selected
from qct_torch.scans.stated_shifts import placed_translations, steadied

_CONE_PROBES, _TILT_PROBES, _SURVEYED_ROWS = 15, 9, 32
_FEWEST_SEARCHED, _AMPLY_SEARCHED = 24, 60  # views


@contextmanager
def open_scan(path: str | os.PathLike[str], **options: Any) -> Iterator["ScanSource"]:
    """Open a scan's file or folder. The options are the keys of conf/scan/default.yaml."""
    defaults = config.load_config("scan", "default")
    chosen = defaults | {one_of("scan option", key, defaults): options[key] for key in options}
    with Reading(positive("max_gigabytes", chosen["max_gigabytes"])) as reading:
        yield ScanSource(Path(path).expanduser(), chosen, reading)


def load_scan(path: str | os.PathLike[str], **options: Any) -> Scan:
    """Read a whole scan. Its sinogram is (views, bins) for one slice, else (slices, views, bins).

    A cone beam's is (detector_rows, views, bins). With `slices=` it has the rows that see those
    slices, and its geometry all the slices that these rows cross.
    The options are the keys of conf/scan/default.yaml.

    Raises:
        ValueError: For a damaged file, an incomplete geometry or an unknown option.
        OSError: For a file that cannot be opened.
    """
    with open_scan(path, **options) as source:
        rows, geometry = range(len(source)), source.geometry
        if isinstance(geometry, ConeBeam) and len(source.wanted) < geometry.slices:
            rows = geometry.rows_seeing(range(source.wanted.min(), source.wanted.max() + 1))
            if not rows:
                raise ValueError(f"No detector row sees slices={options['slices']}")
        elif geometry.is_volume and len(source.wanted) < geometry.slices:
            warnings.warn(
                "slices= has no effect on a non-circular orbit: load_scan returns the whole scan.",
                stacklevel=2,
            )
        scan = source.read(rows.start, rows.stop)
    if len(scan.sinogram) > 1 or geometry.is_volume:
        return scan
    weights = None if scan.weights is None else scan.weights[0]
    return replace(scan, sinogram=scan.sinogram[0], weights=weights)


class ScanSource:
    """The selected slices of an open scan. A slice reads the same whatever is read with it.

    Of a cone beam, it holds all the detector's rows after binning instead.

    Attributes:
        geometry, length_unit, slice_spacing, steps, calibration: As in `Scan`.
        wanted: The slices that `slices=` selects: of a cone, those of its volume.
        files: Every file that the result depends on.
    """

    geometry: Geometry

    def __init__(self, path: Path, options: Mapping[str, Any], reading: Reading) -> None:
        flaws = chosen_flaws(options.get("calibrate"))
        recording, layout, options = _read(path, options, reading)
        self.files = sorted({*reading.files, *layout.files})
        self._inputs = Inputs(self.files)
        views, rows, bins = recording.data.shape
        planned = layout.geometry(len(recording.present), bins)
        detector = planned.with_views(recording.present)
        if isinstance(options["views"], Integral):
            raise ValueError("views must be a range such as ::6 (every sixth) or a list of indices")
        self._views = selected("views", options["views"], views)
        chosen, frames, probed = self._views, np.arange(views), None
        if layout.is_cone:
            knows_axis = layout.is_given("offset") or not layout.is_circle
            frames = _needed_frames(detector, chosen, knows_axis)
            recording, detector = narrowed(recording, frames), detector.with_views(frames)
            self._views = np.searchsorted(frames, chosen)
            probed = spread_rows(rows, _CONE_PROBES)
        else:
            self.wanted = selected("slices", options["slices"], rows)
            probed = spread_rows(rows, _TILT_PROBES) if rows >= FEWEST_TILTED_ROWS else None
        if layout.keys.get("rise") or "vectors" in layout.keys:  # no other view sees the same
            options["zingers"] = False
        prepared = partial(
            Preprocessing, options=options, angles=detector.angles, probed=probed, numbers=frames
        )
        self._preprocessing, self._is_cone = prepared(recording), layout.is_cone
        self.survey, self.binning = self._preprocessing.survey, self._preprocessing.binning
        self._views = self._views[np.isin(self._views, self._preprocessing.good_views)]
        if not len(self._views):
            raise ValueError("All the frames that views= selects were taken without beam")

        binning, shifts = (
            self._preprocessing.binning,
            self._stated_shifts(recording, layout, detector, frames),
        )
        self._corrections = self._steadying = Corrections(
            math.ceil(rows / binning) if layout.is_cone else rows
        )
        if (
            not layout.is_cone and shifts[:, 0].any()
        ):  # slices stay apart only if the rows are moved
            self._steadying = replace(self._steadying, shifts=shifts[self._views] * (1, 0))
        self.steps: list[dict[str, Any]] = [
            {"name": "read", "format": recording.kind, "views": views, "slices": rows, "bins": bins}
            | recording.notes,
            *self._preprocessing.steps,
        ]
        moves = shifts[self._views] * (layout.is_cone, 1) / binning
        if layout.is_circle:
            with warnings.catch_warnings(action="ignore"):  # they were given once
                steady = (
                    prepared(steadied(recording, shifts)) if shifts.any() else self._preprocessing
                )
            search = self._find_circle(steady, detector, layout, recording.notes, options["widen"])
            self.geometry = replace(self.geometry, shifts=moves) if moves.any() else self.geometry
        else:
            used, search = np.flatnonzero(recording.present)[frames][self._views], None
            self._find_orbit(planned, layout, recording.notes, used, moves)
        if layout.is_cone:
            self.wanted = selected("slices", options["slices"], self.geometry.slices)
        self._rows = np.arange(self._corrections.rows) if layout.is_cone else self.wanted
        self._calibrate(flaws, search)
        for name, indices in (("views", chosen), ("slices", self.wanted)):
            if options[name] is not None:
                self.steps.append({"name": name, "indices": indices.tolist()})
        self.length_unit = layout.length_unit
        height = positive("row_size", layout.keys.get("row_size", detector.bin_size))
        pitch = layout.keys.get("slice_spacing", height / detector.magnification)
        pitch = self.geometry.pixel_size if layout.is_cone else pitch
        stride = max(1, int(np.gcd.reduce(np.diff(self.wanted))))
        self.slice_spacing = positive("slice_spacing", pitch) * stride

    def _stated_shifts(
        self, recording: Recording, layout: Layout, detector: Geometry, frames: np.ndarray
    ) -> np.ndarray:
        """Of these frames, as (views, rows and bins)."""
        shifts, good = layout.shifts(recording.present)[frames], self._preprocessing.good_views
        if recording.translations:
            lit = np.flatnonzero(recording.present)[frames][good]
            stated = {name: own[lit] for name, own in recording.translations.items()}
            rows = spread_rows(self._preprocessing.rows, _SURVEYED_ROWS)
            seen = self._preprocessing.frames(rows, good)
            shifts[good] += placed_translations(stated, seen, rows, np.array(detector.angles)[good])
        return shifts

    def _find_circle(
        self, steady: Preprocessing, detector: Geometry, layout: Layout, notes: Any, widen: Any
    ) -> Alignment:
        """Set the geometry, with the axis that `steady` views show."""
        good, rows, bins = steady.good_views, steady.rows, detector.bins
        lit, probes = detector.with_views(good), steady.probes
        if len(good) < detector.views:
            probes = [probe[good] for probe in probes]
        search = Alignment(lit, steady, rows, layout, notes)
        found, binning = search.axis, steady.binning
        offset, column, lean = found["offset"], (bins - 1) / 2 + found["offset"], None
        if found.get("tilt") and not layout.is_cone:
            lean = Lean(finite("tilt", found["tilt"]), column, (rows, bins), layout.aspect)
        self._preprocessing.align(column, lean)
        detector = reversed_turn(detector) if search.direction["reversed"] else detector
        self.steps.append({"name": "axis", "column": column, **found})
        self.steps += [{"name": "direction", **search.direction}] * layout.is_cone
        may_widen = flag("widen", widen) and not layout.states_size
        is_half = grid.is_half_acquisition(lit, offset, probes)
        field = grid.widened(detector, offset) if is_half and may_widen else detector
        geometry = layout.binned(field, offset, binning)
        self.geometry = geometry.with_views(self._views)
        if layout.is_cone:
            self.geometry = layout.cone(
                self.geometry, rows, binning, found["tilt"], found["row_offset"]
            )
        if is_half:
            self.steps.append(
                {
                    "name": "half_acquisition",
                    "overlap_bins": round(bins - 2 * abs(offset), 2),
                    "widened": geometry != layout.binned(detector, offset, binning),
                    "size": list(self.geometry.shape),
                }
            )
        return search

    def _find_orbit(
        self, planned: Geometry, layout: Layout, notes: Any, views: np.ndarray, moves: np.ndarray
    ) -> None:
        """Set the geometry. Of the signs that a header leaves open, those that fit best."""
        offset, doubts = layout.keys.get("offset", 0.0), notes.get("unverified", ())
        self._preprocessing.align((planned.bins - 1) / 2 + finite("offset", offset))
        source = (
            "given" if layout.is_given("offset", "vectors") else "not searched for on this orbit"
        )
        self.steps.append({"name": "axis", "offset": offset, "source": source})
        may_reverse = "direction" in doubts and not layout.is_given("angles", "arc", "vectors")
        may_sink = "rise" in doubts and not layout.is_given("rise", "vectors")
        sizes = self._preprocessing.rows, self._preprocessing.binning
        choices = {
            (turn, sign): layout.orbit(reversed_turn(planned) if turn else planned, *sizes, sign)
            .with_views(views)
            .moved(-moves[:, 1], -moves[:, 0])
            for turn in (False, True)[: 1 + may_reverse]
            for sign in (1, -1)[: 1 + may_sink]
        }
        self.geometry = first = choices[False, 1]
        if len(choices) > 1:
            coarse = CoarseScan(first, self.detector_rows)
            turn, sign = min(choices, key=lambda own: coarse.fitted(choices[own]).misfit)
            self.geometry, rise = choices[turn, sign], sign * layout.keys.get("rise", 0)
            self.steps.append(
                {"name": "direction", "reversed": turn, "rise": rise, "source": "best fit"}
            )

    def _calibrate(self, flaws: Sequence[str], search: Alignment | None) -> None:
        if flaws:
            whole_scan = self.geometry
            if not self._is_cone and whole_scan.is_known:
                whole_scan = whole_scan.stacked(self._corrections.rows)
            self._corrections = calibrated(self._judged_rows, whole_scan, flaws)
            self.steps.append({"name": "calibration", "summary": self._corrections.summary()})
        self.calibration = self._corrections.found
        if search:
            found = self.calibration.get("shifts", {})
            corrected = [name for name in ("bins", "rows") if any(found.get(name, ()))]
            self.steps.append({"name": "movement", **search.movement(corrected)})

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, start: int, stop: int) -> Scan:
        """The selected slices from `start` up to `stop`, as (slices, views, bins).

        Of a cone, those detector rows, with the geometry of the slices that they cross.
        """
        scan, cone = self.rays(start, stop), self.geometry
        if not isinstance(cone, ConeBeam) or len(scan.sinogram) == len(self):
            return scan
        geometry, step = _cut(cone, range(start, start + len(scan.sinogram)))
        return replace(scan, geometry=geometry, steps=[*scan.steps, step])

    def rays(self, start: int, stop: int, views: Sequence[int] = ()) -> Scan:
        """As `read`, but with the whole scan's geometry, which these rows need not see.

        With `views`, it has only those of the selected ones.
        """
        start = whole("start", start, least=0, most=len(self) - 1)
        rows = self._rows[start : whole("stop", stop, least=start + 1)]
        masked: dict[int, dict[str, int]] = {}
        sinogram, weights = self.detector_rows(rows, views, masked)
        counts = {name: [masked[row][name] for row in rows.tolist()] for name in masked[rows[0]]}
        is_weighted = self._preprocessing.has_weights or weights.min() < 1 or weights.max() > 1
        spacing = self.geometry.pixel_size if self._is_cone else self.slice_spacing
        geometry = self.geometry.with_views([*views]) if views else self.geometry
        kept = weights if is_weighted else None
        return Scan(
            sinogram,
            geometry,
            kept,
            self.length_unit,
            spacing,
            self.steps,
            counts,
            self.calibration,
        )

    def detector_rows(
        self, rows: np.ndarray, views: Sequence[int] = (), masked: Any = None
    ) -> tuple[Tensor, Tensor]:
        """The line integrals and weights of any rows, selected or not, with all corrections.

        `masked` is filled with the counts of what each row lost.
        """
        if views and (self._corrections.kept or self._steadying.shifts is not None):
            rays, weights = self.detector_rows(rows, (), masked)
            return rays[:, views], weights[:, views]
        plain = partial(self._preprocessed, self._views[[*views] or slice(None)], masked)
        return self._corrections.applied(partial(self._steadying.applied, plain), rows)

    def _judged_rows(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """A faulty row is refused only if it is selected."""
        try:
            return self.detector_rows(rows)
        except ScanError:
            if len(rows) == 1:
                return torch.zeros(
                    2, 1, len(self._views), self.geometry.bins, device="cpu"
                ).unbind()  # type: ignore[return-value]
            rays, weights = zip(*map(self._judged_rows, rows[:, None]), strict=True)
            return torch.cat(rays), torch.cat(weights)

    def _preprocessed(
        self, views: np.ndarray, masked: Any, rows: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        own = self._preprocessing
        shape = (len(rows), len(views), self.geometry.bins)
        cure = "Choose some with slices=, or read them in turn through open_scan."
        memory.require(8 * np.prod(shape, dtype=float), f"Reading {len(rows)} slices", cure)
        sinogram = torch.empty(shape, dtype=torch.float32, device="cpu")
        weights = torch.empty_like(sinogram)
        finished = (own.joined_rows if self._is_cone else own.slices)(rows, views)
        for at, (rays, counts) in enumerate(finished):
            sinogram[at] = torch.from_numpy(rays.values)
            weights[at] = torch.from_numpy(rays.weights if own.has_weights else rays.weights > 0)
            if masked is not None:
                masked[int(rows[at])] = counts
        self._inputs.require_unchanged()
        return sinogram, weights


def _cut(cone: ConeBeam, rows: range) -> tuple[ConeBeam, dict[str, Any]]:
    if not (slices := cone.slices_seen(rows)):
        raise ValueError(f"Rows {rows.start} to {rows.stop - 1} see none of the volume's slices")
    step = {"name": "part", "first_row": rows.start, "first_slice": slices.start}
    return cone.part(slices, rows), step


def _needed_frames(detector: Geometry, chosen: np.ndarray, knows_axis: bool) -> np.ndarray:
    """The chosen views in the scan's order, and others only if the axis cannot be found without."""
    frames = np.unique(chosen)
    suffice = len(frames) >= _FEWEST_SEARCHED and is_nearly_a_turn(detector.with_views(frames))
    if knows_axis or suffice or not axis.is_searchable(detector):
        return frames
    return np.union1d(frames, np.linspace(0, detector.views - 1, _AMPLY_SEARCHED).astype(int))


def _read(
    path: Path, options: Mapping[str, Any], reading: Reading
) -> tuple[Recording, Layout, dict[str, Any]]:
    """The frames as they were taken, the keys that describe them, and the options in force."""
    reading.angles = options["angles"]
    recording = read_recording(path, reading, options["entry"])
    open_keys = {key: item for key, item in recording.defaults.items() if options.get(key) is None}
    options = {**options, **open_keys, "angles": reading.angles}
    layout = Layout(recording.geometry, options)
    if "unverified" in recording.notes and recording.present.size:
        layout.drop_spare_angle(recording.present.size)
    recording = in_listed_order(recording, layout.listed_angles)
    recording = arranged(recording, options, layout.listed_views, reading, layout.transposes)
    if "arc" in layout.keys:
        arc, is_parallel = finite("arc", layout.keys["arc"]), layout.keys["beam"] == "parallel"
        recording = without_closing_frame(recording, arc, is_parallel)
    notes = dict(recording.notes)
    if layout.keys.get("angles") is not recording.geometry.get("angles"):
        notes.pop("assumed_angles", None)
    if "assumed_angles" in notes:
        warnings.warn(
            f"{path} lists no angles, so they are taken as {notes['assumed_angles']}. "
            "Otherwise give angles= or arc=.",
            stacklevel=2,
        )
    if "geometry" in open_keys and not layout.is_given("angles", "arc"):
        used = {file.resolve() for file in layout.files}
        for file in descriptions_in(path if path.is_dir() else path.parent):
            if file.resolve() not in used:
                warnings.warn(
                    f"{file} is not used. To use it, name it with angles= or geometry=.",
                    stacklevel=2,
                )
    return replace(recording, notes=notes), layout, options
