"""What an HDF5 file states is used, and what it lacks is named."""

import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
from imperfect import RIGHT, counts, error, integrals, write_exchange

import qct_torch as qct
from qct_torch.operators.fbp import filtered_backprojection

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEGREES = np.arange(180.0)
DATA, FLATS, DARKS = counts(integrals(DEGREES))


def fbp_error(scan):
    return error(filtered_backprojection(scan.sinogram[None], scan.geometry), scan.geometry)


def put(path, items):
    """Add or replace datasets; a tuple is a value and its unit."""
    with h5py.File(path, "a") as file:
        for name, item in items.items():
            file.pop(name, None)
            file[name] = item[0] if isinstance(item, tuple) else item
            if isinstance(item, tuple):
                file[name].attrs["units"] = item[1]
    return path


def exchange(folder, items=(), theta=DEGREES):
    return put(write_exchange(folder / "scan.h5", DATA, FLATS, DARKS, theta), dict(items))


def nxtomo(folder, items=(), entry="entry", frames=(DARKS, FLATS, DATA), angles=DEGREES):
    content = {
        "instrument/detector/data": np.concatenate(frames),
        "instrument/detector/image_key": np.repeat([2, 1, 0], [len(part) for part in frames]),
        "sample/rotation_angle": (np.r_[np.zeros(15), angles], "degree"),
    }
    return put(folder / "scan.nx", {f"{entry}/{k}": v for k, v in (content | dict(items)).items()})


def join(path, name, parts, shape=DATA.shape):
    """A virtual dataset of equal parts, each given as (file, dataset)."""
    layout, each = h5py.VirtualLayout(shape, DATA.dtype), shape[0] // len(parts)
    for at, part in enumerate(parts):
        layout[at * each : (at + 1) * each] = h5py.VirtualSource(*part, (each, *shape[1:]))
    with h5py.File(path, "a") as file:
        file.pop(name, None)
        file.create_virtual_dataset(name, layout)
    return path


def partly_written(path, name, shape, frames):
    with h5py.File(path, "a") as file:
        file.pop(name, None)
        file.create_dataset(name, shape, "u2", chunks=(1, *shape[1:]))[: len(frames)] = frames
    return path


CAMERA = {f"instrument/detector/{axis}_pixel_size": (6.5, "um") for axis in "xy"}
SAMPLE = {f"sample/{axis}_pixel_size": (0.65, "um") for axis in "xy"}


def distances(source, detector):
    return {"instrument/source/distance": (-source, "mm")} | {
        "instrument/detector/distance": (detector, "mm")
    }


@pytest.mark.parametrize(
    ("items", "beam", "micrometres"),
    [
        (CAMERA | SAMPLE, "parallel", 0.65),
        (CAMERA | SAMPLE | distances(2, 6), "fan", 0.65),
        (CAMERA | distances(2, 6), "fan", 1.625),
        (CAMERA | distances(100, 900), "parallel", 0.65),
        (CAMERA | distances(145_000, 50), "parallel", 6.5),
    ],
)
def test_nxtomo_pixels_have_their_size_at_the_sample(tmp_path, items, beam, micrometres):
    scan = qct.load_scan(nxtomo(tmp_path, items), length_unit="um", offset=0)
    assert scan.geometry.beam == beam
    assert (scan.geometry.pixel_size, scan.slice_spacing) == pytest.approx([micrometres] * 2)


def test_a_pixel_size_without_a_unit_is_not_passed_over_in_silence(tmp_path):
    with pytest.warns(UserWarning, match=r"sample/x_pixel_size = 0\.65 in no known unit"):
        qct.load_scan(nxtomo(tmp_path, CAMERA | {"sample/x_pixel_size": 0.65}))


@pytest.mark.parametrize(
    "items",
    [
        {"objective/magnification": 10},
        {"detection_system/objective/camera_objective": ["10x"]},
        {"objective/magnification": 20, "detector/binning_x": 2, "detector/binning_y": 2},
        {"objective/magnification": 10, "objective/resolution": (0.65, "um")},
    ],
)
def test_the_objective_of_data_exchange_shrinks_the_camera_s_pixel_once(tmp_path, items):
    items = {"detector/pixel_size": (6.5, "um"), **items}
    path = exchange(tmp_path, {f"measurement/instrument/{k}": v for k, v in items.items()})
    scan = qct.load_scan(path, length_unit="um")
    assert (scan.geometry.pixel_size, scan.slice_spacing) == pytest.approx((0.65, 0.65))


