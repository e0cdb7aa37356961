"""Open a scan, and read its slices a few at a time or all at once."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qct_torch import config, memory
from qct_torch.checks import finite, flag, one_of, positive, whole
from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.inputs import Inputs
from qct_torch.operators.ramp import is_nearly_a_turn
from qct_torch.scans import axis, grid
from qct_torch.scans.alignment import FEWEST_TILTED_ROWS, Alignment, reversed_turn
from qct_torch.scans.closing_frame import without_closing_frame
from qct_torch.scans.formats.arrangement import arranged, narrowed
from qct_torch.scans.formats.folders import descriptions_in
from qct_torch.scans.formats.frame_order import in_listed_order
from qct_torch.scans.formats.readers import read_recording
from qct_torch.scans.formats.recording import Reading, Recording
from qct_torch.scans.layout import Layout
from qct_torch.scans.preprocessing import Preprocessing, spread_rows
from qct_torch.scans.resampling import Lean
from qct_torch.scans.scan import Scan
from qct_torch.scans.selection import selected

_CONE_PROBES, _TILT_PROBES = 15, 9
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
        scan = source.read(rows.start, rows.stop)
    if len(scan.sinogram) > 1 or geometry.is_volume:
        return scan
    weights = None if scan.weights is None else scan.weights[0]
    return replace(scan, sinogram=scan.sinogram[0], weights=weights)


class ScanSource:
    """The selected slices of an open scan. A slice reads the same whatever is read with it.

    Of a cone beam, it holds all the detector's rows after binning instead.

    Attributes:
        geometry, length_unit, slice_spacing, steps: As in `Scan`.
        wanted: The slices that `slices=` selects: of a cone, those of its volume.
        files: Every file that the result depends on.
    """

    def __init__(self, path: Path, options: Mapping[str, Any], reading: Reading) -> None:
        recording, layout, options = _read(path, options, reading)
        self.files = sorted({*reading.files, *layout.files})
        self._inputs = Inputs(self.files)
        views, rows, bins = recording.data.shape
        detector = layout.geometry(len(recording.present), bins).with_views(recording.present)
        if isinstance(options["views"], Integral):
            raise ValueError("views must be a range such as ::6 (every sixth) or a list of indices")
        self._views = selected("views", options["views"], views)
        chosen, frames, probed = self._views, np.arange(views), None
        if layout.is_cone:
            frames = _needed_frames(detector, chosen, layout.is_given("offset"))
            recording, detector = narrowed(recording, frames), detector.with_views(frames)
            self._views = np.searchsorted(frames, chosen)
            probed = spread_rows(rows, _CONE_PROBES)
        else:
            self._rows = self.wanted = selected("slices", options["slices"], rows)
            probed = spread_rows(rows, _TILT_PROBES) if rows >= FEWEST_TILTED_ROWS else None
        self._preprocessing = Preprocessing(recording, options, detector.angles, probed, frames)

        good = self._preprocessing.good_views
        lit, probes = detector.with_views(good), self._preprocessing.probes
        if len(good) < len(frames):
            probes = [probe[good] for probe in probes]
        search = Alignment(lit, self._preprocessing, rows, layout, recording.notes)
        found, binning = search.axis, self._preprocessing.binning
        column, lean = (bins - 1) / 2 + found["offset"], None
        if found.get("tilt") and not layout.is_cone:
            lean = Lean(finite("tilt", found["tilt"]), column, (rows, bins), layout.aspect)
        self._preprocessing.align(column, lean)
        detector = reversed_turn(detector) if search.direction["reversed"] else detector
        self.steps: list[dict[str, Any]] = [
            {"name": "read", "format": recording.kind, "views": views, "slices": rows, "bins": bins}
            | recording.notes,
            *self._preprocessing.steps,
            {"name": "axis", "column": column, **found},
            *[{"name": "direction", **search.direction}] * layout.is_cone,
            {"name": "movement", **search.movement()},
        ]
        self._views = self._views[np.isin(self._views, good)]
        if not len(self._views):
            raise ValueError("All the frames that views= selects were taken without beam")
        offset = found["offset"]
        may_widen = flag("widen", options["widen"]) and not layout.states_size
        is_half = grid.is_half_acquisition(lit, offset, probes)
        field = grid.widened(detector, offset) if is_half and may_widen else detector
        geometry = layout.binned(field, offset, binning)
        self.geometry = geometry.with_views(self._views)
        if layout.is_cone:
            cone = layout.cone(self.geometry, rows, binning, found["tilt"], found["row_offset"])
            self.geometry, self._rows = cone, np.arange(cone.detector_rows)
            self.wanted = selected("slices", options["slices"], cone.slices)
        for name, indices in (("views", chosen), ("slices", self.wanted)):
            if options[name] is not None:
                self.steps.append({"name": name, "indices": indices.tolist()})
        if is_half:
            self.steps.append(
                {
                    "name": "half_acquisition",
                    "overlap_bins": round(bins - 2 * abs(offset), 2),
                    "widened": geometry != layout.binned(detector, offset, binning),
                    "size": list(self.geometry.shape),
                }
            )
        self.length_unit = layout.length_unit
        height = positive("row_size", layout.keys.get("row_size", detector.bin_size))
        pitch = layout.keys.get("slice_spacing", height / detector.magnification)
        pitch = geometry.pixel_size if layout.is_cone else pitch
        stride = max(1, int(np.gcd.reduce(np.diff(self.wanted))))
        self.slice_spacing = positive("slice_spacing", pitch) * stride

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

    def rays(self, start: int, stop: int) -> Scan:
        """As `read`, but with the whole scan's geometry, which these rows need not see."""
        start = whole("start", start, least=0, most=len(self) - 1)
        rows = self._rows[start : whole("stop", stop, least=start + 1)]
        geometry, spacing, steps = self.geometry, self.slice_spacing, self.steps
        finished = self._preprocessing.slices
        if isinstance(geometry, ConeBeam):
            finished, spacing = self._preprocessing.joined_rows, geometry.pixel_size
        shape = (len(rows), geometry.views, geometry.bins)
        cure = "Choose some with slices=, or read them in turn through open_scan."
        memory.require(8 * np.prod(shape, dtype=float), f"Reading {len(rows)} slices", cure)
        sinogram = torch.empty(shape, dtype=torch.float32, device="cpu")
        weights = torch.empty_like(sinogram)
        counts: dict[str, list[int]] = {}
        is_weighted = self._preprocessing.has_weights
        for at, (rays, masked) in enumerate(finished(rows, self._views)):
            sinogram[at] = torch.from_numpy(rays.values)
            weights[at] = torch.from_numpy(rays.weights if is_weighted else rays.weights > 0)
            for name, count in masked.items():
                counts.setdefault(name, []).append(count)
        self._inputs.require_unchanged()
        kept = weights if is_weighted or not weights.all() else None
        return Scan(sinogram, geometry, kept, self.length_unit, spacing, steps, counts)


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
