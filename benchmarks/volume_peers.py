"""mbirjax, mbirtorch and RTK on a centred cone beam, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

Work = Callable[[], np.ndarray]


def run_peer(name: str, rays: Any, geometry: Any, **setting: Any) -> tuple[np.ndarray, float]:
    """The volume in our axes, and the seconds without imports and files."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "rays.npy"), rays)
        Path(folder, "job.json").write_text(json.dumps([geometry.to_dict(), setting]))
        subprocess.run([sys.executable, __file__, name, folder], check=True)
        with np.load(Path(folder, "result.npz")) as result:
            return result["volume"], float(result["seconds"])


def _mbir(name: str, views: np.ndarray, scan: Any, iterations: int = 15, **prior: Any) -> Work:
    """The two packages have one interface. Both compile for each size, within their time."""
    # With two virtual devices, mbirjax stalls on two cores.
    os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=1")
    package, (slices, rows, cols) = import_module(name), scan.shape
    np.random.seed(0)

    def work() -> np.ndarray:
        model = package.ConeBeamModel(
            views.shape,
            np.array(scan.angles),
            source_detector_dist=scan.source_distance + scan.detector_distance,
            source_iso_dist=scan.source_distance,
        )
        model.set_params(delta_det_channel=scan.bin_size, delta_det_row=scan.row_size)
        model.set_params(
            recon_shape=(rows, cols, slices), delta_voxel=scan.pixel_size, recon_slice_offset=0.0
        )
        model.set_params(verbose=0, **prior)
        volume, _ = model.recon(views, max_iterations=iterations, logfile_path=None)
        return np.asarray(volume).transpose(2, 0, 1)

    return work


def _rtk(name: str, views: np.ndarray, scan: Any, threads: int) -> Work:
    """FDK with the plain ramp. RTK's x, y and z run along our columns, slices and rows."""
    import itk

    def centred(values: np.ndarray, spacing: list[float]) -> Any:
        image = itk.image_from_array(values)
        image.SetSpacing(spacing)
        image.SetOrigin((np.multiply(spacing, 1 - np.array(values.shape[::-1])) / 2).tolist())
        return image

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
    orbit, (slices, rows, cols) = itk.RTK.ThreeDCircularProjectionGeometry.New(), scan.shape
    span = scan.source_distance + scan.detector_distance
    for degrees in np.rad2deg(scan.angles):
        orbit.AddProjection(scan.source_distance, span, degrees)
    fdk = itk.RTK.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    fdk.SetInput(0, centred(np.zeros((rows, slices, cols), np.float32), [scan.pixel_size] * 3))
    fdk.SetInput(1, centred(views, [scan.bin_size, scan.row_size, 1.0]))
    fdk.SetGeometry(orbit)
    to_array = itk.array_from_image  # ITK loads its modules on first use

    def work() -> np.ndarray:
        fdk.Update()
        return to_array(fdk.GetOutput()).transpose(1, 0, 2)

    return work


PEERS: dict[str, Callable[..., Work]] = {"mbirjax": _mbir, "mbirtorch": _mbir, "rtk": _rtk}


def _main(name: str, folder: Path) -> None:
    scan, setting = json.loads((folder / "job.json").read_text())
    views = np.ascontiguousarray(np.load(folder / "rays.npy").transpose(1, 0, 2))
    work = PEERS[name](name, views, SimpleNamespace(**scan), **setting)
    began = time.perf_counter()
    volume = work()
    np.savez(folder / "result.npz", volume=volume, seconds=time.perf_counter() - began)


if __name__ == "__main__":
    _main(sys.argv[1], Path(sys.argv[2]))
