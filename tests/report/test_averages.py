"""Any average from one fit, under the table's own labels."""

import datetime

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg

COLUMNS = ["estimate", "std_error", "lower", "upper", "p_value", "n_cells"]


@pytest.fixture(scope="module")
def table(simulate):
    table = simulate()
    number = table.u.str[1:].astype(int)
    return table.assign(
        y=table.y + 20, region=np.where(number % 2, "north", "south"), odd=(number + table.t) % 3
    )


@pytest.fixture(scope="module", params=["factor", "blend"])
def result(request, table, fit):
    return fit(table, method=request.param, anticipation=1)


@pytest.fixture(scope="module")
def cells(result, table):
    cells = result.cells().merge(table, on=["u", "t"])
    return cells.assign(unit=cells.u, period=cells.t, cohort=cells.g.astype(int))


@pytest.mark.parametrize(
    "by", [["region"], ["odd"], ["u"], ["t"], ["event", "region"], ["odd", "cohort"], ["unit", "t"]]
)
def test_groups_are_means_of_their_cells(result, cells, by):
    expected = cells.groupby(by).effect.agg(["mean", "size"]).reset_index()
    found = result.att(by if len(by) > 1 else by[0])
    assert list(found.columns) == [*by, *COLUMNS]
    assert found[by].to_numpy().tolist() == expected[by].to_numpy().tolist()
    np.testing.assert_allclose(found[["estimate", "n_cells"]], expected[["mean", "size"]])


def test_windows_include_both_ends(result, cells):
    for window, chosen in (
        ({"events": (-1, 1)}, cells.event <= 1),
        ({"events": (2, None)}, cells.event >= 2),
        ({"periods": (2007, "2009")}, cells.t.between(2007, 2009)),
        ({"periods": (1990, 2007.5), "events": (0, 9)}, (cells.t <= 2007) & (cells.event >= 0)),
    ):
        found = result.att(**window).iloc[0]
        assert found.n_cells == chosen.sum()
        assert found.estimate == pytest.approx(cells.effect[chosen].mean())


MONTHS = pd.period_range("2019-04", periods=12, freq="M")
HOURS = pd.date_range("2020-03-01", periods=12, freq="12h")
WORDS = list("qwertyuiopas")


@pytest.mark.parametrize(
    ("labels", "window"),
    [
        (MONTHS, ("2019-11", "2019")),
        (MONTHS, (pd.Timestamp("2019-11-15"), MONTHS[8])),
        (MONTHS.to_timestamp(), ("2019-10-02", "2019Q4")),
        (MONTHS.to_timestamp("D", how="end").normalize(), ("Nov 2019", 2019)),
        (MONTHS.strftime("%b %Y"), ("Nov 2019", "Dec 2019")),
        (MONTHS.strftime("%Y%m").astype(int), (201911, 2019)),
        (HOURS + pd.Timedelta("12h"), ("2020-03-05", "2020-03-05")),
        (HOURS.tz_localize("Asia/Tokyo") + pd.Timedelta("12h"), (datetime.date(2020, 3, 5),) * 2),
        (HOURS, ("2020-03-04 12:00", "2020-03-05 00:00")),
        (pd.CategoricalIndex(WORDS, WORDS, ordered=True), ("i", "o")),
    ],
)
def test_periods_are_written_as_in_the_table(table, fit, labels, window):
    result = fit(table.assign(t=labels[table.t - 2000]), rank=0)
    assert result.att("period", periods=window).period.tolist() == list(labels[7:9])


def test_a_dropped_period_keeps_windows_and_cohorts_apart(simulate, fit):
    table = simulate([6] * 3 + [7] * 3 + [99] * 10)
    with pytest.warns(pg.DroppedDataWarning):
        result = fit(table[(table.t != 2006) | (table.d == 1)])
    assert result.att("period", periods=(2006, 2008)).period.tolist() == [2007, 2008]
    found = result.att(["cohort", "event"], events=(0, 1))
    assert found[["cohort", "event"]].to_numpy().tolist() == [[2006, 1], [2007, 0], [2007, 1]]
    assert result.att("cohort", versus=2006).cohort.tolist() == [2007]


def test_running_sums_lifts_differences_and_bands(result, cells):
    by_event, covariance = result.att("event"), result.covariance("event")
    assert covariance.index.tolist() == covariance.columns.tolist() == by_event.event.tolist()
    np.testing.assert_allclose(np.diag(covariance), by_event.std_error**2)
    running = result.att("event", cumulative=True)
    np.testing.assert_allclose(running.estimate, by_event.estimate.cumsum())
    assert running.std_error.iloc[-1] ** 2 == pytest.approx(covariance.to_numpy().sum())
    assert (result.att("event", simultaneous=True).lower < by_event.lower).all()
    lift = cells.effect.sum() / cells.counterfactual.sum()
    assert result.att(relative=True).estimate[0] == pytest.approx(lift)
    for by, base in (("region", "north"), ("event", -1), ("period", "2008"), ("unit", "u02")):
        means = cells.groupby(cells[by].astype(str), sort=False).effect.mean()
        found = result.att(by, versus=base)
        expected = means[found[by].astype(str)] - means[str(base)]
        assert len(found) == len(means) - 1
        np.testing.assert_allclose(found.estimate, expected)
    assert result.covariance(["region", "event"]).index.names == ["region", "event"]


