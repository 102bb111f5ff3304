"""Periods that Stata, SPSS, SAS and R store as numbers."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from panelgpu._files.request import Columns
from panelgpu._tables.panel import Layout, read_panel

COLUMNS = Columns(outcome="y", unit="u", time="t", adoption="g")


def days(text):
    return (datetime.date.fromisoformat(text) - datetime.date(1960, 1, 1)).days


def panel(times, start, never=np.nan):
    units = np.repeat(["a", "b", "c"], len(times))
    adoption = np.where(units == "a", start, never).astype(float)
    return pd.DataFrame({"u": units, "t": np.tile(times, 3).astype(float), "y": 1.0, "g": adoption})


def first_treated(table, **options):
    laid_out = read_panel(table, Layout("y", "u", "t", adoption="g", **options))
    assert laid_out.treated_rows.tolist() == [0]
    return str(laid_out.periods[laid_out.adoption[0]])


def stata(frame, path, **formats):
    pytest.importorskip("pyreadstat").write_dta(frame, path / "p.dta", variable_format=formats)
    return path / "p.dta"


@pytest.mark.parametrize(
    ("time", "first", "adoption", "start", "expected"),
    [
        ("%tm", 760, "%td", days("2023-10-03"), "2023-10"),
        ("%-tmMon_CCYY", 760, "%tdDD/NN/CCYY", days("2023-10-31"), "2023-10"),
        ("%tm", 760, "%tc", days("2023-10-31") * 86.4e6 + 8e7, "2023-10"),
        ("%tm", 760, "%tm", 765, "2023-10"),
        ("%tm", 760, "%9.0g", 765, "2023-10"),
        ("%9.0g", 760, "%tm", 765, "2023-10"),
        ("%tm", 760, "%tq", 255, "2023-10"),
        ("%tm", 760, "%ty", 2024, "2024-01"),
        ("%tq", 250, "%td", days("2023-11-20"), "2023Q4"),
        ("%tq", 250, "%tm", 766, "2023Q4"),
        ("%th", 122, "%td", days("2023-11-20"), "2023H2"),
        ("%ty", 2018, "%td", days("2023-11-20"), "2023.0"),
        ("%9.0g", 2018, "%tm", 766, "2023.0"),
        # Stata's week 2 of 2021 is 8 to 14 January; the ISO week is 11 to 17 January.
        ("%tw", 3168, "%td", days("2021-01-08"), "2021w02"),
        ("%tw", 3168, "%td", days("2021-01-14"), "2021w02"),
        ("%tw", 3168, "%td", days("2020-12-31"), "2020w52"),
        ("%tw", 3168, "%tw", 3173, "2021w02"),
        ("%tw", 3168, "%tm", 733, "2021w05"),
        ("%td", days("2021-01-03"), "%tw", 3173, "2021-01-08 00:00:00"),
    ],
)
@pytest.mark.parametrize("never", [np.nan, 0])
def test_a_stata_date_falls_in_the_period_that_holds_it(
    read, tmp_path, time, first, adoption, start, expected, never
):
    path = stata(panel(first + np.arange(10), start, never), tmp_path, t=time, g=adoption)
    assert first_treated(read(path, COLUMNS)) == expected


def test_a_code_for_never_is_no_stata_month(read, tmp_path):
    path = stata(panel(760 + np.arange(10), 765, never=-1), tmp_path, t="%tm", g="%tm")
    assert first_treated(read(path, replace(COLUMNS, never="-1")), never="-1") == "2023-10"


def test_counts_stay_where_zero_could_be_a_period(read, tmp_path):
    path = stata(panel(np.arange(-3, 7), 0), tmp_path, t="%tm", g="%tm")
    assert first_treated(read(path, COLUMNS), never="inf") == "0.0"


@pytest.mark.parametrize(
    ("first", "form", "start", "expected"),
    [(760, "%tm", 762, "762"), (2021, "%td", days("2023-05-05"), "2023")],
)
def test_adoption_in_a_wide_stata_file(read, tmp_path, first, form, start, expected):
    wide = pd.DataFrame(
        {"u": list("abc"), "g": [start, np.nan, np.nan]} | {f"y{first + t}": 1.0 for t in range(4)}
    )
    assert (
        first_treated(read(stata(wide, tmp_path, g=form), replace(COLUMNS, wide=True))) == expected
    )


@pytest.mark.parametrize(
    ("kind", "time", "adoption", "step", "expected"),
    [
        ("sav", "MOYR8", "ADATE10", "MS", "2023-05"),
        ("sav", "QYR8", "DATE11", "QS", "2023Q2"),
        ("xport", "MONYY7.", "DATE9.", "MS", "2023-05"),
        ("xport", "YYQ6.", "YYMMDD10.", "QS", "2023Q2"),
        ("xport", "YEAR4.", "MMDDYYS8.", "YS", "2023"),
    ],
)
def test_spss_and_sas_periods(read, tmp_path, kind, time, adoption, step, expected):
    counts = [days(str(day.date())) for day in pd.date_range("2022-01-01", periods=20, freq=step)]
    frame = panel(counts, days("2023-05-20"))
    if kind == "sav":
        frame[["t", "g"]] = (frame[["t", "g"]] - days("1582-10-14")) * 86_400
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
    write(frame, tmp_path / "p", variable_format={"t": time, "g": adoption})
    assert first_treated(read(tmp_path / "p", COLUMNS)) == expected


def r_vector(values, **attributes):
    """A vector in R's text serialisation: a flag for its type, its length, and its values."""
    if isinstance(values[0], str):
        kind, body = 16, [f"262153\n{len(text)}\n{text}" for text in values]
    elif isinstance(values[0], tuple):
        kind, body = 19, [text for (text,) in values]
    else:
        kind = 14 if isinstance(values[0], float) else 13
        body = ["NA" if x is None or x != x else repr(x) for x in values]
    pairs = [f"1026\n1\n262153\n{len(k)}\n{k}\n{v}" for k, v in attributes.items()]
    flags = kind + 512 * bool(attributes) + 256 * ("class" in attributes)
    return "\n".join([str(flags), str(len(values)), *body, *pairs, *["254"] * bool(pairs)])


