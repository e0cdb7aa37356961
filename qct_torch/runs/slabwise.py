"""Reconstruct a cone beam, or a stack under one prior, a slab at a time."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch import memory
from qct_torch.checks import flag
from qct_torch.geometry import ConeBeam, Geometry, SliceStack
from qct_torch.methods.cost import SHARE, array_bytes
from qct_torch.methods.extension import enlarged
from qct_torch.methods.gauge import judged, measured_gauge
from qct_torch.methods.intake import checked_job, require_geometry
from qct_torch.methods.job import Gauge, Step
from qct_torch.methods.traits import traits_of
from qct_torch.methods.volume_parts import judged_part, slices_needed
from qct_torch.operators.projector import Projector
from qct_torch.runs.slabs import Cutter, Plan, Slab, hull
from qct_torch.runs.slicewise import Slicewise, slice_record
from qct_torch.runs.stacks import Layers, layers_of
from qct_torch.runs.surroundings import Surroundings
from qct_torch.scans import ScanSource
from qct_torch.scans.formats.recording import ScanError

_CPU = torch.device("cpu")
_MOST_BINNING = 64


def work_for(source: ScanSource, kernel: str, config: Mapping[str, Any]) -> Slicewise:
    is_stack = flag("volume", config.get("volume", False)) and len(source) > 1
    return (Slabwise if source.geometry.is_volume or is_stack else Slicewise)(
        source, kernel, config
    )


class Slabwise(Slicewise):
    """A batch is the core of a slab. Until `plan` is set, the one slab is the whole volume."""

    def __init__(self, source: ScanSource, kernel: str, config: Mapping[str, Any]) -> None:
        super().__init__(source, kernel, config)
        geometry = source.geometry
        self.cone = geometry if isinstance(geometry, ConeBeam) else None
        self.geometry = self.cone or SliceStack.of(geometry, len(source))
        require_geometry(self.method, self.geometry)
        wanted = source.wanted.tolist() if self.cone else range(len(source))
        is_direct = traits_of(self.method).is_direct
        if self.cone and self.extend and not is_direct:
            needed = slices_needed(self.cone, self._row)
            if len(needed) > self.cone.slices:
                self.geometry = self.cone = self.cone.part(needed, range(len(source)))
                wanted = [at - needed.start for at in wanted]
        self.slices = len(wanted)
        self.cutter = Cutter(self.geometry, wanted, is_direct)
        self.plan = Plan(self.geometry.slices, self.geometry.slices)

    def fitted_plan(self, most: int | None, processes: int) -> Plan:
        """For each of so many processes on this machine."""
        room = SHARE * memory.available() / processes
        plan = self.cutter.plan(lambda slab: self._bytes(slab) <= room, most)
        if not any(slab.rest for slab in self.cutter.slabs(plan)):
            return plan
        for binning in range(2, _MOST_BINNING):
            coarse = self._surroundings(plan := plan._replace(binning=binning)).geometry
            if array_bytes(self.cost, self._roomy(coarse), self.dtype) <= room:
                break
        return plan

    def require_memory(self) -> None:
        slab = self._largest()
        memory.require(
            self._bytes(slab),
            "A slab of {} slice(s) of {}×{} from {} detector row(s)".format(
                len(slab.solved), *self.geometry.shape[1:], len(slab.rows)
            ),
            "Use binning=, views= or a smaller size=. An unfinished run keeps the slabs that it "
            "began with, unless overwrite=true.",
        )

    def batches(self, width: int) -> list[range]:
        return self.cutter.batches(width)

    def largest_call(self, width: int) -> tuple[Projector, int]:
        return self._projector(self._largest()), 1

    def shown_row(self, index: int) -> int:
        if not self.cone:
            return index
        slice_centre, row_centre, slope, _ = self.cone.axial
        row = round(row_centre + (self.cutter.wanted[index] - slice_centre) * slope)
        return min(max(0, row), len(self.source) - 1)

    def reconstruct(
        self, batch: range, device: torch.device, callback: Callable[[Step], None]
    ) -> Iterator[tuple[int, Layers, dict[str, Any]]]:
        slab = self.cutter.slab(batch, self._plan.depth)
        is_whole = len(slab.solved) == self.geometry.slices
        if len(batch) < self.slices and isinstance(self.method.get("materials"), int):
            warnings.warn(
                "Each slab finds its own levels, so labels may differ between slabs. "
                "To prevent that, give materials= a list of attenuation values.",
                stacklevel=2,
            )
        if not memory.fits(2 * self._bytes(slab)):
            memory.leave_no_gaps()
        outside = self._outside(slab).to(device) if slab.rest else 0
        measured, weights, counts = self.read(slab.rows, device)
        if not weights.any():
            warnings.warn("A slab has no usable ray and is left at 0.", stacklevel=2)
            measured, weights, outside = 0 * measured, weights + 1, 0
        rays, projector = measured - outside, self._projector(slab)
        memory.return_freed()
        gauge = None if is_whole else self._judged_gauge
        result = self.run(rays[None], projector, weights[None], callback=callback, gauge=gauge)
        layers, volume = layers_of(result), result.image[0]
        if self.cone:
            residual = self._residual(slab, projector, volume, rays, measured, weights)
            residuals: Sequence[float | None] = [residual] * len(volume)
        else:
            residuals = self.relative_residuals(volume, rays, weights)
        for index in batch:
            place = self.cutter.wanted[index] - slab.solved.start
            own = {name: layer[0, place] for name, layer in layers.items()}
            rows = self._counted_rows(index, slab)
            masked = {name: int(sum(row[at] for at in rows)) for name, row in counts.items()}
            yield index, own, slice_record(result, 0, own, residuals[place], len(batch), masked)

    def _counted_rows(self, index: int, slab: Slab) -> list[int]:
        """Each detector row's masked rays count for one slice, although slabs share rows."""
        return [at for at, row in enumerate(slab.rows) if self._owners[row] == index]

    @cached_property
    def _owners(self) -> list[int]:
        middles = np.array([self.shown_row(index) for index in range(self.slices)])
        return [int(np.abs(middles - row).argmin()) for row in range(len(self.source))]

    def _residual(
        self,
        slab: Slab,
        projector: Projector,
        volume: Tensor,
        rays: Tensor,
        measured: Tensor,
        weights: Tensor,
    ) -> float | None:
        """Over the rows whose rays cross no slice that is unknown. None if those are few."""
        assert self.cone
        seen = (self.cone.slices_seen(range(row, row + 1)) for row in slab.rows)
        rows = [at for at, part in enumerate(seen) if hull([part, slab.crossed]) == slab.crossed]
        if 2 * len(rows) < len(slab.rows):
            return None
        views = self.scored_views
        error = projector.with_geometry(projector.geometry.with_views(views))(volume.detach())
        misfit, signal = (
            float((weights[:, views] * part.double() ** 2)[rows].sum())
            for part in (error - rays[:, views], measured[:, views])
        )
        return math.sqrt(misfit / signal) if signal else 0.0

    def _projector(self, slab: Slab) -> Projector:
        if self.cone:
            return self.projector.with_geometry(self.cone.part(slab.solved, slab.rows))
        return self.projector.stacked(len(slab.solved))

    def _row(self, row: int) -> tuple[Tensor, Tensor]:
        """For a probe. A faulty row is refused only if a slab needs it."""
        try:
            sinogram, weights, _ = self.read(range(row, row + 1), _CPU)
        except ScanError:
            blank = torch.zeros(self.geometry.plane.sinogram_shape, dtype=self.dtype)
            return blank, blank
        return sinogram[0], weights[0]

    @property
    def _plan(self) -> Plan:
        """Without a coarse volume a slab solves all that it crosses, whatever depth was stored."""
        return self.plan if self.plan.binning else self.plan._replace(depth=self.geometry.slices)

    def _largest(self) -> Slab:
        return max(self.cutter.slabs(self._plan), key=self._bytes)

    def _bytes(self, slab: Slab) -> float:
        cost, plane = self.cost, self._roomy_plane
        images = cost.images * len(slab.solved)
        cost = cost._replace(images=images, sinograms=cost.sinograms * len(slab.rows))
        return array_bytes(cost, plane, self.dtype)

    @cached_property
    def _roomy_plane(self) -> Geometry:
        return self._roomy(self.geometry.plane)

    def _roomy(self, geometry: Geometry) -> Geometry:
        extent = self._gauge.extent
        return enlarged(geometry, extent) if extent and not self.cutter.is_direct else geometry

    @cached_property
    def _gauge(self) -> Gauge:
        slices = range(self.geometry.slices)
        rows = self.cone.rows_seeing(slices) if self.cone else slices
        return measured_gauge(
            lambda at: self._row(rows[at]),
            len(rows),
            Projector(self.geometry.plane, self.projector.kernel),
            self.extend,
            self.cutter.is_direct,
        )

    @cached_property
    def _judged_gauge(self) -> Gauge:
        if not traits_of(self.method).verdict:
            return self._gauge
        slices, rows = judged_part(self.geometry, self._row)
        rays, weights = map(torch.stack, zip(*map(self._row, rows), strict=True))
        if not weights.any():
            return self._gauge
        projector = self._projector(Slab(slices, rows, slices))
        job = checked_job(rays, projector, weights, None, None, self.seed)[1]
        return judged(self._gauge, job, self.method)

    def _surroundings(self, plan: Plan) -> Surroundings:
        assert self.cone
        needed = hull([slab.crossed for slab in self.cutter.slabs(plan) if slab.rest])
        return Surroundings(self.cone, self.cutter.around(needed), plan.binning)

    def _outside(self, slab: Slab) -> Tensor:
        return self._surroundings(self.plan).projected(self._coarse, slab, self.projector.kernel)

    @cached_property
    def _coarse(self) -> Tensor:
        """Every process finds the same one. Like a start image, it costs no solver's calls."""
        surroundings = self._surroundings(self.plan)
        rays, weights = surroundings.rays(lambda rows: self.read(rows, _CPU)[:2])
        plain = {"uncertainty": False, "noise": None, "materials": None}
        return self.run(
            rays,
            Projector(surroundings.geometry, "strip"),
            weights,
            method=self.method | {key: plain[key] for key in plain if key in self.method},
            solver=None,
            gauge=replace(self._gauge, grey=None, noise=None),
        ).image
