"""Treatment that ends: the ATT is over the cells in which it is on."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

import panelgpu as pg


@pytest.fixture(scope="module")
def table(simulate):
    """An effect of 2 for two periods, then 0.5 for one, then none; u00 is on again in 2010."""
    table = simulate([6] * 4 + [8] * 4 + [99] * 24)
    event = table.t - table.g
    on = event.between(0, 1) | ((table.u == "u00") & (table.t == 2010))
    ended = (event == 2) | ((table.u == "u00") & (table.t == 2011))
    size = table.groupby("u").w.transform("first")
    return table.assign(y=table.y - 2 * table.d + 2 * on + 0.5 * ended, d=on.astype(int), size=size)


@pytest.mark.parametrize(
    "options", [{}, {"method": "blend"}, {"weights": "size"}, {"weights": "w", "anticipation": 1}]
)
def test_every_average_takes_the_cells_that_are_on(table, fit, options):
    result, absorbed = (fit(table, reversals=how, **options) for how in ("while_on", "absorb"))
    cells = absorbed.cells().merge(table, on=["u", "t"])
    cells["weight"] = cells.get(options.get("weights"), 1.0)
    is_on = (cells.d == 1) | (cells.event < 0)
    on, off = cells[is_on].assign(all=0), cells[~is_on]

    def means(cells, by):
        sums = cells.assign(effect=cells.effect * cells.weight).groupby(by)
        return sums.effect.sum() / sums.weight.sum()

    for by, column in {None: "all", "event": "event", "unit": "u", "cohort": "g", "t": "t"}.items():
        np.testing.assert_allclose(result.att(by).estimate, means(on, column))
    assert result.att(weights=None).estimate[0] == pytest.approx(on.effect.mean())
    np.testing.assert_array_equal(result.cells().effect, on.effect)
    since = (off.event - 2).mask((off.u == "u00") & (off.t == 2011), 0)
    later = result.carryover()
    assert later.since_exit.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(later.estimate, means(off, since))

    facts, own = result.to_dict(), result.compare().set_index("estimator").loc[result.method]
    assert own.estimate == pytest.approx(facts["att"]["estimate"])
    assert facts["total"]["estimate"] == pytest.approx((on.effect * on.weight).sum())
    assert facts["carryover"]["n_cells"] == len(off)
    if options.get("weights") != "w":  # there a unit's size is its mean over the weighted cells
        assert own.pretrend_p_value == pytest.approx(absorbed.pretrend().p_value)
    assert result.pretrend().p_value == absorbed.pretrend().p_value


def test_the_planted_effects_come_out(table, fit):
    result = fit(table, reversals="while_on")
    assert result.att().estimate[0] == pytest.approx(2, abs=0.1)
    np.testing.assert_allclose(result.carryover().estimate, [0.5, 0, 0, 0], atol=0.2)
    text = " ".join(result.summary().split())
    assert "over the 17 cells in which treatment is on. It leaves out 23 later cells" in text
    assert "in 23 cells after treatment ended" in text


def test_errors_match_a_window_over_the_same_cells(table, fit):
    table = table[table.u != "u00"]
    options = {"weights": "size", "weight_trend": True}
    expected = fit(table, reversals="absorb", **options).att(events=(0, 1))
    pd.testing.assert_frame_equal(fit(table, reversals="while_on", **options).att(), expected)


def test_discoveries_are_controlled_among_the_cells_that_are_on(table, fit):
    result = fit(table.assign(y=table.y - 1.7 * table.d), reversals="while_on")
    cells, counts = result.cells(), result.significant()
    np.testing.assert_array_equal(cells.significant, false_discovery_control(cells.p_value) <= 0.05)
    assert 0 < cells.significant.sum() < len(cells)
    assert counts.period.tolist() == [2006, 2007, 2008, 2009, 2010]
    assert counts.n_cells.tolist() == [4, 4, 4, 4, 1]
    assert counts.n_positive.tolist() == cells.groupby("t").significant.sum().tolist()


def test_absent_rows_keep_the_state_before_them(table, fit):
    table = table[~((table.u == "u01") & table.t.isin([2008, 2010]))]
    with pytest.warns(pg.DroppedDataWarning, match="whether treatment is on in 1 cell of 1 unit"):
        result = fit(table, reversals="while_on", absent="zero")
    assert result.cells().query("u == 'u01'").t.tolist() == [2006, 2007, 2008]


def test_what_cannot_be_had_is_refused(simulate, table, fit):
    with pytest.raises(pg.PanelError, match="reversals='while_on'"):
        fit(table)
    with pytest.raises(pg.PanelError, match="switches off"):
        fit(simulate(), reversals="while_on").carryover()
    with pytest.warns(pg.DroppedDataWarning), pytest.raises(pg.PanelError, match="while its"):
        fit(table.assign(y=table.y.mask(table.d == 1)), reversals="while_on")
