"""Stray hits, frames without beam, drift and odd air, against the exact line integrals."""

import warnings

import imperfect
import numpy as np
import pytest
import torch
from oracles import parallel

import qct_torch as qct
from qct_torch.scans.formats.numpy_files import save_scan

OFF = dict.fromkeys(("zingers", "blank_frames", "drift"), False)
FAN = (300, 100)
both_beams = pytest.mark.parametrize("fan", [None, FAN], ids=["parallel", "fan"])


def exact(views=180, fan=None, bins=128, **options):
    angles = np.arange(views) * (360 if fan else 180) / views
    return imperfect.integrals(angles, bins * 11 // 8 if fan else bins, fan=fan, **options)


def pin(angles_deg, x, y, radius, value):
    angles = np.deg2rad(angles_deg)[:, None]
    distance = np.arange(128) - 63.5 - x * np.cos(angles) - y * np.sin(angles)
    return 2 * value * np.sqrt(np.clip(radius**2 - distance**2, 0, None))


def step(scan, name):
    return next(step for step in scan.steps if step["name"] == name)


def error(scan, method="fbp", small=False):
    projector = qct.Projector(scan.geometry)
    image = qct.reconstruct(scan.sinogram, projector, method, weights=scan.weights).image
    return imperfect.error(image, scan.geometry, small)


@pytest.fixture
def load(tmp_path):
    warnings.simplefilter("error", UserWarning)  # pytest restores the filters after each test

    def load(data, flats=None, darks=None, fan=None, **options):
        keys = {"beam": "parallel", "offset": 0}
        if fan:
            keys |= {"beam": "fan", "source_distance": fan[0], "detector_distance": fan[1]}
            keys["bin_size"] = 1
        if "angles" not in options:
            keys["arc"] = 360 if fan else 180
        if flats is None:
            np.save(path := tmp_path / "scan.npy", data)
            keys["darks"] = darks
        else:
            theta = np.arange(len(data))
            path = imperfect.write_exchange(tmp_path / "scan.h5", data, flats, darks, theta)
        return qct.load_scan(path, **keys | options)

    return load


def assert_untouched(load, *arrays, **options):
    on, off = load(*arrays, **options), load(*arrays, **options, **OFF)
    assert torch.equal(on.sinogram, off.sinogram)
    assert on.weights is off.weights or torch.equal(on.weights, off.weights)


def test_one_zinger_does_not_steer_the_default_method(load):
    data, flats, darks = imperfect.counts(exact(60, bins=64, small=True))
    data[20, 0, 30] = 65535
    scan = load(data, flats, darks)
    assert scan.counts["zingers"] == [1] and scan.weights[20, 30] == 0
    assert error(scan, "qubo", small=True) < imperfect.RIGHT
    assert load(data, flats, darks, zingers=False).weights[20, 30] > 6


@both_beams
@pytest.mark.parametrize("views", [8, 20, 180])
@pytest.mark.parametrize("as_counts", [True, False])
def test_zingers_are_masked_alone_and_in_clusters(load, fan, views, as_counts):
    truth = exact(views, fan)
    data, flats, darks = imperfect.counts(truth)
    hit = np.zeros(truth.shape, bool)
    hit[0, 70] = hit[-1, 0] = hit[2, 40:45] = hit[4:7, 80:83] = True
    hit[1, 10:30] = True
    hit |= np.random.default_rng(1).random(hit.shape) < 0.003
    data[:, 0][hit] = 65535
    arrays = (data, flats, darks) if as_counts else (-np.log((data[:, 0] - 100) / 1e4),)
    scan = load(*arrays, fan=fan)
    np.testing.assert_array_equal(scan.weights == 0, hit)
    assert np.abs(scan.sinogram.numpy() - truth)[2:].max() < 0.3


@pytest.mark.parametrize(("views", "change"), [(180, -0.8), (60, -0.7), (20, -1.2), (20, 6)])
def test_outliers_that_stay_darker_than_air_are_masked(load, views, change):
    values = exact(views) + np.random.default_rng(0).normal(0, 0.01, (views, 128))
    values[7, 60] += change
    assert (load(values).weights == 0).nonzero().tolist() == [[7, 60]]


@pytest.mark.parametrize("frames", [1, 2, 5])
@pytest.mark.parametrize("field", [1, 2], ids=["flats", "darks"])
def test_a_zinger_in_a_flat_or_a_dark_draws_no_ring(load, field, frames):
    arrays = list(imperfect.counts(exact()))
    arrays[field] = arrays[field][:frames]
    arrays[field][-1, 0, [30, 31, 70]] = 65535
    scan = load(*arrays)
    assert scan.counts["zingers"] == [3] and error(scan) < imperfect.RIGHT


def test_a_keen_bin_in_a_single_flat_is_kept(load):
    gain = np.where(np.arange(128) == 70, 1.6, 1)
    data, flats, darks = imperfect.counts(exact(), beam=1e4 * gain)
    assert_untouched(load, data, flats[:1], darks[:1])


@pytest.mark.parametrize(
    "angles",
    [np.arange(8) * 22.5, np.arange(30) * 6, np.arange(180), np.arange(90) * 111.246 % 180],
)
@pytest.mark.parametrize(("radius", "value"), [(0.5, 2), (1, 1), (3, 0.3), (1.5, -0.015)])
def test_beads_pins_and_pores_survive(load, angles, radius, value):
    places = [(0, 0), (30, -20), (-35, 5), (-12, 5), (10, 5)]
    values = imperfect.integrals(angles) + sum(pin(angles, *at, radius, value) for at in places)
    options = {"angles": angles.tolist(), "angle_unit": "degrees"}
    assert_untouched(load, values, **options)
    assert_untouched(load, *imperfect.counts(values, beam=5e4), **options)


@both_beams
@pytest.mark.parametrize("views", [6, 30, 180])
@pytest.mark.parametrize(("bins", "offset"), [(128, 0), (96, 0), (80, 0), (48, 0), (72, -22)])
def test_sound_scans_are_untouched_even_without_air(load, fan, views, bins, offset):
    values = exact(views, fan, bins, offset=offset)
    assert_untouched(load, values, fan=fan)
    assert_untouched(load, *imperfect.counts(values), fan=fan)
    # So few photons leave a stray ray just above the dark level, which is rightly masked.
    dim = imperfect.counts(values, beam=200)
    on, off = (load(*dim, fan=fan, **keys).sinogram.numpy() for keys in ({}, OFF))
    assert (np.abs(off - values)[np.abs(on - off) > 0] > 2).all()


def test_measured_scans_lose_only_the_one_zinger_of_the_tooth(qct_data):
    assert_untouched(qct.load_scan, qct_data / "htc2022/htc2022_ta_full.mat", offset=0)
    on, off = (qct.load_scan(qct_data / "tooth.h5", offset=0, **keys) for keys in ({}, OFF))
    assert (on.sinogram != off.sinogram).nonzero().tolist() == [[0, 152, 289]]


@both_beams
@pytest.mark.parametrize("blank", [range(6), range(140, 180), [17, 90, 91], range(60, 180)])
@pytest.mark.parametrize("form", ["dark", "zeros", "no flats", "line integrals"])
def test_frames_without_beam_are_left_out(load, fan, blank, form):
    truth, blank = exact(fan=fan), list(blank)
    data, flats, darks = imperfect.counts(truth)
    data[blank] = 0 if form == "zeros" else np.random.default_rng(2).poisson(100, data[blank].shape)
    arrays = {"no flats": (data[:, 0],), "line integrals": (truth * (data[:, 0] > 300),)}
    with pytest.warns(UserWarning) as words:
        scan = load(*arrays.get(form, (data, flats, darks)), fan=fan)
    assert f"{len(blank)} of 180 frames show no beam" in str(words[0].message)
    assert step(scan, "blank_frames")["left_out"] == blank
    assert np.abs(scan.sinogram.numpy() - np.delete(truth, blank, 0)).max() < 0.2


@pytest.mark.parametrize(
    ("views", "blank", "level"), [(180, range(6), 100), (360, range(320, 360), 0)]
)
def test_the_axis_is_found_without_the_blank_frames(load, views, blank, level):
    data, flats, darks = imperfect.counts(imperfect.integrals(range(views), offset=5))
    data[blank] = np.random.default_rng(2).poisson(level, data[blank].shape)
    with pytest.warns(UserWarning, match="no beam"):
        scan = load(data, flats, darks, arc=views, offset=None)
    warnings.filterwarnings("ignore", "The scan lacks 6°")  # as it now does
    assert scan.geometry.offset == pytest.approx(5, abs=0.2) and error(scan) < imperfect.RIGHT


@both_beams
@pytest.mark.parametrize("options", [{"signal": "counts", "darks": 100}, {}])
@pytest.mark.parametrize("course", ["falling", "refilled", "flickering"])
def test_a_drifting_beam_is_followed(load, fan, options, course):
    beam = {
        "falling": np.linspace(1e4, 5e3, 180),
        "refilled": 1e4 - np.arange(180) % 70 * 50,
        "flickering": np.random.default_rng(3).uniform(5e3, 1e4, 180),
    }[course]
    truth = exact(fan=fan)
    data = np.random.default_rng(0).poisson(100 + beam[:, None] * np.exp(-truth))
    with pytest.warns(UserWarning, match="no flats"):
        scan = load(data, fan=fan, **options)
    assert np.abs((scan.sinogram.numpy() - truth).mean(1)).max() < 0.05


@both_beams
@pytest.mark.parametrize("beam", [5500, 7000, 15000])
def test_air_is_brought_to_zero(load, fan, beam):
    _, flats, darks = imperfect.counts(exact(fan=fan))
    scan = load(imperfect.counts(exact(fan=fan), beam=beam)[0], flats, darks, fan=fan)
    assert step(scan, "air_offset")["value"] == pytest.approx(np.log(1e4 / beam), abs=0.01)
    assert np.abs((scan.sinogram.numpy() - exact(fan=fan)).mean(1)).max() < 0.015
    assert fan or error(scan) < imperfect.RIGHT


@pytest.mark.parametrize(("bins", "offset"), [(48, 0), (72, -22)])
def test_counts_with_little_air_are_not_taken_for_line_integrals_in_silence(load, bins, offset):
    with pytest.warns(UserWarning, match="flats="):
        load(imperfect.counts(exact(bins=bins, offset=offset))[0][:, 0])


@pytest.mark.parametrize(("bins", "offset"), [(128, 0), (72, -20)])
def test_counts_are_known_through_drift_and_many_zingers(load, bins, offset):
    random, truth = np.random.default_rng(0), imperfect.integrals(range(0, 360, 2), bins, offset)
    data = random.poisson(np.linspace(1e4, 3e3, 180)[:, None] * np.exp(-truth))
    data[random.random(data.shape) < 0.02] = 65535
    with pytest.warns(UserWarning, match="no flats"):
        scan = load(data, arc=360, offset=offset)
    assert step(scan, "signal")["taken_as"] == "counts"


@pytest.mark.parametrize("level", [0, 1, 65535])
def test_placeholder_flats_are_set_aside(load, level):
    data, flats, darks = imperfect.counts(exact())
    with pytest.warns(UserWarning) as words:
        scan = load(data, np.full_like(flats[:1], level), 0 * darks[:1])
    assert f"flats hold only {level}" in str(words[0].message)
    assert error(scan) < imperfect.RIGHT


def test_what_cannot_be_mended_gets_a_word(load):
    with pytest.warns(UserWarning, match="mostly negative"):
        load(-exact(60, bins=64, small=True))
    data, flats, darks = imperfect.counts(exact())
    with pytest.warns(UserWarning, match="50% of the rays of detector row 0 are unusable"):
        load(data, flats, darks + np.median(data) - 100)
    with pytest.raises(ValueError, match="rings=100001 is wider than the detector's 128"):
        load(data, flats, darks, rings=100001)


def test_a_slice_reads_the_same_alone_and_a_saved_scan_unchanged(load, tmp_path):
    stack = np.stack([exact(30) * (1 + row / 9) for row in range(9)])
    stack += np.linspace(0, 0.5, 30, dtype=np.float32)[:, None]
    stack[:, 4, 50], stack[:, 9] = -2, 0
    with warnings.catch_warnings(action="ignore"):
        whole, alone = (load(stack, order="sinograms", slices=rows) for rows in (None, 3))
    assert whole.counts["zingers"] == [1] * 9 and step(whole, "drift")["range"] > 0.45
    assert torch.equal(whole.sinogram[3], alone.sinogram)
    save_scan(tmp_path / "saved.npz", stack, parallel((128, 128), 30, bins=128))
    np.testing.assert_array_equal(qct.load_scan(tmp_path / "saved.npz").sinogram, stack)
