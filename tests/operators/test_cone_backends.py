"""Cone beams on the CUDA libraries, and from their geometries.

Without a GPU, ASTRA's 3D kernels are replaced by stand-ins that know only its vectors.
"""

import copy
import gc
from dataclasses import replace
from functools import partial

import astra
import astra.experimental
import numpy as np
import pytest
import torch
from cuda_stand_ins import (
    ConeKernels,
    below_astra,
    pretend_gpu,
    real_tomosipo,
    stand_in_below_tomosipo,
    stand_in_for_tomosipo,
)
from oracles import ball_volume, cone, random_tensor, turn
from scipy import ndimage
from test_backends import assert_same_scan, error

import qct_torch as qct
from qct_torch.operators.external import gpu_library, self_check
from qct_torch.operators.volumes import NativeVolume

SKEW = {"offset": 1.3, "row_offset": -2.4, "slice_offset": 1.5, "tilt": -0.2}


@pytest.fixture(
    params=[
        pytest.param(("astra", below_astra), id="astra-stand-in"),
        pytest.param(("tomosipo", stand_in_for_tomosipo), id="tomosipo-stand-in"),
        pytest.param(
            ("tomosipo", stand_in_below_tomosipo), id="tomosipo-real", marks=pytest.mark.slow
        ),
        pytest.param(("astra", None), id="astra-cuda", marks=pytest.mark.gpu),
        pytest.param(("tomosipo", None), id="tomosipo-cuda", marks=pytest.mark.gpu),
    ]
)
def library(request, monkeypatch):
    name, stand_in = request.param
    if stand_in:
        pretend_gpu(monkeypatch, stand_in)
    elif name == "tomosipo":
        real_tomosipo()
    return name


def smooth_balls(geometry):
    return torch.from_numpy(ndimage.gaussian_filter(ball_volume(geometry, fine=1).numpy(), 2))


@pytest.mark.parametrize("kernel", ["line", "strip"])
def test_values_and_adjoint_agree_with_the_native_projector(library, kernel):
    first = qct.Projector(cone((34, 40, 38), 2), kernel, library)
    for changes in (
        {"source_distance": 40.0, "detector_distance": 40.0},
        {**SKEW, "pixel_size": 0.9},
        {"bin_size": 4.0, "bins": 26, "row_size": 6.0, "detector_rows": 15, "row_offset": 0.7},
    ):
        geometry = replace(first.geometry, **changes)
        A, volume = first.with_geometry(geometry), smooth_balls(geometry)
        rays = A(volume)
        assert error(rays, qct.Projector(geometry, kernel, "native")(volume)) < 0.03, changes
        # Voxels sample lines that lie far apart unevenly: 2%, as for a fan.
        tolerance = 0.02 if kernel == "line" and "bin_size" in changes else 0.005
        for x in (volume, volume.flip(1).roll(6, 0)):
            inner = float((A(x) * rays).sum())
            assert float((x * A.adjoint(rays)).sum()) == pytest.approx(inner, rel=tolerance)


def test_batches_gradients_and_copies_with_one_self_check(library, monkeypatch):
    checks, errors = [], self_check.errors
    monkeypatch.setattr(self_check, "errors", lambda *args: checks.append(args) or errors(*args))
    geometry = cone((4, 6, 5), 3, bins=9, detector_rows=8, **SKEW)
    A, native = qct.Projector(geometry, "strip", library), qct.Projector(geometry, "strip")
    x = random_tensor(2, 5, 6, 4, dtype=torch.float64).permute(0, 3, 2, 1).requires_grad_()
    rays = A(x)
    (slope,) = torch.autograd.grad(rays.square().sum() / 2, x)
    x, rays = x.detach(), rays.detach()
    assert rays.dtype == torch.float64 and error(slope[1], A.adjoint(A(x[1]))) < 1e-5
    assert error(torch.cat([view(x) for view in A.single_views], 2), rays) < 1e-5
    assert error(copy.deepcopy(A)(x), rays) < 1e-5
    assert torch.equal(A.curvature(rays), native.curvature(rays))
    assert not A.is_tiled and isinstance(A.tiled, NativeVolume)
    assert len(checks) == 1


