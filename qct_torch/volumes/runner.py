"""Reconstruct a scan in batches or slabs. A batch is a slab whose slices share nothing."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch import memory
from qct_torch.checks import flag, whole
from qct_torch.config import options
from qct_torch.geometry import ConeBeam, Geometry, ParallelBeam
from qct_torch.learning.options import determinism, seeded
from qct_torch.methods.traits import Cost, cost_of, traits_of
from qct_torch.operators.projector import Projector
from qct_torch.reconstruction.api import reconstruct
from qct_torch.reconstruction.enlarged_grid import enlarged, parts
from qct_torch.reconstruction.inputs import checked_job, require_geometry
from qct_torch.reconstruction.long_objects import RowReader, judged_part, slices_needed
from qct_torch.reconstruction.memory_plan import Budget
from qct_torch.reconstruction.region import Box
from qct_torch.reconstruction.result import Reconstruction
from qct_torch.rounds.job import Gauge, Step
from qct_torch.runs.method_choice import chosen_method
from qct_torch.scans import ScanSource
from qct_torch.scans.formats.recording import ScanError
from qct_torch.solvers.api import make_solver
from qct_torch.volumes.coarse_volume import Surroundings, sharpened
from qct_torch.volumes.shared_estimates import measured_extent, measured_gauge
from qct_torch.volumes.slab_plan import Cutter, Plan, Slab, hull
from qct_torch.volumes.writers import Layers, layers_of

# A method may never build the whole matrix, which can be far larger than all else it needs.
_MOST_SCORED_VIEWS = 16
# Beside the method's arrays: the scan as it is read and scored, and the layers to be saved.
_HELD_IMAGES, _HELD_SINOGRAMS = 1, 5
_MOST_BINNING = 64
_ROUNDS_FROM_COARSE = 0.65  # of those from FDK


class Runner:
    """A scan with the settings and the one projector that all its slices share.

    Attributes:
        geometry: Of what a method takes at once: a slice, a stack under one prior, or a cone.
        box: The rows and columns that are kept.
        plan: Until it is set, the one slab is the whole scan.
        device: Where the work is done.
    """

    def __init__(self, source: ScanSource, kernel: str, config: Mapping[str, Any]) -> None:
        self.source, self.projector = source, Projector(source.geometry, kernel, config["backend"])
        self.method, self.solver = chosen_method(config), make_solver(config["solver"])
        self.seed, self.trainer = whole("seed", config["seed"], 0), config["trainer"]
        self.extend, self.device = flag("extend", config.get("extend", True)), torch.device("cpu")
        self.dtype = torch.float64 if "64" in str(self.trainer["precision"]) else torch.float32
        views = source.geometry.views
        self.scored_views = list(range(0, views, math.ceil(views / _MOST_SCORED_VIEWS)))

        self.cone = source.geometry if isinstance(source.geometry, ConeBeam) else None
        self.is_direct, self._row = traits_of(self.method).is_direct, lru_cache(32)(self._probed)
        require_geometry(self.method, source.geometry)
        self.cutter = self._cut(config)
        require_geometry(self.method, self.geometry)
        self.region = config.get("region")
        self.box = Box.of(self.region, self.geometry.shape)
        self._ahead: dict[range, Future[Any]] = {}
        self.slices, self.plan = len(self.cutter.wanted), Plan(*[self.cutter.geometry.slices] * 2)

    def _cut(self, config: Mapping[str, Any]) -> Cutter:
        """It also settles the `geometry`, with room for a long object."""
        source = self.source
        wanted = source.wanted.tolist() if self.cone else range(len(source))
        if self.cone and self.extend and not self.is_direct:
            needed = slices_needed(self.cone, self._row)
            if len(needed) > self.cone.slices:
                self.cone = self.cone.part(needed, range(len(source)))
                wanted = [at - needed.start for at in wanted]
        is_stack = flag("volume", config.get("volume", False)) and len(source) > 1
        plane = source.geometry
        if not (plane.is_known or is_stack):  # its slices are only counted
            plane = ParallelBeam(shape=plane.shape, angles=[0], bins=plane.bins)
        whole_scan = self.cone or plane.stacked(len(source))
        self.geometry = whole_scan if self.cone or is_stack else source.geometry
        return Cutter(whole_scan, wanted, self.is_direct or not self.geometry.is_volume)

    @cached_property
    def budget(self) -> Budget:
        return self._budget_for(self.geometry)

    def _budget_for(self, geometry: Geometry) -> Budget:
        """A method may take more for each voxel of a small volume than of a large one."""
        cost = cost_of(self.method, geometry)
        held = Cost(cost.images + _HELD_IMAGES, cost.sinograms + _HELD_SINOGRAMS, cost.passes)
        return Budget(held, self.dtype, self.device)

    def fitted_plan(self, most: int | None, processes: int, sharing: int) -> Plan:
        """For so many `processes`, of which some are `sharing` this machine. None is left idle."""
        budget = replace(self.budget, processes=sharing)
        if not self.geometry.is_volume:
            share = math.ceil(self.slices / processes) if processes > 1 else math.inf
            return Plan(width := most or budget.widest_batch(self.projector, share), width)
        room = budget.room_for_slab()
        plan = self.cutter.plan(lambda slab: self._bytes(slab) <= room, most)
        if not any(slab.rest for slab in self.cutter.slabs(plan)):
            return plan
        for binning in range(2, _MOST_BINNING):
            coarse = self._surroundings(plan := plan._replace(binning=binning)).geometry
            if self._budget_for(coarse).bytes(self._roomy(coarse)) <= room:
                break
        return plan

    def require_memory(self) -> None:
        cure = (
            "Use binning=, views= or a smaller size=. An unfinished run keeps the slabs that it "
            "began with, unless overwrite=true."
        )
        geometry = self._roomy(self.largest_call()[0].geometry)
        self._budget_for(geometry).require(geometry, cure=cure * geometry.is_volume)

    def batches(self) -> list[range]:
        return self.cutter.batches(self.plan.core)

    def largest_call(self) -> tuple[Projector, int]:
        """The projector of the largest batch, and how many images it takes at once."""
        if not self.geometry.is_volume:
            return self.projector, min(self.plan.core, self.slices)
        return self._projector(max(self.cutter.slabs(self._plan), key=self._bytes)), 1

    def effort(self, turns: int) -> float:
        """So many batches and the coarse volume, in typical runs of the largest batch."""
        if not (turns and self.plan.binning):
            return turns
        sizes = self._surroundings(self.plan).geometry.shape, self.largest_call()[0].geometry.shape
        share = _ROUNDS_FROM_COARSE if self._starts_from_coarse else 1
        return turns * share + math.prod(sizes[0]) / math.prod(sizes[1])

    def shown_row(self, index: int) -> int:
        """The detector row that sees a slice."""
        if not self.cone:
            return index
        slice_centre, row_centre, slope, _ = self.cone.axial
        row = round(row_centre + (self.cutter.wanted[index] - slice_centre) * slope)
        return min(max(0, row), len(self.source) - 1)

    def reconstruct(
        self, batch: range, callback: Callable[[Step], None], following: range | None = None
    ) -> Iterator[tuple[int, Layers, dict[str, Any]]]:
        """Yield each slice's index, layers and record. The `following` batch is read meanwhile."""
        slab, is_volume = self.cutter.slab(batch, self._plan.depth), self.geometry.is_volume
        if is_volume and len(batch) < self.slices and isinstance(self.method.get("materials"), int):
            warnings.warn(
                "Each slab finds its own levels, so labels may differ between slabs. "
                "To prevent that, give materials= a list of attenuation values.",
                stacklevel=2,
            )
        if is_volume and not memory.fits(2 * self._bytes(slab)):
            memory.leave_no_gaps()
        if following is not None and not self._can_read_ahead:
            following = None
        outside = self._outside(slab) if slab.rest else 0
        ahead = self._ahead.pop(batch, None)
        measured, weights, counts = ahead.result() if ahead else self.read(slab.rows, slab.views)
        projector, shape = self._projector(slab), measured.shape
        rays, gains = (
            part.view(-1, *projector.ray_shape) for part in (measured - outside, weights)
        )
        del outside, ahead
        # One dead detector row must not keep the rest of a volume from ever finishing.
        for place in (~gains.flatten(1).any(1)).nonzero().flatten().tolist():
            what = "A slab" if is_volume else f"Slice {batch[place]}"
            warnings.warn(f"{what} has no usable ray and is left at 0.", stacklevel=2)
            rays[place], gains[place] = 0, 1
        memory.return_freed()
        gauge = self._shared(slab)
        with ThreadPoolExecutor(1) as reader:
            if following is not None:
                later = self.cutter.slab(following, self._plan.depth)
                self._ahead = {following: reader.submit(self.read, later.rows, later.views)}
            given = {"callback": callback, "gauge": gauge, "start": self._start(slab)}
            result = self.run(rays, projector, gains, region=self.region, **given)
        residuals: Sequence[float | None] = [None] * len(slab.solved)
        if self.region is None:  # a box alone explains no ray
            residuals = self._residuals(
                slab, projector, result.image, rays, measured, gains.view(shape)
            )
        layers = layers_of(result)
        for index in batch:
            place = self.cutter.wanted[index] - slab.solved.start
            own = {name: layer[(0,) * is_volume][place] for name, layer in layers.items()}
            # Each detector row's masked rays count for one slice, although slabs share rows.
            rows = [at for at, row in enumerate(slab.rows) if self._owners[row] == index]
            record = slice_record(result, place * (not is_volume), own["image"], residuals[place])
            masked = {name: int(sum(row[at] for at in rows)) for name, row in counts.items()}
            yield index, own, record | {"seconds": result.seconds / len(batch), "counts": masked}

    def read(
        self, rows: range, views: Sequence[int] = ()
    ) -> tuple[Tensor, Tensor, Mapping[str, Any]]:
        """The sinogram, its weights, and the counts of masked rays. By default of all views."""
        scan = self.source.rays(rows.start, rows.stop, views)
        sinogram = scan.sinogram.to(self.device, self.dtype)
        weights = torch.ones_like(sinogram) if scan.weights is None else scan.weights.to(sinogram)
        return sinogram, weights, scan.counts

    def run(self, rays: Tensor, A: Projector, weights: Tensor, **changes: Any) -> Reconstruction:
        if isinstance(prior := self.method.get("prior"), torch.nn.Module):
            prior.to(rays.device)
        keys = {
            key: getattr(self, key) for key in ("method", "solver", "seed", "trainer", "extend")
        }
        with seeded(self.seed), determinism(self.trainer.get("deterministic")):
            return reconstruct(rays, A, weights=weights, **keys | changes)

    @cached_property
    def _can_read_ahead(self) -> bool:
        """Torch gives the reading thread as many helpers as the main one has."""
        projector, images = self.largest_call()
        needed = self.budget.bytes(self._roomy(projector.geometry), images, projector)
        return memory.has_room_for_threads(torch.get_num_threads(), beside=needed)

    @cached_property
    def _owners(self) -> list[int]:
        middles = np.array([self.shown_row(index) for index in range(self.slices)])
        return [int(np.abs(middles - row).argmin()) for row in range(len(self.source))]

    def _residuals(
        self,
        slab: Slab,
        A: Projector,
        image: Tensor,
        rays: Tensor,
        measured: Tensor,
        weights: Tensor,
    ) -> list[float | None]:
        """By slice. A cone's is over the rows that cross no unknown slice, if they are many."""
        views = self.scored_views
        error = A.kept_for(A.geometry.with_views(views))(image.detach()) - rays[..., views, :]
        misfit, signal = (
            (weights[:, views] * part.double() ** 2).sum((1, 2))
            for part in (error.flatten(0, -3), measured[:, views])
        )
        if self.cone:
            seen = (self.cone.slices_seen(range(row, row + 1)) for row in slab.rows)
            rows = [at for at, own in enumerate(seen) if hull([own, slab.crossed]) == slab.crossed]
            if 2 * len(rows) < len(slab.rows):
                return [None] * len(slab.solved)
            misfit, signal = (
                part[rows].sum().expand(len(slab.solved)) for part in (misfit, signal)
            )
        return torch.where(signal > 0, misfit / signal, 0).sqrt().tolist()

    def _projector(self, slab: Slab) -> Projector:
        if self.cone:
            return self.projector.with_geometry(self.cone.part(slab.solved, slab.rows))
        return (
            self.projector.stacked(len(slab.solved)) if self.geometry.is_volume else self.projector
        )

    def _probed(self, row: int) -> tuple[Tensor, Tensor]:
        """A faulty row is refused only if a slab needs it."""
        try:
            sinogram, weights, _ = self.read(range(row, row + 1))
        except ScanError:
            sinogram = weights = torch.zeros(1, *self.source.geometry.sinogram_shape[-2:])
        return sinogram[0].cpu().to(self.dtype), weights[0].cpu().to(self.dtype)

    @property
    def _plan(self) -> Plan:
        """Without a coarse volume a slab solves all that it crosses, whatever depth was stored."""
        return self.plan if self.plan.binning else self.plan._replace(depth=self.geometry.slices)

    def _bytes(self, slab: Slab) -> float:
        plane, count = self.geometry.plane, len(slab.solved)
        own = self.cone.part(slab.solved, slab.rows) if self.cone else plane.stacked(count)
        images, sinograms, _ = self._budget_for(own).cost
        cost = Cost(images * count, sinograms * len(slab.rows))
        return replace(self.budget, cost=cost).bytes(self._roomy_plane)

    @cached_property
    def _roomy_plane(self) -> Geometry:
        return self._roomy(self.geometry.plane)

    def _roomy(self, geometry: Geometry) -> Geometry:
        extent = 0 if self.cutter.is_direct else self._extent
        return enlarged(geometry, extent) if extent else geometry

    @cached_property
    def _seeing_rows(self) -> tuple[RowReader, int]:
        slices = range(self.geometry.slices)
        rows = self.cone.rows_seeing(slices) if self.cone else slices
        return lambda at: self._row(rows[at]), len(rows)

    @cached_property
    def _extent(self) -> float:
        if not (self.extend and self.geometry.is_known):
            return 0.0
        return measured_extent(*self._seeing_rows, self.geometry.plane, self.is_direct)

    def _shared(self, slab: Slab) -> Gauge | None:
        return self._judged_gauge if len(slab.solved) < self.geometry.slices else None

    @cached_property
    def _gauge(self) -> Gauge:
        if self.is_direct:
            return Gauge(self._extent)
        plane = Projector(self.geometry.plane, self.projector.kernel)
        return measured_gauge(*self._seeing_rows, plane, self._extent)

    @cached_property
    def _judged_gauge(self) -> Gauge:
        """With the verdict on a part of the volume, by a method that gives one."""
        if (verdict := traits_of(self.method).verdict) is None:
            return self._gauge
        slab, rays, weights = self._judged_part()
        if not weights.any():
            return self._gauge
        projector = self._projector(slab)
        _, job = checked_job(rays.to(self.device), projector, weights, None, None, self.seed)
        roomy = next(parts(replace(job, gauge=self._gauge), self.method, extend=True)).job
        return replace(self._gauge, verdict=verdict(roomy, options(self.method)))

    def _judged_part(self) -> tuple[Slab, Tensor, Tensor]:
        slices, rows = judged_part(self.geometry, self._row)
        rays, weights = map(torch.stack, zip(*map(self._row, rows), strict=True))
        return Slab(slices, rows, slices), rays, weights

    def _surroundings(self, plan: Plan) -> Surroundings:
        assert self.cone
        needed = hull([slab.crossed for slab in self.cutter.slabs(plan)])
        return Surroundings(self.cone, self.cutter.around(needed), plan.binning)

    def _outside(self, slab: Slab) -> Tensor:
        return self._surroundings(self.plan).projected(self._coarse, slab, self.projector.kernel)

    @property
    def _starts_from_coarse(self) -> bool:
        """Only a method that goes on until it settles does, so that its start hardly shows."""
        settles = traits_of(self.method).verdict and self.method.get("materials") is None
        return bool(self.plan.binning and settles)

    def _start(self, slab: Slab) -> Tensor | None:
        if not self._starts_from_coarse:
            return None
        return self._surroundings(self.plan).fine(self._coarse, slab.solved)

    @cached_property
    def _coarse(self) -> Tensor:
        """Every process finds the same one. Like a start image, it costs no solver's calls."""
        surroundings = self._surroundings(self.plan)
        rays, weights = surroundings.rays(lambda rows: self.read(rows)[:2])
        plain = {"uncertainty": False, "noise": None, "materials": None}
        found = self.run(
            rays,
            Projector(surroundings.geometry, "strip"),
            weights,
            method=self.method | {key: plain[key] for key in plain if key in self.method},
            solver=None,
            gauge=replace(self._gauge, grey=None, noise=None),
        )
        return sharpened(found.image)


def slice_record(result: Reconstruction, place: int, image: Any, residual: Any) -> dict[str, Any]:
    """For one slice of a result, from the image or volume at `place`."""
    rows = (
        {key: own if key == "round" else own[place] for key, own in row.items()}
        for row in result.history
    )
    history = [row for row in rows if row["seconds"] is not None]
    extremes = {"minimum": float(image.min()), "maximum": float(image.max())}
    return {
        "metrics": {"relative_residual": residual, "rounds": len(history), **extremes},
        "levels": history[-1].get("levels") if history else None,
        "settings": result.settings | {"extent": result.settings["extent"][place]},
        "history": history,
    }
