"""Progress bars, which need the optional package tqdm.

`progress_bar` counts the problems of a call of `solve`. `step_bar` and `steps_with_bar` count the
iterations of a front end, whose total is not known in advance.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._core.operands import Call, named_operands
from .._core.optional import import_optional
from .._libraries import is_computed

ProgressCallback = Callable[[int], None] | None
"""A callback that takes the number of problems just finished, or None if no bar is shown."""


@contextmanager
def progress_bar(call: Call, enabled: bool) -> Iterator[ProgressCallback]:
    """Show a bar over the problems of a call, and yield a thread-safe callback that advances it.

    Yield None if no bar is wanted, or if the operands are traced or lazy.
    """
    if not enabled or not all(is_computed(x) for _, x in named_operands(call.operands)):
        yield None
        return
    tqdm = import_optional("tqdm.auto", "progress", "progress=True").tqdm
    lock = threading.Lock()
    with tqdm(total=math.prod(call.shape), unit=" problems") as bar:

        def report(count: int) -> None:
            with lock:
                bar.update(count)

        yield report


@contextmanager
def step_bar(enabled: object, unit: str) -> Iterator[Callable[[str], None]]:
    """Show a counter of steps whose total is not known, and yield a callback that advances it.

    The callback takes a few words on the outcome of the step, which are shown beside the count.
    """
    if not enabled:
        yield lambda message: None
        return
    with import_optional("tqdm.auto", "progress", "progress=True").tqdm(unit=f" {unit}") as bar:

        def report(message: str) -> None:
            bar.set_postfix_str(message, refresh=False)
            bar.update()

        yield report


def steps_with_bar(steps: range, enabled: bool, unit: str) -> Iterator[int]:
    """Yield the steps of a loop that may end early, counting them on a `step_bar`."""
    with step_bar(enabled, unit) as report:
        for step in steps:
            report("")
            yield step
