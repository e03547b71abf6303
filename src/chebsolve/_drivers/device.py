"""The engine for CuPy, PyTorch and other eager libraries, whose arrays may be on a device.

Each time the host reads a value, it must wait for the device to finish its queue. This engine
therefore reads as seldom as it can. `cupy.py` and `torch/engine.py` extend it, and `eager.py` is
its driver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._core.arrays import Array, Namespace, Tree, map_tree, select, take_lanes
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
    def min_bytes_for_single(self) -> float:
        return _LAUNCH_BOUND_BYTES if self.on_gpu else super().min_bytes_for_single

    def pivots_per_round(self, basis_size: int) -> int:
        return _PIVOTS_PER_READ

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        for _ in range(count):
            state = step(state)
        return state

    def where_needed(self, is_needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Read whether any lane needs the work, as one read costs less than the launches saved."""
        if self.xp.any(is_needed):
            return select(self.xp, is_needed, compute(), otherwise)
        return otherwise

    def _read_phases(self, state: Any, phase_count: int) -> list[int]:
        """Return the number of unfinished lanes, then for each phase a nonzero if it has any lanes.

        All of this is packed into one integer on the device, so that it takes one read.
        """
        xp, device = self.xp, self.device_of(state.phase)
        # The only phase is numbered 0, so the lanes with any other number are DONE.
        if phase_count == 1:
            running_count = state.phase.shape[0] - int(xp.count_nonzero(state.phase))
            return [running_count, running_count]
        # Bit k says whether any lane is in phase k. The bits above those hold the count.
        phase_numbers = xp.arange(phase_count, device=device)
        occupied = xp.any(state.phase[:, None] == phase_numbers, axis=0)
        occupied_bits = xp.sum(xp.astype(occupied, phase_numbers.dtype) << phase_numbers)
        summary = int(occupied_bits + (xp.count_nonzero(state.phase != DONE) << phase_count))
        return [summary >> phase_count, *(summary >> phase & 1 for phase in range(phase_count))]

    def run(self, stages: Sequence[Stage | None], state: Any) -> Any:
        count = state.phase.shape[0]
        lane_bytes = [x.lane_bytes for x in stages if x is not None]
        is_launch_bound = self.on_gpu and all(
            0 < size * count < _LAUNCH_BOUND_BYTES for size in lane_bytes
        )
        while True:
            running_count, *occupied = self._read_phases(state, len(stages))
            if running_count == 0:
                return state
            if running_count <= count // 2 and not is_launch_bound:
                return self._run_compacted(stages, state, running_count, occupied)
            all_in_one_phase = running_count == count and sum(map(bool, occupied)) == 1
            state = self._apply_stages(stages, state, occupied, all_in_one_phase)

    def _apply_stages(
        self,
        stages: Sequence[Stage | None],
        state: Any,
        occupied: list[int],
        all_in_one_phase: bool,
    ) -> Any:
        """Make one pass through the stages, applying each to the lanes that are in its phase.

        A stage is skipped unless its phase was `occupied` or it has `runs_unchecked` set. With
        `all_in_one_phase`, the first advance needs no mask.
        """
        for phase, stage in enumerate(stages):
            if stage is not None and (occupied[phase] or stage.runs_unchecked):
                for _ in range(stage.repeats_per_read):
                    new = stage.advance(stage.data, state)
                    if not all_in_one_phase:
                        new = select(self.xp, state.phase == phase, new, state)
                    state = new
                    all_in_one_phase = False
        return state

    def _run_compacted(
        self, stages: Sequence[Stage | None], state: Any, running_count: int, occupied: list[int]
    ) -> Any:
        """Run the unfinished lanes to the end on their own, and return the state of all lanes."""
        xp = self.xp
        # Sorting puts the unfinished lanes first. `nonzero` would wait for the device.
        order = xp.argsort(xp.astype(state.phase == DONE, xp.int32))
        running_lanes = order[:running_count]
        stages = [x and x._replace(data=take_lanes(xp, x.data, running_lanes)) for x in stages]
        running = take_lanes(xp, state, running_lanes)
        all_in_one_phase = sum(map(bool, occupied)) == 1
        running = self._apply_stages(stages, running, occupied, all_in_one_phase)
        running = self.run(stages, running)
        # Put the lanes back in their original order.
        finished = take_lanes(xp, state, order[running_count:])
        merged = map_tree(lambda *pair: xp.concat(pair, axis=0), running, finished)
        return take_lanes(xp, merged, xp.argsort(order))
