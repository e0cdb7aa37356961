"""LoDoPaB-CT's protocol on two slices: python benchmarks/lodopab.py [--prior FILE ...]"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import tifffile
from cases import data_folder
from common import print_table

from qct_torch.comparing.evaluation import evaluate
from qct_torch.data import simulate

SUBJECTS = ("chest_lungdx0002", "abdomen_crlm1006")


def rows(priors: list[str]) -> Iterator[tuple[Any, ...]]:
    stacks = [tifffile.imread(data_folder() / f"corpus/test/{name}.tif") for name in SUBJECTS]
    for views in (200, 1000):
        cases = [simulate(stack[len(stack) // 2], "lodopab", views=views) for stack in stacks]
        unweighted = [replace(case, weights=None) for case in cases]
        runs = [({"name": "fbp", "filter": "hann"}, cases), ("qubo", unweighted), ("qubo", cases)]
        runs += [({"name": "qubo", "prior": prior}, cases) for prior in priors]
        scores = ((evaluate(case, method).scores["psnr"] for case in own) for method, own in runs)
        yield views, *(", ".join(f"{each:.2f}" for each in pair) for pair in scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prior", nargs="+", default=["builtin"])
    priors = parser.parse_args().prior
    header = ("Views", "`fbp`", "`qubo`", "With counts as weights")
    print_table((*header, *(f"And `prior={prior}`" for prior in priors)), rows(priors))
