"""CuPy computes on the current device, whichever one holds the arrays. So make them the same."""

import sys
from collections.abc import Callable, Mapping
from functools import wraps
from itertools import islice
from typing import Any, ParamSpec, TypeVar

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
    @wraps(function)
    def placed(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        cupy = sys.modules.get("cupy")
        device = None if cupy is None else _device_in((arguments, options), cupy.ndarray)
        if device is None:
            return function(*arguments, **options)
        with device:
            return function(*arguments, **options)

    return placed
