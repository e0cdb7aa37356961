"""Images, built-in samples and simulated scans."""

from qct_torch.data.images import read_image
from qct_torch.data.samples import SAMPLES, load_image
from qct_torch.data.simulation import PEAK, Case, simulate

__all__ = ["PEAK", "SAMPLES", "Case", "load_image", "read_image", "simulate"]
