"""Time and memory: python benchmarks/speed.py [large] [full] [batch] [sweep]"""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import tifffile
import torch
from cases import clinical, data_folder
from common import in_new_process, peak_gigabytes, print_table, psnr, timed
from fbp import algotom
from foam import error, foam
from svmbir_peer import PRIORS, run_svmbir

import qct_torch as qct
from qct_torch.data import simulate


def measure(sinogram: torch.Tensor, geometry: Any) -> dict[str, Any]:
    small = qct.Projector(qct.ParallelBeam(shape=(8, 8), angles=[0, 1], bins=8), "strip", "native")
    qct.reconstruct(small(torch.ones(8, 8)), small)  # loads the kernels
    A = qct.Projector(geometry, "strip")
    run = partial(qct.reconstruct, sinogram, A)
    _, first = timed(run)
    result, seconds = timed(run, repeats=3)
    return {
        "image": result.image.numpy(),
        "first": first,
        "seconds": seconds,
        "peak": peak_gigabytes(),
    }


def large() -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for name in ("abdomen", "head"):
            file = data_folder() / "slices" / f"{name}.dcm"
            case = simulate(file, "clinical", size=512, views=60)
            ours = in_new_process(measure, case.sinogram, case.projector.geometry)
            grid = [PRIORS["edges"] | {"sharpness": sharpness} for sharpness in (0, 1, 2)]
            images, seconds = run_svmbir(case.sinogram, case.projector.geometry, grid)
            scores = [psnr(torch.tensor(image), case.truth) for image in images]
            built = min(seconds[1:])
            yield (
                *(name, f"{psnr(torch.tensor(ours['image']), case.truth):.2f}"),
                " / ".join(f"{score:.2f}" for score in scores),
                *(f"{ours['seconds']:.1f}", f"{built:.1f}", f"{ours['seconds'] / built:.2f}"),
                *(f"{ours['first']:.1f}", f"{ours['first'] / built:.2f}", f"{ours['peak']:.2f}"),
            )

    quality = ("Slice", "qubo (dB)", "svmbir at sharpness 0 / 1 / 2")
    times = ("qubo (s)", "svmbir (s)", "Ratio", "New geometry (s)", "Ratio")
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


def full() -> None:
    """The whole command on a Data Exchange file, which states all that it needs."""
    sinogram, geometry, truth = foam()
    algotom(*foam(64, 48)[:2], "ramp")
    image, peer_seconds = timed(partial(algotom, sinogram, geometry, "ramp"), repeats=3)
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(Path(folder, "foam.h5"), "w") as file:
            file["exchange/data"] = sinogram[:, None].numpy()
            file["exchange/theta"] = geometry.angles
        run = in_new_process(command, ["reconstruct", f"{folder}/foam.h5", f"out={folder}/out"])
        wrong = error(tifffile.imread(Path(folder, "out/image.tif")), truth)
    seconds, peer_wrong = run["seconds"], error(image, truth)
    times = (f"{value:.1f}" for value in (seconds, peer_seconds, seconds / peer_seconds))
    errors = (f"{value:.3f}" for value in (wrong, peer_wrong, wrong / peer_wrong))
    header = ("Seconds", "algotom's FBP", "Ratio", "Error", "FBP's", "Ratio", "Peak (GB)")
    print_table(header, [(*times, *errors, f"{run['peak']:.2f}")])


def command(arguments: list[str]) -> dict[str, Any]:
    _, seconds = timed(partial(subprocess.run, [sys.executable, "-m", "qct_torch", *arguments]))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    return {"seconds": seconds, "peak": peak}


def one_sweep(size: int, views: int) -> dict[str, Any]:
    sinogram, geometry, _ = foam(size, views)
    A, solver = qct.Projector(geometry, "strip", "native"), {"name": "anneal", "warm_sweeps": 1}
    result = qct.reconstruct(sinogram, A, solver=solver, rounds=2)
    fourier = qct.Projector(geometry, "strip", "fourier")
    seconds = {
        "sweep": result.history[-1]["solver_seconds"],
        "forward": timed(partial(A, result.image + 1))[1],
        "adjoint": timed(partial(A.adjoint, sinogram))[1],
        "fourier": timed(partial(fourier, result.image), repeats=3)[1],
        "its adjoint": timed(partial(fourier.adjoint, sinogram), repeats=3)[1],
    }
    return {key: 1e9 * value / size**2 / views for key, value in seconds.items()} | {
        "peak": peak_gigabytes()
    }


def sweep() -> None:
    sizes = ((256, 188), (512, 375), (1024, 750), (2048, 1500))
    print_table(
        ("Size, views", "Sweep (ns a pixel and view)", "A", "Aᵀ", "Fourier A", "Aᵀ", "Peak (GB)"),
        (
            (
                f"{size}², {views}",
                *(f"{x:.3g}" for x in in_new_process(one_sweep, size, views).values()),
            )
            for size, views in sizes
        ),
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    parts = {"large": large, "full": full, "batch": batch, "sweep": sweep}
    for part in sys.argv[1:] or parts:
        parts[part]()
