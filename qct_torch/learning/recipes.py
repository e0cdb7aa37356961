"""What `qct train` simulates, by its `recipe`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any

import numpy as np

from qct_torch import memory
from qct_torch.checks import whole
from qct_torch.data.objects import random_outlines
from qct_torch.data.protocol import Protocol
from qct_torch.data.simulation import Case, scanner_for
from qct_torch.kernels.lanes import WIDEST
from qct_torch.learning.conditions import MEAN_PIXELS, VEILS, Random, general_groups
from qct_torch.learning.examples import Examples, joined, scanned_groups, shape_examples
from qct_torch.learning.prior_training import PriorFitter, ShapeFitter
from qct_torch.learning.training_images import Source, Split, drawn_images
from qct_torch.priors.network import KINDS, OUTLINES

_FINEST_SIDE = 512
_MOST_FINER = 4
# Of an example, while they are being joined.
_BYTES_PER_PIXEL, _BYTES_PER_FEATURE, _BYTES_PER_RAY = 48, 4, 16
_LARGEST_IN_LAYER = 192  # pixels a side; the rounds of a larger scan take too long
_VALIDATION_GROUP = 4  # small, so that few scans cover many conditions

Preparation = Callable[[list[Case]], Examples]
# What gives each epoch's examples for training, and those for validation.
Sets = tuple[Callable[[int], list[Examples]], list[Examples]]


@dataclass
class Recipe:
    """Scans by the protocol of the config's case.

    Attributes:
        prior: The one that is trained, or None for a model.
        kind: Of the network that it trains, unless a prior is given to start from.
    """

    config: Mapping[str, Any]
    prior: Any
    kind = "plain"
    fitter = PriorFitter

    def __post_init__(self) -> None:
        protocol = Protocol(**Protocol.keys_in(self.config))
        if protocol.size is None:
            raise ValueError("Training needs one size for all images; give size=")
        if protocol.units == "physical" and protocol.pixel_size is None:
            raise ValueError("Training needs one geometry for all images; give pixel_size=")
        shape = protocol.shape((1, 1))
        self.scanner = scanner_for(
            protocol, shape, max(1, min(_MOST_FINER, _FINEST_SIDE // max(shape)))
        )
        scans, (pixels, rays) = whole("scans", self.config["scans"], 2), self._sizes()
        each = _BYTES_PER_PIXEL + _BYTES_PER_FEATURE * (
            KINDS[self.prior.kind].inputs if self.prior else 0
        )
        memory.require(
            scans * (each * pixels + _BYTES_PER_RAY * rays),
            f"{scans} scans of {pixels:.0f} pixels and {rays:.0f} rays",
            "Reduce scans or size.",
        )

    def examples(self, split: Split, random: Random, prepared: Preparation, share: slice) -> Sets:
        """Of the training scans only this process's `share` is simulated."""
        kept: dict[int, list[Examples]] = {}
        lasting = self.config["reuse"] and whole("reuse", self.config["reuse"])

        if not lasting and share.step == 1:  # so a run of an earlier release resumes on its scans
            kept[0] = self.simulated(split.training, random, prepared, True)

        def training(epoch: int) -> list[Examples]:
            if (turn := epoch // lasting if lasting else 0) not in kept:
                kept.clear()
                own = np.random.default_rng([self.config["seed"], turn, 1 + share.start])
                sources = split.training.renewed(turn)[share]
                kept[turn] = self.simulated(sources, own, prepared, True)
            return kept[turn]

        return training, self.simulated(split.validation, random, prepared, False)

    def simulated(
        self, sources: list[Source], random: Random, prepared: Preparation, for_training: bool
    ) -> list[Examples]:
        images = drawn_images(sources, self.scanner.projector.geometry.shape, random, for_training)
        return [joined([*map(prepared, scanned_groups(images, self.scanner, random))])]

    def _sizes(self) -> tuple[float, float]:
        geometry = self.scanner.projector.geometry
        return math.prod(geometry.shape), math.prod(geometry.sinogram_shape)


class GeneralRecipe(Recipe):
    """Scans of many sizes, views, arcs, beams and kinds of noise."""

    kind = "general"

    def simulated(
        self, sources: list[Source], random: Random, prepared: Preparation, for_training: bool
    ) -> list[Examples]:
        if not for_training:
            count = math.ceil(self.config["validation"] * self.config["scans"] / 3)
            sources = list(islice(cycle(sources), count))
        size = WIDEST if for_training else _VALIDATION_GROUP
        groups = [*map(prepared, general_groups(sources, size, random))]
        if self.prior is None or not for_training:
            return groups
        return [
            own._replace(projector=None) if own.truth.shape[-1] > _LARGEST_IN_LAYER else own
            for own in groups
        ]

    def _sizes(self) -> tuple[float, float]:
        return MEAN_PIXELS, MEAN_PIXELS / 2


class ShapeRecipe(Recipe):
    """New objects for each epoch."""

    kind = "shapes"
    fitter = ShapeFitter

    def examples(self, split: Split, random: Random, prepared: Preparation, share: slice) -> Sets:
        self.prior.outlines.copy_(random_outlines(*OUTLINES, random))

        def training(epoch: int) -> list[Examples]:
            own = np.random.default_rng([self.config["seed"], epoch, 1 + share.start])
            return [shape_examples(own) for _ in split.training[share]]

        return training, [shape_examples(random) for _ in split.validation]

    def _sizes(self) -> tuple[float, float]:
        return VEILS * MEAN_PIXELS / 2, 0


RECIPES = {"scan": Recipe, "general": GeneralRecipe, "shapes": ShapeRecipe}
