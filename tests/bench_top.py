"""A small cone-beam scan of four balls and a parallel one of four discs, for tests to spoil."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tifffile
import torch
from oracles import ball_chords, ball_volume, disc_image, turn

import qct_torch as qct

BALLS = ((1, -1, 0, 14, 0.03), (6, 4, 3, 4, 0.03), (-7, -3, -4, 3, -0.03), (-2, 8, 5, 2, 0.06))
DISCS = ((1.5, -1, 23, 0.03), (8.5, 5, 6, 0.03), (-10, -4, 4, -0.03), (-2.5, 14, 2.5, 0.06))
LENGTHS = {"bin_size": 2, "source_distance": 96, "detector_distance": 96}
CONE, PARALLEL = {"beam": "cone", "arc": 360, **LENGTHS}, {"beam": "parallel", "arc": 180}
BEAM, DARK, RIGHT = 10_000, 100, 0.12
STUCK = ([11, 17, 20, 24], [24, 13, 30, 35])


def cone_frames(degrees=None, shifts=(0, 0), balls=BALLS, **changes):
    """(views, rows, bins), each the mean of 2×2 rays. `shifts` are along the bins and the rows."""
    angles = turn(60) if degrees is None else np.deg2rad(degrees)
    keys = {"shape": (8, 8, 8), "angles": angles, "bins": 48, "detector_rows": 32, **LENGTHS}
    cone = qct.ConeBeam(**keys | changes)

    def view(angle, right, up):
        places = ((cone.offset + right + a, cone.row_offset + up + b) for a in parts for b in parts)
        rays = (replace(cone, angles=[angle], offset=a, row_offset=b) for a, b in places)
        return sum(ball_chords(own, balls)[:, 0].numpy() for own in rays) / 4

    parts = (-0.25, 0.25)
    return np.array(list(map(view, *np.broadcast_arrays(angles, *shifts))))


def parallel_frames(degrees=None, discs=DISCS, rows=1, bins=64, offset=0, tilt=0):
    """The discs as endless rods. `offset` may be one a view."""
    angles = turn(90, 180) if degrees is None else np.deg2rad(degrees)
    up = (np.arange(rows) - (rows - 1) / 2)[:, None, None]
    across = (np.arange(bins) - (bins - 1) / 2)[:, None] + [-0.25, 0.25]
    offsets = np.broadcast_to(offset, angles.shape)[:, None, None, None]
    across, total = (across - offsets) * np.cos(tilt) - up * np.sin(tilt), 0
    for x, y, radius, value in discs:
        apart = across - (x * np.cos(angles) + y * np.sin(angles))[:, None, None, None]
        total += 2 * value * np.sqrt((radius**2 - apart**2).clip(0)).mean(-1)
    return total


def exposed(frames, beam=BEAM, seed=0):
    """Poisson projections, 10 flats and 5 darks."""
    random, shape = np.random.default_rng(seed), frames.shape[1:]
    means = {"proj": beam * np.exp(-frames), "flat": np.full((10, *shape), beam)}
    means["dark"] = np.zeros((5, *shape))
    return {name: random.poisson(DARK + mean).astype(np.uint16) for name, mean in means.items()}


def write(folder, stacks, only=("proj", "flat", "dark"), suffix=".tif", save=tifffile.imwrite):
    folder.mkdir(parents=True, exist_ok=True)
    for name in stacks.keys() & only:
        for at, frame in enumerate(stacks[name]):
            save(folder / f"{name}_{at:03}{suffix}", frame)
    return folder


def write_npz(path, stacks, **keys):
    np.savez(path, projections=stacks["proj"], flats=stacks["flat"], darks=stacks["dark"], **keys)
    return path


class Loaded(NamedTuple):
    scan: qct.Scan
    said: str

    def step(self, name):
        return next(step for step in self.scan.steps if step["name"] == name)

    def image(self, method="fbp"):
        scan = self.scan
        A = qct.Projector(scan.geometry, "strip")
        return qct.reconstruct(scan.sinogram, A, method, weights=scan.weights).image

    def error(self, method="fbp", objects=None):
        """Within half a detector of the axis."""
        geometry, image = self.scan.geometry, self.image(method)
        if geometry.is_volume:
            truth = ball_volume(geometry, objects or BALLS)
        else:
            truth = sum(v * disc_image(geometry, r, (x, y)) for x, y, r, v in objects or DISCS)
        side = torch.linspace(-1, 1, image.shape[-1])
        seen, truth = torch.hypot(side, side[:, None]) <= 1, truth.expand_as(image)
        return float((image - truth)[..., seen].norm() / truth[..., seen].norm())


def load(path, **options):
    """With all its warnings, but for the one that it has no flats."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        scan = qct.load_scan(path, **options)
    said = (str(warning.message) for warning in caught)
    return Loaded(scan, " ".join(text for text in said if "has no flats" not in text))
