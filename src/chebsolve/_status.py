"""The status with which a problem ends, and the advice that is printed for each failure."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The values of `Result.status`. For one problem, ``Status(result.status)`` gives the name."""

    OPTIMAL = 0
    """The duality gap is within tolerance, z is feasible, and `dual` proves `lower_bound`."""

    INFEASIBLE = 1
    """No z meets the constraints, and `dual` proves it."""

    MAX_ITER = 2
    """The iterations ran out. `z` is the best point found, and the bounds are valid."""

    INACCURATE = 3
    """Round-off stopped progress. `z` is the best point found, and the bounds are valid."""

    INVALID_INPUT = 4
    """The data hold NaN, inf, a negative radius or weight, or limits such as `lb` above `ub`."""

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Look up an array with no axes by its value, as a tensor is hashed by its identity."""
        if getattr(value, "ndim", None) != 0:
            return None
        return next((status for status in cls if value == status.value), None)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply a ufunc to the plain integer, as CuPy cannot compare with a subclass of int."""
        plain_inputs = (x.value if isinstance(x, Status) else x for x in inputs)
        return getattr(ufunc, method)(*plain_inputs, **options)


# The advice for each failure, as a clause of a longer message. `_call/advice.py` makes it more
# specific where it can.
REMEDIES = {
    Status.INFEASIBLE: "no z meets the constraints; those that conflict have nonzeros in dual",
    Status.MAX_ITER: "raise max_iter, or pass this result as warm_start",
    Status.INACCURATE: "loosen rtol, use double precision, or choose better-conditioned columns",
    Status.INVALID_INPUT: "look for NaN, inf, a negative radius or a negative weight",
}
