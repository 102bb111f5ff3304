"""Any kind of table gives the same grid, and a bad one a message that names the place."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from panelgpu._errors import PanelError
from panelgpu._tables import grid

EXPECTED = 100.0 * np.arange(5)[:, None] + np.arange(5)


def polars_frame(table):
    return pytest.importorskip("polars").from_pandas(table)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype("category"),
        lambda t: t.astype(object),
        lambda t: t.astype(str),
        lambda t: t.assign(y=t.y.map(Decimal)),
        lambda t: t.set_index(["u", "t"]),
        lambda t: t.set_axis([0] * len(t)),
        lambda t: t.to_dict("list"),
        lambda t: pytest.importorskip("pyarrow").table(t),
        polars_frame,
        lambda t: polars_frame(t).lazy(),
    ],
)
@pytest.mark.parametrize("dated", [False, True])
def test_kinds_of_table(long_table, read, convert, dated):
    table = long_table(times=pd.date_range("2019", periods=5).date) if dated else long_table()
    panel = read(convert(table.sample(frac=1, random_state=1)))
    np.testing.assert_array_equal(panel.outcome, EXPECTED)
    assert panel.units.tolist() == ["u0", "u1", "u2", "u3", "u4"]
    assert panel.adoption.tolist() == [2, 3, 5, 5, 5]


@pytest.mark.parametrize("order", [["u", "t"], ["t", "u"]])
@pytest.mark.parametrize("rising", [True, False])
def test_a_table_in_blocks(long_table, read, order, rising):
    table = long_table().assign(u=lambda t: t.u.str[1].astype(float))
    table = table.sort_values(order, ascending=rising, ignore_index=True)
    assert grid._rectangle(table.u, table.t) is not None
    np.testing.assert_array_equal(read(table).outcome, EXPECTED)
    np.testing.assert_array_equal(read(table.take([*range(23), 24, 23])).outcome, EXPECTED)
    with pytest.raises(PanelError, match="duplicate rows"):
        read(pd.concat([table, table]))
    with pytest.raises(PanelError, match="missing in 5 rows"):
        read(table.assign(u=table.u.replace(2.0, np.nan)))


def test_polars_types(long_table, read):
    pl = pytest.importorskip("polars")
    table = polars_frame(long_table(times=list("edcba"))).with_columns(
        pl.col("t").cast(pl.Enum(list("edcba"))),
        pl.col("u").cast(pl.Categorical),
        g=pl.when(pl.col("u") == "u0").then(pl.lit("c")),
    )
    panel = read(table.reverse(), adoption="g")
    np.testing.assert_array_equal(panel.outcome, EXPECTED)
    assert panel.adoption.tolist() == [2, 5, 5, 5, 5]


@pytest.mark.parametrize(
    "names",
    [
        [2**62 + k for k in range(5)],
        [0.5, 1.5, 2.5, 3.5, 4.5],
        ["007", "07", "7", "NA", "nan"],
        [(1, "a"), (1, "b"), (2, "a"), (2, "b"), (3, "a")],
        [1, 2, 3, "1", "a"],
        list(pd.date_range("2019", periods=5)),
    ],
)
def test_unit_names_of_any_type(long_table, read, names):
    table = long_table()
    table["u"] = pd.Series([names[int(u[1])] for u in table.u])
    panel = read(table.iloc[::-1])
    assert panel.units.tolist() == names
    np.testing.assert_array_equal(panel.outcome, EXPECTED)


def test_the_callers_frame_is_unchanged(long_table, read):
    table = long_table().drop(index=11).assign(w=2.0, x=1.0).iloc[::-1]
    before = table.copy(deep=True)
    read(table, weights="w", covariates=("x",))
    pd.testing.assert_frame_equal(table, before)


def put(column, row, value):
    def change(table):
        values = table[column].tolist()
        values[row] = value
        return table.assign(**{column: values})

    return change


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t[7:8]]), {}, "'u' and 't' have duplicate.*u1 in period 2003"),
        (lambda t: t.rename(columns={"y": "Sales"}), {"outcome": "sale"}, "Did you mean 'Sales'"),
        (lambda t: t, {"time": "quarter"}, "no column 'quarter'.*'u', 't', 'y', 'd'"),
        (lambda t: pd.concat([t, t.y], axis=1), {}, "2 columns are called 'y'"),
        (put("y", 7, "n/a"), {}, "'y' holds the text 'n/a' for unit u1 in period 2003"),
        (put("y", 7, -np.inf), {}, "'y' is infinite for unit u1 in period 2003"),
        (put("u", 7, None), {}, "unit column 'u' is missing in 1 row, first in row 8"),
        (put("t", 7, " "), {}, "time column 't' is missing.*'u' is u1"),
        (put("u", 7, "u1 "), {}, "'u1' in some periods and as 'u1 '"),
        (put("u", 7, [1]), {}, "one value a row"),
        (lambda t: t.assign(y=np.nan), {}, "'y' is missing in every row"),
        (lambda t: t.assign(y=pd.Timestamp(0)), {}, "Convert it to numbers"),
        (lambda t: t.assign(x="red"), {"covariates": ("x",)}, "'x' holds the text 'red'"),
        (lambda t: t.assign(w=t.y - 1), {"weights": "w"}, "negative for unit u0 in period 2001"),
        (lambda t: t.assign(w=t.y.drop(3)), {"weights": "w"}, "missing for unit u0 in period 2004"),
        (lambda t: t.assign(w=1 - t.d), {"weights": "w"}, "0 in every treated cell"),
        (lambda t: t, {"weights": pd.Series(np.ones(25))}, "name of its column"),
        (lambda t: t, {"weights": np.ones(25)}, "name of one column"),
        (lambda t: t, {"covariates": ("y",)}, "'y' is given twice"),
        (lambda t: t, {"treatment": None}, "exactly one of"),
        (lambda t: t, {"treatment": "d", "adoption": "d"}, "exactly one of"),
        (lambda t: t, {"never": 0}, "never="),
        (lambda t: t, {"anticipation": -1}, "whole number"),
        (lambda t: t, {"anticipation": 1.5}, "whole number"),
        (lambda t: t, {"anticipation": 10**12}, "leaves no untreated period"),
        (lambda t: t, {"reversals": "drop"}, "'error', 'absorb' or 'while_on'"),
        (lambda t: t[:0], {}, "no rows"),
        (lambda t: t.to_numpy(), {}, "staggered"),
        (lambda t: "panel.csv", {}, "no file or folder panel.csv"),
    ],
)
def test_bad_input_is_named(long_table, read, change, options, message):
    with pytest.raises(PanelError, match=message):
        read(change(long_table()), **options)


def test_a_huge_grid_is_refused_before_it_is_allocated(read):
    rows = np.arange(500_000)
    table = pd.DataFrame({"u": rows, "t": rows, "y": 1.0, "d": 0})
    tracemalloc.start()
    with pytest.raises(PanelError, match=r"500,000 units by 500,000 periods, too large for memory"):
        read(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


def test_a_full_grid_beyond_memory_is_refused(long_table, read, monkeypatch):
    monkeypatch.setattr(grid, "free_memory", lambda: 100)
    with pytest.raises(PanelError, match="too large for memory"):
        read(long_table())


def test_an_almost_empty_grid_is_refused(long_table, read):
    table = long_table([2] * 20 + [9] * 20)
    with pytest.raises(PanelError, match=r"almost all empty.*'t' the periods"):
        read(table.assign(t=np.arange(len(table))))
