"""The options of one attempt. The first pass sets none but the budget."""

from typing import NamedTuple

from .._core.arrays import Array, Namespace


class Anchor(NamedTuple):
    """An earlier point, which tells the place and the size of the optimum."""

    z: Array
    error: Array
    is_origin: Array  # condition the problem around it, not around a least-squares fit
    sets_row_sizes: Array  # take from it how far each constraint's row is likely to move


class Plan(NamedTuple):
    """Each option has a value for each lane. One that is None costs no operation at all."""

    budget: Array  # iterations left
    anchor: Anchor | None = None
    refit: Array = None  # refine the least-squares fit further
    seek_feasible: Array = None  # ignore the objective, and minimise the constraints' excess
    cautious: Array = None  # take no short cut: no single precision, margin or early exit
    heavy_equalities: Array = None  # give equalities a far larger weight beside A
    planes_as_equalities: Array = None  # shrink a half plane's shift only as fast as the gap
    open_side: Array = None  # how many units away to close a half plane's open side


def if_set(xp: Namespace, option: Array, chosen: Array, otherwise: Array) -> Array:
    """`chosen` in the lanes that have the option. `otherwise` must be an array."""
    if option is None:
        return otherwise
    return xp.where(option[(slice(None),) + (None,) * (otherwise.ndim - 1)], chosen, otherwise)
