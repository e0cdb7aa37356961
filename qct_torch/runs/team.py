"""The processes of one run, started and joined by Lightning's distributed strategy."""

from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.strategies import DDPStrategy

from qct_torch.checks import one_of
from qct_torch.learning.trainer import quiet, trainer_options, unusable_options
from qct_torch.runs.cluster import environment

T = TypeVar("T")

# A process that has not come by then was never started.
_TIME_TO_JOIN = timedelta(minutes=10)
# A process waits for the slowest one's batch.
_PATIENCE = timedelta(days=1)


class _Strategy(DDPStrategy):
    @property
    def root_device(self) -> torch.device:
        """A launcher may put more processes on a node than each was given devices."""
        devices = self.parallel_devices or []
        return devices[self.local_rank % len(devices)]


class Team:
    """One process or many. All of them run the same code, and meet in `each` and `first`."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.shares_failure = False  # true once `each` has raised an error in every process
        settings = trainer_options(options)
        one_of("trainer.strategy", settings["strategy"], ("auto", "ddp"))
        devices, nodes = settings["devices"], settings["num_nodes"]
        fabric = partial(Fabric, accelerator=settings["accelerator"])
        with quiet(), unusable_options():
            local = fabric(devices=devices, plugins=[LightningEnvironment()])
        count = local.world_size
        cluster = environment(count, nodes)
        if not isinstance(cluster, LightningEnvironment):
            nodes = cluster.world_size() // count
            if devices == 1 and local.device.type == "cuda":
                devices = [cluster.local_rank() % torch.cuda.device_count()]
        # Only Python objects are exchanged, and NCCL would refuse processes that share a GPU.
        shared = _Strategy(process_group_backend="gloo", timeout=_TIME_TO_JOIN)
        # Whether `launch` starts processes itself, as it does without srun and torchrun.
        self.repeats_command_line = count > 1 and not cluster.creates_processes_externally
        with quiet(), unusable_options():
            strategy = shared if count * nodes > 1 else "auto"
            self._fabric = fabric(
                strategy=strategy, devices=devices, num_nodes=nodes, plugins=cluster
            )

    def launch(self) -> None:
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
