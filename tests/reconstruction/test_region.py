"""A region of interest has the values that the whole image has there."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from bench_top import CONE, cone_frames, exposed, write_npz
from oracles import cone, fan, parallel, random_tensor, turn

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.data import simulate
from qct_torch.reconstruction.region import Box

SCANS = {
    "fan": (fan((40, 50), 14, offset=1.3), "native"),
    "parallel": (parallel((41, 50), bins=70, angles=turn(14, 180), offset=-2.2), "native"),
    "fourier": (parallel((41, 50), bins=70, angles=turn(14, 180), offset=-2.2), "fourier"),
    "cone": (cone((9, 40, 50), tilt=0.02), "native"),
}
BOX = Box(range(3, 18), range(27, 47))


@pytest.mark.parametrize("name", SCANS)
def test_a_box_projects_as_it_does_within_the_whole(name):
    geometry, backend = SCANS[name]
    whole, part = (
        qct.Projector(own, "strip", backend) for own in (geometry, BOX.geometry(geometry))
    )
    image = torch.nn.functional.pad(
        random_tensor(*part.image_shape)[..., 4:-4, 4:-4], (4,) * 4
    ).float()
    expected = whole(BOX.pasted(image, geometry.shape))
    # The Fourier projector's ringing is cut off beside each grid.
    assert (part(image) - expected).norm() < (
        0.02 if backend == "fourier" else 1e-4
    ) * expected.norm()
    assert float((part(image) * expected).sum()) == pytest.approx(
        float((image * part.adjoint(expected)).sum()), rel=1e-4
    )


@pytest.mark.filterwarnings("ignore:The image does not explain")
@pytest.mark.parametrize("name", ["fan", "parallel", "cone"])
def test_filtered_backprojection_is_that_of_the_whole(name):
    A = qct.Projector(SCANS[name][0], "strip")
    y = A(random_tensor(*A.image_shape).float())
    whole, part = (
        qct.reconstruct(y, A, "fbp", region=own).image for own in (None, ["3:18", np.s_[27:-3]])
    )
    torch.testing.assert_close(part, BOX.cut(whole), atol=2e-4, rtol=0)


@pytest.mark.parametrize("options", [{}, {"prior": "builtin"}, {"uncertainty": True}], ids=str)
def test_the_default_method_finishes_on_little_more_than_the_box(options):
    case, box = simulate("head", "clinical", size=96, views=48), np.s_[20:50, 40:70]
    whole, part = (
        qct.reconstruct(case.sinogram, case.projector, region=own, **options) for own in (None, box)
    )
    errors = [(own - case.truth[box]).norm() for own in (whole.image[box], part.image)]
    assert errors[1] < 1.15 * errors[0]
    assert float(part.image.mean()) == pytest.approx(float(case.truth[box].mean()), rel=0.01)
    assert part.history[0]["variables"] <= 2 * 42**2
    assert "uncertainty" not in options or part.uncertainty.shape == (30, 30)


def test_a_method_that_needs_the_whole_grid_is_cut():
    case = simulate("binary", size=48, views=12)
    whole, part = (
        qct.reconstruct(case.sinogram, case.projector, materials=2, rounds=20, region=own)
        for own in (None, ["3:18", "27:47"])
    )
    assert torch.equal(part.labels, BOX.cut(whole.labels))


@pytest.mark.parametrize(
    "region", ["3:9", ["3:9"], ["9:3", ":"], [":", "30:51"], ["::2", ":"], [3, 9]]
)
def test_a_wrong_region_is_refused(region):
    with pytest.raises(ValueError, match="region"):
        Box.of(region, (40, 50))


def test_the_command_keeps_a_box_of_a_cone(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    write_npz("scan.npz", exposed(cone_frames()), **CONE)
    assert main(["reconstruct", "scan.npz", "out=whole"]) == 0
    assert main(["reconstruct", "scan.npz", "region=[12:26,20:36]", "batch=20", "out=part"]) == 0
    whole, part = (
        tifffile.imread("whole/image.tif")[:, 12:26, 20:36],
        tifffile.imread("part/image.tif"),
    )
    assert np.linalg.norm(part - whole) < 0.06 * np.linalg.norm(whole)
    assert json.loads(Path("part/run.json").read_text())["region"] == [[12, 26], [20, 36]]
    assert main(["reconstruct", "part/config.yaml", "method=fbp", "out=again"]) == 0
    assert tifffile.imread("again/image.tif").shape == part.shape
