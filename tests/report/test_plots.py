"""Plots draw the result's own numbers, at any size and under any label."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from panelgpu._errors import DroppedDataWarning, PanelError

Figure = pytest.importorskip("matplotlib.figure").Figure
PLOTS = ["plot_adoption", "plot_event_study", "plot_counterfactual", "plot_effects", "plot_rank"]


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return pd.Series(np.asarray(found.get_ydata()), np.asarray(found.get_xdata()))


@pytest.mark.parametrize("plot", PLOTS)
def test_dollar_signs_are_not_formulas(simulate, fit, ax, plot):
    bad = r"$\nope{$"
    table = simulate([6] + [99] * 11)
    periods = [f"{bad}{t}" for t in table.t]
    table = table.assign(u=bad + table.u, t=pd.Categorical(periods, ordered=True))
    result = fit(
        table.add_prefix(bad), bad + "y", bad + "u", bad + "t", treatment=bad + "d", rank="auto"
    )
    assert getattr(result, plot)(ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_a_plot_makes_its_own_figure(simulate, fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    ax = fit(simulate()).plot_effects()
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_the_event_study_has_both_sides(simulate, fit, ax):
    result = fit(simulate(), anticipation=1)
    result.plot_event_study(ax=ax)
    assert_allclose(line(ax, "Effect"), result.att("event").estimate)
    assert line(ax, "Effect").index.min() == -1
    assert line(ax, "Placebo, held out").index.max() == -2


def test_the_event_study_does_without_a_pretrend_check(simulate, fit, ax):
    fit(simulate([1] * 3 + [99] * 9), rank=0).plot_event_study(ax=ax)
    assert "no pre-trend check" in ax.get_title()


def test_the_gap_between_the_average_paths_is_the_effect(simulate, fit, ax):
    table = simulate()
    table.loc[8, "y"] = np.nan
    with pytest.warns(DroppedDataWarning):
        result = fit(table, weights="w", anticipation=1)
    result.plot_counterfactual(ax=ax)
    gap = line(ax, "Observed") - line(ax, "Without treatment")
    assert_allclose(gap.loc[-1:], result.att("event").estimate)
    assert_allclose(gap.loc[:-2], 0, atol=0.3)


@pytest.mark.parametrize("unit", ["u05", "u20"])
def test_one_unit_against_its_planted_mean(simulate, fit, ax, unit):
    table = simulate(noise=1e-6)
    fit(table).plot_counterfactual(unit, ax=ax)
    assert_allclose(line(ax, "Observed"), table.y[table.u == unit])
    assert_allclose(line(ax, "Without treatment"), table["mean"][table.u == unit], atol=1e-4)


def test_plots_that_cannot_be_drawn_say_why(simulate, fit, ax):
    with pytest.warns(DroppedDataWarning):
        result = fit(simulate([0, 6] + [99] * 9))
    with pytest.raises(PanelError, match="u00 was left out"):
        result.plot_counterfactual("u00", ax=ax)
    with pytest.raises(PanelError, match=r"no unit 'Ohio'.*u01"):
        result.plot_counterfactual("Ohio", ax=ax)
    with pytest.raises(PanelError, match="rank='auto'"):
        result.plot_rank(ax=ax)


def test_the_heat_map_holds_the_effects(simulate, fit, ax):
    result = fit(simulate([9, 6, 7] + [99] * 12))
    expected = result.cells().pivot(index="u", columns="t", values="effect")
    result.plot_effects(ax=ax)
    names = [tick.get_text() for tick in ax.get_yticklabels()]
    assert names == ["u01", "u02", "u00"]
    assert_allclose(ax.images[0].get_array().filled(np.nan), expected.loc[names])


@pytest.mark.parametrize("plot", ["plot_adoption", "plot_effects"])
def test_maps_of_many_units_stay_small_and_keep_a_lone_cohort(simulate, fit, ax, plot):
    getattr(fit(simulate([5] + [8] * 3000 + [99] * 2000)), plot)(ax=ax)
    assert len(ax.images[0].get_array()) < 210
    assert [tick.get_text() for tick in ax.get_yticklabels()][:2] == ["2005 (1)", "2008 (3,000)"]
