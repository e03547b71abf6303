"""Solve many generated problems, and count the wrong and the undecided: `nox -s stress`."""

import argparse
import dataclasses
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from families import FAMILIES, case_of
from judge import FIELDS, INFEASIBLE, OPTIMAL, check
from oracles import clarabel_error

import chebsolve


def judge(case, result):
    """Assert that the result is proven and agrees with Clarabel; say if Clarabel had a view."""
    r = check(case.posed, result)
    expected = clarabel_error(case.plain)
    if np.isnan(expected):
        return False
    if r.status == INFEASIBLE or (r.status == OPTIMAL and np.isinf(expected)):
        assert (r.status == INFEASIBLE) == np.isinf(expected), f"Clarabel found {expected}"
        return True
    # A constraint that is met to rtol can move the error by its multiplier times as much.
    room = (1e-6 + case.blur) * (1 + expected) + 1e-7 * _sensitivity(case.posed, r) / case.scale
    assert r.lower_bound / case.scale <= expected + room, f"Clarabel reached {expected}"
    if r.status == OPTIMAL:
        assert abs(r.error / case.scale - expected) <= room, f"Clarabel found {expected}"
    return True


def _sensitivity(problem, r):
    m, n = problem["A"].shape
    l = len(r.dual) - m - n
    radius = np.r_[np.broadcast_to(problem.get("c", 0), l), np.broadcast_to(problem.get("d", 0), n)]
    return abs(r.dual[m:]) @ np.where(np.isfinite(radius), radius, 0)


def solve_case(case, seed):
    """Odd seeds are solved among copies of themselves, as batches take other code paths."""
    problem = case.posed | ({"f": np.tile(case.posed["f"], (64, 1))} if seed % 2 else {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", chebsolve.UnsolvedWarning)
        result = chebsolve.solve(**problem, workers=1)
    if seed % 2:
        return dataclasses.replace(result, **{name: getattr(result, name)[-1] for name in FIELDS})
    return result


def run_one(job):
    family, seed = job
    case = case_of(family, seed)
    result = solve_case(case, seed)
    try:
        compared = judge(case, result)
    except AssertionError as error:
        print(f"WRONG {family.__name__} {seed}: {error}: {result}", flush=True)
        return ["wrong"]
    if result.status not in (OPTIMAL, INFEASIBLE):
        print(f"undecided {family.__name__} {seed}: {result}", flush=True)
    return [chebsolve.Status(result.status).name] + ["compared with Clarabel"] * compared


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--family", nargs="*", choices=[x.__name__ for x in FAMILIES])
    options = parser.parse_args()
    families = [x for x in FAMILIES if not options.family or x.__name__ in options.family]
    jobs = [
        (families[k % len(families)], options.first_seed + k // len(families))
        for k in range(options.count)
    ]
    with ProcessPoolExecutor() as pool:
        tally = Counter(word for words in pool.map(run_one, jobs, chunksize=20) for word in words)
    decided = (tally["OPTIMAL"] + tally["INFEASIBLE"]) / len(jobs)
    print(f"{len(jobs)} problems: {dict(tally)}; {tally['wrong']} wrong, {decided:.3%} decided")
    return int(tally["wrong"] > 0 or decided < 0.999)


if __name__ == "__main__":
    sys.exit(main())
