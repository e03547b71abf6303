"""Choose the method of a call, and recognise a matrix whose structure it can use."""

import math

import array_api_compat as compat

from .._core.arrays import Array
from .._core.context import Kind
from .._core.memory import host_memory
from .._core.operands import Call, present
from .._libraries import Home, is_complex, is_computed, library_of
from .._solver.matrices.toeplitz import Toeplitz
from .._solver.problem.row_order import has_cuts
from .limits import MAX_UNKNOWNS, dense_rows, problem_bytes, rows_by_name

# From the benchmark's study of the methods. The GPU's follow from counts of launches and bytes, and
# have not been timed.
_ROWS_A_SQUARE = 0.8  # rows for each square of the real unknowns, in a large batch
_CPU_CALLS, _GPU_CALLS = {False: 45, True: 3}, {False: 8000, True: 2000}  # eager, compiled
_LONE_SIMPLEX_UP_TO = 48  # real unknowns; beyond it, a lone complex problem's pricing never pays
_REAL_FACTOR = 0.2  # the simplex need not find each residual's angle
_DISC_FACTOR = 3.5  # discs flatten the optimum, which slows the simplex alone
_TRACED_FACTOR = 1 / 3  # the interior method's rescue holds the simplex, so both are compiled
_POLYGONS_FROM = 64  # with `p`, the simplex must finish anyway

_TOEPLITZ_FROM = 12  # with fewer unknowns, the moments save nothing
_TOEPLITZ_ROUNDINGS = 64  # for each column: the phase of column k is off by about k


def _is_toeplitz(kind: Kind, A: Array) -> bool:
    """Whether each row is a geometric sequence on a circle, as a filter's or a uniform line's."""
    if "A" in dict(kind.matrix_kinds) or kind.n < _TOEPLITZ_FROM:
        return False
    if not is_computed(A) or not is_complex(A):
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
    kind, compiled = call.kind, home.library.compiles
    calls = (_GPU_CALLS if kind.on_gpu else _CPU_CALLS)[compiled]
    count, unknowns = math.prod(call.shape), kind.basis_size - 1
    if count == 1 and kind.complex_data and unknowns > _LONE_SIMPLEX_UP_TO:
        return math.inf
    rows = unknowns**2 * (_ROWS_A_SQUARE + calls / count)
    if not kind.complex_data:
        rows *= _REAL_FACTOR
    if kind.disc_rows:
        rows *= _DISC_FACTOR
    if kind.rescue and compiled and not all(is_computed(x) for _, x in present(call.operands)):
        rows *= _TRACED_FACTOR
    return rows


def _suits_simplex(home: Home, call: Call) -> bool:
    kind = call.kind
    if kind.polygons and kind.basis_size < _POLYGONS_FROM:
        return True
    return kind.m + kind.l + kind.further_rows > _most_rows(home, call)


def _refuse_cuts(kind: Kind, method: str) -> None:
    what = "a group" if kind.group > 1 else "a NormConstraint"
    if kind.polygons:
        raise ValueError(f"p makes polygons of discs, and cannot take {what}; leave out p")
    if method == "simplex":
        raise ValueError(f'method="simplex" cannot take {what}; use "auto" or "interior"')


def _kept_structures(call: Call) -> list[str]:
    """Name the matrices whose structure makes the interior method quicker."""
    kind, rows = call.kind, rows_by_name(call.kind)
    kept = [name for name, cls in kind.matrix_kinds if cls.pays(rows[name], kind.n)]
    if call.operands.A is None and kind.n < 2 * dense_rows(call):
        return [name for name in kept if name != "A"]  # its normal matrix would not be of low rank
    return kept


def _refuse_to_form_the_identity(call: Call, method: str) -> None:
    n, rows = call.kind.n, dense_rows(call)
    if method == "simplex":
        cause, cure = "The simplex", 'use method="interior"'
    elif call.kind.polygons:
        cause, cure = "The discretised problem", "leave out p"
    else:
        cause, cure = f"With {rows:,} dense rows, A=None", f"use at most {n // 2:,} such rows"
    raise ValueError(
        f"too large: {n:,} unknowns. {cause} takes at most {MAX_UNKNOWNS:,}, and more are solved "
        f"only by the interior method with the identity's structure; {cure}"
    )


def with_matrices(call: Call, method: str) -> Call:
    """Decide which matrices keep their structure, and whether a rescue may form them."""
    kind, operands = call.kind, dict(present(call.operands))
    kept = [] if method == "simplex" or kind.polygons else _kept_structures(call)
    if "A" not in kept and kind.n > MAX_UNKNOWNS:
        _refuse_to_form_the_identity(call, method)
    kind = kind._replace(formed=tuple(name for name, _ in kind.matrix_kinds if name not in kept))
    # A constraint's identity is cheap to form beside a dense A, but no other structure is.
    if not any(name == "A" or (name != "d" and name in operands) for name in kept):
        return call._replace(kind=kind)
    fits = problem_bytes(call._replace(kind=kind), alone=True) < host_memory()
    may_form = fits and call.operands.A is not None
    return call._replace(kind=kind._replace(matrix_free=True, may_form=may_form))


def with_method(home: Home, call: Call, method: str) -> Call:
    """Choose the method, and the kind of each matrix."""
    call = with_matrices(call, method)
    kind = call.kind
    if not has_cuts(kind):
        _refuse_cuts(kind, method)
        method = "interior"
    is_simplex = method == "simplex" or not math.prod(call.shape)
    if is_simplex or (method == "auto" and _suits_simplex(home, call)):
        formed = tuple(name for name, _ in kind.matrix_kinds)
        return call._replace(kind=kind._replace(formed=formed))
    if _is_toeplitz(kind, call.operands.A):
        kind = kind._replace(matrix_kinds=(*kind.matrix_kinds, ("A", Toeplitz)))
    return call._replace(kind=kind._replace(interior=True))
