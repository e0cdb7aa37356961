"""What a reconstruction returns."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor


@dataclass(frozen=True, repr=False)
class Reconstruction:
    """An image and how it was made.

    Attributes:
        image: (..., rows, cols), with the sinogram's batch axes, type and device.
        history: One dict an iteration: `energy`, the weighted `residual`, `variables`, times, and
            for `qubo` also `accepted` and `noise`. For a batch each value but "round" is a list
            over the slices, with None for one that has stopped.
        settings: The method, solver and seed, and every option, as JSON-ready values.
        seconds: Wall time, including the system matrix if this call had to build it.
        start: The image before the first round, for methods that have one.
        uncertainty: The standard deviation of each pixel's error, if that option asked for it.
        labels: With `materials`, each pixel's material as uint8, 0 being the least dense.
        is_volume: Whether the image's last three axes are one volume.
        probability: With `materials` and `uncertainty`, the chance that a pixel's label is right.
        calibration: By flaw, what `calibrate` found and whether it was `kept`. For a batch each
            value is a list over the scans.
    """

    image: Tensor
    history: list[dict[str, Any]]
    settings: dict[str, Any]
    seconds: float
    start: Tensor | None = None
    uncertainty: Tensor | None = None
    labels: Tensor | None = None
    is_volume: bool = False
    probability: Tensor | None = None
    calibration: dict[str, dict[str, Any]] = field(default_factory=dict)

    def to(self, device: Any) -> "Reconstruction":
        """The same result with its images on `device`."""
        moved: dict[str, Any] = {
            name: value.to(device)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        return replace(self, **moved)

    def _repr_png_(self) -> bytes:
        """How a notebook shows it."""
        from qct_torch.reports.figures import as_png  # Matplotlib is slow to import

        names = ("start", "image", "labels", "probability", "uncertainty")
        layers = {name: layer for name in names if (layer := getattr(self, name)) is not None}
        return as_png(repr(self), layers, self.history, self.is_volume)

    def __repr__(self) -> str:
        return (
            f"Reconstruction(method={self.settings['method']!r}, "
            f"shape={tuple(self.image.shape)}, rounds={len(self.history)}, "
            f"seconds={self.seconds:.3g})"
        )
