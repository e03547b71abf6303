"""A matrix that is never formed, as most of its rows are those of the identity."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import add
from typing import NamedTuple

from array_api_compat import array_namespace

from .arrays import Array, Namespace, join, matvec


class Stacked(NamedTuple):
    """Runs of rows: each a dense matrix, (lanes, rows, n), or the diagonal of one, (lanes, n).

    As a tree of arrays, it is cut into lanes and cast like any other.
    """

    runs: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        runs = self.runs
        return max(x.shape[0] for x in runs), sum(x.shape[1] for x in runs), runs[0].shape[-1]

    def with_rows(self) -> Iterator[tuple[Array, slice]]:
        """Each run, and where its rows are among all."""
        start = 0
        for run in self.runs:
            yield run, slice(start, start := start + run.shape[1])

    def between(self, rows: slice) -> "Stacked":
        """The runs that make up those rows."""
        return Stacked(
            tuple(x for x, own in self.with_rows() if rows.start <= own.start < rows.stop)
        )

    def by_row(
        self,
        xp: Namespace,
        of_dense: Callable[[Array], Array],
        of_diagonal: Callable[[Array], Array],
    ) -> Array:
        return join(xp, [(of_dense if x.ndim == 3 else of_diagonal)(x) for x in self.runs], axis=1)

    def product(self, vector: Array) -> Array:
        """`self @ vector`, for one of shape (lanes, n)."""
        xp = array_namespace(vector)
        return self.by_row(xp, lambda x: matvec(x, vector), lambda x: x * vector)

    def times_rows(self, scaled: Callable[[Array, Array], Array], factors: Array) -> "Stacked":
        """With `scaled(run, its rows' factors)` for each run."""
        each = (
            (x, factors[:, own, None] if x.ndim == 3 else factors[:, own])
            for x, own in self.with_rows()
        )
        return Stacked(tuple(scaled(*x) for x in each))

    def left_product(self, weights: Array) -> Array:
        """`weights @ self`, for weights of shape (lanes, k, rows)."""
        terms = [
            weights[:, :, own] @ x if x.ndim == 3 else weights[:, :, own] * x[:, None, :]
            for x, own in self.with_rows()
        ]
        return reduce(add, terms)

    def formed(self, xp: Namespace, identity: Array) -> Array:
        return self.by_row(xp, lambda x: x, lambda x: x[:, :, None] * identity)


def stacked(xp: Namespace, matrices: list[Array]) -> Array:
    """One above another. They are all `Stacked`, or none is."""
    if not isinstance(matrices[0], Stacked):
        return join(xp, matrices, axis=1)
    return Stacked(tuple(run for x in matrices for run in x.runs))
