"""One lock and one overwrite rule for all commands, and quick refusals of what cannot fit."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import imperfect
import numpy as np
import pytest
import tifffile
import torch

import qct_torch as qct
from qct_torch import memory
from qct_torch.cli import main
from qct_torch.learning.prior_training import PriorFitter
from qct_torch.runs.folder import exclusive
from qct_torch.volumes import runner

SCAN = ["beam=parallel", "arc=180", "offset=0", "method=fbp", "batch=1", "size=16"]
RECONSTRUCT = ["reconstruct", "scan.npy", *SCAN]
SIMULATE = ["simulate", "method=fbp", "size=8"]
TRAIN = ["train", "size=16", "views=6", "scans=3", "width=4", "warm_epochs=1", "epochs=0"]
COMMANDS = {
    "reconstruct": RECONSTRUCT,
    "simulate": SIMULATE,
    "compare": ["compare", "methods=[fbp]", "size=8"],
    "reproduce": ["reproduce", "experiments=encoding", "size=8"],
    "train": TRAIN,
    "sweep": [*SIMULATE, "-m", "seed=0"],
}
every_command = pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)


@pytest.fixture(autouse=True)
def volume(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    values = np.stack([imperfect.integrals(np.arange(30) * 6, 64, small=True)] * 4)
    np.save("scan.npy", values)
    Path("out").mkdir()
    return values


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path("out").rglob("*")}


@pytest.fixture
def refused(capsys):
    def check(command, word):
        before = contents()
        assert main([*command, "out=out"]) == 2
        assert word in capsys.readouterr().err.rpartition("qct: error:")[2]
        assert contents() == before

    return check


def interrupt():
    allowed = iter(range(2))

    def reconstruct(*args, **kwargs):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return qct.reconstruct(*args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "reconstruct", reconstruct)
        assert main([*RECONSTRUCT, "out=out"]) == 130
    assert len(list(Path("out").glob("unfinished/slice-*"))) == 2


@every_command
def test_a_folder_in_use_is_refused(command, refused):
    with exclusive(Path("out")):
        refused([*command, "overwrite=true"], "another run")


@every_command
def test_a_full_disk_is_refused_before_the_work(command, refused, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    refused(command, "disk space")


@pytest.mark.parametrize("spoilt", [0, 3])
@pytest.mark.parametrize("earlier", ["nothing", "slices", "result"])
def test_a_nan_in_any_slice_leaves_the_folder_as_it_was(earlier, spoilt, volume, refused):
    if earlier == "slices":
        interrupt()
        Path("out/.lock").touch()  # as after kill -9
    elif earlier == "result":
        assert main([*RECONSTRUCT, "out=out"]) == 0
    volume[spoilt, 5, 30] = np.nan
    np.save("nan.npy", volume)
    refused(["reconstruct", "nan.npy", *SCAN, "overwrite=true"], "NaN")


def test_slices_outlast_an_option_refused_at_the_first_batch(refused, capsys):
    interrupt()
    refused([*RECONSTRUCT, "method.filter=none_such", "overwrite=true"], "none_such")
    assert main([*RECONSTRUCT, "out=out"]) == 0
    assert "2 of 4 slices are done" in capsys.readouterr().err


def test_one_command_does_not_replace_anothers_work_unasked(refused):
    interrupt()
    refused(SIMULATE, "overwrite=true")
    assert main([*SIMULATE, "out=out", "overwrite=true"]) == 0
    refused(RECONSTRUCT, "overwrite=true")


def test_a_refused_sweep_leaves_the_earlier_one(refused):
    assert main([*COMMANDS["sweep"], "out=out"]) == 0
    refused([*SIMULATE, "-m", "views=0,-1", "overwrite=true"], "views")


def test_training_refused_at_its_first_batch_leaves_the_earlier_one(refused, monkeypatch):
    def refuse(*_):
        raise ValueError("a bad batch")

    assert main([*TRAIN, "out=out"]) == 0
    monkeypatch.setattr(PriorFitter, "training_step", refuse)
    refused([*TRAIN, "overwrite=true"], "a bad batch")
    refused([*TRAIN, "epochs=1", "resume=true"], "a bad batch")


@pytest.mark.parametrize(
    ("command", "name"),
    [("simulate", "image"), ("simulate", "labels"), ("compare", "truth"), ("sweep", "0/truth")],
)
def test_an_image_is_not_replaced_by_its_result(command, name, refused):
    (path := Path(f"out/{name}.tif")).parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, np.eye(40, dtype=np.float32))
    Path("link.tif").symlink_to(path)
    for file in (str(path), "link.tif"):
        refused([*COMMANDS[command], file, "overwrite=true"], "its own input")


@pytest.mark.parametrize(
    ("key", "name", "text"),
    [("geometry", "config.yaml", "bin_size: 2"), ("angles", "metrics.csv", None)],
)
def test_a_file_beside_the_scan_is_not_replaced(key, name, text, refused):
    Path("out", name).write_text(text or "\n".join(map(str, range(0, 180, 6))))
    command = [item for item in RECONSTRUCT if text or item != "arc=180"]
    refused(
        [*command, f"{key}=out/{name}", "angle_unit=degrees", "overwrite=true"], "its own input"
    )


@pytest.mark.parametrize(
    ("command", "word"),
    [
        ([*RECONSTRUCT, "size=100000"], "size=100000"),
        ([*RECONSTRUCT, "size=100000", "method=sart"], "size=100000"),
        ([*SIMULATE, "size=100000"], "100000×100000"),
        ([*SIMULATE, "bins=1000000000"], "1000000000 bins"),
        ([*SIMULATE, "bin_size=1e-9"], "bin_size"),
        ([*SIMULATE, "views=1000000000"], "views"),
        ([*COMMANDS["compare"], "views=100000", "bins=100000"], "100000 views"),
        ([*TRAIN, "scans=1000000000"], "1000000000 scans"),
        ([*TRAIN, "bins=1000000000"], "1000000000 bins"),
        (["reproduce", "size=100000"], "100000×100000"),
    ],
)
def test_absurd_sizes_are_refused_by_name(command, word, refused, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 4e9)
    refused(command, word)


@pytest.mark.parametrize("method", ["fbp", "sart", "cgn", "tv_pdhg", "qubo_paper", "qubo"])
def test_python_refuses_a_huge_image_for_any_method(method):
    geometry = qct.ParallelBeam(shape=(10**6, 10**6), angles=[0, 1, 2], bins=8)
    with pytest.raises(memory.TooLargeError, match="1000000×1000000"):
        qct.reconstruct(torch.ones(3, 8), qct.Projector(geometry), method)
