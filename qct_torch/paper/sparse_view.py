"""Every method on four images, from few views."""

from collections.abc import Mapping

from qct_torch.paper import claims
from qct_torch.paper.claims import CONVERGED_TV, Claim, Verdict
from qct_torch.paper.report import Section
from qct_torch.paper.scores import Spread, cell, gallery, score
from qct_torch.paper.study import HYBRID, METHOD, PUBLISHED, Runs, Study
from qct_torch.reports.tables import METRIC_FORMATS, METRIC_TITLES, Table

_RIVALS = ("fbp", "sart", "cgn", "sart_tv", "tv_pdhg", "gaussian", "spener")
_SMALL_SPREAD = 0.25  # as a fraction of the distance to the nearest baseline

Cases = Mapping[str, Mapping[str, Runs]]


def run(study: Study) -> Section:
    baselines = list(_RIVALS)
    baselines.insert(baselines.index("tv_pdhg") + 1, CONVERGED_TV)
    baselines += [name for name in study.baselines if name not in baselines]
    cases = {
        scan.sample: {
            **{name: study.baseline(scan, name) for name in baselines},
            METHOD: study.qubo(scan, seeds=study.seeds),
            HYBRID: study.on_hybrid(scan),
        }
        for scan in study.sparse_scans
    }
    return Section(
        title="Sparse view",
        notes=[
            f"Cases: {'; '.join(map(str, study.sparse_scans))}.",
            f"{METHOD} is solved by {study.solver['name']} (seeds: {study.seeds}), and {HYBRID} "
            f"is the same method on D-Wave's solver. {CONVERGED_TV} minimises the objective of "
            "tv_pdhg without stopping early; the paper has no such row.",
        ],
        tables=[_table(cases, metric) for metric in METRIC_TITLES],
        figures={str(scan): gallery(scan, cases[scan.sample]) for scan in study.sparse_scans},
        claims=[
            claims.leads(
                "On each image the method beats the seven baselines at the paper's settings",
                cases,
                METHOD,
                _RIVALS,
            ),
            _leads_on_average(cases),
            claims.leads_converged_tv(cases),
            _is_stable(cases),
            claims.hybrid_agrees(cases),
        ],
    )


def _means(cases: Cases, metric: str) -> dict[str, Spread]:
    """Each method that was run, averaged over the images."""
    return {
        name: Spread.across([score(rows[name], metric) for rows in cases.values()])
        for name, runs in next(iter(cases.values())).items()
        if runs
    }


def _published(name: str, column: str, metric: str) -> Spread | None:
    mean, std = (PUBLISHED["sparse_view"].get(row) for row in (name, f"{name}_std"))
    return Spread(mean[column][metric], std[column][metric] if std else None) if mean else None


def _table(cases: Cases, metric: str) -> Table:
    columns = {
        sample: {name: score(runs, metric) for name, runs in rows.items() if runs}
        for sample, rows in cases.items()
    } | {"mean": _means(cases, metric)}
    cells = {
        name: [
            cell(values.get(name), _published(name, column, metric), METRIC_FORMATS[metric])
            for column, values in columns.items()
        ]
        for name in next(iter(cases.values()))
    }
    return Table(METRIC_TITLES[metric], ["Method", *columns], cells)


def _leads_on_average(cases: Cases) -> Claim:
    statement = "On average it beats them in PSNR, SSIM and NRMSE"
    present = [name for name in _RIVALS if name in _means(cases, "psnr")]
    if not present:
        return Claim(statement, Verdict.UNTESTED, "No baseline was run.")
    verdicts, evidence = [] if len(present) == len(_RIVALS) else [Verdict.UNTESTED], []
    for metric, style in METRIC_FORMATS.items():
        means = _means(cases, metric)
        ranked = sorted((means[name].mean, name) for name in present)
        best = ranked[0 if metric == "nrmse" else -1][1]
        pair = (means[best], means[METHOD]) if metric == "nrmse" else (means[METHOD], means[best])
        verdicts.append(claims.exceeds(*pair))
        evidence.append(
            f"{metric.upper()} {means[METHOD]:{style}} against {means[best]:{style}} for {best}."
        )
    return Claim(statement, claims.all_of(verdicts), " ".join(evidence))


def _is_stable(cases: Cases) -> Claim:
    statement = "The seed matters little beside the choice of method"
    means = _means(cases, "psnr")
    ours = means[METHOD]
    gaps = [abs(ours.mean - means[name].mean) for name in _RIVALS if name in means]
    if ours.std is None or not gaps:
        return Claim(statement, Verdict.UNTESTED, "It needs two seeds and a baseline.")
    evidence = (
        f"The standard deviation averages {ours.std:.2f} dB, and the nearest baseline is "
        f"{min(gaps):.2f} dB away; the limit is {_SMALL_SPREAD:.0%} of that."
    )
    return Claim(statement, claims.holds_if(ours.std <= _SMALL_SPREAD * min(gaps)), evidence)
