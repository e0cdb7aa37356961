"""Scans of every kind, for a prior that must work on scans it was not trained for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.config import load_config
from qct_torch.data.objects import random_levels, random_object, textured_object
from qct_torch.data.phantoms import random_phantom
from qct_torch.data.protocol import Protocol
from qct_torch.data.simulation import Case, Scanner
from qct_torch.learning.training_images import Source, image_of, moved
from qct_torch.priors.veil import Veil

Random = np.random.Generator

# Each value with its share.
_SIDES = {64: 0.27, 96: 0.34, 128: 0.35, 192: 0.03, 256: 0.01}
_SHAPE_SIDES = {64: 0.25, 96: 0.4, 128: 0.35}
_FINER = {1: 0.25, 2: 0.3, 4: 0.45}  # the grid that is scanned, against the reconstruction's
_MATERIALS = {2: 0.72, 3: 0.18, 4: 0.1}
_FINEST_SIDE, _PHANTOM_SIDE = 512, 256
_FLAWED = 0.12  # the share of scans with hardening, rings, flicker and a blurring detector
_MOST_VIEWS = 32
VEILS = 4
MEAN_PIXELS = sum(side**2 * share for side, share in _SIDES.items())


def general_groups(sources: Sequence[Source], size: int, random: Random) -> Iterator[list[Case]]:
    """Scans of the images or of parts of them, `size` to a geometry."""
    order = random.permutation(len(sources))
    for first in range(0, len(sources), size):
        side = _chosen(_SIDES, random)
        factor = min(_chosen(_FINER, random), _FINEST_SIDE // side)
        is_dense = side <= 128 and random.random() < 0.12
        density = (
            _spread(0.5, 2, random) if is_dense else _spread(0.09 + 0.015 * factor, 0.45, random)
        )
        arc = random.uniform(40, 170) if random.random() < 0.27 else None
        scanner = _scanner(side, factor, max(7, round(density * side)), arc, random)
        images = (
            _section(sources[at], side * factor, random) for at in order[first : first + size]
        )
        # A small part of a large image has the shorter rays, but must have its noise.
        noise = 0.0018 * math.sqrt(512 / (side * factor))
        yield [_scanned(scanner, image, noise, random) for image in images]


def veiled_shapes(random: Random) -> tuple[Tensor, Tensor]:
    """A network's inputs for one object under several veils, and the object."""
    side = _chosen(_SHAPE_SIDES, random)
    marks = random_levels(random, _chosen(_MATERIALS, random))
    truth = functional.avg_pool2d(random_object(2 * side, random, marks)[None], 2)[0]
    inputs = []
    for _ in range(VEILS):
        arc, views = math.radians(20 * 8 ** random.random() ** 2), _MOST_VIEWS
        if random.random() < 0.15:
            arc, views = math.pi, int(_spread(3, 24, random))
        steps, middle = np.arange(views) / views - 0.5, random.uniform(0, math.pi)
        told = Veil((middle + arc * steps).tolist(), truth.shape)
        # A fan's directions vary across the image, so the network must not trust them exactly.
        angles = middle + random.normal(0, 0.04) + arc * random.uniform(0.85, 1.05) * steps
        level = math.exp(np.clip(random.normal(1.4, 0.9), -1, 3))
        white = torch.from_numpy(random.standard_normal(truth.shape, dtype=np.float32))
        veiled = truth * random.normal(1, 0.01) + Veil(angles.tolist(), truth.shape).noise(
            white, level
        )
        inputs.append(told.inputs(veiled, level, torch.tensor(marks)))
    return torch.stack(inputs), truth


def _scanner(side: int, factor: int, views: int, arc: float | None, random: Random) -> Scanner:
    is_fan, spacing = random.random() < 0.65, 1.0
    if random.random() < 0.3:
        spacing = _spread(0.7, 1.4, random)
    keys: dict[str, Any] = {"beam": "parallel", "bin_size": spacing}
    if is_fan:
        distance = side * (2 if random.random() < 0.4 else _spread(1.1, 7, random))
        keys = {"source_distance": distance, "detector_distance": distance, "bin_size": 2 * spacing}
        arc = arc or (360 if random.random() < 0.85 else random.uniform(180, 360))
    keys |= {"size": side, "views": views, "arc": arc, "backend": "native"}
    protocol = Protocol(**load_config("case", "clinical", **keys))
    return Scanner(protocol, (side, side), factor, turn=random.uniform(0, math.tau))


