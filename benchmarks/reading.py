"""Reading and correcting a full-size slice, beside algotom's FBP: python benchmarks/reading.py"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import print_table, timed
from fbp import algotom
from foam import foam

import qct_torch as qct

REPEATS = 3
BEAM, DARK = 10_000, 100


def forms(sinogram: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
    """The arrays of a .npz file, for each form that the slice may come in."""
    random, bins = np.random.default_rng(0), sinogram.shape[1]
    means = {"data": BEAM * np.exp(-sinogram), "flats": np.full((10, bins), BEAM)}
    means["darks"] = np.zeros((5, bins))
    counts = {name: random.poisson(DARK + mean).astype(np.uint16) for name, mean in means.items()}
    hit = np.where(random.random(sinogram.shape) < 1e-3, np.uint16(65535), counts["data"])
    return {
        "line integrals": {"data": sinogram},
        "counts": counts,
        "counts, 0.1% zingers": counts | {"data": hit},
    }


def rows() -> Iterator[tuple[Any, ...]]:
    sinogram, geometry, _ = foam()
    algotom(*foam(64, 48)[:2], "ramp")  # compile
    _, peer = timed(partial(algotom, sinogram, geometry, "ramp"))
    with tempfile.TemporaryDirectory() as folder:
        for name, arrays in forms(sinogram.numpy()).items():
            np.savez(path := Path(folder) / "scan.npz", **arrays)
            load = partial(qct.load_scan, path, beam="parallel", arc=180)
            given, whole = (timed(partial(load, offset=at), REPEATS)[1] for at in (0, None))
            yield name, *(f"{value:.2f}" for value in (given, whole, peer, whole / peer))


if __name__ == "__main__":
    print_table(("Data", "Seconds, axis given", "Seconds", "algotom's FBP", "Ratio"), rows())
