"""The solve as a PyTorch operator: under `torch.vmap` and `torch.compile`, and its derivatives."""

import numpy as np
import pytest
import torch
from differences import DEGENERATE, STRUCTURED, constrained_problem, like, solved, z_slope

import chebsolve
from chebsolve import FourierMatrix, LinearConstraint, NormConstraint
from chebsolve._drivers.torch import operators
from chebsolve._examples import gaussian
from chebsolve._solver.matrices.diagonal import Diagonal
from chebsolve._solver.matrices.fourier import Fourier

pytestmark = [
    pytest.mark.own_session,
    pytest.mark.filterwarnings("ignore:`torch.jit.* is deprecated"),  # PyTorch's own calls
]


@pytest.fixture(autouse=True)
def _nothing_compiled():
    torch.compiler.reset()


def tensors(problem):
    return {k: torch.tensor(x) if isinstance(x, np.ndarray) else x for k, x in problem.items()}


def test_vmap_gives_the_batched_result(rng):
    A, f, d = map(torch.tensor, (gaussian(rng, 3, 20, 2), gaussian(rng, 4, 20, 5), [0.1, 9.0]))
    inner = torch.vmap(lambda A, f: chebsolve.solve(A, f, d=d), in_dims=(None, 1))
    mapped = torch.vmap(torch.vmap(inner, in_dims=(None, 0)), in_dims=(0, None))(A, f)
    batched = chebsolve.solve(A[:, None, None], f.mT, d=d)
    assert mapped.shape == (3, 4, 5)
    assert mapped.success.all()
    torch.testing.assert_close(mapped.z, batched.z)


@pytest.mark.parametrize("kind", ["limits, complex", "identity, real data"])
def test_a_gradient_for_each_sample(rng, kind):
    problem = tensors(constrained_problem(rng, kind))
    B, f = problem.pop("B"), problem.pop("f")
    first = {k: x[0] if k in ("weights", "g", "ub", "norm") else x for k, x in problem.items()}

    def loss(B, f):
        result = solved(first | {"B": B, "f": f})
        return result.error + result.z.abs().square().sum()

    gradient = torch.func.grad(loss, (0, 1))
    one_by_one = [torch.stack(x) for x in zip(*(gradient(B, x) for x in f), strict=True)]
    found = torch.vmap(gradient, in_dims=(None, 0))(B, f)
    torch.testing.assert_close(list(found), one_by_one, rtol=1e-4, atol=1e-6)
    torch.vmap(loss, in_dims=(None, 0))(B.requires_grad_(), f).sum().backward()
    torch.testing.assert_close(B.grad, one_by_one[0].sum(axis=0), rtol=1e-4, atol=1e-6)


def _with_every_kind_of_argument(f, rows=np.ones((1, 3))):  # noqa: B008
    limits = [LinearConstraint(rows, ub=0.01), NormConstraint(None, f.abs().mean() / 9)]
    A = FourierMatrix(16, [0, 1, -2])
    first = chebsolve.solve(A, f, d=[0.1, None, 2], constraints=limits)
    second = chebsolve.solve(A, 2 * f, d=1.0, constraints=limits, warm_start=first, rtol=1e-8)
    return (first.error + second.z.abs().sum(-1))[..., None] * first.success[..., None]


@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_a_full_graph_with_its_gradient(rng, compiler):
    f = torch.tensor(gaussian(rng, 3, 16), requires_grad=True)
    compiled = torch.compile(_with_every_kind_of_argument, fullgraph=True, backend=compiler)
    found, expected = compiled(f), _with_every_kind_of_argument(f)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), f) for x in (found, expected)))


def test_one_graph_serves_every_batch_size(rng):
    graphs, A = [], torch.ones(3, 1)
    compiled = torch.compile(
        lambda f: chebsolve.solve(A, f).error,
        fullgraph=True,
        backend=lambda graph, _: graphs.append(graph) or graph.forward,
    )
    for count in range(2, 14):
        f = torch.tensor(rng.normal(size=(count, 3)), dtype=A.dtype)
        torch.testing.assert_close(compiled(f), (f.amax(1) - f.amin(1)) / 2, rtol=2e-3, atol=0)
    assert len(graphs) == 2  # the first has a fixed size


def test_vmap_inside_a_graph():
    mapped = torch.vmap(lambda f: chebsolve.solve(torch.ones(3, 1), f).error)
    compiled = torch.compile(mapped, fullgraph=True, backend="aot_eager")
    assert compiled(torch.tensor([[0.0, 1, 5], [0, 1, 3]])).tolist() == pytest.approx(
        [2.5, 1.5], rel=1e-3
    )


def test_a_call_with_no_tensor_is_left_out_of_the_graph():
    def scaled(x):
        return x * float(chebsolve.solve(np.ones((2, 1)), [0, 4]).error)

    assert torch.compile(scaled, backend="eager")(torch.ones(())) == pytest.approx(2)


