"""Choose between the simplex and the interior-point method, and the form of each matrix.

This runs after `check_call` and before a driver, and records its choices in `Call.kind`. A
structured matrix, such as the identity or a Fourier matrix, either keeps its structure or is made
dense. A dense A is also tested for the structure that gives a Toeplitz Gram matrix.
"""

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

# The constants of the model in `_most_rows` come from the benchmark that compares the methods.
# Those for a GPU follow from counts of kernel launches and bytes, and have not been timed.

# In a large batch, the methods are equally fast at this many rows per (real unknowns)^2.
_ROWS_A_SQUARE = 0.8
# The overhead of library calls in the same units, keyed by whether the library compiles.
_CPU_CALLS, _GPU_CALLS = {False: 45, True: 3}, {False: 8000, True: 2000}
# With more real unknowns than this, the simplex is never faster for a single complex problem.
_LONE_SIMPLEX_UP_TO = 48
# Real data favour the simplex, which need not find the angle of each residual.
_REAL_FACTOR = 0.2
# Discs flatten the optimum, which slows only the simplex.
_DISC_FACTOR = 3.5
# Tracing favours the simplex: the interior method's rescue includes it, so both would be compiled.
_TRACED_FACTOR = 1 / 3
# With `p` the simplex must finish the solve anyway, so it also starts if its basis is smaller.
_POLYGONS_FROM = 64

# With fewer unknowns, forming the normal matrix from Toeplitz moments saves nothing.
_TOEPLITZ_FROM = 12
# The roundings that `_is_toeplitz` allows for each column, as the phase of column k is in error by
# about k roundings.
_TOEPLITZ_ROUNDINGS = 64


def _is_toeplitz(kind: Kind, A: Array) -> bool:
    """Return whether each row of A is a geometric sequence whose ratio has modulus 1.

    That holds for an FIR filter and for a uniform line array. A itself, of shape (..., m, n), is
    then not Toeplitz, but `A^H D A` is for every diagonal D. The answer is False if A is real, has
    few columns, is a structured matrix already, or has values that cannot be read.
    """
    if "A" in dict(kind.matrix_kinds) or kind.n < _TOEPLITZ_FROM:
        return False
    if not is_computed(A) or not is_complex(A):
        return False
    A = library_of(A).for_a_look(A)
    xp = compat.array_namespace(A)

    def holds(rows: Array) -> bool:
        """Test |a[1]| = |a[0]| > 0 and a[k + 1] a[0] = a[k] a[1] in each row a, to round-off."""
        first, second = rows[..., :1], rows[..., 1:2]
        size = xp.abs(first)
        allowed = _TOEPLITZ_ROUNDINGS * kind.n * kind.eps * size
        level = xp.abs(xp.abs(second) - size) <= allowed
        miss = xp.abs(rows[..., 1:] * first - rows[..., :-1] * second)
        return bool(xp.all(level & (miss <= allowed * size) & (size > 0)))

    # A few rows rule out nearly every other matrix.
    return holds(A[..., :: kind.m // 4 + 1, :]) and holds(A)


def _most_rows(home: Home, call: Call) -> float:
    """Return the number of rows up to which the interior method is faster than the simplex.

    An interior step costs far more per row than a pivot, but the number of steps does not grow with
    the unknowns. The interior method also makes fewer library calls, which matters until the batch
    is large enough to hide their overhead. On a GPU, where each call is a kernel launch, that takes
    a very large batch. Before the factors for real data, discs and tracing, the model is

        rows = (real unknowns)^2 * (_ROWS_A_SQUARE + overhead of calls / problems in the batch).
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
    """Return whether `method="auto"` should start with the simplex."""
    kind = call.kind
    if kind.polygons and kind.basis_size < _POLYGONS_FROM:
        return True
    return kind.m + kind.l + kind.further_rows > _most_rows(home, call)


def _refuse_cuts(kind: Kind, method: str) -> None:
    """Raise `ValueError` if `p` or the simplex is requested with groups or a norm bound.

    Both work with cuts, which can describe a disc but not a ball.
    """
    what = "a group" if kind.group > 1 else "a NormConstraint"
    if kind.polygons:
        raise ValueError(f"p makes polygons of discs, and cannot take {what}; leave out p")
    if method == "simplex":
        raise ValueError(f'method="simplex" cannot take {what}; use "auto" or "interior"')


def _kept_structures(call: Call) -> list[str]:
    """Return the names of the matrices whose structure makes the interior method faster."""
    kind, rows = call.kind, rows_by_name(call.kind)
    kept = [name for name, cls in kind.matrix_kinds if cls.pays(rows[name], kind.n)]
    if call.operands.A is None and kind.n < 2 * dense_rows(call):
        return [name for name in kept if name != "A"]  # too many dense rows for a low-rank solve
    return kept


def _refuse_to_form_the_identity(call: Call, method: str) -> None:
    """Raise `ValueError` for an identity that is too large to make dense, saying why it must be."""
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
    """Return the call with a decision on which structured matrices are made dense.

    `Kind.formed` names those that are made dense at once. If a structure is kept whose dense form
    would cost far more, the call is marked `matrix_free`, and `may_form` says whether the rescue
    may still make it dense.
    """
    kind, operands = call.kind, dict(present(call.operands))
    kept = [] if method == "simplex" or kind.polygons else _kept_structures(call)
    if "A" not in kept and kind.n > MAX_UNKNOWNS:
        _refuse_to_form_the_identity(call, method)
    kind = kind._replace(formed=tuple(name for name, _ in kind.matrix_kinds if name not in kept))
    # Beside a dense A, the identity of a constraint on z is cheap to form, so it does not make the
    # call matrix-free. Any other structure that is kept does.
    if not any(name == "A" or (name != "d" and name in operands) for name in kept):
        return call._replace(kind=kind)
    fits = problem_bytes(call._replace(kind=kind), alone=True) < host_memory()
    may_form = fits and call.operands.A is not None
    return call._replace(kind=kind._replace(matrix_free=True, may_form=may_form))


def with_method(home: Home, call: Call, method: str) -> Call:
    """Return the call with its first method, and the form of each matrix, recorded in `kind`.

    `method` is the caller's option. The simplex works only with dense matrices.
    """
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
