"""Run any method on a simulated case in Lightning's test loop, scoring and logging each round."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import CSVLogger

from qct_torch.checks import whole
from qct_torch.config import load_config
from qct_torch.data import Case
from qct_torch.learning.datamodule import Rays, ScanData
from qct_torch.learning.options import trainer_options
from qct_torch.learning.trainer import LogDir, open_local_trainer, seeded
from qct_torch.methods.traits import traits_of
from qct_torch.operators.projector import Projector
from qct_torch.reconstruction.api import reconstruct, recorded
from qct_torch.reconstruction.result import Reconstruction
from qct_torch.reports import metrics as standard
from qct_torch.rounds.job import Step

Metric = Callable[[torch.Tensor, torch.Tensor], Any]


def scored(
    image: torch.Tensor, case: Case, metrics: Mapping[str, Metric] | None = None
) -> dict[str, float]:
    scores = standard.score(image, case.truth, peak := case.peak)
    if case.hounsfield:
        scores["rmse_hu"] = scores["nrmse"] * peak * case.hounsfield
    for name, metric in (metrics or {}).items():
        if name in (*scores, "image", "method", "seconds", "tuned"):
            raise ValueError(f"A table has a column {name} already; give the metric another name")
        scores[name] = float(metric(image.detach().clone(), case.truth.clone()))
    return scores


@dataclass(frozen=True)
class Evaluation:
    """A reconstruction and how close it came to the truth.

    Attributes:
        result: Its `seconds` leave out scoring, logging and building the system matrix.
        scores: "psnr", "ssim" and "nrmse" of the final image, and "rmse_hu" if the case has HU.
        history: The result's history, with those scores added to each round. A stack whose
            slices run apart has no common rounds, and so no scores in them.
    """

    result: Reconstruction
    scores: dict[str, float]
    history: list[dict[str, Any]]


def evaluate(
    case: Case,
    method: Any,
    *,
    solver: Any = None,
    seed: int = 0,
    trainer: Mapping[str, Any] | None = None,
    log_dir: LogDir = None,
    callback: Callable[[Step], None] | None = None,
    volume: bool = False,
    metrics: Mapping[str, Metric] | None = None,
) -> Evaluation:
    """Reconstruct `case` with `method`, and score the result.

    Args:
        method: A name in `conf/method`, a mapping of `name` and options, or a whole config.
        trainer: Keys of `conf/trainer/default.yaml`.
        log_dir: Where the loggers write. None writes nothing.
        callback: Called after each round, with the scores among the step's values.
        volume: Whether a stack's slices share the prior.
        metrics: Further scores of the final image, by name: functions of (image, truth).
    """
    seed = whole("seed", seed, 0)
    run = partial(
        reconstruct,
        A=case.projector,
        method=method,
        solver=solver,
        seed=seed,
        trainer=trainer,
        volume=volume,
    )
    module = _Evaluator(run, case, seed, callback, metrics or {}, case.is_stack and not volume)
    weights = torch.ones_like(case.sinogram) if case.weights is None else case.weights
    # Mixed precision is for the methods that train, which open a Trainer of their own.
    precision = "64-true" if "64" in str(trainer_options(trainer)["precision"]) else "32-true"
    with open_local_trainer(trainer, log_dir, precision=precision) as lightning:
        for logger in lightning.loggers:
            if not isinstance(logger, CSVLogger):  # whose files lie beside the run's own config
                logger.log_hyperparams(recorded(load_config("method", method)) | {"seed": seed})
        _build_matrices(case, load_config("method", method))
        lightning.test(module, ScanData(Rays(case.sinogram, weights)), verbose=False)
    return module.evaluation


@dataclass(eq=False)
class _Evaluator(LightningModule):
    """The truth stays here: `run` gets only the measurements."""

    run: Callable[..., Reconstruction]
    case: Case
    seed: int
    callback: Callable[[Step], None] | None
    metrics: Mapping[str, Metric]
    is_batch: bool

    def __post_init__(self) -> None:
        super().__init__()
        self.round_scores: list[dict[str, float]] = []
        self.scoring_seconds = 0.0

    def test_step(self, rays: Rays) -> None:
        with seeded(self.seed):
            result = self.run(rays.sinogram, weights=rays.weights, callback=self._score_round)
        result = result.to(self.case.truth.device)
        result = replace(result, seconds=result.seconds - self.scoring_seconds)
        scores = scored(result.image, self.case, self.metrics)
        by_round = [{}] * len(result.history) if self.is_batch else self.round_scores
        history = [row | more for row, more in zip(result.history, by_round, strict=True)]
        final = {f"final_{key}": value for key, value in scores.items()}
        self._log_row(final | {"final_seconds": result.seconds}, len(history))
        self.evaluation = Evaluation(result, scores, history)

    def _score_round(self, step: Step) -> None:
        began = time.perf_counter()
        scores = {}
        if not self.is_batch:
            scores = scored(step.image[0], self.case)
            self.round_scores.append(scores)
            row = {key: v[0] if isinstance(v, list) else v for key, v in step.values.items()}
            self._log_row(row | scores, step.round)
        if self.callback:
            self.callback(replace(step, values=step.values | scores))
        self.scoring_seconds += time.perf_counter() - began

    def _log_row(self, row: Mapping[str, Any], step: int) -> None:
        # self.log would keep one value for the whole test step, and round it to float32.
        numbers = {key: float(value) for key, value in row.items() if isinstance(value, Real)}
        for logger in self.loggers:
            logger.log_metrics(numbers, step)


def _build_matrices(case: Case, method: Mapping[str, Any]) -> None:
    """They are built on first use, which would be charged to whichever method came first."""
    if not isinstance(case.projector, Projector):
        return
    # One matrix a view doubles the memory, so only methods that project single views get those.
    for part in (
        case.projector,
        *(case.projector.single_views if traits_of(method).by_view else ()),
    ):
        part(part.adjoint(case.sinogram[..., : part.geometry.views, :]))
