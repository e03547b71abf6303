"""The tolerances of the solver, each with its reason. `eps` is the machine epsilon.

A name that ends in ROUNDINGS counts rounding errors, each of which is eps times the terms of the
sum in question. The certificate's tolerances decide what may be claimed, and `RANK_ROUNDINGS`
decides what counts as dependent. The others only steer the methods: a poor value there costs time,
or makes an answer INACCURATE, but the certificate still checks that answer.
"""

# The certificate. The equation numbers are those of docs/certificate.md.

ROW_ROUNDINGS = 4
"""How far a row may exceed the bound, in (C11). z is rounded, and so are its residual and the
bound.
"""

CONSTRAINT_ROUNDINGS = 16
"""How far a constraint may be violated, in (C10). Redundant equalities disagree by several."""

MODULUS_ROUNDINGS = 3
"""The round-off of a complex modulus. CUDA's is not correctly rounded."""

DUAL_RESIDUAL_ROUNDINGS = 48
"""How large a component of the dual residual may be, in (C14). The multipliers come from a linear
solve, so they lose more digits than a plain sum does.
"""

BOUND_ROUNDINGS = 0.5
"""What is subtracted from a bound for the round-off of computing it, in (C43), so that it errs on
the safe side.
"""

INFEASIBILITY_ROUNDINGS = 4
"""How large the value of an infeasibility certificate must be, in (C44)."""

MAX_CANCELLATION = 256
"""Terms of up to this many times the data are ordinary, in (C11) and (C42). Larger ones suggest
that z is huge because the data are nearly singular.
"""


def round_off_fraction(double: bool) -> float:
    """Return the fraction of the error that may be put down to the round-off of a huge z.

    Half of it is for the rows, in (C11), and half for the bound, in (C45).
    """
    return 1e-3 if double else 2e-2


# Preconditioning.

RANK_ROUNDINGS = 8
"""A direction that moves the rows by fewer rounding errors than this is dropped from the rank."""

GRAM_ROUNDINGS = 4
"""A Gram matrix's eigenvalues are wrong by about this many rounding errors of the largest."""

EQUALITY_WEIGHT = 30.0
"""An equality's weight relative to A. An infinite one would hide the weak directions of A."""

HALF_PLANE_WIDTH = 30.0
"""The width that a half plane is taken to have, as a multiple of how far its row is likely to move.
It then affects the coordinates only in the directions in which A is weak.
"""

OPEN_SIDE_DISTANCE, OPEN_SIDE_GROWTH = 1e2, 1e2
"""A method closes the open side of a half plane at this many times the unit of its coordinates.
Each retry multiplies that distance by the growth.
"""

GAP_SAFETY_FACTOR = 0.7
"""The fraction of `rtol` that a method aims at, so that `rtol` still holds in the caller's data."""

DISC_MARGIN = 0.02
"""The fraction of `rtol` by which the simplex aims inside a disc, so that z meets it strictly."""

INFEASIBLE_ERROR_RATIO = 1e3
"""An error of this many times the data suggests that the constraints are infeasible."""

MAX_MULTIPLIER_SUM = 300
"""Multipliers usually add up to about 1. A sum this large suggests discs that barely intersect."""

FAR_POINT_ERROR_RATIO = 10
"""A point whose error is this many times the lower bound is no guide to the size or the position of
the optimum.
"""


def min_eigenvalue_ratio(eps: float) -> float:
    """Return the least ratio of a Gram matrix's eigenvalues at which one pass orthonormalises."""
    return eps**0.3


def heavy_equality_weight(eps: float) -> float:
    """Return the weight that replaces `EQUALITY_WEIGHT` in late attempts.

    It is for equalities that are nearly dependent in the coordinates that suit A.
    """
    return eps ** (-1 / 3)


# Refinement and repair.

BOUNDARY_ROUNDINGS = 10
"""A constraint that is violated by less than this is left alone, as it is safely within
`CONSTRAINT_ROUNDINGS`.
"""

HEAVY_ROW_RATIO = 16
"""If a row has this many times the round-off of the bound, it is worth refining z for that row."""

NEGLIGIBLE_FRACTION = 3e-3
"""A value that one correction shrinks to this fraction of itself was round-off, and becomes 0."""

RIDGE_ROUNDINGS = 8
"""What is added to the diagonal of normal equations, so that they stay nonsingular if the rows are
dependent.
"""


