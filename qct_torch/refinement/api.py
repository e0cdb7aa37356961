"""The Python entry points: reconstruct a sinogram, or pose one round's QUBO."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from qct_torch import config
from qct_torch.checks import whole
from qct_torch.operators.lanes import WIDEST
from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import IMAGE_AXES, SINOGRAM_AXES, checked
from qct_torch.qubo.problem import Qubo
from qct_torch.refinement.job import Estimate, Job, Step
from qct_torch.refinement.loop import Preset, refine
from qct_torch.refinement.result import Reconstruction
from qct_torch.solvers.api import default_solver, make_solver


def reconstruct(
    y: Tensor,
    A: Projector,
    method: str | Mapping[str, Any] = "qubo",
    solver: Any = None,
    seed: int = 0,
    *,
    weights: Tensor | None = None,
    start: Tensor | None = None,
    callback: Callable[[Step], None] | None = None,
    trainer: Mapping[str, Any] | None = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct images from sinograms `y` of shape (..., views, bins).

    A batch gives the images that a loop over its slices gives.

    Args:
        method: A name in `conf/method`, or a whole config.
        solver: A name in `conf/solver`, a mapping of `name` and options, or a `dimod.Sampler`.
            By default "anneal", or "torch" on a GPU or with a matrix-free projector.
        weights: Each ray's inverse variance, up to a factor; 0 leaves a ray out.
        start: An image to start from, in place of the method's own.
        callback: Called with a `Step` after each round.
        trainer: Arguments for Lightning's Trainer, for methods that train.
        options: Keys of the method's config, such as `rounds`.

    Raises:
        ValueError: For an unknown name or option, or input that does not fit the geometry.
    """
    began = time.perf_counter()
    chosen = config.load_config("method", method, **options)
    run = config.bind(chosen)
    batch, whole_job = _job(y, A, weights, start, solver, seed)
    solver_settings = whole_job.solver.settings
    estimates, histories = [], []
    for job in _groups(replace(whole_job, callback=callback, trainer=trainer or {})):
        outcome = run(job)
        if isinstance(outcome, Preset):
            with torch.no_grad():
                outcome = refine(outcome, job)
        estimates.append(outcome if isinstance(outcome, Estimate) else Estimate(outcome))
        histories += job.histories
    settings = {
        "method": chosen.get("name", chosen["_target_"]),
        **config.options(chosen),
        "solver": solver_settings.get("name"),
        "solver_options": config.options(solver_settings),
        "seed": whole_job.seed,
    }
    return Reconstruction(
        history=_merge(histories) if batch else histories[0],
        settings=settings,
        seconds=time.perf_counter() - began,
        **_join(estimates, batch),
    )


@torch.no_grad()
def build_qubo(
    y: Tensor,
    A: Projector,
    image: Tensor | None = None,
    method: str | Mapping[str, Any] = "qubo_paper",
    *,
    weights: Tensor | None = None,
    **options: Any,
) -> Qubo:
    """The QUBO of a method's first round around `image`, or around its own start image."""
    chosen = config.load_config("method", method, **options)
    if not chosen["_target_"].startswith(__package__):
        valid = ", ".join(name for name in config.names("method") if name.startswith("qubo"))
        raise ValueError(f"{chosen.get('name')} poses no QUBO. Valid: {valid}")
    batch, job = _job(y, A, weights, image, None, 0)
    return replace(config.bind(chosen)(job).pose(), batch_shape=batch)


def _job(
    y: Any, projector: Any, weights: Any, start: Any, solver: Any, seed: Any
) -> tuple[tuple[int, ...], Job]:
    """Check the inputs and flatten their batch axes."""
    if not isinstance(projector, Projector):
        raise ValueError(
            f"A must be a Projector, got a {type(projector).__name__}. "
            "The sinogram comes first: reconstruct(y, Projector(geometry))."
        )
    geometry = projector.geometry
    sinogram = checked("sinogram", y, geometry.sinogram_shape, SINOGRAM_AXES)
    batch = tuple(sinogram.shape[:-2])

    def per_slice(name: str, values: Any, shape: tuple[int, int], axes: tuple[str, str]) -> Tensor:
        tensor = checked(name, values, shape, axes).to(sinogram)
        try:
            return tensor.expand(*batch, *shape).reshape(-1, *shape)
        except RuntimeError:
            raise ValueError(
                f"The {name} has batch axes {tuple(tensor.shape[:-2])}, the sinogram {batch}"
            ) from None

    if weights is None:
        weights = sinogram.new_ones(geometry.sinogram_shape)
    weights = per_slice("array of weights", weights, geometry.sinogram_shape, SINOGRAM_AXES)
    if (weights < 0).any() or not (weights > 0).flatten(1).any(1).all():
        raise ValueError("Ray weights must not be negative, nor all zero in a slice")
    if start is not None:
        start = per_slice("start image", start, geometry.shape, IMAGE_AXES)
    flat = sinogram.reshape(-1, *geometry.sinogram_shape)
    solver, _ = make_solver(default_solver(flat, projector) if solver is None else solver)
    return batch, Job(flat, projector, weights, solver, whole("seed", seed, 0), start)


def _groups(job: Job) -> Iterator[Job]:
    """On the CPU, as many slices at a time as fill a vector, which also bounds the memory."""
    size = WIDEST if job.sinogram.is_cpu else len(job.sinogram)
    for first in range(0, len(job.sinogram), size):
        part = slice(first, first + size)
        start = None if job.start is None else job.start[part]
        yield replace(job, sinogram=job.sinogram[part], weights=job.weights[part], start=start)


def _join(estimates: list[Estimate], batch: tuple[int, ...]) -> dict[str, Any]:
    joined = {}
    for field in fields(Estimate):
        parts = [getattr(estimate, field.name) for estimate in estimates]
        if parts[0] is not None:
            joined[field.name] = torch.cat(parts).contiguous().view(*batch, *parts[0].shape[1:])
    return joined


def _merge(histories: list[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """One row a round, with None for a slice that had stopped."""
    merged = []
    for number, rows in enumerate(zip_longest(*histories, fillvalue={}), start=1):
        keys = dict.fromkeys(key for row in rows for key in row)
        merged.append({key: [row.get(key) for row in rows] for key in keys} | {"round": number})
    return merged
