import numpy as np
import pytest
import torch
from oracles import (
    astra_reconstruction,
    disc_chords,
    disc_image,
    fan,
    parallel,
    psnr,
    random_tensor,
    turn,
)
from scipy import optimize
from skimage.restoration import denoise_tv_chambolle

import qct_torch as qct
from qct_torch.baselines.sart_tv import denoise
from qct_torch.data import simulate

UNEVEN = np.sort(np.random.default_rng(0).random(240)) ** 1.5
FAN_DEGREES = 2 * np.degrees(np.arctan(64 / 200))
SCANS = {
    "parallel": (parallel, {"angles": turn(90, 180)}),
    "parallel, full turn": (parallel, {"angles": turn(180), "offset": 2.5}),
    "parallel, three quarters": (parallel, {"angles": turn(180, 270, start=-40)}),
    "parallel, uneven": (parallel, {"angles": UNEVEN * np.pi, "offset": -3.3}),
    "parallel, half detector": (parallel, {"angles": turn(180), "bins": 40, "offset": 14}),
    "fan": (fan, {"angles": turn(90)}),
    "fan, both ends": (fan, {"angles": np.linspace(0, 2 * np.pi, 181), "offset": 2.5}),
    "fan, uneven": (fan, {"angles": UNEVEN * 2 * np.pi}),
    "fan, half detector": (fan, {"angles": turn(180), "bins": 70, "offset": -25}),
    "fan, short": (fan, {"angles": turn(180, 180 + FAN_DEGREES, start=300), "offset": 1}),
    "fan, short, backwards": (fan, {"angles": -turn(180, 180 + FAN_DEGREES)}),
    "fan, three quarters": (fan, {"angles": turn(180, 270)}),
}


@pytest.mark.parametrize("pixel", [0.5, 2.0])
@pytest.mark.parametrize("scan", SCANS)
def test_fbp_returns_a_discs_value_everywhere_inside(scan, pixel):
    beam, options = SCANS[scan]
    side = int(48 / pixel)
    geometry = beam((side, side), **{"bins": 128, "pixel_size": pixel, **options})
    disc = (16, (4, -3))
    y = 0.02 * disc_chords(geometry, *disc)
    image = qct.reconstruct(y, qct.Projector(geometry), "fbp").image
    interior = disc_image(geometry, 12, disc[1]) == 1
    assert (image[interior] / 0.02 - 1).abs().max() < 0.03


def test_fbp_on_a_narrow_arc_runs_with_a_warning():
    geometry = fan((16, 16), angles=turn(30, 90))
    with pytest.warns(UserWarning, match="missing data"):
        result = qct.reconstruct(disc_chords(geometry, 5), qct.Projector(geometry), "fbp")
    assert result.image[8, 8] > 0.5


def test_fbp_passes_gradients():
    A = qct.Projector(fan((4, 4), 4))
    y = random_tensor(4, 12, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: qct.reconstruct(y, A, "fbp").image.square().sum(), y)


@pytest.mark.parametrize("beam", [fan, parallel])
@pytest.mark.parametrize(
    ("method", "options", "algorithm", "astra_options"),
    [
        ("sart", {"iterations": 200}, "SART", {"MinConstraint": 0}),
        ("sart", {"iterations": 31, "nonnegative": False}, "SART", {}),
        ("cgn", {"iterations": 6}, "CGLS", {}),
    ],
)
def test_sart_and_cgn_match_astras(beam, method, options, algorithm, astra_options):
    geometry = beam((20, 24), 9)
    A = qct.Projector(geometry)
    y = A(disc_image(geometry, 6, (2, 1)))
    expected = astra_reconstruction(geometry, y, algorithm, options["iterations"], **astra_options)
    assert (qct.reconstruct(y, A, method, **options).image - expected).abs().max() < 1e-3


def dense_matrix(A):
    pixels = np.prod(A.geometry.shape)
    return A(torch.eye(pixels).double().view(pixels, *A.geometry.shape)).flatten(1).T.numpy()


def test_cgn_ends_at_the_least_squares_image():
    A = qct.Projector(fan((5, 5), 8))
    y = random_tensor(8, 15)
    expected = np.linalg.lstsq(dense_matrix(A), y.flatten().numpy(), rcond=None)[0]
    np.testing.assert_allclose(qct.reconstruct(y, A, "cgn").image.flatten(), expected, atol=1e-5)


def test_converged_tv_reaches_the_objective_of_an_independent_solver():
    case = simulate("abdomen", size=6, views=3, bins=16, noise=0.02)
    matrix, y, weight = dense_matrix(case.projector), case.sinogram.flatten().numpy(), 5.0
    units = np.eye(36).reshape(6, 6, 36)
    differences = np.vstack([np.diff(units, axis=axis).reshape(-1, 36) for axis in (0, 1)])

    def objective(x):
        return ((matrix @ x - y) ** 2).sum() / 2 + weight * np.abs(differences @ x).sum()

    # The same problem as a smooth programme, with a bound t >= |difference| for each edge.
    bounds = np.block([[differences, np.eye(60)], [-differences, np.eye(60)]])
    oracle = optimize.minimize(
        lambda v: (((matrix @ v[:36] - y) ** 2).sum() / 2 + weight * v[36:].sum()) / 100,
        np.zeros(96),
        jac=lambda v: np.r_[matrix.T @ (matrix @ v[:36] - y), np.full(60, weight)] / 100,
        bounds=[(0, None)] * 96,
        constraints=optimize.LinearConstraint(bounds, 0),
        method="SLSQP",
        options={"maxiter": 2000, "ftol": 1e-10},
    )
    image = qct.reconstruct(case.sinogram, case.projector, "tv_converged", weight=weight).image
    reached = objective(image.flatten().double().numpy())
    assert reached == pytest.approx(objective(oracle.x[:36]), rel=1e-5)


def test_tv_denoising_matches_scikit_images():
    image = random_tensor(1, 12, 15)
    expected = denoise_tv_chambolle(image[0].numpy(), 0.1, eps=0, max_num_iter=2000)
    np.testing.assert_allclose(denoise(image, torch.tensor(0.1), 1000)[0], expected, atol=2e-3)


def test_tv_steps_improve_on_plain_sart():
    case = simulate("shepp_logan")
    sart, sart_tv = (qct.reconstruct(case.sinogram, case.projector, m) for m in ("sart", "sart_tv"))
    assert psnr(sart_tv.image, case.truth) > psnr(sart.image, case.truth) + 0.2


METHODS = ["fbp", "sart", "cgn", "sart_tv", "tv_pdhg", "tv_converged"]


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_equals_a_loop(method):
    A = qct.Projector(fan((6, 7), 12))
    y = A(255 * random_tensor(3, 6, 7) * torch.tensor([1, 0.1, 0])[:, None, None])
    together = qct.reconstruct(y, A, method).image
    for image, sinogram in zip(together, y, strict=True):
        torch.testing.assert_close(
            image, qct.reconstruct(sinogram, A, method).image, atol=2e-3, rtol=0
        )


@pytest.mark.parametrize("method", METHODS[:5])
def test_rays_of_weight_zero_are_ignored(method):
    A = qct.Projector(fan((8, 8), 12))
    y, weights = A(255 * random_tensor(8, 8)), (random_tensor(12, 24) > 0.1).float()
    clean, spoilt = (
        qct.reconstruct(data, A, method, weights=weights).image
        for data in (y, y + 1e3 * (weights == 0))
    )
    torch.testing.assert_close(clean, spoilt)
