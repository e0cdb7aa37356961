"""A region of interest: a box of the grid, reconstructed without the work of the whole.

Filtered backprojection needs only the box. The default method takes its first rounds on the whole
grid, since rays cross all of it. What then lies outside the box is subtracted from them.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn import functional

from qct_torch.checks import range_parsed
from qct_torch.geometry import Crop, Geometry
from qct_torch.methods.default.start import grey_range
from qct_torch.methods.traits import traits_of
from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import in_true_shape
from qct_torch.rounds.job import Estimate, Gauge, Job

_LOOSENESS, _FIRST_SHARE = 3, 0.5  # on the tolerance of those first rounds; their usual work
_MARGIN, _LEAST_MARGIN = 1 / 32, 6  # of the grid's side, and in pixels
_MOST_SHARE = 0.5  # of the grid's pixels; a larger box is no quicker than the whole


class Box(NamedTuple):
    """Rows and columns of a grid."""

    rows: range
    cols: range

    @classmethod
    def of(cls, region: Any, shape: tuple[int, ...]) -> "Box":
        """From the value of `region`: two ranges such as "100:300", or two slices."""
        region = [":", ":"] if region is None else region
        if not isinstance(region, list | tuple) or len(region) != 2:
            raise ValueError(f"region must be [rows,cols], as in [100:300,50:250], got {region!r}")
        return cls(*map(_range, ("rows", "columns"), region, shape[-2:]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    def __str__(self) -> str:
        return f"rows {self.rows[0]} to {self.rows[-1]}, columns {self.cols[0]} to {self.cols[-1]}"

    def cut(self, images: Any) -> Any:
        return images[..., self.rows.start : self.rows.stop, self.cols.start : self.cols.stop]

    def grown(self, margin: int, shape: tuple[int, ...]) -> "Box":
        lines = zip(self, shape[-2:], strict=True)
        return Box(
            *(range(side)[max(0, at.start - margin) : at.stop + margin] for at, side in lines)
        )

    def centred_in(self, shape: tuple[int, ...], larger: tuple[int, ...]) -> "Box":
        """The same pixels, after the grid has grown on all sides."""
        steps = ((new - old) // 2 for old, new in zip(shape[-2:], larger[-2:], strict=True))
        moved = zip(self, steps, strict=True)
        return Box(*(range(at.start + step, at.stop + step) for at, step in moved))

    def geometry(self, whole: Geometry) -> Geometry:
        lines = zip(self, whole.shape[-2:], strict=True)
        down, right = ((at.start + at.stop - side) / 2 for at, side in lines)
        crop = Crop(right, -down, whole.side)
        return replace(whole, shape=(*whole.shape[:-2], *self.shape), crop=crop)

    def pasted(self, images: Tensor, shape: tuple[int, ...]) -> Tensor:
        """With zeros around them."""
        rows, cols = self
        return functional.pad(
            images, (cols.start, shape[-1] - cols.stop, rows.start, shape[-2] - rows.stop)
        )


def solved_box(box: Box, geometry: Geometry, method: Mapping[str, Any]) -> Box | None:
    """The box with the margin that the method needs, or None if it must solve the whole grid."""
    traits, shape = traits_of(method), geometry.shape[-2:]
    if not geometry.is_known or box.shape == shape:
        return None
    if traits.is_direct:
        return box
    if not traits.verdict or method.get("materials") is not None:
        return None
    solved = box.grown(max(_LEAST_MARGIN, round(_MARGIN * max(shape))), shape)
    return solved if math.prod(solved.shape) <= _MOST_SHARE * math.prod(shape) else None


def share_of_work(box: Box, geometry: Geometry, method: Mapping[str, Any]) -> float:
    """Roughly, of the work on the whole grid."""
    if not (solved := solved_box(box, geometry, method)):
        return 1
    first = 0 if traits_of(method).is_direct else _FIRST_SHARE
    return first + math.prod(solved.shape) / math.prod(geometry.shape[-2:])


def within(
    box: Box, job: Job, method: Mapping[str, Any], solve: Callable[..., tuple[Estimate, Job]]
) -> tuple[Estimate, Job]:
    """Layers of the whole grid that are right within the box, and the job that made those."""
    A, traits = job.projector, traits_of(method)
    is_native = job.sinogram.is_cpu and A.backend in ("auto", "native")
    if not (solved := solved_box(box, A.geometry, method)) or not is_native:
        return solve(job)
    shape, inner = A.geometry.shape, solved.geometry(A.geometry)
    backend = "fourier" if A.is_transform else "native"
    part = replace(job, projector=Projector(inner, A.kernel, backend), start=None)
    outside = job.sinogram.new_zeros(())
    if not traits.is_direct:
        rough = {"tolerance": _LOOSENESS * method["tolerance"], "uncertainty": False, "prior": None}
        outside = solve(replace(job, may_withhold=False), **rough)[0].image
        part.start = solved.cut(outside).clone()
        if not (job.gauge and job.gauge.grey):  # the box may hold nothing typical
            part.gauge = replace(job.gauge or Gauge(0), grey=grey_range(outside))
        solved.cut(outside).zero_()
        part.sinogram = job.sinogram - A.project(outside)
    if (report := job.callback) is not None:
        part.callback = lambda at: report(replace(at, image=solved.pasted(at.image, shape)))
    estimate, part = solve(part)
    layers = {name: own for name, own in vars(estimate).items() if own is not None}
    layers = {
        name: solved.pasted(in_true_shape(layers[name], inner.shape), shape) for name in layers
    }
    return Estimate(**layers | {"image": layers["image"] + outside}), part


def _range(name: str, value: Any, side: int) -> range:
    given = range_parsed(value)
    if not isinstance(given, slice | range) or given.step not in (None, 1):
        raise ValueError(f"region's {name} must be a range such as 100:300, got {value!r}")
    own = range(side)[given.start : given.stop]
    if not own or max(abs(given.start or 0), abs(given.stop or 0)) > side:
        raise ValueError(
            f"region's {name} {given.start or 0}:{side if given.stop is None else given.stop} "
            f"must lie within the image's {side}, which count after binning= and size=, "
            "and must not be empty"
        )
    return own
