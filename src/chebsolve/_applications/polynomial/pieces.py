"""Fit the pieces of an interval as a batch, and have them audited as the rows of a table."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..audit.judge import Verdict
from ..engine.line import highest_first, take
from ..joining import joined_outcomes
from ..outcome import Outcome
from ..parts import SEARCH_BYTES_A_ROW, Part, for_each_part, joined, parts_of, problems_a_part
from ..space import HOST, Space, pad_to
from ..spec.domain import ends_of
from ..spec.fits import Target
from ..spec.formats import Format
from ..spec.zeros import CLEARANCE
from .approximate import fitted_on
from .basis import Basis
from .nested import coefficients_about, nested
from .probes import Probes
from .restate import restated, rounded

_ROWS_A_POWER = 8
_WIDE = 1 / 64  # of the interval: such a piece is searched more finely than many others need be
_NEAR_A_ZERO = 4 * CLEARANCE  # of a piece's width


class TableSpec(NamedTuple):
    """The arguments of `approximate_piecewise`, checked."""

    target: Target  # on the whole interval
    breaks: Array  # the caller's own, on the host
    degree: int
    continuous: bool
    formats: dict[int, Format] | None
    promise: float
    options: dict[str, Any]  # of `solve`

    def before(self, right: Array) -> Array:
        """The last point of each piece. A function may jump at the caller's breaks."""
        if self.continuous:
            return right
        is_open, dtype = np.isin(right, self.breaks[1:-1]), self.target.point_dtype
        return np.where(is_open, np.nextafter(right.astype(dtype), dtype(-np.inf)), right)


class Rows(NamedTuple):
    """Each array has a row for each piece. The first three are in the space of `basis`."""

    nodes: Array
    z: Array  # in the nested form with those nodes
    coefficients: Array  # about the left end
    probes: Probes  # on the host
    support: Array  # likewise: the points that prove the bound
    outcome: Outcome  # before any `round_to`
    rounded: Verdict | None
    basis: Basis  # in which some of them were fitted

    @property
    def errors(self) -> Array:
        return (self.rounded or self.outcome.verdict).error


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


def _rows_of(spec: TableSpec, left: Array, right: Array, is_lone: bool) -> Rows:
    target = spec.target.on_pieces(left, right if is_lone else spec.before(right), spec.continuous)
    powers, stored = list(range(spec.degree + 1)), target.space
    found = fitted_on(target, False, spec.promise, spec.options | {"progress": False}, powers)
    basis, outcome, verdict = found.stated.basis, found.outcome, None
    space, nodes = basis.space, basis.space.put(left[..., None] + np.zeros(spec.degree))
    z = coefficients = space.put(stored.put(coefficients_about(basis, outcome.z, nodes)))
    if spec.formats:
        after = rounded(found, nested(space, powers, nodes, True), coefficients, spec.formats)
        z, coefficients, verdict = after.z, after.z, after.verdict
    else:
        if is_lone:
            nodes, z = _about_zeros(target, basis, outcome.z, left)
        z = space.put(stored.put(z))
        outcome = restated(found, nested(space, powers, nodes, False), z)
    _, points, y = found.multipliers[0]
    support = pad_to(take(points, highest_first(abs(y), len(powers) + 1)), len(powers) + 1)
    probes = np.broadcast_arrays(*map(HOST.put, found.stated.probes))
    probes = Probes(*(pad_to(x, _ROWS_A_POWER * (len(powers) + 4) + 1) for x in probes))
    return Rows(nodes, z, coefficients, probes, support, outcome.without_peaks(), verdict, basis)


def _parts(spec: TableSpec, left: Array, right: Array) -> list[Part]:
    """A piece with a zero of a relative fit is alone, as that zero is a limit of its own."""
    margin, zeros, shape = _NEAR_A_ZERO * (right - left), spec.target.zero_points, left.shape
    has_zero = np.searchsorted(zeros, left - margin) < np.searchsorted(
        zeros, right + margin, "right"
    )
    is_wide = (right - left > _WIDE * np.ptp(spec.breaks)) | (len(left) * _WIDE <= 1)
    size = spec.degree + 1
    matrix_bytes = _ROWS_A_POWER * (size + 4) * max(8 * size, SEARCH_BYTES_A_ROW)
    most = max(problems_a_part(spec.target.space, matrix_bytes), 2)
    parts = [Part(shape, np.array(lane)) for lane in np.flatnonzero(has_zero)]
    for group in (is_wide, ~is_wide):
        if len(lanes := np.flatnonzero(group & ~has_zero)):
            parts += [Part(shape, lanes[x.lanes]) for x in parts_of(lanes.shape, most)]
    return parts


@np.errstate(all="ignore")
def fitted_pieces(spec: TableSpec, left: Array, right: Array) -> Rows:
    def of_part(part: Part) -> Rows:
        return _rows_of(spec, left[part.lanes, ...], right[part.lanes, ...], not part.shape)

    parts = _parts(spec, left, right)
    each = for_each_part(of_part, parts, spec.options["progress"])

    def join(space: Space, tuples: list[Any]) -> list[Array]:
        return [joined(space, parts, list(x)) for x in zip(*tuples, strict=True)]

    basis = each[-1].basis
    nodes, z, coefficients = join(basis.space, [x[:3] for x in each])
    probes = Probes(*join(HOST, [x.probes for x in each]))
    support = joined(HOST, parts, [x.support for x in each])
    outcome = joined_outcomes(spec.target.space, parts, [x.outcome for x in each])
    verdict = Verdict(*join(HOST, [x.rounded for x in each])) if spec.formats else None
    return Rows(nodes, z, coefficients, probes, support, outcome, verdict, basis)
