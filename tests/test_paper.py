"""The example of Streit (1985), section 2, with d = 1/5."""

import numpy as np
import pytest
from judge import check_optimal, fields_of
from optional import optional

import chebsolve
from chebsolve._examples import paper_example, paper_example_batch

jax = optional("jax")

TABLE_I = [1, 0.973568, 0.951666, 0.905695, 0.848662, 0.848541, 0.827420, 0.825552]
TABLE_III = [1, 1, 1, 0.977278, 0.977278, 0.948679, 0.948679, 0.877424]
TABLE_II = {
    4: [0.087000j, -0.195483, 0.026738j, -0.014866],
    8: [
        0.040618 + 0.055840j, -0.199848 - 0.007808j, 0.020761 + 0.073041j, -0.020794 - 0.006209j,
        0.003313 + 0.014802j, 0.001217 - 0.001490j, 0.000184 + 0.000917j, 0.000186 - 0.000105j,
    ],
}  # fmt: skip
TABLE_IV = {
    4: [0, -0.105599, 0, -0.011453],
    6: [0, -0.155179, 0, -0.025029, 0, -0.001251],
    8: [0.073535, -0.193224, 0.051395, -0.051975, 0.008079, -0.006946, 0.000462, -0.000372],
}


def assert_tables(lower, z, n, real):
    assert lower == pytest.approx((TABLE_III if real else TABLE_I)[n - 1], abs=1e-6)
    published = (TABLE_IV if real else TABLE_II).get(n)
    if published:
        flat_optimum = n == 8 and not real
        np.testing.assert_allclose(z[:n], published, rtol=0, atol=1e-4 if flat_optimum else 1e-5)
    if real and n == 2:
        assert abs(z[1]) <= np.tan(np.pi / 1024) / 2 + 1e-9


def assert_all_orders(result, real):
    r = fields_of(result)
    assert (r.status == chebsolve.Status.OPTIMAL).all()
    for n in range(1, 9):
        assert_tables(r.lower_bound[n - 1], r.z[n - 1], n, real)
        assert not r.z[n - 1, n:].any()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("n", range(1, 9))
def test_tables_one_order_at_a_time(n, real):
    result = chebsolve.solve(**paper_example(n), p=1024, real=real)
    assert result.success
    assert_tables(result.lower_bound, result.z, n, real)
    assert result.basis.shape == ((n if real else 2 * n) + 1, 2)
    # Theorem 2.
    assert result.lower_bound <= result.error <= result.lower_bound / np.cos(np.pi / 1024) + 1e-10


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.slow_on("jax", "strict")
def test_tables_as_one_batch(backend, real):
    assert_all_orders(backend.solve(paper_example_batch(), p=1024, real=real), real)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.slow
def test_tables_under_jit(real):
    solve = jax.jit(lambda problem: chebsolve.solve(**problem, p=1024, real=real))
    assert_all_orders(solve(paper_example_batch()), real)


@pytest.mark.parametrize(
    ("real", "expected"), [(False, [0.8486640, 0.8255542]), (True, [0.9772822, 0.8774250])]
)
@pytest.mark.slow_on("jax")
def test_without_p(backend, real, expected):
    r = check_optimal(paper_example_batch(), backend.solve(paper_example_batch(), real=real))
    np.testing.assert_allclose(r.error[[4, 7]], expected, atol=2e-7)


def test_the_printed_bound_of_one_third_misses_table_i():
    result = chebsolve.solve(**paper_example(5) | {"d": 1 / 3}, p=1024)
    assert result.lower_bound == pytest.approx(0.846769, abs=1e-6)


def test_pairings_show_the_active_discs_and_adjacent_angles():
    result = chebsolve.solve(**paper_example(8), p=1024)
    table = result.pairings()
    assert sum(len(entry.angles) for entry in table) == 17
    assert [(x.group, x.row) for x in table if x.group != "A"] == [("B", 1), ("z", 1)]
    pairs = [entry.angles for entry in table if len(entry.angles) == 2]
    assert pairs
    assert all((second - first) % 1024 == 1 for first, second in pairs)
    assert "z[1]" in str(table)


def test_basis_names_the_active_rows_after_newton(rng):
    A, f = rng.normal(size=(60, 5)) + 1j * rng.normal(size=(60, 5)), rng.normal(size=60)
    result = chebsolve.solve(A, f)
    row, angle = result.basis.T
    residual = (A @ result.z - f)[row] / result.error
    np.testing.assert_allclose(residual, np.exp(2j * np.pi * angle / result.p), atol=1e-3)
