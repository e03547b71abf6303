"""The domain of a polynomial fit, as a list of arcs.

An arc is a segment or a curve, on the real line or in the complex plane, with a parameter that runs
from 0 to 1. `fits.py` turns the caller's `domain` into arcs with this module, so that the design
and the audit can sample and search every kind of domain in the same way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.options import short_repr
from ..._core.arrays import Array
from ..._libraries import constant_on_host, is_foreign
from .functions import evaluate

Arc = Callable[[Array], Array]
"""A function from parameters in [0, 1] to points of the same shape, on the host."""

_VALID_FORMS = (
    "a segment (a, b), a polygon's corners, a curve given as a function on [0, 1], "
    "or a list of those"
)


def _on_host(x: Any) -> Array:
    return constant_on_host("domain", as_array("domain", x))


def points_on_segment(start: Array, end: Array, fraction: Array) -> Array:
    """Return the points that lie `fraction` of the way from `start` to `end`.

    Each is measured from the nearer end, so that points beside an end at 0 keep their relative
    accuracy.
    """
    from_start = start + (end - start) * fraction
    from_end = end - (end - start) * (1 - fraction)
    return np.where(fraction < 0.5, from_start, from_end)


def _points_on_curve(curve: Callable[[Array], Any], parameter: Array) -> Array:
    """Evaluate the caller's curve at parameters of any shape, and return points of that shape."""
    points = _on_host(evaluate("domain", curve, parameter.ravel(), "parameter"))
    if points.ndim > 1:
        raise ValueError(
            "A curve in domain must return one point for each parameter, "
            f"but returned shape {points.shape} for {parameter.size} parameters."
        )
    return (points + np.zeros(parameter.size)).reshape(parameter.shape)


def segment_ends(arc: Arc) -> tuple[complex, ...] | None:
    """Return the two ends of an arc that is a segment, or None if it is a curve."""
    return arc.args if isinstance(arc, partial) and arc.func is points_on_segment else None


def arcs_of(domain: Any) -> list[Arc]:
    """Check the caller's `domain`, and return its arcs.

    A function is one curve, and two numbers are one segment. Three or more complex numbers are the
    corners of a closed polygon, which has one arc for each side. A list of any of these gives the
    arcs of all its items.
    """
    if callable(domain):
        return [partial(_points_on_curve, domain)]
    domain = _on_host(domain) if is_foreign(domain) else domain
    items = list(domain) if isinstance(domain, list | tuple) or np.ndim(domain) else []
    if any(callable(x) or isinstance(x, list | tuple) or np.ndim(x) for x in items):
        return [arc for item in items for arc in arcs_of(item)]
    if len(items) < 2:
        raise ValueError(f"domain must be {_VALID_FORMS}, but holds {short_repr(domain)}.")
    corners = np.array([_on_host(x) for x in items]) + np.float64(0)
    if not np.isfinite(corners).all():
        raise ValueError(f"domain must have finite ends, but holds {short_repr(domain)}.")
    if len(corners) == 2:
        return [partial(points_on_segment, *corners)]
    if not corners.imag.any():
        raise ValueError(
            f"domain lists {len(corners)} real numbers, which make no polygon. For several "
            "intervals pass pairs, as in [(a, b), (c, d)], and for single points use polyfit."
        )
    sides = zip(corners, np.roll(corners, -1), strict=True)
    return [partial(points_on_segment, start, end) for start, end in sides]


def foreign_arrays_in(domain: Any) -> list[Array]:
    """Return the arrays in `domain` that belong to a library other than NumPy.

    They determine the back end on which the caller's function is called.
    """
    if isinstance(domain, list | tuple):
        return [x for item in domain for x in foreign_arrays_in(item)]
    return [domain] if is_foreign(domain) else []
