"""The CPU's inner loops, compiled by numba."""

from qct_torch.kernels import notice

notice.install()
