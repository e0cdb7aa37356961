"""An image as a sum of Gaussians, fitted to the sinogram: DGR (Wu et al., 2025) in 2D."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from qct_torch.checks import nonnegative, positive, whole, within
from qct_torch.learning.datamodule import Rays
from qct_torch.learning.fitting import Representation, fit, ray_error
from qct_torch.methods.traits import Dial, Tuning, declares
from qct_torch.released import former_names
from qct_torch.rounds.job import Estimate, Job

_BACKGROUND = 0.05
_LEAST_AMPLITUDE = 1e-3
_REACH = 6.0  # standard deviations; further out, products would be slow subnormal numbers
_IDLE_GRADIENT = 1e-7
_BUSY_GRADIENT = 2e-4
_LARGE_WIDTH = 0.01  # of the image's diagonal
_SPLIT_SHRINK = 1.6
_MOST_GROWTH = 0.1
_SSIM_RADIUS = 5
_SSIM_SIGMA = 1.5


@dataclass(frozen=True)
class GaussianSettings:
    """The keys of conf/method/gaussian.yaml."""

    points: int
    iterations: int
    lambda_tv: float
    lambda_dssim: float
    centre_rate: float
    width_rate: float
    amplitude_rate: float
    rate_decay: float
    densify_every: int | None
    max_points: int | None

    def __post_init__(self) -> None:
        whole("points", self.points)
        whole("iterations", self.iterations)
        nonnegative("lambda_tv", self.lambda_tv)
        within("lambda_dssim", self.lambda_dssim, 0, 1)
        for name in ("centre_rate", "width_rate", "amplitude_rate", "rate_decay"):
            positive(name, getattr(self, name))
        if self.densify_every is not None:
            whole("densify_every", self.densify_every)
        if self.max_points is not None:
            whole("max_points", self.max_points, self.points)


@declares(tuning=Tuning((Dial("lambda_tv", lambda *_: 0.05),)), trains=True, volumes=False)
def gaussian(job: Job, **options: Any) -> Estimate:
    settings = GaussianSettings(**options)
    return fit(job, partial(Gaussians, settings=settings), settings.iterations)


class Gaussians(Representation):
    """Axis-aligned Gaussians. Positions are (row, col), in units of the image's longer side."""

    rows: Tensor
    cols: Tensor
    pull: Tensor

    def __init__(self, start: Tensor, settings: GaussianSettings) -> None:
        super().__init__()
        self.settings = settings
        self.generator = torch.Generator().manual_seed(torch.initial_seed())
        side = max(start.shape)
        self.diagonal = math.hypot(*start.shape) / side
        self.register_buffer("rows", (torch.arange(start.shape[0]) + 0.5) / side)
        self.register_buffer("cols", (torch.arange(start.shape[1]) + 0.5) / side)
        # The norms of each centre's gradients since the last densification, summed.
        self.register_buffer("pull", torch.zeros(settings.points))

        pixels = _seed_pixels(start, settings.points)
        centres = (pixels + torch.rand(pixels.shape)) / side
        self.centres = nn.Parameter(centres)
        self.log_widths = nn.Parameter(_spacing(centres, 1 / side).log()[:, None].repeat(1, 2))
        self.amplitudes = nn.Parameter(torch.ones(settings.points))
        with torch.no_grad():
            # Each takes its share of the start image, however many overlap there.
            shares = (start / self().clamp(min=1))[pixels[:, 0], pixels[:, 1]]
            self.amplitudes.copy_(shares.clamp(min=_LEAST_AMPLITUDE))

    def forward(self) -> Tensor:
        # Each Gaussian is a column profile times a row profile, so their sum is a matrix product.
        sharpness = (-self.log_widths).exp()
        down, across = (
            _Profiles.apply(positions, self.centres[:, axis], sharpness[:, axis])
            for axis, positions in enumerate((self.rows, self.cols))
        )
        return (down * self.amplitudes.clamp(min=0)) @ across.T

    def optimizer(self) -> torch.optim.Adam:
        groups = [{"params": [parameter]} for parameter in self.parameters()]
        return torch.optim.Adam(groups, eps=1e-15, fused=True)

    def loss(self, image: Tensor, projection: Tensor, rays: Rays) -> Tensor:
        settings, measured = self.settings, rays.weights > 0
        similarity = ssim(projection * measured, rays.sinogram)
        variation = sum(image.diff(dim=a).abs().mean() for a in (0, 1) if image.shape[a] > 1)
        data = torch.lerp(ray_error(projection, rays), 1 - similarity, settings.lambda_dssim)
        return data + settings.lambda_tv * variation

    def prepare_step(self, step: int, optimizer: Any) -> None:
        settings = self.settings
        rates = (settings.centre_rate, settings.width_rate, settings.amplitude_rate)
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * settings.rate_decay ** (step / settings.iterations)
        if settings.densify_every and self.centres.grad is not None:
            self.pull += self.centres.grad.norm(dim=1)
            # Late changes would have no time to settle.
            if step % settings.densify_every == 0 and step <= settings.iterations / 2:
                self._densify(self.pull / settings.densify_every, optimizer)

    def _densify(self, pull: Tensor, optimizer: Any) -> None:
        """Drop idle Gaussians, then clone the busiest small ones and split the large ones."""
        kept = (pull > _IDLE_GRADIENT).nonzero()[:, 0]
        if not len(kept):
            return
        room = (self.settings.max_points or self.settings.points) - len(kept)
        count = min(room, int(_MOST_GROWTH * len(kept)), int((pull >= _BUSY_GRADIENT).sum()))
        parents = pull[kept].topk(count).indices
        self._select(torch.cat([kept, kept[parents]]), optimizer)

        twins = torch.cat([parents, torch.arange(count).to(parents) + len(kept)])
        is_large = self.log_widths[twins].amax(1) > math.log(_LARGE_WIDTH * self.diagonal)
        cloned, split = twins[~is_large], twins[is_large]
        self.amplitudes[cloned] /= 2
        scatter = torch.randn(len(split), 2, generator=self.generator).to(self.centres)
        self.centres[split] += scatter * self.log_widths[split].exp()
        self.log_widths[split] -= math.log(_SPLIT_SHRINK)

    def _select(self, sources: Tensor, optimizer: Any) -> None:
        """Go on with the Gaussians that `sources` lists, each with its Adam moments."""
        named = list(self.named_parameters())
        for (name, old), group in zip(named, optimizer.param_groups, strict=True):
            new, state = nn.Parameter(old[sources]), optimizer.state.pop(old)
            optimizer.state[new] = {k: v[sources] if v.ndim else v for k, v in state.items()}
            group["params"] = [new]
            setattr(self, name, new)
        self.pull = self.pull.new_zeros(len(sources))


