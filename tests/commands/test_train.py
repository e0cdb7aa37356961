"""qct train, and the commands that take its prior."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
import torch
from oracles import psnr
from pydicom.data import get_testdata_file

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.data import simulate
from qct_torch.data.phantoms import random_phantom
from qct_torch.learning import conditions, recipes
from qct_torch.learning.examples import ExampleData, Examples
from qct_torch.learning.prior_training import PriorFitter
from qct_torch.learning.training_images import image_of, split_images

pytestmark = pytest.mark.slow

SCAN = ("size=24", "views=8")
TINY = (*SCAN, "scans=9", "width=4", "warm_epochs=1", "epochs=2")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("a [prior], é")
    settings = ("scans=100", "width=8", "warm_epochs=5", "epochs=1", "learning_rate=4e-3")
    assert main(["train", *SCAN, *settings, f"out={out}"]) == 0
    return out


def record(folder):
    return json.loads((Path(folder) / "run.json").read_text())


def images_in(folder, count):
    Path(folder).mkdir()
    random = np.random.default_rng(0)
    for index in range(count):
        np.save(f"{folder}/{index}.npy", random_phantom(48, random).numpy())


def test_the_prior_helps_on_images_that_it_has_not_seen(trained):
    assert record(trained)["metrics"]["validation_gain"] > 0.2
    random, gains = np.random.default_rng(77), []
    for _ in range(5):
        case = simulate(random_phantom(96, random), "clinical", size=24, views=8)
        default, learned = (
            psnr(qct.reconstruct(case.sinogram, case.projector, prior=prior).image, case.truth)
            for prior in (None, trained / "prior.pt")
        )
        gains.append(learned - default)
    assert np.mean(gains) > 0.2


def test_the_solvers_bits_still_move_the_image(trained):
    class Idle(qct.solvers.base.Solver):
        def __call__(self, problem, request):
            return qct.solvers.base.Solution(problem.encoding.guess)

    case = simulate("head", "clinical", size=24, views=8)
    result = qct.reconstruct(
        case.sinogram, case.projector, solver=Idle(), prior=trained / "prior.pt"
    )
    torch.testing.assert_close(result.image, result.start, rtol=0, atol=0.01)


def test_it_works_in_any_unit_and_at_another_size(trained):
    case = simulate("head", "clinical", size=(21, 34), views=8)
    large, small = (
        qct.reconstruct(factor * case.sinogram, case.projector, prior=trained / "prior.pt").image
        for factor in (1, 2**-13)
    )
    torch.testing.assert_close(small * 2**13, large, rtol=0, atol=0.5)


@pytest.mark.parametrize("name", ["prior.pt", "last.ckpt"])
def test_both_files_load_without_pickles(trained, name):
    assert torch.load(trained / name, weights_only=True)["format_version"] == 1
    first, second = (qct.LearnedPrior.load(trained / file) for file in ("prior.pt", name))
    assert torch.equal(first.tail.weight, second.tail.weight)


def test_every_command_takes_it(trained):
    prior, scan = f"prior={trained / 'prior.pt'}", ("head", "case=clinical", *SCAN)
    assert main(["simulate", *scan, prior, "out=s"]) == 0
    assert main(["reconstruct", "s/scan.npz", prior, "out=r"]) == 0
    assert main(["compare", *scan, prior, "methods=[qubo]", "out=c"]) == 0
    default, learned = tifffile.imread("c/images.tif")
    assert list(record("c")["metrics"]) == ["qubo", "qubo learned"]
    assert not np.array_equal(default, learned)
    np.testing.assert_array_equal(tifffile.imread("s/image.tif"), learned)
    np.testing.assert_array_equal(tifffile.imread("r/image.tif"), learned)


def test_an_interrupted_run_resumes_to_the_same_prior(monkeypatch, capsys):
    assert main(["train", *TINY, "out=whole"]) == 0
    step = PriorFitter.training_step

    def interrupted(self, batch):
        if self.current_epoch == 2:
            raise KeyboardInterrupt
        return step(self, batch)

    with monkeypatch.context() as patch:
        patch.setattr(PriorFitter, "training_step", interrupted)
        assert main(["train", *TINY, "out=parts"]) == 130
    assert "repeat the command" in capsys.readouterr().err
    assert main(["train", *TINY[:-2], "out=parts"]) == 2
    assert "differs in: warm_epochs." in capsys.readouterr().err
    assert main(["train", *TINY, "out=parts", "resume=true", "views=9"]) == 2
    assert "differs in: views." in capsys.readouterr().err
    assert main(["train", "epochs=2", "out=parts", "resume=true"]) == 0
    assert record("parts")["history"] == record("whole")["history"]
    assert main(["train", *TINY, "out=parts", "resume=true"]) == 2


@pytest.mark.parametrize("keys", [["out=run"], ["out=run", "resume=true"], []])
def test_a_requeued_job_repeats_its_command_and_goes_on(keys, monkeypatch):
    command, step, epochs = ["train", *TINY, "epochs=1", *keys], PriorFitter.training_step, []

    def preempted_once(self, batch):
        epochs.append(self.current_epoch)
        if epochs.count(1) == 1:
            raise KeyboardInterrupt
        return step(self, batch)

    monkeypatch.setattr(PriorFitter, "training_step", preempted_once)
    assert main(command) == 130
    assert main(command) == 0
    assert epochs == sorted(epochs)
    (checkpoint,) = Path().rglob("last.ckpt")
    assert [row["epoch"] for row in record(checkpoint.parent)["history"]] == [1, 2]


def test_loose_images_are_split_one_by_one_and_a_copy_cannot_leak():
    images_in("slices", 6)
    shutil.copy("slices/0.npy", "slices/copy.npy")
    Path("slices/notes.txt").write_text("not an image")
    with pytest.warns(UserWarning, match="1 file.*copy"):
        split = split_images("slices", 40, 0.3, 0.25, np.random.default_rng(0))
    assert (len(split.validation), len(split.training), split.training.count(None)) == (2, 38, 9)
    assert not set(split.training) & set(split.validation)
    assert len({*split.training, *split.validation} - {None}) == 6


def test_a_folder_trains_until_the_trainers_limit():
    images_in("my slices", 3)
    assert main(["train", "my slices", *TINY, "trainer.max_steps=2", "out=run"]) == 0
    assert [row["steps"] for row in record("run")["history"]] == [2]
    assert len(record("run")["validation_images"]) == 1
    assert qct.LearnedPrior.load("run/prior.pt").tail.weight.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing"], "not a folder"),
        (["one"], "at least two"),
        (["batch=0"], "batch"),
        (["recipe=shapes"], "epochs=0"),
        (["recipe=generl"], "general"),
        (["prior=biultin"], "give builtin"),
        (["solver=dwave_hybrid"], "local solver"),
        (["scans=100000000"], "Reduce scans"),
    ],
)
def test_mistakes_are_named_before_training(arguments, message, capsys):
    images_in("one", 1)
    assert main(["train", *arguments, "out=run"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("run").exists()


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_bad_files_are_refused_and_never_run(trained):
    good = torch.load(trained / "prior.pt", weights_only=True)
    Path("empty.pt").touch()
    Path("cut.pt").write_bytes((trained / "prior.pt").read_bytes()[:5000])
    torch.save({**good, "extra": Payload()}, "pickle.pt")
    torch.save({"weight": torch.ones(1)}, "other.pt")
    torch.save({**good, "qct_prior": {**good["qct_prior"], "width": 5}}, "wide.pt")
    for name in ("empty.pt", "cut.pt", "pickle.pt", "other.pt", "wide.pt"):
        with pytest.raises(ValueError, match="damaged"):
            qct.LearnedPrior.load(name)
    assert not Path("ran").exists()
    torch.save({**good, "format_version": 4}, "new.pt")
    with pytest.raises(ValueError, match="upgrade"):
        qct.LearnedPrior.load("new.pt")


def subject_folders():
    """Two stacks, and two patients' DICOM series that lie mixed in two folders."""
    random, sample = np.random.default_rng(0), pydicom.dcmread(get_testdata_file("CT_small.dcm"))
    for folder in ("data/a", "data/b"):
        Path(folder).mkdir(parents=True)
    for name in ("first", "second"):
        stack = torch.stack([random_phantom(48, random) for _ in range(5)]).short()
        stack[:, 0] = -3024  # padding
        tifffile.imwrite(f"data/{name}.tif", stack.numpy(), photometric="minisblack")
    for number in range(8):
        sample.PatientID = "pq"[number % 2]
        sample.PixelData = (random_phantom(128, random) + 1024).short().numpy().tobytes()
        sample.save_as(f"data/{'ab'[number // 4]}/{sample.PatientID}{number}.dcm")


