"""Turn a known image or volume into a scan to reconstruct."""

import math
import os
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from qct_torch import checks, memory
from qct_torch.config import load_config
from qct_torch.data.case import Case as Case
from qct_torch.data.flaws import spread
from qct_torch.data.images import AIR_HU, as_image, is_in_hounsfield
from qct_torch.data.lodopab import LodopabScanner
from qct_torch.data.protocol import Protocol, named
from qct_torch.data.samples import OBJECTS, VOLUME_SAMPLE, drawn_object, load_image, pixel_spacing
from qct_torch.data.solid import solid_phantom
from qct_torch.operators.projector import Projector
from qct_torch.orbits import VectorBeam

PEAK = 255.0
"""Simulated images span 0 to this grey level, unless their units are physical."""
_MOST_DARK = 0.05  # of the rays
_WATER = 0.02  # its attenuation per millimetre


def simulate(
    image: str | os.PathLike[str] | np.ndarray | torch.Tensor,
    case: str = "paper",
    *,
    seed: int = 0,
    spacing: float = 1.0,
    **options: Any,
) -> Case:
    """Scan a built-in sample, an image file, a folder with a DICOM series, or an array.

    `case` names a protocol in conf/case, and `options` override its keys: `size`, `views`, `arc`
    (degrees), `beam`, `noise`, `photons` and so on. `seed` fixes the noise. A volume gets a cone
    beam; giving `beam="fan"` or `"parallel"` scans it as a stack of slices. `spacing` is the side
    of an array's pixels in millimetres, for `units="physical"`.
    """
    implied = {"stack": True} if options.get("beam") == "fan" else {}
    protocol = Protocol(**load_config("case", case, **implied | options))
    random = np.random.default_rng(checks.whole("seed", seed, 0))
    sample = image if isinstance(image, str) else None
    if isinstance(image, str | os.PathLike):
        original = load_image(image)
    else:
        original = as_image(image, volume=True)
    shape = protocol.shape(original.shape)
    if sample == VOLUME_SAMPLE:  # it can be drawn to suit any size
        memory.require(256 * math.prod(shape), f"a {named(shape)} phantom", "choose a smaller size")
        original = solid_phantom(tuple(2 * side for side in shape))
    elif sample in OBJECTS:  # resizing would mix its materials
        original = drawn_object(sample, max(shape) * (4 if protocol.fine_grid else 1), seed)
    factor = max(1, round(max(original.shape[-2:]) / max(shape[-2:])))
    if protocol.units == "physical" and protocol.pixel_size is None:
        own = pixel_spacing(image) if isinstance(image, str | os.PathLike) else spacing
        protocol = replace(protocol, pixel_size=own * max(original.shape[-2:]) / max(shape[-2:]))
    return scanner_for(protocol, shape, factor, sample).scan(original, random)


def scanner_for(protocol: Protocol, *grid: Any) -> "Scanner | LodopabScanner":
    """`grid` holds the further arguments of a `Scanner`."""
    return LodopabScanner(protocol) if protocol.units == "lodopab" else Scanner(protocol, *grid)


