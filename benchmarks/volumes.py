"""Volumes, beside their peers: python benchmarks/volumes.py [PART ...] [--peers NAME ...]"""

import argparse
import cProfile
import pstats
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from cases import NOISE
from common import in_new_process, peak_gigabytes, print_table, psnr, timed
from torch import Tensor
from volume_cases import cone_case, stack_case
from volume_peers import PEERS, run_peer

import qct_torch as qct
from qct_torch.kernels.lanes import slices_last
from qct_torch.operators.external.astra_backend import cone_vectors

# mbirjax's best of five settings, tuned on the cone case. mbirtorch gets the same.
MBIR = {"sharpness": 1.0, "q": 1.1, "T": 0.3, "positivity_flag": True, "iterations": 30}
# Centre (x, y, z) and radius in sides of the volume, and the value added.
BALLS = (((0.02, -0.03, 0), 0.4, 1), ((0.15, 0.1, 0.12), 0.1, 1), ((-0.2, 0, -0.15), 0.07, -1))

Rows = Iterator[tuple[Any, ...]]


def ours(rays: Tensor, geometry: Any, **options: Any) -> Tensor:
    return qct.reconstruct(rays, qct.Projector(geometry, "strip"), **options).image


def cone(peers: Sequence[str]) -> Rows:
    truth, rays, geometry = cone_case()
    ours(*balls(24, 12)[1:])  # compile
    volume, own_seconds = timed(partial(ours, rays, geometry))
    own = psnr(volume, truth)
    yield "qct, defaults", f"{own:.2f}", f"{own_seconds:.1f}", "", ""
    for name in (name for name in peers if name != "rtk"):
        peer, seconds = run_peer(name, rays, geometry, **MBIR)
        score = psnr(torch.from_numpy(peer), truth)
        lead, ratio = f"{own - score:+.2f}", f"{own_seconds / seconds:.3f}"
        yield name, f"{score:.2f}", f"{seconds:.1f}", lead, ratio


def stack(peers: Sequence[str]) -> Rows:
    truth, sinograms, geometry = stack_case()
    scores = []
    for name, volume in (("Slice by slice", False), ("volume=True", True)):
        ours(sinograms[:2], geometry, volume=volume)  # compile
        images, seconds = timed(partial(ours, sinograms, geometry, volume=volume))
        scores.append(psnr(images, truth))
        yield name, f"{scores[-1]:.2f}", f"{seconds:.1f}", f"{scores[-1] - scores[0]:+.2f}"


def fdk(peers: Sequence[str], side: int = 256, views: int = 360) -> Rows:
    truth, rays, geometry = balls(side, views)
    places = torch.arange(side) - (side - 1) / 2
    inside = torch.hypot(places, places[:, None]) <= side / 2

    def error(volume: Any) -> str:
        return f"{((torch.as_tensor(volume) - truth) * inside).norm() / truth.norm():.4f}"

    ours(*balls(24, 12)[1:], method="fbp")  # compile
    volume, own_seconds = timed(partial(ours, rays, geometry, method="fbp", filter="ramp"))
    yield "qct", error(volume), f"{own_seconds:.2f}", ""
    if "rtk" in peers:
        peer, seconds = run_peer("rtk", rays, geometry, threads=torch.get_num_threads())
        yield "RTK", error(peer), f"{seconds:.2f}", f"{own_seconds / seconds:.2f}"


def balls(side: int, views: int) -> tuple[Tensor, Tensor, qct.ConeBeam]:
    """A cube with `BALLS` in it, their exact line integrals, and the geometry."""
    cells = side * 5 // 4
    geometry = qct.ConeBeam(
        shape=(side, side, side),
        angles=np.arange(views) * 2 * np.pi / views,
        bins=cells,
        detector_rows=cells,
        bin_size=2.0,
        source_distance=2.0 * side,
        detector_distance=2.0 * side,
    )
    z, y, x = np.ogrid[:side, :side, :side]
    steps, middle = np.arange(cells)[:, None] - (cells - 1) / 2, (side - 1) / 2
    truth, rays = np.zeros(geometry.shape), np.zeros(geometry.sinogram_shape)
    scaled = [(side * np.array(place), side * radius, value) for place, radius, value in BALLS]
    for (a, b, c), radius, value in scaled:
        distance = np.sqrt((x - middle - a) ** 2 + (middle - y - b) ** 2 + (z - middle - c) ** 2)
        truth += value * (radius + 0.5 - distance).clip(0, 1)
    for view, (source, centre, u, v) in enumerate(cone_vectors(geometry).transpose(1, 0, 2)):
        directions = centre - source + steps * u + steps[:, None] * v
        directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        for place, radius, value in scaled:
            miss = ((place - source) ** 2).sum() - (directions @ (place - source)) ** 2
            rays[:, view] += 2 * value * np.sqrt((radius**2 - miss).clip(0))
    return torch.from_numpy(truth).float(), torch.from_numpy(rays).float(), geometry


