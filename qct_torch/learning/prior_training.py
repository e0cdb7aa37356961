"""The Lightning modules that fit a learned prior through the QUBO layer."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn import functional

from qct_torch.data import PEAK
from qct_torch.learning.examples import Examples
from qct_torch.learning.layer import QuboLayer
from qct_torch.learning.muon import Muon
from qct_torch.released import former_names

_BETAS = (0.9, 0.99)
_RISE = 0.03  # the share of a phase over which the learning rate rises
_LAYER_PACE = 0.4  # of the learning rate
_EARLIER_STAGES = 0.3  # their weight in the loss
_LARGEST_GRADIENT = 1.0
_LOSING = 1.0  # how much more a decibel below the default method's counts
_LEAST_SPREAD = 0.03  # of an image's RMS error, or the air's would be all that counts
_TAIL = 12  # degrees of freedom: a rare large error must not throw the weights

__getattr__ = former_names(__name__)


class PriorFitter(LightningModule):
    """Raises the PSNR of a layer that starts from the default method's image.

    Attributes:
        history: One row an epoch.
        best: The file contents of the prior that has scored best in validation.
    """

    peak, baseline = PEAK, "the default method"

    def __init__(
        self, layer: QuboLayer, learning_rate: float, warm_epochs: int, epochs: int
    ) -> None:
        super().__init__()
        assert layer.prior is not None
        self.layer, self.learning_rate = layer, learning_rate
        self.warm_epochs, self.epochs = warm_epochs, epochs
        layer.log_strength.requires_grad_(False)  # the network sets the strength
        self.kind = layer.prior.kind
        self.history: list[dict[str, float]] = []
        self.best = layer.prior.record()
        self._scores: dict[str, list[Tensor]] = {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = (parameter for parameter in self.parameters() if parameter.requires_grad)
        if self.kind == "plain":
            return torch.optim.Adam(trained, self.learning_rate, _BETAS)
        optimizer = Muon(trained, self.learning_rate, _BETAS)
        if self.layer.prior and self.layer.prior.is_mixed:
            optimizer.dtype = torch.bfloat16
        return optimizer

    def on_train_batch_start(self, _: Any, index: int) -> None:
        done = self.current_epoch + (index + 0.5) / self.trainer.num_training_batches
        if done < self.warm_epochs:
            share, rate = done / self.warm_epochs, self.learning_rate
        else:
            share, rate = (done - self.warm_epochs) / self.epochs, _LAYER_PACE * self.learning_rate
        (group,) = self.trainer.optimizers[0].param_groups
        group["lr"] = rate * min(1, share / _RISE, 2 * (1 - share))

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        size = torch.nn.utils.clip_grad_norm_(self.parameters(), _LARGEST_GRADIENT)
        if not size.isfinite():
            raise ValueError("Training diverged; lower learning_rate")

    def training_step(self, batch: Any) -> Tensor:
        assert self.layer.prior is not None
        if self.current_epoch < self.warm_epochs:
            inputs, error, power = batch
            prediction = self.layer.prior(inputs)
            left = prediction.correction - error
            loss = (left.square().mean((1, 2)) / power.clamp(min=1e-12)).mean()
            return loss + 0.1 * _surprise(prediction.spread, left, power)
        _, *stages = self.layer.solved(batch.job(self.layer.solver, self.layer.seed))
        scores = _psnr(torch.stack([stage.image for stage in stages]), batch.truth)
        loss = -(scores[-1] + _EARLIER_STAGES * scores[:-1].sum(0)).mean()
        if self.kind == "plain":
            return loss
        loss = loss + _LOSING * (_psnr(batch.default, batch.truth) - scores[-1]).clamp(min=0).mean()
        last: Any = stages[-1]
        left = last.image - batch.truth
        return loss + _surprise(last.prior.spread, left, left.square().mean((1, 2)))

    def validation_step(self, batch: Examples) -> None:
        images = (self.image(batch), batch.default)
        learned, before = (_psnr(image, batch.truth, self.peak) for image in images)
        self._note(validation_psnr=learned, validation_gain=learned - before)

    def image(self, examples: Examples) -> Tensor:
        """What the prior makes of the scans."""
        *_, last = self.layer.solved(examples.job(self.layer.solver, self.layer.seed))
        return last.image

    def on_validation_epoch_end(self) -> None:
        assert self.layer.prior is not None
        row = {key: float(torch.cat(parts).mean()) for key, parts in self._scores.items()}
        if all(row["validation_psnr"] > past["validation_psnr"] for past in self.history):
            self.best = self.layer.prior.record()
        self.history.append({"epoch": len(self.history) + 1, "steps": self.global_step, **row})
        self._scores = {}
        self._log(self.history[-1:])

    def on_fit_start(self) -> None:
        self._log(self.history)  # the epochs of a run that is resumed

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.best, history=self.history)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best = {key: checkpoint[key] for key in self.best}
        self.history = checkpoint["history"]

    def _log(self, rows: list[dict[str, float]]) -> None:
        for logger in self.loggers:
            for row in rows:
                logger.log_metrics(row, int(row["steps"]))
            logger.save()

    def _note(self, **scores: Tensor) -> None:
        for key, values in scores.items():
            self._scores.setdefault(key, []).append(values.detach())


class ShapeFitter(PriorFitter):
    """Teaches the network each pixel's mean, given an object under a veil."""

    peak, baseline = 1.0, "what the views show"

    def training_step(self, batch: Any) -> Tensor:
        assert self.layer.prior is not None
        inputs, truth, _ = batch
        return functional.binary_cross_entropy(self.layer.prior(inputs).correction, truth)

    def image(self, examples: Examples) -> Tensor:
        assert self.layer.prior is not None
        return self.layer.prior(examples.features.to(examples.truth)).correction


def _psnr(images: Tensor, truth: Tensor, peak: float = PEAK) -> Tensor:
    return 20 * math.log10(peak) - 10 * (images - truth).square().mean((-2, -1)).add(1e-8).log10()


def _surprise(spread: Tensor | None, error: Tensor, power: Tensor) -> Tensor | float:
    """The errors' mean negative log-likelihood under a bell of this spread, up to a constant."""
    if spread is None:
        return 0.0
    squares = (error.square() + _LEAST_SPREAD**2 * power[:, None, None]).detach()
    tails = (_TAIL + 1) / 2 * (squares / (_TAIL * spread.square())).log1p()
    return (spread.log() + tails).mean()
