"""Derivatives under JAX, against central differences of the NumPy solver."""

from importlib import import_module
from itertools import product

import numpy as np
import pytest
from differences import (
    DEGENERATE,
    STRUCTURED,
    central_difference,
    constrained_problem,
    like,
    solved,
    z_slope,
)
from optional import optional

import chebsolve
from chebsolve._call import limits
from chebsolve._examples import gaussian

jax = optional("jax")
jnp = optional("jax.numpy")

KINDS = ("complex", "real z", "real data")
CASES = [("complex", "simplex"), ("limits, complex", "interior")]
CASES += [
    pytest.param(*case, marks=pytest.mark.slow)
    for case in [
        *product(KINDS, ["simplex", "interior"]),
        *((f"{x}, {y}", "interior") for x, y in product(["limits", "groups"], KINDS)),
        ("identity, complex", "interior"),
    ]
    if case not in CASES
]


def outputs(problem, real, method):
    result = solved(problem, real=real, method=method, rtol=1e-11)
    return result.error, result.z, result.dual


@pytest.mark.parametrize(("kind", "method"), CASES)
def test_every_argument_in_forward_and_reverse_mode(rng, kind, method):
    problem = constrained_problem(rng, kind)

    def function(problem, method=method):
        return outputs(problem, "real z" in kind, method)

    dual = function(problem)[2]
    assert dual[:, 30:32].any()
    assert dual[:, 32:].any()
    primal = jax.tree.map(jnp.asarray, problem)
    mix = like(rng, function(problem)[1])

    def loss(error, z, _):
        return error.sum() + (z * mix).real.sum()

    gradient = jax.grad(lambda problem: loss(*function(problem)))(primal)
    for name in problem:
        direction = {k: like(rng, x) * (k == name) for k, x in problem.items()}
        expected = central_difference(lambda x: function(x, "simplex"), problem, direction)
        assert max(abs(x).max() for x in expected[:2]) > 1e-3, name
        for found, wanted in zip(
            jax.jvp(function, (primal,), (direction,))[1], expected, strict=True
        ):
            np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=2e-5, err_msg=name)
        slope = (gradient[name] * direction[name]).real.sum()
        assert slope == pytest.approx(loss(*expected), rel=1e-4, abs=1e-5)


@pytest.mark.slow
def test_vmap_of_grad_inside_jit_with_an_equality(rng):
    A, f = gaussian(rng, 25, 3), gaussian(rng, 4, 25)

    def loss(f):
        result = chebsolve.solve(A, f, B=np.ones((1, 3)), g=1, c=0, d=[np.inf, 0, np.inf])
        return result.error + result.z[..., 0].imag

    gradient, direction = jax.jit(jax.vmap(jax.grad(loss)))(f), gaussian(rng, 4, 25)
    expected = (loss(f + 1e-4 * direction) - loss(f - 1e-4 * direction)) / 2e-4
    np.testing.assert_allclose((gradient * direction).real.sum(axis=1), expected, atol=1e-3)


@pytest.mark.slow
def test_vmap_of_grad_inside_jit_over_the_limits(rng, method):
    A, f = gaussian(rng, 25, 3), 3 * gaussian(rng, 25)

    def loss(limit):
        constraints = [chebsolve.LinearConstraint(None, limit * np.array([-1, 0.5, 1]))]
        constraints += [chebsolve.NormConstraint(None, 2 * limit)] * (method == "interior")
        result = chebsolve.solve(A, f, constraints=constraints, method=method, rtol=1e-11)
        return result.error + result.z[0].imag

    limits = np.array([0.02, 0.05, 0.1])
    expected = [(loss(x + 1e-6) - loss(x - 1e-6)) / 2e-6 for x in limits]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(limits), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_degenerate_optimum_has_a_subgradient_and_an_exact_fit_a_derivative(rng):
    u = np.exp(2j * np.pi * np.arange(32) / 32)
    A, f = u[:, None] ** np.arange(4), np.stack([u**4, u**2])  # all rows tie; an exact fit

    def function(f):
        result = chebsolve.solve(A, f)
        return result.error, result.z

    (error, _), pull_back = jax.vjp(function, jnp.asarray(f))
    (gradient,) = pull_back((jnp.ones(2), jnp.zeros((2, 4), complex)))
    for step in gaussian(rng, 20, 2, 32) * 0.1:
        assert (function(f + step)[0] >= error + (gradient * step).real.sum(axis=1) - 1e-6).all()
    _, (_, z_move) = jax.jvp(function, (f,), (np.stack([u, u]),))
    np.testing.assert_allclose(z_move, [[0, 1, 0, 0]] * 2, atol=1e-5)


