"""The file of treated cells."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from panelgpu._cli import csv_text
from panelgpu._report import frames

pytest.importorskip("pyarrow")

FIT = "fit panel.csv --outcome y --unit u --time t --treatment d --rank 1 --no-plots --out out"


@pytest.mark.parametrize(
    "times",
    [
        np.arange(2000, 2007),
        np.arange(7) / 2,
        pd.date_range("2020-01-01", periods=7),
        pd.date_range("2020-01-01", periods=7, freq="12h", tz="Europe/Rome"),
        pd.period_range("2020Q1", periods=7, freq="Q"),
    ],
)
@pytest.mark.parametrize("orjson", [False, True])
def test_arrow_writes_what_pandas_does(tmp_path, monkeypatch, times, orjson):
    if orjson:
        pytest.importorskip("orjson")
    monkeypatch.setattr(csv_text, "find_spec", lambda name: orjson)
    rng = np.random.default_rng(0)
    names = ["=1+1", 'a "b", c', "two\nlines", "-5", "é", None, "@x"]
    frame = pd.DataFrame(
        {
            "=u": names,
            "t": times,
            "observed": [1.0, -0.0, -3.0, np.nan, 0.5, np.inf, 123456789.0],
            "significant": rng.random(7) < 0.5,
            "p": [*rng.normal(size=6) * 10.0 ** np.array([-300, -7, -5, 0, 12, 30]), np.nan],
            "w": [1.0, -0.0, -3.0, np.nan, 0.5, np.nan, 123456789.0],
        }
    )
    monkeypatch.setattr(csv_text, "_ROWS_A_WRITE", 4)
    csv_text.write_csv([frame[:5], frame[5:]], tmp_path / "arrow")
    defused = frame.replace({"=1+1": "'=1+1", "@x": "'@x"}).rename(columns={"=u": "'=u"})
    defused.to_csv(tmp_path / "pandas", index=False)
    fast, plain = (pd.read_csv(tmp_path / name, dtype=str) for name in ("arrow", "pandas"))
    pd.testing.assert_frame_equal(fast.drop(columns="p"), plain.drop(columns="p"))
    np.testing.assert_array_equal([float(text) for text in fast["p"]], frame["p"])
    assert fast["'=u"].tolist()[::6] == ["'=1+1", "'@x"]


def test_parquet_replaces_the_cells_of_an_earlier_run(run, table):
    assert run(FIT).code == 0
    as_csv = pd.read_csv("out/cells.csv", dtype={"u": str, "t": str})
    assert run(f"{FIT} --cells parquet").code == 0
    assert [path.name for path in Path("out").glob("cells*")] == ["cells.parquet"]
    assert "cells.parquet" in json.loads(Path("out/.panelgpu.json").read_text())
    pd.testing.assert_frame_equal(pd.read_parquet("out/cells.parquet"), as_csv, check_dtype=False)
    assert run(FIT).code == 0
    assert [path.name for path in Path("out").glob("cells*")] == ["cells.csv"]


def test_an_input_called_cells_parquet_is_never_replaced(run, table):
    Path("out").mkdir()
    table.to_parquet("out/cells.parquet")
    fit = FIT.replace("panel.csv", "out/cells.parquet")
    assert run(fit).code == 0
    assert run(f"{fit} --cells parquet").failed("has the name of an output")
    assert len(pd.read_parquet("out/cells.parquet")) == len(table)


def test_large_tables_may_be_parquet_and_are_written_in_pieces(run, table, monkeypatch):
    names = ["att_by_unit", "cells", "control_weights", "pre_fit", "pre_fit_by_unit"]
    assert run(f"{FIT} --pre-fit").code == 0
    whole = {name: pd.read_csv(f"out/{name}.csv").iloc[:, 1:] for name in names}
    monkeypatch.setattr(frames, "_CHUNK_CELLS", 50)
    assert run(f"{FIT} --pre-fit --tables parquet").code == 0
    assert sorted(path.stem for path in Path("out").glob("*.parquet")) == names
    for name in names:
        assert not Path(f"out/{name}.csv").exists()
        found = pd.read_parquet(f"out/{name}.parquet").iloc[:, 1:]
        pd.testing.assert_frame_equal(found.astype(float), whole[name].astype(float))
