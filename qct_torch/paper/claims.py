"""Verdicts, computed from the numbers of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from qct_torch.paper.scores import Spread, score
from qct_torch.paper.study import HYBRID, METHOD, Runs

CONVERGED_TV = "tv_converged"
_SAME_QUALITY_DB = 1.0


class Verdict(StrEnum):
    HOLDS = "holds"
    SO_FAR = "holds as far as tested"
    FAILS = "does not hold"
    UNCLEAR = "inconclusive"
    UNTESTED = "not tested"


@dataclass(frozen=True)
class Claim:
    statement: str
    verdict: Verdict
    evidence: str
    from_paper: bool = True  # false for a check that we add


def holds_if(condition: bool) -> Verdict:
    return Verdict.HOLDS if condition else Verdict.FAILS


def exceeds(higher: Spread, lower: Spread) -> Verdict:
    """A difference counts only if it is larger than the two standard deviations together."""
    gap, noise = higher.mean - lower.mean, (higher.std or 0) + (lower.std or 0)
    return holds_if(gap > 0) if abs(gap) > noise else Verdict.UNCLEAR


def all_of(verdicts: Sequence[Verdict]) -> Verdict:
    for verdict in (Verdict.FAILS, Verdict.UNCLEAR):
        if verdict in verdicts:
            return verdict
    if Verdict.HOLDS not in verdicts:
        return Verdict.UNTESTED
    return Verdict.SO_FAR if Verdict.UNTESTED in verdicts else Verdict.HOLDS


def leads(
    statement: str,
    cases: Mapping[str, Mapping[str, Runs]],
    leader: str,
    rivals: Sequence[str],
    from_paper: bool = True,
) -> Claim:
    """Whether in every case the row `leader` has a higher PSNR than each row in `rivals`."""
    verdicts, evidence = [], []
    absent = [name for name in rivals if not all(rows[name] for rows in cases.values())]
    for case, rows in cases.items():
        others = {name: score(rows[name]) for name in rivals if name not in absent}
        if others:
            ours = score(rows[leader])
            verdicts += [exceeds(ours, other) for other in others.values()]
            best, highest = max(others.items(), key=lambda item: item[1].mean)
            evidence.append(f"{case}: {ours:.2f} dB against {highest:.2f} for {best}.")
    if absent:
        verdicts.append(Verdict.UNTESTED)
        evidence.append(f"Not run: {', '.join(absent)}.")
    return Claim(statement, all_of(verdicts), " ".join(evidence), from_paper)


def leads_converged_tv(cases: Mapping[str, Mapping[str, Runs]]) -> Claim:
    statement = "The method also beats TV that is run to convergence"
    return leads(statement, cases, METHOD, [CONVERGED_TV], from_paper=False)


def rises(statement: str, rows: Mapping[str, Runs]) -> Claim:
    """Whether the PSNR grows from each row to the next."""
    values = [score(runs) for runs in rows.values()]
    evidence = ", ".join(
        f"{name}: {value:.2f} dB" for name, value in zip(rows, values, strict=True)
    )
    return Claim(statement, all_of(list(map(exceeds, values[1:], values))), f"{evidence}.")


def needs_hybrid(statement: str) -> Claim:
    return Claim(statement, Verdict.UNTESTED, f"It needs solver={HYBRID}.")


def hybrid_agrees(cases: Mapping[str, Mapping[str, Runs]]) -> Claim:
    statement = "D-Wave's hybrid solver and local annealing give about the same quality"
    if not all(rows[HYBRID] for rows in cases.values()):
        return needs_hybrid(statement)
    gap = max(abs(score(rows[HYBRID]).mean - score(rows[METHOD]).mean) for rows in cases.values())
    evidence = f"They differ by up to {gap:.2f} dB; the limit is {_SAME_QUALITY_DB:g} dB."
    return Claim(statement, holds_if(gap <= _SAME_QUALITY_DB), evidence)
