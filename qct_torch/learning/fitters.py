"""The Lightning modules of `qct train`: what all share, and that for any model of (y, A)."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor

from qct_torch.learning import models
from qct_torch.learning.examples import Examples
from qct_torch.learning.trainer import log_images

BETAS = (0.9, 0.99)
_RISE = 0.03  # the share of a phase over which the learning rate rises
_LARGEST_GRADIENT = 1.0


class Fitter(LightningModule):
    """The learning rate rises, holds, and falls to 0 over the second half of each phase.

    Attributes:
        history: One row a validation.
        best: The contents of `file` for the weights that have scored best in validation.
        sample: The truth, the `baseline` and the result for one validation scan.
    """

    file: str
    baseline: str
    best: dict[str, Any]
    sample: tuple[Tensor, ...]

    def __init__(self, learning_rate: float, epochs: int) -> None:
        super().__init__()
        self.learning_rate, self.epochs = learning_rate, epochs
        self.history: list[dict[str, float]] = []
        self._scores: dict[str, list[Tensor]] = {}

    def loss(self, batch: Any) -> Tensor:
        raise NotImplementedError

    def image(self, examples: Examples) -> Tensor:
        """What it makes of the scans."""
        raise NotImplementedError

    def record(self) -> dict[str, Any]:
        """The contents of `file` for the present weights."""
        raise NotImplementedError

    def restore_best(self) -> None:
        raise NotImplementedError

    def phase(self, done: float) -> tuple[float, float]:
        """After so many epochs: the share of the present phase that is over, and its top rate."""
        return done / self.epochs, self.learning_rate

    def on_train_batch_start(self, _: Any, index: int) -> None:
        share, rate = self.phase(
            self.current_epoch + (index + 0.5) / self.trainer.num_training_batches
        )
        # A limit on the time is a budget, and the rate falls before it ends.
        timers: Any = (own for own in self.trainer.callbacks if isinstance(own, Timer))  # type: ignore[attr-defined]
        spent = max(
            (1 / (1 + own.time_remaining() / own.time_elapsed()) for own in timers), default=0
        )
        spent = self.trainer.strategy.broadcast(spent)
        (group,) = self.trainer.optimizers[0].param_groups
        group["lr"] = rate * max(0, min(1, max(share, spent) / _RISE, 2 * (1 - max(share, spent))))

    def training_step(self, batch: Any) -> Tensor:
        self._note(train_loss=(loss := self.loss(batch)).view(1))
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        largest = _LARGEST_GRADIENT if self.trainer.gradient_clip_val is None else torch.inf
        size = torch.nn.utils.clip_grad_norm_(self.parameters(), largest)
        if not (size.isfinite() or getattr(self.trainer.precision_plugin, "scaler", None)):
            raise ValueError("Training diverged; lower learning_rate")

    def validation_step(self, batch: Examples, index: int) -> None:
        images = (self.image(batch), batch.default)
        learned, before = (psnr_of(image, batch) for image in images)
        self._note(validation_psnr=learned, validation_gain=learned - before)
        if index == 0:
            self.sample = tuple(part[0].float().cpu() for part in (batch.truth, *images[::-1]))

    def on_validation_epoch_end(self) -> None:
        row = {key: float(torch.cat(parts).mean()) for key, parts in self._scores.items()}
        if all(row["validation_psnr"] > past["validation_psnr"] for past in self.history):
            self.best = self.record()
        epoch = self.current_epoch + (self.trainer.state.fn == "fit")
        self.history.append({"epoch": epoch, "steps": self.global_step, **row})
        self._scores = {}
        self.log_dict(row, logger=False)  # for callbacks
        self._log(self.history[-1:])
        for logger in self.loggers:
            log_images(logger, "truth, start, result", self.sample, self.global_step)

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
            self._scores.setdefault(key, []).append(values.detach().float())


class ModelFitter(Fitter):
    """Raises the mean PSNR of `model(y, A)`."""

    file, baseline = "model.pt", "FBP"

    def __init__(self, config: Mapping[str, Any], learning_rate: float, epochs: int) -> None:
        super().__init__(learning_rate, epochs)
        self.config, self.model = config, models.built(config)
        self.best = self.record()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate, BETAS)

    def loss(self, batch: Examples) -> Tensor:
        return -psnr_of(self.image(batch), batch).mean()

    def image(self, examples: Examples) -> Tensor:
        images, shape = self.model(examples.sinogram, examples.projector), examples.truth.shape
        if not isinstance(images, Tensor) or images.shape not in (shape, (shape[0], 1, *shape[1:])):
            found = getattr(images, "shape", type(images).__name__)
            raise ValueError(f"model(y, A) must return images of shape {(*shape,)}, not {found}")
        return images.reshape(shape)

    def record(self) -> dict[str, Any]:
        return models.record_of(self.model, self.config)

    def restore_best(self) -> None:
        self.model.load_state_dict(self.best[models.RECORD_KEY]["state"])


def psnr_of(images: Tensor, examples: Examples) -> Tensor:
    """For each image, over its case's data range."""
    peak = examples.peak if examples.peak is not None else examples.truth.new_ones(())
    errors = (images - examples.truth).square().mean((-2, -1)) / peak.square()
    return -10 * errors.add(1e-13).log10()
