"""Shield a public function from the settings of the caller's thread.

CuPy computes on the current device, whichever one holds the arrays, products may be set to a
low precision, and `torch.compile` would trace every step of the iterations.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import wraps
from itertools import islice
from typing import Any, ParamSpec, TypeVar

from . import FOREIGN

_LOOKED_AT = 32  # items of a list: a longer one is plain data

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def full_precision_products() -> ExitStack:
    """In each library that is loaded, as the caller's functions may return arrays of any.

    On a recent GPU each can multiply singles with ten-bit mantissas (TF32), and JAX does unless
    told not to. Every claim rests on the round-off of a true single.
    """
    with ExitStack() as settings:
        for library in FOREIGN:
            if sys.modules.get(library.name):
                settings.enter_context(library.full_precision())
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


def where_the_arrays_are(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    def shielded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        cupy = sys.modules.get("cupy")
        with full_precision_products() as settings:
            if cupy and (device := _device_in((arguments, options), cupy.ndarray)) is not None:
                settings.enter_context(device)
            return function(*arguments, **options)

    @wraps(function)
    def placed(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        if "torch._dynamo" in sys.modules:  # without it, nothing is being compiled
            return sys.modules["torch"].compiler.disable(shielded)(*arguments, **options)
        return shielded(*arguments, **options)

    return placed
