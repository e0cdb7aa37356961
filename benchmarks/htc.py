"""The HTC2022 limited-angle scans through `qct reconstruct`, beside thresholded peers.

Needs QCT_DATA. Each run is a process of its own, so its time and memory are those a user sees.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import print_table
from scipy.io import loadmat

import qct_torch as qct


def mcc(labels: np.ndarray, truth: np.ndarray) -> float:
    return float(np.corrcoef(labels.ravel() > 0, truth.ravel() > 0)[0, 1])


def ours(path: Path, *keys: str) -> tuple[np.ndarray, float, float]:
    """The labels, the seconds and the peak memory in GB."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "qct_torch", "reconstruct", path, "materials=2", *keys]
        began = time.perf_counter()
        process = subprocess.Popen([*command, f"out={out}"], stdout=subprocess.DEVNULL)
        usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - began
        return tifffile.imread(Path(out) / "labels.tif"), seconds, usage.ru_maxrss * 1024 / 1e9


def best_threshold(path: Path, truth: np.ndarray, method: str) -> float:
    """The peers' threshold is tuned against the truth."""
    scan = qct.load_scan(path, size=128, binning=4)
    image = qct.reconstruct(scan.sinogram, qct.Projector(scan.geometry, "strip"), method).image
    enlarged = np.kron(image.numpy(), np.ones((4, 4)))
    return max(mcc(enlarged > level, truth) for level in np.linspace(0.004, 0.03, 14))


def main() -> None:
    folder = Path(os.environ["QCT_DATA"]) / "htc2022"
    paths = sorted(folder.glob("*_limited.mat"))
    # First, while this process is small.
    runs = [(ours(path), ours(path, "prior=builtin")) for path in paths]
    rows = []
    for path, pair in zip(paths, runs, strict=True):
        reference = path.with_name(path.name.replace("limited", "recon_fbp_seg"))
        truth = loadmat(reference)["reconFullFbpSeg"]
        peers = [best_threshold(path, truth, method) for method in ("fbp", "qubo")]
        labels, seconds, memory = zip(*pair, strict=True)
        rows.append([*peers, *(mcc(each, truth) for each in labels), *seconds, max(memory)])
    names = [*(path.stem.split("_")[1] for path in paths), "mean"]
    print_table(
        [
            "Scan",
            "FBP",
            "`qubo`, thresholded",
            "`materials=2`",
            "With the prior",
            "Seconds",
            "With it",
            "GB",
        ],
        (
            [name, *(f"{score:.3f}" for score in row[:4]), *(f"{size:.1f}" for size in row[4:])]
            for name, row in zip(names, [*rows, list(np.mean(rows, 0))], strict=True)
        ),
    )


if __name__ == "__main__":
    main()
