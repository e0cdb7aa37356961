"""Measured scans: from a lab's files to line integrals, ray weights and a geometry."""

from qct_torch.scans.formats.numpy_files import save_scan
from qct_torch.scans.scan import Scan
from qct_torch.scans.source import ScanSource, load_scan, open_scan

__all__ = ["Scan", "ScanSource", "load_scan", "open_scan", "save_scan"]
