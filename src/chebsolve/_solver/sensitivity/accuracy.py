"""How accurately a problem is solved when it is to be differentiated.

A derivative is only as accurate as the multipliers. The solve itself therefore closes its duality
gap as far as it cheaply can, which is enough for the derivative of the error. The derivative of z
also depends on which rows are active. For that, the JAX and PyTorch drivers first solve again from
the answer, to a narrower gap.
"""

from collections.abc import Callable

from ..._core.arrays import Array, select
from ..._core.context import Context, ProblemKind
from ..._core.operands import Operands, Tolerances
from ..._status import Status
from .. import tolerances as tol
from ..solution import Solution
from .conditions import StopGradient

Maximum = Callable[[Array, Array], Array]
"""A function for the larger of two numbers: Python's `max`, or JAX's if they are traced."""


def _with_target_gap(gap: float, tolerances: Tolerances, maximum: Maximum) -> Tolerances:
    """Return tolerances with which a method aims at the relative duality gap `gap`.

    If `rtol` is narrower, the method aims at that instead. Either way, `rtol` decides the status.
    """
    return tolerances._replace(rtol_safety_factor=gap / maximum(tolerances.rtol, gap))


def gradient_tolerances(
    kind: ProblemKind, tolerances: Tolerances, maximum: Maximum = max
) -> Tolerances:
    """Return the tolerances of a solve that is to be differentiated."""
    return _with_target_gap(tol.gradient_gap(kind.eps), tolerances, maximum)


def active_set_tolerances(
    kind: ProblemKind, tolerances: Tolerances, maximum: Maximum = max
) -> Tolerances:
    """Return tolerances narrow enough to tell the active rows from the nearly active ones."""
    return _with_target_gap(tol.active_rows_gap(kind.eps), tolerances, maximum)


def with_warm_start(data: Operands, solution: Solution) -> Operands:
    """Return the data with the solution as their warm start."""
    return data._replace(warm_z=solution.z, warm_dual=solution.dual, warm_basis=solution.basis)


def with_refined_values(
    ctx: Context, stop_gradient: StopGradient, solution: Solution, refined: Solution
) -> Solution:
    """Return `solution` with the z, error and multipliers of `refined`, where that is as accurate.

    `refined` is the second solve, to a narrower gap. Only the values are replaced: the derivatives
    stay those of `solution`.

    Once both gaps are near round-off, it says nothing that one is the narrower. So it is enough
    that `refined` reaches the gap at which `solution` aimed.
    """
    old_gap, new_gap = (stop_gradient(x.error - x.lower_bound) for x in (solution, refined))
    target_gap = tol.gradient_gap(ctx.kind.eps) * stop_gradient(solution.error)
    is_optimal = refined.status == int(Status.OPTIMAL)
    is_accurate = is_optimal & (new_gap <= ctx.xp.maximum(old_gap, target_gap))
    old, new = ((x.z, x.error, x.dual) for x in (solution, refined))
    replaced = tuple(x - stop_gradient(x) + stop_gradient(y) for x, y in zip(old, new, strict=True))
    z, error, dual = select(ctx.xp, is_accurate, replaced, old)
    return solution._replace(z=z, error=error, dual=dual)
