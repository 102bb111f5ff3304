"""Eurostat's columns: several keys joined in the first, and flags beside OBS_VALUE."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from panelgpu._errors import PanelError, listing
from panelgpu._files.header import joined_names, trim
from panelgpu._files.labels import read_units, recode
from panelgpu._files.request import RawTable, Select, Selection

_VALUE, _FLAG = "OBS_VALUE", "OBS_FLAG"


class EurostatColumns:
    """Wraps a choice of columns so that it sees each joined key as a column of its own.

    Any other file passes through unchanged.
    """

    def __init__(self, select: Select) -> None:
        self._select = select
        self._joined = ""
        self._keys: list[str] = []
        # For each requested name, which of the keys it is.
        self._parts: dict[str, int] = {}
        self._has_flags = False

    def select(self, cells: Sequence[str]) -> Selection:
        header = [trim(cell) for cell in cells]
        keys = joined_names(header[0]) if header else []
        self._keys = [] if set(keys) & set(header) else keys
        selection = self._select([*header, *self._keys])
        positions = {name: p for name, p in selection.positions.items() if p < len(header)}
        self._parts = {
            n: p - len(header) for n, p in selection.positions.items() if n not in positions
        }
        if self._parts:
            self._joined = next((name for name, p in positions.items() if p == 0), header[0])
            positions[self._joined] = 0
        read = {header[p] for p in positions.values()}
        if _VALUE in read and _FLAG in header and _FLAG not in read:
            positions[_FLAG], self._has_flags = header.index(_FLAG), True
        return replace(selection, positions=positions)

    def split(self, raw: RawTable) -> RawTable:
        """Add the keys that were asked for as columns."""
        if not self._parts:
            return raw
        for name, part in self._parts.items():
            raw.columns[name] = replace(raw.columns[self._joined], values=self._key(raw, part))
        # Eurostat's own files have tabs and a decimal point.
        return replace(raw, decimal=raw.decimal or ("." if raw.separator == "\t" else None))

    def check_one_series(self, raw: RawTable, unit: str) -> None:
        if not self._parts or raw[unit].nunique() == len(raw):
            return
        for part, key in enumerate(self._keys):
            values = self._key(raw, part).cat.categories.tolist()
            if len(values) > 1 and part != self._parts.get(unit):
                raise PanelError(
                    f"the file holds several series: {key} is {listing(values)}. Choose one, as "
                    f"in --where {key}={values[0]}"
                )

    def flags(self, raw: RawTable) -> Counter[str]:
        """Count the flags that have a column of their own."""
        if not self._has_flags:
            return Counter()
        return +Counter(read_units(raw.columns[_FLAG].whole()).value_counts().to_dict())

    def _key(self, raw: RawTable, part: int) -> pd.Series:
        def pick(joined: object) -> str | None:
            keys = str(joined).split(",")
            return keys[part] if len(keys) == len(self._keys) else None

        return recode(raw[self._joined], pick)
