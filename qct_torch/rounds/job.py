"""What a method is given, and what it hands back."""

import time
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import compress, repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import folded, in_true_shape, unfolded
from qct_torch.priors.noise import Noise
from qct_torch.solvers.base import Solver


@dataclass(frozen=True)
class Step:
    """Progress after a round: the batch of images or volumes, and that round's history."""

    round: int
    rounds: int
    image: Tensor
    values: dict[str, Any]


@dataclass(frozen=True)
class Estimate:
    """A method's result when it has more to give than the images."""

    image: Tensor
    start: Tensor | None = None
    uncertainty: Tensor | None = None
    labels: Tensor | None = None
    probability: Tensor | None = None


class Judgement(NamedTuple):
    """What withheld views said of each slice.

    Attributes:
        strength: A factor of at least 1 on the prior that the noise model calls for.
        trust: The share of a learned prior's change to keep.
    """

    strength: Tensor
    trust: Tensor


@dataclass(frozen=True)
class Gauge:
    """What the slabs of one volume share, so that none is smoothed more than the next.

    Attributes:
        extent: The radius to allow for, or 0 if the grid will do.
        grey: The grey range, or that of each slice.
        noise, growth, correlation: The fields of the `Noise` that the rays show.
        verdict: What withheld views said of a part of the volume.
    """

    extent: float
    grey: float | Tensor | None = None
    noise: float | None = None
    growth: float = 0
    correlation: float = 1
    verdict: Judgement | None = None

    @property
    def noise_model(self) -> Noise | None:
        return None if self.noise is None else Noise(self.noise, self.growth, self.correlation)


@dataclass
class Job:
    """A batch of slices to reconstruct. A method is a function `method(job, **options)`.

    A volume counts as one slice, with one more axis. Only a method that declares `true_shapes`
    gets it so; any other gets it as `tensors.folded` gives it, with a projector to match.

    Attributes:
        sinogram: (slices, views, bins), finite.
        weights: Like the sinogram: each ray's inverse variance up to a factor, 0 to ignore it.
        start: A start image that replaces the method's own.
        trainer: Arguments for Lightning's Trainer, for methods that train.
        strength: A factor on a QUBO method's prior, which a layer learns.
        gauge: For a slab, what was measured on the whole volume.
        may_withhold: Whether the first rounds may leave views out, to be judged by them.
    """

    sinogram: Tensor
    projector: Projector
    weights: Tensor
    solver: Solver
    seed: int
    start: Tensor | None = None
    callback: Callable[[Step], None] | None = None
    trainer: Mapping[str, Any] = field(default_factory=dict)
    strength: float = 1.0
    gauge: Gauge | None = None
    may_withhold: bool = True

    def __post_init__(self) -> None:
        self._reports: list[tuple[dict[str, Any], dict[str, Any]]] = []
        self._clock = time.perf_counter()

    @property
    def histories(self) -> list[list[dict[str, Any]]]:
        """Each slice's rounds. Their figures leave the device only now."""
        histories: list[list[dict[str, Any]]] = [[] for _ in range(len(self.sinogram))]
        for shared, values in self._reports:
            lists = _listed(values)
            for index in compress(range(len(histories)), lists.pop("running") or repeat(True)):
                histories[index].append(shared | {key: own[index] for key, own in lists.items()})
        return histories

    def picked(self, slices: slice) -> "Job":
        start = None if self.start is None else self.start[slices]
        return replace(
            self, sinogram=self.sinogram[slices], weights=self.weights[slices], start=start
        )

    def in_shapes(self, true_shapes: bool) -> "Job":
        """The same job, with its volumes in their true shapes or folded."""
        job, scan = copy(self), self.projector.geometry
        job.projector = self.projector.unfolded if true_shapes else self.projector.folded
        if job.projector is self.projector:
            return self
        rays = scan.sinogram_shape
        for name, shape in {"sinogram": rays, "weights": rays, "start": scan.shape}.items():
            if (values := getattr(self, name)) is not None:
                setattr(job, name, unfolded(values, shape) if true_shapes else folded(values))
        return job

    def start_or_zeros(self) -> Tensor:
        if self.start is not None:
            return self.start
        return self.sinogram.new_zeros(len(self.sinogram), *self.projector.image_shape)

    def report(
        self, image: Tensor, rounds: int, running: Tensor | None = None, **values: Any
    ) -> None:
        """Record a finished round out of at most `rounds`, for the slices that were `running`.

        Values have one entry a slice.
        """
        number = len(self._reports) + 1
        shared = {"round": number, "seconds": time.perf_counter() - self._clock}
        with torch.no_grad():
            given = values | {"running": running}
            kept = {
                key: _kept(own) if isinstance(own, Tensor) else own for key, own in given.items()
            }
        self._reports.append((shared, kept))
        if self.callback:
            images = in_true_shape(image.detach(), self.projector.geometry.shape)
            self.callback(Step(number, rounds, images, shared | _listed(values)))
        self._clock = time.perf_counter()


def _kept(values: Tensor) -> Any:
    """On the heap, each small tensor would keep the freed images around it from being reused.

    A GPU's stay there, since reading them would wait for it.
    """
    return values.tolist() if values.is_cpu else values.clone()


def _listed(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: own.tolist() if isinstance(own, Tensor) else own for key, own in values.items()}
