import numpy as np
import pytest
import torch
from oracles import fan, parallel, random_tensor

import qct_torch as qct
from qct_torch.qubo import balancing
from qct_torch.qubo.intervals import BoundaryHitIntervals


def small_problem(seed=0, shape=(5, 6), batch=(), method="qubo_paper", **options):
    A = qct.Projector(fan(shape))
    truth = 255 * random_tensor(*batch, *shape, seed=seed, dtype=torch.float64)
    noise = 20 * (random_tensor(*batch, *shape, seed=seed + 100) - 0.5)
    image = (truth + noise).clamp(0, 255) * (truth > 40)
    return qct.build_qubo(A(truth), A, image, method, **options), A, A(truth), image


def random_bits(*shape, seed=0):
    return (random_tensor(*shape, seed=seed) < 0.5).double()


def paper_objective(x, A, y, reference, weights=1.0):
    """The data term and the prior of the paper, straight from an image."""
    prior = sum(
        (x.diff(dim=axis).square() / (reference.diff(dim=axis).square() + 0.3**2).sqrt()).sum()
        for axis in (0, 1)
    )
    return (weights * (y - A(x)).square()).sum(), prior


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bits": 1},
        {"bits": 3, "mask": False},
        {"balance": False},
        {"prior": False},
        {"method": "qubo_fixed", "bits": 5},
        {"weights": random_tensor(5, 18)},
    ],
)
def test_all_four_forms_of_the_energy_agree(seed, options):
    problem, A, y, image = small_problem(seed, **options)
    quadratic, linear, constant = problem.coefficients()
    model = problem.to_bqm()
    assert list(model.variables) == list(range(problem.num_variables))
    assert not quadratic.tril().any()
    for z in random_bits(5, problem.num_variables, seed=seed):
        data, prior = paper_objective(problem.decode(z), A, y, image, options.get("weights", 1.0))
        direct = problem.data_scale * data + problem.prior_scale * prior * options.get("prior", 1)
        expected = pytest.approx(float(direct), rel=1e-9)
        assert float(problem.energy(z)) == expected
        assert float(z @ quadratic @ z + linear @ z + constant) == expected
        assert model.energy(dict(enumerate(z.int().tolist()))) == expected


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("percentile", [50, 90, 100])
def test_balancing_uses_the_percentile_of_the_explicit_coefficients(bits, percentile):
    def explicit(**options):
        quadratic, linear, _ = small_problem(bits=bits, balance=False, **options)[0].coefficients()
        return torch.cat([quadratic.flatten(), linear])

    data = explicit(prior=False)
    prior = explicit(lambda_prior=1.0) - data
    problem = small_problem(bits=bits, percentile=percentile)[0]
    for terms, scale, weight in ((data, problem.data_scale, 1), (prior, problem.prior_scale, 4)):
        expected = weight / np.percentile(terms[terms != 0].abs(), percentile)
        assert float(scale) == pytest.approx(expected, rel=1e-6)


def test_the_sampled_percentile_of_large_images_is_near_the_exact_one(monkeypatch):
    exact = small_problem(shape=(32, 32))[0].data_scale
    monkeypatch.setattr(balancing, "_MOST_PAIRS", 0)
    monkeypatch.setattr(balancing, "_SAMPLED_PAIRS", 200_000)
    sampled = small_problem(shape=(32, 32))[0].data_scale
    assert sampled != exact
    assert float(sampled) == pytest.approx(float(exact), rel=0.05)


def test_a_batch_holds_the_problems_of_its_slices():
    problem, A, y, images = small_problem(batch=(2, 3))
    z = random_bits(2, 3, problem.num_variables)
    quadratic, linear, constant = problem.coefficients()
    explicit = torch.einsum("...i,...ij,...j", z, quadratic, z) + (linear * z).sum(-1) + constant
    torch.testing.assert_close(problem.energy(z), explicit)
    alone = qct.build_qubo(y[1, 2], A, images[1, 2])
    own_bits = z[1, 2][linear[1, 2] != 0]
    torch.testing.assert_close(alone.energy(own_bits), explicit[1, 2])
    torch.testing.assert_close(alone.decode(own_bits), problem.decode(z)[1, 2])
    with pytest.raises(ValueError, match="slices"):
        problem.to_bqm()


def test_intervals_follow_the_papers_equations():
    image = torch.tensor([[[2.0, 100.0, 254.0, 100.0]]])
    active = torch.tensor([[[True, True, True, False]]])
    intervals = BoundaryHitIntervals(active, 2, 255.0, r_init=5.0, r_min=1.0, shrink=0.7)
    encoding = intervals.encode(image)
    assert encoding.base.flatten().tolist() == [0, 95, 245, 0]
    assert encoding.step.flatten().tolist() == pytest.approx([10 / 3, 10 / 3, 10 / 3, 0])
    radii = []
    for level in (1, 2, 1, 2, 1, 3, 1, 0):
        intervals.update(encoding, torch.full_like(image, level))
        radii.append(float(intervals.radius[0, 0, 1]))
    assert radii == [4, 3, 2, 1, 1, 5, 4, 5]


def test_a_pixel_that_no_ray_crosses_keeps_its_variables_without_zero_couplings():
    A = qct.Projector(parallel((6, 6), angles=[0.0], bins=2))
    image = torch.full((6, 6), 50.0)
    model = qct.build_qubo(A(image), A, image, prior=False).to_bqm()
    assert model.num_variables == 72
    assert model.degree(0) == 0
    assert all(model.quadratic.values())


def test_coefficients_that_cannot_fit_are_refused_with_size_and_alternative():
    A = qct.Projector(parallel((512, 512), 1))
    image = torch.full((512, 512), 9.0)
    problem = qct.build_qubo(A(image), A, image, balance=False)
    for explicit in (problem.coefficients, problem.to_bqm):
        with pytest.raises(ValueError, match=r"524,288 variables.*GB.*anneal"):
            explicit()


def test_wrong_bits_are_refused():
    problem = small_problem()[0]
    with pytest.raises(ValueError, match=f"{problem.num_variables} variables"):
        problem.energy(torch.zeros(3))
    with pytest.raises(ValueError, match="0 or 1"):
        problem.decode(-torch.ones(problem.num_variables))
