"""Filters from masks, tables and constraints, and those of minimum phase."""

import pickle

import numpy as np
import pytest
from dense import dense_error, gain_at
from limited import judge_one, masks, minimum_phase
from scipy import optimize

from chebsolve import (
    DesignWarning,
    LinearConstraint,
    NormConstraint,
    Status,
    UnsolvedWarning,
    design_fir,
    shortest_fir,
)
from chebsolve._libraries import to_host

BANDS, INF = [0, 0.1, 0.15, 0.5], np.inf
KNOTS = np.linspace(0, 0.5, 1601)
TABLE = 1 + KNOTS + 0.01 * np.random.default_rng(0).normal(size=1601)


def gain_error(taps, low, high, gain):
    return abs(abs(gain_at(taps, np.linspace(low, high, 40001))) - gain).max()


@pytest.mark.parametrize("family", [masks, minimum_phase])
@pytest.mark.parametrize("seed", range(4))
def test_generated_specifications(family, seed):
    design, _, confirmed = judge_one(family, seed)
    assert design.success or design.result.status == Status.INFEASIBLE
    assert confirmed


@pytest.mark.slow_on("jax")
def test_a_batch_of_masks(backend):
    caps = np.array([[0.01, INF], [0.05, INF], [INF, INF]])
    bank = design_fir(31, BANDS, [1, 0], weight=[0, 1], max_error=backend.asarray(caps))
    assert to_host(bank.success).all()
    assert to_host(bank.error)[[0, 2]] == pytest.approx([0.057214, 0], rel=1e-3, abs=1e-12)
    for taps, cap in zip(to_host(bank.taps)[:2], caps[:2, 0], strict=True):
        assert 0.999 * cap < dense_error(taps, BANDS[:2], [1]) <= cap * (1 + 1e-6)


@pytest.mark.parametrize("delay", [None, 20])
def test_a_mask_with_nothing_to_minimise_is_met(delay):
    design = design_fir(61, BANDS, [1, 0], weight=0, max_error=[0.01, 0.001], delay=delay)
    assert design.success
    assert dense_error(design.taps, BANDS, [1, 0], [100, 1000], delay=delay) <= 1 + 1e-6


def test_a_differentiator_s_cap_is_relative():
    options = {"type": "differentiator", "weight": [0, 1], "max_error": [0.01, INF]}
    design, f = design_fir(32, [0, 0.2, 0.3, 0.5], [1, 0], **options), np.linspace(1e-3, 0.2, 9001)
    assert abs(abs(gain_at(design.taps, f)) / f - 1).max() == pytest.approx(0.01, rel=1e-5)


@pytest.mark.slow_on("jax")
def test_a_step_s_overshoot(backend):
    limit = LinearConstraint(backend.asarray(np.tri(31)), ub=[[1.03], [INF]])
    bank = design_fir(31, BANDS, [1, 0], constraints=limit)
    assert to_host(bank.error) == pytest.approx([0.047403, 0.024143], rel=1e-3)
    assert np.cumsum(to_host(bank.taps)[0]).max() <= 1.03 + 1e-14


def test_an_eighth_band_filter_has_its_taps_exactly():
    low, high = np.full(53, -INF), np.full(53, INF)
    low[2::8] = high[2::8] = np.eye(7)[3] / 8
    design = design_fir(53, [0, 0.05, 0.075, 0.5], [1, 0], constraints=optimize.Bounds(low, high))
    assert design.success
    assert design.taps[2::8].tolist() == [0, 0, 0, 0.125, 0, 0, 0]


def test_a_norm_bound_on_complex_taps_of_linear_phase():
    bands = [-0.5, -0.05, 0, 0.2, 0.25, 0.5]
    design = design_fir(31, bands, [0, 1, 0], constraints=NormConstraint(None, 0.47))
    assert np.linalg.norm(design.taps) == pytest.approx(0.47, rel=1e-6)
    assert design.error == pytest.approx(0.04496015, rel=1e-3)  # the low-pass filter, shifted


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_error": [0.01, 0.001]}, r"band 0 \(0 to 100\) and max_error in band 1 \(150 to"),
        ({"max_error": [0.01, 0.001], "phase": "minimum"}, "in band 0 .* in band 1"),
        ({"max_gain": [INF, 0.1], "exact": {0: 1, 400: 1}}, r"meets exact at 400 and max_gain in"),
        (
            {"exact": {0: 1}, "constraints": [NormConstraint(None, 9), LinearConstraint(None, 1)]},
            r"meets exact at 0 and constraints\[1\] together",
        ),
    ],
)
def test_a_conflict_is_named(options, words):
    with pytest.warns(UnsolvedWarning, match=words):
        design = design_fir(31, [0, 100, 150, 500], [1, 0], fs=1000, **options)
    assert design.result.status == Status.INFEASIBLE
    assert np.isnan(design.taps).all()


def test_a_bad_constraint_is_named():
    with pytest.warns(UnsolvedWarning, match=r"in constraints\[0\], lb is above ub"):
        design_fir(11, BANDS, [1, 0], constraints=LinearConstraint(None, 1, 0))


