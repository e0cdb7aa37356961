import sys
from types import SimpleNamespace

import pytest
import torch
from oracles import disc_image, fan, parallel, psnr, random_tensor
from torchmetrics.functional.image import structural_similarity_index_measure

import qct_torch as qct
from qct_torch.baselines import gaussian
from qct_torch.baselines.hash_grid import HashGrid
from qct_torch.config import load_config, options
from qct_torch.data import simulate

# Short runs that still densify, and still renew the prior.
BRIEF = {
    "gaussian": {"points": 60, "max_points": 80, "iterations": 12, "densify_every": 3},
    "spener": {"epochs": 12, "first_epochs": 4, "prior_epochs": 4},
    "dip": {"iterations": 12, "width": 4},
}
SHORT = {
    "gaussian": {"points": 2000, "iterations": 200},
    "spener": {"epochs": 300, "first_epochs": 200, "prior_epochs": 50},
    "dip": {"iterations": 300, "width": 16},
}
both = pytest.mark.parametrize("method", BRIEF)


def brief(y, A, method, **more):
    return qct.reconstruct(y, A, method, **BRIEF[method] | more).image


@pytest.fixture(scope="module")
def scan():
    A = qct.Projector(fan((7, 9), 6))
    return A(random_tensor(7, 9)), A


@pytest.mark.parametrize(("method", "gain"), [("gaussian", 10), ("spener", 3), ("dip", 3)])
def test_a_tenth_of_the_training_improves_on_fbp(method, gain):
    case = simulate("head")
    result = qct.reconstruct(case.sinogram, case.projector, method, **SHORT[method])
    assert psnr(result.image, case.truth) > psnr(result.start, case.truth) + gain


@both
def test_a_small_object_in_physical_units_on_an_oblong_grid(method):
    geometry = parallel((12, 18), 10, pixel_size=0.05, bin_size=0.04, offset=1.5)
    A, truth = qct.Projector(geometry, "strip"), 0.02 * disc_image(geometry, 0.09, (0.2, 0.1))
    image = qct.reconstruct(A(truth), A, method, **SHORT[method]).image
    assert (image - truth).norm() < 0.1 * truth.norm()


@both
def test_the_units_do_not_matter(method):
    truth, images = random_tensor(8, 8), []
    for length, value in ((1, 1), (2**-6, 2**10)):
        A = qct.Projector(parallel(pixel_size=length, bin_size=length))
        images.append(brief(A(value * truth), A, method) / value)
    torch.testing.assert_close(*images)


@both
def test_a_batch_equals_a_loop(method, scan):
    y, A = scan
    batch = torch.stack([y, 100 * y.flip(0), 0 * y])
    together = brief(batch, A, method)
    assert torch.equal(together, torch.stack([brief(one, A, method) for one in batch]))
    assert not together[2].any()


@both
def test_rays_of_weight_zero_are_ignored(method, scan):
    y, A = scan
    weights = (random_tensor(*y.shape) > 0.2).float()
    weights[2] = 0
    clean, spoilt = (brief(v, A, method, weights=weights) for v in (y, y + 1e4 * (weights == 0)))
    assert torch.equal(clean, spoilt)


@both
def test_training_leaves_no_trace_and_follows_the_seed(method, scan, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    state, expected = torch.get_rng_state(), brief(*scan, method)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert torch.equal(brief(scan[0].clone(), scan[1], method), expected)
    assert not torch.equal(brief(*scan, method, seed=1), expected)
    assert torch.equal(torch.get_rng_state(), state)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


@both
@pytest.mark.parametrize("shape", [(1, 5), (128, 128)])
def test_other_sizes_run_and_keep_the_type(method, shape):
    A = qct.Projector(parallel(shape, 2))
    y = A(random_tensor(*shape, dtype=torch.float64)).requires_grad_()
    image = brief(y, A, method)
    assert (image.shape, image.dtype) == (shape, torch.float64)
    assert (A(image) - y).norm() < y.norm()


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        ("gaussian", "points", 0),
        ("gaussian", "max_points", 10),
        ("gaussian", "lambda_dssim", 2),
        ("spener", "epochs", 1.5),
        ("spener", "first_rate", -1),
        ("spener", "denoiser", "median"),
        ("dip", "tv_weight", -1),
    ],
)
def test_bad_options_are_named(method, option, value, scan):
    with pytest.raises(ValueError, match=option):
        brief(*scan, method, **{option: value})


