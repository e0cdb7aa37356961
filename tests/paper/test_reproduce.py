import json
import re
import statistics
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
import yaml

from qct_torch.cli import main
from qct_torch.commands import reproduce
from qct_torch.commands.launch import describe
from qct_torch.comparing import contest
from qct_torch.paper import claims
from qct_torch.paper.claims import Verdict
from qct_torch.paper.store import Outcome, Store
from qct_torch.paper.study import PUBLISHED
from qct_torch.runs.invocation import Invocation
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.base import Solver

pytestmark = pytest.mark.slow

QUICK = [
    "size=8",
    "large_size=12",
    "seeds=2",
    "variant_seeds=1",
    "baselines=[fbp]",
    "options.qubo_paper.rounds=2",
    "options.qubo_paper.start_iterations=20",
    "timing.solver.sweeps=5",
]
ODD_NAME = "<b>&run"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def whole_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduce") / ODD_NAME
    assert main(["reproduce", *QUICK, f"out={out}"]) == 0
    return out


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def markdown_row(folder, label):
    lines = Path(folder, "tables.md").read_text(encoding="utf-8").splitlines()
    return next(line for line in lines if line.startswith(f"| {label} |"))[2:-2].split(" | ")[1:]


def outcomes(*psnrs):
    return [Outcome(torch.eye(2), None, {"psnr": psnr}, [{"round": 1}], 0.5) for psnr in psnrs]


def test_the_report_is_one_page_with_every_experiment(whole_run):
    page = (whole_run / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'<h2 id="(\w+)"', page) == list(reproduce.EXPERIMENTS)
    links = re.findall(r'(?:src|href)="(.{1,22})', page)
    assert links.count("data:image/png;base64,") == 14
    assert all(link.startswith(("data:", "#")) for link in links)
    assert "not a test of the paper" in page
    assert "&lt;b&gt;&amp;run" in page
    assert ODD_NAME not in page


def test_our_numbers_stand_beside_the_published_ones(whole_run):
    psnrs = [
        case["metrics"]["psnr"]
        for case in record(whole_run)["cases"]
        if (case["scan"]["sample"], case["method"].get("rounds")) == ("head", 2)
    ]
    ours = f"{statistics.mean(psnrs):.2f} ± {statistics.stdev(psnrs):.2f}"
    assert markdown_row(whole_run, "qubo_paper")[3] == f"{ours} (39.89 ± 0.23)"
    assert markdown_row(whole_run, "dwave_hybrid")[0] == "not run (45.10)"
    assert markdown_row(whole_run, "spener")[4] == "not run (30.27)"
    assert len(markdown_row(whole_run, "full, no mask")) == 3
    assert {claim["verdict"] for claim in record(whole_run)["claims"]["timing"]} == {"not tested"}


def test_experiments_share_cases_and_other_settings_do_not(whole_run):
    command = ["reproduce", *QUICK, "experiments=ablation", f"store='{whole_run / 'cases'}'"]
    assert main([*command, "out=same"]) == 0
    assert [case["reused"] for case in record("same")["cases"]] == [True] * 6
    assert main([*command, "solver.sweeps=3", "out=other"]) == 0
    assert [case["reused"] for case in record("other")["cases"]] == [False] * 6
    # The full model is also the phantom's sparse-view run and the sweep's middle.
    stored = [case["key"] for case in record(whole_run)["cases"][:3]]
    assert record("same")["cases"][2]["key"] in stored


@pytest.mark.parametrize("out", [[], ["out=run"]])
def test_an_interrupted_run_goes_on_from_its_finished_cases(out, monkeypatch):
    evaluate, calls = contest.evaluate, []

    def interrupt_the_third(*arguments, **options):
        calls.extend([arguments] * bool(options["log_dir"]))  # a rehearsal keeps no log
        if len(calls) == 3 and options["log_dir"]:
            raise KeyboardInterrupt
        return evaluate(*arguments, **options)

    monkeypatch.setattr(contest, "evaluate", interrupt_the_third)
    command = ["reproduce", *QUICK, "experiments=timing", *out]
    assert main(command) == 130
    assert not list(Path().rglob("report.html"))
    assert main(command) == 0
    (report,) = Path().rglob("report.html")
    assert [case["reused"] for case in record(report.parent)["cases"]] == [True] * 2 + [False] * 6
    assert len(calls) == 9


