import itertools
from functools import partial

import dimod
import pytest
import torch
from oracles import disc_chords, disc_image, fan, parallel, psnr, random_tensor
from scipy.stats import spearmanr

import qct_torch as qct
from qct_torch import memory
from qct_torch.data import simulate
from qct_torch.kernels import stencils
from qct_torch.priors.noise import noise_level
from qct_torch.priors.nonlocal_tv import NonLocalTV, disc_offsets
from qct_torch.solvers.base import Solution, Solver


@pytest.fixture(scope="module")
def noisy():
    return simulate("head", "clinical", size=64, views=20)


@pytest.fixture(scope="module")
def result(noisy):
    return qct.reconstruct(noisy.sinogram, noisy.projector, uncertainty=True)


@pytest.mark.parametrize(
    ("backend", "floors"),
    [("auto", (80.6, 41.4, 70.1, 69.7)), ("native", (82.4, 41.4, 72.2, 70.3))],
)
def test_exact_cases(backend, floors):
    for sample, least in zip(("shepp_logan", "abdomen", "spine", "head"), floors, strict=True):
        case = simulate(sample, backend=backend)
        assert psnr(qct.reconstruct(case.sinogram, case.projector).image, case.truth) >= least


def test_data_that_are_said_to_be_exact_converge_too():
    case = simulate("shepp_logan")
    assert psnr(qct.reconstruct(case.sinogram, case.projector, noise=0).image, case.truth) > 80


@pytest.mark.parametrize(
    ("options", "floors"),
    [
        ({}, (33.9, 32.9, 36.3, 36.7)),
        ({"solver": "relax"}, (33.4, 32.9, 36.3, 36.7)),
        ({"prior": "builtin"}, (33.9, 36.3, 37.1, 37.9)),
    ],
    ids=str,
)
def test_noisy_cases(options, floors):
    for sample, least in zip(("shepp_logan", "abdomen", "spine", "head"), floors, strict=True):
        case = simulate(sample, "clinical")
        image = qct.reconstruct(case.sinogram, case.projector, **options).image
        assert psnr(image, case.truth) >= least, sample


def test_a_noisy_cone():
    case = simulate("phantom3d", "clinical", size=48, views=24)
    assert psnr(qct.reconstruct(case.sinogram, case.projector).image, case.truth) >= 33.3


def test_noisy_data_beat_tv_at_its_best_weight(noisy, result):
    weights = torch.tensor([10.0, 20, 40, 80])[:, None, None]
    options = {"weight": 1.0, "isotropic": True, "iterations": 1500}
    images = qct.reconstruct(noisy.sinogram / weights, noisy.projector, "tv_converged", **options)
    scores = [psnr(image, noisy.truth) for image in images.image * weights]
    assert max(scores) in scores[1:-1]
    assert psnr(result.image, noisy.truth) > max(scores)
    assert len(result.history) < 100


@pytest.mark.parametrize("factor", [1e-4, 2.0**-30, 1e6])
def test_scaling_the_sinogram_scales_the_image(noisy, result, factor):
    scaled = qct.reconstruct(noisy.sinogram * factor, noisy.projector)
    assert len(scaled.history) == len(result.history)
    assert psnr(scaled.image / factor, result.image) > 55


def test_the_unit_of_length_does_not_matter():
    scores = []
    for unit in (1.0, 1e-5):
        geometry = parallel((32, 32), 12, pixel_size=unit, bin_size=unit)
        noise = 0.2 * unit * (random_tensor(12, 64) - 0.5)
        sinogram = torch.as_tensor(disc_chords(geometry, 11 * unit)).float() + noise
        image = qct.reconstruct(sinogram, qct.Projector(geometry, "strip")).image
        scores.append(psnr(image, disc_image(geometry, 11 * unit), peak=1))
    assert scores[0] > 28
    assert scores[1] == pytest.approx(scores[0], abs=0.2)


def test_random_bits_do_not_converge(noisy, result):
    class Dice(Solver):
        def __call__(self, problem, request):
            return Solution((4 * random_tensor(1, 64, 64, seed=request.seed)).floor())

    random = qct.reconstruct(noisy.sinogram, noisy.projector, solver=Dice(), rounds=100)
    assert psnr(random.image, noisy.truth) < psnr(result.start, noisy.truth) + 1
    assert psnr(result.image, noisy.truth) > psnr(result.start, noisy.truth) + 4


def test_any_sampler_can_take_the_rounds():
    A = qct.Projector(fan((2, 3), 6))
    truth = 200 * random_tensor(2, 3)
    assert (
        psnr(qct.reconstruct(A(truth), A, solver=dimod.ExactSolver(), rounds=60).image, truth) > 40
    )


def test_uncertainty_ranks_the_error_and_leaves_the_image_alone(noisy, result):
    error = (result.image - noisy.truth).abs()
    assert spearmanr(result.uncertainty.flatten(), error.flatten()).statistic > 0.5
    assert torch.equal(result.image, qct.reconstruct(noisy.sinogram, noisy.projector).image)


