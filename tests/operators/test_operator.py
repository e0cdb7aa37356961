"""`qct.Operator` on a SciPy matrix and on deepinv's tomography."""

from importlib.util import find_spec

import dimod
import numpy as np
import pytest
import torch
from oracles import astra_setup, parallel, psnr, random_tensor
from scipy import sparse

import qct_torch as qct
from qct_torch.data import simulate

SIDE, VIEWS, BINS = 48, 18, 72
GEOMETRY = parallel((SIDE, SIDE), VIEWS, bins=BINS)


def from_matrix(matrix, shape, data):
    return qct.Operator(
        lambda x: (matrix @ x.flatten(1).numpy().T).T.reshape(-1, *data),
        lambda y: (matrix.T @ y.flatten(1).numpy().T).T.reshape(-1, *shape),
        shape=shape,
    )


def astra_matrix(geometry):
    import astra

    volume, projection = astra_setup(geometry)
    matrix = astra.projector.matrix(made := astra.create_projector("strip", projection, volume))
    entries = sparse.csr_array(astra.matrix.get(matrix))
    astra.matrix.delete(matrix)
    astra.projector.delete(made)
    return entries


def with_noise(data, share=0.005):
    noise = torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
    return data + share * data.max() * noise


@pytest.fixture(scope="module")
def matrix():
    return astra_matrix(GEOMETRY)


@pytest.fixture(scope="module")
def A(matrix):
    return from_matrix(matrix, (SIDE, SIDE), (VIEWS, BINS))


@pytest.fixture(scope="module")
def truth():
    return simulate("head", size=SIDE).truth


@pytest.fixture(scope="module")
def y(A, truth):
    return with_noise(A(truth))


@pytest.mark.parametrize(
    ("method", "loss"),
    [
        ({"name": "qubo"}, 0.5),
        ({"name": "qubo", "prior": "builtin"}, 0.5),
        ({"name": "qubo_paper", "rounds": 6}, 1),
        ({"name": "qubo_fixed"}, 1),
        ({"name": "cgn", "iterations": 8}, 0.01),
        ({"name": "sart"}, 0.01),
        ({"name": "sart_tv"}, 0.01),
        ({"name": "tv_pdhg"}, 0.01),
        ({"name": "tv_converged", "iterations": 200}, 0.01),
    ],
    ids=str,
)
def test_a_scipy_matrix_serves_as_the_projector_does(A, y, truth, method, loss):
    ours = qct.reconstruct(y, qct.Projector(GEOMETRY, "strip"), method, extend=False)
    theirs = qct.reconstruct(y, A, method)
    assert theirs.settings["solver"] == "relax"
    assert psnr(theirs.image, truth) > psnr(ours.image, truth) - loss


def test_materials_are_found(A):
    truth = torch.zeros(SIDE, SIDE)
    truth[10:38, 12:36], truth[20:27, 18:30] = 2, 0
    result = qct.reconstruct(with_noise(A(truth)), A, materials=2)
    assert (result.labels != (truth > 0)).float().mean() < 0.005


def test_the_bins_may_come_first(matrix, A, y):
    order = np.arange(VIEWS * BINS).reshape(VIEWS, BINS).T.ravel()
    turned = from_matrix(matrix[order], (SIDE, SIDE), (BINS, VIEWS))
    weights = 0.5 + random_tensor(VIEWS, BINS)
    first = qct.reconstruct(y, A, weights=weights, rounds=10).image
    second = qct.reconstruct(y.T, turned, weights=weights.T, rounds=10).image
    assert psnr(first, second) > 50


def test_flat_data_do_too(matrix, A, y, truth):
    flat = from_matrix(matrix, (SIDE, SIDE), (VIEWS * BINS,))
    image = qct.reconstruct(y.flatten(), flat).image
    assert psnr(image, truth) > psnr(qct.reconstruct(y, A).image, truth) - 0.5


def test_random_signed_measurements_show_no_noise_level():
    truth = torch.zeros(16, 16)
    truth[4:12, 3:10] = 100
    A = from_matrix(np.random.default_rng(0).normal(size=(120, 256)), (16, 16), (120,))
    with pytest.warns(UserWarning, match="vary smoothly along no axis"):
        assert psnr(qct.reconstruct(A(truth), A).image, truth) > 60
    assert psnr(qct.reconstruct(A(truth), A, noise=0).image, truth) > 60
    assert psnr(qct.reconstruct(A(truth), A, "tv_converged").image, truth) > 30


