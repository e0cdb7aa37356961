"""Write a scan of the handed balls as each vendor does.

The room has z up, the source on -y and the detector on +y. The table turns the object.
"""

import struct

import numpy as np
import tifffile
from oracles import BALLS

NEAR, FAR, PITCH, ROWS, BINS, VIEWS, WHITE, DENSITY = 90.0, 200.0, 2.5, 36, 48, 40, 50_000, 0.03
VOXEL = PITCH * NEAR / FAR


def radiograph(clockwise, axis=0.0, central_row=0.0, lean=0.0):
    """Transmission as the source sees it, row 0 on top, with the table turned (seen from above).

    The axis' shadow lies `axis` pixels right of the middle, the central ray `central_row` pixels
    below it, and the top of the axis leans left by `lean` degrees.
    """
    right = (np.arange(BINS) - (BINS - 1) / 2 - axis) * PITCH
    up = ((ROWS - 1) / 2 + central_row - np.arange(ROWS))[:, None] * PITCH
    spot = (right + 1j * up) * np.exp(-1j * np.deg2rad(lean))
    rays = np.stack([spot.real, np.full(spot.shape, FAR), spot.imag], -1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for x, y, z, radius, value in BALLS:
        turned = (x + 1j * y) * np.exp(-1j * np.deg2rad(clockwise))
        centre = np.array([turned.real, turned.imag + NEAR, z])
        total += 2 * value * np.sqrt((radius**2 - centre @ centre + (rays @ centre) ** 2).clip(0))
    return np.exp(-DENSITY * total)


def write_series(folder, name, first, turns, **pose):
    folder.mkdir(parents=True, exist_ok=True)
    for number, turn in enumerate(turns, first):
        counts = np.round(WHITE * radiograph(turn, **pose)).astype("u2")
        tifffile.imwrite(folder / name.format(number), counts)


def write_header(path, sections, strays=()):
    lines = []
    for section, keys in sections.items():
        lines += [f"[{section}]", *(f"{key}={value}" for key, value in keys.items())]
    path.write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))
    for name in strays:
        tifffile.imwrite(path.parent / name, np.ones((3, 3), "u2"))
    return path


def nikon(folder, closing=True, **changes):
    turns = -(20 + np.arange(VIEWS + closing) * 360 / VIEWS)
    write_series(folder, "part 1_{:04}.tif", 1, turns, axis=2.0, central_row=1.0, lean=2.0)
    sway = np.tan(np.deg2rad(2.0)) * ROWS / 2
    keys = {"Name": "part 1", "InputSeparator": "_", "InputFolderName": "", "Units": "mm"}
    keys |= {"SrcToObject": NEAR, "SrcToDetector": FAR, "WhiteLevel": WHITE}
    keys |= {"DetectorPixelsX": BINS, "DetectorPixelsY": ROWS, "DetectorOffsetY": PITCH}
    keys |= {"DetectorPixelSizeX": PITCH, "DetectorPixelSizeY": PITCH}
    keys |= {"Projections": VIEWS, "InitialAngle": 20.0, "AngularStep": 360 / VIEWS}
    keys |= {"CentreOfRotationTop": round((2 - sway) * PITCH, 5)}
    keys |= {"CentreOfRotationBottom": round((2 + sway) * PITCH, 5)}
    sections = {"XTekCT": keys | changes, "Xrays": {"XraykV": 90}}
    return write_header(folder / "part 1.xtekct", sections, ["part 1_preview.tif", "flat_0001.tif"])


def skyscan(folder, closing=True, prefix="bone01", way="CC", **changes):
    turns = np.arange(VIEWS + closing) * 360 / VIEWS * (1 if way == "CC" else -1)
    write_series(folder, prefix + "{:08}.tif", 0, turns, central_row=-2.5)
    keys = {"Filename Prefix": prefix, "Filename Index Length": 8, "Number Of Files": VIEWS + 1}
    keys |= {"Number Of Rows": f"  {ROWS}", "Number Of Columns": BINS, "Optical Axis (line)": 20}
    keys |= {"Object to Source (mm)": NEAR, "Camera to Source (mm)": FAR}
    keys |= {"Image Pixel Size (um)": 1000 * VOXEL, "Reference Intensity": WHITE}
    keys |= {"Rotation Step (deg)": 360 / VIEWS, "Rotation Direction": way}
    sections = {"System": {"Camera Pixel Size (um)": 9.0}, "Acquisition": keys | changes}
    slices = {"File name convention": {"Filename Prefix": f"{prefix}_rec"}}
    write_header(folder / f"{prefix}_rec.log", sections | slices, [f"{prefix}_rec00000003.tif"])
    strays = [f"{prefix}_{ending}.tif" for ending in ("arc", "pp1", "spr")]
    return write_header(folder / f"{prefix}.log", sections, strays)


