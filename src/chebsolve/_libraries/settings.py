"""Decorators that protect a public function from the settings of the caller's thread.

Three things could go wrong without them. CuPy computes on the current device, whichever one holds
the arrays. `torch.compile` would trace every step of the iterations. And a recent GPU can multiply
single-precision matrices with ten-bit mantissas (TF32), as JAX does by default, whereas every proof
assumes the round-off of true single precision.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext
from functools import wraps
from itertools import islice
from typing import Any, ParamSpec, TypeVar

from .._core.optional import loaded
from . import FOREIGN

# The most items of a container to search for an array. A longer list is taken to be plain data.
_LOOKED_AT = 32

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def _usual_settings() -> ExitStack:
    """Enter the `usual_settings` of every loaded library, and return the stack that undoes them.

    All are needed, because a function that the caller supplies may return arrays of any library.
    """
    with ExitStack() as settings:
        for library in FOREIGN:
            if loaded(library.name):
                settings.enter_context(library.usual_settings())
        return settings.pop_all()


def _device_in(x: Any, array_type: type) -> Any:
    """Return the device of the first array of `array_type` within x, or None if there is none."""
    if isinstance(x, array_type):
        return x.device  # type: ignore[attr-defined]
    if isinstance(x, Mapping | list | tuple):
        items = x.values() if isinstance(x, Mapping) else x
        found = (_device_in(item, array_type) for item in islice(items, _LOOKED_AT))
        return next((device for device in found if device is not None), None)
    # A constraint holds its arrays as attributes.
    if hasattr(x, "ub"):
        return _device_in(getattr(x, "__dict__", None), array_type)
    # The field `error` of a result or a design shows its device.
    return (
        _device_in(x.error, array_type)
        if hasattr(type(x), "shape") and hasattr(x, "error")
        else None
    )


def is_dynamo_tracing() -> bool:
    """Return whether Dynamo, the front end of `torch.compile`, is tracing the caller's code."""
    # Another thread may be importing PyTorch, so `compiler` may be missing. `loaded` would detect
    # that, but Dynamo cannot trace it.
    compiler = getattr(sys.modules.get("torch"), "compiler", None)
    return compiler is not None and bool(compiler.is_dynamo_compiling())


def on_their_device(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Decorate a function to run on its CuPy arrays' device, and outside `torch.compile`'s graph.

    This is enough for a function that takes no matrix products, or that enters its library's
    `usual_settings` itself.
    """

    def placed(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        cupy = loaded("cupy")
        device = _device_in((arguments, options), cupy.ndarray) if cupy else None
        with nullcontext() if device is None else device:
            return function(*arguments, **options)

    @wraps(function)
    def untraced(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        # Nothing can be under compilation unless Dynamo has been imported.
        if loaded("torch._dynamo"):
            return sys.modules["torch"].compiler.disable(placed)(*arguments, **options)
        return placed(*arguments, **options)

    return untraced


def where_the_arrays_are(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Decorate a function as `on_their_device` does, and with every library's `usual_settings`."""

    @wraps(function)
    def shielded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        with _usual_settings():
            return function(*arguments, **options)

    return on_their_device(shielded)
