import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
from oracles import BALLS, ball_chords, ball_volume, cone

import qct_torch as qct
from qct_torch.config import load_config
from qct_torch.released import present_config
from qct_torch.scans import open_scan, save_scan, source
from qct_torch.scans.formats import arrangement, tiff_files
from qct_torch.scans.formats.recording import Recording, array_stack

KEYS = {"beam": "cone", "bin_size": 2.0, "source_distance": 100.0, "detector_distance": 100.0}
PLAIN = {"signal": "line_integrals", "air_offset": False, "zingers": False}


def scanner(views=48, arc=360, **changes):
    return cone((44, 56, 56), angles=np.deg2rad(np.arange(views) * arc / views), **changes)


def folder(path, geometry, transpose=False, **keys):
    for view, frame in enumerate(ball_chords(geometry).numpy().swapaxes(0, 1) / 20):
        frame = frame.T if transpose else frame
        tifffile.imwrite(path / f"proj_{view:03}.tif", frame, compression="zlib")
    (path / "geometry.json").write_text(json.dumps(KEYS | {"arc": 360} | keys))
    return path


@pytest.fixture
def decoded(monkeypatch):
    names, unpacked = [], tiff_files._unpacked
    monkeypatch.setattr(
        tiff_files, "_unpacked", lambda at, pages: names.append(at.name) or unpacked(at, pages)
    )
    return names


def test_a_saved_cone_and_its_recorded_geometry_read_unchanged(tmp_path):
    geometry = cone((9, 12, 10), row_size=1.7, row_offset=1.5, slice_offset=-2, tilt=0.02, offset=1)
    rays = ball_chords(geometry)
    save_scan(tmp_path / "a.npz", rays, geometry)
    np.save(tmp_path / "a.npy", rays)
    (tmp_path / "run.json").write_text(json.dumps({"geometry": geometry.to_dict()}))
    described = qct.load_scan(tmp_path / "a.npy", geometry=tmp_path / "run.json", **PLAIN)
    for scan in (qct.load_scan(tmp_path / "a.npz"), described):
        assert scan.geometry == geometry and torch.equal(scan.sinogram, rays)
    save_scan(tmp_path / "b.npz", rays, geometry.plane)
    assert [np.load(tmp_path / name)["format_version"] for name in ("a.npz", "b.npz")] == [2, 1]
    fans = qct.load_scan(tmp_path / "a.npz", cone=False)
    assert fans.geometry == geometry.plane and fans.slice_spacing == 0.85


@pytest.mark.parametrize("transpose", [False, True])
def test_binning_joins_rows_and_keeps_the_rays_in_place(tmp_path, transpose):
    truth = scanner(6, offset=2.5, row_offset=-3, row_size=2.2, tilt=0.03)
    keys = {key: getattr(truth, key) for key in ("offset", "row_offset", "row_size", "tilt")}
    path = folder(tmp_path, truth, transpose)
    scan = qct.load_scan(path, binning=3, transpose=transpose, **keys, **PLAIN)
    geometry = scan.geometry
    assert (geometry.shape, geometry.pixel_size, scan.slice_spacing) == ((17, 19, 19), 3, 3)
    assert geometry.slice_offset == pytest.approx(1.1 * geometry.row_offset)
    errors = [
        (20 * scan.sinogram - ball_chords(replace(geometry, row_offset=geometry.row_offset + d)))
        for d in (0, -0.15, 0.15)
    ]
    assert np.argmin([error.norm() for error in errors]) == 0
    assert errors[0].norm() < 0.1 * 20 * scan.sinogram.norm()


def test_the_grid_follows_size_and_pixel_size(tmp_path):
    path = folder(tmp_path, scanner(4), offset=0)
    for options, shape, pixel_size in [
        ({"size": 28}, (22, 28, 28), 2),
        ({"pixel_size": 4}, (11, 14, 14), 4),
        ({"size": [5, 28, 14]}, (5, 28, 14), 2),
    ]:
        geometry = qct.load_scan(path, **options, **PLAIN).geometry
        assert (geometry.shape, geometry.pixel_size) == (shape, pixel_size)
    with pytest.raises(ValueError, match="beam=cone"):
        qct.load_scan(path, beam="fan", tilt=0.1)


def test_slices_bring_the_rows_that_see_them(tmp_path):
    path = folder(tmp_path, scanner(4), offset=0)
    scan = qct.load_scan(path, slices="30:32", **PLAIN)
    assert len(scan.sinogram) < 12 and scan.geometry.slices < 20
    assert torch.allclose(20 * scan.sinogram, ball_chords(scan.geometry), atol=1e-4)
    assert scan.steps[-1]["first_slice"] + scan.geometry.axial[0] == 21.5