def step_ridge_roundings(double: bool, order: int) -> float:
    """Return the regularisation of a dense normal matrix of this order, in rounding errors.

    The errors of Cholesky's method grow with the order, but single precision has no digits to
    spare.
    """
    return max(RIDGE_ROUNDINGS, order) if double else RIDGE_ROUNDINGS


def low_rank_ridge_roundings(double: bool) -> float:
    """Return the regularisation of a diagonal plus low-rank normal matrix, in rounding errors.

    More makes the solve more reliable but distorts the steps, which single precision cannot afford.
    """
    return 64 if double else 0.1


def negligible_dual_fraction(eps: float) -> float:
    """Return the fraction of the dual residual's largest term below which a term is round-off.

    A repair first tries without the multipliers that have only such terms.
    """
    return eps**0.5


def inactive_row_freedom(eps: float) -> float:
    """Return how freely a repair gives an inactive row a multiplier, relative to an active row."""
    return eps**0.22


def max_weight_ratio(eps: float) -> float:
    """Return the largest factor by which a least-squares correction favours one row over another.

    The square of the smaller weight must stay above the regularisation of the normal equations.
    """
    return eps**-0.27


# The simplex.

PERTURBATION_FRACTION, PERTURBATION_ROUNDINGS = 1e-2, 16
"""The ratio test's perturbation is this small fraction of `rtol`, spread over the basis. But it is
at least so many rounding errors, to stay above the round-off of the basic variables.
"""

PRICING_ROUNDINGS = 2
"""The round-off of a residual in orthonormal coordinates."""

SINGLE_MIN_GAP_FACTOR, SINGLE_MARGIN_FACTOR = 100, 4
"""Both are multiples of a residual's round-off in single precision. The simplex pivots in single
while the duality gap is above the first. The second is added to the error and the excess of a point
that was found in single, so that it cannot look better than it is.
"""

SINGLE_MAX_INVERSE_ERROR, SINGULAR_INVERSE_ERROR = 5e-3, 0.1
"""While pivots are in single precision, an inverse of the basis whose error is above the first is
computed afresh. One whose error is above the second is of no use at all.
"""

SMALL_PIVOT, SMALL_SINGLE_PIVOT = 1e-2, 0.1
"""A pivot element below this needs a violation that is larger in proportion, or both may be only
round-off. The second value is for the early pivots in single precision.
"""

REFACTOR_EVERY = 10
"""The inverse is computed afresh after this many pivots for each column of the basis, as the probe
of its error can miss some.
"""

PROGRESS_FRACTION = 0.9
"""A duality gap counts as progress if it is below this fraction of the smallest so far."""

NEWTON_GAP, LATE_NEWTON_GAP, NEWTON_GAP_FACTOR = 3e-2, 5e-3, 0.02
"""Newton's method is first tried at the first relative duality gap. It waits for the second where
pivots are cheaper, as in single precision or on a GPU. After each try, the simplex must reduce the
gap by the factor before the next.
"""

NEWTON_DUAL_ROUNDINGS, BASIS_DUAL_ROUNDINGS = 4, 64
"""The dual residual that the simplex accepts in multipliers from Newton's method, and in those from
its basis. A basis that has been updated many times leaves a larger one.
"""


def max_perturbation(eps: float) -> float:
    """Return the cap on the ratio test's perturbation.

    More would distort the choice of pivot, whatever `rtol` allows.
    """
    return eps**0.7


def max_inverse_error(eps: float) -> float:
    """Return the largest error of an inverse at which two refinement steps recover all digits."""
    return eps**0.35


def max_stalled_steps(basis_size: int) -> int:
    """Return the steps without progress after which the simplex gives up. That ends any cycle."""
    return 20 * basis_size + 100


def newton_penalty(eps: float) -> float:
    """Return the penalty on the active rows in Newton's method.

    It is large enough for fast convergence, yet leaves the linear solve most of its digits.
    """
    return eps ** (-1 / 3)


# The interior method.

START_RADIUS_FACTOR = 1.15
"""At the start, each cone's radius is this many times its residual. For the cones of A, it is this
many times the largest residual.
"""

MAX_START_SLACK = 30.0
"""`START_RADIUS_FACTOR` widens a constraint by at most this many units of error. A very large disc
would otherwise start so far from its boundary that its multiplier could not grow in time, and the
steps would stall.
"""


def min_gap_in_single(complex_data: bool) -> float:
    """Return the relative duality gap down to which steps are taken in single precision.

    One step can narrow a linear program's gap a hundredfold, to below the dual residual that single
    precision leaves, and the steps in double precision would then stall. So real data stop sooner.
    """
    return 1e-3 if complex_data else 1e-2


