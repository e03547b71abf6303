import pickle

import numpy as np
import pytest
from dense import dense_error, gain_at
from judge import on_host
from optional import optional
from oracles import clarabel_error
from scipy.signal import lfilter, remez

from chebsolve import DesignWarning, Status, UnsolvedWarning, design_fir

jax = optional("jax")

LOWPASS = [0, 0.15, 0.22, 0.5]


def cone_error(numtaps, bands, desired, delay, real, points=700, **discs):
    f = np.concatenate([np.linspace(*edges, points) for edges in np.reshape(bands, (-1, 2))])
    A = np.exp(-2j * np.pi * np.outer(f, np.arange(numtaps)))
    target = np.repeat(desired, points) * np.exp(-2j * np.pi * f * delay)
    return clarabel_error({"A": A, "f": target, "real": real} | discs)


@pytest.mark.parametrize(
    ("numtaps", "bands", "desired", "fs", "expected"),
    [
        (11, [0, 0.01, 0.99, 1], [1, 0], 2, 4.697e-12),
        (13, [0, 0.5, 14.8, 15.35], [1, 0], 30.7, 7.2102e-9),
        (16, [0, 0.005, 0.05, 0.5], [1, 0], 1, 0.158436),
        (200, [0, 0.29, 0.301, 0.36, 0.402, 0.5], [0, 1, 0], 1, 5.5858e-3),
    ],
)
@pytest.mark.filterwarnings("ignore:the gain reaches 1.4e")
def test_specifications_that_fail_elsewhere(numtaps, bands, desired, fs, expected):
    """The expected errors are pm-remez 0.4.1's."""
    design = design_fir(numtaps, bands, desired, fs=fs)
    assert design.success
    assert design.error == pytest.approx(expected, rel=1e-3, abs=0)
    true = dense_error(design.taps, bands, desired, fs=fs)
    assert design.error == pytest.approx(true, rel=1e-5, abs=2e-15)


def test_542_taps_reach_round_off():
    design = design_fir(542, [0, 0.31, 0.4, 1], [1, 0], fs=2)
    assert max(design.error, dense_error(design.taps, [0, 0.31, 0.4, 1], [1, 0], fs=2)) < 1e-10


def test_a_narrow_band_with_a_cap_elsewhere_is_proven():
    """A alone is singular to working precision, and only the cap makes the problem well posed."""
    design = design_fir(48, [0.36, 0.44], [1], max_gain_between=1.2)
    assert design.success
    assert design.error == pytest.approx(dense_error(design.taps, [0.36, 0.44], [1]), abs=1e-13)


def test_a_band_of_no_width_is_fitted_exactly():
    design = design_fir(101, [1000, 1000], [1], fs=20000)
    assert abs(gain_at(design.taps, 1000, 20000, 50)[0] - 1) < 1e-13


def test_a_cap_tames_the_gain_between_bands():
    bands, everywhere = [0, 0.29, 0.301, 0.36, 0.402, 0.5], np.linspace(0, 0.5, 100001)
    between = ((everywhere > 0.29) & (everywhere < 0.301)) | (abs(everywhere - 0.381) < 0.021)
    with pytest.warns(DesignWarning, match="max_gain_between"):
        free = design_fir(200, bands, [0, 1, 0])
    capped = design_fir(200, bands, [0, 1, 0], max_gain_between=1)
    assert abs(gain_at(free.taps, everywhere)).max() == pytest.approx(1400, rel=0.05)
    assert abs(gain_at(capped.taps, everywhere[between])).max() <= 1 + 2e-6
    assert free.error < capped.error < 1.5 * free.error
    assert capped.error == pytest.approx(dense_error(capped.taps, bands, [0, 1, 0]), rel=1e-5)


