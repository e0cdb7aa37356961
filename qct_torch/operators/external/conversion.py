"""Our geometry from an ASTRA or a tomosipo one."""

import math
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from qct_torch.checks import one_of, positive, whole
from qct_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from qct_torch.operators.matrix.astra_matrix import require_astra

_FLAT = ("parallel", "parallel_vec", "fanflat", "fanflat_vec")
_SOLID = ("parallel3d", "parallel3d_vec", "cone", "cone_vec")
# Relative. Vectors that were once float32 must pass.
_TOLERANCE = 1e-5


def geometry_from_astra(volume: Mapping[str, Any], projection: Mapping[str, Any]) -> Geometry:
    """The `ConeBeam`, `FanBeam` or `ParallelBeam` that ASTRA's two geometry dicts describe.

    Vectors must describe a circular scan; the detector may be shifted, and in a cone beam turned
    within its plane. A cone of one row and one slice is a fan, and a parallel 3D geometry must
    consist of independent slices. A 3D geometry's images are ours upside down: `image.flip(-2)`.
    """
    if not (isinstance(volume, Mapping) and "GridRowCount" in volume):
        raise ValueError("The first argument must be a volume from astra.create_vol_geom")
    if not (isinstance(projection, Mapping) and "type" in projection):
        raise ValueError("The second argument must be a geometry from astra.create_proj_geom")
    kind = one_of("ASTRA projection geometry", projection["type"], _FLAT + _SOLID)
    if ("GridSliceCount" in volume) != (kind in _SOLID):
        raise ValueError(f"The volume and the {kind} geometry must be both 2D or both 3D")
    try:
        return _convert(volume, projection, fan=not kind.startswith("parallel"))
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


def _convert(volume: Mapping[str, Any], projection: Mapping[str, Any], fan: bool) -> Geometry:
    vectors, grid = _vectors(projection), _grid(volume)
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
    bin_size = _constant("bin size", widths, positive("bin_size", widths.min()))
    along = step / widths[:, None]
    across = along[:, ::-1] * (1, -1)  # from the axis to the source
    if np.abs(_dot(source, along)).max() > _TOLERANCE * np.linalg.norm(source, axis=1).min():
        ray = "line from the source through the axis" if fan else "rays"
        raise ValueError(f"The detector must be perpendicular to the {ray} in every view")
    reach = np.linalg.norm(centre, axis=1).max() / bin_size + whole("bins", bins)
    shared = {
        **grid,
        "angles": projection.get("ProjectionAngles", _angles(along)),
        "bins": bins,
        "bin_size": bin_size,
        "offset": _constant("detector's shift in bins", -_dot(centre, along) / bin_size, reach),
    }
    if not fan:
        return ParallelBeam(**shared)
    span = np.linalg.norm(source - centre, axis=1).max()
    source_distance = _constant("source distance", _dot(source, across), span)
    if source_distance < 0:
        raise ValueError(
            "The bins run the other way than in ASTRA's fanflat. "
            "Negate the detector's u vectors and reverse the sinogram's last axis."
        )
    detector_distance = _constant("detector distance", -_dot(centre, across), span)
    shared |= {"source_distance": source_distance, "detector_distance": detector_distance}
    return ConeBeam(**shared | axial) if axial else FanBeam(**shared)


