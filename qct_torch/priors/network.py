"""The learned prior's network, and its file."""

import io
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from qct_torch.checks import one_of, whole
from qct_torch.files import written_whole
from qct_torch.priors.nonlocal_tv import disc_offsets
from qct_torch.priors.reweighted import DenoiserPrior, QuadraticPrior

FORMAT_VERSION = 3  # version 1 had only the plain kind, and 2 none of `_THIRD_VERSION`
_THIRD_VERSION = {"depth": 1, "knows_flaws": False, "mirrors": False}  # as earlier priors have them
_EARLIER_RENEWALS = 3  # of the built-in prior in format version 2
RECORD_KEY = "qct_prior"
BUILTIN, BUILTIN_KINDS = "builtin", ("general", "shapes")
OFFSETS = disc_offsets(1.5)
FEATURES = 4
# The features that a mirror image, and a transposed one, turn to their negatives.
MIRRORED_FEATURE, TRANSPOSED_FEATURE = -1, -2
OUTLINES = (400, 192)  # how many a prior for shapes knows, and the directions of their radii
SPREAD = 0.05  # of the grey range: what a hold of 1 stands for
_CORRECTION = 0.1
_LOG_RANGE = 4.0
_USUAL_ERROR, _ERROR_LOG_RANGE = 0.01, 6.0
_LOGIT_RANGE, _LOGIT_GAIN = 9.0, 4.0


class Kind(NamedTuple):
    """A network's channels: those it reads, those of each scale in widths, and those it writes."""

    inputs: int
    scales: tuple[int, ...]
    outputs: int


KINDS = {
    "plain": Kind(FEATURES, (1, 2, 3, 4), 2 + len(OFFSETS)),
    "general": Kind(12, (1, 2, 3, 4), 3 + len(OFFSETS)),
    # A missing wedge hides whole walls, so most of its weights lie at the coarse scales.
    "shapes": Kind(8, (1, 2, 4, 6, 8), 1),
}


class Prediction(NamedTuple):
    """A change of the guide in units of the grey range, and how firmly to hold to the result.

    `spread` is the standard deviation of the error that will be left, in the same unit. A network
    for shapes has no guide: its correction is the whole image, from 0 to 1.
    """

    correction: Tensor  # (slices, rows, cols)
    hold: Tensor  # the same
    edges: Tensor  # (slices, offsets, rows, cols)
    spread: Tensor | None = None


