"""What an image file holds: a layer of the result, its place in space and its grey values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qct_torch.checks import finite
from qct_torch.scans.formats import units

MILLIMETRES = units.MILLIMETRES | {"µm": units.MILLIMETRES["um"]}
_BRIGHTEST = 2**16 - 1

Window = tuple[float, float]


@dataclass(frozen=True)
class Grid:
    """The extent of a volume, and its voxels' size in `unit` (None if that is unknown).

    Attributes:
        origin: The first voxel's x (to the right of a slice), y (up in a slice) and z.
        descends: Whether z falls from slice to slice. The columns, rows and slices are then
            right-handed, as programs assume of a file that states no directions.
    """

    slices: int
    shape: tuple[int, int]
    pixel_size: float = 1.0
    slice_spacing: float = 1.0
    unit: str | None = None
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    descends: bool = True

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        return self.slice_spacing, self.pixel_size, self.pixel_size

    @property
    def sides(self) -> tuple[int, int, int]:
        """Columns, rows and slices."""
        return *self.shape[::-1], self.slices

    @property
    def affine(self) -> np.ndarray:
        """From column, row and slice to x, y and z, in millimetres if the unit is known."""
        steps = np.multiply(self.voxel_size[::-1], (1, -1, -1 if self.descends else 1))
        matrix = np.diag([*steps, 1.0])
        matrix[:3, 3] = self.origin
        matrix[:3] *= MILLIMETRES.get(self.unit or "", 1)
        return matrix


@dataclass(frozen=True)
class StoredLayer:
    """A layer on its way into a file.

    Attributes:
        window: The values that are shown as black and white, and that uint16 stores as its ends.
    """

    name: str
    grid: Grid
    read: Callable[[int], np.ndarray]
    dtype: np.dtype
    window: Window | None = None

    @property
    def is_scaled(self) -> bool:
        return self.dtype == np.uint16

    @property
    def scale(self) -> tuple[float, float]:
        """A value is the stored number times the first, plus the second."""
        low, high = self.window or (0, 1)
        return ((high - low) / _BRIGHTEST, low) if self.is_scaled else (1.0, 0.0)

    @property
    def stored_window(self) -> Window | None:
        return (0, _BRIGHTEST) if self.is_scaled else self.window

    @property
    def value_unit(self) -> str:
        """In ASCII."""
        is_attenuation = self.name in ("image", "uncertainty")
        return f"1/{self.grid.unit or 'unit'}".replace("µ", "u") if is_attenuation else "1"

    @property
    def facts(self) -> dict[str, Any]:
        """For a format's free attributes."""
        return {"value_unit": self.value_unit} | ({"window": self.window} if self.window else {})

    def pages(self) -> Iterator[np.ndarray]:
        step, low = self.scale
        for page in map(self.read, range(self.grid.slices)):
            if self.is_scaled:
                page = ((page.astype(float) - low) / step).round().clip(0, _BRIGHTEST)
            yield np.ascontiguousarray(page, self.dtype)


def checked_window(window: Any) -> Window | None:
    if window is None:
        return None
    if not isinstance(window, list | tuple) or len(window) != 2:
        raise ValueError(f"window must be [low,high], in the image's values, got {window!r}")
    low, high = (finite("window", end) for end in window)
    if low >= high:
        raise ValueError(f"window must be [low,high] with low below high, got {window!r}")
    return low, high
