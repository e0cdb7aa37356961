"""Our default method, `qubo`: adaptive intervals, momentum and a prior that sets itself."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch

from qct_torch.checks import whole, within
from qct_torch.config import warn_of_idle
from qct_torch.geometry import Geometry
from qct_torch.kernels.blockwise import LARGE_VOLUME
from qct_torch.methods.default.preset import AdaptivePreset, QuboSettings, all_rounds
from qct_torch.methods.default.start import has_plenty
from qct_torch.methods.materials.preset import MaterialPreset
from qct_torch.methods.traits import Cost, Rounds, declares
from qct_torch.operators.by_device import suits_fourier
from qct_torch.priors.network import prior_of
from qct_torch.priors.nonlocal_tv import ball_offsets
from qct_torch.rounds.job import Job, Judgement
from qct_torch.rounds.loop import Preset, run_aside

_KEYS_OF_MATERIALS = ("materials", "rounds", "smoothness", "prior", "uncertainty")
_TYPICAL_ROUNDS, _TYPICAL_WITH_PLENTY = 24, 6
# A round's time in products, and the views whose products take as long as all else in it.
_SLICE_ROUND, _VOLUME_ROUND, _FOURIER_ROUND = (6, 10), (9, 20), 15
_FOR_EXTRAS = 76  # images, with a network's inputs and outputs, an uncertainty map or labels


def qubo_cost(options: Mapping[str, Any], geometry: Geometry) -> Cost:
    within("radius", options["radius"], 1, 5)
    typical = (
        _TYPICAL_WITH_PLENTY if has_plenty(geometry, options.get("plenty")) else _TYPICAL_ROUNDS
    )
    rounds = min(whole("rounds", options["rounds"], least=0), typical)
    edges = len(ball_offsets(options["radius"], geometry.slices))
    # Measured peaks, in arrays of each size. A plain round keeps its edges as bytes.
    images, sinograms = 32 + 1.25 * edges, 30
    if geometry.is_volume:
        images = (13 if math.prod(geometry.shape) >= LARGE_VOLUME else 18) + edges / 4
        sinograms = 32 if getattr(geometry, "tilt", 0) else 17
    if options.get("uncertainty") or any(
        options.get(k) is not None for k in ("prior", "materials")
    ):
        images, sinograms = _FOR_EXTRAS + 3 * edges, sinograms + 12
    products, others = _VOLUME_ROUND if geometry.is_volume else _SLICE_ROUND
    passes = (
        _FOURIER_ROUND
        if geometry.is_known and suits_fourier(geometry.plane)
        else products * (1 + others / geometry.views)
    )
    return Cost(images=images, sinograms=sinograms, passes=passes * (rounds + 2))


def _rounds(options: Mapping[str, Any]) -> Rounds:
    settings = QuboSettings(**options)
    bits = settings.bits if settings.materials is None else 2
    return Rounds(all_rounds(settings.rounds, prior_of(options)), bits, True)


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
    true_shapes=True,
)
def qubo(job: Job, **options: Any) -> Preset:
    settings, network = QuboSettings(**options), prior_of(options)
    if isinstance(settings.prior, str | os.PathLike):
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
