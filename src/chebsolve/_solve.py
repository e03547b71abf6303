"""The public functions `solve` and `pabs`.

`solve` has `_call` check its arguments and choose a method, passes the checked call to the driver
of its array library in `_drivers`, and wraps the solution in a `Result`. The front ends and the
command line take the same path through `solve_quietly`.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np

from ._call.advice import WIDE_DISC_WARNING, has_too_wide_disc, remedies_for
from ._call.coerce import as_array
from ._call.inputs import check_call
from ._call.method import choose_method
from ._call.options import (
    ALL_CORES,
    MapFunction,
    Method,
    check_choice,
    check_flag,
    check_p,
    check_workers,
)
from ._call.progress import progress_bar
from ._core.arrays import Array, map_tree, scalar_if_0d
from ._core.operands import Call
from ._core.warning import warn_the_caller
from ._drivers.cores import core_count_for
from ._drivers.eager import solve_on_device
from ._drivers.numpy import solve_on_numpy
from ._libraries import (
    DASK,
    JAX,
    NUMPY,
    TORCH,
    Placement,
    has_dtype,
    is_complex,
    is_computed,
    library_of,
)
from ._libraries.settings import is_dynamo_tracing, on_input_device, with_safe_settings
from ._result import Result, count_statuses
from ._solver import pabs as _pabs
from ._solver.solution import Solution
from ._status import Status


class UnsolvedWarning(RuntimeWarning):
    """The warning that some problems of a call did not end with the status OPTIMAL."""


def _run_driver(
    placement: Placement, call: Call, workers: int | MapFunction, progress: bool
) -> Solution:
    """Pass a call, whose method has been chosen, to the driver of its array library."""
    if placement.library is NUMPY:
        with progress_bar(call, progress) as report:
            return solve_on_numpy(call, workers, report)
    if placement.library is DASK:
        from ._drivers.dask import solve_lazily

        return solve_lazily(call, partial(_run_driver, workers=workers, progress=False))
    assert not callable(workers)
    with placement.library.safe_settings(), progress_bar(call, progress) as report:
        if placement.library is JAX:
            from ._drivers.jax import solve_on_jax

            return solve_on_jax(call, core_count_for(workers), report)
        return solve_on_device(placement, call, core_count_for(workers), report)


def warn_of_failures(result: Result, get_remedies: Callable[[], Mapping[Status, str]]) -> None:
    """Issue one `UnsolvedWarning` that counts the problems of each status other than OPTIMAL.

    `get_remedies` returns a clause of advice for each status, and is called only if a problem has
    failed. Traced or lazy statuses cannot be read, so they give no warning.
    """
    status = result.status
    if not is_computed(status):
        return
    if not library_of(status).any(status):  # OPTIMAL is 0
        return
    counts, remedies = count_statuses(status), get_remedies()
    failures = {status: count for status, count in counts.items() if status != Status.OPTIMAL}
    details = "; ".join(f"{n} {status.name} ({remedies[status]})" for status, n in failures.items())
    summary = f"{sum(failures.values())} of {sum(counts.values())} problems did not succeed"
    warn_the_caller(f"{summary}: {details}.", UnsolvedWarning)


def _choose_method_safely(placement: Placement, call: Call, method: str) -> Call:
    """Choose the method, unaffected by the caller's settings of NumPy and of the array library."""
    with np.errstate(all="ignore"), placement.library.safe_settings():
        return choose_method(placement, call, method)


def first_method_name(problem: dict[str, Any], method: str) -> str:
    """Return "simplex" or "interior", whichever `solve` runs first on these arrays."""
    placement, call = check_call(problem, False, None, None, None, None, None)
    call = _choose_method_safely(placement, call, method)
    return "interior" if call.kind.interior_first else "simplex"


