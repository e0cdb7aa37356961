"""Gradients through the reconstruction."""

import copy
from dataclasses import replace

import dimod
import numpy as np
import pytest
import torch
from oracles import fan, psnr, random_tensor
from scipy.optimize import lsq_linear

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import FOUR_NEIGHBOURS, Anchor, Graph, edge_preserving
from qct_torch.qubo.implicit import Accuracy, Quadratic, with_gradient


def uneven_prior(seed=0, **settings):
    """An untrained network predicts constants, so its last layer is disturbed."""
    torch.manual_seed(seed)
    prior = qct.LearnedPrior(width=4, **settings)
    torch.nn.init.normal_(prior.tail.weight, std=0.02)
    return prior


@pytest.fixture(scope="module")
def case():
    return simulate("abdomen", size=24, views=14, noise=0.01)


def minimiser(A, y, weights, edges, hold, target, scale):
    """The bounded least-squares solution, by SciPy from explicit rows."""
    units = torch.eye(hold.numel(), dtype=torch.float64)
    first, second, edge_weights = Graph(FOUR_NEIGHBOURS, edges).edge_list()
    rows = [A(units.view(-1, *hold.shape[1:])).flatten(1).T, units[first] - units[second], units]
    sides = [y.flatten(), 0 * edge_weights[0], target.flatten()]
    roots = torch.cat([weights.flatten(), scale * edge_weights[0], scale * hold.flatten()]).sqrt()
    matrix, side = (roots[:, None] * torch.cat(rows)).numpy(), (roots * torch.cat(sides)).numpy()
    return torch.from_numpy(lsq_linear(matrix, side, (0, np.inf), "bvls", 1e-14).x).view(hold.shape)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_the_bounded_minimiser(seed):
    A = qct.Projector(fan((5, 6), 3))
    truth, hold, target, probe = random_tensor(4, 1, 5, 6, seed=seed).double()
    y = A(truth - 0.35)
    edges = edge_preserving(truth, 0.5, FOUR_NEIGHBOURS).weights
    inputs = [
        y,
        0.5 + random_tensor(*y.shape, seed=9).double(),
        edges,
        hold,
        target,
        y.new_tensor(0.3),
    ]
    image = minimiser(A, *inputs)
    assert 0 < (image > 1e-12).sum() < image.numel()

    y, weights, edges, hold, target, scale = leaves = [x.clone().requires_grad_() for x in inputs]
    graph = Graph(FOUR_NEIGHBOURS, edges, Anchor(hold, target))
    quadratic = Quadratic(DataTerm(A, weights), graph, scale.view(1, 1, 1), image > 1e-12)
    (probe * with_gradient(image, y, quadratic, Accuracy(200, 1e-12))).sum().backward()
    for index, leaf in enumerate(leaves):
        change = 1e-6 * (random_tensor(leaf.numel(), seed=index).double().view(leaf.shape) - 0.3)
        ahead, behind = (
            minimiser(A, *(x + sign * change if x is inputs[index] else x for x in inputs))
            for sign in (1, -1)
        )
        measured = (probe * (ahead - behind)).sum() / 2
        assert float((leaf.grad * change).sum()) == pytest.approx(float(measured), rel=1e-4)


def test_the_default_method_ends_at_the_minimum_that_it_differentiates(case):
    layer = qct.QuboLayer(
        case.projector, tolerance=0, rounds=150, noise=float(0.01 * case.sinogram.max())
    )
    y = case.sinogram.clone().requires_grad_()
    image = layer(y)
    (image * case.truth).sum().backward()
    # The minimiser is linear in the data, so its gradient times the data gives it back.
    assert float((y.grad * case.sinogram).sum()) == pytest.approx(
        float((image.detach() * case.truth).sum()), rel=0.01
    )


@pytest.mark.parametrize("method", ["qubo", "qubo_paper", "learned"])
@pytest.mark.parametrize("moved", ["sinogram", "weights"])
def test_a_small_step_lowers_the_loss_by_about_what_it_predicts(case, method, moved):
    options = {"prior": uneven_prior()} if method == "learned" else {"method": method}
    layer = qct.QuboLayer(case.projector, **options)
    inputs = {"sinogram": case.sinogram.clone(), "weights": torch.ones_like(case.sinogram)}
    leaf = inputs[moved].requires_grad_()
    loss = (layer(*inputs.values()) - case.truth).square().mean()
    loss.backward()
    with torch.no_grad():
        predicted = 0.06 * loss
        inputs[moved] = leaf - predicted * leaf.grad / leaf.grad.square().sum()
        inputs["weights"] = inputs["weights"].clamp(min=0)
        drop = loss - (layer(*inputs.values()) - case.truth).square().mean()
    assert 0.5 < drop / predicted < 2.5


