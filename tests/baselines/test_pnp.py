import numpy as np
import pytest
import torch
from oracles import fan, psnr, random_tensor

import qct_torch as qct
from qct_torch.data import simulate


def test_with_a_proximal_map_it_finds_the_penalised_minimum():
    """Halving is the proximal map of a ridge that is as strong as ADMM's penalty."""
    A = qct.Projector(fan((5, 6), 7))
    y = A(1 + random_tensor(5, 6, dtype=torch.float64))
    keys = {"denoiser": lambda x, sigma: x / 2, "penalty": 0.5, "iterations": 80}
    image = qct.reconstruct(y, A, "pnp", **keys).image
    matrix = A(torch.eye(30, dtype=torch.float64).view(30, 5, 6)).flatten(1).T.numpy()
    normal = matrix.T @ matrix
    ridge = 0.5 * normal.diagonal().mean() * np.eye(30)
    expected = np.linalg.solve(normal + ridge, matrix.T @ y.flatten().numpy())
    np.testing.assert_allclose(image.flatten(), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "lead"), [({}, 3), ({"denoiser": "nl_means", "sigma": 0.02, "penalty": 0.3}, 1)]
)
def test_it_beats_fbp_in_any_unit_and_batch(options, lead):
    case = simulate("head", "clinical", size=32, views=12)
    batch = torch.stack([case.sinogram, case.sinogram / 1024, 0 * case.sinogram])
    image, small, blank = qct.reconstruct(batch, case.projector, "pnp", **options).image
    assert (
        psnr(image, case.truth) > psnr(qct.fbp(batch[0], case.projector, "hann"), case.truth) + lead
    )
    torch.testing.assert_close(1024 * small, image, atol=0.1, rtol=0)
    assert not blank.any()
