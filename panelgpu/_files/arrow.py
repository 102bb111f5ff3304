"""Parquet files and folders, and Arrow's own files (Feather), in batches."""

import base64
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow import feather

from panelgpu._errors import PanelError, listing
from panelgpu._files.batches import BATCH_ROWS, Stream, read_stream
from panelgpu._files.coded import within_calendar
from panelgpu._files.formats import data_files
from panelgpu._files.limit import Limit
from panelgpu._files.request import RawTable, Request
from panelgpu._files.source import Source, damage_reported

_NULL_KEYS = ("__HIVE_DEFAULT_PARTITION__", "NULL")  # the second is DuckDB's
_READ_AHEAD = 2**20  # bytes of each column
_BYTES_AN_INDEX = 4  # at most, into a dictionary
_PREFIXED_ROWS = 2**11


def read_arrow(source: Source, request: Request) -> RawTable:
    is_parquet, limit = source.format == "parquet", source.limit
    with damage_reported(source.path, "Parquet" if is_parquet else "Arrow"):
        header, open_stream = (_parquet if is_parquet else _arrow)(source)
        selection = request.select(header)
        stored = selection.pick(header)
        stream = open_stream(list(stored.values()))
        limit.check_streamed(stream.n_rows, len(stored))

        def renamed() -> Iterator[Any]:
            n_rows = 0
            for batch in stream.batches:
                table = pa.table({name: batch.column(own) for name, own in stored.items()})
                limit.check(table.nbytes)
                limit.check_streamed(n_rows := n_rows + len(table), len(stored))
                yield table

        types = {name: stream.types[own] for name, own in stored.items()}
        requested = Stream(renamed(), types, stream.n_rows, limit)
        rows = read_stream(requested, selection.numbers, request.columns.scan)
    for name, kind in types.items():
        if pa.types.is_date(kind):
            rows[name] = within_calendar(rows[name]).dt.date
    return RawTable(rows.columns, len(rows), numbers=selection.numbers)


def dataset_stream(dataset: Any, names: list[str]) -> Stream:
    """A pyarrow dataset, which would otherwise read all its files in the types of the first."""
    parts = []
    if isinstance(dataset, ds.FileSystemDataset):
        with suppress(ValueError):  # a filter hides the files
            parts = list(dataset.get_fragments())
    if schemas := {part.path: part.physical_schema for part in parts}:
        keys = {key for part in parts for key in ds.get_partition_keys(part.partition_expression)}
        types = _common_types(schemas, [name for name in names if name not in keys])
        schema = pa.schema(x.with_type(types.get(x.name, x.type)) for x in dataset.schema)
        dataset = ds.FileSystemDataset(parts, schema, dataset.format, dataset.filesystem)
    batches = dataset.to_batches(columns=names, batch_readahead=2, fragment_readahead=1)
    return Stream(batches, {name: dataset.schema.field(name).type for name in names})


