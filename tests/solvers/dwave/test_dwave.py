"""Ocean's real client against a fake of D-Wave's service on loopback."""

import csv
import json
import logging
import os
import subprocess
import sys
import traceback
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import dimod
import matplotlib
import numpy as np
import pytest
import tifffile
import torch
from fake_leap import HYBRID, QPU, TOKEN, Dropped, FakeLeap, isolate

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.data import PEAK, simulate
from qct_torch.reports.metrics import score
from qct_torch.scans import save_scan
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.dwave.journal import Journal
from qct_torch.solvers.dwave.leap import LeapError
from qct_torch.solvers.dwave.spending import CapReached

pytestmark = pytest.mark.slow

PAPER = ["method=qubo_paper", "method.start_iterations=20", "solver=dwave_hybrid"]
FONT_CACHE = matplotlib.get_cachedir()  # slow to rebuild in each new home


@pytest.fixture(autouse=True)
def leap(tmp_path, monkeypatch, capsys, caplog):
    """Every test also checks that the token reached no output, log or file."""
    caplog.set_level(logging.DEBUG, "dwave.cloud")
    monkeypatch.setenv("MPLCONFIGDIR", FONT_CACHE)
    with FakeLeap() as server:
        isolate(monkeypatch, server, tmp_path)
        yield server
    logged = [record.getMessage() for record in caplog.get_records("call")]
    assert TOKEN not in "".join([*capsys.readouterr(), *logged])
    written = [path for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".conf"]
    assert not [path for path in written if TOKEN.encode() in path.read_bytes()]


@pytest.fixture
def said(capsys):
    def read():
        out, err = capsys.readouterr()
        assert TOKEN not in out + err
        return err

    return read


@pytest.fixture(scope="module")
def case():
    return simulate("head", "paper", size=8)


def run(case, rounds=2, name="dwave_hybrid", seed=0, **options):
    solver = {"name": name, "backoff": 0.01, **options}
    settings = {"rounds": rounds, "start_iterations": 20}
    return qct.reconstruct(case.sinogram, case.projector, "qubo_paper", solver, seed, **settings)


def refusal(match, *arguments, kind=LeapError, **options):
    with pytest.raises(kind, match=match) as caught:
        run(*arguments, **options)
    assert TOKEN not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


def psnr(image, case):
    return score(image, case.truth, PEAK)["psnr"]


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def journal_files():
    return sorted(Path(os.environ["XDG_CACHE_HOME"], "qct-torch", "dwave").iterdir())


def test_the_hybrid_solver_matches_the_local_one_through_passing_faults(leap, said):
    case = simulate("abdomen", "paper", size=12, views=5)
    leap.faults["solvers"] += [503]
    leap.faults["submit"] += [None, 429, None, 429, 404, None, "FAILED", None, "drop_reply"]
    leap.faults["poll"] += [503, None, 429, None, "drop", "drop", "drop"]
    options = {"method": "qubo_paper", "rounds": 20}
    solver = {"name": "dwave_hybrid", "backoff": 0.01}
    remote = qct.reconstruct(case.sinogram, case.projector, solver=solver, **options)
    local = qct.reconstruct(case.sinogram, case.projector, solver="anneal", **options)
    direct = qct.reconstruct(case.sinogram, case.projector, solver=leap.annealer, **options)

    assert torch.equal(remote.image, direct.image)
    assert psnr(remote.image, case) > psnr(local.image, case) - 1 > psnr(local.start, case) + 2
    assert not any(leap.faults.values())
    finished = [key for key, job in leap.problems.items() if job["fate"] == "COMPLETED"]
    assert [row["problem_ids"] for row in remote.history] == [[key] for key in finished]
    assert len(leap.problems) == 21  # only the failed problem was submitted twice
    for row in remote.history:
        assert (row["run_time"], row["qpu_access_time"], row["calls"]) == (3, 0.06, 1)
        assert row["qpu_ratio"] == pytest.approx(0.02)
    first, *_ = (line for line in said().splitlines() if "retry" not in line)
    assert f"at most 20 submissions to {HYBRID}" in first
    assert "at least 3 s of solver time, 60 s for all" in first


