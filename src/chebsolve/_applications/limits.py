"""The hard limits of a specification, as constraints of `solve`, each under the caller's name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._call.advice import faults_of
from .._call.coerce import as_array
from .._call.constraints import arguments_of, as_constraints, kind_of, shape_constraint
from .._constraints import LinearConstraint, NormConstraint
from .._core.arrays import Array, at_most
from .._core.operands import ConstraintArrays, batch_shape
from .._libraries import is_computed, to_host
from .._result import Result
from .._status import Status
from .grid import Grid
from .space import Space

RESOLUTION = 1 / 32  # of a search step: a limit is held much more closely than the error

_EXCESS, _TRACED_EXCESS = 5e-7, 1e-3  # of the million promised, the rest is for the search
_SHARE_OF_ERROR = 1e-4
_SEARCH_ERROR = 2e-10  # of a peak's height, as five search points give it
_IN_CONFLICT = 1e-6  # of the largest multiplier, once the rows have equal size

Constraint = LinearConstraint | NormConstraint


class Discs(NamedTuple):
    rows: Array
    centre: Array
    radius: Array


class Continuous(NamedTuple):
    """Limits at every point of some pieces. `str(piece)` is the name of one."""

    grid: Grid
    at: Callable[[Any, Array], tuple[Array, Array, Array]]
    """At some points of a piece: rows with their centres and radii, or with their two ends."""
    usage: Callable[[Array, Any, Array], Array]
    """How much of its limit an answer uses at those points: 1 at the edge."""


class GivenConstraints:
    """The caller's `constraints` on n taps or weights, checked."""

    def __init__(self, constraints: Any = (), n: int = 0) -> None:
        each = as_constraints(constraints)
        self._kinds = [kind_of(x) for x in each]
        self.given = arguments_of(each)
        self._arrays = {name: as_array(name, x) for name, x in self.given.items()}
        for number, kind in enumerate(self._kinds):
            for name, length in shape_constraint(self._arrays, number, kind, n)[1].items():
                if self._arrays[name].shape[-1:] not in ((), (1,), (length,)):
                    raise ValueError(
                        f"{name} must be a scalar or have shape (..., {length}), one value for "
                        f"each of its rows, but has shape {tuple(self._arrays[name].shape)}"
                    )
        self.batch_shapes = {k: batch_shape(k, x) for k, x in self._arrays.items() if x.ndim}

    def __bool__(self) -> bool:
        return bool(self._kinds)

    def _each(self, space: Space) -> list[tuple[str, str, ConstraintArrays]]:
        found = []
        for number, kind in enumerate(self._kinds):
            name = f"constraints[{number}]"
            own = {x: self._arrays.get(f"{name}.{x}") for x in ConstraintArrays._fields}
            arrays = {k: space.put(x) for k, x in own.items() if x is not None}
            found.append((name, kind, ConstraintArrays(**arrays)))
        return found

    def on(self, space: Space, unknowns_to_own: Array | None = None) -> dict[str, Constraint]:
        """As constraints on the unknowns, of which the caller's are that linear map."""
        found: dict[str, Constraint] = {}
        for name, kind, (A, centre, lb, ub) in self._each(space):
            if unknowns_to_own is not None:
                A = unknowns_to_own if A is None else space.matmul(A, unknowns_to_own)
            assert ub is not None
            linear = kind == "linear"
            found[name] = (
                LinearConstraint(A, lb, ub) if linear else NormConstraint(A, ub[..., 0], centre)
            )
        return found

    def faults(self, space: Space) -> list[str]:
        return [x for each in self._each(space) for x in faults_of(*each)]