def _common_types(schemas: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """For each column, a type that holds its values in all the files, which must all have it."""
    types = {}
    for name in names:
        if lacking := [file for file, schema in schemas.items() if name not in schema.names]:
            raise PanelError(
                f"column {name!r} is in some files of the table, but not in {listing(lacking)}. "
                "Add it there under the same name, or remove those files."
            )
        files = {schema.field(name).type: file for file, schema in schemas.items()}
        try:
            types[name] = _widest(list(files))
        except (pa.ArrowTypeError, pa.ArrowInvalid):
            kinds = listing([f"{kind} in {file}" for kind, file in files.items()])
            raise PanelError(f"column {name!r} is {kinds}. Write it in one type.") from None
    return types


def _widest(kinds: list[Any]) -> Any:
    kinds = [kind for kind in kinds if not pa.types.is_null(kind)] or kinds
    if not all(map(pa.types.is_dictionary, kinds)):
        kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    if len(set(kinds)) > 1:
        kinds = [pa.int8() if pa.types.is_boolean(kind) else kind for kind in kinds]
        if any(map(pa.types.is_floating, kinds)):
            kinds.append(pa.float64())
        elif any(map(pa.types.is_timestamp, kinds)):
            # Nanoseconds end in 2262, before the usual dates for never.
            zones = {getattr(kind, "tz", None) for kind in kinds}
            if len(zones) == 1 and all(map(pa.types.is_temporal, kinds)):
                return pa.timestamp("us", zones.pop())
    schemas = [pa.schema([("column", kind)]) for kind in kinds]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type


def _parquet(source: Source) -> tuple[list[str], Any]:
    """The names of the columns, and a function that streams some of them."""
    folder = source.path.is_dir()
    paths = data_files(source.path) if folder else [source.path]
    if not paths:
        raise PanelError(f"{source.path} holds no Parquet file.")
    keys = _partition_keys([path.relative_to(source.path) for path in paths]) if folder else {}

    def open_file(path: Path, **options: Any) -> Any:
        with damage_reported(path, "Parquet"):
            # Spark's timestamps would wrap around as nanoseconds.
            options |= {"coerce_int96_timestamp_unit": "us", "buffer_size": _READ_AHEAD}
            return pq.ParquetFile(path if folder else source.handle(), pre_buffer=False, **options)

    schemas, n_rows = {}, 0
    for number, path in enumerate(paths):
        with open_file(path) as file:
            schema, n_rows = _declared_schema(file), n_rows + file.metadata.num_rows
        for name, values in keys.items():
            if name not in schema.names and values[number] is not None:
                schema = schema.append(pa.field(name, values[number].type))
        schemas[str(path)] = schema

    def batches(names: list[str]) -> Iterator[Any]:
        for number, path in enumerate(paths):
            with open_file(path) as file:
                stored = [name for name in names if name in file.schema_arrow.names]
                packed, size = _safe_reading(file, stored, source.limit)
            with open_file(path, read_dictionary=packed) as file, damage_reported(path, "Parquet"):
                for batch in file.iter_batches(size, columns=stored, use_threads=False):
                    for name in set(names) - set(stored):
                        batch = batch.append_column(name, pa.repeat(keys[name][number], len(batch)))
                    yield batch

    header = list(dict.fromkeys(name for schema in schemas.values() for name in schema.names))
    return header, lambda names: Stream(batches(names), _common_types(schemas, names), n_rows)


def _declared_schema(file: Any) -> Any:
    """Parquet restores a dictionary of text, but one of numbers is only in its writer's notes."""
    schema, notes = file.schema_arrow, file.metadata.metadata or {}
    noted = json.loads(notes.get(b"pandas", "{}")).get("columns", ())
    ordered = {
        column["name"]: bool((column["metadata"] or {}).get("ordered"))
        for column in noted
        if column["pandas_type"] == "categorical"
    }
    if stored := notes.get(b"ARROW:schema"):
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        ordered |= {x.name: x.type.ordered for x in written if pa.types.is_dictionary(x.type)}
    return pa.schema(
        x.with_type(pa.dictionary(pa.int32(), x.type, ordered[x.name]))
        if x.name in ordered and not pa.types.is_dictionary(x.type)
        else x
        for x in schema
    )


def _safe_reading(file: Any, names: list[str], limit: Limit) -> tuple[list[str], int]:
    """The text columns to read as dictionaries, and the rows in a batch.

    A few bytes a row may stand for any amount of repeated text, which a dictionary holds once.
    Text that is stored by its changes cannot be read as one, so it comes in short batches.
    """
    packed, size = [], BATCH_ROWS
    groups = [file.metadata.row_group(g) for g in range(file.num_row_groups)]
    for place in range(file.metadata.num_columns):
        column = file.schema.column(place)
        if column.path not in names or column.physical_type != "BYTE_ARRAY" or not groups:
            continue
        chunks = [group.column(place) for group in groups]
        limit.check(max(chunk.total_uncompressed_size for chunk in chunks))
        encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
        if "DELTA_BYTE_ARRAY" in encodings:
            size = _PREFIXED_ROWS
        elif "DELTA_LENGTH_BYTE_ARRAY" not in encodings and any(map(_is_repeats, chunks)):
            packed.append(column.path)
    return packed, size


def _is_repeats(chunk: Any) -> bool:
    dictionary = chunk.data_page_offset - (chunk.dictionary_page_offset or chunk.data_page_offset)
    return chunk.total_compressed_size - dictionary < _BYTES_AN_INDEX * chunk.num_values


def _partition_keys(paths: list[Path]) -> dict[str, list[Any]]:
    """Each file's value of each key in folders named like year=2019, or None if it has none.

    Keys are integers only if all are written as integers are, so that 01000 stays text.
    """
    found = [dict(x.split("=", 1) for x in path.parent.parts if "=" in x) for path in paths]
    keys = {}
    for name in dict.fromkeys(name for pairs in found for name in pairs):
        texts = [None if (x := pairs.get(name, "NULL")) in _NULL_KEYS else x for pairs in found]
        values = pa.array([text and unquote(text) for text in texts], pa.string())
        with suppress(pa.ArrowInvalid):
            if (whole := values.cast(pa.int64())).cast(pa.string()) == values:
                values = whole
        keys[unquote(name)] = [
            x if name in pairs else None for x, pairs in zip(values, found, strict=True)
        ]
    return keys


def _arrow(source: Source) -> tuple[list[str], Any]:
    """As `_parquet`."""
    content = (
        pa.OSFile(str(source.path)) if source.content is None else pa.BufferReader(source.content)
    )
    start, n_rows, part = content.read(6), 0, None
    content.seek(0)
    if start == b"ARROW1":
        part = ds.IpcFileFormat().make_fragment(content)
        schema, n_rows = part.physical_schema, part.count_rows()
    else:
        old = start.startswith(b"FEA1")
        reader = feather.read_table(content).to_reader() if old else pa.ipc.open_stream(content)
        schema = reader.schema

    def stream(names: list[str]) -> Stream:
        batches = part.to_batches(columns=names, batch_readahead=2) if part else reader
        return Stream(batches, {name: schema.field(name).type for name in names}, n_rows)

    return schema.names, stream
