"""A mask is never dropped, whatever holds it."""

import numpy as np
import pytest
from optional import optional

from chebsolve import FourierMatrix, LinearConstraint, approximate, solve

dask = optional("dask")
da = optional("dask.array")

A = np.ones((3, 1))
MASKED = np.ma.masked_values([[0.0, 2.0, -9999.0]], -9999.0)
UNMASKED = np.ma.masked_values([[0.0, 2.0, 1.0]], -9999.0)


class FileVariable:
    """It reads as a masked array, as a variable of a netCDF file does."""

    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return self._values


class Labelled:
    """It keeps its array in `data` and converts without the mask, as xarray does."""

    dims = ("problem", "row")

    def __init__(self, values):
        self.data = values

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.data)


def undeclared(values):
    """A Dask array that claims to have plain chunks."""
    return da.from_delayed(dask.delayed(values), values.shape, meta=np.empty((0, 0)))


@pytest.mark.parametrize(
    "wrap", [lambda x: [[x]], lambda x: [list(row) for row in x], FileVariable, Labelled]
)
def test_a_mask_inside_a_wrapper_is_refused(wrap):
    with pytest.raises(TypeError, match="f is a masked array"):
        solve(A, wrap(MASKED))
    assert solve(A, wrap(UNMASKED)).error.item() == pytest.approx(1)


@pytest.mark.needs("dask")
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: [x], Labelled])
def test_a_masked_dask_array_is_refused_at_the_call(wrap):
    with pytest.raises(TypeError, match="f is a masked array"):
        solve(A, wrap(da.from_array(MASKED)))
    assert np.asarray(solve(A, wrap(da.from_array(UNMASKED))).error).item() == pytest.approx(1)


@pytest.mark.needs("dask")
def test_a_chunk_that_turns_out_masked_is_refused_when_computed():
    lazy = solve(A, undeclared(MASKED))
    with pytest.raises(TypeError, match="f is a masked array"):
        lazy.error.compute()
    lazy = solve(A.T, [0.0], constraints=LinearConstraint(None, undeclared(MASKED)))
    with pytest.raises(TypeError, match="lb is a masked array"):
        lazy.error.compute()
    assert solve(A, undeclared(UNMASKED)).error.compute() == pytest.approx(1)


def test_masked_frequencies_and_function_values_are_refused():
    with pytest.raises(TypeError, match="frequencies is a masked array"):
        FourierMatrix(8, np.ma.masked_equal([1, 2, 3], 2))
    with pytest.raises(TypeError, match="is a masked array"):
        approximate(np.ma.log, (-1, 1), 3)
