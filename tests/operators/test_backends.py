"""One contract for every projector back end, and the conversion of geometries."""

import copy
import gc
import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import astra
import astra.experimental
import numpy as np
import pytest
import torch
from cuda_stand_ins import (
    STAND_INS,
    Kernels,
    pretend_gpu,
    real_tomosipo,
    stand_in_below_tomosipo,
    stand_in_for_astra,
    stand_in_for_torch_radon,
)
from oracles import astra_projection, astra_setup, fan, parallel, random_tensor, turn

import qct_torch as qct
from qct_torch import memory
from qct_torch.data import simulate
from qct_torch.operators.external import self_check
from qct_torch.operators.matrix import astra_matrix

beams = pytest.mark.parametrize("beam", [fan, parallel])
kernels = pytest.mark.parametrize("kernel", ["line", "strip"])


class Subject(NamedTuple):
    backend: str
    device: str = "cpu"
    stand_in: object = None

    @property
    def exact(self):
        on_cpu = self.device == "cpu" and not self.stand_in
        return self.backend in ("auto", "native", "matrix", "sparse") or (
            self.backend == "astra" and on_cpu
        )

    def projector(self, geometry, kernel="line"):
        return qct.Projector(geometry, kernel, self.backend)


def on_gpu(backend, device):
    return pytest.param(Subject(backend, device), id=f"{backend}-{device}", marks=pytest.mark.gpu)


@pytest.fixture(
    params=[
        *(pytest.param(Subject(name), id=name) for name in ("native", "matrix", "sparse", "astra")),
        *(pytest.param(Subject(k, "cpu", v), id=f"{k}-stand-in") for k, v in STAND_INS.items()),
        pytest.param(
            Subject("tomosipo", "cpu", stand_in_below_tomosipo),
            id="tomosipo-real",
            marks=pytest.mark.slow,
        ),
        *(on_gpu(name, "cuda") for name in ("matrix", "sparse", *STAND_INS)),
        *(on_gpu(name, "cpu") for name in ("tomosipo", "torch_radon")),
    ]
)
def subject(request, monkeypatch):
    if request.param.stand_in:
        pretend_gpu(monkeypatch, request.param.stand_in)
    elif (name := request.param.backend) in ("tomosipo", "torch_radon"):
        pytest.importorskip(name, reason=f"{name} is not installed")
    return request.param


def smooth_image(shape):
    """Two unequal blobs, so that every flip and turn shows."""
    y, x = torch.linspace(-1, 1, shape[0])[:, None], torch.linspace(-1, 1, shape[1])
    first = torch.exp(-12 * ((x - 0.3) ** 2 + (y + 0.35) ** 2))
    return first + 0.5 * torch.exp(-16 * ((x + 0.35) ** 2 + (y - 0.1) ** 2))


def error(actual, expected):
    return float((actual.cpu() - expected.cpu()).norm() / expected.norm())


# The contract