def test_smoothness_scales_the_prior(noisy, result):
    smooth = qct.reconstruct(noisy.sinogram, noisy.projector, smoothness=10).image
    assert smooth.diff().abs().sum() < 0.9 * result.image.diff().abs().sum()


def test_rays_of_no_weight_are_ignored(noisy):
    weights = (random_tensor(*noisy.sinogram.shape) > 0.1).float()
    spoilt = torch.where(weights > 0, noisy.sinogram, 1e7)
    first, second = (
        qct.reconstruct(y, noisy.projector, weights=weights, rounds=5).image
        for y in (noisy.sinogram, spoilt)
    )
    assert torch.equal(first, second)


def test_slices_of_a_batch_stop_as_they_would_alone():
    cases = [simulate("head", size=16, noise=noise) for noise in (0.01, 0.0)]
    A = cases[0].projector
    together = qct.reconstruct(torch.stack([case.sinogram for case in cases]), A, rounds=80)
    assert together.history[-1]["energy"][0] is None
    for image, case in zip(together.image, cases, strict=True):
        assert torch.equal(image, qct.reconstruct(case.sinogram, A, rounds=80).image)


@pytest.mark.parametrize("sigma", [0, 0.01, 1.0])
def test_the_noise_level_is_read_from_the_sinogram(sigma):
    clean = torch.as_tensor(disc_chords(parallel((64, 64), 40), 25.0))[None]
    weights = 0.2 + random_tensor(*clean.shape).double()
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(1)) / weights.sqrt()
    assert float(noise_level(clean + sigma * noise, weights)) == pytest.approx(sigma, rel=0.12)


def test_clipped_noise_is_not_taken_for_exact_data(noisy):
    clipped = noisy.sinogram.clamp(min=0)[None]
    assert noise_level(clipped, torch.ones_like(clipped)) > 0.0005 * clipped.max()


@pytest.mark.parametrize("shape", [(1, 9, 7), (3, 2, 11), (2, 1, 1)])
def test_the_fused_stencils_equal_plain_torch(shape):
    offsets, image = disc_offsets(2.3), random_tensor(*shape)
    plain = image.clone().requires_grad_()
    levels = [(60_000.0, 100.0)] * len(offsets)
    codes, expected = (stencils.patch_codes(offsets, x, levels, True) for x in (image, plain))
    exact = (stencils.patch_codes(offsets, x, levels, False) for x in (image, plain))
    torch.testing.assert_close(*exact, rtol=1e-5, atol=0)
    torch.testing.assert_close(codes, expected, rtol=0, atol=1)  # a half may round either way
    assert (codes != expected).float().mean() < 0.01
    torch.testing.assert_close(*(stencils.blurred(x, 0.7) for x in (image, plain)))
    for weights, power in itertools.product((codes, (codes / 255) ** 2), (0, 1, 2)):
        unit = stencils.decoded(weights, image).max().clamp(min=1)
        for function in (
            stencils.times_end_sums,
            partial(stencils.neighbour_sums, power=power),
            partial(stencils.neighbour_sums, power=power, factors=image.flip(-1)),
        ):
            torch.testing.assert_close(
                *(function(offsets, weights, x) / unit for x in (image, plain))
            )


def test_the_rounds_quadratic_has_the_slope_of_the_prior():
    image = random_tensor(1, 6, 7, dtype=torch.float64)
    prior, knee = NonLocalTV.guided_by(0.05 * image, disc_offsets(2.3)), torch.tensor(0.3)
    free = image.clone().requires_grad_()
    roughness = prior.roughness(free, torch.tensor(0.01))
    (slope,) = torch.autograd.grad((knee * (roughness / knee).log1p()).sum(), free)
    torch.testing.assert_close(slope, -2 * prior.graph(roughness.detach(), knee).pull(image))


def test_a_slice_that_cannot_fit_is_refused_before_the_matrix_is_built(monkeypatch):
    A = qct.Projector(parallel((512, 512), 4), backend="matrix")
    monkeypatch.setattr(memory, "available", lambda: 5e7)
    with pytest.raises(ValueError, match=r"size 512×512.*need 0\.1.* 0\.050 GB.*Reduce the size"):
        qct.reconstruct(torch.ones(16, 4, 1024), A, extend=False)
    assert A.bytes_to_build("cpu") > 0


def test_so_is_one_whose_matrix_cannot(monkeypatch):
    A = qct.Projector(parallel((128, 128), 720), backend="matrix")
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    with pytest.raises(ValueError, match=r"size 128×128.*need 0\.3 GB"):
        qct.reconstruct(torch.ones(A.geometry.sinogram_shape), A, extend=False)


def test_plentiful_views_take_fewer_rounds_to_as_good_an_image():
    case = simulate("head", "clinical", size=64, views=128, noise=0.01)
    few, many = (qct.reconstruct(case.sinogram, case.projector, plenty=p) for p in (0.25, None))
    assert len(few.history) < 0.9 * len(many.history)
    assert psnr(few.image, case.truth) > psnr(many.image, case.truth) - 0.2
