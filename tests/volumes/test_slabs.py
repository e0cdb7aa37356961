"""`qct reconstruct` on cone beams and on stacks under one prior."""

import json
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from oracles import ball_chords, ball_volume, cone, fan, psnr

import qct_torch as qct
from qct_torch import memory
from qct_torch.cli import main
from qct_torch.reports.figures import planes_panels
from qct_torch.scans import save_scan
from qct_torch.volumes import runner
from qct_torch.volumes.coarse_volume import Surroundings
from qct_torch.volumes.slab_plan import Cutter, Slab

CONE = cone((32, 28, 28), 10, bins=40, source_distance=60.0, detector_distance=60.0)


def noisy(rays):
    return rays + 0.1 * torch.randn(rays.shape, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_scan("scan.npz", noisy(ball_chords(CONE)), CONE)
    return qct.load_scan("scan.npz")


def run(out, *keys, file="scan.npz"):
    assert main(["reconstruct", file, f"out={out}", *keys]) == 0
    record = json.loads(Path(out, "run.json").read_text())
    return torch.from_numpy(tifffile.imread(Path(out, "image.tif"))), record


def whole(scan, method="qubo", **options):
    A = qct.Projector(scan.geometry, "strip")
    return qct.reconstruct(scan.sinogram, A, method, weights=scan.weights, **options)


def rms(values):
    return float(values.square().mean().sqrt())


def test_a_cone_that_fits_runs_whole(scan, capsys):
    image, record = run("out", "method.rounds=5")
    result = whole(scan, rounds=5)
    torch.testing.assert_close(image, result.image)
    error = qct.Projector(CONE, "strip")(image) - scan.sinogram
    residual = rms(error) / rms(scan.sinogram)
    assert record["metrics"]["relative_residual"] == pytest.approx(residual, rel=1e-3)
    assert "32 slices of 28×28" in capsys.readouterr().err
    assert result.is_volume and result._repr_png_().startswith(b"\x89PNG")


def test_fdk_in_slabs_is_fdk_of_the_whole(scan):
    keys = ["method=fbp", "batch=5", "slices=1::2", "format=hdf5", "out=out"]
    assert main(["reconstruct", "scan.npz", *keys]) == 0
    with h5py.File("out/image.h5") as file:
        np.testing.assert_allclose(file["image"], whole(scan, "fbp").image[1::2], atol=1e-4)
        assert file["image"].attrs["voxel_size"].tolist() == [2, 1, 1]


def test_no_thread_reads_ahead_where_it_would_take_the_addresses_of_a_slab(monkeypatch):
    read, readers = runner.Runner.read, set()

    def watched(*arguments):
        readers.add(threading.current_thread())
        return read(*arguments)

    monkeypatch.setattr(runner.Runner, "read", watched)
    with monkeypatch.context() as tight:
        tight.setattr(memory, "_free_addresses", lambda: 7e7)
        image, _ = run("tight", "method=fbp", "batch=8")
    assert readers == {threading.current_thread()}
    assert torch.equal(image, run("roomy", "method=fbp", "batch=8")[0])
    assert len(readers) > 1


@pytest.mark.parametrize(("free", "loss"), [(1e10, 0.3), (2.4e6, 1.0)])
def test_slabs_come_close_to_the_whole_volume(scan, monkeypatch, capsys, free, loss):
    expected, truth = whole(scan).image, ball_volume(CONE)
    monkeypatch.setattr(memory, "available", lambda: free)
    image, record = run("out", "batch=8")
    assert bool(record["slabs"]["binning"]) == (free < 1e10)
    assert ("cost accuracy" in capsys.readouterr().err) == (free < 1e10)
    assert psnr(image, truth, 2) > psnr(expected, truth, 2) - loss
    core = record["slabs"]["core"]
    seams = (image - expected).diff(dim=0)[core - 1 :: core]
    assert rms(seams) < 0.5 * rms((expected - truth).diff(dim=0))


def test_the_slabs_of_a_large_volume_are_planned_as_the_small_ones_that_they_are(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2.4e6)
    plan = run("small", "method.rounds=0")[1]["slabs"]
    monkeypatch.setattr("qct_torch.methods.qubo.LARGE_VOLUME", np.prod(CONE.shape))
    assert run("large", "method.rounds=0")[1]["slabs"] == plan


def test_thin_slabs_start_from_the_coarse_volume(scan, monkeypatch):
    truth = ball_volume(CONE)
    monkeypatch.setattr(memory, "available", lambda: 2.4e6)
    monkeypatch.setattr(runner.Runner, "_coarse", property(lambda work: coarse(work)))

    def coarse(work):
        return ball_volume(work._surroundings(work.plan).geometry)

    image, record = run("out", "batch=8", "method.rounds=0")
    errors = rms(image - truth), rms(whole(scan, rounds=0).image - truth)
    assert record["slabs"]["binning"] and errors[0] < 0.95 * errors[1]


def test_a_run_goes_on_with_the_slabs_that_it_began_with(monkeypatch):
    expected, _ = run("straight", "batch=12", "method.rounds=3")
    calls = []

    def once(*given, **options):
        if calls:
            raise KeyboardInterrupt
        calls.append(1)
        return qct.reconstruct(*given, **options)

    with monkeypatch.context() as patch:
        patch.setattr(runner, "reconstruct", once)
        assert main(["reconstruct", "scan.npz", "batch=12", "method.rounds=3", "out=out"]) != 0
    image, record = run("out")
    assert record["resumed_slices"] == 12
    assert torch.equal(image, expected)


def test_a_quick_look_solves_only_what_it_needs(scan, monkeypatch):
    expected, solved = whole(scan).image[[16, 15]], []

    def noted(y, A, *given, **options):
        solved.append(A.geometry.slices)
        return qct.reconstruct(y, A, *given, **options)

    monkeypatch.setattr(runner, "reconstruct", noted)
    image, _ = run("out", "slices=[16,15]")
    assert len(solved) == 1 and solved[0] < 24
    assert rms(image - expected) < 0.03 * rms(expected)


def test_a_stack_shares_the_prior_only_when_asked():
    geometry = fan((28, 28), 8, bins=40, source_distance=60.0, detector_distance=60.0)
    A = qct.Projector(geometry, "strip")
    save_scan("stack.npz", rays := noisy(A(ball_volume(CONE)[8:24])), geometry)
    joined, apart = (
        qct.reconstruct(rays, A, volume=volume, rounds=25).image for volume in (True, False)
    )
    keys = ("volume=true", "method.rounds=25")
    torch.testing.assert_close(run("whole", *keys, file="stack.npz")[0], joined)
    slabs, _ = run("slabs", *keys, "batch=6", file="stack.npz")
    assert rms(slabs - joined) < 0.3 * rms(apart - joined)


def test_a_slab_that_cannot_fit_is_refused(monkeypatch, capsys):
    monkeypatch.setattr(memory, "available", lambda: 6e5)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    assert main(["reconstruct", "scan.npz", "out=out"]) != 0
    assert "9×28×28 from 10 views" in capsys.readouterr().err and not Path("out").exists()


@pytest.mark.parametrize("binning", [2, 3])
def test_the_coarse_scan_is_that_of_the_same_object(binning):
    fine = cone((31, 35, 35), 6, bins=55, detector_rows=43, offset=1.3, row_offset=-2.2)
    region = Slab(range(31), range(43), range(31))
    surroundings, rays = Surroundings(fine, region, binning), ball_chords(fine)
    pooled, _ = surroundings.rays(lambda rows: (rays[rows], torch.ones_like(rays[rows])))
    assert rms(pooled - ball_chords(surroundings.geometry)) < 0.09 * rms(pooled)
    slab = Cutter(fine, range(31), False).around(range(20, 22), 10)
    outside = ball_volume(fine)
    outside[slab.solved] = 0
    expected = qct.Projector(fine, "strip")(outside)[slab.rows]
    found = surroundings.projected(ball_volume(surroundings.geometry), slab, "strip")
    assert rms(found - expected) < 0.2 * rms(expected)


@pytest.mark.parametrize("slices", [range(7, 8), range(3, 20)])
def test_a_part_backprojects_as_in_the_whole(slices):
    rays, part = ball_chords(CONE), CONE.part(slices, range(CONE.detector_rows))
    found, expected = (qct.Projector(g, "strip").adjoint(rays) for g in (part, CONE))
    torch.testing.assert_close(found, expected[slices], atol=1e-3, rtol=1e-5)


def test_the_three_planes_pass_through_the_middle():
    volume = torch.arange(4 * 6 * 8.0).view(4, 6, 8)
    panels = planes_panels("Result", volume, 0, 1, spacing=2)
    for panel, cut in zip(panels, (volume[2], volume[:, 3], volume[..., 4]), strict=True):
        assert torch.equal(panel.image, cut)
    assert [panel.aspect for panel in panels] == [1, 2, 2]
