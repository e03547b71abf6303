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


@contextmanager
def step_bar(wanted: object, unit: str) -> Iterator[Callable[[str], None]]:
    """For steps whose number is not known. Each is reported with a few words on where it ended."""
    if not wanted:
        yield lambda words: None
        return
    with require("tqdm.auto", "progress", "progress=True").tqdm(unit=f" {unit}") as bar:

        def report(words: str) -> None:
            bar.set_postfix_str(words, refresh=False)
            bar.update()

        yield report


def counted(steps: range, wanted: bool, unit: str) -> Iterator[int]:
    """The steps of a loop that may end early."""
    with step_bar(wanted, unit) as report:
        for step in steps:
            report("")
            yield step
