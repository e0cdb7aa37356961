"""Data ranges, physical units, LoDoPaB, given truths, metrics of one's own and pooled sweeps."""

import csv
import json
import math
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from oracles import astra_projection
from pydicom.data import get_testdata_file
from scipy import stats
from skimage.metrics import peak_signal_noise_ratio

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.comparing import compare
from qct_torch.config import PATH_VARIABLE
from qct_torch.data import Case, simulate

SMALL = ("size=16", "views=8", "methods=[fbp,cgn]")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(PATH_VARIABLE, "")


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def largest_error(image, truth):
    return (image - truth).abs().max()


def water_disc(side=64, radius=0.25):
    line = (torch.arange(side) + 0.5) / side - 0.5
    return torch.where(torch.hypot(line, line[:, None]) < radius, 0.0, -1000.0)


@pytest.mark.parametrize(("given", "peak"), [(None, 0.8), (2.0, 2.0)])
def test_a_case_is_scored_over_its_own_range(given, peak):
    base = simulate("head", size=16, views=8)
    truth = 0.1 + 0.8 * base.truth / 255
    case = Case(truth, base.projector(truth), base.projector, None, given)
    (row,) = compare({"a": case}, ["fbp"], metrics={"worst": largest_error}).rows
    image = qct.fbp(case.sinogram, case.projector)
    assert row["psnr"] == pytest.approx(
        peak_signal_noise_ratio(truth.numpy(), image.numpy(), data_range=peak), abs=1e-3
    )
    assert row["worst"] == pytest.approx(float(largest_error(image, truth)), rel=1e-4)


def test_physical_units_are_attenuation_per_millimetre():
    keys = {"units": "physical", "pixel_size": 2.5, "noise": 0, "beam": "parallel"}
    case = simulate(water_disc(), "clinical", size=32, views=24, **keys)
    assert float(case.truth.max()) == pytest.approx(0.02) == case.peak
    assert float(case.sinogram.max()) == pytest.approx(0.02 * 16 * 2.5, rel=0.03)
    (row,) = compare({"a": case}, ["fbp"]).rows
    error = (qct.fbp(case.sinogram, case.projector) - case.truth).square().mean().sqrt()
    assert row["rmse_hu"] == pytest.approx(1000 * float(error) / 0.02, rel=1e-3)


def test_physical_units_follow_a_dicom_file_and_leave_other_values_alone():
    spine = simulate("spine", "clinical", size=32, views=8, units="physical")
    assert spine.projector.geometry.pixel_size == pytest.approx(4 * 0.661468)
    image = 3 + torch.arange(256.0).view(16, 16)
    case = simulate(image, size=16, views=8, units="physical")
    torch.testing.assert_close(case.truth, image)
    assert case.hounsfield is None


def test_a_folder_in_physical_units_follows_each_files_pixel_size():
    Path("slices").mkdir()
    shutil.copy(get_testdata_file("CT_small.dcm"), "slices/spine.dcm")
    keys = (*SMALL, "case=clinical", "units=physical", "photons=1e4")
    assert main(["compare", "slices", *keys, "out=all"]) == 0
    assert main(["compare", "slices/spine.dcm", *keys, "out=one"]) == 0
    assert rows_of("all/table.csv")[0]["psnr"] == rows_of("one/table.csv")[0]["psnr"]


def test_an_image_that_stops_all_photons_is_named():
    grey = simulate("head", size=16).truth
    with pytest.warns(UserWarning, match="no photons"):
        simulate(grey, "clinical", size=16, units="physical", photons=1e5)


def test_a_case_takes_arrays_and_a_method_may_be_named_like_ours():
    case = simulate("head", size=16)
    own = Case(case.truth.numpy(), case.sinogram.numpy(), case.projector, data_range=255)
    first, second = compare({"own": own, "usual": case}, [qct.fbp]).rows
    assert first["psnr"] == second["psnr"]


def test_lodopab_has_the_published_geometry_units_and_noise():
    case = simulate(water_disc(512), "lodopab", views=8)
    geometry = case.projector.geometry
    assert (geometry.shape, geometry.bins) == ((362, 362), 513)
    angles = (np.arange(0, 1000, 125) + 0.5) * math.pi / 1000 - math.pi / 2
    np.testing.assert_allclose(geometry.angles, angles)
    assert float(case.truth[181, 181]) == pytest.approx(20 / 81.35858, abs=3e-4)
    clean = torch.as_tensor(astra_projection(geometry, "strip", case.truth))
    assert float(clean.max()) == pytest.approx(256 / 362 * 0.26 * 20 / 81.35858, rel=0.01)
    deviation = (4096 * (-81.35858 * clean).exp()).rsqrt() / 81.35858
    assert float(((case.sinogram - clean) / deviation).std()) == pytest.approx(1, abs=0.06)


def test_lodopab_refuses_keys_that_its_protocol_fixes():
    with pytest.raises(ValueError, match="fixes arc"):
        simulate("head", "lodopab", arc=90)


