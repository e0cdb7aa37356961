"""Give numba a folder for compiled kernels where the package and the home are read-only."""

import atexit
import os
import shutil
import tempfile
import warnings

import numba


def ensure() -> None:
    try:
        numba.njit(cache=True)(_probe)
    except RuntimeError:
        # A new folder, since numba would load pickles from one that another user had prepared.
        os.environ["NUMBA_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="qct-kernels-")
        numba.config.reload_config()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        warnings.warn(
            "Compiled kernels cannot be kept, as the package and the home folder are read-only. "
            "Set NUMBA_CACHE_DIR to a writable folder, or every run will compile them again.",
            stacklevel=2,
        )


def _probe() -> None:
    pass
