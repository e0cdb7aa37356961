"""Products with the tiled matrix. See `simd` for lanes and quads, `tiles` for the layout."""

from typing import Any

from numba import njit, prange

from qct_torch.kernels.simd import (
    QUAD,
    any_nonzero,
    filled,
    fold,
    load,
    load_index,
    load_quad,
    multiply_add,
    repeat,
    spread,
    store,
)


@njit(inline="always")
def gather(tiles: Any, tile: int, sinogram: Any, buffer: Any, lanes: Any) -> None:
    """Copy the rays that a tile touches into its buffer."""
    size, first = QUAD * len(lanes), tiles.first_quad[tile]
    for place, quad in enumerate(tiles.quads[first : tiles.first_quad[tile + 1]]):
        store(buffer, place * size, load_quad(sinogram, quad * size, lanes))


@njit(inline="always")
def scatter_add(tiles: Any, tile: int, buffer: Any, sinogram: Any, lanes: Any) -> None:
    size, first = QUAD * len(lanes), tiles.first_quad[tile]
    for place, quad in enumerate(tiles.quads[first : tiles.first_quad[tile + 1]]):
        total = load_quad(sinogram, quad * size, lanes) + load_quad(buffer, place * size, lanes)
        store(sinogram, quad * size, total)


@njit(inline="always")
def add_column(
    run_rays: Any, entries: Any, runs: Any, factor: Any, buffer: Any, lanes: Any
) -> None:
    """buffer += factor * the column made of `runs`."""
    factors = repeat(factor)
    for run in range(runs[0], runs[1]):
        at = load_index(run_rays, run) * len(lanes)
        column = spread(entries, run * QUAD, factors)
        store(buffer, at, multiply_add(column, factors, load_quad(buffer, at, lanes)))


@njit(cache=True, nogil=True)
def _project_tiles(
    tiles: Any, start: int, stop: int, image: Any, sinogram: Any, buffer: Any, lanes: Any
) -> None:
    sinogram[:] = 0
    first_run, run_rays, entries = tiles.first_run, tiles.run_rays, tiles.entries
    for tile in range(start, stop):
        top, left, rows, cols = tiles.boxes[tile]
        touched = False
        for row in range(rows):
            for col in range(cols):
                value = load(image, ((top + row) * tiles.cols + left + col) * len(lanes), lanes)
                if not any_nonzero(value):
                    continue
                if not touched:
                    buffer[:] = 0
                    touched = True
                column = tiles.first_column[tile] + row * cols + col
                runs = (first_run[column], first_run[column + 1])
                add_column(run_rays, entries, runs, value, buffer, lanes)
        if touched:
            scatter_add(tiles, tile, buffer, sinogram, lanes)


@njit(cache=True, parallel=True, nogil=True)
def project(tiles: Any, images: Any, parts: Any, buffers: Any, lanes: Any) -> None:
    """parts[group, 0] = A images[group]. A fixed number of parts keeps sums reproducible."""
    groups, count, length = parts.shape
    for job in prange(groups * count):
        group, part = job // count, job % count
        start, stop = len(tiles.boxes) * part // count, len(tiles.boxes) * (part + 1) // count
        _project_tiles(tiles, start, stop, images[group], parts[group, part], buffers[job], lanes)
    for group in range(groups):
        total = parts[group, 0]
        for part in range(1, count):
            addend = parts[group, part]
            for at in range(0, length, QUAD * len(lanes)):
                store(total, at, load_quad(total, at, lanes) + load_quad(addend, at, lanes))


@njit(cache=True, nogil=True)
def _backproject_tiles(
    tiles: Any,
    start: int,
    stop: int,
    sinogram: Any,
    image: Any,
    buffer: Any,
    squared: bool,
    lanes: Any,
) -> None:
    first_run, run_rays, entries = tiles.first_run, tiles.run_rays, tiles.entries
    zero = filled(load_quad(sinogram, 0, lanes), 0)
    for tile in range(start, stop):
        gather(tiles, tile, sinogram, buffer, lanes)
        top, left, rows, cols = tiles.boxes[tile]
        for row in range(rows):
            for col in range(cols):
                column = tiles.first_column[tile] + row * cols + col
                total, other = zero, zero
                for run in range(first_run[column], first_run[column + 1]):
                    lengths = spread(entries, run * QUAD, zero)
                    if squared:
                        lengths = lengths * lengths
                    rays = load_quad(buffer, load_index(run_rays, run) * len(lanes), lanes)
                    # Two sums in turn, so that one addition need not wait for the last.
                    total, other = other, multiply_add(lengths, rays, total)
                at = ((top + row) * tiles.cols + left + col) * len(lanes)
                store(image, at, fold(total + other))


@njit(cache=True, parallel=True, nogil=True)
def backproject(
    tiles: Any, sinograms: Any, images: Any, buffers: Any, squared: bool, lanes: Any
) -> None:
    """images[group] = Aᵀ sinograms[group], with A's entries squared if asked."""
    count = len(buffers) // len(images)
    for job in prange(len(buffers)):
        group, part = job // count, job % count
        start, stop = len(tiles.boxes) * part // count, len(tiles.boxes) * (part + 1) // count
        _backproject_tiles(
            tiles, start, stop, sinograms[group], images[group], buffers[job], squared, lanes
        )
