"""The arrays of a call of `solve`, and the way to draw chunks of problems from them.

`_call` checks the caller's arguments and makes a `Call`. A driver flattens its batch axes into
lanes with a `Batch`, and passes one chunk of `Operands` at a time to the solver.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .arrays import Array, Namespace, Tree, as_contiguous, map_tree
from .context import Context, ProblemKind


class ConstraintArrays(NamedTuple):
    """The arrays of one of the caller's `constraints`. Those that its kind lacks are None."""

    A: Array | None = None
    """The matrix, (..., k, n), or None if the constraint is on z itself."""
    centre: Array | None = None
    """The centre of a norm constraint, (..., k)."""
    lb: Array | None = None
    """The lower bounds of a linear constraint, (..., k)."""
    ub: Array | None = None
    """The upper bounds of a linear constraint, (..., k), or the radii of a norm constraint."""


class Operands(NamedTuple):
    """The arrays of a call, named as the arguments of `solve` are. An absent one is None.

    In a `Call` their batch axes broadcast together. In a chunk each has one batch axis, of the
    chunk's length or of length 1. Those named `warm_` are the fields `z`, `dual` and `basis` of the
    warm start.
    """

    A: Array
    """The objective's matrix, or None for the identity."""
    f: Array
    weights: Array | None = None
    B: Array | None = None
    g: Array | None = None
    c: Array | None = None
    h: Array | None = None
    d: Array | None = None
    warm_z: Array | None = None
    warm_dual: Array | None = None
    warm_basis: Array | None = None
    constraints: tuple[ConstraintArrays, ...] = ()


class Tolerances(NamedTuple):
    """The stopping criteria of a call.

    They are not in `ProblemKind`, so JAX traces them, and changing one needs no new compilation.
    """

    rtol: float
    """The duality gap that is allowed, relative to the error."""
    atol: float
    """The absolute gap that is allowed too. A negative value stands for the default, which is
    round-off at the scale of the data.
    """
    max_iter: int
    """The most iterations for one problem, in all attempts together."""
    rtol_safety_factor: float = 1.0
    """A method aims at this fraction of `rtol`. The status is still decided by `rtol` itself."""


class Call(NamedTuple):
    """A call of `solve` whose arguments have been checked. `shape` is the shape of its batch."""

    operands: Operands
    shape: tuple[int, ...]
    kind: ProblemKind
    tolerances: Tolerances


def core_ndim(name: str) -> int:
    """Return the number of axes that the named operand has for one problem."""
    return 2 if name.rpartition(".")[2] in ("A", "B", "warm_basis") else 1


def batch_shape(name: str, x: Array) -> tuple[int, ...]:
    """Return the shape of the batch axes of x, which is the operand of that name."""
    return tuple(x.shape[: x.ndim - core_ndim(name)])


def named_operands(operands: Operands) -> list[tuple[str, Array]]:
    """Return each operand that is not None, with its name, such as "f" or "constraints[0].ub"."""
    named = list(zip(Operands._fields[:-1], operands, strict=False))
    for number, arrays in enumerate(operands.constraints):
        named += [(f"constraints[{number}].{name}", x) for name, x in arrays._asdict().items()]
    return [(name, x) for name, x in named if x is not None]


def build_operands(named: Mapping[str, Any]) -> Operands:
    """Undo `named_operands`: build the `Operands` from a mapping of names to arrays."""
    # The prefix is "" for an operand of the call itself, and otherwise names a constraint.
    fields_by_prefix: dict[str, dict[str, Any]] = {"": {"A": None}}
    for name, x in named.items():
        prefix, _, field = name.rpartition(".")
        fields_by_prefix.setdefault(prefix, {})[field] = x
    constraints = tuple(
        ConstraintArrays(**fields_by_prefix[f"constraints[{number}]"])
        for number in range(len(fields_by_prefix) - 1)
    )
    return Operands(**fields_by_prefix[""], constraints=constraints)


def reshape_to_batch(xp: Namespace, tree: Tree, shape: tuple[int, ...]) -> Tree:
    """Reshape the lane axis of each array into batch axes of the given shape."""
    return map_tree(lambda x: xp.reshape(x, (*shape, *x.shape[1:])), tree)


class Batch:
    """The operands of a call as a flat sequence of `count` lanes, from which chunks are drawn.

    The batch axes of each operand are flattened without being broadcast. So an operand that varies
    along only some of the axes is expanded for one chunk at a time, and a shared one never is.
    """

    def __init__(self, ctx: Context, operands: Operands, shape: tuple[int, ...]) -> None:
        self.ctx = ctx
        self.shape = shape
        self.count = math.prod(self.shape)
        self._shapes, flat = {}, {}
        for name, x in named_operands(operands):
            operand_shape = self._shapes[name] = batch_shape(name, x)
            core_shape = x.shape[len(operand_shape) :]
            flat[name] = ctx.xp.reshape(x, (math.prod(operand_shape), *core_shape))
        self.operands = build_operands(flat)

    def _operand_index(self, name: str, lanes: Array) -> Array:
        """Return the index of each of `lanes` in the named operand's own flattened batch axes."""
        # Go through the axes from the last. `batch_stride` is the stride of an axis in the whole
        # batch, and `operand_stride` is its stride in the operand.
        index = self.ctx.xp.zeros_like(lanes)
        batch_stride = operand_stride = 1
        axis_sizes = zip(self._shapes[name][::-1], self.shape[::-1], strict=False)
        for operand_size, batch_size in axis_sizes:
            if operand_size > 1:
                index = index + lanes // batch_stride % batch_size * operand_stride
            batch_stride *= batch_size
            operand_stride *= operand_size
        return index

    def all_lanes(self) -> Operands:
        """Return the operands of all lanes, expanded by broadcasting rather than by indexing."""
        xp, arrays = self.ctx.xp, {}
        for name, x in named_operands(self.operands):
            if 1 < x.shape[0] < self.count:
                x = xp.reshape(x, (*self._shapes[name], *x.shape[1:]))
                core_shape = x.shape[x.ndim - core_ndim(name) :]
                x = xp.broadcast_to(x, (*self.shape, *core_shape))
                x = xp.reshape(x, (self.count, *core_shape))
            arrays[name] = x
        return build_operands(arrays)

    def take_span(self, start: int, end: int) -> Operands:
        """Return the operands of the lanes from `start` up to `end`.

        They are slices, unless some operand varies along only part of the batch axes.
        """
        if any(1 < x.shape[0] < self.count for _, x in named_operands(self.operands)):
            return self.take_chunk(self.ctx.arange(end - start) + start)
        return map_tree(
            lambda x: x if x.shape[0] == 1 else as_contiguous(self.ctx.xp, x[start:end, ...]),
            self.operands,
        )

    def take_chunk(self, lanes: Array) -> Operands:
        """Gather the operands of the lanes with these indices. Shared operands stay shared."""
        arrays = {}
        for name, x in named_operands(self.operands):
            if x.shape[0] != 1:
                x = self.ctx.xp.take(x, self._operand_index(name, lanes), axis=0)
            arrays[name] = x
        return build_operands(arrays)
