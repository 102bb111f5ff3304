"""Several rows a cell, and time stamps in periods, against pandas' own grouping."""

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from panelgpu._errors import PanelError, PanelWarning

START = pd.Timestamp("2024-01-01")  # a Monday
DATES = {u: START + pd.Timedelta(weeks=6) for u in range(4)}


@pytest.fixture(scope="module")
def orders():
    rng = np.random.default_rng(0)
    u, seconds = rng.integers(0, 12, 900), rng.integers(0, 10 * 7 * 86_400, 900)
    frame = pd.DataFrame({"u": u, "t": START + pd.to_timedelta(seconds, "s")})
    frame = frame.assign(y=rng.normal(5, 1, 900), x=rng.normal(size=900), w=rng.uniform(1, 3, 900))
    frame = frame.assign(kind=rng.choice(list("abc"), 900), size=0.1 * (1 + u))
    return frame.assign(d=(u < 4) & (frame.t >= DATES[0]), week=frame.t.dt.to_period("W"))


def as_grid(frame, column, how):
    return frame.groupby(["u", "week"])[column].agg(how).unstack().to_numpy(float)


def streamed(frame):
    return pytest.importorskip("pyarrow").table(frame).to_reader(100)


@pytest.mark.parametrize("how", ["sum", "mean", "count"])
@pytest.mark.parametrize("convert", [pd.DataFrame, streamed])
@pytest.mark.parametrize(
    "stamps",
    [
        lambda t: t,
        lambda t: t.dt.tz_localize("Etc/GMT+9"),
        lambda t: t.dt.date,
        lambda t: t.astype(str),
        lambda t: t.dt.strftime("%d/%m/%Y %H:%M"),
        lambda t: t.dt.strftime("%Y%m%d").astype(int),
        lambda t: t.dt.to_period("D"),
    ],
)
def test_orders_become_weeks(read, orders, how, convert, stamps):
    frame = orders[~((orders.u == 7) & (orders.t < "2024-01-15"))]
    frame = frame.assign(y=frame.y.mask(frame.index % 97 == 0))
    table = convert(frame.assign(t=stamps(frame.t)))
    panel = read(table, adoption=DATES, aggregate=how, freq="W", absent="zero")
    np.testing.assert_allclose(panel.outcome, np.nan_to_num(as_grid(frame, "y", how)))
    assert panel.periods.equals(pd.period_range(START, periods=10, freq="W"))
    assert panel.adoption.tolist() == [6] * 4 + [10] * 8
    assert f"Skipped {frame.y.isna().sum()} rows" in panel.notes[0]


def test_a_mean_of_no_rows_is_unknown(read, orders):
    panel = read(orders[(orders.u != 9) | (orders.t > "2024-01-08")], aggregate="mean", freq="W")
    assert np.isnan(panel.outcome[9, 0])


def test_duplicates_are_refused_without_the_option(read, orders):
    with pytest.raises(PanelError, match=r"duplicate rows.*aggregate='sum'"):
        read(orders, freq="W")


def test_a_cell_of_blanks_is_unknown_but_its_count_is_0(read, orders):
    frame = orders.assign(y=orders.y.mask((orders.u == 9) & (orders.t < "2024-01-08")))
    assert np.isnan(read(frame, time="week", aggregate="sum", absent="zero").outcome[9, 0])
    named = frame.assign(y=frame.y.map(lambda y: None if np.isnan(y) else f"order {y}"))
    np.testing.assert_array_equal(
        read(named, time="week", aggregate="count", absent="zero").outcome,
        np.nan_to_num(as_grid(frame, "y", "count")),
    )


@pytest.mark.parametrize("convert", [pd.DataFrame, streamed])
def test_survey_weights_weight_the_means_and_add_up(read, orders, convert):
    options = {"time": "week", "aggregate": "mean", "weights": "w", "covariates": ("x", "kind")}
    panel = read(convert(orders), **options)
    total = as_grid(orders, "w", "sum")
    columns = orders.y, orders.x, orders.kind == "b", orders.kind == "c"
    for found, values in zip([panel.outcome, *panel.covariates], columns, strict=True):
        np.testing.assert_allclose(
            found, as_grid(orders.assign(z=values * orders.w), "z", "sum") / total
        )
    assert panel.covariate_names == ["x", "kind=b", "kind=c"]
    np.testing.assert_allclose(panel.weights, total)


def test_a_weight_that_is_one_for_each_cell_is_kept(read, orders):
    panel = read(orders, time="week", aggregate="sum", weights="size")
    assert panel.weights.tolist() == (0.1 * np.arange(1, 13)).tolist()
    np.testing.assert_allclose(panel.outcome, as_grid(orders, "y", "sum"))


