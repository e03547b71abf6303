"""Turn the variables of a problem file into the arguments of `solve`.

`_files/readers.py` lists and loads the variables. This module decides which variable is which
argument, and converts MATLAB's conventions: vectors stored as matrices, and problems stacked on the
last axis. If a file could be read in two ways, the error says which flag chooses between them.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._call.inputs import check_call
from .._call.limits import MAX_UNKNOWNS, check_matrix_fits
from .._core.arrays import Array
from .._core.operands import Call
from .._files.readers import FileContents, open_file
from .constraints import (
    gather_constraints,
    is_constraint_name,
    read_group_size,
    split_by_constraint,
)

ARRAY_ARGUMENTS = ("A", "f", "weights", "B", "g", "c", "h", "d")
# Each key is an argument that has no meaning unless the argument in its value is given too.
_PREREQUISITES = {"c": "B", "B": "c", "g": "B", "h": "d"}


def _check_with_defaults(arrays: dict[str, Array]) -> Call:
    """Return the checked call of `solve` for these arrays, with the default options."""
    _, call = check_call(gather_constraints(arrays), False, None, None, None, None, None)
    return call


class ProblemFile(NamedTuple):
    """The problems that were read from a file."""

    arguments: dict[str, Array]  # batch axes first; the constraint variables are still separate
    used_names: list[str]  # the names of the variables that were read
    ignored_names: list[str]  # the names of the others

    @property
    def call(self) -> Call:
        return _check_with_defaults(self.arguments)

    @property
    def dual_bytes(self) -> int:
        """The size in bytes of `dual`, which is taken as the largest array of the result."""
        call = self.call
        return math.prod(call.shape) * call.kind.dual_size * call.kind.entry_bytes


def _eligible_variables(
    contents: FileContents, ignore: list[str], overrides: dict[str, str]
) -> dict[str, str]:
    """Return the variables that may be arguments, as a map from short names to full names.

    These are the variables that lie beside A: at the top level of the file, or else in the struct
    that holds A, where "f" is the short name of "problem.f". Those that `--ignore` or `--var` names
    are left out.
    """
    names = [name for name in contents.variables if name not in ignore]
    structs_with_A = {x.rpartition(".")[0] for x in names if x.rpartition(".")[2] in ("A", "a")}
    if "A" in overrides:
        structs_with_A = {overrides["A"].rpartition(".")[0]}
    if len(structs_with_A) > 1 and "" not in structs_with_A:
        first, *_ = sorted_structs = sorted(structs_with_A)
        raise contents.make_error(
            f"The structs {' and '.join(sorted_structs)} each hold an A. "
            f"Choose one, as with --var A={first}.A."
        )
    struct_name = min(structs_with_A, default="")
    siblings = (
        x for x in names if x.rpartition(".")[0] == struct_name and x not in overrides.values()
    )
    return {name: x for x in siblings if (name := x.rpartition(".")[2]) not in ignore}


def _suggest_variable(contents: FileContents, argument: str, variable_names: dict[str, str]) -> str:
    """Return a hint that names the unused variable most likely to be a missing A or f, or "".

    For A this is the largest. For f it has an axis that matches the rows of A, and the names b and
    y are preferred.
    """
    unused_shapes = {
        k: x.shape
        for k, x in contents.variables.items()
        if x.item_bytes and k not in variable_names.values()
    }
    if argument == "f":
        A_shape = contents.variables[variable_names["A"]].shape
        unused_shapes = {
            k: shape
            for k, shape in unused_shapes.items()
            if set(shape) & set(A_shape[:1] + A_shape[-2:-1])
        }
        ranked_names = sorted(
            unused_shapes, key=lambda name: name.rpartition(".")[2].lower() not in ("b", "y")
        )
    else:
        ranked_names = sorted(unused_shapes, key=lambda name: -math.prod(unused_shapes[name]))
    if not ranked_names:
        return ""
    return f"If {argument} is {ranked_names[0]}, pass --var {argument}={ranked_names[0]}."


def _full_name(contents: FileContents, argument: str, name: str) -> str:
    """Return the full name of the variable that `--var` refers to.

    A field needs the name of its struct only if another struct has a field of the same name.
    """
    if name in contents.variables:
        return name
    fields = [x for x in contents.variables if x.endswith(f".{name}")]
    if len(fields) > 1:
        raise contents.make_error(
            f"--var {argument}={name} could mean {' or '.join(fields)}. Give the full name."
        )
    if not fields:
        raise contents.make_error(f"There is no variable {name} for --var {argument}={name}.")
    return fields[0]


def _match_names(
    contents: FileContents, ignore: list[str], overrides: dict[str, str]
) -> dict[str, str]:
    """Return the name of the file's variable for each argument that the file provides.

    A name in the other case, such as C for c, is accepted for A, f and weights, and for B or c when
    the other is present. D, G and H are accepted only if the file also spells f as F. Otherwise
    they might be constraints or unrelated variables, and the user is asked to say which.
    """
    # Take the exact names, and the choices of `--var`.
    overrides = {
        argument: _full_name(contents, argument, name) for argument, name in overrides.items()
    }
    names = _eligible_variables(contents, ignore, overrides)
    argument_names = [*ARRAY_ARGUMENTS, *filter(is_constraint_name, names)]
    variable_names = {argument: names[argument] for argument in argument_names if argument in names}
    variable_names |= overrides
    # Look for names that differ only in case.
    for argument in ("A", "f", "weights", "c", "B", "d", "g", "h"):
        case_variants = [x for x in names if x.lower() == argument.lower() and x != argument]
        prerequisite = _PREREQUISITES.get(argument)
        lacks_prerequisite = prerequisite and prerequisite not in variable_names
        if not case_variants or argument in overrides or lacks_prerequisite:
            continue
        if len(case_variants) > 1 or (argument in variable_names and argument in ("A", "f")):
            ambiguous_names = " and ".join(x for x in names if x.lower() == argument.lower())
            raise contents.make_error(
                f"{ambiguous_names} could each be {argument}. Pass --ignore with one of them."
            )
        if argument in variable_names:
            continue
        if argument in ("d", "g", "h") and variable_names.get("f") != names.get("F", "F"):
            raise contents.make_error(
                f"{case_variants[0]} may or may not be the argument {argument}; "
                f"pass --ignore {case_variants[0]} or --var {argument}={names[case_variants[0]]}."
            )
        variable_names[argument] = names[case_variants[0]]
    for argument in ("A", "f"):
        if argument not in variable_names:
            raise contents.make_error(
                f"There is no variable {argument}.",
                _suggest_variable(contents, argument, variable_names),
            )
    return variable_names


def _reshape_vector(x: Array, length: int, batch_last: bool) -> tuple[Array, bool]:
    """Reshape a variable that holds vectors of the given length, so that its batch axes come first.

    Also return whether it is ambiguous: a row or column that was taken as one shared vector, but
    lies along the batch axis, and so could instead hold one value for each problem.
    """
    if x.size == 1 and length != 1:
        return x.reshape(()), False
    if x.shape in ((length, 1), (1, length)):
        return x.reshape(length), length > 1 and x.shape[0 if batch_last else 1] == 1
    if x.ndim == 0 or not batch_last:
        return x, False
    if x.ndim > 2 and x.shape[:2] in ((length, 1), (1, length)):  # a stack of rows or columns
        x = x.reshape(length, *x.shape[2:])
    return np.moveaxis(x, 0, -1), False


def _apply_layout(arrays: dict[str, Array], batch_last: bool) -> dict[str, Array]:
    """Return the arrays in the shapes of `solve`, assuming that the batch axes are last or first.

    Raise `ValueError` or `TypeError` if the shapes do not agree under that assumption.
    """
    arranged = dict(arrays)
    # Move the batch axes of the matrices to the front.
    for name in (x for x in arrays if x.endswith(("A", "B"))):
        if batch_last and arrays[name].ndim > 2:
            arranged[name] = np.moveaxis(arrays[name], (0, 1), (-2, -1))
    ambiguous_lengths: dict[str, int] = {}
    if arranged["A"].ndim >= 2:
        m, n = arranged["A"].shape[-2:]

        def count_rows(name: str, default: int) -> int:
            """Return a matrix's number of rows, after turning an n-vector into one row."""
            if name in arranged and arranged[name].shape in ((n,), (n, 1)):
                arranged[name] = arranged[name].reshape(-1, n)
            return arranged[name].shape[-2] if np.ndim(arranged.get(name, 0)) >= 2 else default

        # Find the length of each vector from the matrices, and reshape it.
        l = count_rows("B", 0)
        lengths = {"f": m, "weights": m, "g": l, "c": l, "h": n, "d": n}
        for prefix in split_by_constraint(arrays):
            rows = count_rows(f"{prefix}_A", n)
            lengths |= {f"{prefix}_{argument}": rows for argument in ("lb", "ub", "centre")}
            if (group := arrays.get(f"{prefix}_group")) is not None:
                lengths[f"{prefix}_ub"] = rows // read_group_size(f"{prefix}_group", group)
            elif prefix.startswith("norm") and (ub := arrays.get(f"{prefix}_ub")) is not None:
                # This `ub` has only batch axes, to which MATLAB adds one of length 1.
                del lengths[f"{prefix}_ub"]
                arranged[f"{prefix}_ub"] = ub.squeeze() if ub.ndim == 2 and 1 in ub.shape else ub
        for name, length in lengths.items():
            if name in arrays:
                arranged[name], is_ambiguous = _reshape_vector(arrays[name], length, batch_last)
                ambiguous_lengths |= {name: length} if is_ambiguous and name != "f" else {}
    # Check all shapes. An ambiguous vector is an error only if the batch has the same length.
    shape = _check_with_defaults(arranged).shape
    for name, length in ambiguous_lengths.items():
        if shape[-1:] == (length,):
            raise ValueError(
                f"{name} could be one vector, or one value for each of the {length} problems. "
                f"Save it in full, as {length}x{length}."
            )
    return arranged


