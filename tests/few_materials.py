"""An object of a few materials, and scans of it."""

import numpy as np
import torch

import qct_torch as qct


def bracket(rows, cols, insert=1):
    """An L with a slot and a triangle, and a block of material `insert`."""
    down, right = np.mgrid[0 : 1 : rows * 1j, 0 : 1 : cols * 1j]
    labels = np.zeros((rows, cols), np.int64)
    labels[(abs(down - 0.5) < 0.32) & (abs(right - 0.48) < 0.3)] = 1
    labels[(down < 0.42) & (right > 0.52)] = 0
    labels[(abs(right - 0.32) < 0.05) & (abs(down - 0.4) < 0.13)] = 0
    labels[(down < 0.75) & (right < 0.72) & (down + right > 1.28)] = 0
    labels[(abs(down - 0.68) < 0.07) & (abs(right - 0.35) < 0.08)] = insert
    return torch.from_numpy(labels)


def projector(shape, views, arc=180, **more):
    angles = np.deg2rad(25 + np.linspace(0, arc, views, endpoint=False))
    bins = int(1.5 * max(shape)) + 1
    return qct.Projector(qct.ParallelBeam(shape=shape, angles=angles, bins=bins, **more), "strip")


def noisy(y, share):
    return y + share * y.max() * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