def test_a_batch_and_a_volume(A, y, truth):
    batch = qct.reconstruct(torch.stack([y, y / 2]), A, rounds=12).image
    assert psnr(batch[0], qct.reconstruct(y, A, rounds=12).image) > 50
    volume = qct.reconstruct(torch.stack([y] * 3), A, volume=True)
    assert volume.is_volume and psnr(volume.image[1], truth) > psnr(batch[0], truth) - 0.5


def test_an_operator_on_volumes(matrix, y, truth):
    whole = from_matrix(sparse.block_diag([matrix] * 3).tocsr(), (3, SIDE, SIDE), (3, VIEWS, BINS))
    result = qct.reconstruct(torch.stack([y] * 3), whole, uncertainty=True)
    ours = qct.reconstruct(torch.stack([y] * 3), qct.Projector(GEOMETRY, "strip"), volume=True)
    assert psnr(result.image, truth) > psnr(ours.image, truth) - 0.7
    assert result.uncertainty.shape == (3, SIDE, SIDE)


def test_its_products_have_gradients():
    matrix = np.random.default_rng(0).random((10, 12))
    A = from_matrix(matrix, (3, 4), (5, 2))
    x, data = (
        random_tensor(*shape, dtype=torch.float64).requires_grad_() for shape in ((2, 3, 4), (5, 2))
    )
    torch.testing.assert_close(A(x)[1].flatten(), torch.from_numpy(matrix) @ x[1].flatten())
    assert torch.autograd.gradcheck(A, x) and torch.autograd.gradcheck(A.adjoint, data)


def test_the_layer_passes_the_gradient_that_it_does_with_a_projector(A, y, truth):
    gradients = []
    for operator in (A, qct.Projector(GEOMETRY, "strip")):
        layer = qct.QuboLayer(operator, "qubo", "relax", noise=0.005 * float(y.max()))
        image = layer(data := y.clone().requires_grad_())
        gradients += torch.autograd.grad((image * truth).sum(), data)
    assert torch.cosine_similarity(*(each.flatten() for each in gradients), dim=0) > 0.9


def test_a_sampler_gets_the_model_of_the_matrix():
    matrix = np.random.default_rng(0).random((9, 6))
    A, truth = from_matrix(matrix, (2, 3), (9,)), 200 * random_tensor(2, 3)
    problem = qct.build_qubo(A(truth), A, 0.9 * truth)
    best = dimod.ExactSolver().sample(problem.to_bqm()).first
    bits = torch.tensor([best.sample[at] for at in range(12)])
    assert float(problem.energy(bits)) == pytest.approx(best.energy, rel=1e-3)
    assert torch.equal(qct.solve(problem, dimod.ExactSolver()).long(), bits.long())


@pytest.mark.parametrize("keys", [{"method": "fbp"}, {"solver": "anneal"}, {"method": "spener"}])
def test_what_needs_a_geometry_says_so(A, y, keys):
    with pytest.raises(ValueError, match=r"needs the scan's geometry|Use solver='relax'"):
        qct.reconstruct(y, A, **keys)


@pytest.mark.parametrize(
    ("forward", "adjoint", "shape", "message"),
    [
        (lambda x: 2 * x, lambda y: y, (8, 8), "not the transpose"),
        (lambda x: x.cumsum(-1), lambda y: y.cumsum(-1), (8, 8), "not the transpose"),
        (lambda x: x + 1, lambda y: y, (8, 8), "not the transpose"),
        (lambda x: x, lambda y: y[:, None], (8, 8), "and adjoint back"),
        (lambda x: x[:, :4], lambda y: torch.cat([y, 0 * y], 1), (8, 8), r"end in \(4, 8\)"),
        (lambda x: x, None, (8, 8), "must be functions"),
        (lambda x: x, lambda y: y, 8, "shape must be"),
    ],
)
def test_a_wrong_pair_is_refused(forward, adjoint, shape, message):
    with pytest.raises(ValueError, match=message):
        qct.reconstruct(torch.ones(8, 8), qct.Operator(forward, adjoint, shape))


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("deepinv"), reason="deepinv is not installed")
def test_the_tomography_of_deepinv(without_torchvision, truth):
    from deepinv.physics import Tomography

    physics = Tomography(VIEWS, SIDE, normalize=True)
    A = qct.Operator(
        lambda x: physics.A(x[:, None]), lambda y: physics.A_adjoint(y)[:, 0], shape=(SIDE, SIDE)
    )
    y = with_noise(physics.A(truth[None, None]))
    image = qct.reconstruct(y, A).image[0]
    own = qct.Projector(GEOMETRY, "strip")
    assert psnr(image, truth) > psnr(physics.fbp(y)[0, 0], truth) + 5
    assert psnr(image, truth) > psnr(qct.reconstruct(with_noise(own(truth)), own).image, truth) - 1
