"""Random sections of a body or a head, in Hounsfield units, to train a prior on."""

import math

import numpy as np
import torch
from torch import Tensor

from qct_torch.data.canvas import Canvas, turned
from qct_torch.priors.nonlocal_tv import blurred

_AIR, _FAT, _MUSCLE = -1000.0, -100.0, 45.0


def random_phantom(side: int, random: np.random.Generator, heads: float = 0.3) -> Tensor:
    """`heads` is the chance of a head."""
    canvas = _Body(side, random)
    (_head if random.random() < heads else _torso)(canvas)
    # Real tissue is neither flat nor always sharp, and a prior must not learn that it is.
    texture = sum(random.uniform(0, 0.02) * canvas.field(cells) for cells in (8, 20, 45, 110))
    canvas.image += texture * (canvas.image - _AIR)
    soft = blurred(canvas.image[None], random.uniform(1, 3) * side / 256)[0]
    canvas.paint((2 * canvas.field(8) - random.uniform(0, 3)).sigmoid(), soft)
    folds = canvas.lines(int(random.uniform(4, 12)), 0.005) * canvas.specks(4, random.uniform(0, 2))
    air = _AIR + 30 * random.random() ** 2 + random.uniform(0, 200) * folds  # with clothing
    image = blurred(canvas.image.maximum(air)[None], random.uniform(0.2, 0.9) * side / 256)[0]
    if random.random() < 0.6:  # a scanner's round field of view
        image[torch.hypot(*canvas.straight) > 1] = _AIR
    return image


class _Body(Canvas):
    """Paints shapes on smoothly warped coordinates."""

    def __init__(self, side: int, random: np.random.Generator) -> None:
        super().__init__(side, random, _AIR)
        turn = random.normal(0, 0.08) if random.random() < 0.8 else random.uniform(0, math.tau)
        zoom, (x, y) = random.uniform(0.85, 1.15), self.straight
        x, y = turned(x - random.normal(0, 0.04), y - random.normal(0, 0.06), turn)
        self.x, self.y = (axis / zoom + 0.025 * self.field(5) for axis in (x, y))
        # Inner shapes are less regular than the outline.
        self.rough = [
            axis + 0.02 * self.field(11) + 0.007 * self.field(28) for axis in (self.x, self.y)
        ]

    def depth(
        self, x: float, y: float, a: float, b: float, turn: float = 0, rough: bool = True
    ) -> Tensor:
        """About the distance from an ellipse's edge, positive inside."""
        across, down = self.rough if rough else (self.x, self.y)
        u, v = turned(across - x, down - y, turn)
        return (1 - torch.hypot(u / a, v / b)) * min(a, b)

    def bone(self, depth: Tensor, density: float) -> None:
        """A dense shell around marrow."""
        self.paint(self.inside(depth), density * self.between(0.7, 1.1))
        marrow = density * self.between(0.15, 0.5)
        self.paint(self.inside(depth - self.between(0.005, 0.014)), marrow)

    def shell(self, y: float, a: float, b: float, below: float) -> None:
        """The thin curved walls of a table or a head rest, beneath the line `below`."""
        across, down = self.straight
        power = 2 + 4 * self.between(0, 1) ** 2
        radius = ((across / a).abs() ** power + ((down - y) / b).abs() ** power) ** (1 / power)
        depth = (1 - radius) * min(a, b)
        thickness, value = self.between(0.003, 0.012), self.between(-500, 500)
        for offset in (0, self.between(0.02, 0.12))[: self.random.integers(1, 3)]:
            wall = self.inside(thickness - (depth + offset).abs())
            self.paint(wall * (down > below) * (self.image < -900), value)


def _torso(canvas: _Body) -> None:
    between, inside, paint, depth = canvas.between, canvas.inside, canvas.paint, canvas.depth
    a, b = between(0.65, 1.05), between(0.48, 0.75)
    power = between(2, 2.9)
    body = (1 - ((canvas.x / a).abs() ** power + (canvas.y / b).abs() ** power) ** (1 / power)) * b
    paint(inside(body), between(-60, 40))
    paint(inside(body - 0.01), _FAT + 8 * canvas.field(30))
    fat = between(0.02, 0.16)
    wall = body - fat * (1 + 0.3 * canvas.field(6)) + 0.008 * canvas.field(25)
    paint(inside(wall) * (1 - canvas.specks(22, between(0.9, 2))), _MUSCLE)
    cavity = wall - between(0.03, 0.09) + 0.015 * canvas.field(10)
    within = inside(cavity)
    paint(within, between(-110, -40))
    paint(within * canvas.specks(int(between(10, 40)), between(0.2, 1.5)), between(10, 120))
    a, b, contrast = a - fat, b - fat, between(0, 1) ** 2
    for _ in range(canvas.random.integers(5, 16)):
        size = 0.03 * 10 ** between(0, 1)
        spot = (between(-a, a) * 0.8, between(-b, b) * 0.8)
        organ = depth(*spot, size, size * between(0.5, 1), between(0, math.pi))
        paint(inside(organ) * within, between(0, 70 + 350 * contrast))
        if size < 0.15 and between(0, 1) < 0.3:
            gas = inside(organ - 0.012) * (1 - canvas.specks(int(between(8, 60)), between(0, 2)))
            paint(gas * within, between(_AIR, -700))
    if between(0, 1) < 0.55:
        _lungs(canvas, cavity, a, b)
    _skeleton(canvas, a, b)
    if between(0, 1) < 0.8:
        width = between(0.9, 3)
        canvas.shell(
            b + fat + between(0.03, 0.15) - 0.6 * width, width, 0.6 * width, between(0.3, 0.6)
        )


