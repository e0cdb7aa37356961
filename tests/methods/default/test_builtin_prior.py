"""prior=builtin, and the error bars with and without it. No image here was trained on."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from few_materials import bracket, noisy, projector
from oracles import parallel, psnr, random_tensor

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.data import simulate
from qct_torch.methods.default import preset
from qct_torch.priors import network, proposal
from qct_torch.priors.outlines import beyond
from qct_torch.priors.veil import Veil


@pytest.fixture(scope="module")
def builtin():
    return qct.LearnedPrior.load("builtin")


def both(case, **options):
    y, A = case.sinogram, case.projector
    return [
        qct.reconstruct(y, A, weights=case.weights, prior=p, **options) for p in (None, "builtin")
    ]


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ({}, 0.5),
        ({"noise": 0.01}, 0.5),
        ({"arc": 120}, 0.5),
        ({"beam": "parallel", "photons": 3e4}, 0.25),
    ],
    ids=str,
)
def test_it_gains_and_the_error_bars_hold(keys, least):
    case = simulate("head", "clinical", size=64, views=18, **keys)
    default, learned = results = both(case, uncertainty=True)
    assert psnr(learned.image, case.truth) > psnr(default.image, case.truth) + least
    for result in results:
        within = (result.image - case.truth).abs() <= 2 * result.uncertainty
        assert 0.85 < within[case.truth > 10].float().mean() < 0.99


def test_it_steps_aside_on_the_exact_slice_of_a_batch():
    cases = [simulate("head", size=16, noise=noise) for noise in (0.01, 0.0)]
    y, A = torch.stack([case.sinogram for case in cases]), cases[0].projector
    default, learned = (qct.reconstruct(y, A, prior=p, uncertainty=True) for p in (None, "builtin"))
    assert not torch.equal(default.image[0], learned.image[0])
    assert torch.equal(default.image[1], learned.image[1])
    assert torch.equal(default.uncertainty[1], learned.uncertainty[1])
    assert torch.equal(learned.image[0], qct.reconstruct(y[0], A, prior="builtin").image)


def test_it_steps_back_where_it_would_predict_other_views_worse(monkeypatch):
    rash = qct.LearnedPrior.load("builtin")
    rash.tail.weight.data[0] *= 2.5  # its corrections overshoot
    case = simulate("shepp_logan", "clinical", size=48, views=120, noise=0.0005)
    used, y = np.arange(120) % 3 == 0, case.sinogram
    A, rest = (
        case.projector.with_geometry(case.projector.geometry.with_views(views))
        for views in (used, ~used)
    )
    images = [qct.reconstruct(y[used], A, prior=p).image for p in (None, rash)]
    monkeypatch.setattr(preset, "trusted_share", lambda scan, _: torch.ones_like(scan.grey))
    images.append(qct.reconstruct(y[used], A, prior=rash).image)
    default, checked, free = ((rest(image) - y[~used]).norm() for image in images)
    assert checked - default < (free - default) / 3
    assert max(images, key=lambda image: psnr(image, case.truth)) is images[1]


def test_it_keeps_the_sharp_edges_of_an_object_that_pixels_fit_exactly():
    case = simulate("shepp_logan", "clinical", size=48, views=16, fine_grid=False)
    default, learned = both(case)
    assert psnr(learned.image, case.truth) > psnr(default.image, case.truth) - 0.1


def test_without_a_solver_the_network_changes_nothing():
    class Idle(qct.solvers.base.Solver):
        def __call__(self, problem, request):
            return qct.solvers.base.Solution(problem.encoding.guess)

    case = simulate("head", "clinical", size=24, views=8)
    result = qct.reconstruct(case.sinogram, case.projector, solver=Idle(), prior="builtin")
    torch.testing.assert_close(result.image, result.start, rtol=0, atol=0.01)


def test_the_default_method_and_its_error_bars_need_no_weights(monkeypatch):
    monkeypatch.setattr(network.LearnedPrior, "__init__", None)
    case = simulate("head", "clinical", size=24, views=8)
    assert qct.reconstruct(case.sinogram, case.projector, uncertainty=True).uncertainty.any()


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_it_serves_volumes(beam):
    case = simulate("phantom3d", "clinical", size=[10, 40, 40], views=12, noise=0.01, beam=beam)
    default, learned = both(case, volume=True)
    assert learned.image.shape == case.truth.shape
    assert psnr(learned.image, case.truth) > psnr(default.image, case.truth)


@torch.no_grad()
def test_tiles_and_volumes_give_what_whole_images_do(builtin, monkeypatch):
    inputs = random_tensor(2, 12, 24, 300) - 0.5
    whole = builtin(inputs)
    monkeypatch.setattr(proposal, "_TILE", 192)
    of_volume = proposal.predicted(builtin, inputs.transpose(0, 1)[None])
    for ours, theirs in zip(of_volume, whole, strict=True):
        assert (ours[0].movedim(-3, 0) - theirs).norm() < 1e-3 * theirs.norm()


@torch.no_grad()
def test_a_mirror_image_gets_the_mirrored_quadratic(builtin):
    inputs, image = random_tensor(1, 12, 16, 24) - 0.5, random_tensor(1, 16, 24)
    mirrored = inputs.flip(-1)
    mirrored[:, network.MIRRORED_FEATURE] *= -1
    ours, theirs = (
        proposal.graph_around(each.correction, each) for each in map(builtin, (inputs, mirrored))
    )
    torch.testing.assert_close(
        ours.pull(image), theirs.pull(image.flip(-1)).flip(-1), rtol=1e-3, atol=1e-3
    )


def test_a_layer_that_was_stored_with_the_earlier_built_in_prior_gives_what_it_gave():
    case, earlier = (
        simulate("head", "clinical", size=24, views=8),
        qct.LearnedPrior(32, 3, "general"),
    )
    torch.nn.init.normal_(earlier.tail.weight, std=0.01, generator=torch.Generator().manual_seed(0))
    stored, layer = (qct.QuboLayer(case.projector, prior=own) for own in (earlier, "builtin"))
    layer.load_state_dict(stored.state_dict())
    with torch.no_grad():
        assert torch.equal(layer(case.sinogram), stored(case.sinogram))


def test_the_weights_are_small_and_hold_no_pickle():
    files = [network.prior_file("builtin", kind) for kind in network.BUILTIN_KINDS]
    assert sum(file.stat().st_size for file in files) <= 8e6
    assert [torch.load(file, weights_only=True)["qct_prior"]["kind"] for file in files] == [
        "general",
        "shapes",
    ]


def test_the_commands_take_it_and_say_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = ("head", "case=clinical", "size=24", "views=8", "prior=builtin")
    assert main(["simulate", *scan, "out=s"]) == 0
    assert main(["compare", *scan, "methods=[fbp]", "out=c"]) == 0
    assert main(["reconstruct", "s/scan.npz", "prior=builtin", "out=r"]) == 0
    np.testing.assert_array_equal(
        tifffile.imread("r/image.tif"), tifffile.imread("c/images.tif")[1]
    )
    assert json.loads(Path("r/run.json").read_text())["settings"]["prior"] == "builtin"
    keys = ("materials=3", "method.rounds=20", "method.uncertainty=true")
    assert main(["reconstruct", "s/scan.npz", "prior=builtin", *keys, "out=m"]) == 0
    assert (
        0
        <= tifffile.imread("m/probability.tif").min()
        < tifffile.imread("m/probability.tif").max()
        <= 1
    )


def test_a_veil_hides_only_what_the_views_do_not_see():
    geometry = parallel((48, 48), 40)
    geometry = geometry.with_views(list(range(4, 12)))
    window = torch.hann_window(48) * torch.hann_window(48)[:, None]
    white, A = (
        torch.randn(48, 48, generator=torch.Generator().manual_seed(0)),
        qct.Projector(geometry, "strip"),
    )
    noise = Veil(geometry.angles, geometry.shape).noise(white, 1.0)
    assert noise.std() > 0.8
    assert A(window * noise).norm() < 0.4 * A(window * white).norm()


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_the_outlines_find_the_hidden_sides_of_a_disc_and_abstain_for_two(beam):
    outlines = qct.LearnedPrior.load("builtin", "shapes").outlines
    keys = {"source_distance": 90, "detector_distance": 45} if beam == "fan" else {}
    grid = (qct.FanBeam if keys else qct.ParallelBeam)(
        shape=(48, 56), angles=np.linspace(0.3, 0.9, 12), bins=400, bin_size=0.25, offset=7, **keys
    )
    fine = replace(grid, shape=(192, 224), pixel_size=0.25)

    def depth(geometry, x, y, radius):
        down, across = (
            (torch.arange(side) - (side - 1) / 2) * geometry.pixel_size for side in geometry.shape
        )
        return radius - torch.hypot(across - x, -down[:, None] - y)

    def outside(*discs):
        image = sum((4 * depth(fine, *disc) + 0.5).clamp(0, 1) for disc in discs)
        rays = qct.Projector(fine, "strip")(image)
        return beyond(outlines, rays, torch.ones_like(rays), fine, grid)

    one, inside = outside((5, -3, 16)), depth(grid, 5, -3, 16)
    assert one[inside > 0.5].max() < 0.1 < 0.9 < one[inside < -1.5].min()
    assert outside((-8, 14, 4), (9, -9, 11)).max() < 0.9


@pytest.mark.parametrize("prior", [None, "builtin"])
def test_wrong_labels_look_doubtful(prior):
    truth, A = bracket(48, 48), projector((48, 48), 12, arc=25)
    y = noisy(A(0.03 * truth), 0.003)
    result = qct.reconstruct(y, A, materials=[0, 0.03], prior=prior, uncertainty=True, rounds=300)
    wrong = result.labels != truth
    assert 0 < wrong.float().mean() < 0.1
    doubt = 1 - result.probability
    assert doubt[wrong].mean() > 2.5 * doubt[~wrong].mean()
    assert 1 / 3 < doubt.mean() / wrong.float().mean() < 3
    torch.testing.assert_close(
        result.uncertainty, 0.03 * (1 - result.probability).sqrt(), rtol=0, atol=1e-4
    )


def test_a_prior_of_the_wrong_kind_is_refused(builtin):
    case, shapes = simulate("head", size=8), qct.LearnedPrior.load("builtin", "shapes")
    with pytest.raises(ValueError, match="give materials="):
        qct.reconstruct(case.sinogram, case.projector, prior=shapes)
    with pytest.raises(ValueError, match="recipe=shapes"):
        qct.reconstruct(case.sinogram, case.projector, materials=2, prior=qct.LearnedPrior(width=1))
