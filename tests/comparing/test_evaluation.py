import csv
import json
import random
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import psnr

import qct_torch as qct
from qct_torch.baselines.fbp import fbp
from qct_torch.cli import main
from qct_torch.comparing.evaluation import evaluate
from qct_torch.data import simulate
from qct_torch.operators.matrix import tiles
from qct_torch.reports import metrics

ROOT = Path(__file__).parents[2]
QUBO = {"name": "qubo_paper", "rounds": 3}
GAUSSIAN = {"name": "gaussian", "points": 50, "iterations": 6}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def case():
    return simulate("spine", size=12, views=6, bins=40, photons=1e5)


def noise(job, **_):
    """A method that draws on every global generator, and reports no residual."""
    image = torch.rand_like(job.start_or_zeros()) + np.random.rand() + random.random()
    job.report(image, 1)
    return image


NOISE = {"_target_": f"{__name__}.noise", "name": "noise"}


@pytest.mark.parametrize("method", ["fbp", QUBO, GAUSSIAN])
def test_evaluation_scores_the_image_that_reconstruct_gives(case, method):
    evaluation = evaluate(case, method, seed=3)
    plain = qct.reconstruct(case.sinogram, case.projector, method, seed=3, weights=case.weights)
    assert torch.equal(evaluation.result.image, plain.image)
    assert evaluation.scores["psnr"] == pytest.approx(psnr(plain.image, case.truth), abs=1e-4)
    assert len(evaluation.history) == len(plain.history)
    assert all(row.items() >= evaluation.scores.items() for row in evaluation.history[-1:])
    assert not list(Path().iterdir())


def test_the_csv_log_has_each_round_and_the_final_scores(case):
    steps = []
    evaluation = evaluate(case, QUBO, log_dir="logs", callback=steps.append)
    *rounds, final = csv.DictReader(Path("logs/metrics.csv").read_text().splitlines())
    expected = [row["psnr"] for row in evaluation.history]
    assert [float(row["psnr"]) for row in rounds] == expected
    assert [step.values["psnr"] for step in steps] == expected
    assert float(final["final_ssim"]) == evaluation.scores["ssim"]


@pytest.mark.parametrize("slow", [(metrics, "score"), (tiles, "build_tiles")])
def test_scoring_and_building_matrices_are_off_the_clock(case, slow, monkeypatch):
    calls, original = [], getattr(*slow)
    monkeypatch.setattr(*slow, lambda *arguments: calls.append(1) or original(*arguments))
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(calls)))
    result = evaluate(case, QUBO).result
    assert calls
    assert [result.seconds, *(row["seconds"] for row in result.history)] == [0] * 4


def test_the_seed_covers_global_generators_and_leaves_them_as_they_were(case):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    first, again, other = (evaluate(case, NOISE, seed=seed).result.image for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert states() == before


def test_trainer_options_reach_the_training(case):
    trainer = {"max_steps": 2, "precision": "64-true", "deterministic": True}
    evaluation = evaluate(case, GAUSSIAN, trainer=trainer)
    assert len(evaluation.history) == 2
    assert evaluation.result.image.dtype == torch.float64
    assert not torch.are_deterministic_algorithms_enabled()
    endless = GAUSSIAN | {"iterations": 10**8}
    assert len(evaluate(case, endless, trainer={"max_time": "00:00:00:01"}).history) == 1


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"acelerator": "cpu"}, "Did you mean 'accelerator'"),
        ({"accelerator": "abacus"}, "abacus"),
        ({"devices": 0}, "devices"),
        ({"devices": 2}, "trainer.devices=1"),
        ({"precision": 8}, "32-true"),
        ({"max_steps": 0}, "max_steps"),
        ({"max_time": 5}, "DD:HH:MM:SS"),
        ({"loggers": ["cvs"]}, "csv, .*tensorboard"),
        ({"loggers": True}, "list of names"),
        ("cpu", "mapping"),
    ],
)
def test_wrong_trainer_options_are_named(case, trainer, message):
    with pytest.raises(ValueError, match=message):
        evaluate(case, "fbp", trainer=trainer)


def test_signals_act_as_they_do_outside_lightning(case):
    def handlers():
        return signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)

    def interrupt(_):
        during.append(handlers())
        raise KeyboardInterrupt

    before, during = handlers(), []
    with pytest.raises(KeyboardInterrupt):
        evaluate(case, GAUSSIAN, callback=interrupt)
    assert during == [before]
    assert handlers() == before


@pytest.mark.parametrize("method", [fbp, noise])
def test_simulate_needs_no_start_image_history_or_residual(method, monkeypatch):
    monkeypatch.setattr("qct_torch.baselines.fbp.fbp", method)
    assert main(["simulate", "size=12", "method=fbp", "out=run"]) == 0
    assert "final_psnr" in Path("run/metrics.csv").read_text()
    assert Path("run/figure.png").exists()


def test_the_manuals_new_method_runs_with_no_word_from_lightning():
    page = (ROOT / "docs/extending.md").read_text().partition("## Adding a method")[2]
    code, settings, command, *_ = re.findall(r"```\w[^\n]*\n(.*?)```", page, re.DOTALL)
    Path("landweber.py").write_text(code)
    Path("mine/method").mkdir(parents=True)
    Path("mine/method/landweber.yaml").write_text(settings)

    line = [sys.executable, "-m", "qct_torch", *shlex.split(command)[1:]]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    record = json.loads(Path("landweber/run.json").read_text())
    assert len(record["history"]) == 40
    assert record["metrics"]["psnr"] > record["history"][0]["psnr"] + 5
    assert {row.split()[1] for row in done.stderr.splitlines()} == {"landweber"}  # progress
    assert len(done.stdout.splitlines()) == 3
