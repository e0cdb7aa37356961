"""The annealer's sweep over a volume, in the waves of `anneal_kernel`.

The voxels above a pixel get their pulls in one walk. They are coupled only to their nearest few, so
every `colours`-th moves at once, and the others' pulls follow from the *bands* of the Hessian.
"""

from typing import Any

import numpy as np
from numba import njit, prange

from qct_torch.kernels.anneal_kernel import chosen_level, shuffle
from qct_torch.kernels.columns import ALL_VIEWS, open_tile, pixels_of, runs_of
from qct_torch.kernels.lanes import WIDEST
from qct_torch.kernels.simd import (
    BARE,
    LANES,
    WIDTH,
    any_nonzero,
    decoded,
    filled,
    floor,
    if_less,
    inlined,
    lane_numbers,
    load,
    load_index,
    load_within,
    multiply_add,
    next_turn,
    store,
    store_within,
)
from qct_torch.kernels.stencil_kernels import around, edge, reach_of
from qct_torch.kernels.threads import threaded
from qct_torch.kernels.voxels import MARGIN, SINGLE, add_voxels, exchange, gather_column, located

# A column's lines of working space. Its bands follow, each at the lower of its two voxels.
_PULL, _DIAGONAL, _FALL, BANDS = range(4)
_MERGERS = 16


@inlined
def _add_prior(chains: Any, group: int, steps: Any, at: int, stop: int, own: Any, z: int) -> None:
    """Complete the pulls, the diagonal and the bands of the voxels from `at`."""
    image, balance = chains.image[group], chains.balance[group, 0]
    edges, factors = chains.edge_weights[group], chains.edge_factors[group]
    shifts, reach = steps
    value, pull, degree = around((edges, factors, shifts), reach, image, at, 1)
    for index in range(len(shifts)):
        shift = load_index(shifts, index)
        if shift <= len(own) - BANDS:
            band, weight = own[BANDS + shift - 1], edge(edges[index], factors, at, shift, value)
            weight = if_less(lane_numbers(value), stop - at, weight, 0)
            store(band, z, load(band, z, LANES) - weight * balance)
    if chains.anchor_weights.shape[1]:
        hold = load_within(chains.anchor_weights[group], at, 0, stop, LANES)
        target = load_within(chains.anchor_target[group], at, 0, stop, LANES)
        pull, degree = multiply_add(hold, target - value, pull), degree + hold
    store(own[_PULL], z, multiply_add(pull, balance, load(own[_PULL], z, LANES)))
    curvature = load_within(chains.curvature[group], at, 0, stop, LANES)
    store(own[_DIAGONAL], z, multiply_add(degree, balance, curvature))


@inlined
def _move(chains: Any, group: int, at: int, slices: int, own: Any, draw: Any) -> bool:
    """Move a column's voxels, and leave how far each fell in `own[_FALL]`."""
    top, temperature, state, place = draw
    levels, image, fall = chains.levels[group], chains.image[group], own[_FALL]
    colours, stop, moved = len(own) - BANDS + 1, at + slices, False
    heat = temperature * chains.temperature[group, 0]
    for colour in range(colours):
        for z in range(0, slices, WIDTH):
            pull, here = load(own[_PULL], MARGIN + z, LANES), MARGIN + z
            for gap in range(1, colours if colour else 0):
                band = own[BANDS + gap - 1]
                pull = multiply_add(load(band, here, LANES), load(fall, here + gap, LANES), pull)
                below = load(fall, here - gap, LANES)
                pull = multiply_add(load(band, here - gap, LANES), below, pull)
            level = load_within(levels, at + z, 0, stop, LANES)
            turn = (lane_numbers(pull) + (z - colour + 0.5)) * (1 / colours)
            step = load_within(chains.step[group], at + z, 0, stop, LANES)
            step = if_less(turn - floor(turn), 1 / colours, step, 0)
            slope, key = load(own[_DIAGONAL], here, LANES) * step, place * slices + z - z % WIDEST
            noise = (chains.noise[group][z % WIDEST :], WIDEST)  # the same draws for any width
            chance = (temperature > 0, filled(pull, heat), noise, state, key)
            choice = chosen_level(level, pull, slope, step, top, chance, LANES)
            change = (choice - level) * step
            if any_nonzero(change):
                moved = True
                store_within(levels, at + z, stop, choice)
                store_within(
                    image, at + z, stop, load_within(image, at + z, 0, stop, LANES) + change
                )
                store(fall, here, load(fall, here, LANES) - change)
    return moved


