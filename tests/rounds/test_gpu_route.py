"""What rounds do with CUDA tensors: on a pretended card, and with `-m gpu` on a real one."""

from collections import Counter
from contextlib import contextmanager
from statistics import mean, median

import pytest
import torch
from cuda_stand_ins import pretend_gpu, stand_in_for_astra
from oracles import cone, fan, parallel, psnr, random_tensor, rounds_of
from pretend_cuda import CARD, Operations, pretended_card
from scipy.stats import spearmanr

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.methods.traits import Cost
from qct_torch.operators.backend import Backend
from qct_torch.operators.external import astra_backend, gpu_library
from qct_torch.operators.external.matrix_free import MatrixFree
from qct_torch.operators.matrix import sparse_matrix
from qct_torch.reconstruction.memory_plan import Budget
from qct_torch.rounds import loop

pytestmark = pytest.mark.slow

# Large enough that `auto` stores no matrix.
SCANS = {
    "fan": {"image": "head", "size": 72, "views": 30},
    "parallel": {"image": "head", "size": 72, "views": 30, "beam": "parallel"},
    "cone": {"image": "phantom3d", "size": 20, "views": 12},
}
CARDS = ["pretended", pytest.param("real", marks=pytest.mark.gpu)]


def scan(beam, **changes):
    keys = SCANS[beam] | changes
    return simulate(keys.pop("image"), "clinical", **keys)


@contextmanager
def on_card(kind, patch, free=8e9):
    if kind == "real":
        yield None
        return
    pretend_gpu(patch, stand_in_for_astra)
    patch.setattr(gpu_library, "gpu_for", lambda _: CARD)
    with pretended_card(patch, free) as card:
        yield card


def watch(patch, owner, name, before):
    real = getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **keys: (before(*given), real(*given, **keys))[1])


@contextmanager
def counted(patch, card, products=()):
    """Each round's products, torch operations and copies to the host."""
    one_round, costs, fetches = loop._round, [], card.fetches if card else []

    def counting(*arguments):
        before = len(products), operations.count, len(fetches)
        row = one_round(*arguments)
        spent = len(products) - before[0], operations.count - before[1]
        costs.append((*spent, [size for _, size in fetches[before[2] :]]))
        return row

    patch.setattr(loop, "_round", counting)
    with Operations() as operations:
        yield costs


@pytest.fixture
def products(monkeypatch):
    """The slices in each of the library's products."""
    sizes = []
    for name in ("forward", "adjoint"):
        watch(monkeypatch, MatrixFree, name, lambda _, values: sizes.append(len(values)))
    return sizes


@pytest.mark.parametrize("kind", CARDS)
@pytest.mark.parametrize("beam", SCANS)
def test_a_round_takes_few_products_and_operations(kind, beam, products, monkeypatch):
    case, built = scan(beam), []
    on_cpu = qct.reconstruct(case.sinogram, case.projector)
    watch(monkeypatch, sparse_matrix, "matrix_chunks", lambda geometry, _: built.append(geometry))
    with on_card(kind, monkeypatch) as card, counted(monkeypatch, card, products) as costs:
        result = qct.reconstruct(case.sinogram.to(CARD), case.projector)
        assert result.image.is_cuda and result.settings["solver"] == "relax"
        image = result.image.cpu()
    assert case.projector.geometry not in built
    counts, operations, fetches = zip(*costs, strict=True)
    assert median(counts) == 7 and mean(counts) <= 8
    assert median(operations) <= 360 and mean(operations) <= 400
    assert {size for fetched in fetches for size in fetched} <= {1}
    assert median(map(len, fetches)) == 0
    # The library's projector is not the one that made the data, nor its adjoint exact.
    assert psnr(image, case.truth) > psnr(on_cpu.image, case.truth) - 0.6


def test_a_copy_to_the_host_would_be_seen(monkeypatch):
    with pretended_card(monkeypatch) as card:
        values = torch.ones(5).to(CARD)
        values.cpu(), values.tolist(), values.sum().item(), values[values > 0]
        with pytest.raises(RuntimeError, match="same device"):
            values + torch.ones(5)
    assert [size for _, size in card.fetches] == [5, 5, 1, 5]


