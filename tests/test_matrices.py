"""Every kind of matrix, against plain NumPy on the entries that it stands for.

To test a new kind, add a function to KINDS that returns an instance and those entries.
"""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from judge import on_host
from known import cn

from chebsolve._call.coerce import find_placement
from chebsolve._core.context import Context, ProblemKind
from chebsolve._drivers.eager import _device_engine
from chebsolve._drivers.host import NUMPY, HostEngine
from chebsolve._solver.matrices.dense import Dense
from chebsolve._solver.matrices.diagonal import Diagonal
from chebsolve._solver.matrices.fourier import Fourier
from chebsolve._solver.matrices.normal import DenseNormal, RowWeights
from chebsolve._solver.matrices.stack import stack_matrices
from chebsolve._solver.matrices.toeplitz import Toeplitz

LANES, ROWS, N = 4, 12, 6


def dense(ctx, put, draw, copies):
    entries = draw(copies, ROWS, N)
    entries[:, :3] *= np.eye(N)[[1, 4, 1]]  # singleton rows
    return Dense(put(entries)), entries


def toeplitz(ctx, put, draw, copies):
    angles = np.arange(ROWS)[:, None] / 2 - 3 + 0.1 * draw(copies, ROWS, 1).real
    entries = draw(copies, ROWS, 1) * np.exp(1j * angles * np.arange(N))
    return Toeplitz(put(entries)), entries


def diagonal(ctx, put, draw, copies):
    entries = 1 + abs(draw(copies, N))
    return Diagonal(put(entries)), entries[:, :, None] * np.eye(N)


def fourier(ctx, put, draw, copies):
    frequencies = np.array([(np.array([0, 1, 3, 4, 7, 11]) + k) % ROWS for k in range(copies)])
    entries = np.exp(2j * np.pi * np.arange(ROWS)[:, None] * frequencies[:, None] / ROWS)
    return Fourier.from_array(ctx, put(frequencies[:, None]), ROWS), entries


def _stack_of(*kinds):
    def stack(ctx, put, draw, copies):
        made = [kind(ctx, put, draw, copies if k else 1) for k, kind in enumerate(kinds)]
        entries = [np.broadcast_to(x, (copies, *x.shape[1:])) for _, x in made]
        return stack_matrices(ctx, [x for x, _ in made]), np.concatenate(entries, axis=1)

    stack.__name__ = " above ".join(x.__name__ for x in kinds)
    return stack


KINDS = [dense, toeplitz, diagonal, fourier, _stack_of(diagonal, fourier)]
KINDS += [_stack_of(toeplitz, dense, dense, diagonal), _stack_of(diagonal, dense, diagonal)]
ALWAYS_COMPLEX = ["toeplitz", "fourier"]

every_case = pytest.mark.parametrize(
    "case",
    [
        pytest.param((kind, field, copies), id=f"{kind.__name__}, {field}, {copies}", marks=marks)
        for kind in KINDS
        for field, copies, marks in (
            ("complex", 1, ()),
            ("complex", LANES, pytest.mark.slow_on("jax", "strict")),
            ("real z", LANES, pytest.mark.slow_on("jax", "strict")),
            ("real data", 1, pytest.mark.slow_on("jax", "strict")),
        )
        if field != "real data" or not any(x in kind.__name__ for x in ALWAYS_COMPLEX)
    ],
    indirect=True,
)
pytestmark = [every_case, pytest.mark.slow_on("jax")]


def _context(backend, kind):
    if backend.name == "numpy":
        return Context(NUMPY, "cpu", HostEngine(threading.Event()), kind)
    if backend.name == "jax":
        from chebsolve._drivers.jax.engine import context_for

        return context_for(kind)
    home = find_placement({"x": backend.asarray(np.zeros(1))})
    return Context(_device_engine(home).xp, home.device, _device_engine(home), kind)


@pytest.fixture
def case(request, backend, rng):
    make, field, copies = request.param
    is_complex = field != "real data"
    ctx = _context(backend, ProblemKind(ROWS, 0, N, True, is_complex, field == "complex", 2, False))

    def draw(*shape):
        return cn(rng, *shape) if is_complex else rng.normal(size=shape)

    matrix, entries = make(ctx, backend.asarray, draw, copies)
    # The rows' parts as a map from the real unknowns: Re z and -Im z in turn, if z is complex.
    turned = np.stack([entries, -1j * entries], axis=3).reshape(copies, -1, 2 * N)
    turned = turned if field == "complex" else entries
    real_form = np.stack([turned.real, turned.imag][: 1 + is_complex], axis=1)
    return SimpleNamespace(
        ctx=ctx, matrix=matrix, entries=entries, real_form=real_form, put=backend.asarray,
        draw=draw, rows=entries.shape[1],
    )  # fmt: skip


