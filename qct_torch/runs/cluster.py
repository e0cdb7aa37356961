"""Who started this process, and how many like it: srun, torchrun, or nobody but the user."""

import os
import warnings

from lightning.fabric.plugins import environments as clusters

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