class Scanner:
    """Scans images by one protocol, from a grid that is `factor` times finer if it asks for one."""

    def __init__(
        self,
        protocol: Protocol,
        shape: tuple[int, ...],
        factor: int,
        sample: str | None = None,
        turn: float = 0,
    ) -> None:
        """`turn` is the first view's angle, in radians."""
        self.protocol, self.factor = protocol, factor if protocol.fine_grid else 1
        geometry = protocol.geometry(shape, sample)
        if turn and geometry.is_known:
            geometry = replace(geometry, angles=tuple(angle + turn for angle in geometry.angles))
        self.stacked = shape[: -len(geometry.shape)]
        self.projector = self.fine = Projector(geometry, protocol.kernel, protocol.backend)
        rays = protocol.rays_a_bin
        fine, shape = geometry.ideal, tuple(side * self.factor for side in geometry.shape)
        if isinstance(fine, VectorBeam):
            fine = fine.regrouped(1 / rays, 1)
        else:
            line = fine.bins * rays, fine.bin_size / rays, fine.offset * rays
            fine = replace(fine, bins=line[0], bin_size=line[1], offset=line[2])
        fine = replace(fine, shape=shape, pixel_size=geometry.pixel_size / self.factor)
        if fine != geometry:
            self.fine = self.projector.with_geometry(fine)

    def scan(self, original: torch.Tensor, random: np.random.Generator) -> Case:
        protocol = self.protocol
        geometry = self.fine.geometry
        scanned = _resized(original, (*self.stacked, *geometry.shape), protocol.fine_grid)
        data_range, hounsfield = protocol.data_range, None
        if protocol.units == "grey":
            low, high = scanned.aminmax()
            scanned, data_range = (scanned - low) / (high - low) * PEAK, data_range or PEAK
        elif is_in_hounsfield(original):
            hounsfield = -AIR_HU / _WATER
            scanned = (scanned - AIR_HU).clamp(min=0) / hounsfield
        scanned = scanned.float()
        pool = functional.avg_pool3d if geometry.is_volume else functional.avg_pool2d
        truth = pool(scanned[None], self.factor)[0]
        sinogram, weights = self.fine(scanned), None
        if protocol.photons is not None or protocol.is_flawed:
            sinogram, weights = self._detected(sinogram, random)
        if protocol.photons is None and protocol.gaussian_noise:
            noise = torch.from_numpy(random.standard_normal(sinogram.shape, dtype=np.float32))
            sinogram = sinogram + protocol.gaussian_noise * sinogram.max() * noise
        return Case(truth, sinogram, self.projector, weights, data_range, hounsfield)

    def _detected(
        self, rays: torch.Tensor, random: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The line integrals as the detector's light gives them, and the rays' weights."""
        protocol, geometry = self.protocol, self.projector.geometry
        # Grey levels have no physical unit, so the darkest ray sets the scale.
        scale = protocol.max_attenuation / (float(rays.max()) or 1.0)
        scale = scale if protocol.units == "grey" else 1.0
        depths = scale * rays.double()
        light = (-depths).exp().numpy()
        if protocol.is_flawed:
            light = protocol.light(depths.numpy(), geometry, random)
        if (photons := protocol.photons) is None:
            light = spread(light, protocol.crosstalk, geometry)
            return (-torch.from_numpy(light).clamp(min=1e-300).log() / scale).float(), None
        counts = random.poisson(photons * light).astype(float)
        if not counts.any():
            raise ValueError(f"with photons={photons:g} none reached the detector; send more")
        if protocol.units == "physical" and (dark := (counts == 0).mean()) > _MOST_DARK:
            warnings.warn(
                f"{dark:.0%} of the rays got no photons. With units=physical the image must be in "
                "HU or in attenuation per millimetre; check that, pixel_size= and photons=.",
                stacklevel=2,
            )
        seen = torch.from_numpy(spread(counts, protocol.crosstalk, geometry))
        # A starved ray has no logarithm. It is floored at one count, and its weight is zero.
        measured = torch.log(photons / seen.clamp(min=1)) / scale
        return measured.float(), (seen / seen.mean()).float()


def _resized(image: torch.Tensor, shape: tuple[int, ...], antialias: bool) -> torch.Tensor:
    """Linearly along each axis."""
    resized = partial(functional.interpolate, mode="bilinear", antialias=antialias)
    image = resized(image.reshape(-1, 1, *image.shape[-2:]), shape[-2:])
    if len(shape) == 3:
        image = resized(image.reshape(1, 1, len(image), -1), (shape[0], shape[1] * shape[2]))
    low, high = image.aminmax()
    # Interpolating a constant leaves rounding errors, which must not be stretched into an image.
    if high - low <= 1e-12 * image.abs().max():
        raise ValueError(
            f"the image is uniform at {named(shape)} pixels, so there is nothing to "
            "reconstruct; choose another image or a larger size"
        )
    return image.reshape(shape)
