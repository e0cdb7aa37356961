"""FBP of a full-size slice, beside algotom's on the CPU: python benchmarks/fbp.py"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from algotom.rec.reconstruction import fbp_reconstruction
from common import print_table, timed
from foam import error, foam
from torch import Tensor

import qct_torch as qct

REPEATS = 3
ALGOTOM_FILTERS = {"ramp": None, "hann": "hann"}


def ours(sinogram: Tensor, geometry: qct.ParallelBeam, filter: str) -> Tensor:
    return qct.reconstruct(sinogram, qct.Projector(geometry), method="fbp", filter=filter).image


def algotom(sinogram: Tensor, geometry: qct.ParallelBeam, filter: str) -> np.ndarray:
    return fbp_reconstruction(
        sinogram.numpy(),
        (geometry.bins - 1) / 2,
        np.array(geometry.angles),
        filter_name=ALGOTOM_FILTERS[filter],
        apply_log=False,
        gpu=False,
    )


def rows() -> Iterator[tuple[Any, ...]]:
    sinogram, geometry, truth = foam()
    for method in (ours, algotom):  # compile
        method(*foam(64, 48)[:2], "ramp")
    for name in ALGOTOM_FILTERS:
        (image, seconds), (peer, peer_seconds) = (
            timed(partial(method, sinogram, geometry, name), REPEATS) for method in (ours, algotom)
        )
        times = (f"{value:.2f}" for value in (seconds, peer_seconds, seconds / peer_seconds))
        wrong, peer_wrong = error(image, truth), error(peer, truth)
        yield name, *times, *(f"{value:.3f}" for value in (wrong, peer_wrong, wrong / peer_wrong))


if __name__ == "__main__":
    print_table(("Filter", "Seconds", "algotom", "Ratio", "Error", "algotom", "Ratio"), rows())
