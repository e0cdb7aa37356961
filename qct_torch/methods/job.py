"""What a method is given, and what it hands back."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

from torch import Tensor

from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import unfolded
from qct_torch.priors.noise import Noise
from qct_torch.solvers.base import Solver


@dataclass(frozen=True)
class Step:
    """Progress after a round: the images (slices, rows, cols) and that round's history."""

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
    """What withheld views said, as (slices, 1, 1).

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
        grey: The grey range.
        noise, growth, correlation: The fields of the `Noise` that the rays show.
        verdict: What withheld views said of a part of the volume.
    """

    extent: float
    grey: float | None = None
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

    A volume comes as one slice, folded (see `tensors.folded`), with a projector to match.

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
    histories: list[list[dict[str, Any]]] = field(init=False)

    def __post_init__(self) -> None:
        self.histories = [[] for _ in self.sinogram]
        self._round = 0
        self._clock = time.perf_counter()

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
        self._round += 1
        shared = {"round": self._round, "seconds": time.perf_counter() - self._clock}
        lists = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in values.items()}
        took_part = [True] * len(image) if running is None else running.tolist()
        for index, history in compress(enumerate(self.histories), took_part):
            history.append(shared | {key: entries[index] for key, entries in lists.items()})
        if self.callback:
            self.callback(
                Step(
                    self._round,
                    rounds,
                    unfolded(image.detach(), self.projector.geometry.shape),
                    shared | lists,
                )
            )
        self._clock = time.perf_counter()
