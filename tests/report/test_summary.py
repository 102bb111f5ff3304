"""The summary tells what was estimated and what was left out."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from panelgpu._errors import DroppedDataWarning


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
