"""The engine for NumPy: cache-sized tiles of the lanes that are in the same phase."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, Tree, map_tree, take_lanes
from .._context import Stage

_CACHE_BYTES = 2 << 20
_LEAST_TILE = 48


def cpu_round(basis_size: int) -> int:
    """Pivots a round where looking at the stop flags is cheap."""
    return min(max(basis_size // 2, 6), 32)


def _store(lanes: Array, whole: Array, old: Array, new: Array) -> Array:
    if new is not old:
        whole[lanes] = new
    return whole


@dataclass(frozen=True)
class HostEngine:
    """Finished lanes cost nothing, and slow lanes from all over a chunk share their tiles."""

    stop: threading.Event
    threads: int
    outer_by_matmul: bool = True

    def pivots_per_round(self, basis_size: int) -> int:
        return cpu_round(basis_size)

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        for _ in range(count):
            if self.stop.is_set():
                raise CancelledError
            state = step(state)
        return state

    def run(self, stages: Sequence[Stage], data: Any, state: Any, lane_bytes: int) -> Any:
        count = state.phase.shape[0]
        tile = max(_CACHE_BYTES // lane_bytes, _LEAST_TILE) if lane_bytes else count
        writable = False
        while True:
            census = np.bincount(state.phase + 1, minlength=len(stages) + 1)[1:]
            phase = int(census.argmax())
            if census[phase] == 0:
                return state
            advance = stages[phase].advance
            if census[phase] == count <= tile:
                state, writable = advance(data, state), False
                continue
            if not writable:
                state, writable = map_tree(partial(np.array, order="C"), state), True
            waiting = np.flatnonzero(state.phase == phase)
            for lanes in np.array_split(waiting, -(-len(waiting) // tile)):
                old = take_lanes(np, state, lanes)
                new = advance(take_lanes(np, data, lanes), old)
                map_tree(partial(_store, lanes), state, old, new)
