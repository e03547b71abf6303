"""Check the options that are a single number, flag or word.

Each `check_` function returns the value as a plain Python object, or raises an error that names the
option and quotes the value. `solve` and the front ends share them.
"""

import math
import numbers
import reprlib
from collections.abc import Callable, Iterable
from typing import Any, Literal, get_args

import numpy as np

from .._libraries import constant_on_host, is_foreign

Method = Literal["auto", "simplex", "interior"]
# A function like the built-in `map`, which may be passed as `workers`.
MapFunction = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

MAX_P = 2**30  # the most angles, and the default in double precision
ALL_CORES = -1  # the value of `workers` that asks for every usable core

# The most array entries, and the most characters, that an error message quotes.
_MAX_QUOTED_ENTRIES, _MAX_QUOTED_LENGTH = 4, 80


def short_repr(x: Any) -> str:
    """Format an argument for an error message, abbreviating it if it is large."""
    shape = getattr(x, "shape", None)
    if isinstance(shape, tuple) and math.prod(shape) > _MAX_QUOTED_ENTRIES:
        return f"an array of shape {tuple(shape)}"
    shortener = reprlib.Repr()
    shortener.maxother = shortener.maxstring = _MAX_QUOTED_LENGTH // 2
    text = shortener.repr(x)
    return text if len(text) <= _MAX_QUOTED_LENGTH else f"{text[:_MAX_QUOTED_LENGTH]}..."


def as_scalar(name: str, x: Any) -> Any:
    """Return the number in an array with no axes, of any library, and anything else unchanged."""
    if (isinstance(x, np.ndarray) or is_foreign(x)) and x.ndim == 0:
        return constant_on_host(name, x)[()]
    return x


def check_integer(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    """Return an integer from `minimum` to `maximum` inclusive. A bool is not accepted."""
    value = as_scalar(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(
            f"{name} must be an integer of at least {minimum}, but is {short_repr(value)}."
        )
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, but is {value:,}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    value = as_scalar(name, value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {short_repr(value)}.")
    return bool(value)


def check_choice(name: str, value: Any, literal: Any) -> str:
    """Return the value if it is one of the strings of the `Literal` type `literal`."""
    if not isinstance(value, str) or value not in get_args(literal):
        choices = ", ".join(get_args(literal))
        raise ValueError(f"{name} must be one of {choices}, but is {short_repr(value)}.")
    return value


def check_p(p: Any) -> int:
    """Return the number of angles, which must be a power of two from 2 to `MAX_P`."""
    count = check_integer("p", p, 2)
    if count & (count - 1) or count > MAX_P:
        raise ValueError(f"p must be a power of two from 2 to 2**30, but is {count}.")
    return count


def check_tolerance(name: str, value: Any, upper_limit: float) -> float:
    """Return a real number that satisfies `0 <= value < upper_limit`."""
    value = as_scalar(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, but is {short_repr(value)}.")
    if not 0 <= float(value) < upper_limit:
        raise ValueError(f"{name} must be at least 0 and below {upper_limit}, but is {value}.")
    return float(value)


def check_workers(workers: Any) -> int | MapFunction | None:
    """Return `workers`, which must be None, a map-like callable, a positive integer or -1."""
    if workers is None or callable(workers):
        return workers
    count = as_scalar("workers", workers)
    if isinstance(count, bool) or not isinstance(count, numbers.Integral):
        raise TypeError(
            f"workers must be an integer or a map-like callable, but is {short_repr(count)}."
        )
    if count < 1 and count != ALL_CORES:
        raise ValueError(f"workers must be at least 1, or -1 for all cores, but is {count}.")
    return int(count)
