"""Which variant of a command its file and its keys ask for, before any config is composed."""

import os
from collections.abc import Sequence
from pathlib import Path

from qct_torch.config import load_config

# The config and the module of each variant of a command.
CONFIGS = {"compare_folder": "compare", "compare_pairs": "compare_scan", "inspect": "reconstruct"}
MODULES = {"compare_scan": "compare", "compare_pairs": "compare_folder"}


def variant_of(command: str, file: str, overrides: Sequence[str]) -> str:
    """Its module or config: `qct compare` takes an image, a folder of them, or a scan."""
    if command != "compare" or not os.path.exists(file):  # noqa: PTH110 - Path's raises if long
        return command
    from qct_torch.data.lodopab import observations_in
    from qct_torch.scans.formats.readers import is_surely_a_scan

    keys = {item.partition("=")[0] for item in overrides}
    scan_keys = load_config("scan", "default").keys() - load_config("case", "paper").keys()
    if "units=physical" not in overrides:
        scan_keys.add("pixel_size")
    if "case=lodopab" in overrides and ("truth" in keys or observations_in(Path(file))):
        return "compare_folder"
    if "truth" in keys:
        return "compare_pairs"
    if keys & scan_keys or is_surely_a_scan(Path(file)):
        return "compare_scan"
    is_volume = {"beam=cone", "volume=true"} & {item.lower() for item in overrides}
    return "compare_folder" if Path(file).is_dir() and not is_volume else command
