"""What is particular to PyTorch: `nox -s torch`."""

import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from backends import as_tf32
from differences import central_difference, constrained_problem, like, solved
from judge import check_optimal
from torch.utils._python_dispatch import TorchDispatchMode
from workloads import random_batch

import chebsolve
from chebsolve._cli import main
from chebsolve._drivers.torch import engine, operators
from chebsolve._examples import gaussian
from chebsolve._libraries import TORCH, to_host
from chebsolve._solver.interior import path

pytestmark = pytest.mark.own_session

HAS_NEW_SWITCHES = hasattr(torch.backends, "fp32_precision")  # from 2.9


def tracked(problem, asarray=torch.tensor):
    return {name: asarray(x).requires_grad_() for name, x in problem.items()}


@pytest.mark.parametrize("kind", ["complex", "real z", "real data"])
@pytest.mark.parametrize("held_by", ["simplex", "interior", "limits", "groups", "identity"])
def test_gradients_in_every_argument(backend, rng, kind, held_by):
    problem = constrained_problem(rng, f"{held_by}, {kind}")
    options = {"real": kind == "real z", "method": held_by}
    mix = like(rng, solved(problem, **options).z)

    def loss(problem, mix=mix, **more):
        result = solved(problem, **options, **more)
        return [result.error.sum() + (result.z * mix).real.sum()]

    tensors = tracked(problem, backend.asarray)
    loss(tensors, backend.asarray(mix))[0].backward()
    backend.check_device(*(x.grad for x in tensors.values()))
    for name, x in tensors.items():
        direction = {k: like(rng, value) * (k == name) for k, value in problem.items()}
        (expected,) = central_difference(lambda x: loss(x, rtol=1e-11), problem, direction)
        slope = np.vdot(to_host(x.grad), direction[name]).real
        assert slope == pytest.approx(expected, rel=1e-4, abs=1e-5), name


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # PyTorch's own call
def test_forward_mode(rng):
    A, f, direction = rng.normal(size=(20, 2)), *rng.normal(size=(2, 20))
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(torch.tensor(f), torch.tensor(direction))
        slope = torch.autograd.forward_ad.unpack_dual(chebsolve.solve(A, dual).error).tangent
    assert slope == pytest.approx(-chebsolve.solve(A, f).dual[:20] @ direction)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
@pytest.mark.parametrize("modes", ["rr", "fr", "rf", "ff", "rrr"])
def test_higher_derivatives(backend, rng, modes):
    A, f, mix = gaussian(rng, 20, 2), gaussian(rng, 20), gaussian(rng, 2)
    A, mix, tilt = map(backend.asarray, (A, mix, gaussian(rng, 20, 2)))

    def loss(t):
        result = chebsolve.solve(A + t * tilt, f, rtol=1e-13)
        return result.error + (result.z * mix).real.sum()

    zero, step = backend.asarray(0.0), 1e-5
    for mode in modes:
        expected = (loss(zero + step) - loss(zero - step)) / (2 * step)
        loss = {"r": torch.func.jacrev, "f": torch.func.jacfwd}[mode](loss)
        assert abs(expected) > 1e-2
        assert float(loss(zero)) == pytest.approx(float(expected), rel=1e-4)


def test_backward_twice():
    """The best constant for (t, 1j) is half their distance, sqrt(t**2 + 1) / 2."""
    t = torch.ones((), dtype=torch.float64, requires_grad=True)
    error = chebsolve.solve(
        torch.ones(2, 1, dtype=t.dtype), torch.stack([t + 0j, 1j + 0 * t])
    ).error
    (slope,) = torch.autograd.grad(error, t, create_graph=True)
    assert float(torch.autograd.grad(slope, t)[0]) == pytest.approx(2**-2.5)


