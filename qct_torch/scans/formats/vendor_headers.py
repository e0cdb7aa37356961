"""What the headers of Nikon, Bruker SkyScan and Waygate scanners say about a scan.

All three store a projection as the source sees it, with row 0 on top. Kept so, slice 0 is the
top of the object and each slice is seen from above, which is no mirror image.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import PureWindowsPath
from typing import Any

from qct_torch.scans.formats.ini_files import Header
from qct_torch.scans.formats.recording import HelixError
from qct_torch.scans.formats.text_files import NIKON_LISTS

_BY_HAND = "only a circle can be read from it, so move it away and give rise= or vectors="


@dataclass(frozen=True)
class Description:
    """A scan as its header describes it.

    Attributes:
        prefixes: What may stand before the number in an image's path, from the header's folder.
        first, digits: The number of the first image, and its usual width.
        views: The least and the most views that the header's count may mean.
        start, step: The first angle, and the turn from view to view, in degrees.
        frame: An image's (rows, bins).
        open_beam: Its counts; 0 if not stated.
        unused: Keys and files that are not applied, and that the image can do without.
        unmodelled: Keys that are not applied, and that blur the image unless they are 0.
        shift: The axis' distance from the middle in bins, whose sign the vendor does not publish.
        lists_angles: Whether the angles are those of a list beside the header.
    """

    kind: str
    prefixes: list[str]
    first: int
    digits: int
    views: tuple[int, int]
    start: float
    step: float
    frame: tuple[int, int]
    open_beam: float
    geometry: dict[str, Any]
    unused: list[str] = field(default_factory=list)
    unmodelled: list[str] = field(default_factory=list)
    shift: float = 0.0
    lists_angles: bool = False


def planner(header: Header) -> Callable[[Header], Description] | None:
    """The reader for a header, by keys that only its vendor writes."""
    marks = {
        _nikon: ("XTekCT/SrcToObject", "XTekCT/Projections"),
        _helix: ("XTekHelixCT/SrcToObject", "XTekHelixCT/Projections"),
        _skyscan: ("Acquisition/Object to Source (mm)", "Acquisition/Rotation Step (deg)"),
        _waygate: ("Geometry/FOD", "CT/RotationSector"),
    }
    return next((read for read in marks if any(key in header for key in marks[read])), None)


def _nikon(header: Header, section: str = "XTekCT") -> Description:
    def stated(key: str) -> float:
        return header.number(f"{section}/{key}", 0.0)

    distances, magnification = _distances(
        header, f"{section}/SrcToObject", f"{section}/SrcToDetector"
    )
    rows, bins = (header.count(f"{section}/DetectorPixels{axis}") for axis in "YX")
    height, width = (header.positive(f"{section}/DetectorPixelSize{axis}") for axis in "YX")
    top, bottom = stated("CentreOfRotationTop"), stated("CentreOfRotationBottom")
    axis = stated("ObjectOffsetX") * magnification or (top + bottom) / 2
    names = [header.text(f"{section}/{key}", "") for key in ("InputName", "Name")]
    folder = PureWindowsPath(header.text(f"{section}/InputFolderName", "")).name
    separator = header.text(f"{section}/InputSeparator", "_")
    views = header.count(f"{section}/Projections")
    return Description(
        kind="Nikon",
        prefixes=[
            f"{place or '.'}/{name}{separator}"
            for name in filter(None, [*names, header.path.stem])
            for place in (folder, "")
        ],
        first=1,
        digits=int(stated("InputDigits")) or 4,
        views=(views, views),
        start=-stated("InitialAngle"),
        step=-_turn(header, f"{section}/AngularStep"),
        frame=(rows, bins),
        open_beam=stated("WhiteLevel"),
        geometry=distances
        | {"bin_size": width, "row_size": height}
        | {"length_unit": header.text(f"{section}/Units", "").lower() or "mm"}
        | _measured(
            offset=(axis - stated("DetectorOffsetX")) / width,
            row_offset=stated("DetectorOffsetY") / height,
            tilt=math.radians(stated("ObjectRoll")) or math.atan2(bottom - top, rows * height),
        ),
        unused=_nonzero(header, section, "Scattering", "CoefX0", "CoefX2", "CoefX3", "CoefX4")
        + _beside(header, *NIKON_LISTS),
        unmodelled=_nonzero(header, section, "ObjectTilt"),
        lists_angles=any(header.is_set(f"{part}/AngleFile_Use") for part in ("CTPro", section)),
    )


def _helix(header: Header) -> Description:
    """Nikon's has a circle's keys, and the rise in a turn as its pitch."""
    if not (rise := header.number("XTekHelixCT/Pitch", 0.0)):
        raise HelixError(f"{header.path} describes a helical scan without its Pitch; {_BY_HAND}")
    plan = _nikon(header, "XTekHelixCT")
    unmodelled = _nonzero(header, "XTekHelixCT", "ObjectOffsetXStart", "ObjectOffsetXEnd")
    geometry = plan.geometry | {"rise": rise}
    return replace(plan, geometry=geometry, unmodelled=plan.unmodelled + unmodelled)


def _skyscan(header: Header) -> Description:
    def key(name: str) -> str:
        return f"Acquisition/{name}"

    if (path := header.text(key("Scanning Trajectory"), "ROUND")).upper() != "ROUND":
        raise HelixError(header.fault(key("Scanning Trajectory"), f"is {path}; {_BY_HAND}"))
    if (way := header.text(key("Rotation Direction"), "CC").upper()) not in ("CC", "CCW", "CW"):
        raise header.fault(key("Rotation Direction"), f"is {way!r}, and must be CC or CW")
    lengths = key("Object to Source (mm)"), key("Camera to Source (mm)")
    distances, magnification = _distances(header, *lengths)
    rows, bins = header.count(key("Number of Rows")), header.count(key("Number of Columns"))
    if (more := int(header.number(key("Number Of Horizontal Offset Positions"), 1)) - 1) > 0:
        bins += more * (bins - int(header.number(key("Horizontal Overlap (pixel)"), 0)))
    middle = (rows - 1) / 2
    files = header.count(key("Number of Files"))
    return Description(
        kind="Bruker SkyScan"
        + f", stitched from {more + 1} Horizontal Offset Positions" * (more > 0),
        prefixes=[header.text(key("Filename Prefix")), header.path.stem],
        first=0,
        digits=int(header.number(key("Filename Index Length"), 4)),
        views=(files - 1, files),  # some models count a file that is no view
        start=0.0,
        step=_turn(header, key("Rotation Step (deg)")) * (-1 if way == "CW" else 1),
        frame=(rows, bins),
        open_beam=header.number(key("Reference Intensity"), 0.0),
        geometry=distances
        | {"bin_size": header.positive(key("Image Pixel Size (um)")) * magnification / 1000}
        # The line counts from the bottom.
        | _measured(row_offset=middle - (header.number(key("Optical Axis (line)"), 0) or middle)),
        unused=_nonzero(header, "Acquisition", "Image Rotation")
        + _beside(header, "_TS.csv", "_2DTransform.csv"),
        shift=header.number("Reconstruction/Postalignment", 0.0),
    )


def _waygate(header: Header) -> Description:
    for key in ("Helixscan/Active", "Trajectory/Active"):
        if header.number(key, 0.0):
            raise HelixError(header.fault(key, f"is set; {_BY_HAND}"))
    distances, magnification = _distances(header, "Geometry/FOD", "Geometry/FDD")
    rows, bins = header.count("Image/DimY"), header.count("Image/DimX")
    below, beside = (
        (header.number(key, 0) or (side - 1) / 2) - (side - 1) / 2
        for key, side in (("Geometry/cy", rows), ("Geometry/cx", bins))
    )
    width = header.positive("Geometry/VoxelSizeX")
    height = header.number("Geometry/VoxelSizeY", width)
    views = header.count("CT/NumberImages")
    return Description(
        kind="Waygate",
        prefixes=[header.path.stem],
        first=1,
        digits=5,
        views=(views, views),
        start=0.0,
        step=_turn(header, "CT/RotationSector") / views,
        frame=(rows, bins),
        open_beam=header.number("Image/FreeRay", 0.0),
        geometry=distances
        | {"bin_size": width * magnification, "row_size": height * magnification}
        | _measured(offset=beside + header.number("Geometry/CalibValue", 0.0), row_offset=below),
        unused=_beside(header, ".pcp"),
        unmodelled=_nonzero(header, "Geometry", "DetectorRot", "Tilt"),
    )


def _distances(header: Header, to_axis: str, to_detector: str) -> tuple[dict[str, Any], float]:
    """The geometry keys and the magnification, from two distances that start at the source."""
    near, far = header.positive(to_axis), header.positive(to_detector)
    if far < near:
        raise header.fault(to_detector, f"is {far:g}, short of the axis at {near:g}")
    keys = {"source_distance": near, "detector_distance": far - near, "length_unit": "mm"}
    return keys, far / near


def _turn(header: Header, key: str) -> float:
    if not (degrees := header.number(key)):
        raise header.fault(key, "is 0, so these are radiographs from one side, and no scan")
    if abs(degrees) > 720:
        raise header.fault(key, f"is {degrees:g} degrees, which is no angle of a scan")
    return degrees


def _measured(**values: float) -> dict[str, float]:
    """Scanners write 0 for what they did not measure."""
    return {key: value for key, value in values.items() if value}


def _nonzero(header: Header, section: str, *keys: str) -> list[str]:
    values = {key: header.number(f"{section}/{key}", 0.0) for key in keys}
    return [f"{key}={value:g}" for key, value in _measured(**values).items()]


def _beside(header: Header, *endings: str) -> list[str]:
    names = (path.name for path in header.path.parent.iterdir())
    return sorted(name for name in names if name.endswith(endings) and name[0] != ".")
