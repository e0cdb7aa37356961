import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def qct_data() -> Path:
    """The folder of public CT data, which is not part of the repository."""
    folder = os.environ.get("QCT_DATA")
    if not folder:
        pytest.skip("QCT_DATA is not set")
    return Path(folder)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")
