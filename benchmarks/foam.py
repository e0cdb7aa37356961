"""A simulated synchrotron slice: a disc with round holes, projected exactly."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

import qct_torch as qct

HOLES = 150
VALUE = 0.001
NOISE = 0.01
_FULL_BINS = 2048
_EDGE_SAMPLES = 16  # a side, in a pixel that an edge crosses


def foam(
    bins: int = 2048, views: int = 1500, seed: int = 0
) -> tuple[Tensor, qct.ParallelBeam, Tensor]:
    """The noisy sinogram, its geometry and the true image.

    Fewer bins show the same foam with the same line integrals, so its value rises.
    """
    random, scale = np.random.default_rng(seed), bins / _FULL_BINS
    angles = np.arange(views) * math.pi / views
    sinogram, truth = np.zeros((views, bins)), np.zeros((bins, bins))
    for x, y, radius, share in _discs(random):
        disc = (x * scale, y * scale, radius * scale, share * VALUE / scale)
        _project(sinogram, angles, *disc)
        _draw(truth, *disc)
    sinogram += random.normal(0, NOISE, sinogram.shape)
    geometry = qct.ParallelBeam(shape=(bins, bins), angles=angles, bins=bins)
    return torch.from_numpy(sinogram).float(), geometry, torch.from_numpy(truth).float()


def error(image: Any, truth: Any) -> float:
    """The relative L2 distance inside the inscribed circle."""
    image, truth = np.asarray(image, np.float64), np.asarray(truth, np.float64)
    centred = np.arange(len(truth)) - (len(truth) - 1) / 2
    inside = np.hypot(centred, centred[:, None]) <= len(truth) / 2
    return float(np.linalg.norm((image - truth)[inside]) / np.linalg.norm(truth[inside]))


def _discs(random: np.random.Generator) -> list[tuple[float, float, float, float]]:
    """x, y, radius and share of the value: the body, then holes that touch nothing."""
    body = 900.0
    holes: list[tuple[float, float, float, float]] = []
    while len(holes) < HOLES:
        (x, y), radius = random.uniform(-body, body, 2), random.uniform(4, 45)
        is_apart = all(math.hypot(x - u, y - v) > radius + other for u, v, other, _ in holes)
        if is_apart and math.hypot(x, y) + radius < body:
            holes.append((x, y, radius, -random.uniform(0.2, 1)))
    return [(0.0, 0.0, body, 1.0), *holes]


def _project(
    sinogram: np.ndarray, angles: np.ndarray, x: float, y: float, radius: float, value: float
) -> None:
    views, bins = sinogram.shape
    centres = (x * np.cos(angles) + y * np.sin(angles) + (bins - 1) / 2)[:, None]
    near = np.floor(centres - radius).astype(int) + np.arange(math.ceil(2 * radius) + 2)
    chords = 2 * np.sqrt(np.maximum(radius**2 - (near - centres) ** 2, 0))
    sinogram[np.arange(views)[:, None], near.clip(0, bins - 1)] += value * chords


def _draw(image: np.ndarray, x: float, y: float, radius: float, value: float) -> None:
    middle = (len(image) - 1) / 2
    rows, cols = (
        np.arange(max(0, int(at - radius)), min(len(image), int(at + radius) + 2))
        for at in (middle - y, middle + x)
    )
    down, right = rows - (middle - y), cols - (middle + x)
    distance = np.hypot(down[:, None], right)
    covered = (distance < radius).astype(float)
    i, j = np.nonzero(np.abs(distance - radius) < 0.71)
    steps = (np.arange(_EDGE_SAMPLES) + 0.5) / _EDGE_SAMPLES - 0.5
    fine = np.hypot(down[i, None, None] + steps[:, None], right[j, None, None] + steps)
    covered[i, j] = (fine < radius).mean((1, 2))
    image[np.ix_(rows, cols)] += value * covered