def test_lodopabs_files_give_the_scores_of_its_cases():
    cases = [simulate(name, "lodopab", size=24) for name in ("head", "abdomen")]
    for name, parts in (
        ("observation", [case.sinogram for case in cases]),
        ("ground_truth", [case.truth for case in cases]),
    ):
        Path(name).mkdir()
        with h5py.File(f"{name}/{name}_test_000.hdf5", "w") as file:
            file["data"] = torch.stack([*parts, 0 * parts[0]]).numpy()
    keys = ("case=lodopab", "size=24", "views=200", "methods=[fbp]")
    assert main(["compare", "observation", "truth=ground_truth", *keys, "out=all"]) == 0
    one = ("observation/observation_test_000.hdf5", "truth=ground_truth/ground_truth_test_000.hdf5")
    assert main(["compare", *one, *keys, "out=one"]) == 0
    shutil.copytree("ground_truth", "observation", dirs_exist_ok=True)
    assert main(["compare", one[0], *keys, "out=beside"]) == 0
    fewer = simulate("head", "lodopab", size=24, views=200)
    image = qct.fbp(fewer.sinogram, fewer.projector).numpy()
    expected = peak_signal_noise_ratio(fewer.truth.numpy(), image, data_range=fewer.peak)
    for out in ("all", "one", "beside"):
        first, _ = rows_of(f"{out}/table.csv")
        assert float(first["psnr"]) == pytest.approx(expected, abs=1e-3)
        assert float(first["rmse_hu"]) > 0


@pytest.fixture
def given():
    geometry = qct.ParallelBeam(shape=(16, 16), angles=np.arange(30) * math.pi / 30, bins=24)
    A = qct.Projector(geometry, "strip")
    truths = torch.stack([simulate(name, size=16).truth for name in ("head", "abdomen")]) / 5000
    np.save("truths.npy", truths.numpy())
    np.save("sinograms.npy", A(truths).numpy())
    return truths, A


GIVEN = (
    "compare",
    "sinograms.npy",
    "beam=parallel",
    "arc=180",
    "offset=0",
    "methods=[fbp]",
    "out=out",
)


def test_given_sinograms_are_scored_against_given_truths(given):
    truths, A = given
    assert main([*GIVEN, "truth=truths.npy", "data_range=0.1", "metrics=[mae]"]) == 0
    images = [tifffile.imread(path) for path in sorted(Path("out/images").glob("*/0-fbp.tif"))]
    np.testing.assert_allclose(images, qct.fbp(A(truths), A), atol=1e-4)
    for row, image, truth in zip(rows_of("out/table.csv"), images, truths.numpy(), strict=True):
        expected = peak_signal_noise_ratio(truth, image, data_range=0.1)
        assert float(row["psnr"]) == pytest.approx(expected, abs=1e-3)
        assert float(row["mae"]) == pytest.approx(np.abs(image - truth).mean(), rel=1e-4)


def test_truths_that_do_not_belong_to_the_sinograms_are_named(given, capsys):
    truths, _ = given
    np.save("one.npy", truths[0].numpy())
    assert main([*GIVEN, "truth=one.npy"]) != 0
    assert "one.npy has shape" in capsys.readouterr().err
    assert main(["compare", "head", "truth=one.npy"]) != 0
    assert "file of sinograms" in capsys.readouterr().err
    assert main([*GIVEN[:-1], "truth=truths.npy", "slices=1", "out=second"]) == 0
    assert rows_of("second/table.csv")[0]["image"] == "sinograms.npy[1]"
    np.save("swapped.npy", truths.flip(0).numpy())
    assert main([*GIVEN, "truth=swapped.npy"]) == 0
    assert "differ from the sinograms" in capsys.readouterr().err


def test_a_folder_keeps_its_images_and_logs_and_takes_an_own_metric():
    Path("mine/metric").mkdir(parents=True)
    Path("mine/metric/worst.yaml").write_text(f"_target_: {__name__}.largest_error\nname: worst\n")
    Path("slices").mkdir()
    for name in ("head", "spine"):
        np.save(f"slices/{name}.npy", simulate(name, size=16).truth.numpy())
    keys = ("metrics=[worst]", "trainer.loggers=[csv,tensorboard]", "--config-dir", "mine")
    assert main(["compare", "slices", *SMALL, "out=out", *keys]) == 0
    image = torch.from_numpy(tifffile.imread("out/images/spine.npy/1-cgn.tif"))
    worst = largest_error(image, simulate("slices/spine.npy", size=16).truth)
    assert float(rows_of("out/table.csv")[-1]["worst"]) == pytest.approx(float(worst), rel=1e-4)
    assert "worst" in json.loads(Path("out/run.json").read_text())["metrics"]["cgn"]
    assert len(list(Path("out/logs").glob("*/*/events.out.*"))) == 4
    assert main(["compare", "slices", *SMALL, "methods=[fbp]", "out=out", "overwrite=true"]) == 0
    assert [path.name for path in Path("out/images/spine.npy").iterdir()] == ["0-fbp.tif"]


def test_a_sweep_pools_its_seeds():
    keys = ("case=clinical", "size=16", "methods=[fbp,cgn]", "views=6,12", "seed=0,1,2")
    assert main(["compare", "head", "-m", *keys, "out=out"]) == 0
    rows, summary = rows_of("out/sweep.csv"), rows_of("out/sweep_summary.csv")
    assert len(summary) == 4 and Path("out/sweep.png").is_file()
    for pooled in summary:
        alike = (row for row in rows if all(row[at] == pooled[at] for at in ("views", "method")))
        scores = [float(row["psnr"]) for row in alike]
        expected = stats.t.interval(0.95, 2, np.mean(scores), stats.sem(scores))
        assert (float(pooled["psnr_low"]), float(pooled["psnr_high"])) == pytest.approx(expected)