def waygate(folder, closing=True, **changes):
    turns = np.arange(VIEWS + closing) * 360 / VIEWS
    write_series(folder, "plug2{:05}.tif", 1, turns, axis=-1.5, central_row=1.0)
    geometry = {"FDD": FAR, "FOD": NEAR, "VoxelSizeX": VOXEL, "VoxelSizeY": VOXEL}
    geometry |= {"CalibValue": -1.5, "cx": (BINS - 1) / 2, "cy": (ROWS + 1) / 2}
    sections = {
        "General": {"Comment": "1125 µm"},
        "Geometry": geometry | changes,
        "CT": {"NumberImages": VIEWS, "StartImg": VIEWS + 1, "RotationSector": 360.0},
        "CalibValue": {"NumberImages": 18},
        "Image": {"DimX": BINS, "DimY": ROWS, "FreeRay": WHITE},
    }
    strays = ["plug2_bright_90kV.tif", "plug2_Dark_333.tif", "plug2ASO_00001.tif"]
    return write_header(folder / "plug2.pca", sections, strays)


def zeiss(folder, closing=True, pixel_type=10, **changes):
    """The detector is moved at random for each view, and its pixels differ in gain."""
    random = np.random.default_rng(0)
    angles = -180 + np.arange(VIEWS + closing) * 360 / VIEWS
    shifts = random.uniform(-3, 3, (VIEWS + 1, 2))[: len(angles)]
    flat = WHITE * random.uniform(0.6, 1, (ROWS, BINS))
    images = {
        f"Image{at + 1}": (flat * radiograph(-angle, -x, y)[::-1]).astype(
            "<f4" if pixel_type == 10 else "<u2"
        )
        for at, (angle, (x, y)) in enumerate(zip(angles, shifts, strict=True))
    }
    wholes = {"NoOfImages": len(angles), "ImageWidth": BINS, "ImageHeight": ROWS}
    wholes |= {"DataType": pixel_type, "XrayGeometry": 1, "AcquisitionMode": 0} | changes
    reals = {"Angles": angles, "PixelSize": 1000 * VOXEL}
    reals |= {"StoRADistance": [-NEAR] * len(angles), "DtoRADistance": [FAR - NEAR] * len(angles)}
    storages = {
        "ImageInfo": {key: np.array(wholes[key], "<u4") for key in wholes}
        | {key: np.array(reals[key], "<f4") for key in reals},
        "ImageData1": images,
        "ReferenceData": {"Image": flat.astype("<f4"), "DataType": np.array(10, "<u4")},
        "Alignment": dict(zip(("X-Shifts", "Y-Shifts"), shifts.T.astype("<f4"), strict=True)),
    }
    folder.mkdir(exist_ok=True)
    (folder / "rock_Drift.txrm").write_bytes(ole_file({"ImageInfo": storages["ImageInfo"]}))
    (folder / "rock.txrm").write_bytes(ole_file(storages))
    return folder / "rock.txrm"


_END, _FREE, _TABLE = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD


def ole_file(storages):
    """A version 3 compound file of {storage: {stream: array}}. Each chain runs backwards."""
    large, small = ([], [], 512), ([], [], 64)

    def put(area, content):
        sectors, table, size = area
        for at in reversed(range(0, len(content), size)):
            table.append(len(sectors) - 1 if at + size < len(content) else _END)
            sectors.append(content[at : at + size].ljust(size, b"\0"))
        return len(sectors) - 1

    def entry(name, kind, right=_FREE, child=_FREE, start=0, size=0):
        fields = (name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, _FREE, right, child)
        return struct.pack("<64sHBBIII36xIQ", *fields, start, size)

    entries = []
    for place, (storage, streams) in enumerate(storages.items(), 1):
        own = len(entries) + 1
        following = own + len(streams) + 1 if place < len(storages) else _FREE
        entries.append(entry(storage, 1, following, own + 1))
        for at, (name, array) in enumerate(streams.items(), 1):
            start = put(small if array.nbytes < 4096 else large, array.tobytes())
            following = own + at + 1 if at < len(streams) else _FREE
            entries.append(entry(name, 2, following, start=start, size=array.nbytes))
    packed = b"".join(small[0])
    root = entry("Root Entry", 5, child=1, start=put(large, packed), size=len(packed))
    small_table = np.array(small[1], "<u4").tobytes()
    small_start, directory = put(large, small_table), put(large, b"".join([root, *entries]))
    used = len(large[0])
    count = used // 127 + 1
    table = np.array((large[1] + [_TABLE] * count + [_FREE] * 128)[: 128 * count], "<u4")
    places = ([*range(used, used + count)] + [_FREE] * 109)[:109]
    layout = (count, directory, 0, 4096, small_start, -(-len(small_table) // 512), _END, 0)
    head = struct.pack("<16x5H10x117I", 62, 3, 0xFFFE, 9, 6, *layout, *places)
    return bytes.fromhex("d0cf11e0a1b11ae1") + head + b"".join(large[0]) + table.tobytes()
