"""svmbir on a clinical case, in a process of its own so that it has OpenMP to itself."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def run_svmbir(
    sinograms: Any, geometry: Any, settings: Sequence[Mapping[str, float]]
) -> tuple[np.ndarray, list[float]]:
    """Images (settings, slices, rows, cols) and seconds. The first time includes the matrix."""
    with tempfile.TemporaryDirectory() as folder:
        scan = {"sinograms": sinograms, "angles": geometry.angles, "size": geometry.shape[0]}
        np.savez(Path(folder, "scan.npz"), **scan)
        subprocess.run([sys.executable, __file__, folder, json.dumps(settings)], check=True)
        with np.load(Path(folder, "result.npz")) as result:
            return result["images"], result["seconds"].tolist()


def _main(folder: Path, settings: Sequence[Mapping[str, float]]) -> None:
    import svmbir

    scan = np.load(folder / "scan.npz")
    size, images, seconds = int(scan["size"]), [], []
    fixed = {
        "geometry": "fan-flat",
        "dist_source_detector": 4 * size,
        "magnification": 2,
        "delta_channel": 2,
        "delta_pixel": 1,
        "roi_radius": size,
        "num_rows": size,
        "num_cols": size,
        "num_threads": int(os.environ.get("OMP_NUM_THREADS", 2)),
        "verbose": 0,
        "svmbir_lib_path": str(folder),
    }
    for setting in settings:
        began = time.perf_counter()
        images.append(
            [
                svmbir.recon(sinogram[:, None, ::-1], scan["angles"], **fixed, **setting)[0].T
                for sinogram in scan["sinograms"]
            ]
        )
        seconds.append(time.perf_counter() - began)
    np.savez(folder / "result.npz", images=images, seconds=seconds)


if __name__ == "__main__":
    _main(Path(sys.argv[1]), json.loads(sys.argv[2]))
