"""Scan geometries: plain frozen values in ASTRA's conventions."""

import copy
import math
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from qct_torch.checks import finite, nonnegative, positive, whole

# Angles that span more than two turns are probably degrees.
_SUSPECT_SPAN = 4 * math.pi


class SureRadians(tuple[float, ...]):
    """Angles whose unit is settled. They draw no warning, in a geometry or in its copies."""


class Crop(NamedTuple):
    """In pixels: how far a box's middle lies from the axis, and the side of its whole grid."""

    right: float
    up: float
    side: int


@dataclass(frozen=True, kw_only=True, repr=False)
class Geometry:
    """What all scans share.

    Attributes:
        shape: The image's (rows, cols), or a volume's (slices, rows, cols).
        angles: One angle a view, in radians. Any sequence, array or tensor; stored as a tuple.
        bins: Detector bins a view.
        bin_size: Width of a bin, at the detector.
        pixel_size: Side of a pixel, in the same unit of length.
        offset: The axis projects onto bin (bins - 1) / 2 + offset.
        blur: The detector's Gaussian response, as a standard deviation in bins.
        shifts: (views, 2): how many rows and bins higher each view lies on the detector, or None.
        crop: Set by `region=`, for a box that is cut from a larger image.
    """

    beam: ClassVar[str]
    is_volume: ClassVar[bool] = False
    is_known: ClassVar[bool] = True  # a circle: not vectors, nor an `Operator`'s mere shapes
    is_ordered: ClassVar[bool] = True  # neighbouring bins see nearly the same

    shape: tuple[int, ...]
    angles: Any
    bins: int
    bin_size: float = 1.0
    pixel_size: float = 1.0
    offset: float = 0.0
    blur: float = 0.0
    shifts: Any = None
    crop: Crop | None = None

    def __post_init__(self) -> None:
        is_sure = isinstance(self.angles, SureRadians)
        self._store(
            shape=_image_shape(self.shape, self.is_volume),
            angles=_radians(self.angles),
            bins=whole("bins", self.bins),
            bin_size=positive("bin_size", self.bin_size),
            pixel_size=positive("pixel_size", self.pixel_size),
            offset=finite("offset", self.offset),
            blur=nonnegative("blur", self.blur),
        )
        self._store(shifts=_checked_shifts(self.shifts, self.views))
        if self.blur > self.bins / 4:
            raise ValueError(f"blur is in bins, and {self.blur:g} is too wide for {self.bins}")
        if not is_sure and (span := max(self.angles) - min(self.angles)) > _SUSPECT_SPAN:
            warnings.warn(
                f"The angles span {span:g} radians, more than two turns. "
                "If they are degrees, convert them with numpy.deg2rad.",
                stacklevel=3,
            )
        nearest_bin = (abs(self.offset) - self.bins / 2) * self.bin_size
        if not self.crop and nearest_bin >= self._shadow():
            raise ValueError(
                f"offset={self.offset:g} puts all {self.bins} bins beside the image. "
                "It counts bins from the middle of the detector."
            )

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def views_by_side(self) -> float:
        """For each pixel of a slice's longer side."""
        return self.views / self.side

    @property
    def side(self) -> int:
        """A whole slice's longer side, in pixels."""
        return self.crop.side if self.crop else max(self.shape[-2:])

    @property
    def corner(self) -> tuple[float, float]:
        """The x and y of the first pixel, in pixels."""
        (rows, cols), (right, up, _) = self.shape[-2:], self.crop or (0, 0, 0)
        return right - (cols - 1) / 2, up + (rows - 1) / 2

    @property
    def slices(self) -> int:
        return self.shape[0] if self.is_volume else 1

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return *self.shape[:-2], self.views, self.bins

    @property
    def is_ideal(self) -> bool:
        return not (self.blur or self.shifts)

    @property
    def ideal(self) -> Self:
        """The same scan with a detector that neither blurs nor shifts."""
        ideal = copy.copy(self)
        ideal._store(blur=0.0, shifts=None)
        return ideal

    @property
    def plane(self) -> "Geometry":
        """The scan of one slice in the orbit's plane."""
        if not self.is_volume:
            return self
        keys = _shared_keys(self, self.shape[1:])
        keys |= zip(("source_distance", "detector_distance"), self.distances, strict=False)
        return (FanBeam if self.distances else ParallelBeam)(**keys)

    @property
    def axial(self) -> tuple[float, float, float, float]:
        """The slice and the row in the orbit's plane, the rows a slice at the axis, and 1 over the
        distance at which the rows' rays meet.
        """
        return 0.0, 0.0, 1.0, 0.0

    @property
    def radius(self) -> float:
        """Distance from the axis to the image's corners."""
        (rows, cols), (right, up, _) = self.shape[-2:], self.crop or (0, 0, 0)
        return math.hypot(rows + 2 * abs(up), cols + 2 * abs(right)) * self.pixel_size / 2

    @property
    def magnification(self) -> float:
        """Size on the detector of a unit length at the axis."""
        return 1.0

    @property
    def distances(self) -> tuple[float, ...]:
        """From the axis to the source and to the detector; none if the rays are parallel."""
        return ()

    @property
    def focal_length(self) -> float:
        """How far from the axis the rays meet. With infinity, a fan's formulas suit both beams."""
        return (*known(self).distances, math.inf)[0]

    @property
    def convergence(self) -> float:
        """1 / focal_length, so 0 for parallel rays. Like it, this refuses an unknown geometry."""
        return 1 / self.focal_length

    def with_views(self, views: Any) -> Self:
        """The same scan with the views that a slice, mask or list of indices selects."""
        subset = copy.copy(self)
        subset._store(angles=_radians(np.array(self.angles)[views]))
        if self.shifts:
            subset._store(shifts=_checked_shifts(np.array(self.shifts)[views], subset.views))
        return subset

    def spread_views(self, most: int) -> np.ndarray:
        """So many views, evenly from the least angle to the greatest."""
        return np.argsort(self.angles, kind="stable")[spread(self.views, most)]

    def stacked(self, slices: int) -> "Geometry":
        return SliceStack.of(self, slices)

    def to_dict(self) -> dict[str, Any]:
        """The geometry as JSON-ready values."""
        lists = {"shape": list(self.shape), "angles": list(self.angles)}
        lists |= {"shifts": [*map(list, self.shifts)]} if self.shifts else {}
        return {"beam": self.beam, **self._stated(), **lists, "angle_unit": "radians"}

    def _stated(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        optional = "blur", "shifts", "crop"
        return {key: own for key, own in values.items() if own or key not in optional}

    def __repr__(self) -> str:
        shown = {
            key: "<given>" if key == "shifts" else repr(v) for key, v in self._stated().items()
        }
        shown["angles"] = f"<{self.views} from {self.angles[0]:.4g} to {self.angles[-1]:.4g} rad>"
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    def _shadow(self) -> float:
        """How far from the axis' projection the image can fall on the detector."""
        return self.radius

    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True, repr=False)
