"""A filter's response at many frequencies."""

import math
from functools import reduce

import numpy as np

from ..._core.arrays import Array
from ..._libraries.phasors import cis
from ..engine.line import Line
from ..space import Space
from ..spec.spans import Span

_ONE_DIGIT, _PART_ENTRIES = 32, 2**17  # taps, and powers at a time


def _powers(base: Array, count: int) -> Array:
    """base**k for k below `count`, one a row, by doubling."""
    powers = np.ones((count, *base.shape), complex)
    done, factor = 1, base
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], factor, out=powers[done : done + more])
        done, factor = done + more, factor * factor
    return np.moveaxis(powers, 0, -2)


def response(space: Space, taps: Array, frequency: Array) -> Array:
    """sum(taps[k] * exp(-2 pi i f k)), with k split into two digits so that it is one product."""
    xp, count = space.xp, taps.shape[-1]
    low = count if count <= _ONE_DIGIT else math.isqrt(2 * count)
    high, batch = math.ceil(count / low), taps.shape[:-1]
    digits = space.concat(
        [space.complex(taps), space.put(np.zeros(high * low - count, complex))], -1
    )
    digits = xp.reshape(digits, (-1, low) if frequency.ndim == 1 else (*batch, high, low))

    def summed(frequency: Array) -> Array:
        sums = digits @ space.put(_powers(cis(-2 * np.pi * frequency), low))
        sums = sums if frequency.ndim > 1 else xp.reshape(sums, (*batch, high, len(frequency)))
        if high == 1:
            return sums[..., 0, :]
        return xp.sum(sums * space.put(_powers(cis(-2 * np.pi * low * frequency), high)), axis=-2)

    parts = min(frequency.size * low // space.block_size(_PART_ENTRIES), frequency.shape[-1])
    if parts <= 1 or space.compiles:
        return summed(frequency)
    return xp.concat([summed(x) for x in np.array_split(frequency, parts, -1)], axis=-1)


def largest_gain(space: Space, taps: Array, spans: list[Span]) -> Array:
    def in_span(span: Span) -> Array:
        line = Line(
            space, lambda share: span.low + span.width * share, taps.shape[-1] * span.widest / 4
        )
        return line.highest(space, lambda frequency: space.xp.abs(response(space, taps, frequency)))

    return reduce(space.xp.maximum, map(in_span, spans))
