"""Treatment that goes to whole clusters. test_reference.py holds the variance's formula."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from bench import scenarios
from bench.designs import METHODS, fit
from tests.support.compare import with_holes

Y, ADOPTION, STATE = scenarios.states(0, 16, spread=0.6, staggered=True)
methods = pytest.mark.parametrize("method", METHODS)


@cache
def fits(method):
    return fit(Y, ADOPTION, method), fit(Y, ADOPTION, method, cluster=STATE)


@methods
def test_estimates_and_cells_stay_and_averages_widen(method):
    plain, clustered = fits(method)
    np.testing.assert_array_equal(clustered.effect(), plain.effect())
    np.testing.assert_array_equal(clustered.std_error(), plain.std_error())
    for average in (pg.Fit.att, lambda x: x.pretrend(3).average):
        assert average(clustered).estimate == pytest.approx(average(plain).estimate)
        assert average(clustered).std_error > 1.3 * average(plain).std_error


@methods
def test_singletons_are_no_clusters(method):
    plain, alone = fits(method)[0], fit(Y, ADOPTION, method, cluster=np.arange(len(Y)))
    np.testing.assert_allclose(alone.att("event").upper, plain.att("event").upper)
    assert alone.pretrend().p_value == pytest.approx(plain.pretrend().p_value)


def test_row_order_names_scale_and_streaming_do_not_matter():
    order, expected = np.random.default_rng(0).permutation(len(Y)), fits("factor")[1]
    names = [f"state {-g}" for g in STATE[order]]
    moved = fit(1e6 * Y[order], ADOPTION[order], "factor", cluster=names, memory_limit="300KB")
    for by in (None, "event"):
        np.testing.assert_allclose(moved.att(by).upper / 1e6, expected.att(by).upper, rtol=1e-6)


def test_subgroups_agree_with_masks():
    clustered, half = fits("factor")[1], STATE % 2
    found = clustered.att([half, "event"], events=(0, 1), covariance=True)
    # Weights that differ among the never treated are read as sizes, so these stop at the treated.
    masks = [
        clustered.att("event", 1.0 * (half == x) * (ADOPTION < 16), events=(0, 1)) for x in (0, 1)
    ]
    np.testing.assert_allclose(found.upper, np.concatenate([x.upper for x in masks]))
    np.testing.assert_allclose(np.diag(found.covariance), found.std_error**2)


def test_a_few_holes_change_little():
    values = np.where(np.arange(16) >= ADOPTION[:, None], Y, with_holes(Y, 0.02))
    whole = fits("factor")[1]
    holed = fit(values, ADOPTION, "factor", rank=whole.rank, cluster=STATE, missing="fill")
    assert holed.att().std_error == pytest.approx(whole.att().std_error, rel=0.15)


def test_every_library(move):
    values, adoption, state = Y[::4, 6:], np.where(ADOPTION[::4] < 16, 6, 10), STATE[::4]
    fitted = fit(move(values), adoption, "factor", rank=0, cluster=move(state))
    on_host = fit(values, adoption, "factor", rank=0, cluster=state)
    np.testing.assert_allclose(fitted.att("event").upper, on_host.att("event").upper)


def test_dask():
    chunked = pytest.importorskip("dask.array").from_array(Y, (150, 16))
    found = fit(chunked, ADOPTION, "factor", cluster=STATE).att()
    assert found.upper == pytest.approx(fits("factor")[1].att().upper)


@pytest.mark.parametrize("design", [{}, {"spread": 1.2}, {"louder": 2}], ids=str)
def test_coverage(design):
    p_values = []
    for seed in range(80):
        values, adoption, state = scenarios.states(seed, 30, **design)
        p_values.append(fit(values, adoption, "factor", cluster=state).att("event").p_value)
    assert np.mean(np.array(p_values) > 0.05) == pytest.approx(0.95, abs=0.04)
    assert np.mean(np.array(p_values) > 0.5) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": STATE % 4}, "Only 4 of the 4 clusters"),
        ({"cluster": STATE[1:]}, "one label a unit"),
        ({"cluster": np.r_[np.nan, STATE[1:]]}, "no label for unit 0"),
        ({"cluster": [None, *STATE[1:]]}, "no label for unit 0"),
        ({"cluster": np.array(["a", *STATE[1:]], object)}, "mix text and numbers"),
        ({"cluster": STATE, "se": "heteroskedastic"}, 'use se="placebo"'),
        ({"cluster": np.where(ADOPTION < 16, -1, np.arange(len(Y)))}, "No cluster holds two"),
    ],
)
def test_errors(options, message):
    with pytest.raises(pg.PanelError, match=message):
        fit(Y, ADOPTION, "factor", **options).att()


@pytest.mark.parametrize("make", [list, lambda x: pd.Series(x, dtype="string")])
def test_blank_text_labels_are_refused(make):
    with pytest.raises(pg.PanelError, match="no label for unit 0"):
        fit(Y, ADOPTION, "factor", cluster=make([np.nan, *map(str, STATE[1:])]))


def test_the_default_standard_error_becomes_placebo():
    assert pg.staggered(Y, ADOPTION, "auto", cluster=STATE).se == "placebo"


def test_an_early_cluster_whose_pre_periods_are_fitted_exactly_leaves_row_order_alone():
    rng, cluster = np.random.default_rng(0), np.arange(120) // 6
    values = rng.normal(size=(120, 20)) + rng.normal(size=(20, 20))[cluster]
    adoption = np.select([cluster == 0, cluster < 6], [2, 12], 20)
    errors = [
        fit(values[x], adoption[x], "factor", rank=1, cluster=cluster[x]).att().std_error
        for x in (rng.permutation(120) for _ in range(4))
    ]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-8)


def test_clusters_that_are_not_observed_after_adoption_show_no_shocks():
    rng, cluster = np.random.default_rng(0), np.arange(120) // 6
    values = np.where((cluster[:, None] > 7) & (np.arange(20) >= 12), np.nan, rng.random((120, 20)))
    fitted = fit(values, np.where(cluster < 6, 12, 20), "factor", cluster=cluster, missing="fill")
    with pytest.raises(pg.PanelError, match="Only 2 of the clusters hold a never-treated unit"):
        fitted.att()
