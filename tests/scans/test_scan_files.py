"""Each format gives the line integrals that its counts were made from, or a clear error."""

import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from oracles import disc_chords, fan, parallel, random_tensor
from PIL import Image

import qct_torch as qct
from qct_torch.scans import open_scan, save_scan

VIEWS, ROWS, BINS = 12, 5, 40
DEGREES = np.arange(VIEWS) * 15.0
GEOMETRY = parallel(angles=np.deg2rad(DEGREES), bins=BINS)
TRUTH = np.stack([0.05 * disc_chords(GEOMETRY, 6 + row, (3, 2)).numpy() for row in range(ROWS)])
DARK = np.full((2, ROWS, BINS), 100) + np.arange(BINS)
FLAT = np.full((2, ROWS, BINS), 50_000) + 200 * np.arange(BINS) + 300 * np.arange(ROWS)[:, None]
COUNTS = np.round(DARK[0] + (FLAT[0] - DARK[0]) * np.exp(-TRUTH.swapaxes(0, 1)))
HALF_TURN = {"beam": "parallel", "arc": 180}
AS_GIVEN = {**HALF_TURN, "offset": 0, "air_offset": False, "signal": "line_integrals"}


def assert_is_truth(scan, truth=TRUTH):
    np.testing.assert_allclose(scan.sinogram, truth, atol=1e-4)
    np.testing.assert_allclose(scan.geometry.angles, GEOMETRY.angles, atol=1e-9)
    assert scan.sinogram.dtype == torch.float32


def write_tiff(path, frames, dtype="u2", **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, frames.astype(dtype), photometric="minisblack", **options)
    return path


def write_exchange(path, theta=DEGREES, units="degrees", by_rows=False):
    with h5py.File(path, "w") as file:
        for name, frames in {"data": COUNTS, "data_white": FLAT, "data_dark": DARK}.items():
            file[f"exchange/{name}"] = (frames.swapaxes(0, 1) if by_rows else frames).astype(">u2")
        file["exchange/data"].attrs["axes"] = "y:theta:x" if by_rows else "theta:y:x"
        if theta is not None:
            file["exchange/theta"] = theta
            if units:
                file["exchange/theta"].attrs["units"] = np.bytes_(units)
    return path


def heltomo():
    parameters = {"angles": DEGREES, "distanceSourceOrigin": 100.0, "distanceUnit": "mm"}
    parameters |= {"distanceSourceDetector": 150.0, "pixelSize": 0.05, "pixelSizePost": 0.3}
    return {"sinogram": TRUTH[0], "parameters": {**parameters, "effectivePixelSizePost": 0.2}}


def write_mat5(path):
    scipy.io.savemat(path, {"CtData": heltomo()}, do_compression=True, appendmat=False)


def write_mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["CtData/sinogram"] = TRUTH[0].T
        for name, value in heltomo()["parameters"].items():
            is_text = isinstance(value, str)
            stored = np.array([[ord(letter)] for letter in value], "u2") if is_text else value
            dataset = file.create_dataset(f"CtData/parameters/{name}", data=np.atleast_2d(stored))
            dataset.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_npy(path):
    with path.open("wb") as file:
        np.save(file, TRUTH)


WRITERS = {
    "mat5": write_mat5,
    "mat73": write_mat73,
    "exchange": write_exchange,
    "npy": write_npy,
    "npz": lambda path: save_scan(path, TRUTH, GEOMETRY),
    "tiff": lambda path: write_tiff(path, TRUTH, "f4"),
    "packed tiff": lambda path: write_tiff(path, TRUTH, "f4", compression="zlib"),
}


@pytest.mark.parametrize("write", [write_mat5, write_mat73])
def test_heltomo_files_give_their_geometry(tmp_path, write):
    write(tmp_path / "scan.MAT")
    scan = qct.load_scan(tmp_path / "scan.MAT")
    assert_is_truth(scan, TRUTH[0])
    geometry = scan.geometry
    assert (geometry.source_distance, geometry.detector_distance) == (100, 50)
    assert (geometry.bin_size, geometry.pixel_size, scan.length_unit) == (0.3, 0.2, "mm")
    in_cm = qct.load_scan(tmp_path / "scan.MAT", length_unit="cm").geometry
    assert (in_cm.source_distance, in_cm.pixel_size) == pytest.approx((10, 0.02))


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize(
    ("theta", "units"),
    [(DEGREES, "deg"), (DEGREES, None), (GEOMETRY.angles, "radian"), (GEOMETRY.angles, None)],
)
def test_data_exchange(tmp_path, theta, units, by_rows):
    scan = qct.load_scan(write_exchange(tmp_path / "scan.h5", theta, units, by_rows))
    assert_is_truth(scan)
    assert scan.length_unit is None


