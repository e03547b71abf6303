"""Shield a public function from the settings of the caller's thread.

CuPy computes on the current device, whichever one holds the arrays, and `torch.compile` would trace
every step of the iterations. A recent GPU can multiply singles with ten-bit mantissas (TF32), as
JAX does unless told not to, and every claim rests on the round-off of a true single.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext
from functools import wraps
from itertools import islice
from typing import Any, ParamSpec, TypeVar

from .._core.optional import loaded
from . import FOREIGN

_LOOKED_AT = 32  # items of a list: a longer one is plain data

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def _usual_settings() -> ExitStack:
    """In each library that is loaded, as the caller's functions may return arrays of any."""
    with ExitStack() as settings:
        for library in FOREIGN:
            if loaded(library.name):
                settings.enter_context(library.usual_settings())
        return settings.pop_all()


def _device_in(x: Any, array_type: type) -> Any:
    if isinstance(x, array_type):
        return x.device  # type: ignore[attr-defined]
    if isinstance(x, Mapping | list | tuple):
        items = x.values() if isinstance(x, Mapping) else x
        found = (_device_in(item, array_type) for item in islice(items, _LOOKED_AT))
        return next((device for device in found if device is not None), None)
    if hasattr(x, "ub"):  # a constraint
        return _device_in(getattr(x, "__dict__", None), array_type)
    # A result or a design.
    return (
        _device_in(x.error, array_type)
        if hasattr(type(x), "shape") and hasattr(x, "error")
        else None
    )


def is_dynamo_tracing() -> bool:
    """Return whether the front end of `torch.compile` is reading the caller's code."""
    # Another thread may be importing PyTorch. `loaded` would tell, but the compiler cannot read it.
    compiler = getattr(sys.modules.get("torch"), "compiler", None)
    return compiler is not None and bool(compiler.is_dynamo_compiling())


def on_their_device(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Run a function on the device of its arrays, and outside any graph of `torch.compile`.

    This is for a function that takes no products, or sees to its library's settings itself.
    """

    def placed(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        cupy = loaded("cupy")
        device = _device_in((arguments, options), cupy.ndarray) if cupy else None
        with nullcontext() if device is None else device:
            return function(*arguments, **options)

    @wraps(function)
    def untraced(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        if loaded("torch._dynamo"):  # without it, nothing is being compiled
            return sys.modules["torch"].compiler.disable(placed)(*arguments, **options)
        return placed(*arguments, **options)

    return untraced


def where_the_arrays_are(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Do as `on_their_device` does, with the usual settings of every library."""

    @wraps(function)
    def shielded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        with _usual_settings():
            return function(*arguments, **options)

    return on_their_device(shielded)