def make_gaussians(**changes):
    settings = gaussian.Settings(**options(load_config("method", "gaussian", **changes)))
    return gaussian.Gaussians(random_tensor(6, 9), settings).double()


def test_gaussians_and_their_gradients_equal_the_plain_sum():
    model = make_gaussians(points=20)
    model.log_widths.data += random_tensor(20, 2)
    points = (torch.cartesian_prod(torch.arange(6.0), torch.arange(9.0)).double() + 0.5) / 9
    z = (points[:, None] - model.centres) / model.log_widths.exp()
    plain = ((-0.5 * z.square().sum(-1)).exp() @ model.amplitudes).view(6, 9)
    outcomes = [
        (image, torch.autograd.grad(image.square().sum(), list(model.parameters())))
        for image in (model(), plain)
    ]
    torch.testing.assert_close(*outcomes, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("most", "expected"), [(None, 40), (100, 41)])
def test_densifying_prunes_the_idle_and_divides_the_busy(most, expected):
    model = make_gaussians(points=40, max_points=most, densify_every=1)
    optimizer = model.optimizer()
    model.amplitudes.data[:2] = -1
    model().sum().backward()
    optimizer.step()
    with torch.no_grad():
        model.prepare_step(1, optimizer)
    assert len(model.amplitudes) == len(optimizer.state[model.centres]["exp_avg"]) == expected
    assert (model.amplitudes > 0).all()


def test_the_sinograms_ssim_is_torchmetrics_on_a_zero_border():
    first, second = (random_tensor(9, 20, seed=seed, dtype=torch.float64) for seed in (0, 1))
    padded = (torch.nn.functional.pad(one, [6] * 4)[None, None] for one in (first, second))
    _, full = structural_similarity_index_measure(*padded, data_range=1.0, return_full_image=True)
    torch.testing.assert_close(gaussian.ssim(first, second), full[..., 6:-6, 6:-6].mean())


def test_only_levels_that_outgrow_the_table_are_hashed():
    assert HashGrid((64, 64), 5, 8, 2, 1.95, 2**24).sizes == [n * n for n in (2, 4, 8, 15, 29)]
    hashed = HashGrid((64, 64), 5, 8, 2, 1.95, 64)
    assert hashed.sizes == [4, 16, 64, 64, 64]
    assert hashed().shape == (64 * 64, 40)


def test_a_dense_level_interpolates_bilinearly():
    grid = HashGrid((8, 8), 1, 1, 4, 2.0, 16)
    grid.table.data = torch.arange(16.0)[:, None]
    along = ((torch.arange(8) + 0.5) / 8 * 3 + 0.5).clamp(max=3)
    torch.testing.assert_close(grid().view(8, 8), 4 * along[:, None] + along)


def test_spener_is_drawn_to_each_denoised_prior(scan, monkeypatch):
    calls = []

    def blacken(image, sigma):
        calls.append((image.shape, sigma))
        return 0 * image

    monkeypatch.setitem(sys.modules, "bm3d", SimpleNamespace(bm3d=blacken))
    settings = {"denoiser": "bm3d", "epochs": 64, "prior_epochs": 30}
    free, drawn = (brief(*scan, "spener", lambda_prior=weight, **settings) for weight in (0, 100))
    assert calls == [((7, 9), 0.01)] * 4
    assert drawn.mean() < 0.8 * free.mean()


def test_without_bm3d_the_error_says_how_to_install_it(scan, monkeypatch):
    monkeypatch.setitem(sys.modules, "bm3d", None)
    with pytest.raises(ValueError, match="pip install"):
        brief(*scan, "spener", denoiser="bm3d")


def test_the_denoisers_differ(scan):
    assert not torch.equal(*(brief(*scan, "spener", denoiser=name) for name in ("tv", "nl_means")))
