"""The public `FourierMatrix`, which stands for columns of the inverse DFT matrix.

This class checks and holds the caller's frequencies. The solver builds its own form of the matrix
from them, in `_solver/matrices/fourier.py`.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, scatter_by_products
from .._core.optional import loaded
from .._libraries import has_dtype, is_computed, is_foreign, to_host
from .._libraries.masks import unmasked
from .._libraries.settings import is_dynamo_tracing
from .._solver.matrices.fourier import MAX_SIZE, Fourier, fourier_rows
from .coerce import as_array, find_home, move_home, wants_double
from .limits import check_matrix_fits
from .options import check_integer
from .structured import StructuredMatrix


def _whole_numbers(frequencies: Any, size: int) -> Array:
    """Check the frequencies, and return them as integers from 0 to size - 1."""
    frequencies = unmasked(frequencies, "frequencies")
    if not is_foreign(frequencies) and np.asarray(frequencies, object).size:
        exact = np.asarray(frequencies, object)  # Python's integers may be beyond 64 bits
        if all(type(x) is int for x in exact.flat):
            frequencies = np.asarray(exact % size).astype(np.int64)
    x = as_array("frequencies", frequencies)
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(
            f"frequencies must have shape (..., n) with n >= 1, but has shape {tuple(x.shape)}"
        )
    xp, is_integral = compat.array_namespace(x), has_dtype(x, "integral")
    if has_dtype(x, "bool"):
        raise TypeError("frequencies must be integers, not a mask; pass numpy.flatnonzero(mask)")
    if not is_integral and not (has_dtype(x, "real floating") and is_computed(x)):
        raise TypeError(f"frequencies must be integers, but has dtype {x.dtype}")
    if not is_integral:
        values = to_host(x)
        if (bad := values[~np.isfinite(values) | (values != np.round(values))]).size:
            raise ValueError(
                f"frequencies must be integers, but one is {bad[0]}; for frequencies between "
                "those of the FFT, use a larger size or a dense matrix"
            )
        x = x % size
    return xp.astype(x, xp.asarray(0).dtype) % size


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FourierMatrix(StructuredMatrix):
    """The matrix whose entry (j, k) is ``exp(2j * pi * j * frequencies[k] / size)``.

    Pass it to `solve` as A, as B or as a constraint's matrix. The interior-point method then works
    with FFTs, and never stores the entries. The solve takes its array library, device and precision
    from the other arguments.

    Parameters
    ----------
    size
        The number of rows, from 1 to 2**24. The row number j runs from 0 to ``size - 1``.
    frequencies
        Integers of either sign, with shape (..., n). They are reduced modulo `size`, and stored in
        that form. Leading axes are batch axes. A repeated frequency makes the columns dependent.
    """

    size: int
    frequencies: Any

    solver_kind = Fourier

    def __init__(self, size: int, frequencies: Any) -> None:
        if is_dynamo_tracing():  # the solve checks them later, where `torch.compile` does not trace
            object.__setattr__(self, "size", size)
            object.__setattr__(self, "frequencies", frequencies)
            return
        size = check_integer("size", size, 1)
        if size > MAX_SIZE:
            raise ValueError(f"size is {size:,}, and a FourierMatrix has at most {MAX_SIZE:,} rows")
        vars(self).update(size=size, frequencies=_whole_numbers(frequencies, size))
        if loaded("jax"):
            _register_with_jax()

    def __repr__(self) -> str:
        return f"FourierMatrix({self.size}, {self.frequencies!r})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (..., size, n), where n is the number of frequencies."""
        *batch, n = self.frequencies.shape
        return *batch, self.size, n

    def parameters(self) -> Array:
        """Return the frequencies with shape (..., 1, n), as a NumPy array if they can be read."""
        frequencies = self.frequencies
        return (to_host(frequencies) if is_computed(frequencies) else frequencies)[..., None, :]

    def to_dense(self) -> Array:
        """Return the entries, in the array library of `frequencies` and its default precision."""
        home, what = find_home({"frequencies": self.frequencies}), "this FourierMatrix, made dense,"
        check_matrix_fits(int(np.prod(self.shape)), 1, what, "pass it as it is", item_bytes=4)
        xp, integers = home.xp, self.frequencies.dtype
        dtype = xp.complex128 if home.library.defaults_to_double(xp) else xp.complex64
        rows = xp.arange(self.size, dtype=integers, device=home.device)
        return fourier_rows(xp, home.device, dtype, self.size, rows, self.frequencies)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(to_host(self.to_dense()), dtype)

    def __matmul__(self, other: Any) -> Array:
        """Multiply by a vector of shape (n,), or by matrices of shape (..., n, k), with FFTs."""
        z, n = as_array("the right operand of @", other), self.shape[-1]
        if z.ndim == 0 or z.shape[-1 if z.ndim == 1 else -2] != n:
            raise ValueError(
                f"a FourierMatrix of shape {self.shape} needs a right operand of shape ({n},) or "
                f"(..., {n}, k), but got {tuple(z.shape)}; for many vectors, pass z[..., None]"
            )
        index = self.parameters()
        home = find_home({"frequencies": index, "the right operand of @": z})
        xp, double = home.xp, wants_double(home, {"z": other})
        # Put each column of the operand on the last axis, beside the frequencies of its entries.
        columns = move_home(home, z[None, :] if z.ndim == 1 else z.mT, double)
        columns = xp.astype(columns, xp.complex128 if double else xp.complex64)
        columns, index = xp.broadcast_arrays(columns, move_home(home, index, double, True))
        # Add each entry into the bin of its frequency. The product is the unscaled inverse FFT of
        # that.
        index, values = (xp.reshape(x, (-1, n)) for x in (index, columns))
        with home.library.usual_settings():
            spectrum = scatter_by_products(xp, home.device, index, values, self.size)
        found = xp.reshape(xp.fft.ifft(spectrum, norm="forward"), (*columns.shape[:-1], self.size))
        return found[..., 0, :] if z.ndim == 1 else found.mT


def _unchecked(size: int, leaves: tuple[Any]) -> FourierMatrix:
    """Rebuild a matrix from its pytree leaves without checks, as JAX may pass non-arrays."""
    matrix = object.__new__(FourierMatrix)
    vars(matrix).update(size=size, frequencies=leaves[0])
    return matrix


@cache
def _register_with_jax() -> None:
    """Let the matrix be an argument of `jit` and `vmap`, with its size as a constant."""
    register = loaded("jax").tree_util.register_pytree_node
    register(FourierMatrix, lambda x: ((x.frequencies,), x.size), _unchecked)
