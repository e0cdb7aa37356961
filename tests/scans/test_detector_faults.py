"""Stuck, dead, unlit and saturated pixels, and flats that changed."""

import h5py
import numpy as np
import pytest
import torch
from bench_top import (
    BEAM,
    CONE,
    DARK,
    PARALLEL,
    RIGHT,
    STUCK,
    cone_frames,
    exposed,
    load,
    parallel_frames,
    write,
    write_npz,
)

import qct_torch as qct
from qct_torch.data import simulate

LEVELS = {"flats": BEAM + DARK, "darks": DARK}
SOUND = cone_frames()


def masked(scan):
    return (scan.weights == 0).all(-2).numpy()


def test_a_sound_scan_draws_no_word_and_no_mask(tmp_path):
    found = load(write(tmp_path, exposed(SOUND)), **CONE)
    assert not found.said and found.scan.weights.all() and found.error() < 0.105


@pytest.mark.parametrize("method", ["fbp", "qubo"])
def test_pixels_stuck_in_projections_and_flats(tmp_path, method):
    stacks = exposed(SOUND)
    stacks["proj"][:, *STUCK] = stacks["flat"][:, *STUCK] = 65535
    found = load(write(tmp_path, stacks, ("proj", "flat")), darks=DARK, **CONE)
    assert np.array_equal(masked(found.scan).nonzero(), STUCK)
    assert found.error(method) < {"fbp": 0.105, "qubo": 0.075}[method]


@pytest.mark.parametrize("options", [LEVELS, {}])
@pytest.mark.parametrize(("level", "scatter"), [(300, 0), (300, 15), (6000, 2), (65535, 0)])
def test_stuck_pixels_and_a_cluster_without_flats(tmp_path, level, scatter, options):
    stacks, bad = exposed(SOUND), np.zeros((32, 48), bool)
    bad[STUCK] = bad[14:17, 28:33] = True
    stacks["proj"][:, bad] = np.random.default_rng(0).normal(level, scatter, (60, bad.sum()))
    found = load(write(tmp_path, stacks, ("proj",)), **options, **CONE)
    assert np.array_equal(masked(found.scan), bad) and found.error() < RIGHT


def test_a_pixel_that_is_stuck_in_the_flats_alone(tmp_path):
    stacks = exposed(SOUND)
    stacks["flat"][:, *STUCK] = 65535
    assert load(write(tmp_path, stacks), **CONE).error() < 0.105


@pytest.mark.parametrize("options", [{}, {"signal": "counts"}, LEVELS, None])
@pytest.mark.parametrize("rows", [0, 1])
def test_an_unlit_border(tmp_path, options, rows):
    stacks, unlit = exposed(SOUND), np.ones((32, 48), bool)
    unlit[rows:, 2:-2] = False
    for frames in stacks.values():
        frames[:, unlit] = np.random.default_rng(1).poisson(DARK, frames[:, unlit].shape)
    only = ("proj",) if options is not None else stacks
    found = load(write(tmp_path, stacks, only), **options or {}, **CONE)
    assert np.array_equal(masked(found.scan), unlit) and found.error() < 0.11


def test_an_unlit_border_of_one_parallel_row(tmp_path):
    stacks = exposed(parallel_frames(bins=80, offset=1.5))
    stacks["proj"][..., :6] = stacks["dark"][0, :, :6]
    found = load(write(tmp_path, stacks, ("proj",)), **PARALLEL)
    assert found.scan.geometry.offset == pytest.approx(1.5, abs=0.11) and found.error() < 0.1


@pytest.mark.parametrize("beam", [1.2, 1.02, 0.8])
@pytest.mark.parametrize(("frames", "keys"), [(SOUND, CONE), (parallel_frames(), PARALLEL)])
def test_saturation_is_named(tmp_path, beam, frames, keys):
    stacks = {name: own.clip(max=16383) for name, own in exposed(frames, beam * 16383).items()}
    said = load(write_npz(tmp_path / "a.npz", stacks), **keys).said
    assert "saturated" in said if beam > 1 else not said


@pytest.mark.parametrize("level", [0, 65535])
def test_dead_rows_are_named_and_bridged(tmp_path, level):
    stacks = exposed(SOUND)
    for name in ("proj", "flat"):
        stacks[name][:, 15:17] = level
    found = load(write(tmp_path, stacks), **CONE)
    assert "Detector rows 15 to 16" in found.said and "flats=" not in found.said
    assert masked(found.scan).sum() == 2 * 48 and found.error() < 0.11


