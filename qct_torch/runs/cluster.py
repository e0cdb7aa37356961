"""Join the processes that srun or torchrun started, or start them, through Lightning's Fabric."""

import os
import warnings
from collections.abc import Mapping
from datetime import timedelta
from functools import partial
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins import environments as clusters
from lightning.fabric.strategies import DDPStrategy

from qct_torch.learning.trainer import quiet, unusable_options

# A process that has not come by then was never started.
_TIME_TO_JOIN = timedelta(minutes=10)
# Slurm numbers the steps of a batch script and of salloc's shell from here on.
_SPECIAL_STEPS = 0xFFFFFFF0


def srun_tasks() -> int:
    """How many copies of this process srun started. SLURM_NTASKS is set without srun too."""
    in_step = _slurm("STEP_ID", "STEPID", default=_SPECIAL_STEPS) < _SPECIAL_STEPS
    if "SLURM_PTY_PORT" in os.environ and os.isatty(0):
        return 1  # typed into the shell of srun --pty, which only the first task has
    return _slurm("STEP_NUM_TASKS", default=_slurm("NTASKS") if in_step else 1)


def require_one_task(command: str) -> None:
    if (tasks := srun_tasks()) > 1:
        raise ValueError(
            f"qct {command} runs in one process, and srun started {tasks}. Use srun --ntasks=1; "
            "or, if each task has its own work and out=, set SLURM_STEP_NUM_TASKS=1 inside it."
        )


def environment(devices: int, nodes: int) -> clusters.ClusterEnvironment:
    """Where the processes come from, once it is clear that they will be the ones asked for."""
    asked = f"trainer.devices and trainer.num_nodes ask for {devices} x {nodes} processes"
    for kind, launcher in _LAUNCHERS.items():
        if kind.detect():
            found = kind()
            if devices * nodes not in (1, found.world_size()):
                raise ValueError(
                    f"{asked}, and {launcher} started {found.world_size()}. "
                    "Leave both out to use the processes that were started."
                )
            return found
    by_hand = {"MASTER_PORT", "NODE_RANK"} if "SLURM_JOB_ID" in os.environ else {"MASTER_PORT"}
    if nodes > 1 and not by_hand <= os.environ.keys():
        raise ValueError(
            f"{asked}, but nothing starts them on the other nodes. Use srun --nodes={nodes} "
            f"--ntasks-per-node={devices} or torchrun, or set MASTER_ADDR, MASTER_PORT and "
            "NODE_RANK on each node."
        )
    if devices * nodes == 1 and (tasks := max(_slurm("NTASKS"), _slurm("NNODES"))) > 1:
        advice = "To use them all, start the command with srun."
        if "SLURM_STEP_NUM_TASKS" not in os.environ or "SLURM_PTY_PORT" in os.environ:
            warnings.warn(f"One process runs in a job of {tasks} tasks. {advice}", stacklevel=2)
    return clusters.LightningEnvironment()


class _Srun(clusters.SLURMEnvironment):
    """The tasks of one step. Lightning's class describes the whole job, which may be larger."""

    def __init__(self) -> None:
        """Lightning's would refuse --ntasks."""

    @staticmethod
    def detect() -> bool:
        return srun_tasks() > 1

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
        if not nodes or _slurm("STEP_NUM_NODES", "NNODES") == 1:
            nodes = "127.0.0.1"
        return os.environ.get("MASTER_ADDR") or self.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        """Steps of one job may run side by side on a node."""
        own = 15000 + (_slurm("JOB_ID") + 997 * _slurm("STEP_ID", default=0)) % 10000
        return int(os.environ.get("MASTER_PORT", own))

    def world_size(self) -> int:
        return srun_tasks()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`environment` has compared the total, and tasks may be spread unevenly."""


# torchrun comes first, because srun may have started it.
_LAUNCHERS: dict[type[clusters.ClusterEnvironment], str] = {
    clusters.TorchElasticEnvironment: "torchrun",
    _Srun: "srun",
    clusters.LSFEnvironment: "jsrun",
    clusters.MPIEnvironment: "mpirun",
}


def _slurm(*names: str, default: int = 1) -> int:
    """The first of these variables that holds a count."""
    values = (os.environ.get(f"SLURM_{name}", "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


class _Strategy(DDPStrategy):
    @property
    def root_device(self) -> torch.device:
        """A launcher may put more processes on a node than each was given devices."""
        devices = self.parallel_devices or []
        return devices[self.local_rank % len(devices)]


def make_fabric(settings: Mapping[str, Any]) -> tuple[Fabric, bool]:
    """The Fabric, and whether it starts processes itself, as it does without srun and torchrun."""
    devices, nodes = settings["devices"], settings["num_nodes"]
    fabric = partial(Fabric, accelerator=settings["accelerator"])
    with quiet(), unusable_options():
        local = fabric(devices=devices, plugins=[clusters.LightningEnvironment()])
    count = local.world_size
    cluster = environment(count, nodes)
    if not isinstance(cluster, clusters.LightningEnvironment):
        nodes = cluster.world_size() // count
        if devices == 1 and local.device.type == "cuda":
            devices = [cluster.local_rank() % torch.cuda.device_count()]
    # Only Python objects are exchanged, and NCCL would refuse processes that share a GPU.
    shared = _Strategy(process_group_backend="gloo", timeout=_TIME_TO_JOIN)
    starts_them = count > 1 and not cluster.creates_processes_externally
    with quiet(), unusable_options():
        strategy = shared if count * nodes > 1 else "auto"
        joined = fabric(strategy=strategy, devices=devices, num_nodes=nodes, plugins=cluster)
    return joined, starts_them