def products(_: Sequence[str]) -> Rows:
    for side, views in ((64, 90), (128, 180), (256, 360)):
        truth, rays, geometry = balls(side, views)
        A, volume = qct.Projector(geometry, "strip"), slices_last(truth[None] + 1)
        rays = slices_last(rays[None])
        works = partial(A.project, volume), partial(A.backproject, rays), partial(qct.fbp, rays, A)
        seconds = (timed(work, repeats=3)[1] for work in works)  # the first may compile
        yield f"{side}³, {views}", *(f"{1e9 * own / side**3 / views:.2f}" for own in seconds)


def limits(_: Sequence[str]) -> Rows:
    """What the products are up against: a large matrix product, and a copy past all caches."""
    matrix, (source, target) = torch.rand(4096, 4096), torch.ones(2, 2**27)
    seconds = timed(partial(np.matmul, matrix.numpy(), matrix.numpy()), repeats=3)[1]
    copying = timed(partial(target.copy_, source), repeats=5)[1]
    rates = 2 * len(matrix) ** 3 / seconds, 2 * source.nbytes / copying
    yield torch.backends.cpu.get_cpu_capability(), *(f"{rate / 1e9:.0f}" for rate in rates)


def rounds(_: Sequence[str]) -> Rows:
    """The annealer's sweeps count as products, since each walks all columns twice."""
    _, rays, geometry = cone_case()
    for solver in ("anneal", "relax"):
        ours(rays, geometry, solver=solver, rounds=1)  # compile
        with cProfile.Profile() as profile:
            result = qct.reconstruct(rays, qct.Projector(geometry, "strip"), solver=solver)
        spent = pstats.Stats(profile).get_stats_profile().func_profiles
        products = spent["_apply_product"].cumtime
        products += (solver == "anneal") * sum(row["solver_seconds"] for row in result.history)
        yield solver, f"{result.seconds:.1f}", f"{1 - products / result.seconds:.0%}"


def peak_bytes(side: int) -> float:
    _, rays, geometry = balls(side, 30)
    rays += NOISE * rays.max() * torch.randn(rays.shape, generator=torch.Generator().manual_seed(0))
    ours(rays, geometry)
    return 1e9 * peak_gigabytes()


def memory(_: Sequence[str]) -> Rows:
    ours(*balls(24, 12)[1:])  # compile
    small, large = (in_new_process(peak_bytes, side) for side in (128, 256))
    yield f"{small / 1e9:.2f}", f"{large / 1e9:.2f}", f"{(large - small) / (256**3 - 128**3):.0f}"


PARTS = {
    "products": (products, ("Size, views", "A (ns a voxel and view)", "Aᵀ", "FDK")),
    "limits": (limits, ("Vectors", "GFLOP/s in float32", "GB/s read and written")),
    "rounds": (rounds, ("The cone case's solver", "Seconds", "Share that is not products")),
    "memory": (memory, ("Peak at 128³ (GB)", "At 256³", "Bytes for each further voxel")),
    "cone": (cone, ("Cone case", "dB", "Seconds", "Our lead, dB", "Our time over theirs")),
    "stack": (stack, ("Stack case", "dB", "Seconds", "Gain, dB")),
    "fdk": (fdk, ("FDK", "Error", "Seconds", "Our time over theirs")),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part {', '.join(sorted(unknown))}. Valid: {', '.join(PARTS)}")
    print(f"Threads: {torch.get_num_threads()}. JAX takes every core regardless.")
    for part in arguments.parts or PARTS:
        rows, header = PARTS[part]
        print_table(header, rows(arguments.peers))
