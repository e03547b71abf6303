"""Warn of a polynomial fit that has failed, or that is unlikely to be what was wanted.

The front ends call this module after the audit. It supplies the causes and remedies that are
specific to polynomials, and `report.py` assembles the warnings.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._core.arrays import Array
from ..._core.warning import warn_the_caller
from ..._solve import UnsolvedWarning
from ..._status import Status
from ..pipeline import Outcome
from ..report import (
    Causes,
    is_near_round_off,
    noise_in,
    together,
    trouble_with_limits,
    unmet_limits,
    warn_of_design,
    warn_unless_proven,
)
from ..spec.fits import Target
from .basis import Basis

AVOID_OBSTACLE = "pass relative=False, or keep the domain away from there"

# A relative error this near to 1, which is that of the zero polynomial, gets a warning.
_NEAR_1 = 0.01


def _causes_in(basis: Basis, outcome: Outcome, limited: bool) -> Causes:
    """Return the possible causes of an unproven fit, in the order in which they are considered.

    Each is a mask over the batch, with a remedy. `limited` says whether the fit has limits.
    """
    tiny = "the error is too near round-off; lower deg"
    if not basis.space.double:
        tiny = "single precision is too coarse for this error; use double, or lower deg"
    cancelling = "the terms of these powers cancel; list fewer in deg, or evenly spaced ones"
    if basis.recurrence is not None:
        cancelling = "the weights magnify round-off; narrow their range, or lower deg"
    ordinary = basis.data_error * basis.space.eps * outcome.scale
    return [
        (outcome.spoiled, "single precision is too coarse for this error; use double"),
        *unmet_limits(outcome),
        (is_near_round_off(outcome, ordinary), tiny),
        (is_near_round_off(outcome, outcome.verdict.round_off), cancelling),
        *noise_in("function", outcome),
        *trouble_with_limits(outcome, limited),
    ]


def _warn_of_rounding(unrounded: Outcome, noun: str) -> None:
    """Warn where `round_to` has made a proven fit break its limits, or little better than 0.

    `noun` is the message's word for the members of the batch.
    """
    if (rounded := unrounded.rounded) is None:
        return
    proven = unrounded.verdict.success
    if (broken := proven & ~rounded.holds).any():
        warn_the_caller(
            f"{broken.sum()} of {broken.size} {noun} do not succeed, as no rounded coefficients "
            "were found that meet the limits; give round_to more bits, or relax the limits",
            UnsolvedWarning,
        )
    half = unrounded.scale / 2
    if (useless := proven & (rounded.error > half) & (unrounded.verdict.error < half / 2)).any():
        message = "the rounded polynomial is little better than 0; give round_to more bits, move "
        warn_of_design(useless, message + "the domain to the origin, or lower deg")


def warn_of_fit(
    basis: Basis,
    outcome: Outcome,
    names: str,
    weight: str,
    relative: bool,
    own_causes: Callable[[], Causes] = list,
) -> None:
    """Issue the warnings that `polyfit` and `approximate` have in common.

    For the messages, `names` gives the arguments that hold the data, and `weight` the argument that
    holds the weights. With `relative`, an error of about 1 gets a warning too. `own_causes` returns
    causes to consider before the general ones. A traced fit has no verdict, and gets no warning.
    """
    result = outcome.result
    if outcome.verdict is None:
        return
    limited = bool(result._l or result._rows)
    invalid = f"look for NaN or inf in {names}, and for negative {weight}"
    invalid += ", NaN in exact or bounds, or a low bound above the high" * limited
    infeasible = f"no polynomial of these powers meets {together(outcome.conflict)}"
    remedies = {
        Status.INVALID_INPUT: invalid,
        Status.INFEASIBLE: f"{infeasible}; relax that, or raise deg",
    }
    causes = partial(_causes_in, basis, outcome, limited)
    warn_unless_proven(outcome, lambda: remedies, lambda: own_causes() + causes())
    _warn_of_rounding(outcome, "fits")
    useless = outcome.verdict.success & (abs(outcome.verdict.error - 1) < _NEAR_1)
    if relative and useless.any():
        message = "the relative error is 1, as the polynomial cannot follow every zero or change "
        warn_of_design(useless, message + "of sign; raise deg, or pass relative=False")


def blocked_by(target: Target) -> str:
    """Describe the first of the target's zeros that no polynomial can share."""
    obstacle = next((zero for zero, _ in target.obstacles.values()), None)
    return f"{obstacle}, where no polynomial has a relative error below 1"


def warn_of_function_fit(basis: Basis, outcome: Outcome, target: Target) -> None:
    """Issue the warnings of `approximate`, which add those about the zeros of a relative fit."""
    if (verdict := outcome.verdict) is None:
        return
    blocked = f"{blocked_by(target)}, so the fit is 0; {AVOID_OBSTACLE}"

    def causes() -> Causes:
        promise = outcome.gap
        # The search of the arcs keeps clear of the zeros, but the audit looks beside them too. So
        # an audited error above the search's arises beside a zero.
        elsewhere, (noise, zero) = outcome.found.error, outcome.notes[0]
        is_beside = (verdict.error > (1 + promise) * elsewhere) & bool(target.weighted_zeros)
        unshared = (
            f"the error is {elsewhere.max():.3g} but for the last digits beside a zero, which only "
            "evenly spaced powers can follow, and only without real=True"
        )
        blurred = (
            f"function loses its digits beside its zero at {zero.point if zero else 0:.4g}; "
            "compute it without cancellation there, or lower deg"
        )
        return [
            (target.has_obstacle, blocked),
            (is_beside & (not basis.is_newton), unshared),
            (noise > promise / 4 * verdict.error, blurred),
        ]

    if (target.has_obstacle & verdict.success).any():
        warn_of_design(target.has_obstacle & verdict.success, blocked)
    is_plainly_relative = target.relative and not target.is_weighted and not target.obstacles
    warn_of_fit(basis, outcome, "function", "weight", is_plainly_relative, causes)


def warn_of_table(outcome: Outcome, target: Target, breaks: Array, continuous: bool) -> None:
    """Warn of the pieces that are unproven, or that are of no use."""
    unproven = np.flatnonzero(~outcome.verdict.success)

    def causes() -> Causes:
        spoiled = "the coefficients lose the fit's digits; add breaks, or lower deg"
        found = [(outcome.spoiled & target.space.double, spoiled)]
        return found + _causes_in(outcome.notes[-1], outcome, continuous)

    remedies = {
        Status.INVALID_INPUT: "look for a negative weight",
        Status.INFEASIBLE: "no polynomial takes the values at both ends; raise deg",
    }
    if len(unproven):
        left, right = breaks[unproven[0] :][:2]
        first = f"the first piece is from {left:.6g} to {right:.6g}"
        warn_unless_proven(outcome, lambda: remedies, causes, first)
    if target.obstacles:
        warn_of_design(np.True_, f"{blocked_by(target)}; {AVOID_OBSTACLE}")
    _warn_of_rounding(outcome, "pieces")
