"""The paper's percentile balancing of the data term against the prior."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qct_torch.qubo.problem import Qubo

# Up to this many pixel pairs the percentile is exact. Beyond, it is taken over an even sample of
# the pixels with all their pairs, because the number of pairs grows as pixels².
_MOST_PAIRS = 72**4
_SAMPLED_PAIRS = 2**22
_DELTA = 1e-12


class _Pairs(NamedTuple):
    """A Hessian's entries above the diagonal, for the pixels in `own`."""

    own: Tensor
    first: Tensor
    second: Tensor
    values: Tensor


class PercentileBalance:
    """Scales each term so that a percentile of its nonzero coefficients' sizes is 1.

    It serves one run: the data term and the set of free pixels must stay the same.
    """

    def __init__(self, percentile: float) -> None:
        self.percentile = percentile
        self._data_pairs: list[_Pairs] = []

    def __call__(self, problem: Qubo) -> tuple[Tensor, Tensor]:
        """The data term's and the prior's factor for each slice."""
        if not self._data_pairs:
            self._data_pairs = [_data_pairs(part) for part in problem.slices()]
        encoding, graph = problem.encoding, problem.graph
        steps = encoding.step.flatten(1)
        first, second, weights = graph.edge_list()
        prior_pairs = [
            _Pairs(step.nonzero()[:, 0], first, second, weight)
            for step, weight in zip(steps, weights, strict=True)
        ]
        data_pull = problem.data.pull(problem.residual_at(torch.zeros_like(encoding.base)))
        terms = (
            (self._data_pairs, problem.data.curvature, data_pull),
            (prior_pairs, graph.curvature(), graph.pull(encoding.base)),
        )
        factors = partial(map, partial(self._factor, bits=encoding.bits))
        data, prior = (
            torch.stack(list(factors(pairs, curvature.flatten(1), pull.flatten(1), steps)))
            for pairs, curvature, pull in terms
        )
        return data, prior

    def _factor(
        self, pairs: _Pairs, curvature: Tensor, pull: Tensor, step: Tensor, bits: int
    ) -> Tensor:
        places = 2 ** torch.arange(bits, dtype=step.dtype, device=step.device)
        products = 2 * places.outer(places)
        own_step = step[pairs.own]
        square, slope = curvature[pairs.own] * own_step**2, pull[pairs.own] * own_step
        between = pairs.values * step.index_select(0, pairs.first)
        between *= step.index_select(0, pairs.second)
        terms = (
            products.flatten().outer(_nonzero(between)),
            _nonzero(products.triu(1)).outer(_nonzero(square)),
            _nonzero(places.square().outer(square) - (2 * places).outer(slope)).abs(),
        )
        sizes = torch.cat([term.flatten() for term in terms])
        if not len(sizes):
            return step.new_ones((), dtype=torch.float64)
        return 1 / (_percentile(sizes, self.percentile).double() + _DELTA)


def _nonzero(values: Tensor) -> Tensor:
    return values.flatten() if values.all() else values[values != 0]


def _percentile(values: Tensor, percentile: float) -> Tensor:
    """numpy's percentile, which reorders `values`."""
    position = (len(values) - 1) * percentile / 100
    below = int(position)
    if values.is_cpu:
        values.numpy().partition(below)  # vectorised, and many times faster than a sort
    else:
        values = values.sort().values
    above = values[below + 1 :].min() if below + 1 < len(values) else values[below]
    return values[below] + (position - below) * (above - values[below])


def _data_pairs(problem: Qubo) -> _Pairs:
    pixels = own = problem.encoding.pixels
    if len(pixels) ** 2 > _MOST_PAIRS:
        count = max(64, _SAMPLED_PAIRS // len(pixels))
        # The golden ratio spreads the sample without locking onto the image's rows.
        spots = np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1
        own = pixels[np.unique((spots * len(pixels)).astype(int))]
    block = problem.data.couplings(own, pixels)[0].to(problem.residual.dtype)
    rows, columns = ((block != 0) & (own[:, None] < pixels)).nonzero(as_tuple=True)
    return _Pairs(own, own[rows], pixels[columns], block[rows, columns].abs())
