"""Fit the pieces between given breaks as one batch, and have the audit check the table.

`Pieces` is the front end of `approximate_piecewise`. It solves each part of the batch as
`design.py` solves a whole fit, and converts the polynomials to the nested form in which a table
holds them. So the audit judges the coefficients that the caller gets.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._call.limits import check_batch_fits
from ..._core.arrays import Array
from ..audit.fits import is_representable, last_points, question_of_function, rounding_allowance
from ..audit.question import Lanes, Question
from ..engine.draft import Draft
from ..parts import SEARCH_BYTES_A_ROW, Part, parts_of, problems_a_part
from ..pipeline import FrontEnd, Outcome, design
from ..space import HOST, highest_first, pad_to
from ..spec.domain import ends_of
from ..spec.fits import Target
from ..spec.formats import Format
from ..spec.zeros import CLEARANCE
from .basis import Basis, Nested, coefficients_about, nested
from .design import aim_for, as_called, fitted
from .rounding import rounded
from .statement import statement_on_domain

# About the rows that a piece starts with for each power. It keeps as many sample points.
_ROWS_A_POWER = 8
# The complex numbers for each power that a piece keeps until its audit, for the check of memory.
_KEPT_A_POWER = 32
# Pieces wider than this fraction of the interval are fitted apart from the rest. The widest piece
# of a part decides how finely all are searched, and narrow pieces need far fewer points.
_WIDE = 1 / 64
# A zero within this fraction of a piece's width from its ends counts as lying in the piece.
_NEAR_A_ZERO = 4 * CLEARANCE


class Rows(NamedTuple):
    """The arrays that make up a table, each with a row for each piece.

    - `nodes`, (pieces, degree), and `z`, (pieces, degree + 1): the nested form that is evaluated.
    - `coefficients`, (pieces, degree + 1): those of the powers of x minus the piece's left end.
    - `probes` and `probe_weights`, (pieces, k): the sample points and their weights.
    - `support`, (pieces, degree + 2): the points with the largest multipliers, which prove the
      lower bound.

    The last three arrays are on the host.
    """

    nodes: Array
    z: Array
    coefficients: Array
    probes: Array
    probe_weights: Array
    support: Array


def _about_zeros(target: Target, basis: Basis, z: Array, left: Array) -> tuple[Array, Array]:
    """Convert one piece to a nested form that has the function's zeros as factors.

    Only such a form keeps its relative accuracy beside the zeros. The nodes are the zeros, each
    repeated according to its order, and then the left end. The zero nearest to the origin comes
    first, since floating-point numbers are densest there. Return the nodes, (degree,), and the
    coefficients, (degree + 1,).
    """
    space, degree = basis.space, basis.powers[-1]
    orders = {x.point: np.nan_to_num(x.order, nan=1) for x, _ in target.weighted_zeros if x.whole}
    zeros = [x for x in sorted(orders, key=abs) for _ in range(round(orders[x]))][:degree]
    nodes = space.put(np.r_[zeros, np.full(degree - len(zeros), left)])
    form = nested(space, list(range(degree + 1)), nodes, False)
    found = coefficients_about(basis, z, nodes)
    # At a zero, the converted form's value is lost in cancellation. Correct one coefficient for
    # each zero, so that the value is that of the fit. Make it exactly 0 if the function is 0 there
    # and the fit's value is only round-off.
    for k in map(zeros.index, dict.fromkeys(zeros)):
        x, unit = nodes[k : k + 1], space.put(np.arange(degree + 1) == k)
        value, at = basis.series(z, x), np.r_[zeros[k], ends_of(target.arcs[0]) or ()]
        sizes = abs(target.given(HOST, at)[0])
        is_zero = (space.xp.abs(value) <= space.eps * float(sizes.max())) & bool(sizes[0] == 0)
        miss = space.xp.where(is_zero, 0.0, value) - form.series(found, x)
        found = found + unit * miss / form.series(unit, x)
    return nodes, found


@dataclass
class Pieces(FrontEnd):
    """The front end of `approximate_piecewise`, whose batch is the pieces between the breaks.

    - `target`: the function on the whole interval.
    - `degree`, `continuous`, `format`: the checked arguments `deg`, `continuous` and `round_to`.
    - `given_breaks`: the caller's own breaks, on the host.
    - `breaks`: those, with any that `max_error` adds. `fitted` sets them, and `shape`, in a copy.

    A draft's values are the fields of `Rows`, and its note is the basis in which it was solved.
    """

    target: Target
    degree: int
    continuous: bool
    format: Format | None
    given_breaks: Array
    breaks: Array = None

    @property
    def powers(self) -> list[int]:
        return list(range(self.degree + 1))

    def nested(self, nodes: Array) -> Nested:
        """Return the basis in which the table holds pieces with these nodes."""
        return nested(self.working, self.powers, nodes, compensated=self.format is not None)

    def fitted(self, breaks: Array) -> Outcome:
        """Fit and audit a polynomial between each two of these breaks."""
        check_batch_fits(len(breaks) - 1, _KEPT_A_POWER * (self.degree + 5), "pieces")
        return design(replace(self, shape=(len(breaks) - 1,), breaks=breaks))

    def before(self, right: Array) -> Array:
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
        margin = _NEAR_A_ZERO * (right - left)
        zeros_before = np.searchsorted(zeros, left - margin)
        has_zero = zeros_before < np.searchsorted(zeros, right + margin, "right")
        is_wide = (right - left > _WIDE * np.ptp(self.breaks)) | (len(left) * _WIDE <= 1)
        size = self.degree + 1
        matrix_bytes = _ROWS_A_POWER * (size + 4) * max(8 * size, SEARCH_BYTES_A_ROW)
        most = max(problems_a_part(self.space, matrix_bytes), 2)
        parts = [Part(self.shape, np.array(lane)) for lane in np.flatnonzero(has_zero)]
        for group in (is_wide, ~is_wide):
            if len(lanes := np.flatnonzero(group & ~has_zero)):
                parts += [Part(self.shape, lanes[x.lanes]) for x in parts_of(lanes.shape, most)]
        return parts

    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        assert part is not None
        space, stored, powers, is_lone = self.working, self.space, self.powers, not part.shape
        # Solve the pieces in a well-conditioned basis.
        left, right = self.breaks[part.lanes, ...], self.breaks[part.lanes + 1, ...]
        target = self.target.on_pieces(left, self.before(right), self.continuous)
        stated = statement_on_domain(space, target, powers, False)
        draft, accuracy = fitted(stated, self.promise, options), aim_for(self.promise).accuracy
        # Convert them to powers of x minus the left end, rounded to the caller's precision.
        nodes = space.put(left[..., None] + np.zeros(self.degree))
        z = coefficients = space.put(stored.put(coefficients_about(stated.basis, draft.z, nodes)))
        if is_lone and self.format is None:
            nodes, z = _about_zeros(target, stated.basis, draft.z, left)
        # Apply any `round_to`, and search for the peaks of the error again in the stored form.
        problem = stated.problem_in(self.nested(nodes))
        if self.format is not None:
            format = self.format.stored_in(stored, powers)
            draft = rounded(draft, problem, z, format, accuracy, may_miss=True)
            coefficients = draft.z
        else:
            draft = draft.with_unknowns(problem, space.put(stored.put(z)), accuracy)
        # Keep the points that prove the bound, for `breaks.py`, and the samples, for `to_c`. Both
        # are padded to a fixed length, so that the parts can be joined.
        _, points, y = draft.proofs[0].multipliers[0]
        support = pad_to(
            HOST.gather(points, highest_first(abs(y), len(powers) + 1)), len(powers) + 1
        )
        probes = np.broadcast_arrays(*map(HOST.put, stated.probes))
        x, weights = (pad_to(x, _ROWS_A_POWER * (len(powers) + 4) + 1) for x in probes)
        rows = Rows(nodes, draft.z, coefficients, x, weights, support)
        return draft._replace(values=list(rows), notes=stated.basis)

    def question(
        self, lanes: Lanes | None, values: list[Array], notes: Any
    ) -> tuple[Question, Any]:
        assert lanes is not None
        space, powers, rows = self.working, self.powers, Rows(*values)
        left, right = lanes.rows_of(self.breaks[:-1]), lanes.rows_of(self.breaks[1:])
        if not self.continuous:
            right = last_points(self.target, self.given_breaks, right)
        target = self.target.on_pieces(left, right, self.continuous)
        question = question_of_function(target, powers, False, space)
        if self.format is not None:
            stored_format = self.format.stored_in(self.space, powers)
            question = question._replace(
                is_in_format=is_representable(rows.z, self.format, powers),
                rounding_allowance=rounding_allowance(rows.z, stored_format, right - left),
            )
        return question, as_called(
            self.nested(space.put(rows.nodes)), self.space, space.put(rows.z)
        )


def errors_of(outcome: Outcome) -> Array:
    """Return each piece's error, after any `round_to`."""
    return (outcome.rounded or outcome.verdict).error
