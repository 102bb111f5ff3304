"""What cannot be estimated is set aside and reported."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panelgpu._errors import AlwaysTreatedWarning, DroppedDataWarning, PanelError


def test_a_complete_panel_loses_nothing(long_table, read):
    panel = read(long_table())
    assert not any(vars(panel.dropped).values())
    assert panel.clock == {}


def test_always_treated_units_include_late_entrants(long_table, read):
    table = long_table([0, 2, 3, 9, 9]).drop(index=[5, 6])
    with pytest.warns(AlwaysTreatedWarning, match=r"2 always-treated units \(u0, u1\)"):
        panel = read(table)
    assert panel.dropped.always_treated == ["u0", "u1"]
    assert panel.units.tolist() == ["u2", "u3", "u4"]


def test_a_unit_with_no_untreated_outcome_is_left_out(long_table, read):
    table = long_table()
    table.loc[[0, 1], "y"] = np.nan
    with pytest.warns(DroppedDataWarning, match=r"1 unit .*\(u0\)"):
        panel = read(table)
    assert (panel.dropped.units, panel.dropped.always_treated) == (["u0"], [])


def test_without_never_treated_units_the_last_cohort_is_the_control(long_table, read):
    with pytest.warns(DroppedDataWarning, match=r"\(2004, 2005\).*no never-treated unit"):
        panel = read(long_table([1, 2, 3, 3]))
    assert panel.periods.tolist() == [2001, 2002, 2003]
    assert panel.adoption.tolist() == [1, 2, 3, 3]
    assert panel.dropped.treated_cells_in_periods == 8


def test_a_dropped_middle_period_keeps_its_place_on_the_clock(long_table, read):
    with pytest.warns(DroppedDataWarning, match=r"1 period .*\(2003\)"):
        panel = read(long_table().drop(index=[12, 17, 22]))
    assert panel.clock["clock"].tolist() == [0, 1, 3, 4]
    assert panel.clock["starts"][:2].tolist() == [2, 3]
    assert panel.adoption.tolist() == [2, 2, 4, 4, 4]


def test_missing_covariates_are_counted(long_table, read):
    table = long_table().assign(x=1.0)
    table.loc[[4, 12], "x"] = np.nan
    with pytest.warns(DroppedDataWarning):
        dropped = read(table, covariates=("x",)).dropped
    assert dropped.cells_missing_covariates == 2
    assert (dropped.treated_cells_missing, dropped.filled_cells) == (1, 1)


@pytest.mark.parametrize(
    ("adoption", "message"),
    [
        ([9, 9, 9], "No unit is treated"),
        ([0, 0, 9, 9], r"Every treated unit \(u0, u1\) is always treated"),
        ([2, 2, 2], "fewer than 2 observed untreated units"),
        ([2, 9], "fewer than 2 observed untreated units"),
    ],
)
def test_designs_with_nothing_to_estimate(long_table, read, adoption, message):
    with pytest.raises(PanelError, match=message):
        read(long_table(adoption))


def test_a_panel_in_two_parts_is_refused(long_table, read):
    table = long_table([2, 9, 9, 9, 9])
    early = table.u.isin(["u1", "u2"])
    with pytest.raises(PanelError, match="falls into parts"):
        read(table[(table.u == "u0") | (early == (table.t < 2003))])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 8), min_size=4, max_size=9), st.integers(0, 10**6))
def test_every_cell_is_accounted_for(long_table, read, adoption, seed):
    table = long_table(adoption, range(6))
    table.loc[np.random.default_rng(seed).random(len(table)) < 0.25, "y"] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DroppedDataWarning)
        try:
            panel = read(table)
        except PanelError:
            return
    dropped = panel.dropped
    assert sorted([*panel.units, *dropped.units, *dropped.always_treated]) == sorted(set(table.u))
    assert sorted([*panel.periods, *dropped.periods]) == list(range(6))
    kept = table[table.u.isin(panel.units) & table.t.isin(panel.periods)]
    untreated = kept[kept.d == 0]
    assert untreated.groupby("u").y.count().reindex(panel.units).min() >= 1
    assert untreated.groupby("t").y.count().reindex(panel.periods).min() >= 2
    assert dropped.filled_cells == untreated.y.isna().sum()
    assert dropped.treated_cells_missing == kept[kept.d == 1].y.isna().sum()


def test_what_was_dropped_prints_in_words(long_table, read):
    assert str(read(long_table()).dropped) == "Nothing was left out or filled."
    with pytest.warns(AlwaysTreatedWarning):
        dropped = read(long_table([0, 3, 9, 9, 9]).drop(index=11)).dropped
    first, second = repr(dropped).splitlines()
    assert first.startswith("Set aside 1 always-treated unit (u0)")
    assert second == "Filled 1 missing untreated cell from the model."
