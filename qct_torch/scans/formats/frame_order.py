"""Put a folder's frames in order by the numbers in their names, and find the gaps among them."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qct_torch.scans.formats.recording import Recording

_NUMBER = re.compile(r"(?:(?<![^\W_])(-)|(-))?(\d+)(?:\.(\d+))?")


def by_name(paths: Sequence[Path], folder: Path) -> tuple[list[Path], np.ndarray]:
    """Files in natural order, sorted again with signs and decimals; and their names' numbers.

    Those are (files, columns), for the places that differ from name to name.
    """
    found = [_NUMBER.findall(str(path.relative_to(folder).with_suffix(""))) for path in paths]
    alike = len(set(map(len, found))) == 1
    columns = [_values(parts) for parts in zip(*found, strict=True)] if alike else []
    if not (columns := [column for column in columns if np.ptp(column)]):
        return list(paths), np.empty((len(paths), 0))
    order = np.lexsort([column if column.max() > 0 else -column for column in columns[::-1]])
    return [paths[at] for at in order], np.array(columns).T[order]


def in_listed_order(recording: Recording, angles: np.ndarray | None) -> Recording:
    """Names may hold angles, a counter, or both in either order. A list is as they were taken."""
    counters = [column for column in recording.labels.T if _is_counter(column)]
    order = taken = np.arange(len(recording.labels))
    if counters:
        taken = np.argsort(counters[0])
    has_rival = not np.array_equal(taken, order)
    is_listed = angles is not None and len(angles) == len(order)
    if angles is not None and is_listed:
        # Angles in the names do not count against a list that only runs the other way.
        may_differ = has_rival or len(set(np.sign(np.diff(angles)))) > 1
        for column in recording.labels.T:
            if (may_differ or column.min() < 0) and _are_the_angles(column, angles):
                order[np.argsort(angles, kind="stable")] = np.argsort(column, kind="stable")
                return _reordered(recording, order, "the angles in their names")
    if has_rival:
        warnings.warn(
            "The files' names hold a counter and another number, which put them in different "
            f"orders. They are taken in the order of the {'counter' if is_listed else 'other'}. "
            "If that is wrong, give angles= with the angles that the names hold, or rename them.",
            stacklevel=2,
        )
    return _reordered(recording, taken, "their counter") if is_listed else recording


def places(labels: np.ndarray, fields: Sequence[Path], notes: dict[str, Any]) -> np.ndarray:
    """Which places of the series have a file; empty unless the numbers tell. Notes the gaps."""
    unknown = np.ones(0, bool)
    rising = (column for column in labels.T if len(column) > 2 and (np.diff(column) > 0).all())
    if not (counters := [column.astype(int) for column in rising if not (column % 1).any()]):
        return unknown
    numbers = min(counters, key=np.ptp)
    # Flats and darks may share the projections' counter.
    taken = {int(digits[-18:]) for path in fields for digits in re.findall(r"\d+", path.stem)[-1:]}
    if not taken.isdisjoint(numbers):
        taken = set()
    counted = numbers - np.searchsorted(sorted(taken), numbers)
    strides = np.diff(counted)
    step = strides.min()
    if (strides % step).any() or np.mean(strides == step) < 1 / 3:  # times or rounded angles
        return unknown
    gaps = np.flatnonzero(strides > step)
    spans = [(numbers[gap] + step, numbers[gap + 1] - step) for gap in gaps]
    if step < counted[0] < step * len(numbers) / 2:
        spans.insert(0, (counted[0] % step, numbers[0] - step))
    if spans:
        named = [f"{first} to {last}" if first < last else str(first) for first, last in spans]
        notes["missing_numbers"] = ", ".join(named[:5]) + ", ..." * (len(named) > 5)
    filled = (counted - counted[0]) // step
    if not 0 < len(gaps) <= max(2, len(numbers) / 10) or filled[-1] > 3 * len(numbers):
        return unknown
    return np.isin(np.arange(filled[-1] + 1), filled)


def _values(parts: Sequence[tuple[str, ...]]) -> np.ndarray:
    """One place in all the names. A dash that each has after a word is no minus sign."""
    signs, dashes, wholes, fractions = zip(*parts, strict=True)
    dash_is_sign = not all(map(str.__add__, signs, dashes))
    is_negative = [sign or (dash_is_sign and dash) for sign, dash, *_ in parts]
    width = max(map(len, fractions))
    if any(len(own) == width > 1 and own[-1] == "0" for own in fractions) and all(fractions):
        fractions = tuple(own.zfill(width) for own in fractions)  # 1.9 before 1.10
    sizes = [float(f"{whole[-15:]}.{rest}") for whole, rest in zip(wholes, fractions, strict=True)]
    is_counter = len(set(wholes)) == 1 and all(fractions)
    values = np.array(fractions, float) if is_counter else np.array(sizes)
    return np.where(list(map(bool, is_negative)), -values, values)


def _is_counter(column: np.ndarray) -> bool:
    steps = np.diff(np.sort(column))
    return bool(len(steps) > 1 and column.min() >= 0 and steps.min() == np.median(steps) == 1)


def _are_the_angles(column: np.ndarray, angles: np.ndarray) -> bool:
    named = np.sort(column)
    tolerance = min(0.51, np.ptp(named) / len(named) / 3)
    listed = (np.sort(angles), np.rad2deg(np.sort(angles)))
    return not _is_counter(column) and any(np.abs(named - own).max() <= tolerance for own in listed)


def _reordered(recording: Recording, order: np.ndarray, rule: str) -> Recording:
    if (np.diff(order) > 0).all():
        return recording
    notes = recording.notes | {"frames_ordered_by": rule}
    return replace(recording, data=recording.data.frames(order), notes=notes)
