"""Spener (Tian et al., 2025): a neural field that is fed, and drawn to, its own denoised image."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qct_torch.baselines.denoisers import make_denoiser
from qct_torch.baselines.hash_grid import HashGrid
from qct_torch.checks import nonnegative, positive, whole, within
from qct_torch.learning.datamodule import Rays
from qct_torch.learning.fitting import Representation, fit, ray_error
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.released import former_names
from qct_torch.rounds.job import Estimate, Job

_ENCODER_WIDTH = 48
_PRIOR_FEATURES = 32
_REVIVAL_SLOPE = 0.02
_WARM_UP_STEPS = 50  # a fresh Adam moves every weight by the full rate, whatever its gradient


@dataclass(frozen=True)
class SpenerSettings:
    """The keys of conf/method/spener.yaml."""

    epochs: int
    lambda_prior: float
    levels: int
    features: int
    hidden_layers: int
    hidden_units: int
    base_resolution: int
    growth: float
    log2_table_size: int
    first_epochs: int
    prior_epochs: int
    first_rate: float
    prior_rate: float
    denoiser: str
    sigma: float

    def __post_init__(self) -> None:
        for name in ("epochs", "first_epochs", "prior_epochs", "features", "hidden_units"):
            whole(name, getattr(self, name))
        for name in ("first_rate", "prior_rate", "sigma"):
            positive(name, getattr(self, name))
        nonnegative("lambda_prior", self.lambda_prior)
        whole("levels", self.levels, 1, 24)
        whole("hidden_layers", self.hidden_layers)
        whole("base_resolution", self.base_resolution, 2)
        within("growth", self.growth, 1, 4)
        whole("log2_table_size", self.log2_table_size, 1, 32)


@declares(tuning=Tuning((Dial("lambda_prior", lambda *_: 2.5),)), trains=True, volumes=False)
def spener(job: Job, **options: Any) -> Estimate:
    settings = SpenerSettings(**options)
    return fit(job, partial(Spener, settings=settings), settings.epochs)


class Spener(Representation):
    """An MLP from each pixel's hash-grid features and prior features to its value."""

    prior: Tensor

    def __init__(self, start: Tensor, settings: SpenerSettings) -> None:
        super().__init__()
        self.settings = settings
        self.denoise = make_denoiser(settings.denoiser)
        self.register_buffer("prior", start)
        self.prior_is_denoised = False
        self.revival_slope = _REVIVAL_SLOPE
        self.grid = HashGrid(
            (start.shape[0], start.shape[1]),
            settings.levels,
            settings.features,
            settings.base_resolution,
            settings.growth,
            2**settings.log2_table_size,
        )
        self.encoder = nn.Sequential(
            nn.Conv2d(1, _ENCODER_WIDTH, 3, padding=1),
            nn.ReLU(inplace=True),
            nn.Conv2d(_ENCODER_WIDTH, _PRIOR_FEATURES, 3, padding=1),
        )
        self.mlp = nn.Sequential()
        width = settings.levels * settings.features + _PRIOR_FEATURES
        for _ in range(settings.hidden_layers):
            self.mlp.extend([nn.Linear(width, settings.hidden_units), nn.ReLU(inplace=True)])
            width = settings.hidden_units
        output = nn.Linear(width, 1)
        nn.init.constant_(output.bias, float(start.mean().logit(eps=1e-3)))
        self.mlp.append(output)

    def forward(self) -> Tensor:
        prior_features = self.encoder(self.prior[None, None])[0].flatten(1).T
        logits = self.mlp(torch.cat([self.grid(), prior_features], 1))
        return _RevivingSigmoid.apply(logits, self.revival_slope).view_as(self.prior)

    def optimizer(self) -> torch.optim.Adam:
        return torch.optim.Adam(self.parameters(), self.settings.first_rate, fused=True)

    def loss(self, image: Tensor, projection: Tensor, rays: Rays) -> Tensor:
        loss = ray_error(projection, rays)
        if self.prior_is_denoised:
            loss = loss + self.settings.lambda_prior * (image - self.prior).abs().mean()
        return loss

    def prepare_step(self, step: int, optimizer: Any) -> None:
        settings = self.settings
        # It fades, since it would also keep air from reaching 0.
        self.revival_slope = _REVIVAL_SLOPE * max(0, 1 - step / settings.first_epochs) ** 4
        later = step - settings.first_epochs
        if later >= 0 and later % settings.prior_epochs == 0:
            denoised = self.denoise(self().numpy(force=True), settings.sigma)
            self.prior = torch.tensor(denoised).to(self.prior)
            self.prior_is_denoised = True
            optimizer.state.clear()  # a fresh Adam for the new objective
        rate, age = settings.first_rate, step
        if later >= 0:
            rate, age = settings.prior_rate, later % settings.prior_epochs
        optimizer.param_groups[0]["lr"] = rate * min(1, (age + 1) / _WARM_UP_STEPS)


class _RevivingSigmoid(torch.autograd.Function):
    """A sigmoid that keeps some slope on the way out of saturation.

    Rays through air drive whole regions towards 0 early on. With the true slope, a pixel of the
    object that is caught there never returns, and a mostly empty image stays black.
    """

    @staticmethod
    def forward(context: Any, logits: Tensor, least_slope: float) -> Tensor:
        values = logits.sigmoid()
        context.save_for_backward(logits, values)
        context.least_slope = least_slope
        return values

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        logits, values = context.saved_tensors
        slope = values * (1 - values)
        slope *= slope > 1e-8  # less would fill the layers below with slow subnormal numbers
        inwards = upstream * logits > 0
        return upstream * slope.maximum(inwards * context.least_slope), None


__getattr__ = former_names(__name__)
