"""`qct inspect` on 1,600 frames of 1000×1000, beside `import torch`. It needs 3.3 GB of disk."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from common import print_table, timed

VIEWS, SIDE, COUNTS, OFFSET = 1600, 1000, 20_000, 7.3
# x, y, z and radius in pixels, and the added attenuation
BALLS = ((10, -20, 0, 380, 0.002), (150, 90, 60, 70, 0.003), (-170, -60, -30, 90, -0.002))
DISTANCE = 4000
KEYS = "beam=cone", "arc=360", f"source_distance={DISTANCE}", "detector_distance=0", "bin_size=1"


def write_scan(folder: Path) -> None:
    """A full turn of a cone beam. Rolled copies of one frame of noise keep it quick."""
    random, line = np.random.default_rng(0), np.arange(SIDE) - (SIDE - 1) / 2
    noise = random.standard_normal((SIDE, SIDE), np.float32)
    across, up = line - OFFSET, line[:, None]
    lengths = np.sqrt(across**2 + up**2 + DISTANCE**2)
    for view in range(-10, VIEWS):
        cos, sin = (wave(2 * np.pi * view / VIEWS) for wave in (np.cos, np.sin))
        depth = np.zeros_like(noise)
        for x, y, z, radius, value in BALLS * (view >= 0):
            right, ahead = x * cos + y * sin, DISTANCE + y * cos - x * sin
            along = (right * across + z * up + ahead * DISTANCE) / lengths
            miss = right**2 + z**2 + ahead**2 - along**2
            depth += 2 * value * np.sqrt((radius**2 - miss).clip(0))
        light = COUNTS * np.exp(-depth)
        frame = light + np.sqrt(light) * np.roll(noise, random.integers(SIDE, size=2), (0, 1))
        frame[400, 300] = frame[650, 720] = 0
        name = f"proj_{view:04}" if view >= 0 else f"flat_{-view}"
        tifffile.imwrite(folder / f"{name}.tif", frame.astype(np.uint16))


def seconds(*arguments: str) -> float:
    return timed(partial(subprocess.run, [sys.executable, *arguments], check=True), 2)[1]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scan, tempfile.TemporaryDirectory() as out:
        write_scan(Path(scan))
        command = "-m", "qct_torch", "inspect", scan, *KEYS, f"out={out}", "overwrite=true"
        peer, ours = seconds("-c", "import torch"), seconds(*command)
    row = f"{ours:.1f}", f"{peer:.1f}", f"{ours / peer:.1f}"
    print_table(("qct inspect (s)", "import torch (s)", "Ratio"), [row])
