import math

import numpy as np
import pytest
import torch

import qct_torch as qct
from qct_torch.comparing import compare, withhold
from qct_torch.comparing.tuning import tuned
from qct_torch.data import simulate
from qct_torch.reports.metrics import psnr


@pytest.fixture(scope="module")
def case():
    return simulate("head", "clinical", size=24, views=12, noise=0.01)


def test_tuned_tv_is_within_a_tenth_of_a_decibel_of_a_fine_grid(case):
    (row,) = compare({"head": case}, ["tv_pdhg"], tune=True).rows

    def score(**options):
        image = qct.reconstruct(case.sinogram, case.projector, "tv_pdhg", **options).image
        return psnr(image, case.truth, 255)

    weights = np.geomspace(1, 1000, 22).tolist()
    grid = np.array([[score(weight=w, isotropic=form) for w in weights] for form in (False, True)])
    assert 0 < grid.max(0).argmax() < len(weights) - 1
    assert row["psnr"] > grid.max() - 0.1 > score() + 0.5
    assert "weight=" in row["tuned"] and "isotropic=" in row["tuned"]


@pytest.mark.parametrize("best", [1e-3, 7.0, 2e5])
def test_the_search_widens_until_it_holds_the_optimum(case, best):
    def score(setting):
        return -(math.log(setting["weight"] / best) ** 2) - setting["isotropic"]

    found = tuned({"name": "tv_pdhg"}, score, case.sinogram, case.projector.geometry)
    assert found.options == {"isotropic": False, "weight": pytest.approx(best, rel=0.1)}
    assert not found.at_limit


def test_a_search_that_meets_its_limit_says_so_and_a_given_option_stays(case):
    scan = case.sinogram, case.projector.geometry
    found = tuned({"name": "sart_tv", "tv_weight": 0.1}, lambda s: s["iterations"], *scan)
    assert str(found) == "iterations=100 (the search's limit)"
    assert not tuned({"name": "qubo"}, pytest.fail, *scan).options


def test_scored_views_take_no_part_in_the_tuning_or_the_image(case):
    def run(sinogram):
        parts = withhold(qct.Scan(sinogram, case.projector.geometry), "::3", tune=True)
        return compare({"scan": parts}, ["cgn"], tune=True), parts

    first, parts = run(case.sinogram)
    angles = [part.projector.geometry.angles for part in (parts, parts.scored, parts.for_tuning)]
    assert sorted(angle for own in angles for angle in own) == [*case.projector.geometry.angles]
    is_scored = torch.tensor(np.isin(case.projector.geometry.angles, angles[1]))
    second, _ = run(case.sinogram * (1 + is_scored[:, None]))
    assert torch.equal(first.images["scan"]["cgn"], second.images["scan"]["cgn"])
    assert second.rows[0]["withheld_error"] > 0.4 > 2 * first.rows[0]["withheld_error"]
