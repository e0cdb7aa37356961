"""The images that a prior is trained and validated on."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor
from torch.nn import functional

from qct_torch.checks import whole, within
from qct_torch.data.images import read_image
from qct_torch.data.phantoms import random_phantom

PHANTOMS = "phantoms"
_SUFFIXES = ("", ".dcm", ".dicom", ".ima", ".png", ".tif", ".tiff", ".npy")
_LARGEST_PHANTOM = 512


@dataclass(frozen=True)
class Split:
    """Each scan's file, or None for a phantom. No file is in both lists."""

    training: list[Path | None]
    validation: list[Path | None]


def split_images(
    source: str, scans: int, validation: float, phantom_share: float, random: np.random.Generator
) -> Split:
    """`source` is a folder or "phantoms"."""
    whole("scans", scans, 2)
    within("validation", validation, 0.001, 0.5)
    within("phantom_share", phantom_share, 0, 0.99)
    if source == PHANTOMS:
        held = math.ceil(validation * scans)
        return Split([None] * (scans - held), [None] * held)
    files = _readable_images(Path(source))
    files = [files[index] for index in random.permutation(len(files))]
    held = math.ceil(validation * min(len(files), scans))
    phantoms, rest = int(phantom_share * (scans - held)), files[held:]
    own = [rest[index % len(rest)] for index in range(scans - held - phantoms)]
    return Split([*own, *[None] * phantoms], [*files[:held]])


def drawn_images(
    files: list[Path | None], shape: tuple[int, ...], random: np.random.Generator, vary: bool
) -> Iterator[Tensor]:
    """An image for each entry, at least as fine as `shape` if it is a phantom."""
    for file in files:
        if file is None:
            yield random_phantom(min(_LARGEST_PHANTOM, 2 * max(*shape, 64)), random)
        else:
            yield _varied(read_image(file), random) if vary else read_image(file)


def _varied(image: Tensor, random: np.random.Generator) -> Tensor:
    angle, zoom = random.normal(0, 0.15), random.uniform(0.85, 1.15)
    cosine, sine, mirror = math.cos(angle) / zoom, math.sin(angle) / zoom, random.choice([-1, 1])
    across, down = random.normal(0, 0.04, 2)
    motion = image.new_tensor([[[mirror * cosine, -sine, across], [mirror * sine, cosine, down]]])
    grid = functional.affine_grid(motion, [1, 1, *image.shape], align_corners=False)
    lifted = (image - image.min())[None, None]
    moved = functional.grid_sample(lifted, grid, "bicubic", align_corners=False)[0, 0].clamp(min=0)
    return moved if moved.max() > moved.min() else image


def _readable_images(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder of images; give one, or `{PHANTOMS}`")
    files, refusals, seen = [], [], set()
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        # DICOM files are often named by a number with dots.
        is_candidate = path.suffix.lower() in _SUFFIXES or path.suffix[1:].isdigit()
        is_our_output = any((path.parent / name).exists() for name in ("run.json", "last.ckpt"))
        if hidden or is_our_output or not (path.is_file() and is_candidate):
            continue
        try:
            image = read_image(path)
        except ValueError as error:
            refusals.append(str(error))
            continue
        # A copy under another name would leak into the validation set.
        if image.min() == image.max() or (content := hash(image.numpy().tobytes())) in seen:
            refusals.append(f"{path} is uniform, or a copy of another image")
        else:
            seen.add(content)
            files.append(path)
    first = f" ({refusals[0]})" if refusals else ""
    if len(files) < 2:
        raise ValueError(
            f"{folder} holds {len(files)} usable DICOM, PNG, TIFF or .npy image(s){first}. "
            "Training needs at least two, since one is kept for validation"
        )
    if refusals:
        warnings.warn(f"{len(refusals)} file(s) are left out{first}", stacklevel=2)
    return files
