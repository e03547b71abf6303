"""Seeded families of awkward problems.

A case is a `plain` problem, which an interior-point solver can be trusted with, and the
`posed` one that chebsolve gets: the same problem, perhaps rescaled or ill-conditioned. `lift`
carries a point of the plain problem over to the posed one, where it serves as a witness.
"""

from collections.abc import Callable
from typing import NamedTuple
from zlib import crc32

import numpy as np
from backends import with_arrays


class Case(NamedTuple):
    plain: dict
    posed: dict
    lift: Callable = np.asarray
    scale: float = np.nan  # the posed error over the plain one, where the two are as good as exact
    options: dict = {}  # noqa: RUF012


class Draw:
    """Random pieces for one problem: real, complex, or complex with real z."""

    def __init__(self, seed, single=False, large=False):
        self.single = single
        self.rng = rng = np.random.default_rng(seed)
        self.field = rng.choice(["complex", "complex", "real", "real z"])
        self.n = int(rng.integers(25, 81) if large else rng.integers(1, 13))
        self.m = self.n + int(rng.integers(self.n, 5 * self.n) if large else rng.integers(1, 70))

    def data(self, *shape):
        x = self.rng.normal(size=shape)
        return x if self.field == "real" else x + 1j * self.rng.normal(size=shape)

    def unknowns(self, *shape):
        return self.data(*shape) if self.field == "complex" else self.rng.normal(size=shape)

    def problem(self, A=None, f=None):
        A = self.data(self.m, self.n) if A is None else A
        f = self.data(len(A)) if f is None else f
        return {"A": A, "f": f, "real": bool(self.field == "real z")}

    def discs(self, inside=None):
        """General discs, simple discs or both, some of radius 0 or inf, around a known point."""
        rng, n = self.rng, self.n
        inside = self.unknowns(n) * 0.5 if inside is None else inside
        found, which = {}, rng.integers(3)

        def around(values):
            offset = self.data(len(values)) * 0.3
            kind = rng.choice(3, len(values), p=[0.7, 0.15, 0.15])
            radius = abs(offset) * rng.uniform(1.05, 2, len(values))
            return values + offset * (kind != 1), np.choose(kind, [radius, 0, np.inf])

        if which != 0:
            found["B"] = self.data(rng.integers(1, 2 * n + 2), n)
            found["g"], found["c"] = around(found["B"] @ inside)
        if which != 1:
            found["h"], found["d"] = around(inside)
        return found

    def maybe_discs(self):
        return self.discs() if self.rng.random() < 0.5 else {}


def gaussian(draw):
    return draw.problem()


def constrained(draw):
    return draw.problem() | draw.discs()


def weighted(draw):
    weights = 10 ** draw.rng.uniform(-3, 0, draw.m) * (draw.rng.random(draw.m) < 0.7)
    return draw.problem() | {"weights": weights * (draw.rng.random() < 0.9)} | draw.maybe_discs()


def symmetric(draw):
    u = np.exp(2j * np.pi * np.arange(draw.m) / draw.m)
    u = u.real if draw.field == "real" else u
    targets = [u**draw.n, 1 / (u - 1.5), abs(u.real), np.sign(u.real.round(9)), u.conj() ** 2]
    A = u[:, None] ** np.arange(draw.n)
    if draw.field == "real":
        A = np.polynomial.chebyshev.chebvander(u, draw.n - 1)
    bound = {"d": draw.rng.choice([0.1, 0.5, 1])} if draw.rng.random() < 0.4 else {}
    return draw.problem(A, targets[draw.rng.integers(5)]) | bound


def real_as_complex(draw):
    draw.field = "real"
    problem = draw.problem() | draw.maybe_discs()
    return problem | {"A": problem["A"] + 0j}


def repeated_rows(draw):
    problem, rows = draw.problem(), draw.rng.integers(draw.m, size=2 * draw.m)
    return draw.problem(problem["A"][rows], problem["f"][rows]) | draw.maybe_discs()


