"""Files with a row for each unit and a column for each period, or the other way round."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, listing, warn
from panelgpu._files.header import (
    UNNAMED,
    clean_header,
    joined_names,
    locate,
    position,
    required_names,
)
from panelgpu._files.labels import read_units, recode
from panelgpu._files.request import Columns, FileWarning, RawTable, Scan, Selection
from panelgpu._files.rows import drop_stray_rows

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
PERIOD = re.compile(rf"-?\d.*|(?:{_MONTH}|[qh][1-4])[-_ ./]+\d.*|{_MONTH}\d+", re.IGNORECASE)
_PREFIXED = re.compile(r"(\D+?)[_ .]?(\d.*)")
# The World Bank heads its columns "1990 [YR1990]".
_CODE_IN_BRACKETS = re.compile(r"\s*\[\w+\]$")


class WideLayout:
    """Chooses a wide file's columns from its header, and later stacks them."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        # For each role that varies over time, the name of its column in each period.
        self._series: dict[str, dict[str, str]] = {}
        self._constant: list[str] = []
        # If the file has a column for each unit, their numbers.
        self._unit_columns: list[int] | None = None

    @property
    def names(self) -> list[str]:
        """The names by which the header is found. Without ``unit``, ``time`` may be among them."""
        columns = self._columns
        return required_names(columns) + [columns.time] * (columns.unit == UNNAMED)

    def columns_of(self, role: str) -> list[str]:
        """The columns that hold a role: one for each period, or one in all."""
        return list(self._series[role].values()) if role in self._series else [role]

    def select(self, cells: Sequence[str]) -> Selection:
        columns, header = self._columns, clean_header(cells)
        if locate(header, columns.time) is not None and locate(header, columns.unit) is None:
            return self._select_units(header)
        positions = {name: position(header, name) for name in required_names(columns)}
        for name in (columns.treatment, *columns.numbers[1:]):
            if name is None:
                continue
            if series := _with_prefix(header, name):
                self._series[name] = series
            elif name == columns.treatment:
                raise PanelError(
                    f"in a wide file, --treatment {name} needs a column for each period, such as "
                    f"{name}2019. For one column with each unit's first treated period, pass "
                    "--adoption."
                )
            else:
                positions[name] = position(header, name)
        self._constant = list(positions)

        taken = {header[p] for p in positions.values()}
        taken.update(name for series in self._series.values() for name in series.values())
        free = [name for name in header if name and name not in taken]
        periods = _with_prefix(free, columns.outcome) or _unnamed_series(free)
        for name, series in self._series.items():
            if absent := [period for period in periods if period not in series]:
                raise PanelError(f"{name!r} has no column for the periods {listing(absent)}.")
            self._series[name] = {period: series[period] for period in periods}
        self._series[columns.outcome] = periods
        used = set(periods.values())
        if unused := [repr(name) for name in free if name not in used and not joined_names(name)]:
            warn(f"columns that were not taken for periods: {listing(unused)}.", FileWarning)

        numbers = [name for name in self._constant if name in columns.numbers]
        places = {name: place for place, name in enumerate(header)}
        for role, series in self._series.items():
            positions.update((name, places[name]) for name in series.values())
            if role != columns.treatment:
                numbers.extend(series.values())
        return Selection(positions, tuple(numbers))

    def _select_units(self, header: Sequence[str]) -> Selection:
        """The periods are in the column that ``time`` names, and each other column is a unit."""
        columns, time = self._columns, position(header, self._columns.time)
        if len(columns.labels + columns.numbers) > 3:
            raise PanelError(
                "a file with a column for each unit holds only the outcome. Give the dates with "
                "--adoption-file, or use a file with a row for each unit and period."
            )
        units = {name: p for p, name in enumerate(header) if name and p != time}
        self._unit_columns, self._constant = [p + 1 for p in units.values()], [columns.unit]
        return Selection({columns.time: time} | units, tuple(units))

    def upright(self, raw: RawTable) -> RawTable:
        """The table with a row for each unit, if the file has a column for each."""
        if self._unit_columns is None:
            return raw
        columns = self._columns
        raw[columns.time] = read_units(raw[columns.time])
        frame = drop_stray_rows(raw, [columns.time]).frame()
        periods = frame.pop(columns.time).tolist()
        if twice := [period for period, n in Counter(periods).items() if n > 1]:
            raise PanelError(f"column {columns.time!r} has several rows for {listing(twice)}.")
        self._series[columns.outcome] = dict(zip(periods, periods, strict=True))
        turned = pd.DataFrame(frame.to_numpy().T, columns=periods)
        turned[columns.unit] = list(frame)
        facts = {"separator": raw.separator, "decimal": raw.decimal, "row_word": "column"}
        number = np.array(self._unit_columns).take
        return RawTable.of(turned, tuple(periods), Scan(), row_number=number, **facts)

    def stack(self, raw: RawTable) -> pd.DataFrame:
        """The long table, period by period."""
        columns = self._columns
        periods = self._series[columns.outcome]
        rows = np.tile(np.arange(len(raw)), len(periods))
        long = {x: raw.columns[x].whole().take(rows).reset_index(drop=True) for x in self._constant}
        codes = np.repeat(np.arange(len(periods)), len(raw))
        long[columns.time] = pd.Categorical.from_codes(codes, list(periods))
        for role, series in self._series.items():
            block = [raw.columns[name] for name in series.values()]
            if all(column.numbers for column in block):
                parts = [part for column in block for part in column.numbers or ()]
                long[role] = np.concatenate(parts, dtype=np.float64)
            else:
                stacked = pd.concat([column.whole() for column in block], ignore_index=True)
                long[role] = stacked.astype("category") if role in columns.numbers else stacked
        if columns.adoption and isinstance(long[columns.adoption].dtype, pd.CategoricalDtype):
            # Adoption may be given as a column's whole name, prefix and all.
            by_column = {name: period for period, name in periods.items()}
            long[columns.adoption] = recode(long[columns.adoption], lambda v: by_column.get(v, v))
        return pd.DataFrame(long, copy=False)


