"""`qct train`: fit a learned prior through the QUBO layer, or any model of (y, A)."""

import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from qct_torch.checks import flag, one_of, positive, whole
from qct_torch.config import warn_idle
from qct_torch.data import Case
from qct_torch.files import written_whole
from qct_torch.learning import models
from qct_torch.learning.examples import ExampleData, Examples, default_examples, paired_examples
from qct_torch.learning.fitters import Fitter, ModelFitter
from qct_torch.learning.layer import QuboLayer
from qct_torch.learning.options import seeded, trainer_options
from qct_torch.learning.prior_training import PriorFitter
from qct_torch.learning.recipes import RECIPES, Recipe
from qct_torch.learning.trainer import check_loggers, open_local_trainer, open_trainer
from qct_torch.learning.training_images import PHANTOMS, Split, split_images
from qct_torch.priors.network import LearnedPrior, read_checkpoint, save_checkpoint
from qct_torch.reports.figures import comparison_figure, save_figure
from qct_torch.runs.folder import LOG, RECORD, RunFolder, set_aside
from qct_torch.runs.invocation import Invocation
from qct_torch.runs.processes import Team, team_for
from qct_torch.runs.progress import progress_bar
from qct_torch.runs.resume import Unfinished, resumed
from qct_torch.solvers.api import make_solver
from qct_torch.store import Settings, released_case, released_defaults

PRIOR, CHECKPOINT, _FIGURE = "prior.pt", "last.ckpt", "figure.png"
_LOGS = (LOG, "hparams.yaml", "sample.png")
_EPOCHS = (2, 10)  # of the prior, and of a model
_OF_PRIORS = ("prior", "warm_epochs", "width", "depth", "renewals", "bfloat16")
# A descent direction is enough here, and the learned quadratic is well conditioned.
_CG_ITERATIONS = 10
_CHECKPOINT_COPIES = 4  # of the weights: the latest, the best and the optimiser's two
_UNRECORDED = ("out", "resume", "overwrite", "trainer")
_FREE_KEYS = ("epochs", "solver", "backend")  # what a run may change when it resumes in its out=


def run(job: Invocation) -> None:
    with team_for(job) as team, ExitStack() as held:
        _run(job, team, held)


def _run(job: Invocation, team: Team, held: ExitStack) -> None:
    began = time.perf_counter()
    job, checkpoint = _resumed(job)
    config, going_on = job.config, bool(checkpoint)
    seed, batch = whole("seed", config["seed"], 0), whole("batch", config["batch"])
    check_loggers(trainer_options(config["trainer"])["loggers"])
    if config["trainer"].get("limit_val_batches") == 0:
        raise ValueError("Validation picks the weights, so trainer.limit_val_batches cannot be 0")
    recipe, fitter = _fitter(job, going_on)
    warm_epochs, prior = getattr(fitter, "warm_epochs", 0), recipe.prior
    epochs = whole("warm_epochs + epochs", warm_epochs + fitter.epochs)
    split = _split(job, random := np.random.default_rng(seed))
    if going_on and checkpoint["epoch"] + 1 >= epochs and (job.out / RECORD).exists():
        raise ValueError(f"{job.out} has finished its epochs; raise epochs to train on")
    asked = _asked(job)
    identity = {
        "identity": {key: value for key, value in asked.values.items() if key not in _FREE_KEYS}
        | {"images": _names(split)},
        "given": checkpoint.get("given", asked.given),
    }
    inputs = (*job.inputs, *{Path(file) for file in (*split.training, *split.validation) if file})
    folder = RunFolder(job.out, (fitter.file, _FIGURE), config["overwrite"] or going_on, inputs)
    size = sum(weights.nbytes for weights in fitter.parameters())

    def claim() -> Path:
        held.enter_context(folder.claim((2 * _CHECKPOINT_COPIES + 1) * size, size, CHECKPOINT))
        return job.out

    team.launch()
    out, simulated = team.first(claim), 0
    update = held.enter_context(progress_bar("train", visible=not (job.parallel or team.rank)))
    shared = team.trainer_arguments() if team.size > 1 else {}
    if prior and "mixed" in str(config["trainer"]["precision"]):  # the rounds need all their digits
        prior.is_mixed, shared["precision"] = True, "32-true"
    trainer = held.enter_context(
        (open_trainer if team.size > 1 else open_local_trainer)(
            config["trainer"],
            None if team.rank else out,
            max_epochs=epochs,
            num_sanity_val_steps=0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            callbacks=[_Keeper(out, identity, update)],
            **shared,
        )
    )

    def prepared(group: list[Case]) -> Examples:
        nonlocal simulated
        update(simulated % config["scans"], config["scans"], "simulating scans")
        simulated += len(group)
        if prior is None:
            return paired_examples(group)
        device = trainer.strategy.root_device
        return default_examples(group, prior.kind, config["solver"], device, prior.knows_flaws)

    examples = recipe.examples(split, random, prepared, slice(team.rank, None, team.size))
    data = ExampleData(*examples, batch, warm_epochs, seed, prior.kind if prior else "plain")
    # Until it is published anew, the folder must not pass for a finished run.
    earlier = () if team.rank else (RECORD, *_LOGS, *(() if going_on else (CHECKPOINT,)))
    put_back = held.enter_context(set_aside(out, (out / name for name in earlier)))
    try:
        for logger in trainer.loggers:
            logger.log_hyperparams(asked.values)
        last = out / CHECKPOINT if going_on else None
        trainer.fit(fitter, datamodule=data, ckpt_path=last, weights_only=True)
    except BaseException:
        if len(fitter.history) <= len(checkpoint.get("history", ())):
            put_back()
        if fitter.history and not team.rank:
            how = " without overwrite=true" * (config["overwrite"] and not config["resume"])
            print(f"qct: to go on, repeat the command{how}", file=sys.stderr)
        raise
    if trainer.global_step > (fitter.history[-1]["steps"] if fitter.history else -1):
        trainer.validate(fitter, datamodule=data, verbose=False)  # stopped within an epoch
    if not team.rank:
        _publish(job, replace(folder, overwrite=True), fitter, data, split, began)


