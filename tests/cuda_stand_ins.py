"""CPU stand-ins for the CUDA libraries' kernels, written from their source.

They follow each library's conventions, which tests everything on our side of the call.
"""

import sys
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import astra
import astra.experimental
import numpy as np
import pytest
import torch
from scipy import ndimage

from qct_torch.operators.external import gpu_library
from qct_torch.operators.external.astra_backend import AstraCuda
from qct_torch.operators.external.tomosipo_import import import_tomosipo
from qct_torch.operators.projector import BACKENDS


class Kernels(NamedTuple):
    """What the CUDA kernels compute, from ASTRA's 2D vectors. Row 0 is on top."""

    shape: tuple
    bins: int
    vectors: np.ndarray
    is_fan: bool
    power: int = 1  # of the magnification, in the backprojection

    def forward(self, image):
        """Interpolate the image along each ray."""
        source, centre, step = self.vectors.reshape(-1, 3, 1, 2).transpose(1, 0, 2, 3)
        ends = centre + step * (np.arange(self.bins) - (self.bins - 1) / 2)[:, None]
        rays = ends - source if self.is_fan else source
        rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
        nearest = ends - rays * (ends * rays).sum(-1, keepdims=True)
        reach = np.hypot(*self.shape) // 2 + 1
        x, y = (nearest + rays * np.arange(-reach, reach + 1)[:, None, None, None]).T
        where = ((self.shape[0] - 1) / 2 - y, (self.shape[1] - 1) / 2 + x)
        return ndimage.map_coordinates(image, where, order=1, mode="grid-constant").sum(-1).T

    def backward(self, sinogram):
        """Interpolate each view at the pixels' centres."""
        rows, cols = self.shape
        x, y = np.meshgrid(np.arange(cols) - (cols - 1) / 2, (rows - 1) / 2 - np.arange(rows))
        image, bins = np.zeros(self.shape, np.float32), np.arange(-1, self.bins + 1)
        for view, (sx, sy, dx, dy, ux, uy) in zip(sinogram, self.vectors, strict=True):
            rx, ry = (x - sx, y - sy) if self.is_fan else (sx, sy)
            at = ((x - dx) * ry - (y - dy) * rx) / (ux * ry - uy * rx) + (self.bins - 1) / 2
            scale = (ux * (dy - sy) - uy * (dx - sx)) / (ux * ry - uy * rx) if self.is_fan else 1
            image += np.interp(at, bins, np.pad(view, 1)) * scale**self.power / np.hypot(ux, uy)
        return image


class ConeKernels(NamedTuple):
    """On unit voxels around the origin, as (z, y, x). Vectors are (views, 4, xyz)."""

    shape: tuple
    detector: tuple
    vectors: np.ndarray
    is_parallel: bool = False

    def forward(self, volume):
        """Interpolate the volume along each ray."""
        rows, bins = (np.arange(count) - (count - 1) / 2 for count in self.detector)
        reach, views = np.linalg.norm(self.shape) // 2 + 1, []
        for source, centre, u, v in self.vectors[..., ::-1]:
            cells = centre + bins[:, None] * u + rows[:, None, None] * v
            rays = source + 0 * cells if self.is_parallel else cells - source
            rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
            lengths = np.arange(-reach, reach + 1)[:, None, None] - (rays * cells).sum(-1)
            where = cells + (np.array(self.shape) - 1) / 2 + lengths[..., None] * rays
            views.append(ndimage.map_coordinates(volume, where.T, order=1).sum(-1).T)
        return np.stack(views, 1)

    def backward(self, sinogram):
        """Interpolate each view at the voxels, weighed by magnification² over a cell's area."""
        places = np.indices(self.shape).reshape(3, -1).T - (np.array(self.shape) - 1) / 2
        volume, middle = 0, (np.array(self.detector)[:, None] - 1) / 2
        views = zip(sinogram.swapaxes(0, 1), self.vectors[..., ::-1], strict=True)
        for view, (source, centre, u, v) in views:
            ray, origin = (source, centre) if self.is_parallel else (centre - source, source)
            parts = np.linalg.inv(np.stack([ray, v, u], 1)) @ (places - origin).T
            parts[0] = 1 if self.is_parallel else parts[0]
            where = parts[1:] / parts[0] + middle
            values = ndimage.map_coordinates(view, where, order=1, mode="grid-constant")
            volume += values / parts[0] ** 2 / np.linalg.norm(np.cross(u, v))
        return volume.reshape(self.shape)


def in_3d(identifier, values, forward):
    """ASTRA's 3D kernels. Rows run upwards."""
    scan = astra.projector3d.projection_geometry(identifier)
    shape = astra.geom_size(astra.projector3d.volume_geometry(identifier))
    (rows, _, bins), vectors = astra.geom_size(scan), scan["Vectors"].reshape(-1, 4, 3)
    is_cone = scan["type"] == "cone_vec"
    if (is_cone and rows > 1) or vectors[:, :3, 2].any():
        kernels = ConeKernels(shape, (rows, bins), vectors, not is_cone)
        return kernels.forward(values) if forward else kernels.backward(values)
    assert not vectors[:, :3, 2].any() and rows == shape[0]
    assert is_cone or (vectors[:, 3] == (0, 0, 1)).all()
    kernels = Kernels(shape[1:], bins, vectors[:, :3, :2].reshape(-1, 6), is_cone, power=2)
    if forward:
        return np.stack([kernels.forward(image[::-1]) for image in values])
    return np.stack([kernels.backward(views)[::-1] for views in values]) / vectors[0, 3, 2]


