"""From the variables of a file to the arguments of `solve`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._call.inputs import check_call
from .._core.arrays import Array
from .readers import Contents, open_file

ARGUMENTS = ("A", "f", "weights", "B", "g", "c", "h", "d")
_PARTNERS = {"c": "B", "B": "c", "g": "B", "h": "d"}  # each means nothing without the other


class ProblemFile(NamedTuple):
    arguments: dict[str, Array]
    used: list[str]
    ignored: list[str]


def _match_names(contents: Contents, ignore: list[str]) -> dict[str, str]:
    """The variable for each argument.

    A name in another case counts where the argument is needed, or if the file spells f as F.
    Otherwise it might be a constraint or an unrelated variable, and only the user knows.
    """
    names = [name for name in contents.variables if name not in ignore]
    found = {argument: argument for argument in ARGUMENTS if argument in names}
    for argument in ("A", "f", "weights", "c", "B", "d", "g", "h"):
        others = [x for x in names if x.lower() == argument.lower() and x != argument]
        partner = _PARTNERS.get(argument)
        if not others or (partner and partner not in found):
            continue
        if len(others) > 1 or (argument in found and argument in ("A", "f")):
            rivals = " and ".join(x for x in names if x.lower() == argument.lower())
            raise contents.fault(f"{rivals} could each be {argument}; pass --ignore with one")
        if argument in found:
            continue
        if argument in ("d", "g", "h") and found.get("f") != "F":
            raise contents.fault(
                f"{others[0]} may or may not be the argument {argument}; "
                f"rename it to {argument}, or pass --ignore {others[0]}"
            )
        found[argument] = others[0]
    for argument in ("A", "f"):
        if argument not in found:
            raise contents.fault(f"there is no variable {argument}")
    return found


def _vector(x: Array, length: int, batch_last: bool) -> tuple[Array, bool]:
    """x with its batch axes first, and whether it might instead be one value a problem."""
    if x.size == 1 and length != 1:
        return x.reshape(()), False
    if x.shape in ((length, 1), (1, length)):
        return x.reshape(length), length > 1 and x.shape[0 if batch_last else 1] == 1
    if x.ndim == 0 or not batch_last:
        return x, False
    if x.ndim > 2 and x.shape[:2] in ((length, 1), (1, length)):  # pages of vectors
        x = x.reshape(length, *x.shape[2:])
    return np.moveaxis(x, 0, -1), False


def _arrange(arrays: dict[str, Array], batch_last: bool) -> dict[str, Array]:
    """The arguments, if the file stacks its problems this way. Raises if the shapes disagree."""
    arranged = dict(arrays)
    for name in ("A", "B"):
        if batch_last and name in arrays and arrays[name].ndim > 2:
            arranged[name] = np.moveaxis(arrays[name], (0, 1), (-2, -1))
    doubtful: dict[str, int] = {}
    if arranged["A"].ndim >= 2:
        m, n = arranged["A"].shape[-2:]
        if "B" in arranged and arranged["B"].shape in ((n,), (n, 1)):
            arranged["B"] = arranged["B"].reshape(-1, n)
        l = arranged["B"].shape[-2] if np.ndim(arranged.get("B", 0)) >= 2 else 0
        for name, length in {"f": m, "weights": m, "g": l, "c": l, "h": n, "d": n}.items():
            if name in arrays:
                arranged[name], doubt = _vector(arrays[name], length, batch_last)
                doubtful |= {name: length} if doubt and name != "f" else {}
    shape = check_call(arranged, False, None, None, None, None, None)[1].shape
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


def read_problem(path: Path, batch_last: bool | None, ignore: list[str]) -> ProblemFile:
    with open_file(path) as contents:
        found = _match_names(contents, ignore)
        arrays = dict(zip(found, contents.load(list(found.values())), strict=True))
    # MATLAB's [] means that an argument is not given.
    arrays = {k: x for k, x in arrays.items() if x.shape not in ((0, 0), (0,)) or k in ("A", "f")}
    ignored = [name for name in contents.variables if name not in found.values()]
    return ProblemFile(_choose_layout(contents, arrays, batch_last), list(found.values()), ignored)
