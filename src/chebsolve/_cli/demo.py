"""Reproduce Tables I and III of Streit's paper, then time a batch of random problems."""

import argparse

import numpy as np

from .._examples import TABLE_I, TABLE_III, gaussian, paper_orders
from .._libraries import to_host
from .._solve import solve
from .backends import add_backend_flag, backend, timed_solve, worst_gap
from .exit_codes import SOLVED, UNSOLVED

# The size of the timed batch.
_COUNT, _ROWS, _UNKNOWNS = 1024, 256, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_backend_flag(parser)


def run(options: argparse.Namespace) -> int:
    """Print the computed and the published tables, time a batch, and return the exit code."""
    with backend(options.backend) as move:
        first, third = (
            to_host(solve(**move(paper_orders()), p=1024, real=real, method="simplex").lower_bound)
            for real in (False, True)
        )
        print("Streit (1985), Algorithm 635: the optimal error with p = 1024 and d = 1/5\n")
        print("     Table I, complex z      Table III, real z")
        print(" n   computed  published     computed  published")
        for n, row in enumerate(zip(first, TABLE_I, third, TABLE_III, strict=True), start=1):
            print("{:2}   {:.6f}   {:.6f}     {:.6f}   {:.6f}".format(n, *row))

        rng = np.random.default_rng(0)
        batch = move({"A": gaussian(rng, _ROWS, _UNKNOWNS), "f": gaussian(rng, _COUNT, _ROWS)})
        timed_solve(batch)  # leaves compiling out of the timing
        result, seconds = timed_solve(batch)
        solved = int(to_host(result.success).sum())
        print(f"\n{_COUNT} complex problems of {_ROWS} x {_UNKNOWNS} on {options.backend}:")
        print(f"{solved} OPTIMAL, {_COUNT / seconds:,.0f} problems a second, ", end="")
        print(f"worst gap {worst_gap(result):.1e}")
    matches = np.allclose([first, third], [TABLE_I, TABLE_III], rtol=0, atol=1e-6)
    return SOLVED if matches and solved == _COUNT else UNSOLVED
