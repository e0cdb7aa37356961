"""The paper's percentile balancing of the data term against the prior."""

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

    own: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray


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
        steps = _rows(encoding.step)
        first, second, weights = (part.cpu().numpy() for part in graph.edge_list())
        prior_pairs = [
            _Pairs(step.nonzero()[0], first, second, weight)
            for step, weight in zip(steps, weights, strict=True)
        ]
        data_pull = problem.data.pull(problem.residual_at(torch.zeros_like(encoding.base)))
        terms = (
            (self._data_pairs, problem.data.curvature, data_pull),
            (prior_pairs, graph.curvature(), graph.pull(encoding.base)),
        )
        data, prior = (
            problem.data_scale.new_tensor(
                [
                    self._factor(*parts, encoding.bits)
                    for parts in zip(pairs, _rows(curvature), _rows(pull), steps, strict=True)
                ]
            )
            for pairs, curvature, pull in terms
        )
        return data, prior

    def _factor(
        self, pairs: _Pairs, curvature: np.ndarray, pull: np.ndarray, step: np.ndarray, bits: int
    ) -> float:
        places = 2 ** np.arange(bits, dtype=step.dtype)
        products = 2 * np.outer(places, places)
        own_step = step[pairs.own]
        square, slope = curvature[pairs.own] * own_step**2, pull[pairs.own] * own_step
        between = pairs.values * step.take(pairs.first) * step.take(pairs.second)
        sizes = np.concatenate(
            [
                np.outer(products, between[between != 0]).ravel(),
                np.outer(products[np.triu_indices(bits, 1)], square[square != 0]).ravel(),
                np.abs(linear := np.outer(places**2, square) - np.outer(2 * places, slope))[
                    linear != 0
                ],
            ]
        )
        return 1 / (_percentile(sizes, self.percentile) + _DELTA) if sizes.size else 1.0


def _percentile(values: np.ndarray, percentile: float) -> float:
    """numpy's percentile, several times faster: a single partition has a vectorised path."""
    position = (len(values) - 1) * percentile / 100
    below = int(position)
    values.partition(below)
    above = values[below + 1 :].min() if below + 1 < len(values) else values[below]
    return float(values[below] + (position - below) * (above - values[below]))


def _rows(images: Tensor) -> np.ndarray:
    return images.flatten(1).contiguous().cpu().numpy()


def _data_pairs(problem: Qubo) -> _Pairs:
    pixels = own = problem.encoding.pixels
    if len(pixels) ** 2 > _MOST_PAIRS:
        count = max(64, _SAMPLED_PAIRS // len(pixels))
        # The golden ratio spreads the sample without locking onto the image's rows.
        spots = np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1
        own = pixels[np.unique((spots * len(pixels)).astype(int))]
    block = problem.data.couplings(own, pixels)[0].to(problem.residual.dtype)
    rows, columns = ((block != 0) & (own[:, None] < pixels)).nonzero(as_tuple=True)
    parts = (own, own[rows], pixels[columns], block[rows, columns].abs())
    return _Pairs(*(part.cpu().numpy() for part in parts))
