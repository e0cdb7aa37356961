import dimod
import numpy as np
import pytest
import torch
from oracles import fan, random_tensor

import qct_torch as qct
from qct_torch.data.simulation import simulate


def tiny_problem(seed, shape=(2, 4), **options):
    A = qct.Projector(fan(shape, 3))
    truth = 20 + 200 * random_tensor(*shape, seed=seed)
    image = truth + 12 * (random_tensor(*shape, seed=seed + 50) - 0.5)
    return qct.build_qubo(A(truth), A, image, **options)


def lowest_energy(problem):
    return dimod.ExactSolver().sample(problem.to_bqm()).first.energy


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": False},
        {"bits": 1, "shape": (4, 4)},
        {"bits": 3, "shape": (1, 5)},
        {"method": "qubo_fixed", "bits": 4, "shape": (2, 2)},
        {"method": "qubo"},
    ],
)
def test_anneal_finds_the_exact_optimum(seed, options):
    problem = tiny_problem(seed, **options)
    z = qct.solve(problem, "anneal", seed=seed)
    assert z.shape == (problem.num_variables,)
    assert float(problem.energy(z)) == pytest.approx(lowest_energy(problem), rel=1e-5)


def test_anneal_is_no_worse_than_neal():
    case = simulate("abdomen", size=12)
    problem = qct.build_qubo(case.sinogram, case.projector)
    theirs = problem.energy(qct.solve(problem, "neal", sweeps=2000))
    assert problem.energy(qct.solve(problem)) <= theirs * (1 + 1e-6)


def test_on_many_tiles_no_single_pixel_move_improves_the_answer():
    case = simulate("head", size=(41, 50), views=6)
    problem = qct.build_qubo(case.sinogram, case.projector)
    z = qct.solve(problem, reads=1, sweeps=60).double()
    quadratic, linear, _ = problem.coefficients()
    flips = (1 - 2 * z) * (linear + (quadratic + quadratic.T) @ z)
    assert flips.min() > -1e-3


def test_the_seed_decides_the_bits_and_the_threads_do_not():
    case = simulate("head", size=48, views=6)
    problem = qct.build_qubo(case.sinogram, case.projector)
    threads, answers = torch.get_num_threads(), []
    try:
        for count, seed in ((1, 0), (2, 0), (2, 1)):
            torch.set_num_threads(count)
            answers.append(qct.solve(problem, seed=seed, reads=4, sweeps=5))
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(answers[0], answers[1])
    assert not torch.equal(answers[1], answers[2])


class ShuffledSampler(dimod.ExactSolver):
    def sample(self, bqm):
        best = super().sample(bqm).truncate(3)
        order = np.random.default_rng(0).permutation(len(best.variables))
        labels = [best.variables[index] for index in order]
        samples = (best.record.sample[::-1, order], labels)
        return dimod.SampleSet.from_samples(samples, "BINARY", energy=[0] * 3, sort_labels=False)


def test_samples_are_read_by_label_and_judged_by_their_true_energy():
    problem = tiny_problem(0, shape=(2, 3))
    z = qct.solve(problem, ShuffledSampler())
    assert float(problem.energy(z)) == pytest.approx(lowest_energy(problem), rel=1e-6)


def test_neal_takes_any_seed():
    problem = tiny_problem(1)
    z = qct.solve(problem, "neal", seed=2**40, sweeps=1000)
    assert float(problem.energy(z)) == pytest.approx(lowest_energy(problem), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": "aneal"}, "Valid: anneal"),
        ({"solver": dimod.ExactSolver}, "instance"),
        ({"sweep": 3}, "Did you mean 'sweeps'"),
        ({"reads": 0}, "reads"),
    ],
)
def test_wrong_solver_choices_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        qct.solve(tiny_problem(0), **arguments)
