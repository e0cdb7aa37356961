"""Binary, unary, one-hot and domain-wall codes, against dimod's enumeration."""

from dataclasses import dataclass

import dimod
import numpy as np
import pytest
import torch
from oracles import parallel, psnr, random_tensor

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.qubo.codes import CODES
from qct_torch.qubo.encoding import Encoding
from qct_torch.solvers.sampler import SamplerSolver

WIDTHS = {"binary": 2, "unary": 3, "one_hot": 4, "domain_wall": 3}


def tiny_problem(seed, error=60, shape=(1, 3), **options):
    """A large `error` puts the best value far outside the interval, where a penalty is tested."""
    A = qct.Projector(parallel(shape, 3))
    truth = 255 * random_tensor(*shape, seed=seed, dtype=torch.float64)
    image = (truth + error * (random_tensor(*shape, seed=seed + 50) - 0.7)).clamp(min=1)
    return qct.build_qubo(A(truth), A, image, "qubo_paper", mask=False, **options)


def lowest(model):
    best = dimod.ExactSolver().sample(model).first
    return torch.tensor([best.sample[at] for at in range(model.num_variables)]), best.energy


def is_valid(word, code):
    if code == "one_hot":
        return word.sum() == 1
    return code != "domain_wall" or bool((word.diff() <= 0).all())


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("error", [5, 60, 400])
@pytest.mark.parametrize("code", CODES)
def test_the_lowest_state_is_a_valid_word_for_the_binary_optimum(code, error, seed):
    problem = tiny_problem(seed, error, r_init=20)
    model = problem.to_bqm(encoding=code)
    (z, energy), (binary, least) = lowest(model), lowest(problem.to_bqm())
    assert model.num_variables == problem.variables(code) == 3 * WIDTHS[code]
    assert all(is_valid(word, code) for word in z.view(3, -1))
    assert energy == pytest.approx(least, rel=1e-9)
    assert float(problem.energy(z, encoding=code)) == pytest.approx(least, rel=1e-9)
    torch.testing.assert_close(problem.decode(z, encoding=code), problem.decode(binary))


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("code", CODES)
def test_valid_words_carry_no_penalty_and_broken_ones_do(code, bits):
    problem = tiny_problem(1, shape=(1, 2) if bits == 1 else (1, 1), bits=bits)
    samples = dimod.ExactSolver().sample(problem.to_bqm(code))
    columns = [samples.variables.index(at) for at in range(problem.variables(code))]
    states = torch.from_numpy(samples.record.sample[:, columns])
    pixels = problem.num_variables // bits
    valid = np.array([all(is_valid(word, code) for word in z.view(pixels, -1)) for z in states])
    energies = problem.energy(states, code).numpy()
    np.testing.assert_allclose(samples.record.energy[valid], energies[valid], rtol=1e-9)
    assert len(problem.decode(states[valid], code).unique(dim=0)) == 2 ** (bits * pixels)
    assert (samples.record.energy[~valid] > energies.min() * (1 + 1e-9)).all()


@pytest.mark.parametrize("code", CODES)
def test_an_lp_file_is_the_same_model(code):
    problem = tiny_problem(2)
    model, read = problem.to_bqm(code), dimod.lp.loads(problem.to_lp(code))
    assert not read.constraints
    for z in (random_tensor(8, model.num_variables) < 0.5).int().tolist():
        named = {f"z{at}": bit for at, bit in enumerate(z)}
        assert read.objective.energy(named) == pytest.approx(model.energy(dict(enumerate(z))))


def test_wrong_codes_and_lengths_are_named():
    problem = tiny_problem(0)
    with pytest.raises(ValueError, match="domain_wall"):
        problem.to_bqm(encoding="gray")
    with pytest.raises(ValueError, match="12 variables with encoding=one_hot"):
        problem.decode(torch.zeros(6), encoding="one_hot")


@pytest.mark.parametrize("code", CODES)
def test_blocks_keep_to_their_budget_and_reach_the_same_energy_in_any_code(code):
    problem, sizes = tiny_problem(3, shape=(3, 3)), []

    class Watching(dimod.ExactSolver):
        def sample(self, bqm):
            sizes.append(bqm.num_variables)
            return super().sample(bqm)

    z = qct.solve(problem, SamplerSolver(Watching(), 3 * WIDTHS[code], encoding=code))
    binary = qct.solve(problem, SamplerSolver(dimod.ExactSolver(), 6))
    assert set(sizes) == {3 * WIDTHS[code]}
    assert float(problem.energy(z)) == pytest.approx(float(problem.energy(binary)), rel=1e-9)


class Idle:
    """Returns its start state. Like OpenJij's samplers, it does not list its seed."""

    parameters = {"initial_states": []}  # noqa: RUF012

    def __init__(self):
        self.seeds = []

    def sample(self, bqm, seed=None, initial_states=None):
        self.seeds.append(seed)
        states = initial_states or (np.ones((1, len(bqm)), np.int8), list(bqm.variables))
        return dimod.SampleSet.from_samples_bqm(states, bqm)


@pytest.mark.parametrize("code", CODES)
def test_a_sampler_starts_from_the_guess_and_is_seeded(code):
    problem, sampler = tiny_problem(4), Idle()
    guess = problem.encoding.to_bits(problem.encoding.guess[0])
    assert qct.solve(problem, sampler, seed=7, encoding=code).tolist() == guess.tolist()
    assert sampler.seeds == [7]
    assert qct.solve(problem, sampler, warm_start=False).all()


@pytest.mark.parametrize("solver", ["anneal", "relax"])
@pytest.mark.parametrize("bits", [1, 3])
def test_the_default_method_takes_other_numbers_of_bits(bits, solver):
    case = simulate("head", "clinical", size=24, views=12)
    y, A = case.sinogram, case.projector
    usual, other = (qct.reconstruct(y, A, solver=solver, bits=each).image for each in (2, bits))
    assert qct.build_qubo(y, A, usual, "qubo", bits=bits).num_variables == 24 * 24 * bits
    assert not torch.equal(usual, other)
    assert psnr(other, case.truth) > psnr(usual, case.truth) - 1


def test_a_subclass_of_the_encoding_survives():
    @dataclass(frozen=True)
    class Own(Encoding):
        note: str = "kept"

    ones = torch.ones(1, 2, 2)
    mapped = Own(ones, ones, ones, 2, note="mine").mapped(torch.Tensor.double)
    assert (type(mapped), mapped.note, mapped.base.dtype) == (Own, "mine", torch.float64)
