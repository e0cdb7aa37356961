"""The steps from a recording to line integrals, with what they estimate once for the scan."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from qct_torch import memory
from qct_torch.checks import finite, whole
from qct_torch.geometry import spread
from qct_torch.scans import beam, corrections, zingers
from qct_torch.scans.exposure import Exposure, Row
from qct_torch.scans.formats.recording import Recording, ScanError
from qct_torch.scans.intensities import SliceRays
from qct_torch.scans.resampling import Lean, between

_PROBES = 5
_JUDGED_VIEWS, _GLIMPSED_VIEWS = 256, 8
_RING_WIDTH = 11
_MOST_UNUSABLE = 0.1  # of a slice's rays
_WIDEST_GAP = 8  # dead rows whose slices are interpolated
_MOST_AIR, _UNSURE_AIR = 0.7, 0.3  # half the beam; a quarter, where too little air shows to be sure
_LEAST_HIGH_AIR = 0.02
_NO_AIR = "not determined: the detector's edges show no air"
_VALUES_PER_READ = 2**25
_WORKING_BYTES = 120  # a ray of the slice in hand, and of the probes

Counted = tuple[SliceRays, dict[str, int]]


class Preprocessing:
    """Turns rows of a recording whose data are (views, rows, bins) into sinograms.

    Attributes:
        probes: The line integrals of a few rows spread over the whole detector, in all views.
            Estimates come from them, so that none depends on the views and slices selected.
        good_views: The indices of the views that had beam. The others must be left out.
        steps: The record of what is done.
    """

    def __init__(
        self,
        recording: Recording,
        options: Mapping[str, Any],
        angles: Sequence[float] = (),
        probed: np.ndarray | None = None,
        numbers: np.ndarray | None = None,
    ) -> None:
        """`angles` are in radians; without them the views are taken to fill a turn evenly.

        `probed` are the rows to probe, and `numbers` the views' places in the whole scan.
        """
        self._recording = recording
        self._lean: Lean | None = None
        views, rows, bins = recording.data.shape
        self.rows, self.binning = rows, whole("binning", options["binning"], most=bins)
        self._ring_width = _ring_width(options["rings"], bins)
        self._hardening = _coefficients(options["beam_hardening"])
        cure = "Crop or bin the scan before saving it."
        memory.require(_WORKING_BYTES * views * bins, f"A sinogram of shape {(views, bins)}", cure)
        self._angles = np.array(angles) if len(angles) else np.arange(views) * 2 * np.pi / views
        self._numbers = np.arange(views) if numbers is None else numbers
        self.probed = probed = spread_rows(rows, _PROBES) if probed is None else probed
        raw = list(self._raw(probed, np.arange(views)))
        if not any(np.isfinite(row["data"]).any() for row in raw):
            _refuse_non_finite(raw[0]["data"], probed[0], self._numbers)
        self._exposure = exposure = Exposure(recording, options, raw, self._numbers)
        self._recording, self.steps = exposure.recording, exposure.steps
        self.good_views, self._told = exposure.good_views, set[str]()

        self._probed = {at: self._measured(row, at) for at, row in zip(probed, raw, strict=True)}
        found = {
            name: sum(masked.get(kind, 0) for _, masked in self._probed.values())
            for name, kind in (("bad_pixels", "dead_bins"), ("zingers", "zingers"))
        }
        for name, is_on in zip(found, (exposure.masks_pixels, exposure.masks_zingers), strict=True):
            self.steps += [
                {"name": name, "found": found[name], "slices_probed": len(probed)}
            ] * is_on
        is_weighted = exposure.are_counts or exposure.by_intensity or recording.weights
        self.has_weights = bool(is_weighted or any(found.values()))
        probes = [_with_air_beyond(rays) for rays, _ in self._probed.values()]
        live = [
            probe
            for probe, at in zip(probes, probed, strict=True)
            if self._is_live(self._probed[at])
        ]
        self._air = self._plan_air(live, options["air_offset"], exposure.follows_drift)
        probes = [probe - self._air for probe in probes]
        _warn_if_negative(probes)
        self.probes = [self._in_all_views(probe) for probe in probes]
        if self._ring_width:
            self.steps.append({"name": "rings", "width": self._ring_width})
        if self._hardening:
            self.steps.append({"name": "beam_hardening", "coefficients": self._hardening})
        if self.binning > 1:
            self.steps.append({"name": "binning", "factor": self.binning})

    def align(self, column: float, lean: Lean | None = None) -> None:
        """Tell it where the axis lies, and how to stand it upright if it is to do that."""
        self._exposure.axis, self._lean = column, lean
        self._probed = {at: own for at, own in self._probed.items() if not own[1].get("dead_bins")}

    def slices(self, rows: np.ndarray, views: np.ndarray) -> Iterator[Counted]:
        """Each row's finished rays in the chosen views, and the count of what it masked."""
        lean = self._lean
        needs = [lean.rows_for(row) if lean else range(row, row + 1) for row in rows.tolist()]
        last_use = {source: at for at, own in enumerate(needs) for source in own}
        coming = self._corrected(np.array(list(last_use)), views)
        held: dict[int, Counted] = {}
        for at, (row, needed) in enumerate(zip(rows.tolist(), needs, strict=True)):
            while not held.keys() >= {*needed}:
                index, own = next(coming)
                held[index] = own if self._is_live(own) else self._filled(index, own, views)
            rays, masked = held[min(needed, key=lambda own: abs(own - row))]
            if lean:
                rays = lean.upright(row, {source: held[source][0] for source in needed})
            held = {source: own for source, own in held.items() if last_use[source] > at}
            yield self._binned(rays), masked

    def joined_rows(self, rows: np.ndarray, views: np.ndarray) -> Iterator[Counted]:
        """As `slices`, for the rows of a cone's detector, which is binned both ways."""
        fine = (rows[:, None] * self.binning + np.arange(self.binning)).ravel()
        finished = self._corrected(fine[fine < self.rows], views)
        for _ in rows:
            group, counts = zip(*(own for _, own in islice(finished, self.binning)), strict=True)
            masked = {name: sum(count[name] for count in counts) for name in counts[0]}
            yield corrections.joined([*map(self._binned, group)], self.binning), masked

    def frames(self, rows: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Some views' line integrals as (views, rows, bins). A dead row copies a live one."""
        found = np.empty((len(views), len(rows), self._recording.data.shape[2]), np.float32)
        live = []
        for at, (index, row) in enumerate(zip(rows, self._raw(rows, views), strict=True)):
            if own := self._probed.get(index) if len(rows) <= len(self.probed) else None:
                found[:, at] = own[0].values[np.searchsorted(self.good_views, views)]
            else:
                found[:, at] = (own := self._exposure.rays(row, views))[0].values
            live += [at] * self._is_live(own)
        for at in set(range(len(rows))) - set(live) if live else ():
            found[:, at] = found[:, min(live, key=lambda other: abs(other - at))]
        return found

    def survey(self) -> tuple[np.ndarray, np.ndarray]:
        """The first good view's line integrals, and which pixels a few views show to be bad."""
        most_views = np.clip(
            _VALUES_PER_READ // self.rows // self._recording.data.shape[2] // 2, 16, 64
        )
        views = self.good_views[spread(len(self.good_views), most_views)]
        rows = (
            self._exposure.rays(row, views)[0] for row in self._raw(np.arange(self.rows), views)
        )
        lines = [(own.values[0].copy(), ~own.weights.any(0)) for own in rows]
        return np.array([line for line, _ in lines]), np.array([bad for _, bad in lines])

    def mean_view(self, rows: np.ndarray, views: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """A weighted mean of some views' line integrals, as (rows, bins), with no corrections."""
        return np.tensordot(shares, self.frames(rows, views), 1)

    def _raw(self, rows: np.ndarray, views: np.ndarray) -> Iterator[Row]:
        """Each row of every stack that the recording has."""
        names = ("data", "flats", "darks", "weights")
        stacks = {name: stack for name in names if (stack := getattr(self._recording, name))}
        stacks |= {name: stacks[name].frames(views) for name in stacks.keys() & {"data", "weights"}}
        row_size = sum(stack.shape[0] * stack.shape[2] for stack in stacks.values())
        count = max(1, _VALUES_PER_READ // row_size)
        for start in range(0, len(rows), count):
            group = rows[start : start + count]
            read = {name: stack.rows(group) for name, stack in stacks.items()}
            for at in range(len(group)):
                yield {name: np.array(read[name][at], float, order="C") for name in read}

    def _corrected(self, rows: np.ndarray, views: np.ndarray) -> Iterator[tuple[int, Counted]]:
        """The steps that need no other row."""
        lit, every = views[np.isin(views, self.good_views)], np.arange(len(self._angles))
        for index, row in zip(rows.tolist(), self._raw(rows, every), strict=True):
            is_masked = self._exposure.masks_pixels & (np.isfinite(row["data"]).mean(0) <= 0.5)
            _refuse_non_finite(np.where(is_masked, 0, row["data"][lit]), index, self._numbers[lit])
            rays, masked = self._probed.get(index) or self._measured(row, index)
            rays = SliceRays(rays.values - self._air, rays.weights)
            if self._ring_width:
                rays = corrections.without_rings(rays, self._ring_width)
            rays = SliceRays(*(self._in_all_views(part)[views] for part in rays))
            if self._hardening:
                rays = corrections.linearised(rays, self._hardening)
            yield index, (rays, masked)

    def _binned(self, rays: SliceRays) -> SliceRays:
        return corrections.binned(rays, self.binning) if self.binning > 1 else rays

    def _in_all_views(self, values: np.ndarray) -> np.ndarray:
        """The good views' values in their places, and 0 in the others."""
        if len(values) == len(self._angles):
            return values
        placed = np.zeros((len(self._angles), values.shape[1]))
        placed[self.good_views] = values
        return placed

    def _measured(self, row: Row, index: int) -> Counted:
        """One row's line integrals in the good views, with all that is unusable masked."""
        good = self.good_views if len(self.good_views) < len(self._angles) else slice(None)
        row = {name: row[name][good] if name in ("data", "weights") else row[name] for name in row}
        rays, masked = self._exposure.rays(row, self.good_views)
        self._warn_of_losses((rays, masked), index)
        if self._exposure.masks_zingers:
            rays, found = zingers.without_zingers(rays, self._angles[good])
            masked["zingers"] += found
        return rays, masked

    def _is_live(self, row: Counted) -> bool:
        return row[1].get("dead_bins", 0) < self._recording.data.shape[2]

    @cached_property
    def _dead_rows(self) -> np.ndarray:
        """As a mask. A few views of all rows are read for it, so only once a dead row is met."""
        views = self.good_views[spread_rows(len(self.good_views), _GLIMPSED_VIEWS)]
        rows = self._raw(np.arange(self.rows), views)
        return np.array([not self._is_live(self._exposure.rays(row, views)) for row in rows])

    def _filled(self, index: int, dead: Counted, views: np.ndarray) -> Counted:
        """No other row's rays cross a parallel or fan slice, so a narrow gap is interpolated."""
        live = np.flatnonzero(~self._dead_rows)
        ends = np.concatenate([live[live < index][-1:], live[live > index][:1]])
        if len(ends) < 2 or np.ptp(ends) > _WIDEST_GAP + 1 or not self._exposure.masks_pixels:
            return dead
        below, above = (rays for _, (rays, _) in self._corrected(ends, views))
        return between(below, above, (index - ends[0]) / np.ptp(ends)), dead[1]

    def _warn_of_losses(self, row: Counted, index: int) -> None:
        (views, bins), masked = row[0].values.shape, row[1]
        dead, starved = masked.get("dead_bins", 0), masked.get("starved_rays", 0)
        if dead == bins and 0 < self._dead_rows.sum() < len(self._dead_rows):
            kind = "rows"
            message = (
                f"Detector rows {_spans(self._dead_rows)} are dead, stuck or unlit, and are left "
                "out. In a parallel or fan beam, a narrow gap's slices are interpolated."
            )
        elif (share := (dead + starved / views) / bins) > _MOST_UNUSABLE:
            kind = "rays"
            message = (
                f"{share:.0%} of the rays of detector row {index} are unusable: {starved:,} are "
                f"starved (no brighter than the darks), and {dead:,} bins are dead, stuck or in "
                "an unlit border. If the detector is sound, check flats= and darks=."
            )
        else:
            return
        if kind not in self._told:
            self._told.add(kind)
            warnings.warn(message, stacklevel=2)

    def _plan_air(self, probes: list[np.ndarray], asked: Any, follows_drift: bool) -> np.ndarray:
        """What to subtract from each good view, as a column."""
        drift, usual = beam.drift_and_air(probes) if follows_drift else (None, None)
        air = np.zeros((len(self.good_views), 1)) if drift is None else drift[:, None]
        if follows_drift:
            source = "estimated" if usual is not None else _NO_AIR
            self.steps.append({"name": "drift", "range": float(np.ptp(air)), "source": source})
        if asked is False:
            return air
        if asked is None or asked is True:
            levelled = [probe - air for probe in probes]
            level, source = corrections.air_level(levelled), "estimated"
            if level is None and usual is not None and usual > _LEAST_HIGH_AIR:
                level = usual
            rises = bool(level and level > _LEAST_HIGH_AIR) and corrections.rises_from_the_edges(
                levelled
            )
            if level is None:
                source = _NO_AIR
            elif rises:
                level, source = None, "not determined: the edges slope, as in a bath or a wide tube"
            elif self._exposure.are_counts and abs(level) > (
                _UNSURE_AIR if rises is None else _MOST_AIR
            ):
                warnings.warn(
                    f"Air is {np.exp(-level):.3g} times as bright as the flats say, which is "
                    "corrected. If the detector's edges see no air, as in a bath, give "
                    "air_offset=false.",
                    stacklevel=2,
                )
        else:
            level, source = finite("air_offset", asked), "given"
        self.steps.append({"name": "air_offset", "value": level or 0.0, "source": source})
        return air + (level or 0.0)


def spread_rows(rows: int, count: int) -> np.ndarray:
    return np.unique(((np.arange(count) + 0.5) * rows / count).astype(int))


def _with_air_beyond(rays: SliceRays) -> np.ndarray:
    """The estimates look for air at the edges, so a masked border mirrors the bins beside it."""
    if not len(lit := np.flatnonzero(rays.weights.any(0))):
        return rays.values
    borders = lit[0], rays.values.shape[1] - 1 - lit[-1]
    return np.pad(rays.values[:, lit[0] : lit[-1] + 1], ((0, 0), borders), "symmetric")


def _spans(mask: np.ndarray) -> str:
    starts, stops = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).T
    named = [f"{a} to {b - 1}" if b > a + 1 else str(a) for a, b in zip(starts, stops, strict=True)]
    return ", ".join(named[:8]) + ", ..." * (len(named) > 8)


def _warn_if_negative(probes: Sequence[np.ndarray]) -> None:
    values = np.array([probe[:: 1 + len(probe) // _JUDGED_VIEWS] for probe in probes])
    mean = values.mean()
    if mean < -np.abs(values).mean() / 3 and mean < -5 * values.std() / np.sqrt(values.size):
        warnings.warn(
            f"The line integrals are mostly negative ({mean:.3g} on average), but attenuation is "
            "positive. Their sign may be wrong (they are -log of the transmission), or else the "
            "flats or air_offset=.",
            stacklevel=2,
        )


def _refuse_non_finite(data: np.ndarray, row: int, views: np.ndarray) -> None:
    if len(bad := np.argwhere(~np.isfinite(data))):
        raise ScanError(
            f"The scan is NaN or infinite at {len(bad)} place(s) of slice {row}, first at view "
            f"{views[bad[0, 0]]}, bin {bad[0, 1]}. Repair them, or leave them out with views= "
            "or slices=."
        )


def _ring_width(rings: Any, bins: int) -> int:
    if isinstance(rings, bool):
        return _RING_WIDTH * rings
    if (width := whole("rings", rings, least=3)) > max(bins, _RING_WIDTH):
        raise ValueError(
            f"rings={width} is wider than the detector's {bins} bins. It is the width of the "
            f"stripe filter; rings=true takes {_RING_WIDTH}."
        )
    return width


def _coefficients(given: Any) -> list[float]:
    if given is not None and np.ndim(given) != 1:
        raise ValueError(f"beam_hardening must list coefficients such as [1,0.1], got {given!r}")
    return [] if given is None else [finite("beam_hardening", value) for value in given]
