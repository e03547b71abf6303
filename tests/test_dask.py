"""Lazy solves, on threads and on a cluster of two processes on loopback."""

import os
import signal
import time
import tracemalloc

import numpy as np
import pytest
from judge import FIELDS, check_optimal
from marks import slow
from optional import optional

import chebsolve
from chebsolve._drivers import eager
from chebsolve._examples import gaussian

dask = optional("dask")
da = optional("dask.array")
jax = optional("jax")
zarr = optional("zarr")
Client = optional("distributed", "Client")
LocalCluster = optional("distributed", "LocalCluster")


def test_lazy_fields_with_one_solve_a_chunk_and_a_shared_matrix(rng, monkeypatch):
    seen, real_solve = [], eager.solve_chunk

    def watched(ctx, chunk, count, *rest):
        seen.append((chunk.A.shape[0], count))
        return real_solve(ctx, chunk, count, *rest)

    monkeypatch.setattr(eager, "solve_chunk", watched)
    problem = {"A": gaussian(rng, 30, 3), "f": gaussian(rng, 2, 10, 30), "B": np.ones((1, 3))}
    problem |= {"c": rng.uniform(0.1, 1, (10, 1)), "d": 0.3}
    lazy = chebsolve.solve(**problem | {"f": da.from_array(problem["f"], chunks=(2, 4, 7))})
    assert not seen
    assert "not computed" in repr(lazy)
    assert lazy.z.chunks == ((2,), (4, 4, 2), (3,))
    (result,) = dask.compute(lazy)
    assert sorted(seen) == [(1, 4), (1, 8), (1, 8)]
    check_optimal(problem, result)
    for name in (*FIELDS, "success"):
        promised, found = getattr(lazy, name), getattr(result, name)
        assert (promised.shape, promised.dtype) == (found.shape, found.dtype)


def test_own_matrices_single_precision_and_a_lazy_warm_start(rng):
    problem = {"A": rng.normal(size=(9, 20, 2)), "f": rng.normal(size=(9, 20))}
    problem = {name: x.astype(np.float32) for name, x in problem.items()}
    A, f = da.from_array(problem["A"], chunks=4), da.from_array(problem["f"], chunks=(3, 20))
    (result,) = dask.compute(chebsolve.solve(A, f, warm_start=chebsolve.solve(A, f)))
    assert check_optimal(problem, result).z.dtype == np.float32
    assert not result.iterations.any()


def test_constraints_are_cut_into_chunks_with_the_rest(rng):
    A, f, rows = gaussian(rng, 20, 3), gaussian(rng, 9, 20), gaussian(rng, 9, 2, 3)
    norms = np.r_[rng.uniform(0.1, 0.2, 8), np.inf]

    def problem(rows, norms):
        limits = [chebsolve.LinearConstraint(rows, 0.01), chebsolve.NormConstraint(None, norms)]
        return {"A": A, "f": f, "constraints": limits}

    lazy = chebsolve.solve(**problem(da.from_array(rows, chunks=4), da.from_array(norms, chunks=3)))
    (result,) = dask.compute(lazy)
    assert check_optimal(problem(rows, norms), result).dual.shape == lazy.dual.shape == (9, 28)
    assert result[0].pairings() == chebsolve.solve(**problem(rows, norms))[0].pairings()


def test_chunks_of_jax_arrays_give_jax_arrays(rng):
    A, f = rng.normal(size=(20, 2)), rng.normal(size=(8, 20))
    lazy = chebsolve.solve(A, da.from_array(f, chunks=(4, 20)).map_blocks(jax.numpy.asarray), d=5)
    chunks = dask.compute(*lazy.error.to_delayed())
    assert all(isinstance(chunk, jax.Array) for chunk in chunks)
    np.testing.assert_allclose(np.concatenate(chunks), chebsolve.solve(A, f).error, rtol=1e-7)


def test_an_unknown_shape_is_refused():
    f = da.ones((4, 3))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        chebsolve.solve(np.ones((3, 1)), f[f[:, 0] > 0])


@pytest.mark.slow
def test_zarr_to_zarr_in_memory_bounded_by_the_chunk(rng, tmp_path):
    A, peaks = rng.normal(size=(500, 2)), []
    for count in (1000, 8000):
        f = rng.normal(size=(count, 500))
        source, target = tmp_path / f"f{count}", tmp_path / f"dual{count}"
        zarr.create_array(source, data=f, chunks=(125, 500))
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            chebsolve.solve(A, da.from_zarr(source)).dual.to_zarr(target)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        proved = -(zarr.open_array(target)[-50:, :500] * f[-50:]).sum(axis=1)
        np.testing.assert_allclose(proved, chebsolve.solve(A, f[-50:]).error, rtol=1e-7)
    assert peaks[1] < min(1.5 * peaks[0], f.nbytes / 2)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the killed worker cannot close its sockets
@pytest.mark.parametrize("kill", [False, *slow(True)])
def test_on_a_cluster(rng, tmp_path, kill):
    problem = {"A": gaussian(rng, 40, 3), "f": gaussian(rng, 240, 40)}
    marker, parent = tmp_path / "killed", os.getpid()

    def load(chunk, block_id=None):
        """The first worker to reach chunk 7 dies there, with finished chunks in its memory."""
        if kill and block_id[0] == 7 and os.getpid() != parent and not marker.exists():
            marker.touch()
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGTERM)
        return chunk

    f = da.from_array(problem["f"], chunks=(20, 40)).map_blocks(load, dtype=complex)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=tmp_path,
    )
    with cluster, Client(cluster) as client:
        assert len(set(client.run(os.getpid).values()) - {parent}) == 2
        (result,) = dask.compute(chebsolve.solve(problem["A"], f))
    assert marker.exists() == kill
    check_optimal(problem, result)
