"""D-Wave's paid solvers."""

from qct_torch.solvers.dwave.machines import HybridSolver, QpuSolver

__all__ = ["HybridSolver", "QpuSolver"]
