"""`FourierMatrix`, against its dense form and against sums in higher precision."""

import pickle
import tracemalloc

import numpy as np
import pytest
from judge import check, check_optimal, on_host
from known import cn
from marks import slow
from optional import optional
from workloads import reserved_tones

import chebsolve
from chebsolve import FourierMatrix, LinearConstraint, NormConstraint, Status, solve
from chebsolve._call.inputs import check_call
from chebsolve._drivers.numpy import _context
from chebsolve._solver.matrices.fourier import Fourier, fourier_rows

da = optional("dask.array")
jax = optional("jax")

SIZE, N = 240, 36  # large enough to keep the structure


def entries_of(size, frequencies, dtype=complex):
    """By the definition, in extended precision where the platform has it."""
    steps = np.arange(size)[:, None] * np.asarray(frequencies)[..., None, :] % size
    return np.exp(8j * np.arctan(np.longdouble(1)) * steps / size).astype(dtype)


def dense(problem):
    def formed(x):
        if isinstance(x, list):
            return [type(each)(**dense(vars(each))) for each in x]
        return entries_of(x.size, x.frequencies) if isinstance(x, FourierMatrix) else x

    return {name: formed(x) for name, x in problem.items()}


def tones(rng, *batch, size=SIZE):
    return FourierMatrix(size, rng.random((*batch, size)).argsort()[..., :N] - size // 2)


def assert_as_dense(problem, result):
    found = check_optimal(dense(problem), result)
    rtol = 2e-7 if found.error.dtype == np.float64 else 2e-3
    np.testing.assert_allclose(found.error, solve(**dense(problem)).error, rtol=rtol)


@pytest.fixture
def never_formed(monkeypatch):
    monkeypatch.setattr(Fourier, "to_dense", lambda *_: pytest.fail("the matrix was formed"))


def test_a_small_known_problem(method):
    A, f = FourierMatrix(96, [-7, 1, 2, 30]), cn(np.random.default_rng(4), 96)
    assert solve(A, f, method=method).error == pytest.approx(2.65538197, rel=1e-7)


VARIANTS = {
    "plain": lambda rng: {},
    "own frequencies": lambda rng: {"A": tones(rng, 2, 1)},
    "a prime size": lambda rng: {"A": tones(rng, size=239), "f": cn(rng, 3, 239)},
    "single": lambda rng: {"f": cn(rng, 3, SIZE).astype("F")},
    "real f": lambda rng: {"f": rng.normal(size=SIZE)},
    "real z": lambda rng: {"real": True},
    "weights": lambda rng: {"weights": rng.uniform(0.5, 2, (3, SIZE)) * (rng.random(SIZE) > 0.1)},
    "pairs": lambda rng: {"group": 2},
    "least squares": lambda rng: {"group": SIZE},
    "discs": lambda rng: {"d": 0.05, "B": cn(rng, 2, N), "c": 0},
    "energy": lambda rng: {"constraints": [NormConstraint(None, 0.3)]},
    "tiny data": lambda rng: {"f": 1e-200 * cn(rng, 3, SIZE), "d": 5e-202},
    "as B": lambda rng: {"B": tones(rng), "g": 0.1 * cn(rng, SIZE), "c": 0.7},
    "half planes": lambda rng: {"constraints": [LinearConstraint(tones(rng), -0.4, 0.5)]},
    "balls": lambda rng: {"constraints": [NormConstraint(tones(rng), 0.9, group=3)]},
    "beside a dense A": lambda rng: {"A": 1e80 * cn(rng, SIZE, N), "B": tones(rng), "c": 4e-81},
    "beside the identity": lambda rng: {"A": None, "f": cn(rng, N), "B": tones(rng), "c": 8},
}


@pytest.mark.parametrize(
    "variant",
    [
        pytest.param(x, marks=pytest.mark.slow_on("jax", *["strict"] * (k > 3)))
        for k, x in enumerate(VARIANTS)
    ],
)
def test_it_is_the_dense_problem_with_every_option(backend, rng, never_formed, variant):
    problem = {"A": tones(rng), "f": cn(rng, 3, SIZE)} | VARIANTS[variant](rng)
    assert_as_dense(problem, backend.solve(problem))


@pytest.mark.parametrize("options", [{"method": "simplex"}, {"p": 8}, {"rtol": 1e-12}])
def test_the_simplex_polygons_and_a_tight_tolerance(rng, options):
    problem = {"A": tones(rng), "f": cn(rng, SIZE), "real": True} | options
    result = solve(**problem)
    assert result.success
    assert result.lower_bound == pytest.approx(solve(**dense(problem)).lower_bound, rel=2e-7)


def test_a_warm_start_saves_steps(rng, never_formed):
    problem = {"A": tones(rng), "f": cn(rng, 3, SIZE)}
    cold = solve(**problem)
    problem["f"] = problem["f"] + 1e-6 * cn(rng, 3, SIZE)
    assert_as_dense(problem, warm := solve(**problem, warm_start=cold))
    assert warm.iterations.sum() < cold.iterations.sum() / 2


def test_dask(rng):
    A, f = tones(rng, 4), cn(rng, 4, SIZE)
    lazy = solve(A, da.from_array(f, (2, SIZE)))
    np.testing.assert_allclose(lazy.error.compute(), solve(A.to_dense(), f).error, rtol=2e-7)


@pytest.mark.slow
def test_jit_takes_it_as_an_argument(rng):
    problem = {"A": tones(rng), "f": cn(rng, 2, SIZE)}
    assert_as_dense(problem, jax.jit(solve)(problem["A"], problem["f"]))


@pytest.mark.only_on("jax", "torch")
@pytest.mark.slow_on("jax")
def test_gradients_are_those_of_the_dense_problem(backend, rng):
    A, data = tones(rng), {"f": cn(rng, SIZE), "weights": rng.uniform(1, 2, SIZE)}

    def gradients(A):
        def loss(x):
            result = solve(A, **x)
            return result.error + result.z.real.sum()

        return backend.gradient(loss, backend.move(data))

    found, expected = gradients(A), gradients(A.to_dense())
    for name in data:
        np.testing.assert_allclose(on_host(found[name]), on_host(expected[name]), atol=1e-6)


@pytest.mark.parametrize("size", [SIZE, *slow(2**15)])
def test_repeated_frequencies_are_dependent_columns(rng, size):
    A, f = tones(rng, size=size), cn(rng, size)
    twice = FourierMatrix(size, np.r_[A.frequencies, A.frequencies[:2] + size])
    result = solve(twice, f)
    assert (result.status, result.rank) == (Status.OPTIMAL, N)
    assert result.error == pytest.approx(solve(A, f).error, rel=2e-7)


def test_an_exact_fit_and_a_conflict(rng):
    A = tones(rng)
    assert solve(A, A @ cn(rng, N)).success
    problem = {"A": A, "f": cn(rng, SIZE), "B": A, "g": 3 * cn(rng, SIZE), "c": 0.1}
    with pytest.warns(chebsolve.UnsolvedWarning):
        assert check(dense(problem), solve(**problem)).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("size", "n"), [(2**14, 64), pytest.param(2**17, 288, marks=pytest.mark.slow)]
)
def test_tone_reservation_takes_far_less_memory_than_its_matrix(size, n):
    problem = reserved_tones(size, n)
    solve([[1]], [1])  # a process's first solve makes a large allocation of its own
    tracemalloc.start()
    result = solve(**problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < 1000 * size


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("size", [4096, 3000, 4099])
def test_the_bound_on_an_fft_s_round_off_and_the_proof_hold_in_higher_precision(rng, size, dtype):
    if dtype == "complex128" and np.finfo(np.longdouble).eps > 1e-18:
        pytest.skip("this platform has no precision above double")
    A, f = tones(rng, size=size), cn(rng, size).astype(dtype)
    exact = entries_of(size, A.frequencies, np.clongdouble)
    ctx = _context(check_call({"A": A, "f": f}, False, *[None] * 5)[1].kind, 1, None)
    matrix, result = Fourier.from_array(ctx, A.frequencies[None, None], size), solve(A, f)
    spike, y = np.eye(1, size, 1234, dtype), result.dual[None, :size]
    for x in (spike, f[None], y):
        miss = abs(matrix.rmatvec(ctx, x) - x @ exact.conj())
        assert 0 < miss.max() < matrix.rmatvec_round_off(ctx, abs(x)).min()
    for z in (np.eye(1, N, 3, dtype), result.z[None]):
        miss = abs(matrix.matvec(ctx, z) - z @ exact.T)
        assert 0 < miss.max() < matrix.matvec_round_off(ctx, abs(z)).min()
    # The columns are orthogonal, so projecting y gives multipliers that balance exactly.
    y = y[0] - exact @ (y[0] @ exact.conj()) / size
    assert result.success
    assert result.lower_bound <= -np.vdot(y, f).real / abs(y).sum()
    rtol = 1e-7 if dtype == "complex128" else 1e-3
    assert abs(exact @ result.z - f).max() * (1 - rtol) <= result.lower_bound


def test_shape_products_and_entries(backend, rng):
    frequencies = rng.integers(-100, 100, (2, 5))
    A, entries = FourierMatrix(30, backend.asarray(frequencies)), entries_of(30, frequencies)
    assert A.shape == (2, 30, 5)
    dense = on_host(A.to_dense())
    np.testing.assert_allclose(dense, entries, atol=2 * np.finfo(dense.dtype).eps)
    for z in (cn(rng, 5), rng.normal(size=(5, 3)), cn(rng, 4, 2, 5, 1)):
        backend.check_device(found := A @ backend.asarray(z))
        np.testing.assert_allclose(on_host(found), entries @ z, atol=1e-13)


def test_entries_need_no_more_than_32_bit_integers():
    size, rows, frequencies = 2**20 - 3, np.array([2**20 - 4, 77777]), np.array([2**20 - 5, 3])
    found = fourier_rows(np, None, "D", size, rows.astype("i4"), frequencies.astype("i4"))
    expected = np.exp(2j * np.pi * (np.outer(rows, frequencies) % size) / size)
    np.testing.assert_allclose(found, expected, atol=2e-15)


@pytest.mark.parametrize(
    "frequencies",
    [[-1.0, 302.0], np.array([-1, 2], "i1"), np.array([299, 2], "u8"), [300 * 10**30 - 1, 2]],
)
def test_frequencies_of_any_integer_value(frequencies):
    A = pickle.loads(pickle.dumps(FourierMatrix(np.int64(300), frequencies)))
    assert list(A.frequencies) == [299, 2]


@pytest.mark.parametrize(
    ("size", "frequencies", "message"),
    [
        (8, [1, 2.5], "must be integers, but one is 2.5"),
        (8, [np.nan], "must be integers, but one is nan"),
        (8, [1j], "must be integers"),
        (8, [True, False], "not a mask"),
        (8, [], r"shape \(\.\.\., n\) with n >= 1"),
        (8, 3, r"shape \(\.\.\., n\)"),
        (8, [[1, 2], [3]], "rectangular"),
        (0, [1], "size must be"),
        (8.5, [1], "size must be"),
        (2**24 + 1, [1], "at most 16,777,216 rows"),
    ],
)
def test_bad_arguments(size, frequencies, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FourierMatrix(size, frequencies)


def test_misuse_in_a_call():
    A = FourierMatrix(8, [1, 2])
    with pytest.raises(ValueError, match=r"f must have shape \(\.\.\., 8\)"):
        solve(A, np.ones(9))
    with pytest.raises(TypeError, match="f must be an array, but is a FourierMatrix"):
        solve(A, A)
    with pytest.raises(ValueError, match=r"right operand of shape \(2,\)"):
        A @ np.ones(3)
    with pytest.raises(MemoryError):
        solve(FourierMatrix(2**24, range(9000)), np.zeros(2**24, "F"), method="simplex")
