"""Objects that leave the cone, or the volume, at its top or bottom."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from oracles import ball_chords, ball_volume, cone, disc_chords, disc_image

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.reconstruction.long_objects import judged_part, slices_needed
from qct_torch.scans import save_scan

CONE = cone((32, 32, 32), 36, bins=32, detector_rows=32)
ITERATIVE = {
    "qubo": {},
    "sart": {},
    "cgn": {"iterations": 12},
    "tv_pdhg": {"weight": 0.05, "step_ratio": None, "isotropic": True},
}


def rod(geometry, radius, centre=(0, 0), low=-1e3, high=1e3):
    """An upright rod's exact line integrals, as the mean of 2×2 rays a pixel, and its voxels."""
    fine = replace(geometry.plane, bins=2 * geometry.bins, bin_size=geometry.bin_size / 2)
    angles, span = torch.tensor(geometry.angles)[:, None], sum(geometry.distances)
    u = (torch.arange(fine.bins) - (fine.bins - 1) / 2) * fine.bin_size
    v = (torch.arange(2 * geometry.detector_rows) + 0.5 - geometry.detector_rows) / 2
    length = torch.hypot(u, torch.tensor(span))
    rise = (v * geometry.row_size)[:, None, None] / length
    along = centre[0] * angles.cos() + centre[1] * angles.sin()
    depth = geometry.source_distance - centre[0] * angles.sin() + centre[1] * angles.cos()
    middle, half = (along * u + depth * span) / length, disc_chords(fine, radius, centre) / 2
    enter, leave = torch.minimum(low / rise, high / rise), torch.maximum(low / rise, high / rise)
    inside = (middle + half).minimum(leave) - (middle - half).maximum(enter)
    rays = inside.clamp(min=0) * (1 + rise**2).sqrt()
    z = torch.arange(geometry.slices) - (geometry.slices - 1) / 2
    share = ((z + 0.5).clamp(max=high) - (z - 0.5).clamp(min=low)).clamp(min=0)
    pooled = rays.unflatten(2, (-1, 2)).mean(3).unflatten(0, (-1, 2)).mean(1)
    return pooled, share[:, None, None] * disc_image(geometry.plane, radius, centre)


def counted(rays):
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-rays.numpy()))
    return torch.from_numpy(np.log(1e4 / counts)).float()


