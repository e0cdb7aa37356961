import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ImplicitVRLittleEndian

from qct_torch.data import SAMPLES, load_image, read_image

COUNTS = np.array([[0, 1, 256], [65535, 2, 3]], dtype=np.uint16)


def write_dicom(path, stored, *, header=True, **tags):
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    dataset.SOPClassUID = CTImageStorage
    dataset.Modality = "CT"
    dataset.set_pixel_data(stored, "MONOCHROME2", 16)
    dataset.update(tags)
    if not header:
        del dataset.file_meta
    dataset.save_as(path, implicit_vr=True, little_endian=True, enforce_file_format=header)
    return path


@pytest.mark.parametrize("header", [True, False])
def test_dicom_is_read_in_hounsfield_units(tmp_path, header):
    stored = np.full((4, 4), 1048, dtype=np.int16)
    stored[0, 0], stored[1, 2] = -2000, 2048
    tags = {"RescaleSlope": 0.5, "RescaleIntercept": -1024, "PixelPaddingValue": -2000}
    image = read_image(write_dicom(tmp_path / "IM0001", stored, header=header, **tags))
    assert (image[1, 2], image[0, 0], image[3, 3]) == (0, -1000, -500)


def test_dicom_padding_is_found_before_rescaling(tmp_path):
    stored = np.array([[3000, 3005], [4024, 1024]], dtype=np.int16)
    tags = {"PixelPaddingValue": 3000, "PixelPaddingRangeLimit": 3010}
    path = write_dicom(tmp_path / "a.dcm", stored, RescaleSlope=1, RescaleIntercept=-1024, **tags)
    assert read_image(path).tolist() == [[-1000, -1000], [3000, 0]]


def test_enhanced_dicom_is_rescaled(tmp_path):
    rescale, group = Dataset(), Dataset()
    rescale.update({"RescaleSlope": 2, "RescaleIntercept": -100})
    group.PixelValueTransformationSequence = [rescale]
    stored = np.array([[0, 50], [100, 150]], dtype=np.int16)
    path = write_dicom(tmp_path / "a.dcm", stored, SharedFunctionalGroupsSequence=[group])
    assert read_image(path).tolist() == [[-100, 0], [100, 200]]


@pytest.mark.parametrize("order", ["<", ">"])
def test_either_byte_order_gives_the_same_counts(tmp_path, order):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, byteorder=order)
    np.save(tmp_path / "a.npy", np.asfortranarray(COUNTS.astype(f"{order}u2")))
    assert read_image(tmp_path / "a.tif").tolist() == COUNTS.tolist()
    assert read_image(tmp_path / "a.npy").tolist() == COUNTS.tolist()


def test_png_keeps_16_bits_whatever_its_suffix(tmp_path):
    Image.fromarray(COUNTS).save(tmp_path / "a.tif", format="PNG")
    assert read_image(tmp_path / "a.tif").tolist() == COUNTS.tolist()


@pytest.mark.parametrize(
    ("name", "mode"), [("a.png", "RGB"), ("a.png", "RGBA"), ("a.png", "P"), ("a.tif", "RGB")]
)
def test_colour_becomes_luminance(tmp_path, name, mode):
    colours = np.array([[[255, 0, 0], [0, 255, 0]], [[0, 0, 0], [255] * 3]], dtype=np.uint8)
    Image.fromarray(colours).convert(mode).save(tmp_path / name)
    np.testing.assert_allclose(read_image(tmp_path / name), [[76.245, 149.685], [0, 255]])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros((3, 4, 5)), r"one 2D image, got shape \(3, 4, 5\)"),
        (np.zeros((0, 4)), "one 2D image"),
        (np.array([[0, 1], [np.nan, 2]]), "row 1, column 0"),
        (np.ones((2, 2), dtype=complex), "real numbers"),
        (np.array([[{}, {}], [{}, {}]]), "objects"),
    ],
)
def test_unusable_arrays_are_refused(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(ValueError, match=f"a.npy.*{message}"):
        read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("kept", [0, 3, 200, -500])
@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy", "a.dcm"])
def test_truncated_files_are_refused_by_name(tmp_path, name, kept):
    values = np.random.default_rng(0).integers(0, 4000, (40, 40), dtype=np.uint16)
    Image.fromarray(values).save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", values)
    np.save(tmp_path / "a.npy", values)
    write_dicom(tmp_path / "a.dcm", values)
    path = tmp_path / name
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match=name):
        read_image(path)


@pytest.mark.parametrize("name", SAMPLES)
def test_samples_are_single_slices(name):
    image = load_image(name)
    assert image.ndim == 2
    assert image.dtype == torch.float64
    assert -1000 <= image.min() < image.max()


@pytest.mark.parametrize("name", ["abdomen", "chest", "head"])
def test_padding_of_clinical_slices_becomes_air(qct_data, name):
    image = read_image(qct_data / "slices" / f"{name}.dcm")
    assert image.shape == (512, 512)
    assert image.min() == image[0, 0] == -1000
