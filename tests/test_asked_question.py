"""Calls in which options meet. The right values are from HiGHS or Clarabel on dense grids."""

import subprocess
import sys

import numpy as np
import pytest
from combined import COMBINED, case_of
from combined_judge import judge_case
from dense import dense_error, fit_error, gain_at, interval
from marks import slow

from chebsolve import (
    DesignWarning,
    LinearConstraint,
    Status,
    UnsolvedWarning,
    approximate,
    design_array,
    design_fir,
    polyfit,
    shortest_fir,
)

INF, LOW = np.inf, ([0, 0.1, 0.15, 0.5], [1, 0])
AUDIO = {"frequencies": [20, 100, 1000, 3000, 6000, 10000, 20000], "fs": 48000}
EQUALISER = 10 ** (np.array([6, 2, 0, -4, 3, -2, 5]) / 20)


def capped():
    return pytest.warns(DesignWarning, match="capped at twice the largest desired")


def assert_right(design, error, rel=3e-3):
    assert design.success
    assert (design.error, design.lower_bound) == pytest.approx((error, error), rel=rel, abs=1e-14)


@pytest.mark.parametrize("seed", [*range(8, 20), *slow(*range(40, 100))])
@pytest.mark.parametrize("family", COMBINED)
def test_generated_combinations(family, seed):
    design, told, _ = judge_case(case_of(family, seed))
    assert design.success or design.result.status == Status.INFEASIBLE or "a stop band this" in told


@pytest.mark.parametrize("limit", [{"monotone": "increasing"}, {"bounds": (0, 1)}])
@pytest.mark.parametrize("exact", [None, {0: 0, 1: 1}])
@pytest.mark.parametrize("powers", [[0, 2], [2], [2, 4], [0, 2, 3], [1, 2, 5]])
def test_a_limit_on_which_all_powers_vanish_asks_nothing(powers, exact, limit):
    assert_right(approximate(np.square, (0, 1), powers, exact=exact, **limit), 0)


def test_exact_points_count_among_those_that_the_powers_can_follow():
    cubic = polyfit([1, 2, 3], [1, 4, 9], 3, exact={0: 1})
    assert_right(cubic, 0)
    assert cubic([0, 1, 2, 3]) == pytest.approx([1, 1, 4, 9])
    square = polyfit([1.0], [1.0], 2, exact={0: 0, 2: 4})
    assert square.monomial() == pytest.approx([0, 0, 1], abs=1e-14)


@pytest.mark.parametrize("delay", [20, 20.0, np.array(20)])
def test_a_delay_frees_the_taps_however_it_is_given(delay):
    limit = LinearConstraint(np.tri(41), lb=-0.02)
    assert_right(design_fir(41, *LOW, delay=delay, constraints=limit), 0.03239)


def test_real_gains_keep_linear_phase_whatever_their_dtype_or_their_neighbours():
    limit, gains = LinearConstraint(np.tri(41), lb=-0.02), [[1 + 0j, 0], [1 + 0.1j, 0]]
    for design in (design_fir(41, LOW[0], x, constraints=limit)[0] for x in (gains[:1], gains)):
        assert_right(design, 0.06305)
        assert design.taps == pytest.approx(design.taps[::-1], abs=1e-14)


def test_a_cap_at_one_knot():
    table = {"frequencies": [0, 0.1, 0.15, 0.3, 0.5], "max_gain": [INF, INF, INF, 1e-4, INF]}
    design = design_fir(41, LOW[0], [1, 1, 0, 0, 0], **table)
    assert_right(design, 0.010913)
    assert abs(gain_at(design.taps, 0.3)) <= 1e-4 * (1 + 1e-6)


@pytest.mark.parametrize("cap", [0, 1e-6])
def test_a_cap_on_a_narrow_stretch(cap):
    table = {"frequencies": [0, 0.1, 0.15, 0.3, 0.301, 0.5]}
    design = design_fir(
        41, LOW[0], [1, 1, 0, 0, 0, 0], **table, max_gain=[*[INF] * 3, cap, cap, INF]
    )
    assert design.success
    assert (
        abs(gain_at(design.taps, np.linspace(0.3, 0.301, 1001))).max() <= cap * (1 + 1e-6) + 4e-14
    )


def test_minimum_phase_with_weights_that_reach_0():
    table = {
        "frequencies": [0, 0.05, 0.3, 0.45, 0.5],
        "weight": [0, 0, 1, 1, 1],
        "phase": "minimum",
    }
    design = design_fir(12, [0, 0.3, 0.45, 0.5], [1.1, 1.1, 1.1, 0, 0], **table, max_gain_between=1)
    assert_right(design, 0.1, 1e-2)
    design = design_fir(16, [0, 0.2, 0.27, 0.5], [1, 0], weight=np.square, phase="minimum")
    f = np.r_[np.linspace(0, 0.2, 20001), np.linspace(0.27, 0.5, 20001)]
    true = np.max(f * f * abs(abs(gain_at(design.taps, f)) - (f < 0.25)))
    assert_right(design, true, 1e-2)
    assert true <= 0.002013


