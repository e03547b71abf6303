"""Choose the method of a call, and recognise a matrix whose structure it can use."""

import math

import array_api_compat as compat

from .._core.arrays import Array
from .._core.context import Kind
from .._core.operands import Call, present
from .._libraries import Home, is_complex, is_computed, library_of
from .._solver.layout import has_cuts

METHODS = ("auto", "simplex", "interior")

# The crossovers, fitted to the benchmark's study of them. The GPU's follow from counts of launches
# and bytes, and have not been timed.
_CPU_ROWS, _GPU_ROWS = {False: 1000, True: 100}, {False: 130_000, True: 30_000}  # eager, compiled
# Inside `jit` or `grad` the interior method brings the simplex with it, and so takes twice as long
# to compile. Only a clear gain is worth that.
_TRACED_ROWS = 10
_FEW_PROBLEMS = 30  # fewer cost the simplex about as much as one
_DISC_FACTOR = 3.5  # discs flatten the optimum, which slows the simplex alone
_COMPLEX_FACTOR = 3  # the simplex must also find each residual's angle
_TOEPLITZ_FACTOR = 2
_POLYGONS_FROM = 64  # with `p`, the simplex must finish anyway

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
    A = library_of(A).for_a_look(A)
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


def _most_rows(home: Home, call: Call) -> float:
    """The number of rows up to which the interior method is the faster.

    Its steps cost far more a row than pivots do, but their number does not grow with the
    unknowns. They also make fewer calls, which counts until a batch is large enough to hide
    them; on a GPU, where each call is a launch, that takes a very large batch.
    """
    count, unknowns = math.prod(call.shape), call.kind.basis_size - 1
    compiled = home.library.compiles
    if call.kind.on_gpu:
        saved_calls = _GPU_ROWS[compiled] * unknowns / count
    elif compiled and not all(is_computed(x) for _, x in present(call.operands)):
        saved_calls = _TRACED_ROWS * unknowns / count**0.55
    else:
        saved_calls = _CPU_ROWS[compiled] * unknowns / (count + _FEW_PROBLEMS)
        saved_calls *= _COMPLEX_FACTOR if call.kind.complex_data else 1
    rows = 16 + unknowns**2 / 4 + saved_calls
    return rows * (_DISC_FACTOR if call.kind.disc_rows else 1)


def _refuse_cuts(kind: Kind, method: str) -> None:
    if kind.polygons:
        raise ValueError("p makes polygons of discs, and cannot take a NormConstraint; leave out p")
    if method == "simplex":
        raise ValueError('method="simplex" cannot take a NormConstraint; use "auto" or "interior"')


def with_method(home: Home, call: Call, method: str) -> Call:
    kind = call.kind
    if not has_cuts(kind):
        _refuse_cuts(kind, method)
        method = "interior"
    if method == "simplex" or not math.prod(call.shape):
        return call
    automatic = method == "auto"
    if automatic and kind.polygons and kind.basis_size < _POLYGONS_FROM:
        return call
    rows = (kind.m + kind.l + kind.further_rows) / _most_rows(home, call) if automatic else 0
    if rows > _TOEPLITZ_FACTOR:
        return call
    toeplitz = _is_toeplitz(kind, call.operands.A)
    if rows > 1 and not toeplitz:
        return call
    return call._replace(kind=kind._replace(interior=True, toeplitz=toeplitz))
