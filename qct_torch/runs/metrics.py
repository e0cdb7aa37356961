"""Image quality against a known truth."""

import torch
from torchmetrics.functional import mean_squared_error
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)

_SSIM_WINDOW = 11
_SSIM_SIGMA = 1.5
SSIM_VARIANT = (
    f"torchmetrics: Gaussian window of {_SSIM_WINDOW}, sigma {_SSIM_SIGMA}, "
    "population covariance, reflected border included"
)


def psnr(image: torch.Tensor, truth: torch.Tensor, peak: float) -> float:
    """Peak signal-to-noise ratio in dB; infinite for an exact image."""
    return float(peak_signal_noise_ratio(*_as_batches(image, truth), data_range=peak))


def ssim(image: torch.Tensor, truth: torch.Tensor, peak: float) -> float:
    """Structural similarity as in SSIM_VARIANT; NaN for an image too small to reflect."""
    images, truths = _as_batches(image, truth)
    if min(truth.shape[-2:]) <= _SSIM_WINDOW // 2:
        return float("nan")
    value = structural_similarity_index_measure(
        images, truths, sigma=_SSIM_SIGMA, kernel_size=_SSIM_WINDOW, data_range=peak
    )
    assert isinstance(value, torch.Tensor)
    return float(value)


def nrmse(image: torch.Tensor, truth: torch.Tensor, peak: float) -> float:
    """Root mean squared error divided by `peak`, as in the paper."""
    return float(mean_squared_error(*_as_batches(image, truth), squared=False)) / peak


def score(image: torch.Tensor, truth: torch.Tensor, peak: float) -> dict[str, float]:
    """Return every metric by name, for (..., rows, cols) images whose range is `peak`."""
    return {metric.__name__: metric(image, truth, peak) for metric in (psnr, ssim, nrmse)}


def _as_batches(image: torch.Tensor, truth: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    if image.shape != truth.shape:
        raise ValueError(
            f"the image has shape {tuple(image.shape)} but the truth has {tuple(truth.shape)}"
        )
    shape = (-1, 1, *truth.shape[-2:])
    return (
        image.detach().cpu().double().reshape(shape).contiguous(),
        truth.detach().cpu().double().reshape(shape).contiguous(),
    )