def _scanned(scanner: Scanner, image: Tensor, noise: float, random: Random) -> Case:
    """With Gaussian or photon noise around the level `noise`, and now and then with flaws."""
    noise *= math.exp(np.clip(random.normal(0, 1), -2.2, 2.2))
    keys: dict[str, Any] = {"noise": noise, "photons": None, "max_attenuation": 4.0}
    if random.random() < 0.3:
        depth = random.uniform(1, 6)
        photons = max(math.exp(depth / 2) / (depth * noise) ** 2, 20 * math.exp(depth))
        keys = {"noise": None, "photons": photons, "max_attenuation": depth}
    scanner.protocol = replace(scanner.protocol, **keys)
    case = scanner.scan(image, random)
    if random.random() >= _FLAWED:
        return case
    rays, top = case.sinogram, float(case.sinogram.max())
    hardening, rings, flicker, blur = random.random(4) ** 3
    rays = rays * (1 - 0.05 * hardening * (rays / top - 0.7))
    for size, shape in ((rings, rays[:1].shape), (flicker, rays[:, :1].shape)):
        rays = rays + noise * top * size * torch.from_numpy(random.standard_normal(shape)).float()
    bends = functional.pad(rays.diff(n=2), (1, 1))
    return replace(
        case,
        sinogram=rays + 0.2 * blur * bends,
        weights=case.weights if random.random() < 0.5 else None,
    )


def _section(source: Source, side: int, random: Random) -> Tensor:
    """The whole image, or a part with about its own pixel size, in air."""
    if source is None and random.random() < 0.4:
        return textured_object(min(side, _PHANTOM_SIDE), random)
    whole = random_phantom(_PHANTOM_SIDE, random, heads=0.6) if source is None else image_of(source)
    longest = max(whole.shape)
    span = min(longest, side if source is not None else max(side, _PHANTOM_SIDE // 2))
    if longest <= _FINEST_SIDE and random.random() < 0.2:
        span = longest
    for _ in range(8):
        image = _part(whole.float(), span, side, random)
        if (image > 0.1 * image.max()).float().mean() > 0.1 and image.max() > 0.1 * (
            whole.max() - whole.min()
        ):
            if random.random() < 0.2:  # other materials and energies give other contrasts
                image = (image / image.max()) ** _spread(0.6, 2, random)
            return image
    return _section(None, side, random)


def _part(whole: Tensor, span: int, side: int, random: Random) -> Tensor:
    is_whole = span > 0.7 * max(whole.shape)
    if span > 1.3 * side:
        whole = functional.interpolate(
            whole[None, None], scale_factor=side / span, mode="bilinear", antialias=True
        )[0, 0]
        span = side
    rows, cols = whole.shape
    zoom, angle = _spread(0.85, 1.2, random), random.normal(0, 0.15)
    if random.random() < 0.3:
        angle = random.uniform(0, math.tau)
    if span == side and not is_whole and random.random() < 0.6:
        zoom, angle = 1, random.integers(4) * math.pi / 2  # resampling would smooth the grain
    rooms = [0.04 * span if is_whole else 0.35 * max(0, length - span) for length in (cols, rows)]
    shifts = [2 * round(random.uniform(-room, room)) for room in rooms]
    cosine, sine, mirror = (
        span * zoom * math.cos(angle),
        span * zoom * math.sin(angle),
        random.choice([-1, 1]),
    )
    motion = np.array([[mirror * cosine, -sine, shifts[0]], [mirror * sine, cosine, shifts[1]]])
    image = moved(whole, (motion / [[cols], [rows]]).tolist(), (side, side))
    if is_whole and random.random() < 0.85:
        return image
    line = (torch.arange(side) + 0.5) * 2 / side - 1
    across, down = random.uniform(0.8, 1.15, 2)
    return image * ((1 - torch.hypot(line / across, line[:, None] / down)) * side / 3).clamp(0, 1)


def _chosen(shares: dict[int, float], random: Random) -> int:
    return int(random.choice(list(shares), p=list(shares.values())))


def _spread(low: float, high: float, random: Random) -> float:
    """Evenly in the logarithm."""
    return low * (high / low) ** random.random()
