"""Calibrate a scan: find its flaws, keep those that it bears out, and record all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from threadpoolctl import ThreadpoolController
from torch import Tensor

from qct_torch.calibration.consistency import MOST_DOUBT, SCATTER_WIDTHS, Consistency
from qct_torch.calibration.corrections import CANNOT_TELL, Corrections, Curve, Scatter, verdict
from qct_torch.calibration.moments import Moments
from qct_torch.calibration.overview import FEWEST_ROWS, Overview, Reader, overview
from qct_torch.calibration.rings import LEAST_ARC, found_rings
from qct_torch.calibration.slices import Slices
from qct_torch.checks import one_of
from qct_torch.geometry import Geometry, spread
from qct_torch.operators.ramp import coverage
from qct_torch.priors.noise import measured_noise

FLAWS = ("rings", "shifts", "hardening", "scatter")
_PROBED_ROWS = 5
_FEWEST_VIEWS, _FEWEST_BINS = 8, 24
# The most waves along the bins, for a slice and for a detector with rows.
_WAVES, _WAVES_WITH_ROWS, _GROUPS_A_WAVE = 20, 8, 4
_COARSE_WAVES = 8  # which suffice to clear most flawless scans, in a fraction of the time
_LEAST_SHIFT, _LEAST_BENDING, _LEAST_SCATTER = 0.05, 0.01, 0.002
_LARGE_SHIFT = 0.4  # of a half wave
_DEEPEST, _USUAL_DEPTH = 12, 3  # line integrals, as -log of the transmission
_SURELY = 3  # standard errors
_SHARPER = 0.001  # what shifts must gain in the slices, for each unit of misfit that is left
_UNDERRATED = 3  # noise that neighbouring bins share hides up to so much of the hardening
_SLOW = 1 / 40  # of the views
_UNEXPLAINED = f"{CANNOT_TELL}: its views disagree in a way that these flaws do not explain"

Witness = Callable[[], Slices]
_thread_pools = cache(ThreadpoolController)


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
    if not flaws:
        return corrections
    # Threads only slow these small systems down, and would change their rounding.
    with _thread_pools().limit(limits=1, user_api="blas"):
        found = _found(read, geometry, flaws, corrections)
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

    steadied = replace(corrections, shifts=geometry.shifts and np.array(geometry.shifts))
    read = partial(steadied.applied, read)
    noise = measured_noise(rays.flatten(0, 1), weights.flatten(0, 1), max(geometry.shape[-2:]))
    scan = overview(read, geometry, noise)
    slices = cache(lambda: Slices(read(rows), geometry))
    fit = _fitted(scan, geometry, _unit(scan, rays, weights), slices)
    if isinstance(fit, str):
        return _undetermined(fit) | {"rings": found["rings"]}
    judges = {"shifts": _shifts, "scatter": _scatter, "hardening": _hardening}
    if coverage(geometry).arc < LEAST_ARC:  # the rays' depths change too little to part the two
        found |= dict.fromkeys(
            ("scatter", "hardening"), _undetermined("its arc is narrow")["scatter"]
        )
        judges = {"shifts": _shifts}
    for name, judge in judges.items():
        if name in flaws:
            found[name] = judge(fit, corrections, slices)
    return found


def _fitted(scan: Overview, geometry: Geometry, unit: float, slices: Witness) -> Consistency | str:
    """Or why there is no fit."""
    has_rows = len(scan.rows) >= FEWEST_ROWS
    waves = min(_WAVES_WITH_ROWS if has_rows else _WAVES, geometry.bins // 3)
    moments = partial(Moments, scan, geometry, groups=_GROUPS_A_WAVE * waves)
    if scan.top <= 0 or not (coarse := moments(min(waves, _COARSE_WAVES))).shows_object:
        return "it shows no object"
    aspect = getattr(geometry, "row_size", geometry.bin_size) / geometry.bin_size
    fit, still = Consistency(coarse, unit, aspect), coarse
    if waves > _COARSE_WAVES and not fit.is_flawless:
        fit = Consistency(still := moments(waves), unit, aspect)
    if not fit.is_determined:
        return "it has too few views, or the object is cut off"
    if (play := np.abs(fit.shifts).max(0)).max() > _LARGE_SHIFT * geometry.bins / waves:
        # The object's outline was read from views that had moved, and may be too tight.
        again = Consistency(moments(waves, play=play), unit, aspect)
        fit = again if again.is_determined else fit
    across = fit.shifts[:, 1]
    if across.std() > _LEAST_SHIFT:
        choices = [across]
        if not fit.is_explained:  # another fault changes slowly, and so do the shifts it feigns
            choices.append(across - ndimage.gaussian_filter1d(across, _SLOW * len(across)))
        hazes = list(map(slices().haze, choices))
        is_sharper = min(hazes) < (1 - _SHARPER * fit.left) * slices().haze(0 * across)
        fit.shifts[:, 1] = choices[np.argmin(hazes)] * is_sharper
        if not (is_sharper or (fit.is_explained and fit.shifts.any())):
            return Consistency(still, unit, aspect, moves=False)
    return fit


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


def _shifts(fit: Consistency, corrections: Corrections, _: Witness) -> dict[str, Any]:
    """A shift that all views share is an error of the axis, and is no reason to move them."""
    is_sure = fit.is_explained, True  # the slices have judged those along the bins
    shifts = (fit.shifts * (fit.shifts.std(0) > _LEAST_SHIFT) * is_sure).round(3) + 0.0
    corrections.shifts = shifts if shifts.any() else None
    reason = _UNEXPLAINED * (not (fit.is_explained or shifts.any()))
    return verdict(
        bool(shifts.any()), reason, rows=shifts[:, 0].tolist(), bins=shifts[:, 1].tolist()
    )


def _scatter(fit: Consistency, corrections: Corrections, _: Witness) -> dict[str, Any]:
    shares = fit.light[-len(SCATTER_WIDTHS) :] * fit.is_explained
    if (share := round(float(shares.sum()), 4)) < _LEAST_SCATTER:
        return verdict(False, _doubt(fit), share=0.0)
    corrections.scatter = Scatter(fit.scattered, fit.scan.rows, fit.scan.bins, fit.unit)
    return verdict(True, share=share, width=SCATTER_WIDTHS[shares.argmax()])


def _hardening(fit: Consistency, corrections: Corrections, slices: Witness) -> dict[str, Any]:
    """The curve keeps the sum of all rays, and so the object's mean attenuation."""
    curve, bending, (square, error) = fit.curve, fit.light[:2].sum() * fit.is_explained, fit.square
    if not (fit.light.any() and fit.is_explained) and square > _SURELY * error:
        # The views show that there is some, and the slices how much.
        flattening = slices().flattening(fit.shifts[:, 1], fit.scan.top)
        bending = min(flattening, _UNDERRATED * square)
        curve = replace(curve, coefficients=(1, bending / fit.scan.top))
    if bending < _LEAST_BENDING:
        return verdict(False, _doubt(fit), coefficients=[1.0], share=0.0)
    rays = (fit.direct()[0] if fit.is_explained else fit.scan.rays).clip(min=0)
    scale = rays.sum(dtype=float) / curve(rays)[0].sum(dtype=float)
    coefficients = [float(f"{scale * factor:.5g}") for factor in curve.coefficients]
    corrections.curve = Curve(coefficients, curve.top)
    share = round(float(bending / (1 + bending)), 4)
    return verdict(True, coefficients=coefficients, largest=curve.top, share=share)


def _doubt(fit: Consistency) -> str:
    if not fit.is_explained:
        return _UNEXPLAINED
    return f"{CANNOT_TELL}: the object looks too alike from all sides" * (fit.doubt > MOST_DOUBT)
