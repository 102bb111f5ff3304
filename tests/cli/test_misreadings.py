"""Files and folders whose plain reading would be wrong."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FLAGS = "--outcome y --unit u --time t --rank 1 --json"
MONTHS = pd.period_range("2019-01", periods=12, freq="M").strftime("%b %Y").to_numpy()


def att(run):
    assert run.code == 0, run.err
    return pytest.approx(json.loads(run.out)["att"])


@pytest.fixture
def right(run, table):
    return json.loads(run(f"fit panel.csv {FLAGS} --treatment d").out)["att"]


def encode(frame, name):
    """As Stata does: codes from 1, in the order of the alphabet."""
    codes, texts = pd.factorize(frame[name].map(str, "ignore"), sort=True)
    frame[name] = np.where(codes < 0, np.nan, codes + 1)
    return dict(enumerate(texts, 1))


@pytest.mark.parametrize("encoded", ["t g", "g", "t", "y", "months", "months g", "counts"])
def test_encoded_columns_are_read_by_their_labels(run, table, right, encoded):
    table = table.assign(g=table.g.where(table.g > 0).astype("Int64").astype(object))
    if encoded.startswith("months"):
        table["t"] = MONTHS[table.t - 2000]
        table["g"] = table.g.map(lambda year: MONTHS[year - 2000], "ignore")
    names = encoded.replace("months", "t").replace("counts", "t").split()
    labels = {name: encode(table, name) for name in names}
    if encoded in ("months", "counts"):  # made from the codes of time, without their labels
        table["g"] = table.u.map(table[table.d == 1].groupby("u").t.first())
    table["g"] = pd.to_numeric(table.g).astype(float)
    table.to_stata("panel.dta", write_index=False, value_labels=labels)
    done = run(f"fit panel.dta {FLAGS} --adoption g")
    assert att(done) == right
    assert ("value labels" in done.err) == (encoded != "counts")


def test_a_formula_with_no_stored_value_is_refused(run, table, right):
    pytest.importorskip("openpyxl")
    table["g"] = table.g.where(table.g > 0).astype(object)
    table.to_excel("blanks.xlsx", index=False)
    assert att(run(f"fit blanks.xlsx {FLAGS} --adoption g")) == right
    table.loc[3, "g"] = "=2000+7"
    table.to_excel("formula.xlsx", index=False)
    assert run(f"fit formula.xlsx {FLAGS} --adoption g").failed("cell E5 holds a formula")


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}])
def test_a_column_for_each_unit(run, table, right, form):
    table.pivot(index="t", columns="u", values="y").to_csv("wide.csv", **form)
    table[table.g > 0][["u", "g"]].drop_duplicates().to_csv("dates.csv", index=False)
    command = "fit wide.csv --wide --time t --rank 1 --json"
    assert att(run(f"{command} --adoption-file dates.csv")) == right
    assert run(f"{command} --treatment d").failed("--adoption-file")


def test_a_carriage_return_in_a_name_is_quoted(run, table):
    pytest.importorskip("pyarrow")
    name = table[table.d == 1].u.iloc[0]
    table.replace({"u": {name: 'a\r=1+"1"'}}).to_parquet("in.parquet")
    assert run(f"fit in.parquet {FLAGS} --treatment d --out out --no-plots").code == 0
    with Path("out/att_by_unit.csv").open(newline="") as stream:
        rows = list(csv.reader(stream))
    assert (len(rows), rows[-1][0]) == (13, 'a\r=1+"1"')
    assert Path("out/att_by_unit.csv").read_bytes().count(b"\r") == 1


def test_an_edit_of_the_same_size_is_kept(run, table):
    command = f"fit panel.csv {FLAGS} --treatment d --out out --no-plots"
    run(command)
    edited = Path("out/att.csv").read_text().replace("estimate", "Estimate")
    Path("out/att.csv").write_text(edited)
    run(command)
    assert [path.read_text() for path in Path("out").glob("*.bak*")] == [edited]
