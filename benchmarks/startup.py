"""A whole `qct reconstruct` of a 32-bin scan beside `import torch`: python benchmarks/startup.py"""

import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import torch
from common import print_table

import qct_torch as qct
from qct_torch.scans import save_scan

REPEATS = 5
COMMANDS = {
    "import torch": ["-c", "import torch"],
    "qct reconstruct": ["-m", "qct_torch", "reconstruct", "scan.npz"],
}


def clocks() -> np.ndarray:
    """Wall time, and the CPU time of finished children, which a busy machine disturbs less."""
    return np.array([time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])])


def seconds(arguments: list[str], folder: str) -> np.ndarray:
    before = clocks()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return clocks() - before


def main() -> None:
    geometry = qct.ParallelBeam(shape=(32, 32), angles=np.arange(18) * np.pi / 18, bins=32)
    disc = (100 - (torch.arange(32) - 15.5) ** 2).clamp(min=0).sqrt().expand(18, 32)
    with tempfile.TemporaryDirectory() as folder:
        save_scan(f"{folder}/scan.npz", disc, geometry)
        # The commands take turns. The first turn fills the kernels' cache, and is left out.
        turns = [[seconds(each, folder) for each in COMMANDS.values()] for _ in range(REPEATS + 1)]
    medians = np.median(turns[1:], axis=0)
    print_table(
        ["Command", "Wall (s)", "CPU (s)", "Wall ratio", "CPU ratio"],
        (
            [name, *(f"{value:.2f}" for value in (*times, *times / medians[0]))]
            for name, times in zip(COMMANDS, medians, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
