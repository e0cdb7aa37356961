"""Terms of the data model combine, and withheld views spare an arc's ends."""

import numpy as np
import pytest
import torch
from oracles import parallel, psnr, turn

import qct_torch as qct
from qct_torch.data import simulate
from qct_torch.methods.qubo import qubo
from qct_torch.methods.traits import declares
from qct_torch.rounds.cross_validation import withheld_views
from qct_torch.rounds.descent import Term


class ViewOffsets(Term):
    """Each view is brighter by a constant of its own."""

    found = 0

    def refit(self, image, unfitted, running):
        change = unfitted.mean(-1, keepdim=True)
        self.found = self.found + change
        return -change


@declares(poses_qubos=True, true_shapes=True)
def with_term(job, term, **options):
    preset = qubo(job, **options)
    preset.first.terms = (*preset.first.terms, term())
    return preset


def test_a_further_term_works_beside_the_feedback():
    case = simulate("head", size=24, views=16)
    offsets = 60 * torch.randn(16, 1, generator=torch.Generator().manual_seed(0))
    y, term = case.sinogram + offsets, ViewOffsets()
    method = qct.config.load_config("method", "qubo") | {"_target_": f"{__name__}.with_term"}
    fitted = qct.reconstruct(y, case.projector, method | {"term": lambda: term}, extend=False)
    plain = qct.reconstruct(y, case.projector, extend=False)
    assert psnr(fitted.image, case.truth) > psnr(plain.image, case.truth) + 10
    torch.testing.assert_close(term.found[0], offsets, atol=3, rtol=0)


@pytest.mark.parametrize("start", [0, -45, 315])
def test_the_ends_of_an_arc_are_never_withheld(start):
    angles = np.mod(turn(24, 90, start), 2 * np.pi)
    assert withheld_views(parallel(angles=angles)) == [4, 12, 20]
