"""Turn the variables of a problem file into the arguments of `solve`.

`_files/readers.py` lists and loads the variables. This module decides which variable is which
argument, and converts MATLAB's conventions: vectors stored as matrices, and problems stacked on the
last axis. If a file could be read in two ways, the error says which flag settles the question.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._call.inputs import check_call
from .._call.limits import MAX_UNKNOWNS, check_matrix_fits
from .._core.arrays import Array
from .._core.operands import Call
from .._files.readers import Contents, open_file
from .constraints import group_in, grouped, is_constraint_name, with_constraints

ARGUMENTS = ("A", "f", "weights", "B", "g", "c", "h", "d")
# Each key is an argument that has no meaning unless the argument in its value is given too.
_PARTNERS = {"c": "B", "B": "c", "g": "B", "h": "d"}


class ProblemFile(NamedTuple):
    """The problems that were read from a file."""

    arguments: dict[str, Array]  # batch axes first; the constraint variables are still separate
    used: list[str]  # the names of the variables that were read
    ignored: list[str]  # the names of the others

    @property
    def call(self) -> Call:
        """The checked call of `solve` for these arrays, with default options."""
        return check_call(with_constraints(self.arguments), False, None, None, None, None, None)[1]

    @property
    def dual_bytes(self) -> int:
        """The size in bytes of `dual`, which is taken as the largest array of the result."""
        call = self.call
        return math.prod(call.shape) * call.kind.dual_size * call.kind.number_bytes


def _names_in_use(contents: Contents, ignore: list[str], chosen: dict[str, str]) -> dict[str, str]:
    """Return the variables that may be arguments, as a map from short names to full names.

    These are the variables that lie beside A: at the top level of the file, or else in the struct
    that holds A, where "f" is the short name of "problem.f". Those that `--ignore` or `--var` names
    are left out.
    """
    names = [name for name in contents.variables if name not in ignore]
    holders = {x.rpartition(".")[0] for x in names if x.rpartition(".")[2] in ("A", "a")}
    if "A" in chosen:
        holders = {chosen["A"].rpartition(".")[0]}
    if len(holders) > 1 and "" not in holders:
        first, *_ = rivals = sorted(holders)
        raise contents.fault(
            f"{' and '.join(rivals)} each hold an A; choose with --var A={first}.A"
        )
    holder = min(holders, default="")
    own = (x for x in names if x.rpartition(".")[0] == holder and x not in chosen.values())
    return {name: x for x in own if (name := x.rpartition(".")[2]) not in ignore}


def _suggestion(contents: Contents, argument: str, found: dict[str, str]) -> str:
    """Return a hint that names the unused variable most likely to be a missing A or f, or "".

    For A this is the largest. For f it has an axis that matches the rows of A, and the names b and
    y are preferred.
    """
    spare = {
        k: x.shape
        for k, x in contents.variables.items()
        if x.item_bytes and k not in found.values()
    }
    if argument == "f":
        rows = contents.variables[found["A"]].shape
        spare = {k: shape for k, shape in spare.items() if set(shape) & set(rows[:1] + rows[-2:-1])}
        likely = sorted(spare, key=lambda name: name.rpartition(".")[2].lower() not in ("b", "y"))
    else:
        likely = sorted(spare, key=lambda name: -math.prod(spare[name]))
    return f". If {argument} is {likely[0]}, pass --var {argument}={likely[0]}" if likely else ""


def _full_name(contents: Contents, argument: str, name: str) -> str:
    """Return the full name of the variable that `--var` refers to.

    A field needs the name of its struct only if another struct has a field of the same name.
    """
    if name in contents.variables:
        return name
    fields = [x for x in contents.variables if x.endswith(f".{name}")]
    if len(fields) > 1:
        raise contents.fault(f"--var {argument}={name} could mean {' or '.join(fields)}; name one")
    if not fields:
        raise contents.fault(f"there is no variable {name} for --var {argument}={name}")
    return fields[0]


def _match_names(contents: Contents, ignore: list[str], chosen: dict[str, str]) -> dict[str, str]:
    """Return the name of the file's variable for each argument that the file provides.

    A name in the other case, such as C for c, is accepted for A, f and weights, and for B or c when
    the other is present. D, G and H are accepted only if the file also spells f as F. Otherwise
    they might be constraints or unrelated variables, and the user is asked to say which.
    """
    # Take the exact names, and the choices of `--var`.
    chosen = {argument: _full_name(contents, argument, name) for argument, name in chosen.items()}
    names = _names_in_use(contents, ignore, chosen)
    known = [*ARGUMENTS, *filter(is_constraint_name, names)]
    found = {argument: names[argument] for argument in known if argument in names} | chosen
    # Look for names that differ only in case.
    for argument in ("A", "f", "weights", "c", "B", "d", "g", "h"):
        others = [x for x in names if x.lower() == argument.lower() and x != argument]
        partner = _PARTNERS.get(argument)
        if not others or argument in chosen or (partner and partner not in found):
            continue
        if len(others) > 1 or (argument in found and argument in ("A", "f")):
            rivals = " and ".join(x for x in names if x.lower() == argument.lower())
            raise contents.fault(f"{rivals} could each be {argument}; pass --ignore with one")
        if argument in found:
            continue
        if argument in ("d", "g", "h") and found.get("f") != names.get("F", "F"):
            raise contents.fault(
                f"{others[0]} may or may not be the argument {argument}; "
                f"pass --ignore {others[0]} or --var {argument}={names[others[0]]}"
            )
        found[argument] = names[others[0]]
    for argument in ("A", "f"):
        if argument not in found:
            raise contents.fault(
                f"there is no variable {argument}", _suggestion(contents, argument, found)
            )
    return found


def _vector(x: Array, length: int, batch_last: bool) -> tuple[Array, bool]:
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


def _arrange(arrays: dict[str, Array], batch_last: bool) -> dict[str, Array]:
    """Return the arrays in the shapes of `solve`, assuming that the batch axes are last or first.

    Raise `ValueError` or `TypeError` if the shapes do not agree under that assumption.
    """
    arranged = dict(arrays)
    # Move the batch axes of the matrices to the front.
    for name in (x for x in arrays if x.endswith(("A", "B"))):
        if batch_last and arrays[name].ndim > 2:
            arranged[name] = np.moveaxis(arrays[name], (0, 1), (-2, -1))
    doubtful: dict[str, int] = {}
    if arranged["A"].ndim >= 2:
        m, n = arranged["A"].shape[-2:]

        def rows_of(name: str, otherwise: int) -> int:
            """Return a matrix's number of rows, after turning an n-vector into one row."""
            if name in arranged and arranged[name].shape in ((n,), (n, 1)):
                arranged[name] = arranged[name].reshape(-1, n)
            return arranged[name].shape[-2] if np.ndim(arranged.get(name, 0)) >= 2 else otherwise

        # Find the length of each vector from the matrices, and reshape it.
        l = rows_of("B", 0)
        lengths = {"f": m, "weights": m, "g": l, "c": l, "h": n, "d": n}
        for owner in grouped(arrays):
            rows = rows_of(f"{owner}_A", n)
            lengths |= {f"{owner}_{argument}": rows for argument in ("lb", "ub", "centre")}
            if (group := arrays.get(f"{owner}_group")) is not None:
                lengths[f"{owner}_ub"] = rows // group_in(f"{owner}_group", group)
            elif owner.startswith("norm") and (ub := arrays.get(f"{owner}_ub")) is not None:
                # This `ub` has only batch axes, to which MATLAB adds one of length 1.
                del lengths[f"{owner}_ub"]
                arranged[f"{owner}_ub"] = ub.squeeze() if ub.ndim == 2 and 1 in ub.shape else ub
        for name, length in lengths.items():
            if name in arrays:
                arranged[name], doubt = _vector(arrays[name], length, batch_last)
                doubtful |= {name: length} if doubt and name != "f" else {}
    # Check all shapes. An ambiguous vector is an error only if the batch has the same length.
    shape = check_call(with_constraints(arranged), False, None, None, None, None, None)[1].shape
    for name, length in doubtful.items():
        if shape[-1:] == (length,):
            raise ValueError(
                f"{name} could be one vector, or one value for each of the {length} problems; "
                f"save it in full, as {length}x{length}"
            )
    return arranged


