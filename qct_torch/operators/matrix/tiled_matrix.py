"""ASTRA's system matrix in tiles, multiplied by our vector kernels on the CPU."""

import math
from functools import cached_property

from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.kernels import tile_kernels
from qct_torch.kernels.lanes import lanes_for, pack, scratch, share_threads, unpack
from qct_torch.operators.matrix.tiles import Tiles, build_tiles, tile_bytes

# Partial sinograms of one projection. Fixed, because the order of sums must not follow the cores.
_FORWARD_PARTS = 8
_ADJOINT_PARTS = 64


class TiledMatrix:
    """Products on (slices, ...) tensors. The matrix is built on first use."""

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        self.geometry = geometry
        self.kernel = kernel

    @cached_property
    def tiles(self) -> Tiles:
        share_threads()
        return build_tiles(self.geometry, self.kernel)

    @property
    def bytes_to_build(self) -> float:
        return 0 if "tiles" in vars(self) else tile_bytes(self.geometry, self.kernel)

    def forward(self, images: Tensor) -> Tensor:
        tiles, lanes, packed = self.tiles, lanes_for(len(images)), pack(images)
        count = min(_FORWARD_PARTS, len(tiles.boxes))
        parts = scratch(packed, len(packed), count, tiles.padded_rays * len(lanes))
        buffers = scratch(packed, len(packed) * count, tiles.buffer_rays * len(lanes))
        share_threads()
        tile_kernels.project(tiles, packed, parts, buffers, lanes)
        sinograms = unpack(parts[:, 0].copy(), len(images), self.geometry.sinogram_shape)
        return sinograms.to(images.device)

    def adjoint(self, sinograms: Tensor, squared: bool = False) -> Tensor:
        """Aᵀy, or with `squared` the diagonal of Aᵀ diag(y) A."""
        tiles, lanes = self.tiles, lanes_for(len(sinograms))
        packed = pack(sinograms, tiles.padded_rays)
        count = min(_ADJOINT_PARTS, len(tiles.boxes))
        images = scratch(packed, len(packed), math.prod(self.geometry.shape) * len(lanes))
        buffers = scratch(packed, len(packed) * count, tiles.buffer_rays * len(lanes))
        share_threads()
        tile_kernels.backproject(tiles, packed, images, buffers, squared, lanes)
        return unpack(images, len(sinograms), self.geometry.shape).to(sinograms.device)
