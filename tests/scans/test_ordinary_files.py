"""Frames give the same scan however they were saved and named, and no file is passed over."""

import logging
import shutil
import struct

import h5py
import numpy as np
import pydicom
import pytest
import scanners
import tifffile
from bench_top import CONE, PARALLEL, cone_frames, exposed, load, parallel_frames, write
from PIL import Image

import qct_torch as qct
from qct_torch.scans.formats.readers import is_surely_a_scan

BYTES = (exposed(cone_frames(np.arange(30) * 12))["proj"] / 10_100 * 230).round().astype("u1")
KNOWN = CONE | {"offset": 0, "tilt": 0, "flats": 230}


def rgb(frame):
    return np.repeat(frame[..., None], 3, -1)


def write_meta_image(path, frames, compressed=False, order="<"):
    import zlib

    raw = frames.astype(f"{order}u2").tobytes()
    raw = zlib.compress(raw) if compressed else raw
    keys = {"ObjectType": "Image", "NDims": frames.ndim, "BinaryDataByteOrderMSB": order == ">"}
    keys |= {"CompressedData": True, "CompressedDataSize": len(raw)} if compressed else {}
    keys |= {"DimSize": " ".join(map(str, frames.shape[::-1])), "ElementType": "MET_USHORT"}
    keys["ElementDataFile"] = "LOCAL" if path.suffix == ".mha" else "the data.raw"
    header = "".join(f"{key} = {value}\n" for key, value in keys.items()).encode()
    path.write_bytes(header + raw * (path.suffix == ".mha"))
    if path.suffix == ".mhd":
        path.with_name("the data.raw").write_bytes(raw)


def write_dicom(path, frames, kind=pydicom.uid.XRayAngiographicImageStorage):
    file = pydicom.Dataset()
    file.Modality, file.SOPClassUID = "XA", kind
    file.set_pixel_data(frames.astype("u2"), "MONOCHROME2", 16)
    file.save_as(path, enforce_file_format=True)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return load(write(tmp_path_factory.mktemp("plain"), {"proj": BYTES}), **KNOWN).scan


@pytest.mark.parametrize(
    ("suffix", "save"),
    [
        (".tif", lambda path, frame: tifffile.imwrite(path, rgb(frame))),
        (".tif", lambda path, frame: Image.fromarray(frame).convert("RGBA").save(path)),
        (".tif", lambda path, frame: tifffile.imwrite(path, [frame] * 3, photometric="rgb")),
        (".BMP", lambda path, frame: Image.fromarray(frame).save(path)),
        (".bmp", lambda path, frame: Image.fromarray(rgb(frame)).save(path)),
        (".mha", write_meta_image),
        (".dcm", write_dicom),
    ],
)
def test_a_folder_of_any_pictures(tmp_path, plain, suffix, save):
    found = load(write(tmp_path, {"proj": BYTES}, suffix=suffix, save=save), **KNOWN)
    assert found.scan.sinogram.equal(plain.sinogram) and not found.said