def test_cells_without_a_label_are_reported(table, fit):
    result = fit(table.assign(estimate=table.region.mask(table.u.isin(["u00", "u20"]))))
    for _ in range(2):
        with pytest.warns(pg.DroppedDataWarning, match="2 treated cells of 1 unit with no value"):
            found = result.att("estimate", events=(0, 1))
    assert found.by_estimate.tolist() == ["north", "south"]
    assert found.n_cells.tolist() == [8, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "regoin"}, "Did you mean 'region'.*also takes"),
        ({"by": ["region", "region"]}, "twice"),
        ({"by": np.zeros(24)}, "not a ndarray"),
        ({"by": "region", "versus": "west"}, r"north, south"),
        ({"versus": "north"}, "give by"),
        ({"events": (-2, 3)}, "event time -1"),
        ({"events": (3, 1)}, "rising order"),
        ({"events": 3}, "pair"),
        ({"periods": (2000, 2003)}, "2005 to 2011"),
        ({"periods": (2010, 2007)}, "in that order"),
        ({"periods": ("spring", None)}, "cannot be placed"),
    ],
)
def test_bad_requests(result, options, message):
    with pytest.raises(pg.PanelError, match=message):
        result.att(**options)


def test_answers_are_kept_and_cannot_be_spoiled(table, fit, monkeypatch):
    result = fit(table, weights="w", weight_trend=False)
    asks = (
        lambda: result.att("event"),
        lambda: result.att("event", weights=None),
        lambda: result.covariance("region"),
        lambda: result.pretrend().effects,
        lambda: result.compare().set_index("estimator"),
    )
    first = [ask().copy() for ask in asks]
    assert not first[0].equals(first[1])
    for name in ("att", "pretrend", "compare"):
        monkeypatch.setattr(result.fit, name, None)
    for ask, expected in zip(asks, first, strict=True):
        spoiled = ask()
        spoiled.iloc[:, :] = 0
        pd.testing.assert_frame_equal(ask(), expected)


def test_compare_has_the_fits_own_row(result):
    found = result.compare().set_index("estimator")
    assert list(found.columns) == [*COLUMNS, "forecast_error", "pretrend_p_value"]
    assert len(found) == 5
    np.testing.assert_allclose(found.loc[result.method, COLUMNS], result.att().iloc[0])
    assert found.pretrend_p_value[result.method] == pytest.approx(result.pretrend().p_value)


def test_the_weights_of_difference_in_differences_are_even(table, fit):
    result = fit(table, rank=0)
    controls, periods = result.control_weights("u05"), result.period_weights("u00")
    assert controls.index.tolist() == [f"u{i:02}" for i in range(8, 24)]
    assert periods.index.tolist() == list(range(2000, 2006))
    np.testing.assert_allclose(controls, 1 / 16)
    np.testing.assert_allclose(periods, 1 / 6)
    for weights, size in ((result.control_weights(), 20), (result.period_weights(), 9)):
        assert (len(weights), weights.sum()) == (size, pytest.approx(1))
    with pytest.raises(pg.PanelError, match="'u20' has no treated cell"):
        result.control_weights("u20")


def test_the_fit_before_adoption(table, fit):
    table = table.assign(y=table.y.mask((table.u == "u01") & (table.t == 2002)))
    result = fit(table)
    cells, errors = result.pre_fit(), result.pre_fit("unit").set_index("u")
    assert list(cells.columns) == ["u", "t", "event", "observed", "fitted", "residual"]
    assert (len(cells), cells.event.max()) == (4 * 6 + 4 * 9, -1)
    truth = cells.merge(table, on=["u", "t"])
    np.testing.assert_array_equal(truth.observed, truth.y)
    np.testing.assert_allclose(truth.fitted, truth["mean"] + 20, atol=0.4)
    expected = (cells.residual**2).groupby(cells.u).mean() ** 0.5
    np.testing.assert_allclose(errors.rmse[errors.treated], expected)
    assert errors.n_periods[["u00", "u01", "u23"]].tolist() == [6, 5, 12]


def test_a_joint_covariance_is_bounded(result, monkeypatch):
    monkeypatch.setattr("panelgpu._report.table._MOST_JOINT", 24)
    assert len(result.att(["unit", "event"], cumulative=True, events=(-1, 1))) == 24
    with pytest.raises(pg.PanelError, match="makes 56 averages"):
        result.att(["unit", "event"], cumulative=True)
