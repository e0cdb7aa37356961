"""The cone-beam projector against exact chords of balls, a fan, and itself."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from oracles import BALLS, ball_chords, ball_volume, cone, fan, random_tensor

import qct_torch as qct

kernels = pytest.mark.parametrize("kernel", ["line", "strip"])
SKEWED = [
    {},
    {"offset": 2.3, "row_offset": -3.6, "slice_offset": 1.5},
    {"tilt": 0.2, "offset": -1.2, "row_offset": 2.0},
    {"row_size": 3.1, "detector_rows": 25},
    {"row_size": 0.9, "detector_rows": 80, "bin_size": 0.8, "bins": 110},
]


def distance(actual, expected):
    return float((actual - expected).norm() / expected.norm())


@kernels
@pytest.mark.parametrize("changes", SKEWED)
def test_balls_give_their_chords(kernel, changes):
    geometry = cone((30, 36, 40), 7, **changes)
    actual, expected = qct.Projector(geometry, kernel)(ball_volume(geometry)), ball_chords(geometry)
    assert distance(actual, expected) < 0.06
    assert float(actual.sum() / expected.sum()) == pytest.approx(1, abs=0.005)
    for axis in (0, 2):  # where the shadow lies in each view, to a small share of a bin
        places = torch.arange(actual.shape[axis])[:, None]
        rays = (y.sum(2 - axis).movedim(min(axis, 1), 0) for y in (actual, expected))
        ours, exact = ((y * places).sum(0) / y.sum(0) for y in rays)
        # A line takes the one slice that it meets, which can be half a slice off.
        assert (ours - exact).abs().max() < (0.08 if kernel == "strip" else 0.25)


@kernels
def test_the_central_plane_is_the_fan(kernel):
    geometry, image = cone((5, 21, 30), 7, detector_rows=5, offset=0.7), random_tensor(21, 30)
    keys = {
        key: getattr(geometry, key) for key in ("bins", "bin_size", "offset", "source_distance")
    }
    flat = fan((21, 30), 7, detector_distance=geometry.detector_distance, **keys)
    volume = image.expand(5, -1, -1).clone()
    if kernel == "line":  # a row of some height also sees the slices beside
        volume[[0, 1, 3, 4]] = 9
    central = qct.Projector(geometry, kernel)(volume)[2]
    torch.testing.assert_close(
        central, qct.Projector(flat, kernel, "native")(image), atol=1e-3, rtol=1e-4
    )


@kernels
@pytest.mark.parametrize("changes", SKEWED)
@pytest.mark.parametrize("shape", [(1, 5, 4), (19, 26, 23)])
def test_the_adjoint_is_exact(kernel, changes, shape):
    A = qct.Projector(cone(shape, 19, **changes), kernel)
    x = random_tensor(*shape, dtype=torch.float64)
    y = random_tensor(*A.geometry.sinogram_shape, seed=1, dtype=torch.float64)
    assert float((A(x) * y).sum()) == pytest.approx(float((x * A.adjoint(y)).sum()), rel=1e-11)


def test_gradients_pass_to_second_order():
    A = qct.Projector(cone((2, 3, 3), 2, bins=5, detector_rows=3, tilt=0.1), "strip")
    point = random_tensor(2, 3, 3, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(A, point)
    assert torch.autograd.gradgradcheck(lambda x: A(x).square(), point)


@pytest.mark.parametrize("changes", SKEWED[1:4])
def test_columns_and_curvature_are_those_of_the_products(changes):
    A = qct.Projector(cone((18, 22, 21), 5, **changes), "strip").folded
    voxels, weights = np.array([4000, 0, 17, 18, 8315]), random_tensor(*A.ray_shape)
    units = torch.zeros(5, 18 * 22 * 21).scatter_(1, torch.tensor(voxels)[:, None], 1)
    expected = A(units.view(5, *A.image_shape)).flatten(1)
    listed = torch.tensor(A.tiled.columns(voxels).toarray().T).float()
    torch.testing.assert_close(listed, expected, atol=1e-4, rtol=0)
    diagonal, exact = A.curvature(weights).flatten()[voxels], expected.square() @ weights.flatten()
    if "tilt" in changes:
        assert (exact <= diagonal).all()
    else:
        torch.testing.assert_close(diagonal, exact, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"tilt": 0.1, "row_offset": 2.0, "offset": 1.4},
        {"angles": np.deg2rad(np.arange(0, 220, 2.5))},
        {"bins": 34, "offset": 11.0},
    ],
    ids=["full", "tilted", "short", "offset-detector"],
)
def test_fdk_gives_the_balls_unmirrored(changes):
    geometry = cone((30, 40, 40), 120, **changes)
    volume = qct.reconstruct(ball_chords(geometry), qct.Projector(geometry), "fbp").image
    truth = ball_volume(geometry)
    assert distance(volume, truth) < 0.2
    assert all(distance(volume.flip(axis), truth) > 0.3 for axis in range(3))
    assert float(volume[13:17, 22:26, 18:22].mean()) == pytest.approx(BALLS[0][-1], rel=0.03)


def test_what_has_no_cone_beam_says_so():
    geometry = cone((4, 6, 6))
    with pytest.raises(ValueError, match=r"backend=matrix has no cone beam.*native"):
        qct.Projector(geometry, backend="matrix")
    with pytest.raises(ValueError, match=r"detector rows, views, bins.*Permute"):
        qct.Projector(geometry).adjoint(torch.zeros(geometry.sinogram_shape).transpose(0, 1))
    with pytest.raises(ValueError, match=r"\(slices, rows, cols\)"):
        replace(geometry, shape=(6, 6))
    with pytest.raises(ValueError, match="beside the volume"):
        replace(geometry, row_offset=200)
    with pytest.raises(ValueError, match="radians"):
        replace(geometry, tilt=2)


@pytest.mark.parametrize("changes", SKEWED[:3])
def test_a_part_projects_its_rows_as_the_whole_does(changes):
    whole = cone((30, 36, 36), 5, **changes)
    volume, rows = ball_volume(whole, BALLS[:3]), whole.rows_seeing(range(18, 22))
    slices = whole.slices_seen(rows)
    assert len(rows) < whole.detector_rows and len(slices) < 30
    part = qct.Projector(whole.part(slices, rows), "strip")(volume[slices.start : slices.stop])
    expected = qct.Projector(whole, "strip")(volume)[rows.start : rows.stop]
    assert distance(part, expected) < 1e-3


@pytest.mark.parametrize("offset", [0, 1.3])
def test_a_vanishing_tilt_changes_nothing(offset):
    volume = torch.rand(8, 8, 8, generator=torch.Generator().manual_seed(0))
    geometries = (cone(offset=offset, row_offset=offset, tilt=tilt) for tilt in (0, 1e-6))
    upright, tilted = (qct.Projector(geometry, "strip")(volume) for geometry in geometries)
    torch.testing.assert_close(tilted, upright, atol=2e-3, rtol=0)