def _choose_layout(
    contents: FileContents, arrays: dict[str, Array], batch_last: bool | None
) -> dict[str, Array]:
    """Return the arrays with their batch axes first, after trying both ways of stacking them.

    `batch_last` is None if the user passed neither flag, and the batch axes are then taken to be
    first. It is an error if only the other layout fits. Without a flag, it is also an error if a
    MATLAB file fits both layouts and they give different problems.
    """
    layouts, errors = {}, {}
    for is_last in (False, True):
        try:
            layouts[is_last] = _apply_layout(arrays, is_last)
        except (ValueError, TypeError) as error:
            errors[is_last] = error
    use_last = bool(batch_last)
    if use_last not in layouts:
        if layouts:
            axis = "first" if use_last else "last"
            raise contents.make_error(
                f"The problems are stacked on the {axis} axis; pass --batch-{axis}."
            )
        raise contents.make_error(str(errors[use_last]))
    if batch_last is None and contents.is_matlab and len(layouts) == 2:
        first_layout, last_layout = layouts[False], layouts[True]
        if not all(np.array_equal(first_layout[k], last_layout[k], equal_nan=True) for k in arrays):
            raise contents.make_error(
                "The problems could be stacked on either axis; pass --batch-last or --batch-first."
            )
    return layouts[use_last]


