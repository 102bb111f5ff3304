"""Parquet, and Arrow's own files (Feather)."""

import base64
from typing import Any

import pandas as pd

from panelgpu._files.request import RawTable, Select, Selection
from panelgpu._files.source import Source, damage_reported, require
from panelgpu._files.typed import selected, stored_names

# What pandas calls an index without a name.
_INDEX = "__index_level_0__"


def read_parquet(source: Source, select: Select) -> RawTable:
    parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
    with damage_reported(source.path, "Parquet"):
        dataset = parquet.ParquetDataset(source.handle())
        header = dataset.schema.names
        selection = select(header)
        n_rows = sum(part.metadata.num_rows for part in dataset.fragments)
        source.limit.check_cells(n_rows, len(selection.positions))
        frame = pd.read_parquet(source.handle(), columns=stored_names(header, selection))
        in_files = dataset.fragments[0].physical_schema.names
        categories = _noted_categories(dataset)
    # A folder's partition keys come as dictionaries whatever they were.
    for name in frame.columns:
        if name in categories and frame[name].dtype != "category":
            frame[name] = frame[name].astype("category")
        elif name not in categories and source.path.is_dir() and name not in in_files:
            frame[name] = frame[name].to_numpy()
    return _table(frame, header, selection)


def _noted_categories(dataset: Any) -> set[str]:
    """Parquet restores a dictionary of text, but one of numbers is only in its writer's notes."""
    import pyarrow as arrow

    noted = (dataset.schema.pandas_metadata or {}).get("columns", ())
    names = {column["name"] for column in noted if column["pandas_type"] == "categorical"}
    if stored := (dataset.fragments[0].metadata.metadata or {}).get(b"ARROW:schema"):
        schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(stored)))
        names.update(field.name for field in schema if arrow.types.is_dictionary(field.type))
    return names


def read_arrow(source: Source, select: Select) -> RawTable:
    arrow = require("pyarrow", "parquet", "reading Feather or Arrow")
    content = source.read()
    with damage_reported(source.path, "Arrow"):
        if content.startswith(b"ARROW1"):
            datasets = require("pyarrow.dataset", "parquet", "reading Feather or Arrow")
            part = datasets.IpcFileFormat().make_fragment(arrow.py_buffer(content))
            header = part.physical_schema.names
            selection = select(header)
            source.limit.check_cells(part.count_rows(), len(selection.positions))
            frame = pd.read_feather(arrow.BufferReader(content), stored_names(header, selection))
        else:
            old = content.startswith(b"FEA1")
            frame = pd.read_feather(source.handle()) if old else _read_stream(arrow, source)
            frame = frame.reset_index([name for name in frame.index.names if name is not None])
            header = [str(name) for name in frame.columns]
            selection = select(header)
    return _table(frame, header, selection)


def _read_stream(arrow: Any, source: Source) -> pd.DataFrame:
    reader, batches, size = arrow.ipc.open_stream(source.read()), [], 0
    for batch in reader:
        source.limit.check(size := size + batch.nbytes)
        batches.append(batch)
    return arrow.Table.from_batches(batches, reader.schema).to_pandas()


def _table(frame: pd.DataFrame, header: list[str], selection: Selection) -> RawTable:
    # pandas restores a saved index, which often holds the unit and the period, and the types of
    # a wide table's column names.
    frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
    if frame.index.names == [None]:
        frame = frame.rename_axis(_INDEX)
    wanted = set(stored_names(header, selection)) - set(frame.columns)
    frame = frame.reset_index([name for name in frame.index.names if name in wanted])
    return RawTable(selected(frame, header, selection), selection)
