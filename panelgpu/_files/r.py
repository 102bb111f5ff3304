"""R's .rds and .rda files, through rdata."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from panelgpu._errors import PanelError
from panelgpu._files.header import find_table
from panelgpu._files.periods import from_counts, periods_of
from panelgpu._files.request import RawTable, Request
from panelgpu._files.source import Source, damage_reported, require
from panelgpu._files.value_labels import use_value_labels

# R counts from 1970, and Stata from 1960.
_DAYS_TO_1970 = 3653
# How a string and a NULL begin. Each becomes some Python objects, which take about these bytes.
_OBJECTS = (b"\0\4\0\t", b"\0\0\x80\t", b"\0\0\0\t\xff\xff\xff\xff", b"\0\0\0\xfe")
_BYTES_AN_OBJECT = 200
_COPIES = 3  # of the content, while it is parsed


def read_r(source: Source, request: Request) -> RawTable:
    """Read the data frame that is asked for, or else the one that has the columns."""
    rdata = require("rdata", "stats", "reading R data")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    with damage_reported(source.path, "R data"), warnings.catch_warnings():
        # rdata warns of each class that it reads as its parent, such as a tibble.
        warnings.simplefilter("ignore")
        content = rdata.conversion.convert(_parse(rdata.parser, source), classes)
    objects = content if type(content) is dict else {request.dialect.sheet: content}
    tables = {str(title): x for title, x in objects.items() if isinstance(x, _Frame)}
    if not tables:
        raise PanelError("the R file holds no data frame. Save one, made with as.data.frame().")
    table = tables[
        find_table(tables, lambda title: [list(tables[title])], request, "data frame")[0]
    ]
    selection = request.select(list(table))
    vectors, labels = {}, {}
    for name, vector in selection.pick(list(table.values())).items():
        if isinstance(vector, _Labelled):
            vector, labels[name] = vector.codes, vector.labels
        if isinstance(vector, list | dict) or np.ndim(vector) != 1:
            raise PanelError(f"column {name!r} is a list or a matrix. Give it one value a row.")
        vectors[name] = _column(vector)
    use_value_labels(frame := pd.DataFrame(vectors), labels, request.columns)
    return RawTable.of(frame, selection.numbers, request.columns.scan)


def _parse(parser: Any, source: Source) -> Any:
    """Parse the file, but refuse it before anything in it expands past the limit."""
    content = source.read()
    source.limit.check(size := _COPIES * len(content))
    source.limit.check(size := size + _BYTES_AN_OBJECT * sum(map(content.count, _OBJECTS)))

    def expand(kind: bytes, state: Any) -> Any:
        nonlocal size
        # R stores 1:n as its ends, and as.character(x) as x.
        if kind.startswith(b"compact"):
            size += 8 * _COPIES * int(state.value[0])
        elif kind == b"deferred_string":
            size += _BYTES_AN_OBJECT * len(state.value[0].value)
        source.limit.check(size)
        return parser.DEFAULT_ALTREP_MAP[kind](state)

    expanders = {kind: partial(expand, kind) for kind in parser.DEFAULT_ALTREP_MAP}
    parsed = parser.parse_data(content, altrep_constructor_dict=expanders)
    waiting = [parsed.object]
    while waiting:
        if not hasattr(node := waiting.pop(), "info"):
            continue
        if node.info.type == parser.RObjectType.STR:
            # NumPy gives each string the room of the longest.
            lengths = [len(string.value or "") for string in node.value]
            source.limit.check(4 * len(lengths) * max(lengths, default=0))
        elif isinstance(node.value, list | tuple):
            waiting += node.value
        waiting.append(node.attributes)
    return parsed


class _Frame(dict[str, Any]):
    """A data frame's vectors, left as they are: those that are not used may be of any class."""

    def __init__(self, vectors: Mapping[str, Any], attributes: Mapping[str, Any]) -> None:
        rows = np.asarray(attributes["row.names"])
        # As in write.csv, row names are a first column without a name.
        super().__init__({"": rows} if rows.dtype.kind in "UO" else {})
        self.update((str(name), vector) for name, vector in dict(vectors).items())


class _Labelled:
    """What the package haven makes of a Stata or SPSS column with value labels."""

    def __init__(self, codes: Any, attributes: Mapping[str, Any]) -> None:
        self.codes, self.labels = codes, {}
        # rdata hands over a named vector with its names as coordinates.
        named: Any = attributes.get("labels")
        if hasattr(named, "coords"):
            texts = next(iter(named.coords.values())).values.tolist()
            self.labels = dict(zip(named.values.tolist(), texts, strict=True))


def _column(vector: Any) -> pd.Series:
    if np.ma.isMaskedArray(vector):
        return pd.Series(_floats(vector))
    # Values alone, or a named vector's names would be taken for row labels.
    return pd.Series(vector.to_numpy() if hasattr(vector, "coords") else vector)


def _floats(vector: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(vector).astype(float), np.nan)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    # addNA() makes NA a level.
    places, levels = pd.factorize(np.array([None, *attributes["levels"].tolist()], object))
    positions = places[np.nan_to_num(_floats(codes)).astype(int)]
    return pd.Categorical.from_codes(positions, levels, ordered="ordered" in attributes["class"])


def _date(days: Any, attributes: Mapping[str, Any]) -> pd.Series:
    return from_counts(pd.Series(_floats(days) + _DAYS_TO_1970), "d")


def _time(seconds: Any, attributes: Mapping[str, Any]) -> pd.Series:
    times = from_counts(pd.Series((_floats(seconds) + _DAYS_TO_1970 * 86_400) * 1000), "c")
    # With no zone, R shows times in that of the computer.
    zone = str(attributes.get("tzone", [""])[0]) or tzlocal()
    return times.dt.tz_localize("UTC").dt.tz_convert(zone)


def _zoo_period(span: str, a_year: int, years: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """The package zoo writes April 2019 as 2019.25."""
    return from_counts(pd.Series(np.round((_floats(years) - 1960) * a_year)), span)


def _integer64(bits: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps an integer in the bits of a double."""
    values = np.asarray(bits, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


_CLASSES = {
    "data.frame": _Frame,
    "factor": _factor,
    "ordered": _factor,
    "haven_labelled": _Labelled,
    "integer64": _integer64,
    "Date": _date,
    "POSIXct": _time,
    "yearmon": partial(_zoo_period, "m", 12),
    "yearqtr": partial(_zoo_period, "q", 4),
    "yearmonth": lambda days, attributes: periods_of(_date(days, attributes), "m"),
    "yearquarter": lambda days, attributes: periods_of(_date(days, attributes), "q"),
}
