"""Treatment and adoption columns give each unit's first treated period."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from panelgpu._errors import AlwaysTreatedWarning, DroppedDataWarning, PanelError

YEARS = [2000, 2002, 2004, 2010, 2012]
MONTHS = pd.period_range("2019-08", periods=5, freq="M")


def with_dates(table, *dates):
    """Give the first units these adoption dates, and the rest a blank."""
    return table.assign(g=table.u.map({f"u{i}": g for i, g in enumerate(dates)}))


@pytest.mark.parametrize(
    "recode",
    [
        lambda d: d.astype(bool),
        lambda d: d.astype("boolean"),
        lambda d: d.astype("Int8"),
        lambda d: d.astype("float32"),
        lambda d: d.astype("category"),
        lambda d: d.astype(float).astype(str),
        lambda d: d.map({0: " No", 1: "YES "}),
        lambda d: d.map({0: "FALSE", 1: True}),
    ],
)
def test_treatment_codings(long_table, read, recode):
    table = long_table()
    assert read(table.assign(d=recode(table.d))).adoption.tolist() == [2, 3, 5, 5, 5]


@pytest.mark.parametrize("value", [0.5, 2, -1, np.inf, "maybe"])
def test_other_treatment_values_are_named(long_table, read, value):
    table = long_table()
    table["d"] = [value if row == 7 else d for row, d in enumerate(table.d)]
    with pytest.raises(PanelError, match=f"'d' holds '{value}' for unit u1 in period 2003"):
        read(table)


@pytest.mark.parametrize("blank", [np.nan, None, " "])
def test_blank_treatment_is_never_taken_for_zero(long_table, read, blank):
    table = long_table()
    table["d"] = [blank if row == 11 else d for row, d in enumerate(table.d)]
    with pytest.raises(PanelError, match="'d' is missing for unit u2 in period 2002"):
        read(table)
    table.loc[11, "y"] = np.nan
    assert read(table).dropped.filled_cells == 1


def test_reversals_are_refused_or_absorbed(long_table, read):
    table = long_table()
    table.loc[3, "d"] = 0
    with pytest.raises(PanelError, match=r"unit u0 in period 2004.*reversals='absorb'"):
        read(table)
    panel = read(table, reversals="absorb")
    assert panel.adoption.tolist() == [2, 3, 5, 5, 5]
    assert "1 unit (u0)" in panel.grid.notes[0]


def test_an_absent_treated_row_is_no_reversal(long_table, read):
    with pytest.warns(DroppedDataWarning, match="1 treated cell"):
        assert read(long_table().drop(index=3)).adoption[0] == 2


def test_adoption_after_a_gap_is_reported(long_table, read):
    panel = read(long_table().drop(index=2))
    assert panel.adoption[0] == 3
    assert "follows a gap for 1 unit (u0)" in panel.grid.notes[0]


@pytest.mark.parametrize("never", [None, np.nan, np.inf, 0, 2013, 9999, "", "Inf", "never", "0.0"])
def test_codes_for_never(long_table, read, never):
    table = with_dates(long_table(times=YEARS), 2004, 2010, never, never, never)
    assert read(table, adoption="g").adoption.tolist() == [2, 3, 5, 5, 5]


@pytest.mark.parametrize(
    ("times", "adopted", "column"),
    [
        (YEARS, 2005, 3),
        (YEARS, "2004.0", 2),
        (YEARS, pd.Timestamp("2004-07-01"), 2),
        (YEARS, "2005-07-01", 3),
        (YEARS, 20040701, 2),
        ([201811, 201812, 201901, 201902, 201903], 2019, 2),
        ([str(year) for year in YEARS], 2004.0, 2),
        ([0.1 * k for k in range(1, 6)], 0.3, 2),
        (np.float32([2019.1, 2019.2, 2019.3, 2019.4, 2019.5]), 2019.2, 1),
        (pd.to_datetime([f"{year}-12-31" for year in YEARS]), 2004, 2),
        (MONTHS, "Oct 2019", 2),
        (MONTHS, date(2019, 10, 31), 2),
        (MONTHS, "2019Q4", 2),
        (MONTHS, 201910, 2),
        (MONTHS.to_timestamp(), "2019-10-02", 3),
        (MONTHS.to_timestamp(), "13/10/2019", 3),
        (MONTHS.to_timestamp().tz_localize("Asia/Tokyo"), "2019-10-01", 2),
        (MONTHS.strftime("%Y%m").astype(int), "2019-10", 2),
    ],
)
def test_adoption_starts_at_the_first_period_not_before_it(
    long_table, read, times, adopted, column
):
    table = with_dates(long_table(times=times), adopted)
    assert read(table, adoption="g").adoption.tolist() == [column, 5, 5, 5, 5]


def test_far_dates_are_never(long_table, read):
    table = with_dates(long_table(times=MONTHS), "2019-10", "9999-12-31", 0, "2020-01")
    assert read(table, adoption="g").adoption.tolist() == [2, 5, 5, 5, 5]


@pytest.mark.parametrize("early", [1990, 2000, -np.inf])
def test_adoption_before_the_panel_is_always_treated(long_table, read, early):
    with pytest.warns(AlwaysTreatedWarning, match="u1"):
        panel = read(with_dates(long_table(times=YEARS), 2004, early), adoption="g")
    assert panel.dropped.always_treated == ["u1"]


def test_zero_needs_never_where_it_can_be_a_period(long_table, read):
    table = with_dates(long_table(times=[-2, -1, 0, 1, 2]), 1, 0)
    with pytest.raises(PanelError, match="never=0"):
        read(table, adoption="g")
    assert read(table, adoption="g", never=0).adoption[:2].tolist() == [3, 5]
    assert read(table, adoption="g", never="0").adoption[:2].tolist() == [3, 5]
    assert read(table, adoption="g", never=np.inf).adoption[:2].tolist() == [3, 2]


def test_never_takes_several_codes(long_table, read):
    table = with_dates(long_table(), 2003, -99, "control")
    assert read(table, adoption="g", never=[-99, "Control"]).adoption.tolist() == [2, 5, 5, 5, 5]
    with pytest.raises(PanelError, match=r"'g' holds 'control' for unit u2.*never="):
        read(table, adoption="g", never=-99)


@pytest.mark.parametrize("other", [2004, np.nan])
def test_adoption_that_varies_is_named(long_table, read, other):
    table = with_dates(long_table(), 2003, 2003)
    table.loc[8, "g"] = other
    with pytest.raises(PanelError, match=r"'g' varies within 1 unit.*unit u1 in period 2004"):
        read(table, adoption="g")


def test_adoption_day_or_month_first_is_not_guessed(long_table, read):
    table = with_dates(long_table(times=MONTHS.to_timestamp()), "09/11/2019")
    with pytest.raises(PanelError, match="day first"):
        read(table, adoption="g")
    assert read(table, adoption="g", time_format="%m/%d/%Y").adoption[0] == 2


@pytest.mark.parametrize(
    ("times", "dates"),
    [
        ([2001, 2002, 2003, 2004, 2005], [2005, 2006, 2007, 2008]),
        ([1988, 1992, 1996, 2000, 2004], [2004, 2008, 2009, 2013]),
        (MONTHS, ["2019-12", "2020-01", "2020-02-29", "2020-03"]),
        (MONTHS.to_timestamp(), ["2019-12-01", "2020-01-01", "2020-02-01", "2020-02-02"]),
        (MONTHS.strftime("%Y%m").astype(int), [201912, 202001, 202002, 202003]),
    ],
)
def test_anticipation_reaches_in_from_after_the_panel(long_table, read, times, dates):
    table = with_dates(long_table([9] * 6, times), *dates)
    panel = read(table, adoption="g", anticipation=2)
    assert panel.adoption.tolist() == [2, 3, 4, 5, 5, 5]
    assert "anticipation window for 2 units (u1, u2)" in panel.grid.notes[-1]


def test_anticipation_leaves_the_never_treated_alone(long_table, read):
    assert read(long_table(), anticipation=1).adoption.tolist() == [1, 2, 5, 5, 5]
    with pytest.warns(AlwaysTreatedWarning, match="u0.*anticipating"):
        assert read(long_table(), anticipation=2).adoption.tolist() == [1, 5, 5, 5]
