"""Log a row for each slice of a volume. The usual CSV file needs no Lightning."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


def check_log(choices: Any) -> None:
    """Raise before long work if `trainer.loggers` could not be made after it."""
    if choices not in ([], ["csv"]):
        from qct_torch.learning.trainer import check_loggers

        check_loggers(choices)


def write_log(rows: Sequence[Mapping[str, float]], choices: Any, log_dir: str) -> None:
    if choices == ["csv"]:
        with (Path(log_dir) / "metrics.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, sorted({"step"}.union(*rows)))
            writer.writeheader()
            writer.writerows({**row, "step": index} for index, row in enumerate(rows))
    elif choices:
        from qct_torch.learning.trainer import make_loggers

        for logger in make_loggers(choices, log_dir):
            for index, row in enumerate(rows):
                logger.log_metrics(dict(row), index)
            logger.finalize("success")