@pytest.mark.filterwarnings("ignore:`torch.jit.* is deprecated")
def test_what_cannot_be_transformed_is_refused():
    A, f = torch.ones(3, 1), torch.tensor([[0.0, 1, 5], [0, 1, 3]])
    with pytest.raises(NotImplementedError, match=r"torch\.vmap.*whole batch"):
        torch.vmap(lambda y: chebsolve.polyfit(torch.arange(3.0), y, 1).error)(f)
    with pytest.raises(NotImplementedError, match=r"torch\.jit\.trace"):
        torch.jit.trace(lambda f: chebsolve.solve(A, f).error, f)
    with pytest.raises(NotImplementedError, match="leave out p"):
        torch.func.grad(lambda f: chebsolve.solve(A, 1j * f, p=8).error)(f[0])


def test_a_device_that_lacks_the_operations_is_named():
    with pytest.raises(NotImplementedError, match=r"meta device.*\.cpu\(\)"):
        chebsolve.solve(torch.ones(3, 1, device="meta"), torch.ones(3, device="meta"))


def test_what_shapes_the_domain_has_no_gradient_and_says_so():
    edges = torch.tensor([0, 0.1, 0.3, 0.5], dtype=torch.float64, requires_grad=True)
    for name, call in {
        "bands": lambda: chebsolve.design_fir(11, edges, [1, 0]),
        "domain": lambda: chebsolve.approximate(torch.exp, edges[:2], 2),
        "look": lambda: chebsolve.design_array(np.arange(6) / 2, edges[1], beamwidth=50),
    }.items():
        with pytest.raises(TypeError, match=f"{name} must be a constant"):
            call()


def test_a_failed_problem_poisons_nothing(backend, rng):
    problem = {"A": rng.normal(size=(20, 2)), "f": rng.normal(size=(2, 20))}
    problem["f"][1, 3] = np.nan
    tensors = tracked(problem, backend.asarray)
    with pytest.warns(chebsolve.UnsolvedWarning):
        result = chebsolve.solve(**tensors)
    (result.error + result.z[:, 0])[result.success].sum().backward()
    assert tensors["A"].grad.isfinite().all()
    assert [bool(row.any()) for row in tensors["f"].grad] == [True, False]


def test_the_discretised_problem_solves_but_says_that_it_has_no_gradient():
    f = torch.ones(2, dtype=torch.float64, requires_grad=True)
    result = chebsolve.solve([[1], [1j]], f, p=8)
    assert result.error.item() == pytest.approx(0.5**0.5, rel=0.09)
    with pytest.raises(NotImplementedError, match="leave out p"):
        (result.error + f.sum()).backward()


def test_the_iterations_are_not_recorded():
    saved = []
    for method in ("simplex", "interior"):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, sizes=sizes: sizes.append(x.nbytes) or x, lambda x: x
        ):
            chebsolve.solve(**tracked(random_batch(8, 256, 8)), method=method)
        saved.append(sum(sizes))
    assert 0 < saved[0] == saved[1] < 2e6


def test_a_front_end_is_differentiable(backend):
    positions, sidelobes = np.arange(8) * 0.5 + 0.05 * np.sin(np.arange(8)), np.r_[-90:-19, 20:91]
    tensor, direction = backend.asarray(positions).requires_grad_(), np.cos(np.arange(8) ** 2)
    chebsolve.design_array(tensor, 0, sidelobes).error.backward()
    ends = [
        chebsolve.design_array(positions + t * direction, 0, sidelobes, rtol=1e-11)
        for t in (1e-6, -1e-6)
    ]
    assert to_host(tensor.grad) @ direction == pytest.approx(
        (ends[0].error - ends[1].error) / 2e-6, rel=1e-3
    )


def test_autocast_spoils_nothing(method):
    problem = {k: x.real.astype(np.float32) for k, x in random_batch(4, 60, 5).items()}
    x = torch.linspace(-1, 1, 50)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        result = chebsolve.solve(torch.tensor(problem["A"]), problem["f"], method=method)
        fit = chebsolve.polyfit(x, x**3, 2)
        design = chebsolve.design_fir(11, [0, 0.1, 0.3, 0.5], torch.tensor([1.0, 0]))
        values, gain = fit(x), design.peak_gain
    check_optimal(problem, result)
    assert abs(values - x**3).max() == pytest.approx(0.25, rel=2e-3)
    assert float(gain) == pytest.approx(1 + float(design.error), rel=1e-4)


