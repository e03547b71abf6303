"""What `solve` returns."""

import os
import threading
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import array_api_compat as compat
import numpy as np

from ._core.arrays import Array
from ._core.batched import Batched, Key, lanes_of
from ._core.optional import loaded
from ._core.saved import Saveable, saved_as
from ._files.results import FIELDS, Stored, read_result, write_result
from ._libraries import is_computed, to_host
from ._libraries.settings import is_dynamo_tracing, on_their_device
from ._pairings import Pairings, pairings_of
from ._status import Status

_UNKNOWN: Any = "unknown rank"  # PyTorch 2.6 cannot compile a default that is a bare object


def _is_optimal(status: Array) -> Array:
    return status == int(Status.OPTIMAL)


_is_optimal_on_its_device = on_their_device(_is_optimal)


@saved_as("result")
@dataclass(frozen=True, eq=False, repr=False)
class Result(Batched, Saveable):
    """The answers to a batch of problems. Every array has the batch shape in front."""

    z: Array
    """The solution, of shape (..., n)."""

    error: Array
    """The weighted maximum residual of `z`, recomputed from the caller's data."""

    lower_bound: Array
    """No feasible z has a smaller error. Infinite if there is no feasible z."""

    violation: Array
    """The largest excess of a constraint over its limit; 0 if there is none."""

    status: Array
    """Integers of `Status`."""

    iterations: Array
    """Simplex pivots and interior steps."""

    dual: Array
    """Multipliers for the rows of A, of B, of z and of each of `constraints`, in that order."""

    basis: Array
    """Each basic variable's row, as an index into `dual`, and its angle index.

    A row of -1 marks a slot that the problem did not need.
    """

    p: int = field(metadata={"static": True})
    """The angle index k of `basis` stands for the angle 2 pi k / p."""

    _m: int = field(metadata={"static": True})

    rank: Array = _UNKNOWN
    """How many independent directions of z the solver kept.

    Below n, some columns were dependent to working precision, and the proof takes them as exactly
    so. It is -1 in a result saved before ranks were recorded.
    """

    _rows: tuple[int, ...] = field(default=(), metadata={"static": True})
    """Of each of `constraints`."""

    def __post_init__(self) -> None:
        if self.rank is _UNKNOWN:
            object.__setattr__(self, "rank", self.status * 0 - 1)
        if not is_dynamo_tracing():
            register_with_jax()

    @property
    def success(self) -> Array:
        """Whether the status is OPTIMAL."""
        return (_is_optimal if is_dynamo_tracing() else _is_optimal_on_its_device)(self.status)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return tuple(self.status.shape)

    @property
    def _l(self) -> int:
        return int(self.dual.shape[-1] - self._m - self.z.shape[-1] - sum(self._rows))

    @on_their_device
    def __getitem__(self, key: Key) -> "Result":
        """The results of some problems, indexed along the batch axes as NumPy does."""
        arrays = (each.name for each in fields(self) if not each.metadata)
        return replace(self, **{x: lanes_of(getattr(self, x), self.shape, key) for x in arrays})

    @on_their_device
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.npz` or `.mat` file that `load` and the command line can read."""
        write_result(Path(path), stored(self))

    def pairings(self) -> Pairings:
        """The basis grouped by row, so that the paper's natural pairs stand side by side."""
        groups = {"A": self._m, "B": self._l, "z": self.z.shape[-1]}
        groups |= {f"constraints[{number}]": rows for number, rows in enumerate(self._rows)}
        return pairings_of(to_host(self.basis), groups, self.p)

    @on_their_device
    def __repr__(self) -> str:
        if not is_computed(self.status):
            return f"Result(not computed, z={self.z!r})"
        status, error, lower, violation, pivots = (
            to_host(x)
            for x in (self.status, self.error, self.lower_bound, self.violation, self.iterations)
        )
        n, rank = self.z.shape[-1], to_host(self.rank)
        low = rank[(rank >= 0) & (rank < n) & (status != Status.INVALID_INPUT)]
        if status.ndim == 0:
            return (
                f"Result({Status(int(status)).name}, error={error:.7g}, lower_bound={lower:.7g}, "
                f"violation={violation:.2g}, iterations={pivots}, n={n}"
                + (f", rank={rank})" if low.size else ")")
            )
        words = [f"batch={status.shape}", f"n={self.z.shape[-1]}"]
        words += [f"{count} {each.name}" for each, count in count_statuses(status).items()]
        if low.size:
            words += [f"{low.size} of rank below n (least {low.min()})"]
        known = error[np.isfinite(error)]
        if known.size:
            words += [f"error {known.min():.4g} to {known.max():.4g}"]
            words += [f"mean iterations {pivots.mean():.0f}"]
        return f"Result({', '.join(words)})"


def stored(result: Result) -> Stored:
    return Stored(
        {x: getattr(result, x) for x in (*FIELDS, "success")}, result.p, result._m, result._rows
    )


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a `.npz` or `.mat` file from `Result.save` or the command line, on NumPy."""
    arrays, p, m, rows = read_result(Path(path))
    return Result(**arrays, p=p, _m=m, _rows=rows)


def count_statuses(status: Array) -> dict[Status, int]:
    """How often each status that occurs does, counted where the array lives."""
    xp = compat.array_namespace(status)
    counts = {each: int(xp.count_nonzero(status == int(each))) for each in Status}
    return {each: count for each, count in counts.items() if count}


_registration = threading.Lock()


def register_with_jax() -> None:
    """Make `Result` a pytree once the program has imported JAX, without importing it."""
    if (jax := loaded("jax")) and _registration.acquire(blocking=False):
        jax.tree_util.register_dataclass(Result)


register_with_jax()
