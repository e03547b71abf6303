"""The caller's data as one flat batch, from which chunks are drawn."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .arrays import Array, Namespace, Tree, in_row_order, map_tree
from .context import Context, Kind


class ConstraintArrays(NamedTuple):
    """The arrays of one of `constraints`; None for those that its kind does not have."""

    A: Array | None = None  # None for z itself
    centre: Array | None = None
    lb: Array | None = None
    ub: Array | None = None


class Operands(NamedTuple):
    """The arrays of a call. Those named `warm_` come from a warm start."""

    A: Array  # None for the identity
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
    """Numbers that JAX traces, so that changing one does not compile anew."""

    rtol: float
    atol: float  # negative for the default, round-off at the scale of the data
    max_iter: int
    rtol_safety_factor: float = 1.0  # a method aims at this share of rtol; the verdict does not


class Call(NamedTuple):
    """A checked call of `solve`."""

    operands: Operands
    shape: tuple[int, ...]  # of the batch
    kind: Kind
    tolerances: Tolerances


def core_axes(name: str) -> int:
    """How many axes the operand of one problem has."""
    return 2 if name.rpartition(".")[2] in ("A", "B", "warm_basis") else 1


def batch_shape(name: str, x: Array) -> tuple[int, ...]:
    return tuple(x.shape[: x.ndim - core_axes(name)])


def present(operands: Operands) -> list[tuple[str, Array]]:
    """Each array by its name, such as "f" or "constraints[0].ub"."""
    named = list(zip(Operands._fields[:-1], operands, strict=False))
    for number, arrays in enumerate(operands.constraints):
        named += [(f"constraints[{number}].{name}", x) for name, x in arrays._asdict().items()]
    return [(name, x) for name, x in named if x is not None]


def operands_of(named: Mapping[str, Any]) -> Operands:
    """The inverse of `present`."""
    owners: dict[str, dict[str, Any]] = {"": {"A": None}}
    for name, x in named.items():
        owner, _, field = name.rpartition(".")
        owners.setdefault(owner, {})[field] = x
    own = (owners[f"constraints[{number}]"] for number in range(len(owners) - 1))
    return Operands(**owners[""], constraints=tuple(ConstraintArrays(**x) for x in own))


def in_batch_shape(xp: Namespace, tree: Tree, shape: tuple[int, ...]) -> Tree:
    """Unfold the flat batch axis of each array."""
    return map_tree(lambda x: xp.reshape(x, (*shape, *x.shape[1:])), tree)


class Batch:
    """Operands that broadcast, from which chunks are drawn without expanding any of them."""

    def __init__(self, ctx: Context, operands: Operands, shape: tuple[int, ...]) -> None:
        self.ctx = ctx
        self.shape = shape
        self.count = math.prod(self.shape)
        self._shapes, flat = {}, {}
        for name, x in present(operands):
            own = self._shapes[name] = batch_shape(name, x)
            flat[name] = ctx.xp.reshape(x, (math.prod(own), *x.shape[len(own) :]))
        self.operands = operands_of(flat)

    def _position(self, name: str, lanes: Array) -> Array:
        """Where in its flattened batch an operand holds each lane's value."""
        position, outer, inner = self.ctx.xp.zeros_like(lanes), 1, 1
        for own, full in zip(self._shapes[name][::-1], self.shape[::-1], strict=False):
            if own > 1:
                position = position + lanes // outer % full * inner
            outer, inner = outer * full, inner * own
        return position

    def whole(self) -> Operands:
        """All lanes, with no gather."""
        xp, arrays = self.ctx.xp, {}
        for name, x in present(self.operands):
            if 1 < x.shape[0] < self.count:
                x = xp.reshape(x, (*self._shapes[name], *x.shape[1:]))
                own = x.shape[x.ndim - core_axes(name) :]
                x = xp.reshape(xp.broadcast_to(x, (*self.shape, *own)), (self.count, *own))
            arrays[name] = x
        return operands_of(arrays)

    def span(self, start: int, end: int) -> Operands:
        """Neighbouring lanes, which need no gather unless an operand broadcasts."""
        if any(1 < x.shape[0] < self.count for _, x in present(self.operands)):
            return self.chunk(self.ctx.arange(end - start) + start)
        return map_tree(
            lambda x: x if x.shape[0] == 1 else in_row_order(self.ctx.xp, x[start:end, ...]),
            self.operands,
        )

    def chunk(self, lanes: Array) -> Operands:
        return operands_of(
            {
                name: x
                if x.shape[0] == 1
                else self.ctx.xp.take(x, self._position(name, lanes), axis=0)
                for name, x in present(self.operands)
            }
        )
