"""The Fourier projector, against ASTRA, the native one and exact chords."""

import numpy as np
import pytest
import torch
from oracles import astra_projection, disc_image, fan, parallel, psnr, random_tensor, turn

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.operators.fourier import Fourier
from qct_torch.priors.nonlocal_tv import blurred
from qct_torch.solvers.api import default_solver


def fourier(geometry, kernel="strip"):
    return qct.Projector(geometry, kernel, "fourier")


def random_scan(seed):
    random = np.random.default_rng(seed)
    shape, bins = tuple(random.integers(1, 70, 2)), int(random.integers(1, 120))
    sizes = {"bins": bins, "bin_size": 2 ** random.uniform(-3, 2), "pixel_size": 0.8}
    angles = [*random.uniform(-6, 6, random.choice([1, 5, 40])), *turn(4)]
    return parallel(shape, offset=random.uniform(-0.4, 0.4) * bins, angles=angles, **sizes)


@pytest.mark.parametrize("kernel", ["strip", "line"])
@pytest.mark.parametrize(
    ("shape", "sizes"),
    [
        ((64, 64), {}),
        ((61, 80), {"bins": 91}),
        ((70, 55), {"pixel_size": 0.5, "bin_size": 0.2, "bins": 200}),
        ((96, 96), {"bin_size": 1.6, "bins": 30, "angles": turn(40, 360, start=3)}),
    ],
)
def test_it_agrees_with_astra_on_a_smooth_image(kernel, shape, sizes):
    geometry, image = parallel(shape, 23, **sizes), torch.zeros(shape)
    image[8:-8, 8:-8] = random_tensor(*shape)[8:-8, 8:-8]
    image = blurred(image[None], 2.5)[0]
    expected = astra_projection(geometry, kernel, image)
    limit = 1e-3 if kernel == "strip" else 5e-3  # thin lines see the pixels' corners
    assert (fourier(geometry, kernel)(image) - expected).norm() < limit * expected.norm()


def test_a_disc_has_its_exact_chords():
    geometry = parallel((256, 256), 50, bins=256, offset=-3.3)
    across = (np.arange(256) - 127.5 + 3.3)[:, None] + np.linspace(-0.45, 0.45, 10)
    centres = 20 * np.cos(geometry.angles) - 9 * np.sin(geometry.angles)
    chords = 2 * np.sqrt((90**2 - (across - centres[:, None, None]) ** 2).clip(0)).mean(-1)
    found = fourier(geometry)(disc_image(geometry, 90, (20, -9))).numpy()
    assert np.linalg.norm(found - chords) < 2e-3 * np.linalg.norm(chords)


@pytest.mark.parametrize("seed", range(25))
def test_any_scan_has_an_exact_adjoint(seed):
    A = fourier(geometry := random_scan(seed), ["strip", "line"][seed % 2])
    x = random_tensor(2, *geometry.shape, dtype=torch.float64) - 0.3
    y = random_tensor(2, *geometry.sinogram_shape, seed=1, dtype=torch.float64) - 0.3
    assert float((A(x) * y).sum()) == pytest.approx(float((x * A.adjoint(y)).sum()), rel=1e-11)


def test_its_gradient_is_that_of_finite_differences():
    image = random_tensor(5, 6, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(fourier(parallel((5, 6), 3)), image)


@pytest.mark.parametrize("kernel", ["strip", "line"])
@pytest.mark.parametrize("sizes", [{}, {"pixel_size": 0.1, "bin_size": 0.13}])
def test_its_curvature_is_about_the_native_one(kernel, sizes):
    geometry = parallel((48, 48), 60, **sizes)
    weights = blurred(random_tensor(1, *geometry.sinogram_shape), 2)
    ours, native = (
        qct.Projector(geometry, kernel, b).curvature(weights) for b in ("fourier", "native")
    )
    assert float((ours / native).median()) == pytest.approx(1, abs=0.02)


def test_neither_the_batch_nor_the_threads_change_a_result():
    A, images, before = (
        fourier(parallel((300, 280), 90)),
        random_tensor(3, 300, 280),
        torch.get_num_threads(),
    )
    try:
        torch.set_num_threads(1)
        together = A.adjoint(A(images))
        torch.set_num_threads(2)
        assert torch.equal(A.adjoint(A(images[1])), together[1])
    finally:
        torch.set_num_threads(before)


def test_auto_takes_it_with_relax_for_many_parallel_views_only():
    def chosen(A):
        return isinstance(A._products.on_cpu, Fourier), default_solver(torch.ones(1), A)

    many = qct.Projector(parallel((256, 256), 256))
    assert chosen(many) == chosen(many.with_views(slice(32))) == (True, "relax")
    for A in (
        many.with_views([0]),
        *map(qct.Projector, [parallel((256, 256), 30), fan((64, 64), 999)]),
    ):
        assert chosen(A) == (False, "anneal")
    with pytest.raises(ValueError, match="needs a parallel beam"):
        fourier(fan())


@pytest.mark.parametrize("method", ["qubo", "sart", "tv_pdhg", "cgn", "fbp"])
def test_methods_do_as_well_as_on_the_native_projector(method):
    case = simulate("head", "clinical", size=64, views=48, beam="parallel")
    ours, native = (
        psnr(
            qct.reconstruct(
                case.sinogram, qct.Projector(case.projector.geometry, "strip", backend), method
            ).image,
            case.truth,
        )
        for backend in ("fourier", "native")
    )
    assert ours > native - 0.3
