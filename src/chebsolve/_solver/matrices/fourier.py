"""Columns of the Fourier matrix, which serve a `FourierMatrix` without storing its entries.

Entry (j, k) is w**(j f[k]), where w = exp(2 pi i / size) and f has the columns' integer
frequencies. Each product with a vector is one FFT. So is each of the H and S of `normal.py`:

    H[k, l] = sum_j h[j] w**(j (f[l] - f[k])),     S[k, l] = sum_j conj(s[j]) w**(j (f[k] + f[l])).
"""

import math
from typing import Any, NamedTuple, Self

from ..._core.arrays import Array, Namespace
from ..._core.context import Context
from ..._core.powers import times_power_of_two
from .matrix import Matrix, Moduli
from .normal import RowWeights

MAX_FOURIER_SIZE = 2**24
"""The largest number of rows. Up to this, single precision holds every frequency exactly."""

_ROUNDINGS_PER_LEVEL = 4
"""A butterfly with rounded twiddle factors errs by at most 3.5 roundings of its inputs' moduli."""

_SMALL_PRIMES = (2, 3, 5, 7)  # every library has butterflies for these
_NUMBERS_PER_ROW = 6  # the numbers that a step's transforms read and write for each row


def fourier_rows(
    xp: Namespace, device: Any, dtype: Any, size: int, rows: Array, frequencies: Array
) -> Array:
    """Return the entries at row numbers (..., k) and frequencies (..., n), as (..., k, n).

    Both are integers from 0 to size - 1. Each entry is accurate to about one rounding error.
    """
    # The exponent j f mod size is built from digits of j, so that no product overflows.
    digit_bits = xp.iinfo(frequencies.dtype).bits - 2 - size.bit_length()
    rows, frequencies = rows[..., None], frequencies[..., None, :]
    exponent: Array = 0
    for shift in reversed(range(0, size.bit_length(), digit_bits)):
        digit = (rows >> shift) & (2**digit_bits - 1)
        exponent = (exponent * 2**digit_bits + digit * frequencies) % size
    # Whole quarter turns are exact, and leave an angle of at most pi / 4 to be rounded.
    scaled_indices = 4 * xp.arange(size, dtype=frequencies.dtype, device=device)
    quarter_turns = (scaled_indices + size // 2) // size
    angle = xp.astype(scaled_indices - quarter_turns * size, dtype) * (0.5j * math.pi / size)
    powers_of_i = xp.asarray([1, 1j, -1, -1j, 1], dtype=dtype, device=device)
    roots = xp.exp(angle) * xp.take(powers_of_i, quarter_turns, axis=0)
    return xp.reshape(xp.take(roots, xp.reshape(exponent, (-1,)), axis=0), exponent.shape)


def _apply_scale(x: Array, scale: Array | None) -> Array:
    return x if scale is None else x * scale


def _fft_round_off(ctx: Context, size: int, moduli: Array) -> Array:
    """Bound the error of every output of an FFT whose inputs have these moduli, as (lanes, 1).

    If the size has only small prime factors, one path of log2(size) butterflies leads from each
    input to each output, so the bound is a multiple of the inputs' 1-norm. Other sizes may take
    three longer transforms (Bluestein's method), whose error is known only in the 2-norm. These
    are (C8) and (C9) in docs/certificate.md.
    """
    xp, cofactor = ctx.xp, size
    for prime in _SMALL_PRIMES:
        cofactor //= math.gcd(cofactor, prime ** size.bit_length())
    relative_error = _ROUNDINGS_PER_LEVEL * math.log2(size) * ctx.kind.eps
    if cofactor == 1:
        return relative_error * xp.sum(moduli, axis=1, keepdims=True)
    largest = xp.max(moduli, axis=1, keepdims=True)
    scaled_moduli = moduli / xp.where(largest > 0, largest, 1.0)
    scaled_norm = xp.sqrt(xp.vecdot(scaled_moduli, scaled_moduli))[:, None]
    return (4 * relative_error * math.sqrt(size)) * largest * scaled_norm


class _FourierModuliFields(NamedTuple):
    """The fields of `_FourierModuli`, whose entry (j, k) is `row_scale[j] * column_scale[k]`.

    Attributes:
        row_scale: The scale of each row, as (lanes, rows).
        column_scale: The scale of each column, as (lanes, n).
    """

    row_scale: Array
    column_scale: Array


class _FourierModuli(_FourierModuliFields, Moduli):
    """The moduli of a Fourier matrix. They have rank one, as each is 1 before it is scaled."""

    __slots__ = ()

    @property
    def rows(self) -> int:
        return self.row_scale.shape[1]

    def matvec(self, ctx: Context, x: Array) -> Array:
        return self.row_scale * ctx.xp.sum(self.column_scale * x, axis=1, keepdims=True)

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return self.column_scale * ctx.xp.sum(self.row_scale * y, axis=1, keepdims=True)

    def column_maxima(self, ctx: Context, row_mask: Array | None) -> Array:
        """Ignore `row_mask`. A row of weight 0 counts too, as it cannot hold a bad number."""
        return self.column_scale * ctx.xp.max(self.row_scale, axis=1, keepdims=True)

    def row_exponents(self, ctx: Context, column_exponents: Array) -> Array:
        xp = ctx.xp
        largest = xp.max(xp.log2(self.column_scale) - column_exponents, axis=1, keepdims=True)
        return xp.log2(self.row_scale) + largest


class _FourierFields(NamedTuple):
    """The fields of `Fourier`.

    Attributes:
        frequencies: The frequency of each column, from 0 to size - 1, as (lanes, n).
        row_numbers: The integers from 0 to size - 1, as (1, size).
        row_scale: The powers of two that multiply the rows, as (lanes, size). None stands for 1.
        column_scale: The same for the columns, as (lanes, n).
        moment_bins: The FFT bins that hold H[k, l] and S[k, l], as (lanes, 2, n * n). They are
            f[k] - f[l] and -f[k] - f[l], modulo the size. None until `with_tables` makes them.
    """

    frequencies: Array
    row_numbers: Array
    row_scale: Array = None
    column_scale: Array = None
    moment_bins: Array = None


class Fourier(_FourierFields, Matrix):
    """Chosen columns of the Fourier matrix, with optional scales for the rows and the columns."""

    __slots__ = ()

    stores_entries = False

    @classmethod
    def from_array(cls, ctx: Context, array: Array, rows: int) -> Self:
        """Make the matrix from an array of its frequencies, of shape (lanes, 1, n)."""
        return cls(ctx.as_integer(array[:, 0, :]), ctx.arange(rows)[None, :])

    @staticmethod
    def is_faster_than_dense(rows: int, n: int) -> bool:
        """Return False for a narrow matrix, which is quicker dense if that takes little memory."""
        return (n >= 32 and rows * n > 2**12) or rows * n > 2**23

    @property
    def shape(self) -> tuple[int, int, int]:
        arrays = (self.frequencies, self.row_scale, self.column_scale)
        lanes = max(x.shape[0] for x in arrays if x is not None)
        return lanes, self.row_numbers.shape[1], self.frequencies.shape[1]

    def take_rows(self, ctx: Context, index: Array) -> Array:
        entries = fourier_rows(
            ctx.xp, ctx.device, ctx.data_dtype, self.rows, index, self.frequencies
        )
        if self.row_scale is not None:
            lanes = ctx.arange(self.row_scale.shape[0])[:, None]
            entries = entries * self.row_scale[lanes, index][:, :, None]
        return entries if self.column_scale is None else entries * self.column_scale[:, None, :]

    def to_dense(self, ctx: Context) -> Array:
        return self.take_rows(ctx, self.row_numbers)

    def matvec(self, ctx: Context, z: Array) -> Array:
        z, index = ctx.xp.broadcast_arrays(_apply_scale(z, self.column_scale), self.frequencies)
        spectrum = ctx.engine.scatter_add(index, ctx.as_data(z), self.rows)
        return _apply_scale(ctx.xp.fft.ifft(spectrum, norm="forward"), self.row_scale)

    def _take_bins(self, ctx: Context, spectrum: Array, index: Array) -> Array:
        """Gather the bins `index` of each lane's spectrum. Either array may be shared."""
        if index.shape[0] == 1:
            return ctx.engine.take_columns(spectrum, index[0, :])
        lanes = ctx.arange(index.shape[0])[:, None] * int(spectrum.shape[0] > 1)
        return ctx.engine.take_entries(spectrum, lanes, index)

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        spectrum = ctx.xp.fft.fft(_apply_scale(y, self.row_scale))
        return _apply_scale(self._take_bins(ctx, spectrum, self.frequencies), self.column_scale)

    def moduli(self, ctx: Context) -> _FourierModuli:
        ones = (ctx.full((1, count), 1) for count in self.shape[1:])
        return _FourierModuli(*map(_apply_scale, ones, (self.row_scale, self.column_scale)))

    def matvec_round_off(self, ctx: Context, moduli: Array) -> Array:
        bound = _fft_round_off(ctx, self.rows, _apply_scale(moduli, self.column_scale))
        return _apply_scale(ctx.xp.broadcast_to(bound, (bound.shape[0], self.rows)), self.row_scale)

    def rmatvec_round_off(self, ctx: Context, moduli: Array) -> Array:
        bound = _fft_round_off(ctx, self.rows, _apply_scale(moduli, self.row_scale))
        return _apply_scale(bound, self.column_scale)

    def scaled(self, ctx: Context, row_exponents: Array | None, column_exponents: Array) -> Self:
        row_scale, column_scale = self.moduli(ctx)
        if row_exponents is not None:  # the rows take the common part, so that both stay in range
            common_exponent = ctx.xp.max(column_exponents, axis=1, keepdims=True)
            row_scale = times_power_of_two(ctx, row_scale, row_exponents + common_exponent)
            self = self._replace(row_scale=row_scale)
            column_exponents = column_exponents - common_exponent
        return self._replace(column_scale=times_power_of_two(ctx, column_scale, column_exponents))

    def with_tables(self, ctx: Context, lanes: int) -> Self:
        xp, f_l, f_k = ctx.xp, self.frequencies[:, None, :], self.frequencies[:, :, None]
        bins = xp.stack([f_k - f_l, -f_k - f_l], axis=1) % self.rows
        return self._replace(moment_bins=xp.reshape(bins, (bins.shape[0], 2, -1)))

    def step_bytes(self, ctx: Context) -> int:
        return _NUMBERS_PER_ROW * self.rows * ctx.kind.entry_bytes

    def weighted_gram(self, ctx: Context, weights: RowWeights) -> Array:
        xp, n = ctx.xp, self.shape[2]
        bins = (self.with_tables(ctx, 1) if self.moment_bins is None else self).moment_bins
        weights = weights if self.row_scale is None else weights.with_row_scale(self.row_scale)
        h, real, imag = (x[:, 0, :] for x in weights.h_and_s(ctx))
        H, S = (
            xp.reshape(self._take_bins(ctx, xp.fft.fft(x), bins[:, k, :]), (-1, n, n))
            for k, x in enumerate((ctx.as_data(h), ctx.engine.complex(real, -imag)))
        )
        if self.column_scale is not None:
            scale = self.column_scale[:, :, None] * self.column_scale[:, None, :]
            H, S = H * scale, S * scale
        if not ctx.kind.complex_z:
            return xp.real(H) + xp.real(S)
        # Interleave the four blocks of N. Those of its second row are the components of i (H - S).
        by_component = xp.stack([H + S, 1j * (H - S)], axis=2)
        return ctx.engine.to_real_pairs(xp.reshape(by_component, (-1, 2 * n, n)))

    def group_sums(self, ctx: Context, weights: Array, group_size: int) -> Array:
        """Sum the groups without forming the matrix.

        Row g + a is row g times row a, entry by entry. So the rows of the first group and the first
        row of each group are enough.
        """
        xp, lanes = ctx.xp, weights.shape[0]
        if group_size == self.rows:
            return xp.conj(self.rmatvec(ctx, xp.conj(weights)))[:, None, :]
        unscaled = Fourier(self.frequencies, self.row_numbers)
        weights = xp.reshape(_apply_scale(weights, self.row_scale), (lanes, -1, group_size))
        sums = weights @ unscaled.take_rows(ctx, self.row_numbers[:, :group_size])
        first_rows = self.row_numbers[:, ::group_size]
        return sums * self._replace(row_scale=None).take_rows(ctx, first_rows)
