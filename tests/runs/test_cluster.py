"""Slurm's and torchrun's variables, set by hand. No process is started or contacted."""

import os

import pytest
import torch
from lightning.fabric.accelerators import CUDAAccelerator
from lightning.fabric.utilities.rank_zero import rank_zero_only

from qct_torch.cli import main
from qct_torch.runs.processes import Team


def slurm(**values):
    return {f"SLURM_{name}": str(value) for name, value in values.items()}


def sbatch(tasks, nodes=1, **more):
    first = slurm(JOB_ID=123456, JOB_NAME="job", PROCID=0, LOCALID=0, NODEID=0)
    return first | slurm(NTASKS=tasks, NNODES=nodes, **more)


def srun(tasks, nodes=1, **more):
    """The last task."""
    place = slurm(PROCID=tasks - 1, LOCALID=tasks // nodes - 1, NODEID=nodes - 1)
    step = slurm(STEP_ID=0, STEP_NUM_TASKS=tasks, STEP_NUM_NODES=nodes)
    return sbatch(tasks, nodes) | place | step | slurm(**more)


SALLOC = sbatch(4, JOB_NAME="interactive", STEP_ID=4294967290, STEP_NUM_TASKS=1, PTY_PORT=1)
TORCHRUN = {"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": "6", "RANK": "4", "LOCAL_RANK": "1"}


@pytest.fixture
def team(monkeypatch):
    def make(variables, **options):
        monkeypatch.setattr(os, "environ", {**os.environ, **variables})
        return Team(options)

    monkeypatch.setattr(rank_zero_only, "rank", 0)  # Lightning keeps the last rank it saw
    return make


@pytest.mark.parametrize(
    ("variables", "options", "size", "rank", "starts_them"),
    [
        (sbatch(1), {}, 1, 0, False),
        (sbatch(1), {"devices": 4}, 4, 0, True),
        (sbatch(4), {"devices": 4}, 4, 0, True),
        (sbatch(4, NTASKS_PER_NODE=4), {"devices": 4}, 4, 0, True),
        (SALLOC, {"devices": 3}, 3, 0, True),
        (srun(1), {"devices": 4}, 4, 0, True),
        (srun(4), {}, 4, 3, False),
        (srun(4), {"devices": 4}, 4, 3, False),
        (srun(4, NTASKS_PER_NODE=4), {}, 4, 3, False),
        (srun(2, NTASKS_PER_NODE=4), {"devices": 2}, 2, 1, False),
        (SALLOC | srun(4, JOB_NAME="interactive"), {}, 4, 3, False),
        (srun(8, 2, NTASKS_PER_NODE=4), {"devices": 4, "num_nodes": 2}, 8, 7, False),
        (srun(8, 2, LOCALID=4), {}, 8, 7, False),
        (srun(2, 2) | TORCHRUN, {}, 6, 4, False),
        (sbatch(4) | TORCHRUN, {"devices": 3, "num_nodes": 2}, 6, 4, False),
    ],
)
def test_the_processes_are_those_asked_for(variables, options, size, rank, starts_them, team):
    made = team(variables, **options)
    assert (made.size, made.rank, made.repeats_command_line) == (size, rank, starts_them)
    assert made.device.type == "cpu"


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (srun(4, NTASKS_PER_NODE=4), {"devices": 2}, "2 x 1 processes, and srun started 4"),
        (srun(2, 2), {"devices": 4, "num_nodes": 2}, "4 x 2 processes, and srun started 2"),
        (TORCHRUN, {"devices": 2}, "torchrun started 6"),
        (sbatch(8, 2, NTASKS_PER_NODE=4), {"devices": 4, "num_nodes": 2}, "Use srun --nodes=2"),
        ({}, {"num_nodes": 2}, "nothing starts them"),
    ],
)
def test_processes_that_would_never_come_are_not_awaited(variables, options, message, team):
    with pytest.raises(ValueError, match=message):
        team(variables, **options)


@pytest.mark.parametrize("variables", [sbatch(4), SALLOC, srun(4, PTY_PORT=1, PROCID=0, LOCALID=0)])
def test_one_process_in_a_larger_job_says_so(variables, team, monkeypatch):
    monkeypatch.setattr(os, "isatty", lambda _: True)
    with pytest.warns(UserWarning, match="job of 4 tasks.*srun"):
        assert team(variables).size == 1


@pytest.mark.parametrize(("visible", "index"), [(4, 3), (2, 1), (1, 0)])
def test_tasks_spread_over_the_gpus_that_they_see(visible, index, team, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: True))
    assert team(srun(4), accelerator="cuda").device == torch.device("cuda", index)


def test_a_step_meets_on_its_own_first_node_and_port(team):
    ports = set()
    for step in (0, 1):
        made = team(srun(4, 2, STEP_ID=step, NODELIST="n[01-08]", STEP_NODELIST="n[03-04]"))
        cluster = made._fabric.strategy.cluster_environment
        assert cluster.main_address == "n03"
        ports.add(cluster.main_port)
    assert len(ports) == 2


@pytest.mark.parametrize("command", ["simulate", "compare", "solvers", "reproduce"])
def test_a_command_of_one_process_refuses_several_tasks(command, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {**os.environ, **srun(4)})
    monkeypatch.setattr(f"qct_torch.commands.{command}.run", lambda job: None)
    assert main([command]) == 2
    assert "srun started 4" in capsys.readouterr().err
    os.environ["SLURM_STEP_NUM_TASKS"] = "1"
    assert main([command]) == 0


def test_a_folder_of_images_takes_several_tasks(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {**os.environ, **srun(4)})
    monkeypatch.setattr("qct_torch.commands.compare_folder.run", lambda job: None)
    assert main(["compare", "."]) == 0
