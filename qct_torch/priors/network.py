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

from qct_torch.checks import whole
from qct_torch.files import written_whole
from qct_torch.priors.nonlocal_tv import disc_offsets

FORMAT_VERSION = 1
RECORD_KEY = "qct_prior"
OFFSETS = disc_offsets(1.5)
FEATURES = 4
_SCALES = 3
_CORRECTION = 0.1
_LOG_RANGE = 4.0


class Prediction(NamedTuple):
    """A change of the guide in units of the grey range, and how firmly to hold to the result."""

    correction: Tensor  # (slices, rows, cols)
    hold: Tensor  # the same
    edges: Tensor  # (slices, offsets, rows, cols)


class LearnedPrior(nn.Module):
    """A small U-Net that predicts a target image and the weights of a quadratic prior around it.

    Untrained, it predicts the image that it is shown, with even weights.

    Args:
        width: Channels at full resolution.
        renewals: How often a reconstruction asks it for a new prior.
    """

    def __init__(self, width: int = 32, renewals: int = 2) -> None:
        super().__init__()
        self.width = whole("width", width, most=512)
        self.renewals = whole("renewals", renewals, most=20)
        self.source = "LearnedPrior"  # or the file that it was loaded from, for the record
        widths = [width * (1 + scale) for scale in range(_SCALES + 1)]
        finer, coarser = widths[:-1], widths[1:]
        self.head = nn.Conv2d(FEATURES, width, 3, padding=1)
        self.encoders = nn.ModuleList(map(_Residual, finer))
        self.down = nn.ModuleList(
            nn.Conv2d(a, b, 2, 2) for a, b in zip(finer, coarser, strict=True)
        )
        self.middle = _Residual(widths[-1])
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(b, a, 2, 2) for a, b in zip(finer, coarser, strict=True)
        )
        self.decoders = nn.ModuleList(map(_Residual, finer))
        self.tail = nn.Conv2d(width, 2 + len(OFFSETS), 3, padding=1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Prediction:
        """`features` is (slices, 4, rows, cols), of any size, device and type."""
        rows, cols = features.shape[-2:]
        padding = (0, -cols % 2**_SCALES, 0, -rows % 2**_SCALES)
        hidden = functional.pad(features.to(self.head.weight), padding, mode="replicate")
        hidden = self.head(hidden.contiguous(memory_format=torch.channels_last))
        skips = []
        for encoder, down in zip(self.encoders, self.down, strict=True):
            skips.append(encoder(hidden))
            hidden = down(skips[-1])
        hidden = self.middle(hidden)
        for decoder, up in zip(self.decoders[::-1], self.up[::-1], strict=True):
            hidden = decoder(up(hidden) + skips.pop())
        output = self.tail(hidden)[..., :rows, :cols].to(features)
        weights = (_LOG_RANGE * (output[:, 1:] / _LOG_RANGE).tanh()).exp()
        return Prediction(_CORRECTION * output[:, 0], weights[:, 0], weights[:, 1:])

    def record(self) -> dict[str, Any]:
        """What a file holds: plain values and tensors."""
        state = {name: value.detach().cpu().clone() for name, value in self.state_dict().items()}
        settings = {"width": self.width, "renewals": self.renewals}
        return {"format_version": FORMAT_VERSION, RECORD_KEY: {**settings, "state": state}}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file whole or not at all."""
        path, content = Path(path).expanduser(), io.BytesIO()
        torch.save(self.record(), content)
        with written_whole(path) as aside:
            aside.write_bytes(content.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LearnedPrior":
        """Read a file from `save` or `qct train`. No code in it is run."""
        stored = read_checkpoint(Path(path).expanduser())[RECORD_KEY]
        try:
            with torch.random.fork_rng(devices=[]):
                prior = cls(stored["width"], stored["renewals"])
            prior.load_state_dict(stored["state"])
        except (KeyError, TypeError, RuntimeError) as error:
            raise ValueError(f"The prior in {path} is damaged: {str(error)[:200]}") from error
        if not all(parameter.isfinite().all() for parameter in prior.parameters()):
            raise ValueError(f"The prior in {path} holds NaN or infinite weights; train it again")
        prior.source = str(Path(path).expanduser())
        return prior


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(channels, channels, 3, padding=1) for _ in range(2))

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.second(functional.relu(self.first(hidden), inplace=True))


def as_prior(prior: Any) -> LearnedPrior | None:
    if prior is None or isinstance(prior, LearnedPrior):
        return prior
    if not isinstance(prior, str | os.PathLike):
        raise ValueError(f"prior must be a file from qct train or a LearnedPrior, got {prior!r}")
    return LearnedPrior.load(prior)


def read_checkpoint(path: Path) -> Mapping[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"The prior {path} is not a file; give the prior.pt of qct train")
    refusal = f"{path} is not a prior from qct train, or it is damaged"
    if not zipfile.is_zipfile(path):
        raise ValueError(refusal)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch's readers share no exception class
        raise ValueError(refusal) from error
    if not isinstance(content, Mapping) or RECORD_KEY not in content:
        raise ValueError(refusal)
    if (version := content.get("format_version")) != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this qct-torch reads {FORMAT_VERSION}; "
            "upgrade qct-torch"
        )
    return content
