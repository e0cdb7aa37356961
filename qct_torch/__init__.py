"""CT reconstruction from few views or a narrow arc by a sequence of QUBOs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qct_torch import released

__version__ = "0.2.0"
released.install()

# Imported on first use, so that `qct --help` does not wait for torch.
_HOMES = {
    "Anchor": "qubo.graph",
    "ConeBeam": "geometry",
    "DenoiserPrior": "priors.reweighted",
    "FanBeam": "geometry",
    "Graph": "qubo.graph",
    "LearnedPrior": "priors.network",
    "Operator": "operators.operator",
    "ParallelBeam": "geometry",
    "Projector": "operators.projector",
    "QuadraticPrior": "priors.reweighted",
    "Qubo": "qubo.problem",
    "QuboLayer": "learning.layer",
    "Reconstruction": "reconstruction.result",
    "Scan": "scans.scan",
    "VectorBeam": "orbits",
    "build_qubo": "reconstruction.api",
    "fbp": "operators.fbp",
    "geometry_from_astra": "operators.external.conversion",
    "geometry_from_tomosipo": "operators.external.conversion",
    "load_scan": "scans.source",
    "reconstruct": "reconstruction.api",
    "solve": "solvers.api",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from qct_torch.geometry import ConeBeam, FanBeam, ParallelBeam
    from qct_torch.learning.layer import QuboLayer
    from qct_torch.operators.external.conversion import geometry_from_astra, geometry_from_tomosipo
    from qct_torch.operators.fbp import fbp
    from qct_torch.operators.operator import Operator
    from qct_torch.operators.projector import Projector
    from qct_torch.orbits import VectorBeam
    from qct_torch.priors.network import LearnedPrior
    from qct_torch.priors.reweighted import DenoiserPrior, QuadraticPrior
    from qct_torch.qubo.graph import Anchor, Graph
    from qct_torch.qubo.problem import Qubo
    from qct_torch.reconstruction.api import build_qubo, reconstruct
    from qct_torch.reconstruction.result import Reconstruction
    from qct_torch.scans.scan import Scan
    from qct_torch.scans.source import load_scan
    from qct_torch.solvers.api import solve


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
