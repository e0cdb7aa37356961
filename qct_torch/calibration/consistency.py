"""Fit shifts, beam hardening and scatter together, so that the views agree with each other.

Each flaw is a Gaussian prior on a few parameters. It is kept if it raises the marginal likelihood
of the scan's moments by a clear margin.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qct_torch.calibration.corrections import LEAST_DIRECT, Curve
from qct_torch.calibration.moments import Moments

SCATTER_WIDTHS = (1 / 24, 1 / 12, 1 / 6)  # of the detector
_BENDING = (0.4, 0.1)  # the priors on the curve's square and cube, with the largest ray as 1
_SCATTERING, _DRIFT = 0.05, 4.0
_WOBBLES = 0.02 * 2.0 ** np.arange(9)  # bins or rows
_LEAST_GAIN, _GAIN_A_CONDITION = 25, 0.08  # in -2 log of the likelihood
_FEWEST_CONDITIONS = 20
_LEAST_NOISE = 0.5  # of the variance that the rays are taken to have
MOST_DOUBT = 0.03
_MOST_SWAMPED = 0.001  # of the rays, whose light would be nearly all scatter
_MOST_LEFT, _LEFT_SHARE = 3.0, 0.05  # of the misfit that noise gives, and of the first
_PASSES, _SETTLED = 6, 0.5


class Belief(NamedTuple):
    """A term's covariance over some of the parameters."""

    places: np.ndarray
    covariance: np.ndarray


