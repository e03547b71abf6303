"""What the front ends share in reporting a design: its base class, and its warnings.

Each front end's advice.py lists the `Causes` that may keep its designs from succeeding, partly with
the functions here. `warn_unless_proven` turns those and the pipeline's `Outcome` into warnings.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array
from .._core.batched import Batched, Key, lanes_of
from .._core.saved import Saveable
from .._core.warning import warn_the_caller
from .._libraries import to_host
from .._result import Result
from .._solve import UnsolvedWarning, warn_of_failures
from .._status import Status
from .pipeline import Outcome

# A violation above this is not explained by round-off.
_PLAINLY_BROKEN = 1e-6
# An estimate of round-off may be far too low, so it is multiplied by this before it is compared.
_NEAR_ROUND_OFF = 100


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

    def _picked(self, x: Array, own_axes: int, key: Key) -> Array:
        """Index the batch axes of an array that broadcasts to the batch.

        The last `own_axes` axes are not batch axes. An array that all designs share is returned
        whole.
        """
        own = tuple(x.shape[x.ndim - own_axes :])
        whole = compat.array_namespace(x).broadcast_to(x, (*self.shape, *own))
        return x if tuple(x.shape) == own else lanes_of(whole, self.shape, key)


Causes = list[tuple[Array, str]]
"""Possible reasons why designs did not succeed, in the order in which they are tried.

Each is a mask, on the host, of the designs in which it was found, and the advice to give.
"""


def together(names: list[str]) -> str:
    """Join names for a message, as in "a, b and c together". A single name stands alone."""
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]} together"


def is_near_round_off(outcome: Outcome, round_off: Array) -> Array:
    """Mark the designs in which that much round-off could use up the gap tolerance."""
    return outcome.gap * outcome.verdict.error <= _NEAR_ROUND_OFF * round_off


def noise_in(name: str, outcome: Outcome, scale: float = 1.0) -> Causes:
    """Return the cause that the caller's function, called `name` in the message, is too noisy.

    `scale` converts the point at which noise was found to the caller's units.
    """
    found, told = outcome.found, f"{name} has noise at every scale"
    where = "" if found.noisy_at is None else f" near {found.noisy_at * scale:.4g}"
    is_noisy = bool(where) | is_near_round_off(outcome, found.noise_of_functions / 10)
    return [(is_noisy, f"{told}{where}; compute it with more digits")]


def unmet_limits(outcome: Outcome) -> Causes:
    """Return the cause that the limits are probably infeasible, though that was not proven.

    Limits on a narrow stretch of the domain are nearly dependent, which can defeat a certificate.
    """
    undecided = np.isin(to_host(outcome.result.status), [Status.INACCURATE, Status.MAX_ITER])
    told = "nothing was found that meets the limits, so they probably conflict; relax one"
    return [(undecided & (to_host(outcome.result.violation) > _PLAINLY_BROKEN), told)]


def trouble_with_limits(outcome: Outcome, limited: bool) -> Causes:
    """Return the causes that the limits leave almost no room, or are broken between the samples.

    `limited` says whether the specification has any limits.
    """
    failed = ~to_host(outcome.result.success)
    return [
        (failed & limited, "the limits may leave almost no room; relax one"),
        (~outcome.verdict.holds, "a limit is still broken between the points sampled"),
    ]


def _explained(unproven: Array, causes: Causes, outcome: Outcome) -> str:
    """Return the advice for the designs that `unproven` marks.

    Each design contributes the first cause that was found in it. If some have none, the message
    gives the error and the bound of the first of those.
    """
    words = []
    for found, remedy in causes:
        words += [remedy] * bool((unproven & found).any())
        unproven = unproven & ~np.asarray(found)
    if unproven.any():
        error, bound = (
            x[unproven][0] for x in (outcome.verdict.error, outcome.verdict.lower_bound)
        )
        words.append(f"no cause was found; the error is {error:.6g}, and the bound {bound:.6g}")
    return "; ".join(words)


def warn_unless_proven(
    outcome: Outcome,
    remedies: Callable[[], Mapping[Status, str]],
    causes: Callable[[], Causes],
    where: str = "",
) -> None:
    """Warn of the designs that did not succeed, in the front end's own words.

    One warning covers those whose status is not OPTIMAL. Another covers those that were solved on
    their samples but failed the audit. `remedies` returns the advice for INFEASIBLE and
    INVALID_INPUT, and `causes` that for the rest. Neither is called if all succeeded. `where` may
    say which designs failed.
    """
    if outcome.verdict.success.all():
        return
    status = to_host(outcome.result.status)
    with np.errstate(all="ignore"):
        found = causes()
    where = where and f"; {where}"
    stopped = {
        x: _explained(status == x, found, outcome) + where
        for x in (Status.MAX_ITER, Status.INACCURATE)
    }
    warn_of_failures(outcome.result, lambda: {**remedies(), **stopped})
    short = (status == Status.OPTIMAL) & ~outcome.verdict.success
    if short.any():
        percent = 100 * outcome.gap
        message = f"{short.sum()} of {short.size} designs are not proven within {percent:g}% "
        warn_the_caller(
            f"{message}of the best: {_explained(short, found, outcome)}{where}", UnsolvedWarning
        )


def warn_of_design(doubtful: Array, message: str | None) -> None:
    """Give a `DesignWarning`, unless `message` is None.

    `doubtful` marks, on the host, the designs that the message is about.
    """
    if message is not None:
        share = f"in {doubtful.sum()} of {doubtful.size} designs, " if doubtful.ndim else ""
        warn_the_caller(share + message, DesignWarning)


def round_up(value: float) -> float:
    """Round a positive number up to two significant digits, for use in advice."""
    scale = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / scale * (1 - 1e-9)) * scale:.2g}")
