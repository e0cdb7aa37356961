"""Methods on the same scans, and solvers on the same rounds."""

from qct_torch.comparing.contest import compare
from qct_torch.comparing.solvers import compare_solvers
from qct_torch.comparing.withheld import withhold

__all__ = ["compare", "compare_solvers", "withhold"]
