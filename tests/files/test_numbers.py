import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panelgpu._errors import PanelError
from panelgpu._files.request import FileWarning


def table(cells, separator=";", other="1"):
    rows = [("u", "t", "y", "d", "other")]
    rows += [("a", str(t), f'"{cell}"', "0", f'"{other}"') for t, cell in enumerate(cells)]
    return "\n".join(map(separator.join, rows))


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234", "12"], [1234.5, 1234, 12]),
        (["1.234,5", "1.234", "12"], [1234.5, 1234, 12]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["0.125", "1.234"], [0.125, 1.234]),
        (["1\u00a0234,5", "1 000", "\u22122"], [1234.5, 1000, -2]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["$1,200.50", "-$3"], [1200.5, -3]),
        (["12,5 %", "3%"], [12.5, 3]),
        (["1,5E+03", "\uff11\uff0c\uff12"], [1500, 1.2]),
        (["True", "False"], [1, 0]),
        (["NA", ".", "", " n/a ", "#N/A", ".a", "2"], [np.nan] * 6 + [2]),
    ],
)
def test_a_column_that_reads_one_way_needs_no_flag(read, separator, cells, expected):
    np.testing.assert_array_equal(read(table(cells, separator))["y"], expected)


@pytest.mark.parametrize(
    ("cell", "separator", "point", "comma"),
    [("1.234", ";", 1.234, 1234), ("1,234", "\t", 1234, 1.234), ("1.000", "\t", 1, 1000)],
)
def test_an_ambiguous_column_stops_until_something_settles_it(read, cell, separator, point, comma):
    cells = ["987", cell]
    with pytest.raises(PanelError, match=r"line 3, column 'y'.*--decimal point or --decimal comma"):
        read(table(cells, separator))
    assert read(table(cells, separator), decimal=".")["y"][1] == point
    assert read(table(cells, separator), decimal=",")["y"][1] == comma
    assert read(table(cells, separator, other="0.5"))["y"][1] == point
    assert read(table(cells, separator, other="0,5"))["y"][1] == comma


@pytest.mark.parametrize(
    ("cell", "separator", "expected"),
    [("1,234", ",", 1234), ("1,234", ";", 1.234), ("1.234", "\t", 1.234)],
)
def test_a_reading_that_rests_on_the_separator_is_announced(read, cell, separator, expected):
    with pytest.warns(FileWarning, match=f"read as {expected}.*--decimal"):
        assert read(table([cell], separator))["y"][0] == expected


def test_a_point_in_a_comma_separated_file_is_decimal(read):
    assert read(table(["987", "1.234"], ","))["y"].tolist() == [987, 1.234]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2.5", "3,5"], "line 4, column 'y': '3,5' is not written with the decimal point"),
        (["1", "#DIV/0!"], "line 3, column 'y': '#DIV/0!' is not a number"),
        (["1", "-"], "pass it to --na"),
        (["1", "1,23,4"], "not a number"),
        (["1", "10²"], "not a number"),
        (["$1", "€1"], "not a number"),
        (["5%", "0.05"], "'5%' is not a number"),
        (["1", "inf"], "line 3, column 'y': '?inf'? is not a"),
        (["NA", ""], "holds no numbers"),
    ],
)
def test_what_is_not_a_number_is_named(read, cells, message):
    with pytest.raises(PanelError, match=message):
        read(table(cells))


def test_a_long_column_of_text(read):
    values = np.arange(1500) + 0.25
    cells = [*map(str, values), "1,234"]
    np.testing.assert_array_equal(read(table(cells))["y"], [*values, 1234])
    with pytest.raises(PanelError, match="line 1503, column 'y': '1,5'"):
        read(table([*cells, "1,5"]))


def test_a_given_decimal_mark_is_binding(read):
    with pytest.raises(PanelError, match="--decimal asks for"):
        read(table(["1.5"]), decimal=",")


def test_more_marks_for_missing(read):
    frame = read(table(["-", "-999.0", "2.5"]), missing=("-", "-999"))
    np.testing.assert_array_equal(frame["y"], [np.nan, np.nan, 2.5])


def test_labels_lose_a_number_format_but_not_their_digits(read):
    assert read('u,t,y,d\na,"2,019",1.5,0\n')["t"].tolist() == ["2019"]
    assert read("u;t;y;d\na;2.019;1,5;1,00\n").loc[0, ["t", "d"]].tolist() == ["2019", "1.00"]
    assert read("u;t;y;d\na;2019.10;1,5;0\n")["t"].tolist() == ["2019.10"]


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(
    cents=st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]),
)
def test_grouped_numbers_are_read_back(read, cents, marks):
    cells = [f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents]
    np.testing.assert_allclose(read(table(cells))["y"], np.array(cents) / 100, rtol=1e-15)
