"""tomosipo's 3D operator, whose ASTRA projector is called like our own."""

from typing import Any

import numpy as np
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.external.astra_backend import AstraCone, AstraCuda, cone_vectors
from qct_torch.operators.external.tomosipo_import import import_tomosipo


def tomosipo_geometries(geometry: Geometry, slices: int = 1) -> tuple[Any, Any]:
    """tomosipo's volume and projection geometry, with the pixel as unit of length."""
    ts, rows = import_tomosipo(), getattr(geometry, "detector_rows", slices)
    first, centre, step, up = cone_vectors(geometry)[..., ::-1]  # its vectors are (z, y, x)
    detector = {"shape": (rows, geometry.bins), "det_pos": centre, "det_u": step, "det_v": up}
    volume = ts.volume(shape=(slices, *geometry.shape[-2:]))
    if geometry.convergence:
        return volume, ts.cone_vec(src_pos=first, **detector)
    return volume, ts.parallel_vec(ray_dir=first, **detector)


class Tomosipo(AstraCuda):
    name = "tomosipo"

    def _package_problem(self) -> str | None:
        try:
            import_tomosipo()
        except (ImportError, OSError) as error:
            return (
                f"tomosipo cannot be imported ({error}). "
                "Install it with `pip install git+https://github.com/ahendriksen/tomosipo`."
            )
        return None

    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        rays, results = self.detector.rays, self._in_3d(values, transposed)
        if transposed and rays.beam == "fan":
            # A cone weighs a pixel by its magnification squared, a fan by its first power. The
            # ratio, 1 + (y cos θ - x sin θ) / source_distance, splits into views and pixels.
            angles = values.new_tensor(rays.angles)[:, None]
            y, x = (values.new_tensor(np.arange(side) - (side - 1) / 2) for side in rays.shape)
            depth = -y[:, None] * self._in_3d(values * angles.cos(), True)
            depth -= x * self._in_3d(values * angles.sin(), True)
            results = results + depth * (rays.pixel_size / rays.focal_length)
        return results

    def _projector(self, slices: int, gpu: int) -> int:
        geometries = tomosipo_geometries(self.detector.rays, slices)
        return int(import_tomosipo().operator(*geometries).astra_projector)


class TomosipoCone(AstraCone, Tomosipo):
    pass
