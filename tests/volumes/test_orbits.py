"""Reconstructing helices, laminography and curved detectors, in Python and from files."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scanners
import tifffile
import torch
from any_orbit import (
    HELIX,
    LAMINOGRAPHY,
    LENGTHS,
    SMALL,
    beam,
    chords,
    error,
    noisy,
    truth,
    vectors,
)
from oracles import turn

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.data import simulate
from qct_torch.reconstruction.fit_check import PoorFitWarning
from qct_torch.scans import save_scan

pytestmark = pytest.mark.slow

CONE = {"beam": "cone", "size": [20, 20, 20], "pixel_size": 1, **LENGTHS}
RIGHT = 0.13


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def helix():
    return noisy(chords(HELIX, 8)), qct.Projector(beam(HELIX, 8), "strip")


def run(file, *keys, out="out"):
    assert main(["reconstruct", file, f"out={out}", *keys]) == 0
    return tifffile.imread(Path(out, "image.tif")), json.loads(Path(out, "run.json").read_text())


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, RIGHT),
        ({"prior": "builtin"}, RIGHT),
        ({"materials": [0, 0.06, 0.12, 0.18], "rounds": 60}, 0.3),
        ({"method": "sart", "iterations": 240}, 0.2),
        ({"method": "cgn", "iterations": 12}, 0.25),
        ({"method": "tv_pdhg", "weight": 0.03, "step_ratio": None}, 0.2),
    ],
    ids=str,
)
def test_the_methods_run_on_a_helix(helix, options, most):
    assert error(qct.reconstruct(*helix, **options).image, truth()) < most


def test_the_layer_runs_on_a_helix(helix):
    y, layer = (
        helix[0].clone().requires_grad_(),
        qct.QuboLayer(helix[1], rounds=10, cg_iterations=10),
    )
    (image := layer(y)).sum().backward()
    assert error(image.detach(), qct.reconstruct(*helix, rounds=10).image) < 1e-4 < y.grad.norm()


def test_what_needs_a_circle_says_so(helix):
    for work in (qct.fbp, lambda *given: qct.reconstruct(*given, "fbp")):
        with pytest.raises(ValueError, match="needs a circular orbit, as FBP"):
            work(*helix)
    with pytest.raises(ValueError, match="Use solver='relax'"):
        qct.reconstruct(*helix, solver="anneal")


@pytest.mark.parametrize("shape", [(6, 20, 20), (16, 10, 10)])
def test_an_object_beyond_the_volume_gets_room(shape):
    y, A = noisy(chords(LAMINOGRAPHY, 24)), qct.Projector(beam(LAMINOGRAPHY, 24, shape), "strip")
    assert error(qct.reconstruct(y, A).image, truth(shape)) < 0.15
    with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
        assert error(qct.reconstruct(y, A, extend=False).image, truth(shape)) > 0.3


def test_a_wrong_rise_draws_a_warning(helix):
    A = qct.Projector(beam(vectors(turn(48, 1080), rise=-9), 8), "strip")
    with pytest.warns(PoorFitWarning, match="rise="):
        qct.reconstruct(
            chords(HELIX, 8, balls=[(4, 3, 3, 4, 0.1), (-5, 0, 0, 3, 0.1)]), A, rounds=1
        )


@pytest.mark.parametrize(
    ("frames", "rows", "keys"),
    [
        (HELIX, 8, CONE | {"arc": 1080, "rise": 6}),
        (HELIX, 8, CONE | {"arc": 1080, "rise": 6, "detector": "curved"}),
        (LAMINOGRAPHY, 24, CONE | {"arc": 360, "lamino_angle": 0.4}),
        (HELIX, 8, {"vectors": "vectors.csv", "size": [20, 20, 20], "pixel_size": 1}),
        (
            vectors(turn(24), lean=0.4, parallel=True),
            24,
            {
                "beam": "parallel",
                "arc": 360,
                "lamino_angle": 0.4,
                "size": [20, 20, 20],
                "pixel_size": 1,
            },
        ),
    ],
    ids=["helix", "curved", "laminography", "vectors", "parallel"],
)
def test_the_keys_describe_the_orbit(frames, rows, keys):
    kinds = {"parallel": keys.get("beam") == "parallel", "curved": "detector" in keys}
    np.save("scan.npy", noisy(chords(frames, rows, **kinds)).transpose(0, 1))
    np.savetxt(
        "vectors.csv", frames.reshape(-1, 12), delimiter=",", header="source, detector, u, v"
    )
    keys = keys | {"order": "projections"}
    image, record = run("scan.npy", *(f"{key}={value}" for key, value in keys.items()))
    assert error(image, truth()) < RIGHT + 0.03 and not record["warnings"]
    assert record["settings"]["solver"] == "relax"
    again = qct.load_scan("scan.npy", geometry="out/run.json", order="projections")
    np.testing.assert_allclose(again.geometry.vectors, record["geometry"]["vectors"], atol=1e-9)


def test_binning_offsets_and_views_keep_the_object_in_place():
    moved = HELIX.copy()
    moved[:, 1] -= 1.5 * HELIX[:, 2] - 0.5 * HELIX[:, 3]
    np.save("scan.npy", chords(moved, 9, 25))
    keys = {"arc": 1080, "rise": 6, "offset": 1.5, "row_offset": -0.5, "views": "3:", "binning": 2}
    scan = qct.load_scan("scan.npy", **CONE | keys)
    shift = scan.geometry.frames[0, 0, 2] - HELIX[3, 0, 2]  # the volume is centred on the rows
    balls = [(x, y, z + shift, radius, value) for x, y, z, radius, value in SMALL]
    found = qct.Projector(scan.geometry, "strip")(truth(balls=balls))
    assert abs(shift) < 1 and error(found[:4, :, :12], scan.sinogram[:4, :, :12]) < 0.04


def test_a_curved_fan():
    frames = vectors(turn(30))
    np.save("scan.npy", chords(frames, 1, curved=True)[0])
    keys = [f"{key}={value}" for key, value in LENGTHS.items()]
    image, _ = run("scan.npy", "beam=fan", "arc=360", "detector=curved", *keys)
    assert error(image, truth((1, 24, 24))[0]) < RIGHT


def test_a_helix_in_slabs_is_near_the_whole(helix):
    save_scan("scan.npz", helix[0], helix[1].geometry)
    assert qct.load_scan("scan.npz").geometry == helix[1].geometry
    (whole, _), (slabs, record) = run("scan.npz"), run("scan.npz", "batch=5", out="slabs")
    assert record["slabs"]["core"] == 5
    assert error(slabs, truth()) < error(whole, truth()) + 0.01


@pytest.mark.parametrize(
    "save",
    [
        lambda rows: "\n".join(" ".join(row) for row in rows),
        lambda rows: (
            "\ufeffsx;sy;sz\r\n" + "\r\n".join(";".join(row).replace(".", ",") for row in rows)
        ),
        lambda rows: "# a helix\n\n" + "\n".join(f"[{', '.join(row)}],  # view" for row in rows),
        lambda rows: "\n".join("\t".join(f'"{cell}"' for cell in row) + "\t" for row in rows),
    ],
)
def test_a_file_of_vectors_reads_the_same_however_it_was_saved(save):
    np.save("scan.npy", chords(HELIX[:5], 8))
    rows = [[*map(repr, row)] for row in HELIX[:5].reshape(-1, 12).tolist()]
    Path("v.txt").write_bytes(save(rows).encode())
    np.testing.assert_allclose(
        qct.load_scan("scan.npy", vectors="v.txt").geometry.frames, HELIX[:5].swapaxes(0, 1)
    )
    del rows[3][4]
    Path("v.txt").write_bytes(save(rows).encode())
    with pytest.raises(ValueError, match=r"v.txt, line \d: it has 11 numbers"):
        qct.load_scan("scan.npy", vectors="v.txt")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"vectors": HELIX.reshape(-1, 12).tolist(), "arc": 360}, "arc= cannot go with it"),
        (CONE | {"arc": 360, "lamino_angle": 30}, "in radians"),
        ({"beam": "fan", "arc": 360, "rise": 3, **LENGTHS}, "fan beam has no rise"),
        (CONE | {"arc": 360, "detector": "bent"}, "flat, curved"),
        (CONE | {"arc": 360, "blur": -1}, "blur"),
    ],
)
def test_wrong_keys_are_named(keys, message):
    np.save("scan.npy", chords(HELIX, 8))
    with pytest.raises(ValueError, match=message):
        qct.load_scan("scan.npy", **keys)


@pytest.mark.parametrize(
    "keys", [{"rise": 8}, {"lamino_angle": 0.3}, {"beam": "parallel", "rise": 8}], ids=str
)
def test_a_simulated_orbit(keys):
    case = simulate("phantom3d", "clinical", size=16, **keys)
    assert error(case.projector(case.truth), case.sinogram) < 0.08
    assert error(qct.reconstruct(case.sinogram, case.projector).image, case.truth) < 0.25


def nexus(frames, angles, **translations):
    with h5py.File("scan.nx", "w") as file:
        file["entry/instrument/detector/data"] = frames.transpose(0, 1).numpy()
        file["entry/instrument/detector/image_key"] = [0] * len(angles)
        file["entry/sample/rotation_angle"] = np.rad2deg(angles)
        lengths = {f"sample/{name}": own for name, own in translations.items()}
        for name, own in (lengths | {"instrument/detector/x_pixel_size": 1.0}).items():
            file[f"entry/{name}"] = own
            file[f"entry/{name}"].attrs["units"] = "mm"
    return "scan.nx"


@pytest.mark.parametrize("sign", [1, -1])
def test_nxtomos_steady_rise_is_a_helix_whichever_way_it_counts(sign):
    angles = turn(48, 1080)
    rays = noisy(chords(vectors(angles, 6 * sign, parallel=True), 8, parallel=True))
    image, _ = run(
        nexus(rays, angles, z_translation=6 * angles / (2 * np.pi)),
        "size=[20,20,20]",
        "pixel_size=1",
    )
    assert error(image, truth()) < RIGHT


@pytest.mark.parametrize("sign", [1, -1])
def test_nxtomos_translations_become_shifts_where_the_shadow_follows_them(sign):
    frames, moves = (
        vectors(angles := turn(30, 180), parallel=True),
        np.random.default_rng(0).uniform(-2, 2, (2, 30)),
    )
    moves -= np.median(moves, axis=1, keepdims=True)
    frames[:, 1] -= moves[0, :, None] * frames[:, 3] + moves[1, :, None] * frames[:, 2]
    rays = chords(frames, 24, parallel=True)
    with warnings.catch_warnings(action="error"):
        scan = qct.load_scan(
            nexus(rays, angles, x_translation=sign * moves[1], y_translation=moves[0])
        )
    np.testing.assert_allclose(np.array(scan.geometry.shifts)[:, 1], moves[1], atol=1e-6)
    image = qct.reconstruct(scan.sinogram[12], qct.Projector(scan.geometry, "strip")).image
    assert error(image, truth((24, 24, 24))[12]) < 0.1


def test_zeiss_shifts_are_geometry_and_every_solver_takes_them(tmp_path):
    scan = qct.load_scan(scanners.zeiss(tmp_path / "zeiss"), binning=2)
    assert np.ptp(scan.geometry.shifts) > 2
    A = qct.Projector(scan.geometry, "strip")
    relaxed, annealed = (
        qct.reconstruct(scan.sinogram, A, solver=name).image for name in (None, "anneal")
    )
    assert error(relaxed, annealed) < 0.1
    assert error(qct.reconstruct(scan.sinogram, A, "sart").image, annealed) < 0.2
    save_scan("again.npz", scan.sinogram, scan.geometry)
    assert torch.equal((again := qct.load_scan("again.npz")).sinogram, scan.sinogram)
    assert again.geometry.shifts == scan.geometry.shifts


def test_a_nikon_helix_loads_by_its_pitch():
    Path("part.xtekhelixct").write_text(
        "[XTekHelixCT]\nName=part\nSrcToObject=50\nSrcToDetector=100\nDetectorPixelsX=24\n"
        "DetectorPixelsY=8\nDetectorPixelSizeX=2\nDetectorPixelSizeY=2\nProjections=48\n"
        "AngularStep=-22.5\nWhiteLevel=50000\nPitch=-6\n"
    )
    for number, frame in enumerate(chords(HELIX, 8).transpose(0, 1), 1):
        tifffile.imwrite(f"part_{number:04}.tif", (50000 * np.exp(-frame.numpy())).astype("u2"))
    image, _ = run("part.xtekhelixct", "size=[20,20,20]", "pixel_size=1")
    assert error(image, truth()) < RIGHT + 0.03
