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
from .._core.context import ProblemKind
from .._core.operands import Call, Tolerances, batch_shape, build_operands, core_ndim
from .._libraries import Placement, is_complex, library_of
from .._result import Result
from .._solver.matrices.diagonal import Diagonal
from .coerce import as_array, find_placement, move_to_device, uses_double
from .constraints import (
    as_constraints,
    block_kind_of,
    check_constraint_shapes,
    check_groups,
    constraint_arguments,
    group_size_of,
)
from .limits import check_sizes
from .options import MAX_P, check_flag, check_integer, check_p, check_tolerance
from .structured import find_structured


def _check_tolerances(kind: ProblemKind, rtol: Any, atol: Any, max_iter: Any) -> Tolerances:
    """Check the stopping tolerances and the iteration limit, and fill in their defaults.

    The default `atol` is passed on as -1, which tells the solver to allow for round-off.
    """
    if rtol is None:
        default_rtol, polygon_rtol = (1e-7, 1e-11) if kind.double else (1e-3, 1e-5)
        rtol = polygon_rtol if kind.is_discretised else default_rtol
    if max_iter is None:
        max_iter = 2000 + 200 * kind.basis_size
    return Tolerances(
        check_tolerance("rtol", rtol, 1),
        -1.0 if atol is None else check_tolerance("atol", atol, math.inf),
        min(check_integer("max_iter", max_iter, 0), 2**31 - 1),
    )


def _check_disc_arguments(arguments: dict[str, Any]) -> None:
    """Raise `ValueError` if an argument of a disc is given without another that it needs."""
    for name, required, meaning in (
        ("B", "c", "the radii in |B z - g| <= c. For equalities, pass c=0."),
        ("c", "B", "the matrix in |B z - g| <= c. To bound z itself, use d."),
        ("g", "B", "the matrix in |B z - g| <= c. To centre z itself, use h."),
        ("h", "d", "the radii in |z - h| <= d. A radius of 0 fixes an unknown."),
    ):
        if name in arguments and required not in arguments:
            raise ValueError(f"{name} was given without {required}, {meaning}")


def _check_matrices(arrays: dict[str, Array]) -> tuple[int, int, int]:
    """Check the shapes of A, f and B against one another, and return (m, l, n).

    The error messages suggest a fix for common mistakes, such as a transposed matrix.
    """
    A, f, B = arrays.get("A"), arrays["f"], arrays.get("B")
    if A is None:
        if f.shape[-1:] in ((), (0,)):
            raise ValueError(
                "With A=None for the identity, f must have shape (..., n) with n >= 1, one value "
                f"for each unknown, but has shape {tuple(f.shape)}."
            )
        A = np.broadcast_to(0, (f.shape[-1],) * 2)  # only its shape is used
    if A.ndim < 2 or 0 in A.shape[-2:]:
        hint = " For one unknown, pass A[:, None]." if A.ndim == 1 else ""
        raise ValueError(
            f"A must have shape (..., m, n) with m, n >= 1, but has shape {tuple(A.shape)}.{hint}"
        )
    m, n = A.shape[-2:]
    if f.ndim == 0 or f.shape[-1] != m:
        hint = ""
        if f.ndim >= 2 and f.shape[-2] == m:
            fix = "f[..., 0]" if f.shape[-1] == 1 else "f.T, as batch axes come first"
            hint = f" It seems to hold column vectors, so pass {fix}."
        elif f.ndim and f.shape[-1] == n:
            hint = " A looks transposed, so pass A.T (A.mT for a batch)."
        raise ValueError(
            f"f must have shape (..., {m}) to match A of shape {tuple(A.shape)}, "
            f"but has shape {tuple(f.shape)}.{hint}"
        )
    if B is not None and (B.ndim < 2 or B.shape[-1] != n):
        hint = ""
        if B.ndim == 1:
            hint = " For one constraint, pass B[None, :]."
        elif B.ndim >= 2 and B.shape[-2] == n:
            hint = " B looks transposed, so pass B.T (B.mT for a batch)."
        raise ValueError(
            f"B must have shape (..., l, {n}) to match A of shape {tuple(A.shape)}, "
            f"but has shape {tuple(B.shape)}.{hint}"
        )
    return m, 0 if B is None else B.shape[-2], n