def _with_prefix(header: Sequence[str], prefix: str) -> dict[str, str]:
    """Columns such as sales2019 or sales_2019 by period, unless ``prefix`` is itself one."""
    if locate(header, prefix) is not None:
        return {}
    pattern = re.compile(rf"{re.escape(prefix)}[_ .]?({PERIOD.pattern})", re.IGNORECASE)
    return _by_period([(m[1], name) for name in header if (m := pattern.fullmatch(name))])


def _unnamed_series(header: Sequence[str]) -> dict[str, str]:
    """Columns headed by bare periods, or else the only family that shares a prefix."""
    bare = [(_CODE_IN_BRACKETS.sub("", name), name) for name in header if PERIOD.fullmatch(name)]
    if len(bare) > 1:
        return _by_period(bare)
    families = defaultdict(list)
    for name in header:
        if match := _PREFIXED.fullmatch(name):
            families[match[1]].append((match[2], name))
    prefixes = [prefix for prefix, members in families.items() if len(members) > 1]
    if len(prefixes) > 1:
        raise PanelError(
            f"there are columns for each period of {listing(prefixes)}. Choose one with --outcome."
        )
    if not prefixes:
        raise PanelError(
            "--wide needs a column for each period, headed like 2019, 2019-03 or sales_2019; "
            f"the other columns are {listing([repr(name) for name in header]) or 'none'}. If "
            "the periods are in the rows, name their column with --time and leave --unit out."
        )
    return _by_period(families[prefixes[0]])


def _by_period(pairs: list[tuple[str, str]]) -> dict[str, str]:
    series: dict[str, str] = {}
    for period, name in pairs:
        if series.setdefault(period, name) != name:
            raise PanelError(f"the columns {series[period]!r} and {name!r} are the same period.")
    return series