def test_auto_is_native_on_the_cpu_and_astra_elsewhere(monkeypatch):
    A = qct.Projector(cone())
    assert A.is_tiled and isinstance(A.tiled, NativeVolume)
    monkeypatch.setattr(gpu_library, "missing_gpu", lambda for_astra: "No GPU.")
    with pytest.raises(ValueError, match="backend=astra cannot run here"):
        A(torch.ones(8, 8, 8, device="meta"))


def test_astra_without_a_gpu_says_that_it_needs_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match=r"no 3D projector for the CPU.*backend=native"):
        qct.Projector(cone(), backend="astra")


@pytest.mark.parametrize(
    ("method", "fault", "message"),
    [
        ("forward", lambda run, x: run(x[::-1]), "native projector: its projection is off"),
        ("forward", lambda run, x: np.roll(run(x), 1, axis=0), "its projection is off"),
        ("backward", lambda run, y: run(y)[:, ::-1], "its backprojection is off"),
        ("backward", lambda run, y: run(y) * 0.95, "its backprojection is off"),
    ],
    ids=["slices", "one-row", "back-rows", "back-scale"],
)
def test_a_library_that_disagrees_is_refused(method, fault, message, monkeypatch):
    pretend_gpu(monkeypatch, below_astra)
    right = getattr(ConeKernels, method)
    monkeypatch.setattr(ConeKernels, method, lambda self, x: fault(partial(right, self), x))
    with pytest.raises(ValueError, match=message):
        qct.Projector(cone(), backend="astra")


@pytest.mark.parametrize("failures", [1, 2])
def test_a_failed_run_is_tried_again_with_torchs_cache_freed(failures, monkeypatch, capfd):
    astra.projector3d.clear()
    pretend_gpu(monkeypatch, below_astra)
    A, volume, events = qct.Projector(cone(), backend="astra"), torch.ones(8, 8, 8), []
    expected, right = A(volume), astra.experimental.do_composite

    def full_card(identifier, volumes, projections, *how):
        events.append("run")
        if events.count("run") > failures:
            return right(identifier, volumes, projections, *how)
        astra.data3d.get_shared(*projections)[:] = 0  # as ASTRA leaves it
        raise astra.log.AstraError("Failed to perform FP")

    monkeypatch.setattr(astra.experimental, "do_composite", full_card)
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: events.append("freed"))
    if failures == 1:
        assert torch.equal(A(volume), expected)
    else:
        with pytest.raises(MemoryError, match=r"Failed to perform FP.*out of memory"):
            A(volume)
    assert events == ["run", "freed", "run"]
    del A
    gc.collect()
    astra.projector3d.info()
    astra.data3d.info()
    assert not any(character.isdigit() for character in capfd.readouterr().out)


# Conversion


def astra_cone(rows=44):
    return astra.create_proj_geom("cone", 2.0, 1.7, rows, 56, turn(3, start=7), 90, 110)