def levels(image, truth):
    """Each slice's mean well inside the object, over the true one."""
    core = truth[len(truth) // 2] > 0.99 * truth.max()
    return image[:, core].mean(1) / truth[:, core].mean(1)


def error(image, truth):
    return float((image - truth).norm() / truth.norm())


@pytest.mark.parametrize("slices", [32, 8])
@pytest.mark.parametrize("method", ITERATIVE)
def test_an_endless_rod_is_even_to_the_last_slice(method, slices):
    geometry = replace(CONE, shape=(slices, 32, 32))
    rays, truth = (0.05 * part for part in rod(geometry, 12, (1, -1)))
    y, A = counted(rays), qct.Projector(geometry, "strip")
    image = qct.reconstruct(y, A, method, **ITERATIVE[method]).image
    assert (levels(image, truth) - 1).abs().max() < 0.15
    assert image.max() < 2 * truth.max()


@pytest.mark.parametrize("top", [7, 10])
def test_the_room_ends_soon_after_the_object(top):
    geometry = replace(CONE, shape=(8, 32, 32))
    rays = rod(geometry, 12, (1, -1), low=-2, high=top)[0]
    needed = slices_needed(geometry, lambda row: (rays[row], torch.ones_like(rays[row])))
    assert needed.start == 0 and top <= needed.stop - 4 <= top + 6


def test_without_the_room_its_ends_are_wrong():
    rays, truth = (0.05 * part for part in rod(CONE, 12, (1, -1)))
    image = qct.reconstruct(counted(rays), qct.Projector(CONE, "strip"), extend=False).image
    assert levels(image, truth).max() > 1.3


def test_dead_outer_rows_do_not_hide_it():
    rays, truth = (0.05 * part for part in rod(CONE, 12, (1, -1)))
    weights = torch.ones_like(rays).index_fill(0, torch.tensor([0, 30, 31]), 0)
    image = qct.reconstruct(counted(rays), qct.Projector(CONE, "strip"), weights=weights).image
    assert (levels(image, truth)[:-1] - 1).abs().max() < 0.15  # no ray is left for the last


def test_slabs_are_judged_where_the_object_is():
    y = counted(0.05 * rod(CONE, 12, low=6)[0])
    slices, rows = judged_part(CONE, lambda row: (y[row], torch.ones_like(y[row])))
    assert len(rows) == 8 and rows.start > 16 and slices.stop > 26


@pytest.mark.parametrize("ends", [{}, {"low": -9}, {"high": 9}], ids=str)
def test_a_rod_with_balls_in_it(ends):
    geometry = cone((32, 48, 48), 60, bins=48, detector_rows=32)
    geometry = replace(geometry, source_distance=96, detector_distance=96)
    balls = [(6, 4, 3, 4, 0.03), (-7, -3, -4, 3, -0.03), (-2, 8, 5, 2, 0.06)]
    fine = replace(geometry, bins=96, detector_rows=64, bin_size=1, row_size=1)
    rays, truth = (0.03 * part for part in rod(geometry, 17, (1, -1), **ends))
    rays += ball_chords(fine, balls).unflatten(2, (-1, 2)).mean(3).unflatten(0, (-1, 2)).mean(1)
    truth += ball_volume(geometry, balls)
    shown = []
    result = qct.reconstruct(counted(rays), qct.Projector(geometry, "strip"), callback=shown.append)
    assert error(result.image, truth) < 0.1
    assert result.start.shape == truth.shape
    assert torch.equal(shown[-1].image[0], result.image)


@pytest.mark.parametrize("method", ["qubo", "fbp"])
def test_a_wide_base_in_the_outer_rows(method):
    geometry = replace(CONE, source_distance=200, detector_distance=200)
    post, base = rod(geometry, 6, low=-10, high=9), rod(geometry, 28, low=9)
    y, A = counted(0.03 * (post[0] + base[0])), qct.Projector(geometry, "strip")
    image = qct.reconstruct(y, A, method).image[27] / 0.03
    seen, middle = (disc_image(geometry.plane, radius) == 1 for radius in (16, 13))
    assert image[seen].mean() == pytest.approx(1, abs=0.2)
    assert image[seen & ~middle].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("keys", [[], ["batch=8"], ["method=sart", "batch=12"], ["slices=:3"]])
def test_the_command_gives_it_room_whole_or_in_slabs(keys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rays, truth = (0.05 * part for part in rod(CONE, 12, (1, -1), high=10))
    save_scan("scan.npz", counted(rays), CONE)
    assert main(["reconstruct", "scan.npz", "out=out", *keys]) == 0
    image = torch.from_numpy(tifffile.imread(Path("out/image.tif")))
    assert len(image) == (3 if "slices=:3" in keys else 32)
    means = image[:, truth[0] > 0.0499].mean(1) / 0.05
    assert (means[:24] - 1).abs().max() < 0.15
    assert (means[28:] < 0.15).all()


@pytest.mark.parametrize(
    ("ends", "grows"),
    [((-8, 8), (False, False)), ((-8, 11), (False, True)), ((-1e3, 7), (True, False))],
)
def test_only_an_end_that_the_object_passes_grows(ends, grows):
    geometry = replace(CONE, shape=(16, 32, 32))
    y = counted(0.05 * rod(geometry, 12, (1, -1), *ends)[0])
    needed = slices_needed(geometry, lambda row: (y[row], torch.ones_like(y[row])))
    assert (needed.start < 0, needed.stop > 16) == grows