def test_a_killed_command_submits_no_round_again(leap, said):
    command = ["simulate", "size=8", *PAPER, "method.rounds=5"]
    leap.faults["submit"] += [None, None, "PENDING"]
    with subprocess.Popen(
        [sys.executable, "-m", "qct_torch", *command], stderr=subprocess.PIPE, text=True
    ) as child:
        while not leap.waiting.wait(0.1):
            assert child.poll() is None, child.stderr.read()
        child.kill()
        assert TOKEN not in child.stderr.read()
    before = list(leap.problems)
    leap.problems[before[2]]["fate"] = "COMPLETED"

    assert main([*command, "out=resumed"]) == 0
    history = record("resumed")["history"]
    assert len(leap.problems) == 5
    assert [row["problem_ids"] for row in history[:3]] == [[key] for key in before]
    assert [row["replayed"] for row in history] == [1, 1, 0, 0, 0]
    assert record("resumed")["settings"]["solver"] == "dwave_hybrid"
    output = said()
    assert "at most 2 submissions" in output
    assert "2 submissions and 6 s of solver time; 2 answers replayed free" in output

    assert main([*command, "solver.journal=other", "out=whole"]) == 0
    assert len(leap.problems) == 10
    np.testing.assert_array_equal(
        *(tifffile.imread(f"{o}/image.tif") for o in ("resumed", "whole"))
    )


@pytest.mark.parametrize("name", ["dwave_hybrid", "dwave_qpu"])
def test_endless_pending_times_out_and_the_rerun_waits_for_the_same_problem(name, leap, case):
    options = {"max_variables": 8, "reads": 5, "passes": 1} if name == "dwave_qpu" else {}
    problem = qct.build_qubo(case.sinogram, case.projector, start_iterations=20)
    leap.faults["submit"] += ["PENDING"]
    with pytest.raises(LeapError, match=r"no answer within solver.timeout=0.2 s"):
        qct.solve(problem, name, timeout=0.2, **options)
    (job,) = leap.problems.values()
    job["fate"] = "COMPLETED"
    resumed = qct.solve(problem, name, **options)
    submitted = len(leap.problems)
    assert torch.equal(resumed, qct.solve(problem, name, journal="other", **options))
    assert len(leap.problems) == 2 * submitted


def test_a_problem_whose_id_never_arrived_is_found_by_the_next_run(leap, case):
    leap.faults["submit"] += ["drop_reply"]
    refusal("after 0 retries", case, retries=0)
    run(case)
    assert len(leap.problems) == 2


@pytest.mark.parametrize("stage", ["poll", "load"])
def test_one_404_does_not_pay_twice(stage, leap, case):
    leap.faults[stage] += [404]
    run(case, 1)
    assert len(leap.problems) == 1 and not leap.faults[stage]


@pytest.mark.parametrize("status", [404, 410])
def test_a_problem_that_the_service_has_lost_names_the_file_to_delete(status, leap, case):
    leap.faults["load"] += [status] * 9
    messages = [refusal(str(status), case, 1, retries=1) for _ in range(2)]
    (path,) = journal_files()
    assert all(f"delete {path}" in message for message in messages)
    assert len(leap.problems) == 1
    leap.faults.clear()
    path.unlink()
    run(case, 1)
    assert len(leap.problems) == 2


def test_a_late_acceptance_is_counted_and_never_sent_again(leap, case):
    leap.faults["submit"] += ["late"] * 3
    solver = make_solver("dwave_hybrid", max_submissions=1, backoff=0)
    for _ in range(2):
        with pytest.raises(LeapError, match="may be paid for"):
            qct.reconstruct(case.sinogram, case.projector, "qubo_paper", solver, rounds=1)
    assert len(leap.problems) == solver.spending.submissions == 1
    leap.reveal()
    result = qct.reconstruct(case.sinogram, case.projector, "qubo_paper", solver, rounds=1)
    assert result.history[0]["problem_ids"] == list(leap.problems)


@pytest.mark.parametrize(
    "faults",
    [
        {"poll": "error_entry"},
        {"submit": "error_entry"},
        {"submit": "empty"},
        {"submit": "drop_reply", "list": "error_entry"},
    ],
)
def test_a_malformed_reply_passes_and_is_not_paid_for_twice(faults, leap, case):
    for stage, fault in faults.items():
        leap.faults[stage] += [fault]
    assert run(case, 1, timeout=1).history[0]["problem_ids"] == list(leap.problems)
    assert not any(leap.faults.values())


