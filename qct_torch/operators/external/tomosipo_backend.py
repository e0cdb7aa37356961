"""tomosipo's 3D operator, on a volume of one slice or for a cone beam."""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.operators.external.gpu_cone import GpuCone, cone_vectors
from qct_torch.operators.external.gpu_library import GpuLibrary, synchronised
from qct_torch.operators.external.tomosipo_import import import_tomosipo
from qct_torch.operators.matrix.astra_matrix import written_by


def tomosipo_geometries(geometry: Geometry) -> tuple[Any, Any]:
    """tomosipo's volume and projection geometry, with the pixel as unit of length."""
    ts, unit = import_tomosipo(), geometry.pixel_size
    angles = np.array(geometry.angles)
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    # Its vectors are (z, y, x).
    to_source = np.stack([zero, -cos, sin], axis=1)
    step = np.stack([zero, sin, cos], axis=1) * geometry.bin_size / unit
    # One slice's shadow is the detector's height, or the backprojection would be scaled.
    up = np.stack([zero + geometry.magnification, zero, zero], axis=1)
    detector = {"shape": (1, geometry.bins), "det_u": step, "det_v": up}
    centre = -geometry.offset * step
    if geometry.convergence:
        source, behind = (to_source * distance / unit for distance in geometry.distances)
        projection = ts.cone_vec(src_pos=source, det_pos=centre - behind, **detector)
    else:
        projection = ts.parallel_vec(ray_dir=to_source, det_pos=centre, **detector)
    return ts.volume(shape=(1, *geometry.shape)), projection


class Tomosipo(GpuLibrary):
    """Its rows run upwards, so images are flipped on the way in and out."""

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

    def _project(self, images: Tensor) -> Tensor:
        return _by_slice(self._operator(), images.flip(1))

    def _backproject(self, sinograms: Tensor) -> Tensor:
        rays, sinograms = self.detector.rays, self._slanted(sinograms)
        transpose = self._operator().T
        images = _by_slice(transpose, sinograms)
        if rays.convergence:
            # A cone weighs a pixel by its magnification squared, a fan by its first power. The
            # ratio, 1 + (y cos θ - x sin θ) / source_distance, splits into views and pixels.
            angles = sinograms.new_tensor(rays.angles)[:, None]
            y, x = (
                images.new_tensor((np.arange(side) - (side - 1) / 2) * rays.pixel_size)
                for side in rays.shape
            )
            depth = y[:, None] * _by_slice(transpose, sinograms * angles.cos())
            depth -= x * _by_slice(transpose, sinograms * angles.sin())
            images += depth / rays.focal_length
        return images.flip(1)

    def _geometries(self) -> tuple[Any, Any]:
        return tomosipo_geometries(self.detector.rays)

    def _operator(self) -> Any:
        return self._once("operator", self._build)

    def _build(self) -> Any:
        import astra

        operator = import_tomosipo().operator(*self._geometries())
        # tomosipo never deletes its ASTRA projector.
        weakref.finalize(self, astra.projector3d.delete, operator.astra_projector)
        return operator


class TomosipoCone(GpuCone, Tomosipo):
    def _geometries(self) -> tuple[Any, Any]:
        ts, rays = import_tomosipo(), self.detector.rays
        names = ("src_pos", "det_pos", "det_u", "det_v")
        vectors = dict(zip(names, cone_vectors(rays)[..., ::-1], strict=True))
        return ts.volume(shape=rays.shape), ts.cone_vec(shape=rays.sinogram_shape[::2], **vectors)

    def _run(self, values: Tensor, transposed: bool) -> Tensor:
        operator, rays = self._operator(), self.detector.rays
        product, shape = (operator.T, rays.shape) if transposed else (operator, rays.sinogram_shape)
        return written_by(product, values, shape, synchronised(values.device))


def _by_slice(operator: Any, values: Tensor) -> Tensor:
    with synchronised(values.device):
        results = [operator(one) for one in values.split(1)]
    return torch.cat(results)
