"""Reconstruct a batch of a scan's slices, and describe each slice."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qct_torch.checks import flag, whole
from qct_torch.learning.options import determinism, seeded
from qct_torch.methods.api import reconstruct
from qct_torch.methods.job import Step
from qct_torch.operators.projector import Projector
from qct_torch.runs.methods import chosen_method
from qct_torch.runs.stacks import Layers, layers_of
from qct_torch.scans import ScanSource
from qct_torch.solvers.api import make_solver

# A method may never build the whole matrix, which can be far larger than all else it needs.
_MOST_SCORED_VIEWS = 16


class Slicewise:
    """A scan with the settings and the one projector that all its slices share."""

    def __init__(self, source: ScanSource, kernel: str, config: Mapping[str, Any]) -> None:
        self.source = source
        self.projector = Projector(source.geometry, kernel, config["backend"])
        self.method = chosen_method(config)
        self.solver = make_solver(config["solver"])
        self.seed = whole("seed", config["seed"], 0)
        self.trainer = config["trainer"]
        self.extend = flag("extend", config.get("extend", True))
        self.dtype = torch.float64 if "64" in str(self.trainer["precision"]) else torch.float32
        views = source.geometry.views
        self.scored_views = list(range(0, views, math.ceil(views / _MOST_SCORED_VIEWS)))

    def reconstruct(
        self, batch: range, device: torch.device, callback: Callable[[Step], None]
    ) -> Iterator[tuple[int, Layers, dict[str, Any]]]:
        """Yield each slice's index, layers and JSON-ready record."""
        scan = self.source.read(batch.start, batch.stop)
        sinogram = scan.sinogram.to(device, self.dtype)
        weights = torch.ones_like(sinogram) if scan.weights is None else scan.weights.to(sinogram)
        if isinstance(prior := self.method.get("prior"), torch.nn.Module):
            prior.to(device)
        sinogram, weights = _blank_dead_slices(batch, sinogram, weights)
        with seeded(self.seed), determinism(self.trainer.get("deterministic")):
            result = reconstruct(
                sinogram,
                self.projector,
                self.method,
                self.solver,
                self.seed,
                weights=weights,
                callback=callback,
                trainer=self.trainer,
                extend=self.extend,
            )
        layers = layers_of(result)
        residuals = self._relative_residuals(result.image, sinogram, weights)
        for place, index in enumerate(batch):
            history = _history_of(place, result.history)
            image = layers["image"][place]
            record = {
                "metrics": {
                    "relative_residual": residuals[place],
                    "rounds": len(history),
                    "minimum": float(image.min()),
                    "maximum": float(image.max()),
                },
                "seconds": result.seconds / len(batch),
                "counts": {name: int(counts[place]) for name, counts in scan.counts.items()},
                "levels": history[-1].get("levels") if history else None,
                "settings": result.settings | {"extent": result.settings["extent"][place]},
                "history": history,
            }
            yield index, {name: layer[place] for name, layer in layers.items()}, record

    @cached_property
    def _scorer(self) -> Projector:
        return self.projector.with_geometry(self.source.geometry.with_views(self.scored_views))

    def _relative_residuals(self, images: Tensor, sinogram: Tensor, weights: Tensor) -> list[float]:
        measured, weights = (rays[:, self.scored_views].double() for rays in (sinogram, weights))
        error = self._scorer(images.detach()) - measured
        misfit, signal = ((weights * rays**2).sum((1, 2)) for rays in (error, measured))
        return torch.where(misfit > 0, misfit / signal, 0).sqrt().tolist()


def _blank_dead_slices(batch: range, sinogram: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """One dead detector row must not keep the rest of a volume from ever finishing."""
    dead = ~(weights > 0).flatten(1).any(1)
    for place in dead.nonzero().flatten().tolist():
        warnings.warn(f"Slice {batch[place]} has no usable ray and is left at 0.", stacklevel=2)
    return sinogram.masked_fill(dead[:, None, None], 0), weights.masked_fill(dead[:, None, None], 1)


def _history_of(place: int, history: list[dict[str, Any]]) -> list[dict[str, Any]]:
    rows = (
        {key: value if key == "round" else value[place] for key, value in row.items()}
        for row in history
    )
    return [row for row in rows if row["seconds"] is not None]
