"""NumPy stand-ins for the routines of cuBLAS, cuSOLVER, cuFFT, CUB and Thrust that CuPy calls."""

import ctypes
from collections import Counter
from types import ModuleType

import numpy as np
from backends import as_tf32
from scipy.linalg import get_blas_funcs, get_lapack_funcs

calls = Counter()

_BY_CODE = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}
_BY_LETTER = {"s": np.float32, "d": np.float64, "c": np.complex64, "z": np.complex128}


def memory_at(address, dtype, shape, steps):
    """An array over simulated device memory. `steps` are in items."""
    size = np.dtype(dtype).itemsize
    length = size * (1 + sum((count - 1) * step for count, step in zip(shape, steps, strict=True)))
    buffer = (ctypes.c_char * length).from_address(int(address))
    return np.ndarray(shape, dtype, buffer, strides=[size * step for step in steps])


def _matrix(address, dtype, rows, columns, lead, transposed=0):
    return memory_at(address, dtype, (rows, columns), (lead, 1) if transposed else (1, lead))


def _listed(pointers, dtype, count, rows, columns, lead):
    """The matrices of a batch that is given by an array of addresses."""
    addresses = memory_at(pointers, np.int64, (count,), (1,))
    return [_matrix(address, dtype, rows, columns, lead) for address in addresses]


def _routine(function):
    def counted(*arguments):
        calls[function.__name__] += 1
        with np.errstate(all="ignore"):
            return function(*arguments)

    return counted


