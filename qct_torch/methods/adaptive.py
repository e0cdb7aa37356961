"""Our default method, `qubo`: adaptive intervals, momentum and a prior that sets itself."""

import warnings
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
from qct_torch.methods.learned import (
    RENEWAL_MOMENTUM,
    RENEWAL_ROUNDS,
    features,
    looks_exact,
    proposed,
    retreated,
    trusted_share,
)
from qct_torch.methods.loop import Preset, Stage
from qct_torch.methods.materials import MaterialPreset
from qct_torch.methods.settling import Settling
from qct_torch.methods.shapes import MORE_ROUNDS
from qct_torch.methods.traits import Rounds, declares
from qct_torch.methods.uncertainty import calibrated_spread
from qct_torch.priors.adaptive_tv import AdaptiveTV
from qct_torch.priors.network import LearnedPrior, Prediction, prior_of
from qct_torch.priors.proposal import Proposal, predicted
from qct_torch.qubo.intervals import AdaptiveIntervals

_LEAST_STEP = 1e-7  # of the grey range
# The first step, in the same unit, and the rounds between checks. With plenty of views each round
# costs more and gains more.
_PACE, _PACE_WITH_PLENTY = (0.006, 5), (0.02, 2)
_SPREAD_GAIN = 1.1  # the standard deviation of the long-tailed bell that a network is fitted to
_KEYS_OF_MATERIALS = ("materials", "rounds", "smoothness", "prior", "uncertainty")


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
        self.rounds = _all_rounds(settings.rounds, network)
        self.spread: Tensor | None = None
        with torch.no_grad():
            self.scan = Calibration(job, settings.noise, settings.plenty)
            self.last: Descent = self._settling()

    def stages(self) -> Iterator[Stage]:
        yield self.last
        if self.settings.uncertainty and not self._predicts_spread():
            self.spread = calibrated_spread(self.scan, self.last, self.seed)
        if self.network is None:
            return
        is_plain, helped = self.network.kind == "plain", self._helped()
        default = None if is_plain else self.last.image.detach()
        if is_plain and looks_exact(self.scan).any():
            warnings.warn(
                "The data look exact, and a learned prior can then make the image worse. "
                "Compare with a run without it.",
                stacklevel=2,
            )
        if not (helped.any() or is_plain):
            return
        slices = self.scan.data.projector.geometry.slices
        for _ in range(self.network.renewals):
            inputs = features(self.scan, self.last.image, default)
            prediction = predicted(self.network, inputs, slices)
            yield self._renewal(prediction, helped)
        if default is None or self.network.training:  # it would learn to make up for a retreat
            return
        share = trusted_share(self.scan, default, self.last.image)
        if (doubted := (share.flatten() < 1) & helped).any():
            back = (1 - share) * (default - self.last.image) / self.scan.grey
            yield self._renewal(retreated(prediction, back), doubted)

    def estimate(self) -> Estimate:
        spread, prior = self.spread, self.last.prior
        if self.settings.uncertainty and isinstance(prior, Proposal) and prior.spread is not None:
            own = _SPREAD_GAIN * prior.spread
            spread = own if spread is None else own.where(self._helped()[:, None, None], spread)
        return Estimate(self.last.image, self.scan.start, spread)

    def _helped(self) -> Tensor:
        """The slices that get the network's rounds. A general one steps aside on exact data."""
        is_plain = self.network is not None and self.network.kind == "plain"
        return self.scan.has_signal & (is_plain | ~looks_exact(self.scan))

    def _predicts_spread(self) -> bool:
        return bool(self.network and self.network.kind == "general" and self._helped().all())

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
            **self._shared(torch.ones_like(scan.start) * step * scan.grey, scan.has_signal),
        )

    def _renewal(self, prediction: Prediction, running: Tensor) -> Descent:
        guide = self.last.image
        prior, step = proposed(self.scan, prediction, guide, self.smoothness)
        self.last = Descent(
            image=guide.detach(),
            prior=prior,
            rounds=RENEWAL_ROUNDS,
            momentum=RENEWAL_MOMENTUM,
            **self._shared(step, running),
        )
        return self.last

    def _shared(self, step: Tensor, running: Tensor) -> dict[str, Any]:
        scan, settings = self.scan, self.settings
        least = _LEAST_STEP * scan.grey
        return {
            "data": scan.data,
            "target": scan.sinogram,
            "intervals": AdaptiveIntervals(step, least, settings.grow, settings.shrink),
            "guard": settings.guard,
            "running": running,
        }


def _rounds(options: Mapping[str, Any]) -> Rounds:
    return Rounds(_all_rounds(QuboSettings(**options).rounds, prior_of(options)), 2, True)


def _all_rounds(rounds: int, network: LearnedPrior | None) -> int:
    if network is None:
        return rounds
    if network.kind == "shapes":
        return rounds + MORE_ROUNDS * rounds
    return rounds + (network.renewals + (network.kind == "general")) * RENEWAL_ROUNDS


@declares(poses_qubos=True, takes=("start", "materials", "prior"), rounds=_rounds, cost=qubo_cost)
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
