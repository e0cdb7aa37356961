"""torch-radon, in its second interface (`FanBeam`, `ParallelBeam`, `Volume2D`)."""

from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.external.gpu_library import GpuLibrary, synchronised

_INSTALL = "conda install --channel conda-forge carterbox-torch-radon"
_MOST_VIEWS = 4096
# A batch becomes the layers of one CUDA texture, and those are limited.
_SLICES_PER_CALL = 1024


class TorchRadon(GpuLibrary):
    name = "torch_radon"
    uses_astra = False
    knows_offset = False

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        if geometry.views > _MOST_VIEWS:
            raise ValueError(
                f"backend=torch_radon takes at most {_MOST_VIEWS} views, got {geometry.views}. "
                "Use fewer, or backend=astra."
            )
        super().__init__(geometry, kernel)

    def _package_problem(self) -> str | None:
        try:
            package = import_module("torch_radon")
        except (ImportError, OSError) as error:
            cure = f"Install it with `{_INSTALL}`."
            if any(name in str(error) for name in ("tkinter", "libtk", "turtle")):
                cure = "It imports turtle, so install tkinter (python3-tk, or conda's tk)."
            return f"torch-radon cannot be imported ({error}). {cure}"
        if not hasattr(package, "Volume2D"):
            return f"This torch-radon has the interface of version 1. Replace it with `{_INSTALL}`."
        return None

    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        radon = self._once(("radon", values.device), lambda: self._build(values.device))
        product = radon.backward if transposed else radon.forward
        with synchronised(values.device):
            results = [product(part) for part in values.split(_SLICES_PER_CALL)]
        return torch.cat(results)

    def _build(self, device: torch.device) -> Any:
        package, rays = import_module("torch_radon"), self.detector.rays
        volume, unit = package.Volume2D(), rays.pixel_size
        volume.set_size(*rays.shape)
        # A tensor, because a tuple of three angles would be read as (start, end, count).
        angles = torch.tensor(rays.angles, dtype=torch.float32, device=device)
        radon = {"fan": package.FanBeam, "parallel": package.ParallelBeam}[rays.beam]
        distances = (distance / unit for distance in rays.distances)
        return radon(rays.bins, angles, *distances, det_spacing=rays.bin_size / unit, volume=volume)
