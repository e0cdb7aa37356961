"""Draw the manual's pictures: python docs/pictures.py [NAME ...]. The walnut needs QCT_DATA."""

import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Polygon, Rectangle
from PIL import Image
from torch import Tensor

import qct_torch as qct
from qct_torch.cli import main
from qct_torch.data import Case, simulate

HERE = Path(__file__).parent
FLAWS = "spectrum", "scatter", "detector_blur", "crosstalk", "ring_gains", "wobble"
Panels = dict[str, Tensor]


def scanned(image: str = "abdomen", **keys: Any) -> Case:
    usual = (
        {"size": 192, "views": 300, "photons": 1e6} | dict.fromkeys(FLAWS, 0) | {"spectrum": None}
    )
    return simulate(image, "scanner", **usual | keys)


def image_of(case: Case, method: str = "fbp", wrong: Any = None, **options: Any) -> Tensor:
    A = qct.Projector(replace(case.projector.geometry, **wrong or {}), "strip")
    return qct.reconstruct(case.sinogram, A, method, weights=case.weights, **options).image


def calibrated(title: str, **flaws: Any) -> Panels:
    case = scanned(**flaws)
    return {title: image_of(case), "calibrate=true": image_of(case, calibrate=True)}


def centre() -> Panels:
    case = scanned(beam="parallel", offset=3.0)
    return {"offset=0": image_of(case, wrong={"offset": 0}), "offset=3": image_of(case)}


def direction() -> Panels:
    case = scanned()
    negated = {"angles": -np.array(case.projector.geometry.angles)}
    return {"arc=-360": image_of(case, wrong=negated), "arc=360": image_of(case)}


def streaks() -> Panels:
    case = scanned(views=40)
    return {"FBP, 40 views": image_of(case), "method=qubo": image_of(case, "qubo")}


def wedge() -> Panels:
    case = scanned("binary", size=128, views=60, arc=70)
    return {"FBP, 70°": image_of(case), "materials=2": image_of(case, "qubo", materials=2)}


def truncation() -> Panels:
    case = scanned(bins=130)
    box = {"shape": (92, 92)}
    return {
        f"extend={on}".lower(): image_of(case, wrong=box | {"pixel_size": 1.4}, extend=on)
        for on in (False, True)
    }


def blur() -> Panels:
    case, part = scanned(detector_blur=1.3, views=120), np.s_[70:166, 48:144]
    return {f"blur={own}": image_of(case, "qubo", blur=own)[part] for own in (0, 1.3)}


def walnut() -> Panels:
    sys.path.append(str(HERE.parent / "benchmarks"))
    from real_scans import sparse_scan

    scan = sparse_scan("walnut", 4)
    return {
        "FBP, 30 views": scan.image("fbp", filter="hann"),
        "Tuned TV, 30 views": scan.tuned_tv()[0],
        "qct-torch, 30 views": scan.image(),
        "FBP, the other 90 views": scan.reference,
    }


def side_by_side(draw: Callable[[], Panels], path: Path) -> None:
    """All in the grey window of the last."""
    panels = draw()
    inches = max(2.6, len(last := [*panels.values()][-1]) / 100)
    figure = Figure((inches * len(panels), inches + 0.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image, "gray", vmin=0, vmax=float(last.quantile(0.995)))
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=100)


