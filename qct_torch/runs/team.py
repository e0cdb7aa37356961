"""The processes of one run, started and joined by Lightning's distributed strategy."""

from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, TypeVar

import torch
from lightning.fabric import Fabric
from lightning.fabric.strategies import DDPStrategy

from qct_torch.checks import one_of
from qct_torch.learning.trainer import quiet, trainer_options, unusable_options

T = TypeVar("T")

# A process waits for the slowest one's batch, which can outlast Lightning's half hour.
_PATIENCE = timedelta(days=1)


class Team:
    """One process or many. All of them run the same code, and meet in `each` and `first`."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.shares_failure = False  # true once `each` has raised an error in every process
        settings = trainer_options(options)
        strategy = one_of("trainer.strategy", settings["strategy"], ("auto", "ddp"))
        hardware = {key: settings[key] for key in ("accelerator", "devices", "num_nodes")}
        with quiet(), unusable_options():
            self._fabric = Fabric(strategy=strategy, **hardware)
            if isinstance(self._fabric.strategy, DDPStrategy):
                self._fabric = Fabric(strategy=DDPStrategy(timeout=_PATIENCE), **hardware)

    def launch(self) -> None:
        with quiet():
            try:
                self._fabric.launch()
            except RuntimeError as error:
                raise OSError(
                    f"the processes could not connect; check MASTER_ADDR and MASTER_PORT: {error}"
                ) from error

    def close(self) -> None:
        """Gloo's threads can abort the process if they outlive the interpreter."""
        if self.size > 1 and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()

    @property
    def repeats_command_line(self) -> bool:
        """Whether `launch` starts processes itself, as it does outside Slurm and torchrun."""
        strategy = self._fabric.strategy
        if not isinstance(strategy, DDPStrategy) or strategy.cluster_environment is None:
            return False
        return not strategy.cluster_environment.creates_processes_externally

    @property
    def size(self) -> int:
        return self._fabric.world_size

    @property
    def rank(self) -> int:
        return self._fabric.global_rank

    @property
    def speaks_for_machine(self) -> bool:
        return self._fabric.local_rank == 0

    @property
    def device(self) -> torch.device:
        return self._fabric.device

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
            torch.distributed.all_gather_object(outcomes, outcome)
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
