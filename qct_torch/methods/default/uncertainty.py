"""The standard deviation of the default method's error, pixel by pixel.

Sampling rounds show the noise. They cannot show what the prior removed or what a missing wedge
hides, so other signs of those are added, each by a factor that depends on the scan.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch.kernels.stencils import at_both_ends
from qct_torch.methods.default.start import Calibration, sparsity
from qct_torch.operators.tensors import folded, per_slice, unfolded
from qct_torch.priors.nonlocal_tv import blurred
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.encoding import Encoding
from qct_torch.qubo.graph import Graph
from qct_torch.qubo.implicit import Accuracy, Quadratic, inverse_hessian
from qct_torch.qubo.problem import Qubo
from qct_torch.rounds.descent import Descent
from qct_torch.solvers.anneal import sample
from qct_torch.solvers.api import default_solver
from qct_torch.solvers.base import SEEDS

_WARM_UP = 20
_SAMPLES = 100
_DRAWS, _DRAW_ACCURACY = 24, Accuracy(iterations=8, tolerance=0)
_STEP = 1.2  # in standard deviations of a pixel whose neighbours are known
_USUAL_BLUR = 0.03
# For each of `error_signs`, the logarithm of its factor as a linear function of `circumstances`.
# benchmarks/fit_uncertainty.py fits them to simulated scans.
_FACTORS = (
    (-0.73, -0.69, -0.04, 2.10),
    (-0.76, 0.16, -0.20, -0.58),
    (-2.39, -0.20, 0.33, -0.19),
    (-2.81, 0.07, -1.39, -0.23),
)


def calibrated_spread(scan: Calibration, stage: Descent, seed: int) -> Tensor:
    factors = (circumstances(scan) @ scan.grey.new_tensor(_FACTORS).T).exp()
    signs = error_signs(scan, stage, seed)
    return (factors.view(-1, 4, *scan.grey.shape[1:]) * signs).sum(1)


def circumstances(scan: Calibration) -> Tensor:
    """(slices, 4): a constant, the noise, the views and the missing wedge."""
    blur = (scan.strength.working.flatten() / _USUAL_BLUR).log()
    one = torch.ones_like(blur)
    return torch.stack(
        [one, blur, *(one * part for part in sparsity(scan.data.projector.geometry))], 1
    )


def error_signs(scan: Calibration, stage: Descent, seed: int) -> Tensor:
    """Four layers for each slice, in the image's unit."""
    data, image, strength = scan.data, stage.image, scan.strength
    graph, can_sweep = (
        stage.prior.graph(stage.look),
        default_solver(image, data.projector) == "anneal",
    )
    spread = sampled_spread if can_sweep else perturbed_spread
    noise = spread(data, graph, stage.prior.scale, image, strength.working_noise, seed)
    roughness = stage.look.summary * scan.grey
    unfitted = data.pull(scan.sinogram - data.projector.project(image)) / strength.curvature
    signs = torch.stack(
        [noise, roughness, blurred(unfitted.abs(), 2), blurred(_slope(image), 6)], 1
    )
    return signs * per_slice(scan.has_signal, signs)


def _slope(images: Tensor) -> Tensor:
    padded = functional.pad(images, (1, 1, 1, 1), mode="replicate")
    down = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    return torch.hypot(down, padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2])


def sampled_spread(
    data: DataTerm, graph: Graph, prior_scale: Tensor, image: Tensor, noise: Tensor, seed: int
) -> Tensor:
    """Each pixel's RMS distance from `image` under exp(-energy / 2 noise²), with x ≥ 0.

    The energy is the last round's quadratic, centred on `image`. Each pixel keeps to a lattice,
    and each round draws from four of its points that hold the current one at a random place,
    which leaves that distribution unchanged.
    """
    if image.ndim == 4:  # the annealer takes a volume folded
        parts = data.folded, graph.folded(), folded(prior_scale), folded(image), folded(noise)
        return unfolded(sampled_spread(*parts, seed), image.shape[1:])
    if graph.anchor:
        graph = graph.with_anchor(graph.anchor._replace(target=torch.zeros_like(image)))
    curvature = data.curvature + prior_scale * graph.curvature()
    step = torch.where(curvature > 0, _STEP * noise / curvature.sqrt(), 0)
    random = np.random.default_rng(seed)
    floor = torch.where(step > 0, -(image / step).floor(), 0)
    place, squares = torch.zeros_like(image), torch.zeros_like(image)
    residual = torch.zeros_like(data.weights)
    for number in range(_WARM_UP + _SAMPLES):
        below = image.new_tensor(random.integers(4, size=image.shape[1:]))
        guess = torch.minimum(place - floor, below)
        encoding = Encoding((place - guess) * step, step, guess, bits=2)
        problem = Qubo.weighing(data, graph, encoding, residual, prior_scale)
        levels, residual = sample(problem, 2 * noise.flatten() ** 2, int(random.integers(SEEDS)))
        place = place + levels - guess
        if number >= _WARM_UP:
            squares += place.square()
    return step * (squares / _SAMPLES).sqrt()


def perturbed_spread(
    data: DataTerm, graph: Graph, prior_scale: Tensor, image: Tensor, noise: Tensor, seed: int
) -> Tensor:
    """The same from products alone: the minimiser's response to noise in every term."""
    random, squares = torch.Generator(image.device).manual_seed(seed), torch.zeros_like(image)
    quadratic = Quadratic(data, graph, prior_scale, torch.ones_like(image, dtype=torch.bool))

    def shaken(weights: Tensor) -> Tensor:
        return weights.sqrt() * weights.new_empty(weights.shape[1:]).normal_(generator=random)

    for _ in range(_DRAWS):
        edges = at_both_ends(graph.offsets, shaken(graph.weights), -1, image.ndim - 1)
        kick = data.projector.backproject(shaken(data.weights)) + prior_scale.sqrt() * edges
        squares += inverse_hessian(quadratic, kick, _DRAW_ACCURACY).square()
    return noise * (squares / _DRAWS).sqrt()
