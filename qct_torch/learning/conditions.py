"""Scans of every kind, for a prior that must work on scans it was not trained for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.config import load_config
from qct_torch.data.objects import random_levels, random_object, textured_object
from qct_torch.data.phantoms import random_phantom
from qct_torch.data.protocol import Protocol
from qct_torch.data.simulation import Case, Scanner
from qct_torch.learning.training_images import Source, image_of, moved, pixels_of
from qct_torch.priors.nonlocal_tv import blurred
from qct_torch.priors.veil import Veil

Random = np.random.Generator


class Family(NamedTuple):
    """Scans of one sort. Each mapping gives values with their shares.

    Attributes:
        share: Of all scans.
        finer: The grid that is scanned, against the reconstruction's.
        views: The least and the most, for each pixel of the side.
        noise: The usual share of the largest ray, at 512 pixels of the image's own a side.
        photons: The share of the scans that count them.
        depths: The range of the darkest ray's line integral, in those.
    """

    share: float
    sides: dict[int, float]
    finer: dict[int, float]
    views: tuple[float, float]
    noise: float
    photons: float
    depths: tuple[float, float] = (1, 7)
    narrow_arcs: float = 0.0
    is_flawed: bool = False


_FEW_VIEWS = Family(
    0.59,
    {64: 0.1, 96: 0.25, 128: 0.65},
    {1: 0.15, 2: 0.2, 4: 0.65},
    (0.1, 0.5),
    0.0018,
    0.3,
    narrow_arcs=0.2,
)
_LOW_DOSE = Family(0.09, {96: 0.7, 128: 0.3}, {1: 0.6, 2: 0.4}, (0.4, 2.0), 0.013, 0.85)
_REAL_SCANNER = Family(
    0.17,
    {96: 0.3, 128: 0.55, 192: 0.15},
    {1: 0.5, 2: 0.5},
    (0.05, 0.5),
    0.006,
    1,
    (0.3, 3.5),
    narrow_arcs=0.05,
    is_flawed=True,
)
# Only a whole slice at its own resolution has the noise and the contrasts of a real one.
_LARGE = {"sides": {256: 0.5, 360: 0.5}, "finer": {1: 1.0}, "narrow_arcs": 0.0}
_FAMILIES = (
    _FEW_VIEWS,
    _LOW_DOSE,
    _REAL_SCANNER,
    _REAL_SCANNER._replace(share=0.05, views=(0.07, 0.3), noise=0.01, **_LARGE),  # type: ignore[arg-type]
    _LOW_DOSE._replace(share=0.1, views=(0.35, 2.2), noise=0.01, depths=(3, 7), **_LARGE),  # type: ignore[arg-type]
)
_SHAPE_SIDES = {64: 0.25, 96: 0.4, 128: 0.35}
_MATERIALS = {2: 0.72, 3: 0.18, 4: 0.1}
_FINEST_SIDE, _PHANTOM_SIDE = 512, 256
_MOST_VIEWS = 32
_WHOLE = 0.72  # of an image's side: a part this large is taken from its middle
VEILS = 4
MEAN_PIXELS = 160**2
_CANDIDATES = 3  # parts of an image, of which the one with the most detail is scanned


def general_groups(sources: Sequence[Source], size: int, random: Random) -> Iterator[list[Case]]:
    """Scans of the images or of parts of them, `size` to a geometry."""
    order = random.permutation(len(sources))
    ends = np.cumsum([family.share for family in _FAMILIES])
    areas = np.array([min(pixels_of(source), _FINEST_SIDE**2) for source in sources])
    for first in range(0, len(sources), size):
        family = _FAMILIES[np.searchsorted(ends, first / len(sources), "right")]
        chosen = order[first : first + size]
        if family is _FAMILIES[-1]:  # a small image would have to be magnified
            chosen = random.choice(len(sources), len(chosen), p=areas / areas.sum())
        side = _chosen(family.sides, random)
        factor = min(_chosen(family.finer, random), _FINEST_SIDE // side)
        fewest, most = family.views
        views = max(7, round(side * _spread(fewest * (0.9 + 0.1 * factor), most, random)))
        arc = random.uniform(40, 170) if random.random() < family.narrow_arcs else None
        scanner = _scanner(side, factor, views, arc, random, family.is_flawed)
        images = (_section(sources[at], side * factor, random, family.is_flawed) for at in chosen)
        # A small part of a large image has the shorter rays, but must have its noise.
        noise = family.noise * math.sqrt(_FINEST_SIDE / (side * factor))
        yield [_scanned(scanner, image, noise, family, random) for image in images]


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


def _scanner(
    side: int, factor: int, views: int, arc: float | None, random: Random, is_flawed: bool
) -> Scanner:
    is_fan, spacing = random.random() < 0.65, 1.0
    if random.random() < 0.3:
        spacing = _spread(0.7, 1.4, random)
    keys: dict[str, Any] = {"beam": "parallel", "bin_size": spacing}
    if is_fan:
        distance = side * (2 if random.random() < 0.4 else _spread(1.1, 7, random))
        keys = {"source_distance": distance, "detector_distance": distance, "bin_size": 2 * spacing}
        arc = arc or (360 if random.random() < 0.85 else random.uniform(180, 360))
    keys |= {"size": side, "views": views, "arc": arc, "backend": "native"}
    keys |= _flaws(random) if is_flawed else {}
    protocol = Protocol(**load_config("case", "clinical", **keys))
    return Scanner(protocol, (side, side), factor, turn=random.uniform(0, math.tau))


def _flaws(random: Random) -> dict[str, Any]:
    """Each flaw of `case=scanner`, from none of it to somewhat more."""
    usual, shares = load_config("case", "scanner"), 1.6 * random.random(5) ** [1.5, 1, 3, 4, 4]
    names = ("detector_blur", "crosstalk", "ring_gains", "wobble", "scatter")
    keys = {name: usual[name] * share + 1e-6 for name, share in zip(names, shares, strict=True)}
    hardening = random.random() ** 3
    lines = [[share, 1 + hardening * (factor - 1)] for share, factor in usual["spectrum"]]
    return keys | {"spectrum": lines}


def _scanned(scanner: Scanner, image: Tensor, noise: float, family: Family, random: Random) -> Case:
    """With Gaussian or photon noise around the level `noise`."""
    noise *= math.exp(np.clip(random.normal(0, 0.9), -2.2, 1.9))
    keys: dict[str, Any] = {"noise": noise, "photons": None, "max_attenuation": 4.0}
    if random.random() < family.photons:
        depth = random.uniform(*family.depths)
        photons = max(math.exp(depth / 2) / (depth * noise) ** 2, 4 * math.exp(depth))
        keys = {"noise": None, "photons": photons, "max_attenuation": depth}
    scanner.protocol = protocol = replace(scanner.protocol, **keys)
    if family.is_flawed:
        scanner.protocol = protocol = replace(protocol, **_flaws(random))
    case = scanner.scan(image, random)
    case = replace(case, weights=case.weights if random.random() < 0.7 else None)
    if not family.is_flawed:
        return case
    # To undo the detector's blur or the loss of contrast is the data model's job, not a prior's.
    grid, rays = case.projector.geometry, case.projector(case.truth)
    bins = math.hypot(protocol.detector_blur, protocol.crosstalk)
    truth = blurred(case.truth[None], bins * grid.bin_size / grid.magnification)[0]
    return replace(case, truth=truth * (rays * case.sinogram).sum() / rays.square().sum())


def _section(source: Source, side: int, random: Random, magnified: bool = False) -> Tensor:
    """The whole image, or a part with about its own pixel size or one that is `magnified`."""
    if source is None and random.random() < 0.4:
        return textured_object(min(side, _PHANTOM_SIDE), random)
    whole = random_phantom(_PHANTOM_SIDE, random, heads=0.6) if source is None else image_of(source)
    longest = max(whole.shape)
    span = min(longest, side if source is not None else max(side, _PHANTOM_SIDE // 2))
    if longest <= _FINEST_SIDE and random.random() < 0.2:
        span = longest
    elif magnified:
        span = round(span * _spread(0.45, 1.1, random))
    for _ in range(8):
        count = 1 if span > _WHOLE * longest else _CANDIDATES
        image = max((_part(whole.float(), span, side, random) for _ in range(count)), key=_detail)
        if (image > 0.1 * image.max()).float().mean() > 0.1 and image.max() > 0.1 * (
            whole.max() - whole.min()
        ):
            if random.random() < 0.2:  # other materials and energies give other contrasts
                image = (image / image.max()) ** _spread(0.6, 2, random)
            return image
    return _section(None, side, random)


def _detail(image: Tensor) -> float:
    """The mean slope, on a grid that is coarse enough to hide the image's own noise."""
    coarse = functional.avg_pool2d(image[None], 4)[0]
    return float(coarse.diff(dim=0).abs().mean() + coarse.diff(dim=1).abs().mean())


def _part(whole: Tensor, span: int, side: int, random: Random) -> Tensor:
    is_whole = span > _WHOLE * max(whole.shape)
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
    if random.random() < (0.85 if is_whole else 0.3):
        image[0, 0] = 0  # or a part without air would be stretched to the whole grey range
        return image
    line = (torch.arange(side) + 0.5) * 2 / side - 1
    across, down = random.uniform(0.8, 1.15, 2)
    return image * ((1 - torch.hypot(line / across, line[:, None] / down)) * side / 3).clamp(0, 1)


def _chosen(shares: dict[int, float], random: Random) -> int:
    return int(random.choice(list(shares), p=list(shares.values())))


def _spread(low: float, high: float, random: Random) -> float:
    """Evenly in the logarithm."""
    return low * (high / low) ** random.random()
