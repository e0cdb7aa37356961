"""The Lightning modules that fit a learned prior through the QUBO layer."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.learning.examples import Examples
from qct_torch.learning.fitters import BETAS, Fitter, psnr_of
from qct_torch.learning.layer import QuboLayer
from qct_torch.learning.muon import Muon
from qct_torch.priors.network import RECORD_KEY
from qct_torch.released import former_names

_LAYER_PACE = 0.4  # of the learning rate
_EARLIER_STAGES = 0.3  # their weight in the loss
_LOSING = 1.0  # how much more a decibel below the default method's counts
_LEAST_SPREAD = 0.03  # of an image's RMS error, or the air's would be all that counts
_TAIL = 12  # degrees of freedom: a rare large error must not throw the weights

__getattr__ = former_names(__name__)


class PriorFitter(Fitter):
    """Raises the PSNR of a layer that starts from the default method's image."""

    file, baseline = "prior.pt", "the default method"

    def __init__(
        self, layer: QuboLayer, learning_rate: float, warm_epochs: int, epochs: int
    ) -> None:
        super().__init__(learning_rate, epochs)
        self.layer, self.warm_epochs, self.kind = layer, warm_epochs, layer.prior.kind
        layer.log_strength.requires_grad_(False)  # the network sets the strength
        self.best = self.record()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = (parameter for parameter in self.parameters() if parameter.requires_grad)
        if self.kind == "plain":
            return torch.optim.Adam(trained, self.learning_rate, BETAS)
        optimizer = Muon(trained, self.learning_rate, BETAS)
        if self.layer.prior.is_mixed:
            optimizer.dtype = torch.bfloat16
        return optimizer

    def phase(self, done: float) -> tuple[float, float]:
        if done < self.warm_epochs:
            return done / self.warm_epochs, self.learning_rate
        return (done - self.warm_epochs) / self.epochs, _LAYER_PACE * self.learning_rate

    def training_step(self, batch: Any) -> Tensor:
        """The scans come mirrored at random, so looking at each one twice would only cost time."""
        prior = self.layer.prior
        mirrors, prior.mirrors = prior.mirrors, False
        try:
            return super().training_step(batch)
        finally:
            prior.mirrors = mirrors

    def loss(self, batch: Any) -> Tensor:
        if not isinstance(batch, Examples):
            inputs, error, power = batch
            prediction = self.layer.prior(inputs)
            left = prediction.correction - error
            loss = (left.square().mean((1, 2)) / power.clamp(min=1e-12)).mean()
            return loss + 0.1 * _surprise(prediction.spread, left, power)
        _, *stages = self.layer.solved(batch.job(self.layer.solver, self.layer.seed))
        scores = psnr_of(torch.stack([stage.image for stage in stages]), batch)
        loss = -(scores[-1] + _EARLIER_STAGES * scores[:-1].sum(0)).mean()
        if self.kind == "plain":
            return loss
        loss = loss + _LOSING * (psnr_of(batch.default, batch) - scores[-1]).clamp(min=0).mean()
        last: Any = stages[-1]
        left = last.image - batch.truth
        return loss + _surprise(last.prior.spread, left, left.square().mean((1, 2)))

    def image(self, examples: Examples) -> Tensor:
        *_, last = self.layer.solved(examples.job(self.layer.solver, self.layer.seed))
        return last.image

    def record(self) -> dict[str, Any]:
        return self.layer.prior.record()

    def restore_best(self) -> None:
        self.layer.prior.load_state_dict(self.best[RECORD_KEY]["state"])


class ShapeFitter(PriorFitter):
    """Teaches the network each pixel's mean, given an object under a veil."""

    baseline = "what the views show"

    def loss(self, batch: Any) -> Tensor:
        inputs, truth, _ = batch
        return functional.binary_cross_entropy(self.layer.prior(inputs).correction, truth)

    def image(self, examples: Examples) -> Tensor:
        return self.layer.prior(examples.features.to(examples.truth)).correction


def _surprise(spread: Tensor | None, error: Tensor, power: Tensor) -> Tensor | float:
    """The errors' mean negative log-likelihood under a bell of this spread, up to a constant."""
    if spread is None:
        return 0.0
    squares = (error.square() + _LEAST_SPREAD**2 * power[:, None, None]).detach()
    tails = (_TAIL + 1) / 2 * (squares / (_TAIL * spread.square())).log1p()
    return (spread.log() + tails).mean()
