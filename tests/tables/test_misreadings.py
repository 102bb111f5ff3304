"""Tables that look sound and would give a wrong number are read rightly, or refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelgpu as pg
from panelgpu._errors import PanelError, PanelWarning


def split(table, unit, early, late):
    """Write a unit one way in the first two periods, and another way after them."""
    names = np.where(table.t < 2003, early, late)
    return table.assign(u=table.u.mask(table.u == unit, names))


@pytest.mark.parametrize(
    "names",
    [
        ("CALIFORNIA", "California"),
        ("Acme Inc.", "Acme Inc"),
        ("Ohio *", "ohio"),
        ("\uff21\uff22\uff11", "AB1"),
        ("Que\u0301bec", "Qu\u00e9bec"),
        ("New\u00a0York", "New York"),
        ("STRASSE", "Stra\u00dfe"),
        ("ca", "CA"),
    ],
)
def test_one_unit_spelt_two_ways_is_refused(long_table, read, names):
    with pytest.raises(PanelError, match="Write it one way") as error:
        read(split(long_table(), "u2", *names))
    assert all(repr(name) in str(error.value) for name in names)


def test_blank_outcomes_do_not_hide_a_split(long_table, read):
    table = split(long_table(), "u2", "OHIO", "Ohio")
    full = table.set_index(["u", "t"]).unstack().stack(future_stack=True).reset_index()
    with pytest.raises(PanelError, match="'OHIO' in some periods"):
        read(full)


def test_case_sensitive_ids_keep_working(long_table, read):
    table = long_table([2, 3, 9, 9, 9, 9]).replace({"u": {"u3": "aB", "u4": "Ab"}}).drop(index=16)
    assert len(read(table).units) == 6
    panel = read(split(table, "u5", "xK9", "Xk9"))
    assert len(panel.units) == 7
    assert "Kept apart 1 pair" in panel.notes[-1]
    with pytest.raises(PanelError, match="'OHIO' in some periods"):
        read(split(table, "u5", "OHIO", "Ohio"))


def unpadded(first, number, a_year):
    return [f"{2019 + k // a_year}{k % a_year + 1}" for k in range(first, first + number)]


def test_unpadded_months_give_the_planted_effect():
    unit, t = np.divmod(np.arange(60 * 24), 24)
    y = 2 * ((unit < 20) & (t >= 14)) + np.random.default_rng(0).normal(0, 0.1, len(t))
    months = unpadded(0, 24, 12)
    data = {"u": unit, "t": np.take(months, t), "g": np.where(unit < 20, "20203", "never"), "y": y}
    result = pg.estimate(data, "y", "u", "t", adoption="g", rank=0)
    assert result.periods.tolist() == months
    assert result.att().n_cells[0] == 200
    assert result.att().estimate[0] == pytest.approx(2, abs=0.03)
    assert "unpadded month or week" in result.summary()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from([4, 12, 52]), st.integers(0, 60), st.integers(3, 30), st.data())
def test_unpadded_codes_keep_their_order(long_table, read, a_year, first, number, data):
    kinds = st.sampled_from([str, int, float])
    codes = unpadded(first, number + 9, a_year)
    times = list(map(data.draw(kinds), codes[:number]))
    start = data.draw(st.integers(1, number + 8))
    adoption = {"u0": codes[1], "u1": data.draw(kinds)(codes[start])}
    panel = read(long_table(times=times).iloc[::-1], adoption=adoption)
    assert panel.periods.tolist() == times
    assert panel.adoption[:2].tolist() == [1, min(start, number)]


@pytest.mark.parametrize(
    "times", [[201911, 201912, 20201, 20202], [201911, 201912, 202001, 202002]]
)
@pytest.mark.parametrize("date", [20201, "202001", "2020-01-15", 2020])
def test_padded_and_unpadded_dates_agree(long_table, read, times, date):
    assert read(long_table(times=times), adoption={"u0": date}).adoption[0] == 2


def test_a_count_of_days_is_no_year_and_month(long_table, read):
    panel = read(long_table(times=range(20191, 20196)), adoption={"u0": 20193, "u1": 200000})
    assert panel.adoption[:2].tolist() == [2, 5]


def test_a_month_is_not_placed_among_numbered_quarters(long_table, read):
    with pytest.raises(PanelError, match="cannot be placed"):
        read(long_table(times=[20193, 20194, 20201, 20202]), adoption={"u0": 201910})


@pytest.mark.parametrize(
    "times",
    [
        [2019130, 2019131, 201921, 201922],
        ["20191230", "20191231", "202011", "202012"],
        [112018, 122018, 12019, 22019],
        ["2019.9", "2019.10", "2019.12", "2019.13"],
    ],
)
def test_other_pasted_dates_are_refused(long_table, read, times):
    with pytest.raises(PanelError, match="time column 't' is unclear"):
        read(long_table(times=times))


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_a_post_dummy_is_named(long_table, read, absent):
    table = long_table().drop(index=7)
    with pytest.raises(PanelError, match=r"1 from 2003.*'post' dummy.*treated group"):
        read(table.assign(d=table.t >= 2003), absent=absent)


@pytest.mark.parametrize("ids", [str, lambda u: int(u[1])])
@pytest.mark.parametrize("by", ["treatment", "column", "dict"])
def test_unit_swapped_with_time_is_named(long_table, read, ids, by):
    table = long_table().rename(columns={"t": "yr"})
    table["g"] = table.u.map({"u0": 2003})
    table["u"] = table.u.map(ids)
    options = {
        "treatment": {},
        "column": {"adoption": "g"},
        "dict": {"adoption": {ids("u0"): 2003}},
    }
    with pytest.raises(PanelError, match=r"look swapped.*unit='u' and time='yr'") as error:
        read(table, unit="yr", time="u", **options[by])
    assert "absorb" not in str(error.value)


def test_a_swap_of_plain_numbers_is_only_suggested(long_table, read):
    table = long_table(times=range(5)).rename(columns={"t": "k"})
    with pytest.raises(PanelError, match=r"switches off.*If unit and time are swapped"):
        read(table, unit="k", time="u")


def test_a_real_reversal_is_not_called_a_swap(long_table, read):
    table = long_table()
    with pytest.raises(PanelError, match="absorb") as error:
        read(table.assign(d=(table.u == "u4") & (table.t == 2003)))
    assert "swapped" not in str(error.value)


def test_a_swap_that_can_be_fitted_is_warned_of(long_table, read):
    table = long_table([9, 9, 9, 3, 3]).rename(columns={"t": "year"})
    with pytest.warns(PanelWarning, match="unit='u' and time='year'"):
        read(table, unit="year", time="u")
