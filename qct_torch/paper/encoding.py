"""One fixed set of grey levels against intervals that move."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import wasserstein_distance

from qct_torch.paper import claims
from qct_torch.paper.claims import Claim
from qct_torch.paper.report import Section
from qct_torch.paper.scores import gallery, score_table
from qct_torch.paper.study import PUBLISHED, Study

_FIXED_BITS = (2, 3, 4, 5)
_DYNAMIC = "dynamic 2-bit"
_WHOLE_IMAGE_AREA = 1500  # of a bubble, in points²


def run(study: Study) -> Section:
    scan = study.phantom
    fixed = {f"fixed {bits}-bit": study.qubo(scan, "qubo_fixed", bits=bits) for bits in _FIXED_BITS}
    rows = fixed | {_DYNAMIC: study.qubo(scan, bits=2)}
    values = {label: runs[0].image.numpy(force=True).ravel() for label, runs in rows.items()}
    truth = scan.case.truth.numpy(force=True).ravel()
    return Section(
        title="Fixed against dynamic encoding",
        notes=[f"The paper does not name this experiment's case. Ours is {scan}."],
        tables=[score_table("Quality", "Encoding", rows, PUBLISHED["encoding"])],
        figures={
            "Images by encoding": gallery(scan, rows),
            "Grey-level occupancy": _occupancy_figure(values | {"truth": truth}),
        },
        claims=[
            claims.leads(
                "Two dynamic bits beat two to five fixed bits",
                {scan.sample: rows},
                _DYNAMIC,
                list(fixed),
            ),
            claims.rises("Each further fixed bit gives a better image", fixed),
            _matches_histogram(values, truth),
        ],
    )


def _matches_histogram(values: Mapping[str, np.ndarray], truth: np.ndarray) -> Claim:
    distances = {label: wasserstein_distance(pixels, truth) for label, pixels in values.items()}
    dynamic = distances.pop(_DYNAMIC)
    best = min(distances, key=distances.__getitem__)
    return Claim(
        "Dynamic encoding comes nearest to the true distribution of grey levels",
        claims.holds_if(dynamic < distances[best]),
        f"Wasserstein distance in grey levels: {dynamic:.2f} against {distances[best]:.2f} "
        f"for {best}.",
    )


def _occupancy_figure(values: Mapping[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    axes = figure.subplots()
    labels = []
    for row, (label, pixels) in enumerate(values.items()):
        levels, counts = np.unique(pixels.round(), return_counts=True)
        areas = _WHOLE_IMAGE_AREA * counts / len(pixels)
        axes.scatter(levels, np.full(len(levels), row), s=areas, alpha=0.7, linewidths=0.5)
        labels.append(f"{label}\n{len(levels)} levels")
    axes.set_yticks(range(len(labels)), labels)
    axes.set(
        title="Grey-level occupancy: a bubble's area is its share of the pixels",
        xlabel="Grey level",
        ylim=(len(labels) - 0.4, -0.6),
    )
    return figure
