"""Shield a public function from the settings of the caller's thread.

CuPy computes on the current device, whichever one holds the arrays, products may be set to a
low precision, and `torch.compile` would trace every step of the iterations.
"""

import sys
from collections.abc import Callable, Mapping
from functools import wraps
from itertools import islice
from typing import Any, ParamSpec, TypeVar

from .products import full_precision_products

_LOOKED_AT = 32  # items of a list: a longer one is plain data

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def _device_in(x: Any, array_type: type) -> Any:
    if isinstance(x, array_type):
        return x.device  # type: ignore[attr-defined]
    if isinstance(x, Mapping | list | tuple):
        items = x.values() if isinstance(x, Mapping) else x
        found = (_device_in(item, array_type) for item in islice(items, _LOOKED_AT))
        return next((device for device in found if device is not None), None)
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
