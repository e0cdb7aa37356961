"""Each format is read back by a library that did not write it."""

import configparser
import json
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from bench_top import BALLS, CONE, LENGTHS, cone_frames, exposed, write, write_npz
from oracles import turn
from PIL import Image

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.volumes.writers import Grid, layer_writers

VOLUME = np.random.default_rng(0).uniform(-0.01, 0.05, (19, 37, 70)).astype(np.float32)
WINDOW, FORMATS = (0.0, 0.04), ("tiff", "tiff_series", "hdf5", "nifti", "nrrd", "zarr", "vgi")


def imagej(page):
    return dict(line.split("=") for line in page.tag_v2[270].splitlines() if "=" in line)


def read_tiffs(paths):
    """Each reader gives the stored numbers, the voxel's size in mm and the window."""
    pages = []
    for path in paths:
        with Image.open(path) as file:
            keys, size = imagej(file), 1 / float(file.tag_v2[282])
            for at in range(file.n_frames):
                file.seek(at)
                pages.append(np.array(file))
    assert keys["unit"] == "um"
    window = float(keys["window_low"]), float(keys["window_high"])
    if "c1" in keys:
        assert (float(keys["c0"]), float(keys["c1"]) * 65535) == pytest.approx(WINDOW)
    return np.array(pages), np.array([float(keys["spacing"]), size, size]) / 1e3, window


def read_hdf5(folder):
    with h5py.File(folder / "image.h5") as file:
        data = file["image"]
        return data[:], data.attrs["element_size_um"] / 1e3, data.attrs["window"]


def read_itk(path):
    image = sitk.ReadImage(path)
    values = sitk.GetArrayFromImage(image)
    assert np.linalg.det(np.reshape(image.GetDirection(), (3, 3))) == pytest.approx(1)
    if path.suffix == ".nrrd":
        window = list(map(float, image.GetMetaData("window").split()))
        return values, image.GetSpacing()[::-1], window
    window = [float(image.GetMetaData(f"cal_{end}")) for end in ("min", "max")]
    if image.GetMetaData("datatype") == "512":  # ITK has applied the slope
        values = ((values - WINDOW[0]) / np.ptp(WINDOW) * 65535).round().astype(np.uint16)
    return values, image.GetSpacing()[::-1], window


def read_vgi(folder):
    lines = (folder / "image.vgi").read_text().splitlines()
    header = configparser.ConfigParser()
    header.read_string("\n".join(line for line in lines if line[0] != "{"))
    file, place = header["file1"], header["geometry"]
    kind = f"<{file['Datatype'][0]}{int(file['BitsPerElement']) // 8}"
    values = np.fromfile(folder / file["Name"], kind).reshape(*map(int, file["Size"].split()[::-1]))
    assert place["unit"] == "mm"
    window = np.array(header["description"]["text"].split()[-2:], float)
    return values, np.array(place["resolution"].split()[::-1], float), window


def read_zarr(folder):
    ngff = pytest.importorskip("ngff_zarr")
    first = ngff.from_ngff_zarr(path := folder / "image.ome.zarr", validate=True).images[0]
    assert list(first.dims) == list("zyx") and set(first.axes_units.values()) == {"micrometer"}
    window = json.loads((path / ".zattrs").read_text())["window"]
    return np.asarray(first.data), [first.scale[axis] / 1e3 for axis in "zyx"], window


READERS = {
    "tiff": lambda folder: read_tiffs([folder / "image.tif"]),
    "tiff_series": lambda folder: read_tiffs(sorted((folder / "image").iterdir())),
    "hdf5": read_hdf5,
    "nifti": lambda folder: read_itk(folder / "image.nii.gz"),
    "nrrd": lambda folder: read_itk(folder / "image.nrrd"),
    "zarr": read_zarr,
    "vgi": read_vgi,
}


def written(folder, file_format, volume=VOLUME, dtype="float32", name="image"):
    grid = Grid(len(volume), volume.shape[1:], 2.5, 4.0, "µm")
    writers = layer_writers(lambda at, _: volume[at], [name], grid, file_format, dtype, WINDOW)
    for file, write_file in writers.items():
        write_file(folder / file)


@pytest.mark.parametrize("slices", [1, 19])
@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize(
    "file_format",
    [pytest.param(own, marks=[pytest.mark.slow] * (own == "zarr")) for own in FORMATS],
)
def test_values_size_and_window_come_back(file_format, dtype, slices, tmp_path):
    written(tmp_path, file_format, volume := VOLUME[:slices], dtype)
    values, voxel, window = READERS[file_format](tmp_path)
    assert values.dtype == dtype
    if dtype == "uint16":
        np.testing.assert_allclose(values / 65535 * 0.04, volume.clip(*WINDOW), atol=3.2e-7)
    else:
        np.testing.assert_array_equal(values, volume)
    np.testing.assert_allclose(voxel, [4e-3, 2.5e-3, 2.5e-3], rtol=1e-6)
    np.testing.assert_allclose(window, WINDOW, rtol=1e-6)


