"""Slices of a scan, ready to reconstruct."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from qct_torch.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Scan:
    """Line integrals and what is known about them.

    Attributes:
        sinogram: float32, (slices, views, bins); `load_scan` gives (views, bins) for one slice.
            A cone beam's is (detector_rows, views, bins).
        weights: Each ray's inverse variance up to a factor, 0 if masked; None if all are alike.
        length_unit: The unit of the geometry's lengths, or None if nothing states one.
        slice_spacing: The distance between slices, in that unit.
        steps: What was done to the whole scan, in order: each step's `name` and its values.
        counts: For each kind of bad measurement, how many each slice has.
        calibration: By flaw, what `calibrate` found and whether it was `kept`.
    """

    sinogram: Tensor
    geometry: Geometry
    weights: Tensor | None = None
    length_unit: str | None = None
    slice_spacing: float = 1.0
    steps: list[dict[str, Any]] = field(default_factory=list)
    counts: dict[str, list[int]] = field(default_factory=dict)
    calibration: dict[str, dict[str, Any]] = field(default_factory=dict)
