"""Rows that are absent because the outcome is 0."""

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from panelgpu._errors import AlwaysTreatedWarning, DroppedDataWarning, PanelError


@pytest.fixture(scope="module")
def orders():
    """Daily orders with a lift of 0.5, in every city and day."""
    city, day = np.divmod(np.arange(200 * 90), 90)
    on = (city < 50) & (day >= 60)
    y = np.random.default_rng(0).poisson(0.8 + 0.5 * on)
    start = np.where(city < 50, 60, np.inf)
    return pd.DataFrame({"u": city, "t": day, "d": on, "y": y, "g": start, "w": 1 + city % 3})


def fit(data, **options):
    return pg.estimate(data, "y", "u", "t", rank=0, **options)


@pytest.mark.parametrize("weights", [None, "w"])
def test_zeros_give_the_result_of_the_full_table(orders, weights):
    result = fit(orders[orders.y > 0], adoption="g", absent="zero", weights=weights)
    pd.testing.assert_frame_equal(result.att(), fit(orders, adoption="g", weights=weights).att())
    assert result.att().estimate[0] == pytest.approx(0.5, abs=0.06)
    assert f"Read {(orders.y == 0).sum():,} absent rows" in result.summary()


def test_a_treatment_column_finds_the_cohort_behind_absent_rows(orders):
    with pytest.warns(DroppedDataWarning, match="hide the period of adoption.*adoption="):
        result = fit(orders[orders.y > 0], treatment="d", absent="zero")
    pd.testing.assert_frame_equal(result.att(), fit(orders, treatment="d").att())
    assert "Absent rows hide" in result.summary()


def test_with_no_cohort_in_the_gap_the_first_treated_row_counts(long_table, read):
    with pytest.warns(DroppedDataWarning, match=r"1 unit \(u1\): 0 took.*1 their first"):
        panel = read(long_table().drop(index=8), absent="zero")
    assert panel.adoption.tolist() == [2, 4, 5, 5, 5]


def test_absent_first_rows_do_not_pass_for_untreated_ones(long_table, read):
    with pytest.warns(DroppedDataWarning), pytest.warns(AlwaysTreatedWarning, match="u0"):
        panel = read(long_table([0, 3, 9, 9]).drop(index=0), absent="zero")
    assert panel.dropped.always_treated == ["u0"]


def test_a_unit_with_no_row_after_others_adopt_is_reported(long_table, read):
    with pytest.warns(DroppedDataWarning, match=r"whether 1 unit \(u1\) adopted"):
        read(long_table().drop(index=[7, 8, 9]), absent="zero")


def test_a_unit_whose_untreated_rows_are_all_absent_is_kept(long_table, read):
    panel = read(long_table().drop(index=[5, 6]), adoption={"u1": 2003}, absent="zero")
    assert panel.outcome[1].tolist() == [0, 0, 102, 103, 104]
    assert not any(vars(panel.dropped).values())


def test_a_blank_outcome_stays_unknown(long_table, read):
    table = long_table().drop(index=11)
    table.loc[12, "y"] = np.nan
    np.testing.assert_array_equal(read(table, absent="zero").outcome[2, :3], [200, 0, np.nan])


def test_absent_rows_and_no_zero_name_the_option(long_table, read):
    table = long_table().drop(index=11)
    assert len(read(table).notes) == 1
    with pytest.warns(DroppedDataWarning, match="1 absent row.*absent='zero'"):
        panel = read(table.assign(y=table.y + 1))
    assert np.isnan(panel.outcome[2, 1])
    assert "absent='zero'" in panel.notes[-1]


def test_absent_rows_take_only_values_that_are_certain(long_table, read):
    table = long_table().drop(index=3)
    panel = read(table.assign(x=table.t), absent="zero", covariates=("x",), weights="x")
    assert panel.covariates[0][0, 3] == panel.weights[0, 3] == 2004
    for options in ({"covariates": ("x",)}, {"weights": "x"}):
        with pytest.raises(PanelError, match=r"'x' varies over both.*u0 in period 2004"):
            read(table.assign(x=table.y), absent="zero", **options)


def test_a_period_with_no_row_is_reported(long_table, read):
    assert "between 2 and 4" in read(long_table(times=[1, 2, 4, 5, 6]), absent="zero").notes[0]
    assert not read(long_table(times=[201911, 201912, 202001, 202002]), absent="zero").notes


def test_rare_events_may_leave_the_grid_almost_empty(read):
    table = pd.DataFrame({"u": np.arange(200), "t": np.arange(200) % 40, "y": 1})
    with pytest.raises(PanelError, match=r"almost all empty.*absent='zero'"):
        read(table, adoption={0: 20})
    assert read(table, adoption={0: 20}, absent="zero").outcome.sum() == 200
    with pytest.raises(PanelError, match="almost all empty"):
        read(table.assign(t=table.u), adoption={0: 20}, absent="zero")


def test_other_values_are_refused(long_table, read):
    with pytest.raises(PanelError, match="'missing' or 'zero'"):
        read(long_table(), absent=0)
