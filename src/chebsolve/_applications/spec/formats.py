"""The number formats to which `round_to` restricts a polynomial's coefficients.

`Format` describes fixed point and floating point alike. `polynomial/rounding.py` searches for good
coefficients in a format, and `audit/fits.py` checks that they belong to it.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._call.options import check_integer, quoted
from ..._core.arrays import Array
from ..._libraries import is_foreign, to_host
from ..space import Space

MOST_ROUNDED_POWERS = 48
"""With more powers, the terms of a polynomial cancel too much for the lattice search."""

# The largest number of fractional bits, of either sign, that `round_to` accepts.
_MOST_BITS = 1000
# The fields of `Format` for bfloat16, for which NumPy has no dtype.
_BFLOAT16 = (8, -133, (2 - 2.0**-7) * 2.0**127)


class Format(NamedTuple):
    """The multiples of `2**least` with at most `digits` significant bits, up to `largest`.

    `least` is one exponent for all powers, or an array with one for each. In floating point it is
    the exponent of the smallest subnormal number. In fixed point it is minus the number of
    fractional bits, and `digits` and `largest` are those of a double.
    """

    digits: int
    least: Array
    largest: float

    def spacing(self, x: Array) -> Array:
        """Return the distance between the format's numbers at each real x, (..., n)."""
        exponent = np.where(x == 0, self.least, np.frexp(x)[1] - self.digits)
        return np.ldexp(1.0, np.maximum(exponent, self.least))

    def nearest(self, x: Array) -> Array:
        """Round each real x, (..., n), to the nearest number of the format, saturating."""
        spacing = self.spacing(x)
        return np.clip(np.rint(x / spacing) * spacing, -self.largest, self.largest) + 0.0

    def by_power(self, powers: list[int]) -> "Format":
        """Return the format with an entry of `least` for every power from 0 to the highest.

        `least` may be a scalar, have an entry for each of `powers`, or have that full length
        already.
        """
        if len(powers) > MOST_ROUNDED_POWERS:
            raise ValueError(
                f"round_to takes at most {MOST_ROUNDED_POWERS} coefficients, but deg has "
                f"{len(powers):,}; lower deg, and use more pieces of a table if need be"
            )
        least = np.zeros(powers[-1] + 1, int)
        if np.shape(self.least) == least.shape:
            return self
        if np.shape(self.least) not in ((), (len(powers),)):
            raise ValueError(
                f"round_to must have one number of bits, or one for each of the {len(powers)} "
                f"powers, but has {len(self.least)}"
            )
        least[powers] = self.least
        return self._replace(least=least)

    def stored_in(self, space: Space, powers: list[int]) -> "Format":
        """Return the format, restricted to the numbers that the precision of `space` can hold.

        Apply this to the result of `by_power`. The new `least` has one entry for each of `powers`.
        """
        own = _of_dtype(np.float64 if space.double else np.float32)
        least = np.maximum(self.least[powers], own.least)
        return Format(min(self.digits, own.digits), least, min(self.largest, own.largest))


def _of_dtype(dtype: Any) -> Format:
    info = np.finfo(dtype)
    return Format(info.nmant + 1, info.minexp - info.nmant, float(info.max))


def _floating_format(round_to: Any) -> Format:
    """Return the format of a floating dtype of any array library, or of the name of one."""
    name = getattr(round_to, "__name__", str(round_to)).rpartition(".")[2]
    if name == "bfloat16":
        return Format(*_BFLOAT16)
    if isinstance(round_to, str) and round_to == "float":  # C's is single, and NumPy's double
        raise ValueError('round_to="float" may mean either precision; pass "float32" or "float64"')
    for form in (round_to, name):
        try:
            dtype = np.dtype(form)
        except (TypeError, ValueError):
            continue
        if dtype.kind in "fc" and np.finfo(dtype).bits <= 64:
            return _of_dtype(dtype)
    raise TypeError(
        "round_to must be a floating dtype of at most 64 bits, or whole numbers of fractional "
        f"bits, but is {quoted(round_to)}"
    )


def check_round_to(round_to: Any) -> Format:
    """Return the format that `round_to` names. A list of bits gives a list in `least`."""
    if is_foreign(round_to) and not isinstance(round_to, type):
        round_to = to_host(round_to)
    if isinstance(round_to, list | tuple | range | np.ndarray) and np.ndim(round_to):
        name = "each entry of round_to"
        bits: Any = [check_integer(name, x, -_MOST_BITS, _MOST_BITS) for x in round_to]
    elif isinstance(round_to, int | float | np.generic | np.ndarray):
        bits = check_integer("round_to", round_to, -_MOST_BITS, _MOST_BITS)
    else:
        return _floating_format(round_to)
    return _of_dtype(float)._replace(least=np.negative(bits))
