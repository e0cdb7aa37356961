"""The system matrix as torch sparse tensors, on any device."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from qct_torch import memory
from qct_torch.operators.backend import Backend
from qct_torch.operators.matrix.astra_matrix import (
    SMALLER_MATRIX,
    matrix_chunks,
    matrix_name,
    rays_per_pixel,
)


class SparsePair(NamedTuple):
    """A matrix and its transpose, both by rows: a transposed product would be slow."""

    matrix: Tensor
    transpose: Tensor


def sparse_pair(matrix: sparse.csr_matrix, device: torch.device, dtype: torch.dtype) -> SparsePair:
    def moved(rows: sparse.csr_matrix) -> Tensor:
        indices = (torch.from_numpy(part).to(device) for part in (rows.indptr, rows.indices))
        return _csr(*indices, torch.from_numpy(rows.data).to(device, dtype), shape=rows.shape)

    matrix.sum_duplicates()  # torch needs sorted indices
    return SparsePair(moved(matrix), moved(matrix.T.tocsr()))


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The matrix applied to the last axis of `vectors`."""
    columns = vectors.detach().reshape(-1, vectors.shape[-1]).T.contiguous()
    result = columns.new_empty(matrix.shape[0], columns.shape[1])
    # With `out`, autocast leaves the precision alone.
    return torch.mm(matrix, columns, out=result).T.unflatten(0, vectors.shape[:-1])


class SparseMatrix(Backend):
    """Built once for each device and type."""

    def forward(self, images: Tensor) -> Tensor:
        rays = times(self._pair(images).matrix, images.flatten(1))
        return rays.unflatten(1, self.geometry.sinogram_shape)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        pixels = times(self._pair(sinograms).transpose, sinograms.flatten(1))
        return pixels.unflatten(1, self.geometry.shape)

    def curvature(self, weights: Tensor) -> Tensor:
        rows = self._pair(weights).transpose
        squared = _csr(
            rows.crow_indices(), rows.col_indices(), rows.values() ** 2, shape=rows.shape
        )
        return times(squared, weights.flatten(1)).unflatten(1, self.geometry.shape)

    def bytes_to_build(self, device: torch.device) -> float:
        if device.type == "cuda" and device.index is None and self._built:
            device = torch.device("cuda", torch.cuda.current_device())
        built = any((device, dtype) in self._built for dtype in (torch.float32, torch.float64))
        return 0 if built else self._host_bytes(torch.float32)

    def require_memory(self, dtype: torch.dtype = torch.float32) -> None:
        memory.require(self._host_bytes(dtype), matrix_name(self.geometry), SMALLER_MATRIX)

    def _pair(self, like: Tensor) -> SparsePair:
        return self._once((like.device, like.dtype), lambda: self._build(like.device, like.dtype))

    def _build(self, device: torch.device, dtype: torch.dtype) -> SparsePair:
        self.require_memory(dtype)
        memory.require(
            self._stored_bytes(dtype), matrix_name(self.geometry), SMALLER_MATRIX, device
        )
        chunks = []
        for rows in matrix_chunks(self.geometry, self.kernel):
            rows.eliminate_zeros()
            chunks.append((rows * self.geometry.pixel_size).astype(np.float32))
        matrix = sparse.vstack(chunks, format="csr")
        del chunks
        memory.return_freed()
        return sparse_pair(matrix, device, dtype)

    def _stored_bytes(self, dtype: torch.dtype) -> float:
        pixels, views = math.prod(self.geometry.shape), self.geometry.views
        entries = rays_per_pixel(self.geometry, self.kernel) * views * pixels
        index = 4 if entries < 2**31 else 8
        return 2 * entries * (index + dtype.itemsize) + index * (
            pixels + views * self.geometry.bins
        )

    def _host_bytes(self, dtype: torch.dtype) -> float:
        return 1.5 * self._stored_bytes(dtype) + 100 * math.prod(self.geometry.shape)


def _csr(*parts: Tensor, shape: tuple[int, ...]) -> Tensor:
    first, columns, values = parts
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            first, columns, values, shape, device=values.device, check_invariants=False
        )