@beams
@kernels
@pytest.mark.parametrize(
    "sizes",
    [
        {"bins": 90},
        {"pixel_size": 0.5, "bin_size": 1.7, "bins": 30, "offset": 1.3},
        {"pixel_size": 2.0, "bin_size": 1.5, "bins": 140, "offset": -7.5},
    ],
    ids=["plain", "wide-bins", "narrow-bins"],
)
def test_values_and_adjoint_agree_with_astra(subject, beam, kernel, sizes):
    geometry, image = beam((33, 40), angles=turn(3, 130, start=17), **sizes), smooth_image((33, 40))
    # This back end is held to ASTRA and to exact chords, offsets included, on its own.
    reference = qct.Projector(geometry, kernel, "matrix")
    expected = reference(image) if geometry.offset else astra_projection(geometry, kernel, image)
    A = subject.projector(geometry, kernel)
    sinogram = A(image.to(subject.device))
    assert sinogram.device.type == subject.device
    # ASTRA's fan strips are approximate. test_native.py holds ours to the mean of many lines.
    exact = 2e-3 if (subject.backend, beam, kernel) == ("native", fan, "strip") else 1e-5
    assert error(sinogram, expected) < (exact if subject.exact else 0.02)
    other = image.flip(0).to(subject.device)
    for x in (image.to(subject.device), other):
        inner = float((A(x) * sinogram).sum())
        tolerance = 1e-5 if subject.exact else 0.02
        assert float((x * A.adjoint(sinogram)).sum()) == pytest.approx(inner, rel=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_of_first_and_second_order_are_the_products(subject, dtype):
    A = subject.projector(fan((6, 5), 3, offset=0.4), "strip")
    for product, transpose, shape in ((A, A.adjoint, (6, 5)), (A.adjoint, A, (3, 18))):
        x = random_tensor(*shape, dtype=dtype).to(subject.device).requires_grad_()
        y = product(x)
        (slope,) = torch.autograd.grad(y.square().sum() / 2, x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x)
        assert y.dtype == slope.dtype == dtype
        assert error(slope.detach(), transpose(y.detach())) < 1e-5
        assert error(bend, transpose(product(torch.ones_like(x)))) < 1e-5


def test_a_batch_equals_a_loop(subject):
    A = subject.projector(fan((7, 6), 3))
    for product, shape in ((A, (7, 6)), (A.adjoint, (3, 21)), (A.curvature, (3, 21))):
        batch = random_tensor(3, 2, *shape[::-1]).to(subject.device).mT
        results = product(batch)
        for index in np.ndindex(3, 2):
            assert error(results[index], product(batch[index])) < 1e-5
        assert product(batch[:0]).shape == (0, *results.shape[1:])


def test_curvature_is_the_diagonal_of_the_weighted_normal_matrix(subject, monkeypatch):
    monkeypatch.setattr(astra_matrix, "_PIXEL_VIEWS_PER_CHUNK", 2 * 30)
    geometry = fan((6, 5), pixel_size=0.7, offset=0.3)
    weights = random_tensor(2, *geometry.sinogram_shape)
    # Back ends that store no matrix take the diagonal from the native one.
    source = "matrix" if subject.backend in ("matrix", "sparse") else "native"
    columns = qct.Projector(geometry, "strip", source)(torch.eye(30).view(6, 5, 6, 5))
    actual = subject.projector(geometry, "strip").curvature(weights.to(subject.device))
    assert actual.device.type == subject.device
    # On a GPU the libraries estimate it, and here from few rays. test_gpu_route.py checks that.
    tolerance = 0.5 if subject.device == "cuda" and not subject.exact else 1e-5
    assert error(actual, torch.einsum("rcvb,svb->src", columns**2, weights)) < tolerance


def test_views_and_copies_keep_the_back_end_and_its_values(subject):
    A, image = subject.projector(parallel(views=3), "strip"), random_tensor(8, 8).to(subject.device)
    sinogram = A(image)
    assert A.bytes_to_build(subject.device) == 0
    assert {(view.backend, view.kernel) for view in A.single_views} == {(subject.backend, "strip")}
    assert error(torch.cat([view(image) for view in A.single_views]), sinogram) < 1e-5
    assert error(copy.deepcopy(A)(image), sinogram) < 1e-5


def test_no_tensor_is_made_on_the_default_device(subject):
    geometry, image = fan(views=2, offset=0.3), random_tensor(2, 8, 8).to(subject.device)

    def results():
        A = subject.projector(geometry, "strip")
        return torch.stack([A.adjoint(A(image)), A.curvature(A(image))])

    with torch.device("meta"):
        actual = results()
    assert error(actual, results()) < 1e-5


# Matrices


def test_as_matrix_is_kept_and_lends_its_tiles():
    A, plain = qct.Projector(fan(), "strip", "astra"), qct.Projector(fan())
    assert plain.as_matrix is plain
    assert A.as_matrix is A.as_matrix and A.matrix is A.as_matrix.matrix
    assert (A.as_matrix.backend, A.as_matrix.kernel) == ("matrix", "strip")
    assert A.with_geometry(parallel(), "line").kernel == "line"


def test_the_sparse_matrix_is_built_once_for_each_type_and_is_exact(monkeypatch):
    builds, get = [], astra.matrix.get
    monkeypatch.setattr(astra.matrix, "get", lambda key: builds.append(key) or get(key))
    A = qct.Projector(fan((4, 4), 3), backend="sparse")
    assert A.bytes_to_build("cpu") > 0
    x = random_tensor(4, 4, dtype=torch.float64)
    assert torch.autograd.gradcheck(A, x.requires_grad_())
    with torch.autocast("cpu"):
        assert error(A.adjoint(A(x.detach().float())), A.adjoint(A(x.detach()))) < 1e-6
    assert len(builds) == 2


def test_the_default_back_end_multiplies_on_the_tensors_own_device(monkeypatch):
    devices = []

    def mm(matrix, columns, out):  # "meta" has sparse tensors, but cannot multiply them
        devices.append((matrix.layout, matrix.device.type, columns.device.type))
        return out

    monkeypatch.setattr(torch, "mm", mm)
    A = qct.Projector(fan())
    assert A.adjoint(A(torch.ones(2, 8, 8, device="meta"))).is_meta
    assert devices == [(torch.sparse_csr, "meta", "meta")] * 2
    assert A.bytes_to_build("meta") == 0 < A.bytes_to_build("cpu")


def test_astra_projects_where_no_matrix_would_fit(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e6)
    geometry, image = parallel((256, 256), 60), smooth_image((256, 256))
    with pytest.raises(ValueError, match=r"GB.*backend=astra"):
        qct.Projector(geometry, backend="matrix")(image)
    A = qct.Projector(geometry, backend="astra")
    assert error(A(image), astra_projection(geometry, "line", image)) < 1e-5
    assert len(A.single_views) == 60


# Refusals


def test_an_unknown_back_end_lists_the_valid_ones():
    with pytest.raises(ValueError, match=r"Did you mean 'torch_radon'.*matrix, sparse, astra"):
        qct.Projector(fan(), backend="torch-radon")


@pytest.mark.parametrize("name", ["tomosipo", "torch_radon"])
def test_a_missing_package_gets_an_install_hint(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ValueError, match=r"cannot be imported.*(pip|conda) install"):
        qct.Projector(fan(), backend=name)


@pytest.mark.parametrize("name", STAND_INS)
def test_a_missing_gpu_gets_a_hint_before_the_library_is_called(name, monkeypatch):
    STAND_INS[name](monkeypatch)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match=r"torch finds no CUDA GPU\. Install"):
        qct.Projector(fan(), backend=name)


