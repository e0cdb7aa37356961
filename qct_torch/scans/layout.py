"""Build the geometry from what the scan's file, a geometry file and the options each state."""

import math
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.checks import finite, flag, one_of, positive, whole
from qct_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, SureRadians
from qct_torch.operators.binning import joined
from qct_torch.orbits import DETECTORS, VectorBeam, VectorSlice
from qct_torch.scans.formats import units
from qct_torch.scans.formats.recording import ANGLE_KEYS, DISTANCES, GEOMETRY_KEYS, LENGTHS
from qct_torch.scans.formats.text_files import number, read_angles, read_mapping, refuse_thousands
from qct_torch.scans.formats.vector_files import read_vectors

_GRID_KEYS = ("size", "pixel_size")
_CONE_KEYS = ("row_size", "row_offset", "tilt")
_ORBIT_KEYS = ("rise", "lamino_angle")
_STATED_BY_VECTORS = (*ANGLE_KEYS, *DISTANCES, "bin_size", "row_size", "tilt", *_ORBIT_KEYS)
_MOST_SIDE, _MOST_MAGNIFICATION, _ODD_ASPECT = 2**15, 1e6, 30
_HOW_TO_GIVE = {
    "beam": "beam= (parallel, fan or cone)",
    "angles": "angles= (a list or a file) with angle_unit=, or arc= (degrees)",
    "angle_unit": "angle_unit= (degrees or radians)",
}


