"""Ways to write a pixel's level in binary variables, and the explicit QUBO that each gives."""

import io
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from qct_torch.checks import one_of

if TYPE_CHECKING:
    import dimod

CODES = ("binary", "unary", "one_hot", "domain_wall")


class Code:
    """In each, a level is the sum of the `values` of the variables that are set.

    Whatever the code, the lowest state is a valid word, and has the energy of the binary one.
    """

    def __init__(self, name: str, bits: int) -> None:
        self.name, self.top = one_of("encoding", name, CODES), 2**bits - 1
        self.values = torch.ones(self.top, dtype=torch.long, device="cpu")
        if name == "binary":
            self.values = 2 ** torch.arange(bits, device="cpu")
        elif name == "one_hot":
            self.values = torch.arange(self.top + 1, device="cpu")
        self.width = len(self.values)

    def levels(self, z: Tensor) -> Tensor:
        """(..., pixels × width) as (..., pixels). A broken word gives the nearest level."""
        words = z.unflatten(-1, (z.shape[-1] // self.width, self.width))
        return (words * self.values.to(z.device)).sum(-1).clamp(max=self.top)

    def words(self, levels: Tensor) -> Tensor:
        """The inverse of `levels`."""
        own, places = levels.long()[..., None], torch.arange(self.width, device=levels.device)
        if self.name == "binary":
            return (own >> places & 1).flatten(-2)
        return (own == places if self.name == "one_hot" else own > places).long().flatten(-2)

    def coefficients(self, hessian: Tensor, pull: Tensor, steps: Tensor) -> tuple[Tensor, ...]:
        """Of dᵀ hessian d - 2 pull · d with d = steps × levels, and of the code's penalties.

        All have a leading axis of slices. Returns the couplings, the linear terms and a constant.
        """
        amounts = steps[..., None] * self.values.to(steps)
        quadratic = hessian[:, :, None, :, None] * amounts[:, :, :, None, None]
        quadratic = quadratic * amounts[:, None, None]
        slopes, constant = amounts * pull[:, :, None], pull.new_zeros(len(pull))
        if self.name in ("one_hot", "domain_wall"):
            weights = self._penalty_weights(hessian, pull, steps)
            form = torch.ones(self.width, self.width).to(steps)
            if self.name == "one_hot":  # (Σ z - 1)²
                form, constant = form.fill_diagonal_(-1), weights.sum(1)
            else:  # Σ z[k + 1] (1 - z[k])
                form = form[0, 1:].diag(1) + form[0, 1:].diag(-1)
                form = form.triu().sum(0).diag() - form / 2
            quadratic.diagonal(dim1=1, dim2=3).add_(form[:, :, None] * weights[:, None, None])
        quadratic = quadratic.flatten(3, 4).flatten(1, 2)
        linear = quadratic.diagonal(dim1=1, dim2=2) - 2 * slopes.flatten(1)  # z² = z
        return quadratic.triu_(1).mul_(2), linear, constant

    def _penalty_weights(self, hessian: Tensor, pull: Tensor, steps: Tensor) -> Tensor:
        """A broken word that sums to a level gains nothing, so any weight above 0 would do.

        Only several hot bits can pass the top level. The energy is convex, so that gains at most
        its steepest fall there, for up to `top` further levels a bit.
        """
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        weights = diagonal * steps.square()
        if self.name == "one_hot":
            bends = diagonal * steps + (hessian.clamp(max=0) @ steps[..., None])[..., 0]
            weights = weights + self.top * (2 * steps * (pull - self.top * bends)).clamp(min=0)
        return weights.where(weights > 0, weights.amax(1, keepdim=True) if weights.numel() else 0)


def as_lp(model: "dimod.BinaryQuadraticModel") -> str:
    """In the LP format of CPLEX and Gurobi, with variable k as zk."""
    import dimod

    named: Any = model.relabel_variables({at: f"z{at}" for at in model.variables}, inplace=False)
    dimod.lp.dump(dimod.ConstrainedQuadraticModel.from_bqm(named), text := io.StringIO())
    return text.getvalue()
