"""Preprocessing against exact sinograms of discs, and on measured scans."""

import json

import numpy as np
import pytest
import scipy.io
import torch
from oracles import disc_chords, disc_image, fan, parallel, turn

import qct_torch as qct

BINS = 96


def discs(geometry, radius=30):
    parts = [(0.02, radius, (3, -2)), (0.05, 6, (14, 9)), (0.04, 4, (-12, -15))]
    return sum(value * disc_chords(geometry, *disc) for value, *disc in parts).numpy()


def noise(shape, sigma=0.005):
    return np.random.default_rng(0).normal(0, sigma, shape)


def step(scan, name):
    return next(step for step in json.loads(json.dumps(scan.steps)) if step["name"] == name)


def reconstructed(scan, method="fbp", **options):
    projector = qct.Projector(scan.geometry, "strip")
    return qct.reconstruct(scan.sinogram, projector, method, weights=scan.weights, **options).image


@pytest.fixture
def load(tmp_path):
    def load(values, geometry, **options):
        np.save(tmp_path / "sinogram.npy", values)
        keys = {**geometry.to_dict(), "offset": None}
        return qct.load_scan(tmp_path / "sinogram.npy", geometry=keys, **options)

    return load


@pytest.mark.parametrize("offset", [-7.3, 0, 2.5])
@pytest.mark.parametrize(
    ("beam", "angles", "radius"),
    [
        (parallel, turn(120, 180), 30),
        (parallel, turn(120, 180), 60),  # wider than the detector
        (parallel, np.linspace(np.pi / 2, -np.pi / 2, 121), 30),
        (parallel, turn(20, 180), 30),
        (parallel, turn(150, 270), 30),
        (parallel, np.arange(100) * 1.9416 % np.pi, 30),  # golden angle
        (parallel, turn(121, 360, start=200) % (2 * np.pi), 60),
        (fan, turn(120, -360), 30),
        (fan, np.linspace(0, 2 * np.pi, 121), 60),
        (fan, turn(18), 30),
    ],
)
def test_the_axis_is_found_and_no_bin_is_cut(load, beam, angles, radius, offset):
    spacing = {"bin_size": 2.0} if beam is fan else {}
    geometry = beam((64, 64), angles=angles, bins=BINS, offset=offset, **spacing)
    values = discs(geometry, radius) + noise(geometry.sinogram_shape)
    scan = load(values, geometry, air_offset=False)
    assert scan.geometry.offset == pytest.approx(offset, abs=0.35)
    np.testing.assert_allclose(scan.sinogram, values, atol=1e-6)


def test_an_axis_near_the_edge_of_a_full_turn_is_found(load):
    geometry = parallel((64, 64), angles=turn(180), bins=BINS, offset=34)
    values = discs(geometry, 60) + noise(geometry.sinogram_shape)
    assert load(values, geometry).geometry.offset == pytest.approx(34, abs=0.35)


def test_a_limited_arc_gets_no_search_and_a_failed_search_a_warning(load):
    geometry = parallel((64, 64), angles=turn(90, 90), bins=BINS, offset=4)
    assert load(discs(geometry), geometry).geometry.offset == 0
    geometry = parallel((64, 64), 12, bins=BINS)
    with pytest.warns(UserWarning, match="give offset="):
        assert load(discs(geometry, 60), geometry).geometry.offset == 0


@pytest.mark.parametrize("binning", [1, 2, 5])
def test_an_off_centre_axis_costs_no_accuracy(load, binning):
    errors = []
    for offset in (0, 2.5):
        geometry = parallel((64, 64), 60, bins=BINS, offset=offset)
        scan = load(0.02 * disc_chords(geometry, 20, (5, 3)), geometry, binning=binning)
        truth = 0.02 * disc_image(scan.geometry, 20, (5, 3))
        errors.append(float((reconstructed(scan) - truth).square().mean().sqrt()))
    assert errors[1] < 1.2 * errors[0] < 0.002


def test_bad_counts_are_masked_and_counted(load):
    geometry = parallel((64, 64), 30, bins=BINS)
    flat, dark = np.full(BINS, 1000.0), np.full(BINS, 50.0)
    counts = dark + (flat - dark) * np.exp(-discs(geometry))
    counts[3, 40], counts[7, 50], flat[60] = 0, 20, dark[60]
    scan = load(counts, geometry, flats=flat, darks=dark, offset=0)
    assert scan.counts == {"dead_bins": [1], "starved_rays": [2], "zingers": [0]}
    masked = np.zeros(counts.shape, bool)
    masked[3, 40] = masked[7, 50] = masked[:, 60] = True
    np.testing.assert_allclose(scan.weights, np.where(masked, 0, (counts - 50) / 950), rtol=1e-5)
    np.testing.assert_allclose(scan.sinogram[~masked], discs(geometry)[~masked], atol=1e-5)
    assert scan.sinogram.isfinite().all() and reconstructed(scan).isfinite().all()


