"""Our geometry from an ASTRA or a tomosipo one."""

import math
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from qct_torch.checks import one_of, positive, whole
from qct_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from qct_torch.operators.matrix.astra_matrix import require_astra
from qct_torch.orbits import VectorBeam, VectorSlice

_FLAT = ("parallel", "parallel_vec", "fanflat", "fanflat_vec")
_SOLID = ("parallel3d", "parallel3d_vec", "cone", "cone_vec")
# Relative. Vectors that were once float32 must pass.
_TOLERANCE = 1e-5


class _NoCircle(Exception):
    """The vectors are sound, but no circular geometry of ours has them."""


def geometry_from_astra(volume: Mapping[str, Any], projection: Mapping[str, Any]) -> Geometry:
    """The geometry that ASTRA's two dicts describe.

    A circular scan around the volume's centre gives a `ConeBeam`, `FanBeam` or `ParallelBeam`,
    whose kernels are the quicker; any other gives a `VectorBeam`. A cone of one row and one slice
    is a fan, and a parallel 3D geometry of independent slices is that of one slice. A 3D
    geometry's images are ours upside down: `image.flip(-2)`.
    """
    if not (isinstance(volume, Mapping) and "GridRowCount" in volume):
        raise ValueError("The first argument must be a volume from astra.create_vol_geom")
    if not (isinstance(projection, Mapping) and "type" in projection):
        raise ValueError("The second argument must be a geometry from astra.create_proj_geom")
    kind = one_of("ASTRA projection geometry", projection["type"], _FLAT + _SOLID)
    if ("GridSliceCount" in volume) != (kind in _SOLID):
        raise ValueError(f"The volume and the {kind} geometry must be both 2D or both 3D")
    try:
        with suppress(_NoCircle):
            return _convert(volume, projection, fan=not kind.startswith("parallel"))
        return _on_any_orbit(volume, projection)
    except KeyError as error:
        raise ValueError(f"The ASTRA geometry lacks the key {error}") from None


def geometry_from_tomosipo(volume: Any, projection: Any) -> Geometry:
    """Like `geometry_from_astra`. tomosipo's images are ours upside down: `image.flip(-2)`."""
    if not (hasattr(volume, "voxel_size") and hasattr(volume, "to_astra")):
        raise ValueError(
            "The first argument must be an axis-aligned volume from tomosipo.volume, "
            f"got {type(volume).__name__}"
        )
    if not (hasattr(projection, "det_shape") and hasattr(projection, "to_astra")):
        raise ValueError(
            "The second argument must be a tomosipo cone or parallel geometry, "
            f"got {type(projection).__name__}"
        )
    return geometry_from_astra(volume.to_astra(), projection.to_astra())


def _on_any_orbit(volume: Mapping[str, Any], projection: Mapping[str, Any]) -> VectorBeam:
    vectors, (grid, centre) = _vectors(projection).copy(), _grid(volume)
    keys = grid | {"is_parallel": projection["type"].startswith("parallel")}
    if is_solid := projection["type"] in _SOLID:
        slices, level = _slices(volume, grid["pixel_size"])
        keys |= {"shape": (slices, *grid["shape"]), "detector_rows": projection["DetectorRowCount"]}
        centre = (*centre, level)
    vectors[:, keys["is_parallel"] : 2] -= centre
    keys["bins"] = projection["DetectorColCount" if is_solid else "DetectorCount"]
    kind = VectorBeam if is_solid else VectorSlice
    return kind(**keys, vectors=vectors.reshape(len(vectors), -1))


def _require(is_circular: Any) -> None:
    if not is_circular:
        raise _NoCircle


def _convert(volume: Mapping[str, Any], projection: Mapping[str, Any], fan: bool) -> Geometry:
    vectors, (grid, middle) = _vectors(projection), _grid(volume)
    _require(math.hypot(*middle) <= _TOLERANCE * abs(grid["pixel_size"]) * max(grid["shape"]))
    axial: dict[str, Any] = {}
    if projection["type"] in _SOLID:
        bins, rows = projection["DetectorColCount"], projection["DetectorRowCount"]
        if fan and (rows, volume["GridSliceCount"]) != (1, 1):
            vectors, axial = _split_cone(volume, grid, rows, vectors)
        else:
            vectors = _in_plane(volume, rows, vectors, fan)
    else:
        bins = projection["DetectorCount"]
    source, centre, step = vectors.transpose(1, 0, 2)
    widths = np.linalg.norm(step, axis=1)
    bin_size = _constant(widths, positive("bin_size", widths.min()))
    along = step / widths[:, None]
    across = along[:, ::-1] * (1, -1)  # from the axis to the source
    _require(np.abs(_dot(source, along)).max() <= _TOLERANCE * np.linalg.norm(source, axis=1).min())
    reach = np.linalg.norm(centre, axis=1).max() / bin_size + whole("bins", bins)
    shared = {
        **grid,
        "angles": projection.get("ProjectionAngles", _angles(along)),
        "bins": bins,
        "bin_size": bin_size,
        "offset": _constant(-_dot(centre, along) / bin_size, reach),
    }
    if not fan:
        return ParallelBeam(**shared)
    span = np.linalg.norm(source - centre, axis=1).max()
    source_distance = _constant(_dot(source, across), span)
    _require(source_distance > 0)  # or the bins run the other way
    detector_distance = _constant(-_dot(centre, across), span)
    _require(detector_distance >= 0)
    shared |= {"source_distance": source_distance, "detector_distance": detector_distance}
    return ConeBeam(**shared | axial) if axial else FanBeam(**shared)


