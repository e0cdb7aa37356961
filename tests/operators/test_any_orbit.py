"""The general kernel, and a detector's blur and shifts."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from any_orbit import HELIX, LAMINOGRAPHY, LENGTHS, beam, chords, error, truth, vectors
from cuda_stand_ins import ConeKernels, below_astra, pretend_gpu
from oracles import ball_volume, cone, disc_image, fan, parallel, random_tensor, turn
from scipy import ndimage

import qct_torch as qct
from qct_torch.operators.external import astra_vectors

LARGE = ((2, -1, 1, 12, 1.0), (5, 3, -2, 5, 1.0))
ORBITS = {
    "helix": (HELIX[::5], {}),
    "laminography": (LAMINOGRAPHY[::5], {}),
    "from above": (vectors(turn(4), lean=1.3), {}),
    "parallel": (vectors(turn(5), 4, 0.5, parallel=True), {"parallel": True}),
    "curved": (HELIX[::5], {"curved": True}),
}


def smooth(volume):
    return torch.from_numpy(ndimage.gaussian_filter(volume.numpy(), 2))


def is_transpose(A):
    x = random_tensor(2, *A.image_shape, dtype=torch.float64)
    y = random_tensor(2, *A.ray_shape, seed=1, dtype=torch.float64)
    return float((A(x) * y).sum()) == pytest.approx(float((x * A.adjoint(y)).sum()), rel=1e-9)


@pytest.mark.parametrize("name", ORBITS)
def test_it_gives_the_chords_of_balls(name):
    frames, keys = ORBITS[name]
    kinds = {
        "is_parallel": "parallel" in keys,
        "detector": "curved" if "curved" in keys else "flat",
    }
    geometry = beam(frames, 30, (32, 34, 36), bins=44, **kinds)
    found = qct.Projector(geometry, "strip")(truth(geometry.shape, LARGE))
    assert error(found, chords(frames, 30, 44, LARGE, **keys)) < 0.03


@pytest.mark.parametrize("seed", range(6))
def test_the_adjoint_is_exact_for_any_vectors_and_threads(seed):
    random = np.random.default_rng(seed)
    frames = random.normal(size=(5, 4, 3)) * np.c_[[3 + 5 * seed, 6, 1.5, 1.5]]
    shape = random.integers(1, 9, 3).tolist()
    A = qct.Projector(beam(frames, 7, shape, is_parallel=seed == 5), "strip")
    assert is_transpose(A)
    y, threads = random_tensor(*A.ray_shape), torch.get_num_threads()
    expected = A.adjoint(y)
    try:
        torch.set_num_threads(threads + 2)
        assert expected.any() and torch.equal(A.adjoint(y), expected)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("seed", range(24))
def test_upright_detectors_get_the_same_entries_from_their_quicker_kernel(seed):
    """In float64 each ray is traced alone."""
    random = np.random.default_rng(seed)
    frames = vectors(random.uniform(0, 7, 5), 9, parallel=seed % 4 == 0)
    frames[:, 3] *= random.choice([-1, 1]) * 2 ** random.uniform(-3, 1.5)
    frames[:, :2, 2] += random.normal(0, 0.3 if seed % 4 == 0 else 8, (5, 2))
    shape, rows = random.integers(1, 45, 3).tolist(), int(random.integers(4, 70))
    A = qct.Projector(beam(frames, rows, shape, is_parallel=seed % 4 == 0), "line")
    for product, sides in ((A, A.image_shape), (A.adjoint, A.ray_shape)):
        values = random_tensor(*sides, dtype=torch.float64)
        expected = product(values)
        assert (product(values.float()) - expected).abs().max() <= 1e-5 * expected.abs().max()


@pytest.mark.parametrize("bin_size", [1.2, 2.0, 5.0])
def test_on_a_circle_it_agrees_with_the_circular_kernels(bin_size):
    skew = {"offset": 1.3, "row_offset": -2.4, "slice_offset": 1.5, "tilt": -0.2}
    geometry = cone((36, 40, 40), bin_size=bin_size, **skew)
    volume = smooth(ball_volume(geometry))
    expected = qct.Projector(geometry, "strip")(volume)
    assert error(qct.Projector(qct.VectorBeam.of(geometry), "strip")(volume), expected) < 0.01


def test_the_keys_give_the_vectors_that_they_describe():
    circle = qct.ConeBeam(
        shape=(8, 8, 8), angles=turn(48, 1080) % (2 * np.pi), bins=24, detector_rows=8, **LENGTHS
    )
    found = qct.VectorBeam.of(circle, rise=6, lamino_angle=0.4)
    np.testing.assert_allclose(
        found.vectors, vectors(turn(48, 1080), 6, 0.4).reshape(-1, 12), atol=1e-9
    )


@pytest.mark.parametrize("detector", ["flat", "curved"])
def test_parts_views_and_wider_cells_are_those_of_the_whole(detector):
    geometry = beam(HELIX[::4], 9, bins=25, detector=detector)
    volume = smooth(truth())
    volume[:4], volume[13:] = 0, 0
    rays = qct.Projector(geometry)(volume)
    part = geometry.with_views([1, 6]).part(range(4, 13))
    torch.testing.assert_close(qct.Projector(part)(volume[4:13]), rays[:, [1, 6]])
    wide = qct.Projector(geometry.regrouped(2, 2), "strip")(volume)[:4, :, :12]
    expected = rays[:8, :, :24].unflatten(2, (-1, 2)).mean(3).unflatten(0, (-1, 2)).mean(1)
    torch.testing.assert_close(wide, expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"vectors": np.ones((3, 11))}, "12 numbers a view"),
        ({"vectors": np.full((3, 12), np.nan)}, "view 0 are NaN"),
        ({"vectors": np.ones((3, 12))}, "lie in one plane"),
        ({"detector": "round"}, "flat, curved"),
        ({"detector": "curved", "is_parallel": True}, "bends around a source"),
    ],
)
def test_wrong_vectors_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        replace(beam(HELIX, 8), **keys)


@pytest.mark.parametrize("name", ["helix", "parallel"])
def test_astras_kernels_take_any_orbit_and_are_checked_first(name, monkeypatch):
    frames, keys = ORBITS[name]
    geometry = beam(frames[3:], 12, is_parallel=bool(keys))
    with pytest.raises(ValueError, match="backend=astra cannot run here"):
        qct.Projector(geometry, backend="astra")
    pretend_gpu(monkeypatch, below_astra)
    monkeypatch.setattr(astra_vectors, "_PASSED", set())
    ours, theirs = (qct.Projector(geometry, "strip", name) for name in ("native", "astra"))
    rays = ours(volume := smooth(truth()))
    assert error(theirs(volume), rays) < 0.02
    assert error(smooth(theirs.adjoint(rays)), smooth(ours.adjoint(rays))) < 0.03
    astra_vectors._PASSED.clear()
    right = ConeKernels.forward
    monkeypatch.setattr(ConeKernels, "forward", lambda own, x: right(own, x[::-1]))
    with pytest.raises(ValueError, match="disagrees with the native projector"):
        theirs(volume)


@pytest.mark.parametrize(
    "ideal",
    [
        fan((24, 24)),
        parallel((24, 24)),
        cone((30, 32, 32), row_size=3.0),
        beam(HELIX[::8], 40, bins=40),
    ],
    ids=lambda own: own.beam,
)
def test_blur_is_a_gaussian_of_the_rays(ideal):
    image = truth(ideal.shape) if ideal.is_volume else disc_image(ideal, 6, (1, 2))
    A = qct.Projector(replace(ideal, blur=0.8), "strip")
    widths = (0.8 * ideal.bin_size / ideal.row_size, 0, 0.8) if ideal.is_volume else (0, 0.8)
    expected = ndimage.gaussian_filter(qct.Projector(ideal, "strip")(image).numpy(), widths)
    assert error(A(image), torch.from_numpy(expected)) < 1e-3
    assert is_transpose(A)


def test_a_shifted_view_is_one_with_its_own_offsets():
    shifts, ideal = np.random.default_rng(0).uniform(-4, 4, (5, 2)), cone((36, 40, 40))
    volume, A = smooth(ball_volume(ideal)), qct.Projector(replace(ideal, shifts=shifts), "strip")
    views = (
        replace(ideal.with_views([at]), row_offset=a, offset=b) for at, (a, b) in enumerate(shifts)
    )
    expected = torch.cat([qct.Projector(view, "strip")(volume) for view in views], 1)
    assert error(A(volume), expected) < 0.003 and is_transpose(A)
    assert error(A.with_views([3, 1])(volume), expected[:, [3, 1]]) < 0.003
    assert error(qct.Projector(qct.VectorBeam.of(A.geometry), "strip")(volume), expected) < 0.01
    assert error(qct.fbp(expected, A), qct.fbp(qct.Projector(ideal, "strip")(volume), ideal)) < 0.02
