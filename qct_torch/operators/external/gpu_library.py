"""What the CUDA libraries share: finding a GPU, a detector that suits them, and the self-check."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.external import self_check
from qct_torch.operators.external.matrix_free import MatrixFree
from qct_torch.operators.matrix.astra_matrix import NO_ASTRA, has_astra
from qct_torch.operators.ramp import secants
from qct_torch.operators.rebinning import Rebinning, rebinning


def missing_gpu(*, for_astra: bool) -> str | None:
    """What to install before a CUDA library may be called, or None."""
    if for_astra and not has_astra():
        return NO_ASTRA
    if not torch.cuda.is_available():
        return (
            "torch finds no CUDA GPU. Install an NVIDIA driver and a CUDA build of torch "
            f"(this is {torch.__version__})."
        )
    if for_astra and not import_module("astra").use_cuda():
        return "ASTRA finds no CUDA GPU. Install an astra-toolbox that was built with CUDA."
    return None


def gpu_for(device: torch.device) -> torch.device:
    """The GPU that serves tensors on `device`."""
    index = device.index if device.type == "cuda" else None
    return torch.device("cuda", torch.cuda.current_device() if index is None else index)


@contextmanager
def synchronised(gpu: torch.device) -> Iterator[None]:
    """Make `gpu` current. The libraries ignore torch's stream, so wait before and after them."""
    with torch.cuda.device(gpu):
        torch.cuda.synchronize()
        yield
        torch.cuda.synchronize()


class GpuLibrary(MatrixFree):
    """A projector that interpolates along rays, and a backprojector that samples at pixels."""

    name: ClassVar[str]
    uses_astra: ClassVar[bool] = True
    knows_offset: ClassVar[bool] = True

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        super().__init__(geometry, kernel)
        self._passed: set[Hashable] = set()

    def verify(self) -> None:
        self._ready(torch.device("cpu"))

    def with_geometry(self, geometry: Geometry, kernel: str) -> Self:
        other = super().with_geometry(geometry, kernel)
        other._passed = self._passed
        return other

    def forward(self, images: Tensor) -> Tensor:
        return super().forward(images.to(self._ready(images.device))).to(images.device)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return super().adjoint(sinograms.to(self._ready(sinograms.device))).to(sinograms.device)

    def _rebinning(self) -> Rebinning:
        split, width = self._split(self.geometry.bin_size)
        return rebinning(self.geometry, split, width, centred=not self.knows_offset)

    def _split(self, size: float) -> tuple[int, int]:
        """Into how many rays a detector cell is split, and how many of those it averages."""
        # Sampling at pixels is near the transpose only while rays are about a pixel apart.
        split = max(1, round(size / self.geometry.magnification / self.geometry.pixel_size))
        # An odd number keeps the central ray.
        return (split, split) if self.kernel == "strip" else (split | 1, 1)

    def _ray_gains(self) -> np.ndarray:
        """Rays that meet the detector at a slant lie closer together, which all three ignore."""
        rays: Any = self.detector.rays
        slants = secants(rays)
        if rays.is_volume:
            up = (np.arange(rays.detector_rows) - rays.axial[1]) * rays.row_size
            slants = np.hypot(slants, up[:, None, None] / sum(rays.distances))
        return slants * rays.pixel_size

    def _package_problem(self) -> str | None:
        """What to install if the library cannot be imported, or None."""
        return None

    def _ready(self, device: torch.device) -> torch.device:
        self._once("installed", self._require_installed)
        gpu = gpu_for(device)
        self._once(("checked", gpu), lambda: self._check(gpu))
        return gpu

    def _require_installed(self) -> None:
        no_gpu = missing_gpu(for_astra=self.uses_astra)
        why = "ASTRA has no 3D projector for the CPU. " * self.geometry.is_volume
        problems = [self._package_problem(), no_gpu and why + no_gpu]
        if any(problems):
            raise ValueError(
                f"backend={self.name} cannot run here. {' '.join(filter(None, problems))} "
                "backend=native needs nothing more."
            )

    def _check(self, gpu: torch.device) -> None:
        geometry = self_check.probe_geometry(self.geometry)
        if (key := (geometry, self.kernel, gpu)) in self._passed:
            return
        probe = type(self)(geometry, self.kernel)
        probe._passed.add(key)  # or it would check itself in turn
        try:
            errors = self_check.errors(probe, gpu)
        except Exception as error:
            raise ValueError(
                f"backend={self.name} failed its self-check with {type(error).__name__}: {error}. "
                "Reinstall it for this version of torch and ASTRA, or use backend=native."
            ) from error
        reference = "the native projector" if geometry.is_volume else "ASTRA on the CPU"
        for direction, size in errors.items():
            if not size <= self_check.TOLERANCE:
                raise ValueError(
                    f"backend={self.name} disagrees with {reference}: its {direction} is off "
                    f"by {size:.0%} (at most {self_check.TOLERANCE:.0%} is allowed) for "
                    f"{self.geometry!r}. Use backend=native."
                )
        self._passed.add(key)
