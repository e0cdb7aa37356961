"""Trained and untrained networks on corpus/test: python benchmarks/networks.py [METHOD ...]

Needs QCT_DATA. Networks and scores are kept in --out, so the same command goes on after a kill.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cases import NOISE, data_folder
from common import print_table

from qct_torch.cli import main
from qct_torch.comparing import compare
from qct_torch.comparing.case_files import images_in
from qct_torch.comparing.tuning import tuned
from qct_torch.config import load_config
from qct_torch.data import Case, simulate

TRAINED_FOR = {"size": 64, "views": 18}
CASES = {
    "As trained": {},
    "5× the noise": {"noise": 5 * NOISE},
    "A 120° arc": {"arc": 120},
    "36 parallel views": {"beam": "parallel", "views": 36},
}
# A CPU without bfloat16 emulates it, far more slowly than it computes in float32.
_PRECISION = "bf16-mixed" if torch.cpu.get_capabilities().get("avx512_bf16") else "32-true"
# The limit on the time ends a training, and includes simulating its scans.
_ALIKE = f"scans=1000 phantom_share=0.2 epochs=1000 trainer.precision={_PRECISION}"
TRAININGS = {
    "unet": "model=unet reuse=6 learning_rate=1.5e-3",
    "learned_pd": "model=learned_pd reuse=4 learning_rate=1.5e-3",
    "prior": "warm_epochs=1 reuse=10 renewals=3 learning_rate=2e-3",
}
# One slice that is not scored tunes pnp and these. They take a minute a run, so in factors of 3.
DIALS = {"dip": "tv_weight", "gaussian": "lambda_tv", "spener": "lambda_prior"}
OTHERS = {"builtin": {"name": "qubo", "prior": "builtin"}}
METHODS = ("fbp", "pnp", *DIALS, "qubo", *TRAININGS, *OTHERS)


def trained(name: str, out: Path, minutes: int) -> dict[str, Any]:
    if not (out / name / "run.json").exists():
        keys = [f"{key}={value}" for key, value in TRAINED_FOR.items()]
        keys += [*_ALIKE.split(), *TRAININGS[name].split(), f"trainer.max_time=00:00:{minutes}:00"]
        if main(["train", str(data_folder() / "corpus/train"), *keys, f"out={out / name}"]):
            raise SystemExit(f"Training {name} failed")
    if name == "prior":
        return {"name": "qubo", "prior": str(out / name / "prior.pt")}
    return {"name": name, "checkpoint": str(out / name / "model.pt")}


def tuned_apart(name: str, case: Case) -> dict[str, Any]:
    def psnr(method: dict[str, Any]) -> float:
        return compare({"": case}, [method]).rows[0]["psnr"]

    if name not in DIALS:
        found = tuned({"name": name}, psnr, case.sinogram, case.projector.geometry)
        return {"name": name, **found.options}

    def setting(step: int) -> dict[str, Any]:
        return {"name": name, DIALS[name]: load_config("method", name)[DIALS[name]] * 3.0**step}

    score = cache(lambda step: psnr(setting(step)))
    best, last = 0, None
    while best != last:
        last, best = best, max(range(best - 1, best + 2), key=score)
    return setting(best)


def scores(name: str, keys: dict[str, Any], out: Path, minutes: int) -> dict[str, Any]:
    scan = partial(simulate, case="clinical", **TRAINED_FOR | keys)
    method = OTHERS.get(name, {"name": name})
    if name in TRAININGS:
        method = trained(name, out, minutes)
    elif name in ("pnp", *DIALS):
        method = tuned_apart(name, scan(data_folder() / "slices/chest.dcm"))
    makers = images_in(data_folder() / "corpus/test", scan, False).makers
    found = compare({subject: case() for subject, case in makers.items()}, [method], tune=True)
    return {
        "method": method,
        **{key: [row[key] for row in found.rows] for key in ("psnr", "seconds")},
    }


def rows(names: list[str], out: Path, minutes: int) -> Iterator[tuple[Any, ...]]:
    out.mkdir(parents=True, exist_ok=True)
    for name in names:
        found = []
        for at, keys in enumerate(CASES.values()):
            if not (file := out / f"{name}-{at}.json").exists():
                file.write_text(json.dumps(scores(name, keys, out, minutes)))
            found.append(json.loads(file.read_text()))
        means = (f"{np.mean(each['psnr']):.2f}" for each in found)
        yield name, *means, f"{np.median(found[0]['seconds']):.2g}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help=f"any of {', '.join(METHODS)}; by default all")
    parser.add_argument("--minutes", type=int, default=10, help="of training for each network")
    parser.add_argument("--out", type=Path, default=Path("outputs/networks"))
    asked = parser.parse_args()
    warnings.filterwarnings("ignore", "Of a file with several slices")
    print_table(
        ("Method", *CASES, "Seconds"), rows(asked.methods or METHODS, asked.out, asked.minutes)
    )
