"""qct train for any model of (y, A), with Lightning's options."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Callback, Trainer
from oracles import psnr
from torch import nn

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.config import PATH_VARIABLE
from qct_torch.data import simulate
from qct_torch.learning.examples import ExampleData
from qct_torch.learning.models import load_model

pytestmark = pytest.mark.slow

SCAN = ("size=24", "views=8")
SMALL = {
    "unet": ("model=unet", "model.width=8", "model.scales=3"),
    "learned_pd": ("model=learned_pd", "model.width=8", "model.iterations=3"),
}
TINY = (*SCAN, *SMALL["unet"], "scans=12", "epochs=2")


class Gain(nn.Module):
    def __init__(self, first):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(first))

    def forward(self, y, A):
        return self.gain * qct.fbp(y, A, "hann")


class Stopper(Callback):
    def __init__(self, after):
        self.after = after

    def on_train_epoch_start(self, trainer, _):
        if trainer.current_epoch == self.after:
            raise KeyboardInterrupt


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(PATH_VARIABLE, "")


@pytest.fixture(scope="module")
def case():
    return simulate("abdomen", "clinical", size=24, views=8)


def history(folder):
    return json.loads(Path(folder, "run.json").read_text())["history"]


def state(path):
    return torch.load(path, weights_only=True)["qct_model"]["state"]


@pytest.mark.parametrize("name", SMALL)
def test_a_trained_baseline_beats_fbp_and_is_a_method(name, case):
    keys = ("scans=100", "epochs=4", "learning_rate=4e-3", "out=out")
    assert main(["train", *SCAN, *SMALL[name], *keys]) == 0
    y, A = case.sinogram, case.projector
    image = qct.reconstruct(y, A, method=name, checkpoint="out/model.pt").image
    assert history("out")[-1]["validation_gain"] > 3  # on phantoms, which is all that it has seen
    assert psnr(image, case.truth) > psnr(qct.fbp(y, A, "hann"), case.truth) + 1.5
    torch.testing.assert_close(load_model("out/model.pt")(y[None] / 512, A)[0] * 512, image)

    double = qct.reconstruct(y.double().numpy(), A, load_model("out/model.pt")).image
    torch.testing.assert_close(double, image.double())

    methods = (f"methods=[fbp,{name}]", f"options.{name}.checkpoint=out/model.pt")
    assert main(["compare", "abdomen", "case=clinical", *SCAN, *methods, "out=table"]) == 0
    _, scores = json.loads(Path("table/run.json").read_text())["metrics"].values()
    assert scores["psnr"] == pytest.approx(psnr(image, case.truth), abs=1e-3)

    (other,) = SMALL.keys() - {name}
    with pytest.raises(ValueError, match=name):
        qct.reconstruct(y, A, method=other, checkpoint="out/model.pt")
    with pytest.raises(ValueError, match="not a prior"):
        qct.reconstruct(y, A, prior="out/model.pt")


def test_a_network_needs_its_checkpoint(case):
    with pytest.raises(ValueError, match="checkpoint="):
        qct.reconstruct(case.sinogram, case.projector, method="unet")


def test_an_own_module_trains_from_one_yaml(case):
    Path("mine/model").mkdir(parents=True)
    config = {"_target_": f"{__name__}.Gain", "name": "gain", "first": 0.2}
    Path("mine/model/gain.yaml").write_text(yaml.safe_dump(config))
    keys = ("model=gain", "scans=40", "epochs=3", "learning_rate=0.1", "out=out")
    assert main(["train", *SCAN, *keys, "--config-dir", "mine"]) == 0
    gain = state("out/model.pt")["gain"]
    assert 0.7 < gain < 1.2
    result = qct.reconstruct(case.sinogram, case.projector, "trained", checkpoint="out/model.pt")
    torch.testing.assert_close(result.image, gain * qct.fbp(case.sinogram, case.projector, "hann"))


def test_a_stopped_training_goes_on_to_the_same_weights():
    stopper = f"trainer.callbacks=[{{_target_:{__name__}.Stopper,after:1}}]"
    assert main(["train", *TINY, "reuse=1", "out=whole"]) == 0
    assert main(["train", *TINY, "reuse=1", "out=parts", stopper]) != 0
    assert not Path("parts/model.pt").exists()
    assert main(["train", *TINY, "reuse=1", "out=parts"]) == 0
    torch.testing.assert_close(state("parts/model.pt"), state("whole/model.pt"))


def test_validations_within_an_epoch_count_as_no_epochs():
    keys = (*TINY, "batch=2", "trainer.val_check_interval=0.5", "out=out")
    assert main(["train", *keys]) == 0
    assert main(["train", *keys, "resume=true", "epochs=3"]) == 0
    assert [row["epoch"] for row in history("out")] == [1, 1, 2, 2, 3, 3]


def test_a_users_clipping_replaces_ours():
    assert main(["train", *TINY, "out=ours"]) == 0
    assert main(["train", *TINY, "trainer.gradient_clip_val=0", "out=none"]) == 0
    ours, none = (state(f"{out}/model.pt")["unet.tail.weight"] for out in ("ours", "none"))
    assert not torch.equal(ours, none)


def test_a_saved_config_finds_its_checkpoint_from_another_folder(monkeypatch):
    assert main(["train", *TINY, "out=net"]) == 0
    methods = "methods=[{name:unet,checkpoint:net/model.pt}]"
    assert main(["compare", "head", *SCAN, methods, "out=first"]) == 0
    monkeypatch.chdir("net")
    assert main(["compare", "--config", "../first/config.yaml", "out=again"]) == 0


def test_lightnings_options_reach_it_and_the_run_is_logged():
    keys = (
        "epochs=5",
        "trainer.precision=bf16-mixed",
        "trainer.limit_train_batches=2",
        "trainer.loggers=[csv,tensorboard]",
        "trainer.callbacks=[{name:early_stopping,monitor:validation_psnr,min_delta:99,patience:1}]",
    )
    assert main(["train", *TINY, *keys, "out=out"]) == 0
    assert [row["steps"] for row in history("out")] == [2, 4]
    with Path("out/metrics.csv").open() as file:
        assert all(float(row["train_loss"]) < 0 for row in csv.DictReader(file))
    assert yaml.safe_load(Path("out/hparams.yaml").read_text())["model"]["width"] == 8
    assert Path("out/sample.png").is_file()

    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    tags = EventAccumulator("out").Reload().Tags()
    assert "train_loss" in tags["scalars"] and tags["images"]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("trainer.loggers=[nowhere]", "tensorboard"),
        ("trainer.callbacks=[{_target_:os.getcwd}]", "not a Callback"),
        ("trainer.gradient_clip=1", "gradient_clip"),
        ("model=resnet", "learned_pd"),
    ],
)
def test_wrong_options_are_named_before_any_work(key, message, capsys):
    assert main(["train", *SCAN, key, "out=out"]) != 0
    assert message in capsys.readouterr().err
    assert not Path("out/last.ckpt").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [SMALL["unet"], ("width=4", "warm_epochs=1", "epochs=1")], ids=["unet", "prior"]
)
def test_two_processes_share_the_scans(keys):
    keys = (*SCAN, "scans=34", "validation=0.05", "epochs=2", *keys)
    command = [sys.executable, "-m", "qct_torch", "train", *keys, "trainer.devices=2", "out=two"]
    subprocess.run(command, check=True, timeout=300)
    assert main(["train", *keys, "out=one"]) == 0
    assert 2 * history("two")[-1]["steps"] == history("one")[-1]["steps"]


def test_the_data_module_serves_a_lightning_module_of_ones_own():
    from lightning.pytorch import LightningModule

    class Own(LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Gain(0.0)

        def training_step(self, batch):
            return (self.model(batch.sinogram, batch.projector) - batch.truth).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    cases = [simulate("head", "clinical", size=16, views=views) for views in (8, 8, 8, 12)]
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = Trainer(max_epochs=6, limit_val_batches=0, **quiet)
    trainer.fit(own := Own(), datamodule=ExampleData.of(cases, cases[:1], batch=3))
    assert trainer.global_step == 12 and 0.7 < own.model.gain < 1.3