def _check_and_solve(
    *,
    real: bool = False,
    method: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    p: int | None = None,
    max_iter: int | None = None,
    warm_start: Result | None = None,
    rescue: bool = True,
    workers: int | MapFunction | None = None,
    progress: bool = False,
    **problem: Any,
) -> tuple[Placement, Call, Result]:
    """Check the arguments of `solve` and solve the batch, without issuing warnings.

    Return the array library and device, the checked call, and the result.
    """
    placement, call = check_call(problem, real, rtol, atol, p, max_iter, warm_start)
    call = call._replace(kind=call.kind._replace(rescue=check_flag("rescue", rescue)))
    method, progress = check_choice("method", method, Method), check_flag("progress", progress)
    # Dask does its own scheduling and progress reports, so by default each of its tasks uses one
    # core, and none shows a bar.
    workers = check_workers(workers) or (1 if placement.library is DASK else ALL_CORES)
    if callable(workers) and placement.library is not NUMPY:
        raise TypeError(
            "workers may be a map only for NumPy arrays, but these belong to another library. "
            "Pass a number of cores, or leave workers out."
        )
    # PyTorch's driver chooses the method itself, inside the operator that autograd sees.
    if placement.library is TORCH:
        from ._drivers.torch.autograd import solve_on_torch

        assert not callable(workers)
        solution = solve_on_torch(call, method, workers, progress)
    else:
        call = _choose_method_safely(placement, call, method)
        solution = _run_driver(placement, call, workers, progress)
    kind, arrays = call.kind, map_tree(scalar_if_0d, solution)._asdict()
    rows = tuple(rows for _, rows in kind.constraints)
    return placement, call, Result(**arrays, p=kind.p, _m=kind.m, _rows=rows)


def solve_quietly(**arguments: Any) -> Result:
    """Solve without warnings, for callers that report failures in their own way."""
    return _check_and_solve(**arguments)[2]


