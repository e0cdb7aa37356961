"""The images that a prior is trained and validated on, split so that no subject is in both."""

import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qct_torch import memory
from qct_torch.checks import one_of, whole, within
from qct_torch.data.images import AIR_HU, is_dicom, read_image
from qct_torch.data.phantoms import random_phantom
from qct_torch.data.series import read_header

PHANTOMS = "phantoms"
_SUFFIXES = ("", ".dcm", ".dicom", ".ima", ".png", ".tif", ".tiff", ".npy")
_LARGEST_PHANTOM = 512
_USUAL_PIXELS = 512**2
_MOST_PAGES = 128  # of one stack; its neighbouring slices are nearly alike


@dataclass(frozen=True)
class Page:
    """One slice of a stack. It is kept in memory, since a stack is slow to read."""

    file: Path
    index: int
    image: Tensor = field(compare=False)

    @property
    def name(self) -> str:
        return f"{self.file.name}[{self.index}]"

    def __str__(self) -> str:
        return f"{self.file}[{self.index}]"

    def __fspath__(self) -> str:
        return str(self.file)


Source = Path | Page | None  # None stands for a phantom


class Draw(list[Source]):
    """The sources of one set of scans: the `turn`-th run of images in the pool, then phantoms."""

    def __init__(self, pool: Sequence[Source], images: int, phantoms: int, turn: int = 0) -> None:
        self.recipe = pool, images, phantoms
        super().__init__([*islice(cycle(pool), turn * images, (turn + 1) * images)])
        self.extend([None] * phantoms)

    def renewed(self, turn: int) -> "Draw":
        return Draw(*self.recipe, turn)


@dataclass(frozen=True)
class Split:
    """The source of each scan."""

    training: Draw
    validation: list[Source]


def split_images(
    source: str,
    scans: int,
    validation: float,
    phantom_share: float,
    random: np.random.Generator,
    by: str = "subject",
) -> Split:
    """`source` is a folder or "phantoms". `by="file"` takes files of one image, each by itself."""
    whole("scans", scans, 2)
    within("validation", validation, 0.001, 0.5)
    within("phantom_share", phantom_share, 0, 0.99)
    by_subject = one_of("split", by, ("subject", "file")) == "subject"
    if source == PHANTOMS:
        held = math.ceil(validation * scans)
        return Split(Draw((), 0, scans - held), [None] * held)
    images = _readable_images(Path(source), stacks=by_subject)
    subjects = _subjects(images, Path(source)) if by_subject else [[image] for image in images]
    subjects = [subjects[index] for index in random.permutation(len(subjects))]
    held = math.ceil(validation * min(len(subjects), scans))
    checked = _in_turn(subjects[:held], random)[: math.ceil(validation * scans)]
    rest, left = _in_turn(subjects[held:], random), scans - len(checked)
    phantoms = int(phantom_share * left)
    return Split(Draw(rest, left - phantoms, phantoms), checked)


def drawn_images(
    files: list[Source], shape: tuple[int, ...], random: np.random.Generator, vary: bool
) -> Iterator[Tensor]:
    """An image for each entry, at least as fine as `shape` if it is a phantom."""
    for file in files:
        if file is None:
            yield random_phantom(min(_LARGEST_PHANTOM, 2 * max(*shape, 64)), random)
        else:
            yield _varied(image_of(file), random) if vary else image_of(file)


def image_of(source: Path | Page) -> Tensor:
    image = source.image.double() if isinstance(source, Page) else read_image(source)
    # Values below air's are the padding of a scan in Hounsfield units, unless most are there.
    return image.clamp(min=AIR_HU) if (image > AIR_HU).float().mean() > 0.1 else image


def moved(image: Tensor, motion: list[list[float]], shape: tuple[int, ...]) -> Tensor:
    """The image above its least value, on a grid that `motion` lays as for `affine_grid`."""
    grid = functional.affine_grid(image.new_tensor([motion]), [1, 1, *shape], align_corners=False)
    lifted = (image - image.min())[None, None]
    return functional.grid_sample(lifted, grid, "bicubic", align_corners=False)[0, 0].clamp(min=0)


