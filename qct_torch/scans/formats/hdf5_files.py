"""Find the scans in an HDF5 file, and read the one that is chosen."""

import warnings
from dataclasses import replace
from pathlib import Path

from qct_torch.scans.formats.exchange_files import exchange_scans
from qct_torch.scans.formats.hdf5_storage import linked
from qct_torch.scans.formats.nxtomo_files import nxtomo_scans
from qct_torch.scans.formats.recording import Reading, Recording, ScanError


def read_hdf5(path: Path, reading: Reading) -> Recording:
    import h5py

    file = reading.enter_context(h5py.File(path, "r"))
    if scans := exchange_scans(file) | nxtomo_scans(file):
        if broken := [name for name in file if file.get(name) is None]:
            warnings.warn(
                f"{path} has links that lead nowhere: {', '.join(broken)}. "
                "If they are further scans, copy their files too.",
                stacklevel=2,
            )
        name, notes = reading.choose(path, list(scans))
        recording = scans[name](reading)
        return replace(recording, notes=notes | recording.notes)
    for name in file:
        linked(file, name)
    raise ScanError(
        f"{path} is neither Data Exchange (exchange/data) nor NXtomo (a detector with data and "
        f"image_key); it holds {', '.join(file) or 'nothing'}. Save the sinogram as .npy instead."
    )
