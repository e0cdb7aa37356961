"""The figure of what a calibration found."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qct_torch.calibration.corrections import Curve


def calibration_figure(found: Mapping[str, Mapping[str, Any]]) -> Figure:
    """From `Reconstruction.calibration` of one scan, or that entry of `run.json`."""
    figure = Figure((13, 3.6), layout="constrained")
    shifts, rings, hardening = panels = figure.subplots(1, 3)
    shifts.set(title="Shifts", xlabel="View", ylabel="Detector pixels")
    rings.set(title="Ring gains", xlabel="Detector bin", ylabel="Added to the line integral")
    hardening.set(title="Beam hardening", xlabel="Measured line integral", ylabel="Corrected")
    kept = {name: own for name, own in found.items() if own["kept"]}
    if "shifts" in kept:
        for axis in ("bins", "rows"):
            if any(line := kept["shifts"][axis]):
                shifts.plot(line, ".-", lw=0.8, ms=3, label=f"Along the {axis}")
        shifts.legend()
    if "rings" in kept:
        rings.plot(kept["rings"]["offsets"], lw=0.8)
        for place in kept["rings"].get("left_out", ()):
            line = rings.axvline(place, color="tab:red", lw=0.8)
            rings.legend([line], ["Erratic, and left out"])
        rings.set_title(f"Ring gains in detector row {kept['rings']['row']}")
    if own := kept.get("hardening"):
        measured = np.linspace(0, own["largest"])
        hardening.plot(measured, Curve(own["coefficients"], own["largest"])(measured)[0])
        hardening.plot(measured, measured, ":", color="grey")
    for axes, name in zip(panels, ("shifts", "rings", "hardening"), strict=True):
        if name not in kept:
            reason = found[name]["reason"] if name in found else "it was not asked for"
            text = f"Not corrected, since\n{reason}".replace(": ", ":\n")
            axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
    if "scatter" in kept:
        hardening.set_title(f"Beam hardening, after {kept['scatter']['share']:.1%} of scatter")
    return figure