@pytest.mark.parametrize("kind", CARDS)
@pytest.mark.parametrize("options", [{"prior": "builtin"}, {"materials": 3}], ids=str)
@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_every_prior_keeps_its_images_on_the_card(kind, options, beam, monkeypatch):
    case = scan(beam, size=16)
    with on_card(kind, monkeypatch) as card, counted(monkeypatch, card) as costs:
        A = qct.Projector(case.projector.geometry, "strip", "astra")
        result = qct.reconstruct(case.sinogram.to(CARD), A, rounds=6, **options)
        assert result.image.is_cuda and psnr(result.image.cpu(), case.truth) > 15
    assert {size for *_, fetched in costs for size in fetched} <= {1}


@pytest.mark.parametrize("kind", CARDS)
def test_parallel_slices_are_one_batch_and_finished_ones_stop(kind, products, monkeypatch):
    cases = [scan("parallel", size=24, views=12, noise=noise) for noise in (0.02, 0.0005, 0.02)]
    calls, y = [], torch.stack([case.sinogram for case in cases])
    watch(monkeypatch, astra_backend.Cuda3d, "__call__", lambda *_: calls.append(1))
    with on_card(kind, monkeypatch):
        A = qct.Projector(cases[0].projector.geometry, "strip", "astra")
        result = qct.reconstruct(y.to(CARD), A, cross_validate=False)
    rounds, sizes = rounds_of(result), Counter(products)
    assert rounds[1] > rounds[0] == rounds[2]
    assert len(calls) <= len(products)
    assert sizes[3] < 7 * rounds[0] + 20 and sizes[1] >= 7 * (rounds[1] - rounds[0])


@pytest.mark.parametrize("kind", CARDS)
def test_the_uncertainty_map_is_made_there_and_agrees_with_the_samplers(kind, monkeypatch):
    case = scan("parallel", size=40, views=14)
    sampled = qct.reconstruct(case.sinogram, case.projector, uncertainty=True).uncertainty
    with on_card(kind, monkeypatch) as card:
        A, marks = qct.Projector(case.projector.geometry, "strip", "astra"), []
        result = qct.reconstruct(
            case.sinogram.to(CARD),
            A,
            uncertainty=True,
            callback=lambda _: marks.append(len(card.fetches) if card else 0),
        )
        assert not card or all(size != 40**2 for _, size in card.fetches[marks[-1] :])
        ours = result.uncertainty.cpu()
    assert spearmanr(ours.flatten(), sampled.flatten()).statistic > 0.9
    assert float(ours.mean() / sampled.mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "geometry", [fan((40, 40), 15), parallel((40, 40), 15), cone((16,) * 3, 9)]
)
def test_products_alone_give_the_diagonal(geometry):
    A = qct.Projector(geometry, "strip", "native")
    weights = (0.5 + random_tensor(1, *geometry.sinogram_shape)) * torch.linspace(
        1, 3, geometry.bins
    )
    ratio = Backend.curvature(A.tiled, weights) / A.curvature(weights)
    assert float(ratio.median()) == pytest.approx(1, abs=0.1)
    assert ratio.quantile(0.01) > 0.6 and ratio.quantile(0.99) < 1.6


def test_a_batch_fits_the_card_whatever_the_host_has(monkeypatch):
    A, budget = qct.Projector(parallel((512, 512), 60)), Budget(Cost(90), torch.float32, CARD)
    widths = []
    for free in (3e8, 2e9, 8e10):
        with pretended_card(monkeypatch, free):
            widths.append(budget.widest_batch(A))
            assert budget.bytes(A.geometry, widths[-1]) < free
    assert widths == [1, 8, 64]
    with pretended_card(monkeypatch, 1e8), pytest.raises(ValueError, match="cuda"):
        budget.require(A.geometry)
