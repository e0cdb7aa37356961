"""Inputs that change, absurd values, and machines that lack something."""

import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import yaml
from bench_top import exposed, parallel_frames, write
from oracles import astra_projection, fan, random_tensor
from scanners import nikon

import qct_torch as qct
from qct_torch.cli import _explained, main
from qct_torch.comparing import solvers
from qct_torch.reports.tables import markdown_text
from qct_torch.volumes.runner import Runner

QUICK = ["beam=parallel", "arc=180", "method=fbp"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def refusal(capsys):
    def refused(*arguments):
        assert main(list(map(str, arguments))) == 2
        return capsys.readouterr().err

    return refused


@pytest.fixture
def without_astra(monkeypatch):
    monkeypatch.setitem(sys.modules, "astra", None)


def sinogram(name="s.npy", copies=1):
    np.save(name, np.stack([parallel_frames(np.arange(30) * 6)[:, 0]] * copies).squeeze())
    return name


def rewritten_frame():
    header = nikon(Path("n"))
    return [str(header), "method=fbp"], lambda: os.utime("n/part 1_0007.tif", (1, 1))


def corrected_angles():
    np.savetxt("listed.csv", np.arange(30) * 6)
    Path("g.yaml").write_text("beam: parallel\nangles: listed.csv\nangle_unit: degrees\n")
    keys = [sinogram(), "geometry=g.yaml", "method=fbp"]
    return keys, lambda: np.savetxt("listed.csv", np.arange(30) * 6 + 1)


def added_frame():
    stacks = exposed(parallel_frames(np.arange(30) * 6, rows=2))
    write(Path("scan/data"), stacks)
    return ["scan", *QUICK], lambda: shutil.copy("scan/data/proj_029.tif", "scan/data/proj_030.tif")


@pytest.mark.slow
@pytest.mark.parametrize("scan", [rewritten_frame, corrected_angles, added_frame])
def test_a_sweep_keeps_no_result_of_an_input_that_has_changed(scan, capsys, refusal):
    keys, change = scan()
    command = ["reconstruct", *keys, "-m", "seed=0,1", "out=out"]
    assert main(command) == main(command) == 0
    assert capsys.readouterr().out.count("is skipped") == 2
    change()
    assert "overwrite=true" in refusal(*command)


def test_an_input_that_is_rewritten_during_a_run_stops_it(monkeypatch, refusal):
    name, reconstruct = sinogram(copies=6), Runner.reconstruct

    def meanwhile(work, batch, *others):
        if batch.start == 3:
            np.save(name, 2 * np.load(name))
        return reconstruct(work, batch, *others)

    monkeypatch.setattr(Runner, "reconstruct", meanwhile)
    assert "s.npy has changed" in refusal("reconstruct", name, *QUICK, "batch=1", "out=out")
    assert not Path("out/image.tif").exists()


def test_results_inside_the_scans_folder_are_not_read_as_the_scan():
    frames = exposed(parallel_frames(np.arange(30) * 6, rows=8))["proj"]
    write(Path("g"), {"img": frames}, only=["img"])
    for out in ("g/recon", "g/recon2"):
        assert main(["reconstruct", "g", *QUICK, "flats=10100", f"out={out}"]) == 0
    first, second = (tifffile.imread(f"g/{out}/image.tif") for out in ("recon", "recon2"))
    assert first.shape == (8, 64, 64) and np.array_equal(first, second)


def test_projections_are_not_taken_for_test_images(capsys):
    write(Path("p"), exposed(parallel_frames(np.arange(6) * 30, rows=8)), only=["proj"])
    np.savetxt("p/angles.txt", np.arange(6) * 30)
    assert main(["compare", "p", "beam=parallel", "angle_unit=degrees", "methods=[fbp]"]) == 0
    assert "Withheld error" in capsys.readouterr().out


@pytest.mark.parametrize(
    "key",
    [
        *("pixel_size=1e-5", "pixel_size=1e-300", "size=100000", "size=[1000000000,48,48]"),
        *("row_size=1e6", "row_size=1e-9", "detector_distance=1e12"),
    ],
)
def test_an_absurd_cone_is_refused_by_its_key(key, refusal):
    assert key.partition("=")[0] in refusal("reconstruct", nikon(Path("n")), "method=fbp", key)


def test_an_absurd_header_is_refused(refusal):
    assert "row_size" in refusal("reconstruct", nikon(Path("a"), DetectorPixelSizeY=1e7))
    assert "angle" in refusal("reconstruct", nikon(Path("b"), AngularStep=1e300))


def test_an_absurd_sweep_is_refused(refusal):
    assert "seed" in refusal("simulate", "-m", "seed=range(1000000000)")


def test_a_model_that_cannot_fit_is_refused_before_the_work(monkeypatch, refusal):
    monkeypatch.setattr(solvers, "reconstruct", None)
    assert "max_variables" in refusal("solvers", "size=400", "views=2", "solvers=[neal]")


@pytest.mark.parametrize(
    "addition",
    [
        {"hydra": {"callbacks": {"x": {"_target_": "builtins.print"}}}},
        {"+hydra.callbacks.x._target_": "builtins.print"},
        {"trainer": {"callbacks": [{" _target_": "builtins.print"}]}},
    ],
)
def test_a_saved_config_cannot_name_code(addition, refusal):
    Path("config.yaml").write_text(yaml.safe_dump({"seed": 0} | addition))
    assert "which no run saves" in refusal("simulate", "--config", "config.yaml", "-m")


def test_a_terminal_that_lacks_a_character_fails_no_run(monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["reconstruct", sinogram(), *QUICK]) == 0
    assert main(["compare", "size=16", "methods=[fbp]"]) == 0
    terminal.seek(0)
    assert "64?64" in terminal.read()


def test_markdown_shows_no_maths_or_strikethrough():
    assert markdown_text("$a$ ~~x~~") == r"\$a\$ \~\~x\~\~"


def test_each_platforms_lack_of_memory_or_room_is_explained():
    assert "reduce size" in _explained(RuntimeError("DefaultCPUAllocator: not enough memory"))
    assert "out=" in _explained(OSError(27, "File too large"))


def test_an_unknown_unit_is_written_as_pixels():
    assert main(["reconstruct", sinogram(), *QUICK, "binning=2", "out=out"]) == 0
    with tifffile.TiffFile("out/image.tif") as file:
        assert file.imagej_metadata["unit"] == "pixel"


@pytest.mark.parametrize("backend", ["auto", "matrix", "sparse"])
def test_without_astra_the_projection_is_still_astras(backend, request):
    geometry, image = fan(), random_tensor(*fan().shape)
    expected = astra_projection(geometry, "strip", image)
    request.getfixturevalue("without_astra")
    found = qct.Projector(geometry, "strip", backend)(image)
    assert torch.dist(found, expected) < 0.01 * expected.norm()


def test_without_astra_the_commands_run(without_astra, refusal):
    assert main(["simulate", "head", "case=clinical", "size=24", "out=simulated"]) == 0
    assert json.loads(Path("simulated/run.json").read_text())["metrics"]["psnr"] > 28
    assert main(["reconstruct", sinogram(), "beam=parallel", "arc=180"]) == 0
    assert "ASTRA is not installed" in refusal("simulate", "backend=astra")


@pytest.mark.slow
def test_a_read_only_install_runs_without_astra_and_without_a_cache(tmp_path):
    """A file in the place of each cache folder also stops root, whom permissions do not."""
    package, root = tmp_path / "site/qct_torch", Path(qct.__file__).parents[1]
    for source, target in (("qct_torch", ""), ("conf", "conf"), ("baselines", "baselines")):
        shutil.copytree(root / source, package / target, ignore=lambda *_: ["__pycache__"])
    for blocked in (*(own.with_name("__pycache__") for own in package.rglob("*.py")), Path("home")):
        blocked.touch()
    keys = {name: os.environ[name] for name in os.environ if not name.startswith(("NUMBA", "XDG"))}
    keys |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(package.parent)}
    code = "import sys; sys.modules['astra'] = None; from qct_torch.cli import main; exit(main())"
    command = [sys.executable, "-c", code, "reconstruct", sinogram(), *QUICK, "out=out"]
    run = subprocess.run(command, env=keys, capture_output=True, text=True, check=False)
    assert run.returncode == 0 and "NUMBA_CACHE_DIR" in run.stderr, run.stderr
    assert Path("out/image.tif").exists()
