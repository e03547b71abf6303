"""Fit the pieces of an interval as a batch, and have them audited as the rows of a table."""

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

_ROWS_A_POWER = 8
_KEPT_A_POWER = 32  # complex numbers that each piece keeps until it is audited
_WIDE = 1 / 64  # of the interval: such a piece is searched more finely than many others need be
_NEAR_A_ZERO = 4 * CLEARANCE  # of a piece's width


class Rows(NamedTuple):
    """The values of a table. Each has a row for each piece; the last three are on the host."""

    nodes: Array
    z: Array  # in the nested form with those nodes
    coefficients: Array  # about the left end
    probes: Array
    probe_weights: Array
    support: Array  # the points that prove the bound


def _about_zeros(target: Target, basis: Basis, z: Array, left: Array) -> tuple[Array, Array]:
    """The nodes and coefficients of a form that has the zeros as factors, as only such a one keeps
    the digits of a relative error beside them. Numbers are densest about the first.
    """
    space, degree = basis.space, basis.powers[-1]
    orders = {x.point: np.nan_to_num(x.order, nan=1) for x, _ in target.weighted_zeros if x.whole}
    zeros = [x for x in sorted(orders, key=abs) for _ in range(round(orders[x]))][:degree]
    nodes = space.put(np.r_[zeros, np.full(degree - len(zeros), left)])
    form = nested(space, list(range(degree + 1)), nodes, False)
    found = coefficients_about(basis, z, nodes)
    for k in map(zeros.index, dict.fromkeys(zeros)):  # its value there is all cancellation
        x, unit = nodes[k : k + 1], space.put(np.arange(degree + 1) == k)
        value, at = basis.series(z, x), np.r_[zeros[k], ends_of(target.arcs[0]) or ()]
        sizes = abs(target.given(HOST, at)[0])
        is_zero = (space.xp.abs(value) <= space.eps * float(sizes.max())) & bool(sizes[0] == 0)
        miss = space.xp.where(is_zero, 0.0, value) - form.series(found, x)
        found = found + unit * miss / form.series(unit, x)
    return nodes, found


@dataclass
class Pieces(FrontEnd):
    """A call of `approximate_piecewise`, checked, whose batch is the pieces between some breaks.

    The values are the `Rows`, and the note is the basis in which a part was fitted.
    """

    target: Target  # on the whole interval
    degree: int
    continuous: bool
    format: Format | None
    given_breaks: Array  # the caller's own, on the host
    breaks: Array = None  # with any that `max_error` adds; `fitted` sets these and `shape`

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
        """The last point of each piece. A function may jump at the caller's breaks, but not at
        a zero that the pieces share, beside which a relative error has no digits.
        """
        if self.continuous:
            return right
        is_open = np.isin(right, self.given_breaks[1:-1]) & ~np.isin(right, self.target.zero_points)
        dtype = self.target.point_dtype
        return np.where(is_open, np.nextafter(right.astype(dtype), dtype(-np.inf)), right)

    def parts(self) -> list[Part]:
        """A piece with a zero of a relative fit is alone, as that zero is a limit of its own."""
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
        left, right = self.breaks[part.lanes, ...], self.breaks[part.lanes + 1, ...]
        last = right if is_lone else self.before(right)
        target = self.target.on_pieces(left, last, self.continuous)
        stated = statement_on_domain(space, target, powers, False)
        draft, accuracy = fitted(stated, self.promise, options), aim_for(self.promise).accuracy
        nodes = space.put(left[..., None] + np.zeros(self.degree))
        z = coefficients = space.put(stored.put(coefficients_about(stated.basis, draft.z, nodes)))
        if is_lone and self.format is None:
            nodes, z = _about_zeros(target, stated.basis, draft.z, left)
        problem = stated.problem_in(self.nested(nodes))
        if self.format is not None:
            format = self.format.stored_in(stored, powers)
            draft = rounded(draft, problem, z, format, accuracy, may_miss=True)
            coefficients = draft.z
        else:
            draft = draft.with_unknowns(problem, space.put(stored.put(z)), accuracy)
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
        if lanes.shape and not self.continuous:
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
