"""Lightning's Trainer from the `trainer.*` options: quiet, and with no effect on its caller."""

import logging
import os
import random
import re
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.seed import isolate_rng

from qct_torch.checks import flag, one_of, whole
from qct_torch.config import load_config

LogDir = str | os.PathLike[str] | None

_LOGGERS: dict[str, Any] = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}
_PRECISIONS = ("32-true", "64-true", "32", "64")


def trainer_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """conf/trainer/default.yaml with `given` on top. Lightning checks what this does not."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"trainer must be a mapping of options, got {given!r}")
    options = load_config("trainer", "default")
    for key, value in (given or {}).items():
        options[one_of("trainer option", key, options)] = value
    one_of("trainer.precision", str(options["precision"]), _PRECISIONS)
    if options["accelerator"] == "mps":
        raise ValueError("trainer.accelerator=mps lacks the float64 that the methods need; use cpu")
    if options["accelerator"] == "auto":
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    whole("trainer.num_nodes", options["num_nodes"])
    flag("trainer.detect_anomaly", options["detect_anomaly"])
    if options["deterministic"] is not None:
        flag("trainer.deterministic", options["deterministic"])
    if options["max_steps"] is not None:
        whole("trainer.max_steps", options["max_steps"])
    limit = options["max_time"]
    if limit is not None and not re.fullmatch(r"(?=.*[1-9])\d+(:\d+){3}", str(limit)):
        raise ValueError(f"trainer.max_time must be a positive DD:HH:MM:SS, got {limit!r}")
    return options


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
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python inside the block only."""
    with isolate_rng():
        torch.manual_seed(seed % 2**64)
        np.random.seed(seed % 2**32)
        random.seed(seed)
        yield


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


@contextmanager
def determinism(wanted: bool | None) -> Iterator[None]:
    """Apply `trainer.deterministic`, a switch of the whole process, inside the block only."""
    before = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    if wanted:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # or cuBLAS refuses
    if wanted is not None:
        torch.use_deterministic_algorithms(wanted)
    try:
        yield
    finally:
        if wanted is not None:
            torch.use_deterministic_algorithms(before, warn_only=warn_only)


class _KeepTerminationHandler(Callback):
    """Lightning puts SIGTERM off until the step ends, and a step can be a whole reconstruction."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    def on_test_start(self, *_: Any) -> None:
        self.on_train_start()
