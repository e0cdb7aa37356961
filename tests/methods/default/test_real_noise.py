"""The default method under noise as scanners give it, and the views that judge it."""

import warnings

import numpy as np
import pytest
import torch
from oracles import (
    ball_chords,
    ball_volume,
    cone,
    disc_chords,
    disc_image,
    parallel,
    psnr,
    random_tensor,
)
from scipy.ndimage import gaussian_filter1d

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.methods.default.withheld_rounds import WorseThanFbpWarning
from qct_torch.priors.noise import measured_noise, unbiased
from qct_torch.priors.nonlocal_tv import NonLocalTV, ball_offsets
from qct_torch.qubo.data_term import DataTerm
from qct_torch.rounds.cross_validation import Judge, withheld_views

# (x, y, radius, added attenuation)
SMALL = [(1.5, -1, 23, 0.03), (8.5, 5, 6, 0.03), (-10, -4, 4, -0.03), (-2.5, 14, 2.5, 0.06)]
GRAINS = [(*place, 1, 0.1) for place in np.random.default_rng(0).uniform(-20, 20, (150, 2))]


def discs(shapes, views=180):
    """Exact line integrals, as each bin's mean, their projector and the truth."""
    geometry, fine = (parallel((64, 64), views, bins=64 * n, bin_size=1 / n) for n in (1, 8))
    rays = sum(value * disc_chords(fine, r, (x, y)) for x, y, r, value in shapes)
    truth = sum(value * disc_image(geometry, r, (x, y)) for x, y, r, value in shapes)
    return rays.unflatten(1, (-1, 8)).mean(2), qct.Projector(geometry, "strip"), truth


def counted(rays, beam, seed=0):
    counts = torch.from_numpy(np.random.default_rng(seed).poisson(beam * np.exp(-rays.numpy())))
    return (beam / counts.clamp(min=1)).log().float(), counts.float()


def error(image, truth):
    return float((image - truth).norm() / truth.norm())


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("unit", [1, 1e-3, 6e4])
def test_the_growth_of_the_noise_is_read_in_any_unit(unit):
    rays = 0.02 * disc_chords(parallel((300, 300), 60, bins=320), 120)
    y, counts = counted(rays, 2e4)
    found = measured_noise(unit * y, torch.ones_like(y))
    assert found.level / unit == pytest.approx(2e4**-0.5, rel=0.1)
    assert found.growth * unit == pytest.approx(1, rel=0.1)
    assert found.correlation < 1.15
    assert measured_noise(unit * y, counts).growth * unit < 0.05  # the weights explain it


@pytest.mark.parametrize(("width", "least", "most"), [(0.01, 1, 1.15), (0.45, 1.35, 2), (1, 6, 8)])
def test_correlated_noise_counts_as_more(width, least, most):
    rays = disc_chords(parallel((300, 300), 60, bins=320), 120)
    y = rays + torch.from_numpy(gaussian_filter1d(normal(*rays.shape).numpy(), width))
    assert least <= measured_noise(y, torch.ones_like(y)).correlation <= most


def test_few_counts_as_weights_do_not_bias_the_rays():
    y, counts = counted(torch.ones(200, 64), 30)
    given, mended = (float((w * y).sum() / w.sum()) for w in (counts, unbiased(counts, y)))
    assert abs(mended - 1) < 0.015 < 0.04 < 1 - given
    unrelated = 0.1 + random_tensor(200, 64)
    torch.testing.assert_close(unbiased(unrelated, y), unrelated, rtol=0.05, atol=0)


@pytest.mark.parametrize("slices", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_no_guide_sets_a_pixel_free(slices, seed):
    """However unlike its neighbours a pixel looks, lifting it by 1 makes it rough by 1."""
    guide = 10.0**seed * normal(1, slices, 9, 9, seed=seed).squeeze(1)
    prior = NonLocalTV.guided_by(guide, ball_offsets(2.3, slices), width=0.04)
    for row, col in np.random.default_rng(seed).integers(9, size=(10, 2)):
        spike = torch.zeros_like(guide)
        spike[..., 0, row, col] = 1
        assert float(prior.roughness(spike, torch.tensor(0))[..., 0, row, col]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("shapes", "beam"), [([(14, 9, 1.5, 1.0)], 1e4), (GRAINS, 1e4), (SMALL, 1e7)]
)
def test_sharp_small_features_do_not_overshoot(shapes, beam):
    rays, A, truth = discs(shapes)
    y, counts = counted(rays, beam)
    ours, fbp = (qct.reconstruct(y, A, method, weights=counts).image for method in ("qubo", "fbp"))
    assert error(ours, truth) < 1.2 * error(fbp, truth)
    assert ours.max() < 1.2 * truth.max()


def test_nor_does_a_small_ball_in_a_cone():
    geometry, ball = cone((32, 32, 32), 36, bins=32, detector_rows=32), [(7, 4, 3, 1.5, 1.0)]
    fine = cone((32, 32, 32), 36, bins=128, detector_rows=128, bin_size=0.5)
    rays = ball_chords(fine, ball).unflatten(2, (-1, 4)).mean(3).unflatten(0, (-1, 4)).mean(1)
    (y, counts), A = counted(rays, 1e4), qct.Projector(geometry, "strip")
    ours, fdk = (qct.reconstruct(y, A, method, weights=counts).image for method in ("qubo", "fbp"))
    truth = ball_volume(geometry, ball, 6)
    assert error(ours, truth) < 1.2 * error(fdk, truth)


@pytest.mark.parametrize(("beam", "most"), [(8, 0.33), (20, 0.22)])
def test_very_few_counts(beam, most):
    rays, A, truth = discs(SMALL)
    y, counts = counted(rays, beam)
    image = qct.reconstruct(y, A, weights=counts).image
    assert error(image, truth) < most
    assert image.max() < 1.2 * truth.max()
    assert image.sum() / truth.sum() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("photons", "most"), [(2e3, 0.8), (1e5, 1)])
