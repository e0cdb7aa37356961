"""Our own projector on the CPU, which computes each footprint when it needs it."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from qct_torch.geometry import Geometry
from qct_torch.kernels.columns import TILE_SIDE, frames_for, tile_boxes
from qct_torch.kernels.footprints import BLOCK, Footprints
from qct_torch.kernels.simd import QUAD
from qct_torch.kernels.tile_kernels import list_columns
from qct_torch.operators.tiled import Tiled


class Native(Tiled):
    @cached_property
    def tiles(self) -> Footprints:
        return footprints(self.geometry, self.kernel)

    def columns(self, pixels: np.ndarray) -> Any:
        from scipy import sparse

        source = self.tiles
        side, (rows, cols) = source.boxes[0, 2:].max(), np.divmod(pixels, source.cols)
        tiles = rows // side * -(-source.cols // side) + cols // side
        order = np.argsort(tiles, kind="stable")
        places = (rows % side << 16 | cols % side)[order]
        most = len(pixels) * len(source.sines) * source.most_runs * QUAD
        parts = np.empty(most, np.float32), np.empty(most, int), np.zeros(len(pixels) + 1, int)
        list_columns(source, frames_for(source, 1), tiles[order], places, *parts)
        listed = sparse.csc_array(parts, shape=(source.padded_rays, len(pixels)))
        return listed[: len(source.sines) * source.bins, np.argsort(order)]


def footprints(
    geometry: Geometry, kernel: str, side: int = TILE_SIDE, most_part_views: int = 128
) -> Footprints:
    """The scan in pixels, with bounds on the working space that any tile needs."""
    (rows, cols), unit = geometry.shape, geometry.pixel_size
    views, bins, boxes = geometry.views, geometry.bins, tile_boxes(rows, cols, side)
    spacing, convergence = geometry.bin_size / geometry.magnification / unit, geometry.convergence
    reach = geometry.radius * convergence
    # The most bins that a pixel's side can span, where it is nearest to the source.
    stretch = 1 / (spacing * (1 - reach) * math.sqrt(1 - reach**2))
    widest = math.sqrt(2) * stretch * (1 + 0.7072 * convergence * unit / (1 - reach))
    runs = math.ceil(min(bins, math.ceil(widest + 2e-3) + 1) / QUAD)
    window = min(bins, math.ceil(math.hypot(*boxes[0, 2:]) * stretch) + 5)
    parts = math.ceil(views / most_part_views)
    part_views = math.ceil(views / parts / BLOCK) * BLOCK
    return Footprints(
        boxes=boxes,
        rows=rows,
        cols=cols,
        x=geometry.corner[0],
        y=geometry.corner[1],
        cosines=np.cos(geometry.angles),
        sines=np.sin(geometry.angles),
        bins=bins,
        axis=(bins - 1) / 2 + geometry.offset,
        spacing=spacing,
        convergence=convergence * unit,
        unit=unit,
        is_line=kernel == "line",
        most_runs=runs,
        part_views=part_views,
        view_parts=math.ceil(views / part_views),
        padded_rays=(views * bins // QUAD + runs + 2) * QUAD,
        buffer_rays=views * (window // QUAD + runs + 2) * QUAD,
        part_rays=part_views * (window // QUAD + runs + 2) * QUAD,
    )
