"""Where the solver matters: python benchmarks/hard_cases.py [objects|variants|images]"""

import contextlib
import csv
import io
import shlex
import statistics
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from common import print_table

from qct_torch.cli import main

SOLVERS = ("blind", "greedy", "anneal", "anneal_long")
NAMED = ("binary_12", "arc_12", "binary_32", "arc_32", "binary_64")
MATERIALS = "method=qubo materials=[0,255]"
IMPERFECT = "fine_grid=true noise=0.005"
VARIANTS = (MATERIALS, IMPERFECT, f"{IMPERFECT} {MATERIALS}")
TERNARY = "ternary size=24 views=6 beam=parallel kernel=strip bins=36 bin_size=1"
FOUR_LEVELS = "method=qubo_fixed method.bits=2 method.x_max=382.5 method.mask=false"
ISING = "method.epsilon=10000 method.lambda_prior=0.5"
IMAGES = ("shepp_logan", "abdomen", "spine", "head")
ON_IMAGES = (
    "method=qubo_fixed",
    "method=qubo_paper",
    "method=qubo_paper method.r_init=100",
    "method=qubo_paper arc=30",
    "method=qubo",
    "method=qubo arc=30 method.tolerance=0",
    "method=qubo case=clinical size=64 views=6",
    "method=qubo case=clinical size=64 arc=30",
)
SEEDS = "'seed=range(100,120)'"  # the cases were chosen on seeds 0 to 7


def swept(arguments: str) -> list[dict[str, str]]:
    """The rows of sweep.csv."""
    shared = "solvers=[anneal,anneal_long] instances=1 repeats=1 max_written=0 backend=matrix -m"
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        if main(["solvers", *shlex.split(f"{arguments} {shared}"), f"out={out}"]):
            sys.exit(1)
        return list(csv.DictReader(Path(out, "sweep.csv").read_text().splitlines()))


def score(rows: list[dict[str, str]]) -> str:
    """The mean share of wrong pixels and how many objects have none, or else the mean PSNR."""
    if not all(row.get("wrong") for row in rows):
        return f"{statistics.fmean(float(row['psnr']) for row in rows):.1f} dB"
    shares = [float(row["wrong"]) for row in rows]
    return f"{statistics.fmean(shares):.1%} ({shares.count(0)})"


def table(cases: Iterable[str], over: Iterable[str]) -> Iterator[list[str]]:
    for case in cases:
        rows = [row for part in over for row in swept(f"{part} {case}")]
        yield [case, *(score([row for row in rows if row["solver"] == own]) for own in SOLVERS)]


PARTS = {
    "objects": table([*NAMED, f"{TERNARY} {FOUR_LEVELS} {ISING}"], [SEEDS]),
    "variants": table((f"{name} {keys}" for name in NAMED[2:4] for keys in VARIANTS), [SEEDS]),
    "images": table(ON_IMAGES, IMAGES),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print_table([part, *SOLVERS], PARTS[part])
