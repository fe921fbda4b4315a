"""What needs real Dask workers. `test_operators` has the algebra, in one thread."""

from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import fit, fit_matrix, frame, problem, same_fit

from probitvb import NotAvailableError, ProbitVB
from probitvb.inference.tall import coreset

LOCAL = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "threads_per_worker": 1,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},  # a free port
}


@pytest.fixture(scope="module")
def cluster():
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=2, processes=True, **LOCAL) as workers,
        Client(workers) as client,
    ):
        yield client


@pytest.mark.parametrize("persisted", [False, True])
def test_a_closed_cluster_is_named(persisted):
    data = frame()
    with (
        LocalCluster(n_workers=1, processes=False, **LOCAL) as workers,
        Client(workers),
    ):
        lazy = dd.from_pandas(data, npartitions=2)
        res = fit("y ~ x", lazy.persist() if persisted else lazy)
    assert "Intercept" in str(res.summary()) and len(res.predict(data)) == len(data)
    with pytest.raises(NotAvailableError, match="has closed"):
        res.get_margeff()
    with dask.config.set(scheduler="sync"):
        if persisted:
            with pytest.raises(NotAvailableError, match="persisted"):
                res.predict()
        else:
            np.testing.assert_allclose(res.predict(), res.predict(data))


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


def test_a_formula_fit_survives_a_workers_death(cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(coreset, "_LEAST_ROWS", 1000)
    data, fuse = frame(3000), tmp_path / "fuse"

    def fragile(partition, path=str(fuse)):
        import os

        try:
            os.remove(path)
        except FileNotFoundError:
            return partition
        return os._exit(1)

    lazy = dd.from_pandas(data, npartitions=2).map_partitions(fragile, meta=data[:0])
    model = ProbitVB.from_formula("y ~ x + h", lazy, progress=True)
    fuse.touch()
    res, expected = model.fit("ep"), fit("y ~ x + h", data, "ep")
    same_fit(res, expected, 0.01)
    assert not fuse.exists() and "partitions" in capsys.readouterr().err
    np.testing.assert_allclose(res.predict(lazy).compute(), expected.predict(), atol=1e-3)
