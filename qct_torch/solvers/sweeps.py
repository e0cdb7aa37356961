"""Lay a problem out for the annealer's kernels, and run them through a schedule."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.kernels import anneal_kernel, anneal_voxels
from qct_torch.kernels.anneal_kernel import NOISE_ROWS, Chains, Scratch
from qct_torch.kernels.columns import frames_for
from qct_torch.kernels.footprints import BLOCK
from qct_torch.kernels.lanes import WIDEST, empty, lanes_for, pack, rows_for, share_threads, unpack
from qct_torch.kernels.stencils import planes
from qct_torch.kernels.voxels import line_length
from qct_torch.qubo.graph import Anchor, FactoredGraph
from qct_torch.qubo.problem import Qubo

# A prior's edges reach this many slices at most.
_PRIOR_BANDS = 2


def sweep(
    problem: Qubo, reads: int, schedule: np.ndarray, temperature: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Levels and residuals of shape (reads, slices, ...)."""
    share_threads()
    run = _on_volumes if problem.data.projector.geometry.is_volume else _on_slices
    levels, residual = run(problem, reads, schedule, temperature, seed)
    levels = levels.to(problem.encoding.step).unflatten(0, (reads, -1))
    if residual is None:
        return levels, problem.residual_at(levels)
    return levels, residual.to(problem.residual).unflatten(0, (reads, -1))


def _on_slices(
    problem: Qubo, reads: int, schedule: np.ndarray, temperature: Tensor, seed: int
) -> tuple[Tensor, Tensor | None]:
    """One chain a lane."""
    projector, slices = problem.data.projector, len(problem.residual)
    tiles, count, lanes = projector.tiled.tiles, reads * slices, lanes_for(reads * slices)

    def lay(values: Tensor, copy: bool = False, length: int | None = None) -> np.ndarray:
        return pack(_repeated(values, reads), length, copy=copy)

    rays, weights = (
        lay(part, length=tiles.padded_rays) for part in (problem.residual, problem.data.weights)
    )
    edges = lay(problem.graph.weights), rays[:, :0]
    chains = _chains(problem, lay, rays, weights, edges, temperature, _gumbel(reads, slices))
    offsets = np.array(problem.graph.offsets, np.int64).reshape(-1, 2)
    jobs = _wave_size(tiles) * len(chains.levels)
    padded_tile = int(np.prod(tiles.boxes[0, 2:] + 2 * np.abs(offsets).max(initial=0)))
    lengths = (tiles.buffer_rays, tiles.buffer_rays, padded_tile * (1 + len(offsets)))
    residual, weights, patch = (rows_for(chains.levels, jobs, n * len(lanes)) for n in lengths)
    numbers = np.empty((jobs, len(offsets) + 2 * padded_tile + WIDEST), np.int64)
    space, frames = Scratch(residual, weights, patch, numbers), frames_for(tiles, jobs)
    for one in _passes(tiles, schedule, seed):
        anneal_kernel.anneal(
            tiles, frames, chains, space, offsets, problem.encoding.top, *one, lanes
        )
    levels = unpack(chains.levels, count, projector.image_shape)
    return levels, unpack(chains.residual, count, projector.ray_shape)


