"""Parquet, Stata and xlsx."""

import datetime
import decimal
import sys

import numpy as np
import pandas as pd
import pytest

from panelgpu._errors import PanelError
from panelgpu._files.request import Columns

ADOPTION = Columns(outcome="y", unit="u", time="t", adoption="g")
WRITERS = {
    "parquet": ("pyarrow", lambda frame, path: frame.to_parquet(path)),
    "dta": ("pandas", lambda frame, path: frame.to_stata(path, write_index=False)),
    "new.dta": ("pandas", lambda frame, path: frame.to_stata(path, version=118)),
    "xlsx": ("openpyxl", lambda frame, path: frame.to_excel(path, index=False, startrow=2)),
}


@pytest.fixture
def frame():
    return pd.DataFrame(
        {"u": ["NA", "NA", "007", "007"], "t": [1, 2] * 2, "y": [1.234, np.nan, 3, 4], "d": 0}
    )


def save(frame, folder, ending):
    library, write = WRITERS[ending]
    pytest.importorskip(library)
    write(frame, path := folder / f"panel.{ending}")
    return path


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("ending", WRITERS)
def test_the_format_is_told_from_the_content(read, frame, tmp_path, ending):
    table = read(save(frame, tmp_path, ending).read_bytes())
    assert table["u"].tolist() == frame["u"].tolist()
    assert table["t"].astype(int).tolist() == [1, 2, 1, 2]
    np.testing.assert_array_equal(table["y"], frame["y"])


@pytest.mark.parametrize("ending", WRITERS)
def test_numeric_unit_names_become_text(read, frame, tmp_path, ending):
    frame["u"] = [1001.0, 1001.0, 7.0, 7.0]
    assert read(save(frame, tmp_path, ending))["u"].tolist() == ["1001", "1001", "7", "7"]


@pytest.mark.parametrize("ending", WRITERS)
def test_a_cut_off_file_is_refused(read, frame, tmp_path, ending):
    content = save(pd.concat([frame] * 200, ignore_index=True), tmp_path, ending).read_bytes()
    with pytest.raises(PanelError, match="cut off"):
        read(content[: len(content) * 3 // 4])


@pytest.mark.parametrize("ending", WRITERS)
def test_text_among_the_numbers_is_named(read, frame, tmp_path, ending):
    frame["y"] = ["1", "2", "three", "4"]
    with pytest.raises(
        PanelError, match=f"row {6 if ending == 'xlsx' else 3}, column 'y': 'three'"
    ):
        read(save(frame, tmp_path, ending))


@pytest.mark.parametrize(
    ("ending", "module", "extra"),
    [("parquet", "pyarrow.parquet", "parquet"), ("xlsx", "openpyxl", "excel")],
)
def test_a_missing_library_names_its_extra(
    read, frame, tmp_path, monkeypatch, ending, module, extra
):
    path = save(frame, tmp_path, ending)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(PanelError, match=rf"\.\[{extra}\]"):
        read(path)


def test_parquet_keeps_an_index_periods_and_decimals(read, frame, tmp_path):
    frame["t"] = pd.PeriodIndex(["2019Q1", "2019Q2"] * 2, freq="Q")
    frame["y"] = [decimal.Decimal("1.234"), None, decimal.Decimal(3), decimal.Decimal(4)]
    table = read(save(frame.set_index(["u", "t"]), tmp_path, "parquet"))
    assert table["t"].tolist() == frame["t"].tolist()
    np.testing.assert_array_equal(table["y"], [1.234, np.nan, 3, 4])


def test_stata_labels_name_units_but_do_not_replace_codes(read, frame, tmp_path):
    frame = frame.assign(u=[1, 1, 2, 2], d=[0, 0, 0, 1])
    labels = {"u": {1: "Ohio", 2: "Utah"}, "d": {0: "Control", 1: "Policy"}}
    frame.to_stata(tmp_path / "p.dta", value_labels=labels)
    table = read(tmp_path / "p.dta")
    assert table["u"].tolist() == ["Ohio", "Ohio", "Utah", "Utah"]
    assert table["d"].tolist() == [0, 0, 0, 1]


def test_stata_adoption_follows_the_format_of_time(read, frame, tmp_path):
    frame["t"] = pd.to_datetime(["2019-01-01", "2019-04-01"] * 2)
    frame["g"] = [0, 0, 237, 237]  # 2019Q2, in quarters from 1960
    frame.to_stata(tmp_path / "p.dta", convert_dates={"t": "tq"})
    table = read(tmp_path / "p.dta", ADOPTION)
    assert table["t"].tolist() == frame["t"].tolist()
    assert table["g"].tolist() == [pd.NaT, pd.NaT, frame["t"][1], frame["t"][1]]


def test_stata_years_stay_numbers(read, frame, tmp_path):
    frame = frame.assign(t=pd.to_datetime(["2019", "2020"] * 2), g=[0, 0, 2020, 2020])
    frame.to_stata(tmp_path / "p.dta", convert_dates={"t": "ty"})
    assert read(tmp_path / "p.dta", ADOPTION)["t"].tolist() == [2019, 2020] * 2


def test_the_sheet_with_the_columns_is_found(read, tmp_path):
    path = tmp_path / "book.xlsx"
    rows = [list("utyd"), [7, datetime.datetime(2019, 3, 1), "1,5", True], [], ["b", "x", 1.234, 0]]
    book = workbook(path, notes=[["About this file"]], data=rows)
    book["data"]["A2"].number_format = "000"
    book.save(path)
    assert read(path).to_dict("list") == {
        "u": ["007", "b"],
        "t": ["2019-03-01", "x"],
        "d": ["True", "0"],
        "y": [1.5, 1.234],
    }


def test_two_fitting_sheets_need_a_choice(read, tmp_path):
    path = tmp_path / "book.xlsx"
    workbook(path, old=[list("utyd"), ["a", 1, 1, 0]], new=[list("utyd"), ["a", 1, 2, 0]])
    with pytest.raises(PanelError, match=r"'old', 'new'.*--sheet"):
        read(path)
    with pytest.raises(PanelError, match="no sheet 'newer'"):
        read(path, sheet="newer")
    assert read(path, sheet="new")["y"].tolist() == [2]
