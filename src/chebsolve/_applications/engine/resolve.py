"""Hand the solver no more than it needs: the problems that got new rows, and their own rows."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._constraints import NormConstraint
from ..._core.arrays import Array
from ..._result import Result
from ..._solve import solve_quietly
from ..space import HOST, Space

_WORTH_PACKING = 0.9  # of the rows: if more are left, moving them costs what it saves


def renumbered(space: Space, result: Result, old: Array, new: Array) -> Result:
    """Its `dual` and `basis`, once each run of rows has grown from the old count to the new."""
    xp = space.xp
    moved = np.arange(old.sum()) + np.repeat(np.cumsum(new - old) - (new - old), old)
    source = np.full(new.sum(), old.sum())
    source[moved] = np.arange(old.sum())
    dual = space.take(xp.concat([result.dual, 0 * result.dual[..., :1]], axis=-1), source)
    row = xp.reshape(result.basis[..., 0] + 1, (-1,))  # -1 marks an unused slot
    row = xp.take(xp.asarray(np.r_[-1, moved], dtype=row.dtype, device=space.home.device), row)
    basis = xp.stack([xp.reshape(row, result.basis.shape[:-1]), result.basis[..., 1]], axis=-1)
    return dataclasses.replace(result, dual=dual, basis=basis)


def _solve_packed(space: Space, arguments: dict[str, Any], options: dict[str, Any]) -> Result:
    """Problems with matrices of their own leave out their rows of weight 0, as far as all can."""
    xp, A = space.xp, arguments["A"]
    if A.ndim == 2 or space.compiles or 0 in A.shape:
        return solve_quietly(**arguments, **options)
    is_idle, (m, n) = HOST.put(arguments["weights"]) == 0, A.shape[-2:]
    count = max(m - int(np.count_nonzero(is_idle, axis=-1).min()), 1)
    if count > _WORTH_PACKING * m or is_idle.shape != tuple(A.shape[:-1]):
        return solve_quietly(**arguments, **options)
    order = np.argsort(is_idle, axis=-1, kind="stable")
    kept = order[..., :count]
    starts = m * np.arange(math.prod(kept.shape[:-1])).reshape(*kept.shape[:-1], 1)
    A = space.take(xp.reshape(A, (-1, n)), (starts + kept).ravel(), 0)
    packed = {name: space.gather(arguments[name], kept) for name in ("f", "weights")}
    result = solve_quietly(**arguments | packed | {"A": xp.reshape(A, (*kept.shape, n))}, **options)

    others = result.dual.shape[-1] - count
    result = renumbered(space, result, np.array([count, others]), np.array([m, others]))
    order = HOST.concat([order, m + np.arange(others), np.array([-1])], -1)  # -1 stays -1
    dual = space.gather(result.dual, np.argsort(order[..., :-1], axis=-1))
    rows = HOST.gather(order, HOST.put(result.basis[..., 0]).astype(int) % order.shape[-1])
    rows = xp.asarray(rows, dtype=result.basis.dtype, device=space.home.device)
    basis = xp.stack([rows, result.basis[..., 1]], axis=-1)
    return dataclasses.replace(result, dual=dual, basis=basis, _m=m)


def solve_again(
    space: Space,
    arguments: dict[str, Any],
    options: dict[str, Any],
    last: Result | None,
    wanted: Array,
) -> Result:
    """`last` is numbered for the present rows. It stands for the problems that are not `wanted`."""
    if last is None or wanted.all():
        return _solve_packed(space, arguments, options)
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
    new = _solve_packed(space, some, options)
    source = np.arange(math.prod(shape))
    source[lanes] = len(source) + np.arange(len(lanes))
    merged = {k: space.take(xp.concat([x, getattr(new, k)]), source, 0) for k, x in old.items()}
    return dataclasses.replace(
        last, **{k: xp.reshape(x, (*shape, *x.shape[1:])) for k, x in merged.items()}
    )
