"""Design to many specifications, and count the false claims: `nox -s stress_designs`."""

import argparse
import multiprocessing
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from batches import BATCHES, judge_batch
from combined import COMBINED, any_minimum_phase, case_of
from combined_judge import judge_case
from limited import LIMITED, judge_one
from oracles import clarabel_answer
from scipy.signal import find_peaks
from specifications import FAMILIES, panels, specification_of
from tables import TABLES, judge_table

import chebsolve

EVERY_FAMILY = [*FAMILIES, *LIMITED, *COMBINED, *BATCHES, *TABLES]
SLOW = 10  # seconds
SHARES = {panels: 10, any_minimum_phase: 4}  # their designs take that much longer, or more


def _highest_peaks(sizes, most=150):
    peaks = find_peaks(np.r_[-1, sizes, -1], distance=len(sizes) // 2000)[0] - 1
    return peaks[np.argsort(-sizes[peaks])[:most]]


def bracket_of_the_best(specification, misses, enough):
    """Clarabel corrects the design on ever more points of the dense grid.

    Its least error on those is a bound from below, and its error on all of them one from above.
    """
    scale, everywhere = abs(misses).max(), np.arange(len(misses))
    chosen, corrected = everywhere[:: len(misses) // 150], misses / scale
    low, high = 0, 1
    for _ in range(12):
        chosen = np.union1d(chosen, _highest_peaks(abs(corrected)))
        rows, real = specification.rows(chosen), specification.real
        factor = np.linalg.qr(np.vstack([rows.real, rows.imag]) if real else rows, "r")
        basis = np.linalg.inv(factor.real if real else factor)
        least, z = clarabel_answer({"A": rows @ basis, "f": -misses[chosen] / scale, "real": real})
        if z is None or (low := least) * scale >= enough:
            break
        moves = [specification.rows(k) @ (basis @ z) for k in np.array_split(everywhere, 200)]
        corrected = misses / scale + np.concatenate(moves)
        high = min(high, abs(corrected).max())
    return low * scale, high * scale


def judge(specification):
    """Assert that every claim is true; give the design, its warnings, and what was confirmed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design = specification.design()
    kinds, told = {x.category for x in caught}, " ".join(str(x.message) for x in caught)
    assert kinds <= {chebsolve.UnsolvedWarning, chebsolve.DesignWarning}, told
    assert bool(design.success) != (chebsolve.UnsolvedWarning in kinds)
    misses, floor = specification.misses(design), specification.round_off
    true, bound = abs(misses).max(), design.result.lower_bound
    figures = f"error {design.error:.7g}, true {true:.7g}, bound {bound:.7g}. {told}"
    assert true <= design.error * (1 + 1e-4) + floor, figures
    assert design.error <= true * (1 + 1e-3) + floor, figures
    assert not design.success or true <= 1.001 * bound + floor, figures
    if specification.rows is None or true < 1e4 * floor:
        return design, told, False
    enough = bound * (1 - 1e-4)
    low, high = bracket_of_the_best(specification, misses, enough)
    assert high >= enough, f"Clarabel reached {high:.7g}: {figures}"
    return design, told, low >= enough


def run_one(job):
    specification = specification_of(*job) if job[0] in FAMILIES else None
    name, start = f"{job[0].__name__} {job[1]}", time.perf_counter()
    try:
        if job[0] in COMBINED:
            design, told, confirmed = judge_case(case_of(*job))
        elif job[0] in TABLES:
            design, told, confirmed = judge_table(*job)
        elif job[0] in BATCHES:
            design, told, confirmed = judge_batch(*job)
        else:
            design, told, confirmed = judge(specification) if specification else judge_one(*job)
    except Exception as error:
        if str(error).startswith("No table was found"):  # a failure, which claims nothing
            print(f"unproven {name}: {error}", flush=True)
            return ["unproven"]
        print(f"WRONG {name}: {error!r}", flush=True)
        return ["wrong"]
    if (seconds := time.perf_counter() - start) > SLOW and job[0] is not panels:
        print(f"slow {name}: {seconds:.0f} s with its judge", flush=True)
    if design.lower_bound == np.inf:
        return ["infeasible"] + ["bound confirmed"] * bool(confirmed)
    if not design.success:
        print(f"unproven {name}: {told}", flush=True)
    unproven = (
        "unproven, as is allowed"
        if specification and not specification.must_succeed
        else "unproven"
    )
    return ["success" if design.success else unproven] + ["bound confirmed"] * bool(confirmed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="of each family but the slowest")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--family", nargs="*", choices=[x.__name__ for x in EVERY_FAMILY])
    flags, total = parser.parse_args(), Counter()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for family in (x for x in EVERY_FAMILY if not flags.family or x.__name__ in flags.family):
            count = flags.count // SHARES.get(family, 1)
            jobs = [(family, flags.first_seed + k) for k in range(count)]
            tally = Counter(word for words in pool.map(run_one, jobs) for word in words)
            print(f"{count} {family.__name__}: {dict(tally)}", flush=True)
            total += tally + Counter(designs=count)
    print(f"in all: {dict(total)}")
    return int(total["wrong"] > 0 or total["unproven"] > total["designs"] / 100)


if __name__ == "__main__":
    sys.exit(main())