def test_data_exchange_without_theta_spans_a_half_turn_and_says_so(tmp_path):
    path = write_exchange(tmp_path / "scan.h5", theta=None)
    with pytest.warns(UserWarning, match="lists no angles"):
        assert qct.load_scan(path).geometry.angles[-1] == pytest.approx(np.pi)
    assert_is_truth(qct.load_scan(path, arc=180))


def test_nxtomo_frames_go_by_their_keys_and_lengths_by_their_units(tmp_path):
    frames = np.concatenate([DARK, FLAT[:1], COUNTS[:5], 0 * DARK[:1], COUNTS[5:], FLAT[1:]])
    keys = np.array([2, 2, 1, *[0] * 5, 3, *[0] * 7, 1])
    angles = np.zeros(len(keys))
    angles[keys == 0] = GEOMETRY.angles
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = frames
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        camera = entry.create_group("instrument/camera")
        camera.attrs["NX_class"] = "NXdetector"
        camera["data"], camera["image_key"] = h5py.ExternalLink("frames.h5", "frames"), keys
        entry.create_dataset("sample/rotation_angle", data=angles).attrs["units"] = "rad"
        camera.create_dataset("x_pixel_size", data=6.5).attrs["units"] = "microns"
        camera.create_dataset("y_pixel_size", data=[13e-6]).attrs["units"] = "m"
    with open_scan(tmp_path / "scan.nxs") as source:
        assert_is_truth(source.read(0, ROWS))
        assert (source.geometry.pixel_size, source.slice_spacing) == pytest.approx((0.0065, 0.013))
        assert [path.name for path in source.files] == ["frames.h5", "scan.nxs"]
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ValueError, match="links to a missing file"):
        qct.load_scan(tmp_path / "scan.nxs")


@pytest.mark.parametrize(
    "names",
    [
        ("p_{}.tif", "flat_{}.tif", "dark_{}.tif"),
        ("{}.TIFF", "Flats/{}.TIF", "Darks/{}.tif"),
        ("projections/img{}.tif", "white/img{}.tif", "dark_field/img{}.tif"),
        ("dark_wood_{}.tif", "dark_wood_FlatField{}.tif", "dark_wood_df{}.tif"),
    ],
)
def test_a_folder_is_read_in_natural_order_with_its_flats_and_darks(tmp_path, names):
    for name, frames in zip(names, (COUNTS, FLAT, DARK), strict=True):
        for index, frame in enumerate(frames):
            write_tiff(tmp_path / name.format(index), frame)
    (tmp_path / "Thumbs.db").write_bytes(b"stray")
    (tmp_path / "._p_1.tif").write_bytes(b"stray")
    write_tiff(tmp_path / "preview.tif", np.ones((3, 3)))
    np.savetxt(tmp_path / "angles.txt", DEGREES, header="angle (deg)")
    (tmp_path / "geometry.yaml").write_text("beam: parallel")
    with pytest.warns(UserWarning, match="preview.tif"):
        assert_is_truth(qct.load_scan(tmp_path))


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"imagej": True, "truncate": True}, {"bigtiff": True}]
)
def test_a_tiff_stack_takes_flats_and_darks_from_files_or_patterns(tmp_path, options):
    path = write_tiff(tmp_path / "stack.tif", COUNTS, **options)
    flats = write_tiff(tmp_path / "open.tif", FLAT[0])
    for index, frame in enumerate(DARK):
        write_tiff(tmp_path / f"d{index}.tif", frame)
    assert_is_truth(qct.load_scan(path, flats=flats, darks=f"{tmp_path}/d*.tif", **HALF_TURN))
    with pytest.raises(ValueError, match=r"flats have shape .*\(5, 40\)"):
        qct.load_scan(path, flats=np.ones((2, 5, 39)), **HALF_TURN)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "i4", "f4"])
def test_either_byte_order_gives_exactly_the_stored_values(tmp_path, order, dtype):
    values = np.array([[0, 1, 128, 255] if dtype == "u1" else [0, 1, 256, 65535]] * 2)
    path = write_tiff(tmp_path / "sinogram.tif", values, dtype, byteorder=order)
    assert qct.load_scan(path, **AS_GIVEN).sinogram.tolist() == values.tolist()


def test_lzw_pages_are_read(tmp_path):
    first, *rest = (Image.fromarray(frame.astype("u2")) for frame in COUNTS)
    first.save(tmp_path / "s.tif", compression="tiff_lzw", save_all=True, append_images=rest)
    assert_is_truth(qct.load_scan(tmp_path / "s.tif", flats=FLAT, darks=DARK, **HALF_TURN))


