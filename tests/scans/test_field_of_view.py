"""The axis of imperfect scans, and the image of a half-acquisition."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from imperfect import DARK_LEVEL, RIGHT, counts, error, integrals, write_exchange

import qct_torch as qct
from qct_torch import cli
from qct_torch.scans import axis

FAN = {"beam": "fan", "source_distance": 200, "detector_distance": 20, "bin_size": 1}


def step(scan, name):
    return next((step for step in scan.steps if step["name"] == name), None)


def image_of(scan, method="fbp"):
    projector = qct.Projector(scan.geometry)
    return qct.reconstruct(scan.sinogram, projector, method, weights=scan.weights).image


@pytest.fixture
def write(tmp_path):
    def write(angles, spoil=None, **keys):
        data, flats, darks = counts(integrals(angles, **keys))
        if spoil:
            spoil(data)
        return write_exchange(tmp_path / "scan.h5", data, flats, darks, angles)

    return write


def half_acquisition(write, offset=-10, fan=False):
    return write(np.arange(90) * 4, bins=36, offset=offset, small=True, fan=fan and (200, 20))


@pytest.mark.parametrize("method", ["fbp", "qubo"])
@pytest.mark.parametrize(("offset", "fan"), [(-10, False), (14.3, False), (12, True)])
def test_a_half_acquisition_covers_all_that_was_scanned(write, offset, fan, method):
    scan = qct.load_scan(half_acquisition(write, offset, fan), **FAN if fan else {})
    assert scan.geometry.offset == pytest.approx(offset, abs=0.15)
    assert scan.geometry.shape == 2 * (36 + 2 * round(abs(offset)),)
    assert step(scan, "half_acquisition")["widened"]
    assert error(image_of(scan, method), scan.geometry, small=True) < RIGHT


@pytest.mark.parametrize(
    ("options", "side", "pixel_size"),
    [
        ({"widen": False}, 36, 1),
        ({"size": 28}, 28, 2),
        ({"binning": 2}, 28, 2),
        ({"pixel_size": 0.5}, 112, 0.5),
        ({"size": 40, "pixel_size": 1}, 40, 1),
        ({"geometry": {"size": 36}}, 36, 1),
    ],
)
def test_a_given_grid_is_heeded(write, options, side, pixel_size):
    geometry = qct.load_scan(half_acquisition(write), **options).geometry
    assert (geometry.shape, geometry.pixel_size) == ((side, side), pixel_size)


def test_a_sound_full_turn_keeps_its_grid(write):
    scan = qct.load_scan(write(np.arange(90) * 4, offset=9))
    assert scan.geometry.shape == (128, 128) and step(scan, "half_acquisition") is None


@pytest.mark.parametrize(
    ("views", "keys", "blank", "level"),
    [
        (180, {"offset": 5}, slice(6), DARK_LEVEL),
        (360, {"offset": 5}, slice(320, None), 0),
        (360, {"offset": -22, "bins": 64}, slice(100, 106), DARK_LEVEL),
    ],
)
def test_frames_without_beam_leave_the_geometry(write, views, keys, blank, level):
    path = write(np.arange(views), lambda data: data[blank].fill(level), **keys)
    scan, kept = qct.load_scan(path), np.delete(np.arange(views), blank)
    assert scan.geometry.offset == pytest.approx(keys["offset"], abs=0.15)
    assert error(image_of(scan), scan.geometry) < RIGHT
    chosen = qct.load_scan(path, views="::2").geometry
    np.testing.assert_allclose(np.rad2deg(chosen.angles), kept[kept % 2 == 0])


@pytest.mark.parametrize(("views", "bins"), [(180, 128), (165, 128), (180, 48), (360, 128)])
def test_the_axis_search_bears_zingers_and_a_drifting_beam(write, views, bins):
    def spoil(data):
        if bins == 128:  # drift shows only in air
            data[:] = DARK_LEVEL + (data - DARK_LEVEL) * np.linspace(0.9, 0.6, views)[:, None, None]
        data[[0, 20, -1], 0, [30, 11, 40]] = 65535

    scan = qct.load_scan(write(np.arange(views), spoil, bins=bins, offset=3.3))
    assert scan.geometry.offset == pytest.approx(3.3, abs=0.25)


@pytest.mark.parametrize(("arc", "offset"), [(180, -31.4), (360, 230.2)])
def test_the_axis_is_found_on_a_detector_that_is_searched_coarsely_first(arc, offset):
    angles = np.arange(480) * arc / 480
    fine = [integrals(angles, 100, (offset - part + 2.5) / 6) for part in range(6)]
    geometry = qct.ParallelBeam(shape=(600, 600), angles=np.deg2rad(angles), bins=600)
    found, _ = axis.find_offset([np.stack(fine, -1).reshape(480, 600)], geometry)
    assert found == pytest.approx(offset, abs=0.3)


@pytest.mark.parametrize("stated", [72.5, 9])
def test_a_stated_axis_serves_where_none_can_be_searched_for(tmp_path, stated):
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        entry = file.create_group("entry")
        entry.attrs["NX_class"], entry["definition"] = "NXentry", "NXtomo"
        data, flats, darks = counts(integrals(np.arange(140), offset=9))
        entry["instrument/detector/data"] = np.concatenate([darks, flats, data])
        entry["instrument/detector/image_key"] = [2] * 5 + [1] * 10 + [0] * 140
        entry["instrument/detector/x_rotation_axis_pixel_position"] = stated
        entry["sample/rotation_angle"] = np.r_[np.zeros(15), np.arange(140)]
        entry["sample/rotation_angle"].attrs["units"] = "degree"
    with pytest.warns(UserWarning, match=f"the file's {stated} is taken"):
        assert qct.load_scan(tmp_path / "scan.nx").geometry.offset == 9


@pytest.mark.parametrize("extend", [True, False])
def test_the_command_allows_for_a_wide_object(write, tmp_path, extend):
    path, out = write(np.arange(90) * 2, bins=48), tmp_path / "out"
    cli.main(["reconstruct", str(path), "method=fbp", f"extend={extend}", f"out={out}"])
    wrong = error(tifffile.imread(out / "image.tif"), qct.load_scan(path).geometry, within=23)
    assert (wrong < 0.3) == extend
    assert (json.loads((out / "run.json").read_text())["settings"]["extent"] > 0) == extend


def test_the_tooth_keeps_its_axis_and_its_grid(qct_data):
    scan = qct.load_scan(qct_data / "tooth.h5")
    assert 295 <= step(scan, "axis")["column"] <= 295.6 and scan.geometry.shape == (640, 640)
    result = qct.reconstruct(scan.sinogram, qct.Projector(scan.geometry), "fbp")
    assert result.settings["extent"] == [0, 0]
