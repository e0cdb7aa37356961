"""What release 0.1.0 stored still opens, also once defaults have changed and keys are added."""

import json
import math
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from make_fixtures import REPRODUCE, STORED, TRAIN, VOLUME, stopped

import qct_torch as qct
from qct_torch import config, released
from qct_torch.baselines import fbp
from qct_torch.cli import main
from qct_torch.commands import launch
from qct_torch.volumes import runner, settings

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    os.utime("scan.npz", (0, 0))  # as when the volume was begun


@pytest.fixture
def expected():
    with np.load("expected.npz") as arrays:
        return {name: torch.from_numpy(array) for name, array in arrays.items()}


@pytest.fixture
def later_defaults(monkeypatch):
    """A function that changes or adds defaults, as a later release would."""

    def change(command, groups=None):
        resolved, defaults = launch._resolved, config._defaults

        def later(composed, paths, out):
            settings = resolved(composed, paths, out)
            for key, value in command.items():
                settings[key] = settings[key] | value if isinstance(value, dict) else value
            return settings

        monkeypatch.setattr(launch, "_resolved", later)
        monkeypatch.setattr(
            config, "_defaults", lambda *key: defaults(*key) | (groups or {}).get(key, {})
        )
        monkeypatch.setattr(settings, "__version__", "9.0")

    return change


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def test_a_scan(expected):
    scan = qct.load_scan("scan.npz")
    assert torch.equal(scan.sinogram, expected["sinogram"])
    assert scan.geometry.shape == (16, 16)
    np.testing.assert_allclose(scan.geometry.angles, np.arange(8) * np.pi / 8)


def test_a_runs_record_gives_its_kernel_and_keeps_its_keys():
    assert main(["reconstruct", "simulated/scan.npz", "method=fbp", "out=run"]) == 0
    assert record("run")["kernel"] == "line"
    assert main(["simulate", "size=16", "method=fbp", "out=again"]) == 0
    assert record("simulated").keys() <= record("again").keys()


def test_a_prior(expected):
    prediction = qct.LearnedPrior.load("prior.pt")(expected["features"])
    torch.testing.assert_close(prediction.correction, expected["correction"])


def test_a_layers_state(expected):
    scan, prior = qct.load_scan("scan.npz"), qct.LearnedPrior.load("prior.pt")
    A, y = qct.Projector(scan.geometry, "strip"), scan.sinogram[0]
    layer = qct.QuboLayer(A, prior=qct.LearnedPrior(width=1))
    layer.load_state_dict(torch.load("layer.pt", weights_only=True))
    assert layer.log_strength.item() == 0.5
    today = qct.reconstruct(y, A, prior=prior, smoothness=math.exp(0.5)).image
    torch.testing.assert_close(layer(y), today, rtol=0, atol=0.02)
    assert_same_object(layer(y).detach(), expected["layer_image"])


def assert_same_object(today, released):
    """The default method has been corrected since, so the images are close and not equal."""
    assert np.linalg.norm(today - released) < 0.1 * np.linalg.norm(released)


def test_a_checkpoint_resumes_with_its_settings(later_defaults):
    shutil.copytree("training", "unchanged")
    assert main([*TRAIN, "out=unchanged"]) == 0
    later_defaults({"learning_rate": 0.1, "renewals": 1, "auto": {"noise": 0.1}})
    first_epoch = torch.load("training/last.ckpt", weights_only=True)["history"]
    assert main([*TRAIN, "out=training"]) == 0
    history, released = record("training")["history"], record("trained")["history"][1]
    assert history[:1] == first_epoch
    assert history[1] == pytest.approx(record("unchanged")["history"][1], abs=1e-3)
    assert history[1]["steps"] == released["steps"]
    assert history[1]["validation_psnr"] > released["validation_psnr"] - 0.05


def reproduced(*overrides):
    assert main([*REPRODUCE, *overrides, "out=reproduced", "overwrite=true"]) == 0
    return record("reproduced")["cases"]


