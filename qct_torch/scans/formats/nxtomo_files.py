"""Read the NXtomo layout of HDF5."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from qct_torch.scans.formats import hdf5_nodes as nodes
from qct_torch.scans.formats import units
from qct_torch.scans.formats.hdf5_storage import linked, stored_frames
from qct_torch.scans.formats.recording import (
    UNVERIFIED,
    HelixError,
    Reading,
    Recording,
    ScanError,
    are_placeholders,
)

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # the image keys
# A beam that opens less than this is reconstructed as parallel.
_LEAST_FAN_ANGLE = math.radians(1)
# A synchrotron's distant source magnifies less, and stated pixel sizes are no more exact.
_LEAST_MAGNIFICATION = 1.02
# Rows are fans of their own while the outermost rays stray no further, in slices.
_MOST_STRAY = 0.5
_ANGLES = re.compile(r"rotation_angle|(\w+_)?theta(_value)?")
_LEAST_TRAVEL = 0.1  # pixels
_LEAST_RISE, _LEAST_RISEN_ROWS = 2, 0.1  # of a helix in all: in pixels, and of the detector
_AXIS_NAMES = ("x_rotation_axis_pixel_position", "estimated_cor_from_motor")


def nxtomo_scans(file: Any) -> dict[str, Callable[[Reading], Recording]]:
    """A reader for each entry, or for each camera of an entry that has several."""
    scans: dict[str, Callable[[Reading], Recording]] = {}
    seen = set()
    for name, entry in _entries(file):
        cameras = _cameras(entry)
        for place in cameras:
            # An inner entry may be only another view of the one around it.
            frames = (name.partition("/")[0], entry[place].get("data") or place)
            if frames not in seen:
                seen.add(frames)
                label = f"{name}/{place.rpartition('/')[2]}" if len(cameras) > 1 else name
                scans[label] = partial(_read, entry, place)
    return scans


def _entries(file: Any) -> Iterator[tuple[str, Any]]:
    yield "/", file
    for name, outer in nodes.groups(file).items():
        # Some beamlines put the NXtomo entry inside another, which lacks the angles.
        inner = [(f"{name}/{key}", group) for key, group in nodes.groups(outer).items()]
        yield from sorted([(name, outer), *inner], key=lambda pair: not _angle_holders(pair[1]))


def _cameras(entry: Any) -> list[str]:
    """The paths of the detectors whose data look most like frames, the likeliest first."""
    ranks = {}
    for outer, instrument in nodes.groups(entry, "instrument").items():
        for name, detector in nodes.groups(instrument, "detector").items():
            if "data" in detector and ("image_key" in detector or "data/image_key" in entry):
                keys = detector.get("image_key", entry.get("data/image_key"))
                shape = getattr(detector.get("data"), "shape", None)
                fits = shape is not None and shape[:1] == (getattr(keys, "size", 0),)
                sides = 2 if shape is None else sum(side > 1 for side in shape[1:])
                ranks[f"{outer}/{name}"] = (sides > 0, fits), ("image_key" in detector, sides)
    ranked = sorted(ranks, key=ranks.__getitem__, reverse=True)
    return [place for place in ranked if ranks[place][0] == ranks[ranked[0]][0]]


def _angle_holders(entry: Any) -> list[tuple[Any, str]]:
    """The groups that hold angles, and under which name. The standard's name comes first."""
    holders = (*nodes.groups(entry, "sample").values(), *nodes.groups(entry, "data").values())
    found = [(holder, name) for holder in holders for name in holder if _ANGLES.fullmatch(name)]
    return sorted(found, key=lambda pair: pair[1] != "rotation_angle")


