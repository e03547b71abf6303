"""What an attempt starts from."""

from typing import NamedTuple

from .._core.arrays import Array


class Plan(NamedTuple):
    """What earlier attempts have taught about each lane."""

    retries: Array
    seek_feasible: Array  # ignore the objective, and minimise the excess over the constraints
    anchored: Array  # take `z` as the origin, and `error` as the size of the optimum
    z: Array
    error: Array
    budget: Array  # iterations left
