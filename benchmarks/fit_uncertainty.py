"""Fit the factors in qct_torch/methods/uncertainty.py to `corpus/train`. Needs QCT_DATA."""

import numpy as np
import torch
from cases import data_folder

from qct_torch.config import bind, load_config
from qct_torch.learning.conditions import general_groups
from qct_torch.learning.examples import stacked
from qct_torch.learning.training_images import split_images
from qct_torch.methods.default.uncertainty import circumstances, error_signs
from qct_torch.reconstruction.inputs import checked_job
from qct_torch.rounds.loop import refine

SCANS, PIXELS = 260, 1500
BODY = 10  # grey levels
COVERED = 0.945  # of the body's pixels, by two standard deviations


def samples():
    """For each scan: its circumstances, and the signs and the error at some pixels of its body."""
    random = np.random.default_rng(0)
    sources = split_images(str(data_folder() / "corpus/train"), SCANS, 0.01, 0.3, random).training
    for group in general_groups(sources, 4, random):
        sinogram, weights, truths, projector = stacked(group, torch.device("cpu"))
        job = checked_job(sinogram, projector, weights, None, None, 0)[1]
        preset = bind(load_config("method", "qubo"))(job)
        (stage,) = refine(preset, job)
        signs = error_signs(preset.scan, stage, 0)
        for own in zip(circumstances(preset.scan), signs, stage.image, truths, strict=True):
            scan, layers, image, truth = own
            at = random.choice(np.flatnonzero(torch.maximum(truth, image) > BODY), PIXELS)
            yield scan, layers.flatten(1)[:, at], (image - truth).flatten()[at].abs()


def fitted(scans: torch.Tensor, signs: torch.Tensor, errors: torch.Tensor) -> torch.Tensor:
    """By the likelihood of a Laplace distribution, then scaled to cover."""
    factors = torch.zeros(signs.shape[1], scans.shape[1])
    factors[:, 0] = -2
    optimizer = torch.optim.LBFGS(
        [factors.requires_grad_()], max_iter=200, line_search_fn="strong_wolfe"
    )

    def spread() -> torch.Tensor:
        return ((scans @ factors.T).exp()[:, :, None] * signs).sum(1)

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        value = (spread().log() + errors / spread()).mean() + 1e-3 * factors[:, 1:].square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    factors = factors.detach()
    factors[:, 0] += ((errors / spread()).quantile(COVERED) / 2).log()
    return factors


if __name__ == "__main__":
    for row in fitted(*map(torch.stack, zip(*samples(), strict=True))).tolist():
        print(f"({', '.join(f'{value:.2f}' for value in row)}),")