@pytest.mark.parametrize("gain", [1000, 0.001])
def test_the_noise_gain_allows_for_the_pattern(gain):
    options = {"pattern": lambda t: gain + 0 * t, "max_noise_gain_db": 3}
    design = design_array(np.arange(12) / 4, 0, beamwidth=30, **options)
    assert (design.success, design.sidelobe_db) == (True, pytest.approx(-14.742, abs=0.01))
    true = 10 * np.log10(np.sum(abs(design.weights) ** 2) * 12 * gain**2)
    assert (design.noise_gain_db, true) == pytest.approx((3, 3), abs=1e-5)


@pytest.mark.parametrize(
    ("bands", "ripple", "options", "numtaps"),
    [
        (
            [0, 0.1, 0.2, 0.5],
            0.05,
            lambda: {"constraints": iter([LinearConstraint(None, -0.02)])},
            31,
        ),
        ([0, 0, 0.2, 0.5], 0.01, lambda: {"exact": {0: 1}, "max_tap": 0.008}, 126),
        (
            [0, 0.002, 0.05, 0.5],
            [0.001, 0.25],
            lambda: {"constraints": LinearConstraint(None, 0.05)},
            15,
        ),
        ([0.1, 0.1, 0.1001, 0.1001], 0.001, dict, 3),
    ],
)
@pytest.mark.filterwarnings("ignore:the gain reaches")
def test_the_shortest_filter_is_not_missed(bands, ripple, options, numtaps):
    design = shortest_fir(bands, [1, 0], ripple, **options())
    assert (design.success, len(design.taps)) == (True, numtaps)
    assert dense_error(design.taps, bands, [1, 0], 1 / (ripple + np.zeros(2))) <= 1


def test_the_lowest_degree_lies_beyond_a_plateau():
    assert approximate(lambda x: np.cos(100 * x), (-1, 1), max_error=1e-6).degree == 124


def test_a_search_says_none_only_as_far_as_it_has_a_proof():
    with pytest.raises(ValueError, match="No polynomial of degree up to 9 meets max_error"):
        approximate(abs, (-1, 1), 9, max_error=1e-3)
    with pytest.raises(ValueError, match=r"Nothing was found .* no proof .* round-off"):
        approximate(np.exp, (0, 1), max_error=1e-20)
    with pytest.raises(ValueError, match=r"No filter of up to 49\d taps meets the ripples"):
        shortest_fir([0, 0.2, 0.20001, 0.5], [1, 0], 0.01)


def test_a_spike_in_a_table_of_ripples_is_seen():
    table = {"frequencies": [0.25, 0.3, 0.3 + 1e-9, 0.3 + 2e-9, 0.5]}
    ripple = [0.1, [0.1, 0.1, 1e-4, 0.1, 0.1]]
    taps = shortest_fir([0, 0.1, 0.25, 0.5], [1, 0], ripple, **table).taps
    assert abs(gain_at(taps, 0.3 + 1e-9)) <= 1e-4


def test_a_table_for_one_band():
    desired = [[1, 1.05, 1.2, 1.1, 1.4], 0]
    design = design_fir(31, [0, 0.2, 0.28, 0.5], desired, frequencies=np.linspace(0, 0.2, 5))
    assert_right(design, 0.012805)


def test_a_function_that_is_complex_only_inside_its_band():
    def desired(f):
        return np.emath.sqrt((f - 0.1) * (f - 0.3))

    design = design_fir(21, [0, 0.4], desired)
    assert_right(design, dense_error(design.taps, [0, 0.4], [desired]))


@pytest.mark.parametrize(
    ("numtaps", "error"),
    [(127, 0.31056), (511, 0.0506), pytest.param(1023, None, marks=pytest.mark.slow)],
)
def test_an_audio_equaliser_gets_a_cap(numtaps, error):
    with capped():
        design = design_fir(numtaps, [20, 20000], EQUALISER, **AUDIO)
    f = np.union1d(np.linspace(20, 20000, 100_001), AUDIO["frequencies"])
    miss = gain_at(design.taps, f, 48000, numtaps // 2) - np.interp(
        f, AUDIO["frequencies"], EQUALISER
    )
    assert_right(design, error or abs(miss).max())
    assert abs(miss).max() == pytest.approx(design.error, rel=1e-4)
    assert design.max_gain_between == 2 * EQUALISER.max()
    assert design.peak_gain <= design.max_gain_between * (1 + 1e-5)
    assert len(design.result.dual) < 8 * numtaps


