"""Our default method, `qubo`: adaptive intervals, momentum and a prior that sets itself."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qct_torch.checks import flag, nonnegative, positive, whole, within
from qct_torch.config import warn_of_idle
from qct_torch.methods.calibration import Calibration
from qct_torch.methods.cost import qubo_cost, require_memory
from qct_torch.methods.descent import Descent
from qct_torch.methods.job import Estimate, Job
from qct_torch.methods.learned import RENEWAL_MOMENTUM, RENEWAL_ROUNDS, proposed
from qct_torch.methods.loop import Preset, Stage
from qct_torch.methods.materials import MaterialPreset
from qct_torch.methods.settling import Settling
from qct_torch.methods.traits import Rounds, declares
from qct_torch.methods.uncertainty import sampled_spread
from qct_torch.priors.adaptive_tv import AdaptiveTV
from qct_torch.priors.network import LearnedPrior, as_prior
from qct_torch.qubo.intervals import AdaptiveIntervals

_LEAST_STEP = 1e-7  # of the grey range
# The first step, in the same unit, and the rounds between checks. With plenty of views each round
# costs more and gains more.
_PACE, _PACE_WITH_PLENTY = (0.006, 5), (0.02, 2)
_KEYS_OF_MATERIALS = ("materials", "rounds", "smoothness")


@dataclass(frozen=True)
class QuboSettings:
    """The keys of conf/method/qubo.yaml."""

    rounds: int
    smoothness: float
    noise: float | None
    tolerance: float
    uncertainty: bool
    materials: Any
    prior: Any
    momentum: float
    guard: bool
    grow: float
    shrink: float
    radius: float
    patches: bool
    feedback: float
    plenty: float | None = None

    def __post_init__(self) -> None:
        whole("rounds", self.rounds, least=0)
        positive("smoothness", self.smoothness)
        for name in ("noise", "plenty"):
            if getattr(self, name) is not None:
                nonnegative(name, getattr(self, name))
        nonnegative("tolerance", self.tolerance)
        for name in ("uncertainty", "guard", "patches"):
            flag(name, getattr(self, name))
        for name in ("momentum", "feedback"):
            within(name, getattr(self, name), 0, 1)
        within("grow", self.grow, 1, 10)
        within("shrink", self.shrink, 0.01, 1)
        within("radius", self.radius, 1, 5)


class AdaptivePreset(Preset):
    """From a cheap start, rounds under non-local TV; then under a network's priors, if given."""

    def __init__(self, job: Job, settings: QuboSettings, network: LearnedPrior | None) -> None:
        self.settings, self.network, self.seed = settings, network, job.seed
        self.smoothness = settings.smoothness * job.strength
        self.rounds = settings.rounds + (network.renewals * RENEWAL_ROUNDS if network else 0)
        with torch.no_grad():
            self.scan = Calibration(job, settings.noise, settings.plenty)
            self.last: Descent = self._settling()

    def stages(self) -> Iterator[Stage]:
        yield self.last
        for _ in range(self.network.renewals if self.network else 0):
            self.last = self._renewal(self.last.image)
            yield self.last

    def estimate(self) -> Estimate:
        scan, last, spread = self.scan, self.last, None
        if self.settings.uncertainty:
            graph, noise = last.prior.graph(last.look), scan.strength.working_noise
            spread = sampled_spread(
                scan.data, graph, last.prior.scale, last.image, noise, self.seed
            )
        return Estimate(last.image, scan.start, spread)

    def _settling(self) -> Settling:
        scan, settings, geometry = self.scan, self.settings, self.scan.data.projector.geometry
        step, period = _PACE_WITH_PLENTY if scan.has_plenty else _PACE
        return Settling(
            image=scan.start,
            known_residual=scan.residual,
            prior=AdaptiveTV(
                scan.strength,
                self.smoothness,
                settings.radius,
                settings.patches,
                scan.start,
                geometry,
            ),
            rounds=settings.rounds,
            momentum=settings.momentum,
            tolerance=settings.tolerance,
            feedback=settings.feedback,
            period=period,
            **self._shared(torch.ones_like(scan.start) * step * scan.grey),
        )

    def _renewal(self, guide: Tensor) -> Descent:
        assert self.network is not None
        prior, step = proposed(self.network, self.scan, guide, self.smoothness)
        return Descent(
            image=guide.detach(),
            prior=prior,
            rounds=RENEWAL_ROUNDS,
            momentum=RENEWAL_MOMENTUM,
            **self._shared(step),
        )

    def _shared(self, step: Tensor) -> dict[str, Any]:
        scan, settings = self.scan, self.settings
        least = _LEAST_STEP * scan.grey
        return {
            "data": scan.data,
            "target": scan.sinogram,
            "intervals": AdaptiveIntervals(step, least, settings.grow, settings.shrink),
            "guard": settings.guard,
            "running": scan.has_signal,
        }


def _rounds(options: Mapping[str, Any]) -> Rounds:
    settings = QuboSettings(**options)
    network = as_prior(settings.prior)
    return Rounds(settings.rounds + (network.renewals * RENEWAL_ROUNDS if network else 0), 2, True)


@declares(poses_qubos=True, takes=("start", "materials", "prior"), rounds=_rounds, cost=qubo_cost)
def qubo(job: Job, **options: Any) -> Preset:
    settings = QuboSettings(**options)
    network = as_prior(settings.prior)
    if network and job.projector.geometry.is_volume:
        raise ValueError("A learned prior takes 2D slices; leave out prior= or volume=true")
    require_memory(job, qubo_cost(options, job.projector.geometry))
    if settings.materials is None:
        if network is not None and network is not settings.prior:
            network.to(job.sinogram.device)
        return AdaptivePreset(job, settings, network)
    if settings.uncertainty or network:
        raise ValueError("materials goes with neither an uncertainty map nor a learned prior")
    idle = {
        key: value
        for key, value in options.items()
        if key not in _KEYS_OF_MATERIALS and value is not None
    }
    warn_of_idle("with materials", "method", "qubo", idle)
    with torch.no_grad():
        return MaterialPreset(job, settings.materials, settings.rounds, settings.smoothness)
