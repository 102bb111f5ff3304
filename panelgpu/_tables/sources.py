"""Where a table comes from: a frame in memory, a path, a stream of batches or a query."""

import difflib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa
from pyarrow.dataset import Dataset, Scanner

from panelgpu._errors import PanelError, listing
from panelgpu._files.arrays import ARRAY_FORMATS
from panelgpu._files.arrow import dataset_stream
from panelgpu._files.batches import Stream, read_stream
from panelgpu._files.coded import Rows
from panelgpu._files.header import select_long
from panelgpu._files.labels import as_text
from panelgpu._files.request import Columns, Dialect, Request, Scan
from panelgpu._files.source import open_source
from panelgpu._files.table import ARROW_FORMATS, read_raw, read_table

Roles = Sequence[tuple[str, Hashable]]  # columns, each after the argument that names it

_MEASURED = ("outcome", "covariates", "weights")


def load(data: Any, wanted: Roles, scan: Scan) -> tuple[Any, Any]:
    """Return a pandas or narwhals frame or `Rows`, and what to load for further columns, if any.

    A frame in memory is kept whole, as a view that keeps its rows when the caller later sorts or
    filters in place. Of anything else only the ``wanted`` columns are read, and together: a
    second query could return the rows in another order.
    """
    if isinstance(data, Rows):
        return data, None
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False), None
    if isinstance(data, str | PathLike):
        path = Path(data).expanduser()
        return _read_path(path, wanted, scan), path.absolute()
    if type(data).__module__.startswith("xarray"):
        raise _not_taken(data, "Pass data.to_dataframe(), whose index levels count as columns.")
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data)), None
        except ValueError as error:
            raise PanelError(f"The dict does not hold columns of one length: {error}") from error
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame.clone(), None
    source = data
    if isinstance(frame, nw.LazyFrame):
        frame = frame.select(_required(frame.collect_schema().names(), wanted))
        source = frame.to_native()
    if (rows := _read_batches(source, wanted, scan)) is not None:
        is_spent = isinstance(data, Iterator) or hasattr(data, "read_next_batch")
        return rows, None if is_spent else data
    if isinstance(frame, nw.LazyFrame):
        return frame.collect(), data
    raise _not_taken(
        data, "Convert it with pandas.DataFrame(data). For an N x T array use panelgpu.staggered."
    )


def _not_taken(data: Any, remedy: str) -> PanelError:
    return PanelError(
        "data must be a path, a pandas, polars or pyarrow table, an Arrow dataset or stream, or a "
        f"DuckDB relation, not a {type(data).__name__}. {remedy}"
    )


def require_column(names: Sequence[Hashable], role: str, name: Any) -> None:
    if not isinstance(name, Hashable):
        raise PanelError(f"{role}= takes the name of one column, not a {type(name).__name__}.")
    found = names.count(name)
    if found > 1:
        raise PanelError(f"{found} columns are called {name!r} ({role}=). Rename all but one.")
    if found == 0:
        folded = {str(n).strip().casefold(): n for n in names}
        near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
        hint = (
            f"Did you mean {folded[near[0]]!r}?"
            if near
            else f"Its columns are {listing([repr(n) for n in names])}."
        )
        raise PanelError(f"The table has no column {name!r} ({role}=). {hint}")


def _required(names: Sequence[Hashable], wanted: Roles) -> list[Any]:
    for role, name in wanted:
        require_column(names, role, name)
    return list(dict.fromkeys(name for _, name in wanted))


def _read_batches(source: Any, wanted: Roles, scan: Scan) -> Rows | None:
    """None if ``source`` gives no Arrow batches."""
    numbers = {name for role, name in wanted if role in _MEASURED}
    read = partial(read_stream, numbers=numbers, scan=scan)
    if isinstance(source, Dataset):
        return read(dataset_stream(source, _required(source.schema.names, wanted)))
    if isinstance(source, Scanner):
        source = source.to_reader()
    if hasattr(source, "collect_batches"):  # polars
        schema = source.clear().collect().to_arrow().schema
        source = (part.to_arrow() for part in source.collect_batches())
    elif hasattr(source, "__arrow_c_stream__"):
        try:
            source = pa.RecordBatchReader.from_stream(source)
        except pa.ArrowInvalid:  # a single column
            return None
        schema = source.schema
    elif isinstance(source, Iterator):
        if not isinstance(first := next(source, None), pa.RecordBatch | pa.Table):
            return None
        source, schema = chain([first], source), first.schema
    else:
        return None
    return read(Stream(source, {x: schema.field(x).type for x in _required(schema.names, wanted)}))


def _read_path(path: Path, wanted: Roles, scan: Scan) -> pd.DataFrame | Rows:
    """Read a file as the command line does, but keep numbers that name units or periods."""
    for role, name in wanted:
        if not isinstance(name, str):
            raise PanelError(f"{role}= takes the name of one of the file's columns, not {name!r}.")
    if not path.exists():
        raise PanelError(f"There is no file or folder {path}. Check the path.")
    source = open_source(path)
    if source.format in ARRAY_FORMATS:
        raise PanelError(f"{path} holds an array. Open it, and pass it to panelgpu.staggered.")
    roles: dict[str, Any] = {role: name for role, name in wanted if role not in ("by", "cluster")}
    for role in ("covariates", "unit_covariates"):
        roles[role] = tuple(name for given, name in wanted if given == role)
    columns = Columns(**roles, scan=scan)
    others = {str(name) for _, name in wanted} - {*columns.labels, *columns.numbers}
    columns = replace(columns, groups=tuple(sorted(others)))
    if source.format in ARROW_FORMATS:
        raw = read_raw(source, Request((), partial(select_long, columns=columns), columns))
        return Rows(raw.columns, len(raw))
    table = read_table(source, columns, Dialect())
    for name in (columns.unit, columns.time):
        if (labels := table[name]).dtype == "category":
            texts = labels.cat.categories.tolist()
            numbers = pd.to_numeric(texts, errors="coerce")
            if list(map(as_text, numbers.tolist())) == texts and not pd.isna(numbers).any():
                table[name] = labels.cat.rename_categories(numbers)
    return table