def test_counts_as_weights_make_no_great_difference(photons, most):
    case = simulate("head", "clinical", size=128, views=60, photons=photons)
    given, without = (
        psnr(qct.reconstruct(case.sinogram, case.projector, weights=weights).image, case.truth)
        for weights in (case.weights, None)
    )
    assert -0.15 < given - without < most


def test_low_weights_are_honoured():
    case = simulate("head", "clinical", size=64, views=24)
    y, weights = case.sinogram.clone(), torch.ones_like(case.sinogram)
    y[::3] += 0.2 * y.max() * normal(8, y.shape[1])
    weights[::3] = 1e-4
    low, none = (
        psnr(qct.reconstruct(y, case.projector, weights=w).image, case.truth)
        for w in (weights, weights.floor())
    )
    assert low > none - 0.3


@pytest.mark.parametrize("sample", ["head", "abdomen"])
def test_on_small_noisy_images_the_annealer_is_ahead_of_the_blind_control(sample):
    case = simulate(sample, "clinical", size=32, views=12)
    anneal, blind = (
        psnr(qct.reconstruct(case.sinogram, case.projector, solver=solver).image, case.truth)
        for solver in ("anneal", "blind")
    )
    assert anneal > blind


@pytest.mark.parametrize("views", [8, 13, 60, 1500])
def test_withheld_views_are_few_and_spare_the_ends_of_an_arc(views):
    angles = np.random.default_rng(views).permutation(np.linspace(-0.7, 0.7, views))
    withheld = withheld_views(parallel(angles=angles))
    assert 2 <= len(set(withheld)) <= max(2, views / 6)
    assert np.abs(angles[withheld]).max() < 0.7


def test_the_judge_finds_the_step_to_the_truth():
    rays, A, truth = discs(SMALL, 60)
    y = (A(truth) + 0.01 * normal(*rays.shape))[None]
    judge = Judge(DataTerm(A, torch.ones_like(y)), y, withheld_views(A.geometry))
    wrong = 0.02 * disc_image(A.geometry, 7, (-8, 9))[None]
    step = judge.step(truth + wrong, -wrong / 3)
    assert abs(step.best - 3) < 3 * step.error < 1
    assert judge.prefers(truth[None], truth + wrong)
    assert not judge.prefers(truth + wrong, truth[None])


def test_withheld_views_strengthen_the_prior_for_an_object_that_suits_it():
    case = simulate("shepp_logan", "clinical")
    checked, unchecked = (
        psnr(qct.reconstruct(case.sinogram, case.projector, cross_validate=check).image, case.truth)
        for check in (True, False)
    )
    assert checked > unchecked + 0.5


@pytest.mark.parametrize("options", [{"smoothness": 0.01}, {"noise": 1e-4}, {"noise": 0}], ids=str)
def test_an_image_that_is_worse_than_a_blurred_fbp_draws_a_warning(options):
    rays, A, _ = discs(SMALL, 60)
    y = counted(rays, 100)[0]
    with pytest.warns(WorseThanFbpWarning):
        qct.reconstruct(y, A, rounds=90, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        qct.reconstruct(y, A, rounds=90)


def test_the_last_rounds_and_an_exported_one_hold_all_the_views():
    case, counts = simulate("head", "clinical", size=32, views=16), []

    class Counting(qct.solvers.base.Solver):
        def __call__(self, problem, request):
            counts.append(int(problem.data.weights.any(2).sum()))
            return qct.solvers.api.make_solver("anneal")(problem, request)

    result = qct.reconstruct(case.sinogram, case.projector, solver=Counting(), prior="builtin")
    assert (counts[0], counts[-1], len(counts)) == (14, 16, len(result.history))
    assert qct.build_qubo(case.sinogram, case.projector, method="qubo").data.weights.all()
