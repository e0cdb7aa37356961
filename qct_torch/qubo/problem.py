"""The QUBO of one round, kept in factored form."""

import math
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from qct_torch import memory
from qct_torch.kernels.blockwise import blockwise
from qct_torch.operators.tensors import folded, per_slice, unfolded
from qct_torch.qubo.codes import Code, as_lp
from qct_torch.qubo.data_term import DataTerm
from qct_torch.qubo.encoding import Encoding
from qct_torch.qubo.graph import Graph

if TYPE_CHECKING:
    import dimod

# Peak bytes for each entry of the K x K matrix.
_COEFFICIENT_BYTES = 16
_MODEL_BYTES = 48


class Coefficients(NamedTuple):
    """energy(z) = zᵀ quadratic z + linear · z + constant, `quadratic` strictly upper triangular."""

    quadratic: Tensor
    linear: Tensor
    constant: Tensor


@dataclass(frozen=True, repr=False)
class Qubo:
    """data_scale * misfit(x) + prior_scale * penalty(x), for the image x that the bits encode.

    The fields carry one leading axis of slices. The methods take and return `batch_shape` in its
    place, which is empty for a single slice. A batch shares one list of variables; a pixel that
    is fixed in one slice has zero coefficients there. A volume has its variables once `folded`.

    Attributes:
        residual: The data minus the projection of the encoding's guess.
        pull: Minus half the energy's gradient there, over `data_scale`, if posing has found it.
    """

    data: DataTerm
    graph: Graph
    encoding: Encoding
    residual: Tensor
    data_scale: Tensor
    prior_scale: Tensor
    batch_shape: tuple[int, ...]
    pull: Tensor | None = field(default=None, init=False)

    @classmethod
    def weighing(
        cls,
        data: DataTerm,
        graph: Graph,
        encoding: Encoding,
        residual: Tensor,
        scale: Tensor,
        pull: Tensor | None = None,
    ) -> "Qubo":
        """misfit + scale * penalty for a flat batch, with one `scale` a slice."""
        scales = scale.flatten().double()
        ones, batch = torch.ones_like(scales), (len(scales),)
        problem = cls(data, graph, encoding, residual, ones, scales, batch)
        vars(problem)["pull"] = pull  # a changed copy must not inherit it
        return problem

    @property
    def balance(self) -> Tensor:
        """The prior's scale over the data term's, shaped for the images."""
        return per_slice(self.prior_scale / self.data_scale, self.residual).to(self.residual)

    def folded(self) -> "Qubo":
        """A volume's problem as that of one wide image. Any other stays as it is."""
        if self.residual.ndim == 3:
            return self
        parts = self.data.folded, self.graph.folded(), self.encoding.mapped(folded)
        return Qubo(
            *parts, folded(self.residual), self.data_scale, self.prior_scale, self.batch_shape
        )

    @property
    def num_variables(self) -> int:
        return self.encoding.variables

    def variables(self, encoding: str = "binary") -> int:
        """How many there are in a code: "binary", "unary", "one_hot" or "domain_wall"."""
        return len(self.encoding.pixels) * Code(encoding, self.encoding.bits).width

    def decode(self, z: Any, encoding: str = "binary") -> Tensor:
        """The image that bits of shape (..., variables) stand for."""
        shape, levels = self.data.projector.geometry.shape, self._levels(z, encoding)
        return self._unflatten(unfolded(self.encoding.image(levels), shape), -1 - len(shape))

    def energy(self, z: Any, encoding: str = "binary") -> Tensor:
        """The energy of the image that they stand for, in float64: without a code's penalties."""
        levels = self._levels(z, encoding).double()
        energies = self.objective(self.encoding.image(levels), self.residual_at(levels))
        return self._unflatten(energies, -1)

    def coefficients(self, encoding: str = "binary") -> Coefficients:
        """The explicit QUBO in float64. Its size grows as the square of the pixels."""
        require_model_memory(self.variables(encoding), _COEFFICIENT_BYTES * len(self.residual))
        return Coefficients(*(self._unflatten(part, 0) for part in self._explicit(encoding)))

    def to_bqm(self, encoding: str = "binary") -> "dimod.BinaryQuadraticModel":
        """The dimod model of a single slice: variables 0..K-1, without zero couplings."""
        if len(self.residual) != 1:
            raise ValueError(
                f"A dimod model holds one slice, and this problem has {len(self.residual)}. "
                "Use [part.to_bqm() for part in problem.slices()]."
            )
        require_model_memory(self.variables(encoding))
        return as_bqm(*(part[0] for part in self._explicit(encoding)))

    def to_lp(self, encoding: str = "binary") -> str:
        """The same model as the text of an LP file."""
        return as_lp(self.to_bqm(encoding))

    def slices(self) -> list["Qubo"]:
        """Each slice as a problem of its own, with only its own variables."""
        return [
            replace(self.picked(slice(at, at + 1)), batch_shape=())
            for at in range(len(self.residual))
        ]

    def residual_at(self, levels: Tensor) -> Tensor:
        """The residual for levels of shape (..., batch, *shape)."""
        step, guess = self.encoding.step, self.encoding.guess
        if levels.shape == step.shape:
            rays = self.data.projector.project(
                blockwise(lambda a, b, c: c * (a - b), levels, guess, step)
            )
            return blockwise(torch.sub, self.residual, rays, into=rays)
        change = step * (levels - guess)
        leading = change.shape[: 1 - self.residual.ndim]
        projected = self.data.projector.project(change.flatten(0, len(leading) - 1))
        return self.residual - projected.unflatten(0, leading)

    def picked(self, places: Any) -> "Qubo":
        """The problem of some slices."""
        pick = itemgetter(places)
        parts = self.data.mapped(pick), self.graph.mapped(pick), self.encoding.mapped(pick)
        residual, *scales = map(pick, (self.residual, self.data_scale, self.prior_scale))
        problem = Qubo(*parts, residual, scales[0], scales[1], (len(residual),))
        vars(problem)["pull"] = None if self.pull is None else pick(self.pull)
        return problem

    def objective(self, image: Tensor, residual: Tensor) -> Tensor:
        """The energy of each slice of an image whose residual is known."""
        misfit, penalty = self.data.misfit(residual), self.graph.penalty(image)
        return self.data_scale * misfit + self.prior_scale * penalty

    def __repr__(self) -> str:
        return (
            f"Qubo(variables={self.num_variables}, bits={self.encoding.bits}, "
            f"batch_shape={self.batch_shape})"
        )

    def _explicit(self, code: str) -> tuple[Tensor, Tensor, Tensor]:
        encoding, pixels = self.encoding, self.encoding.pixels
        base = encoding.base.double()
        residual = self.residual_at(torch.zeros_like(base))
        graph = self.graph.mapped(Tensor.double)
        data_scale, prior_scale = self.data_scale[:, None, None], self.prior_scale[:, None, None]
        pull = data_scale * self.data.pull(residual) + prior_scale * graph.pull(base)
        hessian = data_scale * self.data.couplings(pixels, pixels)
        _add_laplacian(hessian, graph, self.prior_scale[:, None], pixels)

        steps, pull = (part.flatten(1)[:, pixels].double() for part in (encoding.step, pull))
        quadratic, linear, constant = Code(code, encoding.bits).coefficients(hessian, pull, steps)
        return quadratic, linear, constant + self.objective(base, residual)

    def _levels(self, z: Any, code: str) -> Tensor:
        """Checked bits as (..., slices, rows, cols)."""
        bits = torch.as_tensor(z)
        if bits.shape[-1:] != (variables := self.variables(code),):
            raise ValueError(
                f"This problem has {variables} variables with encoding={code}, "
                f"but the bits have shape {tuple(bits.shape)}"
            )
        if ((bits != 0) & (bits != 1)).any():
            raise ValueError("Bits must be 0 or 1. For spins s, pass (s + 1) / 2.")
        try:
            shape = torch.broadcast_shapes(bits.shape[:-1], self.batch_shape)
        except RuntimeError:
            shape = None
        if shape is None or shape[len(shape) - len(self.batch_shape) :] != self.batch_shape:
            raise ValueError(
                f"Bits of shape {tuple(bits.shape)} do not fit a batch of {self.batch_shape}"
            )
        samples = shape[: len(shape) - len(self.batch_shape)]
        flat = bits.expand(*shape, -1).reshape(
            *samples, math.prod(self.batch_shape), bits.shape[-1]
        )
        return self.encoding.to_levels(flat, code)

    def _unflatten(self, values: Tensor, axis: int) -> Tensor:
        return (
            values.unflatten(axis, self.batch_shape) if self.batch_shape else values.squeeze(axis)
        )