@pytest.mark.parametrize("value", [0, 90, np.nan])
def test_one_angle_for_all_views_counts_as_none(tmp_path, value):
    same = np.full(180, value)
    np.savez(tmp_path / "s.npz", sinogram=integrals(DEGREES), theta=same, beam="parallel")
    for path in (nxtomo(tmp_path, angles=same), exchange(tmp_path, theta=same), tmp_path / "s.npz"):
        with pytest.warns(UserWarning, match="lists no angles"):
            assert fbp_error(qct.load_scan(path)) < RIGHT
        assert fbp_error(qct.load_scan(path, arc=180)) < RIGHT


@pytest.mark.parametrize("step", [([2], "degrees"), 2, (np.pi / 90, "rad")])
def test_a_stated_rotation_step_gives_the_angles(tmp_path, step):
    path = write_exchange(tmp_path / "scan.h5", *counts(integrals(30 + 2 * DEGREES)), None)
    rotation = "process/acquisition/rotation/rotation"
    scan = qct.load_scan(put(path, {f"{rotation}_start": [30], f"{rotation}_step": step}))
    assert fbp_error(scan) < RIGHT
    assert "step of 2 degrees" in scan.steps[0]["angles_from"]


@pytest.mark.parametrize("depth", [0, 1, 2])
@pytest.mark.parametrize("fault", ["missing", "renamed", "short", "broken link", "not HDF5"])
def test_a_source_that_lacks_its_data_is_named_at_any_depth(tmp_path, depth, fault):
    put(tmp_path / "part1.h5", {"data": DATA[:90]})
    second = put(tmp_path / "part2.h5", {"data": DATA[90:]})
    parts = [("part1.h5", "data"), ("part2.h5", "data")]
    for level in range(depth):
        join(tmp_path / f"joined{level}.h5", "data", parts)
        put(tmp_path / f"link{level}.h5", {"data": h5py.ExternalLink(f"joined{level}.h5", "data")})
        parts = [(f"link{level}.h5", "data")]
    path = join(exchange(tmp_path), "exchange/data", parts)
    assert fbp_error(qct.load_scan(path)) < RIGHT
    second.unlink()
    if fault == "not HDF5":
        second.write_text("Not found")
    elif fault != "missing":
        broken = {"data": h5py.ExternalLink("gone.h5", "data")}
        put(second, {"renamed": {"other": DATA}, "short": {"data": DATA[:9]}}.get(fault, broken))
    with pytest.raises(ValueError, match=r"part2\.h5"):
        qct.load_scan(path)


def test_a_virtual_dataset_that_is_its_own_source_is_refused(tmp_path):
    with pytest.raises(ValueError, match="its own source"):
        qct.load_scan(join(exchange(tmp_path), "exchange/data", [(".", "exchange/data")]))


@pytest.mark.parametrize("name", ["data", "data_white", "theta"])
def test_an_external_link_that_leads_nowhere_is_named(tmp_path, name):
    path = exchange(tmp_path, {f"exchange/{name}": h5py.ExternalLink("gone.h5", "values")})
    with pytest.raises(ValueError, match=r"gone\.h5"):
        qct.load_scan(path)


@pytest.mark.parametrize("virtual", [False, True])
def test_frames_that_were_never_written_are_left_out_with_their_angles(tmp_path, virtual):
    path = exchange(tmp_path, theta=np.arange(360.0))
    shape = (360, 1, 128)
    if virtual:
        partly_written(tmp_path / "part.h5", "data", shape, DATA)
        join(path, "exchange/data", [("part.h5", "data")], shape)
    else:
        partly_written(path, "exchange/data", shape, DATA)
    for options in ({}, {"arc": 360}):
        with pytest.warns(UserWarning, match="180 were never written" + ".*part.h5" * virtual):
            scan = qct.load_scan(path, **options)
        np.testing.assert_allclose(np.rad2deg(scan.geometry.angles), DEGREES)
        assert fbp_error(scan) < RIGHT


def test_far_more_views_than_were_written_are_refused(tmp_path):
    path = exchange(tmp_path, theta=None)
    partly_written(path, "exchange/data", (50_000_000, 1, 128), DATA)
    with pytest.raises(ValueError, match="declares 50,000,000 frames, but only 180 were written"):
        qct.load_scan(path)


