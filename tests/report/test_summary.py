"""The summary tells what was estimated and what was left out."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from panelgpu import estimate
from panelgpu._errors import DroppedDataWarning, PanelError


def words(summary):
    return " ".join(summary.split())


def test_the_summary_states_design_model_and_result(simulate, fit):
    result = fit(simulate(), rank="auto", weights="w", covariates="w")
    summary = result.summary(alpha=0.1)
    assert repr(summary) == str(summary)
    assert max(map(len, summary.splitlines())) <= 80
    for phrase in (
        "24 units (u) by 12 periods (t, 2000 to 2011)",
        "8 treated units in 2 cohorts (2006 to 2009), 16 controls",
        "Rank 1, chosen from",
        "90% interval",
        "Standard errors placebo",
        "Pre-trend check p = ",
        "Weights w",
        "Covariate Slope Std. error w ",
        "Nothing was dropped",
    ):
        assert phrase in words(summary)


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1, 1e6, 1e15])
def test_the_att_is_legible_at_any_scale(simulate, fit, scale):
    table = simulate()
    result = fit(table.assign(y=table.y * scale))
    line = re.search(r"^ATT +(\S+) +(\S+) +\[(\S+), (\S+)\]", result.summary(), re.MULTILINE)
    shown = [float(text.replace(",", "")) for text in line.groups()]
    np.testing.assert_allclose(shown, result.att().iloc[0, :4], rtol=0.01)


def test_all_that_was_dropped_is_listed(simulate, fit):
    table = simulate([0] + [6] * 5 + [10] * 12)
    table.loc[(table.u == "u01") & table.t.isin([2002, 2007]), "y"] = np.nan
    with pytest.warns(DroppedDataWarning):
        result = fit(table)
    for phrase in (
        "1 always-treated unit (u00)",
        "(2010, 2011)",
        "1 treated cell with a missing outcome",
        "Filled 1 missing untreated cell",
        "converged in",
    ):
        assert phrase in words(result.summary())
    assert result.always_treated == result.to_dict()["dropped"]["always_treated"] == ["u00"]


def test_a_missing_pretrend_check_is_said(simulate, fit):
    result = fit(simulate([1] * 3 + [99] * 9), rank=0)
    assert "Pre-trend check not available" in words(result.summary())
    assert result.to_dict()["pretrend"]["available"] is False


def test_labels_are_text_in_a_notebook_and_a_terminal(simulate, fit):
    name = "<b>&\x1b[2J"
    summary = fit(simulate().rename(columns={"y": name}), outcome=name).summary()
    assert "\x1b" not in summary
    assert "&lt;b&gt;&amp;" in summary._repr_html_()


def test_the_dict_is_strict_json(simulate, fit):
    table = simulate([0] + [6] * 4 + [99] * 12)
    table["t"] = pd.to_datetime(table.t.astype(str))
    table["u"] = [(u, np.int64(1)) for u in table.u]
    with pytest.warns(DroppedDataWarning):
        result = fit(table, rank="auto")
    facts = result.to_dict()
    assert json.loads(json.dumps(facts, allow_nan=False)) == facts
    assert facts["design"]["first_adoption"] == "2006-01-01"
    assert facts["att"] == result.att().iloc[0].to_dict()


def test_levels_total_and_lift(simulate, fit):
    table = simulate()
    result = fit(table.assign(y=table.y + 20), weights="w", weight_trend=False)
    facts, cells = result.to_dict(), result.cells().merge(table, on=["u", "t"])
    for name in ("observed", "counterfactual"):
        assert facts[name] == pytest.approx(np.average(cells[name], weights=cells.w))
    for name, row in (("total", result.att(total=True)), ("lift", result.att(relative=True))):
        assert facts[name] == pytest.approx(row.iloc[0, :4].to_dict())
    shown = re.search(r"^Lift +(\S+)% \[", result.summary(), re.MULTILINE)[1]
    assert float(shown) == pytest.approx(100 * facts["lift"]["estimate"], rel=1e-3)
    assert facts["negative_counterfactuals"] == 0

    centred = fit(table.assign(y=table.y + 20 - facts["counterfactual"]), weights="w")
    assert centred.to_dict()["lift"] is None
    assert "Lift" not in centred.summary()
    assert centred.to_dict()["negative_counterfactuals"] == 0  # the outcome is negative too


def test_a_negative_counterfactual_is_noted(simulate, fit):
    table = simulate()
    result = fit(table.assign(y=(table.y - 1).clip(lower=0)))
    n_negative = (result.cells().counterfactual < 0).sum()
    assert f"counterfactual is negative in {n_negative} of 36" in words(result.summary())


def test_the_blend_clusters_and_traits_are_named(simulate, fit, monkeypatch):
    table = simulate([6] * 8 + [99] * 40)
    number = table.u.str[1:].astype(int)
    table = table.assign(state=number // 2, kind=number % 2)
    result = fit(table, method="blend", cluster="state", unit_covariates="kind")
    monkeypatch.setattr(result.fit, "compare", None)
    text = words(result.summary(pretrend=4))
    average = result.pretrend(4).average.iloc[0].to_dict()
    assert result.to_dict(pretrend=4)["pretrend"]["average"] == average
    for phrase in (
        "Method blend",
        "only the blend's factor forecast",
        "Unit covariates kind",
        "Clusters 24 (state)",
        "in the last 4 untreated periods of 8 units. With those periods held out",
    ):
        assert phrase in text
    with pytest.raises(PanelError, match="Hold out fewer"):
        result.summary(pretrend=6)


def as_table(outcome, treated, adoption):
    unit, time = np.indices(outcome.shape).reshape(2, -1)
    return {"u": unit, "t": time, "y": outcome.ravel(), "d": treated[unit] & (time >= adoption)}


@pytest.mark.parametrize("fixed_effects", [True, False])
def test_an_answer_that_depends_on_the_story_says_so(fit, fixed_effects):
    rng = np.random.default_rng(0)
    outcome = rng.normal(size=(600, 1)) + rng.normal(size=(600, 6))
    chosen = outcome[:, :4].mean(axis=1) + rng.normal(size=600) > 1
    options = {"method": "blend", "fixed_effects": fixed_effects, "rank": "auto"}
    result = fit(as_table(outcome, chosen, 4), **options)
    assert result.to_dict()["depends_on_assumptions"] is True
    other = result.compare().set_index("estimator").estimate
    story, shown = re.search(
        r"If instead (.*), it is about (\S+),", words(result.summary())
    ).groups()
    assert ("fade" in story) == fixed_effects
    expected = other["blend_no_fixed_effects" if fixed_effects else "blend"]
    assert float(shown) == pytest.approx(expected, abs=1e-3)

    lottery = fit(as_table(outcome, np.arange(600) < 150, 4), **options)
    assert lottery.to_dict()["depends_on_assumptions"] is False
    assert "depends" not in lottery.summary()


def test_a_better_forecast_is_pointed_out(fit):
    walks = np.random.default_rng(0).normal(size=(100, 30)).cumsum(axis=1)
    table = as_table(walks, np.arange(100) < 10, 27)
    assert "The blend forecasts the controls with" in fit(table).summary()
    assert "The blend forecasts" not in fit(table, method="blend").summary()


def test_the_summary_survives_a_failed_comparison(simulate, fit, monkeypatch):
    def refuse(weights):
        raise PanelError("Too few controls.")

    result = fit(simulate())
    monkeypatch.setattr(result.fit, "assumptions", refuse)
    assert "against other estimators. Too few controls." in words(result.summary())
    assert result.to_dict()["depends_on_assumptions"] is False


def test_the_lift_of_a_logarithm_is_not_its_share_of_the_mean(simulate):
    table = simulate()
    table = table.assign(y=3 + table.y / 20, log_y=3 + table.y / 20)
    logged, plain = (estimate(table, name, "u", "t", treatment="d") for name in ("log_y", "y"))
    shown = re.search(r"Lift (\S+)% \[.*\], which is exp", words(logged.summary()))[1]
    assert float(shown) == pytest.approx(100 * np.expm1(logged.att().estimate[0]), rel=2e-3)
    assert "if y is in levels. If it is a log" in words(plain.summary())
