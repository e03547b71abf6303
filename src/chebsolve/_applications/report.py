"""What the front ends share in reporting: indexing, warnings and advice."""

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

_PLAINLY_BROKEN = 1e-6  # a violation that round-off does not explain
_NEAR_ROUND_OFF = 100  # times an estimate of round-off, which may fall far short


class DesignWarning(UserWarning):
    """A design is optimal, but is unlikely to be what was wanted."""


class Design(Batched, Saveable):
    if TYPE_CHECKING:  # each design declares them, in its own order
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
        """Index an array that broadcasts to the batch; one that all designs share stays whole."""
        own = tuple(x.shape[x.ndim - own_axes :])
        whole = compat.array_namespace(x).broadcast_to(x, (*self.shape, *own))
        return x if tuple(x.shape) == own else lanes_of(whole, self.shape, key)


Causes = list[tuple[Array, str]]
"""What may keep a design from its proof: on the host, where each was found, and its remedy."""


def together(names: list[str]) -> str:
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]} together"


def is_near_round_off(outcome: Outcome, round_off: Array) -> Array:
    """Whether that round-off can take up the gap that a proof is allowed."""
    return outcome.gap * outcome.verdict.error <= _NEAR_ROUND_OFF * round_off


def noise_in(name: str, outcome: Outcome, scale: float = 1.0) -> Causes:
    found, told = outcome.found, f"{name} has noise at every scale"
    where = "" if found.noisy_at is None else f" near {found.noisy_at * scale:.4g}"
    is_noisy = bool(where) | is_near_round_off(outcome, found.noise_of_functions / 10)
    return [(is_noisy, f"{told}{where}; compute it with more digits")]


def unmet_limits(outcome: Outcome) -> Causes:
    """Limits on a narrow part of the domain are nearly dependent, which can foil a proof."""
    undecided = np.isin(to_host(outcome.result.status), [Status.INACCURATE, Status.MAX_ITER])
    told = "nothing was found that meets the limits, so they probably conflict; relax one"
    return [(undecided & (to_host(outcome.result.violation) > _PLAINLY_BROKEN), told)]


def trouble_with_limits(outcome: Outcome, limited: bool) -> Causes:
    failed = ~to_host(outcome.result.success)
    return [
        (failed & limited, "the limits may leave almost no room; relax one"),
        (~outcome.verdict.holds, "a limit is still broken between the points sampled"),
    ]


def _explained(unproven: Array, causes: Causes, outcome: Outcome) -> str:
    """The first cause that was found in each design; for the others, just the facts."""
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
    """One warning for the failures, in the front end's own words.

    `remedies` are for INFEASIBLE and INVALID_INPUT, and `where` may say which designs failed.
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
    """`doubtful` marks, on the host, the designs that the message is about."""
    if message is not None:
        share = f"in {doubtful.sum()} of {doubtful.size} designs, " if doubtful.ndim else ""
        warn_the_caller(share + message, DesignWarning)


def round_up(value: float) -> float:
    """To two digits, for advice."""
    scale = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / scale * (1 - 1e-9)) * scale:.2g}")
