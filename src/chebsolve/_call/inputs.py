"""Check the arguments of `solve`, and gather them into a `Call`.

Only types, shapes, devices and options are checked here, and an error in those raises an exception.
The values in the arrays are not examined. The solver gives a problem with invalid values, such as
NaN, the status INVALID_INPUT, so that it does not affect the rest of the batch.
"""

import math
from itertools import zip_longest
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array
from .._core.context import Kind
from .._core.operands import Call, Tolerances, batch_shape, core_axes, operands_of
from .._libraries import Home, is_complex, library_of
from .._result import Result
from .._solver.matrices.diagonal import Diagonal
from .coerce import as_array, find_home, move_home, wants_double
from .constraints import (
    arguments_of,
    as_constraints,
    check_groups,
    group_of,
    kind_of,
    shape_constraint,
)
from .limits import check_sizes
from .options import MAX_P, check_flag, check_integer, check_p, check_tolerance
from .structured import structured_among


def _tolerances(kind: Kind, rtol: Any, atol: Any, max_iter: Any) -> Tolerances:
    """Check the stopping tolerances and the iteration limit, and fill in their defaults.

    The default `atol` is passed on as -1, which tells the solver to allow for round-off.
    """
    if rtol is None:
        usual, nearly_exact = (1e-7, 1e-11) if kind.double else (1e-3, 1e-5)
        rtol = nearly_exact if kind.polygons else usual
    if max_iter is None:
        max_iter = 2000 + 200 * kind.basis_size
    return Tolerances(
        check_tolerance("rtol", rtol, 1),
        -1.0 if atol is None else check_tolerance("atol", atol, math.inf),
        min(check_integer("max_iter", max_iter, 0), 2**31 - 1),
    )


def _check_companions(given: dict[str, Any]) -> None:
    """Raise `ValueError` if an argument of a disc is given without another that it needs."""
    for name, needed, remedy in (
        ("B", "c", "the radii in |B z - g| <= c; c=0 makes equalities"),
        ("c", "B", "the matrix in |B z - g| <= c; to bound z itself, use d"),
        ("g", "B", "the matrix in |B z - g| <= c; to centre z itself, use h"),
        ("h", "d", "the radii in |z - h| <= d; d=0 fixes an unknown"),
    ):
        if name in given and needed not in given:
            raise ValueError(f"{name} was given without {needed}; pass {needed}, {remedy}")


def _check_matrices(arrays: dict[str, Array]) -> tuple[int, int, int]:
    """Check the shapes of A, f and B against one another, and return (m, l, n).

    The error messages suggest a fix for common mistakes, such as a transposed matrix.
    """
    A, f, B = arrays.get("A"), arrays["f"], arrays.get("B")
    if A is None:
        if f.shape[-1:] in ((), (0,)):
            raise ValueError(
                "with A=None for the identity, f must have shape (..., n) with n >= 1, one value "
                f"for each unknown, but has shape {tuple(f.shape)}"
            )
        A = np.broadcast_to(0, (f.shape[-1],) * 2)  # only its shape is used
    if A.ndim < 2 or 0 in A.shape[-2:]:
        raise ValueError(
            f"A must have shape (..., m, n) with m, n >= 1, but has shape {tuple(A.shape)}"
            + ("; for one unknown, pass A[:, None]" if A.ndim == 1 else "")
        )
    m, n = A.shape[-2:]
    if f.ndim == 0 or f.shape[-1] != m:
        hint = ""
        if f.ndim >= 2 and f.shape[-2] == m:
            fix = "f[..., 0]" if f.shape[-1] == 1 else "f.T, as batch axes come first"
            hint = f"; f holds columns, so pass {fix}"
        elif f.ndim and f.shape[-1] == n:
            hint = "; A looks transposed, so pass A.T (A.mT for a batch)"
        raise ValueError(
            f"f must have shape (..., {m}) to match A of shape {tuple(A.shape)}, "
            f"but has shape {tuple(f.shape)}{hint}"
        )
    if B is not None and (B.ndim < 2 or B.shape[-1] != n):
        hint = ""
        if B.ndim == 1:
            hint = "; for one constraint, pass B[None, :]"
        elif B.ndim >= 2 and B.shape[-2] == n:
            hint = "; B looks transposed, so pass B.T (B.mT for a batch)"
        raise ValueError(
            f"B must have shape (..., l, {n}) to match A of shape {tuple(A.shape)}, "
            f"but has shape {tuple(B.shape)}{hint}"
        )
    return m, 0 if B is None else B.shape[-2], n


