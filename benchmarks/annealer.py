"""`anneal` against neal on the same QUBOs: python benchmarks/annealer.py"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import neal
from common import print_table, timed

import qct_torch as qct
from qct_torch.data.simulation import simulate
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.base import Request, Solution, Solver

SAMPLES = ("shepp_logan", "abdomen", "spine", "head")
ROUNDS = (1, 10, 50)
SEEDS = 10


class Recorder(Solver):
    """The default annealer, keeping the problems it is given."""

    def __init__(self) -> None:
        self.solver = make_solver("anneal")
        self.problems: list[qct.Qubo] = []

    def __call__(self, problem: qct.Qubo, request: Request) -> Solution:
        self.problems.append(problem.slices()[0])
        return self.solver(problem, request)


def rows() -> Iterator[tuple[Any, ...]]:
    for sample in SAMPLES:
        case, recorder = simulate(sample), Recorder()
        qct.reconstruct(case.sinogram, case.projector, "qubo_paper", recorder)
        unbuilt = qct.Projector(case.projector.geometry)
        _, whole = timed(partial(qct.reconstruct, case.sinogram, unbuilt, "qubo_paper"))
        for number in ROUNDS:
            problem = recorder.problems[number - 1]
            sampler, model = neal.SimulatedAnnealingSampler(), problem.to_bqm()
            theirs, their_time = timed(
                partial(sampler.sample, model, num_reads=5, num_sweeps=10_000, seed=0)
            )
            _, our_time = timed(partial(qct.solve, problem), repeats=21)
            ours = [float(problem.energy(qct.solve(problem, seed=seed))) for seed in range(SEEDS)]
            yield (
                *(sample, number, problem.num_variables),
                *(f"{theirs.first.energy:.2f}", f"{ours[0]:.2f}", f"{max(ours):.2f}"),
                *(f"{their_time:.1f}", f"{our_time * 1e3:.1f}", f"1/{their_time / our_time:.0f}"),
                f"{whole / their_time:.2f}",
            )


if __name__ == "__main__":
    energies = ("neal's energy", "anneal's", f"Worst of {SEEDS} seeds")
    times = ("neal (s)", "anneal (ms)", "Ratio", "50 rounds / neal's one")
    print_table(("Sample", "Round", "Variables", *energies, *times), rows())
