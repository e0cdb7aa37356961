"""Our default method, `qubo`: adaptive intervals, momentum and a prior that sets itself."""

from collections.abc import Mapping
from typing import Any

import torch

from qct_torch.config import warn_of_idle
from qct_torch.methods.adaptive_preset import AdaptivePreset, QuboSettings, all_rounds
from qct_torch.methods.cost import qubo_cost, require_memory
from qct_torch.methods.job import Job, Judgement
from qct_torch.methods.loop import Preset, run_aside
from qct_torch.methods.materials import MaterialPreset
from qct_torch.methods.traits import Rounds, declares
from qct_torch.priors.network import prior_of

_KEYS_OF_MATERIALS = ("materials", "rounds", "smoothness", "prior", "uncertainty")


def _rounds(options: Mapping[str, Any]) -> Rounds:
    return Rounds(all_rounds(QuboSettings(**options).rounds, prior_of(options)), 2, True)


def _verdict(job: Job, options: Mapping[str, Any]) -> Judgement | None:
    preset = qubo(job, **options)
    if not isinstance(preset, AdaptivePreset):
        return None
    if preset.scan.withheld:
        run_aside(preset.last, job)
    return preset.verdict()


@declares(
    poses_qubos=True,
    takes=("start", "materials", "prior"),
    rounds=_rounds,
    cost=qubo_cost,
    verdict=_verdict,
)
def qubo(job: Job, **options: Any) -> Preset:
    settings, network = QuboSettings(**options), prior_of(options)
    require_memory(job, qubo_cost(options, job.projector.geometry))
    if network is not None and network is not settings.prior:
        network.to(job.sinogram.device)
    if settings.materials is None:
        return AdaptivePreset(job, settings, network)
    idle = {
        key: value
        for key, value in options.items()
        if key not in _KEYS_OF_MATERIALS and value is not None
    }
    warn_of_idle("with materials", "method", "qubo", idle)
    with torch.no_grad():
        return MaterialPreset(
            job,
            settings.materials,
            settings.rounds,
            settings.smoothness,
            network,
            settings.uncertainty,
        )
