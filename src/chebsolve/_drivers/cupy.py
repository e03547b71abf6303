"""The engine and the array namespace for CuPy.

The loops are those of `device.py`. Each kernel launch has a fixed cost, so this module makes each
of the commonest small operations a single kernel, and calls cuBLAS and cuSOLVER directly where CuPy
would copy or factorise more than is needed.
"""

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
def _dot_kernel(conjugate: bool) -> Any:
    """Return a reduction kernel for `sum(a * b)`, with a conjugated if `conjugate` is set."""
    product = "conj(a) * b" if conjugate else "a * b"
    name = "chebsolve_conj_dot" if conjugate else "chebsolve_dot"
    return cupy.ReductionKernel("T a, T b", "T total", product, "a + b", "total = a", "0", name)


@cache
def _short_dot_kernel(terms: int, lorentz: bool) -> Any:
    """Return an entrywise kernel for `a0 * b0 + a1 * b1 + ...`, with so many terms.

    With `lorentz`, the terms after the first are subtracted. A reduction kernel over two or three
    terms would leave most of a block's threads idle.
    """
    inputs = ", ".join(f"T a{k}, T b{k}" for k in range(terms))
    sign, name = (" - ", "cone") if lorentz else (" + ", "dot")
    total = sign.join(f"a{k} * b{k}" for k in range(terms))
    return cupy.ElementwiseKernel(inputs, "T total", f"total = {total}", f"chebsolve_{name}{terms}")


@cache
def _complex_kernel() -> Any:
    """Return a kernel that makes complex numbers from real and imaginary components."""
    return cupy.ElementwiseKernel("R a, R b", "C z", "z = C(a, b)", "chebsolve_complex")


@cache
def _take_entries_kernel() -> Any:
    """Return a kernel for `table[lane, column]`, where the table has `width` columns."""
    return cupy.ElementwiseKernel(
        "raw T table, I lane, I column, int64 width",
        "T picked",
        "picked = table[lane * width + column]",
        "chebsolve_pick",
    )


@cache
def _fused_kernel(function: Callable[..., Any]) -> Any:
    """Return an entrywise `function(xp, *arrays)` as one fused kernel that takes the arrays."""
    return cupy.fuse(kernel_name=function.__name__)(lambda *arrays: function(cupy, *arrays))


@cache
def _masked_copy_kernel() -> Any:
    """Return a kernel that copies x, but writes `missing` where `failed` is not 0."""
    body = "copy = failed ? missing : x"
    inputs = "T x, int32 failed, T missing"
    return cupy.ElementwiseKernel(inputs, "T copy", body, "chebsolve_copy_unless_failed")


def _addresses(matrices: Array) -> Array:
    """Return the address of each matrix of a contiguous batch, which the batched routines take."""
    start, step = matrices.data.ptr, matrices.nbytes // len(matrices)
    return cupy.arange(start, start + matrices.nbytes, step, dtype=cupy.uintp)


