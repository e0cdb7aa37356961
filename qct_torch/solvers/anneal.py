"""Our simulated annealer, which works on the factored QUBO."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.checks import nonnegative, positive, whole
from qct_torch.kernels import anneal_kernel
from qct_torch.kernels.anneal_kernel import NOISE_ROWS, Chains, Scratch
from qct_torch.kernels.columns import frames_for
from qct_torch.kernels.lanes import WIDEST, lanes_for, pack, rows_for, share_threads, unpack
from qct_torch.qubo.graph import Anchor
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.base import Request, Solution, Solver

_GREEDY_SWEEPS = 8


class Annealer(Solver):
    """Heat-bath annealing of whole pixels from the encoding's guess, with a greedy finish.

    Args:
        reads: Independent runs, of which the best is kept. Sixteen share one vector.
        sweeps: Visits to every pixel while the temperature falls.
        hot: The first temperature for 2 bits, in units of the median energy of a one-level move.
        cold: The last one.
        warm_sweeps: All sweeps of a warm request, which gets one read.
        warm: Their first temperature, in units of the mean such energy. It falls evenly to 0.
    """

    is_quick = True

    def __init__(
        self, *, reads: int, sweeps: int, hot: float, cold: float, warm_sweeps: int, warm: float
    ) -> None:
        self.reads = whole("reads", reads)
        cooling = np.geomspace(
            positive("hot", hot), positive("cold", cold), whole("sweeps", sweeps)
        )
        self.schedule = np.concatenate([cooling, np.zeros(_GREEDY_SWEEPS)]).astype(np.float32)
        rising = np.linspace(0, nonnegative("warm", warm), whole("warm_sweeps", warm_sweeps))
        self.warm_schedule = rising[::-1].astype(np.float32)

    def __call__(self, problem: Qubo, request: Request) -> Solution:
        if not problem.data.projector.is_tiled:
            # The residual would be that of a slightly different matrix, so it is not handed on.
            return Solution(self(replace(problem, data=problem.data.as_tiled), request).levels)
        if request.warm:
            energies = problem.data.curvature * problem.encoding.step.square()
            unit = energies.sum((1, 2), dtype=torch.float64) / energies[0].numel()
            levels, residual = _run(problem, 1, self.warm_schedule, unit, request.seed)
            return Solution(levels[0], residual[0])
        # With many levels, the start must be hot enough to cross them.
        boost = np.geomspace(max(1, problem.encoding.top / 4), 1, len(self.schedule))
        schedule = (self.schedule * boost).astype(np.float32)
        levels, residual = _run(problem, self.reads, schedule, _move_energy(problem), request.seed)
        best = problem.objective(problem.encoding.image(levels), residual).argmin(0)
        # Hot sweeps leave rounding errors in the residual, so it is not handed on.
        return Solution(levels[best, torch.arange(len(best), device=best.device)])


def sample(problem: Qubo, temperature: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Levels and residual after two heat-bath sweeps at each slice's temperature."""
    unit, problem = temperature / problem.data_scale, replace(problem, data=problem.data.as_tiled)
    levels, residual = _run(problem, 1, np.ones(2, np.float32), unit, seed)
    return levels[0], residual[0]


def _move_energy(problem: Qubo) -> Tensor:
    """The median of curvature * step² over the free pixels, in units of the data term."""
    balance = (problem.prior_scale / problem.data_scale)[:, None, None]
    curvature = problem.data.curvature + balance * problem.graph.curvature()
    energies = (curvature * problem.encoding.step.square()).flatten(1)
    return torch.where(energies > 0, energies, torch.nan).nanmedian(1).values.nan_to_num(0)


