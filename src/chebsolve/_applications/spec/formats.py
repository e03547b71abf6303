"""The numbers that `round_to` allows as coefficients."""

from typing import Any, NamedTuple

import numpy as np

from ..._call.options import check_integer, quoted
from ..._core.arrays import Array
from ..._libraries import is_foreign, to_host
from ..space import Space

MOST_ROUNDED_POWERS = 48
"""With more, the terms of a polynomial cancel beyond what the search can follow."""

_MOST_BITS = 1000
_BFLOAT16 = (8, -133, (2 - 2.0**-7) * 2.0**127)


class Format(NamedTuple):
    """Multiples of 2**least, with at most so many significant bits, up to the largest."""

    digits: int
    least: Array  # for all powers, or one for each
    largest: float

    def spacing(self, x: Array) -> Array:
        exponent = np.where(x == 0, self.least, np.frexp(x)[1] - self.digits)
        return np.ldexp(1.0, np.maximum(exponent, self.least))

    def nearest(self, x: Array) -> Array:
        spacing = self.spacing(x)
        return np.clip(np.rint(x / spacing) * spacing, -self.largest, self.largest) + 0.0

    def by_power(self, powers: list[int]) -> "Format":
        """Return the caller's format with an entry of `least` for each power up to the highest."""
        if len(powers) > MOST_ROUNDED_POWERS:
            raise ValueError(
                f"round_to takes at most {MOST_ROUNDED_POWERS} coefficients, but deg has "
                f"{len(powers):,}; lower deg, or use approximate_piecewise"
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
        """Return the format of these powers' coefficients, which that space must hold too."""
        own = _of_dtype(np.float64 if space.double else np.float32)
        least = np.maximum(self.least[powers], own.least)
        return Format(min(self.digits, own.digits), least, min(self.largest, own.largest))


def _of_dtype(dtype: Any) -> Format:
    info = np.finfo(dtype)
    return Format(info.nmant + 1, info.minexp - info.nmant, float(info.max))


def _floating_format(round_to: Any) -> Format:
    """From a dtype of any library, or its name."""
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
