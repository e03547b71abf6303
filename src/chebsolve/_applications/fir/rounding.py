"""Round a design to single precision so that the small taps make up for the large."""

from typing import Any

import numpy as np

from ..._core.arrays import Array, solve_rows
from ..space import Space

_GROUPS = 12
_RIDGE = 1e-9  # of the mean diagonal: keeps the corrections near round-off in size


def rounded_with_feedback(wide: Space, narrow: Space, problem: dict[str, Any], z: Array) -> Array:
    """The largest unknowns are rounded first, and the rest refitted by least squares each time."""
    xp, n = wide.xp, z.shape[-1]
    rows = problem["A"] * problem["weights"][..., None]
    gram = xp.conj(rows).mT @ rows
    gram = xp.real(gram) if problem["real"] else gram
    identity = wide.put(np.eye(n))
    gram = gram / xp.mean(xp.abs(xp.linalg.diagonal(gram)), axis=-1)[..., None, None]
    gram = xp.where(xp.isfinite(gram), gram, 0.0) + _RIDGE * identity
    place, moved = xp.argsort(xp.argsort(-xp.abs(z), axis=-1), axis=-1), z
    for fixed in np.unique(np.geomspace(1, n, _GROUPS).round()).astype(int).tolist():
        free = wide.put(place >= fixed)
        change = (wide.put(narrow.put(moved)) - z) * (1 - free)
        system = gram * free[..., None] * free[..., None, :] + identity * (1 - free[..., None])
        pull = (gram @ change[..., None]) * free[..., None]
        refit = solve_rows(xp, xp.reshape(system, (-1, n, n)))(xp.reshape(pull, (-1, 1, n)))
        moved = z + change - xp.reshape(refit, z.shape)
    return moved