SINGLE_GAP_PER_CONDITION, SINGLE_MAX_STOP_GAP = 3e-6, 0.3
"""Steps in single precision stop at the first value times the normal matrix's condition number, if
that is above `min_gap_in_single`. If that gap is above the second value, none are taken.
"""

FRACTION_TO_BOUNDARY, SHORT_STEP_BACKOFF = 0.99, 0.15
"""A full step goes this fraction of the way to the nearest cone's boundary. For a shorter step, the
fraction is smaller by up to the second value.
"""

MIN_CENTRING = 1e-3
"""The least centring parameter. A step aims at no less than this fraction of the duality gap, as
it could not get further.
"""

GAP_FLOOR_PER_SHIFT_COST, MAX_GAP_FLOOR = 8, 30
"""A step centres on a duality gap of at least the first value times the shifts' dual cost, which is
the sum of each shift times its multiplier. With less, the cones are too tight for the multipliers
to grow, as those of a narrow mask must. That floor is capped at the second value, in units of
error, so that the multipliers of an infeasibility certificate can outgrow those of the inactive
rows.
"""

MIN_TARGET_GAP_FRACTION = 0.2
"""A step aims at no less than this fraction of the gap tolerance. With a narrower gap, the shifts
of the cones could not shrink to 0.
"""

MIN_STEP_LENGTH = 1e-3
"""A step length below this means that round-off has spoiled the direction."""

INTERIOR_SAFETY_FACTOR = 0.7
"""The fraction of its gap tolerance that the method aims at. The rest is left for dropping the
multipliers of inactive rows.
"""

HARMLESS_SHIFT_FRACTION = 0.25
"""A shift is harmless if it is below this fraction of the central path's distance from the
constraints.
"""

ACTIVE_THRESHOLD_FACTOR = 0.1
"""The factor on the threshold that tells active rows from inactive ones. It is below 1 so that a
doubtful row keeps its multiplier, without which the others may not be dual feasible.
"""

REFINABLE_ROUNDINGS = 8
"""A dual residual of the active rows above this, relative to a rough bound on its terms, is not
round-off.
"""

NEAR_OPTIMAL_GAP_FACTOR = 100
"""An answer within this many times `min_interior_gap` leaves nothing for another interior attempt
to gain.
"""

POLISH_ROUNDINGS = 16
"""Newton's method stops once the active cones' conditions are met to this many rounding errors."""

INFEASIBLE_SHIFT_COST = 1e6
"""If the shifts' dual cost reaches this many units of error, the constraints are probably
infeasible.
"""


WORKING_SET_GAP, WORKING_SET_SLACK_FACTOR = 1e-2, 5
"""The working set is chosen at this relative duality gap. A row may still prove active if its slack
is below the second value times the gap.
"""


def min_working_set_size(basis_size: int) -> int:
    """Return the least size of a working set.

    So many of the rows with the least slack nearly always include the active ones.
    """
    return 2 * basis_size


def min_interior_gap(eps: float, is_curved: bool) -> float:
    """Return the least relative duality gap that interior steps aim at.

    The normal equations lose about as many digits as the gap has. Where the boundary is curved, z
    has only half of the gap's digits, so Newton's method takes over sooner.
    """
    return eps ** (0.6 if is_curved else 0.8)


def inactive_row_weight(eps: float) -> float:
    """Return the least relative weight of the inactive rows when a dual residual is removed.

    It keeps that least-squares system nonsingular.
    """
    return eps**0.4


def max_original_condition(eps: float) -> float:
    """Return the largest condition number at which to solve in the original basis.

    It applies to the first normal matrix. Above it, the later ones are not worth trying.
    """
    return eps**-0.5


# Gradients.


def gradient_gap(eps: float) -> float:
    """Return the relative duality gap for a solve that is to be differentiated.

    It is about the least that interior steps can reach.
    """
    return 2 * min_interior_gap(eps, is_curved=True)


def active_rows_gap(eps: float) -> float:
    """Return the relative duality gap that tells the active rows from those that nearly are.

    At a wider gap, rows that are nearly active may still have multipliers.
    """
    return eps**0.7


def kkt_penalty(eps: float) -> float:
    """Return an active row's penalty in the regularised KKT matrix, over a typical curvature.

    Below a few thousand, refinement would be too slow where the active rows are nearly dependent.
    """
    return max(eps**-0.35, 3000.0)


def kkt_ridge(eps: float) -> float:
    """Return the fraction of a typical curvature below which a direction of z counts as free."""
    return eps**0.5
