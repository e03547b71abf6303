"""The number formats to which `round_to` restricts a polynomial's coefficients.

`NumberFormat` describes fixed point and floating point alike. `polynomial/rounding.py` searches for
good coefficients in a format, and `audit/fits.py` checks that they belong to it.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._call.options import check_integer, short_repr
from ..._core.arrays import Array
from ..._libraries import is_foreign, to_host
from ..backend import ArrayBackend

MAX_ROUNDED_POWERS = 48
"""With more powers, the terms of a polynomial cancel too much for the lattice search."""

# The largest number of fractional bits, of either sign, that `round_to` accepts.
_MAX_FRACTION_BITS = 1000
# The fields of `NumberFormat` for bfloat16, for which NumPy has no dtype.
_BFLOAT16 = (8, -133, (2 - 2.0**-7) * 2.0**127)


class NumberFormat(NamedTuple):
    """The multiples of `2**min_exponent` with at most `significant_bits` bits, up to `max_value`.

    `min_exponent` is one exponent for all powers, or an array with one for each. In floating point
    it is the exponent of the smallest subnormal number. In fixed point it is minus the number of
    fractional bits, and `significant_bits` and `max_value` are those of a double.
    """

    significant_bits: int
    min_exponent: Array
    max_value: float

    def spacing(self, x: Array) -> Array:
        """Return the distance between the format's numbers at each real x, (..., n)."""
        exponent = np.where(x == 0, self.min_exponent, np.frexp(x)[1] - self.significant_bits)
        return np.ldexp(1.0, np.maximum(exponent, self.min_exponent))

    def nearest(self, x: Array) -> Array:
        """Round each real x, (..., n), to the nearest number of the format, saturating."""
        spacing = self.spacing(x)
        return np.clip(np.rint(x / spacing) * spacing, -self.max_value, self.max_value) + 0.0

    def for_powers(self, powers: list[int]) -> "NumberFormat":
        """Return the format with an entry of `min_exponent` for every power from 0 to the highest.

        `min_exponent` may be a scalar, have an entry for each of `powers`, or have that full length
        already.
        """
        if len(powers) > MAX_ROUNDED_POWERS:
            raise ValueError(
                f"round_to takes at most {MAX_ROUNDED_POWERS} coefficients, but deg asks for "
                f"{len(powers):,}. Lower deg, and use a table with more pieces if need be."
            )
        min_exponent = np.zeros(powers[-1] + 1, int)
        if np.shape(self.min_exponent) == min_exponent.shape:
            return self
        if np.shape(self.min_exponent) not in ((), (len(powers),)):
            raise ValueError(
                f"round_to must have one number of bits, or one for each of the {len(powers)} "
                f"powers, but has {len(self.min_exponent)}."
            )
        min_exponent[powers] = self.min_exponent
        return self._replace(min_exponent=min_exponent)

    def stored_in(self, backend: ArrayBackend, powers: list[int]) -> "NumberFormat":
        """Return the format, restricted to the numbers that the precision of `backend` can hold.

        Apply this to the result of `for_powers`. The new `min_exponent` has one entry for each of
        `powers`.
        """
        storage = _dtype_format(np.float64 if backend.double else np.float32)
        return NumberFormat(
            min(self.significant_bits, storage.significant_bits),
            np.maximum(self.min_exponent[powers], storage.min_exponent),
            min(self.max_value, storage.max_value),
        )


def _dtype_format(dtype: Any) -> NumberFormat:
    info = np.finfo(dtype)
    return NumberFormat(info.nmant + 1, info.minexp - info.nmant, float(info.max))


def _floating_format(round_to: Any) -> NumberFormat:
    """Return the format of a floating dtype of any array library, or of the name of one."""
    name = getattr(round_to, "__name__", str(round_to)).rpartition(".")[2]
    if name == "bfloat16":
        return NumberFormat(*_BFLOAT16)
    if isinstance(round_to, str) and round_to == "float":  # C's is single, and NumPy's double
        raise ValueError('round_to="float" is ambiguous. Pass "float32" or "float64".')
    for dtype_like in (round_to, name):
        try:
            dtype = np.dtype(dtype_like)
        except (TypeError, ValueError):
            continue
        if dtype.kind in "fc" and np.finfo(dtype).bits <= 64:
            return _dtype_format(dtype)
    raise TypeError(
        "round_to must be a floating dtype of at most 64 bits, or whole numbers of fractional "
        f"bits; got {short_repr(round_to)}."
    )


def check_round_to(round_to: Any) -> NumberFormat:
    """Return the format that `round_to` names. A list of bits gives a list in `min_exponent`."""
    if is_foreign(round_to) and not isinstance(round_to, type):
        round_to = to_host(round_to)
    bit_range = (-_MAX_FRACTION_BITS, _MAX_FRACTION_BITS)
    if isinstance(round_to, list | tuple | range | np.ndarray) and np.ndim(round_to):
        bits: Any = [check_integer("Each entry of round_to", x, *bit_range) for x in round_to]
    elif isinstance(round_to, int | float | np.generic | np.ndarray):
        bits = check_integer("round_to", round_to, *bit_range)
    else:
        return _floating_format(round_to)
    return _dtype_format(float)._replace(min_exponent=np.negative(bits))
