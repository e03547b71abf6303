"""Filter designs as an engineer asks for them, checked on dense grids."""

import math

import numpy as np
import pytest
from dense import dense_error, gain_at
from judge import on_host
from scipy.signal import lfilter, remez

from chebsolve import DesignWarning, UnsolvedWarning, design_fir, shortest_fir

LOWPASS = [0, 0.2, 0.25, 0.5]


def test_a_huge_gain_between_the_bands_is_told_of_with_its_cure():
    specification = (157, [0, 0.102, 0.194, 0.319, 0.341, 0.5], [1, 0, 1])
    with pytest.warns(DesignWarning, match=r"3.9e\+05 .* max_gain_between=2") as caught:
        design = design_fir(*specification, weight=[1, 10, 1])
    assert caught[0].filename == __file__
    true = dense_error(design.taps, *specification[1:], weight=[1, 10, 1])
    assert (design.error, true) == pytest.approx((1.69824e-3, 1.69824e-3), rel=1e-4)
    everywhere = abs(gain_at(design.taps, np.linspace(0, 0.5, 100_001)))
    assert design.peak_gain == pytest.approx(everywhere.max(), rel=1e-5)
    cured = design_fir(*specification, weight=[1, 10, 1], max_gain_between=2)
    assert cured.peak_gain <= 2.00001


def test_wide_gaps_keep_a_true_bound():
    bands = [0, 0.1, 0.2, 0.25, 0.45, 0.5]
    with pytest.warns(DesignWarning, match="max_gain_between"):
        design = design_fir(81, bands, [0, 1, 0])
    assert 1.25e-8 < design.result.lower_bound <= 1.25529e-8
    assert dense_error(design.taps, bands, [0, 1, 0]) == pytest.approx(1.25529e-8, rel=1e-3)


@pytest.mark.parametrize("numtaps", [131, 151])
def test_a_design_that_round_off_defeats_keeps_a_bound_and_names_a_remedy(numtaps):
    specification = (numtaps, [0, 0.1, 0.11, 0.2], [1, 0])
    with pytest.warns(UnsolvedWarning, match="max_gain_between=2") as caught:
        design = design_fir(*specification, max_gain_between=np.inf)
    assert "rtol" not in str(caught[0].message)
    cured = design_fir(*specification, max_gain_between=2)
    assert 1e-4 < design.result.lower_bound <= min(cured.error, design.error)


@pytest.mark.parametrize(
    ("numtaps", "bands", "desired", "type"),
    [(100, LOWPASS, [0, 1], "bandpass"), (31, [0.05, 0.5], [1], "hilbert")],
)
def test_a_forced_zero_is_told_of_with_its_cure(numtaps, bands, desired, type):
    with pytest.warns(DesignWarning, match=f"forces a zero at fs/2 .* numtaps={numtaps + 1}"):
        design = design_fir(numtaps, bands, desired, type=type)
    assert abs(gain_at(design.taps, 0.5)) < 1e-12
    assert design_fir(numtaps + 1, bands, desired, type=type).error < 0.01


def test_a_call_written_for_remez_runs_unchanged():
    options = {
        "weight": [1, 2],
        "type": "bandpass",
        "maxiter": 1000,
        "grid_density": 32,
        "fs": None,
    }
    ours, theirs = (design(41, LOWPASS, [1, 0], **options) for design in (design_fir, remez))
    np.testing.assert_allclose(
        lfilter(ours, 1, np.ones(60)), lfilter(theirs, 1, np.ones(60)), atol=1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (
            {"desired": lambda f: np.sin(f) / f},
            ValueError,
            r"desired is not finite at the frequency 0\. Return its limit",
        ),
        (
            {"desired": math.cos},
            TypeError,
            r"desired must take an array.* numpy.vectorize\(desired\)",
        ),
        ({"weight": lambda f: 1 if f < 0.1 else 2}, ValueError, "weight must take an array"),
        (
            {"weight": [1, (1, 5)]},
            ValueError,
            r"weight has several values for band 1 \(0.25 to 0.5\).* edges",
        ),
    ],
)
def test_a_bad_profile_is_named_with_its_fix(arguments, error, words):
    with pytest.raises(error, match=words):
        design_fir(**{"numtaps": 21, "bands": LOWPASS, "desired": [1, 0]} | arguments)


