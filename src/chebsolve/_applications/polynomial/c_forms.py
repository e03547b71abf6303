"""Choose the form in which C evaluates a fit, and measure it by doing C's arithmetic in NumPy.

A whole fit is a table of one piece. Each array has a row for each piece, and is on the host.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..space import among
from .probes import Probes

_LOSS, _ROUNDINGS = 0.01, 8  # that Horner's rule may add: a share of the error, and round-off
_MOST_ROUNDINGS = 64  # for each coefficient, with which any form still has its digits
_POINTS, _OPERATIONS, _LEAST_CLOUD = 2**19, 2**25, 4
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
    values: Callable[[Array], Array]  # of the fit itself, at a row of points for each piece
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


class _Sample:
    """A cloud of numbers about each probe, under its weight, and ladders down to each zero."""

    def __init__(self, table: Table, dtype: Any) -> None:
        (pieces, size), (x, weights) = table.horner.coefficients.shape, table.probes
        order = np.argsort(x, axis=1)
        x, weights = (np.take_along_axis(each, order, 1) for each in (x, weights))
        if table.zeros is not None:  # the caller's own weight, as the fit is near the function
            weights = weights * abs(table.values(x))
        steps = np.diff(x, axis=1)
        steps = np.pad(np.where(steps > 0, steps, np.inf), [(0, 0), (1, 1)], constant_values=np.inf)
        reach = np.nan_to_num(np.minimum(steps[:, 1:], steps[:, :-1]) / 2, posinf=0)
        count = max(min(_POINTS, _OPERATIONS // size) // x.size, _LEAST_CLOUD)
        # Even steps would repeat their last bits, and so their rounding errors.
        offsets = np.append(0, np.cos(np.arange(count - 1)))
        points = [(x[:, :, None] + reach[:, :, None] * offsets).reshape(pieces, -1)]
        self.weights = np.repeat(weights, count, axis=1)
        low, high = table.breaks[:-1, None], table.breaks[1:, None]
        for zero in among(np.zeros(0) if table.zeros is None else table.zeros, low, high).T[
            :, :, None
        ]:
            points.append(zero + (high - low) * np.r_[0, _RUNGS, -_RUNGS])
            weight = np.take_along_axis(weights, abs(x - zero).argmin(axis=1)[:, None], 1)
            self.weights = np.hstack([self.weights, weight + 0 * points[-1]])

        self.starts, last = at_or_above(low, dtype), -at_or_above(-high, dtype)
        last[:-1] = np.nextafter(self.starts[1:], dtype(-np.inf))
        self.is_used = (self.starts <= last)[:, 0]
        self.x = np.hstack(points).astype(dtype).clip(self.starts, last)
        self.fitted = table.values(self.x.astype(float))
        if table.zeros is not None:
            self.weights /= np.maximum(abs(self.fitted), np.finfo(dtype).smallest_normal)
        self.weights *= self.is_used[:, None]

    def largest(self, values: Array) -> Array:
        sizes = np.where(self.weights > 0, abs(values) * self.weights, 0)
        return np.nan_to_num(sizes, nan=np.inf, posinf=np.inf).max(axis=1)


def _newton_form(sample: _Sample, table: Table, size: int) -> Form:
    """On the Leja points of the weighted sample, where no term is far larger than the sum."""
    widths, dtype = np.diff(table.breaks)[:, None], sample.x.dtype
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
    sample, horner = _Sample(table, dtype), table.horner
    size = horner.first + horner.spacing * (horner.coefficients.shape[1] - 1) + 1
    if not sample.is_used.any():
        raise ValueError(f"no {c_type} lies in the fit's domain")
    round_off = np.finfo(dtype).eps / 2 * sample.largest(sample.fitted).max()

    def with_error(form: Form) -> Measured:
        """A piece that holds no number of this type is never reached."""
        used = sample.is_used[:, None]
        form = form._replace(coefficients=np.where(used, form.coefficients, 0))
        if form.scales is not None:
            form = form._replace(scales=np.where(used, form.scales, 1))
        loss = sample.largest(form.values(sample.x) - sample.fitted)
        return Measured(form, sample.starts[:, 0], float((table.errors + _UNSEEN * loss).max()))

    error, best = table.errors.max(), with_error(horner.rounded(dtype))
    if best.error <= (1 + _LOSS) * error + _ROUNDINGS * round_off:
        return best
    other = with_error(_newton_form(sample, table, size))
    best = best if best.error - error <= 2 * (other.error - error) < np.inf else other
    if not best.error <= 2 * error + _MOST_ROUNDINGS * size * round_off:
        fault = "overflows" if best.error == np.inf else f"would have an error of {best.error:.2g}"
        remedy = 'pass dtype="double"' if c_type == "float" else "rescale x or the function"
        raise ValueError(
            f"in {c_type} this fit {fault}, where its own error is {error:.3g}; {remedy}, or "
            "lower deg"
        )
    return best
