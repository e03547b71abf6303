"""The `Result` that `solve` returns, and its conversion to and from a result file.

The solver returns the arrays as a `Solution`. This class adds indexing over the batch, printing,
saving and registration as a JAX pytree. `_files/results.py` defines the file format.
"""

import os
import threading
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import array_api_compat as compat
import numpy as np

from ._core.arrays import Array
from ._core.batched import Batched, Key, index_batch
from ._core.optional import module_if_loaded
from ._core.saved import Saveable, saved_as
from ._files.results import FIELDS, ResultRecord, read_result, write_result
from ._libraries import is_computed, to_host
from ._libraries.settings import is_dynamo_tracing, on_input_device
from ._pairings import Pairings, find_pairings
from ._status import Status

# The default of `Result.rank`. It is a string because PyTorch 2.6 cannot compile a default that is
# a bare object.
_UNKNOWN_RANK: Any = "unknown rank"


def _is_optimal(status: Array) -> Array:
    return status == int(Status.OPTIMAL)


# The wrapper leaves the graph of `torch.compile`, so `success` uses the plain function there.
_is_optimal_on_device = on_input_device(_is_optimal)


@saved_as("result")
@dataclass(frozen=True, eq=False, repr=False)
class Result(Batched, Saveable):
    """The solutions of a batch of problems, with the multipliers that prove them.

    Every array has the batch shape in front. A result is indexed and iterated over its batch axes.
    """

    z: Array
    """The solution, of shape (..., n)."""

    error: Array
    """The largest weighted residual of `z`, recomputed from the caller's data.

    With `group`, it is the largest 2-norm of a group of weighted residuals.
    """

    lower_bound: Array
    """A bound below which no feasible z has its error. It is infinite if no z is feasible."""

    violation: Array
    """The largest amount by which `z` breaks a constraint, or 0 if it breaks none."""

    status: Array
    """The outcome of each problem, as the integer value of a `Status`."""

    iterations: Array
    """The number of simplex pivots and interior-point steps that were taken."""

    dual: Array
    """The Lagrange multipliers, which prove `lower_bound`.

    The last axis holds those of the m rows of A, the l rows of B, the n simple discs and the rows
    of each of `constraints`, in that order.
    """

    basis: Array
    """The cuts of the simplex basis, of shape (..., 2n + 1, 2), or (..., n + 1, 2) for real z.

    Each cut is given by its row, as an index into `dual`, and by its angle index. A row of -1 marks
    a slot that the problem did not need.
    """

    p: int = field(metadata={"static": True})
    """The number of angles. The angle index k in `basis` stands for the angle 2 pi k / p."""

    _m: int = field(metadata={"static": True})
    """The number of rows of A."""

    rank: Array = _UNKNOWN_RANK
    """The number of independent directions of z that the solver kept.

    If it is below n, some columns were dependent to working precision, and the proof treats them as
    exactly dependent. It is -1 in a result that was saved before ranks were recorded.
    """

    _rows: tuple[int, ...] = field(default=(), metadata={"static": True})
    """The number of rows of each of `constraints`."""

    def __post_init__(self) -> None:
        if self.rank is _UNKNOWN_RANK:
            object.__setattr__(self, "rank", self.status * 0 - 1)
        if not is_dynamo_tracing():
            register_with_jax()

    @property
    def success(self) -> Array:
        """Whether the status of each problem is OPTIMAL."""
        return (_is_optimal if is_dynamo_tracing() else _is_optimal_on_device)(self.status)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return tuple(self.status.shape)

    @property
    def _l(self) -> int:
        """The number of rows of B, which is deduced from the length of `dual`."""
        return int(self.dual.shape[-1] - self._m - self.z.shape[-1] - sum(self._rows))

    @on_input_device
    def __getitem__(self, key: Key) -> "Result":
        """Return the results of some problems, indexing the batch axes as NumPy does."""
        array_names = (member.name for member in fields(self) if not member.metadata)
        arrays = {name: index_batch(getattr(self, name), self.shape, key) for name in array_names}
        return replace(self, **arrays)

    @on_input_device
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.npz` or `.mat` file that `load` and the command line can read."""
        write_result(Path(path), to_record(self))

    def pairings(self) -> Pairings:
        """Return a table of the rows in `basis`, each with the angle indices of its cuts.

        A row with two neighbouring angles is what Streit's paper calls a natural pairing.
        """
        rows_by_name = {"A": self._m, "B": self._l, "z": self.z.shape[-1]}
        rows_by_name |= {f"constraints[{index}]": rows for index, rows in enumerate(self._rows)}
        return find_pairings(to_host(self.basis), rows_by_name, self.p)

    @on_input_device
    def __repr__(self) -> str:
        if not is_computed(self.status):
            return f"Result(not computed, z={self.z!r})"
        status, error, lower, violation, iterations = (
            to_host(x)
            for x in (self.status, self.error, self.lower_bound, self.violation, self.iterations)
        )
        n, rank = self.z.shape[-1], to_host(self.rank)
        deficient_ranks = rank[(rank >= 0) & (rank < n) & (status != Status.INVALID_INPUT)]
        if status.ndim == 0:
            return (
                f"Result({Status(int(status)).name}, error={error:.7g}, lower_bound={lower:.7g}, "
                f"violation={violation:.2g}, iterations={iterations}, n={n}"
                + (f", rank={rank})" if deficient_ranks.size else ")")
            )
        details = [f"batch={status.shape}", f"n={self.z.shape[-1]}"]
        details += [f"{count} {outcome.name}" for outcome, count in count_statuses(status).items()]
        if deficient_ranks.size:
            details += [f"{deficient_ranks.size} of rank below n (least {deficient_ranks.min()})"]
        finite_errors = error[np.isfinite(error)]
        if finite_errors.size:
            details += [f"error {finite_errors.min():.4g} to {finite_errors.max():.4g}"]
            details += [f"mean iterations {iterations.mean():.0f}"]
        return f"Result({', '.join(details)})"


def to_record(result: Result) -> ResultRecord:
    """Return the fields of a result in the form that `write_result` takes."""
    arrays = {name: getattr(result, name) for name in (*FIELDS, "success")}
    return ResultRecord(arrays, result.p, result._m, result._rows)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result, as NumPy arrays, from a `.npz` or `.mat` file.

    The file must have been written by `Result.save` or by the command line.
    """
    arrays, p, m, rows = read_result(Path(path))
    return Result(**arrays, p=p, _m=m, _rows=rows)


def count_statuses(status: Array) -> dict[Status, int]:
    """Count the problems of each status that occurs, without copying the array from its device."""
    xp = compat.array_namespace(status)
    counts = {outcome: int(xp.count_nonzero(status == int(outcome))) for outcome in Status}
    return {outcome: count for outcome, count in counts.items() if count}


# This lock is acquired once and never released, so only one thread ever registers the class.
_registration_lock = threading.Lock()


def register_with_jax() -> None:
    """Register `Result` as a JAX pytree if JAX has been imported, without importing it."""
    if (jax := module_if_loaded("jax")) and _registration_lock.acquire(blocking=False):
        jax.tree_util.register_dataclass(Result)


register_with_jax()