def small_integers(draw):
    def integers(*shape):
        x = draw.data(*shape).round()
        return np.sign(x.real) + 1j * np.sign(x.imag) if np.iscomplexobj(x) else x

    problem = draw.problem(integers(draw.m, draw.n), integers(draw.m))
    if draw.rng.random() < 0.5:
        l = draw.rng.integers(1, draw.n + 1)
        problem |= {"B": integers(l, draw.n), "g": integers(l), "d": 1}
        problem["c"] = draw.rng.integers(0, 3, l)
    return problem


def exact_fit(draw):
    A, z = draw.data(draw.m, draw.n), draw.unknowns(draw.n) * draw.rng.integers(2)
    discs = [{}, draw.discs(), draw.discs(z)][draw.rng.integers(3)]
    return draw.problem(A, A @ z) | discs


def zero_rows_and_columns(draw):
    A = draw.data(draw.m, draw.n)
    A = A * (draw.rng.random((draw.m, 1)) < 0.8) * (draw.rng.random(draw.n) < 0.7)
    return draw.problem(A) | draw.maybe_discs()


def few_rows(draw):
    draw.m = int(draw.rng.integers(1, draw.n + 1))
    return draw.problem() | draw.maybe_discs()


def dependent_columns(draw):
    rank = draw.rng.integers(1, draw.n + 1)
    A = draw.data(draw.m, rank) @ draw.unknowns(rank, draw.n)
    return draw.problem(A) | draw.maybe_discs()


def redundant_equalities(draw):
    rank = draw.rng.integers(1, draw.n + 1)
    B = draw.rng.integers(-2, 3, (rank + 3, rank)) @ draw.data(rank, draw.n)
    return draw.problem() | {"B": B, "g": B @ draw.unknowns(draw.n), "c": 0}


def far_feasible_set(draw):
    return draw.problem() | draw.discs(draw.unknowns(draw.n) * 10 ** draw.rng.uniform(1, 3))


def conflicting(draw):
    """Two discs on one row that miss, or overlap, by as little as 1e-6."""
    row, z = draw.data(draw.n), draw.unknowns(draw.n)
    way = draw.data(1)[0] if draw.field == "complex" else row @ draw.unknowns(draw.n)
    miss = draw.rng.choice([1, 1, -1]) * 10 ** draw.rng.uniform(-6, -0.5)
    g = row @ z + np.array([1, -1]) * way / abs(way)
    return draw.problem() | {"B": np.stack([row, row]), "g": g, "c": 1 - miss}


def crowded(draw):
    """Random discs, which as often as not have no point in common."""
    l = draw.rng.integers(1, 4 * draw.n + 1)
    c = draw.rng.uniform(0.3, 2, l) * (draw.rng.random(l) < 0.9)
    return draw.problem() | {"B": draw.data(l, draw.n), "g": draw.data(l), "c": c, "d": 1}


