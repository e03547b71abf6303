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
    infeasibility_causes,
    is_near_round_off,
    join_names,
    noisy_function_causes,
    tight_limit_causes,
    warn_of_design,
    warn_unless_proven,
)
from ..spec.fits import TargetFunction
from .basis import PolynomialBasis

UNMATCHABLE_ZERO_REMEDY = "pass relative=False, or keep the domain away from there"

# A relative error this near to 1, which is that of the zero polynomial, gets a warning.
_UNIT_ERROR_TOLERANCE = 0.01


def _failure_causes(basis: PolynomialBasis, outcome: Outcome, has_limits: bool) -> Causes:
    """Return the possible causes of an unproven fit, in the order in which they are considered.

    Each is a mask over the batch, with a remedy. `has_limits` says whether the fit has limits.
    """
    round_off_remedy = "the error is too near round-off; lower deg"
    if not basis.backend.double:
        round_off_remedy = "single precision is too coarse for this error; use double, or lower deg"
    cancellation_remedy = (
        "the terms of these powers cancel; list fewer in deg, or evenly spaced ones"
    )
    if basis.recurrence is not None:
        cancellation_remedy = "the weights magnify round-off; narrow their range, or lower deg"
    typical_round_off = basis.value_roundings * basis.backend.eps * outcome.error_scale
    return [
        (outcome.fails_when_stored, "single precision is too coarse for this error; use double"),
        *infeasibility_causes(outcome),
        (is_near_round_off(outcome, typical_round_off), round_off_remedy),
        (is_near_round_off(outcome, outcome.verdict.round_off), cancellation_remedy),
        *noisy_function_causes("function", outcome),
        *tight_limit_causes(outcome, has_limits),
    ]


def _warn_of_rounding(unrounded: Outcome, noun: str) -> None:
    """Warn where `round_to` has made a proven fit break its limits, or little better than 0.

    `noun` is the message's word for the members of the batch.
    """
    if (rounded := unrounded.rounded_verdict) is None:
        return
    is_proven = unrounded.verdict.success
    if (violates_limits := is_proven & ~rounded.meets_limits).any():
        warn_the_caller(
            f"{violates_limits.sum()} of {violates_limits.size} {noun} do not succeed, because no "
            "rounded coefficients were found that meet the limits. Give round_to more bits, or "
            "relax the limits.",
            UnsolvedWarning,
        )
    half_scale = unrounded.error_scale / 2
    was_useful = is_proven & (unrounded.verdict.error < half_scale / 2)
    is_useless = was_useful & (rounded.error > half_scale)
    if is_useless.any():
        warn_of_design(
            is_useless,
            "The rounded polynomial is little better than 0. Give round_to more bits, move the "
            "domain to the origin, or lower deg.",
        )


def warn_of_fit(
    basis: PolynomialBasis,
    outcome: Outcome,
    data_names: str,
    weight_name: str,
    relative: bool,
    specific_causes: Callable[[], Causes] = list,
) -> None:
    """Issue the warnings that `polyfit` and `approximate` have in common.

    For the messages, `data_names` names the arguments that hold the data, and `weight_name` the one
    that holds the weights. With `relative`, an error of about 1 gets a warning too.
    `specific_causes` returns causes to consider before the general ones. A traced fit has no
    verdict, and gets no warning.
    """
    result = outcome.result
    if outcome.verdict is None:
        return
    has_limits = bool(result._l or result._rows)
    invalid = f"look for NaN or inf in {data_names}, and for negative {weight_name}"
    invalid += ", NaN in exact or bounds, or a low bound above the high" * has_limits
    infeasible = f"no polynomial of these powers meets {join_names(outcome.infeasible_limits)}"
    remedies = {
        Status.INVALID_INPUT: invalid,
        Status.INFEASIBLE: f"{infeasible}; relax that, or raise deg",
    }
    general_causes = partial(_failure_causes, basis, outcome, has_limits)
    warn_unless_proven(outcome, lambda: remedies, lambda: specific_causes() + general_causes())
    _warn_of_rounding(outcome, "fits")
    is_useless = outcome.verdict.success & (abs(outcome.verdict.error - 1) < _UNIT_ERROR_TOLERANCE)
    if relative and is_useless.any():
        warn_of_design(
            is_useless,
            "The relative error is 1, because the polynomial cannot follow every zero or change of "
            "sign. Raise deg, or pass relative=False.",
        )


