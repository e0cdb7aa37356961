"""A projector under torch.func, torch.compile and in a DataLoader's workers; its norm, and FBP."""

import copy
import pickle

import numpy as np
import pytest
import torch
from oracles import cone, disc_chords, disc_image, fan, parallel, psnr, random_tensor
from torch import func
from torch.utils.data import DataLoader

import qct_torch as qct

scans = pytest.mark.parametrize(
    "geometry", [fan((6, 7), 4), cone((3, 5, 4), 3, bins=8, detector_rows=6)], ids=["fan", "cone"]
)


def dense(A):
    units = torch.eye(int(np.prod(A.geometry.shape))).unflatten(1, A.geometry.shape)
    return A(units).flatten(1).T


@scans
def test_torch_func(geometry):
    A = qct.Projector(geometry, "strip")
    matrix, x = dense(A), random_tensor(*geometry.shape)
    y, close = random_tensor(*geometry.sinogram_shape), torch.testing.assert_close
    close(func.vmap(A, in_dims=-1)(torch.stack([x, 2 * x], -1))[1], 2 * A(x))
    close(func.grad(lambda x: (A(x) * y).sum())(x).flatten(), matrix.T @ y.flatten())
    close(func.vjp(A.adjoint, y)[1](x)[0].flatten(), matrix @ x.flatten())
    close(func.jvp(A, (x,), (x.square(),))[1].flatten(), matrix @ x.square().flatten())
    for jacobian in (func.jacrev, func.jacfwd):
        close(jacobian(A)(x).reshape(matrix.shape), matrix)
    hessian = func.hessian(lambda x: A(x).square().sum() / 2)(x)
    close(hessian.reshape(x.numel(), -1), matrix.T @ matrix)


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@scans
def test_torch_compile_takes_the_whole_graph(geometry, backend):
    def loss(A, x):
        return A.adjoint(A(x).sin()).square().sum()

    A, compiled = qct.Projector(geometry), torch.compile(loss, fullgraph=True, backend=backend)
    other = qct.Projector(geometry.with_views([1, 2]))
    for own in (A, copy.deepcopy(A), pickle.loads(pickle.dumps(other))):
        x = random_tensor(2, *geometry.shape).requires_grad_()
        gradients = [torch.autograd.grad(each(own, x), x) for each in (loss, compiled)]
        torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-3)
    torch.compiler.reset()


def test_fbp_runs_inside_a_compiled_function():
    A, y = qct.Projector(geometry := fan((6, 7), 4)), random_tensor(*geometry.sinogram_shape)
    compiled = torch.compile(lambda y: qct.fbp(2 * y, A).sin(), backend="aot_eager")
    torch.testing.assert_close(compiled(y), qct.fbp(2 * y, A).sin())
    torch.compiler.reset()


@pytest.mark.parametrize("geometry", [parallel((24, 24), 9), cone((4, 8, 8), 5)])
def test_workers_project_after_their_parent_has(geometry):
    A, images = qct.Projector(geometry, backend="native"), random_tensor(3, *geometry.shape)
    expected = qct.fbp(A(images), A)
    loader = DataLoader(
        images, None, num_workers=1, collate_fn=lambda x: qct.fbp(A(x), A), timeout=300
    )
    torch.testing.assert_close(torch.stack(list(loader)), expected)


@pytest.mark.parametrize(
    "geometry",
    [fan((9, 7)), parallel(pixel_size=1e-6, bin_size=1e-6), fan((1, 1)), cone((3, 4, 4))],
)
def test_the_norm_is_the_largest_singular_value(geometry):
    A = qct.Projector(geometry)
    assert A.norm() == pytest.approx(float(torch.linalg.matrix_norm(dense(A), 2)), rel=1e-3)


def test_so_is_that_of_an_operator_with_negative_entries():
    matrix = random_tensor(30, 20) - 0.5
    A = qct.Operator(
        lambda x: x.flatten(1) @ matrix.T, lambda y: (y @ matrix).view(-1, 4, 5), shape=(4, 5)
    )
    assert A.norm() == pytest.approx(float(torch.linalg.matrix_norm(matrix, 2)), rel=1e-3)
    with pytest.raises(ValueError, match="needs the scan's geometry"):
        qct.fbp(torch.ones(30), A)


def test_fbp_is_a_function_with_gradients():
    geometry = parallel((32, 32), 60)
    y = disc_chords(geometry, 10).expand(2, 1, -1, -1)
    image = qct.fbp(y, geometry, "hann")
    assert image.shape == (2, 1, 32, 32) and psnr(image[1, 0], disc_image(geometry, 10), 1) > 22
    small = qct.Projector(fan((4, 4), 6))
    rays = random_tensor(6, 12, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: qct.fbp(y, small), rays, check_forward_ad=True)
    torch.testing.assert_close(
        func.vmap(lambda y: qct.fbp(y, small))(rays[None])[0], qct.fbp(rays, small)
    )
