"""Input as people pass it: it works, or the error names the cause."""

from fractions import Fraction

import numpy as np
import pytest
from judge import check_optimal, fields_of, on_host
from optional import optional
from scipy import sparse

import chebsolve
from chebsolve._drivers import numpy as numpy_driver

strict = optional("array_api_strict")
jnp = optional("jax.numpy")
pd = optional("pandas")
BCOO = optional("jax.experimental.sparse", "BCOO")

# The best line through (0, 0), (1, 1), (2, 4), (3, 9) is 3x - 1, with error 1.
A = np.array([[1.0, 0], [1, 1], [1, 2], [1, 3]])
F = np.array([0.0, 1, 4, 9])


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


@pytest.mark.parametrize(
    "arguments",
    [
        {"A": A.tolist(), "f": tuple(F)},
        {"A": A.astype(np.uint8), "f": F.astype(int)},
        {"A": read_only(A), "f": read_only(F), "weights": read_only(np.ones(4))},
        {"A": np.asfortranarray(A[::-1]), "f": np.repeat(F, 2)[::-2]},
        {"A": A.astype(">f8")},
        {"d": 10**20},
        {"d": [10**400, 10**20]},
        lambda: {"A": pd.DataFrame({"one": [True] * 4, "x": A[:, 1]})},
        lambda: {"A": pd.DataFrame(A).convert_dtypes(), "f": pd.Series(F, dtype="Float64")},
        {"f": [Fraction(int(x)) for x in F]},
        {"A": A.astype(np.float32)},
        {"A": A.view(np.matrix)},
        {"A": np.ma.masked_invalid(A)},
        {"f": F + 0j},
        {"A": A + 0j, "real": True},
        {"weights": 1, "d": np.inf, "h": 5},
        {"weights": np.ones(4, bool), "d": [None, 10]},
        {"B": np.empty((0, 2)), "c": np.empty(0)},
        {"B": np.empty((0, 2)), "c": 1, "g": 0},
        {"B": [[1, 1]], "c": np.inf},
        {"p": np.int64(2), "max_iter": np.int32(50), "rtol": np.float32(1e-9)},
    ],
)
def test_forms_that_just_work(arguments):
    arguments = arguments() if callable(arguments) else arguments  # pandas may be missing
    result = chebsolve.solve(**{"A": A, "f": F} | arguments)
    assert result.error == pytest.approx(1, rel=1e-7)
    assert result.error.dtype == np.float64
    np.testing.assert_allclose(result.z, [-1, 3], atol=1e-6)


@pytest.mark.needs("pandas")
def test_a_missing_value_in_a_table_is_invalid():
    with pytest.warns(chebsolve.UnsolvedWarning, match="INVALID_INPUT"):
        chebsolve.solve(pd.DataFrame({"one": [True, pd.NA], "x": [1, 2]}).convert_dtypes(), [0, 1])


def test_scalars_and_lists_follow_single_precision():
    result = chebsolve.solve(A.astype(np.float32), F.tolist(), d=np.float64(10))
    assert result.z.dtype == np.float32


@pytest.mark.parametrize("shape", [(0,), (3, 0)])
def test_an_empty_batch(backend, shape):
    r = fields_of(backend.solve({"A": A, "f": np.empty((*shape, 4)), "d": 1}))
    assert (r.z.shape, r.status.shape, r.dual.shape) == ((*shape, 2), shape, (*shape, 6))


def test_inputs_are_not_written_to(backend):
    problem = {"A": A + 0j, "f": F + 0j, "weights": np.ones(4), "d": np.full(2, 2.0)}
    moved = backend.move({name: x.copy() for name, x in problem.items()})
    check_optimal(problem, chebsolve.solve(**moved))
    for name, x in moved.items():
        np.testing.assert_array_equal(on_host(x), problem[name])