def test_several_scans_are_named_and_one_can_be_chosen(tmp_path):
    other = counts(integrals(DEGREES) / 2)[0]
    nxtomo(tmp_path, entry="entry0000", frames=(DARKS, FLATS, other))
    second = {"data": DATA, "data_white": FLATS, "data_dark": DARKS, "theta": DEGREES}
    second = {f"exchange_1/{name}": item for name, item in second.items()}
    paths = {
        ("entry0000", "entry0001"): nxtomo(tmp_path, entry="entry0001"),
        ("exchange", "exchange_1"): exchange(tmp_path, {"exchange/data": other, **second}),
    }
    for names, path in paths.items():
        with pytest.warns(UserWarning, match=f"{', '.join(names)}.*entry="):
            assert fbp_error(qct.load_scan(path)) > 0.4
        for entry in (names[1], f"/{names[1]}", 1):
            scan = qct.load_scan(path, entry=entry)
            assert fbp_error(scan) < RIGHT and scan.steps[0]["entry"] == names[1]
        with pytest.raises(ValueError, match=f"entry=third.*{names[1]}"):
            qct.load_scan(path, entry="third")


def test_the_detector_with_frames_is_read_and_two_cameras_are_a_choice(tmp_path):
    path = nxtomo(tmp_path, {"instrument/diode/data": np.ones(195)})
    with h5py.File(path, "a") as file:
        instrument = file["entry/instrument"]
        instrument.move("detector", "pco")
        for name in ("data", "image_key"):
            file[f"entry/data/{name}"] = instrument[f"pco/{name}"]
        for detector in instrument.values():
            detector.attrs["NX_class"] = "NXdetector"
    assert fbp_error(qct.load_scan(path)) < RIGHT
    put(path, {"entry/instrument/diode/data": np.concatenate([DARKS, FLATS, DATA])[..., 8:-8]})
    with pytest.warns(UserWarning, match="entry/pco, entry/diode"):
        assert qct.load_scan(path).geometry.bins == 128
    assert qct.load_scan(path, entry="diode").geometry.bins == 112


@pytest.mark.parametrize(
    ("stated", "axes"),
    [
        ({"x_flipped": True, "y_flipped": False}, [2]),
        ({"x_flipped": "False", "y_flipped": [1]}, [1]),
        ({"rx": 0, "ry": 180}, [2]),
        ({"rx": 180, "ry": 180}, [1, 2]),
        ({"ry": 0, "rz": 180}, [2]),
        ({"ry": 180, "rz": 0}, [1]),
    ],
)
def test_stated_flips_are_undone(tmp_path, stated, axes):
    rows = [counts(integrals(DEGREES, offset=3) * scale) for scale in (1, 0.7, 0.5)]
    frames = [np.concatenate(parts, 1) for parts in zip(*rows, strict=True)][::-1]
    expected = qct.load_scan(nxtomo(tmp_path, frames=frames), slices="0:2")
    path = nxtomo(tmp_path, frames=[np.flip(part, axes) for part in frames])
    with h5py.File(path, "a") as file:
        for name, value in stated.items():
            place = f"entry/instrument/detector/{'transformations/' * (name[0] == 'r')}{name}"
            file[place] = value
            vector = [int(axis == name[1]) for axis in "xyz"]
            file[place].attrs.update(transformation_type="rotation", vector=vector, units="degree")
    scan = qct.load_scan(path, slices="0:2")
    np.testing.assert_array_equal(scan.sinogram, expected.sinogram)
    assert scan.geometry == expected.geometry and scan.steps[0]["undone_flips"]


def test_the_stated_axis_is_recorded(tmp_path):
    path = nxtomo(tmp_path, {"instrument/detector/x_rotation_axis_pixel_position": 63.5})
    assert qct.load_scan(path).steps[0]["stated_axis"] == 63.5


def test_a_fresh_process_reads_compressed_frames(tmp_path):
    """This process has the filters already, because it writes with them."""
    path = exchange(tmp_path)
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file.create_dataset("data", data=DATA, chunks=(30, 1, 128), **hdf5plugin.Blosc())
    join(path, "exchange/data", [("part.h5", "data")])
    program = (
        "import sys, qct_torch as qct; assert 'hdf5plugin' not in sys.modules;"
        "print(qct.load_scan(sys.argv[1], offset=0).sinogram.double().sum().item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, path])
    assert float(printed) == pytest.approx(integrals(DEGREES).sum(), rel=0.01)


def test_darks_that_were_never_written_are_set_aside(tmp_path):
    path = partly_written(exchange(tmp_path), "exchange/data_dark", DARKS.shape, DARKS[:0])
    with pytest.warns(UserWarning, match="data_dark.*5 were never written"):
        assert fbp_error(qct.load_scan(path)) < RIGHT


def test_an_entry_whose_file_is_missing_is_named(tmp_path):
    path = put(nxtomo(tmp_path), {"entry2": h5py.ExternalLink("gone.nx", "entry")})
    with pytest.warns(UserWarning, match="lead nowhere: entry2"):
        qct.load_scan(path)
