"""The reconstruction as a torch module."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from qct_torch import config
from qct_torch.checks import flag, positive, whole
from qct_torch.methods.traits import traits_of
from qct_torch.operators.operator import Operator
from qct_torch.operators.projector import Projector
from qct_torch.operators.tensors import in_true_shape
from qct_torch.priors.network import prior_of
from qct_torch.qubo.implicit import Accuracy, with_gradient
from qct_torch.reconstruction.enlarged_grid import Part, parts
from qct_torch.reconstruction.inputs import (
    as_preset,
    as_taken,
    checked_job,
    checked_projector,
    qubo_method,
    require_geometry,
)
from qct_torch.rounds.job import Job
from qct_torch.rounds.loop import Stage, refine
from qct_torch.solvers.api import make_solver


class QuboLayer(nn.Module):
    """`layer(y)` is `reconstruct(y, A, ...).image`, with gradients.

    The solver is not differentiated. Gradients are those of the minimiser of the last round's
    quadratic objective, so their memory does not grow with the rounds. They reach the sinogram,
    the ray weights, `log_strength` and a learned prior.

    Args:
        method: Any that poses QUBOs.
        solver, seed, volume, extend, options: As for `reconstruct`. With "qubo", `prior` takes a
            network or a denoiser too, which becomes the submodule `prior`.
        cg_iterations, cg_tolerance: When the backward pass's conjugate gradients stop.

    Attributes:
        log_strength: A parameter, at first 0, whose exponential scales the prior.
    """

    def __init__(
        self,
        A: Projector | Operator,
        method: str | Mapping[str, Any] = "qubo",
        solver: Any = None,
        seed: int = 0,
        *,
        cg_iterations: int = 300,
        cg_tolerance: float = 1e-4,
        volume: bool = False,
        extend: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        self.projector, self.seed = checked_projector(A), whole("seed", seed, 0)
        self.method = qubo_method(method, **options)
        self.volume = flag("volume", volume)
        self.extend = flag("extend", extend)
        if isinstance(A, Projector):
            require_geometry(self.method, A.geometry)
        if self.method.get("materials") is not None or self.method.get("uncertainty"):
            raise ValueError("A layer takes neither materials nor uncertainty; use reconstruct")
        self.solver = None if solver is None else make_solver(solver)
        self.accuracy = Accuracy(
            whole("cg_iterations", cg_iterations), positive("cg_tolerance", cg_tolerance)
        )
        self.log_strength = nn.Parameter(torch.zeros(()))
        traits = traits_of(self.method)
        if traits.rounds:
            traits.rounds(config.options(self.method))  # checks the values
        self.prior: Any = (
            prior_of({"prior": self.method.pop("prior")}) if "prior" in traits.takes else None
        )
        self._takes_prior = "prior" in traits.takes

    def forward(
        self, y: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """Images (..., rows, cols) of sinograms (..., views, bins). `start` gets no gradient."""
        return self.stage_images(y, weights, start)[-1]

    def stage_images(
        self, y: Tensor, weights: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """The image after each stage, on a new first axis. A learned prior adds stages."""
        start = start.detach() if isinstance(start, Tensor) else start
        batch, job = checked_job(
            y, self.projector, weights, start, self.solver, self.seed, self.volume
        )
        require_geometry(self.method, job.projector.geometry)
        found = [self._images(part) for part in parts(job, self._config, self.extend)]
        most = max(map(len, found))  # a prior that steps aside leaves stages out
        images = torch.cat([torch.stack(own + own[-1:] * (most - len(own))) for own in found], 1)
        images = images.contiguous()
        return images.view(len(images), *batch, *images.shape[2:])

    def _images(self, part: Part) -> list[Tensor]:
        job, shape = part.job, part.job.projector.image_shape
        return [part.inner(in_true_shape(stage.image, shape)) for stage in self.solved(job)]

    @property
    def _config(self) -> dict[str, Any]:
        return {**self.method, "prior": self.prior} if self._takes_prior else self.method

    def extra_repr(self) -> str:
        return f"method={self.method.get('name')!r}"

    def solved(self, job: Job) -> Iterator[Stage]:
        """Each stage as it ends, with the gradient on its image. The job brings its projector."""
        job = as_taken(replace(job, strength=self.log_strength.detach().exp().item()), self.method)
        preset = as_preset(config.bind(self._config)(job))
        # Equal to 1, since the stages have the strength already; it carries the gradient.
        gain = (self.log_strength - self.log_strength.detach()).exp().to(job.sinogram)
        for stage in refine(preset, job):
            if torch.is_grad_enabled() and stage.rounds:
                sinogram, quadratic = preset.objective(stage, job)
                quadratic = quadratic._replace(scale=gain * quadratic.scale)
                stage.image = with_gradient(stage.image, sinogram, quadratic, self.accuracy)
            yield stage
