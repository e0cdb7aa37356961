"""Any denoiser or quadratic as `prior=`, and any function or module as `method=`."""

import re
from pathlib import Path

import pytest
import torch
from oracles import psnr
from skimage.restoration import denoise_tv_chambolle
from torch import nn

import qct_torch as qct
from qct_torch.comparing import compare
from qct_torch.data import simulate


@pytest.fixture(scope="module")
def case():
    return simulate("head", "clinical", size=32, views=12)


def image_of(case, **options):
    return qct.reconstruct(case.sinogram, case.projector, **options).image


def total_variation(x, sigma):
    return torch.from_numpy(denoise_tv_chambolle(x[0, 0].numpy(), sigma))[None, None]


class Smoother(nn.Module):
    def __init__(self):
        super().__init__()
        self.share, self.drop = nn.Parameter(torch.tensor(0.3)), nn.Dropout(0.5)

    def forward(self, x, sigma):
        return x + self.share * self.drop(nn.functional.avg_pool2d(x, 3, 1, 1) - x)


def test_a_denoiser_sees_images_from_0_to_1_whatever_their_unit(case):
    seen = []

    def denoiser(x, sigma):
        seen.append((x.shape, float(x.min()), float(x.max()), sigma))
        return total_variation(x, sigma)

    image = image_of(case, prior=denoiser)
    assert all(shape == (1, 1, 32, 32) and low >= 0 for shape, low, _, _ in seen)
    assert all(0.7 < high < 1.6 and 0 < sigma < 0.2 for _, _, high, sigma in seen)
    assert psnr(image, case.truth) > psnr(image_of(case), case.truth) - 1
    small = qct.reconstruct(case.sinogram / 4096, case.projector, prior=denoiser).image
    assert psnr(4096 * small, image) > 50


def test_what_a_denoiser_knows_reaches_the_image_through_the_rounds(case):
    def oracle(x, sigma):
        return case.truth.view_as(x) * x.sum() / case.truth.sum()

    guided = psnr(image_of(case, prior=oracle), case.truth)
    assert guided > psnr(image_of(case), case.truth) + 3
    assert psnr(image_of(case, prior=oracle, solver="random", rounds=20), case.truth) < guided - 3


def test_a_module_denoises_without_dropout_and_keeps_its_mode(case):
    denoiser = Smoother().train()
    assert torch.equal(image_of(case, prior=denoiser), image_of(case, prior=denoiser))
    assert denoiser.drop.training


def test_a_volume_is_denoised_slice_by_slice():
    case = simulate("phantom3d", "clinical", size=12, views=10)
    image = image_of(case, prior=total_variation, rounds=20)
    assert psnr(image, case.truth) > psnr(image_of(case, rounds=20), case.truth) - 1.5


def test_the_layer_gives_a_denoiser_its_gradient(case):
    layer = qct.QuboLayer(case.projector, prior=(denoiser := Smoother().eval()))

    def loss():
        return (layer(case.sinogram) - case.truth).square().mean()

    (before := loss()).backward()
    assert any(own is denoiser.share for own in layer.parameters())
    with torch.no_grad():
        denoiser.share -= 0.2 * denoiser.share.grad.sign()
        assert loss() < before


@pytest.mark.parametrize(
    ("denoiser", "message"),
    [
        (lambda x, sigma: x[..., 1:], r"turned shape \(1, 1, 32, 32\) into \(1, 1, 32, 31\)"),
        (lambda x, sigma: x * torch.nan, "NaN"),
        (Smoother, "denoiser"),
    ],
)
def test_a_faulty_denoiser_is_named(case, denoiser, message):
    with pytest.raises(ValueError, match=message):
        image_of(case, prior=denoiser, rounds=2)


def test_a_network_that_takes_no_sigma_is_refused_at_once(case):
    with pytest.raises(ValueError, match="which Conv2d refuses"):
        image_of(case, prior=torch.nn.Conv2d(1, 1, 3, padding=1))


def test_the_prior_in_the_manual_works_as_written():
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    (code,) = (each for each in re.findall(r"```python\n(.*?)```", page, re.S) if "Huber" in each)
    exec(code, names := {})
    case = names["case"]
    image, default = names["result"].image, image_of(case)
    assert not torch.equal(image, default)
    direct = qct.fbp(case.sinogram, case.projector, "hann")
    assert psnr(image, case.truth) > psnr(direct, case.truth) + 3


def test_an_own_quadratic_is_minimised_with_the_misfit(case):
    class Fixed(qct.QuadraticPrior):
        def quadratic(self, image, noise):
            firm = qct.Anchor(1e5 / noise.square(), 0.5 * image.new_ones(()))
            return qct.Graph([(0, 1)], torch.zeros(1), firm)

    image = image_of(case, prior=Fixed())
    assert image.std() < 0.02 * image.mean()


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (torch.ones(1), r"qct\.Graph"),
        (qct.Graph([(-1, 0)], torch.ones(1)), "Offsets"),
        (qct.Graph([(0, 1)], -torch.ones(1)), "at least 0"),
    ],
)
def test_a_faulty_quadratic_is_named(case, graph, message):
    class Faulty(qct.QuadraticPrior):
        def quadratic(self, image, noise):
            return graph

    with pytest.raises(ValueError, match=message):
        image_of(case, prior=Faulty(), rounds=2)


class Filtered(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, y, A):
        return self.gain * qct.fbp(y, A, "hann")[:, None]


@pytest.mark.parametrize("method", [lambda y, A: qct.fbp(y, A, "hann"), Filtered()])
def test_any_function_or_module_is_a_method(case, method):
    batch = torch.stack([case.sinogram, 2 * case.sinogram]).expand(3, -1, -1, -1)
    images = qct.reconstruct(batch, case.projector, method=method).image
    assert not images.requires_grad
    torch.testing.assert_close(images[2, 1], 2 * image_of(case, method="fbp", filter="hann"))
    rows = compare({"head": case}, {"mine": method, "ours": {"name": "fbp", "filter": "hann"}}).rows
    assert [row["method"] for row in rows] == ["mine", "ours"]
    assert rows[0]["psnr"] == pytest.approx(rows[1]["psnr"], abs=1e-3)


def test_a_function_never_sees_rays_of_weight_0(case):
    y, weights = case.sinogram.clone(), torch.ones_like(case.sinogram)
    y[:, 20], weights[:, 20] = 1e5, 0
    images = (qct.reconstruct(y, case.projector, m, weights=weights) for m in (qct.fbp, "fbp"))
    torch.testing.assert_close(*(result.image for result in images), atol=1e-2, rtol=0)
    with pytest.raises(ValueError, match="NaN"):
        image_of(case, method=lambda y, A: A.adjoint(y) * torch.nan)


def test_a_function_that_returns_the_wrong_shape_is_told_so(case):
    with pytest.raises(ValueError, match=r"shape \(1, 32, 32\)"):
        image_of(case, method=lambda y, A: y)
