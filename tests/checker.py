"""Check a result from the caller's data. Shares no code with the solver."""

from types import SimpleNamespace

import numpy as np

OPTIMAL, INFEASIBLE, MAX_ITER, INACCURATE, INVALID_INPUT = range(5)
FIELDS = ("z", "error", "lower_bound", "violation", "status", "iterations", "dual", "basis")


def on_host(x):
    if hasattr(x, "get"):
        return x.get()
    if type(x).__module__.startswith("array_api_strict"):
        return np.from_dlpack(x.to_device(type(x.device)("CPU_DEVICE")))
    return np.asarray(x)


def fields_of(result):
    return SimpleNamespace(**{name: on_host(getattr(result, name)) for name in FIELDS})


def written_out(problem, index=(), shape=()):
    """One problem of a batch as (wA, wf, C, centre, radius), the simple discs last in C."""
    m, n = np.shape(problem["A"])[-2:]
    l = np.shape(problem["B"])[-2] if "B" in problem else 0

    def get(name, default, *core):
        return np.broadcast_to(problem.get(name, default), shape + core)[index] + np.float64(0)

    w = get("weights", 1, m)
    return (
        get("A", 0, m, n) * w[:, None],
        get("f", 0, m) * w,
        np.vstack([get("B", 0, l, n), np.eye(n)]),
        np.concatenate([get("g", 0, l), get("h", 0, n)]),
        np.concatenate([get("c", 0, l), get("d", np.inf, n)]),
    )


def check(problem, result, rtol=None):
    """Assert that everything the result claims is true, whatever its status."""
    r = fields_of(result)
    eps = np.finfo(r.error.dtype).eps
    rtol = rtol or (1e-7 if eps < 1e-10 else 1e-3)
    for index in np.ndindex(r.status.shape):
        if r.status[index] != INVALID_INPUT:
            one = SimpleNamespace(**{name: x[index] for name, x in vars(r).items()})
            _check_one(written_out(problem, index, r.status.shape), one, rtol, float(eps))
    return r


def _check_one(data, r, rtol, eps):
    A, f, C, centre, radius = data
    m, z = len(f), r.z + np.float64(0)
    columns = abs(A).max(axis=0)
    round_off = eps * (abs(f).max() + columns @ abs(z))
    assert abs(abs(A @ z - f).max() - r.error) <= 4 * round_off, "error is not that of z"

    # The size at which each unknown starts to matter.
    step = 1 / np.where(columns > 0, columns, columns.max() or 1)
    forced = np.maximum(abs(centre) - radius, 0) / np.maximum(abs(C) @ step, 1e-300)
    size = step * max((abs(z) / step).max(), abs(f).max(), forced[C.any(axis=1)].max())
    excess = abs(C @ z - centre) - radius
    disc_round_off = eps * (abs(C).sum(axis=1) * max(abs(z).max(), size.min()) + abs(centre))
    assert abs(max(excess.max(), 0) - r.violation) <= 4 * disc_round_off.max(), "wrong violation"

    y, v = r.dual[:m] + np.float64(0), r.dual[m:] + np.float64(0)
    imbalance = y.conj() @ A + v.conj() @ C
    imbalance = imbalance if np.iscomplexobj(z) else imbalance.real
    terms = abs(y).sum() * (size / step).sum() + abs(v) @ (abs(C) @ size + abs(centre))
    proved = -(y.conj() @ f + v.conj() @ centre).real - abs(v[v != 0]) @ radius[v != 0]
    leak = abs(imbalance) @ size
    if r.status == INFEASIBLE:
        assert not y.any(), "an infeasibility proof uses the objective"
        assert leak <= 300 * eps * terms, "dual is not stationary"
        assert proved > leak, "dual does not prove infeasibility"
        return
    assert leak <= 300 * eps * terms + 0.1 * rtol * abs(proved), "dual is not stationary"
    assert abs(y).sum() <= 1 + 100 * eps, "dual is not normalised"
    assert r.lower_bound <= proved + 4 * eps * terms, "dual does not prove lower_bound"
    if r.status == OPTIMAL:
        assert r.error - r.lower_bound <= rtol * r.error + 5 * round_off, "gap too wide"
        assert (excess <= rtol * radius + 40 * disc_round_off).all(), "a constraint is broken"


def check_optimal(problem, result, rtol=None):
    r = check(problem, result, rtol)
    assert (r.status == OPTIMAL).all(), result
    return r
