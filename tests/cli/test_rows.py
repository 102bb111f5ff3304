"""Adoption files, and the flags that choose and complete the rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelgpu

BASE = "fit panel.csv --outcome y --unit u --time t --rank 1 --json"
FIT = f"{BASE} --adoption-file dates"
NAMES = {"000": "Korea, Rep.", "001": "Côte d'Ivoire", "002": "NA", "003": "EU27", "004": "EU28"}


@pytest.fixture
def named(table):
    table = table.replace({"u": NAMES})
    table.to_csv("panel.csv", index=False)
    return table


@pytest.fixture(autouse=True)
def in_own_folder(run):
    """The fixtures here write to the folder in which the command runs."""


def facts(done):
    assert done.code == 0, done.err
    return json.loads(done.out)


def att(table, **options):
    return pytest.approx(
        panelgpu.estimate(table, "y", "u", "t", rank=1, **options).to_dict()["att"]
    )


DATES = {"Korea, Rep.": 2007, "Côte d'Ivoire": 2009, "NA": 2009}
FILES = {
    "header": 'country,year\n"Korea, Rep.",2007\nCôte d\'Ivoire,2009\nNA,2009\n',
    "no header": '"Korea, Rep.",2007\r\nCôte d\'Ivoire, 2009.0\r\nNA,2009\r\nNA,2009',
    "semicolons": "\ufeff007;\nKorea, Rep.;2007\nCo\u0302te d'Ivoire ;2009\nNA;2009\n008;never\n",
    "title and notes": "Laws\n\nyear\tU\tnote\n"
    "2007\tKorea, Rep.\tAct 4\n2009\tCôte d'Ivoire\t\n2009\tNA\n",
    "row numbers": ",name,start\n"
    '0,"Korea, Rep.",2007-03-01\n1,Côte d\'Ivoire,2009-12-31\n2,NA,2009-01-01\n',
    "dates first": "2007;Korea, Rep.\n2009;Côte d'Ivoire\n2009;NA\n",
    "pandas": pd.Series(DATES).to_csv(),
}


@pytest.mark.parametrize("kind", [*FILES, "xlsx", "dta"])
def test_an_adoption_file_gives_the_dates(run, named, kind):
    frame = pd.DataFrame(
        {"name": list(DATES), "start": pd.to_datetime([f"{t}-06-30" for t in DATES.values()])}
    )
    if kind == "xlsx":
        pytest.importorskip("openpyxl")
        with Path("dates").open("wb") as stream:
            frame.to_excel(stream, index=False, header=False, engine="openpyxl")
    elif kind == "dta":
        frame.to_stata("dates", write_index=False, convert_dates={"start": "td"}, version=118)
    else:
        Path("dates").write_text(FILES[kind], encoding="utf-8")
    column = named.assign(g=named.u.map(DATES))
    assert facts(run(FIT))["att"] == att(column, adoption="g")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Cote d'Ivoire,2009\nNA,2009\n", "Côte d'Ivoire"),
        ("NA,2009\nNA,2008\n", "'NA' has two dates"),
        ("country,year\n", "no row names a unit and a date"),
        ("NA\n005\n", "no column could hold the dates"),
        ("u,passed,in force\nNA,2008,2009\n", "several columns could hold the dates"),
        ("Korea, Rep.,2007\nNA,2009\n", "quote a name with a comma"),
        ("NA,soon\n", "'soon'"),
    ],
)
def test_a_wrong_adoption_file_is_refused(run, named, content, message):
    Path("dates").write_text(content, encoding="utf-8")
    done = run(FIT, "--exclude", "EU27")
    assert done.code == 1
    assert message in done.err.splitlines()[-1]


def test_an_adoption_file_follows_statas_weeks(run, table):
    table["t"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(7 * (table.t - 2000), "D")
    table.to_stata("panel.csv", convert_dates={"t": "tw"})
    Path("dates").write_text("001,2021-02-19\n002,2021-02-25\n003,2021w8\n")
    design = facts(run(FIT))["design"]
    assert design["first_adoption"] == design["last_adoption"] == "2021w08"


def test_an_output_may_not_replace_the_adoption_file(run, table):
    Path("att.csv").write_text("001,2007\n")
    assert run(f"{BASE} --adoption-file att.csv --out .").failed("has the name of an output")


@pytest.mark.parametrize(
    "names", [["EU27", "eu28", "Korea, Rep."], ["EU*", "Korea, Rep."], ["EU27,EU28", "Kor*"]]
)
def test_excluded_units_are_left_out_and_named(run, named, names):
    gone = named.u.isin(["EU27", "EU28", "Korea, Rep."])
    named.assign(y=named.y.astype(object).mask(gone, "n.p.")).to_csv("panel.csv", index=False)
    Path("dates").write_text(FILES["header"], encoding="utf-8")
    done = run(FIT, "--exclude", *names)
    assert facts(done)["att"] == att(named[~gone].assign(g=named.u.map(DATES)), adoption="g")
    assert "excluded: 'EU27', 'EU28', 'Korea, Rep.'" in done.err


def test_a_misspelt_choice_of_rows_is_refused(run, named):
    fit = f"{BASE} --treatment d"
    assert run(fit, "--exclude", "Korea, Rep").failed("Did you mean 'Korea, Rep.'?")
    assert run(fit, "--where", "g=207").failed("Did you mean '2007'?")
    assert run(fit, "--where", "g").failed("COLUMN=VALUE", code=2)


def test_absent_rows_as_zeros(run, table):
    table["y"] = np.maximum(table.y - table.y.quantile(0.1), 0)
    want = att(table, adoption="g")
    sold = table[table.y > 0]
    sold.to_csv("panel.csv", index=False)
    assert "--absent zero" in run(f"{BASE} --adoption g").err
    assert facts(run(f"{BASE} --adoption g --absent zero"))["att"] == want
    sold.pivot(index=["u", "g"], columns="t", values="y").to_csv("panel.csv")
    done = run(f"{BASE} --adoption g --absent zero --wide")
    assert facts(done)["att"] == want
    assert f"read as 0: {len(table) - len(sold)} of 480" in done.err


@pytest.mark.parametrize("unit", [[], ["--unit", ""], ["--unit", "Unnamed: 0"]])
def test_a_first_column_without_a_name_holds_the_units(run, table, unit):
    table.pivot(index="u", columns="t", values="y").rename_axis(None).to_csv("wide.csv")
    table[["u", "g"]].to_csv("dates", index=False)
    fit = "fit wide.csv --wide --adoption-file dates --rank 1 --json"
    assert facts(run(fit, *unit))["att"] == att(table, adoption="g")


def test_a_first_column_without_a_name_is_offered(run, table):
    Path("wide.csv").write_text(",g,2001,2002\na,,1,2\n")
    assert run("fit wide.csv --wide --adoption g --unit state").failed("pass --unit ''")
    assert run("fit panel.csv --wide --adoption g").failed("name the column of units with --unit")
