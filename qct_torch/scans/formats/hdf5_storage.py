"""Make sure that an HDF5 dataset's values are there: HDF5 reads those that are not as zeros."""

import math
import os
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.scans.formats.recording import Reading, ScanError, Stack, array_stack, decoding

# With a smaller share of its frames, a file is more likely broken than its scan aborted.
_LEAST_WRITTEN = 0.1
_DEEPEST_NESTING = 16


def linked(group: Any, name: str) -> Any:
    """The item of that name, or None. A link that leads nowhere is an error."""
    if (item := group.get(name)) is not None or name not in group:
        return item
    link = group.get(name, getlink=True)
    target = f"{link.path} in {link.filename}" if hasattr(link, "filename") else link.path
    raise ScanError(
        f"{group.name.rstrip('/')}/{name} in {group.file.filename} links to a missing file or "
        f"dataset, {target}; copy that too"
    )


def load_filters(dataset: Any) -> None:
    from h5py import h5z

    properties = dataset.id.get_create_plist()
    for at in range(properties.get_nfilters()):
        code, *_, name = properties.get_filter(at)
        if not h5z.filter_avail(code):
            import_module("hdf5plugin")
        if not h5z.filter_avail(code):
            raise ScanError(
                f"{dataset.name} in {dataset.file.filename} needs HDF5 filter {code} "
                f"({name.decode(errors='replace') or 'unnamed'}), which hdf5plugin lacks; "
                "name its folder in HDF5_PLUGIN_PATH, or save the data without it"
            )


def stored_frames(
    dataset: Any, reading: Reading, axis: int = 0, least_share: float = _LEAST_WRITTEN
) -> tuple[Stack, np.ndarray]:
    """The frames that a dataset declares along `axis`, and the mask of those that are there."""
    path = Path(dataset.file.filename)
    reading.admit(path, dataset.shape, dataset.dtype)
    stack = array_stack(dataset, path)
    written, lacking = written_frames(dataset, reading, axis)
    if dataset.ndim == 1:
        written = np.array([written.all()])
    count = np.count_nonzero(written)
    found = f"{dataset.name} in {path} declares {len(written):,} frames"
    where = f" (data are lacking in {', '.join(sorted(lacking))})" if lacking - {path.name} else ""
    if count < least_share * len(written):
        amount = f"only {count:,} were written" if count else "was never written"
        raise ScanError(f"{found}, but {amount}{where}; export the scan again")
    if absent := len(written) - count:
        message = f"{found}, but {absent:,} were never written{where}. They are left out."
        warnings.warn(message, stacklevel=2)
    elif lacking:
        message = f"{found}, but parts of them were never written{where}. Check the slices."
        warnings.warn(message, stacklevel=2)
    return stack.swapped() if axis else stack, written


def written_frames(
    dataset: Any, reading: Reading, axis: int = 0, depth: int = 0
) -> tuple[np.ndarray, set[str]]:
    """Which places along `axis` hold data, and the names of the files that lack some."""
    path = Path(dataset.file.filename)
    reading.files.append(path)
    load_filters(dataset)
    count = dataset.shape[axis] if dataset.ndim > axis else 1
    reading.admit(path, (count,), bool, whole=True)
    if dataset.is_virtual:
        return _mapped_frames(dataset, count, reading, axis, depth)
    written = np.full(count, bool(dataset.id.get_storage_size()))
    if not dataset.chunks or dataset.ndim <= axis:
        return written, set() if written.all() else {path.name}
    grid = [
        math.ceil(side / step) for side, step in zip(dataset.shape, dataset.chunks, strict=True)
    ]
    if dataset.id.get_num_chunks() >= math.prod(grid):
        return written, set()
    starts: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[axis]))
    written[:] = False
    for start in starts:
        written[start : start + dataset.chunks[axis]] = True
    return written, {path.name}


def _mapped_frames(
    dataset: Any, count: int, reading: Reading, axis: int, depth: int
) -> tuple[np.ndarray, set[str]]:
    import h5py

    path = Path(dataset.file.filename)
    if depth > _DEEPEST_NESTING:
        raise ScanError(f"the virtual dataset {dataset.name} in {path} is its own source")
    mapped, holes = np.zeros(count, bool), np.zeros(count, bool)
    lacking: set[str] = set()
    known: dict[tuple[Path, str], tuple[tuple[int, ...], np.ndarray, set[str]]] = {}
    for target, file_name, name, taken in dataset.virtual_sources():
        part = _source_file(path, file_name)
        if (part, name) not in known:
            with decoding(part, "HDF5"), h5py.File(part, "r") as file:
                if not isinstance(source := linked(file, name), h5py.Dataset):
                    raise ScanError(f"{path} keeps its frames in {name} of {part}, which lacks it")
                known[part, name] = source.shape, *written_frames(source, reading, axis, depth + 1)
        shape, written, below = known[part, name]
        if _is_too_small(shape, taken, target):
            raise ScanError(
                f"{name} in {part} has shape {shape}, less than {path} takes from it; copy it again"
            )
        to_frames = _selected(target, axis, count)
        mapped[to_frames] = True
        if below:
            there = written[_selected(taken, axis, len(written))]
            holes[to_frames] |= ~there if len(there) == len(to_frames) else not there.all()
            lacking |= below if written.all() or not there.all() else set()
    return mapped & ~holes, lacking | (set() if mapped.all() else {path.name})


def _source_file(path: Path, name: str) -> Path:
    """Where HDF5 looks for a source. Of a numbered family of files, the first."""
    if name == ".":
        return path
    stated = Path(name.replace("%b", "0").replace("%%", "%"))
    relative = stated.name if stated.is_absolute() else stated
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(path.parent))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), path.parent, Path()]
    places = [stated] * stated.is_absolute() + [Path(folder, relative) for folder in folders]
    if found := next((place for place in places if place.is_file()), None):
        return found
    raise ScanError(f"{path} keeps its frames in {name}, which is missing; copy it too")


def _is_too_small(shape: tuple[int, ...], taken: Any, target: Any) -> bool:
    from h5py import h5s

    if _is_unlimited(target):  # it grows with its source
        return False
    if taken.get_select_type() == h5s.SEL_ALL:
        return math.prod(shape) < target.get_select_npoints()
    _, last = taken.get_select_bounds() or ((), ())
    return any(end >= side for end, side in zip(last, shape, strict=False))


def _is_unlimited(space: Any) -> bool:
    from h5py import h5s

    with suppress(RuntimeError, ValueError):  # not a regular hyperslab
        return any(h5s.UNLIMITED in part for part in space.get_regular_hyperslab())
    return False


def _selected(space: Any, axis: int, count: int) -> np.ndarray:
    """The indices below `count` along `axis` that a dataspace selects."""
    from h5py import h5s

    if space.get_select_type() != h5s.SEL_HYPERSLABS or len(space.shape) <= axis:
        return np.arange(0 if space.get_select_type() == h5s.SEL_NONE else count)
    if not space.is_regular_hyperslab():
        blocks = space.get_select_hyper_blocklist()[..., axis].tolist()
        return np.unique(np.concatenate([np.arange(first, last + 1) for first, last in blocks]))
    start, stride, times, block = (min(part[axis], count) for part in space.get_regular_hyperslab())
    indices = np.ravel(start + stride * np.arange(times)[:, None] + np.arange(block))
    return indices[indices < count]
