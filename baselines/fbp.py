"""Filtered backprojection, for fan and parallel beams."""

import math
import warnings

from torch import Tensor

from qct_torch.methods.traits import Cost, Tuning, declares
from qct_torch.operators.fbp import filtered_backprojection
from qct_torch.operators.ramp import missing_angle
from qct_torch.rounds.job import Job

_NOTABLE_WEDGE = math.radians(2)


@declares(
    takes=(),
    is_direct=True,
    true_shapes=True,
    tuning=Tuning(forms={"filter": ("ramp", "shepp_logan", "cosine", "hann")}),
    cost=lambda _, scan: Cost(images=6 if scan.is_volume else 3, sinograms=12),
)
def fbp(job: Job, *, filter: str = "ramp") -> Tensor:
    geometry = job.projector.geometry
    if (missing := missing_angle(geometry.plane)) > _NOTABLE_WEDGE:
        warnings.warn(
            f"The scan lacks {math.degrees(missing):.0f}° of the arc that FBP needs; "
            "the missing data will show as streaks and shading.",
            stacklevel=2,
        )
    return filtered_backprojection(job.sinogram, geometry, job.weights, filter)