@pytest.mark.slow_on("jax")
def test_a_table(backend):
    design = design_fir(21, [0, 0.5], backend.asarray(TABLE), frequencies=KNOTS)
    assert float(design.error) == pytest.approx(0.030985, rel=1e-3)
    assert design.success


def test_a_table_s_narrowest_spike_and_its_jump_are_seen():
    knots = [0, 0.1, 0.1 + 1e-9, 0.1 + 2e-9, 0.3, 0.3, 0.5]
    spike = design_fir(11, [0, 0.3], [1, 1, 1.2, 1, 1, 0, 0], frequencies=knots)
    assert spike.error == pytest.approx(0.1, rel=1e-3)
    weight = [1, 1, 1, 1, 1, 3, 3]
    jump = design_fir(11, [0.2, 0.5], [1, 1, 1, 1, 1, 0, 0], weight=weight, frequencies=knots)
    assert jump.error == pytest.approx(0.75, rel=1e-3)


@pytest.mark.slow_on("jax")
def test_minimum_phase(backend):
    weight = backend.asarray(np.array([[1.0, 10], [1, 1]]))
    bank = design_fir(30, BANDS, [1, 0], weight=weight, phase="minimum")
    taps, error = to_host(bank.taps)[0], to_host(bank.error)[0]
    assert to_host(bank.success).all()
    assert to_host(bank.result.lower_bound)[0] <= 0.054906 <= error <= 1.01 * 0.054905
    true = max(gain_error(taps, 0, 0.1, 1), 10 * gain_error(taps, 0.15, 0.5, 0))
    assert true == pytest.approx(error, rel=1e-5)
    assert abs(np.roots(taps)).max() < 1


@pytest.mark.parametrize(("edge", "decibels"), [(0.11, 85), (0.115, 113)])
def test_minimum_phase_at_300_taps(edge, decibels):
    design = design_fir(300, [0, 0.1, edge, 0.5], [1, 0], weight=[1, 100], phase="minimum")
    assert design.success
    assert gain_error(design.taps, edge, 0.5, 0) <= design.error / 99.99 < 10 ** (-decibels / 20)
    assert abs(np.roots(design.taps)).max() < 1


@pytest.mark.parametrize("cap", ["max_error", "max_gain"])
def test_minimum_phase_under_a_deep_cap_matches_the_weighted_design(cap):
    bands = [0, 0.1, 0.116, 0.5]
    weighted = design_fir(255, bands, [1, 0], weight=[1, 30], phase="minimum")
    depth = gain_error(weighted.taps, 0.116, 0.5, 0)
    design = design_fir(255, bands, [1, 0], weight=[1, 0], phase="minimum", **{cap: [INF, depth]})
    assert design.success
    assert gain_error(design.taps, 0.116, 0.5, 0) <= depth < 2e-5
    assert gain_error(design.taps, 0, 0.1, 1) == pytest.approx(weighted.error, rel=0.03)


@pytest.mark.parametrize("idle", [{"max_gain_between": 2}, {"max_gain": 2}])
def test_an_idle_cap_on_the_gain_leaves_a_deep_stop_band_alone(idle):
    free, capped = (
        design_fir(61, BANDS, [1, 0], weight=[1, 10], phase="minimum", **x) for x in ({}, idle)
    )
    assert capped.success
    assert capped.error == pytest.approx(free.error, rel=0.01)
    assert gain_error(capped.taps, 0.15, 0.5, 0) < 3e-4


def test_an_idle_norm_bound_changes_nothing_where_a_row_is_only_just_active():
    spec = (75, [0, 0.11829342160889074, 0.16940821986186796, 0.5], [1, 0])
    options = {"weight": [1.6413966835378797, 1.820137134912682], "max_error": [INF, 0.0168428933]}
    design = design_fir(*spec, **options, constraints=NormConstraint(None, 0.59895342786))
    assert design.success
    assert design.error == pytest.approx(design_fir(*spec, weight=options["weight"]).error, 1e-3)


def test_minimum_phase_with_uneven_gaps():
    """In the wider gap, the spectrum ends far from the floor that holds it elsewhere."""
    design = design_fir(64, [0, 0.1, 0.15, 0.3, 0.4, 0.5], [0, 1, 0], phase="minimum")
    assert design.success
    assert gain_error(design.taps, 0.15, 0.3, 1) == pytest.approx(2.02e-4, rel=0.01)


def test_a_passive_filter_of_minimum_phase():
    design = design_fir(61, BANDS, [1, 0], weight=[1, 10], max_gain=1, phase="minimum")
    assert design.success
    assert abs(gain_at(design.taps, np.linspace(0, 0.1, 40001))).max() <= 1 + 1e-6


def test_a_wide_gap_gets_a_cap_in_minimum_phase_too_unless_that_is_forbidden():
    bands = [0, 0.2, 0.24, 0.42]
    with pytest.warns(DesignWarning, match="capped at twice the largest desired"):
        sound = design_fir(64, bands, [1, 0], phase="minimum")
    with pytest.warns(UnsolvedWarning, match="pass max_gain_between=2"):
        design_fir(64, bands, [1, 0], phase="minimum", max_gain_between=INF)
    capped = design_fir(64, bands, [1, 0], phase="minimum", max_gain_between=2)
    assert (sound.success, capped.success, sound.max_gain_between) == (True, True, 2)
    assert gain_error(sound.taps, 0, 0.2, 1) <= 1.001 * sound.error <= 1.01 * capped.error


