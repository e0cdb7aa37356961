"""The annealer's inner loops. See `simd` for lanes and quads.

A move sets a whole pixel to one of its levels. Only the sinogram residual is kept: a pixel's
energy is a parabola whose slope is one walk along its column, so no coupling is ever formed.

Tiles are annealed in waves. The tiles of a wave are not neighbours and all start from the same
residual, and their changes are added in a fixed order, so the threads cannot affect the result.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from qct_torch.kernels.columns import (
    ALL_VIEWS,
    add_column,
    gather,
    open_tile,
    runs_of,
    scatter_add,
    stored_at,
)
from qct_torch.kernels.simd import (
    BARE,
    QUAD,
    any_nonzero,
    filled,
    floor,
    fold,
    if_less,
    inlined,
    load,
    load_index,
    load_quad,
    maximum,
    minimum,
    multiply_add,
    next_turn,
    prefetch,
    spread,
    store,
)
from qct_torch.kernels.threads import threaded

NOISE_ROWS = 4096
# A heat-bath move weighs this many levels around the best one: all of them, for 2 bits.
CANDIDATES = 4
_TINY = 1e-30
_LOOKAHEAD = 2


class Chains(NamedTuple):
    """One Markov chain a lane. Every array is (groups, length * lanes)."""

    levels: np.ndarray
    image: np.ndarray
    residual: np.ndarray
    step: np.ndarray
    curvature: np.ndarray  # of the data term
    ray_weights: np.ndarray
    edge_weights: np.ndarray  # for a volume as (groups, offsets, length), and perhaps bytes
    edge_factors: np.ndarray  # as in `stencil_kernels`, or empty; only a volume has any
    anchor_weights: np.ndarray  # empty if the prior has no anchor
    anchor_target: np.ndarray
    balance: np.ndarray  # the prior's scale over the data term's
    temperature: np.ndarray  # the unit of the schedule
    noise: np.ndarray  # standard Gumbel variates


class Scratch(NamedTuple):
    """One row for each tile and group of a wave."""

    residual: np.ndarray
    ray_weights: np.ndarray
    patch: np.ndarray  # the tile's pixels with a margin, then the same for each offset's weights
    numbers: np.ndarray  # int64: the offsets' shifts in the patch, and the order of the pixels


@njit(inline="always")
def _advance(state: Any) -> Any:
    return state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)


@njit(inline="always")
def _mix(state: Any, key: int) -> Any:
    mixed = _advance(state + np.uint64(key))
    return _advance(mixed ^ (mixed >> np.uint64(29)))


@njit(inline="always")
def _below(state: Any, count: int) -> Any:
    return np.int64(((state >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32))


@njit(inline="always")
def shuffle(order: Any, state: Any) -> Any:
    for last in range(len(order) - 1, 0, -1):
        state = _advance(state)
        other = _below(state, last + 1)
        order[last], order[other] = order[other], order[last]
    return state


@njit(inline="always")
def _ray_pull(run_rays: Any, entries: Any, run: int, buffers: Any, total: Any, lanes: Any) -> Any:
    at = load_index(run_rays, run) * len(lanes)
    weighted = load_quad(buffers[0], at, lanes) * load_quad(buffers[1], at, lanes)
    return multiply_add(spread(entries, run * QUAD, total), weighted, total)


@njit(inline="always")
def _data_pull(
    run_rays: Any, entries: Any, runs: Any, ahead: int, buffers: Any, zero: Any, lanes: Any
) -> Any:
    """Σ entry * weight * residual along a column, fetching a later pixel's column meanwhile."""
    run, stop = runs
    first = second = third = fourth = zero
    while run + 4 <= stop:
        prefetch(entries, ahead * QUAD)
        prefetch(run_rays, ahead)
        first = _ray_pull(run_rays, entries, run, buffers, first, lanes)
        second = _ray_pull(run_rays, entries, run + 1, buffers, second, lanes)
        third = _ray_pull(run_rays, entries, run + 2, buffers, third, lanes)
        fourth = _ray_pull(run_rays, entries, run + 3, buffers, fourth, lanes)
        run += 4
        ahead += 4
    while run < stop:
        first = _ray_pull(run_rays, entries, run, buffers, first, lanes)
        run += 1
    return fold((first + second) + (third + fourth))