def _check_vector(name: str, x: Array, length: int, per: str, batch: tuple[int, ...]) -> None:
    """Raise `ValueError` unless x broadcasts to vectors of the given length.

    `per` says in the message what each entry belongs to. `batch` is the batch shape that the
    matrices and f have together.
    """
    shape = tuple(x.shape)
    if not shape or shape[-1] == length:
        return
    # A last axis of length 1 gives each problem one value. But shape (..., length, 1) may be a
    # column vector passed by mistake, so it is accepted only if the batch already has that axis.
    column = len(shape) > 1 and shape[-2:] == (length, 1)
    if shape[-1] == 1 and (not column or batch[-1:] == (length,)):
        return
    raise ValueError(
        f"{name} must be a scalar or have shape (..., {length}), one value for each {per}, "
        f"but has shape {shape}" + (f"; it is a column, so pass {name}[..., 0]" if column else "")
    )


def _broadcast_batches(arrays: dict[str, Array]) -> tuple[int, ...]:
    """Return the shape to which the batch axes of all the arrays broadcast."""
    return broadcast_shapes({name: batch_shape(name, x) for name, x in arrays.items() if x.ndim})


def broadcast_shapes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast named shapes by NumPy's rule, and list them in the error if they do not match.

    `numpy.broadcast_shapes` is avoided because it would fix the sizes that `torch.compile` leaves
    symbolic.
    """
    found = []
    for sizes in zip_longest(*(shape[::-1] for shape in shapes.values()), fillvalue=1):
        found.append(next((size for size in sizes if size != 1), 1))
        if any(size != 1 and size != found[-1] for size in sizes):
            listing = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
            raise ValueError(f"the batch axes must broadcast together, but {listing}")
    return tuple(found[::-1])


def _undo_broadcasting(name: str, x: Array) -> Array:
    """Shrink each batch axis of stride 0, as `broadcast_to` makes them, to length 1.

    The solver then sees that the problems share the array, and can work on it once for all of them.
    """
    strides = library_of(x).strides(x)[: max(x.ndim - core_axes(name), 0)]
    if 0 in x.shape or 0 not in strides:
        return x
    return x[(*(slice(0, 1) if stride == 0 else slice(None) for stride in strides), ...)]


def _warm_operands(home: Home, warm: Any, kind: Kind, shape: tuple[int, ...]) -> dict[str, Array]:
    """Check that a warm start fits this call, and return its arrays under their operand names.

    `shape` is the batch shape of the call. The result is empty if there is no warm start.
    """
    if warm is None:
        return {}
    if not isinstance(warm, Result):
        raise TypeError(f"warm_start must be an earlier Result, but is {type(warm).__name__}")

    def describe(m: int, l: int, n: int, rows: list[int], complex_z: bool) -> str:
        further = f", constraints of {rows} rows" if rows else ""
        return f"m={m}, l={l}, n={n}{further} and {'complex' if complex_z else 'real'} z"

    earlier = describe(warm._m, warm._l, warm.z.shape[-1], list(warm._rows), is_complex(warm.z))
    now = describe(kind.m, kind.l, kind.n, [rows for _, rows in kind.constraints], kind.complex_z)
    if earlier != now:
        raise ValueError(f"warm_start must come from a problem with {now}, but had {earlier}")
    own = tuple(warm.z.shape[:-1])
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):  # noqa: B905
        raise ValueError(f"warm_start's batch shape must broadcast to {shape}, but is {own}")

    fields = (warm.z, warm.dual, warm.basis)
    z, dual, basis = (move_home(home, x, kind.double, keep_integers=True) for x in fields)
    xp = compat.array_namespace(basis)
    if is_complex(dual) and not kind.complex_data:
        dual = xp.real(dual)
    # Convert the angle indices from the earlier number of angles to this call's.
    angle = basis[..., 1]
    angle = angle * (kind.p // warm.p) if kind.p >= warm.p else angle // (warm.p // kind.p)
    return {"warm_z": z, "warm_dual": dual, "warm_basis": xp.stack([basis[..., 0], angle], axis=-1)}


def check_call(
    given: dict[str, Any], real: Any, rtol: Any, atol: Any, p: Any, max_iter: Any, warm_start: Any
) -> tuple[Home, Call]:
    """Check the arguments of `solve`, and return the array library and device with the `Call`.

    `given` holds the arrays, `group` and `constraints` by name. The operands of the call keep their
    own batch axes, which broadcast to `Call.shape`. The method is chosen later, by `with_method`.
    """
    # Drop the arguments that were not given, and add those of the constraints.
    given = {name: x for name, x in given.items() if x is not None or name == "f"}
    constraints = as_constraints(given.pop("constraints", None))
    group = check_integer("group", given.pop("group", 1), 1)
    groups = tuple(group_of(x, number) for number, x in enumerate(constraints))
    given |= arguments_of(constraints)
    _check_companions(given)
    if isinstance(given.get("d"), list | tuple):
        given["d"] = [math.inf if radius is None else radius for radius in given["d"]]
    # Convert to arrays. Until the shapes are checked, a structured matrix is represented by a
    # placeholder of its shape.
    structured = structured_among(given)
    parameters = {name: x.parameters() for name, x in structured.items()}
    arrays = {
        k: structured[k].stand_in() if k in structured else as_array(k, x) for k, x in given.items()
    }
    earlier = {"warm_start": warm_start.z} if isinstance(warm_start, Result) else {}
    home = find_home(arrays | parameters | earlier)

    # Check the shapes. `lengths` has the last axis of each vector, and `per` its wording in an
    # error.
    m, l, n = _check_matrices(arrays)
    check_groups("group", group, m, "A")
    lengths = {"weights": m, "g": l, "c": l, "h": n, "d": n}
    per = dict(zip(lengths, ["row of A"] + ["row of B"] * 2 + ["unknown"] * 2, strict=True))
    further = []
    for number, constraint in enumerate(constraints):
        rows, own = shape_constraint(arrays, number, kind_of(constraint), groups[number], n)
        further.append((kind_of(constraint), rows))
        lengths |= own
        per |= {f"constraints[{number}].ub": "of its groups"} if groups[number] else {}
    matrix_batch = _broadcast_batches({k: x for k, x in arrays.items() if k not in lengths})
    for name, length in lengths.items():
        if name in arrays:
            _check_vector(name, arrays[name], length, per.get(name, "of its rows"), matrix_batch)
    for name in ("weights", "c", "d"):
        if name in arrays and is_complex(arrays[name]):
            raise TypeError(f"{name} must be real, but has dtype {arrays[name].dtype}")
    shape = _broadcast_batches(arrays)

    # Describe the kind of problem. Real data need only the two angles 0 and pi.
    double = wants_double(home, given)
    complex_data = any(map(is_complex, arrays.values()))
    angles = (MAX_P if double else 2**16) if p is None else check_p(p)
    if angles == 2 and complex_data:
        raise ValueError(
            "p must be at least 4 for complex data, but is 2, which suits only real data"
        )
    complex_z = not check_flag("real", real) and complex_data
    kind = Kind(
        m, l, n, double, complex_data, complex_z, angles if complex_data else 2, p is not None
    )
    matrices = ["A", *(f"constraints[{number}].A" for number in range(len(constraints)))]
    identities = [name for name in matrices if name not in arrays] + ["d"] * ("d" in arrays)
    kinds = dict.fromkeys(identities, Diagonal) | {k: x.solver_kind for k, x in structured.items()}
    kind = kind._replace(
        on_gpu=home.library.is_on_gpu(home.device, (arrays | parameters).values()),
        simple_discs="d" in arrays,
        constraints=tuple(further),
        constraint_groups=groups,
        group=group,
        matrix_kinds=tuple(kinds.items()),
    )
    check_sizes(kind, shape, has_A="A" in arrays)
    tolerances = _tolerances(kind, rtol, atol, max_iter)

    # Build the operands: replace each placeholder by its parameters, give each disc a centre, and
    # broadcast each vector along its last axis.
    arrays |= parameters
    if l == 0:
        arrays = {name: x for name, x in arrays.items() if name not in ("B", "g", "c")}
    for centre, radius in ("gc", "hd"):
        if radius in arrays:
            arrays.setdefault(centre, np.zeros(()))
    with home.library.usual_settings():
        for name, x in arrays.items():
            x = _undo_broadcasting(name, x)
            if name in lengths and x.shape[-1:] != (lengths[name],):
                x = compat.array_namespace(x).broadcast_to(x, (*x.shape[:-1], lengths[name]))
            arrays[name] = move_home(home, x, double)
        arrays |= _warm_operands(home, warm_start, kind, shape)
    return home, Call(operands_of(arrays), shape, kind, tolerances)
