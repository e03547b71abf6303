"""Decide the success of a traced design, which cannot be audited as no value can be read.

Under `jit`, `vmap` or JAX's `grad`, the exchange loop makes one solve on dense samples. The
pipeline then calls this module in place of the audit, to measure the design between those samples.
"""

from functools import partial

from .._core.arrays import Array
from .audit.verify import allowed_error_roundings
from .backend import ArrayBackend
from .exchange.draft import Draft, row_set_heights
from .exchange.problem import Role


def error_and_success(
    draft: Draft, caller_backend: ArrayBackend, gap_tolerance: float
) -> tuple[Array, Array]:
    """Return the error of a traced draft and whether it succeeds, both with the batch shape.

    The error is at least that on the samples, and is returned in `caller_backend`. Success needs
    the solver's success, limits that hold between the samples, and an error within `gap_tolerance`
    of the solver's bound, by (A38) in docs/audit.md.
    """
    backend, xp, result = draft.problem.backend, draft.problem.backend.xp, draft.result
    error, meets_limits = result.error, result.success
    for row_set in draft.problem.row_sets:
        heights_at = partial(row_set_heights, backend, row_set, draft.z, result.error)
        if row_set.domain is not None and row_set.role is Role.OBJECTIVE:
            error = xp.maximum(error, row_set.domain.estimate_maximum(backend, heights_at))
        elif row_set.domain is not None:
            max_height = row_set.domain.estimate_maximum(backend, heights_at)
            meets_limits = meets_limits & (max_height <= 1)
        elif row_set.role is Role.OBJECTIVE and draft.original is not None:
            # z has been rounded since the solve, so its error on a list is measured again.
            error = xp.maximum(error, xp.max(heights_at(row_set.domain_or_points), axis=-1))
    round_off = allowed_error_roundings(result.z.shape[-1]) * caller_backend.eps * draft.error_scale
    allowance = (result.error - result.lower_bound) + round_off
    is_near_bound = error <= (1 + gap_tolerance) * result.lower_bound + allowance
    return caller_backend.as_float(error), meets_limits & is_near_bound
