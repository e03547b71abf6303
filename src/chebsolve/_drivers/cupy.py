"""CuPy with fewer launches: the commonest small products are each one kernel."""

from collections.abc import Callable
from functools import cache
from typing import Any

import array_api_compat.cupy as compat_cupy
import cupy
import numpy as np
from cupy_backends.cuda.libs import cublas, cusolver

from .._core.arrays import Array, Tree
from .device import DeviceEngine


@cache
def _dot(conjugate: bool) -> Any:
    product = "conj(a) * b" if conjugate else "a * b"
    name = "chebsolve_conj_dot" if conjugate else "chebsolve_dot"
    return cupy.ReductionKernel("T a, T b", "T total", product, "a + b", "total = a", "0", name)


@cache
def _short_dot(terms: int, lorentz: bool) -> Any:
    """A reduction over two or three terms would leave most of a block's threads idle."""
    inputs = ", ".join(f"T a{k}, T b{k}" for k in range(terms))
    sign, name = (" - ", "cone") if lorentz else (" + ", "dot")
    total = sign.join(f"a{k} * b{k}" for k in range(terms))
    return cupy.ElementwiseKernel(inputs, "T total", f"total = {total}", f"chebsolve_{name}{terms}")


@cache
def _join_parts() -> Any:
    return cupy.ElementwiseKernel("R a, R b", "C z", "z = C(a, b)", "chebsolve_complex")


@cache
def _pick() -> Any:
    return cupy.ElementwiseKernel(
        "raw T table, I lane, I column, int64 width",
        "T picked",
        "picked = table[lane * width + column]",
        "chebsolve_pick",
    )


@cache
def _fusion(function: Callable[..., Any]) -> Any:
    return cupy.fuse(kernel_name=function.__name__)(lambda *arrays: function(cupy, *arrays))


@cache
def _copy_unless_failed() -> Any:
    body = "copy = failed ? missing : x"
    inputs = "T x, int32 failed, T missing"
    return cupy.ElementwiseKernel(inputs, "T copy", body, "chebsolve_copy_unless_failed")


def _addresses(matrices: Array) -> Array:
    """Return the address of each matrix of a contiguous batch, as the batched routines ask."""
    start, step = matrices.data.ptr, matrices.nbytes // len(matrices)
    return cupy.arange(start, start + matrices.nbytes, step, dtype=cupy.uintp)


def _cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factorise positive definite matrices in place, and return a function that solves with them.

    `cupy.linalg.solve` would factorise again for each right side. The function takes right sides
    as the rows of (lanes, k, order), and gives NaN for a matrix that is not positive definite.
    """
    # NVIDIA's libraries read by columns, so they must be given the transpose: here the conjugate.
    factor, (count, order, _) = cupy.ascontiguousarray(matrix.conj()), matrix.shape
    letter = {"f": "s", "d": "d", "F": "c", "D": "z"}[matrix.dtype.char]
    potrf, trsm = (
        getattr(cusolver, f"{letter}potrfBatched"),
        getattr(cublas, f"{letter}trsmBatched"),
    )
    factors, failed = _addresses(factor), cupy.empty((count, 1, 1), cupy.int32)
    lower, one = cublas.CUBLAS_FILL_MODE_LOWER, np.array(1, matrix.dtype)
    potrf(
        matrix.device.cusolver_handle, lower, order, factors.data.ptr, order, failed.data.ptr, count
    )
    adjoint = cublas.CUBLAS_OP_C if matrix.dtype.kind == "c" else cublas.CUBLAS_OP_T

    def solve(right: Array) -> Array:
        found = cupy.empty((count, *right.shape[1:]), factor.dtype)
        _copy_unless_failed()(right, failed, factor.dtype.type(np.nan), found)
        columns = _addresses(found)
        for operation in (cublas.CUBLAS_OP_N, adjoint):
            trsm(
                factor.device.cublas_handle, cublas.CUBLAS_SIDE_LEFT, lower, operation,
                cublas.CUBLAS_DIAG_NON_UNIT, order, found.shape[1], one.ctypes.data,
                factors.data.ptr, order, columns.data.ptr, order, count,
            )  # fmt: skip
        return found

    return solve


class _FusedCupy:
    @staticmethod
    def vecdot(first: Array, second: Array, axis: int = -1) -> Array:
        """CuPy has none, and the stand-in copies and then runs a batched 1 x 1 product."""
        return _dot(first.dtype.kind == "c")(first, second, axis=axis)

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(compat_cupy, name))
        return getattr(self, name)


CUPY = _FusedCupy()


class CupyEngine(DeviceEngine):
    def fused(self, function: Callable[..., Tree], *arrays: Array) -> Tree:
        return _fusion(function)(*arrays)

    def thin_product(self, left: Array, right: Array) -> Array:
        terms = left.shape[-1]
        pairs = [x for k in range(terms) for x in (left[..., :, k, None], right[..., k, None, :])]
        return _short_dot(terms, lorentz=False)(*pairs)

    def lorentz(self, first: Array, second: Array, signature: Array) -> Array:
        terms = first.shape[1]
        pairs = [x[:, k, None] for k in range(terms) for x in (first, second)]
        return _short_dot(terms, lorentz=True)(*pairs)

    def pick(self, table: Array, lanes: Array, column: Array) -> Array:
        return _pick()(table, lanes, column, table.shape[1])

    def gram(self, matrix: Array) -> Array:
        """CuPy's own product would first copy both operands; cuBLAS can transpose one in place."""
        matrix, (count, rows, size) = cupy.ascontiguousarray(matrix), matrix.shape
        product = cupy.empty((count, size, size), matrix.dtype)
        one, zero = (np.array(x, matrix.dtype) for x in (1, 0))
        gemm = cublas.dgemmStridedBatched if matrix.dtype == "d" else cublas.sgemmStridedBatched
        operand = (matrix.data.ptr, size, rows * size)  # in cuBLAS's order, it is the transpose
        gemm(
            matrix.device.cublas_handle, cublas.CUBLAS_OP_N, cublas.CUBLAS_OP_T, size, size, rows,
            one.ctypes.data, *operand, *operand,
            zero.ctypes.data, product.data.ptr, size, size * size, count,
        )  # fmt: skip
        return product

    def solve_positive(self, matrix: Array, right: Array) -> Array:
        return _cholesky_solver(matrix.copy())(right[:, None, :])[:, 0, :]

    def factor_positive(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        return _cholesky_solver(self.with_ridge(matrix, ridge))

    def complex(self, real: Array, imag: Array) -> Array:
        return _join_parts()(real, imag, cupy.empty(real.shape, real.dtype.char.upper()))

    def to_pairs(self, x: Array) -> Array:
        return cupy.ascontiguousarray(x).view(x.dtype.char.lower())

    def from_pairs(self, x: Array) -> Array:
        return cupy.ascontiguousarray(x).view(x.dtype.char.upper())
