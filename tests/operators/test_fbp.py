import math

import numpy as np
import pytest
import torch
from skimage.transform import iradon

import qct_torch as qct
from qct_torch.operators.fbp import _interpolated, filtered_backprojection
from qct_torch.operators.ramp import filter_name, is_widened, ramp_filtered


def noise(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def random_geometry(seed):
    random = np.random.default_rng(seed)
    shape, bins = random.integers(1, 80, 2), int(random.integers(1, 120))
    pixel = 2 ** random.uniform(-3, 3)
    scan = {
        "shape": tuple(shape.tolist()),
        "angles": random.uniform(0, 2 * math.pi, random.integers(1, 90)),
        "bins": bins,
        "pixel_size": pixel,
        "offset": random.uniform(-0.5, 0.5) * bins,
    }
    if seed % 2:
        return qct.ParallelBeam(**scan)
    source = math.hypot(*shape) * pixel / 2 * random.choice([1.01, 1.5, 10])
    return qct.FanBeam(**scan, source_distance=source, detector_distance=source / 2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-10)])
def test_the_kernel_agrees_with_torch_on_a_wide_margin(dtype, tolerance):
    for geometry in map(random_geometry, range(60)):
        sinogram = noise(1, *geometry.sinogram_shape)
        image = filtered_backprojection(sinogram.to(dtype), geometry)
        expected = filtered_backprojection(sinogram.requires_grad_(), geometry).detach()
        assert image.dtype == dtype
        assert (image - expected).norm() <= tolerance * expected.norm(), geometry
        unseen = 2 * int(min(abs(geometry.offset), geometry.bins)) * is_widened(geometry)
        wide = _interpolated(*ramp_filtered(sinogram, geometry, geometry.bins // 2 + 1 + unseen))
        assert (expected - wide).norm() <= 1e-3 * wide.norm(), geometry


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hann"])
def test_filters_agree_with_scikit_image(name):
    degrees, sinogram = np.arange(0, 180, 9.0), noise(20, 257)
    geometry = qct.ParallelBeam(shape=(65, 65), angles=np.deg2rad(degrees), bins=257)
    image = qct.reconstruct(sinogram, qct.Projector(geometry), method="fbp", filter=name).image
    expected = iradon(sinogram.numpy().T, degrees, 65, name, circle=False)
    # Its Hann window is half a sample off centre.
    assert np.linalg.norm(image.numpy() - expected) < 0.01 * np.linalg.norm(expected)


def test_filters_are_known_by_their_usual_spellings():
    spellings = ["Ram-Lak", "RAMP", "Shepp Logan", "shepp_logan", "Hanning"]
    assert list(map(filter_name, spellings)) == ["ramp"] * 2 + ["shepp_logan"] * 2 + ["hann"]
    with pytest.raises(ValueError, match=r"Unknown filter 'cosin'.*cosine"):
        filter_name("cosin")


def test_a_slice_depends_on_neither_batch_nor_threads():
    geometry = qct.ParallelBeam(shape=(70, 130), angles=np.arange(70) / 20, bins=150)
    sinograms, threads = noise(3, 70, 150, dtype=torch.float32), torch.get_num_threads()
    together = filtered_backprojection(sinograms, geometry)
    torch.set_num_threads(1)
    try:
        assert torch.equal(filtered_backprojection(sinograms[1:2], geometry)[0], together[1])
    finally:
        torch.set_num_threads(threads)


def test_vmap_passes_through():
    geometry = random_geometry(1)
    sinograms = noise(2, 1, *geometry.sinogram_shape)
    mapped = torch.vmap(lambda y: filtered_backprojection(y, geometry))(sinograms)
    torch.testing.assert_close(mapped[:, 0], filtered_backprojection(sinograms[:, 0], geometry))
