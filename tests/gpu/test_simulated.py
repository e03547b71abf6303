"""What only the simulated CUDA runtime can show of CuPy, such as its launches: `nox -s cupy`."""

import json

import simulated_cuda  # isort: skip

import cupy
import numpy as np
import pytest
from judge import check_optimal
from test_cupy import on_device
from workloads import random_batch

import chebsolve
from chebsolve._applications import parts
from chebsolve._cli import main
from chebsolve._core.powers import power_of_two
from chebsolve._drivers.cupy import CUPY, CupyEngine
from chebsolve._examples import gaussian
from chebsolve._solver.interior import path

pytestmark = pytest.mark.own_session


@pytest.mark.parametrize(
    ("shape", "discs", "most"),
    [((16, 256, 8), {}, 2800), ((16, 256, 8), {"d": 0.05}, 3700), ((2, 256, 32), {}, 2400)],
)
def test_launches_of_a_whole_solve(shape, discs, most):
    problem = random_batch(*shape) | discs
    moved, before = on_device(problem), simulated_cuda.counts()
    result = chebsolve.solve(**moved)
    made = simulated_cuda.counts() - before
    assert 1000 < made.total() <= most
    assert made["downloads"] <= 15 + result.iterations.max()
    check_optimal(problem, result)


def test_arrays_on_the_second_device_need_no_peer_access(tmp_path):
    x = np.linspace(-1, 1, 20)
    with cupy.cuda.Device(1):
        problem = on_device(random_batch(2, 20, 2) | {"d": 1})
        points, gains, line = map(cupy.asarray, (x, [1.0, 0], np.arange(6) / 2))
        ends = cupy.asarray([0.0, 1])
    before = simulated_cuda.variable("peer_accesses").value
    result, fit = chebsolve.solve(**problem), chebsolve.polyfit(points, np.exp(x), 2)
    design = chebsolve.design_fir(9, [0, 0.1, 0.3, 0.5], gains)
    array = chebsolve.design_array(line, 0, beamwidth=50)
    answers = [result.success, result[0].z, fit(x), fit.monomial(), design.peak_gain]
    answers += [array.sidelobe_db, array.response([10]), chebsolve.pabs(points, 4)[0]]
    answers += [chebsolve.approximate(cupy.exp, ends, 2).error]
    answers += [chebsolve.shortest_fir([0, 0.1, 0.3, 0.5], gains, 0.1).taps]
    result.save(tmp_path / "r.npz")
    assert "2 OPTIMAL" in repr(result)
    assert {x.device.id for x in answers} == {1}
    assert (simulated_cuda.variable("peer_accesses").value, cupy.cuda.Device().id) == (before, 0)
    with pytest.raises(ValueError, match=r"[Pp]eer access"):
        points + 1  # the simulation does catch it


def test_tf32_spoils_nothing(method):
    problem = {k: x.astype(np.complex64) for k, x in random_batch(4, 60, 5).items()}
    A, x = cupy.asarray(problem["A"]), np.linspace(-1, 1, 200, dtype=np.float32)
    before = cupy._core.get_compute_type(cupy.float32)
    cupy._core.set_compute_type(cupy.float32, cupy._core._routines_linalg.COMPUTE_TYPE_TF32)
    try:
        result = chebsolve.solve(A, problem["f"], method=method)
        fit = chebsolve.polyfit(cupy.asarray(x), np.exp(x), 3)
        values, square = fit(x).get(), (A @ A.T).get()
    finally:
        cupy._core.set_compute_type(cupy.float32, before)
    assert abs(square - problem["A"] @ problem["A"].T).max() > 1e-3  # emulated, and on again
    check_optimal(problem, result)
    assert abs(values - np.exp(x)).max() == pytest.approx(float(fit.error), rel=1e-3)
    assert float(fit.error) == pytest.approx(5.528e-3, rel=1e-3)


