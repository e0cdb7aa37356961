"""Make the files in `stored/cea1c2b/`. Run it with that commit and tests/ on the Python path."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from fake_leap import FakeLeap, isolate
from make_fixtures import REPRODUCE, STORED, TRAIN, interface, stopped

import qct_torch as qct
from qct_torch import cli

LATER = STORED / "cea1c2b"
SLABS = ["reconstruct", "cone.npz", "batch=4", "method.rounds=6"]
FOLDER = ["compare", "images", "size=12", "methods=[fbp,sart]"]
SWEEP = ["simulate", "-m", "size=12", "method=fbp", "views=6,7,8"]
KINDS = {"plain": 4, "general": 12, "shapes": 8}
INPUTS = ("cone.npz", "images/0.npy", "images/1.npy")


def cone_scan():
    geometry = qct.ConeBeam(
        shape=(12, 12, 12),
        angles=np.arange(10) * np.pi / 5,
        bins=20,
        detector_rows=16,
        bin_size=2.0,
        source_distance=60.0,
        detector_distance=60.0,
        row_offset=0.5,
    )
    truth = torch.zeros(geometry.shape)
    truth[2:10, 3:9, 4:10], truth[4:6, 4:6, 5:7] = 1, 2
    noise = torch.randn(geometry.sinogram_shape, generator=torch.Generator().manual_seed(0))
    projector = qct.Projector(geometry, "strip")
    return projector(truth) + 0.02 * noise, projector


def paid_run():
    geometry = qct.ParallelBeam(shape=(6, 6), angles=[0.0, 0.7, 1.5, 2.3], bins=10)
    A, solver = qct.Projector(geometry), {"name": "dwave_hybrid", "journal": "journal"}
    return qct.reconstruct(A(100 * torch.eye(6) + 20), A, "qubo_paper", solver, rounds=2).image


def networks():
    expected = {}
    for kind, inputs in KINDS.items():
        prior = qct.LearnedPrior(width=1, kind=kind)
        torch.nn.init.normal_(prior.tail.weight, std=0.3)
        prior.save(f"{kind}.pt")
        expected[f"{kind}_features"] = features = torch.rand(1, inputs, 16, 16)
        expected[f"{kind}_correction"] = prior(features).correction.detach()
    return expected


def stored_files():
    import own_code

    from qct_torch.comparing.contest import Contest
    from qct_torch.learning.examples import ExampleData
    from qct_torch.runs import slicewise
    from qct_torch.runs.output import RunFolder
    from qct_torch.scans import save_scan

    torch.manual_seed(0)
    sinogram, projector = cone_scan()
    save_scan("cone.npz", sinogram, projector.geometry)
    Path("images").mkdir()
    for index in range(2):
        np.save(f"images/{index}.npy", np.pad(np.tri(8, k=index, dtype=np.float32), 2))
    for name in INPUTS:
        os.utime(name, (0, 0))  # a manifest holds this time, and git does not
    assert cli.main([*SLABS, "out=slabs"]) == 0
    stopped([*SLABS, "out=killed_slabs"], (slicewise, "reconstruct"), 1)
    assert cli.main([*FOLDER, "out=compared"]) == 0
    stopped([*FOLDER, "out=killed_folder"], (Contest, "outcome"), 3)
    stopped([*SWEEP, "out=sweep"], (RunFolder, "publish"), 2)
    assert cli.main([*REPRODUCE, "out=reproduced"]) == 0
    stopped([*TRAIN, "out=training"], (ExampleData, "train_dataloader"), 1)

    expected = networks() | own_code.results(sinogram, projector) | {"sinogram": sinogram}
    with FakeLeap() as server, pytest.MonkeyPatch.context() as patch:
        isolate(patch, server, Path.cwd())
        expected["paid_image"] = paid_run()
    np.savez_compressed("expected.npz", **expected)
    kept = """*.npz *.pt images/* slabs/image.tif killed_slabs/unfinished/* compared/table.csv
        killed_folder/unfinished-cases/* sweep/*/*.json reproduced/cases/*.npz training/last.ckpt
        journal/*.json"""
    return [path for pattern in kept.split() for path in Path().glob(pattern)]


if __name__ == "__main__":
    LATER.mkdir(exist_ok=True)
    (LATER / "interface.json").write_text(json.dumps(interface(), indent=0) + "\n")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for path in stored_files():
            (LATER / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, LATER / path)
