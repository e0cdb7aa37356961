"""`qubo` for objects of a few materials. docs/methods.md explains the stages."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.methods.default.start import grey_range, start_image
from qct_torch.methods.materials.coarse_grids import tiers
from qct_torch.methods.materials.label_probability import Tally
from qct_torch.methods.materials.levels import Palette, checked_materials, clustered_levels
from qct_torch.methods.materials.shape_prior import MORE_ROUNDS, Shaping
from qct_torch.methods.materials.stages import Choice, Relaxation
from qct_torch.operators.binning import resampled
from qct_torch.priors.network import LearnedPrior
from qct_torch.rounds.job import Estimate, Job
from qct_torch.rounds.loop import Preset

# Shares of the rounds. The coarsest grid gets the rest.
_SURVEY = 0.06
_EACH_FINER_GRID = 0.04
_CHOICE = 0.005
_UNDERESTIMATE = 0.9
_DEPTHS = (0.0, 1.6)
_FINER_DEPTHS = (0.3, 0.3)


class MaterialPreset(Preset):
    """Runs its stages one after another, from a coarse grid to the job's own."""

    def __init__(
        self,
        job: Job,
        materials: Any,
        rounds: int,
        smoothness: float,
        network: LearnedPrior | None = None,
        uncertainty: bool = False,
    ) -> None:
        self.job, self.network, self.asked = job, network, rounds
        self.materials = checked_materials(materials)
        self.rounds = rounds + MORE_ROUNDS * rounds * bool(network)
        self.smoothness, self.tiers = smoothness, tiers(job)
        self.geometry, coarse = job.projector.geometry, self.tiers[0]
        self.tally = Tally(coarse.geometry) if uncertainty else None
        if job.start is None:
            first = start_image(coarse.sinogram, coarse.data.projector, coarse.data.weights)
        else:
            first = resampled(job.start.clamp(min=0), self.geometry, coarse.geometry)
        self.first, self.start = first, resampled(first, coarse.geometry, self.geometry)

    def shown(self, stage: Relaxation | Choice) -> Tensor:
        return resampled(stage.palette.unscaled(stage.image), stage.tier.geometry, self.geometry)

    def estimate(self) -> Estimate:
        choice, probability, spread = self.choice, None, None
        if self.tally:
            probability, spread = self.tally.judged(
                choice.labels, choice.palette.levels, self.geometry
            )
        return Estimate(choice.attenuation(), self.start, spread, choice.labels.byte(), probability)

    def stages(self) -> Iterator[Relaxation | Choice]:
        image = self.first
        coarse, *finer = self.tiers
        survey = int(_SURVEY * self.asked) if isinstance(self.materials, int) else 0
        each_finer = int(_EACH_FINER_GRID * self.asked)
        choice = min(self.asked, 1 + int(_CHOICE * self.asked))
        rest = self.rounds - survey - each_finer * len(finer) - choice

        if isinstance(self.materials, int):
            typical = grey_range(image).flatten(1) / 2
            ends = torch.cat([0 * typical, torch.where(typical > 0, typical, 1)], 1)
            palette = Palette.of(ends, image, is_known=False)
            start = palette.scaled(image)
            yield (
                stage := Relaxation(coarse, palette, start, survey, self.smoothness, depths=None)
            )
            image = palette.unscaled(stage.image)
            levels = [clustered_levels(part.squeeze(0), self.materials) for part in image]
            palette = Palette.of(_UNDERESTIMATE * np.array(levels), image, is_known=False)
        else:
            palette = Palette.of(self.materials, image, is_known=True)

        start = palette.scaled(image).clamp(0, 1)
        setting = (coarse, palette, start, rest, self.smoothness)
        if self.network:
            stage = Shaping(self.job, self.network, *setting)
        else:
            stage = Relaxation(*setting, depths=_DEPTHS)
        stage.tally = self.tally
        yield stage
        if self.tally:  # so that there is a vote, however few the rounds
            self.tally.add(stage.palette.marks, stage.image)
        for tier in finer:
            start = resampled(stage.image, stage.tier.geometry, tier.geometry)
            setting = (tier, stage.palette, start, each_finer, self.smoothness)
            yield (stage := Relaxation(*setting, depths=_FINER_DEPTHS))
        self.choice = Choice(stage, choice, self.smoothness)
        yield self.choice
