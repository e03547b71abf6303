"""The caller's `constraints` on the taps of a filter or on the weights of an array.

They are checked once, as part of a specification. The design and the audit then each take them as
named constraints, so that an infeasibility certificate can say which ones are at fault.
"""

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
    """The checked `constraints` argument, for n taps or weights.

    `given` holds the caller's arrays under names such as "constraints[0].ub", and `batch_shapes`
    holds their batch shapes under the same names. The object is false if there are no constraints.
    """

    # The group size of each constraint, or 0 if it has none, and the number of taps or weights.
    # These defaults are for older pickles, which have neither.
    _groups: tuple[int, ...] = ()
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
        """Return the constraints for one part of the batch."""
        own = copy.copy(self)
        own._arrays = {name: part.of(x, core_axes(name)) for name, x in self._arrays.items()}
        own.batch_shapes = {k: batch_shape(k, x) for k, x in own._arrays.items() if x.ndim}
        return own

    def _each(self, space: Space) -> list[tuple[str, str, ConstraintArrays]]:
        """Return the name, the kind and the arrays of each constraint, on the back end `space`."""
        found = []
        for number, kind in enumerate(self._kinds):
            name = f"constraints[{number}]"
            own = {x: self._arrays.get(f"{name}.{x}") for x in ConstraintArrays._fields}
            arrays = {k: space.put(x) for k, x in own.items() if x is not None}
            found.append((name, kind, ConstraintArrays(**arrays)))
        return found

    def on(self, space: Space, unknowns_to_own: Array | None = None) -> dict[str, Constraint]:
        """Return the constraints by name, as constraints on the unknowns z of a design.

        The caller's taps or weights are `unknowns_to_own @ z`, or z itself if that matrix is None.
        Its shape is (n, unknowns).
        """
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
            else:
                # Each group becomes a constraint of its own, so that an infeasibility certificate
                # can name it.
                A = space.put(np.eye(self._n)) if A is None else A
                centre = centre + space.put(np.zeros(A.shape[-2]))
                ub = ub + space.put(np.zeros(A.shape[-2] // group))
                for k in range(ub.shape[-1]):
                    rows = slice(k * group, (k + 1) * group)
                    own = NormConstraint(A[..., rows, :], ub[..., k], centre[..., rows])
                    found[f"group {k} of {name}"] = own
        return found

    def faults(self, space: Space) -> list[str]:
        """Describe any invalid numbers in the constraints, for a warning of INVALID_INPUT."""
        return [x for each in self._each(space) for x in faults_of(*each)]
