"""The order of DICOM slices along their normal."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_TOLERANCE = 0.1  # of the usual gap between slices
_IN_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
}


def frame_groups(dataset: Any, frame: int) -> list[Any]:
    """Where an enhanced file keeps a frame's tags: its own group, then the shared one."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    return [*own, *dataset.get("SharedFunctionalGroupsSequence", [])]


def frame_tag(dataset: Any, frame: int, name: str) -> Any:
    """A tag of one frame in a file of several; None if the frame has none."""
    found = (group.get(_IN_GROUPS.get(name, name)) for group in frame_groups(dataset, frame))
    return next((items[0].get(name) for items in found if items), None)


def slice_order(slices: Sequence[Callable[[str], Any]]) -> list[int]:
    """Sort slices, each a lookup of its tags, by position; failing that, by their numbers."""
    positions = [tag("ImagePositionPatient") for tag in slices]
    if len(slices) < 2 or not all(positions):
        numbers = [tag("InstanceNumber") or 0 for tag in slices]
        return np.argsort(numbers, kind="stable").tolist()
    across = np.array(
        [tag("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0) for tag in slices], float
    )
    if np.ptp(across, axis=0).max() > 0.01:
        raise ValueError("the slices are not parallel; take out any scout or localiser image")
    heights = np.array(positions, float) @ np.cross(across[0, :3], across[0, 3:])
    gaps = np.diff(np.sort(heights))
    usual = float(np.median(gaps))
    if gaps.min() <= _TOLERANCE * usual / 10:
        raise ValueError("two slices lie at one position; keep one phase, echo or copy of each")
    if np.ptp(gaps) > _TOLERANCE * usual:
        warnings.warn(
            f"The slices are {gaps.min():g} to {gaps.max():g} mm apart, but are taken as evenly "
            "spaced. Is one missing?",
            stacklevel=2,
        )
    pixel = slices[0]("PixelSpacing")
    if pixel and abs(float(pixel[0]) - usual) > _TOLERANCE * usual:
        warnings.warn(
            f"The slices are {usual:g} mm apart and the pixels {float(pixel[0]):g} mm wide, but "
            "voxels are taken as cubes. size=[slices,rows,cols] sets the proportions.",
            stacklevel=2,
        )
    return np.argsort(heights).tolist()