class Consistency:
    """The parameters are each group's shift along the rows, then the bins, then `light`.

    Attributes:
        shifts: (views, rows and bins).
        light: The curve's square and cube, and the share that is scattered by each width.
        kept: The terms that the scan bears out.
        doubt: The standard error of the curve's square, if it alone were fitted.
        square: That square and its standard error, if it were fitted beside the shifts.
    """

    def __init__(self, moments: Moments, unit: float, aspect: float, moves: bool = True) -> None:
        self.moments, self.scan, self.unit, self.moves = moments, moments.scan, unit, moves
        self.groups, self.shifts = len(moments.sizes), np.zeros((len(self.scan.rays), 2))
        self.light = np.zeros(len(_BENDING) + len(SCATTER_WIDTHS))
        self.kept: dict[str, Belief] = {}
        self.lost = np.stack([self._lost_light(width, aspect) for width in SCATTER_WIDTHS])
        self.conditions = moments.conditions - self.groups * (1 + moments.has_rows)
        self.is_determined, self.doubt = self.conditions >= _FEWEST_CONDITIONS, math.inf
        self._misfits: list[float] = []
        for _ in range(_PASSES * self.is_determined):
            if self._step() < _SETTLED or not self.kept:
                break

    @property
    def is_explained(self) -> bool:
        """If much is left, the terms may only have taken up a part of some other fault."""
        return self.left < max(_MOST_LEFT, _LEFT_SHARE * self._misfits[0] / self.conditions)

    @property
    def is_flawless(self) -> bool:
        """Whether the views leave no sign of a flaw, and would have shown one."""
        if not self.is_determined or self.kept.keys() - {"axis"}:
            return False
        return self.left < 1.5 and self.doubt < MOST_DOUBT and self.square[0] < 2 * self.square[1]

    @property
    def left(self) -> float:
        """The misfit, over what noise would give."""
        return self._misfits[-1] / self.conditions

    @property
    def curve(self) -> Curve:
        top = self.scan.top
        return Curve((1, self.light[0] / top, self.light[1] / top**2), 1.2 * top)

    @property
    def scattered(self) -> np.ndarray:
        return np.tensordot(self.light[len(_BENDING) :].astype(np.float32), self.lost, 1)

    def direct(self) -> tuple[np.ndarray, np.ndarray]:
        """The rays without scatter, and the share of their light that this leaves."""
        share = (1 - self.scattered * np.exp(self.unit * self.scan.rays)).clip(LEAST_DIRECT)
        return self.scan.rays - np.log(share) / self.unit, share

    def _lost_light(self, width: float, aspect: float) -> np.ndarray:
        rows, bins = self.scan.rows, self.scan.bins
        lost, sigma = 1 - np.exp(-self.unit * self.scan.rays), width * self.moments.geometry.bins
        up = sigma / aspect / (rows[1] - rows[0]) if len(rows) > 1 else 0
        along_rows, along_bins = (
            ndimage.gaussian_filter(np.eye(len(at), dtype=lost.dtype), (own, 0), mode="nearest")
            for at, own in ((rows, up), (bins, sigma / (bins[1] - bins[0])))
        )
        return along_rows @ lost @ along_bins.T

    def _step(self) -> float:
        """One of Gauss and Newton's. Returns how far it moved the fit, in standard deviations."""
        moments, shifts = self.moments, self.shifts
        direct, share = self.direct()
        rays, slope = self.curve(direct)
        own, slopes = moments.of(rays, shifts), moments.slopes(rays, shifts)
        misfit = moments.whitened(moments.grouped(own))
        self._misfits.append(float(misfit @ misfit))
        # A curve must not fit better only because it shrinks the noise, so that is taken out of
        # its derivatives, as in an errors-in-variables regression.
        errors = moments.errors(misfit) * share / slope
        columns = [
            moments.grouped(moments.of(change - steepening * errors, shifts))
            for change, steepening in self._derivatives(direct, share, slope)
        ]
        by_group = map(moments.whitened_by_group, np.moveaxis(moments.grouped(slopes), -1, 0))
        design = np.hstack([*by_group, moments.whitened(np.stack(columns, -1))])
        before = np.r_[moments.grouped(shifts).T.ravel(), self.light]
        misfit = misfit - design @ before

        found = self._chosen(design, misfit)
        self.light, groups = found[2 * self.groups :], found[: 2 * self.groups].reshape(2, -1).T
        within = np.zeros_like(shifts)
        if moments.sizes.max() > 1 and any(moves := self._moving()):
            left = moments.unexplained(own, misfit + design @ found)
            within = self._within_groups(left, slopes * moves) * moves
        self.shifts = groups[moments.group] + within
        return float(np.linalg.norm(design @ (found - before)) / math.sqrt(self.noise))

    def _moving(self) -> list[bool]:
        return [
            bool({f"{axis} wobble", f"{axis} creep"} & set(self.kept)) for axis in ("row", "bin")
        ]

    def _derivatives(
        self, direct: np.ndarray, share: np.ndarray, slope: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each parameter of the light: that of the corrected rays, and of their slope."""
        top = self.scan.top
        for powers in ((0, 1 / top), (0, 0, 1 / top**2)):
            change, steepening = Curve(powers, self.curve.top)(direct)
            yield change, steepening / share
        for lost in self.lost:
            relative = slope * lost * np.exp(self.unit * direct) * (share > LEAST_DIRECT)
            yield relative / self.unit, relative / share

    def _terms(self) -> dict[str, list[Belief]]:
        """Each term's candidates."""
        groups, terms = self.groups, {}
        time = self.moments.grouped(np.linspace(-1, 1, len(self.shifts)))
        for at, axis in list(enumerate(("row", "bin")))[not self.moments.has_rows :]:
            places = at * groups + np.arange(groups)
            # A shift along the rows that all views share would only lift the object.
            apart = np.eye(groups) - (axis == "row") / groups
            terms[f"{axis} wobble"] = [Belief(places, own**2 * apart) for own in _WOBBLES]
            terms[f"{axis} creep"] = [Belief(places, _DRIFT**2 * np.outer(time, time))]
        terms = terms if self.moves else {}
        terms["axis"] = [Belief(places, np.full((groups, groups), _DRIFT**2))]
        curve, scatter = np.split(2 * groups + np.arange(len(self.light)), [len(_BENDING)])
        terms["hardening"] = [Belief(curve, np.diag(np.square(_BENDING)))]
        terms["scatter"] = [Belief(at[None], np.array([[_SCATTERING**2]])) for at in scatter]
        return terms

    def _chosen(self, design: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """Choose each term's prior in turn, starting with all, and return the parameters."""
        terms, gram, pull = self._terms(), design.T @ design, design.T @ misfit

        def fitted(priors: dict[str, Belief]) -> tuple[float, np.ndarray]:
            covariance = np.zeros_like(gram)
            for places, own in priors.values():
                covariance[np.ix_(places, places)] += own / self.noise
            used = np.flatnonzero(covariance.diagonal())
            covariance, found = covariance[np.ix_(used, used)], np.zeros(len(gram))
            system = np.eye(len(used)) + covariance @ gram[np.ix_(used, used)]
            found[used] = -np.linalg.solve(system, covariance @ pull[used])
            return (found @ pull) / self.noise + np.linalg.slogdet(system)[1], found

        self.noise = 1.0
        widest = {name: own[-1] for name, own in terms.items()}
        best = fitted(widest | {str(at): own for at, own in enumerate(terms["scatter"])})[1]
        self.noise = max(np.square(misfit + design @ best).sum() / self.conditions, _LEAST_NOISE)
        margin = max(_LEAST_GAIN, _GAIN_A_CONDITION * self.conditions)
        self.doubt = math.sqrt(self.noise / max(gram[2 * self.groups, 2 * self.groups], 1e-12))
        kept = widest

        def judged(name: str) -> tuple[float, Belief]:
            """The term's best prior, and what that gains beside the others."""
            others = {key: own for key, own in kept.items() if key != name}
            trials = [(*fitted(others | {name: own}), own) for own in terms[name]]
            cost, found, prior = min(trials, key=lambda trial: trial[0])
            return (fitted(others)[0] - cost) * self._is_credible(name, found), prior

        for name in terms:
            kept = kept | {name: judged(name)[1]}
        # Of two terms that explain the same, the worse is dropped first.
        order = sorted(terms, key=lambda name: judged(name)[0])
        for name in (*order, *order):
            gain, prior = judged(name)
            kept = {key: own for key, own in kept.items() if key != name}
            kept |= {name: prior} if gain > margin else {}
        self.kept, at = kept, np.array([2 * self.groups])
        others = {name: own for name, own in kept.items() if name not in ("hardening", "scatter")}
        _, found = fitted(others | {"hardening": Belief(at, np.eye(1))})
        left = np.square(misfit + design @ found).sum() / self.conditions
        self.square = float(found[at[0]]), self.doubt * math.sqrt(max(1, left / self.noise))
        return fitted(kept)[1]

    def _is_credible(self, name: str, found: np.ndarray) -> bool:
        """Hardening and scatter make thick rays read too low, and a round object hides both."""
        (square, cube), shares = np.split(found[2 * self.groups :], [len(_BENDING)])
        if name == "hardening":
            is_physical = square + cube > 0 and min(2 * square + 3 * cube, square) > -0.2
        elif name == "scatter":
            light = np.tensordot(shares, self.lost, 1) * np.exp(self.unit * self.scan.rays)
            is_physical = shares.sum() > 0 and np.mean(light > 1 - LEAST_DIRECT) < _MOST_SWAMPED
        else:
            return True
        return bool(is_physical and self.doubt < MOST_DOUBT)

    def _within_groups(self, left: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Each view's shift from its group's, shrunk by the share of it that is noise."""
        moments, sizes = self.moments, self.moments.sizes[self.moments.group, None]
        weighed = np.linalg.inv(moments.covariances)[moments.group] @ slopes / sizes[..., None]
        gram = slopes.transpose(0, 2, 1) @ weighed / self.noise
        errors = np.linalg.inv(gram + np.eye(2) / _DRIFT**2)
        steps = (errors @ (left[:, None] @ weighed / self.noise).transpose(0, 2, 1))[..., 0]
        found = self.shifts - steps
        found -= moments.grouped(found)[moments.group]
        variances = np.einsum("vii->vi", errors) * (1 - 1 / sizes)
        power = (np.mean(found**2, 0) - np.median(variances, 0)).clip(min=1e-12)
        return found * power / (power + variances)
