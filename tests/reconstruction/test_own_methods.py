"""A user's module is the equal of ours, and an option without effect draws a warning."""

import json
import warnings

import pytest
import torch
import yaml

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.config import PATH_VARIABLE, load_config
from qct_torch.data import simulate
from qct_torch.methods.qubo import qubo
from qct_torch.runs.billing import planned


def wrapped(job, **options):
    return qubo(job, **options)


def plain(job):
    return job.start_or_zeros()


OWN = load_config("method", "qubo") | {"_target_": f"{__name__}.wrapped", "name": "mine"}


@pytest.fixture(scope="module")
def case():
    return simulate("head", size=12, views=8)


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv(PATH_VARIABLE, "")  # so that what --config-dir sets is undone
    for group, config in (
        ("method", OWN),
        ("solver", load_config("solver", "dwave_hybrid") | {"name": "mine"}),
    ):
        (tmp_path / "conf" / group).mkdir(parents=True)
        (tmp_path / "conf" / group / "mine.yaml").write_text(yaml.safe_dump(config))
    return tmp_path / "conf"


def test_an_outside_qubo_method_is_a_layer_like_ours(case):
    results = []
    for method in (OWN, "qubo"):
        layer = qct.QuboLayer(case.projector, method, rounds=10)
        layer.log_strength.data.fill_(0.5)
        image = layer(case.sinogram)
        image.square().sum().backward()
        results.append((image.detach(), layer.log_strength.grad))
    assert torch.equal(results[0][0], results[1][0])
    assert results[0][1] == results[1][1] != 0
    assert qct.build_qubo(case.sinogram, case.projector, method=OWN).num_variables == 2 * 12 * 12


def test_an_outside_method_that_returns_images_is_no_layer(case):
    layer = qct.QuboLayer(case.projector, {"_target_": f"{__name__}.plain"})
    with pytest.raises(ValueError, match="poses no QUBO"):
        layer(case.sinogram)


def test_commands_find_a_method_in_the_users_folder_and_pass_materials_on(own_folder, tmp_path):
    keys = ["size=12", "method=mine", "materials=2", "method.rounds=20", f"out={tmp_path / 'out'}"]
    assert main(["simulate", *keys, "--config-dir", str(own_folder)]) == 0
    assert (tmp_path / "out/labels.tif").exists()
    assert json.loads((tmp_path / "out/run.json").read_text())["settings"]["method"] == "mine"


def test_a_sweep_and_python_find_it_too(own_folder, tmp_path, monkeypatch, case):
    monkeypatch.setenv(PATH_VARIABLE, str(own_folder))
    keys = ["size=12", "method=mine", "method.rounds=1,2", f"out={tmp_path / 'out'}"]
    assert main(["simulate", "-m", *keys]) == 0
    assert len(list((tmp_path / "out").glob("*/run.json"))) == 2
    assert len(qct.reconstruct(case.sinogram, case.projector, "mine", rounds=2).history) == 2


def test_a_renamed_paid_solver_is_still_known_to_be_paid(own_folder, tmp_path, capsys):
    keys = ["solver=mine", f"out={tmp_path / 'out'}", "--config-dir", str(own_folder)]
    assert main(["train", *keys]) == 2
    assert "local solver" in capsys.readouterr().err
    (own_folder / "solver/mine.yaml").write_text("defaults: [dwave_qpu, _self_]\nname: mine")
    assert main(["reproduce", *keys]) == 2
    assert "paid for" in capsys.readouterr().err


def test_the_plan_for_a_paid_solver_follows_the_declaration():
    (work,) = planned(load_config("method", "qubo_fixed") | {"name": "other"}, (4, 5), slices=3)
    assert work == (3, 1, 20, 4, False)
    assert planned(load_config("method", "fbp"), (4, 5)) == []


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"materials": 2, "rounds": 4, "noise": 0.1, "momentum": 0}, "noise, momentum have"),
        ({"method": "qubo_paper", "rounds": 1, "prior": False, "epsilon": 1}, "epsilon has"),
        (
            {"method": "qubo_paper", "rounds": 1, "balance": False, "percentile": 5},
            "percentile has",
        ),
        ({"method": "fbp", "solver": "neal"}, "solver has"),
        ({"method": "fbp", "start": torch.zeros(12, 12)}, "start has"),
        ({"method": "sart", "trainer": {"max_steps": 3}}, "trainer.max_steps has"),
    ],
)
def test_an_option_without_effect_draws_a_warning(case, options, named):
    with pytest.warns(UserWarning, match=f"{named} no effect"):
        qct.reconstruct(case.sinogram, case.projector, **options)


def test_options_with_an_effect_draw_none(case):
    with warnings.catch_warnings(action="error"):
        qct.reconstruct(case.sinogram, case.projector, materials=2, rounds=4, smoothness=2)
        qct.reconstruct(case.sinogram, case.projector, "fbp", "anneal")


def test_the_guard_holds_for_a_learned_priors_rounds_too(case):
    options = {"prior": qct.LearnedPrior(width=2, renewals=1), "rounds": 0, "noise": 5.0}
    solver = {"name": "anneal", "warm_sweeps": 2, "warm": 1e6}
    kept = [
        [
            row["accepted"]
            for row in qct.reconstruct(
                case.sinogram, case.projector, solver=solver, guard=guard, **options
            ).history
        ]
        for guard in (True, False)
    ]
    assert not all(kept[0])
    assert all(kept[1])
