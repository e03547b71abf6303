"""What the front ends share in reporting: indexing, warnings and advice."""

import warnings
from collections.abc import Mapping

import array_api_compat as compat
import numpy as np

from .._call.coerce import to_host
from .._core.arrays import Array, scalar_if_bare
from .._core.batched import Batched, Key, lanes_of
from .._result import Result, is_computed
from .._solve import UnsolvedWarning, warn_of_failures
from .._status import Status


class DesignWarning(UserWarning):
    """A design is optimal, but is unlikely to be what was wanted."""


class Design(Batched):
    result: Result

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape. Indexing and iteration run over these axes."""
        return self.result.shape

    def _picked(self, x: Array, own_axes: int, key: Key) -> Array:
        """Index an array that broadcasts to the batch; one that all designs share stays whole."""
        own = tuple(x.shape[x.ndim - own_axes :])
        whole = compat.array_namespace(x).broadcast_to(x, (*self.shape, *own))
        return x if tuple(x.shape) == own else lanes_of(whole, self.shape, key)


def blank_if_infeasible(result: Result, x: Array) -> Array:
    """NaN where no design exists, so that nothing looks like one."""
    xp, infeasible = compat.array_namespace(x), result.status == int(Status.INFEASIBLE)
    blanked = xp.where(infeasible[(..., *[None] * (x.ndim - infeasible.ndim))], xp.nan, x)
    return scalar_if_bare(blanked)


def warn_unless_proven(
    result: Result, success: Array, remedies: Mapping[Status, str], unproven: str, depth: int = 0
) -> None:
    """One warning for the failures, in the front end's own words.

    `depth` counts the calls between the public function and this one.
    """
    if not is_computed(success):
        return
    warn_of_failures(result, remedies, stacklevel=5 + depth)
    short = to_host(result.success) & ~to_host(success)
    if short.any():
        message = f"{short.sum()} of {short.size} designs are not proven within 0.1% of the best: "
        warnings.warn(message + unproven, UnsolvedWarning, stacklevel=4 + depth)


def warn_of_design(doubtful: Array, message: str | None, depth: int = 0) -> None:
    """`doubtful` marks, on the host, the designs that the message is about."""
    if message is not None:
        share = f"in {doubtful.sum()} of {doubtful.size} designs, " if doubtful.ndim else ""
        warnings.warn(share + message, DesignWarning, stacklevel=4 + depth)


def round_up(value: float) -> float:
    """To two digits, for advice."""
    scale = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / scale * (1 - 1e-9)) * scale:.2g}")
