"""Indexing, saving and loading results, and the files of earlier releases."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from judge import FIELDS, fields_of, on_host
from optional import optional

import chebsolve
from chebsolve._examples import gaussian

Figure = optional("matplotlib.figure", "Figure")

DATA = Path(__file__).parent / "data"


@pytest.fixture
def batch(rng):
    return chebsolve.solve(gaussian(rng, 12, 2), gaussian(rng, 2, 3, 12), d=1)


def assert_same(found, expected):
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)
    assert (found.p, found.pairings()) == (expected.p, expected.pairings())


@pytest.mark.parametrize(
    "key",
    [1, -1, (0, 2), (..., 1), np.s_[:, ::2], ([1, 0], [2, 2]), np.eye(2, 3) > 0, (None, 0), ()],
)
def test_indexing_is_numpy_s_on_the_batch_axes(batch, key):
    picked, lanes = batch[key], np.arange(6).reshape(2, 3)[key]
    assert picked.shape == lanes.shape
    for name in FIELDS:
        whole = getattr(batch, name)
        np.testing.assert_array_equal(
            getattr(picked, name), whole.reshape(6, *whole.shape[2:])[lanes]
        )


def test_iteration_length_and_truth(batch):
    assert [[one.error for one in row] for row in batch] == batch.error.tolist()
    assert (len(batch), bool(batch[:0]), bool(batch[0, 0])) == (2, True, True)
    assert repr(batch[0, 0]).startswith("Result(OPTIMAL")
    with pytest.raises(TypeError, match="one problem"):
        iter(batch[0, 0])
    with pytest.raises(IndexError, match=r"batch shape \(2, 3\)"):
        batch[0, 0, 0]


def test_indexing_and_saving_on_every_back_end(backend, rng, tmp_path):
    result = backend.solve({"A": gaussian(rng, 40, 4), "f": gaussian(rng, 6, 40)})
    assert type(result[1:].z) is type(result.z)
    np.testing.assert_array_equal(on_host(result[4].z), on_host(result.z)[4])
    result.save(tmp_path / "r.npz")
    np.testing.assert_array_equal(chebsolve.load(tmp_path / "r.npz").z, fields_of(result).z)


def test_designs_are_indexed_too():
    bank = chebsolve.design_fir(15, [0, 0.15, 0.25, 0.5], [1, 0], delay=[[4, 5], [6, 7]])
    assert (bank.shape, bank[1].shape) == ((2, 2), (2,))
    np.testing.assert_array_equal([x.taps for x in bank[1]], bank.taps[1])
    assert bank[1][0].peak_gain == pytest.approx(bank.peak_gain[1, 0])
    positions = np.arange(8)[:, None] * [[[0.5]], [[0.45]]]
    arrays = chebsolve.design_array(positions, 0, beamwidth=40)
    np.testing.assert_allclose(arrays[1].response([10, 50]), arrays.response([10, 50])[1])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("key", [..., 0, (0, 0), np.s_[:1, :1], np.s_[:0]])
def test_a_saved_result_loads_whole(batch, tmp_path, suffix, key):
    batch[key].save(str(tmp_path / f"r{suffix}"))
    assert_same(chebsolve.load(str(tmp_path / f"r{suffix}")), batch[key])


def test_a_bad_destination_or_source_is_named(batch, tmp_path):
    with pytest.raises(ValueError, match=r"\.npz or \.mat"):
        batch.save(tmp_path / "r.csv")
    np.savez(tmp_path / "p.npz", A=np.eye(2))
    with pytest.raises(ValueError, match="not a result file"):
        chebsolve.load(tmp_path / "p.npz")


def test_a_pickle_of_the_first_release_opens():
    earlier = pickle.loads((DATA / "result_017422a.pickle").read_bytes())
    u = np.exp(2j * np.pi * np.arange(16) / 16)
    A, f = u[:, None] ** np.arange(3), 1 / (u - [[1.5], [2]])
    np.testing.assert_allclose(abs(earlier.z @ A.T - f).max(axis=1), earlier.error)
    assert earlier.rank.tolist() == [-1, -1]
    assert "rank" not in repr(earlier[0])
    again = chebsolve.solve(A, f, d=1, warm_start=earlier)
    np.testing.assert_allclose(again.error, earlier.error, rtol=1e-7)


@pytest.fixture
def earlier_designs():
    return pickle.loads((DATA / "designs_017422a.pickle").read_bytes())


def test_a_filter_bank_pickled_by_the_first_release_opens(earlier_designs):
    bank = earlier_designs["fir"]
    assert type(bank) is chebsolve.FirDesign
    again = chebsolve.design_fir(11, [0, 0.1, 0.3, 0.5], [1, 0], delay=[3, 4], max_tap=1)
    np.testing.assert_allclose(bank.error, again.error, rtol=1e-3)
    assert bank[1].peak_gain == pytest.approx(abs(np.fft.fft(bank.taps[1], 2**14)).max(), rel=1e-4)
    assert chebsolve.plot.filter_error(bank[1], Figure().subplots()).lines


def test_an_array_pickled_by_the_first_release_opens(earlier_designs):
    design = pickle.loads(pickle.dumps(earlier_designs["array"]))
    assert type(design) is chebsolve.ArrayDesign
    assert design.success
    assert design.response(10) == pytest.approx(1)
    five_work = 10 * np.log10(5 * np.sum(abs(design.weights) ** 2))
    assert design.noise_gain_db == pytest.approx(five_work)


def test_a_fit_pickled_by_the_first_release_opens(earlier_designs):
    fits = earlier_designs["fit"]  # of x**3 and x**2 on [-1, 1], by quadratics
    assert type(fits) is chebsolve.PolynomialFit
    np.testing.assert_allclose(fits.monomial(), [[0, 0.75, 0], [0, 0, 1]], atol=1e-7)
    assert fits[0](2.0) == pytest.approx(1.5)
    assert earlier_designs["pairings"] == fits.result.pairings()


def test_what_the_second_release_pickled_opens():
    earlier = pickle.loads((DATA / "designs_f42a0ae.pickle").read_bytes())
    sine, bank, array = earlier["fit"], earlier["filters"], earlier["array"]
    x = np.linspace(0.01, np.pi / 4, 2001)
    for values in (sine(x), np.polynomial.polynomial.polyval(x, sine.monomial())):
        assert abs(values / np.sin(x) - 1).max() == pytest.approx(3.2382e-9, rel=1e-4)
    assert bank[1].peak_gain == pytest.approx(abs(np.fft.fft(bank.taps[1], 2**14)).max(), rel=1e-4)
    assert array.response([0]) == pytest.approx([1])
    assert len(array.result.pairings()) > 1


def test_the_shortest_filter_is_pickled():
    design = chebsolve.shortest_fir([0, 0.1, 0.3, 0.5], [1, 0], 0.1)
    assert pickle.loads(pickle.dumps(design)).peak_gain == design.peak_gain


def test_a_file_of_the_first_release_opens_and_saves_again(tmp_path):
    earlier = chebsolve.load(DATA / "result_v1.npz")
    with np.load(DATA / "result_v1.npz") as stored:
        for name in set(FIELDS) - {"rank"}:
            np.testing.assert_array_equal(getattr(earlier, name), stored[name])
    earlier.save(tmp_path / "r.mat")
    assert_same(chebsolve.load(tmp_path / "r.mat"), earlier)


@pytest.mark.parametrize("heaviest", [1, 1e16])
def test_the_rank_is_that_of_the_columns_whatever_the_weights(rng, method, heaviest):
    A, weights = gaussian(rng, 2, 30, 4), np.r_[heaviest, np.ones(29)]
    A[1, :, 3] = A[1, :, 0] - 2 * A[1, :, 1]
    result = chebsolve.solve(A, gaussian(rng, 30), weights=weights, method=method)
    assert result.rank.tolist() == [4, 3]
    assert "1 of rank below n" in repr(result)
    assert ("rank" in repr(result[0]), "rank=3" in repr(result[1])) == (False, True)


def test_designs_pickled_with_constraints_and_limits_open():
    earlier = pickle.loads((DATA / "designs_af71362.pickle").read_bytes())
    for name in ("mask", "minimum", "shortest"):
        design = pickle.loads(pickle.dumps(earlier[name]))
        one = design[1] if design.shape else design
        assert one.peak_gain == pytest.approx(abs(np.fft.fft(one.taps, 2**14)).max(), rel=1e-4)
        assert one.max_gain_between == (2 if name == "mask" else np.inf)
        assert one.lower_bound == pytest.approx(one.error, rel=1e-2)
        curve = chebsolve.plot.filter_error(one, Figure().subplots()).lines[-2]
        assert curve.get_ydata().max() == pytest.approx(one.error, rel=1e-2)
    assert earlier["array"][1].response([0, 60]) == pytest.approx([1, 0])
    x = np.linspace(-2, 2, 2001)
    assert abs(earlier["fit"](x) - np.tanh(x)).max() == pytest.approx(
        earlier["fit"].error, rel=1e-4
    )
    assert earlier["fit"].chebyshev()[0] == pytest.approx(0, abs=1e-3)
    assert earlier["weighted"](0.5) == pytest.approx(np.exp(0.5), rel=1e-3)
