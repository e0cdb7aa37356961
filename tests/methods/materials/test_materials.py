"""Objects of a few materials. No phantom here is a disc."""

import dimod
import numpy as np
import pytest
import torch
from few_materials import bracket, noisy, projector
from oracles import random_tensor

import qct_torch as qct
from qct_torch.methods.materials.levels import clustered_levels
from qct_torch.operators.binning import resampled


def test_two_materials_beat_thresholding_on_a_narrow_arc():
    truth, A = bracket(48, 48), projector((48, 48), 20, arc=55)
    y = noisy(A(0.03 * truth), 0.003)
    result = qct.reconstruct(y, A, materials=2)
    thresholded = qct.reconstruct(y, A, rounds=200).image > 0.015
    wrong = (result.labels != truth).sum()
    assert wrong <= 20
    assert wrong < (thresholded != truth).sum() / 2
    levels = torch.tensor(result.history[-1]["levels"])
    assert levels.tolist() == pytest.approx([0, 0.03], rel=0.02)
    assert result.labels.dtype == torch.uint8
    assert torch.equal(result.image, levels[result.labels.long()])


@pytest.mark.parametrize("materials", [3, [700, 0, 200]])
def test_three_levels_are_found_or_taken_as_given(materials):
    truth, A = bracket(40, 52, insert=2), projector((40, 52), 9)
    y = noisy(A(torch.tensor([0.0, 200, 700])[truth]), 0.003)
    result = qct.reconstruct(y, A, materials=materials, rounds=400)
    assert (result.labels != truth).sum() <= 10
    tolerance = 0.04 if materials == 3 else 0
    assert result.history[-1]["levels"] == pytest.approx([0, 200, 700], rel=tolerance)


@pytest.mark.parametrize("levels", [[0, 0.5], [0, 0.5, 1.2]])
def test_the_levels_of_small_objects_do_not_run_away(levels):
    truth, A = torch.zeros(20, 20, dtype=torch.long), projector((20, 20), 12)
    truth[3:8, 4:11], truth[12:16, 9:14] = 1, len(levels) - 1
    result = qct.reconstruct(A(torch.tensor(levels)[truth]), A, materials=len(levels))
    assert torch.equal(result.labels.long(), truth)
    assert result.history[-1]["levels"] == pytest.approx(levels, rel=0.04)


def test_a_hardened_beam_opens_no_false_holes():
    truth, A = bracket(48, 48), projector((48, 48), 16, arc=90)
    linear = A(0.05 * truth)
    y = -torch.log(0.5 * torch.exp(-1.4 * linear) + 0.5 * torch.exp(-0.6 * linear))
    assert (qct.reconstruct(y, A, materials=2, rounds=400).labels != truth).sum() <= 10


def test_coarse_grids_fit_an_odd_image_and_an_off_centre_axis():
    truth, A = bracket(163, 121), projector((163, 121), 70, offset=3.3)
    shapes = set()
    y = noisy(A(truth.float()), 0.01)
    result = qct.reconstruct(
        y, A, materials=2, rounds=200, callback=lambda step: shapes.add(step.image.shape)
    )
    assert result.history[0]["variables"] == 2 * 82 * 61
    assert len(result.history) == 200
    assert shapes == {(1, 163, 121)}
    assert (result.labels != truth).float().mean() < 0.004


def test_a_batch_gives_what_a_loop_gives_in_any_unit():
    truth, A = bracket(24, 24), projector((24, 24), 8)
    y = torch.stack([A(truth.float()), 1e-4 * A(truth.T.float()), torch.zeros(8, 37)])
    together = qct.reconstruct(y, A, materials=2, rounds=150)
    assert (together.labels != torch.stack([truth, truth.T, 0 * truth])).sum() <= 2
    assert not together.image[2].any()
    alone = qct.reconstruct(y[1], A, materials=2, rounds=150)
    torch.testing.assert_close(together.image[1], alone.image, rtol=1e-3, atol=0)


def test_random_bits_do_not_find_the_object():
    truth, A = bracket(12, 12), projector((12, 12), 8)
    y = A(truth.float())
    wrong = [
        (qct.reconstruct(y, A, solver=solver, materials=2, rounds=60).labels != truth).sum()
        for solver in ("anneal", dimod.RandomSampler())
    ]
    assert wrong[0] <= 2 < wrong[1]


def test_the_wells_are_part_of_the_explicit_qubo():
    A = projector((5, 4), 3)
    y = A(random_tensor(5, 4).abs())
    problem = qct.build_qubo(y, A, method="qubo", materials=[0, 0.4, 1], rounds=10)
    assert problem.graph.anchor is not None
    bits = torch.randint(2, (6, problem.num_variables), generator=torch.Generator().manual_seed(1))
    explicit = problem.to_bqm().energies((bits.numpy(), range(problem.num_variables)))
    np.testing.assert_allclose(problem.energy(bits), explicit, rtol=1e-5)


def test_a_small_inclusion_gets_a_level_of_its_own():
    image = torch.zeros(60, 60)
    image[10:50, 10:50] = torch.linspace(0.95, 1.05, 40)
    image[20:24, 20:24] = 3
    assert clustered_levels(image, 3) == pytest.approx([0, 1, 3], abs=0.03)


def test_resampling_keeps_a_ramp_in_place():
    coarse, fine = (
        qct.ParallelBeam(shape=(1, cols), angles=[0], bins=9, pixel_size=size)
        for cols, size in ((5, 2), (7, 1))
    )
    ramp = torch.tensor([[[-4.0, -2, 0, 2, 4]]])
    assert resampled(ramp, coarse, fine).flatten().tolist() == [-3, -2, -1, 0, 1, 2, 3]


@pytest.mark.parametrize("materials", [1, 2.5, True, "two", 99, [1], [0, 0], [-1, 1], [0, "a"]])
def test_impossible_materials_are_refused(materials):
    A = projector((8, 8), 4)
    with pytest.raises(ValueError, match="materials"):
        qct.reconstruct(A(torch.ones(8, 8)), A, materials=materials)
