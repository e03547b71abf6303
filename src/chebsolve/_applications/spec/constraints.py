"""The caller's `constraints`, on the taps of a filter or the weights of an array."""

import copy
from typing import Any

from ..._call.advice import faults_of
from ..._call.coerce import as_array
from ..._call.constraints import arguments_of, as_constraints, kind_of, shape_constraint
from ..._constraints import LinearConstraint, NormConstraint
from ..._core.arrays import Array
from ..._core.operands import ConstraintArrays, batch_shape, core_axes
from ..parts import Part
from ..space import Space

Constraint = LinearConstraint | NormConstraint


class GivenConstraints:
    """Those on n taps or weights, checked."""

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

    def of_part(self, part: Part) -> "GivenConstraints":
        own = copy.copy(self)
        own._arrays = {name: part.of(x, core_axes(name)) for name, x in self._arrays.items()}
        own.batch_shapes = {k: batch_shape(k, x) for k, x in own._arrays.items() if x.ndim}
        return own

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
