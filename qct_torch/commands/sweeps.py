"""What the jobs of a sweep share: which of them are finished, and their one table."""

import json
import math
import zlib
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

from qct_torch.comparing.pooling import pooled, pooled_table, sweep_figure
from qct_torch.comparing.summary import Row
from qct_torch.files import written_together, written_whole
from qct_torch.inputs import State, first_changed
from qct_torch.reports.figures import save_figure
from qct_torch.reports.tables import Cell, Table, write_rows
from qct_torch.runs.folder import RECORD
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.resume import stamps
from qct_torch.store import load_record, save_record

FORMAT_VERSION = 1
TABLE, SUMMARY, FIGURE = "sweep.csv", "sweep_summary.csv", "sweep.png"
_JOB = "job.json"
_COMPARED = {"compare": "method", "solvers": "solver"}


def identity(command: str, job: Invocation, overrides: list[str]) -> dict[str, Any]:
    """What was asked of a job, and the state of the files that it names."""
    folder = Path(job.file)
    inside = sorted(folder.iterdir()) if job.file and folder.is_dir() else []
    files = filter(Path.is_file, [*job.inputs, *inside])
    values = dict(item.lstrip("+").partition("=")[::2] for item in overrides)
    values.pop("overwrite", None)
    return {"command": command, "input": job.file, "values": values, "files": stamps(files, str)}


def is_finished(out: Path, asked: Mapping[str, Any]) -> bool:
    stored = _stored(out)
    is_same = bool(stored) and all(stored.get(key) == value for key, value in asked.items())
    return is_same and not first_changed(stored.get("read", {}))


def mark_finished(out: Path, asked: Mapping[str, Any], read: State | None = None) -> None:
    """`read` are the files that its scan turned out to need."""
    save_record(out / _JOB, FORMAT_VERSION, {**asked, "read": read or {}, "result": _stamp(out)})


def publish_table(out: Path, jobs: list[Path]) -> None:
    """A row for each job, or for each method or solver of a comparison."""
    values = [_stored(job)["values"] for job in jobs]
    swept = [key for key in values[0] if len({own.get(key) for own in values}) > 1]
    rows = []
    for job, own in zip(jobs, values, strict=True):
        record = json.loads((job / RECORD).read_text())
        metrics, lead = record.get("metrics") or {}, {"job": job.name}
        lead |= {key: _number(own.get(key, "")) for key in swept}
        if compared := _COMPARED.get(record.get("command")):
            rows += [lead | {compared: label} | scores for label, scores in metrics.items()]
        else:
            rows.append(lead | {k: v for k, v in metrics.items() if not isinstance(v, dict | list)})
    for row in rows:
        if row.get("nrmse") == 0:  # JSON cannot hold an exact image's PSNR
            row["psnr"] = math.inf
    with written_whole(out / TABLE) as aside:
        write_rows(rows, aside)
    leads = ["job", compared] if compared else ["job"]
    keys = list(dict.fromkeys(key for row in rows for key in row if key not in leads))
    cells = {
        " ".join(row[key] for key in leads): [Cell(_shown(row.get(key))) for key in keys]
        for row in rows
    }
    Table(f"The sweep, also in {out / TABLE}", [", ".join(leads), *keys], cells).show()
    _publish_pooled(out, rows, swept, compared)


def _publish_pooled(out: Path, rows: list[Row], swept: list[str], compared: str | None) -> None:
    """The means over the seeds, and the first score against the first other key that is swept."""
    others = [key for key in swept if key != "seed"]
    keys = [*others, *filter(None, [compared])]
    shared = [key for key in rows[0] if all(isinstance(row.get(key), Real) for row in rows)]
    scores = [key for key in shared if key not in swept]
    summary = pooled(rows, keys, scores)
    with written_together(out, (SUMMARY, FIGURE) if scores else ()) as aside:
        if scores:
            score = next((key for key in ("psnr", "withheld_error") if key in scores), scores[0])
            write_rows(summary, aside / SUMMARY)
            points = summary if others else pooled(rows, [*swept, *keys], scores)
            save_figure(
                sweep_figure(points, [*(others or swept), *keys[len(others) :]], score),
                aside / FIGURE,
            )
    if scores and len(summary) < len(rows):
        pooled_table(summary, keys, scores).show()


def _stored(out: Path) -> dict[str, Any]:
    """Empty unless the folder still holds the result that the job left."""
    if not ((out / _JOB).is_file() and (out / RECORD).is_file()):
        return {}
    stored = load_record(out / _JOB, FORMAT_VERSION)
    return stored if stored.get("result") == _stamp(out) else {}


def _stamp(out: Path) -> int:
    return zlib.crc32((out / RECORD).read_bytes())


def _number(text: str) -> Any:
    """Or a spreadsheet would get a negative value as text."""
    with suppress(ValueError):
        if isinstance(value := json.loads(text), int | float) and not isinstance(value, bool):
            return value
    return text


def _shown(value: Any) -> str:
    return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
