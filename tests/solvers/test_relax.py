"""`solver=relax`, and its control without rounding."""

import dimod
import pytest
import torch
from oracles import fan, psnr, random_tensor, rounds_of

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.solvers.api import make_solver
from qct_torch.solvers.base import Solver


@pytest.mark.parametrize("options", [{}, {"prior": "builtin"}], ids=str)
def test_it_is_as_good_as_the_annealer_in_about_as_many_rounds(options):
    cases = [simulate(name, "clinical", size=96, views=24) for name in ("head", "abdomen", "spine")]
    y, truth = (torch.stack([getattr(c, name) for c in cases]) for name in ("sinogram", "truth"))
    A = qct.Projector(cases[0].projector.geometry, "strip", "native")
    theirs, ours = (qct.reconstruct(y, A, solver=name, **options) for name in ("anneal", "relax"))
    assert psnr(ours.image, truth) > psnr(theirs.image, truth) - 0.1
    assert sum(rounds_of(ours)) <= 1.2 * sum(rounds_of(theirs))


def test_so_it_is_in_a_cone():
    case = simulate("phantom3d", "clinical", size=32, views=16)
    theirs, ours = (
        psnr(qct.reconstruct(case.sinogram, case.projector, solver=name).image, case.truth)
        for name in ("anneal", "relax")
    )
    assert ours > theirs - 0.15


@pytest.mark.parametrize("method", ["qubo", "qubo_paper"])
def test_it_gains_most_of_what_the_exact_solver_does(method):
    A, gains = qct.Projector(fan((2, 3), 4)), []
    for seed in range(8):
        truth = 200 * random_tensor(2, 3, seed=seed)
        problem = qct.build_qubo(A(truth), A, truth + 9 * random_tensor(2, 3) - 4, method)
        guess = problem.energy(problem.encoding.to_bits(problem.encoding.guess[0]))
        bits = [qct.solve(problem, solver) for solver in (dimod.ExactSolver(), "relax")]
        best, ours = (float(guess - problem.energy(each)) for each in bits)
        assert set(bits[1].tolist()) <= {0, 1} and -1e-6 <= ours <= best * (1 + 1e-4) + 1e-6
        gains.append((best, ours))
    best, ours = map(sum, zip(*gains, strict=True))
    assert ours > 0.7 * best  # the rest is lost to rounding


@pytest.mark.parametrize(("name", "gives_bits"), [("relax", True), ("unrounded", False)])
@pytest.mark.parametrize("options", [{}, {"materials": 3}, {"method": "qubo_paper"}], ids=str)
def test_every_answer_lies_within_its_interval(name, gives_bits, options):
    answers, solver = [], make_solver(name)

    class Watched(Solver):
        def __call__(self, problem, request):
            solution = solver(problem, request)
            torch.testing.assert_close(
                solution.residual, problem.residual_at(solution.levels), atol=0.02, rtol=1e-3
            )
            assert -1e-3 <= solution.levels.min() <= solution.levels.max() <= 3.001
            answers.append(solution.levels)
            return solution

    case = simulate("head", size=16)
    qct.reconstruct(case.sinogram, case.projector, solver=Watched(), rounds=4, **options)
    assert all(torch.equal(levels, levels.round()) for levels in answers) == gives_bits


def test_the_control_has_no_bits_to_give():
    case = simulate("head", size=8)
    with pytest.raises(ValueError, match="gives no bits"):
        qct.solve(qct.build_qubo(case.sinogram, case.projector), "unrounded")


def test_a_batch_gives_what_a_loop_gives():
    cases = [simulate("head", "clinical", size=32, noise=noise) for noise in (0.02, 0.002)]
    A = cases[0].projector
    together = qct.reconstruct(torch.stack([case.sinogram for case in cases]), A, solver="relax")
    for image, case in zip(together.image, cases, strict=True):
        assert psnr(image, qct.reconstruct(case.sinogram, A, solver="relax").image) > 55
