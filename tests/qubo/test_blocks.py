"""Rounds that are too large for their sampler."""

import dimod
import pytest
import torch
from oracles import fan, psnr, random_tensor

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.solvers.sampler import SamplerSolver


class Recording(dimod.ExactSolver):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def sample(self, bqm):
        self.sizes.append(bqm.num_variables)
        return super().sample(bqm)


def problem_of(seed, method, shape=(5, 6), **options):
    A = qct.Projector(fan(shape, 4))
    truth = 200 * random_tensor(*shape, seed=seed)
    image = (truth + 30 * (random_tensor(*shape, seed=seed + 9) - 0.5)).clamp(min=0)
    weights = random_tensor(*A.geometry.sinogram_shape, seed=seed + 20)
    return qct.build_qubo(A(truth), A, image, method, weights=weights, **options)


def energy_of_guess(problem):
    return problem.energy(problem.encoding.to_bits(problem.encoding.guess[0]))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["qubo_paper", "qubo", "qubo_fixed"])
def test_not_even_random_bits_raise_the_energy(seed, method):
    problem = problem_of(seed, method)
    z = qct.solve(problem, dimod.RandomSampler(), max_variables=12, passes=1 + seed, num_reads=1)
    assert problem.energy(z) <= energy_of_guess(problem)


@pytest.mark.parametrize(
    ("method", "options"), [("qubo_paper", {"bits": 3}), ("qubo", {"materials": [0, 90, 200]})]
)
def test_exact_blocks_keep_to_the_budget_and_leave_no_better_bit(method, options):
    problem, sampler = problem_of(0, method, **options), Recording()
    z = qct.solve(problem, sampler, max_variables=10, passes=12).double()
    assert max(sampler.sizes) <= 10
    assert sum(sampler.sizes) == 12 * problem.num_variables
    assert sorted(SamplerSolver(sampler, 10, 12).call_sizes(problem)) == sorted(sampler.sizes)
    quadratic, linear, _ = problem.coefficients()
    flips = (1 - 2 * z) * (linear + (quadratic + quadratic.T) @ z)
    assert flips.min() > -1e-3 * flips.median()
    assert problem.energy(z) < energy_of_guess(problem)


def test_a_split_reconstruction_is_as_good_as_a_whole_one():
    case = simulate("spine", size=12, views=6)
    solvers = ("anneal", {"name": "neal", "reads": 1, "sweeps": 150, "max_variables": 64})
    whole, split = (
        qct.reconstruct(case.sinogram, case.projector, "qubo_paper", solver, rounds=15)
        for solver in solvers
    )
    assert split.history[0]["calls"] == 8 * 5
    assert psnr(split.image, case.truth) > psnr(whole.image, case.truth) - 1
    assert psnr(whole.image, case.truth) - 1 > psnr(whole.start, case.truth)


def test_a_slice_that_has_stopped_costs_no_call():
    A, sampler = qct.Projector(fan((2, 2), 3)), Recording()
    qct.reconstruct(
        A(torch.stack([torch.ones(2, 2), torch.zeros(2, 2)])), A, "qubo", sampler, rounds=3
    )
    assert sampler.sizes == [8] * 3


def test_a_budget_below_one_pixel_is_refused():
    with pytest.raises(ValueError, match="less than one pixel's 2 bits"):
        qct.solve(problem_of(0, "qubo"), "neal", max_variables=1)