def _split_cone(
    volume: Mapping[str, Any], grid: Mapping[str, Any], rows: int, vectors: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """The 2D vectors of the fan in the orbit's plane, and what a `ConeBeam` adds to that fan."""
    slices, side = whole("slices", volume["GridSliceCount"]), grid["pixel_size"]
    level, thickness = _window(volume, "Z", slices)
    if not math.isclose(thickness, side, rel_tol=_TOLERANCE):
        raise ValueError(f"Voxels must be cubes, got {side:g} wide and {thickness:g} thick")
    source, centre, *steps = vectors.transpose(1, 0, 2)
    span = np.linalg.norm(source - centre, axis=1).max()
    if np.ptp(source[:, 2]) > _TOLERANCE * span:
        raise ValueError(
            f"The source moves along the axis, from z={source[:, 2].min():g} to "
            f"{source[:, 2].max():g}, as in a helical scan or on a tilted orbit. "
            "Only a circular scan around z can be converted."
        )
    widths, heights = (np.linalg.norm(step, axis=1, keepdims=True) for step in steps)
    row_size = _constant("row size", heights, positive("row_size", heights.min()))
    positive("bin_size", widths.min())
    u, v = steps[0] / widths, steps[1] / heights
    if np.abs(_dot(u, v)).max() > _TOLERANCE:
        raise ValueError("The detector's rows must be perpendicular to its columns")
    normal = np.cross(u, v)
    if np.abs(normal[:, 2]).max() > _TOLERANCE:
        raise ValueError(
            "The detector must be parallel to the axis. "
            "One that leans towards the source, as in laminography, cannot be converted."
        )
    if np.abs(u[:, 2]).max() > math.sqrt(0.5) + _TOLERANCE:
        raise ValueError(
            "The axis runs along the detector's rows. "
            "Swap the u and v vectors and transpose the projections."
        )
    if v[:, 2].min() < 0:
        raise ValueError(
            "The rows run the other way than in ASTRA's cone. "
            "Negate the detector's v vectors and reverse the projections' first axis."
        )
    along, ray = np.cross((0, 0, 1), normal), source - centre
    fan_centre = normal * _dot(centre, normal)[:, None] - along * _dot(ray, u)[:, None]
    return np.stack([source, fan_centre, along * widths], axis=1)[..., :2], {
        "shape": (slices, *grid["shape"]),
        "detector_rows": rows,
        "row_size": row_size,
        "row_offset": _constant(
            "detector's shift in rows", _dot(ray, v) / row_size, span / row_size
        ),
        "slice_offset": _constant("orbit's slice", (source[:, 2] - level) / side, span / side),
        "tilt": _constant("detector's tilt", np.arcsin(u[:, 2]), 1),
    }


def _grid(volume: Mapping[str, Any]) -> dict[str, Any]:
    shape = (whole("rows", volume["GridRowCount"]), whole("cols", volume["GridColCount"]))
    (y, height), (x, width) = _window(volume, "Y", shape[0]), _window(volume, "X", shape[1])
    if not math.isclose(width, height, rel_tol=_TOLERANCE):
        raise ValueError(f"Pixels must be square, got {width:g} wide and {height:g} high")
    if math.hypot(x, y) > _TOLERANCE * abs(width) * max(shape):
        raise ValueError(f"The volume must be centred on the axis, but is at x={x:g}, y={y:g}")
    return {"shape": shape, "pixel_size": float(f"{width:.12g}")}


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
    if np.abs(heights).max() > slack:
        raise ValueError(
            "The rays must lie in the plane of the slice. Tilted and helical scans have no 2D form."
        )
    if rows != slices or (rows > 1 and np.abs(vectors[:, 3] - (0, 0, thickness)).max() > slack):
        raise ValueError(
            f"The {rows} detector row(s) must match the {slices} slice(s) in number and height"
        )
    return vectors[:, :3, :2]


def _angles(along: np.ndarray) -> np.ndarray:
    angles = np.arctan2(along[:, 1], along[:, 0])
    unwrapped = np.unwrap(angles)
    return unwrapped if np.ptp(unwrapped) <= 2 * math.pi else angles


def _constant(name: str, values: np.ndarray, scale: float) -> float:
    """The value that all views share, without the rounding error of sines and cosines."""
    if np.ptp(values) > _TOLERANCE * scale:
        raise ValueError(
            f"The {name} varies from {values.min():g} to {values.max():g} between views. "
            "Only a circular scan around the volume's centre can be converted."
        )
    return round(float(values.mean()), 11 - math.floor(math.log10(scale))) + 0.0


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first * second).sum(axis=1)