def test_the_bench_names_the_device(capsys, tmp_path):
    flags = ["--backend", "cupy", "--batch", "4", "-m", "20", "-n", "2", "--repeats", "1"]
    assert main(["bench", *flags, "--json", str(tmp_path / "b.json")]) == 0
    figures = json.loads((tmp_path / "b.json").read_text())
    assert (figures["confirmed"], figures["versions"]["cupy"]) == (4, cupy.__version__)
    assert "on simulated CUDA device" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("exp", (2, 1)), ("log", (1, 1)), ("log2", (1, 1)), ("log10", (2, 1)), ("sin", (2, 2)),
        ("cos", (2, 2)), ("arctan2", (3, 2)), ("hypot", (3, 2)), ("power", (4, 2)),
    ],
)  # fmt: skip
def test_elementary_functions_are_as_far_off_as_cuda_allows(rng, name, most):
    for dtype, units in zip((np.float32, np.float64), most, strict=True):
        x = rng.uniform(2, 3, (getattr(np, name).nin, 500)).astype(dtype)
        exact = getattr(np, name)(*x.astype(np.longdouble)).astype(dtype)
        off = abs(getattr(cupy, name)(*cupy.asarray(x)).get() - exact) / np.spacing(abs(exact))
        assert units <= np.percentile(off, 90) <= off.max() <= units + 2  # the host's own too


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_powers_of_two_are_exact_though_pow_is_not(dtype):
    exponents = np.arange(-1100, 1100)
    with np.errstate(all="ignore"):
        exact, given = np.ldexp(dtype(1), exponents), cupy.asarray(exponents, dtype)
    assert ((2.0**given).get() != exact).sum() > 100
    np.testing.assert_array_equal(power_of_two(CUPY, given, given.device).get(), exact)


def test_a_gram_matrix_takes_no_copy(rng):
    matrix = rng.normal(size=(3, 50, 4))
    moved, before = cupy.asarray(matrix), simulated_cuda.counts()
    product = CupyEngine(CUPY).gram(moved)
    assert simulated_cuda.counts() - before == {"gemmStrided": 1}
    np.testing.assert_allclose(product.get(), matrix.mT @ matrix, atol=1e-13)


def test_sixteen_times_the_filters_take_at_most_twice_the_launches(monkeypatch):
    def launches(count):
        delays, before = cupy.linspace(3, 5, count), simulated_cuda.counts()
        assert chebsolve.design_fir(13, [0, 0.15, 0.3, 0.5], [1, 0], delay=delays).success.all()
        return (simulated_cuda.counts() - before).total()

    # Parts of a size that suits NumPy would then hold about 14 filters.
    monkeypatch.setattr(parts, "_PART_BYTES", 400_000)
    few, many = launches(8), launches(128)
    assert many <= 2 * few
    monkeypatch.setattr(simulated_cuda.variable("memory_bytes"), "value", 1 << 30)
    assert launches(128) > 2 * few


@pytest.mark.slow
def test_linear_phase_filters_have_no_stragglers():
    def launches(count):
        weight, before = np.c_[np.ones(count), np.linspace(1, 10, count)], simulated_cuda.counts()
        design = chebsolve.design_fir(41, [0, 0.15, 0.2, 0.5], [1, 0], weight=cupy.asarray(weight))
        assert design.success.all()
        return (simulated_cuda.counts() - before).total()

    assert launches(1024) <= 2 * launches(64)


def test_the_interior_method_factorises_once_a_step(monkeypatch):
    problem, made, honest = on_device(random_batch(4, 60, 5) | {"d": 0.05}), [], path.step

    def counted(*arguments):
        before, new = simulated_cuda.counts(), honest(*arguments)
        made.append(simulated_cuda.counts() - before)
        return new

    monkeypatch.setattr(path, "step", counted)
    assert chebsolve.solve(**problem, method="interior").success.all()
    assert {(x["potrfBatched"], x["getrf"]) for x in made} == {(1, 0)}


def test_the_stand_ins_answer_cupy_s_own_calls(rng):
    """So they read their arguments as NVIDIA's routines do, and our calls of them are right too."""
    from cupyx.scipy.linalg import solve_triangular

    root, right = gaussian(rng, 2, 5, 5), gaussian(rng, 2, 5, 3)
    matrix = root @ root.conj().mT
    lower = cupy.linalg.cholesky(cupy.asarray(matrix))
    halfway = solve_triangular(lower, cupy.asarray(right), lower=True)
    found = solve_triangular(lower, halfway, trans="C", lower=True)
    np.testing.assert_allclose(matrix @ found.get(), right, atol=1e-11)
    large, right = rng.normal(size=(1, 260, 260)), rng.normal(size=(1, 260, 1))
    found = cupy.linalg.solve(cupy.asarray(large), cupy.asarray(right))
    np.testing.assert_allclose(large @ found.get(), right, atol=1e-9)


def test_reductions_go_through_cub_as_they_do_by_default(rng):
    x = rng.normal(size=(3, 3000))
    moved, before = cupy.asarray(x), simulated_cuda.counts()
    np.testing.assert_allclose(moved.sum(axis=1).get(), x.sum(axis=1))
    assert (simulated_cuda.counts() - before)["device_segmented_reduce"] == 1
    assert moved.argmax(axis=1).tolist() == x.argmax(axis=1).tolist()
    assert int(cupy.count_nonzero(moved > 0)) == np.count_nonzero(x > 0)
    assert any("cub::BlockReduce" in source for source in simulated_cuda.compiled_sources)
