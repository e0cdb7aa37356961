"""The methods on cone beams and on stacks of slices."""

from dataclasses import replace

import dimod
import pytest
import torch
from oracles import ball_chords, ball_volume, cone, fan, psnr, random_tensor

import qct_torch as qct
from qct_torch.priors.nonlocal_tv import NonLocalTV, ball_offsets


def noisy(rays, share=0.005):
    draws = torch.randn(rays.shape, generator=torch.Generator().manual_seed(0))
    return rays + share * rays.max() * draws


def detected(geometry):
    """The exact chords, averaged over each detector pixel."""
    counts = {key: 3 * getattr(geometry, key) for key in ("bins", "detector_rows", "row_offset")}
    finer = replace(
        geometry, bin_size=geometry.bin_size / 3, row_size=geometry.row_size / 3, **counts
    )
    return ball_chords(finer).unflatten(2, (-1, 3)).mean(3).unflatten(0, (-1, 3)).mean(1)


@pytest.mark.parametrize("changes", [{}, {"tilt": 0.1, "row_offset": 1.5}, {"row_size": 4.0}])
def test_few_views_of_a_cone_beat_fdk_and_sart(changes):
    geometry = cone((28, 36, 36), 12, **changes)
    A, y, truth = (
        qct.Projector(geometry, "strip"),
        noisy(detected(geometry)),
        ball_volume(geometry),
    )
    fdk, sart, ours = (
        psnr(qct.reconstruct(y, A, method).image, truth, 2) for method in ("fbp", "sart", "qubo")
    )
    assert ours > sart + 1 > fdk + 4


@pytest.mark.parametrize("beam", ["cone", "tall rows", "stack"])
@pytest.mark.parametrize("seed", range(2))
def test_the_annealer_finds_the_optimum_of_a_volumes_qubo(beam, seed):
    x = random_tensor(4, 2, 1, seed=seed)
    sizes = {"bins": 5, "detector_rows": 5, "row_size": 4.5 if beam == "tall rows" else 2.3}
    A = qct.Projector(fan((2, 1), 3) if beam == "stack" else cone((4, 2, 1), 3, **sizes), "strip")
    problem = qct.build_qubo(A(x), A, x + 0.01, "qubo", volume=True, noise=0.02)
    best = dimod.ExactSolver().sample(problem.to_bqm()).first
    bits = qct.solve(problem)
    assert problem.decode(bits).shape == x.shape
    assert float(problem.energy([best.sample[k] for k in range(16)])) == pytest.approx(
        best.energy, rel=1e-4
    )
    assert float(problem.energy(bits)) == pytest.approx(best.energy, rel=1e-4)


@pytest.mark.parametrize("slices", [2, 5])
def test_the_prior_joins_only_true_neighbours(slices):
    offsets, guide = ball_offsets(2.3, slices), random_tensor(1, slices, 4, 6)
    for image in (guide, guide.clone().requires_grad_()):  # the kernel, and plain torch
        graph = NonLocalTV.guided_by(image, offsets).affinity
        first, second, weights = graph.folded().edge_list()
        ends = [torch.stack(torch.unravel_index(end, (4, 6, slices))) for end in (first, second)]
        steps = (ends[1] - ends[0])[:, weights[0] > 0].T
        assert set(map(tuple, steps.tolist())) == {(*step, 0)[:3] for step in offsets}
        torch.testing.assert_close(
            graph.weights, NonLocalTV.guided_by(guide, offsets).affinity.weights
        )


def test_a_stack_gains_from_its_neighbours_and_only_on_request():
    truth, A = (
        ball_volume(cone((20, 36, 36))),
        qct.Projector(fan((36, 36), 10, bin_size=2.0), "strip"),
    )
    y = noisy(A(truth), 0.02)
    apart, together = (qct.reconstruct(y, A, volume=volume).image for volume in (False, True))
    assert torch.equal(apart[7], qct.reconstruct(y[7], A).image)
    assert psnr(together, truth, 2) > psnr(apart, truth, 2) + 0.5


def test_neither_the_batch_nor_the_threads_change_a_volume():
    A = qct.Projector(cone((6, 24, 24), 20), "strip")
    y, before = A(random_tensor(2, 6, 24, 24)), torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        both = qct.reconstruct(y, A, rounds=3).image
        torch.set_num_threads(2)
        assert torch.equal(qct.reconstruct(y[1], A, rounds=3).image, both[1])
    finally:
        torch.set_num_threads(before)


@pytest.fixture(scope="module")
def small():
    geometry = cone((7, 10, 10), 8, pixel_size=4.0, bin_size=8.0, bins=14, detector_rows=10)
    A, truth = qct.Projector(geometry, "strip"), ball_volume(geometry)
    return noisy(A(truth)), A, truth


@pytest.mark.parametrize(
    "solver", ["torch", {"name": "neal", "reads": 1, "sweeps": 30, "max_variables": 128}]
)
def test_other_solvers_get_most_of_the_annealers_gain(small, solver):
    y, A, truth = small
    ours, theirs = (qct.reconstruct(y, A, solver=s, rounds=10) for s in ("anneal", solver))
    gains = [psnr(run.image, truth) - psnr(run.start, truth) for run in (theirs, ours)]
    assert gains[0] > 0.8 * gains[1] > 3


def test_uncertainty_covers_the_error_and_grows_with_the_noise():
    geometry = cone((16, 24, 24), 12)
    A, truth, means = qct.Projector(geometry, "strip"), ball_volume(geometry), []
    for share in (0.002, 0.05):
        result = qct.reconstruct(noisy(detected(geometry), share), A, uncertainty=True)
        covered = (result.image - truth).abs() < 2 * result.uncertainty
        assert 0.85 < covered[truth > 0].float().mean() < 0.98
        means.append(result.uncertainty.mean())
    assert means[1] > 1.25 * means[0]


def test_the_layers_gradient_predicts_a_change_of_the_data(small):
    y, A, truth = small
    layer = qct.QuboLayer(A, noise=0.3, rounds=60, tolerance=0, feedback=0)
    y = y.clone().requires_grad_()
    value = (layer(y) * truth).sum()
    value.backward()
    change = 0.02 * A(truth)
    with torch.no_grad():
        actual = (layer(y + change) * truth).sum() - value
    assert float(actual) == pytest.approx(float((y.grad * change).sum()), rel=0.15)


@pytest.mark.parametrize("method", ["qubo_paper", "qubo_fixed", "gaussian", "spener"])
def test_methods_for_slices_say_so(small, method):
    with pytest.raises(ValueError, match=r"2D slices only.*For volumes: .*fbp"):
        qct.reconstruct(*small[:2], method)
