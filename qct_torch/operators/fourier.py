"""A parallel beam's projections by the Fourier slice theorem, with a non-uniform FFT.

A view's spectrum is the image's along a radial line, times those of a pixel and of a bin. It ends
a little past the bins' Nyquist frequency, so it has most of the other back ends' aliasing, and
rings slightly at the sharpest edges. Unlike a general library's, the transforms are real and the
sums have a fixed order, so the result is the same for any number of threads.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from qct_torch.geometry import Geometry
from qct_torch.kernels import gridding
from qct_torch.kernels.gridding import BAND, PLACES, TAPS
from qct_torch.kernels.lanes import empty, kernel_axes, share_threads
from qct_torch.kernels.threads import in_parts
from qct_torch.operators.backend import Backend

_OVERSAMPLING = 1.5
_SHARPNESS = 0.97 * math.pi * TAPS * (1 - 0.5 / _OVERSAMPLING)  # of the window
_LEAST_SIDE = 32
_CLEARANCE = 16  # bins between the detector and the image's next periodic copy
_BANDWIDTH = 0.625  # cycles a bin
_HIGHEST = 2.0  # cycles a pixel, however fine the bins
_UNSEEN = 0.05  # of the curvature that one view gives


class Fourier(Backend):
    """Its grid holds the right half of the spectrum, with frequency 0 at `origin`."""

    is_transform = True

    def __init__(self, geometry: Geometry, kernel: str) -> None:
        if geometry.convergence:
            raise ValueError("backend=fourier needs a parallel beam. Use backend=auto.")
        super().__init__(geometry, kernel)
        self.sides = [
            _even_length(max(_OVERSAMPLING * side, _LEAST_SIDE)) for side in geometry.shape
        ]
        self.spacing = geometry.bin_size / geometry.pixel_size
        reach = geometry.radius / geometry.bin_size + abs(geometry.offset) + geometry.bins / 2
        self.period = _even_length(max(reach, geometry.bins) + _CLEARANCE)
        top = min(_HIGHEST, _BANDWIDTH / self.spacing)
        self.points = math.ceil(top * self.period * self.spacing - 0.5)
        down, across = (math.ceil(max(0.5, top) * side) + TAPS for side in self.sides)
        self.origin, self.grid_shape = (down, TAPS), (2 * down + 1, TAPS + across)

    def forward(self, images: Tensor) -> Tensor:
        return _each(self._project, images, self.geometry.sinogram_shape)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return _each(self._backproject, sinograms, self.geometry.shape)

    def curvature(self, weights: Tensor) -> Tensor:
        """That of the other back ends, averaged over where a pixel falls within a bin."""
        frequencies = np.linspace(0, 4 / min(1, self.spacing), 400)
        power = np.trapezoid(self._footprints(torch.from_numpy(frequencies)).square(), frequencies)
        diagonal = self.adjoint(weights * weights.new_tensor(2 * np.c_[power]))
        diagonal = diagonal.mul_(self.geometry.pixel_size)
        least = _UNSEEN * diagonal.amax((1, 2), keepdim=True) / self.geometry.views
        return diagonal.mul_(diagonal > least)

    def _project(self, image: np.ndarray, sinogram: np.ndarray) -> None:
        weights, (down, across), gains = self._tables(image.dtype)
        (grid, half), lines, (own, aliased) = self._grid(gains), np.empty_like(gains), self._aliases

        def along_rows(rows: slice) -> None:
            padded = np.zeros((len(down[rows]), self.sides[1]), image.dtype)
            for cols, places in _around_zero(len(across), self.sides[1]):
                np.multiply(
                    image[rows, cols] * across[cols], down[rows, None], out=padded[:, places]
                )
            half[self._places[rows]] = fft.rfft(padded)

        def along_views(views: slice) -> None:
            lines[views].imag *= self._ways[views]
            spectra = lines[views] * gains[views]
            spectra[:, own] += spectra[:, aliased].conj()
            rays = fft.irfft(spectra[:, : self.period // 2 + 1], self.period)
            np.multiply(rays[:, : sinogram.shape[1]], self._hits[views], out=sinogram[views])

        in_parts(along_rows, len(image), self.sides[1])
        _transform_columns(fft.fft, half, "backward")
        for target, source, is_mirrored in self._margins:
            (np.conjugate if is_mirrored else np.positive)(grid[source], out=grid[target])
        gridding.read_lines(
            self._plan, weights, _pairs(grid), _pairs(lines), np.hstack(self._bands)
        )
        in_parts(along_views, len(lines), self.period)

    def _backproject(self, sinogram: np.ndarray, image: np.ndarray) -> None:
        weights, (down, across), gains = self._tables(image.dtype)
        (grid, half), lines, (own, aliased) = self._grid(gains), np.empty_like(gains), self._aliases

        def along_views(views: slice) -> None:
            spectra = fft.rfft(sinogram[views] * self._hits[views], self.period, norm="forward")
            lines[views, : spectra.shape[1]] = spectra[:, : self.points]
            lines[views, aliased] = spectra[:, own].conj()
            lines[views] *= gains[views].conj()
            lines[views].imag *= self._ways[views]

        def along_rows(rows: slice) -> None:
            padded = fft.irfft(half[self._places[rows]], norm="forward")
            for cols, places in _around_zero(len(across), self.sides[1]):
                np.multiply(
                    padded[:, places] * across[cols], down[rows, None], out=image[rows, cols]
                )

        in_parts(along_views, len(lines), self.period)
        # A real transform counts all frequencies twice, but for the first and the last.
        lines[:, 0] /= 2
        for bands in self._bands:
            gridding.spread_lines(self._plan, weights, _pairs(grid), _pairs(lines), bands)
        for target, source, is_mirrored in reversed(self._margins):
            grid[source] += grid[target].conj() if is_mirrored else grid[target]
        half[:, [0, -1]] *= 2
        _transform_columns(fft.ifft, half, "forward")
        in_parts(along_rows, len(image), self.sides[1])

    def _grid(self, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Zeros, and the part of them that the transforms fill."""
        grid, (down, across) = np.zeros(self.grid_shape, like.dtype), self.sides
        return grid, grid[self.origin[0] - down // 2 :, TAPS:][:down, : across // 2 + 1]

    @cached_property
    def _places(self) -> np.ndarray:
        """Of the image's rows before the transform, with the middle one at 0."""
        return (np.arange(rows := self.geometry.shape[0]) - rows // 2) % self.sides[0]

    @cached_property
    def _margins(self) -> list[tuple[Any, Any, bool]]:
        """In order: a block beyond the transform, its copy within, and whether that is mirrored."""
        (down, across), (middle, left), (rows, cols) = self.sides, self.origin, self.grid_shape
        first, inner, half = middle - down // 2, slice(left, left + across // 2 + 1), across // 2
        copies: list[tuple[Any, Any, bool]] = []
        source: Any
        for turn, own in groupby(range(rows), lambda row: (row - first) // down):
            start, stop = (run := list(own))[0], run[-1] + 1
            source = np.s_[start - turn * down : stop - turn * down, inner]
            copies += [(np.s_[start:stop, inner], source, False)] * (turn != 0)
        beyond = (*range(-left, 0), *range(half + 1, cols - left))
        for turn, own in groupby(beyond, lambda col: col // half):
            start, stop = (run := list(own))[0], run[-1] + 1
            shift = (turn + 1) // 2 * across
            source = np.s_[:, left + start - shift : left + stop - shift]
            if turn % 2:
                source = np.s_[::-1, left + shift - start : left + shift - stop : -1]
            copies.append((np.s_[:, left + start : left + stop], source, turn % 2 == 1))
        return copies

    @property
    def _aliases(self) -> tuple[slice, slice]:
        """Frequencies up to the bins' Nyquist frequency, and those beyond that pass for them."""
        return np.s_[self.period // 2 : self.period - self.points : -1], np.s_[self.period // 2 :]

    @cached_property
    def _directions(self) -> np.ndarray:
        """Each view's frequencies down and right, for one cycle a pixel along its detector."""
        return np.stack([-np.sin(self.geometry.angles), np.cos(self.geometry.angles)])

    @cached_property
    def _ways(self) -> np.ndarray:
        """-1 for a view whose line is read the other way, which gives the conjugate."""
        return np.where(self._directions[1, :, None] < 0, -1, 1).astype(np.float32)

    @cached_property
    def _plan(self) -> tuple[np.ndarray, ...]:
        steps = self._directions * self._ways.T * np.c_[self.sides] / (self.period * self.spacing)
        origin = np.array(self.origin) - (TAPS / 2 - 1) + 0.5 / PLACES
        return tuple(np.round(own * 2**32).astype(np.int64) for own in (origin, *steps))

    @cached_property
    def _bands(self) -> list[np.ndarray]:
        """The even and the odd ones, shuffled so that the threads get equal work."""
        every = np.random.default_rng(0).permutation(math.ceil(self.grid_shape[0] / BAND))
        return [every[every % 2 == odd] for odd in (0, 1)]

    @cached_property
    def _hits(self) -> np.ndarray:
        """The rays that cross the image."""
        scan = self.geometry
        places = (np.arange(scan.bins) - (scan.bins - 1) / 2 - scan.offset) * self.spacing
        places = np.abs(places - self._middles[:, None]) if scan.crop else np.abs(places)
        shadows = np.array(scan.shape) @ np.abs(self._directions) / 2
        return places < shadows[:, None] + self.spacing / 2 * (self.kernel == "strip")

    @cached_property
    def _middles(self) -> np.ndarray:
        """Where the image's middle falls in each view, in pixels from the axis."""
        right, up, _ = self.geometry.crop or (0, 0, 0)
        return np.array([-up, right]) @ self._directions

    def _footprints(self, frequencies: Tensor) -> Tensor:
        """The spectrum of a pixel's shadow in each view."""
        down, right = (
            own[:, None] * frequencies for own in frequencies.new_tensor(self._directions)
        )
        return (
            down.sinc()
            * right.sinc()
            * (frequencies * self.spacing * (self.kernel == "strip")).sinc()
        )

    def _tables(self, kind: np.dtype) -> tuple[Any, ...]:
        """The window's weights, what undoes it in the image, and each point's complex factor."""

        def build() -> tuple[Any, ...]:
            scan, like = self.geometry, torch.from_numpy(np.zeros(0, kind))
            apart = np.arange(TAPS) - (TAPS / 2 - 1) - np.arange(PLACES)[:, None] / PLACES
            window = np.i0(_SHARPNESS * np.sqrt(1 - (2 * apart / TAPS) ** 2)) / np.i0(_SHARPNESS)
            nodes, shares = apart[8::16].ravel(), window[8::16].ravel() * 16 / PLACES
            places = [np.arange(count) - count // 2 for count in scan.shape]
            tapers = [
                1 / (np.cos(2 * math.pi / side * np.outer(own, nodes)) @ shares)
                for own, side in zip(places, self.sides, strict=True)
            ]
            tapers[0] *= 1 - 2 * (places[0] % 2)  # which moves frequency 0 to the middle row
            turns = np.arange(self.points) / self.period
            frequencies = like.new_tensor(turns / self.spacing)
            # The transform is centred on a pixel, and the image between two if their count is even.
            lag = (1 - np.array(scan.shape) % 2) / 2 @ self._directions + self._middles
            phases = like.new_tensor(lag)[:, None] * frequencies + like.new_tensor(
                turns * ((scan.bins - 1) / 2 + scan.offset) % 1
            )
            sizes = self._footprints(frequencies) * (scan.pixel_size / self.spacing)
            phases *= -2 * math.pi
            gains = torch.complex(sizes * phases.cos(), sizes * phases.sin()).numpy()
            return window.repeat(2).astype(kind), [own.astype(kind) for own in tapers], gains

        return self._once(kind, build)


def _each(product: Callable[..., None], batch: Tensor, shape: tuple[int, ...]) -> Tensor:
    share_threads()
    given = batch.detach().cpu()
    results = empty(given, (len(batch), *shape), kernel_axes(3))
    for values, result in zip(given.numpy(), results.numpy(), strict=True):
        product(values, result)
    return results.to(batch.device)


def _transform_columns(transform: Callable[..., np.ndarray], values: np.ndarray, norm: str) -> None:
    """In place."""

    def transform_part(cols: slice) -> None:
        result = transform(values[..., cols], axis=-2, norm=norm, overwrite_x=True)
        if not np.may_share_memory(result, values):
            values[..., cols] = result

    in_parts(transform_part, values.shape[-1], values.size // values.shape[-1] // 2)


def _pairs(values: np.ndarray) -> np.ndarray:
    return values.view(values.real.dtype).reshape(*values.shape, 2)


def _around_zero(count: int, length: int) -> tuple[tuple[slice, slice], ...]:
    """The two halves of a line, each with its place when the middle is put at 0 of a period."""
    middle = count // 2
    return (slice(0, middle), slice(length - middle, length)), (
        slice(middle, count),
        slice(0, count - middle),
    )


def _even_length(least: float) -> int:
    return 2 * fft.next_fast_len(math.ceil(least / 2), real=True)
