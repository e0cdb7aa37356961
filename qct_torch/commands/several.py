"""Several scans in one command. Each gets a process of its own, so that no crash spreads."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from qct_torch.commands import sweeps
from qct_torch.runs.folder import RECORD
from qct_torch.runs.invocation import Invocation

_INTERRUPTED = 130


def run_in_turn(command: str, scans: Sequence[str], arguments: Sequence[str]) -> int:
    """Returns the exit code. With `out=`, a repeat skips the scans that are finished."""
    keys = {key: value for key, _, value in (item.partition("=") for item in arguments)}
    shared = [item for item in arguments if not item.startswith("out=")]
    names, failed = _folder_names(scans), []
    for number, (scan, name) in enumerate(names.items(), 1):
        print(f"Scan {number} of {len(names)}: {scan}", flush=True)
        own, out = [], None
        if keys.get("out", "null") != "null":
            out = Path(os.path.expanduser(keys["out"].strip("'\""))) / name  # noqa: PTH111
            own = [f"out={out}"]
            asked = sweeps.identity(command, Invocation(scan, out, keys, {}), shared)
            if keys.get("overwrite", "").lower() != "true" and sweeps.is_finished(out, asked):
                print(f"{out} is finished, and is skipped", flush=True)
                continue
        code = subprocess.call([sys.executable, "-m", "qct_torch", command, scan, *shared, *own])
        if code == _INTERRUPTED:
            return code
        if code:
            failed.append(scan)
        elif out and (out / RECORD).exists():
            sweeps.mark_finished(out, asked)
    if failed:
        raise ValueError(f"{len(failed)} of {len(names)} scans failed: {', '.join(failed)}")
    return 0


def _folder_names(scans: Sequence[str]) -> dict[str, str]:
    """The shortest of each path's stem, its name and its last parts that tells them all apart."""
    places = {Path(os.path.abspath(scan)): scan for scan in scans}  # noqa: PTH100 - links keep their names
    choices = [[path.name if path.is_dir() else path.stem for path in places]]
    for depth in range(1, max(len(path.parts) for path in places)):
        choices.append(["_".join(path.parts[1:][-depth:]) for path in places])
    numbered = [f"{number}_{path.name}" for number, path in enumerate(places, 1)]
    distinct = (own for own in choices if len({*map(str.casefold, own)}) == len(places))
    return dict(zip(places.values(), next(distinct, numbered), strict=True))
