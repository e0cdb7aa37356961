"""Simulated scans as a network learns from them, and the DataModule that serves them."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, islice
from operator import attrgetter, call
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from qct_torch.checks import whole
from qct_torch.config import load_config, options
from qct_torch.data.simulation import Case, Scanner
from qct_torch.kernels.lanes import WIDEST
from qct_torch.learning.conditions import veiled_shapes
from qct_torch.methods.default.learned_prior import features
from qct_torch.methods.default.preset import AdaptivePreset, QuboSettings
from qct_torch.methods.default.withheld_rounds import WorseThanFbpWarning
from qct_torch.operators.fbp import fbp
from qct_torch.operators.projector import Projector
from qct_torch.operators.ramp import bridged
from qct_torch.priors.network import MIRRORED_FEATURE, TRANSPOSED_FEATURE
from qct_torch.reconstruction.inputs import checked_job
from qct_torch.rounds.job import Gauge, Job, Judgement
from qct_torch.rounds.loop import refine

# By kind: the side of a warm epoch's crops, the least that it takes of each example, and how many
# times larger its batches are.
_CROPS = {"plain": (64, 4, 2), "general": (96, 1, 2), "shapes": (128, 1, 3)}

Batch = Callable[[], Any]  # it is made only when its turn comes


class Examples(NamedTuple):
    """Simulated scans of one geometry.

    Attributes:
        default: The image to improve on: the default method's for a prior, and else FBP.
        features: A prior's input for that image.
        error: The correction that it should predict.
        projector: Without one, a prior learns from crops of them in every epoch.
        strength: The factor on the prior that cross-validation found.
        peak: Each truth's data range.
    """

    sinogram: Tensor
    weights: Tensor
    default: Tensor
    truth: Tensor
    features: Tensor
    error: Tensor
    projector: Any = None
    strength: Tensor | None = None
    peak: Tensor | None = None

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Examples":
        return Examples._make(function(own) if isinstance(own, Tensor) else own for own in self)

    def picked(self, scans: Any) -> "Examples":
        return self.mapped(lambda part: part[scans])

    def job(self, solver: Any, seed: int = 0) -> Job:
        _, job = checked_job(
            self.sinogram, self.projector, self.weights, self.default, solver, seed
        )
        if self.strength is not None:
            job.gauge = Gauge(0, verdict=Judgement(self.strength, torch.ones_like(self.strength)))
        return job


def joined(parts: Sequence[Examples]) -> Examples:
    layers = zip(*parts, strict=True)
    return Examples._make(
        torch.cat(own) if isinstance(own[0], Tensor) else own[0] for own in layers
    )


def scanned_groups(
    images: Iterable[Tensor], scanner: Any, random: np.random.Generator
) -> Iterator[list[Case]]:
    cases = (scanner.scan(image, random) for image in images)
    while group := list(islice(cases, WIDEST)):
        yield group


def simulated_examples(
    images: Iterable[Tensor],
    scanner: Scanner,
    solver: Any,
    device: torch.device,
    random: np.random.Generator,
    advance: Callable[[int], None],
    kind: str = "plain",
) -> Examples:
    parts = []
    for group in scanned_groups(images, scanner, random):
        parts.append(default_examples(group, kind, solver, device))
        advance(len(group))
    return joined(parts)


@torch.no_grad()
def default_examples(
    group: list[Case], kind: str, solver: Any, device: torch.device, knows_flaws: bool = False
) -> Examples:
    """What the default method makes of the scans."""
    sinogram, weights, truth, projector = stacked(group, device)
    _, job = checked_job(sinogram, projector, weights, None, solver, 0)
    settings = QuboSettings(**options(load_config("method", "qubo", rounds=_most_rounds(kind))))
    preset = AdaptivePreset(job, settings, None)
    with warnings.catch_warnings(action="ignore", category=WorseThanFbpWarning):
        (default,) = (stage.image.contiguous() for stage in refine(preset, job))
    scan, strength = preset.scan, preset.verdict().strength
    scan.tells_flaws = knows_flaws
    inputs = features(scan, default, None if kind == "plain" else default).half()
    error = (truth - default) / scan.grey
    made = Examples(sinogram, weights, default, truth, inputs, error, projector, strength)
    return made.mapped(Tensor.cpu)._replace(peak=_peaks(group))


def paired_examples(group: list[Case]) -> Examples:
    """Sinograms and their truths, for a model of (y, A)."""
    sinogram, weights, truth, projector = stacked(group, torch.device("cpu"))
    sinogram, none = bridged(sinogram, weights > 0), torch.empty(len(group), 0)
    first = fbp(sinogram, projector, "hann")
    return Examples(sinogram, weights, first, truth, none, none, projector, None, _peaks(group))


def _peaks(group: list[Case]) -> Tensor:
    return torch.tensor([case.peak for case in group])


def shape_examples(random: np.random.Generator) -> Examples:
    """One object under several veils. It is never scanned."""
    inputs, truth = veiled_shapes(random)
    truths, none = truth.expand(len(inputs), -1, -1), torch.empty(len(inputs), 0)
    return Examples(none, none, (0.5 + inputs[:, 1] / 3).clamp(0, 1), truths, inputs.half(), truths)


def _most_rounds(kind: str) -> int:
    """A few narrow arcs with little noise would otherwise take most of the time."""
    return 800 if kind == "plain" else 80


def stacked(group: list[Case], device: torch.device) -> tuple[Tensor, Tensor, Tensor, Projector]:
    rows = (
        (
            case.sinogram,
            torch.ones_like(case.sinogram) if case.weights is None else case.weights,
            case.truth,
        )
        for case in group
    )
    sinogram, weights, truth = (torch.stack(parts).to(device) for parts in zip(*rows, strict=True))
    return sinogram, weights, truth, group[0].projector


class ExampleData(LightningDataModule):
    """Each epoch's batches follow from its number, so a resumed run sees the same ones.

    Args:
        training: Gives an epoch's examples from its number.
    """

    def __init__(
        self,
        training: Callable[[int], Sequence[Examples]],
        validation: Sequence[Examples],
        batch: int,
        warm_epochs: int = 0,
        seed: int = 0,
        kind: str = "plain",
    ) -> None:
        super().__init__()
        self.training, self.validation, self.kind = training, validation, kind
        self.batch, self.warm_epochs, self.seed = batch, warm_epochs, seed

    @classmethod
    def of(
        cls, training: Iterable[Case], validation: Iterable[Case], batch: int = 4, seed: int = 0
    ) -> "ExampleData":
        """From cases of your own. Neighbours with one geometry can share a batch."""
        first, second = (
            [
                paired_examples(list(own))
                for _, own in groupby(cases, attrgetter("projector.geometry"))
            ]
            for cases in (training, validation)
        )
        return cls(lambda _: first, second, whole("batch", batch), 0, seed)

    def train_dataloader(self) -> DataLoader[Any]:
        epoch = self.trainer.current_epoch if self.trainer else 0
        random, groups = np.random.default_rng([self.seed, epoch]), self.training(epoch)
        if epoch < self.warm_epochs:
            return _loader(self._in_step(_crop_batches(groups, self.kind, self.batch, random)))
        batches: list[Batch] = [
            partial(group.picked, scans)
            for group in groups
            if group.projector is not None
            for scans in torch.from_numpy(random.permutation(len(group.truth))).split(self.batch)
        ]
        if cropped := [group for group in groups if group.projector is None]:
            batches += _crop_batches(cropped, self.kind, self.batch, random)
        return _loader(self._in_step(_mixed(batches, random) if len(groups) > 1 else batches))

    def _in_step(self, batches: list[Any]) -> list[Any]:
        """Each process has scans of its own, but all must take as many steps."""
        if not self.trainer or self.trainer.world_size == 1:
            return batches
        return batches[: int(self.trainer.strategy.all_gather(torch.tensor(len(batches))).min())]

    def val_dataloader(self) -> DataLoader[Any]:
        return _loader(
            [
                partial(group.picked, scans)
                for group in self.validation
                for scans in torch.arange(len(group.truth)).split(WIDEST)
            ]
        )


def _loader(batches: Any) -> DataLoader[Any]:
    return DataLoader(batches, batch_size=None, collate_fn=call)  # type: ignore[arg-type]


def _mixed(items: list[Any], random: np.random.Generator) -> list[Any]:
    return [items[index] for index in random.permutation(len(items))]


def _crop_batches(
    groups: Sequence[Examples], kind: str, batch: int, random: np.random.Generator
) -> list[Batch]:
    """Of features, error and the whole image's mean squared error, each of crops of one shape."""
    side, least, larger = _CROPS[kind]
    by_shape: dict[tuple[int, ...], list[Batch]] = {}
    for group in groups:
        shape = np.array(group.error.shape[1:])
        alike = by_shape.setdefault(tuple(shape.clip(max=side)), [])
        for inputs, error in max(least, shape.prod() // side**2) * [
            *zip(group.features, group.error, strict=True)
        ]:
            corners = random.integers((shape - side).clip(0) + 1, size=(2, 2))
            flips = random.random(3) < 0.5 * (kind != "plain")
            alike.append(partial(_crop, inputs, error, side, corners, flips))
    batches = [
        partial(_collated, crops[at : at + larger * batch])
        for crops in (_mixed(alike, random) for alike in by_shape.values())
        for at in range(0, len(crops), larger * batch)
    ]
    return _mixed(batches, random)


def _collated(crops: list[Batch]) -> Any:
    return default_collate([crop() for crop in crops])


def _crop(
    inputs: Tensor, error: Tensor, side: int, corners: np.ndarray, flips: np.ndarray
) -> tuple[Tensor, Tensor, Tensor]:
    """At the corner that has more to learn from."""
    crops = ((..., slice(row, row + side), slice(col, col + side)) for row, col in corners)
    crop = max(crops, key=lambda crop: float(error[crop].norm()))
    layers = torch.cat([error[None][crop], inputs[crop].to(error)])
    *mirrors, is_transposed = flips
    for axis in np.flatnonzero(mirrors).tolist():
        layers = layers.flip(1 + axis)
        layers[MIRRORED_FEATURE] *= -1
    if is_transposed and layers.shape[1] == layers.shape[2]:
        layers = layers.mT
        layers[TRANSPOSED_FEATURE] *= -1
    return layers[1:], layers[0], error.square().mean()
