"""The report: one self-contained HTML page, and its text and tables as Markdown."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import yaml
from matplotlib.figure import Figure

from qct_torch import __version__
from qct_torch.paper.claims import Claim
from qct_torch.paper.study import PUBLISHED
from qct_torch.reports.figures import save_figure
from qct_torch.reports.metrics import SSIM_VARIANT
from qct_torch.reports.tables import Cell, Table, markdown_text


@dataclass(frozen=True)
class Section:
    """What one experiment found."""

    title: str
    notes: Sequence[str]
    tables: Sequence[Table]
    figures: Mapping[str, Figure]  # by description
    claims: Sequence[Claim]


@dataclass(frozen=True)
class Report:
    sections: Mapping[str, Section]  # by experiment
    departures: Sequence[str]
    config: Mapping[str, Any]

    def write_html(self, path: Path) -> None:
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters["data_uri"] = _data_uri
        template = (files(__package__) / "report.html").read_text(encoding="utf-8")
        page = environment.from_string(template).render(
            sections=self.sections,
            warning=self._warning(),
            introduction=_introduction(),
            config=yaml.safe_dump(dict(self.config), sort_keys=False, allow_unicode=True),
        )
        path.write_text(page, encoding="utf-8")

    def write_markdown(self, path: Path) -> None:
        blocks = ["# The paper's experiments"]
        blocks += map(markdown_text, filter(None, [self._warning(), *_introduction()]))
        for section in self.sections.values():
            blocks += [f"## {section.title}", *map(markdown_text, section.notes)]
            blocks += [table.markdown() for table in (*section.tables, _verdicts(section.claims))]
        path.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")

    def _warning(self) -> str:
        if not self.departures:
            return ""
        return (
            f"This run changes the settings ({', '.join(self.departures)}), "
            "so its verdicts are not a test of the paper."
        )


def _introduction() -> list[str]:
    pairs = "; ".join(f"{ours} for {theirs}" for ours, theirs in PUBLISHED["stand_ins"].items())
    return [
        f"Measured with qct-torch {__version__}. Numbers in parentheses are those published by "
        f"{PUBLISHED['credit']}.",
        f"The paper's images are not available to us, so our samples stand in: {pairs}. Compare "
        "the order of the methods and the gaps between them, more than single values.",
        "± is the standard deviation over seeds, or over solver calls. A difference within the "
        "two deviations together is inconclusive. PSNR and NRMSE are relative to 255. "
        f"SSIM is from {SSIM_VARIANT}.",
    ]


def _verdicts(claims: Sequence[Claim]) -> Table:
    rows = {}
    for claim in claims:
        label = claim.statement + ("" if claim.from_paper else " (our check)")
        rows[label] = [Cell(claim.verdict), Cell(claim.evidence)]
    return Table("Claims", ["Claim", "Verdict", "Evidence"], rows)


def _data_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    save_figure(figure, buffer)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
