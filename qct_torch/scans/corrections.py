"""Corrections to one slice's line integrals: air, rings, beam hardening and binning."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Polynomial

from qct_torch.scans.intensities import SliceRays, edges, spread

# An edge above this line integral, or this share of the largest, is the object and not air.
_MOST_AIR = 0.25
_FLATNESS = 1e-3  # of the largest line integral


def air_at_edges(sinogram: np.ndarray) -> list[np.ndarray]:
    """The edges that show air: low, and as level across bins and views as their noise allows."""
    if sinogram.shape[1] < 8:
        return []
    peak = float(np.percentile(sinogram, 99))
    found = []
    for edge in edges(sinogram):
        steps = np.diff(edge)
        tolerance = spread(steps) / np.sqrt(2) + _FLATNESS * abs(peak)
        inner, outer = (np.median(half) for half in np.array_split(edge, 2, axis=1))
        is_level = abs(inner - outer) <= tolerance and spread(edge) <= 3 * tolerance
        if is_level and np.median(edge) <= _MOST_AIR * min(1, peak):
            found.append(edge)
    return found


def air_level(sinograms: Sequence[np.ndarray]) -> float | None:
    """What air reads; 0 if noise could explain it, and None if no edge shows air."""
    found = [edge for sinogram in sinograms for edge in air_at_edges(sinogram)]
    if not found:
        return None
    # A holder or a tube can only add to an edge, so the lowest ones are the air.
    lowest = min(found, key=lambda edge: float(np.median(edge)))
    ceiling = np.median(lowest) + 2 * spread(lowest)
    air = np.concatenate([edge.ravel() for edge in found if np.median(edge) <= ceiling])
    level = float(np.median(air))
    return level if abs(level) > 4 * spread(air) / np.sqrt(air.size) else 0.0


def rises_from_the_edges(sinograms: Sequence[np.ndarray]) -> bool | None:
    """Whether what passes for air thickens inwards on both sides; None if too little shows."""
    rising = []
    for sinogram in sinograms:
        profile = np.percentile(sinogram[:: 1 + len(sinogram) // 128], 25, axis=0)
        sides = [_rises(side) for side in (profile, profile[::-1])]
        rising += [all(sides)] * (None not in sides)
    return bool(np.mean(rising) > 0.5) if rising else None


def _rises(profile: np.ndarray) -> bool | None:
    """From the edge up to where the object begins, or for a quarter of the detector."""
    outer = profile[: len(profile) // 4]
    outer = outer[: np.argmax(np.append(outer, np.inf) > 1.3 * profile[:3].mean())]
    if (lag := len(outer) // 2) < 3:
        return None
    gains = outer[lag : 2 * lag] - outer[:lag]
    gain, at_edge = np.median(gains), np.median(gains[: lag // 2 + 1])
    return bool(
        gain > max(4 * spread(gains) / np.sqrt(lag), 0.01 * outer[0]) and at_edge > gain / 2
    )


def without_rings(rays: SliceRays, width: int) -> SliceRays:
    """Vo's sorting filter: a median across bins, once each bin's values are sorted."""
    from algotom.prep.removal import remove_stripe_based_sorting

    return SliceRays(remove_stripe_based_sorting(rays.values, width), rays.weights)


def linearised(rays: SliceRays, coefficients: Sequence[float]) -> SliceRays:
    """Undo beam hardening by a polynomial, whose slope also scales the noise."""
    curve = Polynomial([0, *coefficients])
    slope = curve.deriv()(rays.values)
    if (slope <= 0).any():
        raise ValueError(
            f"beam_hardening={list(coefficients)} does not rise at the line integral "
            f"{rays.values[slope <= 0][0]:.3g}; it lists c1, c2, ... of c1 y + c2 y^2 + ..."
        )
    return SliceRays(curve(rays.values), rays.weights / slope**2)


def binned(rays: SliceRays, binning: int) -> SliceRays:
    """The mean of each group's unmasked rays, weighted by the inverse of its variance."""

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values.astype(float), range(0, values.shape[1], binning), axis=1)

    usable = rays.weights > 0
    count = pooled(usable)
    variance = pooled(usable / np.where(usable, rays.weights, 1))
    filled = pooled(rays.values) / pooled(np.ones_like(usable))
    values = np.divide(pooled(rays.values * usable), count, out=filled, where=count > 0)
    return SliceRays(values, count**2 / np.where(count > 0, variance, 1) / binning)


def joined(rows: Sequence[SliceRays], binning: int) -> SliceRays:
    """Up to `binning` detector rows as one."""
    if binning == 1:
        return rows[0]
    columns = (np.stack(part, -1).reshape(-1, len(rows)) for part in zip(*rows, strict=True))
    pooled = binned(SliceRays(*columns), binning)
    return SliceRays(*(part.reshape(rows[0].values.shape) for part in pooled))
