import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from qct_torch import reconstruct
from qct_torch.cli import main
from qct_torch.comparing.contest import rehearse
from qct_torch.data import simulate
from qct_torch.reports.figures import comparison_figure


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(folder="run"):
    with Path(folder, "table.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_each_row_is_its_method_run_alone_with_its_options(capsys):
    methods = "methods=[fbp,qubo_paper,{name:qubo_paper,mask:false}]"
    options = "options.qubo_paper.rounds=2"
    assert main(["compare", "head", "size=12", "seed=3", methods, options, "out=run"]) == 0

    case = simulate("head", size=12)
    expected = {
        "fbp": {"method": "fbp"},
        "qubo_paper rounds=2": {"method": "qubo_paper", "rounds": 2},
        "qubo_paper rounds=2 mask=False": {"method": "qubo_paper", "rounds": 2, "mask": False},
    }
    assert [row["method"] for row in table()] == list(expected)
    printed, record = capsys.readouterr().out, json.loads(Path("run/run.json").read_text())
    images = tifffile.imread("run/images.tif")
    for row, image, arguments in zip(table(), images, expected.values(), strict=True):
        alone = reconstruct(case.sinogram, case.projector, seed=3, **arguments).image
        np.testing.assert_array_equal(image, alone)
        psnr = 10 * np.log10(255**2 / np.mean((image - case.truth.numpy()) ** 2))
        assert float(row["psnr"]) == pytest.approx(psnr, abs=1e-3)
        assert f"{float(row['psnr']):.2f}" in printed
        assert record["timings"][row["method"]] == float(row["seconds"])
    assert Path("run/logs/1-qubo_paper/metrics.csv").is_file()


@pytest.mark.parametrize(
    ("override", "rows"),
    [
        ("options.tv_converged.iterations=5", ["tv_pdhg", "tv_converged iterations=5"]),
        ("converged_tv=false", ["tv_pdhg"]),
    ],
)
def test_converged_tv_stands_beside_early_stopped_tv(override, rows):
    assert main(["compare", "size=8", "methods=tv_pdhg", override, "out=run"]) == 0
    assert [row["method"] for row in table()] == rows


def test_a_file_name_stays_text(capsys):
    name = '=1+2,"[bold]$é$.npy'
    np.save(name, np.eye(8))
    assert main(["compare", name, "size=8", "methods=[fbp]", "out=run"]) == 0
    assert table()[0]["image"] == f"'{name}"
    assert name in capsys.readouterr().out


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("methods=[fbp,srat]", "Did you mean 'sart'?"),
        ("methods=[]", "methods is empty"),
        ("methods=[fbp,fbp]", "twice"),
        ("methods=fbp,sart", "brackets"),
        ("options.sart.iteration=5", "Did you mean 'iterations'?"),
        ("options.qubo_paper.shrink=2", "qubo_paper: shrink"),
        ("options.spener.epochs=5", "but the methods are"),
        ("options.rounds=5", "options.METHOD.KEY=VALUE"),
        ("solver.reads=0", "reads"),
    ],
)
def test_mistakes_are_found_before_any_method_runs(override, message, capsys, monkeypatch):
    monkeypatch.setattr(
        "qct_torch.commands.compare._outcomes", lambda *_, **__: pytest.fail("a method ran")
    )
    assert main(["compare", "size=8", "methods=[fbp,sart,qubo_paper]", override, "out=run"]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_a_rehearsal_builds_the_matrices_and_spares_the_solver():
    case = simulate("head", size=8)
    endless = {"name": "qubo_paper", "rounds": 10**9}
    rehearse(case, endless, {"name": "a solver that does not exist"}, {})
    assert all("tiles" in vars(view.matrix) for view in case.projector.single_views)


def test_images_share_one_scale_and_errors_another():
    truth = torch.eye(8) * 200
    figure = comparison_figure("", truth, {"near": truth + 1, "far": truth - 50}, 255)
    pictures = [image for axes in figure.axes for image in axes.images]
    images, errors = pictures[:3], pictures[3:]
    assert {image.get_clim() for image in images} == {(0, 255)}
    assert len({error.get_clim() for error in errors}) == 1
    assert [error.get_array().max() for error in errors] == [1, 50]
