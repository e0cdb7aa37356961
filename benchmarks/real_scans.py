"""Measured scans from every k-th view, and an image's distance from FBP of the other views."""

import warnings
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from cases import data_folder
from scipy import ndimage
from torch import Tensor

import qct_torch as qct
from qct_torch.comparing import withhold
from qct_torch.scans import Scan

_WALNUT = {"source_distance": 110, "detector_distance": 190, "bin_size": 0.35, "length_unit": "mm"}
# Each scan's file, its keys, and the strides that give half, the usual and twice the views.
SCANS: dict[str, tuple[str, dict[str, Any], tuple[int, ...]]] = {
    "quail": ("measured/quail.mat", {}, (24, 12, 6)),
    "beads": ("measured/beads.npz", {"slices": 4, "binning": 2}, (16, 8, 4)),
    "rods": ("measured/rods.tif", {"beam": "parallel", "angles": "rods_angles.txt"}, (22, 11, 5)),
    "walnut": (
        "measured/walnut.png",
        {"beam": "fan", "angles": "walnut_angles.txt", **_WALNUT},
        (8, 4, 2),
    ),
    "tooth": ("tooth.h5", {"slices": 0}, (12, 6, 3)),
    "disc": ("htc2022/htc2022_ta_full.mat", {}, (48, 24, 12)),
}
CYLINDER: dict[str, Any] = {"beam": "cone", "transpose": True, "arc": -360, "length_unit": "mm"}
CYLINDER |= {"source_distance": 308.7, "detector_distance": 149.0, "bin_size": 0.37026}
_CUPPING = 1 / 25  # of the side: the blur that is subtracted, so that cupping counts neither way
_SCORED = 0.9  # of the inscribed circle
_TV = {"isotropic": True, "step_ratio": None, "iterations": 250}
_TV_FIRST, _TV_STEP = 0.08, 2.5


class SparseScan(NamedTuple):
    """The reference shares no view with the sinogram, so its noise is independent."""

    sinogram: Tensor
    weights: Tensor
    projector: qct.Projector
    reference: Tensor

    def image(self, method: str = "qubo", **options: Any) -> Tensor:
        y, weights, A, _ = self
        return qct.reconstruct(y, A, method, weights=weights, **options).image

    def distance(self, image: Tensor) -> float:
        """Of a volume, over the middle half of its slices."""
        side, middle = image.shape[-1], np.s_[len(image) // 4 : -len(image) // 4]
        line = (np.arange(side) - (side - 1) / 2) / (side / 2)
        inside = np.hypot(line, line[:, None]) <= _SCORED
        ours, theirs = (
            (each[middle] if each.ndim > 2 else each[None]).double().numpy()
            for each in (image, self.reference)
        )
        ours = ours * theirs[:, inside].sum() / ours[:, inside].sum()
        ours, theirs = (
            (each - ndimage.gaussian_filter(each, _CUPPING * side, axes=(1, 2)))[:, inside]
            for each in (ours, theirs)
        )
        return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))

    def tv(self, weight: float) -> Tensor:
        """`weight` is in units of the largest ray × the pixel size."""
        unit = float(self.sinogram.max()) * self.projector.geometry.pixel_size
        return self.image("tv_pdhg", weight=unit * weight, **_TV)

    def tuned_tv(self) -> tuple[Tensor, float]:
        """The image that is nearest to the reference, and its weight."""
        image = cache(lambda step: self.tv(_TV_FIRST * _TV_STEP**step))
        best, last = 0, None
        while best != last:
            last, best = best, min(range(best - 1, best + 2), key=lambda s: self.distance(image(s)))
        return image(best), _TV_FIRST * _TV_STEP**best


def sparse_scan(scan: str | Scan, stride: int) -> SparseScan:
    case = withhold(whole_scan(scan) if isinstance(scan, str) else scan, f"::{stride}")
    rest = case.scored
    reference = qct.reconstruct(
        rest.sinogram, rest.projector, "fbp", weights=rest.weights, filter="hann"
    ).image
    return SparseScan(case.sinogram, case.weights, case.projector, torch.as_tensor(reference))


def cupping(image: Tensor) -> float:
    """How much darker the main material is in its innermost tenth than in a layer near its rim."""
    smooth = ndimage.gaussian_filter(image.numpy(), len(image) / 128)
    is_object = smooth > np.square(smooth).sum() / np.abs(smooth).sum() / 2
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(is_object))
    is_main = np.abs(smooth / np.median(smooth[is_object]) - 1) < 0.3
    is_main = ndimage.binary_erosion(is_main, iterations=len(image) // 64)
    outer, inner = np.quantile(depth[is_main], [0.1, 0.9])
    rim, core = (np.median(smooth[is_main & own]) for own in (depth <= outer, depth >= inner))
    return float(1 - core / rim)


def cylinder(**keys: Any) -> Scan:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scan has no flats")
        return qct.load_scan(data_folder() / "cylinder", **CYLINDER | keys)


@cache
def whole_scan(name: str, **changes: Any) -> Scan:
    file, keys, _ = SCANS[name]
    path = data_folder() / file
    listed = {"angles": path.with_name(keys["angles"])} if "angles" in keys else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scan has no flats")
        return qct.load_scan(path, **keys | listed | changes)