def _lungs(canvas: _Body, cavity: Tensor, a: float, b: float) -> None:
    between, inside, depth = canvas.between, canvas.inside, canvas.depth
    heart = depth(between(-0.05, 0.2), between(-0.25, 0), between(0.1, 0.33), between(0.2, 0.3))
    haze = (
        between(0, 1) ** 2 * 450 * (canvas.field(7) + 0.6 * canvas.field(25)).sub(0.3).clamp(0, 1.6)
    )
    tissue = between(-920, -720) + haze + 30 * canvas.field(60)
    for cells in (28, 50, 80):
        tissue += (_MUSCLE - tissue) * canvas.specks(cells, between(1.7, 2.4))
    streaks = canvas.lines(9, 0.004) * canvas.specks(10, between(0.3, 1.5))
    tissue += (_MUSCLE - tissue) * streaks
    for side in (-1, 1):
        width = a * between(0.36, 0.55)
        lung = depth(
            side * (width + between(0.03, 0.14)), between(0, 0.12), width, b * between(0.7, 1.1)
        )
        canvas.paint(inside(lung) * inside(cavity) * inside(-heart), tissue)
    for _ in range(canvas.random.integers(3)):
        airway = depth(
            between(-0.15, 0.15), between(-0.1, 0.1), between(0.02, 0.07), between(0.02, 0.04)
        )
        canvas.paint(inside(airway), _AIR)


def _skeleton(canvas: _Body, a: float, b: float) -> None:
    between, depth = canvas.between, canvas.depth
    density, size, y = between(500, 1300), between(0.06, 0.11), b * between(0.3, 0.55)
    canvas.paint(canvas.inside(depth(0, y + 2 * size, 3 * size, 1.6 * size)), _MUSCLE)
    canal = y + 1.45 * size
    parts = [
        depth(0, y, size * between(1, 1.25), size),
        depth(0, canal, 0.9 * size, 0.8 * size),
        depth(0, canal + size, 0.2 * size, size * between(0.5, 1.1)),
        *(
            depth(side * size, canal + 0.3 * size, size, 0.22 * size, side * 0.5)
            for side in (-1, 1)
        ),
    ]
    canvas.bone(torch.stack(parts).amax(0), density)
    canvas.paint(canvas.inside(depth(0, canal, 0.5 * size, 0.45 * size)), 25)
    for angle in np.linspace(0, math.tau, canvas.random.integers(2, 18), endpoint=False):
        angle, ring = angle + between(-0.15, 0.15), between(0.86, 0.98)
        x, y = ring * a * math.cos(angle), ring * b * math.sin(angle)
        length = 0.025 * 2 ** (3 * between(0, 1) ** 3)
        tangent = math.atan2(b * math.cos(angle), -a * math.sin(angle)) + between(-0.3, 0.3)
        canvas.bone(depth(x, y, length, between(0.012, 0.026), tangent), density)


def _head(canvas: _Body) -> None:
    between, inside, paint = canvas.between, canvas.inside, canvas.paint
    a = between(0.5, 0.72)
    b = a * between(1.1, 1.35)
    scalp = canvas.depth(0, 0, a, b, rough=False)
    paint(inside(scalp), _MUSCLE)
    paint(inside(0.008 - (scalp - 0.02).abs()), _FAT)
    skull = scalp - between(0.025, 0.07) * (1 + 0.3 * canvas.field(5))
    thickness = between(0.03, 0.07) * (1 + 0.25 * canvas.field(7)) + 0.003 * canvas.field(30)
    density = between(1000, 1800)
    paint(inside(skull), density + 100 * canvas.field(20))
    marrow = inside(torch.minimum(skull, thickness - skull) - between(0.01, 0.02))
    paint(marrow, density * between(0.35, 0.9) + 150 * canvas.field(45))
    brain = inside(skull - thickness)
    paint(brain, 32 + 5 * canvas.field(20))
    paint(brain * canvas.specks(12, 1.2), 8)
    for _ in range(canvas.random.integers(12) * (between(0, 1) < 0.75)):  # the base of the skull
        spot = (between(-a, a) * 0.8, between(-b, b) * 0.8, between(0.05, 0.3), between(0.03, 0.15))
        region = canvas.depth(*spot, between(0, math.pi)).minimum(skull)
        region = region + between(0, 0.03) * canvas.field(14)
        canvas.bone(region, density)
        cells = canvas.specks(int(between(10, 70)), between(-0.8, 1.2))
        paint(inside(region - 0.012) * cells, _AIR if between(0, 1) < 0.65 else _MUSCLE)
        paint(inside(region) * canvas.lines(int(between(6, 25)), between(0, 0.005)), 0.7 * density)
    if between(0, 1) < 0.7:
        radius = a + between(0.05, 0.2)
        canvas.shell(b + between(0.03, 0.12) - radius, radius, radius, between(-0.3, 0.4))
