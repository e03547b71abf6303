"""Solve many generated problems, and count the wrong and the undecided: `nox -s stress`."""

import argparse
import dataclasses
import multiprocessing
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from backends import asarray_for
from families import FAMILIES, case_of
from judge import FIELDS, INFEASIBLE, OPTIMAL, check, check_witness, fields_of, written_out
from oracles import clarabel_answer

import chebsolve

DECIDED = {"double": 0.999, "single": 0.99}


def _feasible(problem, z):
    """A solver's point moved onto the constraints that it breaks by that solver's tolerance."""
    _, _, C, centre, radius = written_out(problem)
    held, z = radius == 0, z + np.longdouble(0)
    for _ in range(4):
        offset = C @ z - centre
        held |= abs(offset) > radius
        size = np.maximum(abs(offset[held]), 1e-300)
        excess = offset[held] * np.maximum(1 - radius[held] * (1 - 1e-9) / size, 0)
        rows = C[held]
        if not np.iscomplexobj(z):
            rows, excess = np.vstack([rows.real, rows.imag]), np.r_[excess.real, excess.imag]
        z = (
            z
            - np.linalg.lstsq(
                rows,
                excess.astype(np.result_type(rows, complex if np.iscomplexobj(excess) else float)),
            )[0]
        )
    return z


def is_singular(problem, eps):
    """Whether 100 rounding errors could change the rank of the rows that hold z.

    Rows and columns are first brought to equal size, so neither weights nor units count.
    """
    A, _, C, _, radius = written_out(problem)

    def nearly_deficient(rows):
        rows = rows[rows.any(axis=1)][:, rows.any(axis=0)]
        if problem.get("real"):
            rows = np.vstack([rows.real, rows.imag])
        for _ in range(8 if rows.size else 0):
            rows = rows / np.maximum(abs(rows).max(axis=1, keepdims=True), 1e-300)
            rows = rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
        values = np.linalg.svd(rows, compute_uv=False) if rows.size else [1]
        return values[-1] < 100 * eps * values[0]

    return nearly_deficient(A) or nearly_deficient(C[radius == 0])


def _quietly(**problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", chebsolve.UnsolvedWarning)
        return chebsolve.solve(**problem, workers=1)


def judge(case, result):
    """Assert that the result is proven and unrefuted; say if another solve came close to it."""
    r, posed = check(case.posed, result), case.posed
    expected, point = clarabel_answer(case.plain)
    witnesses = [] if point is None else [case.lift(_feasible(case.plain, point))]
    if r.error.dtype == np.float32:
        in_double = {k: x if k == "real" else x + np.float64(0) for k, x in posed.items()}
        witnesses.append(_quietly(**in_double).z)
    # Dropped directions are declared, and the proof is then of data in which they are dependent.
    declared = r.rank < len(r.z) and is_singular(posed, np.finfo(r.error.dtype).eps)
    best = min((check_witness(posed, result, z) for z in witnesses if not declared), default=np.inf)
    if np.isnan(expected * case.scale):
        return best <= 1.01 * r.error
    if r.status == INFEASIBLE or (r.status == OPTIMAL and np.isinf(expected)):
        assert (r.status == INFEASIBLE) == np.isinf(expected), f"Clarabel found {expected}"
    elif r.status == OPTIMAL:
        # Clarabel meets a constraint to 1e-9, which moves its error by the multiplier times that.
        pull = abs(r.dual[len(posed["f"]) :]) @ abs(written_out(posed)[2]).max(axis=1)
        room = 1e-6 * (1 + expected) + 1e-8 * pull * abs(r.z).max() / case.scale
        assert abs(r.error / case.scale - expected) <= room, f"Clarabel found {expected}"
    return True


def solve_case(case, seed, backend="numpy", **options):
    """Odd seeds are solved among copies of themselves, as batches take other code paths."""
    problem = case.posed | ({"f": np.tile(case.posed["f"], (64, 1))} if seed % 2 else {})
    asarray = asarray_for(backend)
    moved = {k: asarray(x) if isinstance(x, np.ndarray) else x for k, x in problem.items()}
    result = _quietly(**moved, **options)
    r = fields_of(result)
    last = -1 if seed % 2 else ()
    return dataclasses.replace(result, **{name: getattr(r, name)[last] for name in FIELDS})


def run_one(job):
    family, seed, precision, large, backend, options = job
    if backend == "jax":
        import jax

        jax.config.update("jax_enable_x64", precision == "double")
        jax.clear_caches()  # no two problems have one shape
    case = case_of(family, seed, precision == "single", large)
    result = solve_case(case, 0 if large else seed, backend, **options)
    name = f"{family.__name__} {seed} in {precision}"
    try:
        compared = judge(case, result)
    except AssertionError as error:
        print(f"WRONG {name}: {error}: {result}", flush=True)
        return ["wrong"]
    decided = result.status in (OPTIMAL, INFEASIBLE)
    if is_singular(case.posed, np.finfo(result.error.dtype).eps):
        return ["singular", "singular and decided" if decided else "singular and undecided"]
    if not decided:
        print(f"undecided {name}: {result}", flush=True)
    return [chebsolve.Status(result.status).name] + ["compared"] * int(compared)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000, help="problems in each precision")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--family", nargs="*", choices=[x.__name__ for x in FAMILIES])
    parser.add_argument("--precision", nargs="*", choices=DECIDED, default=list(DECIDED))
    parser.add_argument("--large", action="store_true", help="25 to 80 unknowns, each alone")
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--method", nargs="*", default=["simplex", "interior"])
    flags, failed = parser.parse_args(), False
    families = [x for x in FAMILIES if not flags.family or x.__name__ in flags.family]
    rounds = [divmod(k, len(families)) for k in range(flags.count)]
    for method, precision in product(flags.method, flags.precision):
        settings = (precision, flags.large, flags.backend, {"method": method})
        jobs = [(families[k], flags.first_seed + seed, *settings) for seed, k in rounds]
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            reports = pool.map(run_one, jobs, chunksize=1 + len(jobs) // 1000)
            tally = Counter(word for words in reports for word in words)
        decided = (tally["OPTIMAL"] + tally["INFEASIBLE"]) / max(len(jobs) - tally["singular"], 1)
        print(f"{len(jobs)} in {precision} by the {method} method: {dict(tally)}")
        print(
            f"  {tally['wrong']} wrong; {decided:.3%} of those not singular are decided", flush=True
        )
        failed |= tally["wrong"] > 0 or decided < DECIDED[precision]
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
