"""The options of one attempt, which preconditioning and both methods read.

The first pass sets only the iteration limit. The rescue's schedule sets the others, from what the
earlier attempts have found.
"""

from typing import NamedTuple

from .._core.arrays import Array, Namespace


class ReferencePoint(NamedTuple):
    """The point of an earlier attempt, which suggests the position and the size of the optimum.

    Attributes:
        z: (lanes, n). The point.
        error: (lanes,). The estimate of the optimal error that goes with it.
        is_origin: (lanes,). Whether to precondition about it, and not about a least-squares fit.
        sets_row_sizes: (lanes,). Whether to estimate from it how far each constraint's row is
            likely to move.
    """

    z: Array
    error: Array
    is_origin: Array
    sets_row_sizes: Array


class Plan(NamedTuple):
    """The options of one attempt. Each has a value for each lane.

    An option that is None is off in all lanes, and costs no operation at all.

    Attributes:
        max_iterations: The most iterations that the attempt may take.
        reference: The point of an earlier attempt.
        refine_fit: Whether to refine the least-squares fit further.
        seek_feasible: Whether to ignore the objective, and minimise the constraints' excess.
        no_shortcuts: Whether to do without single precision, inward margins and early exits.
        heavy_equalities: Whether to give equalities a far larger weight relative to A.
        planes_as_equalities: Whether the interior method shrinks a half plane's shift only as fast
            as the duality gap, as it does an equality's.
        open_side_distance: (lanes, 1). The distance, in the unit of the preconditioned coordinates,
            at which to close the open side of a half plane.
    """

    max_iterations: Array
    reference: ReferencePoint | None = None
    refine_fit: Array = None
    seek_feasible: Array = None
    no_shortcuts: Array = None
    heavy_equalities: Array = None
    planes_as_equalities: Array = None
    open_side_distance: Array = None


def where_option(xp: Namespace, option: Array, if_true: Array, otherwise: Array) -> Array:
    """Return `if_true` in the lanes that have the option, and `otherwise` in the others.

    `option` has shape (lanes,), or is None for no lane. `otherwise` must be an array.
    """
    if option is None:
        return otherwise
    return xp.where(option[(slice(None),) + (None,) * (otherwise.ndim - 1)], if_true, otherwise)
