import json
import subprocess
import sys

import dimod
import numpy as np
import pytest
import torch
from oracles import astra_reconstruction, fan, psnr, random_tensor

import qct_torch as qct
from qct_torch.data.simulation import simulate

SAMPLES = ("shepp_logan", "abdomen", "spine", "head")


def paper_psnr(case, method="qubo_paper", **options):
    return psnr(qct.reconstruct(case.sinogram, case.projector, method, **options).image, case.truth)


def test_the_papers_method_on_the_four_small_cases():
    assert np.mean([paper_psnr(simulate(sample)) for sample in SAMPLES]) >= 39.5


@pytest.mark.parametrize(
    ("arc", "published"), [(60, 29.76), (90, 47.80), (120, 51.93), (150, 53.95)]
)
def test_the_papers_method_on_limited_angles(arc, published):
    assert paper_psnr(simulate("shepp_logan", views=18, arc=arc)) >= published


def test_the_start_image_is_astras_sart():
    case = simulate("abdomen")
    geometry = case.projector.geometry
    expected = astra_reconstruction(geometry, case.sinogram, "SART", 200, MinConstraint=0)
    result = qct.reconstruct(case.sinogram, case.projector, "qubo_paper", rounds=0)
    assert (result.start - expected).abs().max() < 0.01


def test_fixed_encodings_use_only_their_levels_and_improve_with_bits():
    case, scores = simulate("head"), []
    for bits in (2, 3, 4, 5):
        image = qct.reconstruct(case.sinogram, case.projector, "qubo_fixed", bits=bits).image
        levels = image * (2**bits - 1) / 255
        assert (levels - levels.round()).abs().max() < 1e-4
        scores.append(psnr(image, case.truth))
    assert scores == sorted(scores)


def test_masked_pixels_stay_zero_unless_the_mask_is_off():
    case = simulate("shepp_logan")
    for mask in (True, False):
        result = qct.reconstruct(case.sinogram, case.projector, "qubo_paper", mask=mask)
        assert bool(result.image[result.start == 0].any()) != mask


@pytest.mark.parametrize("method", ["qubo", "qubo_paper", "qubo_fixed"])
@pytest.mark.parametrize(("size", "batch"), [(12, (2, 9)), (44, (3,))])
def test_a_batch_gives_the_images_of_a_loop(method, size, batch):
    A = qct.Projector(fan((size, size), 6))
    y = A(255 * (random_tensor(*batch, size, size) - 0.3).clamp(min=0))
    options = {"method": method, "rounds": 3, "solver": {"name": "anneal", "sweeps": 10}}
    together = qct.reconstruct(y, A, **options)
    assert len(together.history[0]["energy"]) == np.prod(batch)
    for index in np.ndindex(batch):
        assert torch.equal(together.image[index], qct.reconstruct(y[index], A, **options).image)


def test_two_fresh_processes_give_the_same_qubo_and_image():
    script = """
import torch, qct_torch as qct
A = qct.Projector(qct.ParallelBeam(shape=(4, 4), angles=[0.1, 1.0, 2.0], bins=7))
y = A(torch.arange(16.0).view(4, 4) * 9)
print(qct.build_qubo(y, A).to_bqm(), qct.reconstruct(y, A, rounds=5, seed=0).image.tolist())
"""
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert first == second
    assert b"BinaryQuadraticModel" in first


def test_result_records_settings_and_history_and_keeps_the_input_type():
    A, steps = qct.Projector(fan((2, 3))), []
    y = A(200 * random_tensor(2, 3, dtype=torch.float64))
    result = qct.reconstruct(
        y, A, "qubo_paper", dimod.ExactSolver(), rounds=2, callback=steps.append
    )
    assert result.image.dtype == torch.float64
    assert [row["round"] for row in result.history] == [step.round for step in steps] == [1, 2]
    settings = json.loads(json.dumps(result.settings))
    assert (settings["rounds"], settings["r_init"], settings["solver"]) == (2, 5, "ExactSolver")


@pytest.mark.parametrize("solver", ["anneal", "neal"])
@pytest.mark.parametrize("method", ["qubo", "qubo_paper"])
def test_an_empty_scan_gives_an_empty_image(method, solver):
    A = qct.Projector(fan((4, 4)))
    assert not qct.reconstruct(torch.zeros(5, 12), A, method, solver, rounds=2).image.any()


def test_the_papers_method_warns_of_physical_units():
    A = qct.Projector(fan())
    with pytest.warns(UserWarning, match="grey levels"):
        qct.reconstruct(A(0.02 * random_tensor(8, 8)), A, "qubo_paper", rounds=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "qubo_papr"}, "Valid: .*qubo_fixed, qubo_paper"),
        ({"round": 3}, "Did you mean 'rounds'"),
        ({"rounds": 2.5}, "rounds must be a whole number"),
        ({"mask": "no"}, "true or false"),
        ({"r_init": 200}, "x_max / 2"),
        ({"seed": -1}, "seed"),
        ({"weights": -torch.ones(5, 24)}, "negative"),
        ({"start": torch.ones(3, 8, 8)}, "batch axes"),
        ({"y": torch.zeros(24, 5)}, "Transpose"),
        ({"y": torch.zeros(0, 5, 24)}, "empty"),
        ({"y": torch.zeros(5, 24).index_fill(1, torch.tensor(7), torch.nan)}, "view 0, bin 7"),
    ],
)
def test_mistakes_are_named_before_the_matrix_is_built(arguments, message):
    A = qct.Projector(fan())
    with pytest.raises(ValueError, match=message):
        qct.reconstruct(**{"y": torch.ones(5, 24), "A": A, "method": "qubo_paper", **arguments})
    assert "tiles" not in vars(A.matrix)
