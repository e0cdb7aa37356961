"""The built-in samples, read from the packages that carry them."""

import os
from pathlib import Path

import torch

from qct_torch.data.images import as_image, read_image
from qct_torch.data.series import read_series
from qct_torch.data.solid import solid_phantom

_DICOM_FILES = {
    "abdomen": "explicit_VR-UN.dcm",  # TCIA Pancreas-CT, Roth et al., CC BY 3.0
    "spine": "CT_small.dcm",
    "head": "J2K_pixelrep_mismatch.dcm",
}
SAMPLES = ("shepp_logan", *_DICOM_FILES)
VOLUME_SAMPLE = "phantom3d"


def load_image(source: str | os.PathLike[str]) -> torch.Tensor:
    """Return the built-in sample of that name, or else the image or volume at that path."""
    if source == VOLUME_SAMPLE:
        return solid_phantom()
    if source == "shepp_logan":
        from skimage.data import shepp_logan_phantom

        return as_image(shepp_logan_phantom())
    if isinstance(source, str) and source in _DICOM_FILES:
        from pydicom.data import get_testdata_file

        path = get_testdata_file(_DICOM_FILES[source], download=False)
        if not isinstance(path, str):
            raise FileNotFoundError(f"the sample {source} is missing: pip install pydicom-data")
        return read_image(path)
    if not Path(source).exists():
        known = ", ".join((*SAMPLES, VOLUME_SAMPLE))
        raise FileNotFoundError(f"{source} is neither a file nor a built-in sample ({known})")
    return read_series(Path(source)) if Path(source).is_dir() else read_image(source, volume=True)