def _fitter(job: Invocation, going_on: bool) -> tuple[Recipe, Fitter]:
    config, name = job.config, job.choices["model"]
    if config["model"].get("name") != name:  # by which its file is found again
        raise ValueError(f"model/{name}.yaml must have the line: name: {name}")
    rate, epochs = positive("learning_rate", config["learning_rate"]), config["epochs"]
    epochs = whole("epochs", _EPOCHS[name != "prior"] if epochs is None else epochs, 0)
    if name != "prior":
        warn_idle([key for key in _OF_PRIORS if key in job.given], f"on model={name}")
        kind = RECIPES[one_of("recipe for a model", config["recipe"], ("scan", "general"))]
        with seeded(config["seed"]):
            return kind(config, None), ModelFitter(config["model"], rate, epochs)
    if make_solver(config["solver"]).is_paid:
        raise ValueError("Training takes tens of thousands of rounds; use a local solver")
    recipe = _recipe(
        config | {"epochs": epochs}, job.file, job.out / CHECKPOINT if going_on else None
    )
    layer = QuboLayer(
        recipe.scanner.projector,
        solver=config["solver"],
        seed=config["seed"],
        rounds=1,  # in which the data model takes the state that the default method left it in
        cg_iterations=_CG_ITERATIONS,
    )
    layer.prior = recipe.prior  # of any kind: one for shapes is only kept there
    return recipe, recipe.fitter(
        layer, rate, whole("warm_epochs", config["warm_epochs"], 0), epochs
    )


def _recipe(config: Mapping[str, Any], file: str, checkpoint: Path | None) -> Recipe:
    """With a new network, the one to start from, or the checkpoint's: that one may have changed."""
    name = one_of("recipe", config["recipe"], RECIPES)
    recipe, start = RECIPES[name], checkpoint or config["prior"]
    if name == "shapes" and (file != PHANTOMS or config["epochs"]):
        raise ValueError(
            "recipe=shapes makes its own objects, in warm epochs only: give no folder, and epochs=0"
        )
    with seeded(config["seed"]):
        prior = LearnedPrior(config["width"], config["renewals"], recipe.kind)
    if start is not None:
        prior = LearnedPrior.load(start, "shapes" if name == "shapes" else "general").train()
        if prior.kind != recipe.kind and (name, prior.kind) != ("scan", "general"):
            raise ValueError(
                f"recipe={name} cannot go on from {start}, a prior of the kind {prior.kind}"
            )
    with seeded(config["seed"]):
        prior.deepen(max(prior.depth, whole("depth", config["depth"])))
    if name == "general" and not checkpoint:
        prior.knows_flaws = prior.mirrors = True
    prior.is_mixed = flag("bfloat16", config["bfloat16"])
    return recipe(config, prior)


