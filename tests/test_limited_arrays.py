"""Arrays under a cap on the noise gain, or constraints on the weights."""

import numpy as np
import pytest
from dense import line_peak
from limited import judge_one, quiet_arrays

from chebsolve import LinearConstraint, Status, UnsolvedWarning, design_array
from chebsolve._libraries import to_host

LINE = np.arange(16) / 4


@pytest.mark.parametrize("seed", range(4))
def test_generated_specifications(seed):
    design, _, confirmed = judge_one(quiet_arrays, seed)
    assert design.success or design.result.status == Status.INFEASIBLE
    assert confirmed


@pytest.mark.slow_on("jax")
def test_a_batch_of_caps(backend):
    caps = np.array([3, 0, 30.0])  # the last is superdirective, but by the caller's choice
    designs = design_array(LINE, 0, beamwidth=20, max_noise_gain_db=backend.asarray(caps))
    assert to_host(designs.success).all()
    assert to_host(designs.noise_gain_db) == pytest.approx(caps, abs=1e-6)
    uniform = line_peak(LINE, np.full(16, 1 / 16), 0, 20)
    assert to_host(designs.error)[:2] == pytest.approx([0.23878, uniform], rel=1e-3)


def test_the_cap_counts_each_design_s_working_elements():
    failed = np.tri(4, 16, dtype=bool)
    designs = design_array(LINE, [[0], [20]], beamwidth=30, max_noise_gain_db=3, failed=failed)
    power = (abs(designs.weights) ** 2).sum(axis=-1) * [15, 14, 13, 12]
    assert power == pytest.approx(np.full((2, 4), 10**0.3), rel=1e-6)
    assert not designs.weights[:, failed].any()
    assert designs[1, 2].noise_gain_db <= 3 + 1e-12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_noise_gain_db": 3, "nulls": [1]}, "meet nulls and max_noise_gain_db together"),
        ({"max_noise_gain_db": -1, "max_weight": 9}, "meet max_noise_gain_db; raise the cap"),
        ({"constraints": LinearConstraint(None, 0.1)}, r"meet constraints\[0\]; relax"),
    ],
)
def test_a_conflict_is_named(options, words):
    with pytest.warns(UnsolvedWarning, match=words):
        design = design_array(LINE, 0, beamwidth=20, **options)
    assert np.isnan(design.weights).all()


def test_the_simplex_refuses_the_cap():
    with pytest.raises(ValueError, match="cannot take max_noise_gain_db"):
        design_array(LINE, 0, beamwidth=20, max_noise_gain_db=3, method="simplex")
