"""Fit the pieces between given breaks as one batch, and have the audit check the table.

`TableFrontEnd` is the front end of `approximate_piecewise`. It solves each part of the batch as
`design.py` solves a whole fit, and converts the polynomials to the nested form in which a table
holds them. So the audit judges the coefficients that the caller gets.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._call.limits import check_batch_fits
from ..._core.arrays import Array
from ..audit.fits import function_audit_problem, is_representable, last_points, rounding_allowance
from ..audit.requirements import AuditLanes, AuditProblem
from ..backend import HOST, indices_of_highest, pad_to
from ..exchange.draft import Draft
from ..parts import SEARCH_BYTES_PER_ROW, Part, problems_per_part, split_batch
from ..pipeline import FrontEnd, Outcome, run_pipeline
from ..spec.domain import segment_ends
from ..spec.fits import TargetFunction
from ..spec.formats import NumberFormat
from ..spec.zeros import CLEARANCE
from .basis import NestedBasis, PolynomialBasis, nested_basis, nested_coefficients
from .design import polynomial_for_audit, solve_fit, stop_criteria
from .rounding import round_coefficients
from .statement import statement_on_domain

# About the number of rows for each power with which a piece starts. It keeps as many samples.
_ROWS_PER_POWER = 8
# The complex numbers for each power that a piece keeps until its audit, for the check of memory.
_STORED_PER_POWER = 32
# Pieces wider than this fraction of the interval are fitted apart from the rest. The widest piece
# of a part decides how finely all are searched, and narrow pieces need far fewer points.
_WIDE_PIECE_FRACTION = 1 / 64
# A zero within this fraction of a piece's width from its ends counts as lying in the piece.
_ZERO_MARGIN = 4 * CLEARANCE


class TableArrays(NamedTuple):
    """The arrays that make up a table, each with a row for each piece.

    - `nodes`, (pieces, degree), and `z`, (pieces, degree + 1): the nested form that is evaluated.
    - `coefficients`, (pieces, degree + 1): those of the powers of x minus the piece's left end.
    - `sample_points` and `sample_weights`, (pieces, k): the sample points and their weights.
    - `support`, (pieces, degree + 2): the points with the largest multipliers, which prove the
      lower bound.

    The last three arrays are on the host.
    """

    nodes: Array
    z: Array
    coefficients: Array
    sample_points: Array
    sample_weights: Array
    support: Array


def _factor_out_zeros(
    target: TargetFunction, basis: PolynomialBasis, z: Array, left: Array
) -> tuple[Array, Array]:
    """Convert one piece to a nested form that has the function's zeros as factors.

    Only such a form keeps its relative accuracy beside the zeros. The nodes are the zeros, each
    repeated according to its order, and then the left end. The zero nearest to the origin comes
    first, since floating-point numbers are densest there. Return the nodes, (degree,), and the
    coefficients, (degree + 1,).
    """
    backend, degree = basis.backend, basis.powers[-1]
    matchable = (zero for zero, _ in target.weighted_zeros if zero.has_integer_order)
    orders = {zero.point: np.nan_to_num(zero.order, nan=1) for zero in matchable}
    zeros = [x for x in sorted(orders, key=abs) for _ in range(round(orders[x]))][:degree]
    nodes = backend.as_float(np.r_[zeros, np.full(degree - len(zeros), left)])
    form = nested_basis(backend, list(range(degree + 1)), nodes, False)
    coefficients = nested_coefficients(basis, z, nodes)
    # At a zero, the converted form's value is lost in cancellation. Correct one coefficient for
    # each zero, so that the value is that of the fit. Make it exactly 0 if the function is 0 there
    # and the fit's value is only round-off.
    for k in map(zeros.index, dict.fromkeys(zeros)):
        x, unit_vector = nodes[k : k + 1], backend.as_float(np.arange(degree + 1) == k)
        value, points = basis.series(z, x), np.r_[zeros[k], segment_ends(target.arcs[0]) or ()]
        moduli = abs(target.values_and_weights(HOST, points)[0])
        is_round_off = backend.xp.abs(value) <= backend.eps * float(moduli.max())
        is_zero = is_round_off & bool(moduli[0] == 0)
        residual = backend.xp.where(is_zero, 0.0, value) - form.series(coefficients, x)
        coefficients = coefficients + unit_vector * residual / form.series(unit_vector, x)
    return nodes, coefficients


@dataclass
class TableFrontEnd(FrontEnd):
    """The front end of `approximate_piecewise`, whose batch is the pieces between the breaks.

    - `target`: the function on the whole interval.
    - `degree`, `continuous`, `format`: the checked arguments `deg`, `continuous` and `round_to`.
    - `given_breaks`: the caller's own breaks, on the host.
    - `breaks`: those and any that `max_error` adds. `fit_pieces` sets this and `shape` in a copy.

    A draft's `values` are a `TableArrays`, and its `notes` are the basis in which it was solved.
    """

    target: TargetFunction
    degree: int
    continuous: bool
    format: NumberFormat | None
    given_breaks: Array
    breaks: Array = None

    @property
    def powers(self) -> list[int]:
        return list(range(self.degree + 1))

    def table_basis(self, nodes: Array) -> NestedBasis:
        """Return the basis in which the table holds pieces with these nodes."""
        compensated = self.format is not None
        return nested_basis(self.working_backend, self.powers, nodes, compensated)

    def fit_pieces(self, breaks: Array) -> Outcome:
        """Fit and audit a polynomial between each two of these breaks."""
        check_batch_fits(len(breaks) - 1, _STORED_PER_POWER * (self.degree + 5), "pieces")
        return run_pipeline(replace(self, shape=(len(breaks) - 1,), breaks=breaks))

    def last_points_of(self, right: Array) -> Array:
        """Return the last point that belongs to each piece, given the pieces' right ends.

        The function may jump at one of the caller's inner breaks, so the piece before it ends one
        floating-point number earlier. That does not apply to a continuous table, nor at a zero that
        two pieces share, beside which a relative error has no accurate digits.
        """
        if self.continuous:
            return right
        is_open = np.isin(right, self.given_breaks[1:-1]) & ~self.target.is_zero_from_left(right)
        dtype = self.target.point_dtype
        return np.where(is_open, np.nextafter(right.astype(dtype), dtype(-np.inf)), right)

    def parts(self) -> list[Part]:
        """Divide the pieces into parts, with wide and narrow pieces apart.

        In a relative fit, a piece that holds a zero is a part by itself, since it needs its own
        treatment of the error at that zero. Only such a part has the shape ().
        """
        left, right, zeros = self.breaks[:-1], self.breaks[1:], self.target.zero_points
        margin = _ZERO_MARGIN * (right - left)
        zeros_before = np.searchsorted(zeros, left - margin)
        has_zero = zeros_before < np.searchsorted(zeros, right + margin, "right")
        are_few = len(left) * _WIDE_PIECE_FRACTION <= 1
        is_wide = (right - left > _WIDE_PIECE_FRACTION * np.ptp(self.breaks)) | are_few
        term_count = self.degree + 1
        row_bytes = max(8 * term_count, SEARCH_BYTES_PER_ROW)
        matrix_bytes = _ROWS_PER_POWER * (term_count + 4) * row_bytes
        max_lanes = max(problems_per_part(self.backend, matrix_bytes), 2)
        parts = [Part(self.shape, np.array(lane)) for lane in np.flatnonzero(has_zero)]
        for mask in (is_wide, ~is_wide):
            if len(lanes := np.flatnonzero(mask & ~has_zero)):
                splits = split_batch(lanes.shape, max_lanes)
                parts += [Part(self.shape, lanes[x.lanes]) for x in splits]
        return parts

    def make_draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        assert part is not None
        backend, caller_backend = self.working_backend, self.backend
        powers, holds_zero = self.powers, not part.shape
        # Solve the pieces in a well-conditioned basis.
        left, right = self.breaks[part.lanes, ...], self.breaks[part.lanes + 1, ...]
        target = self.target.on_pieces(left, self.last_points_of(right), self.continuous)
        statement = statement_on_domain(backend, target, powers, False)
        draft = solve_fit(statement, self.gap_tolerance, options)
        accuracy = stop_criteria(self.gap_tolerance).peak_accuracy
        # Convert them to powers of x minus the left end, rounded to the caller's precision.
        nodes = backend.as_float(left[..., None] + np.zeros(self.degree))
        coefficients = nested_coefficients(statement.basis, draft.z, nodes)
        z = coefficients = backend.as_float(caller_backend.as_float(coefficients))
        if holds_zero and self.format is None:
            nodes, z = _factor_out_zeros(target, statement.basis, draft.z, left)
        # Apply any `round_to`, and search for the peaks of the error again in the stored form.
        problem = statement.problem_in_basis(self.table_basis(nodes))
        if self.format is not None:
            format = self.format.stored_in(caller_backend, powers)
            draft = round_coefficients(draft, problem, z, format, accuracy, relax_exact=True)
            coefficients = draft.z
        else:
            stored_z = backend.as_float(caller_backend.as_float(z))
            draft = draft.with_unknowns(problem, stored_z, accuracy)
        # Keep the points that prove the bound, for `breaks.py`, and the samples, for `to_c`. Both
        # are padded to a fixed length, so that the parts can be joined.
        _, points, y = draft.proofs[0].multipliers[0]
        support = HOST.gather(points, indices_of_highest(abs(y), len(powers) + 1))
        support = pad_to(support, len(powers) + 1)
        samples = np.broadcast_arrays(*map(HOST.as_float, statement.samples))
        x, weights = (pad_to(x, _ROWS_PER_POWER * (len(powers) + 4) + 1) for x in samples)
        arrays = TableArrays(nodes, draft.z, coefficients, x, weights, support)
        return draft._replace(values=list(arrays), notes=statement.basis)

    def restate_for_audit(
        self, lanes: AuditLanes | None, values: list[Array], notes: Any
    ) -> tuple[AuditProblem, Any]:
        assert lanes is not None
        backend, powers, arrays = self.working_backend, self.powers, TableArrays(*values)
        left, right = lanes.take_lanes(self.breaks[:-1]), lanes.take_lanes(self.breaks[1:])
        if not self.continuous:
            right = last_points(self.target, self.given_breaks, right)
        target = self.target.on_pieces(left, right, self.continuous)
        audit_problem = function_audit_problem(target, powers, False, backend)
        if self.format is not None:
            stored_format = self.format.stored_in(self.backend, powers)
            audit_problem = audit_problem._replace(
                is_in_format=is_representable(arrays.z, self.format, powers),
                rounding_allowance=rounding_allowance(arrays.z, stored_format, right - left),
            )
        basis = self.table_basis(backend.as_float(arrays.nodes))
        return audit_problem, polynomial_for_audit(basis, self.backend, backend.as_float(arrays.z))


def piece_errors(outcome: Outcome) -> Array:
    """Return each piece's error, after any `round_to`."""
    return (outcome.rounded_verdict or outcome.verdict).error