def test_an_empty_poll_reply_does_not_hang(leap, case):
    leap.faults["poll"] += ["empty"]
    refusal("no answer within", case, 1, timeout=0.5)
    assert run(case, 1).history[0]["problem_ids"] == list(leap.problems)


def test_every_label_is_kept(leap, case):
    leap.faults["submit"] += [429, "FAILED"]
    run(case, 1)
    entry = json.loads(journal_files()[0].read_text())
    labels = [*entry["void_labels"], entry["label"]]
    assert labels[1:] == [job["label"] for job in leap.problems.values()] and len(labels) == 3


@pytest.mark.parametrize("seed", range(12))
def test_no_sequence_of_faults_pays_twice_or_passes_the_cap(seed, leap, case, monkeypatch):
    """A kill is the journal as it stood at some request, and the service as it was left."""
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # Ocean pauses between uploads
    random, folder = np.random.default_rng(seed), Path("journal").absolute()
    faults = [404, 408, 410, 429, 500, 503, 504, "drop", *[None] * 8]
    for stage in ("upload", "submit", "poll", "list", "load"):
        pool = faults + ["late", "drop_reply"] * 4 * (stage == "submit")
        leap.faults[stage] += [pool[index] for index in random.integers(len(pool), size=5)]

    def attempt(cap):
        solver = make_solver(
            "dwave_hybrid", journal=str(folder), max_submissions=cap, retries=2, backoff=0
        )
        before, result = len(leap.problems), None
        with suppress(LeapError, CapReached):
            options = {"rounds": 3, "start_iterations": 20}
            result = qct.reconstruct(case.sinogram, case.projector, "qubo_paper", solver, **options)
        solver.close()
        assert len(leap.problems) - before <= solver.spending.submissions <= cap
        models = [job["model"] for job in leap.problems.values()]
        assert not any(one == other for one, other in combinations(models, 2))
        return result

    for _ in range(4):
        countdown, at_kill = iter(range(random.integers(1, 25), -999, -1)), []

        def kill(stage, countdown=countdown, at_kill=at_kill):
            if (left := next(countdown)) == 0:
                at_kill.append({path: path.read_bytes() for path in folder.glob("*.json")})
            elif left < 0:
                raise Dropped

        leap.before = kill
        attempt(int(random.integers(1, 3)))
        for files in at_kill:
            for path in folder.glob("*.json"):
                path.write_bytes(files[path]) if path in files else path.unlink()
        if random.random() < 0.5:
            leap.reveal()

    leap.before = lambda stage: None
    leap.faults.clear()
    leap.reveal()
    labels = {job["label"] for job in leap.problems.values()}
    for path in folder.glob("*.json"):  # as the message advises
        if json.loads(path.read_text())["label"] not in labels:
            path.unlink()
    assert [row["problem_ids"] for row in attempt(3).history] == [[key] for key in leap.problems]


def rounded_otherwise(case, by=2e-7):
    noise = torch.randn(case.sinogram.shape, generator=torch.Generator().manual_seed(0))
    return SimpleNamespace(sinogram=case.sinogram * (1 + by * noise), projector=case.projector)


@pytest.mark.parametrize("method", ["qubo_paper", "qubo"])
def test_a_rerun_that_rounds_otherwise_replays(method, leap, case):
    first, again = (
        qct.reconstruct(each.sinogram, each.projector, method, "dwave_hybrid", rounds=12)
        for each in (case, rounded_otherwise(case))
    )
    assert not torch.equal(first.image, again.image)
    assert [row["problem_ids"] for row in again.history] == [[key] for key in leap.problems]
    assert all(row["replayed"] for row in again.history)


def test_other_data_are_a_new_problem(leap, case):
    run(case)
    run(rounded_otherwise(case, 1e-2))
    assert len(leap.problems) == 4


def test_a_rerun_that_drifts_too_far_stops_before_paying(leap, case):
    run(case)
    for path in journal_files():
        entry = json.loads(path.read_text())
        if entry["call"]["after"]:
            entry["call"]["sketch"] = (1.01 * np.array(entry["call"]["sketch"])).tolist()
            path.write_text(json.dumps(entry))
    refusal("Stopped before paying", rounded_otherwise(case), kind=ValueError)
    assert len(leap.problems) == 2


