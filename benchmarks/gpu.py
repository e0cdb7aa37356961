"""A GPU beside the CPU, on built-in samples: python benchmarks/gpu.py [--device cuda:1]"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from common import print_table, psnr, timed

import qct_torch as qct
from qct_torch.data import simulate

# The sample, the keys of its scan, the slices in a batch, and the method's options.
WORK: dict[str, tuple[str, dict[str, Any], int, dict[str, Any]]] = {
    "A fan": ("head", {}, 1, {}),
    "With the learned prior": ("head", {}, 1, {"prior": "builtin"}),
    "With an uncertainty map": ("head", {}, 1, {"uncertainty": True}),
    "16 fans": ("head", {}, 16, {}),
    "16 parallel slices": ("head", {"beam": "parallel"}, 16, {}),
    "A cone of half the side": ("phantom3d", {}, 1, {}),
}


def rows(device: torch.device, side: int) -> Iterator[tuple[Any, ...]]:
    for name, (sample, keys, slices, options) in WORK.items():
        size = side // 2 if sample == "phantom3d" else side
        case = simulate(sample, "clinical", size=size, views=max(12, size // 6), **keys)
        batch, cells = case.sinogram.expand(slices, *case.sinogram.shape), []
        for y in (batch, batch.to(device)):
            run = partial(qct.reconstruct, y, case.projector, **options)
            run(rounds=1)  # compile, and check the library
            if y.is_cuda:
                torch.cuda.reset_peak_memory_stats(device)
            result, seconds = timed(lambda run=run: run().to("cpu"))
            cells.append((f"{psnr(result.image[0], case.truth):.2f}", len(result.history), seconds))
        peak = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else 0
        scores, rounds, (on_cpu, on_device) = zip(*cells, strict=True)
        times = f"{on_device:.2f}", f"{on_device / on_cpu:.2f}"
        yield name, *scores, *rounds, *times, f"{peak / 1e9:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--side", type=int, default=256)
    arguments = parser.parse_args()
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA GPU")
    header = ("CPU, dB", "GPU, dB", "CPU, rounds", "GPU, rounds", "Seconds", "Over the CPU's")
    print_table(("Work", *header, "torch's peak, GB"), rows(arguments.device, arguments.side))
