"""Equal questions get equal answers, however they are put."""

import numpy as np
import pytest
from marks import slow

from chebsolve import LinearConstraint, approximate, design_array, design_fir, polyfit
from chebsolve._applications.exchange import loop

pytestmark = pytest.mark.parametrize("seed", [0, 1, 2, *slow(*range(3, 25))])


def assert_equal_answers(first, second, ratio=1):
    """Each bound holds for the other's error."""
    assert np.all(first.success & second.success)
    assert np.all(first.lower_bound * ratio <= second.error * (1 + 1e-5) + 1e-14 * ratio)
    assert np.all(second.lower_bound <= first.error * ratio * (1 + 1e-5) + 1e-14 * ratio)


def some_filter(seed):
    rng = np.random.default_rng([5, seed])
    numtaps, edge = int(rng.integers(12, 36)), rng.uniform(0.1, 0.3)
    options = [
        {"delay": (numtaps - 1) / 2, "constraints": LinearConstraint(np.tri(numtaps), -0.01)},
        {"delay": numtaps / 3, "max_tap": 0.4},
        {"phase": "minimum", "max_gain_between": 1.1},
    ][seed % 3]
    return rng, numtaps, np.array([0, edge, edge + 1.5 / numtaps, 0.5]), options


def test_a_scalar_and_an_array(seed):
    _, numtaps, bands, options = some_filter(seed)
    as_arrays = {k: np.array([x]) if isinstance(x, float) else x for k, x in options.items()}
    first = design_fir(numtaps, bands, [1, 0], weight=2, **options)
    assert_equal_answers(
        first, design_fir(numtaps, bands, [1, 1, 0, 0], weight=[2, 2], **as_arrays)
    )
    line, width = np.arange(numtaps) / 2, 300 / numtaps
    first = design_array(line, 10, beamwidth=width, max_weight=1.2 / numtaps)
    bounds = np.full(numtaps, 1.2 / numtaps)
    assert_equal_answers(
        first, design_array(line, [10], beamwidth=np.array(width), max_weight=bounds)
    )


@pytest.mark.parametrize("own_entries", [2**25, 0], ids=["own points", "pooled points"])
def test_a_batch_and_a_loop(seed, own_entries, monkeypatch):
    monkeypatch.setattr(loop, "_MAX_UNPOOLED_ENTRIES", own_entries)
    rng, numtaps, bands, options = some_filter(seed)
    rates = rng.uniform(1, 6, 3)
    calls = [
        lambda x: design_fir(numtaps, bands, [1, 0], weight=np.stack([x, x**2], -1), **options),
        lambda x: design_array(np.arange(numtaps) / 2.2, 5 * x, beamwidth=20, nulls=-50),
        lambda x: approximate(
            lambda t: np.tanh(np.multiply.outer(x, t)), (-1, 2), 7, bounds=(-1, x / 5)
        ),
        lambda x: polyfit(
            t := np.linspace(0, 1, 9), np.sin(np.multiply.outer(x, t)), 4, monotone="increasing"
        ),
    ]
    for call in calls:
        for together, rate in zip(call(rates), rates, strict=True):
            assert_equal_answers(together, call(rate))


def test_a_table_and_a_function(seed):
    rng, numtaps, bands, options = some_filter(seed)
    knots = np.sort(np.r_[0, rng.uniform(0, 0.5, 7), 0.5])
    gains, weight = rng.uniform(0.9, 1.1, 9), rng.uniform(1, 5, 9) * (np.arange(9) != 4)
    table = design_fir(numtaps, bands, [gains, 0], weight=weight, frequencies=knots, **options)
    functions = [lambda f, y=y: np.interp(f, knots, y) for y in (gains, weight)]
    assert_equal_answers(
        table, design_fir(numtaps, bands, [functions[0], 0], weight=functions[1], **options)
    )


def test_a_change_of_units(seed):
    rng, numtaps, bands, options = some_filter(seed)
    gain, weight, rate = 10 ** rng.uniform(-6, 6, 3)
    options.pop("constraints", None)
    scaled = {k: x * gain if k.startswith("max_") else x for k, x in options.items()}
    first = design_fir(numtaps, bands, [1, 0], **options)
    second = design_fir(numtaps, bands * rate, [gain, 0], weight=weight, fs=rate, **scaled)
    assert_equal_answers(first, second, gain * weight)

    def beam(gain):
        def pattern(angle):
            return gain * (1 + np.cos(np.radians(angle)))

        line = np.arange(numtaps) / 3
        return design_array(line, 0, beamwidth=15, pattern=pattern, max_noise_gain_db=4)

    assert_equal_answers(beam(1), beam(gain))

    def fit(gain, length):
        limits = {"bounds": (0, gain), "monotone": "increasing", "exact": {length: 0.9 * gain}}
        return approximate(
            lambda x: gain * np.tanh(3 * x / length) ** 2, (0, length), [0, 2, 3, 4, 6], **limits
        )

    assert_equal_answers(fit(1, 1), fit(gain, rate), gain)
