"""What a recording's values are, and the line integrals and weights that they give."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qct_torch.checks import flag, one_of
from qct_torch.scans import bad_pixels, beam, intensities, zingers
from qct_torch.scans.flat_sets import FlatSets, flat_sets
from qct_torch.scans.formats.recording import Recording, ScanError
from qct_torch.scans.intensities import SliceRays

_JUDGED_BINS = 512
_JUDGED_VIEWS = 256

# One detector row of "data", and of any of "flats", "darks" and "weights", as (frames, bins).
Row = dict[str, np.ndarray]


class Exposure:
    """Judged once, from a few `raw` rows. `numbers` are the views' places in the whole scan.

    Attributes:
        recording: Without placeholders for flats and darks.
        good_views: The indices of the views that had beam. The others must be left out.
        axis: The axis' column, once it is known.
    """

    def __init__(
        self, recording: Recording, options: Mapping[str, Any], raw: list[Row], numbers: np.ndarray
    ) -> None:
        self.recording, self._numbers, self.axis = recording, numbers, math.nan
        self.masks_zingers, drops_blanks, self.follows_drift, self.masks_pixels = (
            flag(key, options.get(key, True)) and recording.defaults.get(key, True)
            for key in ("zingers", "blank_frames", "drift", "bad_pixels")
        )
        sample = np.array([row["data"] for row in raw], np.float32)
        sample[~np.isfinite(sample)] = 0
        glimpse = sample[..., :: 1 + sample.shape[2] // _JUDGED_BINS]
        self.steps: list[dict[str, Any]] = []
        self.good_views = np.arange(len(numbers))
        if drops_blanks:
            self._set_placeholders_aside(raw, glimpse, options)
        self.signal = self._choose_signal(options["signal"], sample, drops_blanks)
        if drops_blanks:
            self._drop_blank_frames(raw, glimpse)
        self.are_counts = self.signal != "line_integrals"
        self._open_beam, self._light = 1.0, math.nan
        self._sets = FlatSets([np.arange(len(raw[0].get("flats", ())))], np.ones((1, 1)))
        if self.are_counts:
            self._plan_logarithm(raw, sample[:, self.good_views])
        asked = options["ray_weights"]
        self.by_intensity = self.are_counts if asked is None else flag("ray_weights", asked)
        if self.by_intensity:
            self.steps.append({"name": "ray_weights", "proportional_to": "intensity"})

    def rays(self, row: Row, views: np.ndarray) -> tuple[SliceRays, dict[str, int]]:
        """Of a row whose data and weights hold these `views`; and how much of it is masked."""
        data, hits = row["data"], 0

        def mean(frames: np.ndarray) -> np.ndarray:
            nonlocal hits
            level, found = zingers.field_mean(frames, data) if self.masks_zingers else (None, 0)
            hits += found
            return frames.mean(0) if level is None else level

        dark = mean(row["darks"]) if "darks" in row and self.are_counts else np.zeros(1)
        bad = self._bad_bins(data - dark, row.get("flats"))
        if self.are_counts:
            flat = np.array([[self._open_beam]])
            if "flats" in row:
                frames, shares = self._sets
                means = np.array([mean(row["flats"][own]) for own in frames])
                flat = shares[views] @ means if len(frames) > 1 else means
            rays, masked = intensities.logarithm(data, np.where(bad, np.nan, flat), dark)
            weights = rays.weights if self.by_intensity else np.sign(rays.weights)
        else:
            rays = intensities.bridged(SliceRays(data, (np.isfinite(data) & ~bad).astype(float)))
            weights = rays.weights * (np.exp(-rays.values.clip(min=0)) if self.by_intensity else 1)
            masked = {"dead_bins": int(bad.sum())} if self.masks_pixels else {}
        if not rays.weights.any():
            masked = dict.fromkeys(masked, 0) | {"dead_bins": len(bad)}
        if "weights" in row:
            if not (np.isfinite(row["weights"]) & (row["weights"] >= 0)).all():
                raise ScanError("The scan's weights must be finite and at least 0")
            weights = weights * row["weights"]
        return SliceRays(rays.values, weights), masked | (
            {"zingers": hits} if self.masks_zingers else {}
        )

    def _bad_bins(self, net: np.ndarray, flats: np.ndarray | None) -> np.ndarray:
        if not self.masks_pixels:
            return np.zeros(net.shape[1], bool)
        bad = bad_pixels.bad_bins(net, self.are_counts, self.axis)
        if self.are_counts and flats is not None:
            bad |= bad_pixels.clipped_bins(flats)
        return bad | (self.are_counts and bad_pixels.is_unlit(net[:, ~bad], self._light))

    def _set_placeholders_aside(
        self, raw: list[Row], sample: np.ndarray, options: Mapping[str, Any]
    ) -> None:
        names = [name for name in ("flats", "darks") if name in raw[0] and options[name] is None]
        fields = {name: np.array([row[name] for row in raw]) for name in names}
        aside = [name for name in names if intensities.is_placeholder(name, fields[name], sample)]
        if aside == ["flats"] and "darks" in fields and not fields["darks"].any():
            aside.append("darks")  # or they would pass for proof that the data are counts
        if not aside:
            return
        unset: dict[str, Any] = dict.fromkeys(aside)
        self.recording = replace(self.recording, **unset)
        raw[:] = [{name: row[name] for name in row if name not in aside} for row in raw]
        self.steps.append({"name": "placeholders", "set_aside": aside})
        held = " and ".join(f"{name} hold only {fields[name].flat[0]:g}" for name in aside)
        warnings.warn(
            f"The scan's {held}, so they are set aside as placeholders. "
            f"Give {aside[0]}= if real ones exist.",
            stacklevel=2,
        )

    def _drop_blank_frames(self, raw: list[Row], glimpse: np.ndarray) -> None:
        is_logarithm = self.signal == "line_integrals"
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

    def _choose_signal(self, stated: Any, sample: np.ndarray, may_be_blank: bool) -> str:
        recording, may_drift = self.recording, self.follows_drift
        if stated is not None:
            return one_of("signal", stated, intensities.SIGNALS)
        if recording.flats or recording.darks:
            return "counts"
        sample = sample[:, :: 1 + sample.shape[1] // _JUDGED_VIEWS] if may_drift else sample
        if may_be_blank and (shown := ~beam.featureless(sample)).mean() > 0.1:
            sample = sample[:, shown]
        guess = intensities.guess_uneven_signal if may_drift else intensities.guess_signal
        signal = guess(sample)
        if self.masks_pixels and signal in (None, "line_integrals"):
            mended, is_lit_within = bad_pixels.mended(sample)
            if is_lit_within and (lit := guess(mended)) in ("counts", "transmission"):
                signal = lit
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

    def _plan_logarithm(self, raw: list[Row], sample: np.ndarray) -> None:
        flats, darks = self.recording.flats, self.recording.darks
        some = sample[:, :: 1 + sample.shape[1] // _JUDGED_VIEWS]
        dark = np.nan_to_num([np.median(row.get("darks", [[0]]), axis=0) for row in raw])[:, None]
        fields = np.array([row["flats"] for row in raw]) if flats else None
        if self.masks_pixels:
            self._warn_of_saturation(some, fields, raw[0].get("darks"))
            net = bad_pixels.mended(some - dark)[0]
            if len(varied := net[np.ptp(net, axis=1).any(1)]) and bad_pixels.is_noisy(varied):
                self._light = float(np.percentile(varied, 90, axis=(1, 2)).max())
        if self.signal == "counts":
            frames = {"flats": flats.shape[0] if flats else 0}
            frames["darks"] = darks.shape[0] if darks else 0
            self.steps.append({"name": "flat_field", **frames})
            if fields is None:
                lit = [row for row in sample if not bad_pixels.is_unlit(row, self._light)]
                own = bad_pixels.mended(np.array(lit))[0] if lit and self.masks_pixels else sample
                self._open_beam = self.steps[-1]["open_beam"] = intensities.open_beam(own)
                warnings.warn(
                    f"The scan has no flats, so the {self._open_beam:g} counts at the detector's "
                    "edge stand for the open beam. Give flats=, or signal=line_integrals if the "
                    "values are not counts.",
                    stacklevel=2,
                )
            elif self.follows_drift:
                self._plan_flats(fields - dark, sample - dark)
        self.steps.append({"name": "logarithm"})

    def _plan_flats(self, flats: np.ndarray, data: np.ndarray) -> None:
        last = max(1, self.recording.present.sum() - 1, self._numbers[-1])
        times = (self.recording.flat_times - 0.5).clip(0, last) / last
        frames, shares = flat_sets(flats, data, times, self._numbers[self.good_views] / last)
        if len(frames) > 1:
            self._sets = FlatSets(frames, np.zeros((len(self._numbers), len(frames))))
            self._sets.shares[self.good_views] = shares
            self.steps[-1]["interpolated_sets"] = len(frames)

    def _warn_of_saturation(self, data: np.ndarray, flats: Any, darks: Any) -> None:
        for name, frames in (("projections", data), ("flats", flats)):
            if frames is not None and (level := bad_pixels.clipping_level(frames, darks)):
                share = float((frames == level).mean())
                self.steps.append({"name": "saturation", "level": level, f"share_of_{name}": share})
                warnings.warn(
                    f"The counts are saturated: {share:.0%} of the {name}' pixels hold {level:g}. "
                    "The object's outer layer is lost and all values are too low, unless flats= "
                    "gives the true open beam. Scan again with a shorter exposure.",
                    stacklevel=2,
                )
                return