@pytest.mark.parametrize(("room", "most"), [(44, 1), (25, 4)])
def test_only_chosen_frames_are_decoded_and_seldom(tmp_path, decoded, monkeypatch, room, most):
    monkeypatch.setattr(arrangement, "_MOST_BUFFERED", room * 4 * 24 * 56)
    truth = scanner(96)
    with open_scan(folder(tmp_path, truth), views="::4", **PLAIN) as opened:
        rays = torch.cat([opened.read(at, at + 4).sinogram for at in range(0, 44, 4)])
    assert torch.allclose(20 * rays, ball_chords(truth)[:, ::4], atol=1e-4)
    views = [0, 1, 94, 95, *most * [*range(0, 96, 4)]]  # the first four may show a closing frame
    assert sorted(decoded) == sorted(f"proj_{view:03}.tif" for view in views)


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads the balls' scan from a file that states these keys, as a vendor's does."""

    def loaded(truth, stated, balls=BALLS, **options):
        rays = ball_chords(truth, balls).numpy() / 20
        rays += np.random.default_rng(0).normal(0, 0.005, rays.shape)
        keys = KEYS | {"bin_size": truth.bin_size, "angle_unit": "radians"} | stated
        notes = {"unverified": ["direction", "offset", "tilt"]}
        data = array_stack(rays.swapaxes(0, 1), tmp_path)
        recording = Recording("vendor", data, geometry=keys, notes=notes)
        monkeypatch.setattr(source, "read_recording", lambda *_: recording)
        scan = qct.load_scan(tmp_path, **PLAIN | options)
        return scan, {step["name"]: step for step in scan.steps}

    return loaded


def negated(geometry):
    return [-angle for angle in geometry.angles]


@pytest.mark.parametrize("tilt", [0, 0.03, -0.015])
def test_the_axis_and_its_tilt_are_found_against_the_files_hints(load, tilt):
    truth = scanner(offset=2.3, tilt=tilt, row_offset=3, row_size=1.6)
    stated = {"angles": truth.angles, "offset": -2.3, "tilt": -0.03}
    scan, steps = load(truth, stated | {"row_offset": 3, "row_size": 1.6})
    assert scan.geometry.offset == pytest.approx(2.3, abs=0.1)
    assert scan.geometry.tilt == pytest.approx(tilt, rel=0.15) == steps["axis"]["tilt"]
    assert scan.geometry.angles == truth.angles


@pytest.mark.parametrize("arc", [360, -215])
def test_a_files_wrong_direction_is_reversed_and_nothing_is_mirrored(load, arc):
    truth = scanner(arc=arc, offset=-1.6)
    scan, steps = load(truth, {"angles": negated(truth)}, size=[22, 22, 22], pixel_size=2)
    assert steps["direction"]["reversed"] and scan.geometry.angles == truth.angles
    volume = qct.reconstruct(20 * scan.sinogram, qct.Projector(scan.geometry), "fbp").image
    expected = ball_volume(scan.geometry)
    mirrors = [expected.flip(axis) for axis in range(3)] + [expected.mT]
    assert (volume - expected).norm() < 0.6 * min((volume - other).norm() for other in mirrors)


def test_what_the_user_gives_wins(load):
    truth = scanner(offset=2.3, tilt=0.03)
    given = {"angles": negated(truth), "angle_unit": "radians", "offset": 2, "tilt": 0}
    with pytest.warns(UserWarning, match="turn the other way"):
        geometry = load(truth, {"angles": truth.angles}, **given)[0].geometry
    assert (list(geometry.angles), geometry.offset, geometry.tilt) == (given["angles"], 2, 0)


def test_a_round_object_leaves_the_direction_as_stated(load):
    truth = scanner()
    scan, steps = load(truth, {"angles": negated(truth)}, balls=[(0, 0, 0, 12, 1.0)])
    assert list(scan.geometry.angles) == negated(truth) and scan.geometry.tilt == 0
    assert "both directions" in steps["direction"]["source"]


def test_a_short_arc_falls_back_on_the_file_and_says_so(load):
    truth = scanner(12, arc=120)
    with pytest.warns(UserWarning, match="arc is too short") as caught:
        scan, _ = load(truth, {"angles": truth.angles, "offset": 1.5, "tilt": 0.01})
    assert len(caught) == 2 and (scan.geometry.offset, scan.geometry.tilt) == (1.5, 0.01)


def test_a_released_runs_settings_read_a_stated_cone_as_fans(load):
    truth = scanner(offset=2.3)
    stated = {"angles": truth.angles, "offset": -2.3, "row_size": 3.0}
    stored = present_config({}, "reconstruct")
    keys = stored.keys() & load_config("scan", "default")
    scan, _ = load(truth, stated, **{key: stored[key] for key in keys})
    assert (scan.geometry.beam, scan.slice_spacing, len(scan.sinogram)) == ("fan", 1.5, 44)
    assert scan.geometry.offset == pytest.approx(2.3, abs=0.1)
