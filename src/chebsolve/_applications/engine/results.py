"""Solve some of the problems or rows of a batch, and put the solver's results together again.

A result's `dual` and `basis` refer to rows by number. Those numbers change when the exchange loop
adds rows, when unused rows are left out of a solve, and when the pipeline joins the parts of a
batch. `renumbered` does all such renumbering.
"""

import dataclasses
import math
from itertools import zip_longest
from typing import Any

import numpy as np

from ..._constraints import NormConstraint
from ..._core.arrays import Array
from ..._result import Result
from ..._solve import solve_quietly
from ..parts import Part, joined
from ..space import HOST, Space

# Unused rows are left out only if at most this fraction of the rows remains. With more, moving the
# rows costs as much as it saves.
_WORTH_PACKING = 0.9
# The fields of a `Result` that have batch axes.
_ARRAYS = [x.name for x in dataclasses.fields(Result) if not x.metadata]


def renumbered(space: Space, result: Result, places: Array, count: int) -> Result:
    """Return the result with row k of its `dual` and `basis` moved to `places[..., k]`.

    There are then `count` rows, and the new ones have multipliers of 0. `places` is on the host.
    """
    xp, batch, rows = space.xp, places.shape[:-1], places.shape[-1]
    # Invert `places`. A new row takes its multiplier from a 0 that is appended to `dual`.
    source = np.full((*batch, count), rows)
    np.put_along_axis(source, places, np.arange(rows), -1)
    dual = space.gather(_padded(space, result.dual, rows + 1, 0), source)

    def on_device(x: Array) -> Array:
        return xp.asarray(x, dtype=result.basis.dtype, device=space.home.device)

    # Look up each row of the simplex basis in a table. Each problem's table begins with the -1 that
    # marks an unused slot.
    table = np.concatenate([np.full((*batch, 1), -1), places], axis=-1)
    starts = 1 + (rows + 1) * np.arange(math.prod(batch)).reshape(*batch, 1)
    index = result.basis[..., 0] + on_device(starts)
    row = xp.reshape(xp.take(on_device(table.ravel()), xp.reshape(index, (-1,))), index.shape)
    basis = xp.stack([row, result.basis[..., 1]], axis=-1)
    return dataclasses.replace(result, dual=dual, basis=basis)


def grown(space: Space, result: Result, old: Array, new: Array) -> Result:
    """Renumber a result after rows have been appended to some of its runs of consecutive rows.

    `old` and `new` have the length of each run, before and after.
    """
    places = np.arange(old.sum()) + np.repeat(np.cumsum(new - old) - (new - old), old)
    return renumbered(space, result, places, int(new.sum()))


def _padded(space: Space, x: Array, length: int, fill: int) -> Array:
    """Extend the last axis of x to that length with the value `fill`."""
    shape = (*x.shape[:-1], length - x.shape[-1])
    more = space.xp.full(shape, fill, dtype=x.dtype, device=space.home.device)
    return space.xp.concat([x, more], axis=-1)


