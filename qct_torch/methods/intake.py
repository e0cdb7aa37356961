"""Turn what a caller passes into checked jobs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from qct_torch import config
from qct_torch.checks import flag, whole
from qct_torch.geometry import Geometry
from qct_torch.methods.cost import require_arrays, widest_batch
from qct_torch.methods.job import Job
from qct_torch.methods.loop import Preset
from qct_torch.methods.traits import Cost, cost_of, traits_of
from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import IMAGE_AXES, SINOGRAM_AXES, checked, folded
from qct_torch.solvers.api import default_solver, make_solver
from qct_torch.solvers.base import Solver


class IdleInputWarning(UserWarning):
    """A command that runs several methods checks for all of them at once, and ignores the rest."""


def poses_qubos(method: Mapping[str, Any]) -> bool:
    return traits_of(method).poses_qubos


def as_preset(outcome: Any) -> Preset:
    if not isinstance(outcome, Preset):
        raise ValueError("This method poses no QUBO: it returns images, not a Preset")
    return outcome


def warn_of_idle_inputs(
    methods: Iterable[Mapping[str, Any]], solver: Solver, trainer: Any, start: Any = None
) -> None:
    """Warn of whatever the caller set that none of the methods will use."""
    traits = list(map(traits_of, methods))
    usual = [config.load_config("solver", name) for name in ("anneal", "torch")]
    if not any(each.poses_qubos for each in traits) and solver.settings not in usual:
        _warn(["solver"], "on a method that poses no QUBO")
    if not any(each.trains for each in traits) and isinstance(trainer, Mapping):
        limits = [key for key in ("max_steps", "max_time", "detect_anomaly") if trainer.get(key)]
        _warn([f"trainer.{key}" for key in limits], "on a method that does not train")
    if start is not None and not any("start" in each.takes for each in traits):
        _warn(["start"], "on a method that takes no start image")


def _warn(keys: list[str], when: str) -> None:
    config.warn_idle(keys, when, IdleInputWarning)


def require_geometry(method: Mapping[str, Any], geometry: Geometry) -> None:
    if geometry.is_volume and not traits_of(method).volumes:
        configs = (config.load_config("method", name) for name in config.names("method"))
        valid = ", ".join(other["name"] for other in configs if traits_of(other).volumes)
        raise ValueError(
            f"{method.get('name')} reconstructs 2D slices only, not a cone beam or volume=true. "
            f"For volumes: {valid}"
        )


def qubo_method(method: str | Mapping[str, Any], **options: Any) -> dict[str, Any]:
    """The config of a method that has to be a QUBO method."""
    chosen = config.load_config("method", method, **options)
    if not poses_qubos(chosen):
        configs = (config.load_config("method", name) for name in config.names("method"))
        valid = ", ".join(other["name"] for other in configs if poses_qubos(other))
        raise ValueError(f"{chosen.get('name')} poses no QUBO. Valid: {valid}")
    return chosen


def checked_projector(projector: Any) -> Projector:
    if not isinstance(projector, Projector):
        raise ValueError(
            f"A must be a Projector, got a {type(projector).__name__}. "
            "The sinogram comes first: reconstruct(y, Projector(geometry))."
        )
    return projector


def checked_job(
    y: Any, projector: Any, weights: Any, start: Any, solver: Any, seed: Any, volume: bool = False
) -> tuple[tuple[int, ...], Job]:
    """Check the inputs, flatten their batch axes, and fold volumes."""
    geometry = checked_projector(projector).geometry
    sinogram = checked("sinogram", y, geometry.sinogram_shape, SINOGRAM_AXES)
    if flag("volume", volume) and not geometry.is_volume and sinogram.shape[-3:-2] > (1,):
        projector = projector.stacked(sinogram.shape[-3])
        geometry = projector.geometry
    batch = tuple(sinogram.shape[: -len(geometry.shape)])

    def laid_out(values: Tensor, shape: tuple[int, ...]) -> Tensor:
        flat = values.expand(*batch, *shape).reshape(-1, *shape)
        return folded(flat) if geometry.is_volume else flat

    def per_slice(name: str, values: Any, shape: tuple[int, ...], axes: tuple[str, ...]) -> Tensor:
        tensor = checked(name, values, shape[-2:], axes).to(sinogram)
        try:
            return laid_out(tensor, shape)
        except RuntimeError:
            raise ValueError(
                f"The {name} has batch axes {tuple(tensor.shape[:-2])}, "
                f"the sinogram {(*batch, *shape[:-2])}"
            ) from None

    if weights is None:
        weights = sinogram.new_ones(geometry.sinogram_shape)
    weights = per_slice("array of weights", weights, geometry.sinogram_shape, SINOGRAM_AXES)
    if (weights < 0).any() or not (weights > 0).flatten(1).any(1).all():
        raise ValueError("Ray weights must not be negative, nor all zero in a slice")
    if start is not None:
        start = per_slice("start image", start, geometry.shape, IMAGE_AXES)
    flat = laid_out(sinogram, geometry.sinogram_shape)
    solver = make_solver(default_solver(flat, projector) if solver is None else solver)
    return batch, Job(flat, projector.folded, weights, solver, whole("seed", seed, 0), start)


def groups(job: Job, method: Mapping[str, Any] | None = None) -> Iterator[Job]:
    """On the CPU, as many slices at a time as fill a vector and fit in memory."""
    rays, cost = job.sinogram, cost_of(method, job.projector.geometry) if method else Cost()
    if rays.is_cpu:
        # Every slice's image is kept, and copied once more when they are joined.
        kept = cost._replace(images=max(cost.images, 2 * len(rays)))
        require_arrays(kept, job.projector.geometry, rays.dtype)
    size = widest_batch(cost, job.projector, rays.dtype, rays.device) if rays.is_cpu else len(rays)
    for first in range(0, len(job.sinogram), size):
        part = slice(first, first + size)
        start = None if job.start is None else job.start[part]
        yield replace(job, sinogram=job.sinogram[part], weights=job.weights[part], start=start)
