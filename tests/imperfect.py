"""Four discs with exact line integrals: the sound scan that the tests of imperfect ones spoil."""

import h5py
import numpy as np

# (x, y, radius, added attenuation)
DISCS = np.array([(3, -2, 46, 0.015), (17, 10, 12, 0.015), (-20, -8, 8, -0.015), (-5, 28, 5, 0.03)])
DARK_LEVEL = 100
RIGHT = 0.12  # the error below which an image counts as right


def discs(small=False):
    return DISCS * (0.5, 0.5, 0.5, 2) if small else DISCS


def integrals(angles_deg, bins=128, offset=0, small=False, fan=None):
    """(views, bins) on bins of width 1. `fan` is the (source, detector) distances from the axis."""
    angles = np.deg2rad(np.asarray(angles_deg, float))[:, None]
    across = np.arange(bins) - (bins - 1) / 2 - offset
    total = np.zeros((len(angles), bins))
    for x, y, radius, value in discs(small):
        along = x * np.cos(angles) + y * np.sin(angles)
        distance = across - along
        if fan:
            depth = fan[0] - x * np.sin(angles) + y * np.cos(angles)
            distance = (across * depth - along * sum(fan)) / np.hypot(across, sum(fan))
        total += 2 * value * np.sqrt(np.clip(radius**2 - distance**2, 0, None))
    return total.astype(np.float32)


def counts(integrals, seed=0, beam=10000):
    """Poisson data, 10 flats and 5 darks, each uint16 of shape (frames, 1, bins)."""
    random = np.random.default_rng(seed)
    bins = integrals.shape[-1]
    means = (beam * np.exp(-integrals), np.full((10, bins), beam), np.zeros((5, bins)))
    return tuple(random.poisson(DARK_LEVEL + mean)[:, None].astype(np.uint16) for mean in means)


def write_exchange(path, data, flats, darks, theta):
    """A Data Exchange file with `theta` in degrees. What is None is left out."""
    with h5py.File(path, "w") as file:
        for name, frames in {"data": data, "data_white": flats, "data_dark": darks}.items():
            if frames is not None:
                file[f"exchange/{name}"] = frames[:, None] if frames.ndim == 2 else frames
        if theta is not None:
            file["exchange/theta"] = np.asarray(theta, float)
            file["exchange/theta"].attrs["units"] = "degrees"
    return path


def error(image, geometry, small=False, within=None):
    """|image - discs| / |discs| on the geometry's grid, or only `within` that far of the axis."""
    rows, cols = geometry.shape

    def centres(fine):
        y, x = ((np.arange(n * fine) + 0.5) / fine - n / 2 for n in (rows, cols))
        return x * geometry.pixel_size, -y[:, None] * geometry.pixel_size

    x, y = centres(4)
    truth = sum(value * (np.hypot(x - a, y - b) <= r) for a, b, r, value in discs(small))
    truth = truth.reshape(rows, 4, cols, 4).mean((1, 3))
    kept = np.hypot(*centres(1)) <= (within or np.inf)
    difference = np.asarray(image).reshape(rows, cols) - truth
    return float(np.linalg.norm(difference[kept]) / np.linalg.norm(truth[kept]))
