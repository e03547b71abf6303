"""The engine for CuPy and other eager libraries, where every host read stalls the device."""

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


@dataclass(frozen=True)
class DeviceEngine(PortablePrimitives):
    """All lanes advance together under a mask, with one integer read back each trip."""

    xp: Namespace

    def pivots_per_round(self, basis_size: int) -> int:
        return _PIVOTS_PER_READ

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        for _ in range(count):
            state = step(state)
        return state

    def where_needed(self, needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return select(self.xp, needed, compute(), otherwise)

    def _look(self, state: Any, phases: int) -> tuple[int, list[bool]]:
        """The number of unfinished lanes, and which phases have any."""
        xp = self.xp
        word = xp.sum(xp.astype(state.phase != DONE, xp.int64)) * 2**phases
        for phase in range(phases):
            word = word + xp.astype(xp.any(state.phase == phase), xp.int64) * 2**phase
        read = int(word)
        return read >> phases, [bool(read >> phase & 1) for phase in range(phases)]

    def run(self, stages: Sequence[Stage | None], state: Any) -> Any:
        if len(stages) == 1:  # there is nothing to choose, and so no need to look first
            state = self._trip(stages, state, [True])
        return self._finish(stages, state)

    def _finish(self, stages: Sequence[Stage | None], state: Any) -> Any:
        while True:
            running, occupied = self._look(state, len(stages))
            if running == 0:
                return state
            if running <= state.phase.shape[0] // 2:
                return self._run_compacted(stages, state, running, occupied)
            state = self._trip(stages, state, occupied)

    def _trip(self, stages: Sequence[Stage | None], state: Any, occupied: list[bool]) -> Any:
        for phase, stage in enumerate(stages):
            # The others feed the last stage, so it runs unseen and saves a read.
            if stage is not None and (occupied[phase] or phase == len(stages) - 1):
                for _ in range(stage.usual_repeats):
                    new = stage.advance(stage.data, state)
                    state = select(self.xp, state.phase == phase, new, state)
        return state

    def _run_compacted(
        self, stages: Sequence[Stage | None], state: Any, running: int, occupied: list[bool]
    ) -> Any:
        """Drop the finished lanes. Sorting finds them, as `nonzero` would wait for the device."""
        xp = self.xp
        order = xp.argsort(xp.astype(state.phase == DONE, xp.int32))
        kept = order[:running]
        stages = [x and x._replace(data=take_lanes(xp, x.data, kept)) for x in stages]
        live = self._finish(stages, self._trip(stages, take_lanes(xp, state, kept), occupied))
        finished = take_lanes(xp, state, order[running:])
        together = map_tree(lambda *pair: xp.concat(pair, axis=0), live, finished)
        return take_lanes(xp, together, xp.argsort(order))
