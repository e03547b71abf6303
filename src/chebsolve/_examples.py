"""Example problems that the demo, the benchmarks and the tests share."""

from typing import Any

import numpy as np

from ._core.arrays import Array

# Tables I and III of Streit (1985): the optimal error with p = 1024, for n = 1 to 8.
# Table I is for complex z, and Table III for real z.
TABLE_I = (1.0, 0.973568, 0.951666, 0.905695, 0.848662, 0.848541, 0.827420, 0.825552)
TABLE_III = (1.0, 1.0, 1.0, 0.977278, 0.977278, 0.948679, 0.948679, 0.877424)


def paper_example(n: int) -> dict[str, Any]:
    """Return the arguments of `solve` for the example in section 2 of Streit's paper.

    It approximates 1, at 125 points on a circle and 160 on a square, by a polynomial of degree n
    with no constant term. Discs bound each coefficient, and the first two derivatives at 1. The
    paper prints d = 1/3 for the bound on the coefficients, but its tables were computed with 1/5.
    """
    circle = 1j * (2 + np.exp(2j * np.pi * np.arange(125) / 125))
    side = (1 + 1j) - np.arange(40) / 20
    square = -2j + np.concatenate([side * 1j**quarter for quarter in range(4)])
    power = np.arange(1, n + 1)
    return {
        "A": np.concatenate([circle, square])[:, None] ** power,
        "f": np.ones(285),
        "B": np.stack([power, power * (power - 1)]).astype(float),
        "c": 3 / 4,
        "d": 1 / 5,
    }


def paper_example_batch() -> dict[str, Any]:
    """Return the example for n = 1 to 8 as one batch, in which d = 0 fixes unused terms at 0."""
    return paper_example(8) | {"d": np.tri(8) / 5}


def gaussian(rng: np.random.Generator, *shape: int) -> Array:
    """Draw a complex array whose real and imaginary components are independent standard normal."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0]
