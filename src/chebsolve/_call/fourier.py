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
from .._core.optional import module_if_loaded
from .._libraries import has_dtype, is_computed, is_foreign, to_host
from .._libraries.masks import strip_mask
from .._libraries.settings import is_dynamo_tracing
from .._solver.matrices.fourier import MAX_FOURIER_SIZE, Fourier, fourier_rows
from .coerce import as_array, find_placement, move_to_device, uses_double
from .limits import check_matrix_fits
from .options import check_integer
from .structured import StructuredMatrix


def _check_frequencies(frequencies: Any, size: int) -> Array:
    """Check the frequencies, and return them as integers from 0 to size - 1."""
    frequencies = strip_mask(frequencies, "frequencies")
    if not is_foreign(frequencies) and np.asarray(frequencies, object).size:
        as_objects = np.asarray(frequencies, object)  # Python's integers may be beyond 64 bits
        if all(type(x) is int for x in as_objects.flat):
            frequencies = np.asarray(as_objects % size).astype(np.int64)
    x = as_array("frequencies", frequencies)
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(
            f"frequencies must have shape (..., n) with n >= 1, but has shape {tuple(x.shape)}."
        )
    xp, is_integral = compat.array_namespace(x), has_dtype(x, "integral")
    if has_dtype(x, "bool"):
        raise TypeError("frequencies must be integers, not a mask. Pass numpy.flatnonzero(mask).")
    if not is_integral and not (has_dtype(x, "real floating") and is_computed(x)):
        raise TypeError(f"frequencies must be integers, but has dtype {x.dtype}.")
    if not is_integral:
        values = to_host(x)
        if (non_integers := values[~np.isfinite(values) | (values != np.round(values))]).size:
            raise ValueError(
                f"frequencies must be integers, but one is {non_integers[0]}. For frequencies "
                "between those of the FFT, use a larger size or a dense matrix."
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

    solver_class = Fourier

    def __init__(self, size: int, frequencies: Any) -> None:
        if is_dynamo_tracing():  # the solve checks them later, where `torch.compile` does not trace
            object.__setattr__(self, "size", size)
            object.__setattr__(self, "frequencies", frequencies)
            return
        size = check_integer("size", size, 1)
        if size > MAX_FOURIER_SIZE:
            raise ValueError(
                f"A FourierMatrix has at most {MAX_FOURIER_SIZE:,} rows, but size is {size:,}."
            )
        vars(self).update(size=size, frequencies=_check_frequencies(frequencies, size))
        if module_if_loaded("jax"):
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
        placement = find_placement({"frequencies": self.frequencies})
        what = f"the dense form of a FourierMatrix of shape {self.shape}"
        remedy = "pass the FourierMatrix itself"
        check_matrix_fits(int(np.prod(self.shape)), 1, what, remedy, item_bytes=4)
        xp, index_dtype = placement.xp, self.frequencies.dtype
        dtype = xp.complex128 if placement.library.defaults_to_double(xp) else xp.complex64
        rows = xp.arange(self.size, dtype=index_dtype, device=placement.device)
        return fourier_rows(xp, placement.device, dtype, self.size, rows, self.frequencies)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(to_host(self.to_dense()), dtype)

    def __matmul__(self, other: Any) -> Array:
        """Multiply by a vector of shape (n,), or by matrices of shape (..., n, k), with FFTs."""
        z, n = as_array("operand", other), self.shape[-1]
        if z.ndim == 0 or z.shape[-1 if z.ndim == 1 else -2] != n:
            raise ValueError(
                f"A FourierMatrix of shape {self.shape} needs a right operand of shape ({n},) or "
                f"(..., {n}, k), but got {tuple(z.shape)}. For many vectors, pass z[..., None]."
            )
        bins = self.parameters()
        placement = find_placement({"frequencies": bins, "operand": z})
        xp, double = placement.xp, uses_double(placement, {"z": other})
        # Put each column of the operand on the last axis, beside the frequencies of its entries.
        columns = move_to_device(placement, z[None, :] if z.ndim == 1 else z.mT, double)
        columns = xp.astype(columns, xp.complex128 if double else xp.complex64)
        columns, bins = xp.broadcast_arrays(columns, move_to_device(placement, bins, double, True))
        # Add each entry into the bin of its frequency, and take the unscaled inverse FFT.
        bins, values = (xp.reshape(x, (-1, n)) for x in (bins, columns))
        with placement.library.safe_settings():
            spectrum = scatter_by_products(xp, placement.device, bins, values, self.size)
        product = xp.fft.ifft(spectrum, norm="forward")
        product = xp.reshape(product, (*columns.shape[:-1], self.size))
        return product[..., 0, :] if z.ndim == 1 else product.mT


def _unflatten(size: int, leaves: tuple[Any]) -> FourierMatrix:
    """Rebuild a matrix from its pytree leaves without checks, as JAX may pass non-arrays."""
    matrix = object.__new__(FourierMatrix)
    vars(matrix).update(size=size, frequencies=leaves[0])
    return matrix


@cache
def _register_with_jax() -> None:
    """Let the matrix be an argument of `jit` and `vmap`, with its size as a constant."""
    register = module_if_loaded("jax").tree_util.register_pytree_node
    register(FourierMatrix, lambda x: ((x.frequencies,), x.size), _unflatten)