def test_a_cell_is_treated_if_any_of_its_rows_is(read, orders):
    midweek = orders.assign(d=orders.d & (orders.t > "2024-02-14"))
    panel = read(midweek, aggregate="sum", freq="W")
    assert panel.adoption.tolist() == [6] * 4 + [10] * 8
    assert "counts as treated" in panel.notes[-1]
    with pytest.warns(PanelWarning, match="differs between the rows of .* diluted"):
        read(orders.assign(d=orders.d & (orders.x > -1)), aggregate="sum", freq="W")


def test_other_lengths_of_period(read, orders):
    assert list(map(str, read(orders, aggregate="sum", freq="M").periods)) == [
        "2024-01",
        "2024-02",
        "2024-03",
    ]
    weekly = as_grid(orders, "y", "sum").reshape(12, 5, 2).sum(axis=2)
    np.testing.assert_allclose(read(orders, aggregate="sum", freq="2W").outcome, weekly)
    hourly = orders.assign(t=START + (orders.t - START) / 168)
    np.testing.assert_allclose(read(hourly, aggregate="sum", freq="2h").outcome, weekly)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"aggregate": "median"}, "'sum', 'mean' or 'count'"),
        ({}, {"freq": "fortnight"}, "period aliases"),
        ({"t": lambda x: x.index % 9}, {}, "freq= needs dates"),
        ({"t": lambda x: x.t.dt.strftime("%Y-%m")}, {}, "cannot put in one period"),
        ({}, {"weights": "w"}, "only aggregate='mean' allows"),
        ({}, {"weights": "x", "aggregate": "mean"}, "missing or negative in a row"),
        ({}, {"cluster": "kind"}, "varies within 12 units"),
    ],
)
def test_bad_input_is_named(read, orders, change, options, message):
    with pytest.raises(PanelError, match=message):
        read(orders.assign(**change), **{"aggregate": "sum", "freq": "W"} | options)


def test_groups_are_of_whole_cells(read, orders):
    panel = read(orders, aggregate="sum", freq="W")
    assert panel.read_groups("size")[0].tolist() == list(range(12))
    with pytest.raises(PanelError, match=r"'kind' .* differs between the rows"):
        panel.read_groups("kind")


def survey(seed, counts):
    """Repeated cross-sections with no effect. ``counts`` gives the respondents of each cell."""
    rng = np.random.default_rng(seed)
    n = np.maximum(counts(rng), 1).astype(int)
    means = (
        rng.normal(size=(len(n), 1)) + rng.normal(size=n.shape[1]) + rng.normal(0, 0.05, n.shape)
    )
    u, t = np.divmod(np.repeat(np.arange(n.size), n.ravel()), n.shape[1])
    d = (u < 12) & (t >= 10 + 3 * (u % 2))
    return pd.DataFrame({"u": u, "t": t, "d": d, "y": means[u, t] + rng.normal(size=len(u))})


TREATED = np.arange(50)[:, None] < 12
COUNTS = {
    "by unit": lambda rng: rng.poisson(rng.lognormal(3, 1.2, (50, 1)), (50, 16)),
    "by cell": lambda rng: rng.lognormal(3, 1.2, (50, 16)),
    "small treated units": lambda rng: rng.poisson(np.where(TREATED, 8, 80), (50, 16)),
    "large treated units": lambda rng: rng.poisson(np.where(TREATED, 80, 8), (50, 16)),
    "a survey that shrinks": lambda rng: rng.poisson(np.linspace(80, 8, 16), (50, 16)),
}


@pytest.mark.monte_carlo
@pytest.mark.filterwarnings("ignore::panelgpu.PanelWarning")
@pytest.mark.parametrize("design", COUNTS)
def test_unequal_counts_keep_coverage(design):
    covered = [
        pg.estimate(
            survey(seed, COUNTS[design]), "y", "u", "t", treatment="d", aggregate="mean"
        ).att()["p_value"][0]
        > 0.05
        for seed in range(300)
    ]
    assert 0.91 <= np.mean(covered) <= 0.99  # three standard errors


def test_treated_cells_that_lose_their_respondents_get_a_warning(read):
    for counts in COUNTS.values():
        for seed in range(5):
            read(survey(seed, counts), aggregate="mean")
    fewer = survey(0, lambda rng: rng.poisson(np.where(TREATED & (np.arange(16) >= 10), 8, 40)))
    with pytest.warns(PanelWarning, match="rest on fewer rows"):
        read(fewer, aggregate="mean")
