"""The steps from a recording to line integrals, with what they estimate once for the scan."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from qct_torch import memory
from qct_torch.checks import finite, flag, one_of, whole
from qct_torch.scans import beam, corrections, intensities, zingers
from qct_torch.scans.formats.recording import Recording, ScanError
from qct_torch.scans.intensities import SliceRays

_PROBES = 5
_JUDGED_BINS = 512
_JUDGED_VIEWS = 256
_RING_WIDTH = 11
_MOST_UNUSABLE = 0.1  # of a slice's rays
_MOST_AIR = 0.7  # half the beam, or twice
_LEAST_HIGH_AIR = 0.02
_NO_AIR = "left: the detector's edges show no air"
_VALUES_PER_READ = 2**25
_WORKING_BYTES = 120  # a ray of the slice in hand, and of the probes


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
        views, rows, bins = recording.data.shape
        self.binning = whole("binning", options["binning"], most=bins)
        self._ring_width = _ring_width(options["rings"], bins)
        self._hardening = _coefficients(options["beam_hardening"])
        self._masks_zingers, drops_blanks, follows_drift = (
            flag(key, options[key]) and recording.defaults.get(key, True)
            for key in ("zingers", "blank_frames", "drift")
        )
        cure = "Crop or bin the scan before saving it."
        memory.require(_WORKING_BYTES * views * bins, f"A sinogram of shape {(views, bins)}", cure)
        self._angles = np.array(angles) if len(angles) else np.arange(views) * 2 * np.pi / views
        self._numbers = np.arange(views) if numbers is None else numbers
        self.probed = probed = spread_rows(rows, _PROBES) if probed is None else probed
        raw = list(self._raw(probed))
        sample = np.array([row["data"] for row in raw], np.float32)
        sample[~np.isfinite(sample)] = 0
        glimpse = sample[..., :: 1 + bins // _JUDGED_BINS]

        self.steps: list[dict[str, Any]] = []
        self.good_views = np.arange(views)
        if drops_blanks:
            self._set_placeholders_aside(raw, glimpse, options)
        self._signal = self._choose_signal(options["signal"], sample, drops_blanks, follows_drift)
        if drops_blanks:
            self._drop_blank_frames(raw, glimpse)
        self._open_beam = 1.0
        if self._signal != "line_integrals":
            self._plan_logarithm(sample[:, self.good_views])
        asked = options["ray_weights"]
        by_default = self._signal != "line_integrals"
        self._by_intensity = by_default if asked is None else flag("ray_weights", asked)
        if self._by_intensity:
            self.steps.append({"name": "ray_weights", "proportional_to": "intensity"})

        self._has_warned_of_losses = False
        self._probed = {at: self._measured(row, at) for at, row in zip(probed, raw, strict=True)}
        hits = sum(masked.get("zingers", 0) for _, masked in self._probed.values())
        if self._masks_zingers:
            self.steps.append({"name": "zingers", "found": hits, "slices_probed": len(probed)})
        self.has_weights = by_default or self._by_intensity or bool(recording.weights or hits)
        probes = [rays.values for rays, _ in self._probed.values()]
        self._air = self._plan_air(probes, options["air_offset"], follows_drift)
        probes = [probe - self._air for probe in probes]
        _warn_if_negative(probes)
        self.probes = [self._in_all_views(probe) for probe in probes]
        if self._ring_width:
            self.steps.append({"name": "rings", "width": self._ring_width})
        if self._hardening:
            self.steps.append({"name": "beam_hardening", "coefficients": self._hardening})
        if self.binning > 1:
            self.steps.append({"name": "binning", "factor": self.binning})

    def slices(
        self, rows: np.ndarray, views: np.ndarray
    ) -> Iterator[tuple[SliceRays, dict[str, int]]]:
        """Each row's finished rays in the chosen views, and the count of what it masked."""
        for index, row in zip(rows, self._raw(rows), strict=True):
            lit = views[np.isin(views, self.good_views)]
            _refuse_non_finite(row["data"][lit], index, self._numbers[lit])
            rays, masked = self._probed.get(index) or self._measured(row, index)
            rays = SliceRays(rays.values - self._air, rays.weights)
            if self._ring_width:
                rays = corrections.without_rings(rays, self._ring_width)
            rays = SliceRays(*(self._in_all_views(part)[views] for part in rays))
            if self._hardening:
                rays = corrections.linearised(rays, self._hardening)
            if self.binning > 1:
                rays = corrections.binned(rays, self.binning)
            yield rays, masked

    def joined_rows(
        self, rows: np.ndarray, views: np.ndarray
    ) -> Iterator[tuple[SliceRays, dict[str, int]]]:
        """As `slices`, for the rows of a detector that is binned both ways."""
        fine = (rows[:, None] * self.binning + np.arange(self.binning)).ravel()
        finished = self.slices(fine[fine < self._recording.data.shape[1]], views)
        for _ in rows:
            group, counts = zip(*islice(finished, self.binning), strict=True)
            masked = {name: sum(count[name] for count in counts) for name in counts[0]}
            yield corrections.joined(group, self.binning), masked

    def mean_view(self, rows: np.ndarray, views: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """A weighted mean of some views' line integrals, as (rows, bins), with no corrections."""
        stacks = {name: getattr(self._recording, name) for name in ("flats", "darks")}
        fields = {name: np.median(stack.rows(rows), 1) for name, stack in stacks.items() if stack}
        data = self._recording.data.take(views, rows)
        measured = (
            self._line_integrals({"data": data[:, at]} | {key: fields[key][at] for key in fields})
            for at in range(len(rows))
        )
        return np.array([shares @ rays.values for rays, _ in measured])

    def _raw(self, rows: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
        """Each row of every stack that the recording has, as (frames, bins)."""
        names = ("data", "flats", "darks", "weights")
        stacks = {name: stack for name in names if (stack := getattr(self._recording, name))}
        row_size = sum(stack.shape[0] * stack.shape[2] for stack in stacks.values())
        count = max(1, _VALUES_PER_READ // row_size)
        for start in range(0, len(rows), count):
            group = rows[start : start + count]
            read = {name: stack.rows(group) for name, stack in stacks.items()}
            for at in range(len(group)):
                yield {name: np.array(read[name][at], float, order="C") for name in read}

    def _in_all_views(self, values: np.ndarray) -> np.ndarray:
        """The good views' values in their places, and 0 in the others."""
        if len(values) == len(self._angles):
            return values
        placed = np.zeros((len(self._angles), values.shape[1]))
        placed[self.good_views] = values
        return placed

    def _measured(
        self, row: Mapping[str, np.ndarray], index: int
    ) -> tuple[SliceRays, dict[str, int]]:
        """One row's line integrals in the good views, with all that is unusable masked."""
        good = self.good_views if len(self.good_views) < len(self._angles) else slice(None)
        row = {name: row[name][good] if name in ("data", "weights") else row[name] for name in row}
        hits = 0
        for name in row.keys() & {"flats", "darks"}:
            if self._masks_zingers:
                row[name], found = zingers.field_mean(row[name], row["data"])
                hits += found
            else:
                row[name] = row[name].mean(0)
        rays, masked = self._line_integrals(row)
        self._warn_of_losses(masked, rays.values.shape, index)
        if self._masks_zingers:
            rays, found = zingers.without_zingers(rays, self._angles[good])
            masked["zingers"] = hits + found
        return rays, masked

    def _warn_of_losses(self, masked: Mapping[str, int], shape: Sequence[int], row: int) -> None:
        dead, starved = masked.get("dead_bins", 0), masked.get("starved_rays", 0)
        share = (dead + starved / shape[0]) / shape[1]
        if share > _MOST_UNUSABLE and not self._has_warned_of_losses:
            self._has_warned_of_losses = True
            warnings.warn(
                f"{share:.0%} of the rays of slice {row} are unusable: {starved:,} are starved (no "
                f"brighter than the darks), and {dead:,} bins are dead (no beam in the flats). "
                "Check flats= and darks=.",
                stacklevel=2,
            )

    def _line_integrals(self, row: Mapping[str, np.ndarray]) -> tuple[SliceRays, dict[str, int]]:
        data = row["data"]
        masked: dict[str, int] = {}
        if self._signal == "line_integrals":
            rays = intensities.bridged(SliceRays(data, np.isfinite(data).astype(float)))
            if self._by_intensity:
                rays = SliceRays(rays.values, rays.weights * np.exp(-rays.values.clip(min=0)))
        else:
            level = np.ones(data.shape[1])
            flat = row.get("flats", self._open_beam * level)
            dark = row.get("darks", 0 * level)
            rays, masked = intensities.logarithm(data, flat, dark)
            if not self._by_intensity:
                rays = SliceRays(rays.values, np.sign(rays.weights))
        if "weights" not in row:
            return rays, masked
        if not (np.isfinite(row["weights"]) & (row["weights"] >= 0)).all():
            raise ScanError("The scan's weights must be finite and at least 0")
        return SliceRays(rays.values, rays.weights * row["weights"]), masked

    def _set_placeholders_aside(
        self, raw: list[dict[str, np.ndarray]], sample: np.ndarray, options: Mapping[str, Any]
    ) -> None:
        names = [name for name in ("flats", "darks") if name in raw[0] and options[name] is None]
        fields = {name: np.array([row[name] for row in raw]) for name in names}
        aside = [name for name in names if intensities.is_placeholder(name, fields[name], sample)]
        if aside == ["flats"] and "darks" in fields and not fields["darks"].any():
            aside.append("darks")  # or they would pass for proof that the data are counts
        if not aside:
            return
        unset: dict[str, Any] = dict.fromkeys(aside)
        self._recording = replace(self._recording, **unset)
        raw[:] = [{name: row[name] for name in row if name not in aside} for row in raw]
        self.steps.append({"name": "placeholders", "set_aside": aside})
        held = " and ".join(f"{name} hold only {fields[name].flat[0]:g}" for name in aside)
        warnings.warn(
            f"The scan's {held}, so they are set aside as placeholders. "
            f"Give {aside[0]}= if real ones exist.",
            stacklevel=2,
        )

    def _drop_blank_frames(self, raw: list[dict[str, np.ndarray]], glimpse: np.ndarray) -> None:
        is_logarithm = self._signal == "line_integrals"
        if "darks" in raw[0] and not is_logarithm:
            glimpse = (
                glimpse - np.nan_to_num([np.median(row["darks"]) for row in raw])[:, None, None]
            )
        blank = beam.blank_views(glimpse, is_logarithm)
        self.good_views = np.flatnonzero(~blank)
        self.steps.append({"name": "blank_frames", "left_out": self._numbers[blank].tolist()})
        if blank.any():
            warnings.warn(
                f"{blank.sum()} of {len(blank)} frames show no beam and are left out, the first at "
                f"view {self._numbers[blank][0]}. blank_frames=false keeps them.",
                stacklevel=2,
            )

    def _choose_signal(
        self, stated: Any, sample: np.ndarray, may_be_blank: bool, may_drift: bool
    ) -> str:
        recording = self._recording
        if stated is not None:
            return one_of("signal", stated, intensities.SIGNALS)
        if recording.flats or recording.darks:
            return "counts"
        sample = sample[:, :: 1 + sample.shape[1] // _JUDGED_VIEWS] if may_drift else sample
        if may_be_blank and (shown := ~beam.featureless(sample)).mean() > 0.1:
            sample = sample[:, shown]
        signal = (intensities.guess_uneven_signal if may_drift else intensities.guess_signal)(
            sample
        )
        if signal is None and recording.usual_order == "projections":
            raise ScanError(
                "The scan has no flats, and no air at its edges tells what its values are. "
                "Give flats=, signal=transmission or signal=line_integrals."
            )
        if signal in (None, "line_integrals") and intensities.could_be_counts(sample):
            warnings.warn(
                f"The scan's values reach {sample.max():g} and show no air, and are taken as line "
                "integrals. If they are counts, give flats= or signal=counts.",
                stacklevel=2,
            )
        signal = signal or "line_integrals"
        self.steps.append({"name": "signal", "taken_as": signal})
        return signal

    def _plan_logarithm(self, sample: np.ndarray) -> None:
        flats, darks = self._recording.flats, self._recording.darks
        if self._signal == "counts":
            frames = {"flats": flats.shape[0] if flats else 0}
            frames["darks"] = darks.shape[0] if darks else 0
            self.steps.append({"name": "flat_field", **frames})
            if not flats:
                self._open_beam = self.steps[-1]["open_beam"] = intensities.open_beam(sample)
                warnings.warn(
                    f"The scan has no flats, so the {self._open_beam:g} counts at the detector's "
                    "edge stand for the open beam. Give flats=, or signal=line_integrals if the "
                    "values are not counts.",
                    stacklevel=2,
                )
        self.steps.append({"name": "logarithm"})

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
            level, source = corrections.air_level([probe - air for probe in probes]), "estimated"
            if level is None and usual is not None and usual > _LEAST_HIGH_AIR:
                level = usual
            if level is None:
                source = _NO_AIR
            elif abs(level) > _MOST_AIR and self._signal != "line_integrals":
                warnings.warn(
                    f"Air is {np.exp(-level):.3g} times as bright as the flats say, which is "
                    "corrected. If the detector's edges see no air, give air_offset=false.",
                    stacklevel=2,
                )
        else:
            level, source = finite("air_offset", asked), "given"
        self.steps.append({"name": "air_offset", "value": level or 0.0, "source": source})
        return air + (level or 0.0)


def spread_rows(rows: int, count: int) -> np.ndarray:
    return np.unique(((np.arange(count) + 0.5) * rows / count).astype(int))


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
