from dataclasses import replace

import h5py
import numpy as np
import pytest
import scanners
from oracles import BALLS, ball_chords, ball_volume
from scanners import BINS, DENSITY, FAR, NEAR, PITCH, ROWS, VIEWS, VOXEL, WHITE

import qct_torch as qct
from qct_torch.scans.formats.arrangement import arranged
from qct_torch.scans.formats.readers import read_recording
from qct_torch.scans.formats.recording import Reading

VENDORS = [scanners.nikon, scanners.skyscan, scanners.waygate, scanners.zeiss]
# Slice 0 is the top of the object, and a slice is seen from above.
FROM_THE_TOP = [(x, y, -z, radius, DENSITY * value) for x, y, z, radius, value in BALLS]


def as_stated(path, entry=None):
    """The recording, and the relative error of its rays in the geometry that it states."""
    with Reading(1) as reading:
        recording = read_recording(path, reading, entry)
        options = dict.fromkeys(["flats", "darks", "offset", "order"]) | recording.defaults
        keys = dict(recording.geometry)
        recording = arranged(recording, options, len(keys["angles"]), reading)
        data, flats = (stack.rows(np.arange(ROWS)) for stack in (recording.data, recording.flats))
    described = [keys.pop(key) for key in ("beam", "angle_unit", "length_unit")]
    assert described == ["cone", "degrees", "mm"]
    shifts = keys.pop("shifts", np.zeros((len(keys["angles"]), 2)))[recording.present]
    keys["angles"] = np.deg2rad(keys["angles"][recording.present])
    geometry = qct.ConeBeam(shape=(8, 8, 8), bins=BINS, detector_rows=ROWS, **keys)
    views = (
        replace(
            geometry, angles=[at], offset=geometry.offset + b, row_offset=geometry.row_offset + a
        )
        for at, (a, b) in zip(geometry.angles, shifts, strict=True)
    )
    exact = np.hstack([ball_chords(view, FROM_THE_TOP).numpy() for view in views])
    return recording, np.linalg.norm(-np.log(data / flats) - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("closing", [True, False])
@pytest.mark.parametrize("write", VENDORS)
def test_a_vendors_folder_or_header_states_the_rays_that_were_taken(tmp_path, write, closing):
    header = write(tmp_path / "scan", closing)
    for path in (header, header.parent, tmp_path):
        recording, error = as_stated(path)
        assert recording.data.shape == (VIEWS, ROWS, BINS) and recording.present.all()
        assert error < 0.01
        assert "direction" in recording.notes["unverified"]


@pytest.mark.parametrize("write", VENDORS)
def test_a_folder_needs_no_option_and_nothing_comes_out_mirrored(tmp_path, write):
    write(tmp_path)
    scan = qct.load_scan(tmp_path)
    assert scan.geometry.pixel_size == pytest.approx(VOXEL) and scan.length_unit == "mm"
    volume = qct.reconstruct(scan.sinogram, qct.Projector(scan.geometry), method="fbp").image
    truth = ball_volume(scan.geometry, FROM_THE_TOP)
    error = (volume - truth).norm()
    assert error < 0.3 * truth.norm()
    assert all(error < 0.6 * (volume - truth.flip(axis)).norm() for axis in range(3))


def test_other_ways_to_state_the_same_scan(tmp_path):
    newer = {"ObjectOffsetX": 2 * VOXEL, "ObjectRoll": 2.0, "CentreOfRotationTop": 9}
    assert as_stated(scanners.nikon(tmp_path / "a", **newer))[1] < 0.001
    assert as_stated(scanners.skyscan(tmp_path / "b", way="CW"))[1] < 0.001
    assert as_stated(scanners.zeiss(tmp_path / "c", pixel_type=5))[1] < 0.01


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("write", VENDORS[:3])
def test_a_header_reads_the_same_however_it_was_saved(tmp_path, write, encoding):
    header = write(tmp_path)
    text = header.read_text("cp1252").replace(".", ",").replace("=", " = ").upper()
    header.write_text(text, encoding)
    assert as_stated(tmp_path)[1] < 0.01


def test_a_lost_image_keeps_the_others_at_their_angles(tmp_path):
    scanners.waygate(tmp_path)
    (tmp_path / "plug200007.tif").unlink()
    (tmp_path / f"plug2{VIEWS + 1:05}.tif").write_bytes(b"the closing image is never opened")
    with pytest.warns(UserWarning, match="7 missing"):
        recording, error = as_stated(tmp_path)
    assert recording.data.shape[0] == VIEWS - 1 and error < 0.001


def test_the_later_header_of_a_series_gives_the_axis(tmp_path):
    scanners.nikon(tmp_path).rename(tmp_path / "part 1_recon.xtekct")
    scanners.nikon(tmp_path, CentreOfRotationTop=0, CentreOfRotationBottom=0)
    assert as_stated(tmp_path)[1] < 0.01


def test_stacked_scans_are_entries(tmp_path):
    first = scanners.skyscan(tmp_path, prefix="leg~00")
    scanners.skyscan(tmp_path, prefix="leg~01", way="CW")
    (tmp_path / "leg.log").write_bytes(first.read_bytes())
    with pytest.warns(UserWarning, match="holds 2 scans"):
        assert as_stated(tmp_path)[0].geometry["angles"][1] > 0
    assert as_stated(tmp_path, "leg~01.log")[0].geometry["angles"][1] < 0


def test_a_header_of_other_images_leaves_a_plain_folder_as_it_was(tmp_path):
    scanners.waygate(tmp_path).rename(tmp_path / "other.pca")
    with pytest.warns(UserWarning) as told, Reading(1) as reading:
        assert read_recording(tmp_path, reading).kind == "TIFF folder"
    assert "This header is not used" in str(told[0].message)


def test_what_is_not_applied_is_told(tmp_path):
    with pytest.warns(UserWarning, match="ObjectTilt=3, which is not applied"):
        recording, _ = as_stated(scanners.nikon(tmp_path, ObjectTilt=3, CoefX2=0.25))
    assert recording.notes["not_applied"] == ["ObjectTilt=3", "CoefX2=0.25"]


@pytest.mark.parametrize(
    ("write", "changes", "message"),
    [
        (scanners.nikon, {"SrcToDetector": "far"}, r"SrcToDetector in \[XTekCT\] is 'far'"),
        (scanners.nikon, {"WhiteLevel": "50,000"}, "could mean two things"),
        (scanners.nikon, {"DetectorPixelsX": 2 * BINS}, "cropped or binned"),
        (scanners.nikon, {"angularstep": 1}, "given twice"),
        (scanners.skyscan, {"Scanning Trajectory": "SPIRAL"}, "only a circle"),
        (scanners.waygate, {"FDD": 10}, "short of the axis"),
        (scanners.zeiss, {"AcquisitionMode": 2}, "no series of projections"),
        (scanners.zeiss, {"ImageWidth": BINS + 1}, "no image of shape"),
    ],
)
def test_a_faulty_header_is_refused_by_its_cause(tmp_path, write, changes, message):
    write(tmp_path, **changes)
    with pytest.raises(ValueError, match=message):
        as_stated(tmp_path)


def test_a_header_alone_or_a_cut_file_is_refused(tmp_path):
    header = scanners.waygate(tmp_path / "a").rename(tmp_path / "plug2.pca")
    with pytest.raises(ValueError, match=r"such as plug200001\.tif, and none is beside it"):
        as_stated(header)
    (tmp_path / "a" / "plug2.pca").touch()
    with pytest.raises(ValueError, match=r"plug2\.pca states no geometry"):
        as_stated(tmp_path / "a")
    path = scanners.zeiss(tmp_path / "b")
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(ValueError, match="cut short"):
        as_stated(path)


def nxtomo(folder, rows=slice(None)):
    turns = np.arange(VIEWS) * 360 / VIEWS
    frames = WHITE * np.array([np.ones((ROWS, BINS)), *map(scanners.radiograph, turns)])
    lengths = {"source/distance": -NEAR, "detector/distance": FAR - NEAR}
    lengths |= {f"detector/{axis}_pixel_size": PITCH for axis in "xy"}
    with h5py.File(folder / "scan.nx", "w") as file:
        file["entry/instrument/detector/data"] = frames[:, rows]
        file["entry/instrument/detector/image_key"] = [1] + [0] * VIEWS
        file.create_dataset("entry/sample/rotation_angle", data=turns).attrs["units"] = "degree"
        for name, length in lengths.items():
            file.create_dataset(f"entry/instrument/{name}", data=length).attrs["units"] = "mm"
    return folder / "scan.nx"


def test_nxtomo_is_a_cone_if_its_rays_cross_slices(tmp_path):
    assert as_stated(nxtomo(tmp_path))[1] < 0.001
    assert qct.load_scan(nxtomo(tmp_path), beam="fan", offset=0).geometry.beam == "fan"
    assert qct.load_scan(nxtomo(tmp_path, slice(17, 18)), offset=0).geometry.beam == "fan"