def test_a_new_default_solver_does_not_pay_again_but_a_chosen_one_does(leap, case):
    run(case, 1)
    leap.solvers["newer"] = leap.solvers.pop(HYBRID)
    leap.solvers["newer"]["identity"]["name"] = "newer"
    assert run(case, 1).history[0]["replayed"]
    assert not run(case, 1, solver_name="newer").history[0]["replayed"]


def test_too_long_a_run_on_the_chip_is_refused(leap, case):
    leap.solvers[QPU]["properties"]["problem_run_duration_range"] = [0, 10_000]
    options = {"kind": ValueError, "name": "dwave_qpu", "passes": 1}
    refusal("allows 0.01 s. Lower solver.reads", case, 1, reads=50, annealing_time=500, **options)
    assert not leap.problems


@pytest.mark.parametrize(("name", "other"), [("dwave_hybrid", QPU), ("dwave_qpu", HYBRID)])
def test_a_configured_solver_of_the_other_kind_is_named(name, other, leap, case, monkeypatch):
    monkeypatch.setenv("DWAVE_API_SOLVER", other)
    assert "offline" not in refusal(f"DWAVE_API_SOLVER.*{other}.*another kind", case, name=name)


@pytest.mark.parametrize(
    ("fault", "attempts", "message"),
    [
        (429, 3, "still fails after 2 retries"),
        ("FAILED", 3, "still fails after 2 retries"),
        (401, 1, "refused the API token"),
        ("reject", 1, "Insufficient solver access time"),
        ("OFFLINE", 1, f"{HYBRID} is offline"),
        ("CANCELLED", 1, "was cancelled"),
    ],
)
def test_lasting_faults_stop_the_run_and_leave_it_able_to_go_on(
    fault, attempts, message, leap, case
):
    leap.faults["submit"] += [None, *[fault] * 5]
    refusal(message, case, retries=2)
    assert leap.requests.count(("POST", "/problems/")) == 1 + attempts
    leap.faults.clear()
    assert [row["replayed"] for row in run(case).history] == [1, 0]


@pytest.mark.parametrize(
    ("token", "message"),
    [("", "No D-Wave API token"), (f"{TOKEN}x", "refused the API token"), (f"{TOKEN}\n", "stray")],
)
def test_a_missing_or_bad_token_says_what_to_do(token, message, leap, case, monkeypatch):
    monkeypatch.setenv("DWAVE_API_TOKEN", token)
    assert "dwave config create" in refusal(message, case)
    assert not leap.problems


def test_the_token_comes_from_a_profile_of_oceans_configuration(leap, case, monkeypatch):
    monkeypatch.delenv("DWAVE_API_TOKEN")
    Path("own.conf").write_text(f"[old]\ntoken = expired\n[lab]\ntoken = {TOKEN}\n")
    Path("broken.conf").write_text(f"token = {TOKEN}\n")
    refusal("refused the API token", case, config_file="own.conf")
    refusal("profile 'lob' not found", case, config_file="own.conf", profile="lob")
    refusal("Failed to parse", case, config_file="broken.conf")
    run(case, config_file="own.conf", profile="lab")
    assert len(leap.problems) == 2


def test_an_offline_or_unknown_solver_says_what_to_do(leap, case, said):
    assert "dwave solvers" in refusal("nonesuch is offline, or not", case, solver_name="nonesuch")
    leap.solvers[HYBRID]["status"] = "OFFLINE"
    assert main(["simulate", "size=8", *PAPER]) == 2
    assert "solver.solver_name=" in said()
    leap.solvers[HYBRID]["status"] = "ONLINE"
    assert len(run(case, solver_name=HYBRID).history) == 2


@pytest.mark.parametrize("cap", [{"max_submissions": 2}, {"max_seconds": 8.9}])
def test_the_cap_stops_before_the_submission_that_would_pass_it(cap, leap, case, said):
    leap.faults["submit"] += [429]  # not accepted, so it does not count
    refusal("after 2 submissions and 6 s.*repeat the run", case, 3, kind=CapReached, **cap)
    assert len(leap.problems) == 2
    assert "may stop the run earlier" in said()
    assert len(run(case, 3, **cap).history) == len(leap.problems) == 3
    assert "replaying answers" in said()


