"""The true errors of designs, on dense grids that owe the front ends nothing."""

import numpy as np
from scipy.optimize import minimize
from scipy.signal import freqz


def gain_at(taps, frequency, fs=1, delay=0):
    frequency = np.atleast_1d(np.asarray(frequency, float))
    return freqz(taps, worN=frequency, fs=fs)[1] * np.exp(2j * np.pi * frequency * delay / fs)


def dense_error(taps, bands, desired, weight=None, fs=1, delay=None, points=40001):
    delay = (len(taps) - 1) / 2 if delay is None else delay
    worst = 0
    for k, edges in enumerate(np.reshape(bands, (-1, 2))):
        f = np.linspace(*edges, points)
        goal = desired[k](f) if callable(desired[k]) else desired[k]
        miss = abs(gain_at(taps, f, fs, delay) - goal) * (1 if weight is None else weight[k])
        worst = max(worst, miss.max())
    return worst


def line_peak(positions, weights, look, beamwidth, envelope=np.ones_like):
    sides = [(-90, look - beamwidth / 2), (look + beamwidth / 2, 90)]
    angle = np.concatenate([np.linspace(*side, 40001) for side in sides if side[0] <= side[1]])
    gain = abs(np.exp(2j * np.pi * np.outer(np.sin(np.radians(angle)), positions)) @ weights)
    return (gain / envelope(angle)).max()


def towards(direction):
    azimuth, elevation = np.radians(direction)
    return np.array(
        [*np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)]
    )


def surface_peak(positions, weights, look, beamwidth, front=None, count=60_000):
    """Random directions and the two edges, with the highest then climbed by SciPy."""
    positions = np.pad(positions, [(0, 0), (0, 3 - positions.shape[1])])
    centre, edge = towards(look), np.cos(np.radians(beamwidth / 2))
    front = np.zeros(3) if front is None else np.asarray(front, float)

    def unit(x):
        return x / np.linalg.norm(x, axis=-1, keepdims=True)

    def gain(u):
        inside = (u @ centre <= edge + 1e-12) & (u @ front >= -1e-12)
        return abs(np.exp(2j * np.pi * u @ positions.T) @ weights) * inside

    u = unit(np.random.default_rng(0).normal(size=(count, 3)))
    few = u[: count // 6]
    ring = edge * centre + np.sqrt(1 - edge**2) * unit(few - np.outer(few @ centre, centre))
    bearings = np.linspace(0, 2 * np.pi, count // 2)[:, None]
    ahead = unit(np.cross(front, [0.3, 0.5, 0.7])) if front.any() else centre
    horizon = np.cos(bearings) * ahead + np.sin(bearings) * np.cross(front, ahead)
    u = np.vstack([u, ring, unit(horizon)])
    heights = np.concatenate([gain(part) for part in np.array_split(u, 16)])
    starts = u[np.argsort(-heights[:count])[:12]]
    options = {"method": "Nelder-Mead", "options": {"maxfev": 100}}
    return max(
        heights.max(), *(-minimize(lambda x: -gain(unit(x)), x, **options).fun for x in starts)
    )


def fit_error(fit, function, points, relative=False):
    values = function(points)
    return (abs(fit(points) - values) / (abs(values) if relative else 1)).max()


def interval(low, high, count=20_000):
    """Crowded towards the ends, which are left out, as a relative error may be 0 / 0 there."""
    return low + (high - low) * np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
