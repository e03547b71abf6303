"""What is particular to CuPy, on the simulated runtime: `nox -s cupy`."""

import json
import pickle
import re
from fractions import Fraction
from functools import reduce
from pathlib import Path

import simulated_cuda  # isort: skip

import array_api_compat.cupy
import cupy
import dask.array as da
import numpy as np
import pytest
from judge import check_optimal, on_host
from marks import slow
from stress import EVERY_FAMILY, FOR_THE_SIMPLEX, run_one
from workloads import random_batch

import chebsolve
from chebsolve._call.inputs import check_call
from chebsolve._call.limits import gpu_chunk
from chebsolve._cli import main
from chebsolve._core.context import Context
from chebsolve._core.powers import power_of_two
from chebsolve._drivers import eager
from chebsolve._drivers.cupy import CUPY, CupyEngine
from chebsolve._libraries import to_host
from chebsolve._solver.certificate.accurate import accurate_residual

pytestmark = pytest.mark.own_session


def on_device(problem):
    return {k: cupy.asarray(x) if isinstance(x, np.ndarray) else x for k, x in problem.items()}


@pytest.fixture
def pool():
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    yield pool
    pool.set_limit(0)


@pytest.fixture
def chunks(monkeypatch):
    """The size of each chunk that is tried."""
    sizes, honest = [], eager.solve_chunk
    monkeypatch.setattr(eager, "solve_chunk", lambda *x: sizes.append(x[2]) or honest(*x))
    return sizes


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


def test_chunks_heed_the_pool_s_limit(pool, chunks):
    problem = random_batch(40, 64, 4)
    moved = on_device(problem)
    pool.set_limit(pool.used_bytes() + 3_000_000)
    check_optimal(problem, chebsolve.solve(**moved))
    assert (sum(chunks), len(chunks) > 1) == (40, True)


def test_running_out_of_device_memory_loses_nothing(pool, chunks, monkeypatch):
    """Another program has taken the memory that seemed free."""
    monkeypatch.setattr(eager, "_device_memory", lambda home: 1e10)
    problem = random_batch(64, 64, 4)
    moved = on_device(problem)
    pool.set_limit(pool.used_bytes() + 1_000_000)
    check_optimal(problem, chebsolve.solve(**moved))
    assert chunks[0] == 64 > chunks[-1]


def test_chunks_leave_room_for_the_workspace_of_eigh():
    call = check_call(on_device(random_batch(2, 3, 2)), False, None, None, None, None, None)[1]
    assert gpu_chunk(call, 4e9) * 1050 * 16 <= 1e9
    assert gpu_chunk(call, 1e15) * 1050 < 2**31


def test_a_broadcast_matrix_is_seen_as_shared(monkeypatch):
    copies, honest = [], eager.solve_chunk
    monkeypatch.setattr(eager, "solve_chunk", lambda *x: copies.append(len(x[1].A)) or honest(*x))
    problem = on_device(random_batch(5, 20, 2))
    assert chebsolve.solve(cupy.broadcast_to(problem["A"], (5, 20, 2)), problem["f"]).shape == (5,)
    assert copies == [1]


def test_dask_arrays_of_cupy_chunks():
    problem = random_batch(4, 20, 2)
    f = da.from_array(problem["f"], chunks=(2, 20)).map_blocks(cupy.asarray)
    error = to_host(chebsolve.solve(problem["A"], f).error)
    np.testing.assert_allclose(error, chebsolve.solve(**problem).error, rtol=1e-7)


def test_a_list_of_arrays_is_named_as_one():
    with pytest.raises(TypeError, match="f must be one array, but is a list of cupy arrays"):
        chebsolve.solve(cupy.ones((3, 1)), [cupy.ones(3), cupy.ones(3)])


def test_a_result_is_pickled():
    result = chebsolve.solve(**on_device(random_batch(2, 20, 2)))
    np.testing.assert_array_equal(on_host(pickle.loads(pickle.dumps(result)).z), result.z.get())


def test_the_demo(capsys):
    assert main(["demo", "--backend", "cupy"]) == 0
    assert re.search(r" 5 +0\.848662 +0\.848662", capsys.readouterr().out)


def test_the_bench_names_the_device(capsys, tmp_path):
    flags = ["--backend", "cupy", "--batch", "4", "-m", "20", "-n", "2", "--repeats", "1"]
    assert main(["bench", *flags, "--json", str(tmp_path / "b.json")]) == 0
    figures = json.loads((tmp_path / "b.json").read_text())
    assert (figures["confirmed"], figures["versions"]["cupy"]) == (4, cupy.__version__)
    assert "on simulated CUDA device" in capsys.readouterr().out


def test_missing_cuda_libraries_are_told_of_before_any_work(capsys, monkeypatch):
    def missing(*_):
        raise RuntimeError("libnvrtc.so: cannot open shared object file")

    monkeypatch.setattr(cupy, "ones", missing)
    assert main(["demo", "--backend", "cupy"]) == 2
    assert "'cupy-cuda13'" in capsys.readouterr().err


def test_cupy_has_every_function_that_the_source_names():
    source = "".join(x.read_text("utf-8") for x in Path(chebsolve.__file__).parent.rglob("*.py"))
    for name in set(re.findall(r"\bxp\.((?:linalg\.)?\w+)", source)):
        assert reduce(getattr, name.split("."), array_api_compat.cupy) is not None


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


def test_the_accurate_residual_has_nearly_twice_the_digits(rng):
    A, z = rng.normal(size=(40, 6)), rng.normal(size=6) * 2.0 ** rng.integers(-30, 30, 6)
    A /= abs(z)
    problem = on_device({"A": A, "f": A @ z})
    kind = check_call(problem, False, *[None] * 5)[1].kind
    ctx = Context(CUPY, problem["A"].device, CupyEngine(CUPY), kind)
    found = accurate_residual(ctx, problem["A"][None], cupy.asarray(z[None]), problem["f"])
    exactly = np.vectorize(Fraction)
    assert abs(found.get()[0] - (exactly(A) @ exactly(z) - exactly(A @ z))).max() < 1e-29


@pytest.mark.parametrize("precision", ["double", *slow("single")])
@pytest.mark.parametrize("seed", [0, *slow(2, 4)])
@pytest.mark.parametrize("family", EVERY_FAMILY, ids=lambda x: x.__name__)
def test_each_family_s_proofs_hold_under_cuda_s_errors(family, seed, precision):
    method = "simplex" if family in FOR_THE_SIMPLEX[::2] else "interior"
    there, here = (run_one((family, seed, precision, False, x, method)) for x in ("cupy", "numpy"))
    assert there[0] != "wrong"
    assert there[0] == here[0] or here[0] == "INACCURATE"


def test_a_gram_matrix_takes_no_copy(rng):
    matrix = rng.normal(size=(3, 50, 4))
    moved, before = cupy.asarray(matrix), simulated_cuda.counts()
    product = CupyEngine(CUPY).gram(moved)
    assert simulated_cuda.counts() - before == {"gemmStrided": 1}
    np.testing.assert_allclose(product.get(), matrix.mT @ matrix, atol=1e-13)