@njit(inline="always")
def _prior_pull(patch: Any, at: int, plane: int, shifts: Any, value: Any, lanes: Any) -> Any:
    """Σ weight * (neighbour - value) and Σ weight over a pixel's edges."""
    zero = filled(value, 0)
    onward, backward, total = zero, zero, zero
    for offset in range(len(shifts)):
        shift, own = load_index(shifts, offset), at + (offset + 1) * plane
        ahead, behind = load(patch, own, lanes), load(patch, own - shift, lanes)
        onward = multiply_add(ahead, load(patch, at + shift, lanes) - value, onward)
        backward = multiply_add(behind, load(patch, at - shift, lanes) - value, backward)
        total = total + (ahead + behind)
    return onward + backward, total


@njit(inline="always")
def _heat_bath(
    ideal: Any, stiffness: Any, heat: Any, top: int, noise: Any, row: int, lanes: Any
) -> Any:
    """Draw a level with probability ∝ exp(-stiffness * (level - ideal)² / heat)."""
    count = min(CANDIDATES, top + 1)
    lowest = minimum(maximum(floor(ideal) - 1, 0), top + 1 - count)
    choice, best = lowest, filled(ideal, np.inf)
    # Energies are taken relative to the lowest candidate, so a far `ideal` costs no precision.
    slope = (lowest - ideal) * 2
    for rise in range(count):
        gumbel = load(noise[0], (row + rise) * noise[1], lanes)
        score = stiffness * rise * (slope + rise) - heat * gumbel
        choice, best = if_less(score, best, lowest + rise, choice), minimum(score, best)
    return choice


@inlined
def chosen_level(
    level: Any, pull: Any, slope: Any, step: Any, top: int, chance: Any, lanes: Any
) -> Any:
    """By heat bath, or else the best one. `slope` is the curvature times the step."""
    is_warm, heat, noise, state, key = chance
    ideal = level + if_less(0, slope, pull / maximum(slope, _TINY), 0)
    if not is_warm:
        return minimum(maximum(floor(ideal + 0.5), 0), top)
    draw = _below(_mix(state, key), NOISE_ROWS - CANDIDATES)
    return if_less(0, slope, _heat_bath(ideal, slope * step, heat, top, noise, draw, lanes), level)


@njit(inline="always")
def _fill_patch(
    patch: Any, image: Any, edge_weights: Any, box: Any, cols: int, reach: int, lanes: Any
) -> None:
    top, left, height, width = box
    size, rows = len(lanes), len(image) // (cols * len(lanes))
    line = (width + 2 * reach) * size
    plane = (height + 2 * reach) * line
    planes = 1 + len(edge_weights) // len(image)
    start, stop = max(0, left - reach), min(cols, left + width + reach)
    if min(top, left, rows - top - height, cols - left - width) < reach:
        for at in range(planes * plane):
            patch[at] = 0
    length = (stop - start) * size
    for index in range(planes):
        source = edge_weights if index else image
        shift = max(0, index - 1) * len(image)
        bottom = top + height + (0 if index else reach)  # edges are stored at their upper end
        for row in range(max(0, top - reach), min(rows, bottom)):
            origin = shift + (row * cols + start) * size
            target = index * plane + (row - top + reach) * line + (start - left + reach) * size
            at = 0
            while at + QUAD * size <= length:
                store(patch, target + at, load_quad(source, origin + at, lanes))
                at += QUAD * size
            while at < length:
                store(patch, target + at, load(source, origin + at, lanes))
                at += size


