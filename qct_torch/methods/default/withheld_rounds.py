"""The default method's first rounds leave some views out, which then judge the image."""

import warnings
from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from qct_torch.methods.default.convergence import Settling
from qct_torch.methods.default.start import Calibration
from qct_torch.operators.tensors import either, per_slice
from qct_torch.priors.nonlocal_tv import blurred
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.implicit import Accuracy, Quadratic, inverse_hessian
from qct_torch.rounds.cross_validation import Judge

_LOOSENESS = 6  # times the change at which a run stops
_MOST_PERIODS = 6  # before a verdict
_RESPONSE = Accuracy(iterations=4, tolerance=0)
_MOST_STRENGTH = 6
_BLURS = (2, 4)  # of the rival FBP, in pixels, beside the start image's own


class WorseThanFbpWarning(UserWarning):
    """Its text holds no figure, so that a volume's batches show it once."""


@dataclass(eq=False, kw_only=True)
class Trial(Settling):
    """When a slice has nearly settled it is judged, and goes on with all its views.

    Attributes:
        smoothness: The user's factor. It waits for the verdict, which would otherwise undo it.
        gain: The factor on each slice's strength that the withheld views asked for.
        judged: Each slice's last image that had not seen them, if it is to be `resumed`.
    """

    scan: Calibration
    smoothness: float
    judged: Tensor | None = None

    def __post_init__(self, known_residual: Tensor | None) -> None:
        super().__post_init__(known_residual)
        self.judge = Judge(self.scan.data, self.scan.sinogram, self.scan.withheld)
        self.data = self.scan.fitted()
        self.first_intervals = copy(self.intervals)
        self.is_open = self.is_new = per_slice(self.running, self.image)
        self.gain = self.prior.smoothness = torch.ones_like(self.scan.grey)
        self.patience = min(_MOST_PERIODS, self.rounds // self.period // 3) * self.period

    def settled(self) -> Tensor:
        was_open = self.is_open
        is_late = self.done % self.patience == 0
        if (due := was_open & ((self.unrest() < _LOOSENESS) | is_late)).any():
            self._hear(due)
        return super().settled() & ~was_open.flatten()

    def resumed(self, fitted: DataTerm) -> Settling:
        """Two more periods from the judged images, still without the withheld views."""
        assert self.judged is not None
        prior, scan = copy(self.prior), self.scan
        prior.strength = copy(prior.strength)
        prior.renew(self.judged)
        names = ("momentum", "guard", "feedback", "period", "softening")
        return Settling(
            data=fitted,
            target=scan.sinogram,
            image=self.judged,
            prior=prior,
            intervals=copy(self.first_intervals),
            rounds=2 * self.period,
            running=scan.has_signal,
            tolerance=0,
            **{name: getattr(self, name) for name in names},
        )

    def _hear(self, due: Tensor) -> None:
        self.judge.take(self.blur.applied(self.scan.sinogram), due)
        first, loses = due & self.is_new, due & self._loses_to_fbp()
        if first.any() and not self.prior.strength.is_given:
            self.gain = self._best_gain().where(first, self.gain)
            self.prior.strength.strengthen(self.gain)
        self.prior.smoothness = torch.where(first, self.smoothness, self.prior.smoothness)
        # An image is judged once more if the one that the user will get may differ in kind.
        closed = due & ~(first & (loses | (not 1 / 2 <= self.smoothness <= 2)))
        if (closed & loses).any():
            warnings.warn(
                "A blurred FBP predicts withheld views better than this method does, so the image "
                "may be noisy or too smooth. Check smoothness=, noise=, the weights and the "
                "geometry, and compare with method=fbp.",
                WorseThanFbpWarning,
                stacklevel=2,
            )
        self.is_new, self.is_open = self.is_new & ~due, self.is_open & ~closed
        if self.judged is not None:
            self.judged = either(closed, self.image, self.judged)
        if not self.is_open.any():
            self.data = self.scan.data
        elif closed.any():
            weights = self.data.weights.where(self.is_open, self.scan.data.weights)
            self.data = DataTerm(self.data.projector, weights)

    def _best_gain(self) -> Tensor:
        """Along the image's response to a stronger prior.

        Withheld views cannot see the noise that lies along the fitted ones, and so favour too
        weak a prior: by up to half, where views are few. They may therefore only strengthen it.
        """
        self.data.forget("folded")  # with the annealer's arrays, at the peak of memory
        graph, scale = self.prior.limit(self.look)
        # The two pulls are opposite in a settled image. Their mean is rid of what is left to go.
        pull = graph.pull(self.image).mul_(scale).sub_(self.data.pull(self.residual)).div_(2)
        objective = Quadratic(self.data, graph, scale, self.image > 0)
        step = self.judge.step(self.image, inverse_hessian(objective, pull, _RESPONSE, pull))
        lenience = 2 - min(1, 2 * self.data.projector.geometry.views_by_side)
        return (lenience * (1 + step.best - step.error / 2)).clamp(1, _MOST_STRENGTH)

    def _loses_to_fbp(self) -> Tensor:
        loses = self.judge.prefers(start := self.scan.own_start, self.image)
        for blur in _BLURS:
            loses |= self.judge.prefers(blurred(start, blur), self.image)
        return loses