def test_a_cap_of_zero_only_announces(leap, case, said):
    refusal("max_submissions=0", case, 50, kind=CapReached, max_submissions=0, time_limit=4)
    assert "at most 50 submissions" in (output := said()) and "200 s for all" in output
    assert {method for method, _ in leap.requests} == {"GET"}


def test_the_default_cap_allows_the_papers_run_on_every_pixel(leap, said):
    leap.faults["submit"] += ["reject"]
    assert main(["simulate", *PAPER, "method.mask=false"]) == 2
    assert "266.7 s for all. The cap (max_submissions=100, max_seconds=600) allows" in said()


def test_only_what_decides_the_answer_keys_the_journal(leap, case):
    run(case, 1)
    run(case, 1, max_seconds=5, retries=0, timeout=9, solver_name=HYBRID)
    assert len(leap.problems) == 1
    run(case, 1, seed=1)
    run(case, 1, time_limit=4)
    assert [job["params"]["time_limit"] for job in leap.problems.values()] == [3, 3, 4]

    model, journal = dimod.BQM({0: 1, 1: 2, 2: 0}, {(0, 1): 3}, 0, "BINARY"), Journal(None)
    others = [({0: 1, 1: 2, 2: 0}, {(0, 2): 3}), ({0: 1, 1: 2, 2: 1e-9}, {(0, 1): 3})]
    models = [model, model.copy(), *(dimod.BQM(*other, 0, "BINARY") for other in others)]
    assert len({journal.path(each, 0, {}) for each in models}) == 3


@pytest.mark.parametrize("change", [None, {"format_version": 3}, {"bits": "01"}])
def test_a_damaged_journal_is_not_quietly_paid_for_again(change, leap, case):
    run(case, 1)
    (path,) = journal_files()
    path.write_text(json.dumps(json.loads(path.read_text()) | change) if change else "{")
    refusal(f"{path.name} is damaged", case, 1, kind=ValueError)
    assert len(leap.problems) == 1


def test_nothing_is_paid_for_that_could_not_be_kept(leap, case):
    Path("taken").touch()
    refusal("cannot keep", case, kind=OSError, journal="taken")
    assert not leap.problems


def test_the_hybrid_solvers_own_limits_hold(leap, case):
    refusal("takes 3 to 3600 s", case, kind=ValueError, time_limit=1)
    leap.solvers[HYBRID]["properties"]["maximum_number_of_biases"] = 1300  # 50 variables
    (row,) = run(case, 1, passes=1).history
    sizes = [job["variables"] for job in leap.problems.values()]
    assert max(sizes) <= 50 < sum(sizes) == row["variables"]
    assert (row["calls"], row["run_time"]) == (len(sizes), 3 * len(sizes))


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("dwave_hybrid", {"time_limit": 0}),
        ("dwave_hybrid", {"max_seconds": float("inf")}),
        ("dwave_hybrid", {"max_submissions": None}),
        ("dwave_hybrid", {"journal": 3}),
        ("dwave_hybrid", {"token": "secret"}),
        ("dwave_qpu", {"reads": 0}),
        ("dwave_qpu", {"solver_name": 4}),
    ],
)
def test_making_a_solver_checks_its_options_and_connects_to_nothing(name, option, leap):
    make_solver(name)
    with pytest.raises(ValueError, match=next(iter(option))):
        make_solver(name, **option)
    assert not leap.requests


def test_one_cap_covers_a_volume_and_raising_it_resumes(leap, case, said):
    sinograms = torch.stack([case.sinogram * factor for factor in (1, 0.9, 0.8)])
    save_scan(Path("scan.npz"), sinograms, case.projector.geometry)
    command = ["reconstruct", "scan.npz", *PAPER, "method.rounds=2", "batch=1", "out=volume"]
    assert main([*command, "solver.max_submissions=3"]) == 2
    output = said()
    assert output.count("at most") == output.count("at most 6 submissions") == 1
    assert len(leap.problems) == 3
    assert main([*command, "solver.max_submissions=4"]) == 0
    assert (record("volume")["resumed_slices"], len(leap.problems)) == (1, 6)


