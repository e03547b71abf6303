"""The constraints that `solve` takes beside its discs."""

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """``lb <= real(A @ z) <= ub``, row by row.

    Leading axes of each argument are batch axes, and broadcast with those of the problem.

    Parameters
    ----------
    A
        Shape (..., k, n), or (n,) for one row. None stands for z itself. To bound an imaginary
        part, multiply its row by -1j.
    lb, ub
        Shape (..., k) or scalars. An infinite one sets no limit, and ``lb == ub`` is an equality.
    """

    A: Any
    lb: Any = -math.inf
    ub: Any = math.inf


@dataclass(frozen=True, eq=False)
class NormConstraint:
    """``norm(A @ z - centre) <= ub``, in the 2-norm.

    Leading axes of each argument are batch axes, and broadcast with those of the problem.

    Parameters
    ----------
    A
        Shape (..., k, n), or (n,) for one row. None stands for z itself.
    ub
        One number for each problem, so all of its axes are batch axes; but with `group`, shape
        (..., k / group) or a scalar. inf sets no limit.
    centre
        Shape (..., k) or a scalar.
    group
        Bound the rows so many at a time, each group by its own entry of `ub`. A stack of matrices
        in `A` is a batch, not a list of bounds: join them along the rows, and pass this.
    """

    A: Any
    ub: Any
    centre: Any = 0
    group: int | None = field(default=None, kw_only=True)
