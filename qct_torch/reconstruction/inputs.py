"""Turn what a caller passes into checked jobs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from qct_torch import config
from qct_torch.checks import flag, whole
from qct_torch.geometry import Geometry
from qct_torch.kernels.lanes import empty_like, slices_last
from qct_torch.methods.traits import Cost, cost_of, methods_that, traits_of
from qct_torch.operators.operator import Operator
from qct_torch.operators.projector import Projector
from qct_torch.operators.shifting import unshifted
from qct_torch.operators.tensors import IMAGE_AXES, SINOGRAM_AXES, as_real, checked, own_axes
from qct_torch.orbits import VectorBeam
from qct_torch.reconstruction.memory_plan import Budget
from qct_torch.rounds.job import Job
from qct_torch.rounds.loop import Preset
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


def as_taken(job: Job, method: Mapping[str, Any]) -> Job:
    return job.in_shapes(traits_of(method).true_shapes)


def warn_of_idle_inputs(
    methods: Iterable[Mapping[str, Any]], solver: Solver, trainer: Any, start: Any = None
) -> None:
    """Warn of whatever the caller set that none of the methods will use."""
    traits = list(map(traits_of, methods))
    usual = [config.load_config("solver", name) for name in ("anneal", "relax", "torch")]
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
    if isinstance(geometry, VectorBeam) and traits_of(method).is_direct:
        geometry.distances  # noqa: B018 - which refuses, and names the methods that can
    if geometry.is_volume and not traits_of(method).volumes:
        valid = ", ".join(methods_that(lambda traits: traits.volumes))
        raise ValueError(
            f"{method.get('name')} reconstructs 2D slices only, not a cone beam or volume=true. "
            f"For volumes: {valid}"
        )


def qubo_method(method: str | Mapping[str, Any], **options: Any) -> dict[str, Any]:
    """The config of a method that has to be a QUBO method."""
    chosen = config.load_config("method", method, **options)
    if not poses_qubos(chosen):
        valid = ", ".join(methods_that(lambda traits: traits.poses_qubos))
        raise ValueError(f"{chosen.get('name')} poses no QUBO. Valid: {valid}")
    return chosen


def checked_projector(projector: Any) -> Any:
    if not isinstance(projector, Projector | Operator):
        raise ValueError(
            f"A must be a Projector or an Operator, got a {type(projector).__name__}. "
            "The sinogram comes first: reconstruct(y, Projector(geometry))."
        )
    return projector


def checked_job(
    y: Any, projector: Any, weights: Any, start: Any, solver: Any, seed: Any, volume: bool = False
) -> tuple[tuple[int, ...], Job]:
    """Check the inputs, and flatten their batch axes."""
    if isinstance(operator := checked_projector(projector), Operator):
        y, projector = operator.as_rays("data", y), operator.projector(as_real("data", y))
        weights = None if weights is None else operator.as_rays("array of weights", weights)
    geometry = projector.geometry
    sinogram = checked("sinogram", y, geometry.sinogram_shape, SINOGRAM_AXES)
    if flag("volume", volume) and not geometry.is_volume and sinogram.shape[-3:-2] > (1,):
        projector = projector.stacked(sinogram.shape[-3])
        geometry = projector.geometry
    batch = tuple(sinogram.shape[: -len(geometry.shape)])

    def laid_out(values: Tensor, shape: tuple[int, ...]) -> Tensor:
        flat = values.expand(*batch, *shape).reshape(-1, *shape)
        return slices_last(flat) if geometry.is_volume else flat

    def per_slice(name: str, values: Any, shape: tuple[int, ...], axes: tuple[str, ...]) -> Tensor:
        tensor = checked(name, values, shape[-2:], axes).to(sinogram)
        try:
            return laid_out(tensor, shape)
        except RuntimeError:
            raise ValueError(
                f"The {name} has batch axes {tuple(tensor.shape[:-2])}, "
                f"the sinogram {(*batch, *shape[:-2])}"
            ) from None

    flat = laid_out(sinogram, geometry.sinogram_shape)
    if weights is None:
        weights = empty_like(flat).fill_(1)
    else:
        weights = per_slice("array of weights", weights, geometry.sinogram_shape, SINOGRAM_AXES)
        if weights.amin() < 0 or not weights.amax(own_axes(weights)).all():
            raise ValueError("Ray weights must not be negative, nor all zero in a slice")
    if start is not None:
        start = per_slice("start image", start, geometry.shape, IMAGE_AXES)
    solver = make_solver(default_solver(flat, projector) if solver is None else solver)
    job = Job(flat, projector.unfolded, weights, solver, whole("seed", seed, 0), start)
    if not solver.true_shapes:  # it walks the matrix's columns, which know no shifts
        job = without_shifts(job)
        job = replace(job, projector=job.projector.for_sweeps()) if flat.is_cpu else job
    return batch, job


def without_shifts(job: Job) -> Job:
    """With the rays resampled, in place of a projector that follows the geometry's shifts."""
    if not (geometry := job.projector.geometry).shifts:
        return job
    rays, weights = map(slices_last, unshifted(job.sinogram, job.weights, geometry))
    projector = job.projector.with_geometry(replace(geometry, shifts=None))
    return replace(job, sinogram=rays, weights=weights, projector=projector)


def groups(job: Job, method: Mapping[str, Any] | None = None) -> Iterator[Job]:
    """As many slices at a time as suit the device and fit in its memory."""
    rays, geometry = job.sinogram, job.projector.geometry
    budget = Budget(cost_of(method, geometry) if method else Cost(), rays.dtype, rays.device)
    # Every slice's image is kept, and copied once more when they are joined.
    kept = budget.cost._replace(images=max(budget.cost.images, 2 * len(rays)))
    replace(budget, cost=kept).require(geometry, job.projector)
    size = budget.widest_batch(job.projector)
    return (job.picked(slice(first, first + size)) for first in range(0, len(rays), size))
