"""Every command and code block of the README and the docs runs, with few iterations."""

import os
import re
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import yaml
from bench_top import CONE, cone_frames, exposed, parallel_frames, write
from imperfect import write_exchange
from oracles import turn
from pydicom.data import get_testdata_file
from scanners import nikon

import qct_torch as qct
from qct_torch import config
from qct_torch.cli import main
from qct_torch.data import simulate
from qct_torch.solvers import api

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
# Of a command that needs one of these, only the options are checked.
ABSENT = re.compile(r"accelerator=cuda|submitit_slurm|solver=dwave|^srun |^torchrun ")
NOT_OURS = re.compile(r"make (demo|test)|dwave config create|export PYTHONPATH=benchmarks")
MOST = dict.fromkeys(("rounds", "iterations", "epochs", "sweeps", "steps", "start_iterations"), 6)
MOST |= {"first_epochs": 2, "prior_epochs": 2, "points": 50, "reads": 2}
SMALL = {
    "simulate": ["size=16"],
    "compare": ["size=16"],
    "solvers": ["size=8", "repeats=1"],
    "train": ["size=16", "scans=4", "epochs=1", "warm_epochs=1", "validation=0.3", "batch=2"],
    "reproduce": ["size=8", "large_size=8", "seeds=1", "variant_seeds=1"],
}
MEASURED = re.compile(r"\.h5|cylinder|sinograms\.npy")


def write_inputs():
    """The files that the pages name."""
    for name in ("scan.h5", "tooth.h5"):
        stacks = exposed(parallel_frames(rows=8))
        write_exchange(name, *stacks.values(), np.arange(90) * 2)
    write(Path("projections"), stacks := exposed(cone_frames()))
    write(Path("cylinder"), {name: own.swapaxes(1, 2) for name, own in stacks.items()})
    Path("cone.yaml").write_text(yaml.safe_dump(CONE))
    lengths = {key: CONE[key] for key in CONE.keys() - {"beam", "arc"}}
    circle = qct.ConeBeam(shape=(8, 8, 8), angles=turn(60), bins=48, detector_rows=32, **lengths)
    np.savetxt("orbit.txt", qct.VectorBeam.of(circle).vectors)
    Path("FOLDER").mkdir()
    nikon(Path("FOLDER"))
    np.save("sinogram.npy", parallel_frames(np.arange(90) * 4)[:, 0])
    np.savetxt("angles.csv", np.arange(90) * 4)

    truths = np.array(
        [simulate(name, size=16).truth / 255 for name in ("head", "spine", "abdomen")]
    )
    np.save("images.npy", truths)
    A = qct.Projector(qct.ParallelBeam(shape=(16, 16), angles=turn(12, 180), bins=16))
    np.save("sinograms.npy", A(truths))
    tifffile.imwrite("stack.tif", np.repeat(truths, 2, 0))
    for folder in ("my slices", "data/corpus/train", "data/corpus/test"):
        Path(folder).mkdir(parents=True)
        for at, truth in enumerate(truths):
            tifffile.imwrite(f"{folder}/{at}.tif", truth)
    one = get_testdata_file("CT_small.dcm", read=True)
    one.save_as("my slice.dcm")
    Path("my series").mkdir()
    for at in range(12):
        one.ImagePositionPatient[2], one.SOPInstanceUID = at * 0.661468, f"1.2.{at}"
        one.save_as(f"my series/{at}.dcm")
    case = simulate("head", "lodopab", size=16)
    for name, values in {"observation": case.sinogram, "ground_truth": case.truth}.items():
        with h5py.File(f"{name}_test_000.hdf5", "w") as file:
            file["data"] = values[None]


def hurried(bind, chosen):
    capped = {key: min(chosen[key], most) for key, most in MOST.items() if chosen.get(key)}
    return bind({**chosen, **capped})


def run(line):
    words = shlex.split(line.replace("$QCT_DATA", "data"), comments=True)
    if NOT_OURS.fullmatch(" ".join(words)):
        return
    name, *keys = words[
        next(at for at, own in enumerate(words) if own in ("qct", "qct_torch")) + 1 :
    ]
    keys = [str(ROOT / own) if own == "benchmarks" else own for own in keys]
    if ABSENT.search(line):
        keys = [*(own for own in keys if not re.match("-m$|hydra|rings=", own)), "--cfg", "job"]
    elif not MEASURED.search(line):
        keys += [own for own in SMALL.get(name, []) if own.replace("=1", "=0") not in keys]
    if "trainer.devices=2" in keys and "--cfg" not in keys:  # which repeats its command line
        subprocess.run(["qct", name, *keys], check=True)
    else:
        assert main([name, *keys]) == 0, line


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [own for own in PAGES if "```" in own.read_text()], ids=lambda own: own.name
)
def test_the_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch, blank_figures, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QCT_CONFIG_PATH", "")  # which --config-dir adds to
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for folder in (tmp_path, ROOT / "benchmarks"):
        monkeypatch.syspath_prepend(folder)
    for module in (config, api):
        monkeypatch.setattr(module, "bind", partial(hurried, module.bind))
    if "import deepinv" in page.read_text():
        request.getfixturevalue("without_torchvision")
    write_inputs()
    names, blocks = {}, BLOCK.findall(page.read_text())
    for _, file, code in filter(lambda block: block[1], blocks):
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        Path(file).write_text(code)
    for language, _, code in filter(lambda block: not block[1], blocks):
        if language == "python":
            exec(code, names)
        else:
            assert language == "sh"
            for line in code.replace("\\\n", " ").splitlines():
                run(line)


def test_the_citation_has_the_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == qct.__version__
    assert qct.__version__ in (ROOT / "docs/changes.md").read_text()
