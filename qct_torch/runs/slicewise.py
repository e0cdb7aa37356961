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
from qct_torch.methods.cost import require_arrays
from qct_torch.methods.job import Step
from qct_torch.methods.result import Reconstruction
from qct_torch.methods.traits import Cost, cost_of
from qct_torch.operators.projector import Projector
from qct_torch.runs.methods import chosen_method
from qct_torch.runs.stacks import Layers, layers_of
from qct_torch.scans import ScanSource
from qct_torch.solvers.api import make_solver

# A method may never build the whole matrix, which can be far larger than all else it needs.
_MOST_SCORED_VIEWS = 16
# Beside the method's arrays: the scan as it is read and scored, and the layers to be saved.
_HELD_IMAGES, _HELD_SINOGRAMS = 3, 4


class Slicewise:
    """A scan with the settings and the one projector that all its slices share."""

    def __init__(self, source: ScanSource, kernel: str, config: Mapping[str, Any]) -> None:
        self.source, self.geometry, self.slices = source, source.geometry, len(source)
        self.projector = Projector(source.geometry, kernel, config["backend"])
        self.method = chosen_method(config)
        self.solver = make_solver(config["solver"])
        self.seed = whole("seed", config["seed"], 0)
        self.trainer = config["trainer"]
        self.extend = flag("extend", config.get("extend", True))
        self.dtype = torch.float64 if "64" in str(self.trainer["precision"]) else torch.float32
        views = source.geometry.views
        self.scored_views = list(range(0, views, math.ceil(views / _MOST_SCORED_VIEWS)))

    @cached_property
    def cost(self) -> Cost:
        cost = cost_of(self.method, self.geometry)
        return Cost(cost.images + _HELD_IMAGES, cost.sinograms + _HELD_SINOGRAMS, cost.passes)

    def require_memory(self) -> None:
        require_arrays(self.cost, self.geometry, self.dtype)

    def batches(self, width: int) -> list[range]:
        return [range(self.slices)[first : first + width] for first in range(0, self.slices, width)]

    def largest_call(self, width: int) -> tuple[Projector, int]:
        """The projector of the largest batch, and how many images it takes at once."""
        return self.projector, min(width, self.slices)

    def shown_row(self, index: int) -> int:
        """The detector row that sees a slice."""
        return index

    def reconstruct(
        self, batch: range, device: torch.device, callback: Callable[[Step], None]
    ) -> Iterator[tuple[int, Layers, dict[str, Any]]]:
        """Yield each slice's index, layers and JSON-ready record."""
        sinogram, weights, counts = self.read(batch, device)
        sinogram, weights = _blank_dead_slices(batch, sinogram, weights)
        result = self.run(sinogram, self.projector, weights, callback=callback)
        layers = layers_of(result)
        residuals = self.relative_residuals(result.image, sinogram, weights)
        for place, index in enumerate(batch):
            own = {name: layer[place] for name, layer in layers.items()}
            masked = {name: int(row[place]) for name, row in counts.items()}
            yield index, own, slice_record(result, place, own, residuals[place], len(batch), masked)

    def read(self, rows: range, device: torch.device) -> tuple[Tensor, Tensor, Mapping[str, Any]]:
        """The sinogram, its weights, and the counts of masked rays."""
        scan = self.source.rays(rows.start, rows.stop)
        sinogram = scan.sinogram.to(device, self.dtype)
        weights = torch.ones_like(sinogram) if scan.weights is None else scan.weights.to(sinogram)
        return sinogram, weights, scan.counts

    def run(
        self, sinogram: Tensor, projector: Projector, weights: Tensor, **changes: Any
    ) -> Reconstruction:
        if isinstance(prior := self.method.get("prior"), torch.nn.Module):
            prior.to(sinogram.device)
        chosen = {"method": self.method, "solver": self.solver, "trainer": self.trainer} | changes
        with seeded(self.seed), determinism(self.trainer.get("deterministic")):
            return reconstruct(
                sinogram,
                projector,
                chosen.pop("method"),
                chosen.pop("solver"),
                self.seed,
                weights=weights,
                extend=self.extend,
                **chosen,
            )

    @cached_property
    def _scorer(self) -> Projector:
        return self.projector.with_geometry(self.source.geometry.with_views(self.scored_views))

    def relative_residuals(self, images: Tensor, sinogram: Tensor, weights: Tensor) -> list[float]:
        measured, weights = (rays[:, self.scored_views].double() for rays in (sinogram, weights))
        error = self._scorer(images.detach()) - measured
        misfit, signal = ((weights * rays**2).sum((1, 2)) for rays in (error, measured))
        return torch.where(misfit > 0, misfit / signal, 0).sqrt().tolist()


def slice_record(
    result: Reconstruction,
    place: int,
    layers: Layers,
    residual: float | None,
    sharing: int,
    counts: dict[str, int],
) -> dict[str, Any]:
    """For one of the `sharing` slices that are kept of a result, from its image at `place`."""
    history, image = _history_of(place, result.history), layers["image"]
    return {
        "metrics": {
            "relative_residual": residual,
            "rounds": len(history),
            "minimum": float(image.min()),
            "maximum": float(image.max()),
        },
        "seconds": result.seconds / sharing,
        "counts": counts,
        "levels": history[-1].get("levels") if history else None,
        "settings": result.settings | {"extent": result.settings["extent"][place]},
        "history": history,
    }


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
