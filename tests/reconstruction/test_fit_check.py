"""The warning that an image does not explain its data."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from imperfect import integrals
from oracles import disc_chords

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.reconstruction.fit_check import PoorFitWarning

HALF_TURN = np.arange(60) * 3.0
METHODS = [("fbp", {}), ("sart", {}), ("qubo", {"rounds": 0}), ("qubo", {"rounds": 20})]
each_method = pytest.mark.parametrize(("method", "options"), METHODS)


def scan(degrees=HALF_TURN, offset=0, fan=None):
    fields = {"shape": (64, 64), "bins": 64, "angles": np.deg2rad(degrees), "offset": offset}
    geometry = qct.ParallelBeam(**fields)
    if fan:
        geometry = qct.FanBeam(**fields, source_distance=fan[0], detector_distance=fan[1])
    return torch.from_numpy(integrals(degrees, 64, offset, small=True, fan=fan)), geometry


def doubts(sinogram, geometry, method="fbp", **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        qct.reconstruct(sinogram, qct.Projector(geometry, "strip"), method, **options)
    return [str(each.message) for each in caught if each.category is PoorFitWarning]


@each_method
def test_the_axis_given_as_a_column_draws_one_warning(method, options):
    sinogram, geometry = scan(offset=-4)
    assert not doubts(sinogram, geometry, method, **options)
    batch = torch.stack([0 * sinogram, sinogram, sinogram])
    (message,) = doubts(batch, replace(geometry, offset=27.5), method, **options)
    assert "offset= counts bins from the detector's middle" in message


@each_method
@pytest.mark.parametrize(
    ("fan", "factor", "hint"),
    [((100, 20), -1, "angles negated"), (None, np.pi / 180, "degrees are radians")],
)
def test_wrong_angles_are_named(fan, factor, hint, method, options):
    sinogram, geometry = scan(HALF_TURN * (2 if fan else 1), fan=fan)
    wrong = replace(geometry, angles=factor * np.array(geometry.angles))
    assert not doubts(sinogram, geometry, method, **options)
    assert hint in doubts(sinogram, wrong, method, **options)[0]


def test_a_wrong_sign_and_a_small_grid_spoil_only_a_method_that_fits():
    sinogram, geometry = scan()
    for spoilt in [(-sinogram, geometry), (sinogram, replace(geometry, shape=(36, 36)))]:
        assert doubts(*spoilt, "sart", extend=False)
        assert not doubts(*spoilt, "fbp")


@each_method
def test_an_object_that_was_allowed_to_be_wider_draws_no_warning(method, options):
    geometry = replace(scan()[1], shape=(48, 48), bins=48)
    assert not doubts(torch.from_numpy(integrals(HALF_TURN, 48)), geometry, method, **options)


def test_too_few_iterations_draw_a_warning():
    geometry = scan()[1]
    assert "too few" in doubts(disc_chords(geometry, 3), geometry, "sart", iterations=1)[0]


@each_method
@pytest.mark.parametrize("degrees", [HALF_TURN[::15], HALF_TURN / 9], ids=["few", "narrow"])
@pytest.mark.parametrize("noise", [0, 0.2])
def test_streaks_and_noise_draw_no_warning(degrees, noise, method, options):
    sinogram, geometry = scan(degrees)
    draws = torch.randn(sinogram.shape, generator=torch.Generator().manual_seed(0))
    assert not doubts(sinogram + noise * draws, geometry, method, **options)


@pytest.mark.parametrize("radius", [1, 2, 4, 8])
def test_an_object_finer_than_the_coarse_grid_draws_no_warning(radius):
    geometry = replace(scan(HALF_TURN[::6])[1], shape=(128, 128), bins=128)
    assert not doubts(disc_chords(geometry, radius, (21, -9)), geometry)


def test_rays_count_by_their_weight():
    sinogram, geometry = scan(HALF_TURN[::3])
    weights = torch.ones_like(sinogram)
    sinogram[5:10], weights[5:10] = 0, 0
    assert doubts(sinogram, geometry, "sart")
    assert not doubts(sinogram, geometry, "sart", weights=weights)


@each_method
@pytest.mark.parametrize("case", ["paper", "clinical"])
def test_the_simulated_cases_draw_no_warning(case, method, options):
    made = simulate("shepp_logan", case, size=32)
    assert not doubts(made.sinogram, made.projector.geometry, method, **options)


@pytest.mark.parametrize("name", ["tooth.h5", "htc2022/htc2022_07a_limited.mat"])
def test_measured_scans_draw_no_warning(qct_data, name):
    loaded = qct.load_scan(qct_data / name, slices=0, binning=8, views="::4")
    for method, options in METHODS:
        assert not doubts(
            loaded.sinogram, loaded.geometry, method, weights=loaded.weights, **options
        )
