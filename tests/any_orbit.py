"""Helices and laminography of bench_top's balls, written without the product's vectors."""

import numpy as np
import torch
from bench_top import BALLS
from oracles import turn

import qct_torch as qct

SMALL = tuple((x / 2, y / 2, z / 2, radius / 2, 2 * value) for x, y, z, radius, value in BALLS)
LENGTHS = {"bin_size": 2, "source_distance": 50, "detector_distance": 50}


def vectors(angles, rise=0.0, lean=0.0, parallel=False):
    """As (views, 4, xyz). The source looks down on the axis by `lean`."""
    sin, cos, zero, up = np.sin(angles), np.cos(angles), 0 * angles, np.array([0, 0, 1])
    level = np.stack([sin, -cos, zero], 1)
    outward, v = np.cos(lean) * level + np.sin(lean) * up, np.cos(lean) * up - np.sin(lean) * level
    climb = np.outer(rise * (angles - angles.mean()) / (2 * np.pi), up)
    u = np.stack([cos, sin, zero], 1)
    if parallel:
        return np.stack([outward, climb, u, v], 1)
    return np.stack([50 * outward + climb, climb - 50 * outward, 2 * u, 2 * v], 1)


HELIX, LAMINOGRAPHY = vectors(turn(48, 3 * 360), rise=6), vectors(turn(24), lean=0.4)


def chords(frames, rows, bins=24, balls=SMALL, parallel=False, curved=False):
    """Exact line integrals as (rows, views, bins), each the mean of 2×2 rays."""
    source, centre, u, v = frames.transpose(1, 0, 2)[:, None, :, None]
    across, up = ((np.arange(2 * n) + 0.5 - n) / 2 for n in (bins, rows))
    cells = centre + across[:, None] * u
    if curved:
        span, width = (np.linalg.norm(own, axis=-1, keepdims=True) for own in (centre - source, u))
        turned = across[:, None] * width / span
        cells = source + np.cos(turned) * (centre - source) + np.sin(turned) * span * u / width
    cells = cells + up[:, None, None, None] * v
    rays = source + 0 * cells if parallel else cells - source
    rays, total = rays / np.linalg.norm(rays, axis=-1, keepdims=True), 0
    for *place, radius, value in balls:
        miss = np.square(np.cross(place - cells, rays)).sum(-1)
        total += 2 * value * np.sqrt((radius**2 - miss).clip(0))
    return torch.tensor(total).unflatten(2, (-1, 2)).mean(3).unflatten(0, (-1, 2)).mean(1).float()


def beam(frames, rows, shape=(20, 20, 20), **keys):
    listed = frames.reshape(-1, 12)
    return qct.VectorBeam(shape=shape, vectors=listed, **{"bins": 24, "detector_rows": rows} | keys)


def truth(shape=(20, 20, 20), balls=SMALL):
    z, y, x = ((torch.arange(3 * n) + 0.5) / 3 - n / 2 for n in shape)
    z, y, x = torch.meshgrid(z, -y, x, indexing="ij")
    fine = sum(w * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 <= r**2) for a, b, c, r, w in balls)
    return torch.nn.functional.avg_pool3d(fine[None], 3)[0]


def noisy(rays):
    return rays + 0.01 * torch.randn(rays.shape, generator=torch.Generator().manual_seed(0))


def error(image, expected):
    return float((torch.as_tensor(image) - expected).norm() / expected.norm())
