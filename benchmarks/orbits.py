"""Helices and laminography: python benchmarks/orbits.py [images] [speed]"""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from common import print_table, timed
from scipy.ndimage import gaussian_filter
from torch import Tensor
from volumes import balls

import qct_torch as qct
from qct_torch.kernels.lanes import slices_last

# x, y, z, radius and added value
BALLS = ((1, -1, 0, 13, 0.03), (6, 4, 3, 4, 0.03), (-7, -3, -4, 3, -0.03), (-2, 7, 5, 2.5, 0.06))
SIDE, NOISE = 40, 0.01


def circle(views: int, rows: int, turns: int = 1) -> qct.ConeBeam:
    lengths = {"bin_size": 2.0, "source_distance": 90.0, "detector_distance": 90.0}
    angles = np.arange(views) * 2 * np.pi * turns / views % (2 * np.pi)
    return qct.ConeBeam(shape=(SIDE,) * 3, angles=angles, bins=48, detector_rows=rows, **lengths)


def chords(geometry: qct.VectorBeam) -> Tensor:
    """Exact, as the mean of 2×2 rays a cell."""
    source, centre, u, v = geometry.frames[:, None, :, None]
    across, up = ((np.arange(2 * n) + 0.5 - n) / 2 for n in (geometry.bins, geometry.detector_rows))
    rays = centre - source + across[:, None] * u + up[:, None, None, None] * v
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = np.zeros(rays.shape[:3])
    for *place, radius, value in BALLS:
        miss = np.square(np.cross(place - source, rays)).sum(-1)
        total += 2 * value * np.sqrt((radius**2 - miss).clip(0))
    return torch.tensor(total).unflatten(2, (-1, 2)).mean(3).unflatten(0, (-1, 2)).mean(1).float()


def images() -> Iterator[tuple[Any, ...]]:
    line = (torch.arange(4 * SIDE) + 0.5) / 4 - SIDE / 2
    z, y, x = torch.meshgrid(line, -line, line, indexing="ij")
    fine = sum(w * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 <= r**2) for a, b, c, r, w in BALLS)
    truth = torch.nn.functional.avg_pool3d(fine[None], 4)[0]
    orbits = {
        "A circle, 48 views": qct.VectorBeam.of(circle(48, 44)),
        "A helix of 4 turns, 120 views": qct.VectorBeam.of(circle(120, 14, 4), rise=11),
        "Laminography, 48 views": qct.VectorBeam.of(circle(48, 44), lamino_angle=0.5),
    }
    for name, geometry in orbits.items():
        rays, A = chords(geometry), qct.Projector(geometry, "strip")
        rays += NOISE * torch.randn(rays.shape, generator=torch.Generator().manual_seed(0))
        runs = ({}, {"prior": "builtin"})
        found = (qct.reconstruct(rays, A, **options).image for options in runs)
        yield name, *(f"{(image - truth).norm() / truth.norm():.3f}" for image in found)


def speed() -> Iterator[tuple[Any, ...]]:
    for side, views in ((64, 90), (128, 90), (256, 60)):
        truth, rays, geometry = balls(side, views)
        volume = slices_last(
            torch.from_numpy(gaussian_filter(truth.numpy(), side / 32))[None] + 0.1
        )
        rays, scans = slices_last(rays[None] + 1), (geometry, qct.VectorBeam.of(geometry))
        projectors = [qct.Projector(scan, "strip") for scan in scans]
        (theirs, a), (ours, b) = (timed(partial(A.project, volume), 3) for A in projectors)
        c, d = (timed(partial(A.backproject, rays), 3)[1] for A in projectors)
        ratios = (f"{ratio:.1f}" for ratio in (b / a, d / c, (b + d) / (a + c)))
        leaning = qct.Projector(qct.VectorBeam.of(geometry, lamino_angle=0.5), "strip")
        calls = partial(leaning.project, volume), partial(leaning.backproject, rays)
        both = f"{sum(timed(call, 3)[1] for call in calls) / (a + c):.1f}"
        yield f"{side}³, {views}", f"{(ours - theirs).norm() / theirs.norm():.2%}", *ratios, both


PARTS = {
    "images": (images, ("Orbit", "Error of qubo", "With prior=builtin")),
    "speed": (
        speed,
        ("Size, views", "From the circular kernels", "Time of A", "Aᵀ", "Both", "Leaning"),
    ),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        rows, header = PARTS[part]
        print_table(header, rows())
