"""Bring what is known or found of the scanner into a job."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qct_torch.calibration.api import calibrated
from qct_torch.calibration.overview import reader_of
from qct_torch.kernels.lanes import slices_last
from qct_torch.operators.projector import Projector
from qct_torch.rounds.job import Job

Found = dict[str, dict[str, Any]]


def with_blur(A: Any, blur: float | None) -> Any:
    if blur is None:
        return A
    if not isinstance(A, Projector):
        raise ValueError("blur= needs a Projector. Build an Operator's blur into its functions.")
    return A.kept_for(replace(A.geometry, blur=blur))


def with_calibration(job: Job, flaws: Sequence[str]) -> tuple[Job, list[Found]]:
    """Each scan of a batch is calibrated alone. One that needs nothing keeps its very rays."""
    scans, found = [*zip(job.sinogram, job.weights, strict=True)], []
    for at, (rays, weights) in enumerate(scans if flaws else ()):
        corrections = calibrated(read := reader_of(rays, weights), job.projector.geometry, flaws)
        found.append(corrections.found)
        if corrections.kept:
            corrected = corrections.applied(read, np.arange(corrections.rows))
            scans[at] = corrected[0].view_as(rays), corrected[1].view_as(rays)
    if any(own["kept"] for each in found for own in each.values()):
        sinogram, weights = (slices_last(torch.stack(own)) for own in zip(*scans, strict=True))
        job = replace(job, sinogram=sinogram, weights=weights)
    return job, found or [{}]


def by_flaw(found: list[Found]) -> Found:
    """A batch's records as one, with None where a scan lacks a value."""
    keys = {name: dict.fromkeys(key for each in found for key in each[name]) for name in found[0]}
    return {
        name: {key: [each[name].get(key) for each in found] for key in keys[name]} for name in keys
    }