@pytest.mark.parametrize(
    ("numtaps", "edges", "most"),
    [
        (1025, [1 / 64, 2 / 64], 3.4044e-7),
        pytest.param(2049, [3 / 128, 4 / 128], 4.40e-7, marks=pytest.mark.slow),
        pytest.param(4097, [7 / 256, 8 / 256], 6.01e-7, marks=pytest.mark.slow),
    ],
)
def test_long_filters(numtaps, edges, most):
    design = design_fir(numtaps, [0, *edges, 1], [1, 0], fs=2)
    frequency, gain = np.linspace(0, 1, 2**21 + 1), abs(np.fft.rfft(design.taps, 2**22))
    true = max(abs(gain[frequency <= edges[0]] - 1).max(), gain[frequency >= edges[1]].max())
    assert design.success
    assert design.error == pytest.approx(true, rel=1e-4)
    assert true <= most


@pytest.mark.parametrize("numtaps", [30, 31])
@pytest.mark.parametrize(
    ("bands", "desired", "type"),
    [
        ([0, 0.1, 0.15, 0.3, 0.35, 0.48], [1, 0, 0.5], "bandpass"),
        ([0.04, 0.46], [1], "hilbert"),
        ([0, 0.3, 0.38, 0.5], [1, 0], "differentiator"),
    ],
)
def test_the_exchange_agrees_with_the_solver(numtaps, bands, desired, type, method):
    by_exchange, by_solver = (
        design_fir(numtaps, bands, desired, type=type, method=x) for x in ("auto", method)
    )
    assert len(by_exchange.result.pairings()) == by_exchange.result._m  # the reference alone
    assert by_exchange.error == pytest.approx(by_solver.error, rel=1e-3)
    assert by_exchange.result.lower_bound <= by_solver.error


def test_a_jump_within_a_band_is_found():
    def weight(f):
        return np.where(f < 0.3713, 1, 10)

    design = design_fir(25, LOWPASS, [1, 0], weight=weight)
    split = dense_error(design.taps, [0, 0.2, 0.25, 0.3713, 0.3713, 0.5], [1, 0, 0], [1, 1, 10])
    assert design.success
    assert design.error == pytest.approx(split, rel=1e-5)


@pytest.mark.parametrize(
    ("bands", "desired", "ripple", "options", "numtaps"),
    [
        (LOWPASS, [1, 0], [0.01, 0.001], {}, 54),  # from pm-remez
        ([0, 0.3, 0.34, 0.5], [0, 1], [0.001, 0.02], {}, 63),
        ([0, 0.5], [1], [0.01], {}, 1),
        (LOWPASS, [1, 0], [0.05, 0.05], {"delay": 8}, 23),  # from Clarabel
    ],
)
def test_the_shortest_filter(bands, desired, ripple, options, numtaps):
    taps, weight = shortest_fir(bands, desired, ripple, **options).taps, 1 / np.array(ripple)
    assert len(taps) == numtaps
    assert dense_error(taps, bands, desired, weight, **options) <= 1
    for shorter in range(max(len(taps) - 2, 1), len(taps)):
        if shorter % 2 or not desired[-1]:
            assert (
                design_fir(shorter, bands, desired, weight=weight, **options).result.lower_bound > 1
            )


@pytest.mark.slow_on("jax")
def test_one_length_serves_a_batch_on_every_back_end(backend):
    ripple = np.array([[0.1, 0.05], [0.2, 0.2]])
    designs = shortest_fir([0, 0.1, 0.25, 0.5], [1, 0], backend.asarray(ripple))
    alone = shortest_fir([0, 0.1, 0.25, 0.5], backend.asarray(np.array([1.0, 0])), ripple[0])
    assert designs.taps.shape == (2, *alone.taps.shape)
    assert (on_host(designs.error) <= 1).all()


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"bands": [0, 0.2, 0.2, 0.5]}, ValueError, "leave a gap"),
        ({"bands": [0, 0.2, 0.20001, 0.5]}, ValueError, "need about .* the limit is 10,000"),
        (
            {"bands": [0, 0.5], "desired": [1], "type": "hilbert"},
            ValueError,
            "any length have a zero",
        ),
        ({"ripple": 1e-16}, ValueError, "below the round-off"),
        ({"ripple": [0.1, 0]}, ValueError, "ripple must be above 0, but is 0 in band 1"),
        ({"ripple": [1, 2, 3]}, ValueError, "ripple must have one value for each"),
        ({"max_gain": 0.5, "ripple": 0.1}, ValueError, "relax max_gain"),
        ({"weight": [1, 2]}, TypeError, "takes no weight"),
    ],
)
def test_what_no_length_can_meet_is_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        shortest_fir(**{"bands": LOWPASS, "desired": [1, 0], "ripple": 0.01} | arguments)


def test_the_exchange_checks_workers_too():
    with pytest.raises(ValueError, match="workers must be at least 1"):
        design_fir(21, LOWPASS, [1, 0], workers=0)