@on_input_device
def _solve_and_warn(arguments: dict[str, Any]) -> Result:
    """Solve, then warn of unsolved problems and of discs that are too wide for the precision."""
    placement, call, result = _check_and_solve(**arguments)
    given_centres = {name for name in "gh" if arguments[name] is not None}
    with placement.library.safe_settings():
        warn_of_failures(result, lambda: remedies_for(call))
        can_check_discs = given_centres and is_computed(result.z)
        if can_check_discs and has_too_wide_disc(call, result.z, given_centres, arguments["B"]):
            warn_the_caller(WIDE_DISC_WARNING, RuntimeWarning)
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
    workers: int | MapFunction | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``max(weights * abs(A @ z - f))`` subject to constraints on z.

    Leading axes are batch axes, and broadcast. Results come back in the array library, on the
    device and in the precision of the inputs. The inputs are never modified.

    Parameters
    ----------
    A, f
        The matrix and the target, with shapes (..., m, n) and (..., m). Nothing is conjugated.
        None for A stands for the identity. Time and memory then grow only in proportion to n, and
        as the square of the number of constraint rows. A, B and the matrix of a constraint may each
        be a `FourierMatrix`.
    weights
        Non-negative weights, as a scalar or with shape (..., m). A row of weight 0 is ignored,
        whatever it holds.
    group
        Split the rows into consecutive groups of this size. The error is then the largest 2-norm of
        a group's weighted residuals, so ``group=m`` gives least squares. `weights` and `dual` still
        have one entry for each row.
    B, g, c
        The general discs ``abs(B @ z - g) <= c``, with shapes (..., l, n), (..., l) and (..., l).
        g defaults to 0. A radius of 0 makes an equality, and a radius of inf sets no constraint.
    h, d
        The simple discs ``abs(z - h) <= d``, with shapes (..., n). h defaults to 0. A radius of 0
        fixes an unknown, and a radius of inf leaves it free. g, c, h and d may be scalars.
    constraints
        A `LinearConstraint` or a `NormConstraint`, or a sequence of them. SciPy's
        ``LinearConstraint`` and ``Bounds`` are also accepted.
    real
        Keep z real although the data are complex. If all data are real, z is always real.
    method
        "simplex" is Streit's method, which suits batches of small problems. "interior" is an
        interior-point method, which suits large or single problems. "auto" chooses by the shape and
        the array library. The simplex method accepts neither a `NormConstraint` nor `group`.
    rtol, atol
        Stop once the duality gap satisfies ``error - lower_bound <= rtol * error + atol``. `rtol`
        defaults to 1e-7 in double precision and 1e-3 in single, or with `p` to 1e-11 and 1e-5.
        `atol` defaults to each row's own round-off. Constraints always hold to round-off.
    p
        Solve the discretised problem of Streit's paper, in which each disc is replaced by a polygon
        with p sides. It must be a power of two, and at least 4 for complex data.
    max_iter
        The most pivots and interior-point steps for one problem, over all attempts together. The
        default is 2200, and 200 more for each real unknown. A complex unknown counts as two.
    warm_start
        An earlier result to start from, for data of the same shapes.
    rescue
        Whether to refine and retry the problems that the first attempt leaves undecided. False
        makes a program under `jit` far smaller. Undecided problems, which include most infeasible
        ones, are then INACCURATE, and their bounds are still valid.
    workers
        The most CPU cores to use, or -1 for all that this process may use. The default is -1,
        except that each Dask task uses one core. NumPy needs the `fast` extra to use several cores
        well. With NumPy, this may also be a map-like callable, such as
        ``multiprocessing.Pool().map``, which is given the chunks of the batch.
    progress
        Show a progress bar. This needs tqdm, and does nothing under `jit` or Dask.

    Returns
    -------
    Result
        The solutions, their errors and their lower bounds. Invalid numbers in one problem, such as
        NaN, raise no exception but set that problem's `status`. One `UnsolvedWarning` counts the
        problems that did not succeed.

    Raises
    ------
    ValueError, TypeError
        If a shape, dtype, device or option is wrong, or a size limit is exceeded.
    MemoryError
        If one problem, or the results, cannot fit in memory.
    """
    arguments = {
        "A": A, "f": f, "weights": weights, "group": group, "B": B, "g": g, "c": c, "h": h, "d": d,
        "constraints": constraints, "real": real, "method": method, "rtol": rtol, "atol": atol,
        "p": p, "max_iter": max_iter, "warm_start": warm_start, "rescue": rescue,
        "workers": workers, "progress": progress,
    }  # fmt: skip
    # Under `torch.compile`, the whole solve becomes one operator of the graph if it can.
    if is_dynamo_tracing():
        from ._torch_graph import solve_in_graph

        if (result := solve_in_graph(arguments)) is not None:
            return result
    return _solve_and_warn(arguments)


@with_safe_settings
def pabs(u: Any, p: int) -> tuple[Array, Array]:
    """Return the discretised modulus of u, and the index of the angle that attains it.

    The discretised modulus is the largest of ``Re(u * exp(-2j * pi * k / p))`` over k from 0 to
    p - 1, where p is a power of two. Both results have the shape of u. Of two angles that tie, the
    clockwise one is returned. The cost does not depend on p.
    """
    p, u = check_p(p), as_array("u", u)
    xp = compat.array_namespace(u)
    if not has_dtype(u, ("real floating", "complex floating")):
        u = xp.astype(u, xp.asarray(0.0).dtype)
    real, imag = (xp.real(u), xp.imag(u)) if is_complex(u) else (u, xp.zeros_like(u))
    components = xp.stack([real, imag], axis=-1) + 0.0  # -0.0 becomes 0.0, so u = 0 has angle 0
    quarter_turns = xp.asarray([0, math.pi / 2], dtype=components.dtype, device=compat.device(u))
    eps = float(xp.finfo(components.dtype).eps)
    value, angle, _ = _pabs.pabs(xp, components, p, eps, quarter_turns)
    return value, xp.astype(xp.where(xp.isnan(angle), 0.0, angle), xp.int32) % p