def geometry(path: Path) -> None:
    figure = Figure((10, 4.8), layout="constrained")
    above, face = figure.subplots(1, 2)

    def arrow(axes: Any, start: Any, end: Any, text: str, at: Any, style: str = "<->") -> None:
        axes.annotate("", end, start, arrowprops={"arrowstyle": style, "shrinkA": 0, "shrinkB": 0})
        axes.text(*at, text, ha="center", va="center")

    above.add_patch(Polygon([(0, -5), (-3.6, 3.4), (2.4, 3.4)], color="gold", alpha=0.3))
    above.add_patch(Rectangle((-1, -1), 2, 2, fill=False))
    above.add_patch(Rectangle((-1, 0.6), 0.4, 0.4, color="tab:blue"))
    above.add_patch(Arc((0, 0), 10, 10, theta1=-90, theta2=-74))
    for left in np.arange(-3.6, 2.3, 0.5):
        above.add_patch(Rectangle((left, 3.4), 0.5, 0.35, fill=False))
    above.plot([0, 0], [-5, 3.4], "k:", [0, 0], [-5, 0], "ko")
    arrow(above, (1.3, -4.83), (1.8, -4.67), "angles", (1.5, -5.3), "->")
    arrow(above, (3, -5), (3, 0), "source_distance", (4.9, -2.5))
    arrow(above, (3, 0), (3, 3.4), "detector_distance", (5, 1.7))
    arrow(above, (-0.6, 4.05), (0, 4.05), "offset", (-0.3, 4.5), "->")
    arrow(above, (1.9, 4.05), (2.4, 4.05), "bin_size", (2.2, 4.5))
    for x, y, text in (
        (-3.35, 4.1, "bin 0"),
        (-1, -5, "source"),
        (-2.5, 0.8, "pixel (0, 0)"),
        (0.5, -0.4, "axis"),
    ):
        above.text(x, y, text, ha="center", va="center")
    above.set(title="From above, at angle 0", xlim=(-4.4, 7), ylim=(-5.8, 5))

    face.add_patch(Rectangle((-4, -3), 8, 6, fill=False))
    face.add_patch(Rectangle((-4, -3), 0.5, 0.5, color="tab:blue"))
    face.plot([0.6, 1.95], [-3, 3], "k", [-4, 4], [1, 1], "k:", [1.5, 1.5], [1, 3], "k:")
    face.plot(0, 0, "k+")
    face.text(0, -0.3, "middle", ha="center")
    arrow(face, (0, 1), (1.5, 1), "offset", (0.75, 0.7), "->")
    arrow(face, (0, 0), (0, 1), "row_offset", (-1.05, 0.5), "->")
    arrow(face, (1.5, 2.7), (1.88, 2.7), "tilt", (2.35, 2.7), "->")
    arrow(face, (-4, -3.4), (-2.5, -3.4), "bins", (-1.95, -3.4), "->")
    arrow(face, (-4.4, -3), (-4.4, -1.5), "rows", (-4.55, -1.15), "->")
    face.text(0.95, -2.2, "rotation axis")
    face.text(-3.8, 1.45, "the orbit's plane")
    face.set(title="A cone's detector, as the source sees it", xlim=(-5.1, 4.3), ylim=(4.5, -4.4))
    for axes in (above, face):
        axes.set_aspect(1)
        axes.set_axis_off()
    figure.savefig(path, dpi=90)


def inspect(path: Path) -> None:
    case = simulate("phantom3d", "clinical", size=96, views=180, offset=2.0, noise=0.005)
    rays = case.sinogram.clone()
    rays[[30, 71, 72, 100], :, [60, 90, 90, 25]] = rays.max()
    keys = case.projector.geometry.to_dict()
    lengths = (f"{key}={keys[key]}" for key in ("bin_size", "source_distance", "detector_distance"))
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := f"{folder}/phantom.npy", 3 * rays / rays.max())
        assert main(["inspect", file, "beam=cone", "arc=360", *lengths, f"out={folder}/out"]) == 0
        with Image.open(f"{folder}/out/figure.png") as picture:
            picture.resize([side * 2 // 3 for side in picture.size], Image.Resampling.LANCZOS).save(
                path
            )


PAIRS: dict[str, Callable[[], Panels]] = {
    "rings": partial(calibrated, "Ring artefacts", ring_gains=0.01),
    "movement": partial(calibrated, "A wobbling stage", wobble=1.0),
    "hardening": partial(
        calibrated, "Cupping", spectrum=[[0.3, 2.5], [0.4, 0.8], [0.3, 0.3]], scatter=0.03
    ),
} | {draw.__name__: draw for draw in (centre, direction, streaks, wedge, truncation, blur, walnut)}
PICTURES: dict[str, Callable[[Path], None]] = {"geometry": geometry, "inspect": inspect}
PICTURES |= {name: partial(side_by_side, draw) for name, draw in PAIRS.items()}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the scans are spoilt on purpose
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name](path := HERE / "images" / f"{name}.png")
        with Image.open(path) as picture:
            small = picture.convert("L") if name in PAIRS else picture.convert("RGB").quantize(128)
        small.save(path, optimize=True)
