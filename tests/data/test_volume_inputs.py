"""Volumes from files and the built-in one, and their simulated scans."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
from oracles import ball_chords, ball_volume, cone
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ImplicitVRLittleEndian

from qct_torch.data import load_image, simulate

VOLUME = np.arange(5 * 6 * 7, dtype=np.uint16).reshape(5, 6, 7)


def dataset_of(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def write_slice(path, stored, **tags):
    rows, cols = stored.shape[-2:]
    dataset = dataset_of(Rows=rows, Columns=cols, SamplesPerPixel=1, PixelRepresentation=0)
    dataset.update({"BitsAllocated": 16, "BitsStored": 16, "PixelData": stored.tobytes()})
    dataset.update({"SOPClassUID": CTImageStorage, "SOPInstanceUID": "1.2", "Modality": "CT"})
    dataset.update({"PhotometricInterpretation": "MONOCHROME2", **tags})
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)


def write_series(folder, heights=(-10, -9, -8, -7, -6), **last):
    """Coronal slices, whose names and numbers say nothing of their order."""
    for index, (name, height) in enumerate(zip("caebd", heights, strict=True)):
        tags = {"ImageOrientationPatient": [1, 0, 0, 0, 0, -1], "PixelSpacing": [1, 1]}
        tags |= {"ImagePositionPatient": [3, height, 2], "InstanceNumber": 5 - index}
        write_slice(folder / name, VOLUME[index], **tags | (last if index == 4 else {}))


def test_a_series_is_sorted_along_its_normal(tmp_path):
    write_series(tmp_path)
    (tmp_path / "notes.txt").write_text("not a slice")
    np.testing.assert_array_equal(load_image(tmp_path), VOLUME)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"SeriesInstanceUID": "1.9"}, "mixes 2 series"),
        ({"heights": (0, 1, 2, 3, 3)}, "one position"),
        ({"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}, "not parallel"),
    ],
)
def test_a_folder_that_is_not_one_series_is_refused(tmp_path, fault, message):
    with pytest.raises(ValueError, match="no DICOM slices"):
        load_image(tmp_path)
    write_series(tmp_path, **fault)
    with pytest.raises(ValueError, match=message):
        load_image(tmp_path)


@pytest.mark.parametrize(
    ("heights", "message"), [((0, 1, 2, 4, 5), "missing"), ((0, 3, 6, 9, 12), "cubes")]
)
def test_a_distorted_series_draws_a_warning(tmp_path, heights, message):
    write_series(tmp_path, heights)
    with pytest.warns(UserWarning, match=message):
        load_image(tmp_path)


def test_frames_are_sorted_and_rescaled_one_by_one(tmp_path):
    order = [3, 0, 4, 1, 2]
    groups = [
        dataset_of(
            PlanePositionSequence=[dataset_of(ImagePositionPatient=[0, 0, index])],
            PixelValueTransformationSequence=[dataset_of(RescaleSlope=1, RescaleIntercept=-index)],
        )
        for index in order
    ]
    stored = np.stack([VOLUME[index] + index for index in order])
    write_slice(tmp_path / "a", stored, NumberOfFrames=5, PerFrameFunctionalGroupsSequence=groups)
    np.testing.assert_array_equal(load_image(tmp_path / "a"), VOLUME)


def test_however_a_volume_is_saved_it_is_the_same(tmp_path):
    np.save(tmp_path / "a.npy", VOLUME.astype(">f4"))
    tifffile.imwrite(tmp_path / "b.tif", VOLUME, imagej=True)
    for page in VOLUME:
        tifffile.imwrite(tmp_path / "c.tif", page, append=True)
    for name in ("a.npy", "b.tif", "c.tif"):
        np.testing.assert_array_equal(load_image(tmp_path / name), VOLUME)


def test_a_colour_array_is_not_taken_for_a_volume():
    with pytest.raises(ValueError, match="colour"):
        simulate(np.arange(300).reshape(10, 10, 3))


def test_no_mirror_image_of_the_phantom_looks_the_same():
    truth = simulate("phantom3d").truth
    for axes in itertools.chain(*(itertools.combinations(range(3), n) for n in (1, 2, 3))):
        assert ((truth - truth.flip(axes)).abs() > 50).sum() > 200


@pytest.mark.parametrize("keys", [{}, {"offset": 2, "row_offset": -3, "tilt": 0.1, "row_size": 3}])
def test_a_simulated_cone_holds_the_line_integrals_and_all_of_the_volume(keys):
    fine = ball_volume(cone((56, 72, 72), pixel_size=0.5), fine=1)
    case = simulate(fine, "clinical", size=36, views=3, noise=0, **keys)
    geometry = case.projector.geometry
    assert (geometry.beam, case.truth.shape) == ("cone", (28, 36, 36))
    assert keys.items() <= geometry.to_dict().items()
    # A row measures the mean over its height.
    heights = [replace(geometry, row_offset=geometry.row_offset + up / 3) for up in (-1, 0, 1)]
    exact = sum(map(ball_chords, heights)) / 3 * 255 / float(fine.max())
    assert (case.sinogram - exact).norm() < 0.04 * exact.norm()
    assert geometry.rows_seeing(range(28)).start > 0


@pytest.mark.parametrize("beam", ["fan", "parallel"])
def test_a_named_beam_scans_a_volume_slice_by_slice(beam):
    case = simulate(VOLUME, beam=beam, size=[6, 7])
    assert (case.projector.geometry.beam, case.is_stack) == (beam, True)
    torch.testing.assert_close(case.truth, torch.from_numpy(VOLUME * (255 / 209)).float())
    torch.testing.assert_close(case.sinogram[3], case.projector(case.truth[3]))
