"""Scans on any orbit, as ASTRA's vectors for each view: helices, laminography, tomosynthesis."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qct_torch.checks import finite, flag, one_of, positive, whole
from qct_torch.geometry import BEAMS, Geometry, SureRadians

DETECTORS = ("flat", "curved")
_UP = np.array([0.0, 0.0, 1.0])
_STEEP = 1e-4  # a ray along the axis is nearest to it at the volume's centre


class NeedsCircle(ValueError, AttributeError):
    """Something that knows only circular orbits was given another."""


def cone_vectors(scan: Any) -> np.ndarray:
    """Source or ray, detector centre, bin step and row step as (4, views, xyz), in voxels.

    The volume's centre is the origin. In a parallel or fan beam a row is a slice's shadow.
    """
    if isinstance(scan, VectorBeam):
        return scan.frames / scan.pixel_size
    angles = np.array(scan.angles)
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    to_source, along = np.stack([sin, -cos, zero], 1), np.stack([cos, sin, zero], 1)
    tilt, height = getattr(scan, "tilt", 0), scan.pixel_size * scan.magnification
    bin_step = (math.cos(tilt) * along + math.sin(tilt) * _UP) * scan.bin_size
    row_step = (math.cos(tilt) * _UP - math.sin(tilt) * along) * getattr(scan, "row_size", height)
    before, behind = scan.distances or (scan.pixel_size, 0)
    centre = (
        -to_source * behind - scan.offset * bin_step - getattr(scan, "row_offset", 0) * row_step
    )
    vectors = np.stack([to_source * before, centre, bin_step, row_step]) / scan.pixel_size
    vectors[:2] += getattr(scan, "slice_offset", 0) * _UP
    return vectors


@dataclass(frozen=True, kw_only=True, repr=False)
class VectorBeam(Geometry):
    """A volume of cubes around the origin, and a source and detector anywhere in each view.

    As in a `ConeBeam`, x grows with the column, y falls with the row, and z grows with the slice.

    Attributes:
        vectors: (views, 12) in the order of ASTRA's `cone_vec`: the source, the detector's centre,
            the step to the next bin, and that to the next row.
        is_parallel: The first vector is the rays' direction, as in `parallel3d_vec`.
        detector: "flat", or "curved" along the bins, on a cylinder around the source.
        angles, bin_size, row_size: Follow from the vectors.
    """

    beam: ClassVar[str] = "vectors"
    is_volume: ClassVar[bool] = True
    is_known: ClassVar[bool] = False

    vectors: Any
    detector_rows: int
    is_parallel: bool = False
    detector: str = "flat"
    angles: Any = field(init=False, default=())
    bin_size: float = field(init=False, default=1.0)
    row_size: float = field(init=False, default=1.0)
    offset: float = field(init=False, default=0.0)
    shifts: Any = field(init=False, default=None)

    def __post_init__(self) -> None:
        self._store(
            vectors=_checked_vectors(self.vectors, 12 if self.is_volume else 6),
            detector_rows=whole("detector_rows", self.detector_rows),
            is_parallel=flag("is_parallel", self.is_parallel),
            detector=one_of("detector", self.detector, DETECTORS),
        )
        if self.is_parallel and self.detector == "curved":
            raise ValueError("detector=curved bends around a source, and a parallel beam has none")
        across, up = self.frames[2:]
        sizes = [_length(step) for step in (across, up, self._directions)]
        flatness = np.abs(_dot(np.cross(across, up), self._directions))
        if (is_flat := flatness <= 1e-6 * math.prod(sizes)).any():
            raise ValueError(
                f"In view {is_flat.argmax()} of the vectors, the rays and the steps along the bins "
                "and rows lie in one plane, or one is 0. The order is source, detector, u, v."
            )
        azimuths = np.arctan2(-self._directions[:, 0], self._directions[:, 1])
        self._store(
            angles=SureRadians(np.unwrap(azimuths).tolist()),
            bin_size=float(np.median(sizes[0])),
            row_size=float(np.median(sizes[1])),
            pixel_size=positive("pixel_size", self.pixel_size),
        )
        super().__post_init__()
        self.magnification  # noqa: B018 - a subset of the views keeps that of all

    @staticmethod
    def of(
        circle: Geometry, rise: float = 0.0, lamino_angle: float = 0.0, detector: str = "flat"
    ) -> "VectorBeam":
        """A `ConeBeam`, or a `ParallelBeam` that is `stacked`, on another orbit.

        A `FanBeam` can only get a curved `detector`.

        Args:
            rise: How far the source climbs towards higher slices in each turn of the scan. It
                passes the circle's plane halfway.
            lamino_angle: The axis' lean towards the source, in radians.
        """
        has_rows = circle.beam == "cone" or (circle.is_volume and not circle.distances)
        if not has_rows and (circle.is_volume or rise or lamino_angle):
            raise ValueError("Only a cone beam or a stack of parallel slices can leave its circle")
        if abs(lean := finite("lamino_angle", lamino_angle)) >= math.pi / 2:
            raise ValueError(f"lamino_angle is in radians and below π/2, got {lean:g}")
        centred = replace(circle, offset=0.0)
        middle = getattr(circle, "slice_offset", 0) * circle.pixel_size * _UP
        frames = cone_vectors(centred) * circle.pixel_size
        frames[:2] -= middle
        angles = np.array(circle.angles)
        hinge = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
        frames = _turned(frames, hinge, -lean)
        turned = angles if np.ptp(angles) > 2 * math.pi else np.unwrap(angles)
        turns = (turned - (turned.min() + turned.max()) / 2) / (2 * math.pi)
        climb = finite("rise", rise) * turns * math.copysign(1, turned[-1] - turned[0])
        frames[not circle.distances : 2] += middle + climb[:, None] * _UP
        up, across = np.transpose(circle.shifts or (0, 0))
        return (VectorBeam if has_rows else VectorSlice)(
            shape=circle.shape,
            vectors=np.hstack([*frames] if has_rows else [*frames[:3, :, :2]]),
            bins=circle.bins,
            detector_rows=math.prod(circle.sinogram_shape[:-2]),
            pixel_size=circle.pixel_size,
            blur=circle.blur,
            is_parallel=not circle.distances,
            detector=detector,
        ).moved(-circle.offset - across, -up)

    @property
    def frames(self) -> np.ndarray:
        """The vectors as (4, views, xyz)."""
        return np.reshape(self.vectors, (-1, 4, 3)).transpose(1, 0, 2)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return *[self.detector_rows] * self.is_volume, self.views, self.bins

    @property
    def views_by_side(self) -> float:
        """In a helix, only some of the views see each slice."""
        seen = self.detector_rows * self.row_size / self.magnification / self.pixel_size
        return super().views_by_side * min(1, seen / self.slices)

    @cached_property
    def magnification(self) -> float:
        """Where the central rays pass the axis."""
        if self.is_parallel:
            return 1.0
        source, centre, *_ = self.frames
        nearest = _length(self._crossings - source).clip(min=self.pixel_size)
        return float(np.median(_length(centre - source) / nearest))

    @property
    def distances(self) -> tuple[float, ...]:
        raise NeedsCircle(
            "This needs a circular orbit, as FBP and FDK do. On a helix or any other, use a method "
            "that fits the rays: qubo, sart, cgn, sart_tv or tv_pdhg."
        )

    @property
    def height(self) -> float:
        """Twice the distance from the origin to the farthest point of the axis that is seen."""
        seen = self.detector_rows * self.row_size / self.magnification
        return 2 * float(np.abs(self._crossings[:, 2]).max()) + seen

    def cells(self, places: np.ndarray) -> np.ndarray:
        """Points of the detector's middle row, so many bins from its centre: (views, bins, xyz)."""
        source, centre, across, _ = self.frames[:, :, None]
        if self.detector == "flat":
            return centre + places[..., None] * across
        axis, turn = self._bending
        return source + _turned(centre - source, axis[:, None], (turn * places)[..., None])

    def moved(self, bins: Any, rows: Any = 0) -> Self:
        """With the detector's centre moved by so many cells, in all views or in each."""
        frames, places = self.frames, np.broadcast_to(bins, self.views)[:, None]
        frames[1] = self.cells(places)[:, 0] + np.reshape(rows, (-1, 1)) * frames[3]
        if self.detector == "curved":
            frames[2] = _turned(frames[2], self._bending[0], self._bending[1] * places)
        return self._with_frames(frames)

    def regrouped(self, bins: float, rows: float) -> Self:
        """With cells that are so many times as wide and high. The last may reach past the edge."""
        counts = [
            math.ceil(n / k - 1e-9) for n, k in ((self.bins, bins), (self.detector_rows, rows))
        ]
        spare = counts[0] * bins - self.bins, counts[1] * rows - self.detector_rows
        frames = self.moved(spare[0] / 2, spare[1] / 2).frames
        frames[2:] *= np.reshape([bins, rows], (2, 1, 1))
        return self._with_frames(
            frames, bins=counts[0], detector_rows=counts[1], blur=self.blur / bins
        )

    def part(self, slices: range) -> Self:
        """The same scan of only these slices, which may reach beyond the volume."""
        frames = self.frames
        middle = (slices.start + slices.stop - self.slices) / 2
        frames[self.is_parallel : 2] -= middle * self.pixel_size * _UP
        return self._with_frames(frames, shape=(len(slices), *self.shape[1:]))

    def slices_crossed(self) -> np.ndarray:
        """For each view, where its rays begin and end among the slices, also beyond the volume."""
        source, _, _, up = self.frames[:, :, None]
        cells = self.cells(np.linspace(-0.5, 0.5, 5) * self.bins)
        ends = np.hstack([cells + side * self.detector_rows * up for side in (-0.5, 0.5)])
        rays = ends - source if not self.is_parallel else source + 0 * ends
        run = np.maximum(_length(rays[..., :2]), 1e-9 * _length(rays))
        slopes = rays[..., 2] / run
        nearest = ends[..., 2] - slopes * _dot(ends[..., :2], rays[..., :2]) / run
        reach = np.abs(slopes) * self.radius
        heights = np.stack([(nearest - reach).min(1), (nearest + reach).max(1)], 1)
        return heights / self.pixel_size + (self.slices - 1) / 2

    def with_views(self, views: Any) -> Self:
        subset = copy.copy(super().with_views(views))
        subset._store(vectors=tuple(map(tuple, np.array(self.vectors)[views].tolist())))
        return subset

    def to_dict(self) -> dict[str, Any]:
        kept = "bins", "detector_rows", "pixel_size", "detector", *["blur"] * bool(self.blur)
        return {
            "beam": "parallel" if self.is_parallel else "cone" if self.is_volume else "fan",
            "shape": list(self.shape),
            **{name: getattr(self, name) for name in kept},
            "vectors": [*map(list, self.vectors)],
        }

    def __repr__(self) -> str:
        shown = self.to_dict() | {"vectors": f"<{self.views} views>"}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    @property
    def _directions(self) -> np.ndarray:
        source, centre, *_ = self.frames
        return -source if self.is_parallel else centre - source

    @property
    def _crossings(self) -> np.ndarray:
        """The point of each central ray that is nearest to the axis."""
        centre, rays = self.frames[1], self._directions
        weighed = rays * (1, 1, _STEEP)
        return centre - rays * (_dot(centre, weighed) / _dot(rays, weighed))[:, None]

    @property
    def _bending(self) -> tuple[np.ndarray, np.ndarray]:
        """A curved detector's axis, and the angle around it from bin to bin."""
        source, centre, across, up = self.frames
        axis = up / _length(up)[:, None]
        tangent = np.cross(axis, centre - source)
        return axis, (_dot(across, tangent) / _dot(tangent, tangent))[:, None]

    def _with_frames(self, frames: np.ndarray, **changes: Any) -> Self:
        kept = frames if self.is_volume else frames[:3, :, :2]
        return replace(self, vectors=np.hstack([*kept]), **changes)

    def _shadow(self) -> float:
        return math.inf


