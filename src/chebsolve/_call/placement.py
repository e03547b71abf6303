"""Shield a public function from the settings of the caller's thread.

CuPy computes on the current device, whichever one holds the arrays, and PyTorch's autocast would
run products in half precision.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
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
        cupy, torch = sys.modules.get("cupy"), sys.modules.get("torch")
        with ExitStack() as settings:
            if cupy and (device := _device_in((arguments, options), cupy.ndarray)) is not None:
                settings.enter_context(device)
            if torch and (device := _device_in((arguments, options), torch.Tensor)) is not None:
                settings.enter_context(torch.autocast(device.type, enabled=False))
            return function(*arguments, **options)

    return placed
