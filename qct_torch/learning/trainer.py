"""Lightning's Trainer from the `trainer.*` options: quiet, and with no effect on its caller."""

import logging
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from inspect import signature
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer, callbacks, loggers
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.seed import isolate_rng
from PIL import Image
from torch import Tensor

from qct_torch.checks import one_of
from qct_torch.learning.options import determinism, trainer_options
from qct_torch.learning.options import seeded as seeded

LogDir = str | os.PathLike[str] | None


@contextmanager
def open_trainer(
    options: Mapping[str, Any] | None, log_dir: LogDir = None, **arguments: Any
) -> Iterator[Trainer]:
    """Yield a Trainer, to be used inside the block.

    Args:
        options: The `trainer` section of a config, or part of it.
        log_dir: Where the loggers write. None turns them off.
        arguments: Further arguments of the Trainer, which win over `options`.
    """
    settings = trainer_options(options)
    own = [*make_callbacks(settings.pop("callbacks", None)), *arguments.pop("callbacks", ())]
    usual = {
        "logger": make_loggers(settings.pop("loggers"), log_dir) or False,
        "enable_checkpointing": any(isinstance(each, callbacks.Checkpoint) for each in own),
        "enable_model_summary": False,
        "enable_progress_bar": any(isinstance(each, callbacks.ProgressBar) for each in own),
        "inference_mode": False,  # a method may train while it is evaluated
    }
    settings = usual | settings | {"callbacks": own, "max_steps": settings["max_steps"] or -1}
    settings |= arguments
    with quiet(), isolate_rng(), _interruptible(), determinism(settings["deterministic"]):
        with unusable_options():
            trainer = Trainer(**settings)
        yield trainer


@contextmanager
def open_local_trainer(
    options: Mapping[str, Any] | None, log_dir: LogDir = None, **arguments: Any
) -> Iterator[Trainer]:
    """Like `open_trainer`, for work that stays in this process, even inside a cluster job."""
    own = [_KeepTerminationHandler(), *arguments.pop("callbacks", ())]
    with open_trainer(
        options, log_dir, plugins=[LightningEnvironment()], callbacks=own, **arguments
    ) as trainer:
        if trainer.world_size > 1 or trainer.strategy.launcher is not None:
            raise ValueError(
                "One image is reconstructed in one process: set trainer.devices=1, "
                "trainer.num_nodes=1 and trainer.strategy=auto"
            )
        yield trainer


@contextmanager
def unusable_options() -> Iterator[None]:
    """Report Lightning's refusal of its arguments as the user's mistake."""
    try:
        yield
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"Lightning cannot use these trainer options: {error}") from error


def check_loggers(choices: Any) -> None:
    """Raise before long work if its loggers could not be made after it."""
    with tempfile.TemporaryDirectory() as log_dir:
        make_loggers(choices, log_dir)


def make_loggers(choices: Any, log_dir: LogDir) -> list[Logger]:
    """The loggers that `trainer.loggers` lists. They write into `log_dir` by default."""
    made = []
    for choice in _listed("loggers", choices):
        if isinstance(choice, Logger):
            made.append(choice)
            continue
        kind, keys = _chosen(choice, Logger, loggers)
        place = (
            {"name": "", "version": ""} if issubclass(kind, CSVLogger | TensorBoardLogger) else {}
        )
        place |= {"save_dir": str(log_dir)} if "save_dir" in signature(kind).parameters else {}
        made += [_made(kind, place | keys)] if log_dir is not None else []
    return made


def make_callbacks(choices: Any) -> list[Callback]:
    return [
        choice if isinstance(choice, Callback) else _made(*_chosen(choice, Callback, callbacks))
        for choice in _listed("callbacks", choices)
    ]


def log_images(logger: Any, name: str, images: Sequence[Tensor], step: int) -> None:
    """Side by side in the first one's grey window. A CSV logger gets a file beside its own."""
    low, high = images[0].aminmax()
    row = ((torch.cat(list(images), -1) - low) / (high - low)).nan_to_num(0).clamp(0, 1)
    picture = Image.fromarray((255 * row).round().byte().numpy())
    if isinstance(logger, TensorBoardLogger):
        logger.experiment.add_image(name, row, step, dataformats="HW")
    elif hasattr(logger, "log_image"):
        logger.log_image(name, [picture], step)
    elif isinstance(logger, CSVLogger):
        picture.save(Path(logger.log_dir, "sample.png"))


def _listed(key: str, choices: Any) -> list[Any]:
    is_one = isinstance(choices, str | Mapping | Logger | Callback)
    if choices and not is_one and not isinstance(choices, Iterable):
        raise ValueError(f"trainer.{key} must be a list of names, got {choices!r}")
    listed = [choices] if is_one else list(choices or ())
    return [choice for at, choice in enumerate(listed) if choice not in listed[:at]]


def _chosen(choice: Any, base: type, module: Any) -> tuple[Any, dict[str, Any]]:
    """The class and its arguments, from a name in Lightning's `module` or from a `_target_`."""
    keys = dict(choice) if isinstance(choice, Mapping) else {"class": choice}
    if "_target_" not in keys:
        known = {
            name.removesuffix("Logger").lower(): name
            for name in module.__all__
            if name != base.__name__
        }
        name = str(keys.pop("class", None) or keys.pop("name", None))
        name = name.removesuffix("Logger").lower().replace("_", "")
        return getattr(module, known[one_of(base.__name__.lower(), name, known)]), keys
    try:
        kind = get_object(keys.pop("_target_"))
    except ImportError as error:
        raise ValueError(str(error)) from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise ValueError(f"{choice['_target_']} is not a {base.__name__} of Lightning")
    return kind, keys


def _made(kind: type, keys: Mapping[str, Any]) -> Any:
    try:
        with unusable_options():
            return kind(**keys)
    except ModuleNotFoundError as error:
        package = kind.__name__.removesuffix("Logger").lower()
        raise ValueError(f"The {package} logger needs: pip install {package}") from error


@contextmanager
def quiet() -> Iterator[None]:
    """Hide Lightning's banners, tips and advice, but not a method's own warnings."""
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for name in ("lightning.pytorch", "lightning.fabric"):
            log = logging.getLogger(name)
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.WARNING)
        yield


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C with sys.exit, and leaves later ones ignored. Undo both."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None


class _KeepTerminationHandler(Callback):
    """Lightning puts SIGTERM off until the step ends, and a step can be a whole reconstruction."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    def on_test_start(self, *_: Any) -> None:
        self.on_train_start()
