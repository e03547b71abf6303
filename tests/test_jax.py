"""What only JAX does: compiling, tracing and lowering."""

import re
import subprocess
import sys

import numpy as np
import pytest
from judge import check_optimal
from marks import slow
from optional import optional
from workloads import planar

import chebsolve
from chebsolve._call import inputs, limits
from chebsolve._core.operands import Batch
from chebsolve._drivers.jax import compiled, untraced
from chebsolve._drivers.jax.engine import context_for
from chebsolve._examples import gaussian
from chebsolve._libraries import JAX
from chebsolve._solver.certificate.proof import measure_point
from chebsolve._solver.task import prepare_task

jax = optional("jax")
jnp = optional("jax.numpy")


@pytest.fixture
def problem(rng):
    return {"A": gaussian(rng, 40, 4), "f": gaussian(rng, 6, 40)}


def test_compiles_once_for_a_shape(problem, monkeypatch):
    traces, real_solve = [], compiled.prepare_task
    monkeypatch.setattr(compiled, "prepare_task", lambda *x: traces.append(1) or real_solve(*x))
    A, f = jnp.asarray(problem["A"].real[:37]), problem["f"].real[:, :37]
    for scale, options in [(1, {}), (2, {"rtol": 1e-9, "atol": 0}), (3, {"max_iter": 999})]:
        assert chebsolve.solve(A, scale * f, **options).success.all()
    assert len(traces) == 1


def test_jit_compiles_no_second_method_for_a_small_gain(rng):
    def program(method):
        error = jax.jit(lambda A, f: chebsolve.solve(A, f, method=method).error)
        return error.trace(A, f).jaxpr

    A, f = gaussian(rng, 128, 8), gaussian(rng, 16, 128)
    assert str(program("auto")) == str(program("simplex"))


def test_a_point_with_a_residual_that_is_not_a_number_is_never_accepted(rng):
    problem = {"A": jnp.asarray(rng.normal(size=(5000, 2))), "f": rng.normal(size=5000)}
    call = inputs.check_call(problem, False, None, None, None, None, None)[1]
    ctx = context_for(call.kind)
    task = prepare_task(ctx, Batch(ctx, call.operands, ()).all_lanes(), 1, None)

    def needed(residual):
        z = jnp.zeros((1, 2))
        return measure_point(
            ctx, task.problem, task.scales, call.tolerances, z, residual
        ).bound_needed

    residual = jnp.ones((1, 5000))
    assert needed(residual) <= 1
    assert needed(residual.at[0, 3].set(np.nan)) == np.inf


@pytest.mark.slow
def test_a_failed_factor_in_single_precision_loses_no_earlier_step():
    problem = planar(16)
    result = chebsolve.solve(**problem | {"A": jnp.asarray(problem["A"])})
    assert result.success
    assert result.iterations <= chebsolve.solve(**problem).iterations + 3


