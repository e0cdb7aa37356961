"""The cases of a comparison over files: a folder of images, or sinograms with their truths."""

import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from qct_torch.config import load_config
from qct_torch.data import Case, load_image
from qct_torch.data.images import is_image, read_image
from qct_torch.data.lodopab import LodopabScanner, filled_places, observations_in
from qct_torch.data.protocol import Protocol
from qct_torch.data.samples import pixel_spacing
from qct_torch.operators.projector import Projector
from qct_torch.runs.simulated_scan import recorded_kernel
from qct_torch.scans import open_scan

_POOR_FIT = 0.15  # of the sinogram's norm


class CaseFiles(NamedTuple):
    """What makes each case, by its name, and the files that they come from."""

    makers: dict[str, Callable[[], Case]]
    files: list[Path]


def images_in(folder: Path, simulated: Callable[..., Case], tells: bool) -> CaseFiles:
    """A stack stands for its middle slice, since its neighbours are no independent cases."""

    def case(file: Path) -> Case:
        if (image := read_image(file, volume=True)).ndim > 2:
            warnings.warn(
                "Of a file with several slices, only the middle one is used.", stacklevel=1
            )
        try:
            image = image if image.ndim == 2 else image[len(image) // 2]
            return simulated(image=image, spacing=pixel_spacing(file))
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from error

    files = [path for path in sorted(folder.iterdir()) if path.is_file() and path.name[0] != "."]
    if not (images := list(filter(is_image, files))):
        raise ValueError(f"{folder} holds no DICOM, PNG, TIFF or .npy image, and no scan")
    if tells and (others := [path.name for path in files if path not in images]):
        print(f"Not images, so left out: {', '.join(others)}", file=sys.stderr)
    return CaseFiles({file.name: partial(case, file) for file in images}, images)


def lodopab_pairs(observations: Path, truths: Path | None, config: Mapping[str, Any]) -> CaseFiles:
    """Two HDF5 files, or folders whose `observation_*` and `ground_truth_*` files end alike.

    Without `truths`, they lie beside the observations.
    """
    pairs = [
        (at, (truths or at.parent) / at.name.replace("observation", "ground_truth", 1))
        for at in observations_in(observations)
    ]
    if truths and not truths.is_dir():
        pairs = [(observations, truths)]
    scanner = LodopabScanner(Protocol(**Protocol.keys_in(config)))
    makers: dict[str, Callable[[], Case]] = {
        f"{pair[0].name}[{index}]": partial(scanner.read, *pair, index)
        for pair in pairs
        for index in filled_places(*pair)
    }
    if not makers:
        raise ValueError(f"{observations} holds none of LoDoPaB's observation_*.hdf5 samples")
    return CaseFiles(makers, [file for pair in pairs for file in pair])


def given_pairs(path: Path, truths: Path, config: Mapping[str, Any]) -> CaseFiles:
    """Each slice of a scan is a case, unless they are one volume. Neither side is rescaled."""
    with open_scan(path, **{key: config[key] for key in load_config("scan", "default")}) as source:
        scan, truth = source.read(0, len(source)), load_image(truths).float()
    truth, geometry = truth.view(-1, *truth.shape[-2:]), scan.geometry
    if config["slices"] is not None and not geometry.is_volume and len(truth) > source.wanted.max():
        truth = truth[source.wanted]
    if config["size"] is None:
        geometry = replace(geometry, shape=tuple(truth.shape[-len(geometry.shape) :]))
    shape = geometry.shape if geometry.is_volume else (len(scan.sinogram), *geometry.shape)
    if truth.shape != shape:
        raise ValueError(f"{truths} has shape {tuple(truth.shape)}, and the scan's image {shape}")
    A = Projector(
        geometry, config["kernel"] or recorded_kernel(str(path)) or "strip", config["backend"]
    )
    if (misfit := float((A(truth) - scan.sinogram).norm() / scan.sinogram.norm())) > _POOR_FIT:
        warnings.warn(
            f"The projections of {truths} differ from the sinograms by {misfit:.0%}. Unless that "
            "is noise, check the order, the orientation and the units of the two, and pixel_size=.",
            stacklevel=2,
        )

    def case(at: Any) -> Case:
        weights = None if scan.weights is None else scan.weights[at]
        return Case(
            truth[at], scan.sinogram[at], A, weights, config["data_range"], config["hounsfield"]
        )

    places: dict[str, Any] = {f"{path.name}[{own}]": at for at, own in enumerate(source.wanted)}
    if geometry.is_volume or config["volume"]:
        places = {path.name: slice(None)}
    makers: Any = {name: partial(case, at) for name, at in places.items()}
    return CaseFiles(makers, [*source.files, *(sorted(truths.glob("*")) or [truths])])