def filters(draw):
    rng = draw.rng
    draw.n = n = int(rng.integers(4, 25))
    edge, width = rng.uniform(0.3, 1.8), rng.uniform(4, 14) / (n + 8)
    w = np.linspace(0 if draw.field != "complex" else -np.pi, np.pi, 10 * n)
    w = w[(abs(w) <= edge) | (abs(w) >= edge + width)]
    A, f = np.exp(-1j * np.outer(w, np.arange(n))), (abs(w) <= edge) * 1.0
    if draw.field == "real":
        return draw.problem(np.cos(np.outer(w, np.arange(n) / 2)[:, ::2]), f)
    problem = draw.problem(A, f * np.exp(-1j * w * rng.integers(n // 2, n + 1) / 2))
    return problem | ({"B": np.ones((1, n)), "g": 1, "c": 0} if rng.random() < 0.3 else {})


def rescaled(draw):
    plain, scale = draw.problem() | draw.maybe_discs(), draw.rng.choice([1e150, 1e-150])
    scale = scale**0.1 if draw.single else scale
    names = [("A", "f"), ("A", "f", "B", "g", "c"), ("f", "g", "c", "h", "d")]
    names = names[draw.rng.integers(3)]
    posed = plain | {k: plain[k] * scale for k in names if k in plain}
    return Case(plain, posed, lambda z: z * (1 if "A" in names else scale), scale)


def uneven_columns(draw):
    plain, factor = draw.problem() | draw.maybe_discs(), 10 ** draw.rng.uniform(-6, 6, draw.n)
    powers = {"A": 1, "B": 1, "h": -1, "d": -1}
    posed = plain | {k: plain[k] * factor**e for k, e in powers.items() if k in plain}
    return Case(plain, posed, lambda z: z / factor, 1)


def uneven_constraints(draw):
    plain = draw.problem() | draw.discs()
    if "B" not in plain:
        return plain
    factor = 10 ** draw.rng.uniform(-6, 6, len(plain["B"]))
    scaled = {"B": plain["B"] * factor[:, None], "g": plain["g"] * factor, "c": plain["c"] * factor}
    return Case(plain, plain | scaled, scale=1)


def ill_conditioned_matrix(draw):
    left, right = (np.linalg.qr(draw.unknowns(draw.n, draw.n))[0] for _ in range(2))
    condition = 10 ** (draw.rng.uniform(4, 10) * (0.4 if draw.single else 1))
    return left * np.geomspace(1, 1 / condition, draw.n) @ right


def ill_conditioned(draw):
    plain = draw.problem() | draw.maybe_discs()
    plain = {name: x for name, x in plain.items() if name not in "hd"}
    change = ill_conditioned_matrix(draw)
    changed = {name: plain[name] @ change for name in "AB" if name in plain}
    return Case(plain, plain | changed, lambda z: np.linalg.solve(change, z.astype(change.dtype)))


def weak_directions(draw):
    """A alone is ill-conditioned, by a change of basis or by its columns; z is bounded."""
    change = ill_conditioned_matrix(draw)
    if draw.rng.random() < 0.5:
        change = np.diag(10 ** draw.rng.uniform(-12, 0, draw.n))
    problem = draw.problem(draw.data(draw.m, draw.n) @ change) | draw.discs()
    d = problem.get("d", np.inf)
    return problem | {"d": np.where(np.isfinite(d), d, 10.0)}


def _with_heavy_rows_exact(problem, weights):
    """The problem with the rows that outweigh the error by far as equalities."""
    A, f = problem["A"], problem["f"]
    free = A.shape[1] // (2 if problem["real"] else 1)
    weights = weights / np.sort(weights)[::-1][free]
    heavy = weights > 1e3
    old = [problem.get("B", A[:0]), problem.get("g", []), problem.get("c", [])]
    B, g, c = (
        np.concatenate(pair)
        for pair in zip(old, (A[heavy], f[heavy], 0 * weights[heavy]), strict=True)
    )
    return problem | {"weights": weights * ~heavy, "B": B, "g": g, "c": c}


def heavy_weights(draw):
    """Weights that span 1e16: spread evenly, or a few heavy rows; given apart, or multiplied in."""
    rng, plain = draw.rng, draw.problem() | draw.maybe_discs()
    weights = 10 ** rng.uniform(-8, 8, draw.m)
    if rng.random() < 0.5:
        heavy = rng.permutation(draw.m) < rng.integers(1, 4)
        weights = np.where(heavy, 10 ** rng.uniform(2, 16, draw.m), 1)
    if rng.random() < 0.7:
        return Case(_with_heavy_rows_exact(plain, weights), plain | {"weights": weights})
    posed = plain | {"A": plain["A"] * weights[:, None], "f": plain["f"] * weights}
    return Case(_with_heavy_rows_exact(plain, weights), posed)


def relative_weights(draw):
    """A relative fit, with one point as near to a zero of the function as rounding allows."""
    rng, m = draw.rng, draw.m + 10
    x = np.linspace(-1, 1, m) if draw.field == "real" else np.exp(2j * np.pi * np.arange(m) / m)
    gap = x - x[rng.integers(m)] + 10 ** rng.uniform(-16, -2)
    f = [np.sin, np.expm1, lambda t: np.tanh(t / 2), lambda t: t * abs(t + 3)][rng.integers(4)](gap)
    degree = min(draw.n, 4 if draw.single else 9)
    A = np.polynomial.chebyshev.chebvander(x, degree)
    A = A if draw.field == "real" and rng.random() < 0.5 else x[:, None] ** np.arange(degree + 1)
    posed = draw.problem(A, f) | {"weights": 1 / abs(f)}
    return Case(_with_heavy_rows_exact(posed, posed["weights"]), posed)


def raw_times(draw):
    """Monomials in years or in Unix times, as they come."""
    rng, m, degree = draw.rng, draw.m + 5, int(draw.rng.integers(1, 4))
    start, step = [(1950, 1), (2020, 1 / 12), (1.7e9, 3600), (1.7e9, 86400 * 7)][rng.integers(4)]
    times, t = start + step * np.arange(m), np.linspace(-1, 1, m)
    draw.field = "real"
    plain = draw.problem(t[:, None] ** np.arange(degree + 1), np.exp(t) + 0.1 * draw.data(m))

    def lift(z):
        raw = np.polynomial.Polynomial(z.astype(float), domain=times[[0, -1]]).convert().coef
        return np.pad(raw, (0, len(z) - len(raw)))

    return Case(plain, plain | {"A": times[:, None] ** np.arange(degree + 1)}, lift)


def outliers(draw):
    """One huge target, with an unknown of its own to meet it or without."""
    rng, plain = draw.rng, draw.problem() | draw.maybe_discs()
    large = 10 ** rng.uniform(3, 16) * (np.arange(draw.m) == 0)
    if rng.random() < 0.3:
        return Case(plain, plain | {"f": plain["f"] + large})
    plain["A"][:, 0] = np.arange(draw.m) == 0
    if "B" in plain:
        plain["B"][:, 0] = 0
    if "d" in plain:
        plain["d"][0] = np.inf
    shift = large[0] * (np.arange(draw.n) == 0)
    return Case(plain, plain | {"f": plain["f"] + large}, lambda z: z + shift)


def tiny_or_huge_matrix(draw):
    plain = crowded(draw) if draw.rng.random() < 0.3 else constrained(draw)
    factor = 10 ** draw.rng.uniform(-15, 15)
    posed = plain | {"A": plain["A"] * factor}
    return Case(plain | {"f": plain["f"] / factor} if factor > 1 else posed, posed)


def extreme_radii(draw):
    """Discs shrunk almost to a point, or widened to 1e20: in place, or into half planes."""
    rng, inside = draw.rng, draw.unknowns(draw.n) * 0.5 * (draw.rng.random() < 0.7)
    B = draw.data(rng.integers(1, draw.n + 2), draw.n)
    plain, posed = draw.problem() | {"B": B}, {}
    for centre, radius, value in (("g", "c", B @ inside), ("h", "d", inside)):
        size, way = 10 ** rng.uniform(-20, 20, len(value)), draw.data(len(value))
        far = (size > 10) & (rng.random(len(value)) < 0.5)
        # The plain discs lie inside the posed ones, and touch them where it matters.
        for problem, own in ((posed, size), (plain, np.minimum(size, 1e3) * (size > 1e-6))):
            problem[centre], problem[radius] = value + far * (own - 0.1) * way / abs(way), own
    return Case(plain, plain | posed)


def sparse_rows(draw):
    """Sums of few terms, many of which must vanish exactly."""
    rng, n = draw.rng, draw.n
    z = draw.unknowns(n) * (rng.random(n) < 0.6)
    A, B = (draw.data(k, n) * (rng.random((k, n)) < 0.3) for k in (draw.m, rng.integers(1, n + 1)))
    f = A @ z + draw.data(draw.m) * (rng.random(draw.m) < rng.choice([0, 0.2, 1]))
    discs = {"B": B, "g": B @ z, "c": rng.choice([0, 0, 0.1], len(B))}
    return draw.problem(A, f) | (discs if rng.random() < 0.7 else {})


def _with_twins(draw, rows):
    """A matrix whose second column is nearly its first; that matrix with the twins' difference
    in place of the second; and the change of unknowns between them.
    """
    matrix, change = draw.data(rows, draw.n), np.eye(draw.n)
    apart = matrix.copy()
    if draw.n > 1:
        nearness = 10 ** draw.rng.uniform(*((-6.5, -3) if draw.single else (-15, -9)))
        matrix[:, 1] = matrix[:, 0] * (1 + nearness * draw.rng.normal(size=rows))
        change[:2, 1] = np.array([-1, 1]) / nearness
        apart[:, 1] = (matrix[:, 1] - matrix[:, 0]) / nearness
    return matrix, apart, change


def twin_constraints(draw):
    """Discs that only a huge z can meet, if any, as two columns of B are nearly one."""
    l = draw.n + int(draw.rng.integers(1, 4))
    (B, apart, change), plain = _with_twins(draw, l), draw.problem()
    discs = {"g": draw.data(l), "c": 0.5}
    return Case(plain | discs | {"B": apart}, plain | discs | {"B": B}, lambda z: change @ z)


def twin_columns(draw):
    """Two columns of A are nearly one, and f may or may not call for their difference."""
    (A, apart, change), f = _with_twins(draw, draw.m), draw.data(draw.m)
    if draw.rng.random() < 0.5:
        f = f - apart @ np.linalg.lstsq(apart, f)[0]
    return Case(draw.problem(apart, f), draw.problem(A, f), lambda z: change @ z)


def underflow(draw):
    """The weights, A, f and B each in units of their own, whose products leave the range."""
    rng = draw.rng
    plain = draw.problem() | draw.maybe_discs() | {"weights": rng.uniform(1, 2, draw.m)}
    most = 36 if draw.single else 300
    while True:
        w, A, f, B = rng.uniform(-most, most, 4)
        # The data, the answer and its multipliers must themselves be in range.
        if max(abs(np.array([w + f, f - A, B + f - A, w + A - B, w + A]))) < most - 4:
            break
    powers = {"weights": w, "A": A, "f": f, "B": B, "g": B + f - A, "c": B + f - A}
    powers |= {"h": f - A, "d": f - A}
    posed = plain | {k: plain[k] * 10**e for k, e in powers.items() if k in plain}
    return Case(plain, posed, lambda z: z * 10 ** (f - A), 10 ** (w + f))


def strict_tolerances(draw):
    """An explicit `rtol` and `atol`, which wide discs may put out of reach."""
    rng, plain = draw.rng, draw.problem()
    size = 10 ** rng.uniform(0, 2 if draw.single else 5)
    plain |= {"h": size, "d": size} if rng.random() < 0.6 else draw.maybe_discs()
    digits = rng.uniform(2, 4) if draw.single else rng.uniform(5, 10)
    options = {"rtol": 10**-digits, "atol": rng.choice([0, 10**-digits])}
    return Case(plain, plain, options=options)


def _at_the_edge(draw):
    """A point in the unit discs with most of its entries, or all, on their edges."""
    z = draw.unknowns(draw.n)
    return z / (abs(z) if draw.rng.random() < 0.5 else np.maximum(abs(z), 0.5))


def tiny_error(draw):
    """Deblurring, or any fit, with bounds that hold z and next to no noise."""
    rng, z, A = draw.rng, _at_the_edge(draw), draw.data(draw.m, draw.n)
    if rng.random() < 0.5:
        distance = np.linspace(0, draw.n, draw.m)[:, None] - np.arange(draw.n)
        A = np.exp(-((distance / rng.uniform(1, 3)) ** 2)) + 0 * A
    noise = 10 ** rng.uniform(*((-4, -2) if draw.single else (-11, -4)))
    return draw.problem(A, A @ z + noise * draw.data(draw.m)) | {"d": 1}


def exact_fit_at_a_corner(draw):
    A = draw.data(draw.rng.integers(draw.n // 2 + 1, 2 * draw.n + 1), draw.n)
    return draw.problem(A, A @ _at_the_edge(draw)) | {"d": 1}


def no_interior(draw):
    """A sum that the bounds allow only if some of the unknowns are at theirs."""
    signs = draw.rng.choice([-1.0, 1], draw.n) * (np.arange(draw.n) <= draw.rng.integers(draw.n))
    radius = draw.rng.choice([0, 1])
    discs = {"B": signs[None], "g": abs(signs).sum() + radius, "c": radius, "d": 1}
    fixed = {"h": signs, "d": 1 - abs(signs)}
    problem = draw.problem()
    return Case(problem | fixed, problem | discs)


FAMILIES = (
    gaussian,
    constrained,
    weighted,
    symmetric,
    real_as_complex,
    repeated_rows,
    small_integers,
    exact_fit,
    zero_rows_and_columns,
    few_rows,
    dependent_columns,
    redundant_equalities,
    far_feasible_set,
    conflicting,
    crowded,
    filters,
    rescaled,
    uneven_columns,
    uneven_constraints,
    ill_conditioned,
    weak_directions,
    heavy_weights,
    relative_weights,
    raw_times,
    outliers,
    tiny_or_huge_matrix,
    extreme_radii,
    sparse_rows,
    twin_constraints,
    twin_columns,
    underflow,
    strict_tolerances,
    tiny_error,
    exact_fit_at_a_corner,
    no_interior,
)


def in_single(problem):
    """The problem rounded to single precision."""
    types = {"f": np.float32, "i": np.float32, "c": np.complex64}
    kept = ("real", "constraints", "group")
    arrays = {k: np.asarray(x) for k, x in problem.items() if k not in kept and x is not None}
    with np.errstate(over="ignore"):
        return with_arrays(problem | arrays, lambda x: x.astype(types[x.dtype.kind]))


def padded(case, m=256, l=56, n=12):
    """The case in one of a few shapes and types, so that many share a compiled program.

    The rows added have no weight, and the discs no limit. Each unknown added has a row to itself.
    """

    def pad(problem):
        A, f = problem["A"], problem["f"]
        (rows, own), real = A.shape, A.real.dtype
        data = np.result_type(*(x for x in problem.values() if isinstance(x, np.ndarray)))

        def grown(name, default, size, full, filler, dtype):
            x = np.broadcast_to(problem.get(name, default), size)
            return np.r_[x, np.full(full - size, filler)].astype(dtype)

        weights = grown("weights", 1, rows, m, 0, real)
        weights[rows : rows + n - own] = np.median(weights[:rows])
        wide = np.zeros((m, n), data)
        wide[:rows, :own], wide[rows : rows + n - own, own:] = A, np.eye(n - own) * abs(A).max()
        new = {"A": wide, "f": grown("f", f, rows, m, 0, data), "weights": weights}
        if "B" in problem or "d" in problem:
            B = problem.get("B", A[:0])
            new["B"] = np.pad(B, [(0, l - len(B)), (0, n - own)]).astype(data)
            for centre, radius, size, full in (("g", "c", len(B), l), ("h", "d", own, n)):
                new[centre] = grown(centre, 0, size, full, 0, data)
                new[radius] = grown(radius, np.inf, size, full, np.inf, real)
        return new | {"real": problem["real"]}

    own = case.posed["A"].shape[1]
    if own > n:
        return None
    return case._replace(
        plain=pad(case.plain),
        posed=pad(case.posed),
        lift=lambda z: np.pad(case.lift(z[:own]), (0, n - own)),
    )


def case_of(family, seed, single=False, large=False):
    number = FAMILIES.index(family) if family in FAMILIES else crc32(family.__name__.encode())
    made = family(Draw([number, seed], single, large))
    case = made if isinstance(made, Case) else Case(made, made, scale=1)
    return case._replace(posed=in_single(case.posed), scale=np.nan) if single else case