def _choose_layout(
    contents: Contents, arrays: dict[str, Array], batch_last: bool | None
) -> dict[str, Array]:
    """Return the arrays with their batch axes first, after trying both ways of stacking them.

    `batch_last` is None if the user passed neither flag, and the batch axes are then taken to be
    first. It is an error if only the other layout fits. Without a flag, it is also an error if a
    MATLAB file fits both layouts and they give different problems.
    """
    layouts, faults = {}, {}
    for last in (False, True):
        try:
            layouts[last] = _arrange(arrays, last)
        except (ValueError, TypeError) as error:
            faults[last] = error
    chosen = bool(batch_last)
    if chosen not in layouts:
        if layouts:
            axis = "first" if chosen else "last"
            raise contents.fault(
                f"the problems are stacked on the {axis} axis; pass --batch-{axis}"
            )
        raise contents.fault(str(faults[chosen]))
    if batch_last is None and contents.matlab and len(layouts) == 2:
        first, last_axis = layouts[False], layouts[True]
        if not all(np.array_equal(first[k], last_axis[k], equal_nan=True) for k in arrays):
            raise contents.fault(
                "the problems could be stacked on either axis; pass --batch-last or --batch-first"
            )
    return layouts[chosen]


def _check_declared_size(contents: Contents, name: str) -> None:
    """Reject a single matrix that is too large to solve, before it is loaded.

    A small file can declare a huge matrix, if that is sparse or compressed.
    """
    shape = contents.variables[name].shape
    if len(shape) == 2 and shape[1] > MAX_UNKNOWNS:
        raise contents.fault(
            f"{name} is too large: it has {shape[1]:,} columns, and the limit is {MAX_UNKNOWNS:,}"
        )
    if len(shape) == 2:
        what, remedy = f"{contents.path}: {name} is too large: solving", "use fewer rows"
        check_matrix_fits(*shape, what, remedy, contents.variables[name].item_bytes // 2)


def read_problem(
    path: Path, batch_last: bool | None, ignore: list[str], chosen: dict[str, str]
) -> ProblemFile:
    """Read the problems in a file.

    `batch_last` says where the batch axes are, or is None if the user did not say. `ignore` lists
    the variables to skip, and `chosen` maps arguments to the variables that `--var` names for them.
    """
    with open_file(path) as contents:
        # Look inside structs only if A is not at the top level, or if `--var` names a field.
        at_top = {chosen.get("A"), "A", "a"} & (set(contents.variables) - set(ignore))
        if not at_top or any("." in name for name in chosen.values()):
            contents = contents.with_structs_opened()
        found = _match_names(contents, ignore, chosen)
        _check_declared_size(contents, found["A"])
        arrays = dict(zip(found, contents.load(list(found.values())), strict=True))
    # MATLAB's [] means that an argument is not given.
    arrays = {k: x for k, x in arrays.items() if x.shape not in ((0, 0), (0,)) or k in ("A", "f")}
    used = {part for name in found.values() for part in (name, name.rpartition(".")[0])}
    ignored = [name for name in contents.variables if name not in used]
    return ProblemFile(_choose_layout(contents, arrays, batch_last), list(found.values()), ignored)
