"""Each estimate is right, or says that the data do not determine it."""

from functools import partial

import numpy as np
import pytest
from bench_top import (
    BALLS,
    CONE,
    DISCS,
    PARALLEL,
    cone_frames,
    exposed,
    load,
    parallel_frames,
    write,
    write_npz,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def scanned(tmp_path):
    def loaded(frames, seed=0, photons=10_000, **keys):
        usual = CONE if frames.shape[1:] == (32, 48) else PARALLEL
        return load(write_npz(tmp_path / "a.npz", exposed(frames, photons, seed)), **usual | keys)

    return loaded


FAINT = [(x, y, radius, value / 100) for x, y, radius, value in DISCS]
WIDE = [(4 * x, 4 * y, 4 * radius, value / 200) for x, y, radius, value in DISCS]


@pytest.mark.parametrize(
    ("discs", "views", "bins", "arc", "tolerance"),
    [
        (FAINT, 180, 64, 180, None),
        (WIDE, 360, 256, 180, None),
        ([(20, -10, 0.4, 1)], 60, 64, 180, 0.3),
        ([(20, -10, 0.4, 1)], 60, 64, 360, 0.3),
        ([(80, -40, 3, 0.2)], 60, 512, 180, 0.3),
        ([], 90, 64, 180, None),
    ],
)
def test_the_axis_is_found_or_doubted(scanned, discs, views, bins, arc, tolerance):
    frames = parallel_frames(np.arange(views) * arc / views, discs or [(0, 0, 1, 0)], 1, bins, 2)
    for seed in range(4):
        found = scanned(frames, seed, arc=arc)
        is_doubted = "rotation axis" in found.said
        assert is_doubted == ("not determined" in found.step("axis")["source"])
        is_near = abs(found.scan.geometry.offset - 2) <= (tolerance or 0.5)
        assert is_near if tolerance else is_near or is_doubted


def test_noise_does_not_move_a_centred_axis(scanned):
    plate = [(x, 3, 1, 0.08) for x in range(-24, 25, 2)]
    frames = parallel_frames(np.arange(60) * 3, plate)
    assert [scanned(frames, seed).scan.geometry.offset for seed in range(8)] == [0] * 8


@pytest.mark.parametrize("degrees", [2, -1, 0])
@pytest.mark.parametrize("arc", [180, 360])
def test_a_leaning_axis_of_a_parallel_beam_is_stood_upright(scanned, degrees, arc):
    tilt = np.deg2rad(degrees)
    frames = parallel_frames(np.arange(90) * arc / 90, rows=64, offset=1.5, tilt=tilt)
    found = scanned(frames, arc=arc)
    assert found.step("axis")["tilt"] == pytest.approx(tilt, rel=0.1) and not found.said
    assert found.error() < 0.09 + 0.02 * (arc == 360)
    one = scanned(frames, arc=arc, slices=[60, 3]).scan.sinogram
    assert one.equal(found.scan.sinogram[[60, 3]])


def test_a_leaning_axis_through_balls(scanned):
    far = {"source_distance": 1e6, "detector_distance": 0, "bin_size": 1, "detector_rows": 48}
    far["balls"] = [(1, -1, 0, 20, 0.02), (6, 4, 12, 4, 0.06), (-7, -3, -13, 3, 0.08), BALLS[3]]
    frames = cone_frames(np.arange(90) * 2, tilt=0.04, **far)
    bright = partial(scanned, photons=6e4)
    found, upright = bright(frames), bright(cone_frames(np.arange(90) * 2, **far))
    assert found.step("axis")["tilt"] == pytest.approx(0.04, rel=0.2)
    left, whole = (
        (own.image() - upright.image()).norm() for own in (found, bright(frames, tilt=0))
    )
    assert left < 0.6 * whole


def test_a_tilt_that_few_views_cannot_show_is_not_called_small(scanned):
    few, many = (scanned(cone_frames(np.arange(n) * 360 / n)).step("axis") for n in (10, 60))
    assert "not determined" in few["tilt_source"] and many["tilt_source"] == "too small"


@pytest.mark.parametrize("height", [10, -12, 0])
def test_the_orbits_plane_is_found(scanned, height):
    balls = [(x, y, z - height, radius, value) for x, y, z, radius, value in BALLS]
    frames = cone_frames(balls=balls, row_offset=height)
    found = scanned(frames)
    assert found.scan.geometry.row_offset == pytest.approx(height, abs=1.5) and not found.said
    assert "opposite rays" in found.step("axis")["row_offset_source"]
    assert ("orbit's plane" in scanned(frames, row_offset=0).said) == bool(height)


def test_a_centred_ball_leaves_the_orbit_open(scanned):
    found = scanned(cone_frames(balls=[(0, 0, 0, 12, 0.03)]))
    assert "not determined" in found.step("axis")["row_offset_source"] and not found.said


@pytest.mark.parametrize("arc", [360, 200])
@pytest.mark.parametrize("height", [1000, 1e9])
def test_an_orbit_beside_the_detector_is_named(scanned, height, arc):
    frames = cone_frames(np.arange(60) * arc / 60)
    assert "row_offset=" in scanned(frames, row_offset=height, arc=arc).said


CREEP, WOBBLE = np.linspace(-2, 2, 60), np.random.default_rng(0).normal(size=(2, 60))


@pytest.mark.parametrize(
    ("shifts", "along"),
    [
        ((CREEP, 0), "the bins."),
        ((0, CREEP), "the rows."),
        (WOBBLE, "the bins and rows"),
        ((0, 2 * WOBBLE[0]), "the rows."),
        ((3 * (CREEP > 0.5), 0), "the bins."),
    ],
)
def test_movement_in_a_cone_is_named(scanned, shifts, along):
    said = scanned(cone_frames(shifts=shifts)).said
    assert "movement" in said and along in said


@pytest.mark.parametrize(
    ("arc", "shifts"), [(180, WOBBLE[0]), (360, CREEP), (180, 3.0 * (CREEP > 0))]
)
def test_movement_in_one_parallel_row_is_named(scanned, arc, shifts):
    frames = parallel_frames(np.arange(60) * arc / 60, offset=shifts)
    assert "movement" in scanned(frames, arc=arc).said


@pytest.mark.parametrize("seed", range(12))
def test_still_objects_draw_no_word(scanned, seed):
    random = np.random.default_rng(seed)
    count, views = random.integers(1, 8), random.choice([24, 36, 90])
    balls = random.uniform([-11, -11, -9, 1.5, 0.02], [11, 11, 9, 6, 0.15], (count, 5))
    assert not scanned(cone_frames(np.arange(views) * 360 / views, balls=balls), seed).said
    discs = balls[:, [0, 1, 3, 4]] * [1.5, 1.5, 1, 1]
    assert not scanned(parallel_frames(np.arange(views) * 180 / views, discs), seed).said


@pytest.mark.parametrize(("scale", "radius", "photons"), [(1, 50, 1e4), (2, 60, 1e4), (8, 48, 1e3)])
def test_a_bath_is_not_taken_for_air(scanned, scale, radius, photons):
    discs = np.array([(0, 0, radius, 0.005), (5, 3, 10, 0.03), (-9, -9, 4, 0.03)])
    frames = parallel_frames(discs=discs * [scale, scale, scale, 1 / scale], bins=64 * scale)
    for seed in range(6):
        assert scanned(frames, seed, photons, offset=0).step("air_offset")["value"] == 0


@pytest.mark.parametrize("bins", [54, 96])
def test_a_weaker_beam_is_corrected_with_a_word_if_little_air_shows(scanned, bins):
    found = scanned(parallel_frames(bins=bins) + 0.4)
    assert found.step("air_offset")["value"] == pytest.approx(0.4, abs=0.01)
    assert ("as bright as the flats" in found.said) == (bins == 54)


@pytest.mark.parametrize(
    ("frames", "keys"),
    [
        (lambda steps: cone_frames(steps * 360), CONE),
        (lambda steps: parallel_frames(steps * 360, offset=1.3), PARALLEL | {"arc": 360}),
        (lambda steps: parallel_frames(steps * 180, offset=1.3), PARALLEL),
    ],
)
def test_a_closing_frame_is_left_out(tmp_path, frames, keys):
    stacks = exposed(frames(np.arange(37) / 36))
    closed = load(write(tmp_path / "a", stacks), **keys)
    plain = load(write(tmp_path / "b", stacks | {"proj": stacks["proj"][:-1]}), **keys)
    assert "repeats the first" in closed.said and not plain.said
    assert closed.scan.geometry == plain.scan.geometry
    assert closed.scan.sinogram.equal(plain.scan.sinogram)