class Limits:
    """`discs` and `constraints` are fixed; `caps` are discs, and `ranges` half planes, on grids.

    `moduli` has the name and the radii of the simple discs, if there are any.
    """

    def __init__(
        self,
        space: Space,
        discs: dict[str, Discs],
        constraints: dict[str, Constraint],
        moduli: tuple[str, Array] | None = None,
        caps: Continuous | None = None,
        ranges: Continuous | None = None,
    ) -> None:
        self._space, self._discs, self._constraints = space, discs, constraints
        self._moduli = moduli
        self._caps, self._ranges = (x if x and x.grid.steps else None for x in (caps, ranges))
        self._continuous = [x for x in (self._caps, self._ranges) if x is not None]
        self._excess = _TRACED_EXCESS if space.traced else max(_EXCESS, 1e3 * space.eps)
        self._most = 1 + self._excess

    def arguments(self) -> dict[str, Any]:
        """Of `solve`. The sampled rows come last in B and in `constraints`, where they can grow."""
        space, found = self._space, {}
        discs = list(self._discs.values())
        discs += [Discs(*self._caps.grid.sampled(self._caps.at))] if self._caps else []
        if discs:
            B, g, c = map(list, zip(*discs, strict=True))
            found = {"B": space.concat(B, -2), "g": space.concat(g, -1), "c": space.concat(c, -1)}
        if self._moduli is not None:
            found["d"] = self._moduli[1]
        constraints = list(self._constraints.values())
        if self._ranges:
            constraints.append(LinearConstraint(*self._ranges.grid.sampled(self._ranges.at)))
        return found | ({"constraints": constraints} if constraints else {})

    def hold(self, answer: Array, error: Array | None = None) -> Array | bool:
        """Whether they do between the samples too. The peaks are kept for `add`.

        `error` is in the units of their usage. A tiny one must not be bought by breaking them.
        """
        found: Array | bool = True
        if error is not None and self._continuous and not self._space.traced:
            xp = self._space.xp
            self._most = 1 + at_most(xp, _SHARE_OF_ERROR * error + _SEARCH_ERROR, self._excess)
        for grid, _, usage in self._continuous:
            found &= grid.find(lambda *x, usage=usage: usage(answer, *x), 1.0) <= self._most
        return found

    def add(self, unsettled: Array) -> bool:
        return any([x.grid.add(self._most, unsettled, True) for x in self._continuous])  # noqa: C419

    def fill(self) -> None:
        for each in self._continuous:
            each.grid.fill()

    def _names(self, result: Result) -> Array:
        """Of the limit that each multiplier after those of A belongs to."""
        names = [name for name, x in self._discs.items() for _ in range(x.rows.shape[-2])]
        names += self._caps.grid.names() if self._caps else []
        names += [self._moduli[0] if self._moduli else ""] * result.z.shape[-1]
        for name, rows in zip(self._constraints, result._rows, strict=False):
            names += [name] * rows
        return np.array(names + (self._ranges.grid.names() if self._ranges else []))

    def in_conflict(self, result: Result) -> Array:
        """On the host: the multipliers after those of A that prove a conflict."""
        given, n = self.arguments(), result.z.shape[-1]
        matrices = [given["B"]] if "B" in given else []
        matrices += [None, *(x.A for x in given.get("constraints", []))]
        sizes = [np.ones(n) if x is None else abs(to_host(x)).max(axis=-1) for x in matrices]
        size = Space().concat(sizes, -1)
        pull = abs(to_host(result.dual)[..., result._m :]) * np.where(size > 0, size, 1)
        infeasible = to_host(result.status) == Status.INFEASIBLE
        return (pull > _IN_CONFLICT * pull.max(axis=-1, keepdims=True)) & infeasible[..., None]

    def conflict(self, result: Result) -> list[str]:
        """The names of the limits that cannot be met together, in any problem of the batch."""
        status = result.status
        if not (is_computed(status) and (to_host(status) == Status.INFEASIBLE).any()):
            return []
        marked = self.in_conflict(result)
        marked = marked.reshape(-1, marked.shape[-1]).any(axis=0)
        return [name for name in dict.fromkeys(self._names(result)[marked].tolist()) if name]


def together(names: list[str]) -> str:
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]} together"