class FakeHybrid(Solver):
    """Anneals locally, and reports times as D-Wave's solver does."""

    calls: ClassVar[list[int]] = []

    def __call__(self, problem, request):
        self.calls.append(request.seed)
        details = {"run_time": [3.0], "qpu_access_time": [0.06], "qpu_ratio": [0.02]}
        return replace(make_solver("anneal")(problem, request), details=details)


def test_the_paid_solver_runs_once_a_case_and_only_for_its_rows(whole_run):
    config = yaml.safe_load(describe("reproduce", QUICK))
    config["solver"] = {"_target_": f"{__name__}.FakeHybrid", "name": "dwave_hybrid"}
    config["store"] = str(whole_run / "cases")
    config["experiments"] = ["sparse_view", "timing", "ablation"]
    reproduce.run(Invocation("", Path("run"), config, {}))
    assert len(FakeHybrid.calls) == 4 * 2  # cases × rounds
    assert "not run" not in " ".join(markdown_row("run", "dwave_hybrid"))
    assert markdown_row("run", "mean")[2:] == ["3.000 (4.160)", "0.060 (0.076)", "2.00 (1.84)"]
    assert record("run")["claims"]["timing"][0]["verdict"] == "holds"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("experiments=[ablation,tming]", "Did you mean 'timing'?"),
        ("experiments=[]", "experiments is empty"),
        ("baselines=[qubo]", "Unknown baseline"),
        ("seeds=0", "seeds"),
        ("large_size=2", "large_size"),
        ("timing.solver.sweeps=0", "sweeps"),
        ("options.qubo_fixed.epsilon=-1", "qubo_fixed: epsilon"),
        ("options.qubo_paper.rounds=0", "rounds"),
        ("head", "unexpected argument"),
    ],
)
def test_mistakes_are_found_before_any_case_runs(override, message, capsys):
    assert main(["reproduce", *QUICK, override, "out=run"]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("ours", "first", "second", "verdict"),
    [
        ((40, 41), (30,), (35,), Verdict.HOLDS),
        ((40, 41), (30,), (45,), Verdict.FAILS),
        ((40, 41), (30,), (40.2,), Verdict.UNCLEAR),
        ((40,), (30,), (), Verdict.SO_FAR),
        ((40,), (50,), (), Verdict.FAILS),
        ((40,), (), (), Verdict.UNTESTED),
    ],
)
def test_a_verdict_follows_the_numbers(ours, first, second, verdict):
    rows = {"ours": outcomes(*ours), "first": outcomes(*first), "second": outcomes(*second)}
    assert claims.leads("", {"case": rows}, "ours", ["first", "second"]).verdict == verdict


def test_a_rise_must_hold_at_every_step():
    rows = {"a": outcomes(20), "b": outcomes(30)}
    assert claims.rises("", rows).verdict == Verdict.HOLDS
    assert claims.rises("", rows | {"c": outcomes(25)}).verdict == Verdict.FAILS


@pytest.mark.parametrize("damage", ["cut short", "objects", "another case"])
def test_a_damaged_case_is_not_reused(damage, tmp_path):
    store, settings = Store(tmp_path), {"seed": 0}
    store.save(settings, *outcomes(float("inf")))
    assert store.load(settings).scores == {"psnr": float("inf")}
    path = store.path(settings)
    if damage == "cut short":
        path.write_bytes(path.read_bytes()[:100])
    elif damage == "objects":
        np.savez(path, record=np.array([{}]))
    else:
        store.save({"seed": 1}, *outcomes(1.0))
        store.path({"seed": 1}).replace(path)
    with pytest.warns(UserWarning, match="runs again"):
        assert store.load(settings) is None


def test_the_published_means_are_those_of_the_published_cases():
    for row in PUBLISHED["sparse_view"].values():
        psnrs = [row[sample]["psnr"] for sample in PUBLISHED["stand_ins"]]
        assert statistics.mean(psnrs) == pytest.approx(row["mean"]["psnr"], abs=0.011)
