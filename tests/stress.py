"""Solve many generated problems, and count the wrong and the undecided: `nox -s stress`."""

import argparse
import dataclasses
import multiprocessing
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count, groupby, islice, product

import numpy as np
from backends import asarray_for, with_arrays
from constrained_families import WITH_HALF_PLANES, WITH_NORMS
from everyday_families import EVERYDAY
from exact import residual
from families import FAMILIES, case_of, padded, twin_columns, twin_constraints
from grouped_families import WITH_GROUPS, WITH_IDENTITY
from judge import (
    FIELDS,
    INFEASIBLE,
    OPTIMAL,
    check,
    check_witness,
    constraints_of,
    fields_of,
    written_out,
)
from oracles import clarabel_answer

import chebsolve

KINDS = {"discs": FAMILIES, "planes": WITH_HALF_PLANES, "norms": WITH_NORMS}
KINDS |= {"groups": WITH_GROUPS, "identity": WITH_IDENTITY, "everyday": EVERYDAY}
EVERY_FAMILY = [family for families in KINDS.values() for family in families]
FOR_THE_SIMPLEX = [*FAMILIES, *WITH_HALF_PLANES]
DECIDED = {"double": 0.999, "single": 0.99}
EVERYDAY_DECIDED = {True: 0.9999, False: 0.98}  # with the rescue, and by the first pass alone


def _broken(each, z, remainder):
    """A constraint's rows as it presses on z, how far each is beyond it, and the equalities."""
    offset = residual(each.A, z, each.centre) + each.A @ remainder
    if each.lb is not None:
        rows = each.A if np.iscomplexobj(z) else each.A.real
        return rows, offset.real - np.clip(offset.real, each.lb, each.ub), each.lb == each.ub
    size = np.linalg.norm(offset)
    if each.ub == 0:
        return each.A, offset, np.full(len(offset), True)
    tangent = (offset.conj() @ each.A / (size or 1))[None]
    excess = np.maximum([size - each.ub * (1 - 1e-9)], 0)
    return tangent if np.iscomplexobj(z) else tangent.real, excess, np.zeros(1, bool)


def _feasible(problem, z):
    """A solver's point moved onto the constraints that it breaks by that solver's tolerance.

    It comes as a rounded point and a remainder, as a heavy row needs more digits than a double has.
    """
    _, _, C, centre, radius = written_out(problem)
    held, remainder, constraints = radius == 0, 0 * z, constraints_of(problem)
    touched = [False] * len(constraints)
    for _ in range(4):
        offset = residual(C, z, centre) + C @ remainder
        held |= abs(offset) > radius
        size = np.maximum(abs(offset[held]), 1e-300)
        excess = offset[held] * np.maximum(1 - radius[held] * (1 - 1e-9) / size, 0)
        rows = C[held]
        for k, each in enumerate(constraints):
            own, beyond, equal = _broken(each, z, remainder)
            touched[k] = touched[k] | (beyond != 0) | equal
            rows, excess = np.vstack([rows, own[touched[k]]]), np.r_[excess, beyond[touched[k]]]
        if not np.iscomplexobj(z):
            rows, excess = np.vstack([rows.real, rows.imag]), np.r_[excess.real, excess.imag]
        move = remainder - np.linalg.lstsq(rows, excess)[0]
        z, remainder = z + move, move - ((z + move) - z)
    return z, remainder


def _lifted(case, z, remainder):
    """`lift` may shift a point, and the remainder must not be shifted again."""
    return case.lift(z), case.lift(remainder) - case.lift(0 * z)


def _nearly_deficient(rows, real, eps):
    """Rows and columns are first brought to equal size, so neither weights nor units count."""
    rows = rows[rows.any(axis=1)][:, rows.any(axis=0)]
    if real:
        rows = np.vstack([rows.real, rows.imag])
    for _ in range(8 if rows.size else 0):
        rows = rows / np.maximum(abs(rows).max(axis=1, keepdims=True), 1e-300)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    values = np.linalg.svd(rows, compute_uv=False) if rows.size else [1]
    return values[-1] < 100 * eps * values[0]