@pytest.fixture
def programs():
    """The name of each program that XLA compiles."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_nearby_shapes_share_their_programs(rng, programs):
    for count, rows in zip(rng.integers(300, 2500, 12), rng.integers(200, 251, 12), strict=True):
        problem = {"A": rng.normal(size=(rows, 3)), "f": rng.normal(size=(count, rows))}
        result = chebsolve.solve(**jax.device_put(problem))
        assert result.dual.shape == (count, rows + 3)
        last = jax.tree.map(np.asarray, result)[-2:]
        check_optimal({"A": problem["A"], "f": problem["f"][-2:]}, last)
    assert 1 <= sum("_first_pass" in name for name in programs) <= 3, programs
    # Up to three more are single operations, which an earlier test may or may not have compiled.
    assert len(programs) <= 6, programs


def test_padding_rows_change_no_proof_and_no_warm_start(rng):
    problem = {"A": rng.normal(size=(37, 3)), "f": rng.normal(size=(3, 37))}
    problem |= {"B": rng.normal(size=(17, 3)), "c": 0.2}
    problem["constraints"] = [chebsolve.LinearConstraint(rng.normal(size=(21, 3)), -0.1)]
    moved = problem | {"f": jnp.asarray(problem["f"]), "method": "simplex"}
    on_numpy = chebsolve.solve(**problem, method="simplex")
    assert on_numpy.dual[:, 37:].any()
    result = chebsolve.solve(**moved, warm_start=on_numpy)
    check_optimal(problem, result)
    assert not np.asarray(result.iterations).any()
    assert not chebsolve.solve(**problem, method="simplex", warm_start=on_numpy).iterations.any()
    np.testing.assert_array_equal(np.sort(result.basis[..., 0]), np.sort(on_numpy.basis[..., 0]))


@pytest.mark.slow
def test_a_front_end_compiles_its_solve_once_for_a_length(programs):
    for edge in (0.15, 0.2):
        delay = jnp.linspace(6, 10, 8)
        assert chebsolve.design_fir(
            24, [0, edge, edge + 0.08, 0.5], [1, 0], delay=delay
        ).success.all()
        assert sum("_first_pass" in name for name in programs) == 1


@pytest.mark.slow
def test_a_bank_of_filters_keeps_one_shape_through_its_rounds(monkeypatch):
    shapes, real_solve = [], untraced.solve_by_subprograms
    monkeypatch.setattr(
        untraced,
        "solve_by_subprograms",
        lambda x, live: shapes.append(x.kind.m) or real_solve(x, live),
    )
    delay = jnp.linspace(6, 10, 64)
    bank = chebsolve.design_fir(24, [0, 0.15, 0.23, 0.5], [1, 0], delay=delay, workers=1)
    assert bank.success.all()
    assert len(shapes) > len(set(shapes)) == 1


@pytest.mark.parametrize("method", ["simplex", *slow("interior")])
def test_inside_jit_and_vmap(problem, method):
    solve = jax.jit(jax.vmap(lambda f: chebsolve.solve(problem["A"], f, method=method)))
    result = solve(problem["f"])
    assert isinstance(result, chebsolve.Result)
    check_optimal(problem, result)
    problem["f"][0, 0] = np.nan  # gives no warning here, which would fail the test
    assert solve(problem["f"]).status.tolist() == [chebsolve.Status.INVALID_INPUT, 0, 0, 0, 0, 0]


def test_inside_jit_the_arrays_platform_counts_and_not_the_default(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem = {"A": jnp.ones((3, 1)), "f": np.ones(3)}
    kind = inputs.check_call(problem, False, None, None, None, None, None)[1].kind

    @jax.jit
    def marked():
        return compiled.dispatch_on_platform(
            lambda own: 700 + own.on_gpu, kind._replace(on_gpu=True)
        )

    for_cuda = jax.export.export(marked, platforms=["cuda"])().mlir_module()
    assert (kind.on_gpu, marked(), "<701>" in for_cuda) == (False, 700, True)


def test_the_front_ends_products_have_full_precision():
    """A GPU would otherwise multiply singles as TF32."""

    def designs(y):
        x = jnp.linspace(-1, 1, 30, dtype=y.dtype)
        fit = chebsolve.polyfit(x, y, 3, method="interior")
        taps = chebsolve.design_fir(9, [0, 0.1, 0.3, 0.5], y[:2], method="interior")
        array = chebsolve.design_array(y[:4], 0, 70 + 10 * x, method="interior")
        values = [fit(x), fit.monomial(), taps.error, taps.peak_gain, array.response(x).real]
        return sum(each.sum() for each in values)

    program = str(jax.make_jaxpr(jax.grad(designs))(jnp.ones(30, jnp.float32)))
    full = re.findall(r"precision=\(Precision.HIGHEST, Precision.HIGHEST\)", program)
    assert len(full) == program.count(" dot_general[") > 0


@pytest.mark.slow
def test_constants_inside_jit(problem):
    A, f = jnp.asarray(problem["A"].real), jnp.asarray(problem["f"].real)
    expected = chebsolve.solve(problem["A"].real, problem["f"].real).error
    np.testing.assert_allclose(jax.jit(lambda: chebsolve.solve(A, f).error)(), expected, rtol=1e-7)


@pytest.mark.slow
def test_a_result_is_carried_through_scan(problem):
    A, sweep = problem["A"].real, problem["f"].real[0] + 0.01 * problem["f"].imag

    def step(earlier, f):
        result = chebsolve.solve(A, f, warm_start=earlier)
        return result, result.error

    _, errors = jax.lax.scan(step, chebsolve.solve(A, sweep[0]), sweep)
    np.testing.assert_allclose(errors, chebsolve.solve(A, sweep).error, rtol=1e-7)


@pytest.mark.slow
def test_many_chunks_and_tiles(rng, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 3_000_000)
    problem = {"A": gaussian(rng, 50, 3), "f": gaussian(rng, 601, 50)}
    check_optimal(problem, chebsolve.solve(problem["A"], jnp.asarray(problem["f"])))


@pytest.mark.slow
def test_solves_side_by_side_do_not_deadlock():
    """On two cores, two programs inside jaxlib's batched LAPACK would wait for ever."""
    script = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np, chebsolve