class CudaProducts(TorchDispatchMode):
    """Multiplies singles as a CUDA device does under the present settings."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        product = operation.overloadpacket.__name__ in ("mm", "bmm", "mv")
        settings = torch.backends.cuda.matmul
        short = settings.fp32_precision == "tf32" if HAS_NEW_SWITCHES else settings.allow_tf32
        if product and short and args[0].real.dtype == torch.float32:
            args = [torch.from_numpy(as_tf32(to_host(x))) for x in args]
        return operation(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore:Please use the new API")
@pytest.mark.parametrize("switch", ["allow_tf32"] + ["fp32_precision"] * HAS_NEW_SWITCHES)
def test_tf32_spoils_nothing(method, switch):
    settings, before = torch.backends.cuda.matmul, torch.get_float32_matmul_precision()
    problem = {k: x.astype(np.complex64) for k, x in random_batch(4, 60, 5).items()}
    A, x = torch.tensor(problem["A"]), torch.linspace(-1, 1, 200)
    exact, value = A @ A.mH, {"allow_tf32": True, "fp32_precision": "tf32"}[switch]
    setattr(settings, switch, value)
    try:
        with CudaProducts():
            result = chebsolve.solve(A, problem["f"], method=method)
            fit = chebsolve.polyfit(x, x.exp(), 3)
            values = fit(x)
            assert abs(A @ A.mH - exact).max() > 1e-3  # it is emulated, and is on again
        assert getattr(settings, switch) == value
    finally:
        torch.set_float32_matmul_precision(before)
    check_optimal(problem, result)
    assert abs(values - x.exp()).max() == pytest.approx(float(fit.error), rel=1e-3)
    assert float(fit.error) == pytest.approx(5.528e-3, rel=1e-3)


def test_lazy_negation_and_conjugation_reach_the_host():
    x = torch.tensor([1 + 2j]).conj()
    assert (to_host(x)[0], to_host(x.imag)[0]) == (1 - 2j, -2)


def test_the_allocator_s_cache_counts_as_free(monkeypatch):
    for name, value in (
        ("mem_get_info", (100, 900)),
        ("memory_reserved", 50),
        ("memory_allocated", 20),
    ):
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert TORCH.gpu_memory(torch.device("cuda"), ()) == 130


def test_the_back_end_flag(capsys):
    assert main(["demo", "--backend", "torch"]) == 0
    assert re.search(r" 5 +0\.848662 +0\.848662", capsys.readouterr().out)


def test_a_sparse_tensor_is_named():
    with pytest.raises(TypeError, match=r"A must be dense.*A\.to_dense\(\)"):
        chebsolve.solve(torch.eye(3).to_sparse(), torch.ones(3))


def test_gradients_with_saved_tensors_on_the_cpu():
    """As in `test_backward_twice`."""
    t = torch.ones((), dtype=torch.float64, requires_grad=True)
    with torch.autograd.graph.save_on_cpu():
        error = chebsolve.solve(np.ones((2, 1)), torch.stack([t + 0j, 1j + 0 * t])).error
        (slope,) = torch.autograd.grad(error, t, create_graph=True)
        slope.backward()
    assert (slope.item(), t.grad.item()) == pytest.approx((2**-1.5, 2**-2.5))


def test_a_numpy_solve_leaves_the_settings_unread(monkeypatch):
    monkeypatch.delattr(torch, "get_float32_matmul_precision")
    assert chebsolve.solve([[1], [1]], [0, 1]).success
    if HAS_NEW_SWITCHES:  # 2.9 warns of the old call
        assert chebsolve.polyfit(torch.arange(3.0), [0, 1, 4], 1).success


def test_threads_that_the_caller_has_set():
    """They break MKL's batched LU, and cannot be unset. `workers` limits them for one call."""
    script = """
import re, numpy as np, torch, chebsolve
from chebsolve._drivers import eager

def threads():
    report = torch.__config__.parallel_info()
    return set(re.findall(r"(?:_num|_max)_threads\\(\\) : (\\d+)", report))

torch.set_num_threads(2)
data = torch.tensor(np.random.default_rng(0).normal(size=(2, 100, 154)).view(complex))
seen, honest = [], eager.solve_chunk
eager.solve_chunk = lambda *x: seen.append(threads()) or honest(*x)
f = data[..., 0].requires_grad_()
chebsolve.solve(data[..., 1:], f, workers=2).z.abs().sum().backward()
assert f.grad.isfinite().all()
assert chebsolve.solve(data[..., 1:], data[..., 0], workers=1).success.all()
assert seen[-1] == {"1"} and threads() == {"2"}, (seen, threads())
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_forward_mode_on_an_empty_batch():
    with torch.autograd.forward_ad.dual_level():
        f = torch.autograd.forward_ad.make_dual(torch.ones(0, 2), torch.ones(0, 2))
        assert chebsolve.solve(np.ones((2, 1)), f).error.shape == (0,)


def recording(monkeypatch, module, name, describe):
    """Return a list that gains `describe(*arguments)` at each call of that function."""
    calls, honest = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *x: calls.append(describe(*x)) or honest(*x))
    return calls


def test_eigh_gets_no_more_matrices_than_cuda_takes(backend, rng, monkeypatch):
    root = backend.asarray(rng.normal(size=(40_000, 2, 2)))
    counts = recording(monkeypatch, torch.linalg, "eigh", len)
    values, vectors = engine.TORCH.linalg.eigh(root @ root.mT)
    assert counts == [16_384, 16_384, 7232]
    torch.testing.assert_close(vectors * values[:, None] @ vectors.mT, root @ root.mT)


def test_the_backward_pass_takes_chunks_and_no_large_eigh(backend, rng, monkeypatch):
    """On CUDA, PyTorch takes matrices above order 32 one at a time."""
    problem = random_batch(6, 40, 8) | {"weights": rng.uniform(1, 2, (2, 1, 40))}

    def gradients():
        return backend.gradient(lambda x: chebsolve.solve(**x).z.real.sum(), backend.move(problem))

    whole = gradients()
    monkeypatch.setattr(operators, "chunk_size", lambda *_, **__: 5)
    chunks = recording(monkeypatch, operators, "solve_kkt", lambda *x: len(x[1].z))
    orders = recording(monkeypatch, torch.linalg, "eigh", lambda x: x.shape[-1])
    torch.testing.assert_close(gradients(), whole)
    assert chunks == [4, 4, 4]
    assert max(orders) == 8


def test_the_interior_method_factorises_once_a_step(backend, monkeypatch):
    factors = recording(monkeypatch, torch.linalg, "cholesky_ex", len)
    before_each_step = recording(monkeypatch, path, "step", lambda *_: len(factors))
    backend.solve(random_batch(4, 60, 5) | {"d": 0.05}, method="interior")
    assert set(np.diff(before_each_step)) == {1}


def test_no_tensor_is_made_on_the_default_device(rng):
    """A tensor that is made with no device would be on the CPU beside a GPU's. Here it would be on
    the device "meta", which holds no values.
    """
    tensors = tracked(constrained_problem(rng, "limits, complex"))
    gains = torch.tensor([1.0, 0])
    with torch.device("meta"):
        solved(tensors).z.abs().sum().backward()
        design = chebsolve.design_fir(11, [0, 0.1, 0.3, 0.5], gains, delay=4)
    assert tensors["A"].grad.isfinite().all()
    assert design.success
