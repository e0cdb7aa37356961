"""The part of the `trainer.*` options that needs no Lightning, which is slow to import."""

import inspect
import os
import random
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from qct_torch.checks import flag, one_of, whole
from qct_torch.config import load_config

_PRECISIONS = ("32-true", "64-true", "32", "64", "bf16-mixed", "16-mixed")
# Arguments of the Trainer that have other names here, or that the commands must set themselves.
_RESERVED = ("self", "max_epochs", "plugins", "inference_mode", "use_distributed_sampler")


def trainer_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """conf/trainer/default.yaml with `given` on top. Lightning checks what this does not."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"trainer must be a mapping of options, got {given!r}")
    options = load_config("trainer", "default")
    for key, value in (given or {}).items():
        options[key if key in options else one_of("trainer option", key, trainer_keys())] = value
    if "logger" in options:
        options["loggers"] = options.pop("logger")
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


def trainer_keys() -> list[str]:
    """Ours, and every other argument of Lightning's Trainer."""
    from lightning.pytorch import Trainer

    theirs = (key for key in inspect.signature(Trainer.__init__).parameters if key not in _RESERVED)
    return list(dict.fromkeys([*load_config("trainer", "default"), *theirs]))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python inside the block only."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    with torch.random.fork_rng(gpus), ExitStack() as stack:
        stack.callback(np.random.set_state, np.random.get_state())
        stack.callback(random.setstate, random.getstate())
        torch.manual_seed(seed % 2**64)
        np.random.seed(seed % 2**32)
        random.seed(seed)
        yield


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
