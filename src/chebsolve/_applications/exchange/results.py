"""Solve some of the problems or rows of a batch, and put the solver's results together again.

A result's `dual` and `basis` refer to rows by number. Those numbers change when the exchange loop
adds rows, when unused rows are left out of a solve, and when the pipeline joins the parts of a
batch. `renumber_rows` does all such renumbering.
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
from ..backend import HOST, ArrayBackend
from ..parts import Part, join_parts

# Unused rows are left out only if at most this fraction of the rows remains. With more, moving the
# rows costs as much as it saves.
_MAX_PACKED_FRACTION = 0.9
# The fields of a `Result` that have batch axes.
_BATCHED_FIELDS = [x.name for x in dataclasses.fields(Result) if not x.metadata]


def renumber_rows(
    backend: ArrayBackend, result: Result, new_indices: Array, new_count: int
) -> Result:
    """Return the result with row k of its `dual` and `basis` moved to `new_indices[..., k]`.

    There are then `new_count` rows, and the new ones have multipliers of 0. `new_indices` is on the
    host.
    """
    xp, batch, old_count = backend.xp, new_indices.shape[:-1], new_indices.shape[-1]
    # Invert `new_indices`. A new row takes its multiplier from a 0 that is appended to `dual`.
    source = np.full((*batch, new_count), old_count)
    np.put_along_axis(source, new_indices, np.arange(old_count), -1)
    dual = backend.gather(_pad_last_axis(backend, result.dual, old_count + 1, 0), source)

    def on_device(x: Array) -> Array:
        return xp.asarray(x, dtype=result.basis.dtype, device=backend.placement.device)

    # Look up each row of the simplex basis in a table. Each problem's table begins with the -1 that
    # marks an unused slot.
    table = np.concatenate([np.full((*batch, 1), -1), new_indices], axis=-1)
    starts = 1 + (old_count + 1) * np.arange(math.prod(batch)).reshape(*batch, 1)
    index = result.basis[..., 0] + on_device(starts)
    row = xp.reshape(xp.take(on_device(table.ravel()), xp.reshape(index, (-1,))), index.shape)
    basis = xp.stack([row, result.basis[..., 1]], axis=-1)
    return dataclasses.replace(result, dual=dual, basis=basis)


def renumber_after_append(
    backend: ArrayBackend, result: Result, old_lengths: Array, new_lengths: Array
) -> Result:
    """Renumber a result after rows have been appended to some of its runs of consecutive rows.

    `old_lengths` and `new_lengths` have the length of each run, before and after.
    """
    growth = new_lengths - old_lengths
    run_shifts = np.cumsum(growth) - growth
    new_indices = np.arange(old_lengths.sum()) + np.repeat(run_shifts, old_lengths)
    return renumber_rows(backend, result, new_indices, int(new_lengths.sum()))


def _pad_last_axis(backend: ArrayBackend, x: Array, length: int, fill: int) -> Array:
    """Extend the last axis of x to that length with the value `fill`."""
    shape = (*x.shape[:-1], length - x.shape[-1])
    padding = backend.xp.full(shape, fill, dtype=x.dtype, device=backend.placement.device)
    return backend.xp.concat([x, padding], axis=-1)


def _align_layouts(backend: ArrayBackend, results: list[Result]) -> list[Result]:
    """Give several results the same layout, so that they can be concatenated.

    Each is padded with rows whose multipliers are 0, with unused slots of the simplex basis, and
    with unknowns of 0. Angle indices are converted to the largest p.
    """
    run_lengths = [(x._m, x._l, x.z.shape[-1], *x._rows) for x in results]
    counts = np.array(list(zip_longest(*run_lengths, fillvalue=0))).T
    max_counts, p, aligned_results = counts.max(axis=0), max(x.p for x in results), []
    slots = max(x.basis.shape[-2] for x in results)
    for result, result_counts in zip(results, counts, strict=True):
        result = renumber_after_append(backend, result, result_counts, max_counts)
        rows = _pad_last_axis(backend, result.basis[..., 0], slots, -1)
        angles = _pad_last_axis(backend, result.basis[..., 1] * (p // result.p), slots, 0)
        layout: dict[str, Any] = {
            "p": p,
            "_m": int(max_counts[0]),
            "_rows": tuple(max_counts[3:].tolist()),
        }
        z = _pad_last_axis(backend, result.z, max_counts[2], 0)
        basis = backend.xp.stack([rows, angles], axis=-1)
        aligned_results.append(dataclasses.replace(result, z=z, basis=basis, **layout))
    return aligned_results


def join_results(backend: ArrayBackend, parts: list[Part], results: list[Result]) -> Result:
    """Return the result of a whole batch, from those of its parts."""
    results, arrays = _align_layouts(backend, results), {}
    for name in _BATCHED_FIELDS:
        part_arrays = [getattr(x, name) for x in results]
        dtype = backend.xp.result_type(*{x.dtype for x in part_arrays})
        part_arrays = [backend.xp.astype(x, dtype, copy=False) for x in part_arrays]
        arrays[name] = join_parts(backend, parts, part_arrays)
    return dataclasses.replace(results[0], **arrays)


def _solve_packed(
    backend: ArrayBackend, arguments: dict[str, Any], options: dict[str, Any]
) -> Result:
    """Call `solve` with these keyword arguments, leaving out rows of weight 0 where that pays.

    It applies to problems with matrices of their own, which are padded to a common length. Each
    keeps as many rows as the problem with the most nonzero weights. The result is numbered for all
    rows.
    """
    xp, A = backend.xp, arguments["A"]
    if A.ndim == 2 or backend.compiles_per_shape or 0 in A.shape:
        return solve_quietly(**arguments, **options)
    has_zero_weight, (m, n) = HOST.as_float(arguments["weights"]) == 0, A.shape[-2:]
    count = max(m - int(np.count_nonzero(has_zero_weight, axis=-1).min()), 1)
    if count > _MAX_PACKED_FRACTION * m or has_zero_weight.shape != tuple(A.shape[:-1]):
        return solve_quietly(**arguments, **options)
    # Move each problem's rows of nonzero weight to the front, and solve on those.
    order = np.argsort(has_zero_weight, axis=-1, kind="stable")
    kept_rows = order[..., :count]
    starts = m * np.arange(math.prod(kept_rows.shape[:-1])).reshape(*kept_rows.shape[:-1], 1)
    A = backend.take(xp.reshape(A, (-1, n)), (starts + kept_rows).ravel(), 0)
    packed_data = {name: backend.gather(arguments[name], kept_rows) for name in ("f", "weights")}
    packed_data["A"] = xp.reshape(A, (*kept_rows.shape, n))
    result = solve_quietly(**arguments | packed_data, **options)

    # Put the multipliers back in their places. The constraints' rows follow the objective's.
    row_count = result.dual.shape[-1] - count + m
    new_indices = HOST.concat([kept_rows, np.arange(m, row_count)], -1)
    result = renumber_rows(backend, result, new_indices, row_count)
    return dataclasses.replace(result, _m=m)


def solve_subset(
    backend: ArrayBackend,
    arguments: dict[str, Any],
    options: dict[str, Any],
    previous_result: Result | None,
    needs_solve: Array,
) -> Result:
    """Solve the problems that `needs_solve` marks, and keep `previous_result` for the others.

    `arguments` and `options` are keyword arguments of `solve` for the whole batch. `needs_solve` is
    on the host, with the batch shape. `previous_result` must already be numbered for the present
    rows. If it is None, every problem is solved.
    """
    if previous_result is None or needs_solve.all():
        return _solve_packed(backend, arguments, options)
    xp, shape, lanes = backend.xp, needs_solve.shape, np.flatnonzero(needs_solve)

    def flatten_batch(x: Array, core_ndim: int) -> Array:
        """Broadcast x to the batch, and flatten the batch axes. The last `core_ndim` are kept."""
        core_shape = tuple(x.shape[x.ndim - core_ndim :])
        broadcast = xp.broadcast_to(x, (*shape, *core_shape))
        return xp.reshape(broadcast, (needs_solve.size, *core_shape))

    def select(x: Any, core_ndim: int) -> Any:
        """Return an argument for the problems to be solved. One that all share stays shared."""
        is_shared = getattr(x, "ndim", 0) <= core_ndim
        return x if is_shared else backend.take(flatten_batch(x, core_ndim), lanes, 0)

    def select_constraint(constraint: Any) -> Any:
        core_ndims = {"A": 2, "ub": 0 if isinstance(constraint, NormConstraint) else 1}
        fields = {k: select(x, core_ndims.get(k, 1)) for k, x in vars(constraint).items()}
        return type(constraint)(**fields)

    subset_arguments = {k: select(x, 2 if k in "AB" else 1) for k, x in arguments.items()}
    subset_arguments["constraints"] = [select_constraint(x) for x in arguments["constraints"]]
    subset_result, merged_fields = _solve_packed(backend, subset_arguments, options), {}
    # Append the new results to the old, and take each problem's latest.
    source = np.arange(needs_solve.size)
    source[lanes] = len(source) + np.arange(len(lanes))
    for name in _BATCHED_FIELDS:
        old_array = getattr(previous_result, name)
        old_array = flatten_batch(old_array, old_array.ndim - len(shape))
        old_and_new = xp.concat([old_array, getattr(subset_result, name)])
        latest = backend.take(old_and_new, source, 0)
        merged_fields[name] = xp.reshape(latest, (*shape, *old_and_new.shape[1:]))
    return dataclasses.replace(previous_result, **merged_fields)
