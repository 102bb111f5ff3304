"""A result takes a column in a table for a paper."""

import warnings

import pytest

maketables = pytest.importorskip("maketables")


def column(table, position):
    return {name: text for (_, name), text in table.df.iloc[:, position].items()}


def test_results_side_by_side(simulate, fit):
    data = simulate()
    results = fit(data, covariates="w"), fit(data, adoption="g", method="blend")
    table = maketables.ETable(
        list(results), coef_fmt="b:.3f (se:.3f)", model_stats=["N", "se_type", "method", "rank"]
    )
    for position, name in enumerate(("d", "ATT")):
        att, shown = results[position].att().iloc[0], column(table, position)
        assert shown[name] == f"{att.estimate:.3f} ({att.std_error:.3f})"
        assert (shown["Observations"], shown["S.E. type"]) == ("288", "placebo")
        assert shown["Method"] == results[position].method
    assert column(table, 0)["w"].startswith(f"{results[0].coefficients['w']:.3f}")
    assert "Factors" in table.make(type="tex")


def test_beside_a_regression(simulate, fit):
    data = simulate([6] * 8 + [99] * 16)
    with warnings.catch_warnings(action="ignore"):
        regression = pytest.importorskip("pyfixest").feols("y ~ d | u + t", data)
    table = maketables.ETable([regression, fit(data, rank=0)], coef_fmt="b:.4f")
    theirs, ours = column(table, 0), column(table, 1)
    # With one cohort, rank 0 is the two-way regression.
    for row in ("d", "Observations"):
        assert ours[row] == theirs[row] != "-"
    assert ours["u"] == ours["t"] == "x"


def test_names_stay_text_in_latex_and_html(simulate, fit):
    result = fit(simulate().rename(columns={"w": "R&D_%$"}), covariates="R&D_%$")
    table = maketables.ETable([result])
    assert r"R\&D\_\%\$" in table.make(type="tex")
    assert "R&D_%$" in table.make(type="html").replace("&amp;", "&")
