"""Every tolerance of the solver, with its reason. `eps` is one rounding error.

Those of the certificate decide what may be claimed. The others only steer the methods: a poor
value there costs time or an INACCURATE, never a false proof.
"""

# The certificate, in rounding errors of a sum's own terms.

ROW_ROUNDINGS = 4
"""How far a row may exceed the bound: z is rounded, and so are its residual and the bound."""

CONSTRAINT_ROUNDINGS = 16
"""How far a constraint may be broken. Redundant equalities disagree by several."""

COLUMN_ROUNDINGS = 48
"""How far the multipliers may be from balance. They come from a linear solve, so lose more."""

BOUND_ROUNDINGS = 0.5
"""Taken off a bound for the round-off of computing it, so that it errs on the true side."""

CONFLICT_ROUNDINGS = 4
"""How far constraints must miss each other to be called infeasible."""

CANCELLATION = 256
"""Terms up to this many times the data are ordinary. Beyond it, z itself is suspect."""


def round_off_share(double: bool) -> float:
    """The share of an error that the round-off of a suspect z may take.

    Half of it is for the rows, and half for the bound.
    """
    return 1e-3 if double else 2e-2


# Conditioning.

RANK_ROUNDINGS = 8
"""A direction that moves the rows by fewer rounding errors than this is dropped."""

GRAM_ROUNDINGS = 4
"""A Gram matrix's eigenvalues are off by about this many rounding errors of the largest."""

EQUALITY_WEIGHT = 30.0
"""An equality's weight beside A. An infinite one would hide the weak directions of A."""

HALF_PLANE_WIDTH = 30.0
"""In moves of its row. A half plane then shapes only the directions in which A is weak."""

OPEN_SIDE, OPEN_SIDE_GROWTH = 1e2, 1e2
"""A method closes the open side of a half plane this many units away, and a retry further."""

GAP_SAFETY_FACTOR = 0.7
"""The share of rtol that a method aims at, so that it is still met in the caller's data."""

DISC_MARGIN = 0.02
"""The share of rtol by which the simplex aims inside each disc, so that z meets it strictly."""

ERROR_LIMIT = 1e3
"""An error this many times the data suggests that the constraints cannot be met."""

MULTIPLIER_LIMIT = 300
"""Multipliers that add up to this, where about 1 is usual, suggest discs that only just meet."""

REMOTE_ERROR = 10
"""An error this many times the bound is no guide to the size or the place of the optimum."""


def well_conditioned(eps: float) -> float:
    """The least ratio of a Gram matrix's eigenvalues at which one pass orthonormalises."""
    return eps**0.3


def heavy_equality_weight(eps: float) -> float:
    """For late attempts, where equalities are nearly dependent as A sees them."""
    return eps ** (-1 / 3)


# Refinement.

EDGE_ROUNDINGS = 10
"""A constraint broken by less than this is left alone: it is safely within its slack."""

HEAVY_ROW = 16
"""A row with this many times the round-off of the proof is worth rounding z for."""

VANISHED = 3e-3
"""A value that one correction shrinks to this share of itself was round-off, and becomes 0."""

RIDGE_ROUNDINGS = 8
"""Added to the diagonal of normal equations, so that dependent rows leave them regular."""


def step_ridge_roundings(double: bool, order: int) -> float:
    """Cholesky's own errors grow with the order; but single precision has no digits to spare."""
    return max(RIDGE_ROUNDINGS, order) if double else RIDGE_ROUNDINGS


def low_rank_ridge_roundings(double: bool) -> float:
    """Of a low-rank solve. More makes it surer, and bends its steps: single cannot afford that."""
    return 64 if double else 0.1


def noise_share(eps: float) -> float:
    """A repair first tries without the multipliers that pull less than this share of the most."""
    return eps**0.5


def spare_share(eps: float) -> float:
    """How readily an idle row takes a multiplier in a repair, beside an active row."""
    return eps**0.22


def priority(eps: float) -> float:
    """The most that a correction favours one row; the square must stay above the ridge."""
    return eps**-0.27


# The simplex.

PERTURBATION_SHARE, PERTURBATION_ROUNDINGS = 1e-2, 16
"""The ratio test's perturbation: a small share of rtol, but above the weights' round-off."""

PRICING_ROUNDINGS = 2
"""The round-off of a residual in orthonormal coordinates."""

SINGLE_HEADROOM, SINGLE_CAUTION = 100, 4
"""In single's round-off: the gap down to which it can pivot, and the handicap of its points."""

SINGLE_DRIFT, SINGULAR_DRIFT = 5e-3, 0.1
"""An inverse this far off is computed afresh while in single, and is no use at all."""

SMALL_PIVOT, SMALL_SINGLE_PIVOT = 1e-2, 0.1
"""A smaller pivot needs a violation larger in proportion, or both may be only drift."""

REFACTOR_EVERY = 10
"""Pivots a slot after which the inverse is computed afresh, as the probe can miss drift."""

STALL_RECORD = 0.9
"""A gap counts as progress if it is below this share of the least so far."""

