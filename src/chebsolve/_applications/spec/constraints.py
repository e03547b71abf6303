"""The caller's `constraints` on the taps of a filter or on the weights of an array.

They are checked once, as part of a specification. The design and the audit then each take them as
named constraints, so that an infeasibility certificate can say which ones are at fault.
"""

import copy
from itertools import zip_longest
from typing import Any

import numpy as np

from ..._call.advice import describe_invalid_entries
from ..._call.coerce import as_array
from ..._call.constraints import (
    as_constraints,
    block_kind_of,
    check_constraint_shapes,
    constraint_arguments,
    group_size_of,
)
from ..._constraints import LinearConstraint, NormConstraint
from ..._core.arrays import Array
from ..._core.operands import ConstraintArrays, batch_shape, core_ndim
from ..._core.saved import saved_as
from ..backend import ArrayBackend
from ..parts import LaneSelector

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
        checked = as_constraints(constraints)
        self._n, self._kinds = n, [block_kind_of(x) for x in checked]
        self._groups = tuple(group_size_of(x, index) for index, x in enumerate(checked))
        self.given = constraint_arguments(checked)
        self._arrays = {name: as_array(name, x) for name, x in self.given.items()}
        for index, kind in enumerate(self._kinds):
            _, lengths = check_constraint_shapes(self._arrays, index, kind, self._groups[index], n)
            for name, length in lengths.items():
                if self._arrays[name].shape[-1:] not in ((), (1,), (length,)):
                    raise ValueError(
                        f"{name} must be a scalar or have shape (..., {length}), one value for "
                        "each of its rows or groups, but has shape "
                        f"{tuple(self._arrays[name].shape)}."
                    )
        self.batch_shapes = {k: batch_shape(k, x) for k, x in self._arrays.items() if x.ndim}

    def saved_fields(self) -> dict[str, Any]:
        return {"kinds": self._kinds, "groups": self._groups, "n": self._n, "arrays": self._arrays}

    @classmethod
    def from_saved_fields(cls, **fields: Any) -> "GivenConstraints":
        restored = cls()
        vars(restored).update({f"_{name}": x for name, x in fields.items()}, given=fields["arrays"])
        return restored

    def __bool__(self) -> bool:
        return bool(self._kinds)

    def of_part(self, part: LaneSelector) -> "GivenConstraints":
        """Return the constraints for one part of the batch."""
        sliced = copy.copy(self)
        sliced._arrays = {name: part.select(x, core_ndim(name)) for name, x in self._arrays.items()}
        sliced.batch_shapes = {k: batch_shape(k, x) for k, x in sliced._arrays.items() if x.ndim}
        return sliced

    def _named_arrays(self, backend: ArrayBackend) -> list[tuple[str, str, ConstraintArrays]]:
        """Return each constraint's name, its kind, and its arrays on `backend`."""
        entries = []
        for index, kind in enumerate(self._kinds):
            name = f"constraints[{index}]"
            given_arrays = {x: self._arrays.get(f"{name}.{x}") for x in ConstraintArrays._fields}
            arrays = {k: backend.as_float(x) for k, x in given_arrays.items() if x is not None}
            entries.append((name, kind, ConstraintArrays(**arrays)))
        return entries

    def by_name(
        self, backend: ArrayBackend, from_unknowns: Array | None = None
    ) -> dict[str, Constraint]:
        """Return the constraints by name, as constraints on the unknowns z of a design.

        The caller's taps or weights are `from_unknowns @ z`, or z itself if that matrix is None.
        Its shape is (n, unknowns).
        """
        named: dict[str, Constraint] = {}
        entries = self._named_arrays(backend)
        for (name, kind, arrays), group_size in zip_longest(entries, self._groups):
            A, centre, lb, ub = arrays
            if from_unknowns is not None:
                A = from_unknowns if A is None else backend.matmul(A, from_unknowns)
            assert ub is not None
            if kind == "linear":
                named[name] = LinearConstraint(A, lb, ub)
            elif not group_size:
                named[name] = NormConstraint(A, ub[..., 0], centre)
            else:
                # Each group becomes a constraint of its own, so that an infeasibility certificate
                # can name it.
                A = backend.as_float(np.eye(self._n)) if A is None else A
                centre = centre + backend.as_float(np.zeros(A.shape[-2]))
                ub = ub + backend.as_float(np.zeros(A.shape[-2] // group_size))
                for k in range(ub.shape[-1]):
                    rows = slice(k * group_size, (k + 1) * group_size)
                    ball = NormConstraint(A[..., rows, :], ub[..., k], centre[..., rows])
                    named[f"group {k} of {name}"] = ball
        return named

    def describe_faults(self, backend: ArrayBackend) -> list[str]:
        """Describe any invalid numbers in the constraints, for a warning of INVALID_INPUT."""
        entries = self._named_arrays(backend)
        return [fault for entry in entries for fault in describe_invalid_entries(*entry)]
