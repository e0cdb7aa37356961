"""The memory that a batch or a slab takes on its device, and the widest batch that fits."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from qct_torch import memory
from qct_torch.geometry import Geometry
from qct_torch.kernels.lanes import WIDTHS, lanes_for
from qct_torch.methods.traits import Cost

# The share of the free memory that a chosen batch may take: the estimate is not exact.
_SHARE = 0.8
# A process grows by up to the first when it compiles the kernels, which is after its slabs are
# fixed. Slabs of less than the second would save next to nothing.
_COMPILING_BYTES, _SMALL_SLAB_BYTES = 0.45e9, 0.1e9
# On a GPU the stencils pass through whole arrays, and a library keeps copies of its own.
_ON_GPU, _GPU_WIDTHS = 2, (1, 2, 4, 8, 16, 32, 64)


@dataclass(frozen=True)
class Budget:
    """What a method takes, in this type, for each of so many `processes` on a machine."""

    cost: Cost
    dtype: torch.dtype
    device: torch.device
    processes: int = 1

    def bytes(self, geometry: Geometry, slices: int = 1, projector: Any = None) -> float:
        """With a `projector`, its matrix counts if the method is known to project."""
        pixels, rays = math.prod(geometry.shape), math.prod(geometry.sinogram_shape)
        size = (self.cost.images * pixels + self.cost.sinograms * rays) * self.dtype.itemsize
        if self.device.type != "cpu":
            return _ON_GPU * size * slices
        matrix = projector.bytes_to_build(self.device) if projector and self.cost.passes else 0
        # An idle lane takes as much as a used one.
        return size * (slices if geometry.is_volume else len(lanes_for(slices))) + matrix

    @property
    def share(self) -> float:
        """Of the device's free memory, for each process."""
        cards = torch.cuda.device_count() if self.device.type == "cuda" else 1
        return _SHARE / math.ceil(self.processes / cards)

    def room_for_slab(self) -> float:
        """In bytes. Unlike a batch, a slab cannot be split if less is free by its turn."""
        room = self.share * memory.free_on(self.device)
        if self.device.type != "cpu":
            return room
        return min(room, max(room / _SHARE - _COMPILING_BYTES, _SMALL_SLAB_BYTES))

    def widest_batch(self, projector: Any, most: float = math.inf) -> int:
        """Of at most so many slices. A volume comes alone."""
        geometry, widths = projector.geometry, WIDTHS if self.device.type == "cpu" else _GPU_WIDTHS
        if self.device.type == "cpu" and projector.is_transform:
            return 1
        for width in () if geometry.is_volume else widths[:0:-1]:
            size = self.bytes(geometry, width, projector) / self.share
            if width <= most and memory.fits(size, self.device):
                return width
        return 1

    def require(self, geometry: Geometry, projector: Any = None, cure: str = "") -> None:
        """Refuse even one slice or volume, if it cannot fit."""
        slabs = " The command qct reconstruct cuts a volume into slabs." * geometry.is_volume
        memory.require(
            self.bytes(geometry, 1, projector),
            f"An image of size {'×'.join(map(str, geometry.shape))} from {geometry.views} views of "
            f"{geometry.bins} bins",
            cure or f"Reduce the size, the views or the bins.{slabs}",
            self.device,
        )