class ParallelBeam(Geometry):
    """Parallel rays. At angle 0 they run along the image's columns."""

    beam: ClassVar[str] = "parallel"


@dataclass(frozen=True, kw_only=True, repr=False)
class FanBeam(Geometry):
    """A point source and a flat detector. Both distances are measured from the axis."""

    beam: ClassVar[str] = "fan"

    source_distance: float
    detector_distance: float

    def __post_init__(self) -> None:
        self._store(
            source_distance=positive("source_distance", self.source_distance),
            detector_distance=finite("detector_distance", self.detector_distance),
        )
        if self.detector_distance < 0:
            raise ValueError(
                f"detector_distance must be at least 0, got {self.detector_distance:g}. "
                "It is measured from the axis, away from the source."
            )
        super().__post_init__()

    @property
    def magnification(self) -> float:
        return (self.source_distance + self.detector_distance) / self.source_distance

    @property
    def distances(self) -> tuple[float, ...]:
        return self.source_distance, self.detector_distance

    def _shadow(self) -> float:
        if self.source_distance <= self.radius:
            raise ValueError(
                f"source_distance={self.source_distance:g} puts the source inside the image, "
                f"whose corners are {self.radius:g} from the axis. "
                "Give all lengths in one unit, or reduce shape or pixel_size."
            )
        half_fan = math.asin(self.radius / self.source_distance)
        return (self.source_distance + self.detector_distance) * math.tan(half_fan)