def _run(
    problem: Qubo, reads: int, schedule: np.ndarray, temperature: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Levels and residuals of shape (reads, slices, ...)."""
    encoding, geometry = problem.encoding, problem.data.projector.geometry
    tiles, slices = problem.data.projector.tiled.tiles, len(encoding.step)
    count, lanes = reads * slices, lanes_for(reads * slices)

    def lay(values: Tensor, length: int | None = None, copy: bool = False) -> np.ndarray:
        return pack(values.float().expand(reads, *values.shape).flatten(0, 1), length, copy=copy)

    anchor = problem.graph.anchor or Anchor(*[encoding.step[:, :0]] * 2)
    chains = Chains(
        levels=lay(encoding.guess, copy=True),
        image=lay(encoding.image(encoding.guess)),
        residual=lay(problem.residual, tiles.padded_rays),
        step=lay(encoding.step),
        curvature=lay(problem.data.curvature),
        ray_weights=lay(problem.data.weights, tiles.padded_rays),
        edge_weights=lay(problem.graph.weights),
        anchor_weights=lay(anchor.weights),
        anchor_target=lay(anchor.target),
        balance=lay((problem.prior_scale / problem.data_scale)[:, None]),
        temperature=lay(temperature[:, None]),
        noise=_gumbel(reads, slices),
    )
    offsets = np.array(problem.graph.offsets, np.int64).reshape(-1, 2)
    buffers = _scratch(tiles, chains, offsets, len(lanes))
    frames, random = frames_for(tiles, len(buffers.patch)), np.random.default_rng(seed)
    share_threads()
    # A lone tile needs no exchange with others between its sweeps.
    for temperatures in schedule[None] if len(tiles.boxes) == 1 else schedule[:, None]:
        seeds = random.integers(2**64, size=len(tiles.boxes), dtype=np.uint64)
        waves = _waves(tiles, random)
        anneal_kernel.anneal(
            tiles, frames, chains, buffers, offsets, encoding.top, waves, temperatures, seeds, lanes
        )
    levels = unpack(chains.levels, count, geometry.shape).to(encoding.step)
    residual = unpack(chains.residual, count, geometry.sinogram_shape).to(problem.residual)
    return levels.unflatten(0, (reads, slices)), residual.unflatten(0, (reads, slices))


def _wave_size(tiles: Any) -> int:
    """Tiles annealed at once. Too many would correct the same ray's error several times."""
    return 1 if len(tiles.boxes) == 1 else 2 * max(1, math.isqrt(len(tiles.boxes)) // 8)


def _waves(tiles: Any, random: np.random.Generator) -> np.ndarray:
    """All tiles in random order, as rows in which no two tiles touch."""
    size = _wave_size(tiles)
    colours = (tiles.boxes[:, :2] // tiles.boxes[0, 2:] % 2) @ np.array([2, 1])
    rows = []
    for colour in np.unique(colours):
        members = random.permutation(np.flatnonzero(colours == colour))
        rows.append(np.concatenate([members, np.full(-len(members) % size, -1)]))
    return random.permutation(np.concatenate(rows).reshape(-1, size))


def _scratch(tiles: Any, chains: Chains, offsets: np.ndarray, width: int) -> Scratch:
    jobs = _wave_size(tiles) * len(chains.levels)
    padded_tile = int(np.prod(tiles.boxes[0, 2:] + 2 * np.abs(offsets).max(initial=0)))
    lengths = (tiles.buffer_rays, tiles.buffer_rays, padded_tile * (1 + len(offsets)))
    numbers = np.empty((jobs, len(offsets) + 2 * padded_tile + WIDEST), np.int64)
    residual, weights, patch = (rows_for(chains.levels, jobs, n * width) for n in lengths)
    return Scratch(residual, weights, patch, numbers)


@lru_cache(maxsize=4)
def _gumbel(reads: int, slices: int) -> np.ndarray:
    """A table for each read, shared by the slices. The seed picks the rows that are used."""
    tables = np.random.default_rng(0).gumbel(size=(reads, NOISE_ROWS)).astype(np.float32)
    return pack(torch.from_numpy(tables).repeat_interleave(slices, 0))
