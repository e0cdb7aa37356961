import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
import yaml

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.scans import save_scan
from qct_torch.volumes import writers

GEOMETRY = qct.ParallelBeam(
    shape=(16, 20), angles=np.arange(12) * np.pi / 12, bins=28, pixel_size=0.25, bin_size=0.25
)


@pytest.fixture(autouse=True)
def sinogram(tmp_path, monkeypatch):
    """Three slices of a block, in scan.npz of an otherwise empty working folder."""
    monkeypatch.chdir(tmp_path)
    truth = torch.zeros(3, 16, 20)
    for index in range(3):
        truth[index, 4 : 9 + index, 6:15] = 0.5
    values = qct.Projector(GEOMETRY, "strip")(truth)
    values += 0.01 * torch.randn(values.shape, generator=torch.Generator().manual_seed(0))
    save_scan("scan.npz", values, GEOMETRY)
    return values


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def names_in(folder):
    return {path.name for path in Path(folder).iterdir()}


def test_each_slice_is_what_python_gives_for_it(sinogram):
    weights = torch.rand(sinogram.shape, generator=torch.Generator().manual_seed(1))
    save_scan("weighted.npz", sinogram, GEOMETRY, weights)
    assert main(["reconstruct", "weighted.npz", "batch=2", "seed=3", "out=run"]) == 0
    assert names_in("run") == {"image.tif", "figure.png", "metrics.csv", "config.yaml", "run.json"}
    volume, run = tifffile.imread("run/image.tif"), record("run")
    assert volume.dtype == np.float32
    projector = qct.Projector(GEOMETRY, "strip")
    for index, (y, w) in enumerate(zip(sinogram, weights, strict=True)):
        result = qct.reconstruct(y, projector, seed=3, weights=w)
        np.testing.assert_array_equal(volume[index], result.image)
        residual = ((w * (projector(result.image) - y) ** 2).sum() / (w * y**2).sum()).item() ** 0.5
        assert run["by_slice"]["relative_residual"][index] == pytest.approx(residual, rel=1e-3)
        assert run["by_slice"]["rounds"][index] == len(result.history)
    assert run["geometry"] == GEOMETRY.to_dict()
    assert {"format_version", "settings", "timings", "versions", "preprocessing"} <= set(run)


@pytest.mark.parametrize("case", [["case=paper"], ["case=clinical", "photons=1e4"]])
def test_a_simulated_scan_gives_the_simulations_image(case):
    assert main(["simulate", "size=16", *case, "method.rounds=8", "out=simulated"]) == 0
    assert main(["reconstruct", "simulated/scan.npz", "method.rounds=8", "out=run"]) == 0
    image = tifffile.imread("run/image.tif")
    assert image.shape == (16, 16)
    np.testing.assert_array_equal(image, tifffile.imread("simulated/image.tif"))


def test_layers_become_files_and_do_not_outlive_their_result():
    command = ["reconstruct", "scan.npz", "out=run", "overwrite=true"]
    assert main([*command, "method.uncertainty=true"]) == 0
    assert tifffile.imread("run/uncertainty.tif").shape == (3, 16, 20)
    assert main([*command, "materials=2"]) == 0
    labels = tifffile.imread("run/labels.tif")
    assert labels.dtype == np.uint8
    assert labels.sum((1, 2)).tolist() == [45, 54, 63]
    np.testing.assert_allclose(record("run")["levels"], [[0, 0.5]] * 3, atol=0.02)
    assert "uncertainty.tif" not in names_in("run")


def test_a_slice_without_rays_does_not_stop_the_volume(sinogram, capsys):
    weights = torch.ones_like(sinogram)
    weights[1] = 0
    save_scan("dead.npz", sinogram, GEOMETRY, weights)
    assert main(["reconstruct", "dead.npz", "out=run"]) == 0
    assert "Slice 1 has no usable ray" in capsys.readouterr().err
    assert tifffile.imread("run/image.tif").any((1, 2)).tolist() == [True, False, True]


