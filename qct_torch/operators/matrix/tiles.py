"""ASTRA's system matrix, stored for the CPU's kernels: by pixel, in tiles. See `columns`."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit, prange

from qct_torch import memory
from qct_torch.geometry import Geometry
from qct_torch.kernels.columns import tile_boxes
from qct_torch.kernels.lanes import share_threads
from qct_torch.kernels.simd import QUAD
from qct_torch.kernels.threads import threaded
from qct_torch.operators.matrix.astra_matrix import (
    SMALLER_MATRIX,
    matrix_chunks,
    matrix_name,
    rays_per_pixel,
)
from qct_torch.operators.tiled import Tiled

_BYTES_PER_RUN = 4 + 4 * QUAD
_ASSEMBLY_BANDS = 16


class Tiles(NamedTuple):
    boxes: np.ndarray  # (tiles, 4): top, left, rows, cols
    first_column: np.ndarray  # a tile's columns follow each other, row by row
    first_run: np.ndarray  # by column
    run_rays: np.ndarray  # by run: its first ray, counted within the tile's buffer
    entries: np.ndarray  # four for each run
    first_quad: np.ndarray  # by tile
    quads: np.ndarray  # for each place in a tile's buffer, the sinogram's quad
    cols: int
    padded_rays: int  # a last run may reach past the sinogram's end
    buffer_rays: int  # the largest tile buffer
    view_parts: int = 1


def tile_bytes(geometry: Geometry, kernel: str) -> float:
    """The peak memory of building the matrix, from the geometry alone."""
    reached = rays_per_pixel(geometry, kernel)
    pixels = math.prod(geometry.shape)
    runs = min(1, reached) * math.ceil(reached / QUAD) * geometry.views * pixels
    return 1.25 * runs * _BYTES_PER_RUN + 100 * pixels + 16 * geometry.views * geometry.bins


def require_memory(geometry: Geometry, kernel: str) -> None:
    memory.require(tile_bytes(geometry, kernel), matrix_name(geometry), SMALLER_MATRIX)


def build_tiles(geometry: Geometry, kernel: str) -> Tiles:
    require_memory(geometry, kernel)
    boxes, column_of = _tiling(*geometry.shape)
    chunks, rays = [], 0
    for rows in matrix_chunks(geometry, kernel):
        arrays = (rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False))
        chunks.append(_runs(*arrays, rows.data, column_of, rays, geometry.pixel_size))
        rays += rows.shape[0]
    first_run, run_rays, entries = _join(chunks)
    first_column = np.concatenate([[0], np.cumsum(boxes[:, 2] * boxes[:, 3])])
    padded_rays = (rays // QUAD + 2) * QUAD
    first_quad, quads = _localise(first_run[first_column], run_rays, padded_rays // QUAD)
    return Tiles(
        boxes,
        first_column,
        first_run,
        run_rays,
        entries,
        first_quad,
        quads,
        geometry.shape[1],
        padded_rays,
        max(1, int(np.diff(first_quad).max())) * QUAD,
    )


def _tiling(rows: int, cols: int) -> tuple[np.ndarray, np.ndarray]:
    """The tiles' boxes, and each pixel's column."""
    boxes = tile_boxes(rows, cols)
    column_of, count = np.empty((rows, cols), np.int32), 0
    for top, left, height, width in boxes:
        columns = np.arange(count, count + height * width).reshape(height, width)
        column_of[top : top + height, left : left + width] = columns
        count += columns.size
    return boxes, column_of.ravel()


@njit(cache=True)
def _runs(
    first_entry: Any, pixels: Any, lengths: Any, column_of: Any, first_ray: int, unit: float
) -> Any:
    """Turn CSR rows into runs sorted by column."""
    first_run = np.zeros(len(column_of) + 1, np.int32)
    open_run = np.full(len(column_of), -QUAD, np.int32)
    for ray in range(len(first_entry) - 1):
        for entry in range(first_entry[ray], first_entry[ray + 1]):
            column = column_of[pixels[entry]]
            if lengths[entry] != 0 and ray >= open_run[column] + QUAD:
                open_run[column] = ray
                first_run[column + 1] += 1
    first_run = np.cumsum(first_run).astype(np.int32)
    run_rays = np.empty(first_run[-1], np.uint32)
    entries = np.zeros(first_run[-1] * QUAD, np.float32)
    open_run[:] = -QUAD
    current = first_run[:-1] - 1
    for ray in range(len(first_entry) - 1):
        for entry in range(first_entry[ray], first_entry[ray + 1]):
            if lengths[entry] == 0:
                continue
            column = column_of[pixels[entry]]
            if ray >= open_run[column] + QUAD:
                open_run[column] = ray
                current[column] += 1
                run_rays[current[column]] = first_ray + ray
            entries[current[column] * QUAD + ray - open_run[column]] += lengths[entry] * unit
    return first_run, run_rays, entries


def _join(chunks: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge the chunks' runs by column, freeing them from the end as the result fills."""
    first_run = np.zeros(len(chunks[0][0]), np.int64)
    for index, (first, rays, values) in enumerate(chunks):
        first_run += first
        chunks[index] = (first, np.array(rays), np.array(values))  # numba's cannot be resized
    memory.return_freed()
    run_rays = np.empty(first_run[-1], np.uint32)
    entries = np.empty(first_run[-1] * QUAD, np.float32)
    next_run = first_run.copy()
    edges = np.linspace(len(first_run) - 1, 0, _ASSEMBLY_BANDS + 1).astype(int)
    for stop, start in pairwise(edges):
        for first, rays, values in chunks:
            _append(first, rays, values, start, stop, next_run, run_rays, entries)
            rays.resize(first[start], refcheck=False)
            values.resize(first[start] * QUAD, refcheck=False)
        memory.return_freed()
    return first_run, run_rays, entries


@threaded
def _append(
    first: Any,
    rays: Any,
    values: Any,
    start: int,
    stop: int,
    next_run: Any,
    run_rays: Any,
    entries: Any,
) -> None:
    for column in prange(start, stop):
        target = next_run[column]
        for run in range(first[column], first[column + 1]):
            run_rays[target] = rays[run]
            for slot in range(QUAD):
                entries[target * QUAD + slot] = values[run * QUAD + slot]
            target += 1
        next_run[column] = target


@njit(cache=True)
def _localise(tile_runs: Any, run_rays: Any, quad_count: int) -> Any:
    """List each tile's quads, and renumber its runs' rays within them."""
    first_quad = np.zeros(len(tile_runs), np.int64)
    quads = np.empty(quad_count, np.int32)
    last_tile = np.full(quad_count, -1, np.int32)
    place = np.empty(quad_count, np.int32)
    for tile in range(len(tile_runs) - 1):
        runs = run_rays[tile_runs[tile] : tile_runs[tile + 1]]
        for ray in runs:
            last_tile[ray // QUAD] = last_tile[(ray + QUAD - 1) // QUAD] = tile
        count = first_quad[tile]
        if count + quad_count > len(quads):
            quads = np.concatenate((quads, np.empty_like(quads)))
        for quad in range(quad_count):
            if last_tile[quad] == tile:
                place[quad] = count - first_quad[tile]
                quads[count] = quad
                count += 1
        first_quad[tile + 1] = count
        for run in range(len(runs)):
            runs[run] = place[runs[run] // QUAD] * QUAD + runs[run] % QUAD
    return first_quad, quads[: first_quad[-1]].copy()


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
