"""ASTRA's projectors, and their system matrix a few views at a time."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from qct_torch import memory
from qct_torch.geometry import Geometry, known
from qct_torch.operators.native import Native
from qct_torch.operators.rebinning import Rebinning, rebinning

KERNELS = ("line", "strip")
# For each beam: ASTRA's geometry, and the suffix of its CPU projectors.
_ASTRA_NAMES = {"parallel": ("parallel", ""), "fan": ("fanflat", "_fanflat")}
# ASTRA allocates for the longest possible ray in every bin, so it gets a few views at a time.
_PIXEL_VIEWS_PER_CHUNK = 2**21
_ASTRA_ADDRESSES = 0.42e9  # it maps CUDA's libraries, which count against `ulimit -v`
_SUB_BINS = 4
_WIDEST_STRIP = 6  # pixels
SMALLER_MATRIX = "Reduce the image size or the views, or store none: backend=auto or backend=astra."
NO_ASTRA = (
    "ASTRA is not installed. pip has it for x86-64 Linux and Windows; elsewhere try "
    "`conda install -c conda-forge astra-toolbox`."
)


def has_astra() -> bool:
    return find_spec("astra") is not None


def require_astra(needed_by: str) -> None:
    if not has_astra():
        raise ValueError(f"{needed_by} cannot run here. {NO_ASTRA}")


def matrix_name(geometry: Geometry) -> str:
    rows, cols = geometry.shape
    return f"The system matrix for {rows}x{cols} pixels and {geometry.views} views"


def rays_per_pixel(geometry: Geometry, kernel: str) -> float:
    """How many rays of one view cross a pixel, on average."""
    footprint = geometry.pixel_size * geometry.magnification / geometry.bin_size * 4 / math.pi
    return min(geometry.bins, footprint + (kernel == "strip"))


def astra_geometries(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's volume and projection geometry, with the pixel as unit of length.

    ASTRA computes in float32 with absolute tolerances, which metres or microns would upset.
    """
    import astra

    unit = geometry.pixel_size
    detector = (geometry.bin_size / unit, geometry.bins, np.array(geometry.angles))
    distances = (distance / unit for distance in known(geometry).distances)
    projection = astra.create_proj_geom(_ASTRA_NAMES[geometry.beam][0], *detector, *distances)
    if geometry.offset:
        projection = astra.geom_postalignment(projection, -geometry.offset)
    return astra.create_vol_geom(*geometry.shape), projection


@contextmanager
def astra_projector(geometry: Geometry, kind: str, **options: Any) -> Iterator[int]:
    """An ASTRA projector of the given type, deleted on exit."""
    import astra

    volume, projection = astra_geometries(geometry)
    identifier = astra.create_projector(kind, projection, volume, options or None)
    try:
        yield identifier
    finally:
        astra.projector.delete(identifier)


def astra_product(
    projector: int,
    geometry: Geometry,
    values: Tensor,
    transposed: bool,
    fence: AbstractContextManager[None] | None = None,
) -> Tensor:
    """Project or backproject contiguous float32 slices in place, without a copy.

    `fence` surrounds ASTRA's part of the work, to keep it apart from torch's on a GPU.
    """
    import astra

    kind, key = ("BP", "ReconstructionDataId") if transposed else ("FP", "VolumeDataId")
    config = {"type": kind + "_CUDA" * astra.projector.is_cuda(projector), "ProjectorId": projector}

    def product(volume: int, rays: int) -> None:
        algorithm = astra.algorithm.create(config | {key: volume, "ProjectionDataId": rays})
        with ExitStack() as cleanup:
            cleanup.callback(astra.algorithm.delete, algorithm)
            astra.algorithm.run(algorithm)

    geometries = astra_geometries(geometry)
    results = values.new_empty(len(values), *astra.geom_size(geometries[not transposed]))
    with fence or nullcontext():
        for pair in zip(*(results, values) if transposed else (values, results), strict=True):
            run_linked(product, geometries, pair)
    return results


def run_linked(product: Callable[[int, int], None], geometries: Any, tensors: Any) -> None:
    """Call `product` with ASTRA's handles on an image and its rays.

    ASTRA's direct calls need no handles, but answer a failed run with zeros, and no word.
    """
    import astra

    data = astra.data2d if tensors[0].ndim == 2 else astra.data3d
    handles = list(map(data.link, ("-vol", "-sino"), geometries, tensors))
    try:
        with suppress(astra.log.AstraError):
            return product(*handles)
        torch.cuda.empty_cache()  # ASTRA cannot use what torch has freed
        return product(*handles)
    except astra.log.AstraError as error:
        raise MemoryError(
            f"ASTRA failed ({error}), as it does when {tensors[0].device} runs out of memory. "
            "Free some, lower batch, or use backend=native."
        ) from error
    finally:
        data.delete(handles)


def cpu_projector_type(geometry: Geometry, kernel: str) -> str:
    return kernel + _ASTRA_NAMES[geometry.beam][1]


def centred_equivalent(geometry: Geometry, kernel: str) -> Rebinning:
    """A detector that ASTRA's CPU kernels can project onto.

    ASTRA's fan-beam strip kernel knows no offset, and its matrix silently drops the entries of a
    wide strip. Strips add up, so a centred detector with finer bins is projected, and its bins
    are pooled into ours.
    """
    if cpu_projector_type(geometry, kernel) != "strip_fanflat":
        return Rebinning(geometry, None)
    far_side = 1 + geometry.radius / geometry.focal_length
    width = far_side * geometry.bin_size / geometry.magnification / geometry.pixel_size
    least = 1 if float(2 * geometry.offset).is_integer() else _SUB_BINS
    split = max(least, math.ceil(width / _WIDEST_STRIP))
    if split == 1 and not geometry.offset:
        return Rebinning(geometry, None)
    return rebinning(geometry, split, split, centred=True)


def matrix_chunks(geometry: Geometry, kernel: str) -> Iterator[sparse.csr_matrix]:
    """The rows of the system matrix in order, in lengths of a pixel."""
    views = max(1, _PIXEL_VIEWS_PER_CHUNK // math.prod(geometry.shape))
    can_load = has_astra() and memory.has_room_for_library(_ASTRA_ADDRESSES)
    rows_of = _astra_rows if can_load else _native_rows
    for first in range(0, geometry.views, views):
        yield rows_of(geometry.with_views(slice(first, first + views)), kernel)


def _astra_rows(geometry: Geometry, kernel: str) -> sparse.csr_matrix:
    import astra

    centred, pooling = centred_equivalent(geometry, kernel)
    with ExitStack() as cleanup:
        kind = cpu_projector_type(centred, kernel)
        identifier = astra.projector.matrix(cleanup.enter_context(astra_projector(centred, kind)))
        cleanup.callback(astra.matrix.delete, identifier)
        rows = astra.matrix.get(identifier)
    if pooling is None:
        return rows
    return sparse.block_diag([pooling] * geometry.views, format="csr") @ rows


def _native_rows(geometry: Geometry, kernel: str) -> sparse.csr_matrix:
    columns = Native(geometry, kernel).columns(np.arange(math.prod(geometry.shape)))
    columns.eliminate_zeros()
    return sparse.csr_matrix(columns / geometry.pixel_size)
