"""Points of a lattice that are near a target, for many small lattices at once, on the host.

A basis has shape (lattices, rows, n), with one vector a column.
"""

import numpy as np

from ..._core.arrays import Array

_LOVASZ = 0.95
_SWEEPS_A_VECTOR = 200
_CHILDREN = np.array([0, 1, -1, 2, -2])  # of a partial point: its nearest planes


def reduction_of(basis: Array) -> Array:
    """The unimodular U for which `basis @ U` is short and nearly orthogonal.

    This is the reduction of Lenstra, Lenstra and Lovász, with every other pair swapped at once.
    """
    count, n = len(basis), basis.shape[-1]
    R: Array = np.linalg.qr(basis, "r")
    U = np.tile(np.eye(n), (count, 1, 1))
    done, lanes = np.empty_like(U), np.arange(count)
    for _ in range(_SWEEPS_A_VECTOR * n):
        has_swapped = np.zeros(len(lanes), bool)
        for first in (0, 1):
            for k in reversed(range(n - 1)):
                multiples = np.rint(R[:, k, None, k + 1 :] / R[:, k, k, None, None])
                R[:, :, k + 1 :] -= R[:, :, k, None] * multiples
                U[:, :, k + 1 :] -= U[:, :, k, None] * multiples
            i, j = np.arange(first, n - 1, 2), np.arange(first + 1, n, 2)
            swaps = R[:, i, j] ** 2 + R[:, j, j] ** 2 < _LOVASZ * R[:, i, i] ** 2
            order = np.tile(np.arange(n), (len(lanes), 1))
            order[:, i] += swaps
            order[:, j] -= swaps
            R, U = (np.take_along_axis(x, order[:, None, :], 2) for x in (R, U))
            R, has_swapped = np.linalg.qr(R, "r"), has_swapped | swaps.any(axis=1)
        done[lanes] = U
        R, U, lanes = R[has_swapped], U[has_swapped], lanes[has_swapped]
        if not len(lanes):
            break
    return done


def near_points(basis: Array, target: Array, count: int) -> Array:
    """The whole coordinates of so many points near each target: (lattices, count, n).

    It is Babai's choice of the nearest plane, with the best `count` choices kept at each step.
    """
    (Q, R), lanes = np.linalg.qr(basis), np.arange(len(basis))[:, None]
    rest = target[:, None, :] @ Q
    points, distance = np.zeros_like(rest), np.zeros((len(basis), 1))
    for k in reversed(range(basis.shape[-1])):
        height = R[:, k, k, None, None]
        planes = np.rint(rest[:, :, k, None] / height) + _CHILDREN
        distances = distance[:, :, None] + (rest[:, :, k, None] - planes * height) ** 2
        best = np.argsort(distances.reshape(len(basis), -1), axis=1)[:, :count]
        parent, child = divmod(best, len(_CHILDREN))
        points, distance = points[lanes, parent], distances[lanes, parent, child]
        points[:, :, k] = planes[lanes, parent, child]
        rest = rest[lanes, parent] - points[:, :, k, None] * R[:, None, :, k]
    return points
