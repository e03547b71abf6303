"""Continue with smaller chunks when memory runs out. The eager and JAX drivers both use this."""

import gc
from collections.abc import Callable

from .._core.arrays import is_out_of_memory


class ShrinkingChunks:
    """Solves spans of lanes in chunks of at most `max_lanes`, which halves when memory runs out.

    Finished chunks are not solved again, and the reduced size is kept for later spans.
    """

    def __init__(self, max_lanes: int) -> None:
        self._max_lanes = max_lanes

    def __call__(self, solve: Callable[[int, int], None], span: tuple[int, int]) -> None:
        """Call `solve(start, end)` on chunks that cover the span. Raise if one lane cannot fit."""
        start, end = span
        while start < end:
            size = min(self._max_lanes, end - start)
            try:
                solve(start, start + size)
                start += size
                continue
            except (MemoryError, RuntimeError) as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
            # The traceback holds the arrays of the failed chunk, so they can be freed only here,
            # after the handler.
            gc.collect()
            self._max_lanes = (size + 1) // 2
