"""The projector that stores no matrix, against ASTRA, finer rays and itself."""

from dataclasses import replace

import astra
import numpy as np
import pytest
import torch
from oracles import astra_projection, fan, parallel, psnr, random_tensor, turn

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.kernels import columns, footprints
from qct_torch.reconstruction import api

beams = pytest.mark.parametrize("beam", [fan, parallel])
kernels = pytest.mark.parametrize("kernel", ["line", "strip"])


def native(geometry, kernel="strip"):
    return qct.Projector(geometry, kernel, "native")


def random_scan(seed):
    """From narrow detectors to wide bins, with the source up to the image's corner."""
    random = np.random.default_rng(seed)
    shape, bins = tuple(random.integers(1, 70, 2)), int(random.integers(1, 120))
    sizes = {"bins": bins, "bin_size": 2 ** random.uniform(-2, 2.5), "pixel_size": 0.8}
    sizes |= {"offset": random.uniform(-0.5, 0.5) * bins}
    sizes |= {"angles": random.uniform(0, 6.3, random.choice([1, 5, 17, 140]))}
    if seed % 3 == 0:
        return parallel(shape, **sizes)
    distance = 0.4 * np.hypot(*shape) * (1 + 10 ** random.uniform(-1.7, 1.5))
    return fan(shape, source_distance=distance, detector_distance=distance / 2, **sizes)


@beams
@kernels
@pytest.mark.parametrize(
    ("shape", "sizes"),
    [
        ((9, 9), {}),
        ((37, 70), {"pixel_size": 0.5, "bin_size": 0.7}),
        ((12, 7), {"bin_size": 0.15, "bins": 201}),
        ((50, 50), {"bin_size": 5.0, "bins": 11}),
        ((45, 45), {"bins": 40, "angles": turn(300, start=0.5)}),
    ],
)
def test_it_agrees_with_astra(beam, kernel, shape, sizes):
    geometry, image = beam(shape, 7, **sizes), random_tensor(*shape)
    expected = astra_projection(geometry, kernel, image)
    # ASTRA's fan strips are themselves that far from the mean of its lines.
    tolerance = 5e-3 if beam is fan and kernel == "strip" else 5e-4
    assert (native(geometry, kernel)(image) - expected).abs().max() < tolerance * expected.max()


def test_a_line_along_an_edge_counts_once():
    geometry = parallel((8, 8), bins=7, angles=turn(4))
    torch.testing.assert_close(native(geometry, "line")(torch.ones(8, 8)), torch.full((4, 7), 8.0))


@pytest.mark.parametrize("seed", range(30))
def test_any_scan_has_an_exact_adjoint_and_strips_that_are_the_mean_of_lines(seed):
    geometry = random_scan(seed)
    x = random_tensor(*geometry.shape, dtype=torch.float64)
    y = random_tensor(*geometry.sinogram_shape, seed=1, dtype=torch.float64)
    for A in (native(geometry, "line"), native(geometry)):
        assert float((A(x) * y).sum()) == pytest.approx(float((x * A.adjoint(y)).sum()), rel=1e-12)
    finer = {"bins": 32 * geometry.bins, "bin_size": geometry.bin_size / 32}
    lines = native(replace(geometry, offset=32 * geometry.offset, **finer), "line")(x)
    expected = lines.unflatten(1, (-1, 32)).mean(2)
    assert (A(x) - expected).norm() <= 0.02 * expected.norm()


@pytest.mark.parametrize("seed", range(30))
def test_no_tile_outgrows_its_working_space(seed):
    scan = native(random_scan(seed)).tiled.tiles
    table, quads = columns.frames_for(scan, 1).table[0], np.zeros(10**6, np.int32)
    for box in scan.boxes:
        _, count, _ = footprints.plan_tile(scan, box, 0, len(scan.sines), table, quads)
        assert 4 * count <= scan.buffer_rays
        assert 4 * (quads[:count].max(initial=0) + 1) <= scan.padded_rays


def test_a_distant_source_takes_the_quick_footprints_and_they_agree():
    geometry = fan((48, 48), 9, source_distance=400.0, bin_size=1.25, bins=100)
    image = random_tensor(48, 48)
    lines = native(replace(geometry, bins=25600, bin_size=1.25 / 256), "line")(image)
    expected = lines.unflatten(1, (-1, 256)).mean(2)
    assert (native(geometry)(image) - expected).abs().max() < 3e-4 * expected.max()


@beams
def test_columns_and_curvature_are_those_of_the_products(beam):
    A = native(beam((43, 50), 6, bins=47, offset=1.2))
    pixels = np.array([900, 0, 17, 2149, 901])
    units = torch.eye(43 * 50)[pixels].view(-1, 43, 50)
    expected, weights = A(units).flatten(1), random_tensor(6, 47)
    torch.testing.assert_close(torch.tensor(A.tiled.columns(pixels).toarray().T), expected)
    torch.testing.assert_close(
        A.curvature(weights).flatten()[pixels], expected.square() @ weights.flatten()
    )


def test_neither_the_batch_nor_the_threads_change_a_result():
    A, images = native(fan((45, 50), 150, bins=90)), random_tensor(3, 45, 50)
    before, sinograms = torch.get_num_threads(), A(images)
    try:
        torch.set_num_threads(1)
        together = qct.reconstruct(sinograms, A, rounds=3).image
        torch.set_num_threads(2)
        assert torch.equal(A(images[1]), sinograms[1])
        assert torch.equal(qct.reconstruct(sinograms[1], A, rounds=3).image, together[1])
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    "options",
    [
        {"uncertainty": True},
        {"materials": 3, "rounds": 40},
        {"method": "qubo_paper", "rounds": 1, "solver": {"name": "anneal", "reads": 1}},
        {"rounds": 2, "solver": {"name": "neal", "reads": 1, "sweeps": 20, "max_variables": 64}},
        {"rounds": 3, "solver": "torch"},
        {"method": "sart"},
    ],
    ids=["uncertainty", "materials", "paper", "blocks", "torch", "sart"],
)
def test_methods_do_as_well_as_on_astras_matrix_without_building_it(options, monkeypatch):
    case = simulate("head", "clinical", size=44, views=16, fine_grid=False)
    geometry = case.projector.geometry
    stored = qct.reconstruct(case.sinogram, qct.Projector(geometry, "strip", "matrix"), **options)
    monkeypatch.delattr(astra.projector, "matrix")
    monkeypatch.setattr(api, "warn_of_poor_fit", lambda *_: None)  # it has a tiny matrix of its own
    computed = qct.reconstruct(case.sinogram, native(geometry), **options)
    assert psnr(computed.image, case.truth) > psnr(stored.image, case.truth) - 0.3


def test_auto_stores_no_large_matrix_not_even_view_by_view(monkeypatch):
    monkeypatch.delattr(astra.projector, "matrix")
    A = qct.Projector(parallel((64, 64), 40))
    assert A.backend == "auto"
    assert qct.reconstruct(A(torch.ones(64, 64)), A, "sart", iterations=40).image.mean() > 0.9
