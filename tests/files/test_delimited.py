import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panelgpu._errors import PanelError
from panelgpu._files import delimited, numbers
from panelgpu._files.request import Columns, FileWarning

BODY = "NA,2001,1.5,0\nNA,2002,2.25,0\n007,2001,-3,0\n007,2002,4e2,1\n"
CLEAN = "u,t,y,d\n" + BODY
EXPECTED = {
    "u": ["NA", "NA", "007", "007"],
    "t": ["2001", "2002", "2001", "2002"],
    "d": ["0", "0", "0", "1"],
    "y": [1.5, 2.25, -3.0, 400.0],
}


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("panel.csv", content)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",", "  "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "titles": 'Sales, by unit, and "year\n\nSource:,us,,\n' + CLEAN,
    "group names above the header": "id,,values,\n" + CLEAN,
    "blank lines": CLEAN.replace("\n", "\n\n  \n"),
    "bare separators": CLEAN + ",,,\n,,,\n",
    "padding": CLEAN.replace(",", " , "),
    "quotes": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.split()),
    "separator after every line": CLEAN.replace("\n", ",\n"),
    "separator after the rows only": "u,t,y,d\n" + BODY.replace("\n", ",\n"),
    "separator after the header only": "u,t,y,d,\n" + BODY,
    "capitals": "U,T,Y,D\n" + BODY,
    "code fence": f"```csv\n{CLEAN}```\n",
    "comment": CLEAN.replace("\n007", "\n# checked\n007", 1),
    "NUL padding": CLEAN.replace("NA,", "NA\0\0,"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_table_however_it_is_saved(read, form):
    assert read(FORMS[form]).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        CLEAN + "Total,,400.75,1\n",
        CLEAN + "Total,8006,400.75,1\n,,,\n",
        CLEAN + "Source: a survey\n",
        CLEAN + "\nFigures are provisional\nand rounded\n",
        CLEAN + "Source: a survey,,,\n",
        "u,t,y,d\n,,kg,\n" + BODY,
    ],
)
def test_totals_and_notes_are_skipped_aloud(read, content):
    with pytest.warns(FileWarning, match="skipped"):
        assert read(content).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "x,2001,1.", "line 6 has 3 fields where the table has 4.*cut off"),
        (CLEAN + "Alaba", "line 6 has 1 field "),
        (CLEAN + "\0" * 50, "line 6 has 1 field "),
        (CLEAN.replace("2.25", "2,25"), "line 3 has 5 fields"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 5 fields"),
        (CLEAN.replace("2.25", "2,25").replace("-3,0", "-3"), "line 3 has 5 fields"),
        (CLEAN.replace("\n007", "\nNote: break\n007", 1), "line 4 has 1 field "),
        (CLEAN + 'x,2001,1,"0', "line 6 opens a quote"),
        (CLEAN.replace("NA,2002", '"NA,2002'), "line 3 opens a quote"),
        (CLEAN.replace("NA,", '"NA,'), "line 2 opens a quote"),
        (CLEAN.replace("NA,2002", ",2002"), "line 3 has no value in column 'u'"),
        (CLEAN + "x,NA,5,0\n", "line 6 has no value in column 't'"),
        ("title\n\n" + CLEAN.replace("-3", "about 3"), "line 6, column 'y': 'about 3'"),
        ('u,t,y,d\n"a\nb",1,1,0\n\nc,1,x,0\n', "line 5, column 'y'"),
        ("u,t,y,d\n\na,1,1,0\n \n\nc,1,x,0\n", "line 6, column 'y'"),
        ("u,t,y,d\nstray\n" + BODY, "line 2 has 1 field"),
        ("u,t,y,d,y\na,1,1,0,2\n", "more than one column named 'y'"),
        ("u,t,yy,d\n" + BODY, "no column 'y'.*Did you mean 'yy'"),
        ("Title\na;b;c\n1;2;3\n4;5;6\n", "no column 'u' among 'a', 'b', 'c'"),
        ("u,d,2001,2002,2003\na,0,1,2,3\n", "pass --wide"),
        ("u,t,y,d\n", "no rows"),
        ("", "is empty"),
        ("\n\n", "no table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut off"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), r"\.xls"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(PanelError, match=message):
        read(content)


def test_letter_case_tells_columns_apart_when_it_has_to(read):
    content = "u,t,Y,y,d\na,1,10,20,0\n"
    assert read(content)["y"].tolist() == [20]
    assert read(content, Columns("Y", "u", "t", "d"))["Y"].tolist() == [10]


def test_a_regular_file_is_not_read_record_by_record(read, monkeypatch):
    monkeypatch.setattr(delimited, "_by_record", None)
    monkeypatch.setattr(delimited, "_BLOCK", 7)
    frame = read('Title\r\nu,note,t,y,d\r\n"Lee, ""B""",x,1,NA,0\r\n\r\nb,"",1,2.5,1\r\n\r\n')
    assert frame["u"].tolist() == ['Lee, "B"', "b"]
    np.testing.assert_array_equal(frame["y"], [np.nan, 2.5])
    assert "note" not in frame


def test_blank_lines_and_blanks_before_quotes_are_regular(read, monkeypatch):
    monkeypatch.setattr(delimited, "_by_record", None)
    frame = read('t,u,y,d\n1, "Lee, ""B""",1.5,0\n \t\n "2",5" disk, "2",1\n3,6" disk,3,1\n')
    assert frame["u"].tolist() == ['Lee, "B"', '5" disk', '6" disk']
    assert frame["y"].tolist() == [1.5, 2, 3]


def test_the_numbers_of_an_irregular_file_are_not_kept_as_text(read, monkeypatch):
    monkeypatch.setattr(numbers, "_Texts", None)
    with pytest.warns(FileWarning, match="skipped") as caught:
        assert read(CLEAN + "Source: a survey\n").to_dict("list") == EXPECTED
    assert len(caught) == 1


def test_a_plain_column_does_not_settle_the_mark_of_a_file_that_shows_both(read):
    content = "u;t;d;y;x;z\na;1;0;1.2345;1,234;1,25\na;2;0;2.5;2,125;2,5\n"
    columns = Columns("y", "u", "t", "d", covariates=("x",))
    with pytest.warns(FileWarning, match="'1,234' was read as 1.234"):
        assert read(content, columns)["x"].tolist() == [1.234, 2.125]
    with pytest.raises(PanelError, match="does not show which"):
        read(content.replace(";", "\t"), columns)


def test_text_far_down_a_number_column_is_found(read):
    with pytest.raises(PanelError, match="line 300002, column 'y': 'oops'"):
        read("u,t,y,d\n" + "a,1,1.5,0\n" * 300_000 + "a,2,oops,0\n")


def test_a_line_keeps_its_number_when_rows_above_it_are_dropped(read):
    content = "u,t,y,d\n\na,1,1,0\n# checked\nb,1,?,0\n,,,\nc,1,2,0\nc,2,oops,0\n"
    for text in (content, content.replace("# checked", "")):
        with pytest.warns(FileWarning), pytest.raises(PanelError, match="line 8, column 'y'"):
            read(text, Columns("y", "u", "t", "d", exclude=("b",)))


def test_both_ways_of_storing_an_accent_are_one_unit(read):
    assert read("u,t,y,d\nZu\u0308rich,1,1,0\nZürich,2,1,0\n")["u"].nunique() == 1


NAMES = st.text('ab07NA ,;\t"\n#=é字', min_size=1, max_size=6).map(str.strip).filter(bool)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(st.tuples(NAMES, st.floats(-1e9, 1e9).map("{:.4f}".format)), min_size=1),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_what_is_written_is_read_back(read, rows, separator, decimal, quoting, encoding):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows(["utyd", *((name, 1, y.replace(".", decimal), 0) for name, y in rows)])
    frame = read(text.getvalue().encode(encoding))
    assert frame["u"].tolist() == [name for name, _ in rows]
    np.testing.assert_allclose(frame["y"], [float(y) for _, y in rows], rtol=1e-14)
