"""The settings of a simulated scan, and the geometry that they give."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from qct_torch import checks, memory
from qct_torch.config import warn_of_idle
from qct_torch.geometry import FanBeam, Geometry, ParallelBeam

_MOST_PHOTONS = 1e15  # counts beyond this are no longer exact in float64
_RAY_BYTES = 48  # while projecting, and while counting photons


@dataclass(frozen=True, kw_only=True)
class Protocol:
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

    def __post_init__(self) -> None:
        checks.one_of("beam", self.beam, ("fan", "parallel"))
        checks.flag("fine_grid", self.fine_grid)
        checks.positive("max_attenuation", self.max_attenuation)
        checks.nonnegative("noise", self.gaussian_noise)
        if self.photons is not None:
            if checks.positive("photons", self.photons) > _MOST_PHOTONS:
                raise ValueError(f"photons must be at most {_MOST_PHOTONS:g}, got {self.photons:g}")
            if self.noise:
                raise ValueError("give either noise (Gaussian) or photons (Poisson), not both")
        else:
            warn_of_idle(
                "without photons", "case", "paper", {"max_attenuation": self.max_attenuation}
            )
        if self.beam == "parallel" and (self.source_distance or self.detector_distance):
            raise ValueError("source_distance and detector_distance apply only to beam=fan")

    @property
    def gaussian_noise(self) -> float:
        return self.auto["noise"] if self.noise is None else self.noise

    def shape(self, native: tuple[int, ...]) -> tuple[int, int]:
        """Return the shape at which an image of shape `native` is reconstructed."""
        if isinstance(self.size, list | tuple):
            if len(self.size) != 2:
                raise ValueError(f"size must be one number or [rows,cols], got {self.size}")
            rows, cols = (checks.whole("size", side, 2) for side in self.size)
        else:
            scale = 1 if self.size is None else checks.whole("size", self.size, 2) / max(native)
            rows, cols = (max(2, round(side * scale)) for side in native)
        memory.require(32 * rows * cols, f"a {rows}×{cols} image", "choose a smaller size")
        return rows, cols

    def geometry(self, shape: tuple[int, int], sample: str | None = None) -> Geometry:
        """Return the scan of an image of unit pixels; a built-in sample may set the view count."""
        geometry = self._geometry(shape, self._angles(sample))
        memory.require(
            _RAY_BYTES * geometry.views * geometry.bins,
            f"a scan of {geometry.views} views and {geometry.bins} bins",
            "Reduce the views or the bins, or choose a larger bin_size.",
        )
        return geometry

    def _geometry(self, shape: tuple[int, int], angles: tuple[float, ...]) -> Geometry:
        radius = math.hypot(*shape) / 2
        if self.beam == "parallel":
            bins, bin_size = self._detector(shape, radius, magnification=1.0)
            return ParallelBeam(shape=shape, angles=angles, bins=bins, bin_size=bin_size)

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
            source_distance=source,
            detector_distance=detector,
        )

    def _angles(self, sample: str | None) -> tuple[float, ...]:
        usual_views = self.auto["sample_views"].get(sample, self.auto["views"])
        views = checks.whole("views", usual_views if self.views is None else self.views, 1, 10**6)
        arc = checks.positive("arc", self.auto["arc"][self.beam] if self.arc is None else self.arc)
        if arc > 360:
            raise ValueError(f"arc is in degrees and at most 360, got {arc:g}")
        if arc < 2 * math.pi + 0.01:
            warnings.warn(
                f"arc is in degrees; if {arc:g} is in radians, give {math.degrees(arc):.0f}",
                stacklevel=2,
            )
        return tuple(math.radians(arc) * view / views for view in range(views))

    def _detector(
        self, shape: tuple[int, int], reach: float, magnification: float
    ) -> tuple[int, float]:
        """Return bins and bin size; `reach` is the half-width at the axis that covers the image."""
        usual_size = self.auto["ray_spacing"] * magnification
        size = checks.positive("bin_size", usual_size if self.bin_size is None else self.bin_size)
        if self.bins is not None:
            return self.bins, size
        widths = self.auto["detector_width"]
        width = 2 * reach if widths is None else widths * max(shape)
        return max(self.auto["min_bins"], math.ceil(width * magnification / size)), size
