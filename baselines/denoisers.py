"""The denoisers that can make Spener's self-prior."""

from collections.abc import Callable

import numpy as np
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

from qct_torch.checks import one_of

Denoiser = Callable[[np.ndarray, float], np.ndarray]
"""From an image in 0 to 1 and its noise's standard deviation to a cleaner image."""


def make_denoiser(name: str) -> Denoiser:
    if one_of("denoiser", name, ("nl_means", "tv", "bm3d")) != "bm3d":
        return _nl_means if name == "nl_means" else _total_variation
    try:
        from bm3d import bm3d
    except ImportError as error:
        raise ValueError(
            "denoiser=bm3d needs the bm3d package, which is free for non-commercial use only: "
            "pip install 'qct-torch[bm3d]'"
        ) from error
    return bm3d


def _nl_means(image: np.ndarray, sigma: float) -> np.ndarray:
    return denoise_nl_means(image, patch_size=5, h=0.8 * sigma, sigma=sigma).reshape(image.shape)


def _total_variation(image: np.ndarray, sigma: float) -> np.ndarray:
    return denoise_tv_chambolle(image, weight=sigma)
