"""svmbir as a method of `qct compare`: PYTHONPATH=benchmarks qct compare --config-dir benchmarks"""

import math
import tempfile
from pathlib import Path

import torch
from svmbir_peer import PRIORS, reconstructed

from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.rounds.job import Job

_MATRICES = tempfile.TemporaryDirectory()


@declares(
    takes=(), volumes=False, tuning=Tuning((Dial("gain", lambda *_: 2),), {"form": (*PRIORS,)})
)
def svmbir(job: Job, *, form: str, gain: float) -> torch.Tensor:
    scan, cache = job.projector.geometry.to_dict(), Path(_MATRICES.name)
    setting = {"sharpness": math.log2(gain), **PRIORS[form]}
    images = (reconstructed(rays.numpy(), scan, cache, **setting) for rays in job.sinogram)
    return torch.stack([torch.tensor(image) for image in images])