def as_cuda_takes_it(tensor):
    assert tensor.dtype == torch.float32 and tensor.is_contiguous()
    return np.from_dlpack(tensor)


def below_astra(patch):
    """The one call into the 3D kernels. Like them, it clears its output first."""

    def composite(identifier, volumes, projections, mode, direction):
        source, target = (astra.data3d.get_shared(*ids) for ids in (volumes, projections))
        source, target = (source, target) if direction == "FP" else (target, source)
        target[:] = 0
        target[:] = in_3d(identifier, source, direction == "FP")

    patch.setattr(astra.experimental, "do_composite", composite)


def stand_in_for_astra(patch):
    create, made = astra.create_projector, {}

    def create_projector(kind, projection, volume, options=None):
        if kind != "cuda":
            return create(kind, projection, volume, options)
        is_fan, shape = projection["type"].startswith("fan"), astra.geom_size(volume)
        identifier = create("line_fanflat" if is_fan else "line", projection, volume)
        vectors = (projection if "Vectors" in projection else astra.geom_2vec(projection))[
            "Vectors"
        ]
        made[identifier] = Kernels(shape, projection["DetectorCount"], vectors, is_fan)
        return identifier

    def run(config):
        kernels, rays = made[config["ProjectorId"]], shared(config["ProjectionDataId"])
        if config["type"] == "FP_CUDA":
            rays[:] = kernels.forward(shared(config["VolumeDataId"]))
        else:
            assert config["type"] == "BP_CUDA"
            shared(config["ReconstructionDataId"])[:] = kernels.backward(rays)

    def on_cuda(real, stand_in, given, *more):
        is_ours = isinstance(given, dict) and given["type"].endswith("_CUDA")
        return stand_in(given) if is_ours else real(given, *more)

    shared = astra.data2d.get_shared
    patch.setattr(astra, "create_projector", create_projector)
    patch.setattr(astra.projector, "is_cuda", made.__contains__)
    for name, stand_in in {"create": dict, "run": run, "delete": dict}.items():
        real = getattr(astra.algorithm, name)
        patch.setattr(astra.algorithm, name, partial(on_cuda, real, stand_in))
    below_astra(patch)
    patch.setitem(BACKENDS, "astra", AstraCuda)


def stand_in_for_tomosipo(patch):
    def vectors(kind, shape, det_pos, det_u, det_v, src_pos=None, ray_dir=None):
        first = ray_dir if src_pos is None else src_pos
        xyz = np.stack([first, det_pos, det_u, det_v], axis=1)[..., ::-1]
        return astra.create_proj_geom(kind, *shape, xyz.reshape(-1, 12))

    def operator(volume, projection):
        return SimpleNamespace(astra_projector=astra.create_projector("cuda3d", projection, volume))

    package = SimpleNamespace(
        volume=lambda shape: astra.create_vol_geom(*shape[1:], shape[0]),
        cone_vec=partial(vectors, "cone_vec"),
        parallel_vec=partial(vectors, "parallel3d_vec"),
        operator=operator,
    )
    patch.setitem(sys.modules, "tomosipo", package)
    patch.setitem(sys.modules, "tomosipo.torch_support", SimpleNamespace())
    below_astra(patch)


def stand_in_below_tomosipo(patch):
    """The real package, down to the call into CUDA."""
    real_tomosipo()
    below_astra(patch)


def stand_in_for_torch_radon(patch):
    class Volume2D:
        def set_size(self, height, width):
            self.shape = (height, width)

    def radon(kind, det_count, angles, *distances, det_spacing, volume):
        scan = astra.create_proj_geom(kind, det_spacing, det_count, angles.numpy(), *distances)
        vectors = astra.geom_2vec(scan)["Vectors"]
        kernels = Kernels(volume.shape, det_count, vectors, kind == "fanflat")

        def batched(product, values):
            return torch.from_numpy(np.stack([product(one) for one in as_cuda_takes_it(values)]))

        return SimpleNamespace(
            forward=partial(batched, kernels.forward), backward=partial(batched, kernels.backward)
        )

    package = SimpleNamespace(
        Volume2D=Volume2D,
        FanBeam=partial(radon, "fanflat"),
        ParallelBeam=partial(radon, "parallel"),
    )
    patch.setitem(sys.modules, "torch_radon", package)


STAND_INS = {
    "astra": stand_in_for_astra,
    "tomosipo": stand_in_for_tomosipo,
    "torch_radon": stand_in_for_torch_radon,
}


def real_tomosipo():
    pytest.importorskip("tomosipo", reason="tomosipo is not installed")
    return import_tomosipo()


def pretend_gpu(patch, stand_in):
    patch.setattr(gpu_library, "missing_gpu", lambda for_astra: None)
    patch.setattr(gpu_library, "gpu_for", lambda device: torch.device("cpu"))
    patch.setattr(torch.cuda, "device", nullcontext)
    patch.setattr(torch.cuda, "synchronize", lambda: None)
    stand_in(patch)