@pytest.mark.parametrize("seed", range(4))
def test_stacks_and_series_are_split_by_subject(seed):
    subject_folders()
    split = split_images("data", 100, 0.5, 0, np.random.default_rng(seed))
    training, validation = ({source.name[0] for source in part} for part in vars(split).values())
    assert len(training) == len(validation) == 2
    assert training | validation == set("fspq")
    assert len({*split.training, *split.validation}) == 18
    assert min(image_of(source).min() for source in split.training) == -1000


def test_renewed_scans_go_through_all_the_images_that_validation_lacks():
    images_in("many", 12)
    split = split_images("many", 5, 0.2, 0.25, np.random.default_rng(0))
    draws = [split.training.renewed(turn) for turn in range(4)]
    assert draws[0] == split.training
    assert {(len(draw), draw.count(None)) for draw in draws} == {(4, 1)}
    seen = {source for draw in draws for source in draw}
    assert len(seen - {None}) == 11 and not seen & set(split.validation)


def test_large_scans_are_learned_from_as_crops_beside_the_whole_ones():
    def scans(side, projector):
        features = torch.zeros(2, 12, side, side)
        features[:, 0] = error = torch.arange(2.0 * side**2).view(2, side, side)
        return Examples(error, error, error, error, features, error, projector)

    data = ExampleData(lambda _: [scans(32, "A"), scans(200, None)], [], 2, kind="general")
    batches = list(data.train_dataloader())
    assert [own.truth.shape for own in batches if isinstance(own, Examples)] == [(2, 32, 32)]
    crops = [own for own in batches if not isinstance(own, Examples)]
    inputs, errors, _ = map(torch.cat, zip(*crops, strict=True))
    assert errors.shape == (2 * 4, 96, 96)  # four crops cover a scan
    assert torch.equal(inputs[:, 0], errors)
    assert len(errors[:, 0, 0].unique()) == 8


