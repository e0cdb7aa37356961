"""Cone beams under a memory limit: python benchmarks/slabs.py large|tenfold [--rounds N]

`large` is a cube in a cone of 28°, with the limit and then without. `tenfold` is a volume of
`--slices`, and then one of ten times as many, both in a cone of 3.6°. The limit is on the address
space, like `ulimit -v`. It needs Linux.
"""

import argparse
import json
import math
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from common import in_new_process, print_table

import qct_torch as qct
from qct_torch.scans import save_scan

NOISE = 0.002  # of the largest line integral


def scanner(slices: int, side: int, views: int, distance: float) -> qct.ConeBeam:
    return qct.ConeBeam(
        shape=(slices, side, side),
        angles=np.arange(views) * 2 * np.pi / views,
        bins=side,
        detector_rows=math.ceil(slices / (1 - side / 2 / distance)),
        bin_size=2.0,
        source_distance=distance,
        detector_distance=distance,
    )


def phantom_slice(index: int, side: int) -> torch.Tensor:
    """A rod with a lattice of beads and voids, whose detail does not depend on its height."""
    x = (torch.arange(side) + 0.5) / side - 0.5
    waves = torch.sin(31 * x) * torch.sin(23 * x[:, None] + 1) * math.sin(37 * index / side + 1)
    rod = torch.hypot(x, x[:, None]) < 0.44
    return rod * (1 + (waves > 0.4).float() - (waves < -0.6).float())


def write_scan(path: Path, geometry: qct.ConeBeam) -> None:
    slices, side, _ = geometry.shape
    volume = torch.stack([phantom_slice(index, side) for index in range(slices)])
    rays = qct.Projector(geometry, "strip")(volume)
    draws = torch.randn(rays.shape, generator=torch.Generator().manual_seed(0))
    save_scan(path, rays + NOISE * rays.max() * draws, geometry)


def rows(geometry: qct.ConeBeam, limits: list[float], keys: list[str]) -> Iterator[tuple[Any, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(write_scan, scan := Path(folder, "scan.npz"), geometry)
        for gigabytes in limits:
            yield "×".join(map(str, geometry.shape)), gigabytes, *measured(scan, gigabytes, keys)


def measured(scan: Path, gigabytes: float, keys: list[str]) -> tuple[Any, ...]:
    with tempfile.TemporaryDirectory() as folder:
        out, began = Path(folder, "out"), time.perf_counter()
        command = [sys.executable, "-m", "qct_torch", "reconstruct", scan, f"out={out}", *keys]
        child = subprocess.Popen(command, stdout=sys.stderr)
        if math.isfinite(gigabytes):
            resource.prlimit(child.pid, resource.RLIMIT_AS, (int(gigabytes * 1e9),) * 2)
        peak, seconds = watched(child.pid), time.perf_counter() - began
        record = json.loads((out / "run.json").read_text())
        pages = enumerate(tifffile.memmap(out / "image.tif", mode="r"))
        error = np.mean([np.mean((p - phantom_slice(at, len(p)).numpy()) ** 2) for at, p in pages])
    return (
        ", ".join(f"{key} {value}" for key, value in record["slabs"].items()),
        f"{seconds / 60:.1f}",
        f"{peak / 1e9:.2f}",
        f"{10 * math.log10(4 / error):.2f}",
    )


def watched(pid: int) -> int:
    """Wait for a process, and give its peak resident bytes. `getrusage` would give its parent's."""
    peak = 0
    while not (ended := os.wait4(pid, os.WNOHANG))[0]:
        found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
        peak = 1024 * int(found[1]) if found else peak
        time.sleep(0.1)
    if ended[1]:
        raise SystemExit("qct reconstruct failed")
    return peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("claim", choices=("large", "tenfold"))
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--slices", type=int, default=64)
    parser.add_argument("--views", type=int, default=60)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--rounds", type=int, help="method.rounds; by default until it settles")
    parser.add_argument("--core", help="batch; by default the limit sets it", default="auto")
    asked = parser.parse_args()
    heights = [asked.side] if asked.claim == "large" else [asked.slices, 10 * asked.slices]
    keys = [f"batch={asked.core}", *[f"method.rounds={asked.rounds}"] * (asked.rounds is not None)]
    away = 2.0 if asked.claim == "large" else 16.0  # the source, in heights of the volume
    scans = (scanner(height, asked.side, asked.views, away * height) for height in heights)
    header = ("Volume", "Limit, GB", "Slabs", "Minutes", "Peak resident GB", "PSNR")
    limits = [asked.gigabytes, *[math.inf] * (asked.claim == "large")]
    print_table(header, (row for scan in scans for row in rows(scan, limits, keys)))
