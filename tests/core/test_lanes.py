"""Slabs on several threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import panelgpu as pg
from panelgpu._data import source
from panelgpu._data.lanes import open_lanes, run_in_lanes
from tests.support.compare import KINDS, assert_same_fit, shuffled, with_holes

Y, ADOPTION = shuffled(600, 40, cohorts=8)


def blas_threads():
    return {blas["num_threads"] for blas in threadpool_info() if blas["user_api"] == "blas"}


@pytest.fixture
def three_lanes(monkeypatch):
    if not blas_threads():
        pytest.skip("this BLAS does not let its threads be counted")
    monkeypatch.setattr(source, "most_lanes", lambda *_: 3)
    monkeypatch.setattr("panelgpu._data.slabs._LANE_CELLS", 0)
    with threadpool_limits(3, "blas"):
        yield


@pytest.mark.parametrize("se", KINDS)
@pytest.mark.parametrize("svd", ["gram", "randomized"])
def test_lanes_give_the_same_numbers_every_time(request, se, svd):
    def fit():
        return pg.staggered(with_holes(Y), ADOPTION, "auto", se=se, svd=svd, missing="fill")

    alone = fit()
    request.getfixturevalue("three_lanes")
    assert_same_fit(fit(), alone)
    np.testing.assert_array_equal(fit().std_error(), fit().std_error())


def test_blas_gets_its_threads_back_after_fits_side_by_side(three_lanes):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: pg.staggered(Y, ADOPTION, 2).att().estimate, range(12)))
    np.testing.assert_allclose(found, found[0])
    assert blas_threads() == {3}


def test_a_failure_in_any_lane_reaches_the_caller(three_lanes):
    def work(lane, _):
        assert blas_threads() == {1}
        if lane == 2:
            assert threading.current_thread() is not threading.main_thread()
            raise KeyError

    with pytest.raises(KeyError), open_lanes(8) as lanes:
        run_in_lanes(work, range(9), lanes)
    assert blas_threads() == {3}
