import math

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torchmetrics.functional import image as oracle

from qct_torch.reports.metrics import score


def test_metrics_match_scikit_image():
    random = np.random.default_rng(0)
    truth = random.uniform(0, 255, (24, 30))
    image = truth + random.normal(0, 20, truth.shape)
    scores = score(torch.from_numpy(image), torch.from_numpy(truth), 255)

    # scikit-image crops half a window, which is exactly the reflected border added here.
    padded = [np.pad(values, 5, mode="reflect") for values in (image, truth)]
    ssim = structural_similarity(
        *padded, data_range=255, gaussian_weights=True, use_sample_covariance=False
    )
    assert scores["ssim"] == pytest.approx(ssim)
    assert scores["psnr"] == pytest.approx(peak_signal_noise_ratio(truth, image, data_range=255))
    assert scores["nrmse"] == pytest.approx(np.sqrt(np.mean((image - truth) ** 2)) / 255)


def test_an_exact_tiny_image_is_scored():
    scores = score(torch.eye(4), torch.eye(4), 1)
    assert (scores["psnr"], scores["nrmse"]) == (math.inf, 0)
    assert math.isnan(scores["ssim"])


def test_shapes_must_agree():
    with pytest.raises(ValueError, match=r"\(8, 6\).*\(6, 8\)"):
        score(torch.zeros(8, 6), torch.zeros(6, 8), 1)


@pytest.mark.parametrize("shape", [(6, 9), (40, 33), (3, 12, 12)])
def test_metrics_match_torchmetrics(shape):
    generator = torch.Generator().manual_seed(0)
    truth, noise = torch.rand(2, *shape, generator=generator, dtype=torch.float64)
    truth[..., :7] = 0.5
    image = truth + 0.1 * noise * (truth != 0.5)
    pair = [values.reshape(-1, 1, *shape[-2:]) for values in (image, truth)]
    scores = score(image, truth, 2)
    ssim = oracle.structural_similarity_index_measure(*pair, data_range=2.0)
    assert scores["ssim"] == pytest.approx(float(ssim), abs=1e-12)
    assert scores["psnr"] == pytest.approx(float(oracle.peak_signal_noise_ratio(*pair, 2.0)))
