"""The method without its prior or its balancing, with and without the active mask."""

from typing import Any

from torch import Tensor

from qct_torch.data import PEAK
from qct_torch.paper import claims
from qct_torch.paper.report import Section
from qct_torch.paper.scores import gallery, score_table
from qct_torch.paper.study import PUBLISHED, Study
from qct_torch.reports.metrics import psnr

_VARIANTS: dict[str, dict[str, Any]] = {
    "no prior": {"prior": False},
    "no balance": {"balance": False},
    "full": {},
}


def run(study: Study) -> Section:
    scan = study.phantom
    masked, unmasked = (
        {
            label: study.qubo(scan, seeds=study.variant_seeds, mask=mask, **variant)
            for label, variant in _VARIANTS.items()
        }
        for mask in (True, False)
    )
    rows = masked | {f"{label}, no mask": runs for label, runs in unmasked.items()}
    start = masked["full"][0].start
    assert start is not None
    return Section(
        title="Ablation",
        notes=[f"{scan} (seeds: {study.variant_seeds}).", _cost_of_mask(scan.case.truth, start)],
        tables=[score_table("Quality", "Variant", rows, PUBLISHED["ablation"])],
        figures={"Images by variant": gallery(scan, rows)},
        claims=[
            claims.leads(statement, {scan.sample: runs}, "full", [rival], from_paper=runs is masked)
            for statement, runs, rival in (
                ("The prior improves the image", masked, "no prior"),
                ("Balancing improves the image", masked, "no balance"),
                ("Without the mask, the prior improves the image", unmasked, "no prior"),
                ("Without the mask, balancing improves the image", unmasked, "no balance"),
            )
        ],
    )


def _cost_of_mask(truth: Tensor, start: Tensor) -> str:
    note = "The method's mask holds at zero every pixel that is zero in the start image."
    lost = int(((start <= 0) & (truth > 0)).sum())
    if not lost:
        return f"{note} Here it drops no pixel of the object."
    return (
        f"{note} Here it drops {lost} of the object's pixels, so no solver can exceed "
        f"{psnr(truth * (start > 0), truth, PEAK):.2f} dB, which can hide what the other parts do. "
        "The rows without the mask are our addition."
    )
