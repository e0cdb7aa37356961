import warnings

import neal
import pytest

import qct_torch as qct
from qct_torch.data import simulate


@pytest.fixture(scope="module")
def case():
    return simulate("head", "paper", size=8)


@pytest.fixture(scope="module")
def problem(case):
    return qct.build_qubo(case.sinogram, case.projector, start_iterations=5)


def test_a_misspelt_option_names_the_valid_ones(problem):
    with pytest.warns(UserWarning, match="no parameter num_raeds.*num_reads, num_sweeps"):
        qct.solve(problem, neal.SimulatedAnnealingSampler(), num_raeds=2, num_sweeps=5)


def test_passes_without_blocks_have_no_effect(problem):
    with pytest.warns(UserWarning, match="passes=3 has no effect: max_variables"):
        qct.solve(problem, "neal", sweeps=5, passes=3)


def test_passes_have_no_effect_on_warm_rounds(case):
    solver = {"name": "neal", "sweeps": 5, "max_variables": 40, "passes": 3}
    with pytest.warns(UserWarning, match="passes=3 has no effect: this method takes one"):
        qct.reconstruct(case.sinogram, case.projector, "qubo", solver, rounds=1)


def test_options_that_act_draw_no_warning(problem):
    with warnings.catch_warnings(action="error", category=UserWarning):
        sampler = neal.SimulatedAnnealingSampler()
        qct.solve(problem, sampler, num_sweeps=5, max_variables=40, passes=2)
