"""What only large images and volumes meet: arithmetic in blocks, narrow types and huge pages."""

import pytest
import torch
from oracles import ball_volume, cone, fan, psnr, random_tensor

import qct_torch as qct
from qct_torch.kernels import blockwise as blocks
from qct_torch.kernels import lanes
from qct_torch.operators.tensors import sums
from qct_torch.qubo.graph import FactoredGraph

pytestmark = pytest.mark.slow


@pytest.fixture
def as_if_large(monkeypatch):
    def shrink(narrows=True):
        monkeypatch.setattr(blocks, "_VALUES_A_THREAD", 200)
        monkeypatch.setattr(blocks, "LARGE_VOLUME", 1 if narrows else blocks.LARGE_VOLUME)
        monkeypatch.setattr(lanes, "_HUGE", 1)

    return shrink


@pytest.mark.parametrize("shape", [(1, 37, 50), (3, 41, 9), (2, 5, 23, 11), (1, 1, 5000)])
def test_blocks_give_what_the_whole_gives(shape, as_if_large):
    first, second = lanes.slices_last(random_tensor(*shape)), random_tensor(*shape, seed=1)
    scale = random_tensor(shape[0], *[1] * (len(shape) - 1))

    def function(a, b, c):
        return a * c - b, sums(a * b), (a + 1).half()

    expected = function(first, second, scale)
    as_if_large()
    found = blocks.blockwise(function, first, second, scale)
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=0)
    assert lanes.slices_last(found[0]).data_ptr() == found[0].data_ptr()


@pytest.mark.parametrize("solver", ["anneal", "relax"])
def test_a_slice_in_blocks_is_the_same_image(solver, as_if_large):
    A = qct.Projector(fan((40, 40), 12), "strip", "native")
    y = A(ball_volume(cone((9, 40, 40)))[4]) + 0.05 * random_tensor(*A.ray_shape)
    expected = qct.reconstruct(y, A, solver=solver, rounds=6).image
    as_if_large(narrows=False)
    torch.testing.assert_close(
        qct.reconstruct(y, A, solver=solver, rounds=6).image, expected, atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "relax"},
        {"uncertainty": True},
        {"prior": "builtin"},
        {"materials": 3, "rounds": 40},
    ],
    ids=str,
)
def test_narrow_types_cost_a_volume_nothing(options, as_if_large):
    A = qct.Projector(geometry := cone((12, 24, 24), 12), "strip")
    y = A(truth := ball_volume(geometry))
    y = y + 0.03 * y.max() * (random_tensor(*y.shape) - 0.5)
    wide = [qct.reconstruct(y, A, seed=seed, **options).image for seed in range(3)]
    as_if_large()
    narrow = [qct.reconstruct(y, A, seed=seed, **options).image for seed in range(3)]
    assert narrow[0].dtype == torch.float32 and not torch.equal(narrow[0], wide[0])
    # So small a volume scatters by tenths of a decibel from seed to seed.
    ours, usual = ([psnr(image, truth) for image in images] for images in (narrow, wide))
    assert sum(ours) / 3 > min(usual) - 0.3


def test_a_volumes_rounds_never_form_the_edge_weights(monkeypatch, as_if_large):
    as_if_large()
    monkeypatch.setattr(FactoredGraph, "weights", property(lambda _: pytest.fail("formed")))
    A = qct.Projector(geometry := cone((12, 24, 24), 12), "strip")
    assert len(qct.reconstruct(A(ball_volume(geometry)), A, rounds=45).history) > 5
