"""The settings of a simulated scan, and the geometry that they give."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from qct_torch import checks, memory
from qct_torch.config import warn_of_idle
from qct_torch.data.flaws import Flaws
from qct_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, SureRadians
from qct_torch.orbits import DETECTORS, VectorBeam

_MOST_PHOTONS = 1e15  # counts beyond this are no longer exact in float64
_CONE_KEYS = ("detector_rows", "row_size", "row_offset", "tilt")
_LENGTHS = ("pixel_size", "bin_size", "row_size", "source_distance", "detector_distance")
_RAY_BYTES = 48  # while projecting, and while counting photons


@dataclass(frozen=True, kw_only=True)
class Protocol(Flaws):
    """The keys of a config in conf/case, where they are explained. None defers to `auto`."""

    size: int | list[int] | None
    beam: str
    kernel: str
    backend: str
    fine_grid: bool
    photons: float | None
    max_attenuation: float
    views: int | None
    arc: float | None
    noise: float | None
    bins: int | None
    bin_size: float | None
    source_distance: float | None
    detector_distance: float | None
    auto: dict[str, Any]
    stack: bool = False
    offset: float = 0.0
    detector_rows: int | None = None
    row_size: float | None = None
    row_offset: float = 0.0
    tilt: float = 0.0
    units: str = "grey"
    pixel_size: float | None = None
    data_range: float | None = None
    rise: float = 0.0
    lamino_angle: float = 0.0
    detector: str = "flat"
    blur: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("beam", self.beam, ("fan", "parallel", "cone"))
        if checks.one_of("units", self.units, ("grey", "physical", "lodopab")) == "grey":
            warn_of_idle("with units=grey", "case", "paper", {"pixel_size": self.pixel_size})
        for name in ("pixel_size", "data_range"):
            checks.positive(name, 1 if getattr(self, name) is None else getattr(self, name))
        checks.one_of("detector", self.detector, DETECTORS)
        checks.finite("rise", self.rise)
        checks.finite("lamino_angle", self.lamino_angle)
        checks.flag("stack", self.stack)
        checks.flag("fine_grid", self.fine_grid)
        checks.positive("max_attenuation", self.max_attenuation)
        checks.nonnegative("noise", self.gaussian_noise)
        if self.photons is not None:
            if checks.positive("photons", self.photons) > _MOST_PHOTONS:
                raise ValueError(f"photons must be at most {_MOST_PHOTONS:g}, got {self.photons:g}")
            if self.noise:
                raise ValueError("give either noise (Gaussian) or photons (Poisson), not both")
        elif not self.is_flawed:
            warn_of_idle(
                "without photons", "case", "paper", {"max_attenuation": self.max_attenuation}
            )
        if self.beam == "parallel" and (self.source_distance or self.detector_distance):
            raise ValueError("source_distance and detector_distance apply only to beam=fan or cone")

    @classmethod
    def keys_in(cls, config: Mapping[str, Any]) -> dict[str, Any]:
        """A command's keys that belong here. A user's own case may lack the later ones."""
        return {field.name: config[field.name] for field in fields(cls) if field.name in config}

    @property
    def gaussian_noise(self) -> float:
        return self.auto["noise"] if self.noise is None else self.noise

    def shape(self, native: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape at which an image or volume of shape `native` is reconstructed."""
        if isinstance(self.size, list | tuple):
            if not 2 <= len(self.size) <= len(native):
                raise ValueError(
                    "size must be one number, [rows,cols] or a volume's [slices,rows,cols], "
                    f"got {self.size}"
                )
            sides = [checks.whole("size", side, 2) for side in self.size]
            shape = (*native[: -len(sides)], *sides)
        else:
            longer = max(native[-2:])
            scale = 1 if self.size is None else checks.whole("size", self.size, 2) / longer
            shape = tuple(max(2, round(side * scale)) for side in native)
        memory.require(32 * math.prod(shape), f"a {named(shape)} image", "choose a smaller size")
        return shape

    def geometry(self, shape: tuple[int, ...], sample: str | None = None) -> Geometry:
        """Return the scan of an image; a built-in sample may set the view count.

        A volume that is scanned as a stack gets the geometry of one slice.
        """
        is_cone = self.beam == "cone" or (self.beam == "fan" and shape[:-2] and not self.stack)
        if is_cone and len(shape) == 2:
            raise ValueError(
                "beam=cone needs a volume: phantom3d, a 3D TIFF or .npy file, or a DICOM series. "
                "For one slice choose beam=fan or parallel"
            )
        leaves_plane = self.rise or self.lamino_angle
        if leaves_plane and not (is_cone or (self.beam == "parallel" and shape[:-2])):
            raise ValueError("rise and lamino_angle need a volume, in a cone or a parallel beam")
        geometry = replace(self._plane(shape[-2:], self._angles(sample, shape)), blur=self.blur)
        if is_cone:
            geometry = self._cone(geometry, shape)
        elif leaves_plane:
            geometry = geometry.stacked(
                self.detector_rows or math.ceil(self._shadow(geometry, shape))
            )
        elif given := [key for key in _CONE_KEYS if getattr(self, key)]:
            raise ValueError(f"{' and '.join(given)} can only go with a volume and beam=cone")
        rows = geometry.sinogram_shape[:-2] or shape[:-2]
        memory.require(
            _RAY_BYTES * self.rays_a_bin * math.prod(rows) * geometry.views * geometry.bins,
            f"a scan of {geometry.views} views and {named((*rows, geometry.bins))} bins",
            "Reduce the views or the bins, or choose a larger bin_size.",
        )
        unit = 1.0 if self.units == "grey" else self.pixel_size or 1.0
        lengths = (key for key in _LENGTHS if hasattr(geometry, key))
        geometry = replace(geometry, **{key: unit * getattr(geometry, key) for key in lengths})
        if not leaves_plane and self.detector == "flat":
            return geometry
        orbit = VectorBeam.of(geometry, unit * self.rise, self.lamino_angle, self.detector)
        return replace(orbit, shape=shape[-len(orbit.shape) :])

    def _shadow(self, plane: Geometry, shape: tuple[int, ...]) -> float:
        """The height that the rows must cover: the volume's, or in a helix that of one turn."""
        height = min(shape[0], abs(self.rise) or math.inf) * math.cos(self.lamino_angle)
        height += 2 * plane.radius * abs(math.sin(self.lamino_angle))
        # The corners that pass nearest to the source cast the tallest shadow.
        return height * plane.magnification / (1 - plane.radius * plane.convergence)

    def _cone(self, fan: Geometry, shape: tuple[int, ...]) -> ConeBeam:
        size = fan.bin_size if self.row_size is None else checks.positive("row_size", self.row_size)
        height = self._shadow(fan, shape)
        skew = fan.bins * fan.bin_size * abs(math.sin(checks.finite("tilt", self.tilt)))
        covering = (height + skew) / size + 2 * abs(checks.finite("row_offset", self.row_offset))
        rows = math.ceil(covering)
        rows += (rows - shape[0]) % 2  # so that at the axis a row does not straddle two slices
        shared: dict[str, Any] = vars(fan) | {"shape": shape}
        return ConeBeam(
            **shared,
            detector_rows=rows if self.detector_rows is None else self.detector_rows,
            row_size=size,
            row_offset=self.row_offset,
            tilt=self.tilt,
        )

    def _plane(self, shape: tuple[int, ...], angles: tuple[float, ...]) -> Geometry:
        radius = math.hypot(*shape) / 2
        if self.beam == "parallel":
            bins, bin_size = self._detector(shape, radius, magnification=1.0)
            return ParallelBeam(
                shape=shape, angles=angles, bins=bins, bin_size=bin_size, offset=self.offset
            )

        distance = max(self.auto["min_distance"], self.auto["distance"] * max(shape))
        source = distance if self.source_distance is None else self.source_distance
        detector = distance if self.detector_distance is None else self.detector_distance
        checks.nonnegative("detector_distance", detector)
        if checks.positive("source_distance", source) <= radius:
            raise ValueError(
                f"source_distance={source:g} puts the source inside the image; "
                f"it must exceed {radius:.1f}"
            )
        # The outermost ray touches the circle through the image's corners.
        reach = source * math.tan(math.asin(radius / source))
        bins, bin_size = self._detector(shape, reach, (source + detector) / source)
        return FanBeam(
            shape=shape,
            angles=angles,
            bins=bins,
            bin_size=bin_size,
            offset=self.offset,
            source_distance=source,
            detector_distance=detector,
        )

    def _angles(self, sample: str | None, shape: tuple[int, ...]) -> tuple[float, ...]:
        usual_views = self.auto["sample_views"].get(sample, self.auto["views"])
        usual_arc = self.auto["arc"]["parallel" if self.beam == "parallel" else "fan"]
        if self.rise or self.lamino_angle:
            usual_arc = 360 * max(1, shape[0] / abs(self.rise or math.inf))
        arc = checks.positive("arc", usual_arc if self.arc is None else self.arc)
        usual_views = round(usual_views * max(1, arc / 360))
        views = checks.whole("views", usual_views if self.views is None else self.views, 1, 10**6)
        if arc > 360 and not self.rise:
            raise ValueError(f"arc is in degrees and at most 360, got {arc:g}")
        if arc < 2 * math.pi + 0.01:
            warnings.warn(
                f"arc is in degrees; if {arc:g} is in radians, give {math.degrees(arc):.0f}",
                stacklevel=2,
            )
        return SureRadians(math.radians(arc) * view / views for view in range(views))

    def _detector(
        self, shape: tuple[int, ...], reach: float, magnification: float
    ) -> tuple[int, float]:
        """Return bins and bin size; `reach` is the half-width at the axis that covers the image."""
        usual_size = self.auto["ray_spacing"] * magnification
        size = checks.positive("bin_size", usual_size if self.bin_size is None else self.bin_size)
        if self.bins is not None:
            return self.bins, size
        widths = self.auto["detector_width"]
        width = 2 * reach if widths is None else widths * max(shape)
        return max(self.auto["min_bins"], math.ceil(width * magnification / size)), size


def named(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))