@pytest.mark.parametrize("kind", ["grey", "colour", "sideways"])
def test_jpeg_frames(tmp_path, plain, kind):
    def save(path, frame):
        exif = Image.Exif()
        exif[0x0112] = 6 if kind == "sideways" else 1
        pixels = {"grey": frame, "colour": rgb(frame), "sideways": np.rot90(frame)}[kind]
        Image.fromarray(pixels).save(path, quality=95, exif=exif)

    scan = load(write(tmp_path, {"proj": BYTES}, suffix=".jpg", save=save), **KNOWN).scan
    assert (scan.sinogram - plain.sinogram).norm() < 0.04 * plain.sinogram.norm()


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.mha", write_meta_image),
        ("a.mhd", write_meta_image),
        ("a.mha", lambda path, frames: write_meta_image(path, frames, compressed=True)),
        ("a.mhd", lambda path, frames: write_meta_image(path, frames, order=">")),
        ("IM0001", write_dicom),
        ("a.tif", lambda path, frames: tifffile.imwrite(path, rgb(frames))),
    ],
)
def test_all_frames_in_one_file(tmp_path, plain, name, save):
    save(tmp_path / name, BYTES)
    assert load(tmp_path / name, **KNOWN).scan.sinogram.equal(plain.sinogram)
    with qct.scans.open_scan(tmp_path / name, **KNOWN) as source:
        assert source.files == sorted(tmp_path.iterdir())
    largest = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[: largest.stat().st_size // 2])
    with pytest.raises(ValueError, match="cut short"):
        qct.load_scan(tmp_path / name, **KNOWN)


def test_colour_and_reconstructed_slices_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", rgb(BYTES) // np.uint8([1, 2, 3]))
    write_dicom(tmp_path / "a.dcm", BYTES, pydicom.uid.CTImageStorage)
    for name, cause in (("a.tif", "colour"), ("a.dcm", "qct simulate")):
        with pytest.raises(ValueError, match=cause):
            qct.load_scan(tmp_path / name, **KNOWN)


def test_a_harmless_broken_tag_is_not_logged(tmp_path, caplog):
    path, tag = tmp_path / "a.tif", struct.pack("<HH", 65000, 4)
    tifffile.imwrite(path, BYTES, extratags=[(65000, 4, 1, 7, False)])
    path.write_bytes(path.read_bytes().replace(tag, struct.pack("<HH", 65000, 99)))
    tifffile.imread(path)
    assert caplog.records
    caplog.clear()
    with caplog.at_level(logging.DEBUG):
        assert not load(path, **KNOWN).said
    assert not caplog.records


GOLDEN = np.arange(89) * 111.2461 % 180


@pytest.mark.parametrize(
    ("degrees", "name"),
    [
        (np.arange(-88, 91, 2), "tilt_{0:.1f}.tif"),
        (np.arange(90, -89, -2), "tilt{0:+03d}.tif"),
        (np.arange(-88, 91, 2), "tilt-{0}.tif"),
        (np.arange(0, 180, 1.25), "at {0:g} deg.tif"),
        (np.arange(0, -180, -2), "a_{0}.tif"),
        (np.arange(0, 180, 2), "img-{1}.tif"),
        (GOLDEN, "scan_{0:.4f}_{1:03}.tif"),
        (GOLDEN, "scan_{1}_{0:.1f}.tif"),
        (GOLDEN, "scan_{0:.2f}.tif"),
    ],
)
def test_frames_meet_their_angles_whatever_their_names(tmp_path, degrees, name):
    frames = parallel_frames(degrees).astype(np.float32)
    for at, angle in enumerate(degrees):
        tifffile.imwrite(tmp_path / name.format(angle, at), frames[at])
    np.savetxt(tmp_path / "angles.txt", degrees)
    found = load(tmp_path, beam="parallel", angle_unit="degrees", signal="line_integrals")
    assert np.allclose(found.scan.sinogram, frames[:, 0], atol=1e-6) and not found.said
    assert is_surely_a_scan(tmp_path)


def test_names_that_give_two_orders_are_doubted(tmp_path):
    for at, frame in enumerate(parallel_frames(GOLDEN).astype(np.float32)):
        tifffile.imwrite(tmp_path / f"scan_{GOLDEN[at]:.4f}_{at:03}.tif", frame)
    assert "different orders" in load(tmp_path, signal="line_integrals", **PARALLEL).said


def test_a_table_without_angles_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", parallel_frames()[:, 0])
    keys = {"beam": "parallel", "angles": tmp_path / "a.csv", "angle_unit": "degrees"}
    rows = "".join(f"{at},proj_{at:03}.tif\n" for at in range(90))
    keys["angles"].write_text("index,file\n" + rows)
    with pytest.raises(ValueError, match="no angle column"):
        qct.load_scan(tmp_path / "a.npy", **keys)
    keys["angles"].write_text(rows)
    assert "count its rows" in load(tmp_path / "a.npy", **keys).said


def test_transpose_turns_a_lone_sinogram(tmp_path):
    rays = parallel_frames()[:, 0].astype(np.float32)
    np.save(tmp_path / "a.npy", rays.T)
    assert np.array_equal(load(tmp_path / "a.npy", transpose=True, **PARALLEL).scan.sinogram, rays)


@pytest.mark.parametrize("write_scan", [scanners.nikon, scanners.zeiss])
def test_a_geometry_file_counts_beside_a_named_header(tmp_path, write_scan):
    header = write_scan(tmp_path)
    (tmp_path / "geometry.yaml").write_text("source_distance: 120")
    (tmp_path / "angles.csv").write_text("0\n9\n")
    for path in (tmp_path, header):
        found = load(path)
        assert found.scan.geometry.source_distance == 120 and "angles.csv is not used" in found.said


def test_two_headers_that_differ_are_named(tmp_path):
    shutil.copy(scanners.nikon(tmp_path, SrcToObject=95), tmp_path / "a old.xtekct")
    header = scanners.nikon(tmp_path)
    said = load(tmp_path).said
    assert all(word in said for word in ("a old.xtekct", "part 1.xtekct", "SrcToObject (95"))
    shutil.copy(header, tmp_path / "a old.xtekct")
    assert not load(tmp_path).said


@pytest.mark.parametrize("name", ["part 1_ctdata.txt", "part 1.ang"])
def test_nikons_angle_lists(tmp_path, name):
    header, turned = (
        scanners.nikon(tmp_path),
        np.arange(41) * 9 + 0.3 * np.sin(np.arange(41) * np.pi / 4),
    )
    lines = ["Projections\tFrames\tExposure(ms)", "40\t1\t500", "Projection\tAngle(deg)\tTime(s)"]
    lines += [f"{at}\t{angle:.4f}\t{at / 2}" for at, angle in enumerate(turned, 1)]
    if name.endswith("ang"):
        lines = [
            "Proj: Angle",
            *(f"{at}: {-angle % 360:.4f}" for at, angle in enumerate(turned, 1)),
        ]
    (tmp_path / name).write_text("\r\n".join(lines))
    np.savetxt(tmp_path / "mine.txt", -20 - turned, header="degrees")
    scans = [
        qct.load_scan(tmp_path, angles=tmp_path / own, angle_unit="degrees")
        for own in (name, "mine.txt")
    ]
    header.write_text(header.read_text() + "[CTPro]\nAngleFile_Use=True\n")
    for scan in (*scans, qct.load_scan(tmp_path)):
        assert np.allclose(np.rad2deg(scan.geometry.angles), -20 - turned[:-1], atol=1e-3)
    (tmp_path / name).unlink()
    assert "AngleFile_Use" in load(tmp_path).said


def test_a_helix_is_never_read_as_a_circle(tmp_path):
    header = scanners.nikon(tmp_path)
    helix = header.with_suffix(".xtekhelixct")
    helix.write_text(header.read_text().replace("XTekCT", "XTekHelixCT"))
    header.unlink()
    (tmp_path / "geometry.yaml").write_text("\n".join(f"{k}: {v}" for k, v in CONE.items()))
    for path in (tmp_path, helix):
        with pytest.raises(ValueError, match="helical"):
            qct.load_scan(path)


def test_skyscans_stitched_frames(tmp_path):
    keys = {"Number Of Horizontal Offset Positions": 2, "Horizontal Overlap (pixel)": 8}
    scanners.skyscan(tmp_path, **keys, **{"Number Of Columns": 28})
    assert qct.load_scan(tmp_path).geometry.bins == 48
    scanners.skyscan(tmp_path, **keys)
    with pytest.raises(ValueError, match="Horizontal Offset Positions"):
        qct.load_scan(tmp_path)


@pytest.mark.parametrize(("arc", "stated"), [(188, 0), (182, 3), (182, -3)])
def test_skyscans_half_turns(tmp_path, arc, stated):
    keys = {"Number Of Files": arc + 1, "Rotation Step (deg)": 1, "Optical Axis (line)": 0}
    header = scanners.skyscan(tmp_path, **keys)
    scanners.write_series(tmp_path, "bone01{:08}.tif", 0, range(arc + 1), axis=3)
    header.write_text(header.read_text() + f"[Reconstruction]\nPostalignment={stated}\n")
    geometry = load(tmp_path).scan.geometry
    assert geometry.offset == pytest.approx(3, abs=0.15) and geometry.row_offset == 0


def write_nexus(path, angles_at="sample/rotation_angle", **sample):
    with h5py.File(path, "w") as file:
        entry = file.create_group("entry")
        entry["instrument/detector/data"] = parallel_frames(rows=2)
        entry["instrument/detector/image_key"] = [0] * 90
        entry[angles_at] = np.arange(90) * 2.0
        entry["instrument/detector/x_pixel_size"] = 0.1
        for name, value in sample.items():
            entry[f"sample/{name}"] = value
        for name in ("instrument/detector/x_pixel_size", *(f"sample/{own}" for own in sample)):
            entry[name].attrs["units"] = "mm"
    return path


def test_nxtomo_translations_are_not_ignored(tmp_path):
    path = tmp_path / "a.nx"
    assert not load(write_nexus(path, x_translation=np.full(90, 3.0))).said
    assert "x_translation" in load(write_nexus(path, x_translation=np.arange(90) % 2 * 0.3)).said
    with pytest.raises(ValueError, match="helix"):
        qct.load_scan(write_nexus(path, y_translation=np.linspace(0, 30, 90)))


def test_angles_under_another_name_in_the_file(tmp_path):
    diad = qct.load_scan(write_nexus(tmp_path / "a.nx", "data/gts_theta_value"))
    named = qct.load_scan(write_nexus(tmp_path / "b.nx", "motors/r"), angles="/entry/motors/r")
    assert diad.geometry.angles == named.geometry.angles == tuple(np.deg2rad(np.arange(90) * 2))
