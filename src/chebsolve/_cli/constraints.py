"""The variables of a problem file that make `constraints`, such as linear_A and norm2_ub."""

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
    """Each constraint's arguments: the linear ones first, and each kind by its number."""
    groups: dict[str, dict[str, Array]] = {}
    for name in filter(is_constraint_name, arrays):
        owner, _, argument = name.partition("_")
        groups.setdefault(owner, {})[argument] = arrays[name]
    order = sorted(groups, key=lambda x: (x.startswith("norm"), int(re.sub(r"\D", "", x) or -1)))
    return {owner: groups[owner] for owner in order}


def group_in(name: str, x: Array) -> int:
    """MATLAB saves a whole number as a matrix of one double."""
    values = to_host(x).ravel()
    if values.size != 1 or values.dtype.kind == "c" or not values[0] >= 1 or values[0] % 1 != 0:
        raise ValueError(f"{name} must be one whole number of at least 1, but is {quoted(values)}")
    return int(values[0])


def with_constraints(arrays: dict[str, Array]) -> dict[str, Any]:
    """The arguments of `solve`, with those variables gathered into `constraints`."""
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
