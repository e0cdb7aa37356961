"""The cone-beam projector against RTK's, which shares no code with ours or with ASTRA."""

import numpy as np
import pytest
import torch
from oracles import ball_volume, cone
from scipy import ndimage

import qct_torch as qct

pytestmark = pytest.mark.slow


def rtk_projection(itk, geometry, volume):
    """RTK's x, y and z run along our columns, slices and rows."""

    def image(values, spacing, shift=(0, 0, 0)):
        made = itk.image_from_array(np.ascontiguousarray(values, np.float32))
        made.SetSpacing(spacing)
        made.SetOrigin((((1 - np.array(values.shape[::-1])) / 2 - shift) * spacing).tolist())
        return made

    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    distances = geometry.source_distance, geometry.source_distance + geometry.detector_distance
    shifts = -geometry.offset * geometry.bin_size, -geometry.row_offset * geometry.row_size
    for degrees in np.rad2deg(geometry.angles):
        orbit.AddProjection(*distances, degrees, *shifts, 0.0, np.rad2deg(geometry.tilt))
    kind = itk.Image[itk.F, 3]
    joseph = itk.RTK.JosephForwardProjectionImageFilter[kind, kind].New()
    blank = np.zeros(geometry.sinogram_shape).swapaxes(0, 1)
    joseph.SetInput(0, image(blank, [geometry.bin_size, geometry.row_size, 1.0]))
    shift = (0, geometry.slice_offset, 0)
    joseph.SetInput(1, image(volume.swapaxes(0, 1), [geometry.pixel_size] * 3, shift))
    joseph.SetGeometry(orbit)
    joseph.Update()
    return torch.from_numpy(itk.array_from_image(joseph.GetOutput())).transpose(0, 1)


@pytest.mark.filterwarnings("ignore:builtin type .* has no __module__:DeprecationWarning")
def test_projections_agree_with_rtk():
    itk = pytest.importorskip("itk", reason="itk-rtk is not installed")
    if not hasattr(itk, "RTK"):
        pytest.skip("itk-rtk is not installed")
    for changes in (
        {},
        {"offset": 2.3, "row_offset": -3.6, "slice_offset": 1.5},
        {"tilt": 0.2, "offset": -1.2, "row_offset": 2.0, "row_size": 1.7, "pixel_size": 0.9},
    ):
        geometry = cone((36, 44, 42), 7, **changes)
        # Smooth, so that the geometry is compared and not the interpolation.
        volume = ndimage.gaussian_filter(ball_volume(geometry).numpy(), 1.5)
        expected = rtk_projection(itk, geometry, volume)
        actual = qct.Projector(geometry, "strip")(volume)
        assert (actual - expected).norm() / expected.norm() < 0.01, changes
        assert float(actual.sum() / expected.sum()) == pytest.approx(1, abs=0.002), changes
