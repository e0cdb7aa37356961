"""What a method says of itself, so that nothing is guessed from its name or its module."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

from hydra.utils import get_object
from torch import Tensor

from qct_torch.config import load_config, names, options
from qct_torch.geometry import Geometry
from qct_torch.operators.tensors import folded
from qct_torch.rounds.job import Job, Judgement

F = TypeVar("F", bound=Callable[..., Any])


class Rounds(NamedTuple):
    """The most that one slice asks of the solver."""

    most: int
    bits: int
    warm: bool


class Cost(NamedTuple):
    """Roughly what one slice takes. The defaults suit a simple iterative method.

    Attributes:
        images, sinograms: Arrays of each size alive at the peak, with the 8 sinograms of a
            projection.
        passes: Projections and backprojections of a typical run, or None if that is unknown.
    """

    images: float = 12
    sinograms: float = 20
    passes: float | None = None


class Dial(NamedTuple):
    """A positive option, and the value for a sinogram and geometry at which its search starts."""

    key: str
    start: Callable[[Any, Geometry], float]
    is_whole: bool = False
    most: float = math.inf


class Tuning(NamedTuple):
    """What `qct compare tune=true` may change.

    Attributes:
        forms: Options with all their values to try.
        hurried: From the method's config to options that make the search's runs quicker.
    """

    dials: tuple[Dial, ...] = ()
    forms: Mapping[str, tuple[Any, ...]] = MappingProxyType({})
    hurried: Callable[[Mapping[str, Any]], Mapping[str, Any]] = lambda _: {}


@dataclass(frozen=True)
class Traits:
    """A method that declares nothing is offered everything, and judged by what it returns.

    Attributes:
        poses_qubos: It returns a `Preset`, so it uses the solver and can be a layer.
        trains: It uses the trainer's limits.
        takes: Which of "start", "materials" and "prior" (a learned one) it uses.
        by_view: It projects single views.
        is_direct: It filters the views and fits nothing, so its grid need not hold the object.
        keeps_grid: It must get the grid and the rays that were asked for, whatever the object.
        needs: Options that have no default, so that `all` leaves the method out.
        volumes: It takes volumes too.
        true_shapes: It takes them as (volumes, slices, rows, cols), and not folded.
        rounds: From its options, which it checks, to the plan that a paid solver announces.
        cost: From its options and the scan to its memory and time, for the batch and the forecast.
        verdict: From a part of a volume and its options to the judgement that all slabs share.
    """

    poses_qubos: bool = False
    trains: bool = False
    takes: tuple[str, ...] = ("start",)
    by_view: bool = False
    volumes: bool = True
    rounds: Callable[[Mapping[str, Any]], Rounds] | None = None
    cost: Callable[[Mapping[str, Any], Geometry], Cost] | None = None
    is_direct: bool = False
    tuning: Tuning | None = None
    verdict: Callable[[Job, Mapping[str, Any]], Judgement | None] | None = None
    true_shapes: bool = False
    keeps_grid: bool = False
    needs: tuple[str, ...] = ()


def declares(**traits: Any) -> Callable[[F], F]:
    """Decorate a method with the fields of `Traits`."""

    def decorated(method: Any) -> Any:
        @wraps(method)
        def on_true_shapes(job: Job, **options: Any) -> Any:
            """A method that takes folded volumes may hand its job on."""
            outcome = method(own := job.in_shapes(true_shapes=True), **options)
            return folded(outcome) if own is not job and isinstance(outcome, Tensor) else outcome

        declared = on_true_shapes if traits.get("true_shapes") else method
        vars(declared)["traits"] = Traits(**traits)
        return declared

    return decorated


def traits_of(method: Mapping[str, Any]) -> Traits:
    """For a method's config."""
    keys = (key for key in ("materials", "prior") if not isinstance(method.get(key, False), bool))
    undeclared = Traits(poses_qubos=True, trains=True, takes=("start", *keys))
    return getattr(get_object(method["_target_"]), "traits", undeclared)


def methods_that(suits: Callable[[Traits], bool]) -> list[str]:
    """The names of the methods whose traits do."""
    return [name for name in names("method") if suits(traits_of(load_config("method", name)))]


def cost_of(method: Mapping[str, Any], geometry: Geometry) -> Cost:
    """For a method's config."""
    declared = traits_of(method).cost
    return declared(options(method), geometry) if declared else Cost()