class LearnedPrior(nn.Module):
    """A small U-Net that predicts a target image and the weights of a quadratic prior around it.

    Untrained, it predicts the image that it is shown, with even weights.

    Args:
        width: Channels at full resolution.
        renewals: How often a reconstruction asks it for a new prior.
        kind: "plain" suits one scan. "general" is also told the views and the arc, and predicts
            its own error. "shapes" goes with `materials`.
        depth: Residual blocks on each side of each scale but the finest, which has one.

    Attributes:
        knows_flaws: It has learned from a real scanner's noise too, and is told all that
            cross-validation finds.
        mirrors: A general prior also looks at the mirror image, and averages the two answers.
    """

    outlines: Tensor

    def __init__(
        self, width: int = 32, renewals: int = 2, kind: str = "plain", depth: int = 1
    ) -> None:
        super().__init__()
        self.depth, self.knows_flaws, self.mirrors = 1, False, False
        self.width = whole("width", width, most=512)
        self.renewals = whole("renewals", renewals, most=20)
        self.kind = one_of("kind", kind, KINDS)
        self.source = "LearnedPrior"  # or the file that it was loaded from, for the record
        self.is_mixed = False  # whether it computes in bfloat16, as training may ask
        inputs, scales, outputs = KINDS[kind]
        widths = [width * scale for scale in scales]
        finer, coarser = widths[:-1], widths[1:]
        self.head = nn.Conv2d(inputs, width, 3, padding=1)
        self.encoders = nn.ModuleList(map(_Residual, finer))
        self.down = nn.ModuleList(
            nn.Conv2d(a, b, 2, 2) for a, b in zip(finer, coarser, strict=True)
        )
        self.middle = _Residual(widths[-1])
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(b, a, 2, 2) for a, b in zip(finer, coarser, strict=True)
        )
        self.decoders = nn.ModuleList(map(_Residual, finer))
        self.tail = nn.Conv2d(width, outputs, 3, padding=1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)
        if kind == "shapes":
            self.register_buffer("outlines", torch.zeros(OUTLINES))
        # For the scales on the way down, and then for those on the way up.
        self.deeper: Any = nn.ModuleList(nn.Sequential() for _ in range(2 * len(finer) + 1))
        self.deepen(depth)

    def deepen(self, depth: int) -> None:
        """Add blocks that change nothing until they are trained."""
        widths = [self.width * scale for scale in KINDS[self.kind].scales]
        for _ in range(self.depth, whole("depth", depth, self.depth, 16)):
            for blocks, width in zip(self.deeper[1:-1], widths[1:] + widths[-2:0:-1], strict=True):
                blocks.append(block := _Residual(width).to(self.head.weight))
                for parameter in block.second.parameters():
                    nn.init.zeros_(parameter)
        self.depth = depth

    def forward(self, features: Tensor) -> Prediction:
        """`features` is (slices, inputs, rows, cols), of any size, device and type."""
        (rows, cols), coarsest = features.shape[-2:], 2 ** len(self.down)
        padding = (0, -cols % coarsest, 0, -rows % coarsest)
        padded = functional.pad(features.to(self.head.weight), padding, mode="replicate")
        with torch.autocast(self.head.weight.device.type, torch.bfloat16, self.is_mixed):
            output = self._output(padded).to(features)
            if self.mirrors and self.kind == "general":
                output = (output + self._mirrored_output(padded).to(features)) / 2
        output = output[..., :rows, :cols]
        if self.kind == "shapes":
            mean, even = (
                _limited(_LOGIT_GAIN * output, _LOGIT_RANGE).sigmoid(),
                torch.ones_like(output),
            )
            return Prediction(mean[:, 0], even[:, 0], 0 * even.expand(-1, len(OFFSETS), -1, -1))
        weights = _limited(output[:, 1 : 2 + len(OFFSETS)], _LOG_RANGE).exp()
        spread = None
        if self.kind == "general":
            spread = _USUAL_ERROR * _limited(output[:, -1], _ERROR_LOG_RANGE).exp()
        return Prediction(_CORRECTION * output[:, 0], weights[:, 0], weights[:, 1:], spread)

    def _output(self, features: Tensor) -> Tensor:
        hidden = self.head(features.contiguous(memory_format=torch.channels_last))
        skips, deeper = [], iter(self.deeper)
        for encoder, down in zip(self.encoders, self.down, strict=True):
            skips.append(next(deeper)(encoder(hidden)))
            hidden = down(skips[-1])
        hidden = next(deeper)(self.middle(hidden))
        for decoder, up in zip(self.decoders[::-1], self.up[::-1], strict=True):
            hidden = next(deeper)(decoder(up(hidden) + skips.pop()))
        return self.tail(hidden)

    def _mirrored_output(self, features: Tensor) -> Tensor:
        mirrored = features.flip(-1)
        mirrored[:, MIRRORED_FEATURE] *= -1
        correction, hold, right, down_left, down, down_right, spread = (
            self._output(mirrored).flip(-1).unbind(1)
        )
        # An edge is listed at its upper end, or else at its left one.
        edges = right.roll(-1, -1), down_right, down, down_left
        return torch.stack([correction, hold, *edges, spread], 1)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """A module that was stored with an earlier built-in prior in it gets that one back."""
        is_shallow = not any(key.startswith(f"{prefix}deeper.") for key in state)
        if (
            self.source == BUILTIN
            and self.depth > 1
            and is_shallow
            and f"{prefix}tail.bias" in state
        ):
            self.deeper = nn.ModuleList(nn.Sequential() for _ in self.deeper)
            vars(self).update(_THIRD_VERSION, renewals=_EARLIER_RENEWALS)
        super()._load_from_state_dict(state, prefix, *others)

    def record(self) -> dict[str, Any]:
        """What a file holds: plain values and tensors, in the earliest format that has them all."""
        state = {name: value.detach().cpu().clone() for name, value in self.state_dict().items()}
        settings = {"width": self.width, "renewals": self.renewals, "kind": self.kind}
        version = 1 if self.kind == "plain" else 2
        if (later := {key: getattr(self, key) for key in _THIRD_VERSION}) != _THIRD_VERSION:
            settings, version = settings | later, 3
        return {"format_version": version, RECORD_KEY: {**settings, "state": state}}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file whole or not at all."""
        save_checkpoint(self.record(), Path(path).expanduser())

    @classmethod
    def load(cls, path: str | os.PathLike[str], kind: str = "general") -> "LearnedPrior":
        """Read a file from `save` or `qct train`, or "builtin" of that `kind`. No code is run."""
        stored = read_checkpoint(prior_file(path, kind))[RECORD_KEY]
        try:
            with torch.random.fork_rng(devices=[]):
                prior = cls(stored["width"], stored["renewals"], stored.get("kind", "plain"))
                prior.deepen(stored.get("depth", 1))
            prior.knows_flaws = bool(stored.get("knows_flaws"))
            prior.mirrors = bool(stored.get("mirrors"))
            prior.load_state_dict(stored["state"])
        except (KeyError, TypeError, RuntimeError) as error:
            raise ValueError(f"The prior in {path} is damaged: {str(error)[:200]}") from error
        if not all(parameter.isfinite().all() for parameter in prior.parameters()):
            raise ValueError(f"The prior in {path} holds NaN or infinite weights; train it again")
        prior.source = BUILTIN if path == BUILTIN else str(prior_file(path))
        return prior.eval()


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(channels, channels, 3, padding=1) for _ in range(2))

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.second(functional.relu(self.first(hidden), inplace=True))


def _limited(values: Tensor, bound: float) -> Tensor:
    return bound * (values / bound).tanh()


def prior_file(source: str | os.PathLike[str], kind: str = "general") -> Path:
    if source == BUILTIN:
        return Path(__file__).with_name("weights") / f"{one_of('kind', kind, BUILTIN_KINDS)}.pt"
    return Path(source).expanduser()


def as_prior(prior: Any, kind: str = "general") -> Any:
    """The module that `prior=` stands for, if any. That of "builtin" depends on the job."""
    if prior is None or isinstance(prior, LearnedPrior | QuadraticPrior):
        return prior
    if callable(prior) and not isinstance(prior, type):
        return DenoiserPrior(prior)
    if not isinstance(prior, str | os.PathLike):
        raise ValueError(
            f"prior must be {BUILTIN}, a file from qct train, a LearnedPrior, a QuadraticPrior or "
            f"a denoiser(x, sigma), got {prior!r}"
        )
    return LearnedPrior.load(prior, kind)


def prior_of(options: Mapping[str, Any]) -> Any:
    """The network of a method's options, which must suit them."""
    has_materials = options.get("materials") is not None
    prior = as_prior(options["prior"], "shapes" if has_materials else "general")
    if prior and has_materials != (prior.kind == "shapes"):
        raise ValueError(
            f"materials takes prior={BUILTIN} or one from recipe=shapes, not {prior.source}"
            if has_materials
            else f"The prior {prior.source} is one for shapes; give materials= with it"
        )
    return prior


def save_checkpoint(record: Mapping[str, Any], path: Path) -> None:
    torch.save(dict(record), content := io.BytesIO())
    with written_whole(path) as aside:
        aside.write_bytes(content.getvalue())


def read_checkpoint(
    path: Path, key: str = RECORD_KEY, newest: int = FORMAT_VERSION
) -> Mapping[str, Any]:
    """A file of `qct train` that has `key`: a prior's, or a model's."""
    what = key.removeprefix("qct_")
    if not path.is_file():
        other = f"{BUILTIN}, or " * (key == RECORD_KEY)
        raise FileNotFoundError(
            f"The {what} {path} is not a file; give {other}the {what}.pt of qct train"
        )
    refusal = f"{path} is not a {what} from qct train, or it is damaged"
    if not zipfile.is_zipfile(path):
        raise ValueError(refusal)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch's readers share no exception class
        raise ValueError(refusal) from error
    if not isinstance(content, Mapping) or not isinstance(content.get(key), Mapping):
        raise ValueError(refusal)
    if (version := content.get("format_version")) not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {version}, and this qct-torch reads up to "
            f"{newest}; upgrade qct-torch"
        )
    return content
