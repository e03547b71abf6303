"""How accurately a problem is solved when it is to be differentiated.

A derivative is only as accurate as the multipliers. The solve itself therefore closes its duality
gap as far as it cheaply can, which is enough for the derivative of the error. The derivative of z
also depends on which rows are active. For that, the JAX and PyTorch drivers first solve again from
the answer, to a narrower gap.
"""

from collections.abc import Callable

from ..._core.arrays import Array, select
from ..._core.context import Context, Kind
from ..._core.operands import Operands, Tolerances
from ..._status import Status
from .. import tolerances as tol
from ..solution import Solution
from .conditions import Constant

Maximum = Callable[[Array, Array], Array]
"""The function that takes the larger of two numbers: Python's `max`, or JAX's if they are
traced.
"""


def _aiming_at(gap: float, tolerances: Tolerances, maximum: Maximum) -> Tolerances:
    """Return tolerances with which a method aims at the relative duality gap `gap`.

    If `rtol` is narrower, the method aims at that instead. Either way, `rtol` decides the status.
    """
    return tolerances._replace(rtol_safety_factor=gap / maximum(tolerances.rtol, gap))


def for_gradients(kind: Kind, tolerances: Tolerances, maximum: Maximum = max) -> Tolerances:
    """Return the tolerances of a solve that is to be differentiated."""
    return _aiming_at(tol.gradient_gap(kind.eps), tolerances, maximum)


def for_active_rows(kind: Kind, tolerances: Tolerances, maximum: Maximum = max) -> Tolerances:
    """Return tolerances narrow enough to tell the active rows from the nearly active ones."""
    return _aiming_at(tol.active_rows_gap(kind.eps), tolerances, maximum)


def warm_started(data: Operands, solution: Solution) -> Operands:
    """Return the data with the solution as their warm start."""
    return data._replace(warm_z=solution.z, warm_dual=solution.dual, warm_basis=solution.basis)


def sharpened(ctx: Context, constant: Constant, solution: Solution, again: Solution) -> Solution:
    """Return `solution` with the z, error and multipliers of `again` wherever that is as accurate.

    `again` is the second solve, to a narrower gap. Only the values are replaced: the derivatives
    stay those of `solution`.

    Once both gaps are near round-off, it says nothing that one is the narrower. So it is enough
    that `again` reaches the gap at which `solution` aimed.
    """
    old_gap, gap = (constant(x.error - x.lower_bound) for x in (solution, again))
    aimed_at = tol.gradient_gap(ctx.kind.eps) * constant(solution.error)
    is_sharper = (again.status == int(Status.OPTIMAL)) & (gap <= ctx.xp.maximum(old_gap, aimed_at))
    old, new = ((x.z, x.error, x.dual) for x in (solution, again))
    moved = tuple(x - constant(x) + constant(y) for x, y in zip(old, new, strict=True))
    z, error, dual = select(ctx.xp, is_sharper, moved, old)
    return solution._replace(z=z, error=error, dual=dual)
