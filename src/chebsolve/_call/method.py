"""Choose between the simplex and the interior-point method, and the form of each matrix.

This runs after `check_call` and before a driver, and records its choices in `Call.kind`. A
structured matrix, such as the identity or a Fourier matrix, either keeps its structure or is made
dense. A dense A is also tested for the structure that gives a Toeplitz Gram matrix.
"""

import math

import array_api_compat as compat

from .._core.arrays import Array
from .._core.context import ProblemKind
from .._core.memory import host_memory
from .._core.operands import Call, named_operands
from .._libraries import Placement, is_complex, is_computed, library_of
from .._solver.matrices.toeplitz import Toeplitz
from .._solver.problem.row_order import simplex_supports
from .limits import MAX_UNKNOWNS, count_dense_rows, problem_bytes, rows_by_name

# The constants of the model in `_crossover_rows` come from the benchmark that compares the methods.
# Those for a GPU follow from counts of kernel launches and bytes, and have not been timed.

# In a large batch, the methods are equally fast at this many rows per (real unknowns)^2.
_CROSSOVER_COEFFICIENT = 0.8
# The overhead of library calls in the same units, keyed by whether the library compiles.
_CPU_CALL_OVERHEAD, _GPU_CALL_OVERHEAD = {False: 45, True: 3}, {False: 8000, True: 2000}
# With more real unknowns than this, the simplex is never faster for a single complex problem.
_MAX_UNBATCHED_SIMPLEX_SIZE = 48
# Real data favour the simplex, which need not find the angle of each residual.
_REAL_FACTOR = 0.2
# Discs flatten the optimum, which slows only the simplex.
_DISC_FACTOR = 3.5
# Tracing favours the simplex: the interior method's rescue includes it, so both would be compiled.
_TRACED_FACTOR = 1 / 3
# With `p` the simplex must finish the solve anyway, so it also starts it if the basis has fewer
# slots than this.
_POLYGON_INTERIOR_MIN_BASIS = 64

# With fewer unknowns, forming the normal matrix from Toeplitz moments saves nothing.
_MIN_TOEPLITZ_UNKNOWNS = 12
# The roundings that `_has_toeplitz_gram` allows for each column. The phase of column k is in error
# by about k roundings.
_TOEPLITZ_ROUNDINGS = 64


