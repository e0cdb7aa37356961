"""The flaws of real scanners."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import qct_torch as qct
from qct_torch.reconstruction.fit_check import PoorFitWarning

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The scan has no flats")]
CYLINDER = {"source_distance": 308.7, "detector_distance": 149.0, "bin_size": 0.37026}
CYLINDER |= {"beam": "cone", "transpose": True, "arc": -360, "binning": 4}


def image_of(scan, method="fbp", **options):
    A = qct.Projector(scan.geometry, "strip")
    return qct.reconstruct(scan.sinogram, A, method, weights=scan.weights, **options).image.numpy()


def test_the_quail_loses_its_cupping(qct_data):
    def cupping(calibrate):
        scan = qct.load_scan(qct_data / "measured/quail.mat", binning=2, calibrate=calibrate)
        image = image_of(scan)
        radius = np.hypot(*np.indices(image.shape) - len(image) / 2) / len(image)
        rings = (radius < 0.15, np.abs(radius - 0.34) < 0.01)
        return 1 - np.divide(*(np.median(image[own]) for own in rings))

    assert cupping(False) > 0.1 and abs(cupping(True)) < 0.04


@pytest.mark.parametrize("views", ["::12", "::24"])
def test_the_quail_is_not_taken_to_have_moved(qct_data, views):
    found = qct.load_scan(qct_data / "measured/quail.mat", views=views, calibrate=True).calibration
    assert not found["shifts"]["kept"]


def test_the_rods_lose_their_stripes(qct_data):
    def worst_stripe(calibrate):
        keys = {"beam": "parallel", "angles": qct_data / "measured/rods_angles.txt"}
        scan = qct.load_scan(qct_data / "measured/rods.tif", calibrate=calibrate, **keys)
        mean = scan.sinogram.mean(0).numpy()[scan.weights.any(0)]
        return np.abs(mean - ndimage.median_filter(mean, 5))[5:-5].max()

    assert worst_stripe(True) < 0.3 * worst_stripe(False)


def test_the_cylinder_fits_its_data(qct_data):
    scan = qct.load_scan(qct_data / "cylinder", views="::4", calibrate=True, **CYLINDER)
    assert scan.calibration["rings"]["kept"]
    with warnings.catch_warnings(action="error", category=PoorFitWarning):
        image_of(scan, "qubo", rounds=5)
