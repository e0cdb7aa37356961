"""Each notebook runs in a fresh kernel, with smaller values after its cell of parameters."""

import io
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient
from oracles import fan, random_tensor
from PIL import Image

import qct_torch as qct

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
REDUCED = {
    "1": "size, views = 24, 10",
    "2": "size, rounds, use_dwave = 10, 3, False",
    "3": "size, methods = 12, ['fbp', 'cgn']",
    "4": "size = 32",
    "5": "size, views, steps = 16, 8, 2",
    "6": "size, views = 16, 12",
    "7": "size, views, scans, epochs = 16, 8, 8, 1",
    "8": "size, views, scans, epochs = 16, 8, 4, 1",
}


def pictures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("number", REDUCED)
def test_a_notebook_runs_and_draws_its_pictures(number, tmp_path):
    (path,) = (path for path in NOTEBOOKS if path.name.startswith(number))
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    (parameters,) = (
        cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])
    )
    parameters.source += f"\n{REDUCED[number]}"
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored >= 2
    assert not list(tmp_path.iterdir())


def test_no_notebook_is_left_out():
    assert [path.name[0] for path in NOTEBOOKS] == list(REDUCED)


@pytest.mark.parametrize(
    ("batch", "options"),
    [((), {"materials": 2, "rounds": 9}), ((2, 3), {"rounds": 12}), ((1,), {"method": "fbp"})],
)
def test_a_result_draws_itself(batch, options):
    A = qct.Projector(fan((8, 10), 12))
    images = random_tensor(*batch, 8, 10)
    if len(batch) > 1:
        images[0, 1] = 0  # a slice that takes no round
    png = qct.reconstruct(A(images).to(torch.float32), A, **options)._repr_png_()
    assert len(Image.open(io.BytesIO(png)).convert("L").getcolors()) > 50
