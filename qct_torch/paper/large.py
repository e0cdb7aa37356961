"""The phantom on a larger grid."""

from qct_torch.paper import claims
from qct_torch.paper.report import Section
from qct_torch.paper.scores import gallery, score_table
from qct_torch.paper.study import HYBRID, METHOD, PHANTOM, PUBLISHED, PaperScan, Study
from qct_torch.reconstruction.api import build_qubo
from qct_torch.reports.tables import Cell, Table

_VIEWS = 20
_RIVALS = ("fbp", "sart")


def run(study: Study) -> Section:
    scan = PaperScan(PHANTOM, study.large_size, _VIEWS)
    rows = {name: study.baseline(scan, name) for name in (*_RIVALS, "tv_pdhg", claims.CONVERGED_TV)}
    rows |= {METHOD: study.qubo(scan), HYBRID: study.on_hybrid(scan)}
    cases = {scan.sample: rows}
    return Section(
        title="Larger image",
        notes=[
            f"{scan}, with {scan.case.projector.geometry.bins} detector bins: the paper's 100 do "
            f"not cover {PUBLISHED['large_size']} unit pixels. The published scores are those of "
            "its best runs, and its count of terms is rounded. The two TV rows are our addition."
        ],
        tables=[
            score_table("Quality", "Method", rows, PUBLISHED["large"]["scores"]),
            _problem_size(study, scan),
        ],
        figures={str(scan): gallery(scan, rows)},
        claims=[
            claims.leads(
                "The method still works at this size, and beats FBP and SART",
                cases,
                METHOD,
                _RIVALS,
            ),
            claims.leads_converged_tv(cases),
            claims.hybrid_agrees(cases),
        ],
    )


def _problem_size(study: Study, scan: PaperScan) -> Table:
    problem = build_qubo(scan.case.sinogram, scan.case.projector, method=study.method(METHOD))
    counts = {
        "Active pixels": problem.num_variables // problem.encoding.bits,
        "Variables": problem.num_variables,
        "Quadratic terms": int(problem.coefficients().quadratic.count_nonzero()),
    }
    published = PUBLISHED["large"]["qubo"]
    cells = {name: [Cell(f"{count:,}", f"{published[name]:,}")] for name, count in counts.items()}
    return Table("The first round's QUBO", ["Size", "Count"], cells)
