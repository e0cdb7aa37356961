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
from qct_torch.geometry import Geometry
from qct_torch.scans import axis, grid
from qct_torch.scans.formats.arrangement import arranged
from qct_torch.scans.formats.readers import read_recording
from qct_torch.scans.formats.recording import Reading
from qct_torch.scans.layout import Layout
from qct_torch.scans.preprocessing import Preprocessing
from qct_torch.scans.scan import Scan
from qct_torch.scans.selection import selected


@contextmanager
def open_scan(path: str | os.PathLike[str], **options: Any) -> Iterator["ScanSource"]:
    """Open a scan's file or folder. The options are the keys of conf/scan/default.yaml."""
    defaults = config.load_config("scan", "default")
    chosen = defaults | {one_of("scan option", key, defaults): options[key] for key in options}
    with Reading(positive("max_gigabytes", chosen["max_gigabytes"])) as reading:
        yield ScanSource(Path(path).expanduser(), chosen, reading)


def load_scan(path: str | os.PathLike[str], **options: Any) -> Scan:
    """Read a whole scan. Its sinogram is (views, bins) for one slice, else (slices, views, bins).

    The options are the keys of conf/scan/default.yaml.

    Raises:
        ValueError: For a damaged file, an incomplete geometry or an unknown option.
        OSError: For a file that cannot be opened.
    """
    with open_scan(path, **options) as source:
        scan = source.read(0, len(source))
    if len(scan.sinogram) > 1:
        return scan
    weights = None if scan.weights is None else scan.weights[0]
    return replace(scan, sinogram=scan.sinogram[0], weights=weights)


class ScanSource:
    """The selected slices of an open scan. A slice reads the same whatever is read with it.

    Attributes:
        geometry, length_unit, slice_spacing, steps: As in `Scan`.
        files: Every file that the result depends on.
    """

    def __init__(self, path: Path, options: Mapping[str, Any], reading: Reading) -> None:
        recording = read_recording(path, reading, options["entry"])
        open_keys = {key: item for key, item in recording.defaults.items() if options[key] is None}
        options = {**options, **open_keys}
        layout = Layout(recording.geometry, options)
        recording = arranged(recording, options, layout.listed_views, reading)
        views, rows, bins = recording.data.shape
        detector = layout.geometry(len(recording.present), bins).with_views(recording.present)
        if isinstance(options["views"], Integral):
            raise ValueError("views must be a range such as ::6 (every sixth) or a list of indices")
        self._views = selected("views", options["views"], views)
        self._rows = selected("slices", options["slices"], rows)
        self._preprocessing = Preprocessing(recording, options, detector.angles)

        notes = dict(recording.notes)
        if layout.keys.get("angles") is not recording.geometry.get("angles"):
            notes.pop("assumed_angles", None)
        if "assumed_angles" in notes:
            warnings.warn(
                f"{path} lists no angles, so they are taken as {notes['assumed_angles']}. "
                "Otherwise give angles= or arc=.",
                stacklevel=2,
            )
        good = self._preprocessing.good_views
        lit, probes = detector.with_views(good), self._preprocessing.probes
        if len(good) < views:
            probes = [probe[good] for probe in probes]
        found = _find_axis(lit, probes, layout.keys.get("offset"), notes.get("stated_axis"))
        self.steps: list[dict[str, Any]] = [
            {"name": "read", "format": recording.kind, "views": views, "slices": rows, "bins": bins}
            | notes,
            *self._preprocessing.steps,
            {"name": "axis", "column": (bins - 1) / 2 + found["offset"], **found},
        ]
        for name, indices in (("views", self._views), ("slices", self._rows)):
            if options[name] is not None:
                self.steps.append({"name": name, "indices": indices.tolist()})
        self._views = self._views[np.isin(self._views, good)]
        if not len(self._views):
            raise ValueError("All the frames that views= selects were taken without beam")
        offset = found["offset"]
        may_widen = flag("widen", options["widen"]) and not layout.states_size
        is_half = grid.is_half_acquisition(lit, offset, probes)
        field = grid.widened(detector, offset) if is_half and may_widen else detector
        geometry = layout.binned(field, offset, self._preprocessing.binning)
        self.geometry = geometry.with_views(self._views)
        if is_half:
            self.steps.append(
                {
                    "name": "half_acquisition",
                    "overlap_bins": round(bins - 2 * abs(offset), 2),
                    "widened": geometry
                    != layout.binned(detector, offset, self._preprocessing.binning),
                    "size": list(geometry.shape),
                }
            )
        self.length_unit = layout.length_unit
        pitch = layout.keys.get("slice_spacing", detector.bin_size / detector.magnification)
        stride = max(1, int(np.gcd.reduce(np.diff(self._rows))))
        self.slice_spacing = positive("slice_spacing", pitch) * stride
        self.files = sorted({*reading.files, *layout.files})

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, start: int, stop: int) -> Scan:
        """The selected slices from `start` up to `stop`, as (slices, views, bins)."""
        start = whole("start", start, least=0, most=len(self) - 1)
        rows = self._rows[start : whole("stop", stop, least=start + 1)]
        shape = (len(rows), *self.geometry.sinogram_shape)
        cure = "Choose some with slices=, or read them in turn through open_scan."
        memory.require(8 * np.prod(shape, dtype=float), f"Reading {len(rows)} slices", cure)
        sinogram = torch.empty(shape, dtype=torch.float32, device="cpu")
        weights = torch.empty_like(sinogram) if self._preprocessing.has_weights else None
        counts: dict[str, list[int]] = {}
        for at, (rays, masked) in enumerate(self._preprocessing.slices(rows, self._views)):
            sinogram[at] = torch.from_numpy(rays.values)
            if weights is not None:
                weights[at] = torch.from_numpy(rays.weights)
            for name, count in masked.items():
                counts.setdefault(name, []).append(count)
        described = (self.length_unit, self.slice_spacing, self.steps)
        return Scan(sinogram, self.geometry, weights, *described, counts)


def _find_axis(
    detector: Geometry, probes: list[np.ndarray], given: Any, stated: float | None
) -> dict[str, Any]:
    """The axis as given, else as found, else as the file states it, else in the middle."""
    if given is not None:
        return {"offset": finite("offset", given), "source": "given"}
    is_searchable = axis.is_searchable(detector)
    if is_searchable and (found := axis.find_offset(probes, detector)):
        return {"offset": found[0], "source": found[1]}
    offset, taken = 0.0, "it is taken to project onto the detector's middle"
    source = "left: not found" if is_searchable else "left: the arc is too short for a search"
    if stated is not None and -detector.bins / 2 < stated < detector.bins:
        # Writers count from the edge or from the middle. The reading nearer the middle is taken.
        offset = min(stated, stated - (detector.bins - 1) / 2, key=abs)
        origin = "middle" if offset == stated else "first bin"
        taken = f"the file's {stated:g} is taken to count from the {origin}: offset={offset:g}"
        source = "stated in the file"
    elif stated is not None:
        taken += f", since the file's {stated:g} lies beside the detector"
    if is_searchable or stated:
        warnings.warn(
            f"The rotation axis cannot be found in this scan, so {taken}. Otherwise give offset=.",
            stacklevel=2,
        )
    return {"offset": float(offset), "source": source}
