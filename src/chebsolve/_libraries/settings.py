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

from .._core.optional import module_if_loaded
from . import FOREIGN_LIBRARIES

# The most items of a container to search for an array. A longer list is taken to be plain data.
_MAX_ITEMS_SEARCHED = 32

Arguments = ParamSpec("Arguments")
Return = TypeVar("Return")


def _all_safe_settings() -> ExitStack:
    """Enter the `safe_settings` of every loaded library, and return the stack that undoes them.

    All are needed, because a function that the caller supplies may return arrays of any library.
    """
    with ExitStack() as settings:
        for library in FOREIGN_LIBRARIES:
            if module_if_loaded(library.module_name):
                settings.enter_context(library.safe_settings())
        return settings.pop_all()


def _find_device(x: Any, array_type: type) -> Any:
    """Return the device of the first array of `array_type` within x, or None if there is none."""
    if isinstance(x, array_type):
        return x.device  # type: ignore[attr-defined]
    if isinstance(x, Mapping | list | tuple):
        items = x.values() if isinstance(x, Mapping) else x
        devices = (_find_device(item, array_type) for item in islice(items, _MAX_ITEMS_SEARCHED))
        return next((device for device in devices if device is not None), None)
    # A constraint holds its arrays as attributes.
    if hasattr(x, "ub"):
        return _find_device(getattr(x, "__dict__", None), array_type)
    # The field `error` of a result or a design shows its device.
    if hasattr(type(x), "shape") and hasattr(x, "error"):
        return _find_device(x.error, array_type)
    return None


def is_dynamo_tracing() -> bool:
    """Return whether Dynamo, the front end of `torch.compile`, is tracing the caller's code."""
    # `compiler` is missing while another thread is still importing PyTorch. `module_if_loaded`
    # would detect that, but Dynamo cannot trace it.
    compiler = getattr(sys.modules.get("torch"), "compiler", None)
    return compiler is not None and bool(compiler.is_dynamo_compiling())


def on_input_device(function: Callable[Arguments, Return]) -> Callable[Arguments, Return]:
    """Decorate a function to run on its CuPy arrays' device, and outside `torch.compile`'s graph.

    This is enough for a function that takes no matrix products, or that enters its library's
    `safe_settings` itself.
    """

    def run_on_device(*arguments: Arguments.args, **options: Arguments.kwargs) -> Return:
        cupy = module_if_loaded("cupy")
        device = _find_device((arguments, options), cupy.ndarray) if cupy else None
        with nullcontext() if device is None else device:
            return function(*arguments, **options)

    @wraps(function)
    def run_untraced(*arguments: Arguments.args, **options: Arguments.kwargs) -> Return:
        # Nothing can be under compilation unless Dynamo has been imported.
        if module_if_loaded("torch._dynamo"):
            return sys.modules["torch"].compiler.disable(run_on_device)(*arguments, **options)
        return run_on_device(*arguments, **options)

    return run_untraced


def with_safe_settings(function: Callable[Arguments, Return]) -> Callable[Arguments, Return]:
    """Decorate a function as `on_input_device` does, and with every library's `safe_settings`."""

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Return:
        with _all_safe_settings():
            return function(*arguments, **options)

    return on_input_device(wrapper)