def test_a_dead_row_of_a_parallel_beam_is_interpolated(tmp_path):
    stacks = exposed(parallel_frames(rows=5))
    stacks["proj"][:, 2] = 0
    found = load(write_npz(tmp_path / "a.npz", stacks), slices=2, **PARALLEL)
    assert "Detector rows 2 " in found.said and found.error() < 0.09


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("logarithm", [False, True])
def test_pixels_that_are_never_finite(tmp_path, value, logarithm):
    frames = (exposed(SOUND)["proj"].astype(np.float32) - DARK) / BEAM
    frames = -np.log(frames) if logarithm else frames
    frames[:, *STUCK] = value
    found = load(write(tmp_path, {"proj": frames}), **CONE)
    assert np.array_equal(masked(found.scan).nonzero(), STUCK) and found.error() < 0.105


@pytest.mark.parametrize("beam", [1e3, 1e4, 6e4])
@pytest.mark.parametrize(
    "discs",
    [
        [(0, 0, 1, 2), (1.5, -1, 23, 0.02)],  # a dense wire on the axis
        [(0, 0, 3, 1.5)],
        [(0.3, 0, 4, 0.4)],
        [(0, 0, 24, 0.5), (0, 0, 23, -0.5)],  # a thin centred tube
        [(0, 0, 28, 0.12), (5, 5, 4, 0.1)],  # it lets a thousandth through
    ],
)
def test_steady_shadows_are_no_bad_pixels(tmp_path, discs, beam):
    stacks = exposed(parallel_frames(discs=discs), beam)
    found = load(write_npz(tmp_path / "a.npz", stacks), **PARALLEL)
    assert found.scan.counts["dead_bins"] == [0]


@pytest.mark.parametrize("name", ["shepp_logan", "head", "binary"])
@pytest.mark.parametrize("as_counts", [False, True])
def test_exact_data_draw_no_word_and_no_mask(tmp_path, name, as_counts):
    y = simulate(name, "clinical", size=64, views=40, beam="parallel", noise=0).sinogram.numpy()
    np.save(tmp_path / "a.npy", (50_000 * np.exp(-3 * y / y.max())).round() if as_counts else y)
    found = load(tmp_path / "a.npy", **PARALLEL)
    assert not found.said and found.scan.counts["dead_bins"] == [0]


def drifting_flats(passing=1):
    times = np.r_[[0] * 10, np.linspace(0, 1, 90), [passing] * 10][:, None, None]
    times[10:100] *= passing
    light = BEAM * (1 + 0.2 * np.sin(2 * np.pi * (np.arange(64) - 3 * times) / 16))
    light[10:100] *= np.exp(-parallel_frames())
    random = np.random.default_rng(0)
    frames = random.poisson(DARK + light).astype(np.uint16)
    darks = random.poisson(DARK, (5, 1, 64)).astype(np.uint16)
    return {"proj": frames[10:100], "before": frames[:10], "after": frames[100:], "dark": darks}


@pytest.mark.parametrize("passing", [0, 1])
def test_nxtomo_flats_are_interpolated_if_they_differ(tmp_path, passing):
    stacks = drifting_flats(passing)
    with h5py.File(tmp_path / "a.nx", "w") as file:
        frames = [stacks[name] for name in ("dark", "before", "proj", "after")]
        file["entry/instrument/detector/data"] = np.concatenate(frames)
        file["entry/instrument/detector/image_key"] = np.repeat([2, 1, 0, 1], [*map(len, frames)])
        file["entry/sample/rotation_angle"] = np.r_[[0] * 15, 0:180:2, [180] * 10]
    found = load(tmp_path / "a.nx")
    assert ("interpolated_sets" in found.step("flat_field")) == passing
    assert found.error() < 0.095 and not found.said


def test_the_views_tell_which_of_a_folders_flats_came_first(tmp_path):
    stacks = drifting_flats()
    stacks |= {f"flat_{name}": stacks[name] for name in ("before", "after")}
    only = ("proj", "dark", "flat_before", "flat_after")
    assert load(write(tmp_path, stacks, only), **PARALLEL).error() < 0.095


def test_fdk_bridges_a_masked_row_from_python():
    geometry = qct.ConeBeam(
        shape=(32, 48, 48),
        angles=np.arange(60) * np.pi / 30,
        bins=48,
        detector_rows=32,
        bin_size=2,
        source_distance=96,
        detector_distance=96,
    )
    y = torch.from_numpy(SOUND.swapaxes(0, 1).copy())
    weights = torch.ones_like(y)
    weights[15] = weights[20, :, 10:30] = 0
    whole = qct.fbp(y, geometry)
    assert (qct.fbp(y * weights, geometry, weights=weights) - whole).norm() < 0.03 * whole.norm()
