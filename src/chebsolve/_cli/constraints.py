"""Build the `constraints` argument from the variables of a problem file.

A variable's name joins a constraint's name to one of its arguments, as in `linear_A` and
`norm2_ub`. The constraint's name is "linear" or "norm", with an optional number.
"""

import re
from typing import Any

from .._call.options import quoted
from .._constraints import LinearConstraint, NormConstraint
from .._core.arrays import Array
from .._libraries import to_host

_NAME = re.compile(r"(linear\d*)_(A|lb|ub)|(norm\d*)_(A|ub|centre|group)")


def is_constraint_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def grouped(arrays: dict[str, Array]) -> dict[str, dict[str, Array]]:
    """Return the arguments of each constraint, under its name, such as "norm2".

    The linear constraints come first, and each kind is in order of its number. That is also their
    order in `Result.dual`.
    """
    groups: dict[str, dict[str, Array]] = {}
    for name in filter(is_constraint_name, arrays):
        owner, _, argument = name.partition("_")
        groups.setdefault(owner, {})[argument] = arrays[name]
    order = sorted(groups, key=lambda x: (x.startswith("norm"), int(re.sub(r"\D", "", x) or -1)))
    return {owner: groups[owner] for owner in order}


def group_in(name: str, x: Array) -> int:
    """Return the group size that a variable holds, which MATLAB saves as a 1 x 1 double."""
    values = to_host(x).ravel()
    if values.size != 1 or values.dtype.kind == "c" or not values[0] >= 1 or values[0] % 1 != 0:
        raise ValueError(f"{name} must be one whole number of at least 1, but is {quoted(values)}")
    return int(values[0])


def with_constraints(arrays: dict[str, Array]) -> dict[str, Any]:
    """Return the arguments of `solve`, with the constraint variables gathered in `constraints`."""
    found: list[Any] = []
    for owner, own in grouped(arrays).items():
        linear = owner.startswith("linear")
        if "ub" not in own and "lb" not in own:
            limits = f"{owner}_lb or " * linear + f"{owner}_ub"
            raise ValueError(f"{owner}_{next(iter(own))} was given without {limits}")
        if "group" in own:
            own["group"] = group_in(f"{owner}_group", own["group"])
        found.append((LinearConstraint if linear else NormConstraint)(**{"A": None} | own))
    others = {name: x for name, x in arrays.items() if not is_constraint_name(name)}
    return others | ({"constraints": found} if found else {})
