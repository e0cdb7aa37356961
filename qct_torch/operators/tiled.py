"""Products by our vector kernels on the CPU, a tile of pixels at a time."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.kernels import tile_kernels
from qct_torch.kernels.columns import frames_for
from qct_torch.kernels.lanes import lanes_for, pack, rows_for, scratch, share_threads, unpack
from qct_torch.operators.backend import Backend

# Fixed, because the order of sums must not follow the cores.
_FORWARD_SHARES = 8


class Tiled(Backend):
    """A back end whose columns the annealer can walk too."""

    @property
    @abstractmethod
    def tiles(self) -> Any:
        """The kernels' source of columns."""

    def forward(self, images: Tensor) -> Tensor:
        source, lanes, packed = self.tiles, lanes_for(len(images)), pack(images)
        parts = source.view_parts
        shares = min(max(2, _FORWARD_SHARES >> parts.bit_length() - 1), len(source.boxes))
        sums = scratch(packed, len(packed), shares * min(2, parts), source.padded_rays * len(lanes))
        jobs = len(packed) * shares * parts
        buffers = rows_for(packed, jobs, source.buffer_rays * len(lanes))
        share_threads()
        tile_kernels.project(source, frames_for(source, jobs), packed, sums, buffers, lanes)
        first = torch.from_numpy(sums[:, 0]).clone().numpy()
        return unpack(first, len(images), self.geometry.sinogram_shape).to(images.device)

    def adjoint(self, sinograms: Tensor, squared: bool = False) -> Tensor:
        source, lanes = self.tiles, lanes_for(len(sinograms))
        packed = pack(sinograms, source.padded_rays)
        share_threads()
        jobs = len(packed) * min(16 * torch.get_num_threads(), len(source.boxes))
        images = scratch(packed, len(packed), math.prod(self.geometry.shape) * len(lanes))
        buffers = rows_for(packed, jobs, source.buffer_rays * len(lanes))
        frames = frames_for(source, jobs)
        tile_kernels.backproject(source, frames, packed, images, buffers, squared, lanes)
        return unpack(images, len(sinograms), self.geometry.shape).to(sinograms.device)

    def curvature(self, weights: Tensor) -> Tensor:
        return self.adjoint(weights, squared=True)

    @abstractmethod
    def columns(self, pixels: np.ndarray) -> Any:
        """The columns of these row-major pixels, as a SciPy CSC array."""
