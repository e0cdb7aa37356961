"""The relaxation of a few materials, with a pull towards likely shapes."""

import numpy as np
import torch
from torch import Tensor

from qct_torch.kernels.lanes import slices_last
from qct_torch.methods.materials.coarse_grids import Tier
from qct_torch.methods.materials.levels import Palette
from qct_torch.methods.materials.stages import Relaxation
from qct_torch.priors.network import LearnedPrior
from qct_torch.priors.outlines import beyond
from qct_torch.priors.proposal import predicted
from qct_torch.priors.veil import Veil
from qct_torch.qubo.problem import Qubo
from qct_torch.rounds.job import Job

# Total variation steps back, and without it a missing wedge takes longer to fill.
MORE_ROUNDS = 2  # times those that were asked for
_SMOOTHNESS, _MOMENTUM, _DEPTHS = 0.2, 0.99, (0.3, 1.2)
_EVERY = 6  # rounds between two looks of the network
_LEVELS = (1.2, 0.6)  # of the veil, at first and at last
_NEWEST = 0.3  # a look's share in the pull, since each has its own noise
_PULL, _PUSH_FROM_BEYOND = 3.0, 30.0
_UNANIMITY = 8  # a power: only where nearly all outlines agree is there a push


class Shaping(Relaxation):
    """Now and then the network is shown the image under a veil, which thins as the rounds go."""

    def __init__(
        self,
        job: Job,
        network: LearnedPrior,
        tier: Tier,
        palette: Palette,
        start: Tensor,
        rounds: int,
        smoothness: float,
    ) -> None:
        super().__init__(tier, palette, start, rounds, _SMOOTHNESS * smoothness, _DEPTHS)
        grid, self.momentum = tier.geometry, _MOMENTUM
        self.network, self.veil = network, Veil(grid.angles, grid.plane.shape)
        self.random = np.random.default_rng(job.seed)
        self.pull = self.outside = torch.zeros_like(self.image)
        if not grid.is_volume:
            scans = zip(job.sinogram, job.weights, strict=True)
            odds = [beyond(network.outlines, *scan, job.projector.geometry, grid) for scan in scans]
            self.outside = slices_last(torch.stack(odds) ** _UNANIMITY)

    def pose(self) -> Qubo:
        if self.done % _EVERY == 0:
            level = _LEVELS[0] * (_LEVELS[1] / _LEVELS[0]) ** (self.done / self.rounds)
            self.expected = slices_last(self._expected(level))
            self.pull = self.pull + _NEWEST * (self.expected - self.image - self.pull)
            self.prior.push = _PULL * self.pull - _PUSH_FROM_BEYOND * self.outside
        return super().pose()

    def belief(self) -> Tensor:
        return self.expected

    def _expected(self, level: float) -> Tensor:
        geometry, image, marks = self.tier.geometry, self.image, self.palette.marks
        # All slices get the same noise: a batch must not matter, and a volume must hold together.
        white = image.new_tensor(self.random.standard_normal(geometry.shape[-2:]))
        marks = marks[:, None] if geometry.is_volume else marks
        inputs = self.veil.inputs(image + self.veil.noise(white, level), level, marks)
        return predicted(self.network, inputs.movedim(-3, 1)).correction
