"""A journal that 112851d wrote against the fake: two answers, and a problem that timed out."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from fake_leap import FakeLeap, isolate

import qct_torch as qct

pytestmark = pytest.mark.slow

FIXTURE = Path(__file__).parent / "journal"
RUN = json.loads((FIXTURE / "run.json").read_text())
SINOGRAM = torch.tensor(RUN["sinogram"])
ROUNDED_OTHERWISE = SINOGRAM * (1 + 3e-7)


@pytest.fixture(autouse=True)
def leap(tmp_path, monkeypatch):
    shutil.copytree(FIXTURE / "entries", tmp_path / "journal")
    with FakeLeap() as server:
        isolate(monkeypatch, server, tmp_path)
        server.problems.update(RUN["outstanding"])
        yield server


def run(sinogram):
    geometry = qct.ParallelBeam(shape=(8, 8), angles=[0.0, 0.7, 1.5, 2.3], bins=12)
    projector = qct.Projector(geometry, backend="matrix")
    solver = {"name": "dwave_hybrid", "journal": "journal"}
    return qct.reconstruct(sinogram, projector, "qubo_paper", solver, rounds=3, start_iterations=20)


def test_it_replays_free_and_from_then_on_despite_rounding(leap):
    for sinogram, replayed in ((SINOGRAM, [1, 1, 0]), (ROUNDED_OTHERWISE, [1, 1, 1])):
        result = run(sinogram)
        assert [row["problem_ids"][0] for row in result.history] == RUN["problem_ids"]
        assert [row["replayed"] for row in result.history] == replayed
        torch.testing.assert_close(result.image, torch.tensor(RUN["image"]), rtol=0, atol=1e-3)
    assert {method for method, _ in leap.requests} == {"GET"}


def test_other_rounding_stops_before_paying(leap):
    with pytest.raises(ValueError, match=r"Stopped before paying.*backend=matrix"):
        run(ROUNDED_OTHERWISE)
    assert {method for method, _ in leap.requests} == {"GET"}


@pytest.mark.parametrize("sinogram", [SINOGRAM.flip(-1), 0.8 * SINOGRAM, 1.1 * SINOGRAM])
def test_a_new_problem_is_not_blocked(sinogram, leap, capsys):
    run(sinogram)
    assert leap.requests.count(("POST", "/problems/")) == 3
    assert "3 calls of an earlier version" in capsys.readouterr().err