class Layout:
    """The geometry keys of a scan. Each source overrides those before it.

    Attributes:
        is_circle: Whether it is a circular scan onto a flat detector.
        is_cone: Whether the detector's rows see one volume together, on any orbit.
    """

    def __init__(self, in_file: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        self.files: list[Path] = []
        self._layers = [
            _layer(in_file),
            self._described(options["geometry"]),
            _layer({key: options.get(key) for key in GEOMETRY_KEYS}),
        ]
        if not flag("cone", options.get("cone", True)) and in_file.get("beam") == "cone":
            self._layers[0]["beam"] = "fan"
        self.length_unit = self._unify_lengths()
        self.keys: dict[str, Any] = {}
        for layer in self._layers:
            if layer.keys() >= {"angles", "arc"}:
                raise ValueError("Give angles= or arc=, not both")
            if layer.keys() & {"angles", "arc"} and self.keys.keys() & {"angles", "arc"}:
                self.keys = {key: self.keys[key] for key in self.keys if key not in ANGLE_KEYS}
            self.keys |= layer
        if isinstance(self.keys.get("angles"), str | os.PathLike):
            self._read_angles(Path(self.keys["angles"]).expanduser())
        self._traced = self._take_vectors() if "vectors" in self.keys else None
        self.detector = one_of("detector", self.keys.get("detector", "flat"), DETECTORS)
        self.leaves_plane = any(finite(key, self.keys.get(key, 0)) for key in _ORBIT_KEYS)
        self.leaves_plane |= bool(self._traced and self._traced.is_volume)
        self.is_circle = not (self.leaves_plane or self._traced) and self.detector == "flat"
        self._require_keys()
        self.is_cone = self.keys["beam"] == "cone" or self.leaves_plane
        self.transposes = flag("transpose", self.keys.get("transpose", False))
        # A volume's size is that of its plane, and a number of slices.
        for layer in self._layers[: None if self.is_cone else -1]:
            if isinstance(size := layer.get("size"), list) and len(size) == 3:
                layer["slices"], layer["size"] = whole("size", size[0]), size[1:]

    def is_given(self, *keys: str) -> bool:
        """Whether the user states one of these, as an option or in a geometry file."""
        return any(key in layer for layer in self._layers[1:] for key in keys)

    @property
    def listed_views(self) -> int | None:
        """How many angles are listed; None for an arc, which suits any number of views."""
        return len(self._listed_angles()) if "angles" in self.keys else None

    @property
    def listed_angles(self) -> np.ndarray | None:
        """In their own unit."""
        return self._listed_angles() if "angles" in self.keys and not self._traced else None

    def shifts(self, present: np.ndarray) -> np.ndarray:
        """What a file states for the views that are there, as (views, rows and bins)."""
        stated = np.array(self.keys.get("shifts", np.zeros((len(present), 2))), float)
        if stated.shape[1:] != (2,) or len(stated) - len(present) not in (0, 1):  # a closing frame
            raise ValueError(f"shifts must list (rows, bins) for each of {len(present)} views")
        return stated[: len(present)][present, :: -1 if self.transposes else 1]

    @property
    def aspect(self) -> float:
        """A detector row's height over a bin's width."""
        width = positive("bin_size", self.keys.get("bin_size", 1.0))
        key = "row_size" if self.is_cone or "row_size" in self.keys else "slice_spacing"
        return positive(key, self.keys.get(key, width)) / width

    def drop_spare_angle(self, views: int) -> None:
        """A vendor's list includes the closing frame, which is left out."""
        if self.listed_views == views + 1:
            self.keys["angles"] = self._listed_angles()[:-1]

    @property
    def states_size(self) -> bool:
        """Whether a file states the image's size."""
        return any("size" in layer for layer in self._layers[:-1])

    def geometry(self, views: int, bins: int) -> Geometry:
        """The whole detector and the image that the files state, before the options change it.

        Of a cone, this is the fan in the orbit's plane.
        """
        needed = (self.listed_views or views, self.keys.get("bins", bins))
        if needed != (views, bins):
            is_transposed = needed[0] == bins and self.keys.get("bins", views) == views
            cure = "transpose it" if is_transposed else "check the angles and bins given"
            raise ValueError(
                f"The sinogram has shape {(views, bins)}, and the geometry needs (views, bins) = "
                f"{(bins, views) if is_transposed else needed}; {cure}"
            )
        bin_size = positive("bin_size", self.keys.get("bin_size", 1.0))
        angles = self._radians(views)
        stated: dict[str, Any] = {"angles": angles, "bins": bins, "bin_size": bin_size}
        stated["blur"] = self.keys.get("blur", 0.0)
        # A point-like image first: the real one follows from the magnification.
        stated |= {"shape": (1, 1), "pixel_size": 1e-9 * bin_size}
        geometry: Geometry = (
            ParallelBeam(**stated)
            if self.keys["beam"] == "parallel"
            else FanBeam(**stated, **{key: self.keys[key] for key in DISTANCES})
        )
        if geometry.magnification > _MOST_MAGNIFICATION:
            raise ValueError(
                f"source_distance and detector_distance give a magnification of "
                f"{geometry.magnification:.3g}, which no scanner has; give both in one unit"
            )
        pixel_size = bin_size / geometry.magnification
        # The corners must stay clear of the source.
        side = max(1, int(min(bins, 1.4 * geometry.focal_length / pixel_size)))
        grid: tuple[tuple[int, ...], float] = ((side, side), pixel_size)
        for layer in self._layers[:-1]:
            grid = _regridded(*grid, layer)
        _require_sane("pixels a side", max(grid[0]), self._layers[:-1])
        return replace(geometry, shape=grid[0], pixel_size=grid[1])

    def binned(self, geometry: Geometry, offset: float, binning: int) -> Geometry:
        """The geometry to reconstruct in. The last bin may pool fewer than the others."""
        bins, size, offset = joined(
            geometry.bins, geometry.bin_size, finite("offset", offset), binning
        )
        coarser: dict[str, Any] = {"size": [math.ceil(side / binning) for side in geometry.shape]}
        if self.is_cone:
            coarser["pixel_size"] = geometry.pixel_size * binning
        asked = {key: value for key, value in self._layers[-1].items() if key in _GRID_KEYS}
        grid = (geometry.shape, geometry.pixel_size)
        shape, pixel_size = _regridded(*grid, asked or (coarser if binning > 1 else {}))
        _require_sane("pixels a side", max(shape), self._layers)
        detector: Any = {"bins": bins, "bin_size": size, "blur": geometry.blur / binning}
        return replace(geometry, shape=shape, pixel_size=pixel_size, offset=offset, **detector)

    def cone(
        self, plane: Geometry, rows: int, binning: int, tilt: float = 0.0, row_offset: Any = None
    ) -> ConeBeam:
        """The cone around a fan, from the detector's rows before binning."""
        self._require_rows(rows)
        row_size = positive("row_size", self.keys.get("row_size", plane.bin_size / binning))
        row_offset = self.keys.get("row_offset", 0.0) if row_offset is None else row_offset
        rows, row_size, row_offset = joined(
            rows, row_size, finite("row_offset", row_offset), binning
        )
        slices_a_row = row_size / plane.magnification / plane.pixel_size
        slices, slice_offset = self._slices(plane, rows * slices_a_row, row_offset * slices_a_row)
        if not 1 / _ODD_ASPECT < self.aspect < _ODD_ASPECT:
            warnings.warn(
                f"row_size makes a detector row {self.aspect:.3g} times as high as a bin is wide. "
                "Check that it has the unit of bin_size.",
                stacklevel=2,
            )
        shared = {field.name: getattr(plane, field.name) for field in fields(FanBeam)}
        shared["shape"] = (slices, *plane.shape)
        return ConeBeam(
            **shared,
            detector_rows=rows,
            row_size=row_size,
            row_offset=row_offset,
            slice_offset=slice_offset,
            tilt=tilt,
        )

    def orbit(self, detector: Geometry, rows: int, binning: int, rise_sign: int = 1) -> VectorBeam:
        """The geometry off the circle, from all the planned views of the whole `detector`."""
        offset, row_offset, tilt, rise, lean = (
            finite(key, self.keys.get(key, 0.0))
            for key in ("offset", *_CONE_KEYS[1:], *_ORBIT_KEYS)
        )
        plane, circle = self.binned(detector, 0, binning), replace(detector, offset=offset)
        if self.is_cone:
            self._require_rows(rows)
        if self._traced:
            sides: Any = {"bins": detector.bins, "detector_rows": rows if self.is_cone else 1}
            scan = replace(self._traced, **sides, blur=detector.blur).moved(-offset, -row_offset)
        elif self.keys["beam"] == "cone":
            circle = self.cone(circle, rows, 1, tilt)
            circle = replace(circle, slice_offset=0.0) if lean else circle
            scan = VectorBeam.of(circle, rise_sign * rise, lean, self.detector)
        else:
            circle = (
                replace(circle, pixel_size=self.aspect * circle.bin_size).stacked(rows)
                if self.is_cone
                else circle
            )
            scan = VectorBeam.of(circle, rise_sign * rise, lean, self.detector).moved(
                0, -row_offset
            )
        scan = scan.regrouped(binning, binning if self.is_cone else 1) if binning > 1 else scan
        slices = [self._slices(plane, scan.height / plane.pixel_size, 0)[0]] * self.is_cone
        return replace(scan, shape=(*slices, *plane.shape), pixel_size=plane.pixel_size)

    def _require_rows(self, rows: int) -> None:
        if (stated := self.keys.get("detector_rows", rows)) != rows:
            raise ValueError(
                f"The projections have {rows} rows, and the geometry has detector_rows={stated}"
            )

    def _slices(self, plane: Geometry, height: float, slice_offset: float) -> tuple[int, float]:
        """These, unless a size states the number of slices."""
        for layer in self._layers:
            if "slices" in layer:
                across = plane.pixel_size * max(plane.shape) / max(layer["size"])
                scale = layer.get("pixel_size", across) / plane.pixel_size
                height = layer["slices"] * scale
                slice_offset = finite("slice_offset", layer.get("slice_offset", 0.0)) * scale
        _require_sane("slices", height, self._layers)
        return math.ceil(height - 1e-6), slice_offset

    def _take_vectors(self) -> VectorBeam:
        """The keys become those of a circle with the same detector and magnification."""
        own = next(layer for layer in reversed(self._layers) if "vectors" in layer)
        if spare := sorted(own.keys() & {*_STATED_BY_VECTORS}):
            raise ValueError(f"vectors= states the whole orbit, so {spare[0]}= cannot go with it")
        if isinstance(vectors := own["vectors"], str | os.PathLike):
            self.files.append(path := Path(vectors).expanduser())
            vectors = read_vectors(path)
        kind = VectorSlice if np.shape(vectors[:1])[1:] == (6,) else VectorBeam
        is_parallel = str(self.keys.get("beam")).lower() == "parallel"
        scan = kind(
            shape=(1,) * (2 + kind.is_volume),
            vectors=vectors,
            bins=1,
            detector_rows=1,
            pixel_size=1e-9,
            is_parallel=is_parallel,
            detector=self.keys.get("detector", "flat"),
        )
        if own is not self._layers[0]:  # a file's axis belongs to its own circle
            for key in ("offset", "row_offset"):
                self.keys[key] = next((o[key] for o in self._layers[:0:-1] if key in o), 0.0)
        self.keys = {key: item for key, item in self.keys.items() if key not in _STATED_BY_VECTORS}
        self.keys |= {
            "angles": np.arange(scan.views) * 2 * np.pi / scan.views,
            "angle_unit": "radians",
        }
        self.keys |= {"beam": "parallel", "bin_size": scan.bin_size}
        if not is_parallel:
            source = float(np.linalg.norm(scan.frames[0], axis=1).max())
            behind = source * max(0, scan.magnification - 1)
            self.keys |= dict(zip(DISTANCES, (source, behind), strict=True))
            self.keys["beam"] = "cone" if scan.is_volume else "fan"
        return scan

    def _described(self, given: Any) -> dict[str, Any]:
        if given is None:
            return {}
        if isinstance(given, Geometry | Mapping):
            return _layer(given.to_dict() if isinstance(given, Geometry) else given)
        if not isinstance(given, str | os.PathLike):
            raise ValueError(f"geometry must name a YAML or JSON file, got {given!r}")
        path = Path(given).expanduser()
        self.files.append(path)
        content = read_mapping(path)
        layer = _layer(
            content["geometry"] if isinstance(content.get("geometry"), dict) else content
        )
        for key in ("angles", "vectors"):
            if isinstance(layer.get(key), str):
                layer[key] = path.parent / Path(layer[key]).expanduser()
        return layer

    def _unify_lengths(self) -> str | None:
        """Convert to the last unit named. Lengths without a unit are taken to be in that one."""
        naming = [layer for layer in self._layers if "length_unit" in layer]
        if not naming:
            return None
        unit = units.length_unit(naming[-1]["length_unit"])
        for layer in naming:
            own = units.MILLIMETRES[units.length_unit(layer["length_unit"])]
            if "vectors" in layer and own != units.MILLIMETRES[unit]:
                raise ValueError(f"vectors= are not converted to {unit}; state one length_unit")
            for key in layer.keys() & LENGTHS:
                layer[key] = finite(key, layer[key]) * (own / units.MILLIMETRES[unit])
        return unit

    def _read_angles(self, path: Path) -> None:
        self.files.append(path)
        self.keys["angles"], unit = read_angles(path)
        if unit and units.angle_unit_in(self.keys.setdefault("angle_unit", unit)) != unit:
            raise ValueError(
                f"{path} says its angles are in {unit}, against "
                f"angle_unit={self.keys['angle_unit']}; correct one of them"
            )

    def _require_keys(self) -> None:
        if self.keys.keys() & DISTANCES:
            self.keys.setdefault(
                "beam", "cone" if self.is_given(*_CONE_KEYS, *_ORBIT_KEYS) else "fan"
            )
        needed = ["beam"]
        if "arc" not in self.keys:
            needed.append("angle_unit" if "angles" in self.keys else "angles")
        if "beam" in self.keys:
            beams = ("parallel", "fan", "cone")
            beam = self.keys["beam"] = one_of("beam", str(self.keys["beam"]).lower(), beams)
            unused = self._layers[-1].keys() & _CONE_KEYS
            if beam == "parallel":
                unused = unused & {"tilt"} if self.leaves_plane else unused - {"tilt"}
            elif self.leaves_plane:
                unused |= self.keys.keys() & _ORBIT_KEYS
            if beam != "cone" and unused:
                raise ValueError(f"A {beam} beam has no {min(unused)}; give beam=cone with it")
            if beam != "parallel":
                needed += [*DISTANCES, "bin_size"]
            elif "beam" in self._layers[0] and self._layers[-1].keys() & DISTANCES:
                raise ValueError("A parallel beam has no distances; give beam=fan with them")
        if missing := [_HOW_TO_GIVE.get(key, f"{key}=") for key in needed if key not in self.keys]:
            raise ValueError(
                f"The scan's geometry is incomplete. Give {'; '.join(missing)}; "
                "as options, or in a YAML file named by geometry=."
            )

    def _listed_angles(self) -> np.ndarray:
        listed = self.keys["angles"]
        for at, item in enumerate(listed if isinstance(listed, list) else ()):
            finite(f"entry {at + 1} of angles", item)
        angles = np.asarray(listed)
        if angles.ndim != 1 or angles.dtype.kind not in "iuf" or not angles.size:
            raise ValueError(f"angles must list one number a view, or name a file, got {angles}")
        return angles.astype(np.float64)

    def _radians(self, views: int) -> np.ndarray | SureRadians:
        if "arc" in self.keys:
            if not (arc := finite("arc", self.keys["arc"])):
                raise ValueError("arc must not be 0; it is the degrees that the scan turns")
            return SureRadians(np.deg2rad(np.arange(views) * arc / views))
        unit = units.angle_unit_in(self.keys["angle_unit"]) or self.keys["angle_unit"]
        angles = self._listed_angles()
        if one_of("angle_unit", unit, ("degrees", "radians")) == "radians":
            return SureRadians(angles) if self.keys.get("rise") else angles
        if views > 2 and np.ptp(angles) <= 2 * math.pi:
            warnings.warn(
                f"The angles span only {np.ptp(angles):g} degrees. "
                "If they are radians, give angle_unit=radians.",
                stacklevel=2,
            )
        return SureRadians(np.deg2rad(angles))


def _require_sane(what: str, count: float, layers: list[dict[str, Any]]) -> None:
    """Refuse an absurd grid by the keys that led to it, before anything is planned for it."""
    if not 1e-3 < count <= _MOST_SIDE:
        keys = {
            key: own[key]
            for own in layers
            for key in (*_GRID_KEYS, "slices", "row_size")
            if key in own
        }
        named = ", ".join(f"{key}={value}" for key, value in keys.items()).replace(
            "slices=", "size[0]="
        )
        raise ValueError(
            f"The image would have {count:.3g} {what}, from {named or 'the geometry'}. Check "
            f"those values and their unit; the most is {_MOST_SIDE:,}."
        )


def _layer(stated: Mapping[Any, Any]) -> dict[str, Any]:
    layer: dict[str, Any] = {}
    for name, value in stated.items():
        key = one_of("geometry key", re.sub(r"[ -]", "_", str(name).strip().lower()), GEOMETRY_KEYS)
        if value is None:
            continue
        key, value = "size" if key == "shape" else key, _typed(key, value)
        if key in layer and not np.array_equal(layer[key], value):
            raise ValueError(
                f"{key} is given twice, as {layer[key]} and (spelt {name!r}) as {value}; keep one"
            )
        layer[key] = value
    return layer


def _typed(key: str, value: Any) -> Any:
    """YAML takes 1e-3 and 0,5 for text."""
    if isinstance(value, list | tuple):
        return [item if isinstance(item, list) else _typed(key, item) for item in value]
    if isinstance(value, str):
        refuse_thousands(key, value)
        value = value.strip() if (parsed := number(value)) is None else parsed
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _regridded(
    shape: tuple[int, ...], pixel_size: float, asked: Mapping[str, Any]
) -> tuple[tuple[int, ...], float]:
    """The grid asked for. Whichever of size and pixel_size is left open keeps the field of view."""
    if "size" in asked:
        size = asked["size"]
        if isinstance(size, list) and len(size) == 2:
            rows, cols = (whole("size", side) for side in size)
        else:
            rows, cols = (max(1, round(whole("size", size) * side / max(shape))) for side in shape)
        kept = pixel_size * (max(shape) / max(rows, cols))
        return (rows, cols), positive("pixel_size", asked.get("pixel_size", kept))
    finer = positive("pixel_size", asked.get("pixel_size", pixel_size))
    rows, cols = (max(1, round(side * pixel_size / finer)) for side in shape)
    return (rows, cols), finer
