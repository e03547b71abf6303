"""Sums of products to twice the digits of a double, on any platform.

Each product is split into its rounded value and its rounding error (Dekker), and so is each
addition (Knuth). The errors are added at the end.
"""

import numpy as np


def _halves(x):
    """Two numbers of 26 bits each. Splitting the mantissa alone cannot overflow."""
    mantissa, exponent = np.frexp(x)
    high = np.ldexp(np.round(mantissa * 2.0**26), exponent - 26)
    return high, x - high


def _real_sum(left, right):
    terms = left * right
    (a, b), (c, d) = _halves(left), _halves(right)
    errors = (((a * c - terms) + a * d + b * c) + b * d).sum(axis=-1)
    while terms.shape[-1] > 1:
        half = terms.shape[-1] // 2
        first, second, odd = np.split(terms, [half, 2 * half], axis=-1)
        total = first + second
        part = total - first
        errors += ((first - (total - part)) + (second - part)).sum(axis=-1)
        terms = np.concatenate([total, odd], axis=-1)
    return terms[..., 0] + errors


def residual(matrix, z, target=0):
    """`matrix @ z - target`, rounded only once."""
    matrix = np.column_stack([matrix, np.broadcast_to(target, len(matrix))]) + np.float64(0)
    z = np.append(z + np.float64(0), -1)
    with np.errstate(all="ignore"):
        if not (np.iscomplexobj(matrix) or np.iscomplexobj(z)):
            return _real_sum(matrix, z)
        parts = np.hstack([matrix.real, matrix.imag])
        real, imag = (_real_sum(parts, np.r_[x]) for x in ((z.real, -z.imag), (z.imag, z.real)))
        return real + 1j * imag