def _varied(image: Tensor, random: np.random.Generator) -> Tensor:
    angle, zoom = random.normal(0, 0.15), random.uniform(0.85, 1.15)
    cosine, sine, mirror = math.cos(angle) / zoom, math.sin(angle) / zoom, random.choice([-1, 1])
    across, down = random.normal(0, 0.04, 2)
    motion = [[mirror * cosine, -sine, across], [mirror * sine, cosine, down]]
    varied = moved(image, motion, image.shape)
    return varied + image.min() if varied.max() > varied.min() else image


def _in_turn(subjects: list[list[Path | Page]], random: np.random.Generator) -> list[Source]:
    """Every image. The subjects take turns, each as often as the root of its pixel count."""
    if all(len(images) == 1 for images in subjects):
        return [images[0] for images in subjects]
    paces = [math.sqrt(sum(map(pixels_of, images))) for images in subjects]
    end = max(len(images) / pace for images, pace in zip(subjects, paces, strict=True))
    turns = []
    for images, pace in zip(subjects, paces, strict=True):
        order = cycle(random.permutation(len(images)))
        turns += [(turn / pace, images[next(order)]) for turn in range(round(end * pace))]
    return [image for _, image in sorted(turns, key=lambda turn: turn[0])]


def pixels_of(image: Source) -> int:
    if image is None:
        return _USUAL_PIXELS // 4
    return image.image.numel() if isinstance(image, Page) else _USUAL_PIXELS


def _subjects(images: list[Path | Page], folder: Path) -> list[list[Path | Page]]:
    """By the broadest tie that leaves two groups: the patient, the series, or none."""
    ties = [_ties(image, folder) for image in images]
    for level in range(2):
        groups: dict[Hashable, list[Path | Page]] = {}
        for image, tie in zip(images, ties, strict=True):
            groups.setdefault(tie[level], []).append(image)
        if len(groups) > 1:
            break
    if level:
        warnings.warn(
            "All images seem to be of one subject, so the validation score will be too good",
            stacklevel=2,
        )
    return list(groups.values()) if len(groups) > 1 else [[image] for image in images]


def _ties(image: Path | Page, folder: Path) -> tuple[Hashable, Hashable]:
    file = Path(image)
    own = file if isinstance(image, Page) or file.parent == folder else file.parent
    if not is_dicom(file):
        return own, own
    header = read_header(file)
    series = header.get("SeriesInstanceUID") or own
    return header.get("PatientID") or header.get("StudyInstanceUID") or series, series


def _readable_images(folder: Path, stacks: bool) -> list[Path | Page]:
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder of images; give one, or `{PHANTOMS}`")
    images: list[Path | Page] = []
    refusals, seen = [], set()
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        # DICOM files are often named by a number with dots.
        is_candidate = path.suffix.lower() in _SUFFIXES or path.suffix[1:].isdigit()
        is_our_output = any((path.parent / name).exists() for name in ("run.json", "last.ckpt"))
        if hidden or is_our_output or not (path.is_file() and is_candidate):
            continue
        try:
            content = read_image(path, volume=stacks)
        except ValueError as error:
            refusals.append(str(error))
            continue
        count = len(images)
        for source, image in _slices(path, content):
            # A copy under another name would leak into the validation set.
            if image.min() < image.max() and (mark := hash(image.numpy().tobytes())) not in seen:
                seen.add(mark)
                images.append(source)
        if len(images) == count:
            refusals.append(f"{path} is uniform, or a copy of another image")
    first = f" ({refusals[0]})" if refusals else ""
    if len(images) < 2:
        raise ValueError(
            f"{folder} holds {len(images)} usable DICOM, PNG, TIFF or .npy image(s){first}. "
            "Training needs at least two, since one is kept for validation"
        )
    if refusals:
        warnings.warn(f"{len(refusals)} file(s) are left out{first}", stacklevel=2)
    return images


def _slices(path: Path, content: Tensor) -> list[tuple[Path | Page, Tensor]]:
    if content.ndim == 2:
        return [(path, content)]
    kept = range(0, len(content), math.ceil(len(content) / _MOST_PAGES))
    memory.require(4 * len(kept) * content[0].numel(), f"Keeping {path}", "Train on fewer stacks.")
    return [(Page(path, at, content[at].to(torch.float32, copy=True)), content[at]) for at in kept]
