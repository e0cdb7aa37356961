"""The CPU's inner loops, compiled by numba."""

from qct_torch.kernels import cache_folder, notice

cache_folder.ensure()
notice.install()
