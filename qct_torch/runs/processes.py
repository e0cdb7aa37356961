"""The processes of one run, started and joined by Lightning's distributed strategy."""

import os
import platform
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from qct_torch.checks import one_of
from qct_torch.learning.options import trainer_options
from qct_torch.runs.invocation import Invocation

if TYPE_CHECKING:
    from lightning.fabric import Fabric

T = TypeVar("T")

# A process waits for the slowest one's batch.
_PATIENCE = timedelta(days=1)
# How the variables of Slurm, torchrun, LSF and Lightning's own launcher begin.
_LAUNCHER_VARIABLES = ("SLURM_", "TORCHELASTIC_", "LSB_", "LT_")


class Team:
    """One process or many. All of them run the same code, and meet in `each` and `first`."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.shares_failure = False  # true once `each` has raised an error in every process
        settings = trainer_options(options)
        one_of("trainer.strategy", settings["strategy"], ("auto", "ddp"))
        self._fabric: Fabric | None = None
        self.repeats_command_line = False  # whether `launch` starts processes itself
        if not _is_alone_on_cpu(settings):
            from qct_torch.runs.cluster import make_fabric  # Lightning is slow to import

            self._fabric, self.repeats_command_line = make_fabric(settings)

    def launch(self) -> None:
        if self._fabric is None:
            return
        from qct_torch.learning.trainer import quiet

        with quiet():
            try:
                self._fabric.launch()
                if self.size > 1:
                    self._group = torch.distributed.new_group(timeout=_PATIENCE)
            except RuntimeError as error:
                raise OSError(
                    f"the processes could not connect; check MASTER_ADDR and MASTER_PORT: {error}"
                ) from error

    def close(self) -> None:
        """Gloo's threads can abort the process if they outlive the interpreter."""
        if self.size > 1 and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()

    @property
    def size(self) -> int:
        return self._fabric.world_size if self._fabric else 1

    @property
    def rank(self) -> int:
        return self._fabric.global_rank if self._fabric else 0

    @property
    def speaks_for_machine(self) -> bool:
        return self._fabric is None or self._fabric.local_rank == 0

    @property
    def device(self) -> torch.device:
        return self._fabric.device if self._fabric else torch.device("cpu")

    def trainer_arguments(self) -> dict[str, Any]:
        """What lets Lightning's Trainer share its work among these processes, once launched."""
        from lightning.pytorch.strategies import DDPStrategy

        assert self._fabric is not None
        own: Any = self._fabric.strategy
        strategy = DDPStrategy(
            parallel_devices=[self.device] * own.num_processes,
            cluster_environment=own.cluster_environment,
            process_group_backend="gloo",
            find_unused_parameters=True,
        )
        return {"strategy": strategy, "devices": own.num_processes, "num_nodes": own.num_nodes}

    def each(self, work: Callable[[], T]) -> list[T]:
        """Do `work` in every process and return all results. One's failure is raised in all."""
        if self.size == 1:
            return [work()]
        outcome: Any
        try:
            outcome = work()
        except (ValueError, OSError, MemoryError) as error:
            outcome = error
        outcomes: list[Any] = [None] * self.size
        try:
            torch.distributed.all_gather_object(outcomes, outcome, self._group)
        except RuntimeError as error:
            raise OSError("another process of this run has ended") from error
        outcomes[self.rank] = outcome  # the copy has lost its traceback
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                self.shares_failure = True
                raise outcome
        return outcomes

    def first(self, work: Callable[[], T]) -> T:
        """Do `work` in the first process only, and give everyone its result."""
        results: list[Any] = self.each(lambda: None if self.rank else work())
        return results[0]

    def count_on_machine(self) -> int:
        """How many processes share this one's memory. All of them must ask."""
        return self.each(platform.node).count(platform.node())


@contextmanager
def team_for(job: Invocation) -> Iterator[Team]:
    """Enclose a command that shares its work among processes."""
    team = Team(job.config["trainer"])
    if job.in_sweep and team.repeats_command_line:
        raise ValueError(
            "A sweep's job cannot start processes of its own: set trainer.devices=1, "
            "and run the jobs in parallel with hydra/launcher=joblib"
        )
    try:
        yield team
    except (ValueError, OSError, MemoryError):
        # Lightning would answer a child's failure by killing the process that is reporting it.
        if team.speaks_for_machine or not team.shares_failure:
            raise
    finally:
        team.close()


def _is_alone_on_cpu(settings: Mapping[str, Any]) -> bool:
    """In any doubt, Lightning is asked. It finds MPI's processes through mpi4py."""
    asked = [str(settings[key]) for key in ("accelerator", "devices", "num_nodes")]
    is_launched = any(name.startswith(_LAUNCHER_VARIABLES) for name in os.environ)
    return asked == ["cpu", "1", "1"] and not is_launched and find_spec("mpi4py") is None
