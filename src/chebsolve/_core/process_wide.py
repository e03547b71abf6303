"""Change a setting that all threads share, for as long as any of them needs the change.

The adapters in `_libraries` use this to switch TF32 off during calls that may overlap.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class ProcessWideSetting:
    """A decorator that shares a context manager among threads, by counting its users.

    `change` returns a context manager that makes the change and undoes it. The first user to enter
    calls it, with that user's arguments, and the last to leave exits from it.
    """

    def __init__(self, change: Callable[..., AbstractContextManager[Any]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._user_count = 0
        self._undo = ExitStack()

    @contextmanager
    def __call__(self, *arguments: Any) -> Iterator[None]:
        with self._lock:
            if self._user_count == 0:
                self._undo.enter_context(self._change(*arguments))
            self._user_count += 1
        try:
            yield
        finally:
            with self._lock:
                self._user_count -= 1
                if self._user_count == 0:
                    self._undo.close()
