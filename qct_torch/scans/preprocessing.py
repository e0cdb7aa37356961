"""The steps from a recording to line integrals, with what they estimate once for the scan."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qct_torch import memory
from qct_torch.checks import finite, flag, one_of, whole
from qct_torch.scans import corrections, intensities
from qct_torch.scans.formats.recording import Recording, ScanError
from qct_torch.scans.intensities import SliceRays

_PROBES = 5
_RING_WIDTH = 11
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

    def __init__(self, recording: Recording, options: Mapping[str, Any]) -> None:
        self._recording = recording
        views, rows, bins = recording.data.shape
        self.binning = whole("binning", options["binning"], most=bins)
        self._ring_width = _ring_width(options["rings"])
        self._hardening = _coefficients(options["beam_hardening"])
        cure = "Crop or bin the scan before saving it."
        memory.require(_WORKING_BYTES * views * bins, f"A sinogram of shape {(views, bins)}", cure)
        probed = np.unique(((np.arange(_PROBES) + 0.5) * rows / _PROBES).astype(int))
        raw = list(self._raw(probed))
        sample = np.nan_to_num([row["data"] for row in raw], nan=0, posinf=0, neginf=0)

        self.steps: list[dict[str, Any]] = []
        self._signal = self._choose_signal(options["signal"], sample)
        self._open_beam = 1.0
        if self._signal != "line_integrals":
            self._plan_logarithm(sample)
        asked = options["ray_weights"]
        by_default = self._signal != "line_integrals"
        self._by_intensity = by_default if asked is None else flag("ray_weights", asked)
        self.has_weights = by_default or self._by_intensity or recording.weights is not None
        if self._by_intensity:
            self.steps.append({"name": "ray_weights", "proportional_to": "intensity"})

        self.good_views = np.arange(views)
        self.probes = [self._line_integrals(row)[0].values for row in raw]
        self._air = self._choose_air(options["air_offset"])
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
            _refuse_non_finite(row["data"], index, views)
            rays, masked = self._line_integrals(row)
            rays = SliceRays(rays.values - self._air, rays.weights)
            if self._ring_width:
                rays = corrections.without_rings(rays, self._ring_width)
            rays = SliceRays(rays.values[views], rays.weights[views])
            if self._hardening:
                rays = corrections.linearised(rays, self._hardening)
            if self.binning > 1:
                rays = corrections.binned(rays, self.binning)
            yield rays, masked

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

    def _line_integrals(self, row: Mapping[str, np.ndarray]) -> tuple[SliceRays, dict[str, int]]:
        data = row["data"]
        masked: dict[str, int] = {}
        if self._signal == "line_integrals":
            rays = intensities.bridged(SliceRays(data, np.isfinite(data).astype(float)))
            if self._by_intensity:
                rays = SliceRays(rays.values, rays.weights * np.exp(-rays.values.clip(min=0)))
        else:
            level = np.ones(data.shape[1])
            flat = row["flats"].mean(0) if "flats" in row else self._open_beam * level
            dark = row["darks"].mean(0) if "darks" in row else 0 * level
            rays, masked = intensities.logarithm(data, flat, dark)
            if not self._by_intensity:
                rays = SliceRays(rays.values, np.sign(rays.weights))
        if "weights" not in row:
            return rays, masked
        if not (np.isfinite(row["weights"]) & (row["weights"] >= 0)).all():
            raise ScanError("The scan's weights must be finite and at least 0")
        return SliceRays(rays.values, rays.weights * row["weights"]), masked

    def _choose_signal(self, stated: Any, sample: np.ndarray) -> str:
        recording = self._recording
        if stated is not None:
            return one_of("signal", stated, intensities.SIGNALS)
        if recording.flats or recording.darks:
            return "counts"
        signal = intensities.guess_signal(sample)
        if signal is None and recording.usual_order == "projections":
            raise ScanError(
                "The scan has no flats, and no air at its edges tells what its values are. "
                "Give flats=, signal=transmission or signal=line_integrals."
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

    def _choose_air(self, asked: Any) -> float:
        if asked is False:
            return 0.0
        is_estimated = asked is None or asked is True
        level = corrections.air_level(self.probes) if is_estimated else finite("air_offset", asked)
        source = "estimated" if is_estimated else "given"
        if level is None:
            source = "left: the detector's edges show no air"
        self.steps.append({"name": "air_offset", "value": level or 0.0, "source": source})
        return level or 0.0


def _refuse_non_finite(data: np.ndarray, row: int, views: np.ndarray) -> None:
    if len(bad := np.argwhere(~np.isfinite(data[views]))):
        raise ScanError(
            f"The scan is NaN or infinite at {len(bad)} place(s) of slice {row}, first at view "
            f"{views[bad[0, 0]]}, bin {bad[0, 1]}. Repair them, or leave them out with views= "
            "or slices=."
        )


def _ring_width(rings: Any) -> int:
    return _RING_WIDTH * rings if isinstance(rings, bool) else whole("rings", rings, least=3)


def _coefficients(given: Any) -> list[float]:
    if given is not None and np.ndim(given) != 1:
        raise ValueError(f"beam_hardening must list coefficients such as [1,0.1], got {given!r}")
    return [] if given is None else [finite("beam_hardening", value) for value in given]