def test_astras_plain_cone_comes_back_and_one_row_and_slice_stay_a_fan():
    lengths = {"row_size": 1.7, "source_distance": 90.0, "detector_distance": 110.0}
    expected = cone((4, 6, 9), 3, pixel_size=0.5, slice_offset=-2.0, **lengths)
    volume = astra.create_vol_geom(6, 9, 4, -2.25, 2.25, -1.5, 1.5, 0, 2)
    assert qct.geometry_from_astra(volume, astra_cone()) == expected
    flat = qct.geometry_from_astra(astra.create_vol_geom(6, 9, 1), astra_cone(rows=1))
    assert type(flat) is qct.FanBeam


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_skewed_vectors_convert_to_the_scan_that_they_describe(dtype):
    scan, shape = astra.geom_2vec(astra_cone()), (34, 40, 38)
    source, centre, u, v = scan["Vectors"].reshape(-1, 4, 3).swapaxes(0, 1)
    cos, sin = np.cos(0.2), np.sin(0.2)
    u, v = cos * u + sin * v * 2 / 1.7, cos * v - sin * u * 1.7 / 2
    up = np.array([0, 0, 1.5])
    scan["Vectors"] = np.hstack([source + up, centre + up + 2.5 * u - 3 * v, u, v]).astype(dtype)
    geometry = qct.geometry_from_astra(astra.create_vol_geom(40, 38, 34), scan)
    found = geometry.offset, geometry.row_offset, geometry.slice_offset, geometry.tilt
    assert found == pytest.approx((-2.5, 3, 1.5, 0.2), abs=1e-4)
    volume = smooth_balls(geometry)
    theirs = ConeKernels(shape, (44, 56), scan["Vectors"].reshape(-1, 4, 3))
    expected = torch.from_numpy(theirs.forward(volume.flip(-2).numpy()))
    assert error(qct.Projector(geometry, "strip")(volume), expected) < 0.01


OTHER_ORBITS = {
    "helix": lambda v: v[:, :2, 2].__iadd__(3 * np.arange(3)[:, None]),
    "leaning detector": lambda v: v[:, 3].__iadd__(v[:, 0] / 300),
    "sheared detector": lambda v: v[:, 3].__iadd__(v[:, 2] / 10),
    "slanted detector": lambda v: v[:, 2].__iadd__(v[:, 0] / 300),
    "reversed rows": lambda v: v[:, 3].__imul__(-1),
    "reversed bins": lambda v: v[:, 2].__imul__(-1),
    "transposed": lambda v: np.copyto(v[:, 2:], v[:, :1:-1].copy()),
    "wandering source": lambda v: v[0, 0].__imul__(1.1),
    "shifted view": lambda v: v[0, 1].__iadd__(v[0, 3]),
    "taller rows": lambda v: v[0, 3].__imul__(1.1),
    "circle": lambda v: v,
}


@pytest.mark.parametrize("name", OTHER_ORBITS)
def test_other_orbits_and_a_volume_off_the_axis_convert_to_vectors(name):
    scan, shape = astra.geom_2vec(astra_cone()), (34, 40, 38)
    OTHER_ORBITS[name](vectors := scan["Vectors"].reshape(-1, 4, 3))
    middle = np.array([2.0, -3, 1] if name in ("circle", "helix") else [0, 0, 0])
    window = np.transpose([middle - np.divide(shape[::-1], 2), middle + np.divide(shape[::-1], 2)])
    geometry = qct.geometry_from_astra(astra.create_vol_geom(40, 38, 34, *window.ravel()), scan)
    assert type(geometry) is qct.VectorBeam
    volume = smooth_balls(cone(shape))
    theirs = ConeKernels(shape, (44, 56), vectors - np.outer([1, 1, 0, 0], middle))
    expected = torch.from_numpy(theirs.forward(volume.flip(-2).numpy()))
    assert error(qct.Projector(geometry, "strip")(volume), expected) < 0.01


def test_rows_of_no_height_are_refused():
    scan = astra.geom_2vec(astra_cone())
    scan["Vectors"][:, 9:] = 0
    with pytest.raises(ValueError, match="row_size must be greater than 0"):
        qct.geometry_from_astra(astra.create_vol_geom(8, 8, 4), scan)


@pytest.mark.slow
def test_tomosipos_cone_comes_back():
    ts = real_tomosipo()
    expected = cone((4, 6, 9), pixel_size=0.5, row_size=1.5, slice_offset=-2.0)
    volume = ts.volume(shape=(4, 6, 9), size=(2, 3, 4.5), pos=(1, 0, 0))
    detector = {"angles": np.array(expected.angles), "shape": (44, 56), "size": (66, 112)}
    scan = ts.cone(**detector, src_orig_dist=100, src_det_dist=200)
    for given in (scan, scan.to_vec()):
        assert_same_scan(qct.geometry_from_tomosipo(volume, given), expected)