@pytest.mark.slow
def test_the_pyramid_halves_about_the_same_place_and_keeps_labels(tmp_path):
    ngff = pytest.importorskip("ngff_zarr")
    written(tmp_path, "zarr")
    _, half, quarter = ngff.from_ngff_zarr(tmp_path / "image.ome.zarr").images
    assert (half.data.shape, quarter.data.shape) == ((10, 19, 35), (5, 10, 18))
    expected = VOLUME[:18, :36].reshape(9, 2, 18, 2, 35, 2).mean((1, 3, 5))
    np.testing.assert_allclose(half.data[:9, :18], expected, atol=1e-8)
    assert (quarter.scale["x"], quarter.translation["x"]) == (10, 3.75)
    written(tmp_path, "zarr", (VOLUME > 0.02).astype(np.uint8) * 2, name="labels")
    coarse = ngff.from_ngff_zarr(tmp_path / "labels.ome.zarr").images[-1]
    assert set(np.unique(np.asarray(coarse.data))) == {0, 2}


@pytest.mark.parametrize("file_format", FORMATS)
def test_memory_does_not_follow_the_slices(file_format, tmp_path):
    volume = np.broadcast_to(np.float32(0.01), (400, 128, 128))
    written(tmp_path, file_format, volume[:1].astype(np.uint8), name="labels")  # the imports
    tracemalloc.start()
    try:
        written(tmp_path, file_format, volume)
        assert tracemalloc.get_traced_memory()[1] < volume.nbytes / 4
    finally:
        tracemalloc.stop()


@pytest.fixture
def here(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    write_npz("scan.npz", exposed(cone_frames()), length_unit="mm", **CONE)


def run(*keys, scan="scan.npz"):
    return main(["reconstruct", scan, "method=fbp", "calibrate=false", "out=out", *keys])


def marker(*keys):
    """Where the small dense ball lies, in the file's right-anterior-superior millimetres."""
    assert run("format=nifti", "overwrite=true", *keys) == 0
    image = sitk.ReadImage("out/image.nii.gz")
    places = np.argwhere(sitk.GetArrayFromImage(image) > 0.07).mean(0)
    return np.multiply(image.TransformContinuousIndexToPhysicalPoint(places[::-1]), (-1, -1, 1))


def test_a_feature_has_one_place_whatever_is_selected(here):
    """Frames have their first row on top, so z runs against the rows."""
    x, y, z = BALLS[-1][:3]
    for keys in ([], ["region=[8:30,12:28]", "slices=14:28"], ["slices=::-1"]):
        np.testing.assert_allclose(marker(*keys), (x, y, -(z + 15.5)), atol=0.3)


def test_the_figure_of_a_region_says_where_it_lies(here, monkeypatch):
    titles = []

    def record(figure, path):
        titles.append(figure.get_suptitle())
        path.touch()

    monkeypatch.setattr("qct_torch.volumes.report.save_figure", record)
    assert run("region=[8:30,-36:28]") == 0
    assert titles[0].endswith("rows 8 to 29, columns 12 to 27")


def test_vectors_keep_their_own_frame(here):
    circle = qct.ConeBeam(shape=(8, 8, 8), angles=turn(60), bins=48, detector_rows=32, **LENGTHS)
    np.savetxt("orbit.txt", qct.VectorBeam.of(circle).vectors)
    write_npz("scan.npz", exposed(cone_frames()), length_unit="mm")
    found = marker("vectors=orbit.txt", "method=cgn", "method.iterations=10")
    np.testing.assert_allclose(found, BALLS[-1][:3], atol=0.5)


def test_one_window_spans_the_volume_and_a_series_is_replaced_whole(here):
    assert run() == 0 and run("format=tiff_series", "dtype=uint16", "overwrite=true") == 0
    low, high = json.loads(Path("out/run.json").read_text())["window"]
    series, volume = (
        tifffile.imread(sorted(Path("out/image").iterdir())),
        tifffile.imread("out/image.tif"),
    )
    assert (series.min(), series.max()) == (0, 65535)
    np.testing.assert_allclose(low + series / 65535 * (high - low), volume, atol=2e-6)
    assert run("format=tiff_series") == 2
    assert run("format=tiff_series", "slices=3:5", "overwrite=true") == 0
    assert len([*Path("out/image").iterdir()]) == 2


def test_a_folder_with_other_files_is_never_replaced(here, capsys):
    Path("out/image").mkdir(parents=True)
    Path("out/image/notes.txt").write_text("mine")
    assert run("format=tiff_series", "overwrite=true") == 2
    assert "notes.txt" in capsys.readouterr().err and Path("out/image/notes.txt").exists()


def test_a_series_in_the_scans_folder_is_not_taken_for_projections(here, recwarn):
    write(Path("out"), exposed(cone_frames()))
    keys = [f"{key}={value}" for key, value in CONE.items()]
    assert run("format=tiff_series", *keys, scan="out") == 0
    assert qct.load_scan("out", **CONE).geometry.views == 60 and not recwarn


@pytest.mark.parametrize("key", ["dtype=uint8", "window=[2,1]", "window=3", "format=dicom"])
def test_wrong_keys_are_refused_before_the_work(here, key, capsys):
    assert run(key) == 2 and key.partition("=")[0] in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_window_in_other_units_draws_a_warning(here, capsys):
    assert run("dtype=uint16", "window=[-1000,3000]") == 0
    assert "not in HU" in capsys.readouterr().err


def test_a_window_that_misses_the_image_loses_no_slice(here, capsys):
    assert run("dtype=uint16", "window=[100,200]") == 2
    assert "misses all" in capsys.readouterr().err
    assert run("dtype=uint16") == 0
    assert json.loads(Path("out/run.json").read_text())["resumed_slices"] == 32
