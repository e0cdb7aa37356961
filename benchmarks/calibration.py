"""A scanner's flaws, with and without `calibrate`: python benchmarks/calibration.py [PART ...]

Scores are PSNR over the truth's maximum, after fitting one factor. Needs QCT_DATA.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import tifffile
import torch
from cases import SLICES, data_folder
from common import print_table, timed
from real_scans import SCANS, cupping, cylinder, sparse_scan, whole_scan
from torch import Tensor

import qct_torch as qct
from qct_torch.comparing import withhold
from qct_torch.data import Case, simulate
from qct_torch.data.images import AIR_HU

Rows = Iterator[tuple[Any, ...]]
# Gains too small to matter keep the four rays a bin of a flawed scan.
FLAWLESS = {"spectrum": None, "scatter": 0, "wobble": 0, "ring_gains": 1e-9}
_SHARP = {"detector_blur": 0, "crosstalk": 0}


def score(image: Tensor, truth: Tensor) -> float:
    fitted = image * (image * truth).sum() / image.square().sum()
    return float(10 * torch.log10(truth.max() ** 2 / (fitted - truth).square().mean()))


def run(case: Case, **options: Any) -> qct.Reconstruction:
    return qct.reconstruct(case.sinogram, case.projector, weights=case.weights, **options)


def kept(result: qct.Reconstruction) -> str:
    return ", ".join(name for name, own in result.calibration.items() if own["kept"]) or "none"


def shift_error(result: qct.Reconstruction, case: Case) -> float:
    """In bins. The wobble is the simulation's first draw, less what would move the object."""
    angles = np.array(case.projector.geometry.angles)
    drawn = 0.5 * np.random.default_rng(0).standard_normal(len(angles))
    waves = np.stack([np.cos(angles), np.sin(angles)], 1)
    wobble = drawn - waves @ np.linalg.lstsq(waves, drawn)[0]
    return float(np.sqrt(np.mean((result.calibration["shifts"].get("bins", 0) - wobble) ** 2)))


def compared(images: dict[str, Any], **keys: Any) -> Rows:
    table = []
    for name, image in images.items():
        clean, flawed = (
            simulate(image, "scanner", **_SHARP | own | keys) for own in (FLAWLESS, {})
        )
        results = [
            run(case, calibrate=is_on) for case in (clean, flawed) for is_on in (False, True)
        ]
        scores = [score(result.image, clean.truth) for result in results]
        seconds = [result.seconds for result in results]
        table.append(
            [
                *scores,
                shift_error(results[3], flawed),
                seconds[1] / seconds[0],
                seconds[3] / seconds[2],
            ]
        )
        yield name, *(f"{value:.2f}" for value in table[-1]), kept(results[1]), kept(results[3])
    yield "Mean", *(f"{value:.2f}" for value in np.mean(table, 0)), "", ""


def tuned_on() -> Rows:
    return compared({name: data_folder() / "slices" / f"{name}.dcm" for name in SLICES})


def held_out() -> Rows:
    stacks = {f.stem: tifffile.imread(f) for f in sorted(data_folder().glob("corpus/test/*.tif"))}
    pages = {name: stack.reshape(-1, *stack.shape[-2:]) for name, stack in stacks.items()}
    return compared({name: own[len(own) // 2].clip(min=AIR_HU) for name, own in pages.items()})


def cone() -> Rows:
    chest = tifffile.imread(data_folder() / "volumes/chest.tif").clip(min=AIR_HU)
    return compared({"chest": chest, "phantom3d": "phantom3d"}, size=[24, 96, 96])


def measured() -> Rows:
    """Each run calibrates from its own views. The second reference is calibrated from all."""
    for name, (*_, strides) in SCANS.items():
        for stride in strides:
            scan = sparse_scan(name, stride)
            mended = sparse_scan(whole_scan(name, calibrate=True), stride)
            solve = partial(qct.reconstruct, scan.sinogram, scan.projector, weights=scan.weights)
            (plain, before), (ours, after) = (
                timed(partial(solve, calibrate=on)) for on in (False, True)
            )
            distances = (
                f"{judge.distance(own.image):.3f}"
                for judge in (scan, mended)
                for own in (plain, ours)
            )
            views = scan.projector.geometry.views
            yield name, views, *distances, f"{after / before:.2f}", kept(ours)


def flatness() -> Rows:
    for name in ("quail", "disc"):
        scans = (whole_scan(name, calibrate=on) for on in (False, True))
        images = (qct.fbp(own.sinogram, qct.Projector(own.geometry, "strip")) for own in scans)
        yield name, *(f"{cupping(image):.1%}" for image in images)


def against_tv() -> Rows:
    """The cylinder from 30 views. The reference and the withheld views are those of each run."""
    scans = {on: cylinder(binning=4, calibrate=on) for on in (False, True)}
    runs = [(False, weight) for weight in (0.013, 0.032, 0.08, 0.2, 0.5, 0)] + [(True, 0)]
    for is_on, weight in runs:
        sparse, withheld = sparse_scan(scans[is_on], 4), withhold(scans[is_on], "::4").scored
        image = sparse.tv(weight) if weight else sparse.image()
        name = f"TV, {weight}" if weight else "qubo"
        yield name, is_on, f"{sparse.distance(image):.3f}", f"{withheld.error(image):.3f}"


_SIMULATED = (
    *("Image", "Flawless", "Calibrated", "Four flaws", "Calibrated", "Error of the shifts"),
    *("Time, flawless", "Time, flawed", "Kept, flawless", "Kept, flawed"),
)
_DISTANCES = "Distance", "Calibrated", "From the calibrated reference", "Calibrated"
PARTS = {
    "slices": (tuned_on, _SIMULATED),
    "test": (held_out, _SIMULATED),
    "cone": (cone, _SIMULATED),
    "measured": (measured, ("Scan", "Views", *_DISTANCES, "Time", "Kept")),
    "cupping": (flatness, ("Scan", "Cupping of FBP", "Calibrated")),
    "cylinder": (against_tv, ("Method", "Calibrated", "Distance", "Withheld error")),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    run(simulate("head", "scanner"), calibrate=True)  # loads the kernels
    for part in parser.parse_args().parts or PARTS:
        rows, header = PARTS[part]
        print_table(header, rows())
