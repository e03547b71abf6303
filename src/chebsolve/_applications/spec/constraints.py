"""The caller's `constraints`, on the taps of a filter or the weights of an array."""

import copy
from itertools import zip_longest
from typing import Any

import numpy as np

from ..._call.advice import faults_of
from ..._call.coerce import as_array
from ..._call.constraints import arguments_of, as_constraints, group_of, kind_of, shape_constraint
from ..._constraints import LinearConstraint, NormConstraint
from ..._core.arrays import Array
from ..._core.operands import ConstraintArrays, batch_shape, core_axes
from ..._core.saved import saved_as
from ..parts import Slicer
from ..space import Space

Constraint = LinearConstraint | NormConstraint


@saved_as("constraints")
class GivenConstraints:
    """Those on n taps or weights, checked."""

    _groups: tuple[int, ...] = ()  # older pickles have neither of these
    _n = 0

    def __init__(self, constraints: Any = (), n: int = 0) -> None:
        each = as_constraints(constraints)
        self._n, self._kinds = n, [kind_of(x) for x in each]
        self._groups = tuple(group_of(x, number) for number, x in enumerate(each))
        self.given = arguments_of(each)
        self._arrays = {name: as_array(name, x) for name, x in self.given.items()}
        for number, kind in enumerate(self._kinds):
            _, lengths = shape_constraint(self._arrays, number, kind, self._groups[number], n)
            for name, length in lengths.items():
                if self._arrays[name].shape[-1:] not in ((), (1,), (length,)):
                    raise ValueError(
                        f"{name} must be a scalar or have shape (..., {length}), one value for "
                        "each of its rows or groups, but has shape "
                        f"{tuple(self._arrays[name].shape)}"
                    )
        self.batch_shapes = {k: batch_shape(k, x) for k, x in self._arrays.items() if x.ndim}

    def saved_fields(self) -> dict[str, Any]:
        return {"kinds": self._kinds, "groups": self._groups, "n": self._n, "arrays": self._arrays}

    @classmethod
    def from_saved_fields(cls, **fields: Any) -> "GivenConstraints":
        own = cls()
        vars(own).update({f"_{name}": x for name, x in fields.items()}, given=fields["arrays"])
        return own

    def __bool__(self) -> bool:
        return bool(self._kinds)

    def of_part(self, part: Slicer) -> "GivenConstraints":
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
        for (name, kind, arrays), group in zip_longest(self._each(space), self._groups):
            A, centre, lb, ub = arrays
            if unknowns_to_own is not None:
                A = unknowns_to_own if A is None else space.matmul(A, unknowns_to_own)
            assert ub is not None
            if kind == "linear":
                found[name] = LinearConstraint(A, lb, ub)
            elif not group:
                found[name] = NormConstraint(A, ub[..., 0], centre)
            else:  # each group is a limit of its own, which a conflict can name
                A = space.put(np.eye(self._n)) if A is None else A
                centre = centre + space.put(np.zeros(A.shape[-2]))
                ub = ub + space.put(np.zeros(A.shape[-2] // group))
                for k in range(ub.shape[-1]):
                    rows = slice(k * group, (k + 1) * group)
                    own = NormConstraint(A[..., rows, :], ub[..., k], centre[..., rows])
                    found[f"group {k} of {name}"] = own
        return found

    def faults(self, space: Space) -> list[str]:
        return [x for each in self._each(space) for x in faults_of(*each)]
