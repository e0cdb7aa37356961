"""Flaws that are put into analytic scans are found, and none is found where there is none."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from bench_top import BALLS, CONE, RIGHT, cone_frames, exposed, parallel_frames, write_npz
from oracles import ball_volume, cone, disc_image, parallel, turn
from scipy import ndimage

import qct_torch as qct
from qct_torch.calibration.api import FLAWS
from qct_torch.cli import main
from qct_torch.data import simulate

PAIR = ((-19, 4, 21, 0.03), (22, -8, 16, 0.04), (-15, 9, 5, 0.04), (25, -3, 3, -0.04))
ROUND = {
    "disc": [(0, 0, 36, 0.03)],
    "pipe": [(0, 0, 36, 0.08), (0, 0, 32, -0.08)],
    "graded": [(0, 0, radius, -0.002) for radius in range(4, 36, 4)] + [(0, 0, 36, 0.04)],
    "annual rings": [(0, 0, radius, 0.02 * (-1) ** (radius // 3)) for radius in range(3, 39, 3)],
    "wire": [(0, 0, 0.7, 0.5), (3, 2, 30, 0.02)],
    "off the axis": [(9, -5, 25, 0.04)],
    "cut off": [(5, 0, 60, 0.015), (20, 10, 8, 0.04), (50, 30, 6, 0.05)],
}
GEOMETRY = parallel((96, 96), bins=96, angles=turn(60, 180))
RANDOM = np.random.default_rng(0)
GAINS, DRAWN = 0.02 * RANDOM.standard_normal(96), 0.5 * RANDOM.standard_normal(60)


def unexplained(shifts, angles):
    waves = np.stack([np.cos(angles), np.sin(angles)], 1)
    return shifts - waves @ np.linalg.lstsq(waves, shifts)[0]


WOBBLE = unexplained(DRAWN, GEOMETRY.angles)


def scan(discs=PAIR, flaws=(), photons=1e5):
    depths = parallel_frames(
        np.arange(60) * 3, discs, bins=96, offset=WOBBLE * ("shifts" in flaws)
    )[:, 0]
    light = np.exp(-depths)
    if "hardening" in flaws:
        light = (np.exp(-1.6 * depths) + np.exp(-0.5 * depths)) / 2
    light += 0.04 * ("scatter" in flaws) * ndimage.gaussian_filter1d(1 - light, 9)
    light *= np.exp(-GAINS * ("rings" in flaws))
    counts = np.random.default_rng(1).poisson(photons * light) if photons else light
    return torch.tensor(-np.log(counts / (photons or 1))).float()


def run(y, method="fbp", calibrate=True, A=None, **options):
    A = A or qct.Projector(GEOMETRY, "strip")
    return qct.reconstruct(y, A, method, calibrate=calibrate, **options)


def kept(found):
    return {name for name, own in found.items() if own["kept"]}


def error(image, truth=None):
    if truth is None:
        truth = sum(v * disc_image(GEOMETRY, r, (x, y)) for x, y, r, v in PAIR)
    image = torch.as_tensor(image)
    return float(
        (image * (image * truth).sum() / image.square().sum() - truth).norm() / truth.norm()
    )


@pytest.mark.parametrize("flaw", FLAWS)
def test_each_flaw_is_found_and_no_other(flaw):
    assert kept(run(scan(flaws=[flaw])).calibration) == {flaw}


def test_the_values_are_those_that_were_put_in():
    found = run(scan(flaws=FLAWS)).calibration
    assert np.sqrt(np.mean((found["shifts"]["bins"] - WOBBLE) ** 2)) < 0.05
    assert np.diff(found["rings"]["offsets"] - GAINS).std() < 0.3 * np.diff(GAINS).std()
    assert run(scan(flaws=["scatter"])).calibration["scatter"]["share"] == pytest.approx(
        0.04, rel=0.25
    )
    depths = np.linspace(0.3, 2.5)
    hardened = -np.log((np.exp(-1.6 * depths) + np.exp(-0.5 * depths)) / 2)
    coefficients = run(scan(flaws=["hardening"])).calibration["hardening"]["coefficients"]
    ratio = np.polynomial.Polynomial([0, *coefficients])(hardened) / depths
    assert np.ptp(ratio) < 0.03 < 0.2 < np.ptp(hardened / depths)
    json.dumps(found)


@pytest.mark.parametrize("options", [{}, {"materials": 4, "rounds": 80}], ids=str)
def test_most_of_the_loss_is_won_back(options):
    clean, flawed = (
        error(run(scan(flaws=own), "qubo", False, **options).image) for own in ((), FLAWS)
    )
    assert error(run(scan(flaws=FLAWS), "qubo", **options).image) < clean + 0.35 * (flawed - clean)


@pytest.mark.parametrize("photons", [None, 1e3, 1e6])
@pytest.mark.parametrize("name", ROUND)
def test_a_flawless_scan_is_left_as_it_is(name, photons):
    result = run(y := scan(ROUND[name], photons=photons))
    assert not kept(result.calibration)
    assert torch.equal(result.image, run(y, calibrate=False).image)


def test_a_round_object_cannot_tell_hardening_and_says_so():
    found = run(scan(ROUND["disc"], ["hardening"])).calibration["hardening"]
    assert not found["kept"] and "cannot tell" in found["reason"]


def test_a_pipe_keeps_its_wall_while_the_rings_go():
    clean = run(scan(ROUND["pipe"]), calibrate=False).image
    y = scan(ROUND["pipe"], ["rings"])
    assert (run(y).image - clean).norm() < 0.6 * (run(y, calibrate=False).image - clean).norm()


def test_a_bin_whose_error_changes_is_left_out():
    y = scan()
    y[:, 30] += 0.3 * torch.sin(torch.arange(60.0))
    result, clean = run(y), run(scan(), calibrate=False).image
    assert result.calibration["rings"]["left_out"] == [30]
    assert (result.image - clean).norm() < 0.2 * (run(y, calibrate=False).image - clean).norm()


def test_a_beam_that_is_brighter_on_one_side_is_levelled_on_a_full_turn():
    A = qct.Projector(parallel((96, 96), bins=96, angles=turn(120)), "strip")
    slope = np.linspace(-0.1, 0.1, 96)
    y = torch.tensor(parallel_frames(np.arange(120) * 3, PAIR, bins=96)[:, 0] + slope).float()
    np.testing.assert_allclose(run(y, A=A).calibration["rings"]["offsets"], slope, atol=0.02)


def test_a_narrow_arc_cannot_tell_hardening():
    A = qct.Projector(GEOMETRY.with_views(range(30)), "strip")
    found = run(scan(flaws=["hardening"])[:30], "cgn", A=A, iterations=1).calibration
    assert not kept(found) and "arc is narrow" in found["hardening"]["reason"]


def test_only_what_is_asked_for_is_corrected_and_each_scan_of_a_batch_alone():
    y = torch.stack([scan(flaws=FLAWS), scan()])
    result = run(y, calibrate=["shifts"])
    assert list(result.calibration) == ["shifts"] and result.calibration["shifts"]["kept"] == [
        True,
        False,
    ]
    torch.testing.assert_close(result.image[0], run(y[0], calibrate="shifts").image)
    assert run(y[0], calibrate=False).calibration == {}
    with pytest.raises(ValueError, match="Valid: rings, shifts, hardening, scatter"):
        run(y, calibrate=["ring"])


def test_masked_rays_and_blank_scans_mislead_nothing():
    y, weights = scan(), torch.ones(60, 96)
    weights[7], weights[:, 40], weights[20:24, 50:70] = 0, 0, 0
    assert not kept(run(y.where(weights > 0, 9), weights=weights).calibration)
    assert not kept(run(0 * y).calibration) and not kept(
        run(scan(ROUND["disc"]) - scan(ROUND["disc"], photons=None)).calibration
    )


def test_an_operator_cannot_be_calibrated_and_says_so():
    A = qct.Projector(GEOMETRY)
    result = run(scan(), "cgn", A=qct.Operator(A, A.adjoint, (96, 96)), iterations=1)
    assert all("cannot tell" in own["reason"] for own in result.calibration.values())


def test_blur_in_the_model_sharpens_the_image():
    y = torch.from_numpy(ndimage.gaussian_filter1d(scan(photons=None).numpy(), 1.2))
    y += 0.005 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    plain, sharp = (error(run(y, "qubo", False, blur=blur).image) for blur in (None, 1.2))
    assert sharp < 0.7 * plain


CREEP, SHAKE = np.linspace(-2, 2, 60), RANDOM.standard_normal((2, 60))
MOVEMENTS = {
    "creep": (CREEP, 0),
    "sinking": (0, CREEP),
    "wobble": SHAKE,
    "bouncing": (0, 2 * SHAKE[1]),
}


def command(file, *keys, out="out"):
    assert main(["reconstruct", str(file), f"out={out}", *keys]) == 0
    return tifffile.imread(Path(out, "image.tif")), json.loads(Path(out, "run.json").read_text())


@pytest.mark.parametrize("name", MOVEMENTS)
def test_a_moving_sample_gives_the_right_image(name, tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    write_npz("scan.npz", exposed(cone_frames(shifts=MOVEMENTS[name])), **CONE)
    image, record = command("scan.npz")
    truth = ball_volume(cone(image.shape), BALLS)
    assert np.linalg.norm(image - truth.numpy()) < RIGHT * truth.norm()
    assert kept(record["calibration"]) == {"shifts"} and not record["warnings"]


def test_the_command_shows_what_it_found_and_slabs_share_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames = cone_frames(shifts=SHAKE / 2) + 0.03 * np.random.default_rng(0).standard_normal(
        (32, 48)
    )
    write_npz("scan.npz", exposed(frames), **CONE)
    whole, record = command("scan.npz", "method=fbp")
    assert "Calibration: corrected ring artefacts" in capsys.readouterr().err
    assert (
        kept(record["calibration"]) == {"rings", "shifts"} and Path("out/calibration.png").exists()
    )
    slabs, seen = command("scan.npz", "method=fbp", "batch=5", out="slabs")[0], np.s_[:, 8:40, 8:40]
    np.testing.assert_allclose(slabs[seen], whole[seen], atol=1e-5)
    plain, record = command("scan.npz", "method=fbp", "calibrate=false", out="plain")
    truth = ball_volume(cone(whole.shape), BALLS)
    assert error(whole, truth) < 0.7 * error(plain, truth) and not record["calibration"]
    assert not Path("plain/calibration.png").exists() and not qct.load_scan("scan.npz").calibration


def test_a_config_from_before_calibration_is_replayed_without_it(
    tmp_path, monkeypatch, blank_figures
):
    monkeypatch.chdir(tmp_path)
    qct.scans.save_scan("scan.npz", scan(flaws=FLAWS), GEOMETRY)
    assert command("scan.npz", "method=fbp")[1]["calibration"]
    config = Path("out/config.yaml")
    assert main(["reconstruct", str(config), "out=again"]) == 0
    config.write_text(config.read_text().replace("calibrate: true\n", ""))
    assert main(["reconstruct", str(config), "out=older"]) == 0
    again, older = (json.loads(Path(out, "run.json").read_text()) for out in ("again", "older"))
    assert again["calibration"] and not older["calibration"]


def test_a_fan_in_grey_levels_with_counts_as_weights():
    case = simulate("abdomen", "scanner", detector_blur=0, crosstalk=0)
    plain, ours = (
        run(case.sinogram, "qubo", on, case.projector, weights=case.weights) for on in (False, True)
    )
    assert error(ours.image, case.truth) < 0.6 * error(plain.image, case.truth)
