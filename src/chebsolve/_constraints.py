"""The public classes for the constraints that `solve` takes in addition to its discs.

They only hold the caller's arguments. `_call/constraints.py` checks them when a problem is solved.
"""

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """The constraint ``lb <= real(A @ z) <= ub``, which applies to each row.

    Leading axes of each argument are batch axes, and broadcast with those of the problem.

    Parameters
    ----------
    A
        The matrix, of shape (..., k, n), or (n,) for one row. None stands for the identity, and so
        bounds z itself. To bound an imaginary part, multiply its row by -1j.
    lb, ub
        The lower and upper limits, as scalars or with shape (..., k). An infinite value sets no
        limit, and ``lb == ub`` makes an equality.
    """

    A: Any
    lb: Any = -math.inf
    ub: Any = math.inf


@dataclass(frozen=True, eq=False)
class NormConstraint:
    """The constraint ``norm(A @ z - centre) <= ub``, in the 2-norm.

    Leading axes of each argument are batch axes, and broadcast with those of the problem.

    Parameters
    ----------
    A
        The matrix, of shape (..., k, n), or (n,) for one row. None stands for the identity, and so
        bounds z itself.
    ub
        The largest norm allowed; inf sets no limit. It is one number for each problem, so all of
        its axes are batch axes. With `group`, it is instead a scalar or has shape (..., k / group).
    centre
        The centre of the ball, as a scalar or with shape (..., k).
    group
        Split the rows into consecutive groups of this size, and bound the norm of each group by its
        own entry of `ub`. A stack of matrices in `A` is a batch, not a list of bounds. To put all
        their bounds on one problem, join the matrices along the rows and pass `group`.
    """

    A: Any
    ub: Any
    centre: Any = 0
    group: int | None = field(default=None, kw_only=True)