@pytest.mark.parametrize("numtaps", [24, 25])
@pytest.mark.parametrize(
    ("bands", "desired", "weight", "type"),
    [
        ([0, 150, 220, 500], [1, 0], [1, 10], "bandpass"),
        ([50, 450], [1], None, "hilbert"),
        ([0, 300, 400, 500], [2, 0], [1, 3], "differentiator"),
    ],
)
def test_agrees_with_remez(numtaps, bands, desired, weight, type):
    design = design_fir(numtaps, bands, desired, weight=weight, type=type, fs=1000)
    expected = remez(numtaps, bands, desired, weight=weight, type=type, fs=1000, grid_density=256)
    np.testing.assert_allclose(design.taps, expected, atol=2e-3 * design.error + 1e-7)
    assert design.result.z.shape == ((numtaps + (type == "bandpass")) // 2,)
    assert design.result.dual.dtype == np.float64


def test_sign_conventions_on_signals():
    t = np.arange(200)
    wave, late = np.sin(0.8 * t), np.cos(0.8 * (t - 15))[40:]
    hilbert = design_fir(31, [0.05, 0.45], [1], type="hilbert").taps
    np.testing.assert_allclose(lfilter(hilbert, 1, wave)[40:], late, atol=5e-3)
    slope = design_fir(31, [0, 0.3], [2 * np.pi], type="differentiator").taps
    np.testing.assert_allclose(lfilter(slope, 1, wave)[40:], 0.8 * late, atol=1e-6)


def test_a_low_delay_differentiator_has_a_bounded_relative_error():
    design = design_fir(16, [0, 0.35], [1], type="differentiator", delay=4.5)
    f = np.geomspace(1e-7, 0.35, 20001)
    relative = abs(gain_at(design.taps, f, delay=4.5) / (1j * f) - 1)
    assert design.error == pytest.approx(relative.max(), rel=1e-3)


@pytest.mark.parametrize(
    ("bands", "desired", "delay", "real"),
    [
        (LOWPASS, [1, 0], 5, None),
        ([0, 0.4], [1], 8.3, None),
        ([-0.5, -0.1, 0, 0.2, 0.3, 0.5], [0, 1, 0], None, None),
        ([-0.5, -0.1, 0, 0.2, 0.3, 0.5], [0, 1j, 0], 6, None),
        ([-0.5, -0.3, -0.1, 0.2, 0.35, 0.5], [0, 1, 0], None, True),
        ([0, 0.15, 0.17, 0.5], [1, 0], 3, False),
    ],
)
def test_agrees_with_clarabel(bands, desired, delay, real):
    numtaps = 7 if real is False else 18
    design = design_fir(numtaps, bands, desired, delay=delay, real=real)
    real = bands[0] >= 0 if real is None else real
    assert np.isrealobj(design.taps) == real
    expected = cone_error(numtaps, bands, desired, 8.5 if delay is None else delay, real)
    assert design.error == pytest.approx(expected, rel=1e-3)
    true = dense_error(design.taps, bands, desired, delay=delay)
    assert design.error == pytest.approx(true, rel=1e-5)


def test_edges_and_functions_describe_the_same_slope():
    by_edges = design_fir(21, LOWPASS, [1, 0.7, 0, 0], weight=[1, 1, 2.2, 5])
    by_list = design_fir(21, LOWPASS, [lambda f: 1 - 2 * f, 0], weight=[1, lambda f: 10 * f])
    by_one = design_fir(
        21,
        np.reshape(LOWPASS, (2, 2)) * 8,
        lambda f: (1 - f / 4) * (f < 1.5),
        weight=lambda f: np.where(f < 1.5, 1, 1.25 * f),
        fs=8,
    )
    np.testing.assert_allclose([by_list.taps, by_one.taps], [by_edges.taps] * 2, atol=1e-6)


def test_a_complex_function_recovers_a_known_filter():
    taps = np.array([0.5, -0.2, 0.1, 0.7])
    design = design_fir(6, [0, 0.5], lambda f: gain_at(taps, f), delay=0)
    np.testing.assert_allclose(design.taps, [*taps, 0, 0], atol=1e-12)


@pytest.mark.parametrize("delay", [None, 7])
@pytest.mark.parametrize("bands", [LOWPASS, [-0.1, 0.15, 0.22, 0.5]])
def test_exact_responses_and_bounded_taps(bands, delay):
    design = design_fir(21, bands, [1, 0], delay=delay, exact={0: 1, 0.3: 0}, max_tap=0.25)
    np.testing.assert_allclose(gain_at(design.taps, [0, 0.3]), [1, 0], atol=1e-12)
    assert abs(design.taps).max() == pytest.approx(0.25, rel=1e-6)
    discs = {"B": np.exp(-2j * np.pi * np.outer([0, 0.3], np.arange(21))), "g": [1, 0], "c": 0}
    expected = cone_error(21, bands, [1, 0], delay or 10, bands[0] == 0, d=0.25, **discs)
    assert design.error == pytest.approx(expected, rel=1e-3)


def test_a_cap_in_a_band_stops_overshoot():
    design = design_fir(25, LOWPASS, [1, 0], max_gain=[1, np.inf])
    assert abs(gain_at(design.taps, np.linspace(0, 0.15, 20001))).max() <= 1 + 2e-6
    # Ripple that must all lie below 1 counts twice.
    half = design_fir(25, LOWPASS, [1, 0], weight=[2, 1]).error / 2
    assert design.error == pytest.approx(2 * half / (1 + half), rel=1e-3)


def test_impossible_constraints_are_reported():
    with pytest.warns(UnsolvedWarning, match="INFEASIBLE"):
        design = design_fir(10, [0, 0.2], [1], exact={0.5: 1})  # an even length has a zero there
    assert not design.success


def test_touching_bands_split_the_jump():
    design = design_fir(21, [0, 0.2, 0.2, 0.5], [1, 0])
    assert design.success
    assert dense_error(design.taps, [0, 0.2, 0.2, 0.5], [1, 0]) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.slow_on("jax")
def test_a_bank_of_delays(backend):
    delays = np.array([4, 5.5, 7])
    bank = design_fir(15, LOWPASS, [1, 0], delay=backend.asarray(delays))
    assert type(bank.taps) is type(backend.asarray(delays))
    for taps, error, delay in zip(on_host(bank.taps), on_host(bank.error), delays, strict=True):
        assert error == pytest.approx(dense_error(taps, LOWPASS, [1, 0], delay=delay), rel=1e-5)
        assert error == pytest.approx(design_fir(15, LOWPASS, [1, 0], delay=delay).error, rel=1e-3)


def test_gains_and_weights_broadcast_and_a_bad_one_stays_alone():
    desired, weight = [[[1, 0]], [[0, 2]]], [[1, 1], [1, 9], [1, -1]]
    with pytest.warns(UnsolvedWarning, match="2 of 6"):
        bank = design_fir(15, LOWPASS, desired, weight=weight)
    assert (bank.result.status[:, 2] == Status.INVALID_INPUT).all()
    alone = design_fir(15, LOWPASS, [0, 2], weight=[1, 9])
    assert bank.error[1, 1] == pytest.approx(alone.error, rel=1e-3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(bank)).taps, bank.taps)


