"""Cut a volume into overlapping slabs that fit in memory."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qct_torch.geometry import ConeBeam, Geometry
from qct_torch.reconstruction.long_objects import OVERLAP

# Solving every slice that the rays cross is worth up to this many times the cores' work.
_MOST_EFFORT = 2


class Plan(NamedTuple):
    """All that the free memory decides.

    Attributes:
        core: The most slices that a slab keeps.
        depth: The most that it solves.
        binning: Of the coarse volume that stands in for the slices beyond those.
    """

    core: int
    depth: int
    binning: int = 0


class Slab(NamedTuple):
    """The slices that are solved, the detector rows for them, and the slices that those cross.

    It has all the views, unless it names some.
    """

    solved: range
    rows: range
    crossed: range
    views: tuple[int, ...] = ()

    @property
    def rest(self) -> list[range]:
        below = range(self.crossed.start, self.solved.start)
        return [part for part in (below, range(self.solved.stop, self.crossed.stop)) if part]


@dataclass
class Cutter:
    """For a cone beam or a stack, of which the `wanted` slices are to be kept.

    Attributes:
        is_direct: The method fits nothing, so a slice depends only on the rows that see it.
    """

    geometry: Geometry
    wanted: Sequence[int]
    is_direct: bool

    def batches(self, core: int) -> list[range]:
        """Places in `wanted`. Slices so far apart that they share no work are not joined."""
        starts, low, high = [0], self.wanted[0], self.wanted[0]
        for place, at in enumerate(self.wanted):
            gap = max(low - at, at - high)
            is_far = gap > OVERLAP and gap > len(self.around(range(at, at + 1)).solved)
            low, high = min(low, at), max(high, at)
            if is_far or high - low >= core:
                starts.append(place)
                low = high = at
        return list(map(range, starts, [*starts[1:], len(self.wanted)]))

    def slab(self, batch: range, depth: int) -> Slab:
        kept = self.wanted[batch.start : batch.stop]
        return self.around(range(min(kept), max(kept) + 1), depth)

    def slabs(self, plan: Plan) -> list[Slab]:
        return [self.slab(batch, plan.depth) for batch in self.batches(plan.core)]

    def around(self, core: range, depth: int | None = None) -> Slab:
        geometry, slices = self.geometry, self.geometry.slices
        if len(core) == slices:
            return Slab(core, range(geometry.sinogram_shape[0]), core)
        near = self._widened(core, 0 if self.is_direct else OVERLAP)
        if not isinstance(geometry, ConeBeam):
            return Slab(near, near, near)
        while not geometry.rows_seeing(near) and len(near) < slices:
            near = self._widened(near, 1)
        if self.is_direct:
            return Slab(near, geometry.rows_seeing(self._widened(near, 1), corners=True), near)
        rows = geometry.rows_seeing(near)
        crossed = hull([near, geometry.slices_seen(rows, corners=True)])
        if depth is None or len(crossed) <= depth:
            return Slab(crossed, rows, crossed)
        first = min(max(crossed.start, core.start - (depth - len(core)) // 2), crossed.stop - depth)
        return Slab(hull([near, range(first, first + depth)]), rows, crossed)

    def plan(self, fits: Callable[[Slab], bool], most: int | None) -> Plan:
        """The thickest slabs that fit, with cores of at most `most`; or else the thinnest."""
        slices = self.geometry.slices
        most = min(most or slices, slices)

        def largest(count: int, plan_for: Callable[[int], Plan]) -> tuple[Plan, bool]:
            def fails(size: int) -> bool:
                return not all(map(fits, self.slabs(plan_for(size))))

            size = bisect_left(range(1, count), True, key=fails) if fails(count) else count
            return plan_for(max(1, size)), size > 0

        def clipped(core: int) -> Plan:
            return Plan(core, core + max(2 * OVERLAP, core // 2))

        exact, does_fit = largest(most, lambda core: Plan(core, slices))
        effort = sum(len(slab.solved) for slab in self.slabs(exact)) / len(self.wanted)
        is_good = does_fit and (exact.core >= min(most, len(self.wanted)) or effort <= _MOST_EFFORT)
        if is_good or self.is_direct or not isinstance(self.geometry, ConeBeam):
            return exact
        core = largest(most, clipped)[0].core
        least = clipped(core).depth
        return largest(max(1, slices - least), lambda more: Plan(core, least + more - 1))[0]

    def _widened(self, slices: range, margin: int) -> range:
        return range(max(0, slices.start - margin), min(self.geometry.slices, slices.stop + margin))


def hull(parts: Sequence[range]) -> range:
    return range(min(part.start for part in parts), max(part.stop for part in parts))
