import copy
import gc
import sys
import weakref

import astra
import numpy as np
import pytest
import torch
from oracles import (
    astra_projection,
    disc_chords,
    disc_image,
    fan,
    parallel,
    random_tensor,
    turn,
)

import qct_torch as qct
from qct_torch import memory
from qct_torch.operators.matrix import astra_matrix

beams = pytest.mark.parametrize("beam", [fan, parallel])
kernels = pytest.mark.parametrize("kernel", ["line", "strip"])


@beams
@kernels
@pytest.mark.parametrize(
    ("shape", "sizes"),
    [
        ((9, 9), {}),
        ((37, 70), {"pixel_size": 0.5, "bin_size": 0.7}),
        ((12, 7), {"bin_size": 0.15, "bins": 201}),
        ((50, 50), {"bin_size": 5.0, "bins": 11}),
    ],
)
def test_projection_equals_astras(beam, kernel, shape, sizes):
    geometry, image = beam(shape, 7, **sizes), random_tensor(*shape)
    expected = astra_projection(geometry, kernel, image)
    actual = qct.Projector(geometry, kernel)(image)
    assert (actual - expected).abs().max() < 1e-4 * expected.max()


def test_a_matrix_built_in_chunks_is_the_same(monkeypatch):
    geometry, image = fan((45, 45), 11), random_tensor(45, 45)
    whole = qct.Projector(geometry)(image)
    monkeypatch.setattr(astra_matrix, "_PIXEL_VIEWS_PER_CHUNK", 3 * 45 * 45)
    torch.testing.assert_close(qct.Projector(geometry)(image), whole)


@kernels
def test_a_matrix_is_built_without_astra_where_addresses_are_short(kernel, monkeypatch):
    geometry, image = fan((20, 20), 7), random_tensor(20, 20)
    expected = astra_projection(geometry, kernel, image)
    monkeypatch.setattr(memory, "_free_addresses", lambda: 6e8)
    monkeypatch.setitem(sys.modules, "astra", None)  # its import fails, as under `ulimit -v`
    monkeypatch.setattr(astra_matrix, "has_astra", lambda: True)
    actual = qct.Projector(geometry, kernel, "sparse")(image)
    tolerance = 5e-3 if kernel == "strip" else 5e-4  # ASTRA's fan strips are approximate
    assert (actual - expected).abs().max() < tolerance * expected.max()


@beams
@kernels
@pytest.mark.parametrize("offset", [0, 2.5, -3, 1.3, -0.77])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_an_off_centre_disc_gives_its_chords(beam, kernel, offset, unit):
    lengths = {"pixel_size": 0.5 * unit, "bin_size": unit, "offset": offset, "bins": 70}
    if beam is fan:
        lengths |= {"source_distance": 80 * unit, "detector_distance": 40 * unit}
    geometry, disc = beam((64, 64), 6, **lengths), (9 * unit, (4 * unit, -3 * unit))
    actual = qct.Projector(geometry, kernel)(disc_image(geometry, *disc))
    expected = disc_chords(geometry, *disc)
    assert (actual - expected).norm() < 0.03 * expected.norm()
    bins = torch.arange(70)
    centroids = [(sinogram * bins).sum() / sinogram.sum() for sinogram in (actual, expected)]
    assert abs(centroids[0] - centroids[1]) < 0.03


@beams
@kernels
@pytest.mark.parametrize("shape", [(8, 8), (41, 53)])
def test_adjoint_is_exact(beam, kernel, shape):
    A = qct.Projector(beam(shape, offset=0.3), kernel)
    x = random_tensor(*shape, dtype=torch.float64)
    y = random_tensor(*A.geometry.sinogram_shape, seed=1, dtype=torch.float64)
    assert float((A(x) * y).sum()) == pytest.approx(float((x * A.adjoint(y)).sum()), rel=1e-12)


def test_both_directions_pass_first_and_second_order_gradient_checks():
    A = qct.Projector(fan((4, 4), 3))
    for product, shape in ((A, (4, 4)), (A.adjoint, A.geometry.sinogram_shape)):
        point = random_tensor(*shape, dtype=torch.float64).requires_grad_()
        assert torch.autograd.gradcheck(product, point)
        assert torch.autograd.gradgradcheck(lambda x, f=product: f(x).square(), point)


@pytest.mark.parametrize("batch", [(1,), (3, 2), (4,), (19,)])
def test_any_batch_equals_a_loop_bit_for_bit(batch):
    A = qct.Projector(fan((8, 8)))
    images = random_tensor(*batch, 8, 8).mT.requires_grad_()
    sinograms = A(images)
    sinograms.square().sum().backward()
    assert sinograms.is_contiguous()
    for index in np.ndindex(batch):
        single = A(images[index].detach())
        assert torch.equal(sinograms[index], single)
        assert torch.equal(images.grad[index], A.adjoint(2 * single))


def test_a_transposed_sinogram_gets_both_shapes_and_a_hint():
    A = qct.Projector(parallel(angles=turn(20, 180), bins=48))
    with pytest.raises(ValueError, match=r"\(48, 20\).*\(20, 48\).*Transpose"):
        A.adjoint(torch.zeros(48, 20))


def test_unknown_kernel_lists_the_valid_ones():
    with pytest.raises(ValueError, match="line, strip"):
        qct.Projector(fan(), kernel="stripe")


@pytest.mark.parametrize("backend", ["matrix", "sparse"])
def test_a_matrix_that_cannot_fit_is_refused_before_any_of_it_is_built(backend, monkeypatch):
    A = qct.Projector(parallel((20_000, 20_000), 4000), backend=backend)
    monkeypatch.delattr(astra.projector, "matrix")
    with pytest.raises(ValueError, match=r"GB.*Reduce"):
        A(torch.zeros(()).expand(A.geometry.shape))
    with pytest.raises(ValueError, match=r"GB.*Reduce"):
        A.single_views[0]


def test_a_copy_projects_like_the_original():
    A, image = qct.Projector(fan()), random_tensor(8, 8)
    assert torch.equal(A(image), copy.deepcopy(A)(image))


def test_dropped_operators_leave_nothing_behind(monkeypatch, capfd):
    def fail(identifier):
        raise RuntimeError("midway")

    matrices = []
    for index in range(200):
        A = qct.Projector(fan((4, 4), 2))
        with monkeypatch.context() as patch:
            if index % 10 == 0:
                patch.setattr(astra.matrix, "get", fail)
                with pytest.raises(RuntimeError):
                    A(torch.ones(4, 4))
        matrices.append(weakref.ref(A.matrix.tiles.entries))
    del A
    gc.collect()
    assert not any(matrix() is not None for matrix in matrices)
    astra.projector.info()
    astra.matrix.info()
    assert not any(character.isdigit() for character in capfd.readouterr().out)


@pytest.mark.parametrize("width", [5, 7, 16])
def test_wide_fan_strips_are_the_mean_of_narrow_ones(width):
    scan = {"shape": (64, 64), "angles": [0, 0.8], "source_distance": 128, "detector_distance": 0}
    wide, narrow = (
        qct.Projector(qct.FanBeam(**scan, bins=bins, bin_size=size), "strip")(torch.ones(64, 64))
        for bins, size in ((6, width), (6 * width, 1))
    )
    assert (wide - narrow.view(2, 6, width).mean(2)).abs().max() < 0.01 * narrow.max()