jax.config.update("jax_enable_x64", True)
data = np.random.default_rng(0).normal(size=(256, 128, 34)).view(complex)
for _ in range(5):
    assert chebsolve.solve(jax.numpy.asarray(data[..., 1:]), data[..., 0], workers=2).success.all()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.slow
def test_default_single_precision_leaves_the_settings_alone():
    script = """
import jax, numpy as np, chebsolve
before = dict(jax.config.values)
u = np.exp(2j * np.pi * np.arange(64) / 64)
result = chebsolve.solve(jax.numpy.asarray(u[:, None] ** np.arange(4)), 1 / (u - 1.5), d=10)
assert result.z.dtype == np.complex64 and result.success
assert abs(result.error * 1.5**3 * 1.25 - 1) < 1e-3
assert dict(jax.config.values) == before
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_lowers_for_cuda_with_no_callback_and_full_precision(rng, dtype, monkeypatch):
    monkeypatch.setattr(JAX, "is_on_gpu", lambda *_: True)

    def solve(A, f):
        result = chebsolve.solve(A, f, B=A[:2], c=1, d=1)
        return result.z, result.status

    A, f = gaussian(rng, 40, 4).astype(dtype), gaussian(rng, 2048, 40).astype(dtype)
    text = jax.export.export(jax.jit(solve), platforms=["cuda"])(A, f).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls
    assert all(name.startswith("cu") for name in calls), calls
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", text.split("#loc")[0])
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_limits_and_regions_inside_jit():
    def designs(gain):
        knots = [0, 0.1, 0.2, 0.3, 0.5]
        cap, desired = [np.inf, np.inf, np.inf, 1e-4, np.inf], gain * np.array([1, 1, 0, 0, 0])
        found = [
            chebsolve.design_fir(15, [0, 0.1, 0.2, 0.5], desired, frequencies=knots, max_gain=cap),
            chebsolve.design_array(np.arange(8) / 2, 0, beamwidth=40, max_weight=0.16 * gain),
            chebsolve.approximate(lambda x: gain * x * x, (0, 1), [0, 2], monotone="increasing"),
        ]
        return [(x.success, x.error) for x in found]

    for (success, error), (_, expected) in zip(jax.jit(designs)(1.0), designs(1.0), strict=True):
        assert success
        assert error == pytest.approx(expected, rel=1e-3, abs=1e-14)


def test_without_the_rescue_jit_traces_one_method_once(problem):
    def error(rescue):
        return jax.jit(lambda x: chebsolve.solve(**x, method="interior", rescue=rescue).error)

    short, whole = (len(error(x).lower(problem).as_text().splitlines()) for x in (False, True))
    assert short < whole / 3
    expected = chebsolve.solve(**problem).error
    np.testing.assert_allclose(error(False)(problem), expected, rtol=2e-7)


def test_the_engine_solves_complex_hermitian_systems(rng):
    """The refinement has them, and either triangle of a real matrix would hide a wrong one."""
    root, right = gaussian(rng, 3, 9, 4), gaussian(rng, 3, 4)
    matrix = root.conj().mT @ root
    kind = inputs.check_call({"A": root, "f": root[..., 0]}, False, *[None] * 5)[1].kind
    x = context_for(kind).engine.solve_posdef(jnp.asarray(matrix), jnp.asarray(right))
    np.testing.assert_allclose(np.einsum("lij,lj->li", matrix, x), right, atol=1e-10)


@pytest.mark.parametrize("traced", [False, *slow(True)])
def test_the_caller_s_strict_settings_spoil_nothing(problem, traced):
    def error(f):
        return chebsolve.solve(A, f, workers=2).error

    A, f = jnp.asarray(problem["A"]), jnp.asarray(problem["f"])
    strict = {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise"}
    strict |= {"jax_debug_infs": not traced}
    before = {name: jax.config.values[name] for name in strict}
    try:
        for name, value in strict.items():  # for all threads
            jax.config.update(name, value)
        found = jax.jvp(jax.jit(error), (f,), (f,))[1] if traced else error(f)
        if traced:
            assert chebsolve.polyfit(f[0].real, f[1].real, 2).success
        assert jax.numpy_dtype_promotion.value == "strict"
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    # The error is in proportion to f, so it is its own derivative along f.
    np.testing.assert_allclose(found, chebsolve.solve(**problem).error, rtol=2e-7)
