"""Periods come out in the order of time, however they are written."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from panelgpu._errors import PanelError

MONTHS = pd.period_range("2018-10", periods=5, freq="M")
QUARTERS = pd.period_range("2018Q3", periods=5, freq="Q")
DAYS = pd.to_datetime(["2018-11-30", "2018-12-02", "2019-01-15", "2019-02-01", "2019-10-01"])

# Each is in the order of time, and few are in alphabetical order.
CLEAR = {
    "integers": [-3, 2, 10, 11, 100],
    "floats": [2019.0, 2019.25, 2019.5, 2019.75, 2020.0],
    "nullable": pd.array([1, 2, 10, 11, 100], dtype="Int64"),
    "digits": ["1", "2", "10", "11", "100"],
    "padded digits": [" 8", "9.0", "010", "11 ", "1e2"],
    "digit categories": pd.Categorical(["1", "2", "10", "11", "100"]),
    "alphabetical categories": pd.Categorical(["1", "2", "10", "11", "100"], ordered=True),
    "declared": pd.Categorical(list("edcab"), categories=list("edzcab"), ordered=True),
    "counter": ["wave 1", "wave 2", "Wave 10", "wave 11", "wave 100"],
    "timestamps": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "date objects": [date(year, 1, 1) for year in (1400, 1600, 2000, 2300, 2900)],
    "durations": pd.to_timedelta([1, 2, 10, 11, 100], unit="D"),
    "periods": MONTHS,
    "fiscal quarters": pd.period_range("2018Q3", periods=5, freq="Q-MAR"),
    "weeks": ["2018-W09", "2018-W10", "2018w52", "2019w1", "2019-W02"],
    "halves": ["H2 2017", "H1 2018", "2018H2", "2019-S1", "2019 h2"],
    "school years": ["1998-99", "1999-00", "2010-11", "2011/12", "2012-2013"],
    "stata months": ["2018m9", "2018m10", "2018m11", "2019m1", "2019m2"],
    "first of month": ["10/01/2018", "11/01/2018", "12/01/2018", "01/01/2019", "02/01/2019"],
    "clock": [f"2019-03-01 {hour}" for hour in ("9:00", "9:30", "10:00", "1:00 PM", "14:00")],
    **{f: MONTHS.strftime(f) for f in ("%Y-%m", "%b %Y", "%B %Y", "%m/%Y", "%Y-%b", "%Y%m")},
    **{f: QUARTERS.strftime(f) for f in ("%YQ%q", "Q%q %Y", "%Y-q%q", "%qQ%Y")},
    **{
        f: DAYS.strftime(f)
        for f in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%FT%TZ")
    },
}


@pytest.mark.parametrize("times", CLEAR.values(), ids=CLEAR)
def test_periods_follow_time(long_table, read, times):
    table = long_table(times=times).sample(frac=1, random_state=0)
    panel = read(table)
    assert panel.periods.tolist() == list(times)
    assert panel.outcome[1].tolist() == [100, 101, 102, 103, 104]
    assert panel.adoption.tolist() == [2, 3, 5, 5, 5]

    first = table[table.d == 1].sort_values("y").groupby("u").t.first()
    dated = table.join(first.rename("g"), on="u")
    assert read(dated, adoption="g", never=np.inf).adoption.tolist() == [2, 3, 5, 5, 5]


@pytest.mark.parametrize(
    "times",
    [
        ["spring", "summer", "autumn", "winter", "later"],
        ["Nov", "Dec", "Jan", "Feb", "Mar"],
        ["Nov-18", "Dec-18", "Jan-19", "Feb-19", "Mar-19"],
        ["01/02/2019", "02/01/2019", "03/01/2019", "04/01/2019", "05/01/2019"],
        ["13/01/2019", "01/14/2019", "15/01/2019", "16/01/2019", "17/01/2019"],
        ["2019.8", "2019.9", "2019.10", "2019.11", "2019.12"],
        ["112018", "122018", "012019", "022019", "032019"],
        ["11.2018", "12.2018", "1.2019", "2.2019", "3.2019"],
        ["pre 2", "pre 1", "post 1", "post 2", "post 3"],
        ["t-2", "t-1", "t0", "t1", "t2"],
        ["2018", "2019Q1", "2019Q2", "2019Q3", "2019Q4"],
        ["2019-10", "2019-11", "2019-12", "2019-13", "2019-14"],
        [1, 2, 3, 4, np.inf],
    ],
)
def test_unclear_order_is_refused(long_table, read, times):
    with pytest.raises(PanelError, match=r"time column 't' is unclear.*time_format="):
        read(long_table(times=times))


@pytest.mark.parametrize("form", ["%b-%y", "%m%Y", "%y|%j"])
def test_time_format_settles_the_order(long_table, read, form):
    times = MONTHS.strftime(form)
    table = long_table(times=times).iloc[::-1]
    assert read(table, time_format=form).periods.tolist() == list(times)


def test_time_format_must_match(long_table, read):
    with pytest.raises(PanelError, match=r"0119.*does not match"):
        read(long_table(times=["0119", "0219", "0120", "0220", "0121"]), time_format="%m/%y")


def test_overlapping_periods_are_refused(long_table, read):
    with pytest.raises(PanelError, match="2019Q1 and 2019-02, which overlap"):
        read(long_table(times=["2019Q1", "2019-02", "2019Q2", "2019Q3", "2019Q4"]))


def test_categories_against_their_numbers_are_refused(long_table, read):
    months = [11, 12, 1, 2, 3]
    with pytest.raises(PanelError, match="against the order"):
        read(long_table(times=pd.Categorical(months, months, ordered=True)))


def test_two_spellings_are_one_period(long_table, read):
    table = long_table().astype({"t": str})
    table.loc[table.u == "u0", "t"] += ".0"
    for rows in (table, table.iloc[::-1]):
        assert read(rows).periods.tolist() == ["2001", "2002", "2003", "2004", "2005"]


def test_the_repeated_hour_of_summer_time_is_two_periods(long_table, read):
    hours = pd.date_range("2019-10-27 00:00", periods=5, freq="h", tz="Europe/Paris")
    table = long_table(times=hours)
    table["g"] = table.u.map({"u0": hours[2].tz_convert("UTC"), "u1": hours[3].tz_convert("UTC")})
    assert read(table, adoption="g").adoption.tolist() == [2, 3, 5, 5, 5]
