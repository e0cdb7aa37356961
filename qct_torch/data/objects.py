"""Random sections of made and grown objects of a few materials, to train a prior on."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from qct_torch.data.canvas import Canvas, turned
from qct_torch.priors.nonlocal_tv import blurred

Place = tuple[Tensor, Tensor]
_SLIMMEST_BODY = 0.55


def random_levels(random: np.random.Generator, count: int) -> list[float]:
    """Air, 1, and levels in between that can be told apart."""
    gaps = 0.25 + random.random(count - 1)
    return [0.0, *(gaps.cumsum() / gaps.sum())[:-1].tolist(), 1.0]


def random_object(
    side: int, random: np.random.Generator, levels: Sequence[float] = (0, 1)
) -> Tensor:
    """One body or several, with voids or inclusions. Each pixel has one of the `levels`."""
    canvas = Canvas(side, random)
    count = 1 if random.random() < 0.87 else int(random.integers(2, 7))
    for _ in range(count):
        size = 0.97 - 0.45 * random.random() ** 3 if count == 1 else canvas.between(0.15, 0.5)
        room, heading = (0.98 - size) * math.sqrt(random.random()), canvas.between(0, math.tau)
        x, y = canvas.straight
        place = turned(
            x - room * math.cos(heading), y - room * math.sin(heading), canvas.between(0, math.tau)
        )
        _body(canvas, place, size, levels)
    # Its voids may have left nothing.
    return canvas.image if canvas.image.mean() > 0.01 else random_object(side, random, levels)


def textured_object(side: int, random: np.random.Generator) -> Tensor:
    """Like `random_object`, with the shading, grain and blur that real ones have."""
    canvas = Canvas(side, random)
    image = random_object(side, random, random_levels(random, int(random.integers(2, 6))))
    grains = (4, 12, side // 6, side // 2)
    texture = sum(0.12 * random.random() ** 4 * canvas.field(cells) for cells in grains)
    return blurred((image * (1 + texture))[None], 0.2 + 2 * random.random() ** 3)[0].clamp(min=0)


def random_outlines(count: int, directions: int, random: np.random.Generator) -> Tensor:
    """The radii of bodies such as `random_object` has, at evenly spaced angles."""
    canvas, steps = Canvas(1, random), torch.linspace(0, 1.5, 96)[:, None]
    turns = torch.arange(directions) * math.tau / directions
    place = steps * turns.cos(), steps * turns.sin()

    def radii() -> Tensor:
        depths = _outline(canvas, place, 1, _SLIMMEST_BODY)
        last = (depths > 0).sum(0, keepdim=True).clamp(1, len(steps) - 1) - 1
        inner, outer = depths.gather(0, last), depths.gather(0, last + 1)
        return (last + (inner / (inner - outer)).clamp(0, 1))[0] * steps[1]

    return torch.stack([radii() for _ in range(count)])


def _body(canvas: Canvas, place: Place, size: float, levels: Sequence[float]) -> None:
    random = canvas.random
    material = levels[int(random.integers(1, len(levels)))]
    others = [level for level in levels if level != material]
    body = _outline(canvas, place, size, _SLIMMEST_BODY)
    canvas.paint(body > 0, material)
    if len(levels) > 2 and random.random() < 0.3:  # a coat
        canvas.paint((body > 0) & (body < _wall(canvas)), random.choice(levels[1:]))
    # Some voids break through the surface.
    within = body - _wall(canvas) if random.random() < 0.8 else body + canvas.pixel
    kinds, shares = zip(*_INTERIORS.items(), strict=True)
    for _ in range(len(levels) - 1 + (random.random() < 0.1)):
        interior = kinds[random.choice(len(kinds), p=np.divide(shares, sum(shares)))]
        voids = interior(canvas, place, within).minimum(within)
        canvas.paint(voids > 0, random.choice(others))


def _wall(canvas: Canvas) -> float:
    return max(2 * canvas.pixel, 0.025 * 6 ** canvas.random.random())


def _outline(canvas: Canvas, place: Place, size: float, slimmest: float = 0.25) -> Tensor:
    """A disc, an ellipse, a box, a polygon or a lobed shape, within `size` of the origin."""
    (x, y), random, kind = place, canvas.random, canvas.random.random()
    squeeze = canvas.between(slimmest, 1)
    if kind < 0.25:
        return size - torch.hypot(x, y)
    if kind < 0.42:
        return (size - torch.hypot(x, y / squeeze)) * math.sqrt(squeeze)
    if kind < 0.57:
        half, rounding = size / math.hypot(1, squeeze), 0.5 * squeeze * size * random.random() ** 3
        across, down = x.abs() - half + rounding, y.abs() - half * squeeze + rounding
        outside = torch.hypot(across.clamp(min=0), down.clamp(min=0))
        return rounding - outside - torch.maximum(across, down).clamp(max=0)
    if kind < 0.72:
        sides, jitter = int(random.integers(3, 9)), random.choice([0, 0.25])
        normals = (np.arange(sides) + random.uniform(-jitter, jitter, sides)) * math.tau / sides
        heights = [x * math.cos(normal) + y * math.sin(normal) for normal in normals]
        return size * math.cos(math.pi / sides) - torch.stack(heights).amax(0)
    angle, roughness = torch.atan2(y / squeeze, x), canvas.between(0.1, 0.6)
    orders = [int(random.integers(5, 20))] if kind > 0.97 else range(2, random.integers(4, 8))
    waves = sum(
        roughness / order * random.random() * torch.cos(order * angle + 7 * random.random())
        for order in orders
    )
    radius = 1 + torch.as_tensor(waves)
    return (size * radius / radius.max() - torch.hypot(x, y / squeeze)) * math.sqrt(squeeze)


def _holes(canvas: Canvas, _: Place, within: Tensor) -> Tensor:
    """Separate shapes, each where there is still room."""
    random, wall = canvas.random, _wall(canvas) / 1.5
    largest, room = 0.5 - 0.4 * random.random() ** 1.5, within.clone()
    voids, (x, y) = torch.full_like(within, -1), canvas.straight
    for _number in range(random.integers(2, 22)):
        spots = torch.from_numpy(random.integers(room.numel(), size=8))
        row, col = divmod(int(spots[room.flatten()[spots].argmax()]), canvas.side)
        size = min(largest * canvas.between(0.4, 1), 1.6 * float(room[row, col]))
        if size < 2 * canvas.pixel:
            continue
        reach = int((size + 0.2) / canvas.pixel)
        near = (slice(max(0, row - reach), row + reach), slice(max(0, col - reach), col + reach))
        place = turned(x[near] - x[row, col], y[near] - y[row, col], canvas.between(0, math.tau))
        hole = _outline(canvas, place, size).minimum(room[near])
        voids[near] = voids[near].maximum(hole)
        room[near] = room[near].minimum(-hole - wall)
    return voids


def _cells(canvas: Canvas, place: Place, within: Tensor) -> Tensor:
    """A foam or a honeycomb: the cells around random seeds, some of them solid."""
    random, count = canvas.random, int(4 * 14 ** canvas.random.random())
    x, y = _warped(canvas, place)
    seeds = torch.from_numpy(random.uniform(-1, 1, (2, count, 1, 1))).float()
    distances = torch.hypot(x - seeds[0], (y - seeds[1]) * canvas.between(0.6, 1))
    nearest, cell = distances.min(0)
    # A soft minimum over the walls rounds the cells' corners.
    softness = 0.003 * 15 ** random.random()
    walls = (
        ((nearest - distances) / (2 * softness)).clamp_(min=-60).exp_().scatter_(0, cell[None], 0)
    )
    depth = -softness * (walls.sum(0) + (-within / softness).clamp(-60, 60).exp()).log()
    is_void = torch.from_numpy(random.random(count) < canvas.between(0.5, 1.5))
    return torch.where(is_void[cell], depth - _wall(canvas) / 2.5, -1)


def _pores(canvas: Canvas, *_: object) -> Tensor:
    cells = int(4 * 5 ** canvas.random.random())
    return (canvas.field(cells) - canvas.between(-0.4, 1.2)) / cells


def _struts(canvas: Canvas, *_: object) -> Tensor:
    """Thin winding walls, as in bone, or the same as cracks."""
    cells = int(3 * 4 ** canvas.random.random())
    depth = canvas.field(cells).abs() / cells - _wall(canvas) / 2.5
    return depth if canvas.random.random() < 0.6 else -depth


def _lattice(canvas: Canvas, place: Place, _: Tensor) -> Tensor:
    """One shape repeated in rows: drilled holes, fibres or a grid."""
    (x, y), pitch = _warped(canvas, place), 0.12 * 5 ** canvas.random.random()
    x = x + canvas.random.choice([0, 0.5]) * pitch * (y / pitch).floor()
    return _outline(
        canvas, (x % pitch - pitch / 2, y % pitch - pitch / 2), pitch * canvas.between(0.25, 0.5)
    )


def _layers(canvas: Canvas, place: Place, within: Tensor) -> Tensor:
    """Slots, laminae, or shells that follow the surface."""
    across = _warped(canvas, place)[0] if canvas.random.random() < 0.6 else within
    pitch = 0.12 * 6 ** canvas.random.random()
    return pitch * canvas.between(0.1, 0.4) - (across % pitch - pitch / 2).abs()


def _hollow(canvas: Canvas, place: Place, within: Tensor) -> Tensor:
    """A tube or a housing, with ribs across it."""
    for _ in range(canvas.random.integers(5)):
        across, _down = turned(*place, canvas.between(0, math.tau))
        within = within.minimum((across - canvas.random.normal(0, 0.25)).abs() - _wall(canvas) / 2)
    return within


def _warped(canvas: Canvas, place: Place) -> Place:
    cells, bend = int(canvas.random.integers(3, 9)), max(0, canvas.between(-0.2, 0.4))
    return place[0] + bend / cells * canvas.field(cells), place[1] + bend / cells * canvas.field(
        cells
    )


_INTERIORS: dict[Callable[[Canvas, Place, Tensor], Tensor], float] = {
    _holes: 7,
    _cells: 5,
    _pores: 2,
    _struts: 2,
    _lattice: 1.5,
    _layers: 1.5,
    _hollow: 1,
}