def _check_vector(
    name: str, x: Array, length: int, entry_label: str, matrix_batch: tuple[int, ...]
) -> None:
    """Raise `ValueError` unless x broadcasts to vectors of the given length.

    `entry_label`, such as "row of A", says in the message what each entry belongs to.
    `matrix_batch` is the batch shape that the matrices and f have together.
    """
    shape = tuple(x.shape)
    if not shape or shape[-1] == length:
        return
    # A last axis of length 1 gives each problem one value. But shape (..., length, 1) may be a
    # column vector passed by mistake, so it is accepted only if the batch already has that axis.
    is_column = len(shape) > 1 and shape[-2:] == (length, 1)
    if shape[-1] == 1 and (not is_column or matrix_batch[-1:] == (length,)):
        return
    hint = f" It is a column, so pass {name}[..., 0]." if is_column else ""
    raise ValueError(
        f"{name} must be a scalar or have shape (..., {length}), one value for each {entry_label}, "
        f"but has shape {shape}.{hint}"
    )


def _broadcast_batches(arrays: dict[str, Array]) -> tuple[int, ...]:
    """Return the shape to which the batch axes of all the arrays broadcast."""
    return broadcast_shapes({name: batch_shape(name, x) for name, x in arrays.items() if x.ndim})


def broadcast_shapes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast named shapes by NumPy's rule, and list them in the error if they do not match.

    `numpy.broadcast_shapes` is avoided because it would fix the sizes that `torch.compile` leaves
    symbolic.
    """
    reversed_shape = []
    for sizes in zip_longest(*(shape[::-1] for shape in shapes.values()), fillvalue=1):
        reversed_shape.append(next((size for size in sizes if size != 1), 1))
        if any(size != 1 and size != reversed_shape[-1] for size in sizes):
            listing = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
            raise ValueError(f"The batch shapes must broadcast together, but {listing}.")
    return tuple(reversed_shape[::-1])


def _undo_broadcasting(name: str, x: Array) -> Array:
    """Shrink each batch axis of stride 0, as `broadcast_to` makes them, to length 1.

    The solver then sees that the problems share the array, and can work on it once for all of them.
    """
    strides = library_of(x).strides(x)[: max(x.ndim - core_ndim(name), 0)]
    if 0 in x.shape or 0 not in strides:
        return x
    return x[(*(slice(0, 1) if stride == 0 else slice(None) for stride in strides), ...)]


def _warm_start_operands(
    placement: Placement, warm_start: Any, kind: ProblemKind, shape: tuple[int, ...]
) -> dict[str, Array]:
    """Check that a warm start fits this call, and return its arrays under their operand names.

    `shape` is the batch shape of the call. The result is empty if there is no warm start.
    """
    if warm_start is None:
        return {}
    if not isinstance(warm_start, Result):
        raise TypeError(
            f"warm_start must be an earlier Result, but is of type {type(warm_start).__name__}."
        )

    def describe(m: int, l: int, n: int, rows: list[int], complex_z: bool) -> str:
        constraint_text = f", constraints of {rows} rows" if rows else ""
        return f"m={m}, l={l}, n={n}{constraint_text} and {'complex' if complex_z else 'real'} z"

    warm_description = describe(
        warm_start._m,
        warm_start._l,
        warm_start.z.shape[-1],
        list(warm_start._rows),
        is_complex(warm_start.z),
    )
    constraint_rows = [rows for _, rows in kind.constraints]
    call_description = describe(kind.m, kind.l, kind.n, constraint_rows, kind.complex_z)
    if warm_description != call_description:
        raise ValueError(
            f"warm_start must come from a problem with {call_description}, "
            f"but its problem had {warm_description}."
        )
    warm_shape = tuple(warm_start.z.shape[:-1])
    size_pairs = zip(warm_shape[::-1], shape[::-1], strict=False)
    if len(warm_shape) > len(shape) or any(a not in (1, b) for a, b in size_pairs):
        raise ValueError(
            f"warm_start's batch shape must broadcast to {shape}, but is {warm_shape}."
        )

    fields = (warm_start.z, warm_start.dual, warm_start.basis)
    z, dual, basis = (move_to_device(placement, x, kind.double, keep_integers=True) for x in fields)
    xp = compat.array_namespace(basis)
    if is_complex(dual) and not kind.complex_data:
        dual = xp.real(dual)
    # Convert the angle indices from the earlier number of angles to this call's.
    angle = basis[..., 1]
    if kind.p >= warm_start.p:
        angle = angle * (kind.p // warm_start.p)
    else:
        angle = angle // (warm_start.p // kind.p)
    return {"warm_z": z, "warm_dual": dual, "warm_basis": xp.stack([basis[..., 0], angle], axis=-1)}


def check_call(
    arguments: dict[str, Any],
    real: Any,
    rtol: Any,
    atol: Any,
    p: Any,
    max_iter: Any,
    warm_start: Any,
) -> tuple[Placement, Call]:
    """Check the arguments of `solve`, and return the array library and device with the `Call`.

    `arguments` holds the arrays, `group` and `constraints` by name. The operands keep their own
    batch axes, which broadcast to `Call.shape`. The method is chosen later, by `choose_method`.
    """
    # Drop the arguments that were not given, and add those of the constraints.
    arguments = {name: x for name, x in arguments.items() if x is not None or name == "f"}
    constraints = as_constraints(arguments.pop("constraints", None))
    group = check_integer("group", arguments.pop("group", 1), 1)
    group_sizes = tuple(group_size_of(x, index) for index, x in enumerate(constraints))
    arguments |= constraint_arguments(constraints)
    _check_disc_arguments(arguments)
    if isinstance(arguments.get("d"), list | tuple):
        arguments["d"] = [math.inf if radius is None else radius for radius in arguments["d"]]
    # Convert to arrays. Until the shapes are checked, a structured matrix is represented by a
    # placeholder of its shape.
    structured = find_structured(arguments)
    parameters = {name: x.parameters() for name, x in structured.items()}
    arrays = {
        k: structured[k].placeholder() if k in structured else as_array(k, x)
        for k, x in arguments.items()
    }
    warm_arrays = {"warm_start": warm_start.z} if isinstance(warm_start, Result) else {}
    placement = find_placement(arrays | parameters | warm_arrays)

    # Check the shapes. `lengths` gives the length that each vector must have, and `entry_labels`
    # says, for messages, what its entries belong to.
    m, l, n = _check_matrices(arrays)
    check_groups("group", group, m, "A")
    lengths = {"weights": m, "g": l, "c": l, "h": n, "d": n}
    entry_labels = {
        "weights": "row of A",
        "g": "row of B",
        "c": "row of B",
        "h": "unknown",
        "d": "unknown",
    }
    constraint_blocks = []
    for index, constraint in enumerate(constraints):
        rows, constraint_lengths = check_constraint_shapes(
            arrays, index, block_kind_of(constraint), group_sizes[index], n
        )
        constraint_blocks.append((block_kind_of(constraint), rows))
        lengths |= constraint_lengths
        entry_labels |= {f"constraints[{index}].ub": "of its groups"} if group_sizes[index] else {}
    matrix_batch = _broadcast_batches({k: x for k, x in arrays.items() if k not in lengths})
    for name, length in lengths.items():
        if name in arrays:
            entry_label = entry_labels.get(name, "of its rows")
            _check_vector(name, arrays[name], length, entry_label, matrix_batch)
    for name in ("weights", "c", "d"):
        if name in arrays and is_complex(arrays[name]):
            raise TypeError(f"{name} must be real, but has dtype {arrays[name].dtype}.")
    shape = _broadcast_batches(arrays)

    # Describe the kind of problem. Real data need only the two angles 0 and pi.
    double = uses_double(placement, arguments)
    complex_data = any(map(is_complex, arrays.values()))
    angle_count = (MAX_P if double else 2**16) if p is None else check_p(p)
    if angle_count == 2 and complex_data:
        raise ValueError(
            "p must be at least 4 for complex data, but is 2, which suits only real data."
        )
    complex_z = not check_flag("real", real) and complex_data
    kind = ProblemKind(
        m, l, n, double, complex_data, complex_z, angle_count if complex_data else 2, p is not None
    )
    matrix_names = ["A", *(f"constraints[{index}].A" for index in range(len(constraints)))]
    identity_names = [name for name in matrix_names if name not in arrays] + ["d"] * ("d" in arrays)
    matrix_classes: dict[str, type] = dict.fromkeys(identity_names, Diagonal)
    matrix_classes |= {name: x.solver_class for name, x in structured.items()}
    kind = kind._replace(
        on_gpu=placement.library.is_on_gpu(placement.device, (arrays | parameters).values()),
        simple_discs="d" in arrays,
        constraints=tuple(constraint_blocks),
        constraint_groups=group_sizes,
        group=group,
        matrix_classes=tuple(matrix_classes.items()),
    )
    check_sizes(kind, shape, has_A="A" in arrays)
    tolerances = _check_tolerances(kind, rtol, atol, max_iter)

    # Build the operands: replace each placeholder by its parameters, give each disc a centre, and
    # broadcast each vector along its last axis.
    arrays |= parameters
    if l == 0:
        arrays = {name: x for name, x in arrays.items() if name not in ("B", "g", "c")}
    for centre, radius in ("gc", "hd"):
        if radius in arrays:
            arrays.setdefault(centre, np.zeros(()))
    with placement.library.safe_settings():
        for name, x in arrays.items():
            x = _undo_broadcasting(name, x)
            if name in lengths and x.shape[-1:] != (lengths[name],):
                x = compat.array_namespace(x).broadcast_to(x, (*x.shape[:-1], lengths[name]))
            arrays[name] = move_to_device(placement, x, double)
        arrays |= _warm_start_operands(placement, warm_start, kind, shape)
    return placement, Call(build_operands(arrays), shape, kind, tolerances)