def test_a_warm_start_is_a_constant(rng):
    A, x, result = rng.normal(size=(20, 2)), torch.tensor(rng.normal(size=(3, 20))), None
    for _ in range(3):
        x.requires_grad_().grad = None
        result = chebsolve.solve(A, 2 * x, warm_start=result)
        (result.error.sum() + 0 * result.z.sum()).backward()
        torch.testing.assert_close(x.grad, -2 * result.dual[:, :20].detach())


def test_the_gradient_of_the_error_solves_nothing(rng, monkeypatch):
    problem = tensors(constrained_problem(rng, "limits, complex"))
    result = solved(problem | {"A": problem["A"].requires_grad_()})
    for name in ("solve_kkt", "solve_eagerly"):
        monkeypatch.delattr(operators, name)
    (result.error + result.lower_bound).sum().backward()
    assert problem["A"].grad.abs().max() > 1e-3


@pytest.mark.parametrize("name", [*STRUCTURED, *DEGENERATE])
def test_gradients_against_differences(rng, name, monkeypatch):
    problem, moved, observed = (STRUCTURED | DEGENERATE)[name](rng)
    direction, mix = moved(rng), like(rng, observed(chebsolve.solve(**problem).z))
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    changed = {k: torch.tensor(problem[k]) + t * torch.tensor(x) for k, x in direction.items()}
    expected = z_slope(problem, direction, observed, mix)
    if name in STRUCTURED:  # the matrix is never formed
        monkeypatch.setattr(Diagonal if problem["A"] is None else Fourier, "to_dense", None)
    result = chebsolve.solve(**problem | changed)
    (result.error.sum() + (observed(result.z) * torch.tensor(mix)).real.sum()).backward()
    assert t.grad.item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("real_data", [False, True])
def test_single_precision_with_the_identity(rng, real_data):
    draw = (lambda *shape: rng.normal(size=shape)) if real_data else lambda *x: gaussian(rng, *x)
    B, g, mix, gradients = draw(32, 4, 60), draw(32, 4), draw(32, 60), []
    for dtype in (torch.float32, torch.float64):
        own = [torch.tensor(x).to(dtype if real_data else dtype.to_complex()) for x in (B, g, mix)]
        z = chebsolve.solve(None, np.zeros(60), B=own[0], g=own[1].requires_grad_(), c=0).z
        gradients += torch.autograd.grad((z * own[2]).real.sum(), own[1])
    misses = (gradients[0] - gradients[1]).norm(dim=1) / gradients[1].norm(dim=1)
    assert misses.quantile(0.8) < 0.02  # the others are within the gap of a change of active rows


def test_single_precision_finds_the_active_rows(rng, method):
    """A few problems in a thousand are within round-off of a change of active rows."""
    count, scales, gradients = 4096, np.geomspace(1, 1e3, 5), []
    A, B, mix = (gaussian(rng, *shape, 5) * scales for shape in [(count, 30), (count, 3), ()])
    data = [x.astype(np.complex64) for x in (A, gaussian(rng, count, 30), B, mix)]
    for dtype in (torch.complex64, torch.complex128):
        A, f, B, mix = (torch.tensor(x).to(dtype) for x in data)
        z = chebsolve.solve(A, f.requires_grad_(), B=B, c=0.1, method=method).z
        gradients += torch.autograd.grad((z * mix).real.sum(), f)
    misses = (gradients[0] - gradients[1]).norm(dim=1) / gradients[1].norm(dim=1)
    assert (misses > 0.05).sum() < count / 100


def test_second_derivatives_with_the_identity(rng):
    problem, moved, _ = STRUCTURED["identity"](rng)
    direction = tensors(moved(rng))

    def loss(t):
        changed = {k: torch.tensor(problem[k]) + t * x for k, x in direction.items()}
        return chebsolve.solve(**problem | changed, rtol=1e-12).z.real.square().sum()

    slope, zero = torch.func.grad(loss), torch.zeros((), dtype=torch.float64)
    expected = (slope(zero + 1e-6) - slope(zero - 1e-6)) / 2e-6
    assert float(torch.func.grad(slope)(zero)) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize("name", ["identity", "Fourier"])
def test_a_failed_problem_spoils_no_other(rng, name):
    problem = STRUCTURED[name](rng)[0]
    weights, gradients = torch.ones(problem["f"].shape[-1], dtype=torch.float64), []
    for bad in (False, True):
        f = torch.tensor(problem["f"])
        f[1, 3] += torch.nan if bad else 0
        wanted = weights.requires_grad_(), f.requires_grad_()
        result = chebsolve._solve.solve_quietly(**problem | {"f": f, "weights": weights})
        loss = result.error**2 + result.z.abs().square().sum(axis=1)
        gradients.append(torch.autograd.grad(loss.sum() if bad else loss[0], wanted))
    torch.testing.assert_close(*gradients)
