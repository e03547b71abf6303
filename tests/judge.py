"""Judge a result from the caller's data, owing the solver nothing.

Every sum is recomputed to twice the digits of a double, and may be off only by rounding
errors of its own terms, so that no large number elsewhere can excuse it. A witness is a point
from any other source: if it is feasible and beats the bound, the bound is false.
"""

import math
from functools import partial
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
    if hasattr(x, "detach"):  # PyTorch
        return x.detach().cpu().resolve_conj().resolve_neg().numpy()
    if type(x).__module__.startswith("array_api_strict"):
        return np.from_dlpack(x.to_device(type(x.device)("CPU_DEVICE")))
    return np.asarray(x)


def fields_of(result):
    return SimpleNamespace(**{name: on_host(getattr(result, name)) for name in FIELDS})


def _one_of(x, core, index, shape, given):
    """Lists and scalars are first rounded to the precision `given`, as the solver takes them."""
    x = np.broadcast_to(x, shape + core)[index]
    return x.astype(np.result_type(given, 1j if np.iscomplexobj(x) else 1.0)) + np.float64(0)


def matrix_of(problem):
    return np.eye(np.shape(problem["f"])[-1]) if problem["A"] is None else problem["A"]


def constraints_of(problem, index=(), shape=(), given=np.float64):
    """One problem's `constraints`, each with A, centre, ub and, unless it is a norm's, lb.

    Each group of a norm's rows is a constraint of its own.
    """
    n, found, listed = np.shape(matrix_of(problem))[-1], [], problem.get("constraints", [])
    get = partial(_one_of, index=index, shape=shape, given=given)
    for each in listed if isinstance(listed, list | tuple) else [listed]:
        A = np.eye(n) if getattr(each, "A", None) is None else np.atleast_2d(each.A)
        A, rows = get(A, A.shape[-2:]), A.shape[-2:-1]
        if group := getattr(each, "group", None):
            parts = (A.reshape(-1, group, n), get(each.centre, rows).reshape(-1, group))
            by_group = zip(*parts, get(each.ub, (len(A) // group,)), strict=True)
            found += [SimpleNamespace(A=A, centre=x, lb=None, ub=ub) for A, x, ub in by_group]
            continue
        if hasattr(each, "centre"):
            own = {"centre": get(each.centre, rows), "lb": None, "ub": get(each.ub, ())}
        else:
            own = {"centre": np.zeros(rows), "lb": get(each.lb, rows), "ub": get(each.ub, rows)}
        found.append(SimpleNamespace(A=A, **own))
    return found


def _norm(x):
    return np.hypot.reduce(abs(x), initial=0.0)


def _pooled(x, group):
    """For each row, the norm of its group."""
    return np.repeat(np.hypot.reduce(abs(x).reshape(-1, group), axis=1), group)


def _arrays_of(problem, index=(), shape=(), given=np.float64):
    """One problem of a batch as (A, f, weights, C, centre, radius), the simple discs last in C."""
    problem = problem | {"A": matrix_of(problem)}
    m, n = np.shape(problem["A"])[-2:]
    l = np.shape(problem["B"])[-2] if "B" in problem else 0

    def get(name, default, *core):
        return _one_of(problem.get(name, default), core, index, shape, given)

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
    which = (problem, index, shape, r.error.dtype)
    data = (*_arrays_of(*which), constraints_of(*which), problem.get("group", 1))
    return data, np.finfo(r.error.dtype)


def _excess(each, z, remainder):
    """Of a constraint's rows, and the terms that it is summed from; a norm's rows share both."""
    terms, moved = abs(each.A) @ abs(z) + abs(each.centre), each.A @ remainder
    if each.lb is None:
        size = _norm(residual(each.A, z, each.centre) + moved)
        return size - each.ub + 0 * terms, _norm(terms) + 0 * terms
    above, below = (
        np.where(
            np.isinf(end), -end, (residual(each.A, z, np.where(np.isinf(end), 0, end)) + moved).real
        )
        for end in (each.ub, each.lb)
    )
    return np.maximum(above, -below), terms


def _at(data, z, remainder=0):
    """Each row's size and each constraint's excess, with the terms that they are summed from."""
    (A, f, w, C, centre, radius, constraints, group), remainder = data, remainder + 0 * z
    discs = abs(residual(C, z, centre) + C @ remainder) - radius, abs(C) @ abs(z) + abs(centre)
    excess, terms = zip(discs, *(_excess(x, z, remainder) for x in constraints), strict=True)
    return SimpleNamespace(
        size=_pooled(w * abs(residual(A, z, f) + A @ remainder), group),
        row_terms=_pooled(w * (abs(A) @ abs(z) + abs(f)), group),
        excess=np.concatenate(excess),
        disc_terms=np.concatenate(terms),
    )


def _costs(radius, constraints, v):
    """The terms of the largest Re(v^H (C z - centre)) that the constraints allow."""
    v, *own = np.split(v, np.cumsum([len(radius), *(len(x.A) for x in constraints)])[:-1])
    costs = [abs(v[v != 0]) * radius[v != 0]]
    for each, y in zip(constraints, own, strict=True):
        if each.lb is None:
            costs.append([_norm(y) * each.ub if y.any() else 0])
        else:
            assert not y.imag.any(), "a half plane's multiplier is not real"
            costs.append(y.real[y != 0] * np.where(y.real > 0, each.ub, each.lb)[y != 0])
    assert np.isfinite(np.concatenate(costs)).all(), "a multiplier presses on no limit"
    return np.concatenate(costs)


def _check_single_unknowns(constraints, z):
    for each in (x for x in constraints if x.lb is not None):
        plain = (np.count_nonzero(each.A, axis=1) == 1) & np.isin(each.A.sum(axis=1), (1, -1))
        values = (each.A @ z).real
        assert ((each.lb <= values) & (values <= each.ub))[plain].all(), "a bound is not exact"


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
    A, f, w, C, centre, radius, constraints, group = data
    C = np.vstack([C, *(x.A for x in constraints)])
    centre = np.concatenate([centre, *(x.centre for x in constraints)])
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
    costs = _costs(radius, constraints, v)
    proved, cost = -residual(targets[None], pull)[0].real - math.fsum(costs), abs(costs).sum()
    if r.status == INFEASIBLE:
        assert not y.any(), "an infeasibility proof uses the objective"
        assert proved > 0, "dual does not prove infeasibility"
        return
    assert _pooled(y, group)[::group].sum() <= 1 + ROW * eps, "dual is not normalised"
    proof_room = ROW * eps * (abs(pull) @ abs(targets) + cost) + least
    assert r.lower_bound <= max(proved, 0) + proof_room, "dual does not prove lower_bound"
    if r.status == OPTIMAL:
        assert (at.excess <= disc_room).all(), "a constraint is broken"
        _check_single_unknowns(constraints, r.z)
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
