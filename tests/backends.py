"""Move NumPy data to each of the array libraries."""

import dataclasses
from functools import partial

import numpy as np


def asarray_for(name):
    if name == "strict":
        import array_api_strict as strict

        # This device refuses to mix with others or to convert to NumPy, as a GPU would.
        return partial(strict.asarray, device=strict.Device("device1"))
    asarray = __import__("jax.numpy" if name == "jax" else name, fromlist=["asarray"]).asarray
    return lambda x: asarray(np.array(x))


def as_tf32(x):
    """Singles cut to the ten bits of mantissa with which a GPU may multiply them."""
    x = np.ascontiguousarray(x)
    return (x.view(np.uint32) & np.uint32(0xFFFFE000)).view(x.dtype)


def with_arrays(problem, change):
    """The problem with each NumPy array changed, those of its constraints too."""

    def changed(x):
        if isinstance(x, list) and x and dataclasses.is_dataclass(x[0]):
            return [changed(each) for each in x]
        if dataclasses.is_dataclass(x) and hasattr(x, "ub"):
            return dataclasses.replace(x, **with_arrays(vars(x), change))
        return change(x) if isinstance(x, np.ndarray) else x

    return {name: changed(x) for name, x in problem.items()}
