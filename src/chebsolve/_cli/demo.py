"""Reproduce Tables I and III of Streit's paper, then time a batch of random problems."""

import argparse

import numpy as np

from .._examples import TABLE_I, TABLE_III, gaussian, paper_example_batch
from .._libraries import to_host
from .._solve import solve
from .backends import add_backend_flag, timed_solve, use_backend, worst_gap
from .exit_codes import SOLVED, UNSOLVED

# The size of the timed batch.
_BATCH_SIZE, _ROWS, _UNKNOWNS = 1024, 256, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_backend_flag(parser)


def run(options: argparse.Namespace) -> int:
    """Print the computed and the published tables, time a batch, and return the exit code."""
    with use_backend(options.backend) as to_backend:

        def compute_table(real: bool) -> np.ndarray:
            problems = to_backend(paper_example_batch())
            return to_host(solve(**problems, p=1024, real=real, method="simplex").lower_bound)

        table_i, table_iii = compute_table(real=False), compute_table(real=True)
        print("Streit (1985), Algorithm 635: the optimal error with p = 1024 and d = 1/5\n")
        print("     Table I, complex z      Table III, real z")
        print(" n   computed  published     computed  published")
        for n, row in enumerate(zip(table_i, TABLE_I, table_iii, TABLE_III, strict=True), start=1):
            print("{:2}   {:.6f}   {:.6f}     {:.6f}   {:.6f}".format(n, *row))

        rng = np.random.default_rng(0)
        A = gaussian(rng, _ROWS, _UNKNOWNS)
        f = gaussian(rng, _BATCH_SIZE, _ROWS)
        batch = to_backend({"A": A, "f": f})
        timed_solve(batch)  # leaves compiling out of the timing
        result, seconds = timed_solve(batch)
        solved_count = int(to_host(result.success).sum())
        print(f"\n{_BATCH_SIZE} complex problems of {_ROWS} x {_UNKNOWNS} on {options.backend}:")
        print(f"{solved_count} OPTIMAL, {_BATCH_SIZE / seconds:,.0f} problems a second, ", end="")
        print(f"worst gap {worst_gap(result):.1e}")
    tables_match = np.allclose([table_i, table_iii], [TABLE_I, TABLE_III], rtol=0, atol=1e-6)
    return SOLVED if tables_match and solved_count == _BATCH_SIZE else UNSOLVED
