"""A round's QUBO as a series of small ones: a block of pixels at a time, the rest held fixed."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from qct_torch.qubo.codes import Code
from qct_torch.qubo.encoding import Encoding
from qct_torch.qubo.problem import Qubo, as_bqm, require_model_memory

if TYPE_CHECKING:
    import dimod

# From a model and the bits of its guess to the best bits.
Lowest = Callable[["dimod.BinaryQuadraticModel", np.ndarray], np.ndarray]

# Successive over-relaxation, which saves passes.
_OVERSHOOT = 1.6


def block_sizes(encoding: Encoding, max_variables: int | None, code: str = "binary") -> list[int]:
    """The variables in each of the fewest, most even blocks that keep to the budget."""
    pixels, bits = len(encoding.pixels), Code(code, encoding.bits).width
    if max_variables is not None and max_variables < bits:
        raise ValueError(f"max_variables={max_variables} is less than one pixel's {bits} bits")
    count = min(pixels, 1) if max_variables is None else -(-pixels // (max_variables // bits))
    return [bits * (pixels // count + (block < pixels % count)) for block in range(count)]


def solve_in_blocks(
    problem: Qubo, count: int, passes: int, lowest: Lowest, seed: int, code: str = "binary"
) -> Tensor:
    """One slice's levels, with an energy no higher than the guess's."""
    encoding, random = problem.encoding, np.random.default_rng(seed)
    descent = BlockDescent(problem, code)
    for passes_left in range(passes, 0, -1):
        for block in descent.blocks(count, random):
            descent.improve(block, lowest, _OVERSHOOT if passes_left > 1 else 1)
    levels = torch.from_numpy(descent.current).to(encoding.guess).view(encoding.guess.shape)
    candidates = torch.stack([encoding.guess, levels])
    energies = problem.energy(encoding.to_bits(candidates[:, 0]))
    return candidates[energies.argmin(), 0]


class BlockDescent:
    """One slice's levels. A block costs only its own columns of the matrix, whatever the image.

    Until its first turn a pixel is held where it is expected, even between two levels: rounding
    it would add noise that the other blocks would spend their moves on.
    """

    def __init__(self, problem: Qubo, code: str = "binary") -> None:
        self.encoding = encoding = problem.encoding
        self.code = Code(code, encoding.bits)
        start = (encoding.guess if encoding.expected is None else encoding.expected).double()
        self.matrix, graph = problem.data.projector, problem.graph.mapped(Tensor.double)
        self.weights = _flat(problem.data_scale * problem.data.weights)
        self.residual, self.step = _flat(problem.residual_at(start)), _flat(encoding.step)
        self.current = _flat(start)
        image = encoding.image(start)
        self.prior_pull = _flat(problem.prior_scale * graph.pull(image))
        first, second, weights = (part.cpu().numpy() for part in graph.edge_list())
        edges = sparse.coo_array((weights[0], (first, second)), shape=(len(self.step),) * 2)
        laplacian = sparse.diags_array(_flat(graph.curvature())) - edges - edges.T
        self.laplacian = sparse.csc_array(float(problem.prior_scale) * laplacian)

    def blocks(self, count: int, random: np.random.Generator) -> list[np.ndarray]:
        """Compact blocks in random order, cut at other places each time."""
        pixels = self.encoding.pixels.cpu().numpy()
        along, across = random.permutation(np.divmod(pixels, self.encoding.step.shape[-1]))
        height = max(1, round(math.sqrt(len(pixels) / count)))
        band = (across + random.integers(height)) // height
        snake = pixels[np.lexsort((across, np.where(band % 2, -along, along), band))]
        parts = np.array_split(np.roll(snake, random.integers(len(snake))), count)
        return [np.sort(parts[index]) for index in random.permutation(count)]

    def improve(self, block: np.ndarray, lowest: Lowest, overshoot: float = 1) -> None:
        """Take the levels that `lowest` finds for the block's model, where they are better.

        The model's lowest point lies `overshoot` times as far away as the block's own.
        """
        require_model_memory(len(block) * self.code.width)
        columns, edges = self.matrix.columns(block).astype(np.float64), self.laplacian[:, block]
        weighted = columns.copy()
        weighted.data *= self.weights[columns.indices]
        hessian = (weighted.T @ columns + edges[block]).toarray()
        pull = weighted.T @ self.residual + self.prior_pull[block]

        step, held, softened = self.step[block], self.current[block], hessian / overshoot
        terms = (softened, pull + softened @ (step * held), step)
        model = self.code.coefficients(*(torch.from_numpy(term)[None] for term in terms))
        guess = self.code.words(torch.from_numpy(held.round())).numpy()
        bits = lowest(as_bqm(*(part[0] for part in model)), guess)
        chosen = self.code.levels(torch.from_numpy(bits)).numpy()

        change = step * (chosen - held)
        if not (held % 1).any():
            change *= _worth_taking(change, hessian, pull)
        self.current[block] = np.where(change == 0, held, chosen)
        self.residual -= columns @ change
        self.prior_pull -= edges @ change


def _worth_taking(change: np.ndarray, hessian: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Which pixels' changes to keep. A noisy sampler gets some right and others wrong."""
    taken = np.ones(len(change), bool)
    slope, own = hessian @ change - pull, hessian.diagonal() * change**2
    for _ in change:
        sign = np.where(taken, -1, 1)
        rise = own + 2 * sign * change * slope
        if rise[pixel := rise.argmin()] >= 0:
            break
        slope += sign[pixel] * change[pixel] * hessian[pixel]
        taken[pixel] ^= True
    return taken & ((taken * change) @ (slope - pull) < 0)


def _flat(values: Tensor) -> np.ndarray:
    return values.flatten().cpu().numpy().astype(np.float64)
