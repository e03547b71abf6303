"""Seeded specifications with rough functions, each with its error on a far denser grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dense import towards
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.polynomial import polyval, polyval2d
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.special import erfc

import chebsolve

DENSE = 200_001


class Specification(NamedTuple):
    design: Callable  # makes it
    misses: Callable  # a design's weighted errors on the dense grid, with their signs
    rows: Callable | None  # at some of those points, what each free coefficient adds to them
    real: bool = True  # the coefficients
    must_succeed: bool = True
    round_off: float = 1e-12


def rough_shape(rng, low, high):
    """A positive function of about 1, and the points at which it bends."""
    kind, width = (
        rng.choice(["table"] * 3 + ["spline", "stairs", "kink", "bump", "jump"]),
        high - low,
    )
    at, size = rng.uniform(low, high), 10 ** rng.uniform(-3.5, -1.5)
    if kind in ("table", "spline", "stairs"):
        knots = np.linspace(low, high, int(10 ** rng.uniform(0.8, 4)))
        knots[1:-1] += (
            rng.choice([0, 0.2]) * np.diff(knots)[1:] * rng.uniform(-1, 1, len(knots) - 2)
        )
        values = 1 + 0.3 * np.sin(5 * (knots - at) / width) + size * rng.normal(size=len(knots))
        sides = np.r_[knots - 1e-12 * width, knots + 1e-12 * width]
        return {
            "table": (lambda x: np.interp(x, knots, values), knots),
            "spline": (CubicSpline(knots, values), np.linspace(low, high, 60 * len(knots))),
            "stairs": (lambda x: values[np.searchsorted(knots[1:-1], x)], sides),
        }[kind]
    power, spread = rng.choice([0.5, 1, 1.5]), width * 10 ** rng.uniform(-4.3, -2)
    near = at + np.r_[np.linspace(-4, 4, 2001) * spread, -1e-12 * width, 1e-12 * width]
    size *= rng.choice([-10, 10])
    return {
        "kink": lambda x: 1 + abs((x - at) / width) ** power,
        "bump": lambda x: 1 + size * np.exp(-(((x - at) / spread) ** 2)),
        "jump": lambda x: 1 + size * (x > at),
    }[kind], near


def _grid(low, high, more=()):
    return np.unique(np.clip(np.r_[np.linspace(low, high, DENSE), more], low, high))


def _one(x):
    return 1 + 0 * x


def _filter(rng, role):
    numtaps, edge = 2 * int(rng.integers(4, 30)) + 1, rng.uniform(0.1, 0.35)
    bands = [0, edge, edge + rng.uniform(1, 2.5) / numtaps / 2, 0.5]
    shape, bends = rough_shape(rng, 0, 0.5)
    gain, weight = (shape, _one) if role == "desired" else (_one, shape)
    delay = None if rng.random() < 0.7 else round(numtaps * rng.uniform(0.3, 0.45))
    f = np.r_[_grid(*bands[:2], bends), _grid(*bands[2:], bends)]
    centre = numtaps // 2 if delay is None else delay

    def misses(design):
        response = polyval(np.exp(-2j * np.pi * f), design.taps) * np.exp(2j * np.pi * f * centre)
        return weight(f) * ((response if delay else response.real) - gain(f) * (f <= edge))

    def rows(k):
        waves = np.exp(2j * np.pi * np.outer(f[k], centre - np.arange(numtaps)))
        return weight(f[k])[:, None] * (waves if delay else waves.real[:, : centre + 1])

    options = {"weight": weight if role == "weight" else None, "delay": delay}
    return Specification(
        lambda: chebsolve.design_fir(numtaps, bands, [gain, 0], **options), misses, rows
    )


def filter_targets(rng):
    return _filter(rng, "desired")


def filter_weights(rng):
    return _filter(rng, "weight")


def fit_of(function, domain, deg, bends=(), weight=None, relative=False, **more):
    x = _grid(*domain, bends)
    x = x[function(x) != 0] if relative else x
    scale = (weight or _one)(x) / (abs(function(x)) if relative else 1)
    return Specification(
        lambda: chebsolve.approximate(function, domain, deg, weight=weight, relative=relative),
        lambda fit: scale * (fit(x) - function(x)),
        lambda k: scale[k, None] * chebvander(2 * (x[k] - domain[0]) / np.ptp(domain) - 1, deg),
        **more,
    )


def rough_fits(rng):
    domain = rng.uniform(-3, 3) + np.array([0, 10 ** rng.uniform(-1, 1)])
    (shape, bends), deg = rough_shape(rng, *domain), int(rng.integers(2, 40))
    if rng.random() < 0.3:
        bends = np.r_[bends, np.arange(-3, 14) * np.pi / 3]
        return fit_of(lambda x: abs(np.sin(3 * x)), domain, deg, bends, shape, round_off=1e-10)
    return fit_of(shape, domain, deg, bends, relative=bool(rng.random() < 0.3))


def beside(zeros):
    offsets = np.r_[0, 10.0 ** -np.arange(1, 15, 0.25)]
    return np.add.outer(zeros, np.r_[offsets, -offsets]).ravel()


def gelu(x):
    return x * erfc(-x / 2**0.5) / 2


def relative_at_zeros(rng):
    """Most of these zeros are not floating-point numbers, and some are the domain's ends."""
    function, zeros, reach = [
        (np.sin, np.pi * np.arange(-1, 3), (-4, 7)),
        (np.cos, np.pi * np.arange(-0.5, 2), (-2, 5)),
        (lambda x: np.sin(x) ** 2, np.pi * np.arange(2), (-1, 4)),
        (np.log, [1], (0.3, 3)),
        (np.expm1, [0], (-2, 2)),
        (gelu, [0], (-6, 6)),
    ][rng.integers(6)]
    ends = np.sort(rng.choice(np.r_[zeros, rng.uniform(*reach, 2), reach], 2, replace=False))
    options = {"relative": True, "must_succeed": False, "round_off": 1e-11}
    return fit_of(function, ends, int(rng.integers(3, 20)), beside(zeros), **options)


