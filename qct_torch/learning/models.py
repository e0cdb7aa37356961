"""Networks that map a sinogram to its image, their files, and their use as methods."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from qct_torch.config import bind, load_config, names, options
from qct_torch.methods.default.start import grey_range, softened
from qct_torch.methods.functions import called
from qct_torch.methods.traits import Cost, declares
from qct_torch.priors.network import read_checkpoint
from qct_torch.rounds.job import Job

FORMAT_VERSION = 1
RECORD_KEY = "qct_model"


def unit_of(images: Tensor) -> Tensor:
    """Each image's grey range, by which a network can work in any unit. It carries no gradient."""
    grey = grey_range(softened(images.detach()))
    return grey.where(grey > 0, 1)


def built(config: Mapping[str, Any]) -> nn.Module:
    """The untrained module of a config in conf/model."""
    if any(isinstance(value, Mapping) and "_target_" in value for value in config.values()):
        raise ValueError("A model's options are plain values; build its parts in its __init__")
    try:
        module = bind(config)()
    except (TypeError, KeyError, ImportError) as error:
        raise ValueError(f"model={config.get('name')} cannot be built: {error}") from error
    if not isinstance(module, nn.Module) or not list(module.parameters()):
        raise ValueError(f"model={config['name']} must make an nn.Module that has parameters")
    return module


def record_of(module: nn.Module, config: Mapping[str, Any]) -> dict[str, Any]:
    """What a file holds. It names the model, and no code."""
    state = {name: value.detach().cpu().clone() for name, value in module.state_dict().items()}
    stored = {"name": config["name"], "options": options(config), "state": state}
    return {"format_version": FORMAT_VERSION, RECORD_KEY: stored}


def load_model(path: str | os.PathLike[str], name: str | None = None) -> nn.Module:
    """The module in a model.pt or last.ckpt of `qct train`, to be called as `model(y, A)`."""
    stored = read_checkpoint(Path(path).expanduser(), RECORD_KEY, FORMAT_VERSION)[RECORD_KEY]
    if name not in (None, own := stored.get("name")):
        raise ValueError(f"{path} holds model={own}, not {name}; use method=trained")
    if own not in names("model"):
        raise ValueError(f"{path} holds model={own}; give --config-dir the folder that defines it")
    try:
        with torch.random.fork_rng(devices=[]):
            module = built(load_config("model", own, **stored["options"]))
        module.load_state_dict(stored["state"])
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not suit model={own}: {str(error)[:200]}") from error
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise ValueError(f"{path} holds NaN or infinite weights; train it again")
    return module.eval()


def _method(name: str | None, volumes: bool) -> Callable[..., Tensor]:
    @declares(
        takes=(),
        volumes=volumes,
        true_shapes=True,
        keeps_grid=True,
        needs=("checkpoint",),
        cost=lambda *_: Cost(images=400, sinograms=120),
    )
    def method(job: Job, *, checkpoint: Any) -> Tensor:
        if not isinstance(checkpoint, str | os.PathLike):
            raise ValueError(f"checkpoint= must name the model.pt of qct train, got {checkpoint!r}")
        return called(job, function=load_model(checkpoint, name).to(job.sinogram))

    return method


unet, learned_pd, trained = _method("unet", True), _method("learned_pd", False), _method(None, True)
