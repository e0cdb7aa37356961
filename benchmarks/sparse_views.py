"""Measured scans from few views: python benchmarks/sparse_views.py [SCAN ...] [--figure FILE]

Each cell is the distance from FBP of the other views; see real_scans.py. Needs QCT_DATA.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

from common import print_table, timed
from matplotlib.figure import Figure
from real_scans import SCANS, sparse_scan
from torch import Tensor

TITLES = ("Reference", "FBP, Hann", "Tuned TV", "qubo", "prior=builtin")
_ZOOM = 3  # the figure shows this part of the side, around the object's centre of mass


def rows(names: Sequence[str], shown: dict[str, list[Tensor]]) -> Iterator[tuple[Any, ...]]:
    for name in names:
        for stride in SCANS[name][2]:
            scan = sparse_scan(name, stride)
            tv, weight = scan.tuned_tv()
            ours, seconds = timed(scan.image)
            unchecked = timed(lambda scan=scan: scan.image(cross_validate=False))[1]
            images = [scan.image("fbp", filter="hann"), tv, ours, scan.image(prior="builtin")]
            views = scan.projector.geometry.views
            shown[f"{name}, {views} views"] = [scan.reference, *images]
            distances = [scan.distance(image) for image in images]
            lead = distances[2] / distances[1] - 1
            cells = (f"{distance:.3f}" for distance in distances)
            cost = 1 - unchecked / seconds
            yield name, views, *cells, f"{lead:+.1%}", f"{weight:.3g}", f"{cost:.0%}"


def draw(shown: dict[str, list[Tensor]], file: str) -> None:
    figure = Figure((3 * len(TITLES), 3 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), len(TITLES), squeeze=False)
    for line, (name, images) in zip(grid, shown.items(), strict=True):
        reference, half = images[0], len(images[0]) // _ZOOM // 2
        row, col = (reference > reference.max() / 3).nonzero().float().mean(0).int().tolist()
        part = slice(max(0, row - half), row + half), slice(max(0, col - half), col + half)
        high = float(reference[part].quantile(0.999))
        for axes, title, image in zip(line, TITLES, images, strict=True):
            axes.imshow(image[part], cmap="gray", vmin=0, vmax=high, interpolation="nearest")
            axes.set(title=title, xticks=[], yticks=[])
        line[0].set_ylabel(name)
    figure.savefig(file)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", help=f"any of {', '.join(SCANS)}; by default all")
    parser.add_argument("--figure", help="also draw the images, zoomed in")
    asked, images = parser.parse_args(), {}
    header = ("Scan", "Views", *TITLES[1:], "Against TV", "TV's weight", "Cross-validation's time")
    print_table(header, rows(asked.scans or SCANS, images))
    if asked.figure:
        draw(images, asked.figure)
