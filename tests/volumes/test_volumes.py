import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.runs.folder import exclusive
from qct_torch.scans import save_scan
from qct_torch.volumes import runner

SLICES = 7
COMMAND = ["reconstruct", "scan.npz", "batch=2", "method.rounds=6"]
RESULT = {"image.tif", "figure.png", "metrics.csv", "config.yaml", "run.json"}
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
# A batch script of one task, without srun.
SBATCH = {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux signals and limits"),
]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    geometry = qct.ParallelBeam(shape=(24, 24), angles=np.arange(10) * np.pi / 10, bins=36)
    truth = torch.zeros(SLICES, 24, 24)
    for index in range(SLICES):
        truth[index, 5 : 10 + index, 7:18] = 1
    sinogram = qct.Projector(geometry, "strip")(truth)
    sinogram += 0.05 * torch.randn(sinogram.shape, generator=torch.Generator().manual_seed(0))
    save_scan(folder / "scan.npz", sinogram, geometry)
    assert main([COMMAND[0], str(folder / "scan.npz"), *COMMAND[2:], f"out={folder}"]) == 0
    return folder


@pytest.fixture(autouse=True)
def volume(uninterrupted, tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    shutil.copy(uninterrupted / "scan.npz", tmp_path)
    return tifffile.imread(uninterrupted / "image.tif")


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def kept(folder):
    return sorted(Path(folder).glob("unfinished/slice-*.npz"))


def assert_finished(folder, volume, resumed, beside=()):
    assert {path.name for path in Path(folder).iterdir()} == {*RESULT, *beside}
    np.testing.assert_array_equal(tifffile.imread(Path(folder, "image.tif")), volume)
    assert record(folder)["resumed_slices"] == resumed


def interrupt(*overrides, batches=2):
    """Run the command with Ctrl-C after so many batches."""
    allowed = iter(range(batches))

    def reconstruct(*args, **kwargs):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return qct.reconstruct(*args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "reconstruct", reconstruct)
        assert main([*COMMAND, *overrides]) == 130


def run_command(*overrides, **variables):
    line = [sys.executable, "-m", "qct_torch", *COMMAND, *overrides]
    environment = os.environ | LOOPBACK | variables
    return subprocess.run(line, env=environment, capture_output=True, text=True, timeout=300)


def test_kill_9_loses_no_finished_slice(volume, capsys):
    # The run hangs in the middle of writing its fourth slice, where the test kills it.
    script = """if True:
        import pathlib, signal, sys
        from qct_torch.cli import main
        replace = pathlib.Path.replace
        def hang(self, target):
            if target.name.startswith("slice-000003"):
                self.write_bytes(self.read_bytes()[:100])
                pathlib.Path("hanging").touch()
                signal.pause()
            return replace(self, target)
        pathlib.Path.replace = hang
        main(sys.argv[1:])
    """
    with subprocess.Popen([sys.executable, "-c", script, *COMMAND, "out=run"]) as process:
        try:
            while process.poll() is None and not Path("hanging").exists():
                time.sleep(0.05)
            assert main([*COMMAND, "out=run", "overwrite=true"]) == 2
            assert "another run is writing" in capsys.readouterr().err
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not RESULT & {path.name for path in Path("run").iterdir()}
    assert main([*COMMAND, "out=run"]) == 0
    assert_finished("run", volume, resumed=3)


def test_a_disk_that_fills_between_slices(volume, monkeypatch, capsys):
    def fsync(_):
        if len(kept("run")) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert main([*COMMAND, "out=run"]) == 2
    error = capsys.readouterr().err
    assert "No space left" in error
    assert "3 of 7 slices are kept" in error
    assert {path.name for path in Path("run").iterdir()} == {"unfinished"}
    assert main([*COMMAND, "out=run"]) == 0
    assert_finished("run", volume, resumed=3)


@pytest.mark.parametrize("file_format", ["tiff", "hdf5"])
def test_a_disk_with_room_for_the_slices_but_not_the_volume(file_format, volume):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    interrupt("out=run", batches=3)
    resource.setrlimit(resource.RLIMIT_FSIZE, (volume.nbytes - 1, limits[1]))
    try:
        # The limit would also hit the file in which pytest captures the output.
        with open(os.devnull, "w") as sink, pytest.MonkeyPatch.context() as patch:  # noqa: PTH123
            patch.setattr(sys, "stderr", sink)
            code = main([*COMMAND, "out=run", f"format={file_format}"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 2
    assert {path.name for path in Path("run").iterdir()} == {"unfinished"}
    assert main([*COMMAND, "out=run", "format=hdf5"]) == 0
    assert record("run")["resumed_slices"] == SLICES
    with h5py.File("run/image.h5") as file:
        np.testing.assert_array_equal(file["image"], volume)


def test_a_run_stopped_while_moving_its_files_in_goes_on(volume):
    interrupt("out=run")
    Path("run/image.tif").write_bytes(b"moved in before run.json")
    Path("run/.partial-abc").mkdir()
    Path("run/.partial-abc/figure.png").touch()
    assert main([*COMMAND, "out=run"]) == 0
    assert_finished("run", volume, resumed=4)


def test_a_damaged_slice_is_done_again_with_any_batch_size(volume):
    interrupt("out=run")
    damaged = kept("run")[1]
    content = bytearray(damaged.read_bytes())
    content[1000] ^= 1
    damaged.write_bytes(content)
    assert main([*COMMAND, "out=run", "batch=16"]) == 0
    assert_finished("run", volume, resumed=3)


def test_without_out_the_same_command_finds_its_unfinished_run(volume):
    interrupt()
    (out,) = Path("outputs").iterdir()
    assert main([*COMMAND, "seed=1"]) == 0
    assert len(kept(out)) == 4
    assert main(COMMAND) == 0
    assert_finished(out, volume, resumed=4)
    assert len(list(Path("outputs").iterdir())) == 2


def test_a_key_that_is_left_out_is_taken_over_only_with_out(volume, capsys):
    interrupt()
    (out,) = Path("outputs").iterdir()
    without_rounds = [*COMMAND[:3], "method.tolerance=1.0"]
    assert main(without_rounds) == 0
    assert len(kept(out)) == 4
    assert main([*without_rounds, f"out={out}"]) == 0
    assert "keeps its stored method.rounds" in capsys.readouterr().err
    assert_finished(out, volume, resumed=4)


def test_a_solver_is_never_taken_over_unnamed(capsys):
    interrupt("out=run", "solver=torch", batches=1)
    assert main([*COMMAND, "out=run"]) == 2
    assert "differs in: solver.name." in capsys.readouterr().err


def test_a_manifest_of_a_later_version_is_left_alone(capsys):
    interrupt("out=run", batches=1)
    manifest = Path("run/unfinished/manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    assert main([*COMMAND, "out=run"]) == 2
    assert "no manifest that this version can read" in capsys.readouterr().err
    assert len(kept("run")) == 2


def test_other_settings_or_data_are_refused_unless_overwriting(volume, capsys):
    interrupt("out=run", "seed=1")
    before = {path: path.read_bytes() for path in kept("run")}
    assert main([*COMMAND, "out=run", "seed=0"]) == 2
    assert "differs in: seed." in capsys.readouterr().err
    os.utime("scan.npz", (0, 0))
    assert main([*COMMAND, "out=run", "seed=1"]) == 2
    assert "differs in: input files." in capsys.readouterr().err
    assert {path: path.read_bytes() for path in kept("run")} == before
    assert main([*COMMAND, "out=run", "overwrite=true"]) == 0
    assert_finished("run", volume, resumed=0)


def test_two_processes_resume_to_the_volume_of_one(volume):
    interrupt(batches=1)  # of the three batches left, the last leaves a process idle
    done = run_command("trainer.devices=2", **SBATCH)
    assert done.returncode == 0, done.stderr
    (out,) = Path("outputs").iterdir()
    assert_finished(out, volume, resumed=2)
    assert record(out)["processes"] == 2
    assert done.stdout.count("Saved in") == 1


def test_the_tasks_of_srun_share_the_work_without_any_option(volume):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    step = {"NTASKS": 2, "NTASKS_PER_NODE": 2, "STEP_NUM_TASKS": 2, "STEP_ID": 0, "NODEID": 0}
    tasks = []
    try:
        for rank in range(2):
            own = {f"SLURM_{k}": str(v) for k, v in dict(step, PROCID=rank, LOCALID=rank).items()}
            line = [sys.executable, "-m", "qct_torch", *COMMAND]
            environment = os.environ | LOOPBACK | own | {"MASTER_PORT": str(port)}
            tasks.append(subprocess.Popen(line, env=environment))
        assert [task.wait(300) for task in tasks] == [0, 0]
    finally:
        for task in tasks:
            task.kill()
    (out,) = Path("outputs").iterdir()
    assert_finished(out, volume, resumed=0)
    assert record(out)["processes"] == 2


def test_deterministic_holds_while_slices_are_reconstructed(volume, monkeypatch):
    seen = []

    def reconstruct(*args, **kwargs):
        seen.append(torch.are_deterministic_algorithms_enabled())
        return qct.reconstruct(*args, **kwargs)

    monkeypatch.setattr(runner, "reconstruct", reconstruct)
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    assert main([*COMMAND, "out=run", "trainer.deterministic=true"]) == 0
    assert seen == [True] * 4
    assert not torch.are_deterministic_algorithms_enabled()
    assert_finished("run", volume, resumed=0)


def test_two_processes_report_a_refusal_once():
    Path("run").mkdir()
    with exclusive(Path("run")):
        done = run_command("trainer.devices=2", "out=run")
    assert done.returncode == 2
    assert done.stderr.count("another run is writing") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("launcher", "seeds"), [("joblib", "0,1"), ("submitit_local", "0")])
def test_a_sweep_through_a_launcher(launcher, seeds, volume):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.removesuffix('_local')}_launcher")
    sweep = ["-m", f"seed={seeds}", f"hydra/launcher={launcher}"]
    assert main([*COMMAND, *sweep, "out=sweep é"]) == 0
    assert_finished("sweep é/0", volume, resumed=0, beside=["job.json"])
    for job in seeds.split(","):
        assert record(f"sweep é/{job}")["settings"]["seed"] == int(job)
    table = Path("sweep é/sweep.csv").read_text().splitlines()
    assert "relative_residual" in table[0] and len(table) == 1 + len(seeds.split(","))


def test_a_sweep_cannot_start_processes_of_its_own(capsys):
    assert main([*COMMAND, "-m", "seed=0,1", "trainer.devices=2"]) == 2
    assert "hydra/launcher=joblib" in capsys.readouterr().err
