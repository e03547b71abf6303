import numpy as np
import pytest
from judge import on_host

from chebsolve import pabs
from chebsolve._examples import gaussian


@pytest.mark.parametrize("p", [2, 4, 8, 64, 1024])
def test_matches_the_definition(backend, rng, p):
    u = gaussian(rng, 7, 30)
    projections = (u[..., None] * np.exp(-2j * np.pi * np.arange(p) / p)).real
    value, angle = map(on_host, pabs(backend.asarray(u), p))
    np.testing.assert_allclose(value, projections.max(axis=-1), atol=1e-14)
    np.testing.assert_array_equal(angle, projections.argmax(axis=-1))


@pytest.mark.parametrize("p", [2, 4, 16, 1024])
def test_ties_go_clockwise(backend, p):
    midway = np.exp(2j * np.pi * (np.arange(p) + 0.5) / p)
    np.testing.assert_array_equal(on_host(pabs(backend.asarray(midway), p)[1]), np.arange(p))


def test_real_numbers_and_zero():
    value, angle = pabs([3, -2, 0, -0.0], 8)
    assert value.tolist() == [3, 2, 0, 0]
    assert angle.tolist() == [0, 4, 0, 0]


def test_the_largest_p_needs_no_table():
    value, angle = pabs(5j, 2**30)
    assert (value, angle) == (5, 2**28)


@pytest.mark.parametrize("p", [0, 1, 3, 1000, 2**31])
def test_p_must_be_a_power_of_two(p):
    with pytest.raises(ValueError, match=f"p must be .* but is {p}"):
        pabs(1j, p)
