"""Measured scans against their references: python benchmarks/measured.py"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from cases import data_folder
from common import print_table
from scipy.io import loadmat

import qct_torch as qct
from qct_torch.scans import Scan

SART_PASSES = (2, 5, 20)


def reconstructed(scan: Scan, A: qct.Projector, method: str, **options: Any) -> torch.Tensor:
    return qct.reconstruct(scan.sinogram, A, method, weights=scan.weights, **options).image


def distance(image: torch.Tensor, reference: torch.Tensor) -> float:
    return float((image - reference).norm() / reference.norm())


def tooth_rows(folder: Path, binning: int) -> Iterator[tuple[Any, ...]]:
    """The all-view FBP has no prior, so as a reference it does not favour ours."""
    full = qct.load_scan(folder / "tooth.h5", slices=0, binning=binning)
    A = qct.Projector(full.geometry, "strip")
    references = [reconstructed(full, A, method) for method in ("fbp", "qubo")]
    sparse = qct.load_scan(folder / "tooth.h5", slices=0, binning=binning, views="::6")
    A = qct.Projector(sparse.geometry, "strip")
    runs: dict[str, tuple[str, dict[str, int]]] = {"qubo": ("qubo", {}), "fbp": ("fbp", {})}
    for passes in SART_PASSES:
        runs[f"sart, {passes} passes"] = ("sart", {"iterations": passes * A.geometry.views})
    for name, (method, options) in runs.items():
        image = reconstructed(sparse, A, method, **options)
        yield (name, *(f"{distance(image, reference):.3f}" for reference in references))


def disc_rows(folder: Path) -> Iterator[tuple[Any, ...]]:
    scan = qct.load_scan(folder / "htc2022/htc2022_ta_full.mat")
    stored = loadmat(folder / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    reference = torch.tensor(stored / scan.geometry.pixel_size).float()
    acrylic = loadmat(folder / "htc2022/htc2022_ta_full_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
    # Not every view sees the corners, and the reference has a false 0.006/mm there.
    seen = torch.hypot(*torch.meshgrid(2 * [torch.linspace(-1, 1, 512)], indexing="ij")) < 1
    A = qct.Projector(scan.geometry, "strip")
    yield ("reference", f"{reference[acrylic].mean():.5f}", "", "")
    for method in ("fbp", "qubo"):
        image = reconstructed(scan, A, method)
        turned = [side.rot90(turns) for side in (image, image.T) for turns in range(4)]
        own, *others = (distance(candidate[seen], reference[seen]) for candidate in turned)
        yield (method, f"{image[acrylic].mean():.5f}", f"{own:.3f}", f"{min(others):.3f}")


if __name__ == "__main__":
    data = data_folder()
    for binning in (1, 4):
        header = (f"Every sixth view, binning={binning}", "To all-view fbp", "To all-view qubo")
        print_table(header, tooth_rows(data, binning))
    print_table(("ta", "Acrylic (1/mm)", "Distance", "Turned or mirrored"), disc_rows(data))
