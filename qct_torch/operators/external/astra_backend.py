"""ASTRA's CUDA projectors."""

import weakref
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.operators.external.gpu_library import GpuLibrary, synchronised
from qct_torch.operators.matrix.astra_matrix import astra_product, astra_projector, run_linked
from qct_torch.operators.rebinning import Rebinning
from qct_torch.orbits import cone_vectors as cone_vectors


class Cuda3d:
    """One of ASTRA's 3D projectors, which is deleted with this."""

    def __init__(self, identifier: int) -> None:
        import astra

        self.identifier, module = identifier, astra.projector3d
        weakref.finalize(self, module.delete, identifier)
        self.geometries = module.volume_geometry(identifier), module.projection_geometry(identifier)

    def __call__(self, source: Tensor, transposed: bool) -> Tensor:
        import astra
        from astra.experimental import do_composite_BP, do_composite_FP

        def product(volume: int, rays: int) -> None:
            (do_composite_BP if transposed else do_composite_FP)(self.identifier, [volume], [rays])

        result = source.new_empty(astra.geom_size(self.geometries[not transposed]))
        with synchronised(source.device):
            run_linked(product, self.geometries, (result, source)[:: 1 if transposed else -1])
        return result


class AstraCuda(GpuLibrary):
    """Parallel slices go to the 3D kernels as one volume, whose rows run upwards.

    For fans ASTRA has no batch.
    """

    name = "astra"

    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        if (rays := self.detector.rays).beam != "fan":
            return self._in_3d(values, transposed)
        with astra_projector(rays, "cuda", GPUindex=values.get_device()) as projector:
            return astra_product(projector, rays, values, transposed, synchronised(values.device))

    def _in_3d(self, values: Tensor, transposed: bool) -> Tensor:
        rays = self.detector.rays
        slices = rays.slices if rays.convergence else len(values)
        key = ("projector", values.device, slices)
        product = self._once(key, lambda: Cuda3d(self._projector(slices, values.get_device())))
        values = values if transposed else values.flip(-2)
        if rays.convergence:
            volumes = values if rays.is_volume else values[:, None]
            results = torch.stack([product(volume, transposed) for volume in volumes])
            results = results if rays.is_volume else results[:, 0]
        else:
            results = product(values, transposed)
        return results.flip(-2) if transposed else results

    def _projector(self, slices: int, gpu: int) -> int:
        import astra

        rays = self.detector.rays
        kind = "cone_vec" if rays.convergence else "parallel3d_vec"
        rows = getattr(rays, "detector_rows", slices)
        scan = astra.create_proj_geom(kind, rows, rays.bins, np.hstack([*cone_vectors(rays)]))
        volume = astra.create_vol_geom(*rays.shape[-2:], slices)
        return int(astra.create_projector("cuda3d", scan, volume, {"GPUindex": gpu}))


class AstraCone(AstraCuda):
    """Its detector has finer rows too."""

    geometry: Any

    def forward(self, images: Tensor) -> Tensor:
        rays, (split, width) = super().forward(images), self._row_split
        first = (split - width) // 2
        return (
            rays if split == 1 else rays.unflatten(1, (-1, split)).narrow(2, first, width).mean(2)
        )

    def adjoint(self, sinograms: Tensor) -> Tensor:
        (split, width), rays = self._row_split, sinograms
        if split > 1:
            rays = rays.new_zeros(*rays.shape[:2], split, *rays.shape[2:])
            rays.narrow(2, (split - width) // 2, width).copy_(sinograms[:, :, None] / width)
        return super().adjoint(rays.flatten(1, -3))

    @cached_property
    def _row_split(self) -> tuple[int, int]:
        return self._split(self.geometry.row_size)

    def _rebinning(self) -> Rebinning:
        (rays, pooling), real, split = super()._rebinning(), self.geometry, self._row_split[0]
        rows: Any = {"detector_rows": real.detector_rows * split, "row_size": real.row_size / split}
        return Rebinning(replace(rays, **rows | {"row_offset": real.row_offset * split}), pooling)
