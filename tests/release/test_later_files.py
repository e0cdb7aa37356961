"""What cea1c2b stored still opens, and code written from its docs gives what it gave."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import own_code
import pytest
import tifffile
import torch
from fake_leap import FakeLeap, isolate
from make_fixtures import REPRODUCE, TRAIN
from make_later_fixtures import FOLDER, INPUTS, KINDS, LATER, SLABS, SWEEP, cone_scan, paid_run

import qct_torch as qct
from qct_torch.cli import main

pytestmark = pytest.mark.slow

with np.load(LATER / "expected.npz") as arrays:
    EXPECTED = {name: torch.from_numpy(array) for name, array in arrays.items()}


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(LATER, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for name in INPUTS:
        os.utime(name, (0, 0))  # as when the runs were begun


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_cones_scan():
    scan = qct.load_scan("cone.npz")
    assert torch.equal(scan.sinogram, EXPECTED["sinogram"])
    assert scan.geometry == cone_scan()[1].geometry


@pytest.mark.parametrize("kind", KINDS)
def test_a_prior_of_each_kind(kind):
    prior = qct.LearnedPrior.load(f"{kind}.pt")
    assert prior.kind == kind
    correction = prior(EXPECTED[f"{kind}_features"]).correction
    torch.testing.assert_close(correction, EXPECTED[f"{kind}_correction"])


def test_a_killed_run_of_slabs_keeps_its_slices_and_its_plan():
    assert main([*SLABS[:2], "batch=6", *SLABS[3:], "out=killed_slabs"]) == 0
    run = record("killed_slabs")
    assert (run["resumed_slices"], run["slabs"]["core"]) == (4, 4)
    image, whole = (tifffile.imread(f"{name}/image.tif") for name in ("killed_slabs", "slabs"))
    np.testing.assert_array_equal(image[:4], whole[:4])
    # The default method has been corrected since.
    assert np.linalg.norm(image - whole) < 0.15 * np.linalg.norm(whole)


def test_a_killed_comparison_keeps_its_rows():
    kept = json.loads(Path("killed_folder/unfinished-cases/1-0.json").read_text())["row"]
    assert main([*FOLDER, "out=killed_folder"]) == 0
    ours, whole = rows("killed_folder/table.csv"), rows("compared/table.csv")
    assert float(ours[2]["seconds"]) == kept["seconds"]
    scores = [[float(row["psnr"]) for row in table] for table in (ours, whole)]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)


def test_a_sweep_skips_its_finished_jobs(capsys):
    assert main([*SWEEP, "out=sweep"]) == 0
    assert capsys.readouterr().out.count("is finished, and is skipped") == 2
    assert [row["views"] for row in rows("sweep/sweep.csv")] == ["6", "7", "8"]


def test_cases_are_reused():
    assert main([*REPRODUCE, "out=reproduced"]) == 0
    assert [case["reused"] for case in record("reproduced")["cases"]] == [True] * 8


def test_a_checkpoint_resumes():
    first_epoch = torch.load("training/last.ckpt", weights_only=True)["history"]
    assert main([*TRAIN, "out=training"]) == 0
    history = record("training")["history"]
    assert history[:1] == first_epoch and len(history) == 2


def test_a_journal_replays_for_free(monkeypatch, tmp_path):
    with FakeLeap() as server:
        isolate(monkeypatch, server, tmp_path)
        torch.testing.assert_close(paid_run(), EXPECTED["paid_image"], rtol=0, atol=1e-3)
        assert "POST" not in {method for method, _ in server.requests}


def test_own_methods_priors_and_solvers_still_get_folded_volumes():
    for name, result in own_code.results(*cone_scan()).items():
        error = (result.float() - EXPECTED[name].float()).norm() / EXPECTED[name].float().norm()
        assert error < (0.03 if name.startswith("own") else 1e-4), name  # rounds amplify rounding
