"""What a run says that it assumed, and running its saved config again."""

import json
import warnings
from pathlib import Path
from types import SimpleNamespace

import imperfect
import numpy as np
import pytest
import tifffile
import torch
import yaml

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.reports.display import window
from qct_torch.reports.figures import measurement_panels, run_figure
from qct_torch.runs import progress
from qct_torch.volumes import runner

ANGLES = np.arange(60) * 3
COMMAND = ["reconstruct", "scan é.h5", "method=fbp"]


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = imperfect.counts(imperfect.integrals(ANGLES, 64, offset=-4, small=True))
    imperfect.write_exchange(COMMAND[1], *(np.tile(part, (1, 2, 1)) for part in frames), ANGLES)


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def config(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text()) | {"out": None}


def assert_same_image(first, second):
    np.testing.assert_array_equal(*(tifffile.imread(f"{out}/image.tif") for out in (first, second)))


def test_a_run_begins_with_what_it_assumed(capsys):
    assert main([*COMMAND, "rings=true", "views=::2", "out=out"]) == 0
    told = capsys.readouterr().err.partition("slices 1/2")[0]
    read, *steps = record("out")["preprocessing"]
    assert f"Scan: format {read['format']}, views 60, slices 2, bins 64" in told
    assert float(told.partition("offset ")[2].partition(",")[0]) == pytest.approx(-4, abs=0.2)
    assert all(step["name"] in told.lower() for step in steps)
    assert "[0, 2, ..., 58] (30 in all)" in told


def test_a_log_gets_progress_as_it_happens_at_a_modest_rate(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: second)
    monkeypatch.setattr(progress, "time", clock)
    second = 0
    with progress.progress_bar("slices") as update:
        for second in range(600):
            update(second + 1, 600, "")
        assert 10 <= len(capsys.readouterr().err.splitlines()) <= 20
    assert capsys.readouterr().err == "[0:09:59] slices 600/600\n"


def test_warnings_are_recorded_for_each_job_of_a_sweep():
    assert main(["simulate", "method=fbp", "size=8", "arc=90", "-m", "seed=0,1", "out=out"]) == 0
    for job in "01":
        assert any("arc that FBP needs" in text for text in record(f"out/{job}")["warnings"])


def test_a_warning_outlasts_an_interruption(monkeypatch):
    calls = iter(range(3))

    def reconstruct(*args, **kwargs):
        if (call := next(calls)) == 1:
            raise KeyboardInterrupt
        warnings.warn(f"call {call}", stacklevel=1)
        return qct.reconstruct(*args, **kwargs)

    monkeypatch.setattr(runner, "reconstruct", reconstruct)
    assert [main([*COMMAND, "batch=1", "out=out"]) for _ in range(2)] == [130, 0]
    assert {"call 0", "call 2"} <= set(record("out")["warnings"])


@pytest.mark.parametrize(
    "command",
    [
        [*COMMAND, "views=::2", "size=[20,24]", "geometry={bin_size:2}", "flats=10100"],
        ["simulate", "spine", "case=clinical", "size=12", "photons=1e4", "method.rounds=2"],
        ["compare", "size=8", "methods=[fbp,{name:sart,iterations:2}]", "options.fbp.filter=hann"],
    ],
)
def test_a_saved_config_runs_again(command):
    assert main([*command, "seed=3", "out=out"]) == 0
    assert main([command[0], "--config", "out/config.yaml", "out=again"]) == 0
    assert main([command[0], "again/config.yaml", "out=third"]) == 0
    assert config("out") == config("again") == config("third")
    assert record("out")["metrics"] == record("third")["metrics"]


def test_a_saved_config_takes_changes_and_runs_from_elsewhere(monkeypatch):
    np.savetxt("angles.txt", ANGLES + 30)
    options = ["angles=angles.txt", "angle_unit=degrees", "method.filter=hann", "overwrite=true"]
    assert main([*COMMAND, *options, "out=out"]) == 0
    monkeypatch.chdir("out")
    assert main(["reconstruct", "config.yaml", "out=again"]) == 0
    assert_same_image(".", "again")
    assert main(["reconstruct", "config.yaml", "out=again"]) == 2
    assert main(["reconstruct", "config.yaml", "method=cgn", "size=8", "out=other"]) == 0
    assert record("other")["settings"]["method"] == "cgn"


def test_a_released_config_runs_again():
    interface = Path(__file__).parents[1] / "release/stored/interface.json"
    saved = json.loads(interface.read_text())["commands"]["simulate"] | {"size": 8, "out": "old"}
    Path("old").mkdir()
    Path("old/config.yaml").write_text(yaml.safe_dump(saved))
    assert main(["simulate", "old/config.yaml"]) == 2  # its image is not known
    Path("old/run.json").write_text('{"command": "simulate", "input": "spine"}')
    assert main(["reconstruct", "old/config.yaml"]) == 2
    assert main(["simulate", "old/config.yaml", "out=again"]) == 0
    run = record("again")
    assert (run["input"], run["geometry"]["shape"]) == ("spine", [8, 8])
    assert run["settings"]["plenty"] is None


@pytest.mark.parametrize(
    ("flags", "hint"),
    [
        ("--size 64", "size=64"),
        ("--size=64", "size=64"),
        ("--offset -2.5 --overwrite --pixel-size 2", "offset=-2.5 overwrite=true pixel_size=2"),
    ],
)
def test_a_flag_gets_its_key_as_a_hint(flags, hint, capsys):
    assert main([*COMMAND, *flags.split()]) == 2
    assert f"write {hint}\n" in capsys.readouterr().err


@pytest.mark.parametrize("side", [4, 32, 300])
def test_one_outlier_cannot_spoil_a_window(side):
    image = torch.linspace(0, 1, side**2).view(side, side)
    image[1, 1], image[2, 2], image[1, 2] = 1e6, -1e6, torch.nan
    assert window(image) == pytest.approx((0, 1), abs=0.01)


def test_the_scale_bar_has_the_length_that_it_states():
    panels = measurement_panels(torch.eye(9), {"image": torch.eye(100)}, "um", 0.65)
    axes = run_figure("", panels, []).axes[1]
    bar, label = axes.artists[0].get_child().get_children()
    assert label.get_text() == "20 µm"
    assert np.ptp(bar.get_children()[0].get_xdata()) == pytest.approx(20 / 0.65)
    assert axes.images[0].colorbar.ax.get_ylabel() == "Attenuation per µm"