@dataclass(frozen=True, kw_only=True, repr=False)
class ConeBeam(FanBeam):
    """A fan with detector rows, and a volume of cubes. Slices and rows count the same way.

    Attributes:
        row_size: Height of a row, at the detector. None: as `bin_size`.
        row_offset: The orbit's plane meets row (detector_rows - 1) / 2 + row_offset.
        slice_offset: It meets slice (slices - 1) / 2 + slice_offset.
        tilt: The axis' rotation within the detector's plane, in radians, about the central ray.
            If positive, the axis projects onto higher bins in higher rows.
    """

    beam: ClassVar[str] = "cone"
    is_volume: ClassVar[bool] = True

    detector_rows: int
    row_size: Any = None
    row_offset: float = 0.0
    slice_offset: float = 0.0
    tilt: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(
            detector_rows=whole("detector_rows", self.detector_rows),
            row_size=positive(
                "row_size", self.bin_size if self.row_size is None else self.row_size
            ),
            **{
                name: finite(name, getattr(self, name))
                for name in ("row_offset", "slice_offset", "tilt")
            },
        )
        if abs(self.tilt) > math.pi / 4:
            raise ValueError(
                f"tilt is in radians and at most π/4, got {self.tilt:g}. "
                "If the axis lies horizontally, transpose the projections."
            )
        slice_centre, row_centre, slope, convergence = self.axial
        rows = [
            row_centre + (end - slice_centre) * slope / (1 + side * self.radius * convergence)
            for end in (-0.5, self.slices - 0.5)
            for side in (-1, 1)
        ]
        if not (self.tilt or self.crop) and (
            max(rows) <= -0.5 or min(rows) >= self.detector_rows - 0.5
        ):
            raise ValueError(
                f"row_offset={self.row_offset:g} puts all {self.detector_rows} rows beside the "
                "volume. It counts rows from the middle of the detector."
            )

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.detector_rows, self.views, self.bins

    @property
    def axial(self) -> tuple[float, float, float, float]:
        slice_centre = (self.slices - 1) / 2 + self.slice_offset
        row_centre = (self.detector_rows - 1) / 2 + self.row_offset
        slope = self.pixel_size * self.magnification / self.row_size
        return slice_centre, row_centre, slope, self.convergence

    def rows_seeing(self, slices: range, corners: bool = False) -> range:
        """The rows that these slices fall on: their largest circle, or with `corners` all of it."""
        slice_centre, row_centre, slope, _ = self.axial
        ends = (at - 0.5 - slice_centre for at in (slices.start, slices.stop))
        rows = [end * slope / depth for end in ends for depth in self._depths(corners)]
        return _within(_covering(rows, row_centre, self._skew()), self.detector_rows)

    def slices_seen(self, rows: range, corners: bool = False, unbounded: bool = False) -> range:
        """The slices that the rays of these rows cross. `unbounded` counts on past the volume."""
        slice_centre, row_centre, slope, _ = self.axial
        skew = self._skew()
        ends = (rows.start - 0.5 - skew - row_centre, rows.stop - 0.5 + skew - row_centre)
        slices = [end * depth / slope for end in ends for depth in self._depths(corners)]
        crossed = _covering(slices, slice_centre, 0)
        return crossed if unbounded else _within(crossed, self.slices)

    def part(self, slices: range, rows: range) -> Self:
        """The same scanner, with only these slices and detector rows."""
        slice_centre, row_centre, *_ = self.axial
        return replace(
            self,
            shape=(len(slices), *self.shape[1:]),
            detector_rows=len(rows),
            slice_offset=slice_centre - (slices.start + slices.stop - 1) / 2,
            row_offset=row_centre - (rows.start + rows.stop - 1) / 2,
        )

    def _depths(self, corners: bool) -> tuple[float, float]:
        reach = self.radius if corners else self.side * self.pixel_size / 2
        return 1 - reach * self.convergence, 1 + reach * self.convergence

    def _skew(self) -> float:
        """The most rows by which the tilt, the blur and the shifts move a ray."""
        bins = (self.bins / 2 + abs(self.offset)) * abs(math.sin(self.tilt)) + 2 * self.blur
        shift = max(abs(rows) + 2 * bool(rows) for rows, _ in self.shifts or [(0, 0)])
        return bins * self.bin_size / self.row_size + shift