def _read(entry: Any, place: str, reading: Reading) -> Recording:
    detector = entry[place]
    frames, written = stored_frames(linked(detector, "data"), reading)
    # image_key_control marks alignment images, which image_key calls projections.
    listed = detector.get("image_key_control") or linked(detector, "image_key")
    keys = nodes.values(listed or linked(entry["data"], "image_key"), reading)
    is_view = keys == _PROJECTION
    if len(keys) != frames.shape[0] or not (is_view & written).any():
        raise ScanError(
            f"{entry.file.filename} has {frames.shape[0]} frames and {len(keys)} image keys, "
            f"{is_view.sum()} of them for projections; each frame needs one key"
        )
    data, flats, darks = (written & (keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    notes: dict[str, Any] = {}
    if unused := int((written & ~(data | flats | darks)).sum()):
        notes["ignored_frames"] = unused
    geometry = _beam(entry, place, frames.shape[1:], notes)
    named = nodes.asked_angles(entry.file, reading)
    for dataset in [named] if named else (linked(*pair) for pair in _angle_holders(entry)):
        angles = nodes.values(dataset, reading)
        angles = angles[is_view] if len(angles) == len(keys) else angles
        if not are_placeholders(angles):
            geometry |= nodes.stated_angles(angles, dataset, notes)
            break
        geometry["angles"] = np.zeros(is_view.sum())
    translations = _translations(entry, is_view, geometry, reading)
    geometry |= _helix(translations, geometry, frames.shape[1], notes)
    # Writers differ on whether it counts from the detector's edge or its middle.
    if (axis := nodes.first_stated(detector, _AXIS_NAMES)) is not None:
        notes["stated_axis"] = axis
    return Recording(
        "NXtomo",
        frames.only(data),
        frames.only(flats) if flats.any() else None,
        frames.only(darks) if darks.any() else None,
        geometry=geometry,
        notes=notes,
        present=written[is_view],
        flips=_flips(entry, detector, notes),
        flat_times=np.cumsum(data)[flats],
        translations=translations,
    )


def _translations(
    entry: Any, is_view: np.ndarray, geometry: dict[str, Any], reading: Reading
) -> dict[str, np.ndarray]:
    """Those that change from view to view, in detector pixels."""
    found = {}
    for sample, axis in product(nodes.groups(entry, "sample").values(), "xyz"):
        dataset = sample.get(name := f"{axis}_translation")
        if getattr(dataset, "size", 0) not in (len(is_view), is_view.sum()) or dataset.size < 3:
            continue
        stated = nodes.values(dataset, reading)
        stated = np.nan_to_num(stated[is_view] if len(stated) == len(is_view) else stated)
        travel, unit = float(np.ptp(stated)), nodes.unit_of(dataset)
        if travel <= 1e-6 * np.abs(stated).max():
            continue
        scale = (nodes.unit_length(dataset) or np.nan) / (_pixel_size(geometry) or np.nan)
        if np.isnan(scale):
            warnings.warn(
                f"{entry.file.filename}: the sample's {name} changes by {travel:.3g} {unit} among "
                "the projections. Without its unit and a pixel size, this movement is not applied.",
                stacklevel=2,
            )
        elif travel * scale >= _LEAST_TRAVEL:
            found[name] = stated * scale
    return found


def _pixel_size(geometry: dict[str, Any]) -> float:
    """At the sample."""
    distance = geometry.get("source_distance", math.inf)
    return float(
        geometry.get("bin_size", 0) / (1 + geometry.get("detector_distance", 0) / distance)
    )


def _helix(
    translations: dict[str, np.ndarray], geometry: dict[str, Any], rows: int, notes: dict[str, Any]
) -> dict[str, Any]:
    """Writers differ on which axis is upright, so a long, steady travel along any is a helix' rise.

    It is taken out of the `translations`. The data decide its sign.
    """
    for name, stated in translations.items():
        is_steady = abs(np.corrcoef(stated, range(len(stated)))[0, 1]) > 0.99
        if not (is_steady and np.ptp(stated) > max(_LEAST_RISE, _LEAST_RISEN_ROWS * rows)):
            continue
        turn = 2 * math.pi if geometry.get("angle_unit") == "radians" else 360
        turns = np.ptp(np.unwrap(geometry.get("angles", [0]), period=turn)) / turn
        if not turns or (rise := np.ptp(translations.pop(name)) / turns) > 4 * rows:
            raise HelixError(
                f"The sample's {name} changes at a steady pace, as in a helix, but by "
                f"{np.ptp(stated):.3g} pixels in {turns:.3g} turns: too far for {rows} rows"
            )
        notes["unverified"] = [*notes.get("unverified", ()), "rise"]
        beam = "parallel" if geometry["beam"] == "parallel" else "cone"
        return {"rise": rise * _pixel_size(geometry), "beam": beam}
    return {}


def _beam(entry: Any, place: str, frame: tuple[int, int], notes: dict[str, Any]) -> dict[str, Any]:
    rows, bins = frame
    at_camera = f"{place}/{{}}_pixel_size"
    at_sample = [f"{name}/{{}}_pixel_size" for name in nodes.groups(entry, "sample")]
    names = [*at_sample, f"{place}/{{}}_magnified_pixel_size", at_camera]
    if not (found := nodes.pixel_sizes(entry, names, notes)):
        return {"beam": "parallel"}
    name, width, height = found
    sources = nodes.groups(entry[place.partition("/")[0]], "source").values()
    source = next((nodes.millimetres(group.get("distance")) for group in sources), None)
    behind = nodes.millimetres(entry[place].get("distance"))
    if source and behind:
        magnification = (source + behind) / source
        shrunk = magnification if name == at_camera else 1
        if (fan_angle := bins * width / shrunk / source) > _LEAST_FAN_ANGLE:
            distances = {"source_distance": source, "detector_distance": behind}
            spacing = {"slice_spacing": height / shrunk} if height != width else {}
            pixel = {"bin_size": width * (magnification / shrunk), "length_unit": "mm"}
            fan = {"beam": "fan", **distances, **pixel, **spacing}
            if (rows - 1) / 2 * fan_angle / 2 <= _MOST_STRAY:
                return fan
            notes["unverified"] = list(UNVERIFIED)
            return fan | {"beam": "cone", "row_size": height * (magnification / shrunk)}
        if shrunk > _LEAST_MAGNIFICATION:
            notes["magnification"] = shrunk
            width, height = width / shrunk, height / shrunk
    return {"beam": "parallel", **nodes.pixel_keys(width, height)}


def _flips(entry: Any, detector: Any, notes: dict[str, Any]) -> str:
    """The frames' reversed axes, by the flags or by half turns among the NXtransformations."""
    turns: dict[str, float] = {}
    for group in nodes.groups(detector, "transformations").values():
        for dataset in filter(None, group.values()):
            vector = np.ravel(dataset.attrs.get("vector", ()))
            if nodes.text(dataset, "transformation_type") == "rotation" and len(vector) == 3:
                angle = nodes.scalar(dataset) or 0.0
                is_radians = units.angle_unit_in(nodes.unit_of(dataset)) == "radians"
                about = "".join(axis for axis, part in zip("xyz", vector, strict=True) if part)
                turns[about] = turns.get(about, 0) + (math.degrees(angle) if is_radians else angle)
    # nxtomo first had z upright and the beam along x. Now y is upright, as NeXus has it.
    system = nodes.text(entry, "NeXus_Coordinate_System").lower()
    is_z_up = system != "mcstas" if system else "z" in turns and "x" not in turns
    reverses = {"z": "x", "y": "y", "x": "xy"} if is_z_up else {"y": "x", "x": "y", "z": "xy"}
    flips: set[str] = set()
    for about, angle in turns.items():
        turn = f"a turn of the detector by {angle:g} degrees about {about}"
        if about in reverses and abs(angle % 360 - 180) < 0.01:
            flips ^= set(reverses[about])
            if system or len(turns.keys() & reverses.keys()) == 2:
                continue
            sides = " and ".join(reverses[about])
            outcome = f"Writers differ on the axes; it is taken to reverse the frames' {sides}."
        elif abs((angle + 180) % 360 - 180) < 0.01:
            continue
        else:
            notes["ignored_transformation"] = turn
            outcome = "It is not applied."
        warnings.warn(f"{entry.file.filename} states {turn}. {outcome}", stacklevel=2)
    flips |= {axis for axis in "xy" if nodes.scalar(detector.get(f"{axis}_flipped"))}
    return "".join(sorted(flips))