def test_paths_need_no_quoting(sinogram):
    scan, angles, out = "coupe é [1].npy", "angles (a,b) é [2].txt", "résultat [a,b]"
    np.save(scan, sinogram[0].numpy())
    np.savetxt(angles, np.arange(12) * 15)
    command = ["reconstruct", scan, f"angles={angles}", "angle_unit=degrees", "beam=parallel"]
    assert main([*command, "method=fbp", f"out={out}"]) == 0
    assert record(out)["geometry"]["angles"] == pytest.approx(GEOMETRY.angles)
    assert yaml.safe_load(Path(out, "config.yaml").read_text())["angles"] == angles


def write_stack(file_format, volume):
    grid = writers.Grid(len(volume), volume.shape[1:], 0.148, 0.5, "mm")
    by_name = writers.layer_writers(lambda index, _: volume[index], ["image"], grid, file_format)
    ((name, write),) = by_name.items()
    write(Path(name))
    return name


@pytest.mark.parametrize(("limit", "pages"), [(writers.LARGEST_PAGED_TIFF, 3), (1000, 1)])
def test_a_tiff_stack_carries_its_voxel_size(sinogram, limit, pages, monkeypatch):
    monkeypatch.setattr(writers, "LARGEST_PAGED_TIFF", limit)
    with tifffile.TiffFile(write_stack("tiff", sinogram.numpy())) as file:
        np.testing.assert_array_equal(file.asarray(), sinogram)
        assert (file.series[0].axes, len(file.pages)) == ("ZYX", pages)
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("mm", 0.5)
        assert file.pages[0].resolution == pytest.approx((1 / 0.148, 1 / 0.148))


def test_an_hdf5_stack_carries_its_voxel_size(sinogram):
    with h5py.File(write_stack("hdf5", sinogram.numpy())) as file:
        np.testing.assert_array_equal(file["image"], sinogram)
        assert file["image"].attrs["element_size_um"] == pytest.approx([500, 148, 148])


def test_a_measured_fan_scan_keeps_its_millimetres(qct_data):
    scan = min((qct_data / "htc2022").glob("*_limited.mat"))
    assert main(["reconstruct", str(scan), "size=64", "views=::8", "method=sart", "out=run"]) == 0
    with tifffile.TiffFile("run/image.tif") as file:
        assert (file.series[0].shape, file.imagej_metadata["unit"]) == ((64, 64), "mm")
        assert 64 / file.pages[0].resolution[0] == pytest.approx(512 * 0.1483223, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "SCAN is missing"),
        (["absent.h5"], "absent.h5"),
        (["scan.npz", "angles=absent [1].txt"], "absent [1].txt"),
        (["scan.npz", "angles="], "needs a path"),
        (["scan.npz", "method=fbp", "materials=2"], "only go with method=qubo"),
        (["scan.npz", "materials=0"], "materials"),
        (["scan.npz", "method.rounds=-1"], "rounds"),
        (["scan.npz", "format=png"], "tiff, tiff_series, hdf5"),
        (["absent.h5", "-m", "seed=0,1"], "absent.h5"),
        (["scan.npz", "batch=0"], "batch"),
        (["scan.npz", "kernel=cone"], "strip"),
        (["scan.npz", "trainer.loggers=[paper]"], "logger"),
        (["scan.npz", "trainer.accelerator=abacus"], "abacus"),
        (["scan.npz", "trainer.strategy=fsdp"], "auto, ddp"),
        (["scan.npz", "out=scan.npz"], "choose another out="),
    ],
)
def test_mistakes_get_a_short_message_and_leave_nothing(arguments, message, capsys):
    assert main(["reconstruct", *arguments]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) < 7
    assert names_in(".") == {"scan.npz"}


def test_neither_a_result_nor_the_input_is_replaced(capsys):
    command = ["reconstruct", "scan.npz", "method=fbp", "out=run"]
    assert main(command) == 0
    assert main(command) == 2
    assert "overwrite=true" in capsys.readouterr().err
    Path("scan.npz").replace("run/image.tif")
    assert main(["reconstruct", "run/image.tif", "out=run", "overwrite=true"]) == 2
    assert "its own input" in capsys.readouterr().err