@pytest.mark.parametrize("options", [{}, {"binning": 4}, {"beam_hardening": [1, 0.5]}])
def test_weights_are_inverse_variances(load, options):
    geometry = parallel((64, 64), 2000, bins=BINS)
    mean = 1e4 * np.exp(-0.05 * disc_chords(geometry, 30).numpy())
    counts = np.random.default_rng(0).poisson(mean)
    scan = load(counts, geometry, flats=1e4, offset=0, **options)
    product = scan.weights.mean(0) * scan.sinogram.var(0)
    assert product.max() / product.min() < 1.3
    assert scan.sinogram.min() < 0  # the noise in air is not clipped


def test_nan_is_refused_with_its_place(load):
    geometry = parallel((64, 64), 30, bins=BINS)
    values = np.stack([discs(geometry)] * 3)
    values[2, 5, 17] = np.nan
    with pytest.raises(ValueError, match="slice 2, first at view 5, bin 17"):
        load(values, geometry)
    assert load(values, geometry, views="::2").sinogram.isfinite().all()


@pytest.mark.parametrize(
    ("radius", "air", "removed"),
    [(30, 0.03, 0.03), (30, -0.1, -0.1), (30, 0, 0), (48, 0, 0), (52, 0, 0), (200, 0, 0)],
)
@pytest.mark.parametrize("value", [0.002, 0.02])
def test_the_air_offset_is_removed_only_where_there_is_air(load, radius, air, removed, value):
    geometry = parallel((64, 64), 60, bins=BINS)
    values = value * disc_chords(geometry, radius).numpy() + air + noise((60, BINS), 0.002)
    scan = load(values, geometry, offset=0, signal="line_integrals")
    np.testing.assert_allclose(scan.sinogram, values - removed, atol=5e-4)
    assert step(scan, "air_offset")["source"].startswith(
        "not determined" if radius > 30 else "estimated"
    )


def test_stripes_are_removed(load):
    # On a slope a median is off by the step between bins, so these are as fine as a real scan's.
    geometry = parallel((64, 64), 120, bins=4 * BINS, bin_size=0.25)
    stripes = np.zeros(4 * BINS)
    stripes[[100, 160, 244]] = 0.2, -0.2, 0.15
    scan = load(discs(geometry) + stripes, geometry, offset=0, rings=True)
    assert np.abs((scan.sinogram.numpy() - discs(geometry)).mean(0)).max() < 0.05


def test_beam_hardening_is_undone_by_its_polynomial(load):
    geometry = parallel((64, 64), 30, bins=BINS)
    hardened = (np.sqrt(1 + 0.8 * discs(geometry).astype(float)) - 1) / 0.4
    scan = load(hardened, geometry, offset=0, beam_hardening=[1, 0.2])
    np.testing.assert_allclose(scan.sinogram, discs(geometry), atol=1e-5)


def test_the_full_htc_scan_matches_its_reference_in_orientation_and_value(qct_data):
    scan = qct.load_scan(qct_data / "htc2022/htc2022_ta_full.mat", views="::2")
    assert (scan.geometry.shape, scan.length_unit) == ((512, 512), "mm")
    assert step(scan, "air_offset")["value"] == pytest.approx(0.015, abs=0.002)
    stored = scipy.io.loadmat(qct_data / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    image, reference = (
        torch.nn.functional.avg_pool2d(values[None].float(), 4)[0]
        for values in (reconstructed(scan), torch.tensor(stored / scan.geometry.pixel_size))
    )
    # Not every view sees the corners, and the reference has a false 0.006/mm there.
    seen = torch.hypot(*torch.meshgrid(2 * [torch.linspace(-1, 1, 128)], indexing="ij")) < 1
    assert (image - reference)[seen].norm() / reference[seen].norm() < 0.05
    acrylic = reference > 0.025
    assert float(image[acrylic].mean() / reference[acrylic].mean()) == pytest.approx(1, rel=0.02)


def test_the_tooth_from_every_sixth_view(qct_data):
    middle = {"slices": 0, "size": 384, "pixel_size": 1}  # all of the tooth, and less air
    full = qct.load_scan(qct_data / "tooth.h5", **middle)
    assert step(full, "axis")["column"] == pytest.approx(295.3, abs=1)
    sparse = qct.load_scan(qct_data / "tooth.h5", views="::6", **middle)
    assert sparse.geometry.offset == full.geometry.offset
    reference = reconstructed(full)
    ours, fbp, sart = (
        (reconstructed(sparse, method) - reference).norm() for method in ("qubo", "fbp", "sart")
    )
    assert ours < min(fbp, sart)
