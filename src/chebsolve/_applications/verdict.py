"""What the front ends share in reporting: indexing, warnings and advice."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, scalar_if_bare
from .._core.batched import Batched, Key, lanes_of
from .._core.warning import warn_the_caller
from .._libraries import is_computed, to_host
from .._result import Result
from .._solve import UnsolvedWarning, warn_of_failures
from .._status import Status
from .refinement import PROMISE, Peak

PLAINLY_BROKEN = 1e-6  # a violation that round-off does not explain
_NEAR_ROUND_OFF = 100  # times an estimate of round-off, which may fall far short


class DesignWarning(UserWarning):
    """A design is optimal, but is unlikely to be what was wanted."""


class Design(Batched):
    if TYPE_CHECKING:  # each design declares them, in its own order
        error: Array
        success: Array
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


Causes = list[tuple[Array, str]]
"""What may keep a design from its proof: on the host, where each was found, and its remedy."""


def is_near_round_off(error: Array, round_off: Array) -> Array:
    """On the host: whether that round-off can take up the gap that a proof is allowed."""
    return PROMISE * to_host(error) <= _NEAR_ROUND_OFF * to_host(round_off)


def noise_in(name: str, peak: Peak, scale: float = 1.0) -> Causes:
    if peak.noisy_at is None:
        return []
    place = f"{peak.noisy_at * scale:.4g}"
    return [(True, f"{name} has noise at every scale near {place}; compute it with more digits")]


def unmet_limits(result: Result) -> Causes:
    """Limits on a narrow part of the domain are nearly dependent, which can foil a proof."""
    undecided = np.isin(to_host(result.status), [Status.INACCURATE, Status.MAX_ITER])
    told = "nothing was found that meets the limits, so they probably conflict; relax one"
    return [(undecided & (to_host(result.violation) > PLAINLY_BROKEN), told)]


def trouble_with_limits(result: Result, peak: Peak) -> Causes:
    limited = bool(result._l or result._rows)
    return [
        (~to_host(result.success) & limited, "the limits may leave almost no room; relax one"),
        (~to_host(peak.constraints_hold), "a limit is still broken between the points sampled"),
    ]


def _explained(unproven: Array, causes: Causes, result: Result, error: Array) -> str:
    """The first cause that was found in each design; for the others, just the facts."""
    words = []
    for found, remedy in causes:
        words += [remedy] * bool((unproven & found).any())
        unproven = unproven & ~np.asarray(found)
    if unproven.any():
        first, second = (to_host(x)[unproven][0] for x in (error, result.lower_bound))
        words.append(f"no cause was found; the error is {first:.6g}, and the bound {second:.6g}")
    return "; ".join(words)


def warn_unless_proven(
    design: Design,
    remedies: Callable[[], Mapping[Status, str]],
    causes: Callable[[], Causes],
    promise: float = PROMISE,
) -> None:
    """One warning for the failures, in the front end's own words.

    `remedies` are for INFEASIBLE and INVALID_INPUT.
    """
    if not is_computed(design.success) or to_host(design.success).all():
        return
    result, status = design.result, to_host(design.result.status)
    with np.errstate(all="ignore"):
        found = causes()
    stopped = {
        x: _explained(status == x, found, result, design.error)
        for x in (Status.MAX_ITER, Status.INACCURATE)
    }
    warn_of_failures(result, lambda: {**remedies(), **stopped})
    short = to_host(result.success) & ~to_host(design.success)
    if short.any():
        message = f"{short.sum()} of {short.size} designs are not proven within {100 * promise:g}% "
        message += "of the best: " + _explained(short, found, result, design.error)
        warn_the_caller(message, UnsolvedWarning)


def warn_of_design(doubtful: Array, message: str | None) -> None:
    """`doubtful` marks, on the host, the designs that the message is about."""
    if message is not None:
        share = f"in {doubtful.sum()} of {doubtful.size} designs, " if doubtful.ndim else ""
        warn_the_caller(share + message, DesignWarning)


def round_up(value: float) -> float:
    """To two digits, for advice."""
    scale = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / scale * (1 - 1e-9)) * scale:.2g}")
