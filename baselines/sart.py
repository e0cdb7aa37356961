"""SART as a method of its own: the start image of the paper's method."""

from torch import Tensor

from qct_torch.checks import flag, whole
from qct_torch.methods.sart import Sart
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.rounds.job import Job

_UPDATES = Dial("iterations", lambda _, scan: 4 * scan.views, is_whole=True, most=20_000)


@declares(by_view=True, true_shapes=True, tuning=Tuning((_UPDATES,)))
def sart(job: Job, *, iterations: int, nonnegative: bool) -> Tensor:
    iterations, clamp = whole("iterations", iterations), flag("nonnegative", nonnegative)
    return Sart(job.sinogram.detach(), job.projector, job.weights).run(iterations, job.start, clamp)