@njit(cache=True, nogil=True, **BARE)
def _anneal_tile(tiles: Any, frames: Any, chains: Any, scratch: Any, task: Any, lanes: Any) -> None:
    """Sweep one tile once for each temperature; leave the residual's change in the scratch."""
    (tile, group, job, offsets, top, schedule, state), size = task, len(lanes)
    levels, image, steps = chains.levels[group], chains.image[group], chains.step[group]
    curvatures, noise = chains.curvature[group], chains.noise[group]
    anchor_weights, anchor_target = chains.anchor_weights[group], chains.anchor_target[group]
    residual, ray_weights, patch = (
        scratch.residual[job],
        scratch.ray_weights[job],
        scratch.patch[job],
    )
    balance = load(chains.balance[group], 0, lanes)
    unit = load(chains.temperature[group], 0, lanes)
    zero = filled(load_quad(residual, 0, lanes), 0)

    box = tiles.boxes[tile]
    row0, col0, height, width = box
    reach = 0
    for down, right in offsets:
        reach = max(reach, down, abs(right))
    line = (width + 2 * reach) * size
    plane = (height + 2 * reach) * line
    shifts, numbers = scratch.numbers[job, : len(offsets)], scratch.numbers[job, len(offsets) :]
    for index in range(len(offsets)):
        shifts[index] = offsets[index, 0] * line + offsets[index, 1] * size
    # Fixed pixels are shuffled too, so that a lane's order does not depend on the other lanes.
    places, order = numbers[: height * width], numbers[height * width :]
    for row in range(height):
        for col in range(width):
            free = any_nonzero(load(steps, ((row0 + row) * tiles.cols + col0 + col) * size, lanes))
            places[row * width + col] = row << 16 | col if free else -1
    cursor = open_tile(tiles, tile, ALL_VIEWS, frames, job)
    shared, quads = chains.residual[group], frames.quads[job]
    gather(quads, shared, residual, lanes)
    gather(quads, chains.ray_weights[group], ray_weights, lanes)
    _fill_patch(patch, image, chains.edge_weights[group], box, tiles.cols, reach, lanes)

    for temperature in schedule:
        state = shuffle(places, state)
        count, moved = 0, False
        for place in places:
            order[count] = place
            count += place >= 0
        for visit in range(count):
            place = load_index(order, visit)
            later = load_index(order, min(visit + _LOOKAHEAD, count - 1))
            row, col = place >> 16, place & 0xFFFF
            runs, ahead = runs_of(cursor, order[:count], visit), stored_at(cursor, later)
            at = ((row0 + row) * tiles.cols + col0 + col) * size
            local = (row + reach) * line + (col + reach) * size

            value, level = load(patch, local, lanes), load(levels, at, lanes)
            step = load(steps, at, lanes)
            pull = _data_pull(
                cursor[0], cursor[1], runs, ahead, (residual, ray_weights), zero, lanes
            )
            prior, degree = _prior_pull(patch, local, plane, shifts, value, lanes)
            if len(anchor_weights):
                hold = load(anchor_weights, at, lanes)
                prior = multiply_add(hold, load(anchor_target, at, lanes) - value, prior)
                degree = degree + hold
            slope = multiply_add(balance, degree, load(curvatures, at, lanes)) * step
            pull = multiply_add(balance, prior, pull)
            chance = (temperature > 0, unit * temperature, (noise, size), state, place)
            choice = chosen_level(level, pull, slope, step, top, chance, lanes)
            change = (choice - level) * step
            if any_nonzero(change):
                moved = True
                store(levels, at, choice)
                store(patch, local, value + change)
                store(image, at, value + change)
                add_column(cursor, runs, change * -1, residual, lanes)
        if temperature == 0 and not moved:
            break

    for place in range(quads[0]):
        at = place * QUAD * size
        before = load_quad(shared, load_index(quads, place + 1) * QUAD * size, lanes)
        store(residual, at, load_quad(residual, at, lanes) - before)


@threaded
def anneal(
    tiles: Any,
    frames: Any,
    chains: Any,
    scratch: Any,
    offsets: Any,
    top: int,
    waves: Any,
    schedule: Any,
    seeds: Any,
    lanes: Any,
) -> None:
    """One pass over the image. `waves` lists tiles, padded with -1; `seeds` has one a tile."""
    groups = len(chains.levels)
    for wave in waves:
        count = np.count_nonzero(wave >= 0)
        turns = np.zeros(1, np.int64)
        for _ in prange(count * groups):
            slot = next_turn(turns)
            while slot < count * groups:
                tile, group = wave[slot // groups], slot % groups
                task = (tile, group, slot, offsets, top, schedule, seeds[tile])
                _anneal_tile(tiles, frames, chains, scratch, task, lanes)
                slot = next_turn(turns)
        for job in range(count * groups):
            shared = chains.residual[job % groups]
            scatter_add(frames.quads[job], scratch.residual[job], shared, lanes)
