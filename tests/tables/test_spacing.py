"""Periods are in the order of time and evenly spaced, or the user is told."""

import numpy as np
import pandas as pd
import pytest

from panelgpu import PanelError, PanelWarning

MONDAYS = pd.date_range("2019-10-07", periods=20, freq="7D")
WRAPPED = {
    "two-digit years": (1994 + np.arange(20)) % 100,
    "every other year": (1990 + 2 * np.arange(12)) % 100,
    "week numbers": MONDAYS.isocalendar().week.to_numpy(int),
    "months": [10, 11, 12, 1, 2, 3],
    "hours": [21, 22, 23, 0, 1, 2],
    "ISO weeks under calendar years": MONDAYS.strftime("%Y-W%V"),
    "the same as numbers": MONDAYS.strftime("%Y%V").astype(int),
}
EVEN = {
    "elections": range(1920, 2016, 4),
    "month ends": pd.date_range("2019-01-31", periods=26, freq="ME"),
    "business days": pd.bdate_range("2024-01-01", periods=30),
    "summer time": pd.date_range("2024-03-25", periods=10, tz="Europe/Paris"),
    "quarter codes": [20183, 20184, 20191, 20192, 20193, 20194, 20201],
    "decimal quarters": [2018.3, 2018.4, 2019.1, 2019.2, 2019.3],
    "month codes": [201811, 201812, 201901, 201902, 201903],
    "week codes": pd.date_range("2019-10-07", periods=70, freq="7D").strftime("%G%V").astype(int),
    "ISO weeks": MONDAYS.strftime("%G-W%V"),
    "Stata weeks": ["2020w50", "2020w51", "2020w52", "2021w01", "2021w02"],
    "numbered categories": pd.Categorical(
        ["01 Jan x", "02 Feb x", "03 Mar x", "04 Apr x"], ordered=True
    ),
}


def dated(table, date):
    return table.assign(g=np.where(table.u == "u0", str(date), "never"))


@pytest.mark.parametrize("times", WRAPPED.values(), ids=WRAPPED)
def test_labels_that_wrap_around_are_warned_of(long_table, read, times):
    table = long_table([99] * 4, times)
    with pytest.warns(PanelWarning, match="wrong order") as caught:
        panel = read(dated(table, sorted(times)[2]), adoption="g", never="never")
    assert str(caught[0].message) in panel.notes


@pytest.mark.parametrize("times", EVEN.values(), ids=EVEN)
def test_even_periods_get_no_note(long_table, read, times):
    assert read(long_table([2, 99, 99], times)).notes == ()


@pytest.mark.parametrize(
    ("times", "between"),
    [
        ([2017, 2018, 2019, 2021, 2022], "2019 and 2021"),
        ([1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12], "5 and 7"),
        (["2019-11", "2019-12", "2020-02", "2020-03"], "2019-12 and 2020-02"),
        (pd.bdate_range("2024-01-01", periods=30).delete(7), "2024-01-09 and 2024-01-11"),
    ],
)
def test_a_skipped_period_is_noted(long_table, read, times, between):
    (note,) = read(long_table([2, 99, 99], times)).notes
    assert f"between {between} (1 uneven step" in note


@pytest.mark.parametrize("form", ["%Y-%W", "%Y week %U", "%G-%V", "%Y-%V"])
def test_a_format_of_weeks_keeps_them_apart(long_table, read, form):
    days = pd.date_range("2018-12-01", "2019-01-31")
    weeks = list(dict.fromkeys(days.strftime(form.replace("%Y-%V", "%G-%V"))))
    table = long_table([99] * 3, weeks).sample(frac=1, random_state=0)
    panel = read(dated(table, "2019-01-17"), adoption="g", time_format=form)
    assert panel.periods.tolist() == weeks
    assert weeks[panel.adoption[0]] == pd.Timestamp("2019-01-17").strftime(form)


def test_a_format_that_merges_periods_is_named(long_table, read):
    with pytest.raises(PanelError, match=r"time_format='%Y-%w' reads 2019-\d and 2019-\d"):
        read(long_table(times=[f"2019-{k}" for k in range(5)]), time_format="%Y-%w")


def test_categories_in_the_order_of_the_alphabet(long_table, read):
    months = ["Jan", "Feb", "Mar", "Apr", "May"]
    with pytest.raises(PanelError, match="alphabetical order, which puts Apr before Feb"):
        read(long_table(times=pd.Categorical(months, ordered=True)))
    assert read(long_table(times=pd.Categorical(months, months, ordered=True))).notes == ()
    (note,) = read(long_table(times=pd.Categorical(list("abcde"), ordered=True))).notes
    assert "alphabetical order (a, b, c, d, e)" in note


@pytest.mark.parametrize(
    ("freq", "date", "column"),
    [("Q-MAR", "2018Q3", 2), ("Q-MAR", "Q3 2018", 2), ("Q-MAR", "2017-10-01", 2), ("W", None, 3)],
)
def test_a_period_is_named_as_it_prints(long_table, read, freq, date, column):
    periods = pd.period_range("2017-04-01", periods=8, freq=freq)
    table = dated(long_table([99] * 3, periods), date or str(periods[column]))
    assert read(table, adoption="g").adoption[0] == column


def test_a_date_falls_in_the_split_year_that_holds_it(long_table, read):
    table = long_table([99] * 3, [f"{year}-{year - 1999}" for year in range(2009, 2015)])
    for date in ("2012-02-01", "2011-09-01", "2011-12", "2011"):
        assert read(dated(table, date), adoption="g").adoption[0] == 2
    with pytest.warns(PanelWarning, match="first month is unknown"):
        read(dated(table, "2012-05-01"), adoption="g")


@pytest.mark.parametrize("code", [-1, -99])
def test_a_negative_code_for_never(long_table, read, code):
    starts = {"u0": 2003, "u1": 2004, "u2": code, "u3": code, "u4": code}
    table = long_table().assign(g=lambda x: x.u.map(starts))
    with pytest.raises(PanelError, match=f"never='{code}'"):
        read(table, adoption="g")
    assert read(table, adoption="g", never=str(code)).adoption.tolist() == [2, 3, 5, 5, 5]
    with pytest.warns(PanelWarning) as caught:
        read(table.assign(g=table.g.where(table.u < "u3")), adoption="g")
    assert f"never='{code}'" in str(caught[0].message)