def test_one_subject_alone_is_split_by_slice_with_a_warning():
    subject_folders()
    Path("alone").mkdir()
    shutil.move("data/first.tif", "alone")
    with pytest.warns(UserWarning, match="one subject"):
        split = split_images("alone", 20, 0.2, 0, np.random.default_rng(0))
    assert (len(set(split.training)), len(split.validation)) == (4, 1)


def test_every_family_of_scans_gets_its_share(monkeypatch):
    families = [own._replace(sides={16 + at: 1}) for at, own in enumerate(conditions._FAMILIES)]
    monkeypatch.setattr(conditions, "_FAMILIES", families)
    monkeypatch.setattr(conditions, "_PHANTOM_SIDE", 32)
    groups = conditions.general_groups([None] * 20, 1, np.random.default_rng(0))
    sides = [len(case.truth) for (case,) in groups]
    for at, family in enumerate(families):
        assert 0 < sides.count(16 + at) == pytest.approx(20 * family.share, abs=1)


def test_a_run_goes_on_when_the_prior_that_it_began_with_has_changed():
    qct.LearnedPrior(width=2).save("first.pt")
    command = ["train", *SCAN, "scans=4", "warm_epochs=0", "prior=first.pt", "out=run"]
    assert main([*command, "epochs=1"]) == 0
    qct.LearnedPrior(width=2, depth=2).save("first.pt")
    assert main([*command, "epochs=2", "resume=true"]) == 0
    assert len(record("run")["history"]) == 2
    assert qct.LearnedPrior.load("run/prior.pt").depth == 1


def test_a_lab_goes_on_from_the_built_in_weights():
    subject_folders()
    brief = ("scans=6", "warm_epochs=0", "epochs=1", "learning_rate=1e-4")
    assert main(["train", "data", *SCAN, *brief, "prior=builtin", "out=ours"]) == 0
    ours, shipped = (qct.LearnedPrior.load(source) for source in ("ours/prior.pt", "builtin"))
    assert ours.kind == "general"
    assert 0 < (ours.tail.weight - shipped.tail.weight).norm() < 0.1 * shipped.tail.weight.norm()
    assert torch.load("ours/prior.pt", weights_only=True)["format_version"] == 3


@pytest.mark.parametrize(
    "keys",
    [
        ("recipe=general", "epochs=1", "renewals=1", "reuse=1", "depth=2"),
        ("recipe=shapes", "epochs=0", "warm_epochs=2"),
    ],
)
def test_the_recipes_of_the_built_in_priors_run_and_resume(keys, monkeypatch):
    sides = {24: 0.5, 32: 0.5}
    families = [family._replace(sides=sides) for family in conditions._FAMILIES]
    families = [families[0]._replace(share=0.5), families[-1]._replace(share=0.5, sides={40: 1})]
    monkeypatch.setattr(conditions, "_FAMILIES", families)
    monkeypatch.setattr(recipes, "_LARGEST_IN_LAYER", 32)
    monkeypatch.setattr(conditions, "_SHAPE_SIDES", sides)
    command = ["train", "scans=20", "width=16", "warm_epochs=1", *keys]
    assert main([*command, "out=whole"]) == 0
    start = PriorFitter.on_train_batch_start

    def interrupted(self, *batch):
        if self.current_epoch:
            raise KeyboardInterrupt
        start(self, *batch)

    with monkeypatch.context() as patch:
        patch.setattr(PriorFitter, "on_train_batch_start", interrupted)
        assert main([*command, "out=parts"]) == 130
    assert main([*command, "out=parts"]) == 0
    assert record("parts")["history"] == record("whole")["history"]
    assert f"recipe={qct.LearnedPrior.load('parts/prior.pt').kind}" in keys
