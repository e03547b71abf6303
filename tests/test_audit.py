"""Faults planted in a front end's translation: the audit must refuse what they lead to.

Each test first shows that the call succeeds without its fault.
"""

import dataclasses

import numpy as np
import pytest

from chebsolve import (
    LinearConstraint,
    Status,
    UnsolvedWarning,
    approximate,
    design_array,
    design_fir,
    polyfit,
)
from chebsolve._applications.array import design as array_design
from chebsolve._applications.array.region import SidelobeRegion
from chebsolve._applications.audit.fits import data_audit_problem
from chebsolve._applications.audit.verify import Audit, Proof
from chebsolve._applications.exchange.line import LineDomain
from chebsolve._applications.exchange.problem import Role
from chebsolve._applications.fir import front_end, minimum_phase, power_spectrum
from chebsolve._applications.fir.response import Unknowns
from chebsolve._applications.polynomial import design as fit_design
from chebsolve._applications.polynomial import statement as fit_statement
from chebsolve._applications.polynomial.basis import PolynomialBasis, build_basis
from chebsolve._applications.spec.fits import FitData, FitLimits

INF, LOW = np.inf, ([0, 0.1, 0.15, 0.5], [1, 0])
LINE, X = np.arange(12) / 4, np.linspace(-1, 1, 40)
LIMITED = {
    "filter": lambda: design_fir(
        31, *LOW, delay=12, max_gain=[1, INF], exact={0.3: 0}, max_tap=0.22
    ),
    "symmetric filter": lambda: design_fir(
        31,
        *LOW,
        max_error=[0.01, INF],
        max_gain_between=INF,
        constraints=LinearConstraint(None, -0.03),
    ),
    "array": lambda: design_array(LINE, 10, beamwidth=40, nulls=50, max_noise_gain_db=3),
    "listed array": lambda: design_array(LINE, 0, np.r_[-90:-19, 20:91], max_weight=0.2),
    "function": lambda: approximate(np.tanh, (-5, 4), 7, bounds=(-0.98, 0.99), exact={1: 0.7}),
    "points": lambda: polyfit(X, np.tanh(5 * X), 6, monotone="increasing"),
}


@pytest.fixture
def refused(monkeypatch):
    """Plant a fault, and give the right design and the faulty one."""

    def with_fault(call, *faults):
        right = call()
        assert right.success
        for fault in faults:
            monkeypatch.setattr(*fault)
        with pytest.warns(UnsolvedWarning):
            faulty = call()
        assert not faulty.success
        assert faulty.result.status != Status.INFEASIBLE
        assert faulty.lower_bound <= right.error * (1 + 1e-9) + 1e-15
        return right, faulty

    return with_fault


def in_the_statement(change):
    """Faults that change the problem which any front end hands to the exchange loop."""

    def faulty(refine):
        return lambda problem, *rest: change(problem) or refine(problem, *rest)

    return [
        (x, "run_exchange_loop", faulty(x.run_exchange_loop))
        for x in (front_end, array_design, fit_design)
    ]


@pytest.mark.parametrize("name", LIMITED)
def test_a_dropped_unknown(refused, name):
    def drop(problem):
        kept = np.arange(problem.unknown_count) != problem.unknown_count - 2
        for piece in problem.row_sets:
            piece.rows = lambda x, rows=piece.rows: rows(x) * kept

    right, faulty = refused(LIMITED[name], *in_the_statement(drop))
    assert faulty.error > 1.001 * right.error or not faulty.result.success


@pytest.mark.parametrize("name", LIMITED)
def test_a_wrong_row(refused, name):
    def bend(problem):
        piece = [x for x in problem.row_sets if x.role is Role.OBJECTIVE][-1]
        scale = 1 + 0.2 * (np.arange(problem.unknown_count) == 1)
        piece.rows, piece.values = lambda x, rows=piece.rows: rows(x) * scale, None

    refused(LIMITED[name], *in_the_statement(bend))


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("filter", "max_gain"),
        ("filter", "exact"),
        ("filter", "max_tap"),
        ("symmetric filter", "max_error"),
        ("symmetric filter", "constraints"),
        ("array", "nulls"),
        ("array", "max_noise_gain_db"),
        ("listed array", "max_weight"),
        ("function", "bounds"),
        ("function", "exact"),
        ("points", "monotone"),
    ],
)
def test_a_skipped_limit(refused, name, limit):
    def skip(problem):
        problem.row_sets[:] = [x for x in problem.row_sets if not x.name.startswith(limit)]
        problem.constraints = {k: x for k, x in problem.constraints.items() if limit not in k}
        problem.modulus_bounds = (
            None
            if problem.modulus_bounds and problem.modulus_bounds[0] == limit
            else problem.modulus_bounds
        )

    refused(LIMITED[name], *in_the_statement(skip))


@pytest.mark.parametrize("name", ["filter", "symmetric filter"])
def test_a_cap_that_is_too_tight(refused, name):
    def tighten(problem):
        cap = next(x for x in problem.row_sets if x.name.startswith("max_"))
        cap.data = lambda f, data=cap.data: (data(f)[0], 0.9 * data(f)[1])

    refused(LIMITED[name], *in_the_statement(tighten))


