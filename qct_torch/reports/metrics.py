"""Image quality against a known truth."""

import math

import torch

_SSIM_WINDOW = 11
_SSIM_SIGMA = 1.5
SSIM_VARIANT = (
    f"torchmetrics' definition: Gaussian window of {_SSIM_WINDOW}, sigma {_SSIM_SIGMA}, "
    "population covariance, reflected border included"
)


def psnr(image: torch.Tensor, truth: torch.Tensor, peak: float) -> float:
    """Peak signal-to-noise ratio in dB; infinite for an exact image."""
    error = nrmse(image, truth, peak)
    return -20 * math.log10(error) if error else math.inf


def ssim(image: torch.Tensor, truth: torch.Tensor, peak: float) -> float:
    """Structural similarity as in SSIM_VARIANT; NaN for an image too small to reflect.

    For a volume it is the mean over the slices.
    """
    from scipy.ndimage import gaussian_filter

    images, truths = _as_batches(image, truth)
    if min(truth.shape[-2:]) <= _SSIM_WINDOW // 2:
        return float("nan")
    # One axis at a time: torchmetrics' square window costs far more than a method's round.
    x, y = images.numpy(), truths.numpy()
    mean_x, mean_y, squares, product = (
        gaussian_filter(values, _SSIM_SIGMA, mode="mirror", radius=_SSIM_WINDOW // 2, axes=(-2, -1))
        for values in (x, y, x * x + y * y, x * y)
    )
    cross, power = mean_x * mean_y, mean_x**2 + mean_y**2
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    luminance = (2 * cross + c1) / (power + c1)
    structure = (2 * (product - cross) + c2) / ((squares - power).clip(0) + c2)
    return float((luminance * structure).mean())


def nrmse(image: torch.Tensor, truth: torch.Tensor, peak: float) -> float:
    """Root mean squared error divided by `peak`, as in the paper."""
    return math.sqrt(torch.nn.functional.mse_loss(*_as_batches(image, truth))) / peak


def mae(image: torch.Tensor, truth: torch.Tensor) -> float:
    """Mean absolute error."""
    return float(torch.nn.functional.l1_loss(*_as_batches(image, truth)))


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
