"""Calibrate a scan: find its flaws, keep those that it bears out, and record all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qct_torch.calibration.consistency import MOST_DOUBT, SCATTER_WIDTHS, Consistency
from qct_torch.calibration.corrections import CANNOT_TELL, Corrections, Curve, Scatter, verdict
from qct_torch.calibration.moments import Moments
from qct_torch.calibration.overview import FEWEST_ROWS, Overview, Reader, overview, row_groups
from qct_torch.calibration.rings import found_rings
from qct_torch.checks import one_of
from qct_torch.geometry import Geometry, spread
from qct_torch.priors.noise import measured_noise

FLAWS = ("rings", "shifts", "hardening", "scatter")
_PROBED_ROWS = 5
_FEWEST_VIEWS, _FEWEST_BINS = 8, 24
# The most waves along the bins, for a slice and for a detector with rows.
_WAVES, _WAVES_WITH_ROWS, _GROUPS_A_WAVE = 20, 8, 4
_LEAST_SHIFT, _LEAST_BENDING, _LEAST_SCATTER = 0.05, 0.01, 0.002
_LARGE_SHIFT = 0.4  # of a half wave
_DEEPEST, _USUAL_DEPTH = 12, 3  # line integrals, as -log of the transmission


def chosen_flaws(asked: Any) -> tuple[str, ...]:
    """From the value of `calibrate`."""
    if asked is None or isinstance(asked, bool | np.bool_):
        return FLAWS if asked else ()
    listed = asked if isinstance(asked, list | tuple | set) else [asked]
    names = {one_of("flaw in calibrate", name, FLAWS) for name in listed}
    return tuple(name for name in FLAWS if name in names)


def calibrated(read: Reader, geometry: Geometry, flaws: Sequence[str]) -> Corrections:
    """For a slice, a stack or a cone. Flaws that are not asked for are allowed for, but left."""
    corrections = Corrections(math.prod(geometry.sinogram_shape[:-2]))
    found = _found(read, geometry, flaws, corrections) if flaws else {}
    return replace(corrections, found={name: found[name] for name in flaws})


def _found(
    read: Reader, geometry: Geometry, flaws: Sequence[str], corrections: Corrections
) -> dict[str, dict[str, Any]]:
    if not geometry.is_known:
        return _undetermined("it has no circular orbit")
    rows = spread(corrections.rows, 2 * _PROBED_ROWS + 1)
    rows = rows[1::2] if len(rows) > _PROBED_ROWS else rows
    rays, weights = (own.detach().cpu() for own in read(rows))
    live = weights.flatten(1).any(1)
    rays, weights, rows = (rays * (weights > 0))[live], weights[live], rows[live.numpy()]
    if not len(rows) or (top := float(rays.amax(2).median(1).values.max())) <= 0:
        return _undetermined("it shows no object")
    found = _undetermined("it has too few views or bins")
    if "rings" in flaws:
        corrections.rings, found["rings"] = found_rings(rays, weights, rows.tolist(), geometry, top)
    if set(flaws) == {"rings"} or geometry.views < _FEWEST_VIEWS or geometry.bins < _FEWEST_BINS:
        return found

    noise = measured_noise(rays.flatten(0, 1), weights.flatten(0, 1), max(geometry.shape[-2:]))
    steadied = replace(corrections, shifts=geometry.shifts and np.array(geometry.shifts))
    scan = overview(partial(steadied.applied, read), geometry, noise)
    has_rows = len(row_groups(geometry)) >= FEWEST_ROWS
    waves = min(_WAVES_WITH_ROWS if has_rows else _WAVES, geometry.bins // 3)
    if (
        scan.top <= 0
        or not (moments := Moments(scan, geometry, waves, _GROUPS_A_WAVE * waves)).shows_object
    ):
        return _undetermined("it shows no object") | {"rings": found["rings"]}
    aspect = getattr(geometry, "row_size", geometry.bin_size) / geometry.bin_size
    fit = Consistency(moments, _unit(scan, rays, weights), aspect)
    if not fit.is_determined:
        return _undetermined("too few of its views overlap") | {"rings": found["rings"]}
    if (play := np.abs(fit.shifts).max(0)).max() > _LARGE_SHIFT * geometry.bins / waves:
        # The object's outline was read from views that had moved, and may be too tight.
        roomier = Moments(scan, geometry, waves, _GROUPS_A_WAVE * waves, play)
        again = Consistency(roomier, fit.unit, aspect)
        fit = again if again.is_determined else fit
    if not fit.is_explained:
        why = "its views disagree in a way that these flaws do not explain"
        return _undetermined(why) | {"rings": found["rings"]}
    for name, judge in {"shifts": _shifts, "scatter": _scatter, "hardening": _hardening}.items():
        if name in flaws:
            found[name] = judge(fit, corrections)
    return found


def _undetermined(why: str) -> dict[str, dict[str, Any]]:
    return {name: verdict(False, f"{CANNOT_TELL}: {why}") for name in FLAWS}


def _unit(scan: Overview, rays: Tensor, weights: Tensor) -> float:
    """Scatter adds to the light, so it needs rays in another unit as -log of the transmission."""
    if scan.top < _DEEPEST:
        return 1.0
    depths, logs = (own[weights > 0].double() for own in (rays, -weights.log()))
    covariance = torch.stack([depths, logs]).cov()
    slope = float(covariance[0, 1] / covariance[0, 0])  # if the weights are counts
    return slope if 0.5 < slope * scan.top < _DEEPEST else _USUAL_DEPTH / scan.top


def _shifts(fit: Consistency, corrections: Corrections) -> dict[str, Any]:
    """A shift that all views share is an error of the axis, and is no reason to move them."""
    shifts = (fit.shifts * (fit.shifts.std(0) > _LEAST_SHIFT)).round(3) + 0.0
    corrections.shifts = shifts if shifts.any() else None
    return verdict(bool(shifts.any()), rows=shifts[:, 0].tolist(), bins=shifts[:, 1].tolist())


def _scatter(fit: Consistency, corrections: Corrections) -> dict[str, Any]:
    shares = fit.light[-len(SCATTER_WIDTHS) :]
    if (share := round(float(shares.sum()), 4)) < _LEAST_SCATTER:
        return verdict(False, _doubt(fit), share=0.0)
    corrections.scatter = Scatter(fit.scattered, fit.scan.rows, fit.scan.bins, fit.unit)
    return verdict(True, share=share, width=SCATTER_WIDTHS[shares.argmax()])


def _hardening(fit: Consistency, corrections: Corrections) -> dict[str, Any]:
    """The curve keeps the sum of all rays, and so the object's mean attenuation."""
    if (bending := float(fit.light[:2].sum())) < _LEAST_BENDING:
        return verdict(False, _doubt(fit), coefficients=[1.0], share=0.0)
    curve, rays = fit.curve, fit.direct()[0].clip(min=0)
    scale = rays.sum(dtype=float) / curve(rays)[0].sum(dtype=float)
    coefficients = [float(f"{scale * factor:.5g}") for factor in curve.coefficients]
    corrections.curve = Curve(coefficients, curve.top)
    share = round(bending / (1 + bending), 4)
    return verdict(True, coefficients=coefficients, largest=curve.top, share=share)


def _doubt(fit: Consistency) -> str:
    return f"{CANNOT_TELL}: the object looks too alike from all sides" * (fit.doubt > MOST_DOUBT)
