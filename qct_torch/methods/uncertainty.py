"""An uncertainty map from sampling rounds at the temperature of the noise."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.encoding import Encoding
from qct_torch.qubo.graph import Graph
from qct_torch.qubo.problem import Qubo
from qct_torch.solvers.anneal import sample
from qct_torch.solvers.base import SEEDS

_WARM_UP = 20
_SAMPLES = 100
_STEP = 1.2  # in standard deviations of a pixel whose neighbours are known


def sampled_spread(
    data: DataTerm, graph: Graph, prior_scale: Tensor, image: Tensor, noise: Tensor, seed: int
) -> Tensor:
    """Each pixel's RMS distance from `image` under exp(-energy / 2 noise²), with x ≥ 0.

    The energy is the last round's quadratic, centred on `image`. Each pixel keeps to a lattice,
    and each round draws from four of its points that hold the current one at a random place,
    which leaves that distribution unchanged.
    """
    if graph.anchor:
        graph = replace(graph, anchor=graph.anchor._replace(target=torch.zeros_like(image)))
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