def is_singular(problem, eps):
    """Whether 100 rounding errors could change the rank of the rows that hold z.

    Those are the rows of A, the equalities, and the discs if they outnumber the unknowns.
    """
    kept = np.broadcast_to(problem.get("weights", 1), np.shape(problem["f"])) > 0
    A, _, C, _, radius = written_out(problem | {"weights": kept * 1.0})
    discs = C[np.isfinite(radius)]
    equalities = [
        x.A[x.lb == x.ub if x.lb is not None else np.full(len(x.A), x.ub == 0)]
        for x in constraints_of(problem)
    ]
    groups = [A, np.vstack([C[radius == 0], *equalities])] + [discs] * int(
        len(discs) > discs.any(axis=0).sum()
    )
    return any(_nearly_deficient(rows, problem.get("real"), eps) for rows in groups)


def may_stay_undecided(family, case):
    """The twins are made to lie on both sides of the limit of the precision."""
    eps = np.finfo(np.result_type(case.posed["f" if case.posed["A"] is None else "A"], "f")).eps
    is_twin = getattr(family, "family", family) in (twin_columns, twin_constraints)
    return is_twin or is_singular(case.posed, eps)


def _quietly(**problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", chebsolve.UnsolvedWarning)
        warnings.filterwarnings("ignore", "a disc is so wide")
        return chebsolve.solve(**problem, workers=1)


def judge(case, result):
    """Assert that the result is proven and unrefuted; say if another solve came close to it."""
    r, posed = check(case.posed, result, **case.options), case.posed
    expected, point = clarabel_answer(case.plain)
    witnesses = [] if point is None else [_lifted(case, *_feasible(case.plain, point))]
    if r.error.dtype == np.float32:
        in_double = with_arrays(posed, lambda x: x + np.float64(0))
        witnesses.append([_quietly(**in_double).z])
    # Dropped directions are declared, and the proof is then of data in which they are dependent.
    declared = r.rank < len(r.z) and is_singular(posed, np.finfo(r.error.dtype).eps)
    best = min(
        (check_witness(posed, result, *z) for z in witnesses if not declared), default=np.inf
    )
    if np.isnan(expected * case.scale):
        return best <= 1.01 * r.error or (r.status == INFEASIBLE and np.isinf(expected))
    if r.status == INFEASIBLE or (r.status == OPTIMAL and np.isinf(expected)):
        assert (r.status == INFEASIBLE) == np.isinf(expected), f"Clarabel found {expected}"
    elif r.status == OPTIMAL:
        # Clarabel meets a constraint to 1e-9, which moves its error by the multiplier times that.
        rows = [written_out(posed | {"weights": 0})[2], *(x.A for x in constraints_of(posed))]
        rows = abs(np.vstack(rows)).max(axis=1)
        pull = abs(r.dual[len(posed["f"]) :]) @ rows
        room = 1e-6 * (1 + expected) + 1e-8 * (pull * abs(r.z).max()) / case.scale
        assert abs(r.error / case.scale - expected) <= room, f"Clarabel found {expected}"
    return True


def solve_case(case, seed, backend="numpy", **options):
    """Odd seeds are solved among copies of themselves, as batches take other code paths."""
    copies = 8 if backend == "jax" else 64 * (seed % 2)
    problem = case.posed | ({"f": np.tile(case.posed["f"], (copies, 1))} if copies else {})
    moved = with_arrays(problem, asarray_for(backend))
    result = _quietly(**moved, **case.options, **options)
    r, last = fields_of(result), -1 if copies else ()
    return dataclasses.replace(result, **{name: getattr(r, name)[last] for name in FIELDS})


def _case_for(family, seed, precision, large, backend, method):
    case = case_of(family, seed, precision == "single", large)
    return padded(case) if backend == "jax" else case


def run_one(job, rescue=True):
    family, seed, precision, large, backend, method = job
    if backend == "jax":
        import jax

        jax.config.update("jax_enable_x64", precision == "double")
    case = _case_for(*job)
    result = solve_case(case, 0 if large else seed, backend, method=method, rescue=rescue)
    name = f"{family.__name__} {seed} in {precision}"
    try:
        compared = judge(case, result)
    except AssertionError as error:
        print(f"WRONG {name}: {error}: {result}", flush=True)
        return ["wrong"]
    decided = result.status in (OPTIMAL, INFEASIBLE)
    if may_stay_undecided(family, case):
        return ["singular", "singular and decided" if decided else "singular and undecided"]
    if rescue and not decided:
        print(f"undecided {name}: {result}", flush=True)
    return [chebsolve.Status(result.status).name] + ["compared"] * int(compared)


def run_some(jobs, rescue):
    return Counter((job[0].__name__, word) for job in jobs for word in run_one(job, rescue))


def _share_decided(by_family, names):
    """Of the problems of these families that are not singular."""
    tried = sum(by_family[name, x.name] for name in names for x in chebsolve.Status)
    decided = sum(by_family[name, x] for name in names for x in ("OPTIMAL", "INFEASIBLE"))
    return decided / tried if tried else 1.0


def _groups(jobs, backend):
    """Under JAX, the problems that share a program go to one process."""

    def program(job):
        posed = _case_for(*job).posed
        return -len(posed), posed["A"].dtype.kind, posed["real"]

    if backend == "jax":
        return [list(group) for _, group in groupby(sorted(jobs, key=program), program)]
    return [jobs[k : k + 20] for k in range(0, len(jobs), 20)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000, help="problems in each precision")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--family", nargs="*", choices=[x.__name__ for x in EVERY_FAMILY])
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=list(KINDS))
    parser.add_argument("--precision", nargs="*", choices=DECIDED, default=list(DECIDED))
    parser.add_argument("--large", action="store_true", help="25 to 80 unknowns, each alone")
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--method", nargs="*", default=["simplex", "interior"])
    parser.add_argument("--no-rescue", dest="rescue", action="store_false", help="the first pass")
    flags, failed = parser.parse_args(), False
    if flags.large and flags.backend == "jax":
        parser.error("--large gives each problem a shape of its own, which JAX would compile")
    if flags.backend == "jax":  # as would the sizes of their constraints
        flags.kinds = ["discs"]
    chosen = [x for kind in flags.kinds for x in KINDS[kind]]
    chosen = [x for x in chosen if not flags.family or x.__name__ in flags.family]
    for method, precision in product(flags.method, flags.precision):
        families = [x for x in chosen if method != "simplex" or x in FOR_THE_SIMPLEX]
        if not families:
            continue
        settings = (precision, flags.large, flags.backend, method)
        jobs = ((x, seed, *settings) for seed in count(flags.first_seed) for x in families)
        fitting = (x for x in jobs if flags.backend != "jax" or _case_for(*x))
        jobs = list(islice(fitting, flags.count))
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            run = partial(run_some, rescue=flags.rescue)
            by_family = sum(pool.map(run, _groups(jobs, flags.backend)), Counter())
        tally = Counter(word for _, word in by_family.elements())
        decided = (tally["OPTIMAL"] + tally["INFEASIBLE"]) / max(len(jobs) - tally["singular"], 1)
        print(f"{len(jobs)} in {precision} by the {method} method: {dict(tally)}")
        print(
            f"  {tally['wrong']} wrong; {decided:.3%} of those not singular are decided", flush=True
        )
        if not flags.rescue:
            names = [x.__name__ for x in families]
            print("  " + ", ".join(f"{x} {_share_decided(by_family, [x]):.0%}" for x in names))
        everyday = [x.__name__ for x in families if x in EVERYDAY]
        if everyday:
            share = _share_decided(by_family, everyday)
            print(f"  {share:.3%} of the everyday problems are decided", flush=True)
            failed |= share < EVERYDAY_DECIDED[flags.rescue]
        failed |= tally["wrong"] > 0 or (flags.rescue and decided < DECIDED[precision])
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
