"""Make the files in `stored/`. Run it with release 0.1.0 (commit 112851d) installed."""

import contextlib
import inspect
import json
import os
import pkgutil
import shutil
import tempfile
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import yaml

import qct_torch as qct
from qct_torch import cli, config

STORED = Path(__file__).absolute().parent / "stored"
VOLUME = ["reconstruct", "scan.npz", "batch=2", "method.rounds=6"]
TRAIN = ["train", "size=16", "views=6", "scans=5", "width=1", "warm_epochs=1", "epochs=1"]
REPRODUCE = [
    "reproduce",
    "experiments=limited_angle",
    "size=8",
    "seeds=1",
    "variant_seeds=1",
    "baselines=[fbp]",
    "options.qubo_paper.rounds=2",
    "options.qubo_paper.start_iterations=20",
]
GROUPS = ("case", "method", "scan", "solver", "trainer")


def arguments(function):
    """Each as it is written in a signature, with `=` if it has a default."""
    written = []
    for name, parameter in inspect.signature(function).parameters.items():
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        place = ":" if parameter.kind == parameter.KEYWORD_ONLY else ""
        written.append(place + stars + name + "=" * (parameter.default is not parameter.empty))
    return " ".join(written)


def members(value):
    """The arguments of a function or class, under "", and those of its public methods."""
    found = {}
    with contextlib.suppress(ValueError):  # a built-in's constructor
        found[""] = arguments(value)
    if inspect.isclass(value):
        for name in (*vars(value), *getattr(value, "__dataclass_fields__", ())):
            if not name.startswith("_"):
                member = getattr(value, name, None)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                found[name] = arguments(member) if is_method else None
    return found


def interface():
    from qct_torch.harness.launch import describe

    names = {}
    for entry in pkgutil.walk_packages(qct.__path__, "qct_torch."):
        names[entry.name] = None
    for package in ("qct_torch.baselines",):
        for entry in pkgutil.iter_modules(import_module(package).__path__, f"{package}."):
            names[entry.name] = None
    listed = {}
    for module in ("qct_torch", *sorted(names.keys() - {"qct_torch.__main__"})):
        loaded = import_module(module)
        exported = getattr(loaded, "__all__", ())
        for name in dir(loaded):
            value = getattr(loaded, name)
            is_code = inspect.isfunction(value) or inspect.isclass(value)
            if is_code and name[0] != "_" and (value.__module__ == module or name in exported):
                listed[f"{module}.{name}"] = members(value)
            elif name in exported:
                listed[f"{module}.{name}"] = {}
    commands = {name: yaml.safe_load(describe(name, ["out=run"])) for name in cli.COMMANDS}
    flags = {name: list(cli._command_parser(name)._option_string_actions) for name in cli.COMMANDS}
    groups = {g: {name: config.load_config(g, name) for name in config.names(g)} for g in GROUPS}
    found = {"names": listed, "commands": commands, "flags": flags, "groups": groups}
    return found | {"modules": sorted(names.keys() - {"qct_torch.__main__"})}


def stopped(command, target, calls):
    """Run a command that stops at the call of `target` after so many."""
    owner, name = target
    original, left = getattr(owner, name), iter(range(calls))

    def counted(*args, **kwargs):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return original(*args, **kwargs)

    with patch.object(owner, name, counted):
        assert cli.main(command) == 130


def stored_files():
    from qct_torch.harness import slicewise
    from qct_torch.harness.prior_training import ExampleData
    from qct_torch.scans import save_scan

    torch.manual_seed(0)
    geometry = qct.ParallelBeam(shape=(16, 16), angles=np.arange(8) * np.pi / 8, bins=24)
    truth = torch.zeros(4, 16, 16)
    for index in range(4):
        truth[index, 4 : 8 + index, 5:12] = 1
    projector = qct.Projector(geometry, "strip")
    sinogram = projector(truth) + 0.05 * torch.randn(4, 8, 24)
    save_scan("scan.npz", sinogram, geometry)
    os.utime("scan.npz", (0, 0))  # a volume's manifest holds this time, and git does not
    assert cli.main([*VOLUME, "out=volume"]) == 0
    stopped([*VOLUME, "out=killed"], (slicewise, "reconstruct"), 1)

    assert cli.main(["simulate", "size=16", "method=fbp", "out=simulated"]) == 0
    assert cli.main([*REPRODUCE, "out=reproduced"]) == 0
    assert cli.main([*TRAIN, "out=trained"]) == 0
    stopped([*TRAIN, "out=training"], (ExampleData, "train_dataloader"), 1)

    prior = qct.LearnedPrior(width=1)
    torch.nn.init.normal_(prior.tail.weight, std=0.3)
    prior.save("prior.pt")
    layer = qct.QuboLayer(projector, prior=prior)
    with torch.no_grad():
        layer.log_strength += 0.5
        features = torch.rand(1, 4, 8, 8)
        expected = {"features": features, "correction": prior(features).correction}
        expected |= {"sinogram": sinogram, "layer_image": layer(sinogram[0])}
    torch.save(layer.state_dict(), "layer.pt")
    np.savez("expected.npz", **expected)
    kept = """scan.npz prior.pt layer.pt expected.npz volume/image.tif killed/unfinished/*
        simulated/scan.npz simulated/run.json reproduced/cases/*.npz training/last.ckpt
        trained/run.json"""
    return [path for pattern in kept.split() for path in Path().glob(pattern)]


if __name__ == "__main__":
    STORED.mkdir(exist_ok=True)
    (STORED / "interface.json").write_text(json.dumps(interface(), indent=0) + "\n")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for path in stored_files():
            (STORED / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, STORED / path)
