"""Parquet and Stata, whose columns carry their types."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from panelgpu._files.request import Columns, RawTable, Selection
from panelgpu._files.source import Source, damage_reported, require


def read_parquet(source: Source, select: Callable[[Sequence[str]], Selection]) -> RawTable:
    parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
    with damage_reported(source.path, "Parquet"):
        if source.path.is_dir():
            header = parquet.ParquetDataset(source.path).schema.names
        else:
            header = parquet.read_schema(source.handle()).names
        selection = select(header)
        frame = pd.read_parquet(source.handle(), columns=_stored(header, selection))
    # pandas restores a saved index, which often holds the unit and the period.
    levels = [name for name in frame.index.names if name in header and name not in frame]
    return RawTable(_selected(frame.reset_index(levels), header, selection), selection)


def read_stata(
    source: Source, select: Callable[[Sequence[str]], Selection], columns: Columns
) -> RawTable:
    """Value labels name the units. Other columns keep their codes, which carry the meaning."""

    def read(names: list[str], *, dates: bool = False, labels: bool = False) -> pd.DataFrame:
        return pd.read_stata(
            source.handle(),
            columns=names,
            convert_dates=dates,
            convert_categoricals=labels,
            order_categoricals=False,
        )

    with damage_reported(source.path, "a Stata file"), warnings.catch_warnings():
        # pandas warns of text that it reads as Latin-1, and of date formats that it leaves alone.
        warnings.simplefilter("ignore")
        with pd.read_stata(source.handle(), iterator=True) as reader:
            header = list(reader.variable_labels())
        selection = select(header)
        frame = _selected(read(_stored(header, selection)), header, selection)

        def converted(name: str, **how: bool) -> pd.Series:
            try:
                return (
                    read([header[selection.positions[name]]], **how)
                    .iloc[:, 0]
                    .set_axis(frame.index)
                )
            except (ValueError, OverflowError):
                # Labels that repeat, or a year 0 that stands for never: the codes serve.
                return frame[name]

        frame[columns.unit] = converted(columns.unit, labels=True)
        if not columns.wide:
            _use_dates(frame, columns, lambda name: converted(name, dates=True))
    return RawTable(frame, selection)


def _use_dates(frame: pd.DataFrame, columns: Columns, dated: Callable[[str], pd.Series]) -> None:
    """Stata counts days, months or quarters from 1960; put time and adoption on the calendar."""
    counts, dates = frame[columns.time], dated(columns.time)
    if not _is_calendar(counts, dates):
        return
    if columns.adoption is not None:
        starts, start_dates = frame[columns.adoption], dated(columns.adoption)
        if (starts == 0).any() and counts.min() <= 0:
            # Zero may be a period here, and only the counts let --never settle that.
            return
        if not _is_calendar(starts, start_dates):
            if not starts.between(counts.min(), counts.max()).any():
                frame[columns.time] = dates
                return
            # A variable made from the time variable has its scale, but not its format.
            calendar = dates.groupby(counts).first()
            start_dates = calendar.reindex(starts.fillna(np.inf), method="bfill")
        frame[columns.adoption] = start_dates.set_axis(frame.index).mask(starts == 0)
    frame[columns.time] = dates


def _is_calendar(counts: pd.Series, dates: pd.Series) -> bool:
    """Years are already what they should be."""
    return dates.dtype.kind == "M" and not (dates.dt.year == counts).any()


def _stored(header: Sequence[str], selection: Selection) -> list[str]:
    return [header[p] for p in selection.positions.values()]


def _selected(frame: pd.DataFrame, header: Sequence[str], selection: Selection) -> pd.DataFrame:
    frame = frame[_stored(header, selection)].set_axis(list(selection.positions), axis="columns")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
