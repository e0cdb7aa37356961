"""qct inspect, and several scans in one command."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from bench_top import CONE, PARALLEL, STUCK, cone_frames, exposed, parallel_frames, write_npz

from qct_torch.cli import main
from qct_torch.commands.several import _folder_names
from qct_torch.volumes import inspection


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_npz("slice.npz", exposed(parallel_frames(offset=2.5)), **PARALLEL)


def test_it_tells_what_it_found_and_marks_the_axis(monkeypatch, capsys):
    stacks, titles, draw = exposed(cone_frames(offset=2.0)), [], inspection.draw_image
    stacks["proj"][:, *STUCK] = 20_000
    write_npz("cone.npz", stacks, **CONE)
    monkeypatch.setattr(inspection, "draw_image", lambda *own: (titles.append(own[1]), draw(*own)))
    assert main(["inspect", "cone.npz", "out=look"]) == 0
    said = capsys.readouterr().out
    for line in (
        "Scan: ",
        "Calibration: ",
        "Bad pixels: 4 of 1,536",
        "Time: about",
        "GB of memory",
    ):
        assert line in said
    assert "Disk: 0.3 MB for the result" in said
    offsets = [float(title.split()[0].removeprefix("offset=")) for title in titles]
    np.testing.assert_allclose(offsets, [0, 1, 2, 3, 4], atol=0.11)
    assert "chosen" in titles[2] and Path("look/figure.png").stat().st_size > 50_000
    assert {path.name for path in Path("look").iterdir()} == {
        "figure.png",
        "config.yaml",
        "run.json",
    }


@pytest.mark.parametrize(
    "keys", [["method=sart", "binning=2"], ["beam=cone", "lamino_angle=0.01"]], ids=str
)
def test_it_takes_the_keys_of_a_reconstruction(keys, blank_figures, capsys):
    write_npz("cone.npz", exposed(cone_frames()), **CONE)
    assert main(["inspect", "cone.npz" if "beam=cone" in keys else "slice.npz", *keys]) == 0
    assert "Disk:" in capsys.readouterr().out


def test_it_gives_way_to_a_reconstruction_and_never_replaces_one(blank_figures, capsys):
    assert main(["inspect", "slice.npz", "method=fbp", "out=out"]) == 0
    assert main(["reconstruct", "out/config.yaml", "out=again"]) == 0
    Path("out/image.tif").write_text("mine")
    assert main(["reconstruct", "slice.npz", "method=fbp", "out=out"]) == 2
    Path("out/image.tif").unlink()
    assert main(["reconstruct", "slice.npz", "method=fbp", "out=out"]) == 0
    assert main(["inspect", "slice.npz", "out=out", "overwrite=true"]) == 2
    assert "holds a result of qct reconstruct" in capsys.readouterr().err
    assert json.loads(Path("out/run.json").read_text())["command"] == "reconstruct"


@pytest.mark.slow
def test_a_failed_scan_does_not_stop_the_others(capfd):
    Path("broken.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    write_npz("other.npz", exposed(parallel_frames(bins=56)), **PARALLEL)
    command = ["reconstruct", "slice.npz", "broken.h5", "other.npz", "method=fbp", "out=all"]
    assert main(command) == 2
    assert "1 of 3 scans failed: broken.h5" in capfd.readouterr().err
    assert [len(tifffile.imread(f"all/{name}/image.tif")) for name in ("slice", "other")] == [
        64,
        56,
    ]
    command.remove("broken.h5")
    assert main(command) == 0 and capfd.readouterr().out.count("is skipped") == 2


def test_scans_of_one_name_get_different_folders():
    assert [*_folder_names(["a/scan.h5", "b/scan.h5"]).values()] == ["a_scan.h5", "b_scan.h5"]
    assert _folder_names(["x.h5", "./x.h5", "y.h5"]) == {"./x.h5": "x", "y.h5": "y"}


@pytest.mark.parametrize("words", [["slice.npz", "binning", "2"], ["my", "slice.npz"]])
def test_a_stray_word_is_no_second_scan(words, capsys):
    assert main(["reconstruct", *words]) == 2
    assert "KEY=VALUE" in capsys.readouterr().err and not Path("outputs").exists()