def _solved(matrix, right):
    """cuBLAS raises nothing for a singular matrix."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.inf


def _succeed(info, count):
    memory_at(info, np.int32, (count,), (1,))[:] = 0


def _product(left, right, compute_type):
    short = compute_type == Cublas.CUBLAS_COMPUTE_32F_FAST_TF32
    return as_tf32(left) @ as_tf32(right) if short else left @ right


class Cublas(ModuleType):
    CUBLAS_COMPUTE_32F_FAST_TF32 = 77
    CUBLAS_OP_T, CUBLAS_OP_C = 1, 2
    CUBLAS_SIDE_RIGHT = CUBLAS_FILL_MODE_UPPER = CUBLAS_DIAG_UNIT = 1

    def __init__(self):
        super().__init__("cublas")
        self.create, self.destroy = lambda: 1, lambda handle: None
        for letter, dtype in _BY_LETTER.items():
            for name, function in _batched_routines(dtype).items():
                setattr(self, f"{letter}{name}Batched", _routine(function))

    def __getattr__(self, name):
        if name.isupper():  # an option, such as CUBLAS_OP_N
            return 0
        raise AttributeError(name)

    @staticmethod
    @_routine
    def gemmEx(_, flip_a, flip_b, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, *rest):
        c, c_type, ldc = rest[:3]
        left = _matrix(a, _BY_CODE[a_type], m, k, lda, flip_a)
        right = _matrix(b, _BY_CODE[b_type], k, n, ldb, flip_b)
        _matrix(c, _BY_CODE[c_type], m, n, ldc)[:] = _product(left, right, rest[3])

    @staticmethod
    @_routine
    def gemmStridedBatchedEx(_, flip_a, flip_b, m, n, k, alpha, *rest):
        assert not flip_a
        assert not flip_b
        left, right, product = (
            memory_at(address, _BY_CODE[code], (rest[13], *shape), (stride, 1, lead))
            for (address, code, lead, stride), shape in (
                (rest[0:4], (m, k)),
                (rest[4:8], (k, n)),
                (rest[9:13], (m, n)),
            )
        )
        product[:] = _product(left, right, rest[14])


def _batched_routines(dtype):
    def gemm(_, flip_a, flip_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
        groups = ((a, m, k, lda), (b, k, n, ldb), (c, m, n, ldc))
        lists = [_listed(pointers, dtype, count, *shape) for pointers, *shape in groups]
        for left, right, product in zip(*lists, strict=True):
            product[:] = left @ right

    def gemmStrided(_, flip_a, flip_b, m, n, k, alpha, *rest):
        (a, b), beta, c, count = (rest[0:3], rest[3:6]), rest[6], rest[7:10], rest[10]
        assert [memory_at(x, dtype, (1,), (1,))[0] for x in (alpha, beta)] == [1, 0]
        left, right, product = (
            memory_at(
                address, dtype, (count, *shape), (stride, *((lead, 1) if flip else (1, lead)))
            )
            for (address, lead, stride), shape, flip in (
                (a, (m, k), flip_a),
                (b, (k, n), flip_b),
                (c, (m, n), 0),
            )
        )
        product[:] = left @ right

    def getrf(_, n, a, lda, pivots, info, count):
        """The matrix is left whole, for the next routine to solve with."""
        _succeed(info, count)

    def getrs(_, flip, n, columns, a, lda, pivots, b, ldb, info, count):
        rights = _listed(b, dtype, count, n, columns, ldb)
        for matrix, right in zip(_listed(a, dtype, count, n, n, lda), rights, strict=True):
            right[:] = _solved(matrix, right)
        _succeed(info, 1)

    def getri(_, n, a, lda, pivots, c, ldc, info, count):
        inverses = _listed(c, dtype, count, n, n, ldc)
        for matrix, inverse in zip(_listed(a, dtype, count, n, n, lda), inverses, strict=True):
            inverse[:] = _solved(matrix, np.eye(n, dtype=dtype))
        _succeed(info, count)

    def trsm(_, side, upper, flip, unit, m, n, alpha, a, lda, b, ldb, count):
        assert not side
        solve, factor = get_blas_funcs("trsm", dtype=dtype), memory_at(alpha, dtype, (1,), (1,))[0]
        rights = _listed(b, dtype, count, m, n, ldb)
        for matrix, right in zip(_listed(a, dtype, count, m, m, lda), rights, strict=True):
            right[:] = solve(factor, matrix, right, lower=not upper, trans_a=flip, diag=unit)

    return {x.__name__: x for x in (gemm, gemmStrided, getrf, getrs, getri, trsm)}


class Cusolver(ModuleType):
    def __init__(self):
        super().__init__("cusolver")
        self.create, self.destroy = lambda: 1, lambda handle: None
        for letter, dtype in _BY_LETTER.items():
            setattr(self, f"{letter}getrf_bufferSize", lambda *_: 1)
            for function in _solver_routines(dtype):
                setattr(self, letter + function.__name__, _routine(function))


def _solver_routines(dtype):
    def potrfBatched(_, upper, n, a, lda, info, count):
        """Like cuSOLVER, LAPACK leaves a matrix half factorised if it is not positive definite."""
        potrf = get_lapack_funcs("potrf", dtype=dtype)
        failed = memory_at(info, np.int32, (count,), (1,))
        for k, matrix in enumerate(_listed(a, dtype, count, n, n, lda)):
            matrix[:], failed[k] = potrf(matrix, lower=not upper, clean=0)

    def getrf(_, m, n, a, lda, workspace, pivots, info):
        """The matrix is left whole, for the next routine to solve with."""
        _succeed(info, 1)

    def getrs(_, flip, n, columns, a, lda, pivots, b, ldb, info):
        right = _matrix(b, dtype, n, columns, ldb)
        right[:] = _solved(_matrix(a, dtype, n, n, lda, flip), right)
        _succeed(info, 1)

    return potrfBatched, getrf, getrs


def _in_place(x):
    """A CuPy array's memory, with no copy for the counters to see."""
    return memory_at(x.data.ptr, x.dtype, x.shape, [step // x.itemsize for step in x.strides])


def _filled(cupy, values, order="C"):
    x = cupy.empty(values.shape, values.dtype, order)
    _in_place(x)[...] = values
    return x


def cupyx_cusolver(cupy):
    @_routine
    def syevj(a, triangle, with_vectors):
        values, vectors = np.linalg.eigh(_in_place(a), triangle)
        in_column_order = _filled(cupy, vectors.mT).swapaxes(-1, -2)
        return _filled(cupy, values), in_column_order

    module = ModuleType("cupyx.cusolver")
    module.syevj, module.check_availability = syevj, lambda name: True
    return module


def cub_routines(cupy):
    """Stand in for CUB's device-wide routines. CuPy itself still decides when to call them."""

    def numpy_function(operation):
        return getattr(np, operation.name.removeprefix("CUPY_CUB_").lower())

    def reduced(x, operation, axis, out, keepdims):
        values = _in_place(x) if x.size else np.empty(x.shape, x.dtype)
        found = numpy_function(operation)(values, axis=axis, keepdims=keepdims)
        found = _filled(cupy, np.asarray(found), "C" if x.flags.c_contiguous else "F")
        if out is None:
            return found
        out[...] = found
        return out

    @_routine
    def device_reduce(x, operation, axes, kept_axes, out=None, keepdims=False):
        return reduced(x, operation, None, out, keepdims)

    @_routine
    def device_segmented_reduce(x, operation, axes, kept_axes, out, keepdims, segment):
        return reduced(x, operation, axes, out, keepdims)

    @_routine
    def device_scan(x, operation):
        if x.size:
            _in_place(x)[...] = numpy_function(operation)(_in_place(x))
        return x

    return {
        "device_reduce": device_reduce,
        "device_segmented_reduce": device_segmented_reduce,
        "device_scan": device_scan,
    }


def fft_routines(cupy):
    """Stand in for CuPy's transforms as a whole, since its plans need the real cuFFT."""

    def on_host(transform):
        @_routine
        def fft(x, n=None, axis=-1, norm=None):
            return _filled(cupy, transform(_in_place(x), n, axis, norm), "C")

        return lambda x, n=None, axis=-1, norm=None: fft(x, n, axis, norm)

    return {"fft": on_host(np.fft.fft), "ifft": on_host(np.fft.ifft)}


@_routine
def argsort(dtype, indices, data, keys, shape, *rest):
    size = int(np.prod(shape))
    if size:
        order = np.argsort(memory_at(data, dtype, (size,), (1,)).reshape(shape), kind="stable")
        memory_at(indices, np.int64, (size,), (1,))[:] = order.ravel()
