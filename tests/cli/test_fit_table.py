import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelgpu

COLUMNS = {"outcome": "y", "unit": "u", "time": "t"}
BASE = "fit panel.csv --outcome y --unit u --time t"
FIT = f"{BASE} --treatment d"


def att(run):
    assert run.code == 0, run.err
    return json.loads(run.out)["att"]


def expected(table, **options):
    return pytest.approx(panelgpu.estimate(table, **COLUMNS, **options).to_dict()["att"])


def test_the_summary_is_that_of_estimate(run, table):
    done = run(FIT)
    assert (done.code, done.err) == (0, "")
    assert done.out == panelgpu.estimate(table, **COLUMNS, treatment="d").summary() + "\n"


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--rank 1 --se homoskedastic", {"rank": 1, "se": "homoskedastic"}),
        ("--rank 3 --no-fixed-effects", {"rank": 3, "fixed_effects": False}),
        ("--weights w --anticipation 1", {"weights": "w", "anticipation": 1}),
        ("--weights w --weight-trend", {"weights": "w", "weight_trend": True}),
    ],
)
def test_flags_reach_the_estimator(run, table, flags, options):
    assert att(run(f"{FIT} --json {flags}")) == expected(table, treatment="d", **options)


@pytest.mark.parametrize(
    "flags", ["--covariates a b", "--covariates a,b", "--covariate a --covariate b"]
)
def test_covariates(run, table, flags):
    table["a"], table["b"] = np.random.default_rng(1).normal(size=(2, len(table)))
    table.assign(y=table.y + table.a + 3 * table.b).to_csv("panel.csv", index=False)
    slopes = json.loads(run(f"{FIT} --json --rank 1 {flags}").out)["coefficients"]
    assert [slope["estimate"] for slope in slopes] == pytest.approx([1, 3], abs=0.03)


def test_never_and_time_format(run, table):
    want = expected(table, treatment="d")
    table["t"] = [f"{year - 1999:02}.01.20" for year in table.t]
    table["g"] = [f"{year - 1999:02}.01.20" if year else "-1" for year in table.g]
    table.to_csv("panel.csv", index=False)
    assert att(run(f"{BASE} --adoption g --never -1 --time-format %d.%m.%y --json")) == want


def test_a_wide_file_and_a_european_one_give_the_same_numbers(run, table):
    want = expected(table, treatment="d")
    table.pivot(index=["u", "g"], columns="t", values="y").to_csv("wide.csv")
    assert att(run("fit wide.csv --wide --unit u --adoption g --json")) == want
    table.assign(u="é" + table.u).to_csv("panel.csv", sep=";", decimal=",", encoding="cp1252")
    done = run(f"{FIT} --json")
    assert att(done) == want
    assert "cp1252" in done.err


def test_a_remedy_is_worded_as_a_flag_that_works(run, table):
    table.loc[table.index[table.d == 1][1], "d"] = 0
    table.to_csv("panel.csv", index=False)
    assert run(FIT).failed("--reversals absorb")
    assert att(run(f"{FIT} --json --reversals absorb"))["estimate"] == pytest.approx(-2, abs=0.1)


def test_warnings_are_plain_lines_beside_the_json(run, table):
    table.loc[table.u == "003", "d"] = 1
    table.to_csv("panel.csv", index=False)
    done = run(f"{FIT} --json")
    assert json.loads(done.out)["dropped"]["always_treated"] == ["003"]
    assert done.err.startswith("panelgpu: warning: ")
    assert done.err.count("\n") == 1


def test_the_folder_holds_tables_and_plots(run, table):
    pytest.importorskip("matplotlib")
    done = run(f"{FIT} --alpha 0.1 --out a/b")
    assert (done.code, done.err) == (0, "")
    result = panelgpu.estimate(table, **COLUMNS, treatment="d")
    for by in (None, "period", "event", "cohort", "unit"):
        written = pd.read_csv(f"a/b/att_by_{by}.csv" if by else "a/b/att.csv")
        np.testing.assert_allclose(written["lower"], result.att(by, alpha=0.1)["lower"])
    np.testing.assert_allclose(pd.read_csv("a/b/cells.csv")["effect"], result.cells()["effect"])
    assert Path("a/b/summary.txt").read_text() == done.out
    assert [p.read_bytes()[:4] for p in Path("a/b").glob("*.png")] == [b"\x89PNG"] * 5

    assert run(f"{FIT} --rank 1 --no-plots --out a/b").code == 0
    assert not list(Path("a/b").glob("*.png"))


def test_without_matplotlib_the_rest_is_written(run, table, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    done = run(f"{FIT} --out out")
    assert done.code == 0
    assert ".[plot]" in done.err
    assert pd.read_csv("out/att.csv")["estimate"][0] == pytest.approx(-2, abs=0.1)


def test_names_are_not_formulas_and_numbers_stay_numbers(run, table):
    names = dict(
        zip(table.u[table.d == 1].unique(), ["=1+1", "@x", "-a", "-5", "NA"], strict=False)
    )
    table.replace({"u": names}).rename(columns={"u": "=u"}).to_csv("panel.csv", index=False)
    assert run(f"{FIT} --unit==u --no-plots --out out").code == 0
    for name, column in (("cells.csv", "'=u"), ("att_by_unit.csv", "unit")):
        written = pd.read_csv(f"out/{name}", keep_default_na=False)
        assert {"'=1+1", "'@x", "'-a", "-5", "NA"} < set(written[column])
    assert (written["estimate"] < 0).all()


def test_a_failed_run_leaves_no_folder(run, table):
    assert run(f"{FIT} --rank 1 --outcome yy --out out").failed("Did you mean 'y'?")
    assert [path.name for path in Path().iterdir()] == ["panel.csv"]


@pytest.mark.parametrize("kind", ["csv", "dta"])
def test_each_category_of_a_covariate_has_its_own_slope(run, table, kind):
    code = np.random.default_rng(1).integers(1, 4, size=len(table))
    code[0] = 3
    table = table.assign(x=code, y=table.y + np.array([0, 0, 5, 1])[code])
    labels = {1: "dry", 2: "rain", 3: "snow"}
    if kind == "csv":
        table.assign(x=table.x.map(labels)).to_csv("panel.csv", index=False)
    else:
        table.to_stata("panel.csv", value_labels={"x": labels})
    slopes = json.loads(run(f"{FIT} --json --rank 1 --covariates x").out)["coefficients"]
    assert [slope["estimate"] for slope in slopes] == pytest.approx([5, 1], abs=0.05)


def test_orders_are_summed_by_week_within_a_memory_limit(run, table):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * (table.t - 2000), "D")
    halves = [table.assign(y=table.y / 2, t=days + pd.Timedelta(hours=h)) for h in (9, 100)]
    pd.concat(halves).to_csv("orders.csv", index=False)
    flags = "--outcome y --unit u --time t --treatment d --json"
    assert run(f"fit orders.csv {flags} --freq W").failed("--aggregate sum")
    summed = run(f"fit orders.csv {flags} --freq W --aggregate sum --memory-limit 5MB")
    found, expected = (json.loads(x.out)["att"] for x in (summed, run(f"fit panel.csv {flags}")))
    assert found == pytest.approx(expected)
