"""Bring a recording's data into the order (views, rows, bins), as the scan was taken."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qct_torch import memory
from qct_torch.checks import one_of
from qct_torch.scans.formats.readers import read_fields
from qct_torch.scans.formats.recording import Reading, Recording, Stack

_PLAIN_ARRAYS = (
    ".npy",
    ".npz",
    "MATLAB",
    "TIFF",
    "PNG",
    "BMP",
    "JPEG",
    "MetaImage",
)  # they do not name their axes
_BYTES_PER_RAY, _BYTES_PER_ANGLE = 32, 200  # the least that reading a slice takes
_MOST_BUFFERED = 2**31  # bytes
_STACKS = ("data", "weights", "flats", "darks")


def arranged(
    recording: Recording,
    options: Mapping[str, Any],
    views: int | None,
    reading: Reading,
    transpose: bool = False,
) -> Recording:
    """With flats, darks and `present` to match the data. `views` angles are listed, if any."""
    recording = _ordered(recording, options["order"], views, transpose)
    transpose = transpose and "transposed" not in recording.notes
    frames, _, bins = recording.data.shape
    size = frames * (_BYTES_PER_RAY * bins + _BYTES_PER_ANGLE)
    cure = "If the file rightly declares so many, crop or bin the scan before saving it."
    memory.require(size, f"A slice of {frames:,} views and {bins:,} bins", cure)
    fields: dict[str, Any] = {}
    for name in ("flats", "darks"):
        given = getattr(recording, name) if options[name] is None else options[name]
        if given is not None:
            fields[name] = read_fields(name, given, recording.data.shape[1:], reading)
    if options["flats"] is not None:
        fields["flat_times"] = np.empty(0)
    recording = _unflipped(_placed(replace(recording, **fields), views), options["offset"])
    if not transpose:
        return recording
    notes = recording.notes | {"transposed_frames": True}
    return replace(_changed(recording, Stack.sideways, _STACKS), notes=notes)


def narrowed(recording: Recording, frames: np.ndarray) -> Recording:
    """Only these views, and with packed frames decoded as seldom as memory allows."""
    return _changed(_changed(recording, lambda stack: stack.frames(frames)), _buffered, _STACKS)


def _buffered(stack: Stack) -> Stack:
    """Keep a band of rows from all frames, which moves on when a row beyond it is read."""
    count, height, bins = stack.shape
    room = int(min(_MOST_BUFFERED, memory.available() / 8) // (4 * count * bins))
    band, held = range(0), np.empty((count, 0, bins), np.float32)

    def take(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        nonlocal band, held
        first, last = int(rows.min()), int(rows.max())
        if last - first >= room:
            return stack.take(frames, rows)
        if first not in band or last not in band:
            band, held = range(0), held[:, :0].copy()  # so that two bands are never held
            start = max(0, min(first, height - room))
            wanted = range(start, min(height, start + room))
            band, held = wanted, stack.take(np.arange(count), np.array(wanted))
        return held[frames[:, None], rows - band.start]

    return Stack(stack.shape, take) if stack.is_packed else stack


def _ordered(recording: Recording, order: Any, views: int | None, transpose: bool) -> Recording:
    frames, rows, bins = recording.data.shape
    if order is None:
        by_count = {rows: "sinograms", frames: "projections"} if rows != frames else {}
        if recording.present.size:
            by_count[recording.present.size] = "projections"
        if recording.kind == "MATLAB" and views == rows > 1 and frames > bins:
            warnings.warn(
                f"The data of shape {recording.data.shape} are read as (slices, views, bins). If "
                "they are (bins, views, slices), save them after permute(data, [3 2 1]); "
                "otherwise give order=sinograms.",
                stacklevel=2,
            )
        order = by_count.get(views or 0, recording.usual_order if rows > 1 else "projections")
    if one_of("order", order, ("projections", "sinograms")) == "sinograms":
        recording = replace(_changed(recording, Stack.swapped), present=np.ones(0, bool))
        frames, rows = rows, frames
    if recording.kind in _PLAIN_ARRAYS and rows == 1 and (transpose or frames != views == bins):
        why = "as asked" if transpose else f"to suit the {views} angles"
        note = {"transposed": f"from (bins, views), {why}"}
        return replace(_changed(recording, Stack.transposed), notes=recording.notes | note)
    return recording


def _placed(recording: Recording, views: int | None) -> Recording:
    """Keep the gaps in a series, unless each frame that is there has its angle listed."""
    frames, present, notes = recording.data.shape[0], recording.present, dict(recording.notes)
    if not present.size or views not in (None, present.size):
        present = np.ones(frames, bool)
    if present.size > frames:
        notes["missing_views"] = present.size - frames
    if views != frames and (numbers := notes.get("missing_numbers")):
        outcome = "The files are taken in turn, as if none were missing."
        if present.size > frames:
            outcome = f"Each file keeps the place of its number among {present.size} views."
        warnings.warn(
            f"The numbered files have a gap: {numbers} missing. {outcome} "
            "Otherwise list one angle a file with angles=.",
            stacklevel=2,
        )
    return replace(recording, present=present, notes=notes)


def _unflipped(recording: Recording, offset: Any) -> Recording:
    if not (axes := recording.flips):
        return recording
    if "x" in axes and offset:
        warnings.warn(
            "The file states a left-right flip, which is undone. offset= counts in the frames "
            "after that, so change its sign if it was measured in the stored ones.",
            stacklevel=2,
        )
    notes = recording.notes | {"undone_flips": " and ".join(axes)}
    turned = _changed(recording, lambda stack: stack.flipped(axes), _STACKS)
    return replace(turned, flips="", notes=notes)


def _changed(
    recording: Recording,
    change: Callable[[Stack], Stack],
    names: tuple[str, ...] = ("data", "weights"),
) -> Recording:
    stacks: dict[str, Any] = {name: getattr(recording, name) for name in names}
    stacks = {name: stack and change(stack) for name, stack in stacks.items()}
    return replace(recording, **stacks)