def test_a_region_that_is_too_wide(refused):
    def wider(self, spec, right=SidelobeRegion.__init__):
        right(self, spec)
        self.main_lobe_edge *= 0.9

    refused(LIMITED["array"], (SidelobeRegion, "__init__", wider))


# The faults of version 0.2.


def test_symmetry_assumed_where_a_delay_frees_the_taps(refused):
    def call():
        return design_fir(41, *LOW, delay=20, constraints=LinearConstraint(np.tri(41), lb=-0.02))

    symmetric = (front_end, "choose_unknowns", lambda spec: Unknowns(spec.backend, 41, True, True))
    assert refused(call, symmetric)[1].error == pytest.approx(0.0631, rel=3e-3)


@pytest.mark.parametrize("exact", [None, {0: 0, 1: 1}])
def test_round_off_in_place_of_a_zero_row(refused, exact):
    def call():
        return approximate(np.square, (0, 1), [0, 2], monotone="increasing", exact=exact)

    def slopes(self, x, right=PolynomialBasis.derivatives):
        return right(self, x) - 1e-16 * (x == 0)[..., None] * np.sign(right(self, x + 1))

    faulty = refused(call, (PolynomialBasis, "derivatives", slopes))[1]
    assert exact or faulty.error > 0.4


@pytest.mark.parametrize(
    ("x", "deg", "exact"), [([1.0, 2, 3], 3, {0: 1}), ([1.0], 2, {0: 0, 2: 4})]
)
def test_a_basis_that_covers_only_the_fitted_points(refused, x, deg, exact):
    def basis_for(space, shape, x, weights, interval, powers, real):
        return build_basis(space, x, weights, powers, real)

    fault = (fit_statement, "basis_with_limits", basis_for)
    refused(lambda: polyfit(x, np.square(x), deg, exact=exact), fault)


@pytest.mark.parametrize("cap", [1e-4, 0])
def test_a_search_that_steps_over_a_knot(refused, cap):
    def call():
        table = {"frequencies": [0, 0.1, 0.15, 0.3, 0.5], "max_gain": [INF, INF, INF, cap, INF]}
        return design_fir(41, LOW[0], [1, 1, 0, 0, 0], **table)

    def blind(self, *arguments, knots=None, right=LineDomain.__init__, **options):
        right(self, *arguments, **options)

    refused(call, (LineDomain, "__init__", blind))


@pytest.mark.parametrize("gain", [1000, 0.001])
def test_a_noise_gain_that_leaves_out_the_pattern(refused, gain):
    def unscaled(problem):
        cap = problem.constraints["max_noise_gain_db"]
        problem.constraints["max_noise_gain_db"] = dataclasses.replace(cap, ub=cap.ub * gain)

    def call():
        return design_array(LINE, 0, beamwidth=30, pattern=lambda t: gain, max_noise_gain_db=3)

    refused(call, *in_the_statement(unscaled))


def test_edges_of_a_power_spectrum_that_widen_without_limit(refused):
    def call():
        options = {"weight": np.square, "phase": "minimum", "max_gain_between": INF}
        return design_fir(16, [0, 0.2, 0.27, 0.5], [1, 0], **options)

    refused(
        call,
        (power_spectrum, "_WIDE_GAIN_FACTOR", INF),
        (power_spectrum, "_WIDE_IN_BAND_FACTOR", INF),
    )


def test_a_power_spectrum_with_a_lag_too_few(refused):
    def shorter(space, numtaps, *rest):
        return Unknowns(space, numtaps - 2, *rest)

    def padded(power, z, right=minimum_phase._autocorrelation):
        return np.append(right(power, z), 0)

    faults = (power_spectrum, "Unknowns", shorter), (minimum_phase, "_autocorrelation", padded)
    refused(lambda: design_fir(20, *LOW, phase="minimum", max_gain_between=2), *faults)


@pytest.mark.parametrize("powers", [[0, 1, 2, 3], [0, 1, 3], [1, 2, 5]])
@pytest.mark.parametrize("zeros", [[1], [1, 1.5]])
def test_a_zero_of_a_relative_fit_excuses_no_dual_residual(powers, zeros):
    """One multiplier alone claims that the zero polynomial, with its error of 1, is the best."""
    x = np.linspace(1, 2, 9)
    y = np.prod(x[:, None] - zeros, axis=1)
    proof = Proof([("points", np.array([6]), np.array([-1.0]))], lambda t: (0 * t, 0 * t), 1.0)
    with np.errstate(all="ignore"):
        data = FitData(x, y, np.ones(9), True, False, ())
        question = data_audit_problem(data, FitLimits(None, None, None), powers, True)
        bound = Audit(question, 2.0**-52, 1e-3, [proof]).lower_bound
    assert bound <= polyfit(x, y, powers, relative=True).error + 1e-12 < 0.9
