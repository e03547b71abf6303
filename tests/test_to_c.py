"""The C that fits write, compiled with warnings as errors."""

import pickle

import numpy as np
import pytest
from compiled import error_in_c, numbers_in, values_in_c
from scipy.special import erf

from chebsolve import UnsolvedWarning, approximate, approximate_piecewise, polyfit

L, TYPES = np.linspace, ["double", "float"]


def runge(x):
    return 1 / (1 + 25 * x * x)


def stepped(x):
    return np.where(x < 0.3, np.exp(x), -x)


WHOLE = {
    "plain": (np.exp, (0, 1), 6, {}),
    "constant": (np.exp, (0, 1), 0, {}),
    "one power": (np.sin, (0, 0.1), [1], {}),
    "odd and relative": (np.sin, (-0.7, 0.7), [1, 3, 5, 7], {"relative": True}),
    "uneven powers": (np.exp, (0, 1), [0, 1, 4], {}),
    "rounded": (np.exp, (0, 1), 8, {"round_to": np.float32}),
    "finer than float": (np.exp, (-1, 1), 12, {}),
    "far from the origin": (lambda x: np.sin(x - 1000), (1000, 1002), 9, {}),
    "high degree": (runge, (-1, 1), 90, {}),
    "a zero off the origin": (np.log, (0.5, 2), 12, {"relative": True}),
    "tiny domain": (lambda x: np.cos(1e12 * x), (0, 1e-12), 6, {}),
}
TABLES = {
    "even": (np.sqrt, L(1, 2, 65), 2, {}),
    "one piece": (np.exp, (0.1, 1), 4, {}),
    "constants": (np.exp, L(0, 1, 8), 0, {}),
    "fewest": (erf, (0, 4), 3, {"max_error": 1e-7}),
    "far breaks that are no floats": (np.sin, L(1000, 1001, 11), 3, {}),
    "pieces narrower than a float": (lambda x: np.sqrt(1 - x), (0, 1), 3, {"max_error": 1e-6}),
    "coefficients beyond a float": (lambda x: x**0.25, (0, 1), 4, {"max_error": 1e-5}),
    "a jump": (stepped, (0, 0.3, 1), 4, {}),
    "zeros": (np.sin, L(-1, 4, 6), 6, {"relative": True}),
    "rounded": (np.sqrt, L(1, 2, 65), 2, {"round_to": [25, 15, 11]}),
}


@pytest.mark.parametrize("c_type", TYPES)
@pytest.mark.parametrize("name", [*WHOLE, *(f"table: {x}" for x in TABLES)])
def test_the_comment_gives_the_error_of_the_compiled_function(name, c_type):
    function, domain, deg, options = WHOLE.get(name) or TABLES[name.removeprefix("table: ")]
    fit = (approximate if name in WHOLE else approximate_piecewise)(
        function, domain, deg, **options
    )
    breaks = getattr(fit, "breaks", domain)
    stated, found = error_in_c(fit, function, breaks, c_type, "relative" in options)
    assert found <= stated <= 2.5 * found
    size = 1 if "relative" in options else abs(function(L(domain[0], domain[-1], 99))).max()
    assert found <= 1.02 * fit.error + 40 * size * {"double": 2.0**-53, "float": 2.0**-24}[c_type]
    assert f"[{float(domain[0])!r}, {float(domain[-1])!r}]" in fit.to_c("f", c_type)


def test_a_table_in_double_is_the_fit_to_the_last_bit_at_its_breaks_and_outside():
    fit = approximate_piecewise(stepped, [0, 0.1, 0.3, 0.7, 1], 2)
    x = np.r_[numbers_in(fit.breaks, "double", 100), -2, 3, np.nan]
    np.testing.assert_array_equal(values_in_c(fit.to_c("t"), "t", "double", x), fit(x))


def test_rounded_coefficients_are_written_as_they_are():
    fit = approximate(np.exp, (0, 1), 8, round_to=np.float32)
    listed = fit.to_c("f", np.float32).split("= {")[1].split("}")[0].split(",")
    np.testing.assert_array_equal([float.fromhex(x.strip()[:-1]) for x in listed], fit.monomial())


def test_one_of_a_batch_and_a_fit_to_points():
    x, y = L(2, 5, 60), np.log(L(2, 5, 60)) * [[1], [3]]
    fits = pickle.loads(pickle.dumps(polyfit(x, y, 5)))
    with pytest.raises(ValueError, match=r"batch of shape \(2,\)\. Index it"):
        fits.to_c("f")
    values = values_in_c(fits[1].to_c("c"), "c", "double", x)
    assert abs(values - y[1]).max() == pytest.approx(fits.error[1], rel=1e-8)


@pytest.mark.parametrize(
    "name", ["", "2x", "a b", "a-b", "f\n", "é", "double", "main", "__f", "f*/"]
)
def test_a_name_that_is_no_identifier(name):
    for fit in (approximate(np.exp, (0, 1), 1), approximate_piecewise(np.exp, (0, 1), 1)):
        with pytest.raises(ValueError, match="name must be a C identifier"):
            fit.to_c(name)


def test_what_cannot_be_written():
    fit = approximate(np.exp, (0, 1), 2)
    with pytest.raises(TypeError, match="name must be a string"):
        fit.to_c(3)
    for dtype in ("half", np.float16, None, [1]):
        with pytest.raises(ValueError, match='dtype must be "double" or "float"'):
            fit.to_c("f", dtype)
    with pytest.raises(ValueError, match=r'in float this fit overflows.*dtype="double"'):
        approximate(np.exp, (95, 96), 4).to_c("f", "float")
    with pytest.raises(ValueError, match="No float lies in"):
        approximate(np.exp, (1 + 1e-10, 1 + 1e-9), 1).to_c("f", "float")
    for complex_fit in (approximate(np.exp, (0, 1j), 2), approximate(lambda x: 1j**x, (0, 1), 2)):
        with pytest.raises(ValueError, match="writes real functions"):
            complex_fit.to_c("f")
    with pytest.warns(UnsolvedWarning):
        failed = approximate(np.exp, (0, 1), 2, exact={0: 5}, bounds=(0, 3))
    with pytest.raises(ValueError, match="has failed"):
        failed.to_c("f")
