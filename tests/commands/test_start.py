"""What a run loads and says before its work, and how it fits itself to the memory."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import tifffile
import torch
from numba.core import event
from oracles import parallel

import qct_torch as qct
from qct_torch import memory
from qct_torch.cli import main
from qct_torch.config import load_config
from qct_torch.kernels.notice import CompileNotice
from qct_torch.methods.traits import cost_of
from qct_torch.reconstruction.memory_plan import Budget
from qct_torch.scans import save_scan
from qct_torch.volumes import forecast
from qct_torch.volumes.report import write_log

COMMAND = ["reconstruct", "scan.npz", "method.rounds=2"]
CPU = torch.device("cpu")
A = qct.Projector(qct.ParallelBeam(shape=(12, 12), angles=np.arange(6) * np.pi / 6, bins=12))
COST = cost_of(load_config("method", "qubo"), parallel())


@pytest.fixture
def sinograms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = A(torch.rand(5, 12, 12, generator=torch.Generator().manual_seed(0)))
    save_scan("scan.npz", made, A.geometry)
    return made


def leave_room(monkeypatch, slices):
    free = 2 * Budget(COST, torch.float32, CPU).bytes(A.geometry, slices, A)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available", lambda: free)


def test_a_plain_run_imports_no_library_that_it_does_not_use(sinograms):
    script = f"import sys, qct_torch.cli as c; assert not c.main({COMMAND}); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "numba" in loaded, done.stderr
    unused = "lightning torchmetrics dimod dwave algotom skimage h5py pydicom matplotlib.pyplot"
    assert sorted(loaded & {*unused.split(), "torch._dynamo", "scipy.stats"}) == []
    assert "estimate" not in done.stderr


def test_the_csv_log_is_the_one_that_lightning_writes(tmp_path):
    rows = [{"seconds": 0.1, "rounds": 3}, {"seconds": 1e-9, "rounds": 4}]
    for name, choices in (("ours", ["csv"]), ("theirs", "csv")):
        (tmp_path / name).mkdir()
        write_log(rows, choices, str(tmp_path / name))
    ours, theirs = (path.read_bytes() for path in tmp_path.glob("*/*"))
    assert ours == theirs


def test_only_compiling_our_kernels_is_announced_and_only_once(tmp_path, monkeypatch, capsys):
    (tmp_path / "__pycache__").touch()  # numba cannot write here, as in a read-only package
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    (source := tmp_path / "kernel.py").write_text("def double(x):\n    return 2 * x\n")

    def notices(module, *values):
        space = {"__name__": module}
        exec(compile(source.read_text(), source, "exec"), space)
        kernel = numba.njit(cache=True)(space["double"])
        with event.install_listener("numba:compile", CompileNotice()):
            assert [kernel(value) for value in values] == [2 * value for value in values]
        return capsys.readouterr().err.count("compiling")

    notices("qct_torch.kernels", 1j)  # the package's own listener has now spoken, if it had not
    assert notices("qct_torch.kernels", 1, 1.5) == 1
    assert notices("qct_torch.kernels", 1, 1.5) == 0
    assert notices("numpy", True) == 0


def test_python_takes_fewer_slices_at_a_time_when_memory_is_short(sinograms, monkeypatch):
    whole = qct.reconstruct(sinograms, A, rounds=1).image
    for room, expected in ((16, [5]), (4, [4, 1]), (1, [1] * 5)):
        leave_room(monkeypatch, room)
        steps = []
        image = qct.reconstruct(sinograms, A, rounds=1, callback=steps.append).image
        assert [len(step.image) for step in steps] == expected
        assert torch.equal(image, whole)


def test_processes_on_a_machine_share_its_memory(monkeypatch):
    A(torch.zeros(12, 12))
    leave_room(monkeypatch, 16)
    assert [Budget(COST, torch.float32, CPU, n).widest_batch(A) for n in (1, 2, 8)] == [16, 4, 1]


def test_a_volume_fits_its_batch_to_the_memory(sinograms, monkeypatch):
    runs = {"wide": (16, [], 16), "narrow": (4, ["batch=auto"], 4), "given": (1, ["batch=5"], 5)}
    monkeypatch.setattr(qct.Projector, "bytes_to_build", lambda *_: 0)
    for out, (room, keys, batch) in runs.items():
        leave_room(monkeypatch, room)
        monkeypatch.setattr(memory, "require", lambda *_: None)  # ASTRA's matrix has its own check
        assert main([*COMMAND, *keys, f"out={out}"]) == 0
        assert json.loads(Path(out, "run.json").read_text())["batch"] == batch
        assert np.array_equal(*(tifffile.imread(f"{each}/image.tif") for each in (out, "wide")))


def test_a_long_run_is_forecast_from_a_probe(sinograms, monkeypatch, capsys):
    monkeypatch.setattr(forecast, "_LONG", 0)
    probe = forecast._seconds_a_pass
    monkeypatch.setattr(forecast, "_seconds_a_pass", lambda *given: 20 * (probe(*given) > 0))
    assert main([*COMMAND, "batch=4"]) == 0
    # Two batches, each of two rounds and the start's two more, at 16 passes a round from 6 views.
    assert re.search(r"Rough estimate: 43 min and 0\.\d GB.* 4 slices", capsys.readouterr().err)
