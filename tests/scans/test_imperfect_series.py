"""TIFF, PNG, MRC and plain arrays give their values however they were saved, or a word."""

import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from imagecodecs import png_encode
from imperfect import RIGHT, counts, error, integrals
from PIL import Image

import qct_torch as qct
from qct_torch import memory
from qct_torch.data.images import read_image
from qct_torch.operators.fbp import filtered_backprojection

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEGREES = np.arange(180.0)
SINOGRAM = integrals(DEGREES)
DATA, FLATS, DARKS = counts(SINOGRAM)
HALF_TURN = {"beam": "parallel", "arc": 180}
AS_GIVEN = {"offset": 0, "air_offset": False, "signal": "line_integrals"}
AS_GIVEN |= dict.fromkeys(("zingers", "blank_frames", "drift"), False)


def fbp_error(scan):
    return error(filtered_backprojection(scan.sinogram[None], scan.geometry), scan.geometry)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("compression", ["lzw", "zstd", "zlib", "lzma"])
@pytest.mark.parametrize("values", [SINOGRAM, DATA[:, 0].astype("i2")], ids=["float", "signed"])
def test_a_compressed_tiff_gives_its_values(tmp_path, values, compression, predictor, byteorder):
    path = tmp_path / "s.tif"
    tifffile.imwrite(
        path, values, byteorder=byteorder, compression=compression, predictor=predictor
    )
    np.testing.assert_array_equal(qct.load_scan(path, **HALF_TURN, **AS_GIVEN).sinogram, values)
    np.testing.assert_array_equal(read_image(path), values)


def write_series(folder, views, name="proj_{:04}.tif", number=int, fields=(0, 0)):
    for view in views:
        Image.fromarray(DATA[view]).save(folder / name.format(number(view)))
    for role, frame, at in zip(("flat", "dark"), (FLATS, DARKS), fields, strict=True):
        Image.fromarray(frame.mean(0).astype("u2")).save(folder / f"{role}_{at}{name[-4:]}")
    return folder


@pytest.mark.parametrize(
    ("name", "step", "missing"),
    [("proj_{:04}.tif", 1, "60 to 79"), ("s7_{}_40kV.png", 3, "180 to 237")],
)
def test_files_keep_the_angle_of_their_number(tmp_path, name, step, missing):
    kept = np.r_[0:60, 80:180]
    write_series(tmp_path, kept, name, lambda view: step * view)
    listed = {"beam": "parallel", "angle_unit": "degrees"}
    for options in (HALF_TURN, {**listed, "angles": DEGREES}):
        with pytest.warns(UserWarning, match=f"gap: {missing} missing"):
            scan = qct.load_scan(tmp_path, offset=0, **options)
        np.testing.assert_allclose(np.rad2deg(scan.geometry.angles), kept)
    one_a_file = qct.load_scan(tmp_path, offset=0, angles=kept, **listed)
    np.testing.assert_allclose(one_a_file.geometry.angles, scan.geometry.angles)


def test_files_missing_from_the_start_draw_a_word(tmp_path):
    with pytest.warns(UserWarning, match="0 to 19 missing"):
        qct.load_scan(write_series(tmp_path, range(20, 180)), offset=0, **HALF_TURN)