def test_an_astra_without_cuda_gets_a_hint(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    with pytest.raises(ValueError, match=r"ASTRA finds no CUDA GPU\. Install"):
        qct.Projector(fan(), backend="astra")(torch.ones(8, 8, device="meta"))


def test_torch_radon_without_tkinter_names_tkinter(monkeypatch, tmp_path):
    (tmp_path / "torch_radon.py").write_text("from turtle import width")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "tkinter", None)
    for name in ("turtle", "torch_radon"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(ValueError, match="install tkinter"):
        qct.Projector(fan(), backend="torch_radon")


@pytest.mark.parametrize("kind", ["FP_CUDA", "BP_CUDA"])
def test_a_failed_cuda_run_is_an_error(kind, monkeypatch):
    pretend_gpu(monkeypatch, stand_in_for_astra)
    projector, run = qct.Projector(fan(), backend="astra"), astra.algorithm.run
    image = torch.ones(projector.geometry.shape)
    assert projector(image * torch.nan).isnan().any()  # the caller's NaN is no failure

    def full_card(config):
        if config["type"] == kind:
            raise astra.log.AstraError("Algorithm failed")
        run(config)

    monkeypatch.setattr(astra.algorithm, "run", full_card)
    with pytest.raises(MemoryError, match=r"Algorithm failed.*out of memory"):
        projector.adjoint(projector(image))


def test_what_torch_radon_cannot_do_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_radon", SimpleNamespace(RadonFanbeam=object))
    with pytest.raises(ValueError, match=r"version 1.*conda install"):
        qct.Projector(fan(), backend="torch_radon")
    with pytest.raises(ValueError, match="at most 4096 views, got 5000"):
        qct.Projector(fan(views=5000), backend="torch_radon")


@pytest.mark.parametrize("name", STAND_INS)
@pytest.mark.parametrize(
    ("method", "fault", "message"),
    [
        ("forward", lambda run, x: run(x[::-1]), "its projection is off"),
        ("forward", lambda run, x: run(x)[:, ::-1].copy(), "its projection is off"),
        ("forward", lambda run, x: np.roll(run(x), 1, axis=1), "its projection is off"),
        ("forward", lambda run, x: run(x) * 1.05, "its projection is off by 5%"),
        ("forward", lambda run, x: run(x) * np.nan, "its projection is off"),
        ("backward", lambda run, y: run(y) * 0.9, "its backprojection is off"),
        ("backward", lambda run, y: run(y)[::-1].copy(), "its backprojection is off"),
        ("backward", lambda run, y: run(y[1:]), "failed its self-check with ValueError"),
    ],
    ids=["rows", "bins", "half-pixel", "scale", "nan", "back-scale", "back-rows", "raises"],
)
def test_a_library_that_disagrees_with_astra_is_refused(name, method, fault, message, monkeypatch):
    pretend_gpu(monkeypatch, STAND_INS[name])
    right = getattr(Kernels, method)
    monkeypatch.setattr(Kernels, method, lambda self, values: fault(partial(right, self), values))
    with pytest.raises(ValueError, match=f"backend={name} .*{message}"):
        qct.Projector(fan((64, 64), bins=160), backend=name)


@pytest.mark.parametrize(
    "geometry",
    [
        fan((3, 4)),
        fan((64, 64), source_distance=50.0, bins=300),
        fan((64, 64), bins=6, bin_size=30.0, offset=0.3),
        parallel((64, 64), bins=20, offset=35.0),
    ],
    ids=["tiny", "wide-fan", "six-bins", "beside-the-axis"],
)
def test_a_sound_library_passes_on_an_unusual_scanner(geometry, monkeypatch):
    pretend_gpu(monkeypatch, stand_in_for_torch_radon)
    assert qct.Projector(geometry, "strip", "torch_radon")(torch.ones(geometry.shape)).sum() > 0


def test_the_self_check_runs_once_for_each_scanner(monkeypatch):
    pretend_gpu(monkeypatch, stand_in_for_torch_radon)
    checks, errors = [], self_check.errors
    monkeypatch.setattr(self_check, "errors", lambda *args: checks.append(args) or errors(*args))
    A = qct.Projector(fan(), backend="torch_radon")
    for view in A.single_views:
        view(torch.ones(8, 8))
    assert len(checks) == 1
    A.with_geometry(replace(A.geometry, offset=1.0))(torch.ones(8, 8))
    assert len(checks) == 2


@pytest.mark.slow
def test_tomosipos_astra_projectors_are_deleted(monkeypatch, capfd):
    pretend_gpu(monkeypatch, stand_in_below_tomosipo)
    qct.Projector(fan(), backend="tomosipo")(torch.ones(8, 8))
    gc.collect()
    astra.projector3d.info()
    assert not any(character.isdigit() for character in capfd.readouterr().out)


# Conversion


def assert_same_scan(actual, expected):
    assert replace(actual, angles=expected.angles) == expected
    turns = np.exp(1j * np.array([actual.angles, expected.angles]))
    np.testing.assert_allclose(*turns, atol=1e-9)


@beams
@pytest.mark.parametrize("offset", [0, 2.5, -0.77])
def test_astras_geometries_come_back(beam, offset):
    geometry = beam((6, 9), pixel_size=0.3, bin_size=0.7)
    volume, projection = astra_setup(geometry)
    assert qct.geometry_from_astra(volume, projection) == geometry
    shifted = astra.geom_postalignment(projection, -offset)
    converted = qct.geometry_from_astra(volume, shifted)
    assert_same_scan(converted, replace(geometry, offset=offset))

    image = random_tensor(6, 9)
    identifier = astra.create_projector("line_fanflat" if beam is fan else "line", shifted, volume)
    expected = astra.projector.direct_FP(identifier, image, out=torch.empty(5, geometry.bins))
    astra.projector.delete(identifier)
    assert error(qct.Projector(converted)(image), expected) < 1e-4

    shifted["Vectors"] = shifted["Vectors"].astype(np.float32)
    assert qct.geometry_from_astra(volume, shifted).offset == pytest.approx(offset, abs=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda v: v[0, :2].__imul__(1.1),
        lambda v: v[0, 2:4].__imul__(1.1),
        lambda v: v[0, 4:].__imul__(1.1),
        lambda v: v[0, 2:4].__iadd__(v[0, 4:]),
        lambda v: v[:, 4:].__iadd__(v[:, :2] / 1000),
        lambda v: v[:, 4:].__imul__(-1),
    ],
)
def test_vectors_that_are_no_circular_scan_project_as_in_astra(change):
    volume, projection = astra_setup(fan((40, 36)))
    projection = astra.geom_2vec(projection)
    change(projection["Vectors"])
    y, x = np.mgrid[:40, :36]
    image = np.exp(-((x - 20) ** 2 + (y - 15) ** 2) / 50).astype(np.float32)
    projector = astra.create_projector("line_fanflat", projection, volume)
    data, expected = astra.create_sino(image, projector)
    astra.data2d.delete(data)
    astra.projector.delete(projector)
    geometry = qct.geometry_from_astra(volume, projection)
    assert isinstance(geometry, qct.VectorBeam)
    assert (
        error(qct.Projector(geometry)(torch.from_numpy(image)), torch.from_numpy(expected)) < 0.02
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: v[:, 4:].fill(0), "bin_size must be greater than 0"),
        (lambda v: v[0].fill(np.nan), "finite"),
    ],
)
def test_vectors_that_are_no_scan_are_refused(change, message):
    volume, projection = astra_setup(fan())
    projection = astra.geom_2vec(projection)
    change(projection["Vectors"])
    with pytest.raises(ValueError, match=message):
        qct.geometry_from_astra(volume, projection)


