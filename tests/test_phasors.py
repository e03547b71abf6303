"""The table of exp(1j * x)."""

import numpy as np

from chebsolve._libraries.phasors import cis


def test_it_is_within_the_round_off_of_its_angle(rng):
    angles = rng.normal(size=(3, 7000)) * 10 ** rng.uniform(-8, 4, 7000)
    miss = abs(cis(angles) - (np.cos(angles) + 1j * np.sin(angles)))
    assert (miss <= 2.0**-52 * (4 + 2 * abs(angles))).all()


def test_nan_stays_in_its_place():
    angles = np.r_[np.nan, np.zeros(2000)]
    np.testing.assert_array_equal(cis(angles), np.r_[np.nan, np.ones(2000)])
