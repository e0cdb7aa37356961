import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image

from qct_torch.cli import main

QUICK = ("size=12", "method=qubo_paper", "method.rounds=2")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def test_simulate_reconstructs_a_clinical_slice(capsys):
    assert main(["simulate", "head"]) == 0
    (out,) = Path("outputs").iterdir()
    names = {"image.tif", "truth.tif", "scan.npz", "figure.png"}
    names |= {"metrics.csv", "run.json", "config.yaml"}
    assert {path.name for path in out.iterdir()} == names
    image, truth = (tifffile.imread(out / name) for name in ("image.tif", "truth.tif"))
    assert (image.dtype, image.shape) == (np.float32, (32, 32))
    psnr = 10 * np.log10(255**2 / np.mean((image - truth) ** 2))
    run = record(out)
    assert psnr > 40
    assert run["metrics"]["psnr"] == pytest.approx(psnr, abs=0.01)
    assert run["geometry"]["bins"] == 100
    assert f"PSNR {run['metrics']['psnr']:.2f} dB" in capsys.readouterr().out
    assert yaml.safe_load((out / "config.yaml").read_text())["solver"]["name"] == "anneal"
    with Image.open(out / "figure.png") as figure:
        assert figure.width > 4 * figure.height


def test_the_demo_shows_fbp_and_the_uncertainty():
    makefile = (Path(__file__).parents[2] / "Makefile").read_text()
    command = re.search(r"/qct (simulate .*)", makefile)[1].split()
    assert main([*command, "size=32", "views=12", "out=demo"]) == 0
    assert tifffile.imread("demo/uncertainty.tif").mean() > 0
    with Image.open("demo/figure.png") as figure:
        assert figure.width < 3 * figure.height  # seven panels take two rows


@pytest.mark.parametrize(
    "overrides",
    [
        ["beam=parallel", "arc=120", "noise=0.002", "size=12"],
        ["case=clinical", "photons=1e5", "size=[12,16]"],
        ["method=qubo_fixed", "size=4"],
    ],
)
def test_other_scans_give_a_scored_image(overrides):
    assert main(["simulate", "spine", "views=10", "out=run", *overrides]) == 0
    assert record("run")["metrics"]["psnr"] > 12


@pytest.mark.parametrize("name", ["coupe é [1] (a,b) $x_{$ 頭.npy", "size=3.npy", "${a}'.npy"])
def test_paths_need_no_quoting(name):
    np.save(name, np.eye(12))
    assert main(["simulate", name, *QUICK, f"out={name} out"]) == 0
    assert record(f"{name} out")["input"] == name


def test_each_run_gets_a_new_folder():
    assert main(["simulate", *QUICK]) == main(["simulate", *QUICK]) == 0
    assert len(list(Path("outputs").iterdir())) == 2


@pytest.mark.parametrize(("flags", "folder"), [([], "run"), (["-m"], "run/0")])
def test_a_result_is_overwritten_only_on_request(flags, folder, capsys):
    command = ["simulate", *flags, *QUICK, "out=run"]
    assert main([*command, "bins=40"]) == 0
    assert main([*command, "bins=50"]) == 2
    assert "overwrite=true" in capsys.readouterr().err
    assert record(folder)["geometry"]["bins"] == 40
    assert main([*command, "bins=50", "overwrite=true"]) == 0
    assert record(folder)["geometry"]["bins"] == 50


def test_a_sweep_gives_each_job_a_folder():
    out = "sweep é [a,b]'s"
    sweep = ["method=qubo_paper,qubo", "method.rounds=2", "case=paper,clinical"]
    assert main(["simulate", "spine", "-m", "size=8", *sweep, f"out={out}"]) == 0
    assert [record(f"{out}/{job}")["kernel"] for job in range(4)] == ["line", "strip"] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["haed"], "shepp_logan, abdomen, spine, head"),
        (["notes.txt"], "not a DICOM, PNG, TIFF or .npy"),
        (["."], "directory"),
        (["my", "slice.png"], "quote a path"),
        (["veiws=9"], "Did you mean views?"),
        (["+veiws=9"], "Did you mean views?"),
        (["rounds=9"], "Did you mean method.rounds?"),
        (["method.ronuds=9"], "method.rounds"),
        (["method=magic"], "qubo_paper"),
        (["method.rounds=-1"], "rounds"),
        (["views=9,18"], "add -m"),
        (["views=many"], "views"),
        (["views=[9"], "views=[9"),
        (["views=${nothing}"], "nothing"),
        (["-m", "out=${seed}"], "choose another out="),
        (["seed=-1"], "seed"),
        (["angles=notes.txt"], "unknown option angles"),
        (["source_distance=5"], "inside the image"),
        (["out=notes.txt"], "choose another out="),
    ],
)
def test_mistakes_get_a_short_message_and_leave_no_files(arguments, message, capsys):
    Path("notes.txt").write_text("not an image")
    assert main(["simulate", *arguments]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) < 15
    assert [path.name for path in Path().rglob("*")] == ["notes.txt"]


def test_the_config_can_be_shown(capsys):
    assert main(["simulate", "case=clinical", "--cfg", "job"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["size"] == 128


@pytest.mark.parametrize("command", [[], ["simulate"], ["reconstruct"]])
def test_help_imports_nothing_heavy(command):
    line = [sys.executable, "-X", "importtime", "-m", "qct_torch", *command, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert (command or ["simulate"])[0] in done.stdout
    assert not imported & {"torch", "numpy", "hydra"}


@pytest.mark.parametrize(
    ("overrides", "solver"),
    [
        ([], "anneal"),
        (["trainer.accelerator=cuda", "solver.steps=9"], "relax"),
        (["backend=astra"], "relax"),
        (["trainer.accelerator=cuda", "solver=neal"], "neal"),
    ],
)
def test_the_default_solver_follows_the_device(overrides, solver, capsys):
    assert main(["simulate", *overrides, "--cfg", "job"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["solver"]["name"] == solver