def describe_unmatchable_zero(target: TargetFunction) -> str:
    """Describe the first of the target's zeros that no polynomial can share."""
    first_zero = next((zero for zero, _ in target.unmatchable_zeros.values()), None)
    return f"{first_zero}, where no polynomial has a relative error below 1"


def warn_of_function_fit(basis: PolynomialBasis, outcome: Outcome, target: TargetFunction) -> None:
    """Issue the warnings of `approximate`, which add those about the zeros of a relative fit."""
    if (verdict := outcome.verdict) is None:
        return
    zero_fit_cause = f"{describe_unmatchable_zero(target)}, so the fit is 0"

    def causes() -> Causes:
        gap_tolerance = outcome.gap_tolerance
        # The search of the arcs keeps clear of the zeros, but the audit looks beside them too. So
        # an audited error above the search's arises beside a zero.
        search_error = outcome.search.error
        noise, zero = outcome.notes[0]
        exceeds_search = verdict.error > (1 + gap_tolerance) * search_error
        peaks_near_zero = exceeds_search & bool(target.weighted_zeros)
        near_zero_remedy = (
            f"the error is {search_error.max():.3g} except in the last digits beside a zero, which "
            "only evenly spaced powers can follow, and only without real=True"
        )
        noise_remedy = (
            f"function loses its digits beside its zero at {zero.point if zero else 0:.4g}; "
            "compute it without cancellation there, or lower deg"
        )
        return [
            (target.has_unmatchable_zero, f"{zero_fit_cause}; {UNMATCHABLE_ZERO_REMEDY}"),
            (peaks_near_zero & (not basis.is_newton), near_zero_remedy),
            (noise > gap_tolerance / 4 * verdict.error, noise_remedy),
        ]

    is_zero_fit = target.has_unmatchable_zero & verdict.success
    if is_zero_fit.any():
        warn_of_design(is_zero_fit, f"{zero_fit_cause}; {UNMATCHABLE_ZERO_REMEDY}.")
    is_plainly_relative = (
        target.relative and not target.is_weighted and not target.unmatchable_zeros
    )
    warn_of_fit(basis, outcome, "function", "weight", is_plainly_relative, causes)


def warn_of_table(
    outcome: Outcome, target: TargetFunction, breaks: Array, continuous: bool
) -> None:
    """Warn of the pieces that are unproven, or that are of no use."""
    unproven = np.flatnonzero(~outcome.verdict.success)

    def causes() -> Causes:
        conversion_remedy = "the coefficients lose the fit's digits; add breaks, or lower deg"
        table_causes = [(outcome.fails_when_stored & target.backend.double, conversion_remedy)]
        return table_causes + _failure_causes(outcome.notes[-1], outcome, continuous)

    remedies = {
        Status.INVALID_INPUT: "look for a negative weight",
        Status.INFEASIBLE: "no polynomial takes the values at both ends; raise deg",
    }
    if len(unproven):
        left, right = breaks[unproven[0] :][:2]
        location = f"the first piece is from {left:.6g} to {right:.6g}"
        warn_unless_proven(outcome, lambda: remedies, causes, location)
    if target.unmatchable_zeros:
        warn_of_design(np.True_, f"{describe_unmatchable_zero(target)}; {UNMATCHABLE_ZERO_REMEDY}.")
    _warn_of_rounding(outcome, "pieces")
