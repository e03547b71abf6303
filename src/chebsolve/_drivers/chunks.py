"""Go on with smaller chunks when memory runs out."""

import gc
from collections.abc import Callable

from .._core.arrays import is_out_of_memory


class ShrinkingChunks:
    """Solves spans of lanes. What is finished stays, and what is learnt holds for later spans."""

    def __init__(self, most: int) -> None:
        self._most = most

    def __call__(self, solve: Callable[[int, int], None], span: tuple[int, int]) -> None:
        start, end = span
        while start < end:
            size = min(self._most, end - start)
            try:
                solve(start, start + size)
                start += size
                continue
            except (MemoryError, RuntimeError) as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
            # Only here, past the handler, have the failed attempt's arrays been let go.
            gc.collect()
            self._most = (size + 1) // 2
