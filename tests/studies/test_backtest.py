from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelgpu as pg
from bench.power import long_table
from panelgpu._errors import warn
from panelgpu._studies import lottery
from panelgpu._studies.history import History

NAMES = ("y", "unit", "time")
QUICK = {"estimators": "did", "modes": "even", "draws": 2}


def test_the_even_draw_keeps_its_random_stream():
    rng, Y = np.random.default_rng(0), np.zeros((38, 31))
    for drawn in lottery.adoptions(Y, "even", 3):
        wanted, chosen = np.full(38, 31), rng.choice(38, 10, replace=False)
        wanted[chosen] = rng.choice([21, 24, 27], 10)
        assert drawn.tobytes() == wanted.tobytes()


@pytest.mark.parametrize(
    ("mode", "ranks"),
    [("level", [3, 1, 2]), ("trend", [2, 3, 1]), ("dip", [2, 1, 3]), ("hidden", [2, 1, 3])],
)
def test_chances_go_as_the_squared_rank(mode, ranks):
    early = np.array([[5, 5, 5, 5, 5, 5, 5], [0, 1, 2, 3, 4, 5, 6], [7, 6, 5, 4, 3, 2, np.nan]])
    Y = np.hstack([early, np.array([[-99], [99], [0]]).repeat(3, axis=1)])
    np.testing.assert_allclose(lottery.chances(Y, mode, np.arange(3)), np.square(ranks) / 14)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sampled_from(lottery.MODES), st.integers(3, 12), st.integers(4, 30), st.integers(0, 99))
def test_a_quarter_of_the_groups_adopt_whole(mode, n_groups, n_periods, seed):
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(n_groups), rng.integers(1, 4, n_groups))
    Y = rng.choice([0, 1, np.nan], (len(groups), n_periods))
    (adoption,) = lottery.adoptions(Y, mode, 1, seed, groups)
    dates = pd.Series(adoption).groupby(groups)
    assert dates.nunique().max() == 1
    assert (dates.min() < n_periods - lottery.first_shown(mode, n_periods)).sum() == round(
        n_groups / 4
    )
    assert adoption.min() >= 2


@pytest.mark.filterwarnings("ignore:Left out of the averages", "ignore::panelgpu.WeightWarning")
def test_its_figures_are_those_of_estimate(sales):
    sales = sales.drop(index=[5, 300, 1007])
    sales.loc[400, "y"] = -1.0  # so that absent rows are not taken for zeros
    keywords = {"weights": "size", "cluster": "region"}
    study = pg.backtest(
        sales, *NAMES, estimators="blend", modes="hidden", draws=3, alpha=0.5, seed=4, **keywords
    )
    Y, rows = sales.pivot(index="unit", columns="time", values="y").to_numpy(), []
    for adoption in lottery.adoptions(Y, "hidden", 3, 4, np.arange(32) // 4):
        shown = sales[sales.time >= 12].assign(d=lambda x, a=adoption: x.time - 12 >= a[x.unit])
        result = pg.estimate(shown, *NAMES, treatment="d", method="blend", **keywords)
        flag = result.fit.assumptions(sales.groupby("unit")["size"].first().to_numpy())
        cells = np.mean(result.cells().p_value.dropna() > 0.5)
        rows.append(result.att(alpha=0.5).assign(cells=cells, flag=flag.depends_on_assumptions))
    fits = pd.concat(rows)
    wanted = {
        "att_coverage": np.mean(fits.p_value > 0.5),
        "cell_coverage": fits.cells.mean(),
        "bias": fits.estimate.mean(),
        "rmse": np.sqrt(np.mean(fits.estimate**2)),
        "width": np.mean(fits.upper - fits.lower),
        "flagged": fits.flag.mean(),
        "unflagged_misses": np.mean((fits.p_value < 0.5) & ~fits.flag),
        "draws": 3,
    }
    assert study.iloc[0, 2:].to_dict() == pytest.approx(wanted)
    assert study.attrs["missing_cells"] == 3


def test_it_shows_regression_to_the_mean():
    table = long_table(np.random.default_rng(0).normal(size=(600, 6)))
    estimators = ["did", "blend_no_fixed_effects"]
    study = pg.backtest(table, *NAMES, estimators=estimators, modes="level", draws=5)
    did, shrunk = study.itertuples()
    assert did.bias < -0.3
    assert (did.att_coverage, did.flagged, did.unflagged_misses) == (0, 1, 0)
    assert abs(shrunk.bias) < 0.15


def test_only_the_never_treated_are_used(sales):
    wanted = pg.backtest(sales[sales.unit > 2], *NAMES, **QUICK)
    sales["d"] = (sales.unit <= 2) & sales.time.between(30, 35)
    sales["y"] += 1e3 * sales.d
    for design in ({"treatment": "d"}, {"adoption": dict.fromkeys(range(3), 30)}):
        pd.testing.assert_frame_equal(pg.backtest(sales, *NAMES, **design, **QUICK), wanted)


def test_what_is_left_out_is_reported(sales):
    sales.loc[sales.unit == 3, "y"] = np.nan
    with pytest.warns(pg.DroppedDataWarning, match=r"1 unit with no outcome to compare \(3\)"):
        assert pg.backtest(sales, *NAMES, **QUICK).attrs["n_units"] == 31
    few = sales[sales.unit.between(4, 7)].copy()
    few.loc[(few.unit == 4) & (few.time > 9), "y"] = np.nan
    with pytest.warns(pg.DroppedDataWarning, match="fits, which were refused"):
        assert 0 < pg.backtest(few, *NAMES, **QUICK | {"draws": 12}).draws[0] < 12


@pytest.mark.parametrize(
    ("rows", "keywords", "message"),
    [
        ("unit < 2", {}, "2 never-treated units"),
        ("time < 3", {}, "takes 4 periods"),
        ("region < 6", {"cluster": "region"}, "form 6 clusters"),
        ("unit < 9", {"modes": ["up"]}, "modes must be one of"),
        ("unit < 9", {"estimators": []}, "estimators must be one of"),
        ("unit < 9", {"draws": 0}, "draws must be"),
        ("unit < 9", {"never": 0}, "Give adoption="),
        ("unit < 9", {"weights": {0: 1}}, "missing for"),
    ],
)
def test_bad_input(sales, rows, keywords, message):
    with pytest.raises(pg.PanelError, match=message):
        pg.backtest(sales.query(rows), *NAMES, **keywords)


def test_a_backtest_leaves_the_warnings_of_other_threads_alone(sales, monkeypatch):
    fit = History.fit

    def fit_while_another_thread_warns(*args):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "from elsewhere", pg.PanelWarning).result()
        warn("from a made-up treatment", pg.PanelWarning)
        return fit(*args)

    monkeypatch.setattr(History, "fit", fit_while_another_thread_warns)
    with pytest.warns(pg.PanelWarning) as caught:
        pg.backtest(sales, *NAMES, **QUICK)
    assert [str(w.message) for w in caught] == ["from elsewhere"] * 2
