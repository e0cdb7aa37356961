import gc
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import MagicMock

import pytest


@pytest.fixture(scope="session")
def qct_data() -> Path:
    """The folder of public CT data, which is not part of the repository."""
    folder = os.environ.get("QCT_DATA")
    if not folder:
        pytest.skip("QCT_DATA is not set")
    return Path(folder)


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests of locks and resuming, where drawing would take most of the time."""
    from matplotlib.figure import Figure

    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, *args, **keys: save(Figure(), *args, **keys))


@pytest.fixture
def without_torchvision(monkeypatch):
    """deepinv imports it, but its physics never calls it."""
    if not find_spec("torchvision"):
        import torchmetrics  # noqa: F401  It must not find the stand-in.

        parts = "datasets datasets.folder datasets.utils transforms transforms.functional utils"
        for name in ("torchvision", *(f"torchvision.{part}" for part in parts.split())):
            monkeypatch.setitem(sys.modules, name, MagicMock())


def pytest_collection_finish():
    """Or the collector searches the libraries' million objects over and over."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")