def require_model_memory(variables: int, bytes_per_entry: int = _MODEL_BYTES) -> None:
    memory.require(
        bytes_per_entry * variables**2,
        f"The explicit coefficients of {variables:,} variables ({variables:,} x {variables:,})",
        "Use solver='anneal' and energy(), which work on the factored form, "
        "or give the sampler blocks of at most solver.max_variables.",
    )


def in_bits(hessian: Tensor, pull: Tensor, amounts: Tensor) -> tuple[Tensor, ...]:
    """`Code.coefficients` in binary, from each bit's amount as (slices, pixels, bits)."""
    return Code("binary", amounts.shape[-1]).coefficients(hessian, pull, amounts[..., 0])[:2]


def as_bqm(quadratic: Tensor, linear: Tensor, constant: Any) -> "dimod.BinaryQuadraticModel":
    import dimod

    couplings = quadratic.cpu().numpy()
    pairs = couplings.nonzero()
    return dimod.BinaryQuadraticModel.from_numpy_vectors(
        linear.cpu().numpy(), (*pairs, couplings[pairs]), float(constant), dimod.BINARY
    )


def _add_laplacian(hessian: Tensor, graph: Graph, scale: Tensor, pixels: Tensor) -> None:
    """Add the prior's Hessian among `pixels`. An edge to a fixed pixel adds curvature only."""
    curvature = scale * graph.curvature().flatten(1)
    hessian.diagonal(dim1=1, dim2=2).add_(curvature[:, pixels])
    rank = pixels.new_full((curvature.shape[1],), -1)
    rank[pixels] = torch.arange(len(pixels), device=pixels.device)
    first, second, weights = graph.edge_list()
    free = (rank[first] >= 0) & (rank[second] >= 0)
    for ends in ((first, second), (second, first)):
        # Thin volumes list a pair twice, so the terms are added one by one.
        pairs = rank[ends[0][free]] * len(pixels) + rank[ends[1][free]]
        hessian.flatten(1).index_add_(1, pairs, -scale * weights[:, free])
