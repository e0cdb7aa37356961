"""`qct compare` on a folder and on a scan, and the table of a sweep."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import stats

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.comparing.contest import Contest
from qct_torch.data import simulate
from qct_torch.scans import save_scan

pytestmark = pytest.mark.slow

NAMES = ("=a&b_1.npy", "c d.npy", "e.npy")
FOLDER = ["compare", "$my_images%", "size=12", "methods=[fbp,cgn]"]


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(FOLDER[1]).mkdir()
    for seed, name in enumerate(NAMES):
        np.save(Path(FOLDER[1], name), simulate("binary", size=16, seed=seed).truth)
    Path(FOLDER[1], "notes.txt").write_text("not an image")


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def scores(folder):
    return [(row["image"], row["method"], row["psnr"]) for row in rows(f"{folder}/table.csv")]


def test_a_folders_means_and_paired_differences_are_scipys(capsys):
    assert main([*FOLDER, "out=run"]) == 0
    table, (fbp, cgn) = rows("run/table.csv"), rows("run/summary.csv")
    assert [row["image"] for row in table[::2]] == [f"'{NAMES[0]}", *NAMES[1:]]
    worse, better = np.array([float(row["psnr"]) for row in table]).reshape(3, 2).T
    interval = stats.ttest_1samp(better, 0).confidence_interval()
    assert [float(cgn[key]) for key in ("psnr_low", "psnr_high")] == pytest.approx(interval)
    paired = stats.ttest_rel(worse, better).confidence_interval()
    assert [float(fbp[f"difference_{end}"]) for end in ("low", "high")] == pytest.approx(paired)
    assert r"\$my\_images\%" in Path("run/table.tex").read_text()
    told = capsys.readouterr()
    assert "untuned" in told.out and "untuned" in Path("run/table.md").read_text()
    assert "left out: notes.txt" in told.err


def test_an_interrupted_folder_goes_on_but_not_with_other_settings(monkeypatch, capsys):
    assert main([*FOLDER, "out=whole"]) == 0
    outcome, calls = Contest.outcome, []

    def interrupted_once(contest, case, method, *rehearsal, **logs):
        calls.extend([] if rehearsal else [method])
        if len(calls) == 4 and not rehearsal:
            raise KeyboardInterrupt
        return outcome(contest, case, method, *rehearsal, **logs)

    monkeypatch.setattr(Contest, "outcome", interrupted_once)
    assert main([*FOLDER, "out=run"]) == 130
    assert main([*FOLDER, "out=run", "views=5"]) == 2
    assert "differs in: views." in capsys.readouterr().err
    assert main([*FOLDER, "out=run"]) == 0
    assert len(calls) == 7
    assert scores("run") == scores("whole")
    assert main([*FOLDER, "out=run"]) == 2


def test_processes_share_a_folder():
    command = [sys.executable, "-m", "qct_torch", *FOLDER, "trainer.devices=2", "out=two"]
    subprocess.run(command, check=True, timeout=200)
    assert main([*FOLDER, "out=one"]) == 0
    assert scores("two") == scores("one")


def test_a_stack_stands_for_its_middle_slice_and_says_so_once(capsys):
    assert main([*FOLDER, "out=slices"]) == 0
    file = Path(FOLDER[1], NAMES[2])
    np.save(file, np.stack([np.eye(16), np.load(file), np.eye(16)]))
    assert main([*FOLDER, "out=stack"]) == 0
    assert scores("stack") == scores("slices")
    assert capsys.readouterr().err.count("only the middle one") == 1


def test_a_bad_image_is_named_before_any_work(capsys):
    np.save(Path(FOLDER[1], "z.npy"), np.ones((8, 8)))
    assert main([*FOLDER, "out=run"]) == 2
    assert "z.npy" in capsys.readouterr().err and not Path("run").exists()


@pytest.mark.parametrize(
    ("image", "keys"), [("head", {}), ("phantom3d", {}), ("phantom3d", {"beam": "parallel"})]
)
def test_a_scan_is_scored_on_views_that_no_method_saw(image, keys):
    case = simulate(image, size=12, views=12, kernel="strip", **keys)
    save_scan("scan.npz", case.sinogram, case.projector.geometry)
    assert main(["compare", "scan.npz", "views=4", "methods=[cgn,sart]", "out=run"]) == 0

    scan, is_seen = qct.load_scan("scan.npz"), np.arange(12) % 3 == 0
    seen, rest = (qct.Projector(scan.geometry.with_views(v), "strip") for v in (is_seen, ~is_seen))
    expected = qct.reconstruct(scan.sinogram[..., is_seen, :], seen, "cgn").image
    unseen = scan.sinogram[..., ~is_seen, :]
    error = float((rest(expected) - unseen).norm() / unseen.norm())
    assert float(rows("run/table.csv")[0]["withheld_error"]) == pytest.approx(error, rel=1e-3)
    torch.testing.assert_close(torch.tensor(tifffile.imread("run/images.tif")[0]), expected)
    assert main(["compare", "--config", "run", "out=again"]) == 0
    assert Path("run/images.tif").read_bytes() == Path("again/images.tif").read_bytes()
    assert main(["compare", "scan.npz", "views=12", "out=none"]) == 2


def test_a_sweep_ends_with_one_table_and_repeats_only_what_is_missing(capsys):
    file = str(Path(FOLDER[1], NAMES[2]))
    sweep = ["simulate", file, "size=8", "method=cgn", "-m", "out=sweep"]
    assert main([*sweep, "offset=-1,0"]) == 0
    before = Path("sweep/0/run.json").stat().st_mtime_ns
    assert main([*sweep, "offset=-1,0,1"]) == 0
    assert Path("sweep/0/run.json").stat().st_mtime_ns == before
    assert capsys.readouterr().out.count("is skipped") == 2
    table = rows("sweep/sweep.csv")
    assert [row["offset"] for row in table] == ["-1", "0", "1"] and "size" not in table[0]
    for row in table:
        record = json.loads(Path("sweep", row["job"], "run.json").read_text())
        assert float(row["psnr"]) == record["metrics"]["psnr"]

    assert main([*sweep, "offset=2,0"]) == 2  # job 0 holds another result
    os.utime(file, (1, 1))
    assert main([*sweep, "offset=-1,0"]) == 2  # and so it does for another image


def test_an_exact_image_is_not_missing_from_a_sweeps_table():
    keys = ["solvers=[anneal_long]", "repeats=1", "seed=0,1", "out=sweep"]
    assert main(["solvers", "arc_12", "-m", *keys]) == 0
    exact = [row["psnr"] for row in rows("sweep/sweep.csv") if float(row["wrong"]) == 0]
    assert set(exact) == {"inf"}
