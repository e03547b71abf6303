"""What the front ends share in reporting a design: its base class, and its warnings.

Each front end's advice.py lists the `Causes` that may keep its designs from succeeding, partly with
the functions here. `warn_unless_proven` turns those and the pipeline's `Outcome` into warnings.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array
from .._core.batched import Batched, Key, index_batch
from .._core.saved import Saveable
from .._core.warning import warn_the_caller
from .._libraries import to_host
from .._result import Result
from .._solve import UnsolvedWarning, warn_of_failures
from .._status import Status
from .pipeline import Outcome

# A violation above this is not explained by round-off.
_CLEAR_VIOLATION = 1e-6
# An estimate of round-off may be far too low, so it is multiplied by this before it is compared.
_ROUND_OFF_MARGIN = 100


class DesignWarning(UserWarning):
    """A design is optimal, but is unlikely to be what was wanted."""


class Design(Batched, Saveable):
    """The base class of what a front end returns: a batch of designs with the solver's result."""

    # Each subclass declares these fields itself, in its own order.
    if TYPE_CHECKING:
        error: Array
        success: Array
        result: Result

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape. Indexing and iteration run over these axes."""
        return self.result.shape

    @property
    def lower_bound(self) -> Array:
        """No design that meets the limits has a smaller `error`. Infinite if none does."""
        return self.result.lower_bound

    def _index_batch(self, x: Array, core_ndim: int, key: Key) -> Array:
        """Index the batch axes of an array that broadcasts to the batch.

        The last `core_ndim` axes are not batch axes. An array that all designs share is returned
        whole.
        """
        core_shape = tuple(x.shape[x.ndim - core_ndim :])
        broadcast = compat.array_namespace(x).broadcast_to(x, (*self.shape, *core_shape))
        return x if tuple(x.shape) == core_shape else index_batch(broadcast, self.shape, key)


Causes = list[tuple[Array, str]]
"""Possible reasons why designs did not succeed, in the order in which they are tried.

Each is a mask, on the host, of the designs in which it was found, and the advice to give. The
advice is a clause, with no capital or full stop, as it is embedded in a warning.
"""


def join_names(names: list[str]) -> str:
    """Join names for a message, as in "a, b and c together". A single name stands alone."""
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]} together"


def is_near_round_off(outcome: Outcome, round_off: Array) -> Array:
    """Mark the designs in which that much round-off could use up the gap tolerance."""
    return outcome.gap_tolerance * outcome.verdict.error <= _ROUND_OFF_MARGIN * round_off


def noisy_function_causes(name: str, outcome: Outcome, unit_factor: float = 1.0) -> Causes:
    """Return the cause that the caller's function, called `name` in the message, is too noisy.

    `unit_factor` converts the point at which noise was found to the caller's units.
    """
    noisy_at, noise = outcome.search.noisy_at, outcome.search.function_noise
    location = "" if noisy_at is None else f" near {noisy_at * unit_factor:.4g}"
    is_noisy = bool(location) | is_near_round_off(outcome, noise / 10)
    return [(is_noisy, f"{name} has noise at every scale{location}; compute it with more digits")]


def infeasibility_causes(outcome: Outcome) -> Causes:
    """Return the cause that the limits are probably infeasible, though that was not proven.

    Limits on a narrow stretch of the domain are nearly dependent, which can defeat a certificate.
    """
    is_undecided = np.isin(to_host(outcome.result.status), [Status.INACCURATE, Status.MAX_ITER])
    advice = "nothing was found that meets the limits, so they probably conflict; relax one"
    return [(is_undecided & (to_host(outcome.result.violation) > _CLEAR_VIOLATION), advice)]


def tight_limit_causes(outcome: Outcome, has_limits: bool) -> Causes:
    """Return the causes that the limits leave almost no room, or are broken between the samples.

    `has_limits` says whether the specification has any limits.
    """
    has_failed = ~to_host(outcome.result.success)
    return [
        (has_failed & has_limits, "the limits may leave almost no room; relax one"),
        (~outcome.verdict.meets_limits, "a limit is still broken between the points sampled"),
    ]


def _explain_failures(is_unexplained: Array, causes: Causes, outcome: Outcome) -> str:
    """Return the advice for the designs that `is_unexplained` marks.

    Each design contributes the first cause that was found in it. If some have none, the message
    gives the error and the bound of the first of those.
    """
    messages = []
    for has_cause, remedy in causes:
        messages += [remedy] * bool((is_unexplained & has_cause).any())
        is_unexplained = is_unexplained & ~np.asarray(has_cause)
    if is_unexplained.any():
        error = outcome.verdict.error[is_unexplained][0]
        bound = outcome.verdict.lower_bound[is_unexplained][0]
        messages.append(f"no cause was found; the error is {error:.6g}, and the bound {bound:.6g}")
    return "; ".join(messages)


def warn_unless_proven(
    outcome: Outcome,
    remedies: Callable[[], Mapping[Status, str]],
    causes: Callable[[], Causes],
    location: str = "",
) -> None:
    """Warn of the designs that did not succeed, in the front end's own words.

    One warning covers those whose status is not OPTIMAL. Another covers those that were solved on
    their samples but failed the audit. `remedies` returns the advice for INFEASIBLE and
    INVALID_INPUT, and `causes` that for the rest. Neither is called if all succeeded. `location`
    may say which designs failed.
    """
    if outcome.verdict.success.all():
        return
    status = to_host(outcome.result.status)
    with np.errstate(all="ignore"):
        cause_list = causes()
    location = location and f"; {location}"
    undecided_advice = {
        x: _explain_failures(status == x, cause_list, outcome) + location
        for x in (Status.MAX_ITER, Status.INACCURATE)
    }
    warn_of_failures(outcome.result, lambda: {**remedies(), **undecided_advice})
    failed_audit = (status == Status.OPTIMAL) & ~outcome.verdict.success
    if failed_audit.any():
        advice = _explain_failures(failed_audit, cause_list, outcome) + location
        warn_the_caller(
            f"{failed_audit.sum()} of {failed_audit.size} designs are not proven within "
            f"{100 * outcome.gap_tolerance:g}% of the best: {advice}.",
            UnsolvedWarning,
        )


def warn_of_design(is_affected: Array, message: str | None) -> None:
    """Give a `DesignWarning`, unless `message` is None.

    `is_affected` marks, on the host, the designs that the message is about. For a batch, their
    count opens the first sentence, so the case of the message's first letter is set here.
    """
    if message is None:
        return
    if is_affected.ndim:
        opening = f"In {is_affected.sum()} of {is_affected.size} designs, {message[0].lower()}"
    else:
        opening = message[0].upper()
    warn_the_caller(f"{opening}{message[1:].removesuffix('.')}.", DesignWarning)


def round_up_two_digits(value: float) -> float:
    """Round a positive number up to two significant digits, for use in advice."""
    scale = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / scale * (1 - 1e-9)) * scale:.2g}")
