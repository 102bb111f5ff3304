"""Adoption dates come from a dict or a Series, under names as a file would write them."""

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from panelgpu._errors import PanelError

MONTHS = pd.period_range("2019-08", periods=5, freq="M")


def renamed(table, names):
    return table.assign(u=pd.Series([names[int(u[1])] for u in table.u]))


def test_a_dict_gives_the_result_of_a_treatment_column(public_table):
    data = public_table("prop99")
    names = "PacksPerCapita", "State", "Year"
    result = pg.estimate(data.drop(columns="treated"), *names, adoption={"California": 1989})
    assert result.att().estimate[0] == pytest.approx(-15.83, abs=0.005)
    assert result.to_dict() == pg.estimate(data, *names, treatment="treated").to_dict()


@pytest.mark.parametrize(
    "adoption",
    [
        {"u1": 2004, "u0": 2003},
        {"u0": "2003", " u1 ": "2004.0", "u2": "never", "u3": None, "u4": 0},
        {"u0": pd.Timestamp("2003-05-01"), "u1": 2004, "u2": pd.NaT},
        pd.Series({"u0": 2003, "u1": 2004, "u3": np.nan}),
        pd.Series(["2003", "2004", "2003.0"], pd.CategoricalIndex(["u0", "u1", "u0"])),
        pd.Series([2003, 2004, None], ["u0", "u1", "u2"], dtype="Int64"),
    ],
)
def test_units_not_named_are_never_treated(long_table, read, adoption):
    panel = read(long_table(), adoption=adoption)
    assert panel.adoption.tolist() == [2, 3, 5, 5, 5]
    assert panel.notes == ()


@pytest.mark.parametrize(
    ("units", "key"),
    [
        ([5, 6, 7, 8, 9], "6"),
        ([5, 6, 7, 8, 9], "06"),
        ([5, 6, 7, 8, 9], "6.0"),
        ([5.0, 6.0, 7.0, 8.0, 9.0], "6"),
        (["05", "06", "07", "08", "09"], 6),
        (["7", "07", "007", "0007", "00007"], "07"),
        ([2**62 + k for k in range(5)], str(2**62 + 1)),
        ([(1, "a"), (1, "b"), (2, "a"), (2, "b"), (3, "a")], (1, "b")),
        (list(pd.date_range("2019", periods=5)), "2019-01-02"),
    ],
)
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_keys_match_ids_of_another_type(long_table, read, units, key, kind):
    panel = read(renamed(long_table(), units), adoption=kind({key: 2003}))
    assert panel.adoption.tolist() == [5, 2, 5, 5, 5]


@pytest.mark.parametrize("times", [MONTHS, MONTHS.to_timestamp(), MONTHS.strftime("%Y%m")])
@pytest.mark.parametrize("date", ["2019-10", "2019-10-01", "201910", "2019Q4", MONTHS[2]])
def test_dates_match_periods_of_another_type(long_table, read, times, date):
    assert read(long_table(times=times), adoption={"u0": date}).adoption[0] == 2


@pytest.mark.parametrize(
    ("adoption", "message"),
    [
        ({"Californa": 2003}, "'Californa', which is not a unit.*nearest is 'California'"),
        ({"TEXAS": 2003, "Utah": 2003, "Ohoi": 2004}, r"nearest is 'Texas'.*1 other name.*\(Ohoi"),
        ({"Korea": 2003}, "nearest is 'Korea, Republic of'"),
        ({}, "is empty"),
        ({2003: ["Utah"]}, "one value under the name of each unit"),
        ({None: 2003}, "blank name"),
        ({"Utah": True}, "true and false"),
        ({"Utah": "soon"}, "adoption= holds 'soon' for unit Utah"),
        (pd.Series([2003, 2004], ["Utah", "Utah"]), "'2003' for unit Utah but '2004'"),
        ({"Utah": 2003, "Utah ": None}, "'2003' for unit Utah but blank"),
        (pd.Series(np.full(25, 2003)), "one entry a row"),
    ],
)
def test_bad_entries_are_named(long_table, read, adoption, message):
    table = renamed(long_table(), ["California", "Texas", "Utah", "Korea, Republic of", "Kenya"])
    with pytest.raises(PanelError, match=message):
        read(table, adoption=adoption)


def test_a_number_that_two_ids_share_names_neither(long_table, read):
    with pytest.raises(PanelError, match="not a unit"):
        read(renamed(long_table(), ["007", "07", "1", "2", "3"]), adoption={7: 2003})


def test_an_adopter_after_the_last_period_is_reported(long_table, read):
    panel = read(long_table(), adoption={"u0": 2003, "u1": 2030})
    assert "after the last period for 1 unit (u1)" in panel.notes[0]
