import csv
import json
import re
from pathlib import Path

import dimod
import numpy as np
import pytest
import tifffile
from dimod.serialization import coo

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.comparing import compare_solvers
from qct_torch.config import PATH_VARIABLE
from qct_torch.data import simulate
from qct_torch.solvers.sampler import SamplerSolver


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(path="run/table.csv"):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def model_of(name):
    with Path(f"run/instances/{name}.bqm").open("rb") as file:
        return dimod.BinaryQuadraticModel.from_file(file)


@pytest.mark.parametrize(
    "case",
    [
        "head size=8 method.rounds=12",
        "spine size=8 method=qubo_paper method.rounds=12",
        "binary size=8 materials=2 method.rounds=40",
        "phantom3d size=6 method.rounds=12",
    ],
)
def test_exported_instances_give_the_tables_energies_in_dimod_alone(case):
    solvers = ["solvers=[anneal,neal]", "options.neal.sweeps=5", "repeats=2"]
    assert main(["solvers", *case.split(), *solvers, "out=run"]) == 0
    names = dict.fromkeys(row["instance"] for row in table())
    assert len(names) == 3
    for name in names:
        model, text = model_of(name), Path(f"run/instances/{name}.txt").read_text()
        plain = coo.loads(text) + float(re.search("# offset=(.*)", text)[1])
        rows = {row["solver"]: row for row in table() if row["instance"] == name}
        assert {"anneal", "neal_sweeps=5", "greedy", "blind", "random"} <= rows.keys()
        control = rows.pop("unrounded")
        assert control["hits"] == "nan" and not list(Path("run/instances").glob("*unrounded*"))
        lowest = min(float(row["energy"]) for row in rows.values())
        for solver, row in rows.items():
            bits = dict(enumerate(np.load(f"run/instances/{name}.{solver}.npy")))
            energies = [model.energy(bits), plain.energy(bits)]
            assert energies == pytest.approx([float(row["energy"])] * 2, rel=1e-6)
            assert float(row["gap"]) == pytest.approx(float(row["energy"]) - lowest)


def test_a_tiny_instance_has_its_exact_optimum_and_overwriting_leaves_no_stale_one():
    tiny = ["solvers", "head", "size=[2,3]", "method.rounds=3", "solvers=anneal", "out=run"]
    assert main(tiny) == 0
    assert main([*tiny, "instances=1"]) == 2
    assert main([*tiny, "instances=1", "overwrite=true"]) == 0
    assert {path.name.split(".")[0] for path in Path("run/instances").iterdir()} == {"round1"}
    optimum = dimod.ExactSolver().sample(model_of("round1")).first.energy
    for row in table():
        assert float(row["energy"]) - float(row["gap"]) == pytest.approx(optimum)
        assert (float(row["hits"]) == 0) == (row["seconds_to_best"] == "inf")
    assert table()[-1]["solver"] == "exact"


def test_each_image_is_that_solvers_own_run_and_a_sampler_may_take_part():
    case, method = simulate("head", size=8), {"name": "qubo", "rounds": 5}
    found = compare_solvers(case, ["anneal", dimod.RandomSampler()], method, repeats=1, seed=3)
    assert [*found.images] == ["anneal", "RandomSampler", "greedy", "blind", "random", "unrounded"]
    for name in ("anneal", "greedy", "blind"):
        alone = qct.reconstruct(case.sinogram, case.projector, method, name, 3)
        assert alone.image.equal(found.images[name])
    posed = qct.reconstruct(case.sinogram, case.projector, method, "greedy", 3)
    problem, bits = found.instances["round5"].problem, found.bits["round5"]["greedy"]
    assert problem.decode(bits).allclose(posed.image, atol=1e-2)


def test_codes_are_compared_by_their_models_and_images():
    keys = ["size=4", "method.rounds=3", "solvers=[neal]", "options.neal.sweeps=50", "instances=1"]
    assert main(["solvers", "head", *keys, "encodings=all", "repeats=1", "out=run"]) == 0
    rows = {row["encoding"]: row for row in table() if row["encoding"]}
    assert [int(row["variables"]) for row in rows.values()] == [32, 48, 64, 48]
    for code, row in rows.items():
        name = "round1" if code == "binary" else f"round1.{code}"
        model = model_of(name)
        sizes = np.abs([*model.linear.values(), *model.quadratic.values()])
        assert int(row["couplings"]) == model.num_interactions and float(row["psnr"]) > 0
        assert float(row["coefficient_range"]) == pytest.approx(max(sizes) / np.median(sizes), 0.05)
        assert len(dimod.lp.load(f"run/instances/{name}.lp").variables) == model.num_variables


def test_blocks_bring_a_row_of_coin_flips_and_samplers_take_labels():
    case, method = simulate("head", size=6), {"name": "qubo_paper", "rounds": 3}
    solvers = [SamplerSolver(dimod.ExactSolver(), each, 2) for each in (4, 6)]
    found = compare_solvers(case, solvers, method, repeats=1)
    assert [*found.runs][:2] == ["ExactSolver", "ExactSolver_2"]
    flips = [run["psnr"] for label, run in found.runs.items() if label.startswith("coin_flips")]
    assert len(flips) == 2 and min(flips) > found.runs["random"]["psnr"]
    found = compare_solvers(case, {"small": solvers[0]}, method, repeats=1, whole_runs=False)
    assert found.rows[0]["solver"] == "small"


def test_a_config_may_name_a_dimod_sampler(monkeypatch):
    monkeypatch.setenv(PATH_VARIABLE, "")
    Path("mine/solver").mkdir(parents=True)
    Path("mine/solver/exact.yaml").write_text(
        "_target_: dimod.ExactSolver\nname: exact\nmax_variables: 8\n"
    )
    keys = ["size=4", "method.rounds=2", "solver=exact", "out=run", "--config-dir", "mine"]
    assert main(["simulate", "head", *keys]) == 0
    assert {float(row["calls"]) for row in table("run/metrics.csv") if row["calls"]} == {4}


def test_in_a_named_case_the_solver_decides_the_image():
    assert main(["solvers", "arc_12", "solvers=anneal_long", "-m", "seed=0,1", "out=run"]) == 0
    wrong = {row["solver"]: float(row["wrong"]) for row in table("run/sweep.csv")[:4]}
    assert wrong["anneal_long"] == 0 < wrong["greedy"]
    truths = [tifffile.imread(f"run/{job}/truth.tif") for job in "01"]
    assert np.unique(truths).tolist() == [0, 255] and (truths[0] != truths[1]).any()
    assert main(["solvers", "--config", "run/0", "out=again"]) == 0
    assert np.array_equal(tifffile.imread("again/images.tif"), tifffile.imread("run/0/images.tif"))


def test_a_large_instance_is_compared_but_not_written():
    keys = ["size=8", "method.rounds=1", "solvers=[]", "max_written=100", "whole_runs=false"]
    assert main(["solvers", *keys, "out=run"]) == 0
    assert "max_written" in json.loads(Path("run/run.json").read_text())["warnings"][0]
    assert len(table()) == 4 and not Path("run/instances").exists()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("solvers=[aneal]", "anneal"),
        ("solvers=[anneal,anneal]", "two entries"),
        ("solvers=all", "cost money"),
        ("options.neal.sweeps=3", "options.neal is set"),
        ("method=sart", "poses no QUBO"),
        ("instances=[first]", "instances"),
        ("instances=[5000]", "names none"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(mistake, message, capsys):
    assert main(["solvers", "size=4", mistake, "out=run"]) == 2
    assert message in capsys.readouterr().err and not Path("run").exists()
