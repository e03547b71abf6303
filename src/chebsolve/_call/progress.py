"""The progress bar."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._core.operands import Call, present
from .._core.optional import require
from .._libraries import is_computed

Report = Callable[[int], None] | None
"""Told of each group of problems that is finished; None if nobody is watching."""


@contextmanager
def progress_bar(call: Call, wanted: bool) -> Iterator[Report]:
    if not wanted or not all(is_computed(x) for _, x in present(call.operands)):
        yield None
        return
    tqdm, lock = require("tqdm.auto", "progress", "progress=True").tqdm, threading.Lock()
    with tqdm(total=math.prod(call.shape), unit=" problems") as bar:

        def report(count: int) -> None:
            with lock:
                bar.update(count)

        yield report
