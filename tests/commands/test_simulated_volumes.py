"""`qct simulate` and `qct compare` on volumes."""

import csv
import json

import numpy as np
import pytest
import tifffile
import torch
from oracles import psnr

import qct_torch as qct
from qct_torch.cli import main

SMALL = ("size=[5,12,10]", "views=5", "bins=24", "bin_size=2")


def read(path):
    return torch.from_numpy(tifffile.imread(path))


@pytest.mark.parametrize(
    ("keys", "beam", "volume"),
    [
        (["beam=cone", "tilt=0.05"], "cone", False),
        (["phantom3d", "beam=fan"], "fan", False),
        (["beam=parallel", "volume=true"], "parallel", True),
    ],
)
def test_a_volume_is_scored_saved_and_repeated(tmp_path, keys, beam, volume):
    first, again = tmp_path / "first", tmp_path / "again"
    assert main(["simulate", *keys, *SMALL, "method.rounds=4", f"out={first}"]) == 0
    image, truth = read(first / "image.tif"), read(first / "truth.tif")
    record = json.loads((first / "run.json").read_text())
    assert (image.shape, record["geometry"]["beam"]) == ((5, 12, 10), beam)
    assert record["metrics"]["psnr"] == pytest.approx(psnr(image, truth), abs=1e-3)
    scan = qct.load_scan(first / "scan.npz")
    result = qct.reconstruct(scan.sinogram, qct.Projector(scan.geometry), volume=volume, rounds=4)
    torch.testing.assert_close(result.image, image, atol=0.05, rtol=0)
    if beam == "fan":
        assert main(["simulate", "--config", str(first), f"out={again}"]) == 0
        assert torch.equal(read(again / "image.tif"), image)


def test_a_comparison_leaves_out_slice_methods_unless_they_are_named(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).random((5, 12, 10)))
    command = ["compare", str(tmp_path / "a.npy"), *SMALL, f"out={tmp_path / 'out'}"]
    assert main([*command, "methods=[fbp,qubo_paper]"]) == 2
    assert "2D slices only" in capsys.readouterr().err
    quick = ("qubo.rounds", "sart.iterations", "sart_tv.iterations", "tv_pdhg.iterations")
    assert main([*command, *(f"options.{key}=3" for key in quick)]) == 0
    rows = list(csv.DictReader((tmp_path / "out/table.csv").read_text("utf-8-sig").splitlines()))
    names = [row["method"].split()[0] for row in rows]
    assert names == ["fbp", "sart", "cgn", "sart_tv", "tv_pdhg", "qubo"]
    images, truth = (read(tmp_path / "out" / name) for name in ("images.tif", "truth.tif"))
    expected = [psnr(image, truth) for image in images]
    assert [float(row["psnr"]) for row in rows] == pytest.approx(expected, abs=1e-3)