def test_other_astra_geometries_without_a_counterpart_are_refused():
    volume, projection = astra_setup(fan())
    cone = astra.create_proj_geom("cone", 1, 1, 4, 24, turn(5), 100, 100)
    for arguments, message in [
        ((projection, volume), "first argument"),
        ((volume, 7), "second argument"),
        ((volume, {"type": "sparse_matrix"}), "Valid: parallel"),
        ((volume, {"type": "fanflat_vec"}), "lacks the key 'Vectors'"),
        ((astra.create_vol_geom(8, 8, -4, 4, -8, 8), projection), "square"),
        ((volume, cone), "both 2D or both 3D"),
        ((astra.create_vol_geom(8, 8, 4, -4, 4, -4, 4, -4, 4), cone), "cubes"),
    ]:
        with pytest.raises(ValueError, match=message):
            qct.geometry_from_astra(*arguments)


@pytest.mark.slow
@beams
@pytest.mark.parametrize("offset", [0, 1.25])
def test_tomosipos_geometries_come_back_with_rows_flipped(beam, offset):
    ts = real_tomosipo()
    expected = beam((6, 9), bins=30, pixel_size=0.5, bin_size=0.7, offset=offset)
    volume = ts.volume(shape=(1, 6, 9), size=(0.5, 3, 4.5))
    detector = {"angles": np.array(expected.angles), "shape": (1, 30), "size": (0.5, 21)}
    if beam is fan:
        projection = ts.cone(**detector, src_orig_dist=100, src_det_dist=200)
    else:
        projection = ts.parallel(**detector)
    if offset:
        projection = ts.from_astra(astra.geom_postalignment(projection.to_astra(), -offset))
    geometry = qct.geometry_from_tomosipo(volume, projection)
    assert_same_scan(geometry, expected)

    # tomosipo's own idea of where its voxel (row 5, col 1) lands.
    point = volume.lower_left_corner[0] + 0.5 * np.array([0.5, 5.5, 1.5])
    landing = projection.to_vec().project_point(point)[:, 1] + 29 / 2
    image = torch.zeros(6, 9)
    image[5, 1] = 1
    sinogram = qct.Projector(geometry, "strip")(image.flip(-2))
    centroids = (sinogram * torch.arange(30)).sum(1) / sinogram.sum(1)
    np.testing.assert_allclose(centroids, landing, atol=0.2)