@pytest.mark.parametrize(
    ("numtaps", "options"), [(101, {}), (75, {"delay": 30}), (41, {"phase": "minimum"})]
)
def test_an_exact_gain_between_the_grid_s_points_conflicts_with_a_cap(numtaps, options):
    """The cap covers little of the circle, so its rows are nearly dependent."""
    limits = {"max_gain": [INF, 0.01, INF], "exact": {0.2137: 0.1}}
    with pytest.warns(UnsolvedWarning, match="exact at 0.2137 and max_gain in band 1"):
        design = design_fir(numtaps, [0, 0.1, 0.15, 0.3, 0.35, 0.5], [1, 0, 1], **limits, **options)
    assert np.isnan(design.taps).all()


def test_minimum_phase_says_when_double_precision_is_not_enough():
    with pytest.warns(UnsolvedWarning, match="within 1% .* past what double precision can hold"):
        design = design_fir(40, [0, 0.1, 0.4, 0.5], [1, 0], phase="minimum")
    assert gain_error(design.taps, 0.4, 0.5, 0) <= 1.001 * design.error < 1e-4


def test_minimum_phase_with_nulls_and_an_exact_gain():
    design = design_fir(30, BANDS, [1, 0], exact={0: 1, 0.3: 0, 0.5: 0}, phase="minimum")
    assert design.success
    assert abs(gain_at(design.taps, [0, 0.3, 0.5])) == pytest.approx([1, 0, 0], abs=1e-13)
    assert abs(np.roots(design.taps)).max() < 1 + 1e-9


def test_minimum_phase_recovers_a_known_filter_from_its_gain():
    taps = np.poly([0.5, -0.3 + 0.6j, -0.3 - 0.6j]).real
    design = design_fir(4, [0, 0.5], lambda f: abs(gain_at(taps[::-1], f)), phase="minimum")
    assert design.taps == pytest.approx(taps, abs=1e-10)


def test_minimum_phase_in_single_precision_pickles():
    design = design_fir(20, BANDS, np.float32([1, 0]), max_gain_between=1.1, phase="minimum")
    again = pickle.loads(pickle.dumps(design))
    assert (again.success, again.taps.dtype) == (True, np.float32)
    assert again.peak_gain == pytest.approx(1 + design.error, rel=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"phase": "minimum"},
        {"max_error": [0.005, INF]},
        {"constraints": NormConstraint(None, 0.64)},
        {"constraints": lambda n: LinearConstraint(np.tri(n), ub=1.075)},
    ],
)
def test_the_shortest_filter_takes_them_all(options):
    bands, ripple = [0, 0.2, 0.3, 0.5], np.array([0.05, 0.01])
    count = len(shortest_fir(bands, [1, 0], ripple, **options).taps)
    errors = []
    for n in range(count - 2, count + 1):
        own = {name: x(n) if callable(x) else x for name, x in options.items()}
        errors.append(design_fir(n, bands, [1, 0], weight=1 / ripple, **own).error)
    assert min(errors[:2]) > 1 >= errors[2]


def test_the_shortest_filter_for_a_table():
    knots = np.linspace(0, 0.5, 6)
    gains, ripple = [1.002, 1.095, 1.196, 1.276, 1.418, 1.511], np.linspace(0.005, 0.01, 6)
    design, f = shortest_fir([0, 0.5], gains, ripple, frequencies=knots), np.linspace(0, 0.5, 5001)
    miss = abs(abs(gain_at(design.taps, f)) - np.interp(f, knots, gains))
    assert (miss / np.interp(f, knots, ripple)).max() == pytest.approx(design.error, rel=1e-4)
    assert design.error <= 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"phase": "linear"}, "phase must be"),
        ({"phase": "minimum", "delay": 3}, "takes no delay"),
        ({"phase": "minimum", "constraints": NormConstraint(None, 1)}, "takes no constraints"),
        ({"frequencies": [0, 0.2, 0.5]}, "each of the 3 frequencies"),
        ({"frequencies": [0.5, 0]}, "must ascend"),
        ({"frequencies": [0, 0.4]}, "keep the bands within the table"),
        ({"max_error": [1, 2, 3]}, "max_error must have one value"),
        ({"constraints": LinearConstraint(np.eye(6))}, r"\(\.\.\., k, 11\)"),
        ({"constraints": LinearConstraint(None, [0, 0])}, r"constraints\[0\].lb must"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        design_fir(11, BANDS, [1, 0], **options)


def test_the_shortest_filter_refuses_a_matrix_of_one_length():
    with pytest.raises(ValueError, match="a function from numtaps"):
        shortest_fir(BANDS, [1, 0], 0.1, constraints=LinearConstraint(np.tri(9), ub=1))
