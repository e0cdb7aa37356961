"""The phantom from views that span less than half a turn."""

import warnings

from qct_torch.paper import claims
from qct_torch.paper.report import Section
from qct_torch.paper.scores import gallery, score_cell
from qct_torch.paper.study import METHOD, PHANTOM, PUBLISHED, PaperScan, Study
from qct_torch.reports.tables import METRIC_TITLES, Table

_ARCS = (60, 90, 120, 150)
_VIEWS = 18
_RIVALS = ("fbp", "sart", "sart_tv")
_BASELINES = (*_RIVALS, "tv_pdhg", claims.CONVERGED_TV)


def run(study: Study) -> Section:
    scans = {arc: PaperScan(PHANTOM, study.size, _VIEWS, arc) for arc in _ARCS}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scan lacks")  # FBP's; here that is the point
        runs = {
            arc: {name: study.baseline(scan, name) for name in _BASELINES}
            | {METHOD: study.qubo(scan)}
            for arc, scan in scans.items()
        }
    cases = {f"{arc}°": rows for arc, rows in runs.items()}

    def table(metric: str) -> Table:
        cells = {}
        for name in (*_BASELINES, METHOD):
            published = PUBLISHED["limited_angle"].get(name, {})
            cells[name] = [score_cell(runs[a][name], metric, published.get(a, {})) for a in _ARCS]
        return Table(METRIC_TITLES[metric], ["Method", *cases], cells)

    return Section(
        title="Limited angle",
        notes=[f"{PHANTOM} from {_VIEWS} views over each arc. The two TV rows are our addition."],
        tables=[table(metric) for metric in METRIC_TITLES],
        figures={str(scan): gallery(scan, runs[arc]) for arc, scan in scans.items()},
        claims=[
            claims.leads(
                "On each arc the method beats FBP, SART and SART-TV", cases, METHOD, _RIVALS
            ),
            claims.rises(
                "A wider arc gives a better image",
                {arc: rows[METHOD] for arc, rows in cases.items()},
            ),
            claims.leads_converged_tv(cases),
        ],
    )