NEWTON_GAP, LATE_NEWTON_GAP, NEWTON_GAP_FACTOR = 3e-2, 5e-3, 0.02
"""The gap at which Newton's method is first tried; later where pivots are cheaper, as in single
or on a GPU; and how much further the simplex must close it before another try."""

NEWTON_BALANCE_ROUNDINGS, BASIS_BALANCE_ROUNDINGS = 4, 64
"""The imbalance that multipliers may have inside the simplex; an old basis has more."""


def largest_perturbation(eps: float) -> float:
    """More would bend the choice of pivot, whatever rtol allows."""
    return eps**0.7


def largest_drift(eps: float) -> float:
    """Two steps of refinement recover all digits from an inverse this far off."""
    return eps**0.35


def stall_steps(basis_size: int) -> int:
    """Steps without progress after which the simplex gives up, which ends any cycle."""
    return 20 * basis_size + 100


def newton_penalty(eps: float) -> float:
    """Stiff enough to converge fast, yet leaves the solve most of its digits."""
    return eps ** (-1 / 3)


# The interior method.

START_WIDTH = 1.15
"""At the start each cone is this many times as wide as its residual; those of A, as the largest."""

MOST_START_ROOM = 30.0
"""That widens a constraint by at most this many units of error. A vast disc would otherwise start
so far from its edge that its multiplier could not grow in time, and the steps would jam."""


def single_gap(complex_data: bool) -> float:
    """The gap down to which single precision serves.

    One step can narrow a linear program's gap a hundredfold, to below the dual residual that single
    precision leaves, and the steps in double precision would then jam.
    """
    return 1e-3 if complex_data else 1e-2


SINGLE_GAP_A_CONDITION, SINGLE_WORTHWHILE = 3e-6, 0.3
"""That gap over the normal matrix's condition, where it is larger; and the gap above which no step
in single is taken."""

TO_BOUNDARY, SHORT_STEP_CAUTION = 0.99, 0.15
"""The share of the way to the nearest cone's boundary that a full step goes, and how much less
the shortest does."""

LEAST_CENTRING = 1e-3
"""A step aims at no less than this share of the gap, as it could not get further."""

GAP_OVER_SHIFTS, WIDEST_GAP = 8, 30
"""A step centres on a gap of at least this many times the shifts' dual cost. With less, the
cones are too tight for the multipliers to grow, as those of a narrow mask must. Beyond that many
units of error it does not, so that the multipliers of a conflict can leave the idle ones behind."""

NARROWEST_GAP = 0.2
"""In shares of the gap asked for. In a narrower one the cones could not lose their shifts."""

LEAST_STEP = 1e-3
"""A shorter step means that round-off has spoiled the direction."""

INTERIOR_SAFETY_FACTOR = 0.7
"""The share of its gap that the method aims at, leaving the rest for dropping idle rows."""

SHIFT_SHARE = 0.25
"""The share of the path's distance from the constraints that a shift may take."""

ACTIVE_SHARE = 0.1
"""Below 1, so that a row in doubt keeps its multiplier: the others may not balance without it."""

REFINABLE_ROUNDINGS = 8
"""A larger imbalance of the active rows, beside a rough bound on its terms, is not round-off."""

NEARLY_RIGHT = 100
"""Times the least gap: an answer this near leaves nothing for another interior attempt."""

POLISHED_ROUNDINGS = 16
"""Cones that are met this closely leave Newton's method nothing to do."""

CONFLICT_GAP = 1e6
"""Shifts with this dual cost, in units of the error, suggest constraints that conflict."""


WORKING_SET_GAP, IN_DOUBT = 1e-2, 5
"""The gap at which rows are dropped; and in gaps, how near to the error one may yet be active."""


def least_working_set(basis_size: int) -> int:
    """So many of the nearest rows nearly always include the active ones."""
    return 2 * basis_size


def least_interior_gap(eps: float, smooth: bool) -> float:
    """The normal equations lose about as many digits as the gap has.

    On curved constraints z has only half of the gap's digits, so Newton's method goes on sooner.
    """
    return eps ** (0.6 if smooth else 0.8)


def idle_weight(eps: float) -> float:
    """The least share that idle rows take in balancing, which keeps that system regular."""
    return eps**0.4


def own_basis_condition(eps: float) -> float:
    """The condition of the first normal matrix up to which the later ones are worth a try."""
    return eps**-0.5


# Gradients.


def gradient_gap(eps: float) -> float:
    """A solve that is differentiated aims at about the least gap that interior steps can reach."""
    return 2 * least_interior_gap(eps, smooth=True)


def active_rows_gap(eps: float) -> float:
    """At a wider gap, rows that are nearly active may still have multipliers."""
    return eps**0.7


def kkt_penalty(eps: float) -> float:
    """The stiffness of an active row in the regularised KKT matrix, over a typical curvature.

    Below a few thousand, refinement would be too slow where the active rows are nearly dependent.
    """
    return max(eps**-0.35, 3000.0)


def kkt_ridge(eps: float) -> float:
    """Directions of z with less than this share of a typical curvature count as free."""
    return eps**0.5
