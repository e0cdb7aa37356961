"""The Python entry points: reconstruct a sinogram, or pose one round's QUBO."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from qct_torch import config
from qct_torch.calibration.api import chosen_flaws
from qct_torch.checks import flag
from qct_torch.methods.functions import evaluating
from qct_torch.methods.traits import traits_of
from qct_torch.operators.operator import Operator
from qct_torch.operators.projector import Projector
from qct_torch.priors.network import LearnedPrior
from qct_torch.priors.reweighted import QuadraticPrior
from qct_torch.qubo.problem import Qubo
from qct_torch.reconstruction.enlarged_grid import parts
from qct_torch.reconstruction.fit_check import warn_of_poor_fit
from qct_torch.reconstruction.inputs import (
    as_preset,
    as_taken,
    checked_job,
    groups,
    qubo_method,
    require_geometry,
    warn_of_idle_inputs,
    without_shifts,
)
from qct_torch.reconstruction.region import Box, within
from qct_torch.reconstruction.result import Reconstruction
from qct_torch.reconstruction.scanner_model import by_flaw, with_blur, with_calibration
from qct_torch.rounds.job import Estimate, Gauge, Job, Step
from qct_torch.rounds.loop import Preset, refine


def reconstruct(
    y: Tensor,
    A: Projector | Operator,
    method: str | Mapping[str, Any] | Callable[..., Any] = "qubo",
    solver: Any = None,
    seed: int = 0,
    *,
    weights: Tensor | None = None,
    start: Tensor | None = None,
    callback: Callable[[Step], None] | None = None,
    trainer: Mapping[str, Any] | None = None,
    extend: bool = True,
    volume: bool = False,
    gauge: Gauge | None = None,
    calibrate: bool | Sequence[str] = False,
    blur: float | None = None,
    region: Sequence[str | slice] | None = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct images from sinograms `y` of shape (..., views, bins).

    A batch gives the images that a loop over its slices gives.

    Args:
        A: A `Projector`, or an `Operator`, whose data may have any shape.
        method: A name in `conf/method`, a whole config, or a function or module of (y, A).
        solver: A name in `conf/solver`, a mapping of `name` and options, or a `dimod.Sampler`.
            By default "anneal", or "relax" on a GPU and with another library's products.
        weights: Each ray's inverse variance, up to a factor; 0 leaves a ray out.
        start: An image to start from, in place of the method's own.
        callback: Called with a `Step` after each round.
        trainer: Arguments for Lightning's Trainer, for methods that train.
        extend: Allow for an object that is wider than the detector or the image, or longer
            than a cone's volume. The radius allowed for is `settings["extent"]`: 0 where the grid
            would do, a list for a batch.
        volume: Whether the axis before the views holds neighbouring slices, which then share the
            prior. A cone beam's always do.
        gauge: For one slab of a larger volume, what `measured_gauge` measured on all of it.
        calibrate: True, or some of "rings", "shifts", "hardening" and "scatter": find those flaws
            of the scanner in each scan, and correct the ones that it bears out.
        blur: The detector's Gaussian response in bins, in place of the geometry's `blur`.
        region: The rows and the columns to keep, as two slices or ranges such as "100:300".
        options: Keys of the method's config, such as `rounds`.

    Raises:
        ValueError: For an unknown name or option, or input that does not fit the geometry.
    """
    began = time.perf_counter()
    chosen = config.load_config("method", method, **options)
    run = config.bind(chosen)

    def solve(job: Job, **changes: Any) -> tuple[Estimate, Job]:
        outcome = run(job := as_taken(job, chosen), **changes)
        if isinstance(outcome, Preset):
            with torch.no_grad(), evaluating(chosen.get("prior")):
                for _ in refine(outcome, job):
                    pass
                outcome = outcome.estimate()
        return outcome if isinstance(outcome, Estimate) else Estimate(outcome), job

    batch, whole_job = checked_job(y, with_blur(A, blur), weights, start, solver, seed, volume)
    whole_job, found = with_calibration(whole_job, chosen_flaws(calibrate))
    if (traits := traits_of(chosen)).by_view or not traits.poses_qubos:
        whole_job = without_shifts(whole_job)  # such as SART, they may need positive entries
    geometry = whole_job.projector.geometry
    box = Box.of(region, geometry.shape)
    require_geometry(chosen, geometry)
    warn_of_idle_inputs([chosen], whole_job.solver, trainer, start)
    solver_settings = whole_job.solver.settings
    estimates, histories, extents = [], [], []
    whole_job = replace(whole_job, callback=callback, trainer=trainer or {}, gauge=gauge)
    for part in parts(whole_job, chosen, flag("extend", extend)):
        if region is None:
            estimate, job = solve(part.job)
        else:
            roomy = box.centred_in(geometry.shape, part.job.projector.geometry.shape)
            estimate, job = within(roomy, part.job, chosen, solve)
        estimates.append(part.cropped(estimate))
        extents += [part.extent] * len(job.sinogram)
        histories += job.histories
    settings = {
        "method": chosen.get("name", chosen["_target_"]),
        **recorded(config.options(chosen)),
        "solver": solver_settings.get("name"),
        "solver_options": config.options(solver_settings),
        "seed": whole_job.seed,
        "extend": extend,
        "extent": extents if batch else extents[0],
    }
    layers = _join(estimates, batch, geometry.shape)
    result = Reconstruction(
        history=_merge(histories) if batch else histories[0],
        settings=settings,
        seconds=time.perf_counter() - began,
        is_volume=geometry.is_volume,
        calibration=by_flaw(found) if batch else found[0],
        **layers,
    )
    warn_of_poor_fit(whole_job, result.image, chosen, max(extents))
    if region is None:
        return result
    return replace(result, **{name: box.cut(own).clone() for name, own in layers.items()})


@torch.no_grad()
def build_qubo(
    y: Tensor,
    A: Projector | Operator,
    image: Tensor | None = None,
    method: str | Mapping[str, Any] = "qubo_paper",
    *,
    weights: Tensor | None = None,
    volume: bool = False,
    **options: Any,
) -> Qubo:
    """The QUBO of a method's first round around `image`, or around its own start image.

    It holds all the views, although a run of the default method withholds some at first.
    """
    chosen = qubo_method(method, **options)
    batch, job = checked_job(y, A, weights, image, None, 0, volume)
    require_geometry(chosen, job.projector.geometry)
    groups(job, chosen)  # which refuses a slice that cannot fit
    preset = as_preset(config.bind(chosen)(as_taken(replace(job, may_withhold=False), chosen)))
    return replace(next(preset.stages()).pose().folded(), batch_shape=batch)


def recorded(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options as they can stand in JSON."""
    return {key: _plain(value) for key, value in options.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, LearnedPrior | QuadraticPrior):
        return value.source
    if callable(value):
        return config.name_of(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _join(
    estimates: list[Estimate], batch: tuple[int, ...], shape: tuple[int, ...]
) -> dict[str, Any]:
    joined = {}
    for field in fields(Estimate):
        parts = [getattr(estimate, field.name) for estimate in estimates]
        if parts[0] is not None:
            joined[field.name] = torch.cat(parts).contiguous().view(*batch, *shape)
    return joined


def _merge(histories: list[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """One row a round, with None for a slice that had stopped."""
    merged = []
    for number, rows in enumerate(zip_longest(*histories, fillvalue={}), start=1):
        keys = dict.fromkeys(key for row in rows for key in row)
        merged.append({key: [row.get(key) for row in rows] for key in keys} | {"round": number})
    return merged
