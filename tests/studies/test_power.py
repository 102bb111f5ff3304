from functools import partial
from math import comb

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import panelgpu as pg
from bench.power import Case, share_found, simulate
from panelgpu._studies import ranking, rehearsal
from panelgpu._studies.history import History, table_options

NAMES = ("y", "unit", "time")


def test_the_stated_effect_is_found_as_often_as_stated(fewer):
    """Given units and chosen ones are pooled, as 30 draws alone are off by 5 points."""
    draw = partial(simulate, n_units=24, n_periods=48, persistence=0.5, spread=0.5)
    given, chosen = Case(draw, 6), Case(draw, 6, search=True)
    shares = share_found(given, "factor", 30 // fewer), share_found(chosen, "blend", 30 // fewer)
    assert np.mean(shares) == pytest.approx(0.8, abs=0.08 * fewer**0.5), shares


def test_the_mde_of_known_noise():
    """Rank 0 on independent noise of 1 has the variance (1/n + 1/controls) (1/L + 1/pre)."""
    unit, time = np.indices((400, 100)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(size=unit.size)
    table = {"unit": unit, "time": time, "y": 50 + noise}
    plan = pg.power(table, *NAMES, treated=range(8), periods=[2, 8], rank=0, power=0.9, alpha=0.1)
    error = np.sqrt((1 / 8 + 1 / 392) * (1 / plan.periods + 1 / 100))
    np.testing.assert_allclose(plan.std_error, error, rtol=0.07)
    np.testing.assert_allclose(plan.mde, (1.645 + 1.282) * error, rtol=0.12)
    np.testing.assert_allclose(plan.relative_mde, plan.mde / 50, rtol=0.01)


def test_one_window_gives_the_textbook_formula():
    mde = rehearsal.detectable(np.array([2.0]), np.array([5.0]), np.ones(1), 1.0, 0.05, 0.8)
    assert mde == pytest.approx(2 * (stats.t.ppf(0.975, 5) + stats.t.ppf(0.8, 5)))


def test_unequal_windows_give_the_power_on_average():
    errors, dof, shares = np.array([1.0, 3.0]), np.array([6.0, 30.0]), np.array([0.7, 0.3])
    mde = rehearsal.detectable(errors, dof, shares, 1.5, 0.05, 0.8)
    noise = 1.5 * errors * np.random.default_rng(0).standard_t(dof, (200_000, 2))
    found = mde + noise > stats.t.ppf(0.975, dof) * errors
    assert found.mean(axis=0) @ shares == pytest.approx(0.8, abs=0.005)


def test_future_standard_errors_vary_as_a_new_window_does():
    logs = np.random.default_rng(0).normal(size=(3000, 3))
    shares, worth = rehearsal.weigh_windows([20, 10], 5)
    future = np.log([rehearsal.future_std_errors(np.exp(x[:2]), shares, worth) for x in logs])
    centre = logs[:, :2] @ shares
    spread = np.mean((future - centre[:, None]) ** 2 @ shares)
    assert spread == pytest.approx(np.mean((logs[:, 2] - centre) ** 2), rel=0.1)


def test_a_unit_that_was_forecast_badly_gets_a_larger_mde(sales):
    plan = partial(pg.power, treated=0, periods=6, rank=0)
    before = plan(sales, *NAMES)
    sales.loc[(sales.unit == 0) & (sales.time >= 42), "y"] += 25
    after = plan(sales, *NAMES)
    assert after.std_error[0] == pytest.approx(before.std_error[0])
    assert after.mde[0] > 1.3 * before.mde[0]


@pytest.mark.parametrize("method", ["factor", "blend"])
def test_it_tries_the_analysis_that_estimate_runs(sales, method):
    sales.loc[[7, 500, 95], "y"] = np.nan
    sales["w"] = (1 + sales.unit % 3) * (1 + sales.time % 2)
    keywords = {"method": method, "weights": "w", "cluster": "region"}
    plan = pg.power(sales, *NAMES, treated=range(4), periods=24, **keywords).iloc[0]
    with pytest.warns(pg.DroppedDataWarning, match="1 treated cell"):
        result = pg.estimate(sales, *NAMES, adoption=dict.fromkeys(range(4), 24), **keywords)
    att, cells = result.att().iloc[0], sales.query("unit < 4 and time >= 24").dropna()
    assert plan.windows == 1
    assert (plan.std_error, plan.held_out_error) == pytest.approx(
        (att.std_error, abs(att.estimate))
    )
    assert plan.baseline == pytest.approx(np.average(cells.y, weights=cells.w))


@pytest.mark.parametrize(("method", "width"), [("factor", 1), ("blend", 1), ("factor", 4)])
def test_the_closed_form_is_near_a_fit_for_each_set(method, width):
    rng = np.random.default_rng(0)
    Y = simulate(rng, 80, 60, spread=0.3, shocks=width > 1)
    clusters = np.arange(80) // width if width > 1 else None
    history = History(Y, *map(pd.RangeIndex, Y.shape), rng.uniform(1, 4, 80), clusters)
    sets = ranking.candidate_sets(np.unique(history.groups), 8 // width, 8, 0)
    analysis = rehearsal.Analysis(table_options(method=method, rank=3), False, 0.05, 0.8)
    errors, std_errors, _ = ranking.try_sets(history, sets, 50, analysis)
    for groups, error, std_error in zip(sets, errors, std_errors, strict=True):
        adoption = np.where(np.isin(history.groups, groups), 50, 60)
        fit = pg.staggered(
            Y, adoption, 3, method=method, fixed_effects=True, se="placebo", cluster=clusters
        )
        att = fit.att(weights=history.weights)
        assert error == pytest.approx(att.estimate, abs=0.3 * att.std_error)
        assert std_error == pytest.approx(att.std_error, rel=0.2)


def test_the_search_finds_the_quiet_units_in_a_few_fits(sales, monkeypatch):
    noise = np.random.default_rng(1).normal(0, 15, len(sales))
    sales["y"] += noise * ~sales.unit.isin([2, 5, 11, 30])
    sales.loc[[3, 130, 700], "y"] = np.nan
    fits, fit = [], History.fit
    monkeypatch.setattr(History, "fit", lambda *args: fits.append(1) or fit(*args))
    plan = pg.power(sales, *NAMES, n_treated=3, periods=6, eligible=range(19))
    assert plan.treated[0] == (2, 5, 11)
    assert (plan.attrs["candidates"], len(fits)) == (969, 18)
    assert plan["rank"].tolist() == [1, 2, 3, 4, 5]
    assert plan.ranking_mde.is_monotonic_increasing


@pytest.mark.filterwarnings("ignore::panelgpu.ExtrapolationWarning")
def test_the_periods_that_measure_a_set_do_not_choose_it(sales):
    search = partial(pg.power, n_treated=2, periods=[4, 8], top=2, rank=0)
    before = search(sales, *NAMES)
    sales.loc[sales.unit.isin(before.treated[0]) & (sales.time >= 32), "y"] += 40
    after = search(sales, *NAMES)
    pd.testing.assert_frame_equal(*(x[["treated", "ranking_mde"]] for x in (before, after)))
    assert after.mde[0] > 1.5 * before.mde[0]


def test_sets_of_whole_clusters_and_ranking_by_lift(sales):
    plan = pg.power(sales, *NAMES, n_treated=1, periods=6, cluster="region", eligible=range(3, 9))
    assert plan.treated.tolist() == [(4, 5, 6, 7)]
    sales.loc[sales.unit == 9, "y"] += 900
    with pytest.warns(pg.ExtrapolationWarning, match="unit 9"):
        plan = pg.power(sales, *NAMES, n_treated=1, periods=6, relative=True, top=1, rank=0)
    assert plan.treated[0] == (9,)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(4, 12), st.integers(1, 4), st.integers(1, 60))
def test_candidates_are_distinct_and_seeded(n, size, most):
    sets = ranking.candidate_sets(2 * np.arange(n), size, most, 0)
    assert len({frozenset(x) for x in sets if len(set(x)) == size}) == min(most, comb(n, size))
    assert not (sets % 2).any()
    np.testing.assert_array_equal(sets, ranking.candidate_sets(2 * np.arange(n), size, most, 0))


def test_a_short_history_and_lost_windows_are_reported(sales):
    with pytest.warns(pg.PanelWarning, match="only 8 before it"):
        pg.power(sales, *NAMES, treated=[0, 1], periods=40)
    sales.loc[(sales.unit == 0) & (sales.time < 37), "y"] = np.nan
    with pytest.warns(pg.DroppedDataWarning, match="windows of history"):
        assert pg.power(sales, *NAMES, treated=0, periods=4, rank=0).windows[0] == 2


def test_no_lift_on_a_baseline_near_zero(sales):
    sales["y"] -= sales.groupby("unit").y.transform("mean")
    plan = pg.power(sales, *NAMES, treated=[0, 1], periods=14)
    assert plan.mde[0] > 0
    assert np.isnan(plan.relative_mde[0])
    assert pg.plot_power(plan, Figure().subplots()).get_ylabel() == "Effect on y"
    with pytest.raises(pg.PanelError, match="too near 0"):
        pg.plot_power(plan, relative=True)


def test_the_plot_shows_the_table_and_keeps_names_as_text(sales):
    sales["unit"] = sales.unit.map("_$^{:02}$^$".format)
    plan = pg.power(sales, *NAMES, n_treated=1, periods=[8, 4], top=2, rank=0)
    ax = pg.plot_power(plan, Figure().subplots())
    ax.figure.draw_without_rendering()
    np.testing.assert_array_equal(
        ax.lines[1].get_xydata(), plan.loc[[3, 2], ["periods", "relative_mde"]]
    )
    assert [x.get_text() for x in ax.get_legend().get_texts()] == [x[0] for x in plan.treated[::2]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "exactly one"),
        ({"treated": 0, "n_treated": 1}, "exactly one"),
        ({"treated": []}, "empty"),
        ({"treated": [[0, 1], [2]]}, "flat list"),
        ({"treated": 99}, "not a unit"),
        ({"treated": range(31)}, "leaves 1 control"),
        ({"treated": 0, "adoption": {0: 40}}, "no untreated history"),
        ({"treated": 0, "eligible": [1]}, "Leave them out"),
        ({"treated": 0, "periods": 47}, "history of 48"),
        ({"treated": 0, "periods": [4, 2.5]}, "whole number"),
        ({"treated": 0, "power": 80}, "power must lie"),
        ({"treated": 0, "weights": {1: 1}}, "missing for"),
        ({"treated": range(16), "cluster": "region"}, "too few"),
        ({"n_treated": 0}, "whole number"),
        ({"n_treated": 3, "eligible": [1, 2]}, "more than the 2 units"),
    ],
)
def test_bad_input(sales, keywords, message):
    with pytest.raises(pg.PanelError, match=message):
        pg.power(sales, *NAMES, **{"periods": 4} | keywords)


def test_a_search_skips_units_that_left_but_not_those_with_gaps(sales):
    sales.loc[(sales.unit == 0) & (sales.time > 20), "y"] = np.nan
    sales.loc[(sales.unit == 1) & sales.time.between(28, 31), "y"] = np.nan
    with pytest.warns(pg.DroppedDataWarning, match=r"last third of the periods \(0\)"):
        plan = pg.power(sales, *NAMES, n_treated=1, periods=4, eligible=[0, 1], rank=0)
    assert plan.treated.tolist() == [(1,)]
