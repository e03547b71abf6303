"""The engine for CuPy, PyTorch and other eager libraries, whose arrays may be on a device.

Each time the host reads a value, it must wait for the device to finish its queue. This engine
therefore reads as seldom as it can. `cupy.py` and `torch/engine.py` extend it, and `eager.py` is
its driver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._core.arrays import (
    Array,
    Namespace,
    Tree,
    map_tree,
    select,
    take_lanes,
)
from .._core.context import DONE, Stage
from .portable import PortablePrimitives

_PIVOTS_PER_READ = 48
_LAUNCH_BOUND_BYTES = 32 << 20
"""A GPU goes through this much memory in less time than the kernel launches of a step take. Below
it, reducing the work saves no time.
"""


@dataclass(frozen=True)
class DeviceEngine(PortablePrimitives):
    """An engine that advances all lanes together, and keeps each result under a mask.

    The host reads one integer in each pass of the loop. Once half of the lanes have finished they
    are dropped, unless the work is so small that kernel launches decide its time.
    """

    xp: Namespace
    on_gpu: bool = False

    @property
    def single_pays_from(self) -> float:
        return _LAUNCH_BOUND_BYTES if self.on_gpu else super().single_pays_from

    def pivots_per_round(self, basis_size: int) -> int:
        return _PIVOTS_PER_READ

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        for _ in range(count):
            state = step(state)
        return state

    def where_needed(self, needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Read whether any lane needs the work, as one read costs less than the launches saved."""
        return select(self.xp, needed, compute(), otherwise) if self.xp.any(needed) else otherwise

    def _look(self, state: Any, phases: int) -> list[int]:
        """Return the number of unfinished lanes, then for each phase a nonzero if it has any lanes.

        All of this is packed into one integer on the device, so that it takes one read.
        """
        xp, device = self.xp, self.device_of(state.phase)
        # The only phase is numbered 0, so the lanes with any other number are DONE.
        if phases == 1:
            running = state.phase.shape[0] - int(xp.count_nonzero(state.phase))
            return [running, running]
        # Bit k says whether any lane is in phase k. The bits above those hold the count.
        numbers = xp.arange(phases, device=device)
        occupied = xp.any(state.phase[:, None] == numbers, axis=0)
        word = xp.sum(xp.astype(occupied, numbers.dtype) << numbers)
        read = int(word + (xp.count_nonzero(state.phase != DONE) << phases))
        return [read >> phases, *(read >> phase & 1 for phase in range(phases))]

    def run(self, stages: Sequence[Stage | None], state: Any) -> Any:
        count, sizes = state.phase.shape[0], [x.lane_bytes for x in stages if x is not None]
        launch_bound = self.on_gpu and all(0 < size * count < _LAUNCH_BOUND_BYTES for size in sizes)
        while True:
            running, *occupied = self._look(state, len(stages))
            if running == 0:
                return state
            if running <= count // 2 and not launch_bound:
                return self._run_compacted(stages, state, running, occupied)
            alike = running == count and sum(map(bool, occupied)) == 1
            state = self._trip(stages, state, occupied, alike)

    def _trip(
        self, stages: Sequence[Stage | None], state: Any, occupied: list[int], alike: bool
    ) -> Any:
        """Make one pass through the stages, applying each to the lanes that are in its phase.

        A stage is skipped unless its phase was `occupied` or it is `usually_next`. If the lanes are
        `alike`, which means all in one phase, the first advance needs no mask.
        """
        for phase, stage in enumerate(stages):
            if stage is not None and (occupied[phase] or stage.usually_next):
                for _ in range(stage.usual_repeats):
                    new = stage.advance(stage.data, state)
                    state = new if alike else select(self.xp, state.phase == phase, new, state)
                    alike = False
        return state

    def _run_compacted(
        self, stages: Sequence[Stage | None], state: Any, running: int, occupied: list[int]
    ) -> Any:
        """Run the `running` unfinished lanes to the end on their own, and return all the lanes."""
        xp = self.xp
        # Sorting puts the unfinished lanes first. `nonzero` would wait for the device.
        order = xp.argsort(xp.astype(state.phase == DONE, xp.int32))
        kept = order[:running]
        stages = [x and x._replace(data=take_lanes(xp, x.data, kept)) for x in stages]
        live = self.run(
            stages,
            self._trip(
                stages, take_lanes(xp, state, kept), occupied, sum(map(bool, occupied)) == 1
            ),
        )
        # Put the lanes back in their original order.
        finished = take_lanes(xp, state, order[running:])
        together = map_tree(lambda *pair: xp.concat(pair, axis=0), live, finished)
        return take_lanes(xp, together, xp.argsort(order))
