"""A region of interest beside the whole image: python benchmarks/region.py"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import print_table, psnr, timed

import qct_torch as qct
from qct_torch.data import simulate

_BATCH = 16  # slices for FBP, as qct reconstruct takes them
# The sample, its side, the case's keys and the method's.
CASES = (
    ("abdomen", 512, {"views": 60}, {}),
    ("abdomen", 512, {"views": 60}, {"prior": "builtin"}),
    ("head", 512, {"views": 360}, {}),
    ("head", 512, {"views": 720}, {"method": "fbp"}),
    ("phantom3d", 96, {"views": 45}, {}),
)


def rows() -> Iterator[tuple[Any, ...]]:
    for name, side, keys, options in CASES:
        case = simulate(name, "clinical", size=side, **keys)
        box = np.s_[side // 4 : side // 2, side // 2 : side * 3 // 4]
        y = case.sinogram.expand(_BATCH, -1, -1) if "method" in options else case.sinogram
        run = partial(qct.reconstruct, y, case.projector, **options)
        (part, quick), (whole, slow) = (timed(partial(run, region=own), 3) for own in (box, None))
        scores = (psnr(own, case.truth[..., *box]) for own in (whole.image[..., *box], part.image))
        yield name, side, keys["views"], options, *(f"{own:.2f}" for own in (*scores, quick / slow))


if __name__ == "__main__":
    print_table(("Image", "Side", "Views", "Options", "Whole (dB)", "Region (dB)", "Time"), rows())
