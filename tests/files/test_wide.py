from dataclasses import replace

import numpy as np
import pytest

from panelgpu._errors import PanelError
from panelgpu._files.request import Columns, FileWarning

WIDE = Columns(outcome="y", unit="u", time="t", adoption="g", wide=True)
ROWS = "a,,1,2\nb,2002,3,4\n"


def cells(frame, *names):
    return sorted(frame[["u", "t", *names]].itertuples(index=False, name=None))


@pytest.mark.parametrize(
    "periods", ["2001,2002", "y2001,y2002", "X2001,X2002", "2001 [YR2001],2002 [YR2002]"]
)
def test_periods_come_from_the_header(read, periods):
    frame = read(f"u,g,{periods}\n{ROWS}", WIDE)
    assert cells(frame, "y") == [
        ("a", "2001", 1),
        ("a", "2002", 2),
        ("b", "2001", 3),
        ("b", "2002", 4),
    ]
    assert frame["g"].notna().tolist() == (frame["u"] == "b").tolist()


@pytest.mark.parametrize("periods", ["Q1 2019,Q2 2019", "Mar 2019,Apr 2019", "2019-03,2019-04"])
def test_dates_in_the_header_stay_whole(read, periods):
    assert read(f"u,g,{periods}\n{ROWS}", WIDE)["t"].unique().tolist() == periods.split(",")


def test_other_roles_may_vary_over_time_or_not(read):
    columns = replace(WIDE, adoption=None, treatment="d", covariates=("x",), weights="w")
    frame = read("u,w,y_1,y_2,d_2,d_1,x_1,x_2\na,9,1,2,1,0,5,6\n", columns)
    assert cells(frame, "y", "d", "x", "w") == [("a", "1", 1, "0", 5, 9), ("a", "2", 2, "1", 6, 9)]


def test_adoption_may_name_a_column(read):
    assert read("u,g,y1,y2\na,y2,1,2\n", WIDE)["g"].tolist() == ["2", "2"]


def test_columns_that_are_left_out_are_named(read):
    with pytest.warns(FileWarning, match="'iso3', 'Total'"):
        assert len(read("u,g,iso3,2001,2002,Total\na,,ABC,1,2,3\n", WIDE)) == 2


def test_a_row_of_sums_is_not_a_control(read):
    with pytest.warns(FileWarning, match="sum of the other rows: line 4"):
        assert set(read(f"u,g,2001,2002\n{ROWS}Total,,4,6\n", WIDE)["u"]) == {"a", "b"}
    with pytest.warns(FileWarning, match="counts as a unit"):
        assert "Total" in set(read(f"u,g,2001,2002\n{ROWS}Total,,1,1\n", WIDE)["u"])


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("u,g,a1,a2,b1,b2\nx,,1,2,3,4\n", WIDE, "Choose one with --outcome"),
        ("u,g,t,y\nx,,1,2\n", WIDE, "needs a column for each period"),
        ("u,g,y1,y_1\nx,,1,2\n", WIDE, "same period"),
        ("u,g,1,2\nx,,1,two\n", WIDE, "line 2, column '2': 'two'"),
        ("u,d,1,2\nx,1,1,2\n", replace(WIDE, adoption=None, treatment="d"), "pass --adoption"),
        ("u,g,x1,y1,y2\nx,,1,2,3\n", replace(WIDE, covariates=("x",)), "'x' has no column .* 2"),
    ],
)
def test_an_unclear_wide_file_is_refused(read, content, columns, message):
    with pytest.raises(PanelError, match=message):
        read(content, columns)


@pytest.mark.parametrize("separator", [",", ";"])
def test_many_periods_are_read_as_few_are(read, separator):
    values = np.arange(600).reshape(2, 300) / 4
    rows = [["u", "g", *map(str, range(300))], ["NA", "", *values[0]], ["007", "9", *values[1]]]
    rows[1][2:5], values[0, :3] = ["..", "-99", "0.5 p"], [np.nan, np.nan, 0.5]
    text = "\n".join(separator.join(map(str, row)) for row in rows)
    if separator == ";":
        text = text.replace("..", ":").replace(".", ",")
    with pytest.warns(FileWarning, match=r"1 with 'p' \(provisional\)"):
        frame = read(text, WIDE, missing=("-99",))
    assert frame["u"][:2].tolist() == ["NA", "007"]
    np.testing.assert_array_equal(frame["y"], values.T.ravel())


@pytest.mark.parametrize("cell", ["1.2 m", "1.2 bn", "12 kg", "12p"])
def test_a_measure_is_no_flag(read, cell):
    with pytest.raises(PanelError, match="is not a number"):
        read(f"u,g,1,2\na,,1,{cell}\n", WIDE)


def test_eurostats_joined_column_also_goes_by_its_whole_name(read):
    whole = "unit,geo\\time"
    text = f"{whole}\tg\t2019M02 \t2019M01 \nPC,AT\t\t1.234 \t7 \n"
    with pytest.warns(FileWarning, match="not taken for periods"):
        assert read(text, replace(WIDE, unit=whole), decimal=".")[whole][0] == "PC,AT"
    with pytest.warns(FileWarning, match="not taken for periods"):
        frame = read(text, replace(WIDE, unit="geo"))
    assert frame[["geo", "t", "y"]].to_numpy().tolist() == [
        ["AT", "2019M02", 1.234],
        ["AT", "2019M01", 7],
    ]