def _aligned(space: Space, results: list[Result]) -> list[Result]:
    """Give several results the same layout, so that they can be concatenated.

    Each is padded with rows whose multipliers are 0, with unused slots of the simplex basis, and
    with unknowns of 0. Angle indices are converted to the largest p.
    """
    runs = [(x._m, x._l, x.z.shape[-1], *x._rows) for x in results]
    counts = np.array(list(zip_longest(*runs, fillvalue=0))).T
    most, p, found = counts.max(axis=0), max(x.p for x in results), []
    slots = max(x.basis.shape[-2] for x in results)
    for result, own in zip(results, counts, strict=True):
        result = grown(space, result, own, most)
        rows = _padded(space, result.basis[..., 0], slots, -1)
        angles = _padded(space, result.basis[..., 1] * (p // result.p), slots, 0)
        layout: dict[str, Any] = {"p": p, "_m": int(most[0]), "_rows": tuple(most[3:].tolist())}
        z, basis = _padded(space, result.z, most[2], 0), space.xp.stack([rows, angles], axis=-1)
        found.append(dataclasses.replace(result, z=z, basis=basis, **layout))
    return found


def joined_results(space: Space, parts: list[Part], results: list[Result]) -> Result:
    """Return the result of a whole batch, from those of its parts."""
    results, arrays = _aligned(space, results), {}
    for name in _ARRAYS:
        own = [getattr(x, name) for x in results]
        dtype = space.xp.result_type(*{x.dtype for x in own})
        arrays[name] = joined(space, parts, [space.xp.astype(x, dtype, copy=False) for x in own])
    return dataclasses.replace(results[0], **arrays)


def _solve_packed(space: Space, arguments: dict[str, Any], options: dict[str, Any]) -> Result:
    """Call `solve` with these keyword arguments, leaving out rows of weight 0 where that pays.

    It applies to problems with matrices of their own, which are padded to a common length. Each
    keeps as many rows as the problem with the most nonzero weights. The result is numbered for all
    rows.
    """
    xp, A = space.xp, arguments["A"]
    if A.ndim == 2 or space.compiles or 0 in A.shape:
        return solve_quietly(**arguments, **options)
    is_idle, (m, n) = HOST.put(arguments["weights"]) == 0, A.shape[-2:]
    count = max(m - int(np.count_nonzero(is_idle, axis=-1).min()), 1)
    if count > _WORTH_PACKING * m or is_idle.shape != tuple(A.shape[:-1]):
        return solve_quietly(**arguments, **options)
    # Move each problem's rows of nonzero weight to the front, and solve on those.
    order = np.argsort(is_idle, axis=-1, kind="stable")
    kept = order[..., :count]
    starts = m * np.arange(math.prod(kept.shape[:-1])).reshape(*kept.shape[:-1], 1)
    A = space.take(xp.reshape(A, (-1, n)), (starts + kept).ravel(), 0)
    packed = {name: space.gather(arguments[name], kept) for name in ("f", "weights")}
    result = solve_quietly(**arguments | packed | {"A": xp.reshape(A, (*kept.shape, n))}, **options)

    # Put the multipliers back in their places. The constraints' rows follow the objective's.
    rows = result.dual.shape[-1] - count + m
    result = renumbered(space, result, HOST.concat([kept, np.arange(m, rows)], -1), rows)
    return dataclasses.replace(result, _m=m)


def solve_again(
    space: Space,
    arguments: dict[str, Any],
    options: dict[str, Any],
    last: Result | None,
    wanted: Array,
) -> Result:
    """Solve the problems that `wanted` marks, and keep the result `last` for the others.

    `arguments` and `options` are keyword arguments of `solve` for the whole batch. `wanted` is on
    the host, with the batch shape. `last` must already be numbered for the present rows. If it is
    None, every problem is solved.
    """
    if last is None or wanted.all():
        return _solve_packed(space, arguments, options)
    xp, shape, lanes = space.xp, wanted.shape, np.flatnonzero(wanted)

    def flat(x: Array, own_axes: int) -> Array:
        """Broadcast x to the batch, and flatten the batch axes. The last `own_axes` are kept."""
        own = tuple(x.shape[x.ndim - own_axes :])
        return xp.reshape(xp.broadcast_to(x, (*shape, *own)), (wanted.size, *own))

    def picked(x: Any, own_axes: int) -> Any:
        """Return the wanted problems of an argument. One that all share stays shared."""
        is_shared = getattr(x, "ndim", 0) <= own_axes
        return x if is_shared else space.take(flat(x, own_axes), lanes, 0)

    def picked_constraint(each: Any) -> Any:
        axes = {"A": 2, "ub": 0 if isinstance(each, NormConstraint) else 1}
        return type(each)(**{k: picked(x, axes.get(k, 1)) for k, x in vars(each).items()})

    some = {k: picked(x, 2 if k in "AB" else 1) for k, x in arguments.items()}
    some["constraints"] = [picked_constraint(x) for x in arguments["constraints"]]
    new, merged = _solve_packed(space, some, options), {}
    # Append the new results to the old, and take each problem's latest.
    source = np.arange(wanted.size)
    source[lanes] = len(source) + np.arange(len(lanes))
    for name in _ARRAYS:
        old = getattr(last, name)
        both = xp.concat([flat(old, old.ndim - len(shape)), getattr(new, name)])
        merged[name] = xp.reshape(space.take(both, source, 0), (*shape, *both.shape[1:]))
    return dataclasses.replace(last, **merged)