def _check_declared_size(contents: FileContents, name: str) -> None:
    """Reject a single matrix that is too large to solve, before it is loaded.

    A small file can declare a huge matrix, if that is sparse or compressed.
    """
    shape = contents.variables[name].shape
    if len(shape) == 2 and shape[1] > MAX_UNKNOWNS:
        raise contents.make_error(
            f"{name} is too large: it has {shape[1]:,} columns, and the limit is {MAX_UNKNOWNS:,}."
        )
    if len(shape) == 2:
        what, remedy = f"in {contents.path}, {name} is too large: solving with it", "use fewer rows"
        check_matrix_fits(*shape, what, remedy, contents.variables[name].item_bytes // 2)


def read_problem(
    path: Path, batch_last: bool | None, ignore: list[str], overrides: dict[str, str]
) -> ProblemFile:
    """Read the problems in a file.

    `batch_last` says where the batch axes are, or is None if the user did not say. `ignore` lists
    the variables to skip, and `overrides` maps each argument that `--var` names to its variable.
    """
    with open_file(path) as contents:
        # Look inside structs only if A is not at the top level, or if `--var` names a field.
        top_level_A = {overrides.get("A"), "A", "a"} & (set(contents.variables) - set(ignore))
        if not top_level_A or any("." in name for name in overrides.values()):
            contents = contents.with_struct_fields()
        variable_names = _match_names(contents, ignore, overrides)
        _check_declared_size(contents, variable_names["A"])
        values = contents.load(list(variable_names.values()))
        arrays = dict(zip(variable_names, values, strict=True))
    # MATLAB's [] means that an argument is not given.
    arrays = {k: x for k, x in arrays.items() if x.shape not in ((0, 0), (0,)) or k in ("A", "f")}
    used = {
        prefix for name in variable_names.values() for prefix in (name, name.rpartition(".")[0])
    }
    ignored = [name for name in contents.variables if name not in used]
    arguments = _choose_layout(contents, arrays, batch_last)
    return ProblemFile(arguments, list(variable_names.values()), ignored)