def test_one_radius_a_problem():
    result = chebsolve.solve(A, F, d=[[0], [0], [10]])
    np.testing.assert_allclose(result.error, [9, 9, 1])


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"A": A.T}, ValueError, r"f must have shape \(\.\.\., 2\).*\(4,\).*pass A\.T"),
        ({"f": F[:, None]}, ValueError, r"\(4, 1\).*pass f\[\.\.\., 0\]"),
        ({"f": np.ones((4, 3))}, ValueError, r"pass f\.T"),
        ({"f": 1}, ValueError, "f must have shape"),
        ({"f": None}, TypeError, "f must hold real or complex numbers, but is NoneType"),
        ({"A": F}, ValueError, r"A\[:, None\]"),
        ({"A": np.empty((4, 0))}, ValueError, "m, n >= 1"),
        ({"A": [[1, 2], [3]]}, ValueError, "A must be rectangular"),
        ({"A": A.astype(str)}, TypeError, "A must hold real or complex numbers"),
        ({"A": sparse.csr_array(A)}, TypeError, r"A\.toarray\(\)"),
        ({"f": np.ma.masked_equal(F, 4)}, TypeError, "f is a masked array.*weight 0"),
        ({"f": [np.ma.masked_equal(F, 4)]}, TypeError, "f is a masked array"),
        ({"weights": np.ones((4, 1))}, ValueError, "weights .* is a column"),
        ({"weights": np.ones(3)}, ValueError, r"weights .* \(\.\.\., 4\).* \(3,\)"),
        ({"weights": F + 0j}, TypeError, "weights must be real"),
        ({"B": np.eye(2)}, ValueError, "B was given without c"),
        ({"c": 1}, ValueError, "c was given without B"),
        ({"g": 1}, ValueError, "g was given without B"),
        ({"h": 1}, ValueError, "h was given without d"),
        ({"B": np.ones((2, 3)), "c": 1}, ValueError, r"pass B\.T"),
        ({"B": [1, 1], "c": 1}, ValueError, r"B\[None, :\]"),
        ({"f": np.ones((3, 4)), "d": np.ones((5, 2))}, ValueError, r"f has \(3,\), d has \(5,\)"),
        ({"f": F + 0j, "p": 2}, ValueError, "only real data"),
        ({"p": 12}, ValueError, "power of two"),
        ({"p": 8.0}, TypeError, "p must be an integer"),
        ({"rtol": -1}, ValueError, "rtol must be at least 0"),
        ({"rtol": np.nan}, ValueError, "rtol"),
        ({"atol": "0"}, TypeError, "atol"),
        ({"max_iter": -1}, ValueError, "max_iter"),
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"real": "no"}, TypeError, "real must be True or False"),
    ],
)
def test_faults_of_the_call(arguments, error, words):
    with pytest.raises(error, match=words):
        chebsolve.solve(**{"A": A, "f": F} | arguments)


def test_a_sparse_array_of_jax_is_named():
    with pytest.raises(TypeError, match=r"A must be dense.*A\.todense\(\)"):
        chebsolve.solve(BCOO.fromdense(A), F)


def test_two_libraries_or_devices_are_refused():
    with pytest.raises(TypeError, match=r"A is from jax.* and f from array_api_strict"):
        chebsolve.solve(jnp.asarray(A), strict.asarray(F))
    with pytest.raises(ValueError, match="A and f must be on one device"):
        chebsolve.solve(strict.asarray(A), strict.asarray(F, device=strict.Device("device1")))


@pytest.mark.parametrize(
    ("batch", "m", "n", "error", "words"),
    [
        ((), 5, 10_001, ValueError, "10,001 unknowns .* limit is 10,000"),
        ((), 10**8 + 1, 2, ValueError, "rows in A and B"),
        ((2**16, 2**16), 5, 2, ValueError, "problems in the batch"),
        ((), 10**8, 10_000, MemoryError, "one problem of 100,000,000 rows"),
        ((10**9,), 10**5, 2, MemoryError, "the results of"),
    ],
)
def test_too_large_is_refused_at_once(batch, m, n, error, words):
    with pytest.raises(error, match=words):
        chebsolve.solve(np.broadcast_to(1.0, (m, n)), np.broadcast_to(1.0, (*batch, m)))


def test_the_memory_of_the_machine_counts(monkeypatch):
    monkeypatch.setattr(numpy_driver, "host_memory", lambda: 1e6)
    with pytest.raises(MemoryError, match="use fewer rows or single precision"):
        chebsolve.solve(np.ones((10_000, 10)), np.ones(10_000))