def test_other_free_stretches_get_the_cap_too():
    table = {"frequencies": [20, 200, 2000, 5000, 8000, 12000, 20000], "fs": 48000}
    gains = 10 ** (np.array([0, 0, 0, -1, -3, -4, 1]) / 20)
    with capped():
        assert_right(design_fir(64, [20, 20000], gains, **table, phase="minimum"), 0.0013204, 1e-2)
    with capped():
        design = design_fir(80, *LOW, real=False, delay=30)
    assert_right(design, dense_error(design.taps, *LOW, delay=30))
    with capped():
        design = shortest_fir([0.005, 0.05], [1], [1e-3], type="hilbert")
    assert (design.success, len(design.taps), design.max_gain_between) == (True, 338, 2)


def test_only_the_problems_that_need_the_cap_get_it_and_inf_forbids_it():
    with pytest.warns(DesignWarning, match="In 1 of 2 designs, the best filter needs taps"):
        bank = design_fir(127, [20, 20000], [EQUALISER, np.ones(7)], **AUDIO)
    assert bank.success.all()
    assert bank.max_gain_between.tolist() == [2 * EQUALISER.max(), INF]
    assert bank[1].max_gain_between == INF
    with pytest.warns(UnsolvedWarning, match="round-off swamps the error"):
        free = design_fir(127, [20, 20000], EQUALISER, **AUDIO, max_gain_between=INF)
    assert free.max_gain_between == INF


def test_a_function_s_round_off_is_not_chased():
    starts, sizes = 1 + np.arange(256)[:, None] / 256, []
    fits = approximate(lambda t: sizes.append(t.size) or np.log(starts + t / 256), (0, 1), 3)
    assert fits.success.all()
    assert fits.error[0] == pytest.approx(4.511e-13, rel=3e-3)
    assert sum(sizes) < 400_000
    assert fits.result.dual.shape[-1] < 200


def test_noise_that_rivals_the_error_is_named():
    with pytest.warns(UnsolvedWarning, match="noise at every scale"):
        approximate(lambda x: np.exp(x) + 1e-6 * np.sin(1e13 * x), (0, 1), 5)


def test_rtol_sets_the_gap():
    domain = [(-1, -1e-9), (1e-9, 1)]
    fit = approximate(np.sign, domain, 11, rtol=1e-11)
    assert fit.success
    assert 1 - fit.error == pytest.approx(1.857885e-8, rel=3e-3)
    assert 1 - fit_error(fit, np.sign, np.r_[1e-9, interval(1e-9, 1)]) == pytest.approx(
        1.857885e-8, rel=3e-3
    )
    for options in ({}, {"delay": 10}, {"phase": "minimum"}):
        design = design_fir(25, *LOW, rtol=1e-6, **options)
        assert design.success
        assert design.lower_bound <= design.error <= design.lower_bound * (1 + 1e-6)
    with pytest.raises(ValueError, match="rtol must be above 0"):
        design_fir(25, *LOW, rtol=0)


def test_a_hopeless_delay_is_refused():
    with pytest.raises(ValueError, match="check that it is in samples"):
        design_fir(31, *LOW, delay=1e9)


HUGE = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
import numpy as np, chebsolve
for call in (
    lambda: chebsolve.polyfit(np.linspace(0, 1, 20), np.ones(20), 9999, bounds=(0, 2)),
    lambda: chebsolve.design_fir(31, [0, .1, .15, .5], [1, 0], delay=np.zeros(10**8)),
):
    try:
        call()
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is enforced only on Linux")
def test_what_cannot_fit_is_refused_before_it_is_begun():
    told = subprocess.run([sys.executable, "-c", HUGE], check=True, capture_output=True, text=True)
    assert [x.split("; ")[1] for x in told.stdout.splitlines()] == [
        "use fewer points, or lower deg.",
        "split the batch.",
    ]


@pytest.mark.parametrize(
    ("call", "unit"),
    [
        (lambda **x: design_fir(31, *LOW, delay=10, **x), "rounds"),
        (lambda **x: design_fir(31, *LOW, **x), "exchanges"),
        (lambda **x: design_fir(31, *LOW, phase="minimum", **x), "levels"),
        (lambda **x: design_array(np.arange(8) / 2, 0, beamwidth=40, **x), "rounds"),
        (lambda **x: shortest_fir(*LOW, 0.05, **x), "lengths"),
        (lambda **x: approximate(np.exp, (0, 1), max_error=1e-6, **x), "degrees"),
    ],
)
def test_progress_shows_the_rounds_or_the_lengths(capsys, call, unit):
    call()
    assert not capsys.readouterr().err
    call(progress=True)
    assert int(capsys.readouterr().err.split("\r")[-1].split(f" {unit}")[0]) > 0
