"""`materials` on cone beams and on stacks of slices."""

from dataclasses import replace

import pytest
import torch
from oracles import BALLS, ball_chords, ball_volume, cone, fan

import qct_torch as qct
from qct_torch.methods.materials import coarse_grids
from qct_torch.operators.binning import resampled
from qct_torch.reconstruction.inputs import checked_job

LARGE = ((0, 0, -1, 12.5, 1.0), (4, 2, 1, 7, 1.0), (-6, -3, -3, 4, -1.0))
ASKEW = {"offset": 1.5, "row_offset": -2.5, "slice_offset": 1.0, "bins": 57, "detector_rows": 45}


def noisy(rays, share):
    draws = torch.randn(rays.shape, generator=torch.Generator().manual_seed(0))
    return rays + share * rays.max() * draws


def measured(geometry):
    """Line integrals as a detector takes them: the mean over each of its pixels."""
    shifts = [(a / 3, b / 3) for a in (-1, 0, 1) for b in (-1, 0, 1)]
    across, up = geometry.offset, geometry.row_offset
    parts = (replace(geometry, offset=across + a, row_offset=up + b) for a, b in shifts)
    return sum(ball_chords(part, LARGE) for part in parts) / 9


def wrong(labels, truth):
    """Voxels that lie wholly in one material and got another."""
    return int(((labels != truth) & (truth == truth.round())).sum())


@pytest.fixture(scope="module")
def balls():
    geometry = cone((27, 35, 35), 7, **ASKEW)
    return measured(geometry), qct.Projector(geometry, "strip"), ball_volume(geometry, LARGE)


def test_a_cone_has_one_set_of_levels_and_they_are_found(balls):
    y, A, _ = balls
    result = qct.reconstruct(noisy(y, 0.01), A, materials=3, rounds=100)
    assert result.image.unique().tolist() == pytest.approx([0, 1, 2], abs=0.12)


def test_from_a_coarse_grid_a_cones_labels_beat_thresholding(balls, monkeypatch):
    monkeypatch.setattr(coarse_grids, "_COARSEST_SIDE", 20)
    y, A, truth = noisy(balls[0], 0.03), *balls[1:]
    labels = qct.reconstruct(y, A, materials=3, rounds=100).labels
    rounded = qct.reconstruct(y, A, "sart", iterations=60).image.round().clamp(0, 2)
    assert wrong(labels, truth) < wrong(rounded, truth) / 3


@pytest.mark.parametrize("changes", [ASKEW, {"tilt": 0.1, "row_size": 1.0, "detector_rows": 87}])
def test_a_coarse_tier_sees_the_same_balls(changes, monkeypatch):
    monkeypatch.setattr(coarse_grids, "_COARSEST_SIDE", 20)
    geometry = cone((27, 35, 35), 4, **changes)
    _, job = checked_job(ball_chords(geometry), qct.Projector(geometry), None, None, None, 0)
    coarse, _ = coarse_grids.tiers(job)
    assert coarse.geometry.shape == (14, 18, 18)
    assert coarse.geometry.detector_rows == {45: 23, 87: 22}[geometry.detector_rows]
    exact = ball_chords(coarse.geometry)
    assert (coarse.sinogram[0] - exact).norm() < 0.06 * exact.norm()


def test_resampling_keeps_a_volumes_ramp_in_place():
    def ramp(geometry):
        z, y, x = ((torch.arange(n) - (n - 1) / 2) * geometry.pixel_size for n in geometry.shape)
        return (5 * z[:, None, None] + 2 * y[:, None] + x)[None]

    coarse, fine = cone((4, 5, 6), pixel_size=2.0), cone((7, 9, 10))
    torch.testing.assert_close(resampled(ramp(coarse), coarse, fine), ramp(fine))


def test_a_stack_shares_its_levels_and_its_boundaries(monkeypatch):
    monkeypatch.setattr(coarse_grids, "_COARSEST_SIDE", 20)
    truth = ball_volume(cone((12, 32, 32)), BALLS[:3])
    A = qct.Projector(fan((32, 32), 6, bin_size=2.0), "strip")
    y = noisy(A(truth), 0.04)
    together = qct.reconstruct(y, A, materials=3, rounds=60, volume=True)
    assert together.image.unique().numel() == 3
    together, apart = (
        qct.reconstruct(y, A, materials=[0, 1, 2], rounds=60, volume=volume)
        for volume in (True, False)
    )
    assert wrong(together.labels, truth) < 0.8 * wrong(apart.labels, truth)
