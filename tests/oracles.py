"""Independent references and small problems that several test files share."""

import astra
import numpy as np
import torch

import qct_torch as qct


def turn(views, degrees=360.0, start=0.0):
    return np.deg2rad(start + np.arange(views) * degrees / views)


def fan(shape=(8, 8), views=5, **changes):
    defaults = {"bins": 3 * max(shape), "source_distance": 100.0, "detector_distance": 100.0}
    return qct.FanBeam(shape=shape, **{"angles": turn(views, start=7), **defaults, **changes})


def parallel(shape=(8, 8), views=5, **changes):
    defaults = {"angles": turn(views, 180, start=7), "bins": 2 * max(shape)}
    return qct.ParallelBeam(shape=shape, **{**defaults, **changes})


def astra_setup(geometry):
    """ASTRA's geometries in physical units, written without the product's conversion."""
    rows, cols = geometry.shape
    x, y = cols * geometry.pixel_size / 2, rows * geometry.pixel_size / 2
    volume = astra.create_vol_geom(rows, cols, -x, x, -y, y)
    detector = (geometry.bin_size, geometry.bins, np.array(geometry.angles))
    if isinstance(geometry, qct.FanBeam):
        distances = (geometry.source_distance, geometry.detector_distance)
        return volume, astra.create_proj_geom("fanflat", *detector, *distances)
    return volume, astra.create_proj_geom("parallel", *detector)


def astra_projection(geometry, kernel, image):
    volume, projection = astra_setup(geometry)
    kind = f"{kernel}_fanflat" if isinstance(geometry, qct.FanBeam) else kernel
    projector = astra.create_projector(kind, projection, volume)
    data, sinogram = astra.create_sino(image.numpy(), projector)
    astra.data2d.delete(data)
    astra.projector.delete(projector)
    return torch.from_numpy(sinogram)


def astra_reconstruction(geometry, sinogram, algorithm, iterations, **options):
    volume, projection = astra_setup(geometry)
    kind = "line_fanflat" if isinstance(geometry, qct.FanBeam) else "line"
    config = astra.astra_dict(algorithm)
    config["ProjectorId"] = astra.create_projector(kind, projection, volume)
    config["ProjectionDataId"] = astra.data2d.create("-sino", projection, sinogram.numpy())
    config["ReconstructionDataId"] = astra.data2d.create("-vol", volume, 0)
    config["option"] = options
    run = astra.algorithm.create(config)
    astra.algorithm.run(run, iterations)
    image = astra.data2d.get(config["ReconstructionDataId"])
    astra.algorithm.delete(run)
    astra.data2d.delete([config["ProjectionDataId"], config["ReconstructionDataId"]])
    astra.projector.delete(config["ProjectorId"])
    return torch.from_numpy(image)


def disc_chords(geometry, radius, centre=(0.0, 0.0)):
    """The exact sinogram of a disc of value 1 at (x, y), in the geometry's unit."""
    angles = np.array(geometry.angles)[:, None]
    along = centre[0] * np.cos(angles) + centre[1] * np.sin(angles)
    bins = (
        np.arange(geometry.bins) - (geometry.bins - 1) / 2 - geometry.offset
    ) * geometry.bin_size
    distance = bins - along
    if isinstance(geometry, qct.FanBeam):
        depth = geometry.source_distance - centre[0] * np.sin(angles) + centre[1] * np.cos(angles)
        span = geometry.source_distance + geometry.detector_distance
        distance = (bins * depth - along * span) / np.hypot(bins, span)
    return torch.from_numpy(2 * np.sqrt(np.clip(radius**2 - distance**2, 0, None))).float()


def disc_image(geometry, radius, centre=(0.0, 0.0), fine=8):
    """Each pixel's share of that disc."""
    rows, cols = (torch.arange(n * fine) - (n * fine - 1) / 2 for n in geometry.shape)
    x, y = cols * geometry.pixel_size / fine, -rows[:, None] * geometry.pixel_size / fine
    inside = (x - centre[0]) ** 2 + (y - centre[1]) ** 2 <= radius**2
    return torch.nn.functional.avg_pool2d(inside.float()[None], fine)[0]


def random_tensor(*shape, seed=0, dtype=torch.float32):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def psnr(image, truth, peak=255.0):
    return float(10 * torch.log10(peak**2 / (image - truth).double().square().mean()))


def rounds_of(result):
    """How many each slice of a batch took."""
    return np.not_equal([row["energy"] for row in result.history], None).sum(0).tolist()


# x, y, z, radius and added value. No mirror image or turn of them looks the same.
BALLS = ((1, -2, 0, 12, 1.0), (6, 2, 4, 4, 1.0), (-5, 1, -5, 3.5, -1.0), (-10, 11, 7, 3.5, 2.0))


def cone(shape=(8, 8, 8), views=5, **changes):
    defaults = {"angles": turn(views, start=7), "bins": 56, "bin_size": 2.0, "detector_rows": 44}
    defaults |= {"source_distance": 100.0, "detector_distance": 100.0}
    return qct.ConeBeam(shape=shape, **defaults | changes)


def ball_chords(geometry, balls=BALLS):
    """Exact line integrals as (detector_rows, views, bins). z grows with the slices and rows."""
    rows, angles = geometry.detector_rows, np.array(geometry.angles)[:, None]
    u = (np.arange(geometry.bins) - (geometry.bins - 1) / 2 - geometry.offset) * geometry.bin_size
    v = (np.arange(rows)[:, None, None] - (rows - 1) / 2 - geometry.row_offset) * geometry.row_size
    cos, sin = np.cos(geometry.tilt), np.sin(geometry.tilt)
    u, v = u * cos - v * sin, v * cos + u * sin
    span, total = geometry.source_distance + geometry.detector_distance, 0
    for x, y, z, radius, value in balls:
        along = x * np.cos(angles) + y * np.sin(angles)
        depth = geometry.source_distance - x * np.sin(angles) + y * np.cos(angles)
        nearest = (along * u + depth * span + z * v) ** 2 / (u**2 + v**2 + span**2)
        total += 2 * value * np.sqrt((radius**2 - along**2 - depth**2 - z**2 + nearest).clip(0))
    return torch.from_numpy(total).float()


def ball_volume(geometry, balls=BALLS, fine=3):
    """Each voxel's mean of those balls."""
    z, y, x = ((torch.arange(n * fine) + 0.5) / fine - n / 2 for n in geometry.shape)
    z, y, x = (axis * geometry.pixel_size for axis in (z - geometry.slice_offset, -y, x))
    values = sum(
        value * ((x - a) ** 2 + (y[:, None] - b) ** 2 + (z[:, None, None] - c) ** 2 <= radius**2)
        for a, b, c, radius, value in balls
    )
    return torch.nn.functional.avg_pool3d(values[None], fine)[0]
