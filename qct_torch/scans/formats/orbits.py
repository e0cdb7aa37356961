"""What the circular orbits of laboratory scanners have in common."""

from typing import Any

import numpy as np

# No vendor publishes these signs, so the data have the last word on them.
UNVERIFIED = ("direction", "offset", "tilt")


def orbit(degrees: np.ndarray) -> dict[str, Any]:
    """The geometry keys for these views, less a last one that only closes the turn."""
    turned = abs(degrees[-1] - degrees[0])
    if len(degrees) > 2 and abs(turned - 360) < turned / len(degrees) / 4:
        degrees = degrees[:-1]
    return {"angles": degrees, "angle_unit": "degrees"}