def relative_at_obstacles(rng):
    """Branch points, kinks and stretches of 0, where no polynomial beats the polynomial 0."""
    at, power = rng.choice([0, rng.uniform(-1, 1)]), rng.choice([1 / 3, 0.5, 0.9, 1, 1.5, 2.5])
    inside = power == 1 or rng.random() < 0.5
    part = abs if rng.random() < 0.5 else (lambda x: np.maximum(x, 0))
    domain = (at - inside * rng.uniform(0.1, 2), at + rng.uniform(0.1, 2))
    options = {"relative": True, "must_succeed": False}
    deg, bends = int(rng.integers(2, 30)), beside([at])
    return fit_of(lambda x: part(x - at) ** power, domain, deg, bends, **options)._replace(
        rows=None
    )


def _role(rng, shape):
    """The argument that it is passed as, and what that makes of the array's own gain."""
    if rng.random() < 0.5:
        return {"pattern": shape}, shape
    return {"envelope": shape}, lambda x: 1 / shape(x)


def line_arrays(rng):
    n, look = int(rng.integers(6, 30)), rng.uniform(-30, 30)
    half, (shape, bends) = rng.uniform(100, 150) / n, rough_shape(rng, -90, 90)
    angle = np.r_[_grid(-90, look - half, bends), _grid(look + half, 90, bends)]
    options, gain = _role(rng, shape)
    turn, at_look = (np.exp(1j * np.pi * np.sin(np.radians(x))) for x in (angle, look))
    return Specification(
        lambda: chebsolve.design_array(np.arange(n) / 2, look, beamwidth=2 * half, **options),
        lambda design: gain(angle) * polyval(turn, design.weights),
        lambda k: (gain(angle[k]) * (turn[k] - at_look))[:, None] * np.vander(turn[k], n - 1),
        real=False,
    )


def panels(rng):
    """Rough in azimuth or in elevation, or a table of both at every few degrees."""
    n, look = int(rng.integers(3, 6)), (rng.uniform(-180, 180), rng.uniform(60, 90))
    half, axis = rng.uniform(130, 160) / n, rng.integers(3)
    grids = [np.linspace(-180, 180, 1441), np.linspace(0, 90, 361)]
    if axis == 2:
        knots = [x[:: rng.choice([8, 20])] for x in grids]
        values = 1 + 0.01 * rng.normal(size=[len(x) for x in knots])
        shape = RegularGridInterpolator(knots, values, bounds_error=False, fill_value=None)
    else:
        along, bends = rough_shape(rng, *grids[axis][[0, -1]])
        bends = bends[:: 1 + len(bends) // 20_001]
        grids[axis] = np.unique(np.clip(np.r_[grids[axis], bends], *grids[axis][[0, -1]]))

        def shape(directions):
            return along(directions[..., axis])

    return panel_of(n, look, half, grids, *_role(rng, shape))


def panel_of(n, look, half, grids, options, gain):
    """`grids` are the azimuths and elevations on which it is judged, with the main lobe's rim."""
    centre, edge = towards(look), np.radians(half)
    first = towards((look[0], look[1] - 90))
    turn = np.linspace(0, 2 * np.pi, DENSE)[:, None]
    x, y, z = (
        np.cos(edge + 1e-12) * centre
        + np.sin(edge + 1e-12) * (np.cos(turn) * first + np.sin(turn) * np.cross(centre, first))
    ).T
    rim = np.degrees(np.c_[np.arctan2(y, x), np.arcsin(z)])[z >= 0]

    def highest(design, directions):
        u = towards(directions.T)
        factor = polyval2d(*np.exp(1j * np.pi * u[:2]), design.weights.reshape(n, n))
        return (abs(factor) * gain(directions) * (centre @ u <= np.cos(edge))).max()

    def misses(design):
        strips = np.array_split(grids[1], 1 + len(grids[0]) * len(grids[1]) // 50_000)
        parts = (np.stack(np.meshgrid(grids[0], x), -1).reshape(-1, 2) for x in strips)
        return np.array([highest(design, rim), *(highest(design, x) for x in parts)])

    positions = np.indices((n, n)).reshape(2, -1).T / 2
    return Specification(
        lambda: chebsolve.design_array(positions, look, beamwidth=2 * half, **options), misses, None
    )


FAMILIES = [filter_targets, filter_weights, rough_fits, relative_at_zeros, relative_at_obstacles]
FAMILIES += [line_arrays, panels]


def specification_of(family, seed):
    return family(np.random.default_rng([FAMILIES.index(family), seed]))
