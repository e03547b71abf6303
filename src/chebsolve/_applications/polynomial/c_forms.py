"""Choose the form in which C evaluates a fit, and measure it by doing C's arithmetic in NumPy.

A whole fit is a table of one piece. Each array has a row for each piece, and is on the host.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, map_tree
from ..space import among
from .probes import Probes

_LOSS, _ROUNDINGS = 0.01, 8  # that Horner's rule may add: a share of the error, and round-off
_MOST_ROUNDINGS = 64  # for each coefficient, with which any form still has its digits
_POINTS, _OPERATIONS, _LEAST_CLOUD = 2**19, 2**25, 4
_BLOCK_PROBES = 2**15  # that are sampled at a time
_UNSEEN = 1.1  # times the largest round-off that was measured
_RUNGS = 2.0 ** -np.arange(1, 100)


class Form(NamedTuple):
    """x**first times the nested sum c0 + t0 (c1 + t1 (c2 + ...)), in the variables
    t = ((x - node) + shift) * scale, or t = x**spacing. What is None is left out.
    """

    coefficients: Array
    nodes: Array = None  # one column for all steps, or one for each
    shifts: Array = None  # what the nodes lost in being rounded
    scales: Array = None
    first: int = 0
    spacing: int = 1

    def values(self, x: Array) -> Array:
        """With the operations that c_source.py writes, in their order."""
        total = self.coefficients[:, -1:] + np.zeros_like(x)
        for k in reversed(range(self.coefficients.shape[1] - 1)):
            t = math.prod([x] * self.spacing)
            if self.nodes is not None:
                t = x - self.nodes[:, min(k, self.nodes.shape[1] - 1), None]
            if self.shifts is not None:
                t = t + self.shifts[:, min(k, self.shifts.shape[1] - 1), None]
            t = t if self.scales is None else t * self.scales
            total = total * t + self.coefficients[:, k, None]
        return math.prod([total, *[x] * self.first])

    def of_pieces(self, own: slice) -> "Form":
        return map_tree(lambda x: x[own] if np.ndim(x) else x, self)

    def rounded(self, dtype: Any) -> "Form":
        coefficients = self.coefficients.astype(dtype)
        if self.nodes is None:
            return self._replace(coefficients=coefficients)
        is_one = (self.nodes == self.nodes[:, :1]).all()
        exact = self.nodes[:, :1] if is_one else self.nodes
        nodes = at_or_above(exact, dtype)
        shifts = (nodes - exact).astype(dtype)
        return Form(coefficients, nodes, shifts if shifts.any() else None)


class Table(NamedTuple):
    """A fit to be written."""

    breaks: Array
    horner: Form
    values: Callable[[slice, Array], Array]  # of the fit itself: some pieces, each at its points
    errors: Array
    probes: Probes
    zeros: Array  # None unless the error is relative


class Measured(NamedTuple):
    form: Form
    starts: Array  # the first number of each piece
    error: float  # that of the fit, and what the arithmetic adds


def at_or_above(x: Array, dtype: Any) -> Array:
    near = x.astype(dtype)
    return np.where(near < x, np.nextafter(near, dtype(np.inf)), near)


def _ends(table: Table, dtype: Any) -> tuple[Array, Array]:
    """Return the first and the last number of that type in each piece, as (pieces, 1)."""
    first, last = (
        at_or_above(table.breaks[:-1, None], dtype),
        -at_or_above(-table.breaks[1:, None], dtype),
    )
    last[:-1] = np.nextafter(first[1:], dtype(-np.inf))
    return first, last


class _Sample:
    """For some pieces: a cloud of numbers about each probe, under its weight, and ladders down to
    each zero.
    """

    def __init__(self, table: Table, dtype: Any, own: slice, ends: tuple[Array, Array]) -> None:
        x, weights = (each[own] for each in table.probes)
        pieces, size = len(x), table.horner.coefficients.shape[1]
        values = partial(table.values, own)
        order = np.argsort(x, axis=1)
        x, weights = (np.take_along_axis(each, order, 1) for each in (x, weights))
        if table.zeros is not None:  # the caller's own weight, as the fit is near the function
            weights = weights * abs(values(x))
        steps = np.diff(x, axis=1)
        steps = np.pad(np.where(steps > 0, steps, np.inf), [(0, 0), (1, 1)], constant_values=np.inf)
        reach = np.nan_to_num(np.minimum(steps[:, 1:], steps[:, :-1]) / 2, posinf=0)
        count = max(min(_POINTS, _OPERATIONS // size) // table.probes.x.size, _LEAST_CLOUD)
        # Even steps would repeat their last bits, and so their rounding errors.
        offsets = np.append(0, np.cos(np.arange(count - 1)))
        points = [(x[:, :, None] + reach[:, :, None] * offsets).reshape(pieces, -1)]
        self.weights = np.repeat(weights, count, axis=1)
        low, high = table.breaks[:-1][own, None], table.breaks[1:][own, None]
        for zero in among(np.zeros(0) if table.zeros is None else table.zeros, low, high).T[
            :, :, None
        ]:
            points.append(zero + (high - low) * np.r_[0, _RUNGS, -_RUNGS])
            weight = np.take_along_axis(weights, abs(x - zero).argmin(axis=1)[:, None], 1)
            self.weights = np.hstack([self.weights, weight + 0 * points[-1]])

        first, last = (each[own] for each in ends)
        self.own, self.widths = own, high - low
        self.x = np.hstack(points).astype(dtype).clip(first, last)
        self.fitted = values(self.x.astype(float))
        if table.zeros is not None:
            self.weights /= np.maximum(abs(self.fitted), np.finfo(dtype).smallest_normal)
        self.weights *= first <= last

    def largest(self, values: Array) -> Array:
        sizes = np.where(self.weights > 0, abs(values) * self.weights, 0)
        return np.nan_to_num(sizes, nan=np.inf, posinf=np.inf).max(axis=1)


def _newton_form(sample: _Sample, size: int) -> Form:
    """On the Leja points of the weighted sample, where no term is far larger than the sum."""
    widths, dtype = sample.widths, sample.x.dtype
    scales = (2.0 ** np.round(np.log2(4 / np.where(widths > 0, widths, 4)))).astype(dtype)
    x, rest, member, nodes, coefficients = sample.x.astype(float), sample.fitted, 1.0, [], []
    for _ in range(size):
        member = member + np.zeros_like(x)
        pivot = np.argmax(np.nan_to_num(abs(member) * sample.weights), axis=1)[:, None]
        node, value, height = (np.take_along_axis(each, pivot, 1) for each in (x, rest, member))
        nodes.append(node)
        coefficients.append(np.where(height != 0, value / height, 0))
        rest, member = rest - coefficients[-1] * member, member * (x - node) * scales
    used = np.hstack(nodes[: max(size - 1, 1)])
    return Form(np.hstack(coefficients).astype(dtype), used.astype(dtype), None, scales)


@np.errstate(all="ignore")
def measured(table: Table, dtype: Any, c_type: str) -> Measured:
    """Horner's rule if it keeps the fit's digits, or else Newton's form."""
    horner, (starts, last) = table.horner, _ends(table, dtype)
    size = horner.first + horner.spacing * (horner.coefficients.shape[1] - 1) + 1
    if not (is_used := starts <= last).any():
        raise ValueError(f"no {c_type} lies in the fit's domain")
    step = max(_BLOCK_PROBES // table.probes.x.shape[1], 1)

    def with_error(form_for: Callable[[_Sample], Form]) -> tuple[Measured, float]:
        """Return a form, made and measured a block of pieces at a time, and the largest value."""
        forms, losses, largest = [], [], 0.0
        for start in range(0, len(starts), step):
            sample = _Sample(table, dtype, slice(start, start + step), (starts, last))
            # A piece that holds no number of this type is never reached.
            form, used = form_for(sample), is_used[sample.own]
            form = form._replace(coefficients=np.where(used, form.coefficients, 0))
            if form.scales is not None:
                form = form._replace(scales=np.where(used, form.scales, 1))
            forms.append(form)
            losses.append(sample.largest(form.values(sample.x) - sample.fitted))
            largest = max(largest, sample.largest(sample.fitted).max())
        form = map_tree(lambda *x: np.concatenate(x) if np.ndim(x[0]) else x[0], *forms)
        error = float((table.errors + _UNSEEN * np.concatenate(losses)).max())
        return Measured(form, starts[:, 0], error), largest

    rounded = horner.rounded(dtype)
    best, largest = with_error(lambda sample: rounded.of_pieces(sample.own))
    error, round_off = table.errors.max(), np.finfo(dtype).eps / 2 * largest
    if best.error <= (1 + _LOSS) * error + _ROUNDINGS * round_off:
        return best
    other, _ = with_error(partial(_newton_form, size=size))
    best = best if best.error - error <= 2 * (other.error - error) < np.inf else other
    if not best.error <= 2 * error + _MOST_ROUNDINGS * size * round_off:
        fault = "overflows" if best.error == np.inf else f"would have an error of {best.error:.2g}"
        remedy = 'pass dtype="double"' if c_type == "float" else "rescale x or the function"
        raise ValueError(
            f"in {c_type} this fit {fault}, where its own error is {error:.3g}; {remedy}, or "
            "lower deg"
        )
    return best
