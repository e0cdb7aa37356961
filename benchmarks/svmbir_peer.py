"""svmbir on a clinical case. It is timed in a process that has OpenMP to itself."""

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
import svmbir

PRIORS = {"edges": {"T": 0.1, "p": 1.1}, "tv": {"T": 0.01, "p": 1.0}, "soft": {"T": 1.0, "p": 1.2}}


def run_svmbir(
    sinogram: Any, geometry: Any, settings: Sequence[Mapping[str, float]]
) -> tuple[np.ndarray, list[float]]:
    """An image and its seconds for each setting. The first time includes the matrix."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "sinogram.npy"), sinogram)
        asked = json.dumps([geometry.to_dict(), settings])
        subprocess.run([sys.executable, __file__, folder, asked], check=True)
        with np.load(Path(folder, "result.npz")) as result:
            return result["images"], result["seconds"].tolist()


def reconstructed(
    sinogram: np.ndarray, scan: Mapping[str, Any], cache: Path, **setting: float
) -> np.ndarray:
    """For a fan beam in unit pixels, whose `scan` is its `to_dict()`."""
    distance = scan["source_distance"] + scan["detector_distance"]
    return svmbir.recon(
        sinogram[:, None, ::-1],
        np.array(scan["angles"]),
        geometry="fan-flat",
        dist_source_detector=distance,
        magnification=distance / scan["source_distance"],
        delta_channel=scan["bin_size"],
        delta_pixel=1,
        roi_radius=max(scan["shape"]),
        num_rows=scan["shape"][1],
        num_cols=scan["shape"][0],
        snr_db=40,
        num_threads=int(os.environ.get("OMP_NUM_THREADS", 2)),
        verbose=0,
        svmbir_lib_path=str(cache),
        **setting,
    )[0].T


def _main(folder: Path, scan: Mapping[str, Any], settings: Sequence[Mapping[str, float]]) -> None:
    sinogram, images, seconds = np.load(folder / "sinogram.npy"), [], []
    for setting in settings:
        began = time.perf_counter()
        images.append(reconstructed(sinogram, scan, folder, **setting))
        seconds.append(time.perf_counter() - began)
    np.savez(folder / "result.npz", images=images, seconds=seconds)


if __name__ == "__main__":
    _main(Path(sys.argv[1]), *json.loads(sys.argv[2]))