@dataclass(frozen=True, kw_only=True, repr=False)
class VectorSlice(VectorBeam):
    """The same for one slice, with (views, 6) vectors as in `fanflat_vec` or `parallel_vec`."""

    beam: ClassVar[str] = "slice_vectors"
    is_volume: ClassVar[bool] = False

    detector_rows: int = 1

    @property
    def frames(self) -> np.ndarray:
        frames = np.zeros((4, len(self.vectors), 3))
        frames[:3, :, :2] = np.reshape(self.vectors, (-1, 3, 2)).transpose(1, 0, 2)
        frames[3] = self.pixel_size * _UP
        return frames

    @property
    def views_by_side(self) -> float:
        return self.views / max(self.shape)

    @property
    def plane(self) -> Geometry:
        return self


BEAMS.update({kind.beam: kind for kind in (VectorBeam, VectorSlice)})


def _checked_vectors(given: Any, count: int) -> tuple[tuple[float, ...], ...]:
    try:
        vectors = np.array(given.tolist() if hasattr(given, "tolist") else given, float)
    except (TypeError, ValueError):
        vectors = np.empty(0)
    if vectors.shape[1:] != (count,) or not vectors.size:
        raise ValueError(f"vectors must list {count} numbers a view, got shape {vectors.shape}")
    if not (is_finite := np.isfinite(vectors).all(1)).all():
        raise ValueError(f"The vectors of view {is_finite.argmin()} are NaN or infinite")
    return tuple(map(tuple, vectors.tolist()))


def _turned(vectors: np.ndarray, axis: np.ndarray, angle: Any) -> np.ndarray:
    """Around a unit vector, by Rodrigues' formula."""
    along = axis * _dot(vectors, axis)[..., None]
    return along + (vectors - along) * np.cos(angle) + np.cross(axis, vectors) * np.sin(angle)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first * second).sum(-1)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