def _split_cone(
    volume: Mapping[str, Any], grid: Mapping[str, Any], rows: int, vectors: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """The 2D vectors of the fan in the orbit's plane, and what a `ConeBeam` adds to that fan."""
    slices, level = _slices(volume, side := grid["pixel_size"])
    source, centre, *steps = vectors.transpose(1, 0, 2)
    span = np.linalg.norm(source - centre, axis=1).max()
    _require(np.ptp(source[:, 2]) <= _TOLERANCE * span)
    widths, heights = (np.linalg.norm(step, axis=1, keepdims=True) for step in steps)
    row_size = _constant(heights, positive("row_size", heights.min()))
    positive("bin_size", widths.min())
    u, v = steps[0] / widths, steps[1] / heights
    normal = np.cross(u, v)
    _require(max(np.abs(_dot(u, v)).max(), np.abs(normal[:, 2]).max()) <= _TOLERANCE)
    _require(v[:, 2].min() >= math.sqrt(0.5) - _TOLERANCE)
    along, ray = np.cross((0, 0, 1), normal), source - centre
    fan_centre = normal * _dot(centre, normal)[:, None] - along * _dot(ray, u)[:, None]
    return np.stack([source, fan_centre, along * widths], axis=1)[..., :2], {
        "shape": (slices, *grid["shape"]),
        "detector_rows": rows,
        "row_size": row_size,
        "row_offset": _constant(_dot(ray, v) / row_size, span / row_size),
        "slice_offset": _constant((source[:, 2] - level) / side, span / side),
        "tilt": _constant(np.arcsin(u[:, 2]), 1),
    }


def _slices(volume: Mapping[str, Any], side: float) -> tuple[int, float]:
    """How many they are, and the height of their middle."""
    level, thickness = _window(volume, "Z", slices := whole("slices", volume["GridSliceCount"]))
    if not math.isclose(thickness, side, rel_tol=_TOLERANCE):
        raise ValueError(f"Voxels must be cubes, got {side:g} wide and {thickness:g} thick")
    return slices, level


def _grid(volume: Mapping[str, Any]) -> tuple[dict[str, Any], tuple[float, ...]]:
    """A slice's keys, and its centre."""
    shape = (whole("rows", volume["GridRowCount"]), whole("cols", volume["GridColCount"]))
    (y, height), (x, width) = _window(volume, "Y", shape[0]), _window(volume, "X", shape[1])
    if not math.isclose(width, height, rel_tol=_TOLERANCE):
        raise ValueError(f"Pixels must be square, got {width:g} wide and {height:g} high")
    return {"shape": shape, "pixel_size": float(f"{width:.12g}")}, (x, y)


def _window(volume: Mapping[str, Any], axis: str, count: int) -> tuple[float, float]:
    """The volume's centre and its cells' size along an axis."""
    window = volume.get("option") or volume.get("options") or {}
    low = window.get(f"WindowMin{axis}", -count / 2)
    high = window.get(f"WindowMax{axis}", count / 2)
    return (low + high) / 2, (high - low) / count


def _vectors(projection: Mapping[str, Any]) -> np.ndarray:
    """(views, vectors, coordinates): source or ray, detector centre, bin step, and row step."""
    shape = (4, 3) if projection["type"] in _SOLID else (3, 2)
    if not projection["type"].endswith("_vec"):
        require_astra("geometry_from_astra")
        projection = import_module("astra").geom_2vec(projection)
    vectors, columns = np.asarray(projection["Vectors"], dtype=np.float64), math.prod(shape)
    if vectors.shape[1:] != (columns,) or not vectors.size or not np.isfinite(vectors).all():
        raise ValueError(
            f"The geometry must give {columns} finite numbers for each of at least one view, "
            f"got an array of shape {vectors.shape}"
        )
    return vectors.reshape(-1, *shape)


def _in_plane(volume: Mapping[str, Any], rows: int, vectors: np.ndarray, fan: bool) -> np.ndarray:
    """The 2D vectors of a 3D scan in which each detector row sees one slice."""
    slices = whole("slices", volume["GridSliceCount"])
    level, thickness = _window(volume, "Z", slices)
    slack = _TOLERANCE * np.abs(vectors[:, 1:]).max()
    heights = vectors[:, :3, 2] - (level if fan else 0, level, 0)
    _require(np.abs(heights).max() <= slack and rows == slices)
    _require(rows == 1 or np.abs(vectors[:, 3] - (0, 0, thickness)).max() <= slack)
    return vectors[:, :3, :2]


def _angles(along: np.ndarray) -> np.ndarray:
    angles = np.arctan2(along[:, 1], along[:, 0])
    unwrapped = np.unwrap(angles)
    return unwrapped if np.ptp(unwrapped) <= 2 * math.pi else angles


def _constant(values: np.ndarray, scale: float) -> float:
    """The value that all views share, without the rounding error of sines and cosines."""
    _require(np.ptp(values) <= _TOLERANCE * scale)
    return round(float(values.mean()), 11 - math.floor(math.log10(scale))) + 0.0


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first * second).sum(axis=1)