class _Profiles(torch.autograd.Function):
    """exp(-z²/2) for z = (position - centre) * sharpness, as (positions, Gaussians).

    This is most of a step's work, and autograd would make three times as many passes over it.
    """

    @staticmethod
    def forward(context: Any, positions: Tensor, centres: Tensor, sharpness: Tensor) -> Tensor:
        sharpness = sharpness.contiguous()
        z = (positions[:, None] - centres.contiguous()).mul_(sharpness).clamp_(-_REACH, _REACH)
        profiles = z.square().mul_(-0.5).exp_()
        torch.threshold_(profiles, 1.01 * math.exp(-(_REACH**2) / 2), 0)
        context.save_for_backward(z, profiles, sharpness)
        return profiles

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[None, Tensor, Tensor]:
        z, profiles, sharpness = context.saved_tensors
        slopes = (profiles * upstream).mul_(z)
        by_centre = slopes.sum(0) * sharpness
        return None, by_centre, -slopes.mul_(z).sum(0) / sharpness


def ssim(first: Tensor, second: Tensor) -> Tensor:
    """DGR's SSIM of two sinograms: range 1 and zero padding, so any number of views will do."""
    down, across = (_window(size, first.dtype, first.device) for size in first.shape)
    products = torch.stack([first, second, first**2 + second**2, first * second])
    mean_first, mean_second, energy, product = down @ products @ across
    mean_energy, mean_product = mean_first**2 + mean_second**2, mean_first * mean_second
    brightness = (2 * mean_product + 0.01**2) / (mean_energy + 0.01**2)
    structure = (2 * (product - mean_product) + 0.03**2) / (energy - mean_energy + 0.03**2)
    return (brightness * structure).mean()


@lru_cache(maxsize=4)
def _window(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """SSIM's Gaussian blur along one axis, as a matrix."""
    offsets = torch.arange(-_SSIM_RADIUS, _SSIM_RADIUS + 1, dtype=dtype, device=device)
    taps = (-0.5 * (offsets / _SSIM_SIGMA) ** 2).softmax(0)
    index = torch.arange(size, device=device)
    distance = (index[:, None] - index).abs()
    return taps[_SSIM_RADIUS + distance.clamp(max=_SSIM_RADIUS)] * (distance <= _SSIM_RADIUS)


def _seed_pixels(start: Tensor, count: int) -> Tensor:
    """(count, 2) pixels spread evenly over the object, repeated if it has too few.

    DGR ranks them by gradient, which leaves bone bare unless the points far outnumber the pixels.
    """
    is_object = start >= _BACKGROUND
    pixels = (is_object if is_object.any() else ~is_object).nonzero()
    return pixels[torch.arange(count) * len(pixels) // count]


def _spacing(centres: Tensor, pixel: float) -> Tensor:
    """The RMS distance to the three nearest centres, but enough to reach a pixel's centre."""
    distances, _ = KDTree(centres.numpy()).query(centres.numpy(), k=[2, 3, 4])
    return torch.from_numpy(distances).float().square().mean(1).sqrt().clamp(pixel / 2, 0.5)


__getattr__ = former_names(__name__)