@njit(cache=True, nogil=True, **BARE)
def _anneal_tile(
    source: Any, axial: Any, frames: Any, chains: Any, bands: Any, space: Any, task: Any
) -> None:
    """Sweep one tile once for each temperature; leave the residual's change in its buffer."""
    tile, group, job, shifts, top, schedule, state = task
    residual, weights, lines, shadows, own = space
    cursor, quads = open_tile(source, tile, ALL_VIEWS, frames, job), frames.quads[job]
    scan, views, every = (
        (source, axial),
        (0, len(source.sines)),
        (0, len(source.sines) * source.bins),
    )
    exchange(quads, chains.residual[group], residual, axial, 0, every)
    exchange(quads, chains.ray_weights[group], weights, axial, 0, every)
    zero, size = filled(load(lines, 0, LANES), 0), len(chains.image[0])
    places = pixels_of(source, tile, lines, 0, frames.places[job])
    steps = (shifts, reach_of(shifts))
    for temperature in schedule:
        state, moved = shuffle(places, state), False
        for index, place in enumerate(places):
            number, pixel = located(source, tile, place)
            at, visit = number * axial.slices, (pixel, runs_of(cursor, places, index)[0], 0)
            stop, is_free = at + axial.slices, False
            for z in range(0, axial.slices, WIDTH):
                is_free |= any_nonzero(load_within(chains.step[group], at + z, 0, stop, LANES))
                store(own[_PULL], MARGIN + z, zero)
                store(own[_FALL], MARGIN + z, zero)
                for band in range(len(own) - BANDS):
                    end = min(band * size + stop, bands.shape[1])
                    values = load_within(bands[group], band * size + at + z, 0, end, LANES)
                    store(own[BANDS + band], MARGIN + z, decoded(values, zero))
            if not is_free:
                continue
            pulls = own[_PULL][MARGIN:]
            gather_column(
                scan, cursor, visit, (residual, weights), (True, SINGLE), (lines, shadows), pulls
            )
            for z in range(0, axial.slices, WIDTH):
                _add_prior(chains, group, steps, at + z, stop, own, MARGIN + z)
            if _move(
                chains,
                group,
                at,
                axial.slices,
                own,
                (top, temperature, state, (place >> 16) * source.boxes[tile, 3] + (place & 0xFFFF)),
            ):
                moved = True
                add_voxels(scan, cursor, visit, views, (own[_FALL], shadows), residual)
        if temperature == 0 and not moved:
            break
    exchange(quads, chains.residual[group], residual, axial, -1, every)


@njit(cache=True, nogil=True, **BARE)
def _merge(quads: Any, rays: Any, buffer: Any, axial: Any, own: Any) -> None:
    exchange(quads, rays, buffer, axial, 1, own)


@threaded
def anneal(
    source: Any,
    axial: Any,
    frames: Any,
    chains: Any,
    bands: Any,
    space: Any,
    shifts: Any,
    top: int,
    waves: Any,
    schedule: Any,
    seeds: Any,
) -> None:
    """One pass over the volume, with one chain a group. `space` has rows for each job of a wave."""
    groups, (residuals, weights, lines, shadows, own) = len(chains.levels), space
    rays = len(source.sines) * source.bins
    for wave in waves:
        count = np.count_nonzero(wave >= 0)
        turns = np.zeros(1, np.int64)
        for _ in prange(count * groups):
            job = next_turn(turns)
            while job < count * groups:
                tile, group = wave[job // groups], job % groups
                task = (tile, group, job, shifts, top, schedule, seeds[tile])
                rows = (residuals[job], weights[job], lines[job], shadows[job], own[job])
                _anneal_tile(source, axial, frames, chains, bands, rows, task)
                job = next_turn(turns)
        for share in prange(_MERGERS):
            mine = (rays * np.int64(share) // _MERGERS, rays * (np.int64(share) + 1) // _MERGERS)
            for done in range(count * groups):
                shared = chains.residual[done % groups]
                _merge(frames.quads[done], shared, residuals[done], axial, mine)
