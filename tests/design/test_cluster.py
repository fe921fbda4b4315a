"""What needs real Dask workers. `test_operators` has the algebra, in one thread."""

from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import fit_matrix, problem, same_fit

from probitvb import EP, ProbitVB


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=2, processes=True, **options) as workers,
        Client(workers) as client,
    ):
        yield client


def test_a_wide_fit_on_the_workers(cluster):
    y, x = problem(25, 90)
    matrix = da.from_array(x, chunks=(25, 46))
    res, expected = fit_matrix(y, matrix, "pfm", True), fit_matrix(y, x, "pfm", True)
    same_fit(res, expected, 1e-6)
    np.testing.assert_allclose(res.predict(matrix[:9]), expected.predict()[:9], atol=1e-7)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_dask_does_not_warn_of_our_vectors_and_keeps_its_setting(cluster):
    key = "distributed.admin.large-graph-warning-threshold"
    y, x = problem(50, 2)
    with dask.config.set({key: "1kB"}), ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: ProbitVB(y, da.from_array(x, chunks=25)), range(4)))
        assert dask.config.get(key) == "1kB"


def test_a_fit_survives_a_workers_death(cluster, tmp_path):
    y, x = problem(400, 5)
    fuse = tmp_path / "fuse"

    def fragile(block, path=str(fuse)):
        import os

        try:
            os.remove(path)
        except FileNotFoundError:
            return block
        return os._exit(1)

    chunks = da.from_array(x, chunks=(200, 5)).map_blocks(fragile, meta=x[:0])
    model = ProbitVB(y, chunks)
    fuse.touch()
    brief = EP(tol=0.1)  # each sweep is several passes, and both fits make the same sweeps
    same_fit(model.fit(brief), fit_matrix(y, x, brief, True))
    assert not fuse.exists()
