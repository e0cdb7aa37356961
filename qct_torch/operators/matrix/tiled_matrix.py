"""ASTRA's system matrix, stored for the CPU's kernels."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from qct_torch import memory
from qct_torch.kernels.lanes import share_threads
from qct_torch.operators.matrix.astra_matrix import matrix_chunks
from qct_torch.operators.matrix.tiles import Tiles, build_tiles, require_memory, tile_bytes
from qct_torch.operators.tiled import Tiled


class TiledMatrix(Tiled):
    """The matrix is built on first use."""

    @cached_property
    def tiles(self) -> Tiles:
        share_threads()
        return build_tiles(self.geometry, self.kernel)

    def columns(self, pixels: np.ndarray) -> Any:
        return self._once("columns", self._by_column)[:, pixels]

    def bytes_to_build(self, device: torch.device) -> float:
        return 0 if "tiles" in vars(self) else tile_bytes(self.geometry, self.kernel)

    def require_memory(self) -> None:
        require_memory(self.geometry, self.kernel)

    def _by_column(self) -> Any:
        from scipy import sparse

        size = 3 * tile_bytes(self.geometry, self.kernel)
        memory.require(size, "The system matrix for solving in blocks", "Use backend=native.")
        rows = [chunk.astype(np.float32) for chunk in matrix_chunks(self.geometry, self.kernel)]
        return sparse.csc_array(sparse.vstack(rows)) * self.geometry.pixel_size
