"""Choose the method of a call, and recognise a matrix whose structure it can use."""

import math

import array_api_compat as compat

from .._core.arrays import Array
from .._core.context import Kind
from .._core.operands import Call
from .._result import is_computed
from .coerce import Home, is_complex

METHODS = ("auto", "simplex", "interior")

_TOEPLITZ_FROM = 12  # with fewer unknowns, the moments save nothing
_TOEPLITZ_ROUNDINGS = 64  # for each column: the phase of column k is off by about k


def check_method(method: object) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}")
    return method


def _is_toeplitz(kind: Kind, A: Array) -> bool:
    """Whether each row is a geometric sequence on a circle, as a filter's or a uniform line's."""
    if kind.n < _TOEPLITZ_FROM or not is_computed(A) or not is_complex(A):
        return False
    xp = compat.array_namespace(A)

    def holds(rows: Array) -> bool:
        first, second = rows[..., :1], rows[..., 1:2]
        size = xp.abs(first)
        allowed = _TOEPLITZ_ROUNDINGS * kind.n * kind.eps * size
        level = xp.abs(xp.abs(second) - size) <= allowed
        miss = xp.abs(rows[..., 1:] * first - rows[..., :-1] * second)
        return bool(xp.all(level & (miss <= allowed * size) & (size > 0)))

    # A few rows rule out nearly every other matrix.
    return holds(A[..., :: kind.m // 4 + 1, :]) and holds(A)


def _prefers_interior(home: Home, call: Call) -> bool:
    return False


def with_method(home: Home, call: Call, method: str) -> Call:
    if method == "simplex" or not math.prod(call.shape):
        return call
    if method == "auto" and not _prefers_interior(home, call):
        return call
    toeplitz = _is_toeplitz(call.kind, call.operands.A)
    return call._replace(kind=call.kind._replace(interior=True, toeplitz=toeplitz))