def classed(values, *classes, **attributes):
    return r_vector(values, **attributes, **{"class": r_vector(classes)})


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (classed([19448.0, 19478.0], "Date"), ["2023-04-01 00:00:00", "2023-05-01 00:00:00"]),
        (classed([19448, 19478], "IDate", "Date"), ["2023-04-01 00:00:00", "2023-05-01 00:00:00"]),
        (classed([2023.25, 2023 + 4 / 12], "yearmon"), ["2023-04", "2023-05"]),
        (classed([2023.25, 2023.5], "yearqtr"), ["2023Q2", "2023Q3"]),
        (classed([19448.0, 19478.0], "yearmonth", "vctrs_vctr"), ["2023-04", "2023-05"]),
        (classed([5e-324, 1e-323], "integer64"), ["1", "2"]),
        (
            classed(
                [1680300000.0, 1680386400.0], "POSIXct", "POSIXt", tzone=r_vector(["Europe/Rome"])
            ),
            ["2023-04-01 00:00:00+02:00", "2023-04-02 00:00:00+02:00"],
        ),
    ],
    ids=["Date", "IDate", "yearmon", "yearqtr", "yearmonth", "integer64", "POSIXct"],
)
def test_the_classes_of_a_tibble(read, time, expected):
    pytest.importorskip("rdata")
    labels = r_vector([1.0, 2.0], names=r_vector(["Ohio", "Utah"]))
    columns = {
        "u": classed([1.0, 2.0], "haven_labelled", "vctrs_vctr", "double", labels=labels),
        "t": time,
        "y": r_vector([3, None]),
        "g": classed([19450.0, np.nan], "Date"),
        "x": classed([None, 2], "factor", levels=r_vector(["a", "b"])),
        "unused": r_vector([(r_vector([1, 2]),), (r_vector(["z"]),)]),
    }
    frame = classed(
        [(text,) for text in columns.values()],
        *("tbl_df", "tbl", "data.frame"),
        **{"names": r_vector(list(columns)), "row.names": r_vector([None, -2])},
    )
    table = read(f"A\n2\n262913\n131840\n{frame}\n", replace(COLUMNS, covariates=("x",)))
    assert list(map(str, table["t"])) == expected
    assert table["u"].tolist() == ["Ohio", "Utah"]
    assert table["g"].tolist() == [pd.Timestamp("2023-04-03"), pd.NaT]
    assert table["x"].isna().tolist() == [True, False]
    np.testing.assert_array_equal(table["y"], [3, np.nan])
