"""The formats with typed columns, and xlsx."""

import datetime
import decimal
import gzip
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from panelgpu._errors import PanelError
from panelgpu._files.request import Columns, FileWarning

library = pytest.importorskip


def write_arrow_stream(frame, path):
    table = library("pyarrow").Table.from_pandas(frame)
    with library("pyarrow").ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table, max_chunksize=3)


def write_r(path, content):
    rdata = library("rdata")

    def plain(frame):
        """rdata does not write pandas' own type for text."""
        if not isinstance(frame, pd.DataFrame):
            return frame
        frame = frame.astype(dict.fromkeys(frame.select_dtypes("string"), object))
        return frame.set_axis(frame.index.astype(object)) if frame.index.dtype == "str" else frame

    if isinstance(content, dict):
        rdata.write_rda(path, {name: plain(value) for name, value in content.items()})
    else:
        rdata.write_rds(path, plain(content))


ADOPTION = Columns(outcome="y", unit="u", time="t", adoption="g")
WRITERS = {
    "parquet": ("pyarrow", lambda frame, path: frame.to_parquet(path)),
    "feather": ("pyarrow", lambda frame, path: frame.to_feather(path)),
    "arrows": ("pyarrow", write_arrow_stream),
    "rds": ("rdata", lambda frame, path: write_r(path, frame)),
    "rda": ("rdata", lambda frame, path: write_r(path, {"panel": frame, "n": np.arange(3.0)})),
    "sav": ("pyreadstat", lambda frame, path: library("pyreadstat").write_sav(frame, path)),
    "zsav": (
        "pyreadstat",
        lambda frame, path: library("pyreadstat").write_sav(frame, path, compress=True),
    ),
    "xpt": ("pyreadstat", lambda frame, path: library("pyreadstat").write_xport(frame, path)),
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
    name, write = WRITERS[ending]
    library(name)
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
def test_any_format_may_be_compressed(read, frame, tmp_path, ending):
    table = read(gzip.compress(save(frame, tmp_path, ending).read_bytes()))
    np.testing.assert_array_equal(table["y"], frame["y"])


@pytest.mark.parametrize("ending", WRITERS)
def test_numeric_unit_names_become_text(read, frame, tmp_path, ending):
    frame["u"] = [1001.0, 1001.0, 7.0, 7.0]
    assert read(save(frame, tmp_path, ending))["u"].tolist() == ["1001", "1001", "7", "7"]


@pytest.mark.parametrize("ending", WRITERS)
def test_a_cut_off_file_is_refused(read, frame, tmp_path, ending):
    content = save(pd.concat([frame] * 200, ignore_index=True), tmp_path, ending).read_bytes()
    with pytest.raises(PanelError, match="cut off"):
        read(content[: len(content) * 3 // 4 + 1])


@pytest.mark.parametrize("ending", WRITERS)
def test_text_among_the_numbers_is_named(read, frame, tmp_path, ending):
    frame["y"] = ["1", "2", "three", "4"]
    with pytest.raises(
        PanelError, match=f"row {6 if ending == 'xlsx' else 3}, column 'y': 'three'"
    ):
        read(save(frame, tmp_path, ending))


@pytest.mark.parametrize(
    ("ending", "module", "extra"),
    [
        ("xlsx", "openpyxl", "excel"),
        ("rds", "rdata", "stats"),
        ("sav", "pyreadstat", "stats"),
    ],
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


COVARIATE = Columns(outcome="y", unit="u", time="t", treatment="d", covariates=("x",))


@pytest.mark.parametrize("ending", ["parquet", "feather", "arrows", "dta", "rds"])
@pytest.mark.parametrize("levels", [["1", "2", "10"], ["NA", "EU", "Asia"], [1, 2, 10]])
def test_a_categorical_covariate_stays_one(read, frame, tmp_path, ending, levels):
    if levels[0] == 1 and ending in ("dta", "rds"):
        levels = ["low", "mid", "high"]  # their labels are always text
    frame["x"] = pd.Categorical([*levels, None])
    column = read(save(frame, tmp_path, ending), COVARIATE)["x"]
    assert column.dtype == "category"
    assert column[:3].tolist() == levels
    assert column.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("ending", ["dta", "sav"])
@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({1: "low", 2: "mid", 99: "high"}, ["low", "mid", "high", "low"]),
        ({1: "other", 2: "other", 99: "high"}, ["1", "2", "99", "1"]),
        ({99: "99 or older"}, [1, 2, 99, 1]),
    ],
)
def test_value_labels_make_categories_if_every_value_has_one(
    read, frame, tmp_path, ending, labels, expected
):
    frame, path = frame.assign(x=[1, 2, 99, 1], u=[1, 1, 2, 2]), tmp_path / "panel"
    labels = {"x": labels, "u": {1: "Ohio"}}
    if ending == "dta":
        frame.to_stata(path, value_labels=labels)
    else:
        library("pyreadstat").write_sav(frame, path, variable_value_labels=labels)
    table = read(path, COVARIATE)
    assert table["x"].tolist() == expected
    assert (table["x"].dtype == "category") == isinstance(expected[0], str)
    assert table["u"].tolist() == ["Ohio", "Ohio", "2", "2"]


def test_a_parquet_dictionary_of_numbers_is_a_category(read, frame, tmp_path):
    arrow = library("pyarrow")
    table = arrow.table(
        frame.to_dict("list") | {"x": arrow.array([1, 2, 10, 1]).dictionary_encode()}
    )
    library("pyarrow.parquet").write_table(table, tmp_path / "panel")
    assert read(tmp_path / "panel", COVARIATE)["x"].cat.categories.tolist() == [1, 2, 10]


def test_words_are_categories_but_a_slip_among_numbers_is_not(read):
    def column(*cells):
        rows = [f"a,{t},1,0,{cell}" for t, cell in enumerate(cells)]
        return read("\n".join(["u,t,y,d,x", *rows]), COVARIATE)["x"]

    assert column("north", " south", "north ", "7").tolist() == ["north", "south", "north", "7"]
    assert column("yes", "no", "no").tolist() == [1, 0, 0]
    assert column("$1", "$2", "$3").tolist() == [1, 2, 3]
    with pytest.warns(FileWarning, match="'NA' counts as missing"):
        assert column("EU", "NA", "").isna().tolist() == [False, True, True]
    with pytest.raises(PanelError, match=r"line 4, column 'x': '3\.o'"):
        column("1.5", "2.5", "3.o")


def test_a_wide_file_may_have_text_covariates(read):
    columns = replace(ADOPTION, wide=True, covariates=("x", "z"))
    table = read("u,g,z,y1,y2,x1,x2\na,,n,1,2,sun,rain\nb,2,s,3,4,sun,\n", columns)
    assert table["x"].dtype.name == table["z"].dtype.name == "category"
    assert table["x"][:3].tolist() == ["sun", "sun", "rain"]
    assert table["z"].tolist() == ["n", "s", "n", "s"]


def test_a_parquet_folder_may_have_any_name(read, frame, tmp_path):
    library("pyarrow")
    frame.assign(x=[5, 7, 5, 7]).to_parquet(tmp_path / "export", partition_cols=["t", "x"])
    (tmp_path / "export" / "_SUCCESS").touch()
    table = read(tmp_path / "export", COVARIATE)
    assert table[["t", "x"]].to_numpy().tolist() == [[1, 5], [1, 5], [2, 7], [2, 7]]
    assert table["x"].dtype == float
    (tmp_path / "export" / "_delta_log").mkdir()
    with pytest.raises(PanelError, match="Delta Lake"):
        read(tmp_path / "export")


@pytest.mark.parametrize("ending", ["parquet", "feather", "rds"])
def test_row_names_are_a_first_column_without_a_name(read, tmp_path, ending):
    wide = pd.DataFrame({"2001": [1.0, 2], "2002": [3.0, 4]}, index=["a", "b"])
    table = read(save(wide, tmp_path, ending), Columns("y", "Unnamed: 0", "t", wide=True))
    assert table.to_numpy().tolist() == [
        ["a", "2001", 1],
        ["b", "2001", 2],
        ["a", "2002", 3],
        ["b", "2002", 4],
    ]


def test_of_two_fitting_data_frames_one_is_chosen_by_name(read, frame, tmp_path):
    write_r(
        path := tmp_path / "p.rda", {"old": frame, "new": frame.assign(y=9.0), "x": frame[["u"]]}
    )
    with pytest.raises(PanelError, match=r"'old', 'new' all have.*--sheet"):
        read(path)
    assert read(path, sheet="new")["y"].tolist() == [9] * 4


def test_spss_values_declared_missing_are_missing(read, frame, tmp_path):
    path = tmp_path / "p.sav"
    library("pyreadstat").write_sav(frame.assign(y=[1, -9, 3, 4]), path, missing_ranges={"y": [-9]})
    np.testing.assert_array_equal(read(path)["y"], [1, np.nan, 3, 4])


def test_spss_portable_and_sas_data_sets(read, frame, tmp_path):
    for kind in ("por", "sas7bdat"):
        if write := getattr(library("pyreadstat"), f"write_{kind}", None):
            write(frame, path := tmp_path / kind)
            np.testing.assert_allclose(read(path)["y"], frame["y"])
