"""Problems whose optimal error is known from a closed form or a publication."""

import numpy as np


def cn(rng, *shape):
    """Complex data as the known errors draw them: all real parts first."""
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _on_circle(target, degree):
    u = np.exp(2j * np.pi * np.arange(256) / 256)
    return {"A": u[:, None] ** np.arange(degree + 1), "f": target(u)}


def _monomials(target, dtype=float):
    x = np.cos(np.pi * np.arange(401) / 400)
    return {"A": (x[:, None] ** np.arange(21)).astype(dtype), "f": target(x)}


def _real_taps(taps, points, delay, channel=(1,)):
    w = np.linspace(0, np.pi, points)
    response = np.exp(-1j * np.outer(w, np.arange(len(channel)))) @ channel
    A = response[:, None] * np.exp(-1j * np.outer(w, np.arange(taps)))
    return {"A": A, "f": np.exp(-1j * delay * w), "real": True}


X0 = 1 / np.cos(0.3)


def dolph_chebyshev():
    psi = 2 * np.arccos(np.cos(np.pi * np.arange(121) / 120) / X0)
    A = np.exp(1j * np.outer(psi, np.arange(16)))
    return {"A": A, "f": np.zeros(121), "B": np.ones((1, 16)), "g": 1, "c": 0}


_CHANNEL = 0.5 * np.array(
    [0.6526, 0.2157, -0.2639, 1.8024, -0.6430, 0.1096, -0.7190, 0.4206, -0.0193, 0.6603]
)

# Name: the problem, its error, and the relative accuracy to which that error is known or asked.
KNOWN = {
    "pole": (_on_circle(lambda u: 1 / (u - 1.5), 7), 1 / (1.5**7 * 1.25), 1e-7),
    "exp": (_on_circle(np.exp, 11), 2.10009e-9, 5e-6),
    "all rows tie": (_on_circle(lambda u: u**12, 11), 1, 1e-7),
    "abs, real": (_monomials(abs), 0.01396344, 1e-6),
    "abs, complex": (_monomials(abs, complex), 0.01396344, 1e-6),
    "T40": (_monomials(lambda x: np.cos(40 * np.arccos(x))), 1, 1e-7),
    "fractional delay": (_real_taps(20, 300, 8.25), 0.7071068, 2e-7),
    "equaliser": (_real_taps(30, 600, 10, _CHANNEL), 0.0964263, 1e-6),
    "Dolph-Chebyshev": (dolph_chebyshev(), 1 / np.cosh(15 * np.arccosh(X0)), 1e-7),
}


def lowpass(taps, transition=None):
    """A complex low-delay filter on 16 points a tap."""
    width = 4 / taps if transition is None else transition
    passband = np.linspace(-0.1, 0.3, 4 * taps)
    w = np.pi * np.concatenate([passband, np.linspace(0.3 + width, 1.9 - width, 12 * taps)])
    f = np.exp(-0.35j * taps * w) * (np.arange(16 * taps) < 4 * taps)
    return {"A": np.exp(-1j * np.outer(w, np.arange(taps))), "f": f}
