"""The built-in samples, read from the packages that carry them."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qct_torch.checks import whole
from qct_torch.data.images import as_image, is_dicom, read_image
from qct_torch.data.objects import random_object
from qct_torch.data.series import read_header, read_series
from qct_torch.data.solid import solid_phantom

_DICOM_FILES = {
    "abdomen": "explicit_VR-UN.dcm",  # TCIA Pancreas-CT, Roth et al., CC BY 3.0
    "spine": "CT_small.dcm",
    "head": "J2K_pixelrep_mismatch.dcm",
}
SAMPLES = ("shepp_logan", *_DICOM_FILES)
VOLUME_SAMPLE = "phantom3d"
# Random objects by their materials' levels. A simulation draws one for each seed.
OBJECTS = {"binary": (0, 1), "ternary": (0, 0.5, 1)}
_OBJECT_SIDE = 512


def load_image(source: str | os.PathLike[str]) -> torch.Tensor:
    """Return the built-in sample of that name, or else the image or volume at that path."""
    if source == VOLUME_SAMPLE:
        return solid_phantom()
    if isinstance(source, str) and source in OBJECTS:
        return drawn_object(source, _OBJECT_SIDE, seed=0)
    if source == "shepp_logan":
        from skimage.data import shepp_logan_phantom

        return as_image(shepp_logan_phantom())
    if isinstance(source, str) and source in _DICOM_FILES:
        return read_image(_sample_file(source))
    if not Path(source).exists():
        known = ", ".join((*SAMPLES, *OBJECTS, VOLUME_SAMPLE))
        raise FileNotFoundError(f"{source} is neither a file nor a built-in sample ({known})")
    return read_series(Path(source)) if Path(source).is_dir() else read_image(source, volume=True)


def pixel_spacing(source: str | os.PathLike[str]) -> float:
    """The side of an image's pixels in millimetres, if it is DICOM and says so, and else 1."""
    path = _sample_file(source) if source in _DICOM_FILES else Path(source)
    files = (file for file in (path, *sorted(path.glob("*"))) if file.is_file() and is_dicom(file))
    spacings = filter(None, (read_header(file).get("PixelSpacing") for file in files))
    return float(next(spacings, [1])[0])


def _sample_file(name: Any) -> Path:
    from pydicom.data import get_testdata_file

    if not isinstance(path := get_testdata_file(_DICOM_FILES[name], download=False), str):
        raise FileNotFoundError(f"the sample {name} is missing: pip install pydicom-data")
    return Path(path)


def drawn_object(name: str, side: int, seed: int) -> torch.Tensor:
    """Drawn again until it has all its materials, which a small one may lack."""
    random, levels = np.random.default_rng(seed), OBJECTS[name]
    while len((image := random_object(whole("size", side, 4), random, levels)).unique()) < len(
        levels
    ):
        pass
    return as_image(image)
