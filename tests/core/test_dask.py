"""Dask arrays, on threads and on a real cluster of two processes."""

import os

import numpy as np
import pytest

import panelgpu as pg
from tests.support.compare import KINDS, assert_near, assert_same_fit, shuffled, with_holes

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

Y, ADOPTION = shuffled(2000, 40)
EXPECTED = pg.staggered(Y, ADOPTION, 2, svd="exact")


@pytest.mark.parametrize("svd", ["gram", "randomized"])
@pytest.mark.parametrize("chunks", [(700, 40), (190, 15)])
def test_any_chunks_give_the_numbers_of_memory(svd, chunks):
    assert_same_fit(pg.staggered(da.from_array(Y, chunks), ADOPTION, 2, svd=svd), EXPECTED)


@pytest.mark.parametrize("se", KINDS)
def test_every_option_works(se):
    X = np.random.default_rng(0).standard_normal(Y.shape)
    values = with_holes(Y + X)
    options = {"rank": "auto", "fixed_effects": True, "se": se, "missing": "fill", "covariates": X}
    fit, expected = (
        pg.staggered(y, ADOPTION, **options) for y in (da.from_array(values, (700, 40)), values)
    )
    assert_same_fit(fit, expected, weights=X[:, 0] ** 2)
    assert fit.pretrend().p_value == pytest.approx(expected.pretrend().p_value, abs=1e-3)


def test_dense_results_are_lazy(tmp_path):
    reads = []
    values = da.from_array(Y, (500, 40)).map_blocks(lambda x: reads.append(1) or x, meta=Y[:0, :0])
    fit = pg.staggered(values, ADOPTION, 2)
    reads.clear()
    effect = fit.effect(rows=[7, 3], cols=[39, 35])
    assert isinstance(effect, da.Array)
    assert not reads
    np.testing.assert_allclose(effect.compute(), EXPECTED.effect([7, 3], [39, 35]))
    assert len(reads) == 1
    np.testing.assert_allclose(fit.effect(out=tmp_path / "out.npy"), EXPECTED.effect())


def test_what_dask_cannot_do_is_refused():
    values = da.from_array(Y, (700, 40))
    for options, message in (({"svd": "exact"}, "Dask"), ({"device": "cuda"}, "dask-cuda")):
        with pytest.raises(pg.PanelError, match=message):
            pg.staggered(values, ADOPTION, 2, **options)
    with pytest.raises(pg.PanelError, match="compute_chunk_sizes"):
        pg.staggered(values[values[:, 0] > 0], ADOPTION, 2)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.monte_carlo  # slow to start; tests/cli has a quick run on a cluster
def test_a_cluster_of_two_workers_even_if_one_is_killed(tmp_path):
    client_pid, fuse = os.getpid(), tmp_path / "fuse"

    def on_worker(block, block_id=None):
        assert os.getpid() != client_pid
        if block_id[0] == 5 and fuse.exists():
            fuse.unlink()
            os._exit(1)
        return block

    values = da.from_array(Y, (250, 40)).map_blocks(on_worker, meta=Y[:0, :0])
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 50}
    with (
        distributed.LocalCluster(**settings, dashboard_address="127.0.0.1:0") as cluster,
        cluster.get_client(),
    ):
        assert_same_fit(pg.staggered(values, ADOPTION, 2, svd="randomized"), EXPECTED, ["event"])
        fuse.touch()
        fit = pg.staggered(values, ADOPTION, 2, svd="gram")
        assert not fuse.exists()
        assert_near(
            fit.counterfactual(), fit.std_error(), EXPECTED.counterfactual(), EXPECTED.std_error()
        )
