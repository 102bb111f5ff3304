"""Plots draw the result's own numbers, at any size and under any label."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from panelgpu._errors import DroppedDataWarning, PanelError, PanelWarning

Figure = pytest.importorskip("matplotlib.figure").Figure
PLOTS = [
    *("plot_adoption", "plot_event_study", "plot_counterfactual", "plot_effects", "plot_rank"),
    *("plot_gap", "plot_cumulative", "plot_paths", "plot_weights", "plot_compare"),
]


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return pd.Series(np.asarray(found.get_ydata()), np.asarray(found.get_xdata()))


def ticks(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


def band(ax, label):
    """Its lower and upper ends by x."""
    (found,) = (shape for shape in ax.collections if shape.get_label() == label)
    points = pd.DataFrame(np.concatenate([path.vertices for path in found.get_paths()]))
    return points.groupby(0)[1].agg(["min", "max"])


def units_shown(ax):
    (strip,) = (shape for shape in ax.patches if shape.get_label() == "Units")
    heights, edges, _ = strip.get_data()
    most = max(int(text.get_text()) for text in ax.texts)
    return dict(zip(edges[1:] - 0.5, np.round(most * heights / heights.max()), strict=True))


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


def test_the_event_study_takes_a_band_and_a_window_and_counts_its_units(simulate, fit, ax):
    result = fit(simulate())
    result.plot_event_study(ax, simultaneous=True, periods=2)
    joint = result.att("event", simultaneous=True)
    assert_allclose(band(ax, "Simultaneous band"), joint[["lower", "upper"]])
    assert list(line(ax, "Placebo, held out").index) == [-2, -1]
    assert units_shown(ax) == {event: 8 if event < 3 else 4 for event in range(-2, 6)}
    with pytest.raises(PanelError, match="fewer periods"):
        result.plot_event_study(ax, periods=9)


@pytest.mark.filterwarnings("ignore:Before treatment")
def test_the_average_path_does_not_jump_with_the_mix_of_cohorts(simulate, fit, ax):
    table = simulate()
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(table))
    table["y"] = 100.0 * (table.g == 2009) + (table.t - 2000) + 2 * table.d + noise
    fit(table, rank=0).plot_counterfactual(ax=ax)
    path = line(ax, "Without treatment")
    assert_allclose(np.diff(path), 1, atol=0.01)
    assert_allclose(path[-1], table.y[table.t == table.g - 1].mean(), atol=0.01)


def test_the_gap_runs_over_all_periods(simulate, fit, ax):
    result = fit(simulate())
    result.plot_gap(ax=ax)
    effects, before = result.att("event"), result.pre_fit().groupby("event").residual.mean()
    assert_allclose(line(ax, "Gap"), [*before, *effects.estimate])
    assert_allclose(band(ax, "95% interval"), effects[["lower", "upper"]])


@pytest.mark.parametrize("by", ["event", "period"])
def test_the_cumulative_effect_starts_from_zero(simulate, fit, ax, by):
    result = fit(simulate())
    result.plot_cumulative(ax, by=by, total=True)
    sums = result.cells().groupby("event" if by == "event" else "t").effect.sum().cumsum()
    assert_allclose(line(ax, "Cumulative effect"), [0, *sums])
    assert list(units_shown(ax).values()) == ([8, 8, 8, 4, 4, 4][:: 1 if by == "event" else -1])


def test_raw_paths_are_the_outcomes(simulate, fit, ax):
    table = simulate()
    fit(table).plot_paths(ax)
    assert_allclose(line(ax, "Mean of controls"), table[table.g.isna()].groupby("t").y.mean())
    drawn = [x.get_ydata() for x in ax.lines if not x.get_label().startswith("Mean")]
    assert set(table.y) == {y for y in np.concatenate(drawn) if not np.isnan(y)}


def test_the_bars_are_the_weights(simulate, fit, ax):
    result = fit(simulate(), method="blend")
    result.plot_weights("u05", ax)
    bars = [bar.get_width() for bar in ax.patches]
    assert len(bars) == 16
    assert_allclose(bars, result.control_weights("u05")[ticks(ax)])
    heights = [bar.get_height() for bar in ax.figure.axes[1].patches]
    assert_allclose(heights, result.period_weights("u05"))


def test_the_comparison_marks_the_fits_own_estimator(simulate, fit, ax):
    result = fit(simulate(), method="blend", fixed_effects=False)
    result.plot_compare(ax)
    assert_allclose([x.get_xdata()[0] for x in ax.lines[:5]], result.compare().estimate)
    assert [name for name in ticks(ax) if "this fit" in name] == [ticks(ax)[4]]


def test_a_few_treated_units_are_named_among_many(simulate, fit, ax):
    fit(simulate([99] * 50 + [8, 6] + [99] * 500)).plot_adoption(ax)
    assert ticks(ax) == ["u51", "u50", "Never (550)"]


def test_small_cohorts_keep_their_labels(simulate, fit, ax):
    fit(simulate([3] * 400 + [4, 5, 6, 7] + [99] * 400)).plot_adoption(ax)
    assert ticks(ax) == ["2003 (400)", *(f"200{t} (1)" for t in range(4, 8)), "Never (400)"]


@pytest.mark.parametrize("has_boxes", [True, False])
@pytest.mark.parametrize("plot", ["plot_effects", "plot_weights"])
def test_a_script_without_a_font_warns_once(simulate, fit, ax, monkeypatch, plot, has_boxes):
    from matplotlib.font_manager import fontManager

    names = ("DejaVu", "Last Resort") if has_boxes else ("DejaVu",)
    fonts = [font for font in fontManager.ttflist if font.name.startswith(names)]
    monkeypatch.setattr(fontManager, "ttflist", fonts)
    table = simulate().rename(columns={"y": "\u58f2\u4e0a", "t": "\u5e74"})
    result = fit(table.assign(u="\u6771\u4eac" + table.u), "\u58f2\u4e0a", time="\u5e74")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        getattr(result, plot)(ax=ax)
        ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert [warning.category for warning in caught] == [PanelWarning]


def test_another_installed_font_stands_in(simulate, fit, ax):
    # A hiragana that DejaVu lacks, and that matplotlib's STIX fonts have.
    table = simulate()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(table.assign(u="\u306e" + table.u)).plot_adoption(ax)
        ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert ticks(ax)[0] == "\u306eu00"


def test_plots_leave_out_the_cells_after_treatment_ends(simulate, fit):
    table = simulate()
    ended = (table.g == 2006) & (table.t >= 2008)
    result = fit(table.assign(d=table.d * ~ended, y=table.y + 9 * ended), reversals="while_on")
    gap, heat, adoption, unit = Figure().subplots(4)
    assert_allclose(
        line(result.plot_gap(ax=gap), "Gap").dropna().loc[0:], result.att("event").estimate
    )
    assert result.plot_effects(heat).images[0].get_array().count() == len(result.cells())
    colours = result.plot_adoption(adoption).images[0].get_array()
    assert (colours == colours[0, -1]).all(axis=2).sum() == ended.sum()
    assert "Off again" in result.plot_counterfactual("u00", unit).get_legend_handles_labels()[1]