def test_transmission_and_line_integrals_are_told_apart(tmp_path):
    for values in (np.exp(-TRUTH), TRUTH):
        path = write_tiff(tmp_path / "stack.tif", values.swapaxes(0, 1), "f4")
        assert_is_truth(qct.load_scan(path, **HALF_TURN))
        assert_is_truth(qct.load_scan(write_tiff(path, values[1], "f4"), **HALF_TURN), TRUTH[1])
    with pytest.warns(UserWarning, match="no flats"):
        assert_is_truth(
            qct.load_scan(write_tiff(path, 6e4 * np.exp(-TRUTH[1])), **HALF_TURN), TRUTH[1]
        )


def test_the_number_of_angles_tells_a_stack_s_order(tmp_path):
    for values in (TRUTH, TRUTH.swapaxes(0, 1)):
        np.savez(tmp_path / "s.npz", sino=values, theta=DEGREES, angle_unit="degrees")
        assert_is_truth(qct.load_scan(tmp_path / "s.npz", beam="parallel"))


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_saved_scan_reads_back_exactly(tmp_path, batch):
    geometry = fan((6, 9), 16, offset=0.3, pixel_size=0.7, bin_size=1.1)
    sinogram = random_tensor(*batch, *geometry.sinogram_shape) - 0.2
    weights = (random_tensor(*sinogram.shape, seed=1) - 0.2).clamp(min=0)
    save_scan(tmp_path / "scan.npz", sinogram, geometry, weights)
    scan = qct.load_scan(tmp_path / "scan.npz")
    assert scan.geometry == geometry
    assert torch.equal(scan.sinogram, sinogram) and torch.equal(scan.weights, weights)


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "scan.npz", sinogram=TRUTH, format_version=4)
    with pytest.raises(ValueError, match=r"format version 4.*upgrade"):
        qct.load_scan(tmp_path / "scan.npz")


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.002, 0.1, 0.5, 0.95])
def test_a_truncated_or_empty_file_is_named(tmp_path, kind, kept):
    path = tmp_path / "broken.dat"
    WRITERS[kind](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"broken\.dat"):
        qct.load_scan(path, **HALF_TURN)


def test_the_content_decides_the_format(tmp_path):
    write_npy(tmp_path / "scan.h5")
    assert_is_truth(qct.load_scan(tmp_path / "scan.h5", **HALF_TURN))
    (tmp_path / "scan.mat").write_text("<html>Not found</html>")
    with pytest.raises(ValueError, match="is not a MATLAB, HDF5"):
        qct.load_scan(tmp_path / "scan.mat")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["temperature"] = [1.0]
    with pytest.raises(ValueError, match=r"neither Data Exchange.*temperature"):
        qct.load_scan(tmp_path / "other.h5")
    with pytest.raises(ValueError, match="no TIFF files"):
        qct.load_scan(tmp_path)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "s.npy", np.array([{}]))
    np.savez(tmp_path / "s.npz", sinogram=np.array([{}]))
    for name in ("s.npy", "s.npz"):
        with pytest.raises(ValueError, match="pickled"):
            qct.load_scan(tmp_path / name, **HALF_TURN)


def test_a_header_above_the_limit_is_refused(tmp_path):
    shape = (100_000, 100_000, 1000)
    header = io.BytesIO()
    claim = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "s.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "s.npz", "w") as archive:
        archive.writestr("sinogram.npy", header.getvalue())
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("exchange/data", shape, "f4", chunks=(1, 10, 10))
    with tifffile.TiffFile(write_tiff(tmp_path / "s.tif", COUNTS[0]), mode="r+b") as tiff:
        for tag in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[tag].overwrite(10**6, dtype=4)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="above the limit of 500 GB"):
            qct.load_scan(path, **HALF_TURN)


@pytest.mark.parametrize("kind", WRITERS)
def test_the_limit_is_an_option_of_every_format(tmp_path, kind):
    WRITERS[kind](tmp_path / "scan")
    with pytest.raises(ValueError, match="raise max_gigabytes"):
        qct.load_scan(tmp_path / "scan", max_gigabytes=1e-6, **HALF_TURN)


def test_a_slice_does_not_depend_on_those_read_with_it(tmp_path):
    noisy = np.random.default_rng(0).poisson(0.95 * COUNTS)
    path = write_tiff(tmp_path / "stack.tif", noisy)
    options = {"flats": FLAT, "darks": DARK, "rings": True, "binning": 3, **HALF_TURN}
    whole = qct.load_scan(path, **options)
    with open_scan(path, slices="1::2", views="::3", **options) as source:
        assert (len(source), source.slice_spacing) == (2, 2)
        assert source.geometry == whole.geometry.with_views(slice(None, None, 3))
        part = source.read(1, 2)
    assert torch.equal(part.sinogram, whole.sinogram[3:4, ::3])
    assert torch.equal(part.weights, whole.weights[3:4, ::3])
