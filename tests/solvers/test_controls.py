"""The controls do what their names say, and no more."""

from dataclasses import replace

import pytest
import torch

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.base import Request


@pytest.fixture(scope="module")
def case():
    return simulate("head", size=8, views=5)


def first_round(case, method, **options):
    return qct.build_qubo(case.sinogram, case.projector, method=method, **options)


def test_greedy_ends_where_no_single_pixel_can_lower_dimods_energy(case):
    problem = first_round(case, "qubo_paper")
    model, bits = problem.to_bqm(), qct.solve(problem, "greedy").int().tolist()
    reached = model.energy(dict(enumerate(bits)))
    for first in range(0, len(bits), 2):
        for pair in ([0, 0], [0, 1], [1, 0], [1, 1]):
            moved = [*bits[:first], *pair, *bits[first + 2 :]]
            assert model.energy(dict(enumerate(moved))) >= reached - 1e-5 * abs(reached)


@pytest.mark.parametrize("warm", [False, True])
def test_greedy_never_climbs_out_of_a_local_minimum(case, warm):
    problem, solver = first_round(case, "qubo_paper"), make_solver("greedy")
    levels = solver(problem, Request(0)).levels
    encoding = replace(problem.encoding, guess=levels)
    settled = replace(problem, encoding=encoding, residual=problem.residual_at(levels))
    assert not torch.equal(levels, problem.encoding.guess)
    for seed in range(3):
        assert torch.equal(solver(settled, Request(seed, warm)).levels, levels)


def test_blind_steps_towards_the_side_with_more_levels_and_reads_no_data(case):
    problem = first_round(case, "qubo_paper")
    guess = torch.arange(64.0).view(1, 8, 8) % 4
    problem = replace(
        problem,
        encoding=replace(problem.encoding, guess=guess),
        residual=problem.residual * torch.nan,
    )
    assert make_solver("blind")(problem, Request(0)).levels.flatten().tolist() == [0, 2, 1, 3] * 16


@pytest.mark.parametrize("bits", [1, 3])
def test_random_bits_reach_every_level_and_follow_the_seed(case, bits):
    problem, solver = first_round(case, "qubo_fixed", bits=bits), make_solver("random")
    first, again, other = (solver(problem, Request(seed)).levels for seed in (1, 1, 2))
    assert first.unique().tolist() == list(range(2**bits))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_the_loop_alone_improves_the_image_and_a_search_improves_it_sooner():
    case = simulate("head", "clinical", size=32, views=12, fine_grid=False)

    def error(solver, rounds):
        result = qct.reconstruct(case.sinogram, case.projector, "qubo", solver, rounds=rounds)
        return (result.image - case.truth).norm()

    start = error("blind", 0)
    assert error("greedy", 20) < error("blind", 20) < 0.9 * start
    assert error("random", 20) > 0.9 * start
