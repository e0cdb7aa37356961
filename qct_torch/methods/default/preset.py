"""The default method's stages: rounds under non-local TV, then under a network's priors."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qct_torch.checks import flag, nonnegative, positive, whole, within
from qct_torch.methods.default.convergence import Settling
from qct_torch.methods.default.learned_prior import (
    RENEWAL_MOMENTUM,
    RENEWAL_ROUNDS,
    first_steps,
    looks_exact,
    proposed,
    retreated,
    trusted_share,
)
from qct_torch.methods.default.start import Calibration
from qct_torch.methods.default.uncertainty import calibrated_spread
from qct_torch.methods.default.withheld_rounds import Trial
from qct_torch.methods.materials.shape_prior import MORE_ROUNDS
from qct_torch.operators.tensors import per_slice
from qct_torch.priors.adaptive_tv import AdaptiveTV
from qct_torch.priors.network import LearnedPrior
from qct_torch.priors.proposal import Proposal
from qct_torch.priors.strength import POWER
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.implicit import Quadratic
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.rounds.descent import Descent
from qct_torch.rounds.job import Estimate, Job, Judgement
from qct_torch.rounds.loop import Preset, Stage, run_aside

_LEAST_STEP = 1e-7  # of the grey range
# The first step, in the same unit, and the rounds between checks. With plenty of views each round
# costs more and gains more.
_PACE, _PACE_WITH_PLENTY = (0.006, 5), (0.02, 2)
_LEAST_TO_WITHHOLD = 40  # rounds: a shorter run needs all its views throughout
_SPREAD_GAIN = 1.1  # the standard deviation of the long-tailed bell that a network is fitted to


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
    cross_validate: bool = True
    bits: int = 2

    def __post_init__(self) -> None:
        whole("rounds", self.rounds, least=0)
        whole("bits", self.bits, most=8)
        positive("smoothness", self.smoothness)
        for name in ("noise", "plenty"):
            if getattr(self, name) is not None:
                nonnegative(name, getattr(self, name))
        nonnegative("tolerance", self.tolerance)
        for name in ("uncertainty", "guard", "patches", "cross_validate"):
            flag(name, getattr(self, name))
        for name in ("momentum", "feedback"):
            within(name, getattr(self, name), 0, 1)
        within("grow", self.grow, 1, 10)
        within("shrink", self.shrink, 0.01, 1)
        within("radius", self.radius, 1, 5)


class AdaptivePreset(Preset):
    """From a cheap start, rounds under non-local TV; then under a network's priors, if given."""

    def __init__(self, job: Job, settings: QuboSettings, network: Any) -> None:
        self.job, self.settings, self.network = job, settings, network
        self.smoothness = settings.smoothness * job.strength
        self.rounds = all_rounds(settings.rounds, network)
        self.spread: Tensor | None = None
        self.shared = job.gauge and job.gauge.verdict
        withholds = settings.cross_validate and settings.rounds >= _LEAST_TO_WITHHOLD
        withholds = withholds and job.may_withhold and not self.shared
        with torch.no_grad():
            self.scan = Calibration(job, settings.noise, settings.plenty, withholds)
            self.scan.tells_flaws = bool(network and network.knows_flaws)
            if self.shared:
                self.scan.strength.strengthen(self.shared.strength)
            self.first = self._settling()
        self.last: Descent = self.first

    def stages(self) -> Iterator[Stage]:
        yield self.last
        if self.settings.uncertainty and not self._predicts_spread():
            self.spread = calibrated_spread(self.scan, self.last, self.job.seed)
        if self.network is None:
            return
        is_own, helped = self.network.kind != "general", self._helped()
        if is_own and looks_exact(self.scan).any():
            warnings.warn(
                "The data look exact, and a learned prior can then make the image worse. "
                "Compare with a run without it.",
                stacklevel=2,
            )
        if not (helped.any() or is_own):
            return
        default, trust = self.last.image.detach(), self.verdict().trust.to(self.scan.grey)
        for _ in range(self.network.renewals):
            prior = self._proposal(self.scan.data, self.last.image, default)
            self.last = self._renewal(self.scan.data, self.last.image, prior, helped)
            yield self.last
        if (doubted := (trust.flatten() < 1) & helped).any():
            back = (1 - trust) * (default - self.last.image)
            prior = retreated(self.scan, prior, self.last.image, back)
            self.last = self._renewal(self.scan.data, self.last.image, prior, doubted)
            yield self.last

    @torch.no_grad()
    def verdict(self) -> Judgement:
        """What the withheld views say, once the first stage has run."""
        trial, network, whole_trust = self.last, self.network, torch.ones_like(self.scan.grey)
        if not isinstance(trial, Trial):
            return self.shared or Judgement(whole_trust, whole_trust)
        if network is None or network.kind != "general":  # a user's own prior is taken as it is
            return Judgement(trial.gain, whole_trust)
        # The network must get no credit for what a few more rounds would do.
        default = run_aside(trial.resumed(data := self.scan.fitted()), self.job).image
        prior = self._proposal(data, default, default)
        aside = run_aside(self._renewal(data, default, prior, self._helped()), self.job)
        step = trial.judge.step(default, aside.image - default)
        return Judgement(trial.gain, trusted_share(self.scan, step))

    def objective(self, stage: Stage, job: Job) -> tuple[Tensor, Quadratic]:
        weights, noise = self.scan.reweighted(job := job.in_shapes(true_shapes=True))
        sinogram = job.sinogram + self.first.blur.share * self.scan.softening(job.sinogram)
        quadratic, power = stage.quadratic(weights), POWER if stage is self.first else 2
        return sinogram, quadratic._replace(scale=quadratic.scale * noise**power)

    def estimate(self) -> Estimate:
        spread, prior = self.spread, self.last.prior
        if self.settings.uncertainty and isinstance(prior, Proposal) and prior.spread is not None:
            own = _SPREAD_GAIN * prior.spread
            spread = own if spread is None else own.where(per_slice(self._helped(), own), spread)
        return Estimate(self.last.image, self.scan.start, spread)

    def _helped(self) -> Tensor:
        """The slices that get the network's rounds. A general one steps aside on exact data."""
        is_own = self.network is not None and self.network.kind != "general"
        return self.scan.has_signal & (is_own | ~looks_exact(self.scan))

    def _predicts_spread(self) -> bool:
        return bool(self.network and self.network.kind == "general" and self._helped().all())

    def _settling(self) -> Settling:
        scan, settings = self.scan, self.settings
        step, period = _PACE_WITH_PLENTY if scan.has_plenty else _PACE
        if (
            self.job.solver.reach < 1
        ):  # with its greater momentum, two rounds may swing there and back
            period = max(period, 3)
        prior = AdaptiveTV(
            scan.strength, self.smoothness, settings.radius, settings.patches, scan.start
        )
        judged = scan.start if self.network else None
        trial = partial(Trial, scan=scan, smoothness=self.smoothness, judged=judged)
        stage = trial if scan.withheld else Settling
        return stage(
            data=scan.data,
            target=scan.sinogram,
            image=scan.start,
            known_residual=vars(scan).pop("residual"),
            prior=prior,
            rounds=settings.rounds,
            momentum=settings.momentum,
            tolerance=settings.tolerance,
            # Through an unmatched backprojector the feedback diverges.
            feedback=settings.feedback * scan.data.projector.is_matched(scan.start),
            period=period,
            softening=scan.softening(scan.sinogram),
            **self._common(step * scan.grey, scan.has_signal),
        )

    def _proposal(self, data: DataTerm, guide: Tensor, default: Tensor) -> Proposal:
        prior = proposed(self.scan, self.network, guide, default, data)
        prior.scale = self.smoothness * prior.scale
        return prior

    def _renewal(self, data: DataTerm, guide: Tensor, prior: Proposal, running: Tensor) -> Descent:
        return Descent(
            data=data,
            target=self.first.blur.applied(self.scan.sinogram),
            image=guide.detach(),
            prior=prior,
            rounds=RENEWAL_ROUNDS,
            momentum=RENEWAL_MOMENTUM,
            **self._common(first_steps(self.scan, prior, guide), running),
        )

    def _common(self, step: Tensor, running: Tensor) -> dict[str, Any]:
        settings, least = self.settings, _LEAST_STEP * self.scan.grey
        intervals = AdaptiveIntervals(step, least, settings.grow, settings.shrink, settings.bits)
        return {"intervals": intervals, "guard": settings.guard, "running": running}


def all_rounds(rounds: int, network: LearnedPrior | None) -> int:
    if network is None:
        return rounds
    if network.kind == "shapes":
        return rounds + MORE_ROUNDS * rounds
    return rounds + (network.renewals + (network.kind == "general")) * RENEWAL_ROUNDS