@pytest.mark.slow
def test_a_parallel_stack_converts_and_other_tomosipo_geometries_are_refused():
    ts = real_tomosipo()
    stack, one = ts.volume(shape=(4, 8, 8)), ts.volume(shape=(1, 8, 8))
    rows, row = (ts.parallel(angles=5, shape=(count, 16)) for count in (4, 1))
    assert_same_scan(qct.geometry_from_tomosipo(stack, rows), parallel(angles=turn(5, 180)))
    for other in (row, ts.rotate(pos=0, axis=(0, 1, 0), angles=0.1) * rows.to_vec()):
        assert type(qct.geometry_from_tomosipo(stack, other)) is qct.VectorBeam
    for arguments, message in [
        ((row, one), "first argument"),
        ((one.to_vec(), row), "axis-aligned"),
        ((one, one), "second argument"),
    ]:
        with pytest.raises(ValueError, match=message):
            qct.geometry_from_tomosipo(*arguments)


def test_clean_data_do_not_diverge_through_an_unmatched_backprojector(monkeypatch):
    pretend_gpu(monkeypatch, stand_in_for_astra)
    case = simulate("head")
    A = qct.Projector(case.projector.geometry, backend="astra")
    assert not A.is_matched(case.truth)
    # With the feedback, the error has grown to 0.025 by then.
    assert error(qct.reconstruct(A(case.truth), A, rounds=200).image, case.truth) < 0.015


def test_an_operators_true_transpose_is_found_matched():
    A, like = qct.Projector(fan(), backend="matrix"), torch.ones(())
    assert qct.Operator(A, A.adjoint, A.image_shape).projector(like).is_matched(like)
