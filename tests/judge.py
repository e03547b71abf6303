"""Judge a result from the caller's data, owing the solver nothing.

Every sum is recomputed to twice the digits of a double, and may be off only by rounding
errors of its own terms, so that no large number elsewhere can excuse it. A witness is a point
from any other source: if it is feasible and beats the bound, the bound is false.
"""

from types import SimpleNamespace

import numpy as np
from exact import residual

OPTIMAL, INFEASIBLE, MAX_ITER, INACCURATE, INVALID_INPUT = range(5)
FIELDS = ("z", "error", "lower_bound", "violation", "status", "iterations", "dual", "basis", "rank")

# In rounding errors of a sum's own terms. A sum of k terms can lose k / 2, and loses about
# sqrt(k); the false proofs that are known are off by 1e4 and more.
ROW, CONSTRAINT, COLUMN = 16, 50, 100


def on_host(x):
    if hasattr(x, "get"):
        return x.get()
    if type(x).__module__.startswith("array_api_strict"):
        return np.from_dlpack(x.to_device(type(x.device)("CPU_DEVICE")))
    return np.asarray(x)


def fields_of(result):
    return SimpleNamespace(**{name: on_host(getattr(result, name)) for name in FIELDS})


def _arrays_of(problem, index=(), shape=(), given=np.float64):
    """One problem of a batch as (A, f, weights, C, centre, radius), the simple discs last in C.

    Lists and scalars are first rounded to the precision `given`, as the solver takes them.
    """
    m, n = np.shape(problem["A"])[-2:]
    l = np.shape(problem["B"])[-2] if "B" in problem else 0

    def get(name, default, *core):
        x = np.broadcast_to(problem.get(name, default), shape + core)[index]
        return x.astype(np.result_type(given, 1j if np.iscomplexobj(x) else 1.0)) + np.float64(0)

    return (
        get("A", 0, m, n),
        get("f", 0, m),
        get("weights", 1, m),
        np.vstack([get("B", 0, l, n), np.eye(n)]),
        np.concatenate([get("g", 0, l), get("h", 0, n)]),
        np.concatenate([get("c", 0, l), get("d", np.inf, n)]),
    )


def written_out(problem, index=(), shape=()):
    """One problem of a batch as (wA, wf, C, centre, radius)."""
    A, f, w, *discs = _arrays_of(problem, index, shape)
    return A * w[:, None], f * w, *discs


def _as_given(problem, r, index=(), shape=()):
    """The data as the solver took them, and the limits of the result's own precision."""
    return _arrays_of(problem, index, shape, r.error.dtype), np.finfo(r.error.dtype)


def _at(data, z, remainder=0):
    """Each row's size and each disc's excess, with the terms that they are summed from."""
    A, f, w, C, centre, radius = data
    return SimpleNamespace(
        size=w * abs(residual(A, z, f) + A @ (remainder + 0 * z)),
        row_terms=w * (abs(A) @ abs(z) + abs(f)),
        excess=abs(residual(C, z, centre) + C @ (remainder + 0 * z)) - radius,
        disc_terms=abs(C) @ abs(z) + abs(centre),
    )


def _is_largest(claim, values, allowance):
    return (values - allowance).max() <= claim <= (values + allowance).max()


def check(problem, result, rtol=None, atol=None):
    """Assert that everything the result claims is true, whatever its status."""
    r = fields_of(result)
    rtol = rtol or (1e-7 if r.error.dtype == np.float64 else 1e-3)
    for index in np.ndindex(r.status.shape):
        if r.status[index] != INVALID_INPUT:
            one = SimpleNamespace(**{name: x[index] for name, x in vars(r).items()})
            with np.errstate(over="ignore", under="ignore"):
                _check_one(*_as_given(problem, r, index, r.status.shape), one, rtol, atol)
    return r


def _check_one(data, precision, r, rtol, atol):
    A, f, w, C, centre, radius = data
    at, eps, least = _at(data, r.z), float(precision.eps), float(precision.smallest_normal)
    row_room, disc_room = ROW * eps * at.row_terms + least, CONSTRAINT * eps * at.disc_terms + least
    assert _is_largest(r.error, at.size, row_room), "error is not that of z"
    assert _is_largest(r.violation, np.maximum(at.excess, 0), disc_room), "wrong violation"

    y, v = np.split(r.dual + np.float64(0), [len(f)])
    rows, pull = np.vstack([A, C]), np.r_[w * y, v].conj()
    rows, targets, pull = (x[pull != 0] for x in (rows, np.r_[f, centre], pull))
    imbalance = residual(rows.T, pull)
    imbalance = abs(imbalance if np.iscomplexobj(r.z) else imbalance.real)
    # A disc's multiplier may be too small for the precision to hold.
    underflow = least * abs(C).sum(axis=0)
    assert (imbalance <= COLUMN * eps * (abs(pull) @ abs(rows)) + underflow).all(), "unbalanced"
    cost = abs(v[v != 0]) @ radius[v != 0]
    proved = -residual(targets[None], pull)[0].real - cost
    if r.status == INFEASIBLE:
        assert not y.any(), "an infeasibility proof uses the objective"
        assert proved > 0, "dual does not prove infeasibility"
        return
    assert abs(y).sum() <= 1 + ROW * eps, "dual is not normalised"
    proof_room = ROW * eps * (abs(pull) @ abs(targets) + cost) + least
    assert r.lower_bound <= max(proved, 0) + proof_room, "dual does not prove lower_bound"
    if r.status == OPTIMAL:
        assert (at.excess <= disc_room).all(), "a constraint is broken"
        # Rounding the data moves the optimum itself by this much.
        moved = ROW * eps * (abs(y) @ at.row_terms + abs(v) @ at.disc_terms)
        level = r.lower_bound + min(moved, row_room.max() + 0.02 * r.error) + (atol or 0)
        assert (at.size * (1 - rtol) <= level + row_room).all(), "a row is above the bound"
        if atol is not None:
            gap = float(r.error) - float(r.lower_bound)
            assert gap <= (rtol + eps) * r.error + atol, "the gap is not the one asked for"


def check_optimal(problem, result, rtol=None):
    r = check(problem, result, rtol)
    assert (r.status == OPTIMAL).all(), result
    return r


def check_witness(problem, result, witness, remainder=0):
    """Assert that a point from elsewhere refutes nothing. Give its error; inf if infeasible.

    The point is `witness + remainder`, so that it can have more digits than a double.
    """
    r = fields_of(result)
    data, precision = _as_given(problem, r)
    at, m = _at(data, np.asarray(witness), remainder), len(data[1])
    if not (at.excess <= 4 * np.finfo(float).eps * at.disc_terms).all():
        return np.inf
    assert r.status != INFEASIBLE, "a witness is feasible"
    # The room comes from the result's own z, so a large witness does not widen it.
    own = _at(data, r.z)
    room = (
        4
        * float(precision.eps)
        * (abs(r.dual[:m]) @ own.row_terms + abs(r.dual[m:]) @ own.disc_terms)
    )
    assert r.lower_bound <= at.size.max() + room, f"a witness reaches {at.size.max():.7g}"
    return float(at.size.max())