def _on_volumes(
    problem: Qubo, reads: int, schedule: np.ndarray, temperature: Tensor, seed: int
) -> tuple[Tensor, Tensor | None]:
    """One chain a group, on the upright detector.

    A tilted detector's rays are means of those, so there the misfit is bounded from above.
    """
    projector, data = problem.data.projector, problem.data
    backend: Any = projector.tiled
    tiles, axial, detector = backend.tiles, backend.axial, backend.detector

    def lay(values: Tensor, copy: bool = False) -> np.ndarray:
        flat = values.detach().cpu().expand(reads, *values.shape).flatten(0, 1).flatten(1)
        if copy or flat.dtype != torch.float32 or not flat.is_contiguous():
            flat = empty(torch.empty(0, dtype=torch.float32, device="cpu"), flat.shape).copy_(flat)
        return flat.numpy()

    weights, bands = data.upright
    if detector.is_tilted:
        pull = detector.spread((data.weights * problem.residual).cpu())
        residual = lay(torch.where(weights > 0, pull / weights, 0))
    else:
        residual = lay(detector.spread(problem.residual.cpu(), power=-1))
    if isinstance(graph := problem.graph, FactoredGraph) and len(residual) == 1:
        edges = planes(graph.codes)[None], lay(graph.factors)
    else:
        shape = len(residual), len(graph.offsets), math.prod(projector.image_shape)
        edges = lay(graph.weights).reshape(shape), residual[:, :0]
    chains = _chains(problem, lay, residual, lay(weights), edges, temperature, _gumbel(WIDEST, 1))
    chains = chains._replace(noise=chains.noise.repeat(len(residual), 0))
    bands = bands.expand(reads, *bands.shape).flatten(0, 1).flatten(1).contiguous()
    bands = bands.view(torch.int16) if bands.dtype == torch.bfloat16 else bands  # NumPy has none
    width, jobs = projector.image_shape[1], _wave_size(tiles) * len(residual)
    shifts = np.array([down * width + right for down, right in problem.graph.offsets], np.int64)
    length = line_length(axial)
    own_lines = anneal_voxels.BANDS + max(_PRIOR_BANDS, backend.bands)
    space = (
        rows_for(residual, jobs, tiles.buffer_rays * axial.height),
        *backend.space(torch.from_numpy(residual), jobs, tiles.buffer_rays, BLOCK),
        torch.zeros(jobs, own_lines, length, dtype=torch.float32, device="cpu").numpy(),
    )
    fixed = (tiles, axial, frames_for(tiles, jobs), chains, bands.numpy(), space, shifts)
    for one in _passes(tiles, schedule, seed):
        anneal_voxels.anneal(*fixed, problem.encoding.top, *one)
    levels = torch.from_numpy(chains.levels).unflatten(1, projector.image_shape)
    if detector.is_tilted:
        return levels, None
    return levels, detector.measured(torch.from_numpy(residual).unflatten(1, projector.ray_shape))


def _chains(
    problem: Qubo,
    lay: Callable[..., np.ndarray],
    residual: np.ndarray,
    weights: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    temperature: Tensor,
    noise: np.ndarray,
) -> Chains:
    encoding = problem.encoding
    anchor = problem.graph.anchor or Anchor(*[encoding.step[:, :0]] * 2)
    return Chains(
        levels=lay(encoding.guess, copy=True),
        image=lay(encoding.image(encoding.guess)),
        residual=residual,
        step=lay(encoding.step),
        curvature=lay(problem.data.curvature),
        ray_weights=weights,
        edge_weights=edges[0],
        edge_factors=edges[1],
        anchor_weights=lay(anchor.weights),
        anchor_target=lay(anchor.target),
        balance=lay((problem.prior_scale / problem.data_scale)[:, None]),
        temperature=lay(temperature[:, None]),
        noise=noise,
    )


def _repeated(values: Tensor, reads: int) -> Tensor:
    return values.float().expand(reads, *values.shape).flatten(0, 1)


def _passes(tiles: Any, schedule: np.ndarray, seed: int) -> Iterator[tuple[Any, Any, Any]]:
    """The waves, temperatures and tiles' seeds of each pass over the image."""
    random = np.random.default_rng(seed)
    # A lone tile needs no exchange with others between its sweeps.
    for temperatures in schedule[None] if len(tiles.boxes) == 1 else schedule[:, None]:
        seeds = random.integers(2**64, size=len(tiles.boxes), dtype=np.uint64)
        yield _waves(tiles, random), temperatures, seeds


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


@lru_cache(maxsize=4)
def _gumbel(reads: int, slices: int) -> np.ndarray:
    """A table for each read, shared by the slices. The seed picks the rows that are used."""
    tables = np.random.default_rng(0).gumbel(size=(reads, NOISE_ROWS)).astype(np.float32)
    return pack(torch.from_numpy(tables).repeat_interleave(slices, 0))
