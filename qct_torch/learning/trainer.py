"""Lightning's Trainer from the `trainer.*` options: quiet, and with no effect on its caller."""

import logging
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.seed import isolate_rng

from qct_torch.checks import one_of
from qct_torch.learning.options import determinism, trainer_options
from qct_torch.learning.options import seeded as seeded

LogDir = str | os.PathLike[str] | None

_LOGGERS: dict[str, Any] = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}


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
    loggers = make_loggers(settings.pop("loggers"), log_dir)
    settings |= {
        "logger": loggers or False,
        "max_steps": settings["max_steps"] or -1,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "inference_mode": False,  # a method may train while it is evaluated
        **arguments,
    }
    with quiet(), isolate_rng(), _interruptible(), determinism(settings["deterministic"]):
        with unusable_options():
            trainer = Trainer(**settings)
        yield trainer


@contextmanager
def open_local_trainer(
    options: Mapping[str, Any] | None, log_dir: LogDir = None, **arguments: Any
) -> Iterator[Trainer]:
    """Like `open_trainer`, for work that stays in this process, even inside a cluster job."""
    local = {"plugins": [LightningEnvironment()], "callbacks": [_KeepTerminationHandler()]}
    with open_trainer(options, log_dir, **local, **arguments) as trainer:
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
    """The loggers that `trainer.loggers` names."""
    if isinstance(choices, str | Logger):
        choices = [choices]
    try:
        choices = list(choices or [])
    except TypeError:
        raise ValueError(f"trainer.loggers must be a list of names, got {choices!r}") from None
    loggers = [choice for choice in choices if isinstance(choice, Logger)]
    names = [one_of("logger", name, _LOGGERS) for name in choices if name not in loggers]
    if log_dir is None:
        return loggers
    try:
        return loggers + [_LOGGERS[name](log_dir, name="", version="") for name in set(names)]
    except ModuleNotFoundError as error:
        raise ValueError("The tensorboard logger needs: pip install tensorboard") from error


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