def _resumed(job: Invocation) -> tuple[Invocation, Mapping[str, Any]]:
    """The job with the folder and settings of the checkpoint that it goes on from, if any."""
    resume, afresh = (flag(key, job.config[key]) for key in ("resume", "overwrite"))

    def read(out: Path) -> Unfinished | None:
        path, is_finished = out / CHECKPOINT, (out / RECORD).exists()
        if not path.is_file() or (afresh and not resume) or (is_finished and out != job.out):
            return None
        if is_finished and not resume:
            raise FileExistsError(
                f"{path} already exists; add resume=true or overwrite=true, or choose another out="
            )
        checkpoint, released = _read(path), released_defaults()
        values = dict(checkpoint.get("identity", {}))
        images, case = values.pop("images", None), values.get("case") or released_case(values)
        usual = released["train"] | released["case"].get(case, {})
        stored = Settings.stored("train", values | {"case": case}, checkpoint.get("given"), usual)
        return Unfinished(checkpoint, values, stored, images)

    def images(job: Invocation) -> list[str | None]:
        return _names(_split(job, np.random.default_rng(job.config["seed"])))

    job, run = resumed(job, "train", read, _asked, images, _FREE_KEYS, takes_over=resume)
    if run is None:
        return job, {}
    print(f"Resuming {job.out} after epoch {run.record['epoch'] + 1}", file=sys.stderr)
    return job, {**run.record, "given": run.settings.given}


def _read(path: Path) -> Mapping[str, Any]:
    with suppress(ValueError):
        return read_checkpoint(path, models.RECORD_KEY, models.FORMAT_VERSION)
    return read_checkpoint(path)


def _asked(job: Invocation) -> Settings:
    values = {key: value for key, value in job.config.items() if key not in _UNRECORDED}
    return Settings.asked(values | {"case": job.choices.get("case")}, job.given)


def _split(job: Invocation, random: np.random.Generator) -> Split:
    config = job.config
    return split_images(
        job.file,
        config["scans"],
        config["validation"],
        config["phantom_share"],
        random,
        config["split"],
    )


def _names(split: Split) -> list[str | None]:
    return [file.name if file else None for file in (*split.training, *split.validation)]


class _Keeper(Callback):
    """Shows progress, and replaces the checkpoint after each whole epoch."""

    def __init__(
        self, out: Path, identity: Mapping[str, Any], update: Callable[[int, int, str], None]
    ) -> None:
        self.out, self.identity, self.update = out, identity, update
        self.steps_left = 0

    def on_train_batch_end(self, trainer: Trainer, fitter: Any, *batch: Any) -> None:
        done, total = batch[-1] + 1, int(trainer.num_training_batches)
        gain = f", {fitter.history[-1]['validation_gain']:+.2f} dB" if fitter.history else ""
        self.update(done, total, f"epoch {trainer.current_epoch + 1} of {trainer.max_epochs}{gain}")
        self.steps_left = total - done

    def on_save_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.identity)

    def on_train_epoch_end(self, trainer: Trainer, _: Any) -> None:
        if self.steps_left:
            return
        # Every process takes part, and the first alone writes.
        with (
            written_whole(self.out / CHECKPOINT)
            if trainer.is_global_zero
            else nullcontext(self.out) as aside
        ):
            trainer.save_checkpoint(aside, weights_only=False)  # with the optimiser's state


def _publish(
    job: Invocation,
    folder: RunFolder,
    fitter: Fitter,
    data: ExampleData,
    split: Split,
    began: float,
) -> None:
    best = max(fitter.history, key=lambda row: row["validation_psnr"])
    fitter.cpu().float().eval().restore_best()
    shown = data.validation[0].picked(slice(1))
    with torch.no_grad():
        images = {fitter.baseline: shown.default[0], "trained": fitter.image(shown)[0]}
    peak = 1.0 if shown.peak is None else float(shown.peak)
    figure = comparison_figure("A validation image", shown.truth[0], images, peak)
    folder.publish(
        {
            fitter.file: partial(save_checkpoint, fitter.record()),
            _FIGURE: partial(save_figure, figure),
        },
        job.saved_config("train"),
        {
            "metrics": dict(best),
            "timings": {"elapsed": time.perf_counter() - began},
            "validation_images": [str(file) for file in split.validation if file],
            "geometry": shown.projector and shown.projector.geometry.to_dict(),
            "history": fitter.history,
        },
    )
    name = job.config["model"]["name"]
    method = name if name in ("unet", "learned_pd") else "trained"
    use = "prior=" if isinstance(fitter, PriorFitter) else f"method={method} method.checkpoint="
    print(
        f"Validation: {best['validation_psnr']:.2f} dB, {best['validation_gain']:+.2f} dB over "
        f"{fitter.baseline}\nSaved in {job.out}; use it with {use}{job.out / fitter.file}"
    )