@pytest.mark.parametrize("learned", [False, True])
def test_a_step_of_the_parameters_does_too(case, learned):
    layer = qct.QuboLayer(case.projector, prior=uneven_prior() if learned else None)
    loss = (layer(case.sinogram) - case.truth).square().mean()
    loss.backward()
    with torch.no_grad():
        predicted = 0.04 * loss
        norm = sum(parameter.grad.square().sum() for parameter in layer.parameters())
        for parameter in layer.parameters():
            parameter -= predicted * parameter.grad / norm
        drop = loss - (layer(case.sinogram) - case.truth).square().mean()
    assert 0.5 < drop / predicted < 2


@pytest.mark.parametrize("learned", [False, True])
def test_a_batch_gives_the_images_and_gradients_of_a_loop(case, learned):
    options = {"prior": uneven_prior()} if learned else {}
    layer, y = qct.QuboLayer(case.projector, **options), case.sinogram
    batch = (
        torch.stack([y, 1e-3 * y.flip(0), 0 * y, y.flip(1)]).view(2, 2, *y.shape).transpose(0, 1)
    )
    batch.requires_grad_()
    images = layer(batch)
    (images * case.truth).sum().backward()
    assert batch.grad.isfinite().all()
    assert not images[0, 1].any()
    alone = batch[1, 0].detach().requires_grad_()
    image = layer(alone)
    (image * case.truth).sum().backward()
    assert (image - images[1, 0]).norm() < 2e-3 * image.norm()
    assert (alone.grad - batch.grad[1, 0]).norm() < 0.05 * alone.grad.norm()
    with torch.no_grad():
        assert torch.equal(layer(batch), qct.reconstruct(batch, case.projector, **options).image)


def test_the_graph_does_not_grow_with_the_rounds(case):
    def saved(rounds):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            layer = qct.QuboLayer(case.projector, rounds=rounds, tolerance=0)
            layer(case.sinogram.clone().requires_grad_())
        return sum(sizes)

    assert 0 < saved(2) == saved(40)


def test_it_follows_to_and_state_dict(case):
    layer, other = (qct.QuboLayer(case.projector, prior=uneven_prior(seed)) for seed in (0, 1))
    layer.log_strength.data += 0.5
    y = case.sinogram
    assert not torch.equal(layer(y), other(y))
    other.load_state_dict(layer.state_dict())
    assert torch.equal(layer(y), other(y))
    assert torch.equal(layer(y), copy.deepcopy(layer)(y))
    image = other.to(torch.float64)(y.double())
    image.sum().backward()
    assert image.dtype == other.prior.head.weight.grad.dtype == torch.float64
    assert (image - layer(y)).norm() < 0.01 * image.norm()


@pytest.mark.parametrize("solver", ["torch", dimod.ExactSolver()])
def test_the_gradient_does_not_depend_on_the_solver(solver):
    A, gradients = qct.Projector(fan((2, 2), 4)), []
    for choice in ("anneal", solver):
        y = A(torch.tensor([[30.0, 80], [120, 60]])).requires_grad_()
        qct.QuboLayer(A, solver=choice, noise=3.0, rounds=40)(y)[0, 1].backward()
        gradients.append(y.grad)
    assert (gradients[0] - gradients[1]).norm() < 0.1 * gradients[0].norm()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fbp"}, "poses no QUBO"),
        ({"smoothnes": 2}, "Did you mean 'smoothness'"),
        ({"materials": 2}, "materials"),
        ({"solver": "aneal"}, "Did you mean 'anneal'"),
        ({"prior": 3}, "LearnedPrior"),
    ],
)
def test_a_wrong_option_is_named_when_the_layer_is_made(case, options, message):
    with pytest.raises(ValueError, match=message):
        qct.QuboLayer(case.projector, **options)


def test_an_object_that_overflows_the_grid_gives_the_image_of_reconstruct():
    case = simulate("spine", "clinical", size=32, views=24)
    A = qct.Projector(replace(case.projector.geometry, shape=(22, 22)), "strip")
    image = qct.QuboLayer(A)(y := case.sinogram.clone().requires_grad_())
    torch.testing.assert_close(image, qct.reconstruct(case.sinogram, A).image)
    assert psnr(image.detach(), case.truth[5:-5, 5:-5]) > 30
    image.sum().backward()
    assert y.grad.isfinite().all() and y.grad.any()


def test_the_layer_is_the_same_in_training_and_evaluation():
    case = simulate("head", "scanner", size=32, views=24)
    layer = qct.QuboLayer(case.projector, prior="builtin")
    with torch.no_grad():
        assert torch.equal(layer.train()(case.sinogram), layer.eval()(case.sinogram))


def test_a_deepened_prior_predicts_the_same_and_is_stored_whole(tmp_path):
    prior, features = uneven_prior(kind="general"), random_tensor(1, 12, 16, 16)
    before = prior(features)
    prior.deepen(3)
    torch.testing.assert_close(prior(features), before)
    torch.nn.init.normal_(prior.deeper[2][1].second.weight)
    prior.knows_flaws = True
    prior.save(tmp_path / "prior.pt")
    loaded = qct.LearnedPrior.load(tmp_path / "prior.pt")
    torch.testing.assert_close(loaded(features), prior(features))
    assert loaded.knows_flaws and not torch.allclose(loaded(features).hold, before.hold)
