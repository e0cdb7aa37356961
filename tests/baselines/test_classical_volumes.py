"""The classical baselines in 3D, against dense algebra and other libraries."""

import numpy as np
import pytest
import torch
from oracles import ball_chords, ball_volume, cone, fan, random_tensor
from scipy.optimize import minimize
from skimage.restoration import denoise_tv_chambolle

import qct_torch as qct
from qct_torch.baselines.sart_tv import denoise

SHAPE = (3, 2, 4)


@pytest.fixture(params=["cone", "stack"])
def problem(request):
    is_cone = request.param == "cone"
    geometry = cone(SHAPE, 7, bins=6, detector_rows=5) if is_cone else fan(SHAPE[1:], 7)
    A = qct.Projector(geometry, "strip")
    y = A(random_tensor(*SHAPE))
    y = y + 0.05 * random_tensor(*y.shape, seed=1)
    return y, A, A(torch.eye(24).view(24, *SHAPE)).flatten(1).T.double().numpy()


def run(problem, method, **options):
    return qct.reconstruct(*problem[:2], method, volume=True, extend=False, **options).image


def test_cgn_reaches_the_least_squares_volume(problem):
    expected = np.linalg.lstsq(problem[2], problem[0].flatten().numpy())[0]
    np.testing.assert_allclose(run(problem, "cgn").flatten(), expected, atol=1e-3)


def test_sart_takes_all_rows_of_one_view_at_a_time(problem):
    y, _, matrix = problem
    by_view, x = matrix.reshape(*y.shape, 24), np.zeros(24)
    for view in [*range(7), 0, 1]:
        part = by_view[:, view].reshape(-1, 24)
        residual = (y[:, view].flatten().numpy() - part @ x) / part.sum(1).clip(1e-30)
        x = (x + part.T @ (residual * part.any(1)) / part.sum(0)).clip(0)
    np.testing.assert_allclose(run(problem, "sart", iterations=9).flatten(), x, atol=1e-4)


def test_converged_tv_minimises_over_all_three_axes(problem):
    y, matrix = problem[0].flatten().double().numpy(), problem[2]
    units = np.eye(24).reshape(*SHAPE, 24)
    steps = np.concatenate([np.diff(units, axis=axis).reshape(-1, 24) for axis in range(3)])
    # The variables are the voxels, then a bound on each step's size.
    limits = np.block([[steps, np.eye(len(steps))], [-steps, np.eye(len(steps))]])
    best = minimize(
        lambda v: np.square(matrix @ v[:24] - y).sum() / 2 + 0.1 * v[24:].sum(),
        np.zeros(limits.shape[1]),
        method="SLSQP",
        bounds=[(0, None)] * limits.shape[1],
        constraints={"type": "ineq", "fun": lambda v: limits @ v, "jac": lambda _: limits},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    ours = run(problem, "tv_converged", iterations=1000, weight=0.1)
    np.testing.assert_allclose(ours.flatten(), best.x[:24], atol=2e-3)


def test_the_denoiser_agrees_with_scikit_image_in_3d():
    volume = random_tensor(1, 4, 5, 6)
    expected = denoise_tv_chambolle(volume[0].numpy(), 0.1, eps=0, max_num_iter=1000)
    ours = denoise(volume, torch.tensor(0.1), 600)
    np.testing.assert_allclose(ours[0], expected, atol=2e-3)


@pytest.mark.parametrize("method", ["sart", "sart_tv", "tv_pdhg"])
@pytest.mark.parametrize("rows", [12, 30])  # the volume overhangs the detector, or lies within it
def test_a_tilted_detector_does_not_blow_up_the_noise(method, rows):
    balls, errors = [(1, 0, 0, 4, 1.0)], []
    for tilt in (0, 0.035):
        geometry = cone((16, 16, 16), 60, bins=30, detector_rows=rows, tilt=tilt)
        y = ball_chords(geometry, balls).float()
        y += 0.1 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
        image = qct.reconstruct(y, qct.Projector(geometry, "strip"), method, extend=False).image
        errors.append(float((image - ball_volume(geometry, balls)).norm()))
    assert errors[1] < 2 * errors[0]