def test_cases_are_reused_with_their_settings(later_defaults, monkeypatch, capsys):
    later = {("case", "paper"): {"backend": "sparse"}, ("method", "qubo_paper"): {"shrink": 0.5}}
    later_defaults({}, later | {("method", "fbp"): {"window": "new"}})
    monkeypatch.setitem(released.ADDED, "fbp", released.ADDED.get("fbp", {}) | {"window": "old"})
    monkeypatch.setattr("qct_torch.paper.study.Study.prepare", lambda study: None)
    cases = reproduced()
    assert [case["reused"] for case in cases] == [True] * 8
    assert {case["method"].get("window") for case in cases} == {"old", None}
    assert "method.shrink" in capsys.readouterr().err


@pytest.mark.parametrize("change", ["options.qubo_paper.shrink=0.5", "solver.sweeps=5"])
def test_cases_are_not_reused_for_other_settings(change):
    assert all(case["reused"] == (case["method"]["name"] == "fbp") for case in reproduced(change))


def test_a_case_with_an_option_is_not_reused_without_it():
    assert main([*REPRODUCE[:-1], "store=reproduced/cases", "out=run"]) == 0
    assert sum(case["reused"] for case in record("run")["cases"]) == 4


@pytest.mark.parametrize("begun_by", ["the release", "this version"])
@pytest.mark.parametrize("named", [True, False])
def test_a_killed_volume_resumes_with_its_settings(begun_by, named, later_defaults, capsys):
    out = Path("outputs/reconstruct-1")
    assert main([*VOLUME, "out=today"]) == 0
    if begun_by == "the release":
        shutil.copytree("killed", out)
    else:
        stopped([*VOLUME, f"out={out}"], (runner, "reconstruct"), 1)
    later_defaults({"binning": 2, "seed": 5, "method": {"smoothness": 30.0}})
    assert main([*VOLUME, *[f"out={out}"] * named]) == 0
    run = record(out)
    assert (run["resumed_slices"], run["settings"]["seed"]) == (2, 0)
    folders = (out, "volume", "today")
    image, whole, today = (tifffile.imread(Path(folder, "image.tif")) for folder in folders)
    np.testing.assert_array_equal(image[:2], (whole if begun_by == "the release" else today)[:2])
    np.testing.assert_allclose(image[2:], today[2:], atol=0.02)
    assert_same_object(image, whole)
    assert ("an earlier release" in capsys.readouterr().err) == (begun_by == "the release")


def test_a_killed_volume_is_not_resumed_by_another_command(capsys):
    assert main([*VOLUME, "method.smoothness=2", "out=killed"]) == 2
    assert "differs in: method.smoothness." in capsys.readouterr().err
    shutil.copytree("killed", "outputs/reconstruct-1")
    assert main(VOLUME[:-1]) == 0
    assert not Path("outputs/reconstruct-1/run.json").exists()


def test_an_added_key_takes_the_value_of_the_earlier_behaviour(later_defaults, monkeypatch):
    command, seen = ["reconstruct", "scan.npz", "batch=2", "method=fbp"], []
    stopped(command, (runner, "reconstruct"), 1)
    plain, open_scan = fbp.fbp, settings.open_scan

    def filtered(job, window, **options):
        seen.append(window)
        return plain(job, **options)

    def corrected(file, despeckle, **options):
        seen.append(despeckle)
        return open_scan(file, **options)

    monkeypatch.setattr(fbp, "fbp", filtered)
    monkeypatch.setattr(settings, "open_scan", corrected)
    added = {("scan", "default"): {"despeckle": True}}
    later_defaults({"despeckle": True, "method": {"window": "new"}}, added)
    for kind, keys in {"fbp": {"window": "old"}, "reconstruct": {"despeckle": False}}.items():
        monkeypatch.setitem(released.ADDED, kind, released.ADDED.get(kind, {}) | keys)
    assert main(command) == 0
    assert seen == [False, "old"]
