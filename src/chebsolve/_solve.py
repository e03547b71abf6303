"""The public entry points: check the call, hand it to a driver, and wrap the answer."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np

from ._call.advice import UNRESOLVED_DISC, has_unresolved_disc, remedies_for
from ._call.coerce import as_array
from ._call.inputs import check_call
from ._call.method import with_method
from ._call.options import ALL_CORES, Map, Method, check_choice, check_flag, check_p, check_workers
from ._call.progress import progress_bar
from ._core.arrays import Array, map_tree, scalar_if_bare
from ._core.operands import Call
from ._core.warning import warn_the_caller
from ._drivers.cores import cores_for
from ._drivers.eager import solve_on_device
from ._drivers.numpy import solve_on_numpy
from ._libraries import (
    DASK,
    JAX,
    NUMPY,
    TORCH,
    Home,
    has_dtype,
    is_complex,
    is_computed,
    library_of,
)
from ._libraries.settings import is_dynamo_tracing, on_their_device, where_the_arrays_are
from ._result import Result, count_statuses
from ._solver import pabs as _pabs
from ._solver.solution import Solution
from ._status import Status


class UnsolvedWarning(RuntimeWarning):
    """Some problems of a call did not end OPTIMAL."""


def _drive(home: Home, call: Call, workers: int | Map, progress: bool) -> Solution:
    """Hand a call, whose method has been chosen, to the driver of its array library."""
    if home.library is NUMPY:
        with progress_bar(call, progress) as report:
            return solve_on_numpy(call, workers, report)
    if home.library is DASK:
        from ._drivers.dask import solve_lazily

        return solve_lazily(call, partial(_drive, workers=workers, progress=False))
    assert not callable(workers)
    with home.library.usual_settings(), progress_bar(call, progress) as report:
        if home.library is JAX:
            from ._drivers.jax import solve_on_jax

            return solve_on_jax(call, cores_for(workers), report)
        return solve_on_device(home, call, cores_for(workers), report)


def warn_of_failures(result: Result, advice: Callable[[], Mapping[Status, str]]) -> None:
    status = result.status
    if not is_computed(status):
        return
    if not library_of(status).any(status):  # OPTIMAL is 0
        return
    counts, remedies = count_statuses(status), advice()
    failures = {status: count for status, count in counts.items() if status != Status.OPTIMAL}
    details = "; ".join(f"{n} {status.name} ({remedies[status]})" for status, n in failures.items())
    message = f"{sum(failures.values())} of {sum(counts.values())} problems did not succeed: "
    warn_the_caller(message + details, UnsolvedWarning)


def _with_method(home: Home, call: Call, method: str) -> Call:
    with np.errstate(all="ignore"), home.library.usual_settings():
        return with_method(home, call, method)


def chosen_method(problem: dict[str, Any], method: str) -> str:
    """Return the method that `solve` runs first on these arrays."""
    home, call = check_call(problem, False, None, None, None, None, None)
    return "interior" if _with_method(home, call, method).kind.interior else "simplex"


def _solved(
    *,
    real: bool = False,
    method: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    p: int | None = None,
    max_iter: int | None = None,
    warm_start: Result | None = None,
    rescue: bool = True,
    workers: int | Map | None = None,
    progress: bool = False,
    **problem: Any,
) -> tuple[Home, Call, Result]:
    """Check the arguments of `solve`, and solve. Return the checked call beside its result."""
    home, call = check_call(problem, real, rtol, atol, p, max_iter, warm_start)
    call = call._replace(kind=call.kind._replace(rescue=check_flag("rescue", rescue)))
    method, progress = check_choice("method", method, Method), check_flag("progress", progress)
    # Dask has the cores and the progress bar: each chunk is one quiet task.
    workers = check_workers(workers) or (1 if home.library is DASK else ALL_CORES)
    if callable(workers) and home.library is not NUMPY:
        raise TypeError("workers may be a map only for NumPy arrays; pass a number, or nothing")
    if home.library is TORCH:
        from ._drivers.torch.autograd import solve_on_torch

        assert not callable(workers)
        solution = solve_on_torch(call, method, workers, progress)
    else:
        call = _with_method(home, call, method)
        solution = _drive(home, call, workers, progress)
    kind, arrays = call.kind, map_tree(scalar_if_bare, solution)._asdict()
    rows = tuple(rows for _, rows in kind.constraints)
    return home, call, Result(**arrays, p=kind.p, _m=kind.m, _rows=rows)


def solve_quietly(**arguments: Any) -> Result:
    """Solve without warnings, for callers that report failures in their own way."""
    return _solved(**arguments)[2]


@on_their_device
def _solve_and_warn(arguments: dict[str, Any]) -> Result:
    home, call, result = _solved(**arguments)
    centres, B = {name for name in "gh" if arguments[name] is not None}, arguments["B"]
    with home.library.usual_settings():
        warn_of_failures(result, lambda: remedies_for(call))
        if centres and is_computed(result.z) and has_unresolved_disc(call, result.z, centres, B):
            warn_the_caller(UNRESOLVED_DISC, RuntimeWarning)
    return result


def solve(
    A: Any,
    f: Any,
    *,
    weights: Any = None,
    group: int = 1,
    B: Any = None,
    g: Any = None,
    c: Any = None,
    h: Any = None,
    d: Any = None,
    constraints: Any = (),
    real: bool = False,
    method: Method = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    p: int | None = None,
    max_iter: int | None = None,
    warm_start: Result | None = None,
    rescue: bool = True,
    workers: int | Map | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``max(weights * abs(A @ z - f))`` subject to constraints on z.

    Leading axes are batch axes, and broadcast. Results come back in the array library, on the
    device and in the precision of the inputs, which are never written to.

    Parameters
    ----------
    A, f
        Shapes (..., m, n) and (..., m). Nothing is conjugated. None for A is the identity: then
        time and memory grow only in proportion to n, and as the square of the constraints' rows.
        A, B and the matrix of a constraint may each be a `FourierMatrix`.
    weights
        Shape (..., m) or a scalar, at least 0. A row of weight 0 is ignored, whatever it holds.
    group
        The rows count so many at a time, and the error is the largest 2-norm of a group's weighted
        residuals. `weights` and `dual` stay one a row. With ``group=m`` that is least squares.
    B, g, c
        The general discs ``abs(B @ z - g) <= c``, with shapes (..., l, n), (..., l) and
        (..., l). g defaults to 0. A radius of 0 is an equality, and of inf no constraint.
    h, d
        The simple discs ``abs(z - h) <= d``, with shapes (..., n). h defaults to 0. A radius
        of 0 fixes an unknown, and of inf frees it. g, c, h and d may be scalars.
    constraints
        A `LinearConstraint` or a `NormConstraint`, or a sequence of them. SciPy's
        ``LinearConstraint`` and ``Bounds`` are taken too.
    real
        Keep z real though the data are complex. All-real data give real z unasked.
    method
        "simplex", Streit's method, suits batches of small problems, and "interior" large or
        lone ones. "auto" chooses by shape and back end. The simplex takes no `NormConstraint`
        and no `group`.
    rtol, atol
        Stop once ``error - lower_bound <= rtol * error + atol``. The defaults are 1e-7 (1e-3 in
        single precision) and each row's own round-off. Constraints hold to round-off.
    p
        Solve the paper's discretised problem with p angles instead: a power of two, and at
        least 4 for complex data.
    max_iter
        The most pivots and interior steps for one problem, in the first pass and the rescue
        together; by default 2000, and 200 more for each real unknown.
    warm_start
        An earlier result for data of the same shapes.
    rescue
        False leaves out all that follows the first pass and its certificate, which makes a
        program under `jit` far smaller. What that leaves undecided is INACCURATE, with true
        bounds; so are most infeasible problems.
    workers
        The most CPU cores to use, or -1 for all that this process may use. That is the default,
        but for one in each Dask task. NumPy needs the `fast` extra to use them well. It also takes
        a map-like callable, such as ``multiprocessing.Pool().map``, which is given the chunks.
    progress
        Show a progress bar. Needs tqdm, and does nothing under `jit` or Dask.

    Returns
    -------
    Result
        A fault in one problem's numbers is that problem's `status`, and one `UnsolvedWarning`
        counts the problems that did not succeed.

    Raises
    ------
    ValueError, TypeError
        If a shape, dtype, device or option is wrong, or a size limit is passed.
    MemoryError
        If one problem, or the results, cannot fit in memory.
    """
    arguments = {
        "A": A, "f": f, "weights": weights, "group": group, "B": B, "g": g, "c": c, "h": h, "d": d,
        "constraints": constraints, "real": real, "method": method, "rtol": rtol, "atol": atol,
        "p": p, "max_iter": max_iter, "warm_start": warm_start, "rescue": rescue,
        "workers": workers, "progress": progress,
    }  # fmt: skip
    if is_dynamo_tracing():
        from ._torch_graph import solve_in_graph

        if (result := solve_in_graph(arguments)) is not None:
            return result
    return _solve_and_warn(arguments)


@where_the_arrays_are
def pabs(u: Any, p: int) -> tuple[Array, Array]:
    """The discretised modulus of u, and the index of the angle that attains it.

    The modulus is the largest of ``Re(u * exp(-2j * pi * k / p))`` for k = 0, ..., p - 1, where
    p is a power of two. A tie goes to the clockwise neighbour. The cost does not depend on p.
    """
    p, u = check_p(p), as_array("u", u)
    xp = compat.array_namespace(u)
    if not has_dtype(u, ("real floating", "complex floating")):
        u = xp.astype(u, xp.asarray(0.0).dtype)
    real, imag = (xp.real(u), xp.imag(u)) if is_complex(u) else (u, xp.zeros_like(u))
    parts = xp.stack([real, imag], axis=-1) + 0.0  # -0.0 becomes 0.0, so u = 0 has angle 0
    turns = xp.asarray([0, math.pi / 2], dtype=parts.dtype, device=compat.device(u))
    value, angle, _ = _pabs.pabs(xp, parts, p, float(xp.finfo(parts.dtype).eps), turns)
    return value, xp.astype(xp.where(xp.isnan(angle), 0.0, angle), xp.int32) % p