@pytest.mark.slow
def test_inside_jit():
    error = jax.jit(lambda gain: design_fir(15, LOWPASS, gain).error)(np.array([1.0, 0]))
    assert error == pytest.approx(design_fir(15, LOWPASS, [1, 0]).error, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bands": [0, 0.3, 0.2, 0.5]}, r"Band 1 \(0.2 to 0.5\) overlaps"),
        ({"bands": [0.2, 0, 0.3, 0.5]}, r"Band 0 \(0.2 to 0\) is reversed"),
        ({"bands": [0, 0.2, 0.3, 1]}, r"Band 1 \(0.3 to 1\) must lie within"),
        ({"bands": [0, np.nan, 0.3, 0.5]}, "Band 0"),
        ({"bands": [0, 0.2, 0.3]}, "two real edges"),
        ({"desired": [1, 0, 1]}, "desired must have one value for each of the 2 bands"),
        ({"weight": lambda f: np.ones(5)}, "weight must return one value"),
        ({"type": "lowpass"}, "type must be one of"),
        ({"fs": 0}, "fs must be a positive number"),
        ({"numtaps": 0}, "numtaps"),
        ({"numtaps": 10**6}, "numtaps must be at most 10,000"),
        ({"desired": [[1, 0]] * 3, "delay": [1, 2]}, r"delay has \(2,\), desired has \(3,\)"),
        ({"exact": {0.7: 0}}, "exact's frequency 0.7"),
        ({"max_tap": [1, 2]}, "max_tap"),
    ],
)
def test_bad_specifications(arguments, words):
    with pytest.raises(ValueError, match=words):
        design_fir(**{"numtaps": 11, "bands": LOWPASS, "desired": [1, 0]} | arguments)
