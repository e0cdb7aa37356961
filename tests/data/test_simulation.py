import math

import numpy as np
import pytest
import torch

import qct_torch as qct
from qct_torch.data import load_image, simulate

RAMP = np.add.outer(np.arange(64.0), np.arange(64.0) ** 2 / 64)


@pytest.mark.parametrize(
    ("sample", "views"), [("shepp_logan", 9), ("abdomen", 9), ("spine", 18), ("head", 18)]
)
def test_samples_follow_the_papers_protocol(sample, views):
    case = simulate(sample)
    geometry = case.projector.geometry
    assert isinstance(geometry, qct.FanBeam)
    assert (geometry.shape, geometry.bins, geometry.bin_size) == ((32, 32), 100, 1)
    assert geometry.source_distance == geometry.detector_distance == 100
    assert geometry.angles == pytest.approx(np.linspace(0, 2 * np.pi, views, endpoint=False))
    small = torch.nn.functional.interpolate(load_image(sample)[None, None], 32, mode="bilinear")
    expected = (small - small.min()) / (small.max() - small.min()) * 255
    torch.testing.assert_close(case.truth, expected[0, 0].float())
    assert torch.equal(case.sinogram, case.projector(case.truth))
    assert case.weights is None


def test_clinical_data_come_from_the_finer_grid():
    case = simulate(RAMP, "clinical", size=16, noise=0)
    geometry = case.projector.geometry
    assert (geometry.views, geometry.bins, geometry.bin_size) == (30, 24, 2)
    assert geometry.source_distance == geometry.detector_distance == 32
    assert case.projector.kernel == "strip"
    blocks = (RAMP / RAMP.max() * 255).reshape(16, 4, 16, 4).mean((1, 3))
    np.testing.assert_allclose(case.truth, blocks, rtol=1e-5)
    mismatch = (case.projector(case.truth) - case.sinogram).norm() / case.sinogram.norm()
    assert 1e-4 < mismatch < 0.02


@pytest.mark.parametrize("beam", ["fan", "parallel"])
@pytest.mark.parametrize("size", [8, 72, 160, [20, 90]])
def test_the_detector_covers_the_image(beam, size):
    case = simulate(RAMP, size=size, beam=beam, views=8, kernel="strip")
    assert case.sinogram[:, [0, -1]].max() < 0.01 * case.sinogram.max()


def test_size_keeps_the_aspect_ratio():
    assert simulate(RAMP[:32], size=16).truth.shape == (8, 16)
    assert simulate(RAMP[:10, :14], size=None).truth.shape == (10, 14)
    assert simulate(RAMP[:50], "clinical", size=15).truth.shape == (12, 15)


def test_arc_is_in_degrees():
    angles = simulate(RAMP, views=4, arc=120).projector.geometry.angles
    assert angles == pytest.approx([0, math.pi / 6, math.pi / 3, math.pi / 2])
    with pytest.warns(UserWarning, match="radians, give 180"):
        simulate(RAMP, arc=math.pi)


def test_gaussian_noise_is_a_seeded_fraction_of_the_largest_value():
    clean = simulate(RAMP).sinogram
    first, again, other = (simulate(RAMP, noise=0.01, seed=seed).sinogram for seed in (1, 1, 2))
    assert float((first - clean).std() / clean.max()) == pytest.approx(0.01, rel=0.06)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_poisson_weights_are_inverse_variances():
    clean = simulate(RAMP).sinogram
    case = simulate(RAMP, photons=1e5)
    attenuation = 4 * clean / clean.max()
    mean_count = (1e5 * torch.exp(-attenuation)).mean()
    error = (case.sinogram - clean) * 4 / clean.max()
    assert float((error**2 * case.weights * mean_count).mean()) == pytest.approx(1, rel=0.1)


def test_starved_rays_stay_finite_and_have_no_weight():
    case = simulate(RAMP, "clinical", size=16, photons=5)
    assert case.sinogram.isfinite().all()
    assert (case.weights == 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size"),
        ({"size": [4, 4, 4]}, "size"),
        ({"size": 10**7}, "smaller size"),
        ({"views": 2.5}, "views"),
        ({"arc": 400}, "degrees"),
        ({"beam": "helix"}, "parallel"),
        ({"beam": "cone"}, "needs a volume"),
        ({"tilt": 0.1}, "beam=cone"),
        ({"noise": -1}, "noise"),
        ({"noise": 0.01, "photons": 1e5}, "not both"),
        ({"photons": 1e-9}, "send more"),
        ({"source_distance": 10}, "inside the image"),
        ({"beam": "parallel", "source_distance": 50}, "beam=fan"),
        ({"veiws": 9}, "views"),
        ({"case": "real"}, "clinical"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(RAMP, **options)


def test_a_uniform_image_is_refused():
    with pytest.raises(ValueError, match="uniform"):
        simulate(np.full((50, 50), 0.7))
