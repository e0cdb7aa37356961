"""The pure torch solver, and that a reconstruction keeps to its input's device."""

import pytest
import torch
from oracles import fan, psnr, random_tensor
from torch.overrides import TorchFunctionMode

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.kernels import stencils
from qct_torch.rounds.job import Job

METHODS = [("qubo_paper", {}), ("qubo_fixed", {}), ("qubo", {}), ("qubo", {"materials": 3})]


@pytest.mark.parametrize(
    ("method", "case", "options"),
    [("qubo_paper", "paper", {"size": 20, "views": 8}), ("qubo", "clinical", {"size": 48})],
)
def test_it_is_as_good_as_the_annealer(method, case, options):
    case = simulate("head", case, **options)
    theirs, ours = (
        psnr(qct.reconstruct(case.sinogram, case.projector, method, solver).image, case.truth)
        for solver in ("anneal", "torch")
    )
    assert ours > theirs - 1


def test_its_energy_is_close_to_the_annealers():
    case = simulate("abdomen", size=16)
    problem = qct.build_qubo(case.sinogram, case.projector)
    guess = problem.energy(problem.encoding.to_bits(problem.encoding.guess[0]))
    best, ours = (problem.energy(qct.solve(problem, solver)) for solver in ("anneal", "torch"))
    assert ours - best < 0.05 * (guess - best)


def test_a_batch_gives_what_a_loop_gives():
    A = qct.Projector(fan((9, 7), 5))
    y = A(200 * random_tensor(3, 9, 7))
    together = qct.reconstruct(y, A, "qubo_paper", "torch", rounds=3).image
    alone = qct.reconstruct(y[2], A, "qubo_paper", "torch", rounds=3).image
    torch.testing.assert_close(together[2], alone)


@pytest.mark.parametrize(("backend", "expected"), [("matrix", "anneal"), ("astra", "relax")])
def test_the_default_solver_suits_the_projector(backend, expected):
    A = qct.Projector(fan((6, 6), 4), backend=backend)
    assert qct.reconstruct(A(torch.ones(6, 6)), A, rounds=1).settings["solver"] == expected


def test_the_annealer_gives_the_same_image_through_a_matrix_free_projector():
    case = simulate("head", "clinical", size=24)
    free = qct.Projector(case.projector.geometry, case.projector.kernel, backend="astra")
    scores = [
        psnr(qct.reconstruct(case.sinogram, A, solver="anneal").image, case.truth)
        for A in (case.projector, free)
    ]
    assert scores[1] == pytest.approx(scores[0], abs=0.2)


class Transfers(TorchFunctionMode):
    """Counts the values that are fetched to the host."""

    values = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.Tensor.cpu, torch.Tensor.numpy, torch.Tensor.tolist):
            self.values += args[0].numel()
        return function(*args, **(kwargs or {}))


@pytest.fixture
def off_host(monkeypatch):
    """Sinograms and a projector that take the paths of a GPU, on the CPU."""
    A = qct.Projector(fan((16, 16), 6), backend="sparse")
    y = A(200 * random_tensor(2, 16, 16).float())
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    assert not stencils.is_fusable(y)
    return y, A


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_no_tensor_is_made_on_another_device(off_host, method, options):
    expected = qct.reconstruct(*off_host, method, rounds=6, **options)
    with torch.device("meta"):  # where any tensor without an explicit device now lands
        result = qct.reconstruct(*off_host, method, rounds=6, **options)
    assert result.settings["solver"] == "relax"
    assert torch.equal(result.image, expected.image)


def careless(job: Job):
    return job.start_or_zeros() + torch.ones(job.projector.geometry.shape)


def test_that_check_catches_a_tensor_without_a_device(off_host):
    with torch.device("meta"), pytest.raises(RuntimeError, match="device"):
        qct.reconstruct(*off_host, {"_target_": f"{__name__}.careless"})


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_a_round_fetches_only_its_history(off_host, method, options):
    totals = []
    with Transfers() as transfers:
        qct.reconstruct(
            *off_host,
            method,
            rounds=8,
            callback=lambda _: totals.append(transfers.values),
            **options,
        )
    assert 0 < totals[-1] - totals[0] < 16 * 16


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("method", ["qubo", "qubo_paper"])
def test_cuda_gives_the_quality_of_the_cpu(method):
    case = simulate("head", "clinical", size=48)
    on_cpu, on_gpu = (
        qct.reconstruct(case.sinogram.to(device), case.projector, method)
        for device in ("cpu", "cuda")
    )
    assert (on_gpu.image.device.type, on_gpu.settings["solver"]) == ("cuda", "relax")
    assert psnr(on_gpu.image.cpu(), case.truth) > psnr(on_cpu.image, case.truth) - 1