def _cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factorise positive definite matrices, and return a function that solves with them.

    `matrix`, (lanes, order, order), may be overwritten. The function takes right-hand sides as the
    rows of (lanes, k, order), and gives NaN for a matrix that is not positive definite.
    `cupy.linalg.solve` would factorise again at each call.
    """
    # NVIDIA's libraries are column-major, so they must be given the transpose. For a Hermitian
    # matrix that is the conjugate.
    factor = cupy.ascontiguousarray(matrix.conj())
    count, order, _ = matrix.shape
    type_prefix = {"f": "s", "d": "d", "F": "c", "D": "z"}[matrix.dtype.char]
    potrf = getattr(cusolver, f"{type_prefix}potrfBatched")
    trsm = getattr(cublas, f"{type_prefix}trsmBatched")
    factor_pointers = _addresses(factor)
    failed = cupy.empty((count, 1, 1), cupy.int32)
    lower, one = cublas.CUBLAS_FILL_MODE_LOWER, np.array(1, matrix.dtype)
    handle = matrix.device.cusolver_handle
    potrf(handle, lower, order, factor_pointers.data.ptr, order, failed.data.ptr, count)
    adjoint = cublas.CUBLAS_OP_C if matrix.dtype.kind == "c" else cublas.CUBLAS_OP_T

    def solve(rhs: Array) -> Array:
        solution = cupy.empty((count, *rhs.shape[1:]), factor.dtype)
        _masked_copy_kernel()(rhs, failed, factor.dtype.type(np.nan), solution)
        rhs_pointers = _addresses(solution)
        # With matrix = L L^H, solve L y = b and then L^H x = y, both in place.
        for operation in (cublas.CUBLAS_OP_N, adjoint):
            trsm(
                factor.device.cublas_handle, cublas.CUBLAS_SIDE_LEFT, lower, operation,
                cublas.CUBLAS_DIAG_NON_UNIT, order, solution.shape[1], one.ctypes.data,
                factor_pointers.data.ptr, order, rhs_pointers.data.ptr, order, count,
            )  # fmt: skip
        return solution

    return solve


class _CupyNamespace:
    """The CuPy namespace of array-api-compat, with a `vecdot` that is one kernel."""

    @staticmethod
    def vecdot(first: Array, second: Array, axis: int = -1) -> Array:
        """Return `sum(conj(first) * second)` along an axis.

        CuPy has no `vecdot`, and that of array-api-compat copies its operands and then runs a
        batched 1 x 1 matrix product.
        """
        return _dot_kernel(first.dtype.kind == "c")(first, second, axis=axis)

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(compat_cupy, name))
        return getattr(self, name)


CUPY = _CupyNamespace()


class CupyEngine(DeviceEngine):
    """The device engine, with CuPy's own kernels for the primitives."""

    def fused(self, function: Callable[..., Tree], *arrays: Array) -> Tree:
        return _fused_kernel(function)(*arrays)

    def low_rank_product(self, left: Array, right: Array) -> Array:
        terms = left.shape[-1]
        pairs = [x for k in range(terms) for x in (left[..., :, k, None], right[..., k, None, :])]
        return _short_dot_kernel(terms, lorentz=False)(*pairs)

    def lorentz_product(self, first: Array, second: Array, signature: Array) -> Array:
        terms = first.shape[1]
        pairs = [x[:, k, None] for k in range(terms) for x in (first, second)]
        return _short_dot_kernel(terms, lorentz=True)(*pairs)

    def take_entries(self, table: Array, lanes: Array, column: Array) -> Array:
        return _take_entries_kernel()(table, lanes, column, table.shape[1])

    def gram(self, matrix: Array) -> Array:
        """Call cuBLAS, which reads an operand transposed. CuPy's product would first copy both."""
        matrix = cupy.ascontiguousarray(matrix)
        count, rows, size = matrix.shape
        product = cupy.empty((count, size, size), matrix.dtype)
        one, zero = (np.array(x, matrix.dtype) for x in (1, 0))
        gemm = cublas.dgemmStridedBatched if matrix.dtype == "d" else cublas.sgemmStridedBatched
        # In cuBLAS's column-major order this memory holds X = M', so ask for the product X X'.
        operand = (matrix.data.ptr, size, rows * size)
        gemm(
            matrix.device.cublas_handle, cublas.CUBLAS_OP_N, cublas.CUBLAS_OP_T, size, size, rows,
            one.ctypes.data, *operand, *operand,
            zero.ctypes.data, product.data.ptr, size, size * size, count,
        )  # fmt: skip
        return product

    def solve_posdef(self, matrix: Array, rhs: Array) -> Array:
        return _cholesky_solver(matrix.copy())(rhs[:, None, :])[:, 0, :]

    def factor_posdef(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        return _cholesky_solver(self.with_ridge(matrix, ridge))

    def complex(self, real: Array, imag: Array) -> Array:
        return _complex_kernel()(real, imag, cupy.empty(real.shape, real.dtype.char.upper()))

    def to_real_pairs(self, x: Array) -> Array:
        return cupy.ascontiguousarray(x).view(x.dtype.char.lower())

    def from_real_pairs(self, x: Array) -> Array:
        return cupy.ascontiguousarray(x).view(x.dtype.char.upper())
