"""A volume on any orbit. A helix' slabs each take the views that see them, with all rows."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from qct_torch.methods.default.start import grey_range
from qct_torch.operators.projector import Projector
from qct_torch.orbits import VectorBeam
from qct_torch.priors.noise import measured_noise
from qct_torch.reconstruction.any_orbit import room_for, widened
from qct_torch.reconstruction.long_objects import OVERLAP
from qct_torch.rounds.job import Gauge
from qct_torch.scans import ScanSource
from qct_torch.volumes.runner import Runner
from qct_torch.volumes.slab_plan import Cutter, Slab, hull


class OrbitCutter(Cutter):
    geometry: VectorBeam

    def around(self, core: range, depth: int | None = None) -> Slab:
        near, (low, high) = self._widened(core, OVERLAP), self._crossed
        sees = (low < near.stop) & (high > near.start)
        views = np.flatnonzero(sees | ~sees.any())
        solved = hull([near, range(low[views].min(), high[views].max())])
        return Slab(solved, range(self.geometry.detector_rows), solved, tuple(views.tolist()))

    @cached_property
    def _crossed(self) -> np.ndarray:
        """By view, the first slice that its rays cross and the one after the last."""
        ends = np.floor(self.geometry.slices_crossed()) + np.array([0, 2])
        return ends.clip(0, self.geometry.slices).astype(int).T


class OrbitRunner(Runner):
    geometry: VectorBeam

    def _cut(self, config: Mapping[str, Any]) -> OrbitCutter:
        scan: Any = self.source.geometry
        self.room = room_for(scan, self.source.detector_rows, self.extend)
        self.geometry = widened(scan, 0, self.room.ends)
        return OrbitCutter(self.geometry, (self.source.wanted + self.room.ends).tolist(), False)

    def shown_row(self, index: int) -> int:
        return len(self.source) // 2

    @cached_property
    def _owners(self) -> list[int]:
        return [self.slices // 2] * len(self.source)

    def _residuals(
        self,
        slab: Slab,
        A: Projector,
        image: Tensor,
        rays: Tensor,
        measured: Tensor,
        weights: Tensor,
    ) -> list[float | None]:
        """Over all the slab's rays, unless the room at its sides took some of them."""
        error = A(image.detach())[0] - rays[0]
        misfit, signal = ((weights * own.square()).sum() for own in (error, measured))
        share = None if self.room.sides else float((misfit / signal).nan_to_num(0).sqrt())
        return [share] * len(slab.solved)

    def _projector(self, slab: Slab) -> Projector:
        return self.projector.with_geometry(
            self.geometry.with_views([*slab.views]).part(slab.solved)
        )

    def _bytes(self, slab: Slab) -> float:
        images, sinograms, _ = self.budget.cost
        pixels = len(slab.solved) * math.prod(self._roomy(self.geometry).shape[1:])
        rays = len(slab.views) * len(slab.rows) * self.geometry.bins
        return (
            (images * pixels + sinograms * rays)
            * self.dtype.itemsize
            * (1 + (self.device.type != "cpu"))
        )

    def _roomy(self, geometry: Any) -> VectorBeam:
        return widened(geometry, self.room.sides)

    @cached_property
    def _extent(self) -> float:
        sides = self.room.sides
        return (max(self.geometry.shape[1:]) / 2 + sides) * self.geometry.pixel_size * bool(sides)

    def _shared(self, slab: Slab) -> Gauge:
        return (
            self._judged_gauge if len(slab.solved) < self.geometry.slices else Gauge(self._extent)
        )

    @cached_property
    def _gauge(self) -> Gauge:
        rays, weights = self._row(len(self.source) // 2)
        noise = measured_noise(rays, weights, max(self.geometry.shape[1:]))
        return Gauge(self._extent, float(grey_range(self.room.image)) or None, *noise)

    def _judged_part(self) -> tuple[Slab, Tensor, Tensor]:
        """The thinnest slab around the slice that holds the most."""
        masses = self.room.image[0].sum((1, 2))
        middle = int((masses.argmax() + 0.5) * self.geometry.slices / len(masses))
        slab = self.cutter.around(range(middle, middle + 1))
        return slab, *self.read(slab.rows, slab.views)[:2]


def runner_for(source: ScanSource, kernel: str, config: Mapping[str, Any]) -> Runner:
    is_orbit = isinstance(source.geometry, VectorBeam) and source.geometry.is_volume
    return (OrbitRunner if is_orbit else Runner)(source, kernel, config)