@pytest.mark.parametrize(
    ("number", "fields"),
    [
        (lambda view: view + 1 + (view >= 90), (91, 0)),
        (lambda view: round(1.8 * view), (0, 0)),
        (lambda view: 4312 + view, (0, 0)),
    ],
    ids=["a counter shared with the flats", "rounded angles", "a camera's counter"],
)
def test_a_whole_series_has_no_gap(tmp_path, number, fields):
    write_series(tmp_path, range(180), number=number, fields=fields)
    assert fbp_error(qct.load_scan(tmp_path, **HALF_TURN)) < RIGHT


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("dtype", "divisor"), [("u2", 1), ("u1", 50)])
def test_png_projections_give_their_values(tmp_path, dtype, divisor, channels):
    values = (DATA[::10] // divisor).astype(dtype)
    for view, frame in enumerate(values):
        (tmp_path / f"P{view}.PNG").write_bytes(png_encode(np.dstack([frame] * channels)))
    scan = qct.load_scan(tmp_path, **HALF_TURN, **AS_GIVEN)
    np.testing.assert_array_equal(scan.sinogram, values[:, 0])
    Image.new("RGB", (128, 1), "red").save(tmp_path / "P3.PNG")
    with pytest.raises(ValueError, match=r"P3\.PNG is a colour picture"):
        qct.load_scan(tmp_path, **HALF_TURN, **AS_GIVEN)


def test_png_previews_do_not_displace_tiff_projections(tmp_path):
    for at in range(200):
        Image.new("L", (9, 9)).save(tmp_path / f"proj_{at}.png")
    assert fbp_error(qct.load_scan(write_series(tmp_path, range(180)), **HALF_TURN)) < RIGHT


def test_the_angles_settle_a_transposed_sinogram(tmp_path):
    given = {"beam": "parallel", "angle_unit": "degrees"}
    arrays = {"sinogram": DATA[:, 0].T, "flats": FLATS[:, 0].T, "darks": DARKS[0, 0]}
    scipy.io.savemat(tmp_path / "s.mat", {"sinogram": SINOGRAM.T, "theta": DEGREES})
    np.savez(tmp_path / "s.npz", **arrays, theta=DEGREES)
    np.save(tmp_path / "s.npy", SINOGRAM.T)
    tifffile.imwrite(tmp_path / "s.tif", SINOGRAM.T)
    for path in tmp_path.iterdir():
        angles = DEGREES if path.suffix in (".npy", ".tif") else None
        scan = qct.load_scan(path, angles=angles, **given)
        assert fbp_error(scan) < RIGHT and "transposed" in scan.steps[0]


def test_more_views_than_memory_holds_are_refused(tmp_path, monkeypatch):
    np.lib.format.open_memmap(tmp_path / "s.npy", "w+", "u1", (5_000_000, 2))
    monkeypatch.setattr(memory, "available", lambda: 10**9)
    with pytest.raises(ValueError, match=r"5,000,000 views.*GB"):
        qct.load_scan(tmp_path / "s.npy", **HALF_TURN)


def test_an_entry_is_refused_where_there_are_none(tmp_path):
    np.save(tmp_path / "s.npy", SINOGRAM)
    with pytest.raises(ValueError, match="no entries"):
        qct.load_scan(tmp_path / "s.npy", entry="second", **HALF_TURN)


def write_tilts(path, values, tilts="series.tlt", voxel_size=0):
    with mrcfile.new(path, np.stack([values] * 2, 1)) as file:
        file.voxel_size = voxel_size
    np.savetxt(path.with_name(tilts), DEGREES - 90, "%8.2f")
    return path


TILTED = integrals(DEGREES - 90)


@pytest.mark.parametrize(
    ("name", "tilts"),
    [("series.mrc", "series.tlt"), ("series.st", "series.rawtlt"), ("s_ali.mrc", "s.tlt")],
)
def test_a_tilt_series_takes_its_angles_and_pixel_size(tmp_path, name, tilts):
    path = write_tilts(tmp_path / name, TILTED, tilts, voxel_size=10)
    scan = qct.load_scan(path, slices=1)
    assert fbp_error(scan) < RIGHT
    assert (scan.geometry.pixel_size, scan.length_unit) == (1, "nm")
    (tmp_path / tilts).unlink()
    with pytest.raises(ValueError, match="angles="):
        qct.load_scan(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=f"cannot read .*{name} as MRC"):
        qct.load_scan(path)


def test_electron_images_give_the_right_image_or_a_word(tmp_path):
    bright_field = np.float32(3000 * np.exp(-TILTED))
    with pytest.warns(UserWarning, match="no flats"):
        scan = qct.load_scan(write_tilts(tmp_path / "a.mrc", bright_field, "a.tlt"), slices=0)
    assert fbp_error(scan) < RIGHT
    with pytest.warns(UserWarning) as words:
        path = write_tilts(tmp_path / "b.mrc", bright_field - bright_field.mean(), "b.tlt")
        qct.load_scan(path, signal="line_integrals")
    assert "neither counts nor line integrals" in str(words[0].message)


def test_a_matlab_stack_that_may_have_its_bins_first_draws_a_word(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"sino": np.dstack([SINOGRAM.T] * 4), "theta": DEGREES})
    with pytest.warns(UserWarning, match=r"\(128, 180, 4\).*permute"):
        qct.load_scan(tmp_path / "s.mat", beam="parallel", angle_unit="degrees", **AS_GIVEN)