@dataclass(frozen=True, kw_only=True, repr=False)
class SliceStack(Geometry):
    """Neighbouring slices that are each scanned alike, as one volume."""

    beam: ClassVar[str] = "stack"
    is_volume: ClassVar[bool] = True

    lengths: tuple[float, ...]

    @classmethod
    def of(cls, plane: Geometry, slices: int) -> "SliceStack":
        return cls(**_shared_keys(plane, (slices, *plane.shape)), lengths=plane.distances)

    @property
    def distances(self) -> tuple[float, ...]:
        return self.lengths

    @property
    def magnification(self) -> float:
        return sum(self.lengths) / self.lengths[0] if self.lengths else 1.0

    def _shadow(self) -> float:
        return self.plane._shadow()


BEAMS: dict[str, type[Geometry]] = {
    kind.beam: kind for kind in (FanBeam, ParallelBeam, ConeBeam, SliceStack)
}


def known(geometry: Geometry) -> Geometry:
    """Refuse a geometry whose rays we cannot trace. A subclass that keeps its `beam` passes."""
    beam = getattr(geometry, "beam", "")
    if not isinstance(geometry, BEAMS.get(beam, ())):
        named = f", whose beam is {beam!r}" if beam else ""
        raise ValueError(
            f"geometry must be a VectorBeam, ConeBeam, FanBeam or ParallelBeam, "
            f"got {geometry!r}{named}"
        )
    return geometry


def spread(count: int, most: int) -> np.ndarray:
    """At most so many of `count` places, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _shared_keys(geometry: Geometry, shape: tuple[int, ...]) -> dict[str, Any]:
    keys = {field.name: getattr(geometry, field.name) for field in fields(Geometry)}
    return {**keys, "shape": shape}


def _covering(places: list[float], centre: float, margin: float) -> range:
    low, high = centre + min(places) - margin, centre + max(places) + margin
    return range(math.floor(low + 0.5), math.ceil(high + 0.5))


def _within(places: range, count: int) -> range:
    return range(max(0, places.start), min(count, places.stop))


def _image_shape(shape: Any, is_volume: bool) -> tuple[int, ...]:
    names = ("slices", "rows", "cols")[not is_volume :]
    try:
        sides = dict(zip(names, shape, strict=True))
    except (TypeError, ValueError):
        raise ValueError(f"shape must be ({', '.join(names)}), got {shape!r}") from None
    return tuple(whole(f"shape's {name}", side) for name, side in sides.items())


def _checked_shifts(shifts: Any, views: int) -> tuple[tuple[float, ...], ...] | None:
    if shifts is None:
        return None
    values = np.array(shifts.tolist() if hasattr(shifts, "tolist") else shifts, float)
    if values.shape != (views, 2) or not np.isfinite(values).all():
        raise ValueError(
            f"shifts must list a finite (rows, bins) for each of {views} views, "
            f"got shape {values.shape}"
        )
    return tuple(map(tuple, values.tolist())) if values.any() else None


def _radians(angles: Any) -> tuple[float, ...]:
    try:
        listed = angles.tolist() if hasattr(angles, "tolist") else list(angles)
        values = np.array(listed, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"angles must list one number a view, got {angles!r}") from None
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"angles must list one number a view, got shape {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"angles[{np.argmin(np.isfinite(values))}] is NaN or infinite")
    # One warning is enough.
    return (SureRadians if np.ptp(values) > _SUSPECT_SPAN else tuple)(values.tolist())
