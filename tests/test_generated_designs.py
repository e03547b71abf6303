"""Ordinary specifications either succeed, or end with advice that does when it is followed."""

import re
import warnings

import numpy as np
import pytest
from dense import dense_error, fit_error, interval, line_peak, surface_peak
from marks import slow

import chebsolve

SEEDS = [*range(4), *slow(*range(4, 200))]


def followed(design, arguments, remedies):
    """The design once it gives no warning. `remedies` turns words of advice into changes."""
    for _ in range(5):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = design(**arguments)
        if not caught:
            assert found.success
            return found
        advice = str(caught[0].message)
        if setting := re.search(r"pass (\w+)=([\d.e+-]+)", advice):
            arguments[setting[1]] = (int if setting[1] == "numtaps" else float)(setting[2])
        else:
            name, change = next(x for words, x in remedies.items() if words in advice)
            arguments[name] = change(arguments[name])
    pytest.fail(f"the advice did not help: {advice}")


@pytest.mark.parametrize("seed", SEEDS)
def test_filters(seed):
    rng = np.random.default_rng([1, seed])
    count, numtaps = rng.integers(2, 5), int(rng.integers(15, 160))
    lengths = np.ravel([rng.uniform(1, 6, count), rng.uniform(0.2, 1.5, count)], "F")[:-1]
    bands = np.r_[0, np.cumsum(lengths)] / np.cumsum(lengths)[-1] / 2
    desired, weight = (np.arange(count) + rng.integers(2)) % 2, 10 ** rng.uniform(0, 1.5, count)
    arguments = {"numtaps": numtaps, "bands": bands, "desired": desired, "weight": weight}
    if rng.random() < 0.3:
        arguments |= {"numtaps": numtaps // 2, "delay": int(numtaps * rng.uniform(0.12, 0.24))}
    design = followed(
        chebsolve.design_fir, arguments, {"fewer taps": ("numtaps", lambda n: n // 3 * 2 + 1)}
    )
    true = dense_error(design.taps, bands, desired, weight, delay=arguments.get("delay"))
    assert design.error == pytest.approx(true, rel=1e-4, abs=1e-11)
    assert true <= 1.001 * design.result.lower_bound + 1e-9


@pytest.mark.parametrize("seed", SEEDS)  # in 174, a level ridge is highest far from any crest
def test_arrays(seed):
    rng, remedies = (
        np.random.default_rng([2, seed]),
        {"widen beamwidth": ("beamwidth", lambda x: 1.5 * x)},
    )
    shape = [(rng.integers(6, 40),), tuple(rng.integers(3, 7, 2)), (3, 3, 3), None][seed % 4]
    if shape is None:
        count = rng.integers(8, 24)
        turn = np.exp(2j * np.pi * np.arange(count) / count) * count / (2 * np.pi)
        positions = np.c_[turn.real, turn.imag]
    else:
        positions = np.indices(shape).reshape(len(shape), -1).T + 0.0
    positions += rng.choice([0, 0.1]) * rng.uniform(-1, 1, positions.shape)
    positions *= rng.uniform(0.3, 0.5)
    line = positions.shape[1] == 1
    look = rng.uniform(-40, 40) if line else (rng.uniform(-180, 180), rng.uniform(55, 90))
    beamwidth = min(rng.uniform(110, 220) / np.ptp(positions, axis=0).max(), 110)
    arguments = {"positions": positions, "look": look, "beamwidth": beamwidth}
    design = followed(chebsolve.design_array, arguments, remedies)
    if line:
        true = line_peak(positions, design.weights, look, arguments["beamwidth"])
    else:
        front = (0, 0, 1) if positions.shape[1] == 2 else None
        true = surface_peak(positions, design.weights, look, arguments["beamwidth"], front)
    assert design.error == pytest.approx(true, rel=5e-4)
    assert true <= 1.001 * design.result.lower_bound


FUNCTIONS = (
    np.exp,
    np.sin,
    np.cos,
    np.arctan,
    np.tanh,
    lambda x: 1 / (1 + 4 * x * x),
    lambda x: np.log(x + 4),
    lambda x: np.sqrt(x + 4),
    lambda x: abs(x - 0.5),
    lambda x: np.exp(-x * x),
)


@pytest.mark.parametrize("seed", SEEDS)
def test_polynomials(seed):
    rng = np.random.default_rng([3, seed])
    function, low = FUNCTIONS[seed % 10], rng.uniform(-3, 1)
    domain = (low, low + rng.uniform(0.5, 5))
    points = np.r_[interval(*domain), np.clip(0.5 + 1e-9, *domain)]
    if seed % 10 < 3 and rng.random() < 0.4:
        domain = [low + x for x in (0, 1, 1 + 1j, 0.5j)]
        points = np.concatenate(
            [interval(*x, 5000) for x in zip(domain, np.roll(domain, -1), strict=True)]
        )
    arguments = {"function": function, "domain": domain, "deg": int(rng.integers(2, 25))}
    arguments["relative"] = bool(rng.random() < 0.4)
    remedies = {
        "relative=False": ("relative", lambda _: False),
        "lower deg": ("deg", lambda n: n * 2 // 3),
    }
    fit = followed(chebsolve.approximate, arguments, remedies)
    true = fit_error(fit, function, points, arguments["relative"])
    floor = 1e-10 if arguments["relative"] else 1e-12
    assert fit.error == pytest.approx(true, rel=1e-4, abs=floor)
    assert true <= 1.001 * fit.result.lower_bound + floor
