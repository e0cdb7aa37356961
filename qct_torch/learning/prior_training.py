"""The Lightning modules that fit a learned prior through the QUBO layer."""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset

from qct_torch.data import PEAK
from qct_torch.data.simulation import Scanner
from qct_torch.kernels.lanes import WIDEST
from qct_torch.learning.layer import QuboLayer
from qct_torch.methods.api import reconstruct
from qct_torch.methods.calibration import Calibration
from qct_torch.methods.intake import checked_job
from qct_torch.methods.learned import features

# A warm epoch shows each scan this often, as a crop of this side, in batches twice as large.
_CROPS = 4
_CROP_SIDE = 64
_RISE = 0.03  # the share of a phase over which the learning rate rises
_LAYER_PACE = 0.4  # of the learning rate
_EARLIER_STAGES = 0.3  # their weight in the loss
_LARGEST_GRADIENT = 1.0


class Examples(NamedTuple):
    """Simulated scans.

    Attributes:
        default: The default method's image, from which the prior goes on.
        features: The network's input for that image.
        error: The correction that it should predict.
    """

    sinogram: Tensor
    weights: Tensor
    default: Tensor
    truth: Tensor
    features: Tensor
    error: Tensor


def simulated_examples(
    images: Iterable[Tensor],
    scanner: Scanner,
    solver: Any,
    device: torch.device,
    random: np.random.Generator,
    advance: Callable[[int], None],
) -> Examples:
    parts, cases = [], (scanner.scan(image, random) for image in images)
    while group := list(islice(cases, WIDEST)):
        sinogram = torch.stack([case.sinogram for case in group]).to(device)
        truth = torch.stack([case.truth for case in group]).to(device)
        ones = torch.ones_like(group[0].sinogram)
        weights = torch.stack([ones if case.weights is None else case.weights for case in group])
        default = reconstruct(sinogram, scanner.projector, solver=solver, weights=weights).image
        _, job = checked_job(sinogram, scanner.projector, weights, default, solver, 0)
        scan = Calibration(job)
        inputs, error = features(scan, default), (truth - default) / scan.grey
        parts.append([part.cpu() for part in (sinogram, weights, default, truth, inputs, error)])
        advance(len(group))
    return Examples(*map(torch.cat, zip(*parts, strict=True)))


class ExampleData(LightningDataModule):
    """Each epoch's batches follow from its number, so a resumed run sees the same ones."""

    def __init__(
        self, training: Examples, validation: Examples, batch: int, warm_epochs: int, seed: int
    ) -> None:
        super().__init__()
        self.training, self.validation = training, validation
        self.batch, self.warm_epochs, self.seed = batch, warm_epochs, seed

    def train_dataloader(self) -> DataLoader[Any]:
        assert self.trainer is not None
        epoch, count = self.trainer.current_epoch, len(self.training.truth)
        random = np.random.default_rng([self.seed, epoch])
        if epoch >= self.warm_epochs:
            order = random.permutation(count).tolist()
            return DataLoader(TensorDataset(*self.training[:4]), self.batch, sampler=order)
        return DataLoader(_Crops(self.training, random), 2 * self.batch)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(TensorDataset(*self.validation[:4]), WIDEST)


class _Crops(Dataset[tuple[Tensor, Tensor, Tensor]]):
    """Features, error and the whole image's mean squared error."""

    def __init__(self, examples: Examples, random: np.random.Generator) -> None:
        count, *shape = examples.error.shape
        self.examples, self.powers = examples, examples.error.square().mean((1, 2))
        self.order = random.permutation(_CROPS * count) % count
        room = [max(0, side - _CROP_SIDE) + 1 for side in shape]
        self.corners = random.integers(room, size=(len(self.order), 2))

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        scan, (row, col) = self.order[index], self.corners[index]
        crop = (scan, ..., slice(row, row + _CROP_SIDE), slice(col, col + _CROP_SIDE))
        return self.examples.features[crop], self.examples.error[crop], self.powers[scan]


class PriorFitter(LightningModule):
    """Raises the PSNR of a layer that starts from the default method's image.

    Attributes:
        history: One row an epoch.
        best: The file contents of the prior that has scored best in validation.
    """

    def __init__(
        self, layer: QuboLayer, learning_rate: float, warm_epochs: int, epochs: int
    ) -> None:
        super().__init__()
        assert layer.prior is not None
        self.layer, self.learning_rate = layer, learning_rate
        self.warm_epochs, self.epochs = warm_epochs, epochs
        layer.log_strength.requires_grad_(False)  # the network sets the strength
        self.history: list[dict[str, float]] = []
        self.best = layer.prior.record()
        self._scores: dict[str, list[Tensor]] = {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trained = (parameter for parameter in self.parameters() if parameter.requires_grad)
        return torch.optim.Adam(trained, self.learning_rate, betas=(0.9, 0.99))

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

    def training_step(self, batch: list[Tensor]) -> Tensor:
        assert self.layer.prior is not None
        if self.current_epoch < self.warm_epochs:
            inputs, error, power = batch
            left = (self.layer.prior(inputs).correction - error).square().mean((1, 2))
            return (left / power.clamp(min=1e-12)).mean()
        sinogram, weights, default, truth = batch
        scores = _psnr(self.layer.stage_images(sinogram, weights, default)[1:], truth)
        return -(scores[-1] + _EARLIER_STAGES * scores[:-1].sum(0)).mean()

    def validation_step(self, batch: list[Tensor]) -> None:
        sinogram, weights, default, truth = batch
        learned, before = (
            _psnr(self.layer(sinogram, weights, default), truth),
            _psnr(default, truth),
        )
        self._note(validation_psnr=learned, validation_gain=learned - before)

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


def _psnr(images: Tensor, truth: Tensor) -> Tensor:
    return 20 * math.log10(PEAK) - 10 * (images - truth).square().mean((-2, -1)).add(1e-8).log10()
