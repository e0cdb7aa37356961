"""An object wider than the detector or the image."""

import numpy as np
import pytest
import torch
from imperfect import error, integrals

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.reconstruction import enlarged_grid

pytestmark = pytest.mark.slow

FAN = (200, 100)


def scan(bins=48, fan=None, size=None, offset=0, small=False):
    angles = np.arange(90) * (4.0 if fan or offset else 2.0)
    size = size or (round(bins / 1.5) if fan else bins)
    keys = {"shape": (size, size), "angles": np.deg2rad(angles), "bins": bins, "offset": offset}
    distances = dict(zip(("source_distance", "detector_distance"), fan or (), strict=False))
    geometry = (qct.FanBeam if fan else qct.ParallelBeam)(**keys, **distances)
    A = qct.Projector(geometry)
    return torch.from_numpy(integrals(angles, bins, offset, small, fan)), A


@pytest.mark.parametrize("method", ["fbp", "qubo"])
@pytest.mark.parametrize(
    "keys", [{}, {"bins": 72, "fan": FAN}, {"bins": 32, "offset": -9, "size": 50}], ids=str
)
def test_a_wide_object_is_allowed_for(method, keys):
    y, A = scan(**keys)
    plain, extended = (qct.reconstruct(y, A, method, extend=on) for on in (False, True))
    assert error(extended.image, A.geometry, within=23) < 0.3
    assert error(plain.image, A.geometry, within=23) > 0.5
    assert extended.settings["extent"] > 46 and plain.settings["extent"] == 0


def test_a_small_image_of_a_whole_scan_is_right():
    y, A = scan(64, size=24, small=True)
    assert error(qct.reconstruct(y, A).image, A.geometry, small=True) < 0.12


def test_fbp_continues_the_views_on_a_grid_that_holds_the_object():
    y, A = scan(size=100)
    assert error(qct.reconstruct(y, A, "fbp").image, A.geometry, within=23) < 0.3
    assert qct.reconstruct(y, A, rounds=0).settings["extent"] == 0


def test_each_slice_decides_alone_and_callers_see_their_grid():
    wide, A = scan()
    batch, shapes = torch.stack([wide, A(torch.rand(48, 48)), wide]), set()
    options = {"rounds": 3, "uncertainty": True, "start": torch.full((48, 48), 0.01)}
    result = qct.reconstruct(batch, A, callback=lambda s: shapes.add(s.image.shape[1:]), **options)
    assert [extent > 0 for extent in result.settings["extent"]] == [True, False, True]
    assert shapes == {(48, 48)} and result.uncertainty.shape == (3, 48, 48)
    assert (result.start == options["start"]).all()
    for image, y in zip(result.image, batch, strict=True):
        assert torch.equal(image, qct.reconstruct(y, A, **options).image)


@pytest.mark.parametrize("method", ["fbp", "qubo"])
@pytest.mark.parametrize("keys", [{}, {"bins": 72, "fan": FAN}], ids=str)
def test_an_image_that_fills_its_square_is_left_alone(method, keys):
    A, options = scan(**keys)[1], {"rounds": 0} if method == "qubo" else {}
    noise = torch.rand(48, 48, generator=torch.Generator().manual_seed(0))
    frame = torch.nn.functional.pad(torch.zeros(44, 44), (2, 2, 2, 2), value=1.0)
    y = A(torch.stack([torch.ones(48, 48), noise, frame]))
    assert qct.reconstruct(y, A, method, **options).settings["extent"] == [0, 0, 0]


def test_a_large_grid_grows_by_a_bounded_share():
    geometry = qct.ParallelBeam(shape=(2048, 2048), angles=[0], bins=2048)
    assert enlarged_grid.enlarged(geometry, 3072).shape == (3072, 3072)


@pytest.mark.parametrize("case", ["paper", "clinical"])
@pytest.mark.parametrize("keys", [{}, {"beam": "parallel", "arc": 60}, {"photons": 100}], ids=str)
def test_simulated_cases_are_left_alone(case, keys):
    for image in ("shepp_logan", "abdomen", np.random.default_rng(0).random((32, 32))):
        made = simulate(image, case, size=32, **keys)
        result = qct.reconstruct(made.sinogram, made.projector, "fbp", weights=made.weights)
        assert result.settings["extent"] == 0


def test_an_enlarged_image_that_does_not_fit_says_why_it_grew(monkeypatch):
    monkeypatch.setattr("qct_torch.memory._ALWAYS_FITS", 0)
    y, A = scan()
    monkeypatch.setattr("qct_torch.memory.available", lambda: 0)
    with pytest.raises(MemoryError, match="extend=false"):
        qct.reconstruct(y, A)
