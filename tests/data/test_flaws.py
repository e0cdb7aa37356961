"""case=scanner: each flaw alone, against what it must do to a disc."""

import numpy as np
import pytest
import torch
from oracles import disc_image, parallel

from qct_torch.cli import main
from qct_torch.data import simulate

OFF = {"spectrum": None, "photons": None}
OFF |= dict.fromkeys(("scatter", "detector_blur", "crosstalk", "ring_gains", "wobble"), 0)
DISC = disc_image(parallel((128, 128)), 40, (9, -5), fine=4)


def depths(**keys):
    """The line integrals in natural units, the darkest flawless one being 2.5."""
    scan = {"size": 64, "beam": "parallel", "bins": 96, "views": 120}
    flawless = simulate(DISC, "scanner", **scan | OFF).sinogram
    flawed = simulate(DISC, "scanner", **scan | OFF | keys).sinogram
    return (rays.double().numpy() * 2.5 / float(flawless.max()) for rays in (flawless, flawed))


def test_a_spectrum_hardens_by_beers_law():
    flawless, flawed = depths(spectrum=[[1, 2], [3, 0.5]])
    expected = -np.log(0.25 * np.exp(-2 * flawless) + 0.75 * np.exp(-0.5 * flawless))
    assert np.abs(flawed - expected)[flawless > 1.5].max() < 0.01


def test_scatter_returns_its_share_of_the_lost_light():
    flawless, flawed = (np.exp(-rays) for rays in depths(scatter=0.03))
    assert (flawed - flawless).sum() / (1 - flawless).sum() == pytest.approx(0.03, rel=0.1)


def test_blur_widens_the_shadow_by_its_variance():
    def variance(rays):
        shadow, bins = 1 - np.exp(-rays[0]), np.arange(96)
        return np.cov(bins, aweights=shadow.clip(0), ddof=0)

    sharp, blurred = (variance([*depths(detector_blur=width)][1]) for width in (0.01, 4))
    assert blurred - sharp == pytest.approx(16, rel=0.02)


def test_ring_gains_are_the_same_in_every_view():
    air = [*depths(ring_gains=0.01)][1][:, :14]
    assert air.std(0).max() < 1e-6 < 0.005 < air[0].std() < 0.03


def test_wobble_shifts_the_views_but_not_the_object():
    flawless, flawed = ((rays * np.arange(96)).sum(1) / rays.sum(1) for rays in depths(wobble=0.5))
    shifts, angles = flawed - flawless, np.arange(120) * np.pi / 120
    assert shifts.std() == pytest.approx(0.5, rel=0.2)
    assert abs(np.mean(shifts * np.exp(1j * angles))) < 0.005


@pytest.mark.parametrize(("crosstalk", "correlation"), [(0, 0), (1, np.exp(-1 / 4))])
def test_crosstalk_correlates_the_photon_noise(crosstalk, correlation):
    air = [*depths(photons=1e4, crosstalk=crosstalk, ring_gains=1e-9)][1][:, 3:12]
    found = np.corrcoef(air[:, 1:].ravel(), air[:, :-1].ravel())[0, 1]
    assert found == pytest.approx(correlation, abs=0.08)


@pytest.mark.parametrize("keys", [{}, {"beam": "fan"}, {"tilt": 0.05, "offset": 2}], ids=str)
def test_volumes_are_scanned_in_the_same_geometry(keys):
    keys = keys | {"size": 16, "views": 6, "max_attenuation": 0.1} | OFF
    plain, flawed = (simulate("phantom3d", "scanner", **keys | {"wobble": w}) for w in (0, 1e-6))
    assert torch.equal(plain.truth, flawed.truth)
    assert (flawed.sinogram - plain.sinogram).norm() < 0.03 * plain.sinogram.norm()


@pytest.mark.parametrize(
    "keys", [{"spectrum": [1, 2]}, {"spectrum": [[1, -1]]}, {"spectrum": "hard"}, {"scatter": 3}]
)
def test_bad_flaws_are_refused_by_name(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        simulate("head", "scanner", **keys)


def test_the_command_takes_the_case_and_any_case_its_keys(tmp_path):
    small = ["simulate", "head", "size=24", "views=8", "method=fbp"]
    assert main([*small, "case=scanner", "spectrum=[[1,2],[1,0.5]]", f"out={tmp_path / 'a'}"]) == 0
    assert main([*small, "case=clinical", "wobble=1", f"out={tmp_path / 'b'}"]) == 0