def _has_toeplitz_gram(kind: ProblemKind, A: Array) -> bool:
    """Return whether each row of A is a geometric sequence whose ratio has modulus 1.

    That holds for an FIR filter and for a uniform line array. A itself, of shape (..., m, n), is
    then not Toeplitz, but `A^H D A` is for every diagonal D. The answer is False if A is real, has
    few columns, is a structured matrix already, or has values that cannot be read.
    """
    if "A" in dict(kind.matrix_classes) or kind.n < _MIN_TOEPLITZ_UNKNOWNS:
        return False
    if not is_computed(A) or not is_complex(A):
        return False
    A = library_of(A).view_for_inspection(A)
    xp = compat.array_namespace(A)

    def are_geometric(rows: Array) -> bool:
        """Test |a[1]| = |a[0]| > 0 and a[k + 1] a[0] = a[k] a[1] in each row a, to round-off."""
        first, second = rows[..., :1], rows[..., 1:2]
        modulus = xp.abs(first)
        tolerance = _TOEPLITZ_ROUNDINGS * kind.n * kind.eps * modulus
        has_unit_ratio = xp.abs(xp.abs(second) - modulus) <= tolerance
        residual = xp.abs(rows[..., 1:] * first - rows[..., :-1] * second)
        return bool(xp.all(has_unit_ratio & (residual <= tolerance * modulus) & (modulus > 0)))

    # A few rows rule out nearly every other matrix.
    return are_geometric(A[..., :: kind.m // 4 + 1, :]) and are_geometric(A)


def _crossover_rows(placement: Placement, call: Call) -> float:
    """Return the number of rows up to which the interior method is faster than the simplex.

    An interior step costs far more per row than a pivot, but the number of steps does not grow with
    the unknowns. The interior method also makes fewer library calls, which matters until the batch
    is large enough to hide their overhead. On a GPU, where each call is a kernel launch, that takes
    a very large batch. Before the factors for real data, discs and tracing, the model is

        rows = (real unknowns)^2 * (_CROSSOVER_COEFFICIENT + call overhead / batch size).
    """
    kind, compiles = call.kind, placement.library.compiles
    call_overhead = (_GPU_CALL_OVERHEAD if kind.on_gpu else _CPU_CALL_OVERHEAD)[compiles]
    batch_size, unknowns = math.prod(call.shape), kind.basis_size - 1
    if batch_size == 1 and kind.complex_data and unknowns > _MAX_UNBATCHED_SIMPLEX_SIZE:
        return math.inf
    rows = unknowns**2 * (_CROSSOVER_COEFFICIENT + call_overhead / batch_size)
    if not kind.complex_data:
        rows *= _REAL_FACTOR
    if kind.disc_rows:
        rows *= _DISC_FACTOR
    operands_are_computed = (is_computed(x) for _, x in named_operands(call.operands))
    if kind.rescue and compiles and not all(operands_are_computed):
        rows *= _TRACED_FACTOR
    return rows


def _prefers_simplex(placement: Placement, call: Call) -> bool:
    """Return whether `method="auto"` should start with the simplex."""
    kind = call.kind
    if kind.is_discretised and kind.basis_size < _POLYGON_INTERIOR_MIN_BASIS:
        return True
    return kind.m + kind.l + kind.extra_rows > _crossover_rows(placement, call)


def _reject_cuts_for_balls(kind: ProblemKind, method: str) -> None:
    """Raise `ValueError` if `p` or the simplex is requested with groups or a norm bound.

    Both work with cuts, which can describe a disc but not a ball.
    """
    what = f"a group of {kind.group} rows" if kind.group > 1 else "a NormConstraint"
    if kind.is_discretised:
        raise ValueError(f"p replaces discs by polygons, and cannot take {what}. Leave out p.")
    if method == "simplex":
        raise ValueError(f'method="simplex" cannot take {what}. Use "auto" or "interior".')


def _structures_to_keep(call: Call) -> list[str]:
    """Return the names of the matrices whose structure makes the interior method faster."""
    kind, rows = call.kind, rows_by_name(call.kind)
    structured = [
        name for name, cls in kind.matrix_classes if cls.is_faster_than_dense(rows[name], kind.n)
    ]
    if call.operands.A is None and kind.n < 2 * count_dense_rows(call):
        # There are too many dense rows for a low-rank solve.
        return [name for name in structured if name != "A"]
    return structured


def _reject_large_identity(call: Call, method: str) -> None:
    """Raise `ValueError` for an identity that must be made dense, but is too large for that."""
    n, rows = call.kind.n, count_dense_rows(call)
    if method == "simplex":
        subject, remedy = "The simplex", 'Use method="interior".'
    elif call.kind.is_discretised:
        subject, remedy = "The discretised problem", "Leave out p."
    else:
        subject = f"With {rows:,} dense constraint rows, A=None"
        remedy = f"Use at most {n // 2:,} such rows."
    raise ValueError(
        f"{subject} supports at most {MAX_UNKNOWNS:,} unknowns; got {n:,}. More can be solved "
        f"only by the interior method, using the structure of the identity. {remedy}"
    )


def choose_matrix_forms(call: Call, method: str) -> Call:
    """Return the call with a decision on which structured matrices are made dense.

    `ProblemKind.densified` names those that are made dense at once. If a structure is kept whose
    dense form would cost far more, the call is marked `matrix_free`, and `may_densify` says whether
    the rescue may still make it dense.
    """
    kind, operands = call.kind, dict(named_operands(call.operands))
    structured = [] if method == "simplex" or kind.is_discretised else _structures_to_keep(call)
    if "A" not in structured and kind.n > MAX_UNKNOWNS:
        _reject_large_identity(call, method)
    kind = kind._replace(
        densified=tuple(name for name, _ in kind.matrix_classes if name not in structured)
    )
    # Beside a dense A, the identity of a constraint on z is cheap to form, so it does not make the
    # call matrix-free. Any other structure that is kept does.
    if not any(name == "A" or (name != "d" and name in operands) for name in structured):
        return call._replace(kind=kind)
    fits_in_memory = problem_bytes(call._replace(kind=kind), standalone=True) < host_memory()
    may_densify = fits_in_memory and call.operands.A is not None
    return call._replace(kind=kind._replace(matrix_free=True, may_densify=may_densify))


def choose_method(placement: Placement, call: Call, method: str) -> Call:
    """Return the call with its first method, and the form of each matrix, recorded in `kind`.

    `method` is the caller's option. The simplex works only with dense matrices.
    """
    call = choose_matrix_forms(call, method)
    kind = call.kind
    if not simplex_supports(kind):
        _reject_cuts_for_balls(kind, method)
        method = "interior"
    is_simplex = method == "simplex" or not math.prod(call.shape)
    if is_simplex or (method == "auto" and _prefers_simplex(placement, call)):
        densified = tuple(name for name, _ in kind.matrix_classes)
        return call._replace(kind=kind._replace(densified=densified))
    if _has_toeplitz_gram(kind, call.operands.A):
        kind = kind._replace(matrix_classes=(*kind.matrix_classes, ("A", Toeplitz)))
    return call._replace(kind=kind._replace(interior_first=True))