@pytest.mark.slow
def test_a_failed_problem_poisons_nothing(rng):
    A, f, d = rng.normal(size=(20, 2)), rng.normal(size=(3, 20)), np.ones((3, 2))

    def loss(A, f, g):
        result = chebsolve.solve(A, f, B=np.ones((1, 2)), g=g, c=1, d=d)
        return jnp.sum(result.error**2 + result.z[:, 0] ** 2)

    gradient = jax.jit(jax.grad(loss, argnums=(0, 1)))
    _, clean = gradient(A, f, np.zeros((3, 1)))
    f[1, 4] = np.nan
    shared, own = gradient(A, f, np.array([[0.0], [0], [50]]))
    np.testing.assert_allclose(own[0], clean[0], atol=1e-12)
    assert clean[0].any()
    assert not own[1:].any()
    assert np.isfinite(shared).all()


@pytest.mark.slow
def test_second_and_third_derivatives(rng):
    A, f, tilt, mix = (gaussian(rng, *shape) for shape in ((20, 2), (20,), (20, 2), (2,)))

    def loss(t):
        result = chebsolve.solve(A + t * tilt, f, rtol=1e-13, method="interior")
        return result.error + (result.z * mix).real.sum()

    first = jax.grad(loss)
    orders = jax.jit(lambda t: jnp.stack([first(t), *jax.jvp(jax.grad(first), (t,), (1.0,))]))
    expected = (orders(1e-5) - orders(-1e-5)) / 2e-5
    assert abs(expected).min() > 1e-2
    np.testing.assert_allclose(orders(0.0)[1:], expected[:2], rtol=1e-4)


def test_the_discretised_problem_says_that_it_has_no_gradient():
    with pytest.raises(NotImplementedError, match="leave out p"):
        jax.jit(jax.grad(lambda t: chebsolve.solve([[1], [1j]], t * jnp.ones(2), p=8).error))(1.0)


@pytest.mark.parametrize("spread", [1, 1e3, 1e6])
@pytest.mark.parametrize("bounds_follow", [True, False])
@pytest.mark.slow
def test_single_precision_agrees_with_double_whatever_the_columns(
    rng, spread, bounds_follow, method
):
    scale = np.geomspace(1, spread, 5)
    A, B = gaussian(rng, 32, 30, 5) * scale, gaussian(rng, 32, 3, 5) * scale**bounds_follow
    A, B, f = (x.astype(np.complex64) for x in (A, B, gaussian(rng, 32, 30)))
    direction, slopes = gaussian(rng, 32, 30), []
    for dtype in (np.complex64, np.complex128):

        def z_of(f, dtype=dtype):
            return (
                chebsolve.solve(A.astype(dtype), f, B=B.astype(dtype), c=0.1, method=method).z
                * scale
            )

        slopes.append(jax.jvp(z_of, (jnp.asarray(f, dtype),), (direction.astype(dtype),))[1])
    miss = np.linalg.norm(slopes[0] - slopes[1], axis=1) / np.linalg.norm(slopes[1], axis=1)
    assert miss.max() < 0.05


@pytest.mark.slow
def test_the_backward_pass_in_chunks(rng, monkeypatch):
    """The second batch has a shape of its own, so that it is traced anew."""
    A, f = gaussian(rng, 20, 2), gaussian(rng, 7, 20)
    gradient = jax.grad(lambda A, f: chebsolve.solve(A, f).z.real.sum(), (0, 1))
    whole = gradient(A, f)
    monkeypatch.setattr(limits, "CHUNK_BYTES", 100_000)
    driver = import_module("chebsolve._drivers.jax.derivatives")
    lanes, honest = [], driver.solve_kkt
    monkeypatch.setattr(driver, "solve_kkt", lambda *x: lanes.append(len(x[1].z)) or honest(*x))
    for found, expected in zip(gradient(A, f[None]), whole, strict=True):
        np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-8)
    assert 1 < max(lanes) < 7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["identity, discs", "Fourier", "repeated rows"])
def test_structured_and_degenerate_problems(rng, name):
    problem, moved, observed = (STRUCTURED | DEGENERATE)[name](rng)
    direction, mix = moved(rng), like(rng, observed(chebsolve.solve(**problem).z))

    def loss(t):
        changed = {k: problem[k] + t * x for k, x in direction.items()}
        result = chebsolve.solve(**problem | changed, rescue=False)
        return result.error.sum() + (observed(result.z) * mix).real.sum()

    expected = z_slope(problem, direction, observed, mix)
    assert jax.jit(jax.grad(loss))(0.0) == pytest.approx(expected, rel=1e-4)


def test_the_gradient_of_the_error_solves_nothing(rng):
    A, f = gaussian(rng, 20, 2), gaussian(rng, 20)

    def factorisations(function):
        return jax.jit(function).lower(f).as_text().count("custom_call")

    def error(f):
        return chebsolve.solve(A, f, rescue=False, method="interior").error

    assert factorisations(jax.grad(error)) == factorisations(error) > 0


def test_a_symbolic_batch_size_is_refused():
    f = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float)
    with pytest.raises(ValueError, match=r"f has the symbolic shape.*must be fixed"):
        jax.export.export(jax.jit(lambda f: chebsolve.solve(np.ones((3, 1)), f).z))(f)