def test_one_cap_covers_a_comparison(leap, said):
    methods = "methods=[fbp,{name:qubo_paper,rounds:2},{name:qubo,rounds:3}]"
    assert main(["compare", "size=8", methods, PAPER[2], "solver.max_submissions=4"]) == 2
    output = said()
    assert output.count("at most") == output.count("at most 5 submissions") == 1
    assert len(leap.problems) == 4


def test_reproduce_fills_the_timing_table_under_one_cap(leap, said):
    command = ["reproduce", "experiments=timing", "size=8", "timing.solver.sweeps=5", PAPER[2]]
    command += ["options.qubo_paper.rounds=1", "out=report"]
    assert main([*command, "solver.max_seconds=7"]) == 2
    assert "at most 4 submissions" in said()
    assert main(command) == 0
    assert len(leap.problems) == 4
    paid = [case for case in record("report")["cases"] if case["solver"]["name"] == "dwave_hybrid"]
    assert [case["reused"] for case in paid] == [True, True, False, False]
    assert "| 3.000 (4.160) | 0.060 (0.076) | 2.00 (1.84) |" in Path("report/tables.md").read_text()


def test_the_qpu_solves_rounds_in_blocks_of_its_largest_clique(leap, case, said):
    result = run(case, 3, "dwave_qpu", reads=10, passes=2)
    local = qct.reconstruct(
        case.sinogram, case.projector, "qubo_paper", rounds=3, start_iterations=20
    )
    gain, local_gain = (psnr(each.image, case) - psnr(each.start, case) for each in (result, local))
    assert gain > 0.5 * local_gain > 0
    row = result.history[0]
    assert 3 * row["calls"] == len(leap.problems) > 3
    assert f"at most {len(leap.problems)} submissions to {QPU}" in said()
    qubits = sum(leap.problems[key]["variables"] for key in row["problem_ids"])
    assert qubits > 2 * row["variables"]  # chains
    assert 0 < row["qpu_ratio"] == row["qpu_access_time"] / row["run_time"] < 1


def test_the_qpu_finds_the_optimum_and_keeps_pixels_that_no_ray_crosses():
    projector = qct.Projector(qct.ParallelBeam(shape=(1, 5), angles=[0.0], bins=3))
    truth = torch.tensor([[50.0, 103, 97, 101, 50]])
    start = torch.full_like(truth, 100)
    problem = qct.build_qubo(projector(truth), projector, start, prior=False, balance=False)
    model = problem.to_bqm()
    assert model.degree(0) == 0
    bits = qct.solve(problem, "dwave_qpu", reads=20)
    assert bits.shape == (10,)
    best = dimod.ExactSolver().sample(model).first.energy
    assert float(problem.energy(bits)) == pytest.approx(best, rel=1e-5)


def test_what_the_chip_cannot_do_is_refused_before_any_submission(leap, case):
    options = {"kind": ValueError, "name": "dwave_qpu"}
    message = refusal("max_variables=512 cannot be embedded", case, max_variables=512, **options)
    assert "fully connected variables" in message and "dwave_hybrid" in message
    refusal("reads must be from 1 to 10000", case, reads=10**5, **options)
    assert not leap.problems


@pytest.mark.parametrize("sample", ["shepp_logan", "spine", "head"])
def test_the_hybrid_solver_matches_the_local_one_on_the_other_samples(leap, sample):
    case = simulate(sample, "paper", size=12, views=5)
    remote, local = (
        qct.reconstruct(case.sinogram, case.projector, "qubo_paper", solver, rounds=20)
        for solver in ("dwave_hybrid", "anneal")
    )
    assert psnr(remote.image, case) > psnr(local.image, case) - 1


def test_comparing_solvers_pays_once_for_each_call_within_one_cap(leap, said):
    command = ["solvers", "size=8", *PAPER[:2], "method.rounds=3", "solvers=[dwave_hybrid]"]
    assert main([*command, "options.dwave_hybrid.max_submissions=3", "out=run"]) == 2
    assert len(leap.problems) == 3 and "at most 5 submissions" in said()
    assert main([*command, "out=run"]) == 0
    paid = len(leap.problems)
    assert 3 < paid <= 5
    assert main([*command, "out=again"]) == 0
    assert len(leap.problems) == paid
    row = next(csv.DictReader(Path("again/table.csv").read_text().splitlines()))
    assert (row["solver"], row["calls"], row["seconds"]) == ("dwave_hybrid", "1", "3.0")
