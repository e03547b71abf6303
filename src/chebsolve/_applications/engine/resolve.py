"""Solve again, once rows have been added, only the problems of a batch that got any."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._constraints import NormConstraint
from ..._core.arrays import Array
from ..._result import Result
from ..._solve import solve_quietly
from ..space import Space


def solve_again(
    space: Space,
    arguments: dict[str, Any],
    options: dict[str, Any],
    last: Result | None,
    wanted: Array,
) -> Result:
    """`last` is numbered for the present rows. It stands for the problems that are not `wanted`."""
    if last is None or wanted.all():
        return solve_quietly(**arguments, **options)
    xp, shape, lanes = space.xp, wanted.shape, np.flatnonzero(wanted)

    def flat(x: Array, own_axes: int) -> Array:
        own = tuple(x.shape[x.ndim - own_axes :])
        return xp.reshape(xp.broadcast_to(x, (*shape, *own)), (wanted.size, *own))

    def picked(x: Any, own_axes: int) -> Any:
        is_shared = getattr(x, "ndim", 0) <= own_axes
        return x if is_shared else space.take(flat(x, own_axes), lanes, 0)

    def picked_constraint(each: Any) -> Any:
        axes = {"A": 2, "ub": 0 if isinstance(each, NormConstraint) else 1}
        return type(each)(**{k: picked(x, axes.get(k, 1)) for k, x in vars(each).items()})

    some = {k: picked(x, 2 if k in "AB" else 1) for k, x in arguments.items()}
    some["constraints"] = [picked_constraint(x) for x in arguments["constraints"]]
    names = [x.name for x in dataclasses.fields(last) if not x.metadata]
    old = {k: flat(getattr(last, k), getattr(last, k).ndim - len(shape)) for k in names}
    new = solve_quietly(**some, **options)
    source = np.arange(math.prod(shape))
    source[lanes] = len(source) + np.arange(len(lanes))
    merged = {k: space.take(xp.concat([x, getattr(new, k)]), source, 0) for k, x in old.items()}
    return dataclasses.replace(
        last, **{k: xp.reshape(x, (*shape, *x.shape[1:])) for k, x in merged.items()}
    )
