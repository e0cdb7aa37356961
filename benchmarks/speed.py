"""Time and memory of the default method: python benchmarks/speed.py [large] [batch] [scaling]"""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from cases import clinical, data_folder
from common import print_table, psnr, timed
from svmbir_peer import run_svmbir

import qct_torch as qct
from qct_torch.data import simulate

SVMBIR = {"snr_db": 40, "T": 0.1, "p": 1.1, "sharpness": 1}
SCALING_ROUNDS = 10


def measure(sinogram: torch.Tensor, geometry: Any, **options: Any) -> dict[str, Any]:
    A = qct.Projector(geometry, "strip")
    run = partial(qct.reconstruct, sinogram, A, **options)
    _, first = timed(run)
    result, seconds = timed(run)
    return {
        "image": result.image.numpy(),
        "first": first,
        "seconds": seconds,
        "peak": peak_gigabytes(),
        "entries": int(torch.from_numpy(A.matrix.tiles.entries).count_nonzero()),
    }


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's peak
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(*arguments: Any, **options: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments, **options).result()


def large() -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for name in ("abdomen", "head"):
            file = data_folder() / "slices" / f"{name}.dcm"
            case = simulate(file, "clinical", size=512, views=60)
            ours = in_new_process(case.sinogram, case.projector.geometry)
            grid = [SVMBIR | {"sharpness": sharpness} for sharpness in (0, 1, 2)]
            images, seconds = run_svmbir(case.sinogram[None], case.projector.geometry, grid)
            scores = [psnr(torch.tensor(image[0]), case.truth) for image in images]
            built = min(seconds[1:])
            yield (
                *(name, f"{psnr(torch.tensor(ours['image']), case.truth):.2f}"),
                " / ".join(f"{score:.2f}" for score in scores),
                *(f"{ours['seconds']:.1f}", f"{built:.1f}", f"{ours['seconds'] / built:.2f}"),
                *(f"{ours['first']:.1f}", f"{seconds[0]:.1f}", f"{ours['peak']:.2f}"),
            )

    quality = ("Slice", "qubo (dB)", "svmbir at sharpness 0 / 1 / 2")
    times = ("qubo (s)", "svmbir (s)", "Ratio", "First run (s)", "svmbir's first")
    print_table((*quality, *times, "Peak (GB)"), rows())


def batch() -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for size, views in ((128, 30), (512, 60)):
            truths, _, A = clinical(size, views)
            images = torch.cat([truths.rot90(turn, (1, 2)) for turn in range(4)] + [truths.mT] * 2)
            clean = A(images[:16])
            y = clean + 0.002 * clean.amax((1, 2), keepdim=True) * torch.randn_like(clean)
            for part in (y, y[0]):
                qct.reconstruct(part, A, rounds=1)
            together = qct.reconstruct(y, A).seconds
            alone = sum(qct.reconstruct(sinogram, A).seconds for sinogram in y)
            yield f"{size}², {views}", f"{together:.1f}", f"{alone:.1f}", f"{together / alone:.2f}"

    print_table(("Size, views", "Batch of 16 (s)", "16 single runs (s)", "Ratio"), rows())


def scaling() -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for size, views in ((256, 60), (512, 60), (1024, 152)):
            case = simulate("head", "clinical", size=size, views=views)
            sinogram, geometry = case.sinogram, case.projector.geometry
            del case
            run = in_new_process(sinogram, geometry, rounds=SCALING_ROUNDS, tolerance=0)
            yield (
                *(f"{size}², {views}", f"{run['entries'] / 1e6:.0f}"),
                f"{run['first'] - run['seconds']:.1f}",
                f"{run['seconds'] / SCALING_ROUNDS:.3f}",
                f"{run['seconds'] / SCALING_ROUNDS / run['entries'] * 1e9:.1f}",
                f"{run['peak']:.2f}",
            )

    costs = ("Building (s)", "Round (s)", "ns an entry and round", "Peak (GB)")
    print_table(("Size, views", "Entries (millions)", *costs), rows())


if __name__ == "__main__":
    torch.manual_seed(0)
    parts = {"large": large, "batch": batch, "scaling": scaling}
    for part in sys.argv[1:] or parts:
        parts[part]()