def assert_close(found, expected):
    found, expected = np.broadcast_arrays(on_host(found), expected)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_products_and_rows(case, rng):
    ctx, matrix, entries, put = case.ctx, case.matrix, case.entries, case.put
    z, y = case.draw(LANES, N), case.draw(LANES, case.rows)
    assert tuple(matrix.shape) == entries.shape
    assert_close(matrix.to_dense(ctx), entries)
    assert_close(matrix.matvec(ctx, put(z)), (entries @ z[..., None])[..., 0])
    assert_close(matrix.rmatvec(ctx, put(y)), (y[:, None] @ entries.conj())[:, 0])
    assert_close(matrix.real_part(ctx).to_dense(ctx), entries.real)
    assert_close(matrix.row_range(ctx, 2, case.rows - 1).to_dense(ctx), entries[:, 2:-1])
    index = rng.integers(case.rows, size=(LANES, 5))
    expected = np.take_along_axis(entries, index[..., None], axis=1)
    assert_close(matrix.take_rows(ctx, put(index)), expected)


def test_moduli_and_scaling(case, rng):
    ctx, put = case.ctx, case.put
    rows, columns = rng.integers(-3, 4, (LANES, case.rows)) * 1.0, rng.integers(-3, 4, (1, N)) * 1.0
    matrix = case.matrix.scaled(ctx, put(rows), put(columns))
    entries = case.entries * 2 ** (rows[:, :, None] + columns)
    moduli, sizes, x, y = matrix.moduli(ctx), abs(entries), case.draw(LANES, N), abs(rows)
    assert_close(matrix.to_dense(ctx), entries)
    assert_close(matrix.matvec(ctx, put(x)), (entries @ x[..., None])[..., 0])
    assert_close(matrix.rmatvec(ctx, ctx.as_data(put(y))), (y[:, None] @ entries.conj())[:, 0])
    assert_close(moduli.matvec(ctx, put(abs(x))), (sizes @ abs(x)[..., None])[..., 0])
    assert_close(moduli.rmatvec(ctx, put(y)), (y[:, None] @ sizes)[:, 0])
    assert_close(moduli.column_maxima(ctx, None), sizes.max(axis=1))
    with np.errstate(divide="ignore"):
        found = moduli.row_exponents(ctx, put(x.real))
    assert_close(found, np.log2((sizes / 2 ** x.real[:, None]).max(axis=2)))


def test_singleton_rows(case, rng):
    ctx, matrix, entries = case.ctx, case.matrix, case.entries
    is_singleton = np.count_nonzero(entries, axis=2) == 1
    found = matrix.singleton_entries(ctx)
    assert_close(0 if found is None else found, entries.sum(axis=2) * is_singleton)
    values = np.where(is_singleton, rng.normal(size=(LANES, case.rows)), np.inf)
    expected = np.where(entries != 0, values[..., None], np.inf).min(axis=1)
    assert_close(matrix.column_minima(ctx, case.put(values)), expected)


@pytest.mark.parametrize("state", ["plain", "prepared", "scaled"])
def test_the_real_form_and_the_normal_matrix(case, rng, state):
    ctx, put, real_form, matrix = case.ctx, case.put, case.real_form, case.matrix
    if state == "scaled":
        exponents = rng.integers(-1, 2, (1, case.rows)) * 1.0
        matrix = matrix.scaled(ctx, put(exponents), put(np.ones((1, N))))
        real_form = real_form * 2 ** (exponents[:, None, :, None] + 1)
    matrix = matrix if state == "plain" else matrix.with_tables(ctx, LANES)
    _, parts, rows, size = real_form.shape
    x, y = rng.normal(size=(LANES, size)), rng.normal(size=(LANES, 2, parts, rows))
    assert_close(matrix.forward(ctx, put(x)), np.einsum("lpjk,lk->lpj", real_form, x))
    expected = np.einsum("lpjk,lspj->lsk", real_form, y)
    assert_close(matrix.adjoint(ctx, put(y.reshape(LANES, -1, rows))), expected)

    spread, axis = rng.uniform(1, 2, (LANES, 1, rows)), y[:, 0]
    along = np.einsum("lpjk,lpj->ljk", real_form, axis)
    by_group = along.reshape(LANES, -1, 3, size).sum(axis=2)
    expected = np.einsum("lpjk,lj,lpji->lki", real_form, spread[:, 0], real_form)
    expected = expected + along.mT @ along + by_group.mT @ by_group
    weights = axis[:, 0] - 1j * axis[:, 1] if parts == 2 else axis[:, 0]
    right = rng.normal(size=(LANES, 2, size))
    for empty in (matrix.zero_normal_matrix(), DenseNormal(put(np.zeros((LANES, size, size))))):
        normal = matrix.add_to_normal(ctx, empty, RowWeights(put(spread), put(axis)))
        normal = matrix.add_groups_to_normal(ctx, normal, put(weights), 3)
        assert_close(normal.diagonal(ctx), np.diagonal(expected, axis1=1, axis2=2))
        assert_close(on_host(normal.factorise(ctx)(put(right))) @ expected, right)
