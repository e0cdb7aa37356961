"""A user's method, prior and solver, written from the docs of cea1c2b, where volumes are folded."""

import torch

import qct_torch as qct
from qct_torch.baselines.cgn import cgn
from qct_torch.methods.descent import Descent
from qct_torch.methods.job import Estimate
from qct_torch.methods.loop import Preset
from qct_torch.methods.traits import declares
from qct_torch.priors.base import Prior
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.graph import Graph
from qct_torch.qubo.intervals import AdaptiveIntervals
from qct_torch.solvers.base import Solution, Solver


@declares(takes=("start",))
def landweber(job):
    A, image = job.projector, job.start_or_zeros()
    largest_row_sum = A.adjoint(job.weights * A(torch.ones_like(image))).amax((1, 2), keepdim=True)
    residual = job.sinogram - A(image)
    for _ in range(5):
        image = image + 1.5 / largest_row_sum * A.adjoint(job.weights * residual)
        residual = job.sinogram - A(image)
        job.report(image, 5, residual=residual.norm(dim=(1, 2)))
    return image


def around_ours(job):
    image = cgn(job, iterations=3)
    return Estimate(image - image.mean((1, 2), keepdim=True), job.start_or_zeros())


class Tikhonov(Prior):
    def __init__(self, image, slices):
        weights = torch.ones_like(image)[:, None].repeat(1, 2, 1, 1)
        weights[:, 0, -1], weights[:, 1, :, -slices:] = 0, 0
        self.edges = Graph(((1, 0), (0, slices)), weights)
        self.scale = image.new_ones(len(image), 1, 1)

    def summary(self, image):
        return self.edges.penalty(image)[:, None, None]

    def graph(self, at):
        return self.edges

    def penalty(self, at):
        return at.summary.flatten()


class Smooth(Preset):
    rounds = 12

    def __init__(self, job):
        image = job.start_or_zeros()
        prior = Tikhonov(image, job.projector.geometry.slices)
        intervals = AdaptiveIntervals(image + 0.1, image.new_tensor(1e-4), 1.6, 0.7)
        data = DataTerm(job.projector, job.weights)
        self.stage = Descent(data, job.sinogram, image, prior, intervals, self.rounds, 0.5)

    def stages(self):
        yield self.stage

    def estimate(self):
        return Estimate(self.stage.image)


class Downhill(Solver):
    def __call__(self, problem, request):
        pull = problem.data.pull(problem.residual)
        is_steep = pull.abs() > pull.abs().mean((1, 2), keepdim=True)
        slices, rows, cols = problem.encoding.guess.shape
        levels = problem.encoding.guess + pull.sign() * is_steep
        return Solution(levels.clamp(0, problem.encoding.top).view(slices, rows, cols))


def results(y, A):
    def image(name, solver=None):
        return qct.reconstruct(y, A, {"_target_": f"{__name__}.{name}"}, solver).image

    problem = qct.build_qubo(y, A, torch.ones(A.geometry.shape), "qubo", noise=0.02)
    places = torch.arange(problem.num_variables)
    return {
        "landweber": image("landweber"),
        "around_ours": image("around_ours"),
        "own_prior": image("Smooth"),
        "own_solver": image("Smooth", Downhill()),
        "own_solver_rounds": torch.tensor(
            len(qct.reconstruct(y, A, solver=Downhill(), rounds=3).history)
        ),
        "order_of_bits": problem.decode(places % 7 < 3) > problem.decode(places < 0),
    }
