"""Categories become indicators, and the traits of units one row each."""

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from panelgpu._errors import AlwaysTreatedWarning, PanelError
from panelgpu._tables import grid


@pytest.fixture(scope="module")
def promotions():
    """An effect of 2, beside a promotion of kind 2 that adds 5 and goes with treatment."""
    rng = np.random.default_rng(0)
    store, week = np.divmod(np.arange(60 * 20), 20)
    on = (store < 20) & (week >= 12)
    kind = np.where(on & (rng.random(1200) < 0.5), 2, rng.integers(1, 4, 1200))
    y = 2 * on + 5 * (kind == 2) + rng.normal(0, 0.1, 1200)
    return pd.DataFrame({"u": store, "t": week, "d": on, "kind": kind, "y": y})


def fit(data, covariates, **options):
    options.setdefault("rank", 0)
    return pg.estimate(data, "y", "u", "t", treatment="d", covariates=covariates, **options)


@pytest.mark.parametrize(
    ("recode", "names"),
    [
        (lambda k: k.astype("category"), ["kind=2", "kind=3"]),
        (lambda k: k.astype(str), ["kind=2", "kind=3"]),
        (lambda k: k.map({1: "a", 2: "b", 3: "c"}), ["kind=b", "kind=c"]),
        (lambda k: k.map({1: "1", 2: "2", 3: "3+"}), ["kind=2", "kind=3+"]),
        (lambda k: pd.Categorical(k, [7, 3, 2, 1]), ["kind=2", "kind=1"]),
    ],
)
def test_a_category_gets_a_slope_for_each_value(promotions, recode, names):
    result = fit(promotions.assign(kind=recode(promotions.kind)), ["kind"])
    by_hand = promotions.assign(two=promotions.kind == 2, three=promotions.kind == 3)
    pd.testing.assert_frame_equal(result.att(), fit(by_hand, ["two", "three"]).att())
    assert result.att().estimate[0] == pytest.approx(2, abs=0.03)
    assert result.coefficients.index.tolist() == names
    np.testing.assert_allclose(result.coefficients, [5, 0], atol=0.03)
    assert all(text in result.summary() for text in (*names, "as the base"))


def test_a_polars_category_does_not_depend_on_row_order(promotions, read):
    pl = pytest.importorskip("polars")
    table = pl.from_pandas(promotions).sort("kind", descending=True)
    table = table.with_columns(pl.col("kind").cast(pl.String).cast(pl.Categorical))
    assert read(table, covariates=("kind",)).covariate_names == ["kind=2", "kind=3"]


def test_an_arrow_dictionary_keeps_its_blanks_and_its_order(long_table, read):
    table = long_table().assign(x=pd.Categorical([None, *"ab" * 12], ["b", "a"], ordered=True))
    with pytest.warns(pg.DroppedDataWarning, match="1 cell with a missing covariate"):
        panel = read(pytest.importorskip("pyarrow").table(table), covariates=("x",))
    assert panel.covariate_names == ["x=a"]
    np.testing.assert_array_equal(panel.covariates[0][0], [np.nan, 1, 0, 1, 0])


@pytest.mark.parametrize(
    "recode",
    [
        lambda y: (y % 3).astype(str),
        lambda y: y.astype(int).astype(str),
        lambda y: (y % 3).astype(int).astype(object),
        lambda y: (y % 2).astype("category"),
        lambda y: y % 2 > 0,
    ],
)
def test_numbers_as_text_and_dummies_keep_one_slope(long_table, read, recode):
    table = long_table()
    panel = read(table.assign(x=recode(table.y)), covariates=("x",))
    assert panel.covariate_names == ["x"]
    assert panel.covariates[0].ravel().tolist() == recode(table.y).astype(float).tolist()


def test_blank_and_unfitted_categories_get_no_indicator(long_table, read):
    table = long_table([0, 3, 9, 9, 9]).assign(x=[*"zzzzz", *"ababa" * 3, "b ", " ", *"aba"])
    with pytest.warns(pg.DroppedDataWarning):
        panel = read(table, covariates=("x",))
    assert panel.covariate_names == ["x=b"]
    np.testing.assert_array_equal(panel.covariates[0][-1], [1, np.nan, 0, 1, 0])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda t: t.y.mask(t.index == 7, np.nan).astype(object).fillna("oops"), "the text 'oops'"),
        (lambda t: t.kind.astype(str).mask(t.index == 7, "n/a"), "the text 'n/a'"),
        (lambda t: t.y.map("{:.2f}".format).str.replace(".", ","), "Write a number"),
        (lambda t: t.index.map("id{}".format), "1,200 distinct values"),
        (lambda t: t.kind.mask(t.d & (t.u == 0), 0).astype("category"), "0 only in treated cells"),
        (lambda t: t.u % 3, "constant within each unit.*unit_covariates="),
        (lambda t: (t.u % 3).map("r{}".format), "constant within each unit.*unit_covariates="),
    ],
)
def test_bad_covariates_are_named(promotions, values, message):
    with pytest.raises(PanelError, match=f"'x'.*{message}"):
        fit(promotions.assign(x=values(promotions)), ["x"])


def test_a_trait_has_a_slope_where_there_are_no_fixed_effects(promotions):
    x, wave = promotions.u % 3, np.sin(promotions.u) * np.cos(promotions.t)
    noise = np.random.default_rng(1).normal(0, 0.01, len(x))
    result = fit(promotions.assign(x=x, y=3 * x + wave + noise), ["x"], fixed_effects=False, rank=1)
    assert result.coefficients.x == pytest.approx(3, abs=0.01)


def test_indicators_count_towards_memory(promotions, read, monkeypatch):
    monkeypatch.setattr(grid, "free_memory", lambda: 1200 * 80)
    read(promotions, covariates=("kind",))
    with pytest.raises(PanelError, match="3 grids, too large for memory"):
        read(promotions.astype({"kind": "category"}), covariates=("kind",))


def test_traits_cover_the_fitted_units(long_table, read):
    table = long_table([0, 3, 9, 9, 9]).assign(
        size=np.repeat([np.nan, 1.5, 2, 3, 4], 5),
        region=np.repeat(["alps", "west", "east", "north", "west"], 5),
        coast=np.repeat([True, False, True, True, False], 5),
    )
    table.loc[[1, 7], "region"] = ["other", None]
    with pytest.warns(AlwaysTreatedWarning):
        panel = read(table.iloc[::-1], unit_covariates=("size", "region", "coast"))
    assert panel.unit_covariate_names == ["size", "region=north", "region=west", "coast"]
    expected = [[1.5, 0, 1, 0], [2, 0, 0, 1], [3, 1, 0, 1], [4, 0, 1, 0]]
    assert panel.unit_covariates.tolist() == expected
    assert read(long_table()).unit_covariates is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda t: t.y, "varies within 5 units.*u0 in period 2002.*covariates="),
        (lambda t: t.u.mask(t.index == 7, "u9"), "varies within 1 unit.*'u9' for unit u1"),
        (lambda t: t.u.mask(t.u == "u2", " "), r"missing for 1 unit \(u2\)"),
        (lambda t: np.nan, "missing for 5 units"),
        (lambda t: 3, "'3' in every unit"),
        (lambda t: np.inf, "infinite"),
    ],
)
def test_bad_traits_are_named(long_table, read, values, message):
    table = long_table()
    with pytest.raises(PanelError, match=f"'x'.*{message}"):
        read(table.assign(x=values(table)), unit_covariates=("x",))
