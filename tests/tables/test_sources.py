"""Every way in gives the panel that the same rows give as a frame."""

import errno
import gzip
import io
import pickle
import shutil
import struct
import tempfile
import tracemalloc
import warnings
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelgpu as pg
from panelgpu._errors import PanelError
from panelgpu._files import batches, coded, delimited
from panelgpu._files.request import Columns, Dialect
from panelgpu._files.source import open_source
from panelgpu._files.table import read_table
from panelgpu._tables import scratch
from panelgpu._tables.columns import Table

ROLES = {"covariates": ("x", "kind"), "unit_covariates": ("size",), "weights": "w", "cluster": "c"}


@pytest.fixture(autouse=True, scope="module")
def small_batches():
    """Send small tables the way of large ones."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "BATCH_ROWS", 37)
        patch.setattr(batches, "_LEAST_A_CALL", 500)
        patch.setattr(delimited, "_BLOCK", 500)
        patch.setattr(coded, "_KEPT_IN_MEMORY", 100)
        patch.setattr(scratch, "_BLOCK_CELLS", 50)
        yield


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    u, t = np.divmod(np.arange(30 * 10), 10)
    start = np.array([6, 8, np.inf])[u % 3]
    frame = pd.DataFrame({"u": [f"0{i}" for i in u], "t": 2000 + t, "d": 1 * (t >= start)})
    frame = frame.assign(g=2000 + start, y=rng.normal(2 * frame.d, 0.1).round(3))
    frame = frame.assign(x=rng.normal(size=len(u)).round(3), kind=rng.choice(list("abc"), len(u)))
    frame = frame.assign(
        size=u % 7 + 0.5, w=1 + u + t, c=u // 2, region=np.array(["n", "s"])[u % 2]
    )
    return frame.drop(index=[21, 52]).sample(frac=1, random_state=0, ignore_index=True)


def written(write, name="panel"):
    def make(frame, folder):
        write(frame, folder / name)
        return str(folder / name)

    return make


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


partitioned = written(lambda x, path: x.to_parquet(path, partition_cols=["t", "kind"]))
SOURCES = {
    "parquet": written(lambda x, path: x.to_parquet(path, row_group_size=100)),
    "feather": written(lambda x, path: x.to_feather(path)),
    "csv": written(lambda x, path: x.to_csv(path, index=False)),
    "csv.gz": written(lambda x, path: x.to_csv(path, sep="\t", lineterminator="\r\n"), "p.gz"),
    "stata": written(lambda x, path: x.replace(np.inf, np.nan).to_stata(path)),
    "partitions": partitioned,
    "partitions by unit": written(lambda x, path: x.to_parquet(path, partition_cols=["u"])),
    "polars' partitions": written(lambda x, path: polars(x).write_parquet(path, partition_by="t")),
    "dataset": lambda x, folder: ds.dataset(partitioned(x, folder), partitioning="hive"),
    "scanner": lambda x, _: ds.dataset(pa.table(x)).scanner(),
    "stream": lambda x, _: pa.table(x).to_reader(50),
    "batches": lambda x, _: iter(pa.table(x).to_batches(50)),
    "duckdb": lambda x, _: pytest.importorskip("duckdb").from_df(x),
    "lazy": lambda x, _: polars(x).lazy(),
}


def assert_same(found, expected):
    for name in ("outcome", "adoption", "covariates", "unit_covariates", "weights", "clusters"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)
    assert found.units.tolist() == expected.units.tolist()
    assert found.periods.tolist() == expected.periods.tolist()
    assert (found.covariate_names, found.notes) == (expected.covariate_names, expected.notes)


@pytest.mark.parametrize("design", [{"treatment": "d"}, {"adoption": "g", "memory_limit": 1}])
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_panel(read, data, tmp_path, kind, design):
    panel = read(SOURCES[kind](data, tmp_path), **ROLES, **design)
    assert_same(panel, read(data, **ROLES, **design | {"memory_limit": None}))
    assert scratch.is_on_disk(panel.outcome) == ("memory_limit" in design)


@pytest.mark.filterwarnings("ignore::panelgpu.PanelWarning")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(0.6, 1), st.sampled_from(["missing", "zero"]))
def test_a_stream_on_disk_is_repaired_as_a_frame_is(read, data, seed, share, absent):
    frame = data.sample(frac=share, random_state=seed, ignore_index=True)
    flipped = np.random.default_rng(seed).random(len(frame)) < 0.03
    frame = frame.assign(d=frame.d ^ flipped, y=frame.y.mask(frame.x > 2))
    options = {"absent": absent, "reversals": "while_on", "weights": "size", "cluster": "c"}
    found, expected = (
        read(pa.table(frame).to_reader(40), memory_limit=1, **options),
        read(frame, **options),
    )
    assert_same(found, expected)
    np.testing.assert_array_equal(found.on, expected.on)


@pytest.mark.parametrize("kind", ["parquet", "csv", "duckdb", "dataset"])
def test_a_further_column_is_read_after_the_fit(data, tmp_path, kind):
    options = {"treatment": "d", "rank": 0}
    result = pg.estimate(
        SOURCES[kind](data, tmp_path), "y", "u", "t", memory_limit="50kB", **options
    )
    expected = pg.estimate(data, "y", "u", "t", **options).att("region", weights="w")
    pd.testing.assert_frame_equal(result.att("region", weights="w"), expected, check_dtype=False)
    again = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(again.att("region", weights="w"), expected, check_dtype=False)


def test_a_stream_and_a_pickle_keep_only_the_used_columns(read, data):
    content = pickle.dumps(read(data.assign(email="ann@example.org"), cluster="region"))
    assert b"ann@example" not in content
    for panel in (pickle.loads(content), read(pa.table(data).to_reader(), cluster="region")):
        assert panel.read_groups("region")[1].tolist() == ["n", "s"]
        with pytest.raises(PanelError, match="keeps only the columns that were used"):
            panel.read_groups("kind")


def put(column, value):
    return lambda x: x.assign(**{column: x[column].mask(x.index == 200, value)})


@pytest.mark.parametrize(
    "change",
    [
        put("y", np.inf),
        put("u", None),
        put("t", None),
        put("d", 3),
        put("d", None),
        put("c", 99),
        put("w", -1),
        lambda x: x.assign(y=x.y.astype(str).mask(x.index == 200, "n/k")),
        lambda x: pd.concat([x, x[5:7]]),
        lambda x: x.drop(columns="w"),
        lambda x: x.assign(u=[[u] for u in x.u]),
        lambda x: x[:0],
    ],
)
def test_a_stream_gets_the_messages_of_a_frame(read, data, change):
    messages = []
    for table in (
        frame := change(data),
        pa.Table.from_pandas(frame, preserve_index=False).to_reader(),
    ):
        with pytest.raises(PanelError) as error:
            read(table, **ROLES)
        messages.append(str(error.value).partition(": it is")[0])
    assert messages[0] == messages[1]


def lines(*changes):
    def change(text):
        rows = text.split("\n")
        for place, old, new in changes:
            rows[place] = rows[place].replace(old, new, 1) if old else new + "\n" + rows[place]
        return "\n".join(rows)

    return change


@pytest.mark.parametrize(
    ("change", "options", "regular"),
    [
        (lambda text: "\ufeffSales, by store\n\n" + text + "\n\n", {}, True),
        (lambda text: text.replace(",", ";").replace(".", ","), {}, True),
        (lambda text: text.replace(",n\n", ',"n, e"\n').replace("\n01,", "\n 01 ,"), {}, True),
        (str, {"where": (("region", "n"),), "exclude": ("02",)}, True),
        (str, {"missing": ("5.0", "c")}, True),
        (lambda text: text.replace(",", ", ").replace(" n\n", ' "n"\n'), {}, True),
        (lambda text: text + ",,,,,,,,,,\n", {}, True),
        (lambda text: text + "Total,9,,,1,,,,,,\n", {}, True),
        (lambda text: text + "Source: a survey\n", {}, False),
        (lambda text: text[:-9], {}, False),
        (lines((200, "", ""), (250, ".", ".x")), {}, True),
        (lines((200, "", ",2001,0,,1,1,a,1,1,1,n")), {}, True),
        (lines((200, ",", ',"'), (202, ",", '",')), {}, False),
        (lines((200, "0", "\udce9")), {}, True),
    ],
)
@pytest.mark.filterwarnings("always")
def test_a_csv_file_reads_the_same_in_blocks_and_by_records(
    data, tmp_path, monkeypatch, change, options, regular
):
    path, options = tmp_path / "panel.csv", dict(options)
    path.write_bytes(change(data.to_csv(index=False)).encode(errors="surrogateescape"))
    dialect = Dialect(missing=options.pop("missing", ()))
    columns = Columns("y", "u", "t", "d", None, ("x", "kind"), "w", groups=("region",), **options)

    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            try:
                frame = read_table(open_source(path), columns, dialect).frame()
            except PanelError as error:
                return str(error)
        said = {str(x.message) for x in caught}
        return frame.astype(object).where(frame.notna(), None).to_dict("list"), said

    by_block, by_record = Mock(wraps=delimited._by_block), Mock(wraps=delimited._by_record)
    monkeypatch.setattr(delimited, "_by_block", by_block)
    monkeypatch.setattr(delimited, "_by_record", by_record)
    found = outcome()
    assert (by_block.called and not by_record.called) == regular
    # Every cell as text, record by record.
    monkeypatch.setattr(delimited, "_by_block", by_record)
    monkeypatch.setattr(delimited, "_number_types", lambda *arguments: {})
    assert found == outcome()


def two_files(folder, first, second, **options):
    for name, frame in (("0", first), ("1", second)):
        pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), folder / name, **options)
    return folder


@pytest.mark.parametrize("opened", [str, ds.dataset])
@pytest.mark.parametrize(
    "narrow",
    [
        {"y": "int8", "t": "int16"},
        {"y": "float32", "u": "category"},
        {"y": "int64", "d": "bool"},
    ],
)
def test_types_widen_over_a_folder(read, data, tmp_path, opened, narrow):
    frame = data.assign(y=np.where(data.t == 2000, 0, data.y + 1e8))
    first = frame[frame.t == 2000].astype(narrow)
    assert_same(read(opened(two_files(tmp_path, first, frame[frame.t > 2000]))), read(frame))


@pytest.mark.parametrize("opened", [str, ds.dataset])
def test_a_file_that_lacks_a_column_or_has_another_type_is_named(read, data, tmp_path, opened):
    two_files(tmp_path, data[:99], data[99:].drop(columns="g").astype({"x": str}))
    assert_same(read(opened(tmp_path)), read(data))
    with pytest.raises(PanelError, match=r"'g' is in some files .* but not in .*1\."):
        read(opened(tmp_path), adoption="g")
    with pytest.raises(PanelError, match=r"'x' is double in .*0, .*string in .*1\."):
        read(opened(tmp_path), covariates=("x",))


def test_a_filter_on_a_dataset_is_kept(read, data, tmp_path):
    dataset = ds.dataset(two_files(tmp_path, data[:99], data[99:])).filter(ds.field("t") < 2009)
    assert_same(read(dataset), read(data[data.t < 2009]))


def test_a_partition_key_may_be_null(read, data, tmp_path):
    frame = data.assign(g=data.g.replace(np.inf, None).astype("Int64"))
    frame.to_parquet(tmp_path, partition_cols=["g"])
    assert_same(read(tmp_path, adoption="g"), read(data, adoption="g"))


def test_far_dates_mean_never(read, data, tmp_path):
    days = np.datetime64("2020-01-01") + (data[["t", "g"]].clip(upper=2100).to_numpy(int) - 2000)
    far = np.where(np.isinf(data.g), np.datetime64("9999-12-31"), days[:, 1])
    frame = data.assign(t=days[:, 0].astype("M8[us]"), g=far.astype("M8[us]"))
    two_files(tmp_path, frame[:99], frame[99:], use_deprecated_int96_timestamps=True)
    expected = read(data).adoption.tolist()
    assert read(tmp_path, adoption="g").adoption.tolist() == expected
    relation = pytest.importorskip("duckdb").from_df(frame)
    for kind in ("date", "timestamp", "timestamptz"):
        query = relation.select(f"u, t, y, if(year(g) = 9999, 'infinity'::{kind}, g::{kind}) as g")
        for table in (query, query.to_arrow_table()):
            assert read(table, adoption="g").adoption.tolist() == expected


@pytest.mark.parametrize("convert", [lambda x: x, lambda x: x.to_reader(), "polars"])
def test_long_ids_beside_a_null_stay_exact(data, convert):
    ids = pa.array([[2**60 + 1, 2**60 + 2, None][c % 3] for c in data.c])
    table = pa.table(data).append_column("chain", ids)
    table = (
        pytest.importorskip("polars").from_arrow(table) if convert == "polars" else convert(table)
    )
    column = Table(table, [("by", "chain")]).column("by", "chain")
    assert set(column.values.dropna()) == {2**60 + 1, 2**60 + 2}


def test_categories_that_no_row_has_make_no_units(read, data):
    names = pd.Categorical(data.u, ["nobody", *data.u.unique(), *map(str, range(100, 200))])
    order = pd.Categorical(data.t.map(lambda t: "jihgfedcba"[t - 2000]), list("jihgfedcba"), True)
    frame = data.assign(u=names, t=order)
    assert_same(read(pa.table(frame).to_reader(50)), read(frame))


def test_what_is_not_taken_gets_a_way_to_convert_it(read, data, tmp_path):
    np.save(tmp_path / "y.npy", np.eye(3))
    for table, remedy in (
        (tmp_path / "y.npy", "staggered"),
        ([{"y": 1}], "pandas.DataFrame"),
        (data.y, "not a Series"),
    ):
        with pytest.raises(PanelError, match=remedy):
            read(table)
    cube = pytest.importorskip("xarray").Dataset.from_dataframe(data.set_index(["u", "t"]))
    with pytest.raises(PanelError, match=r"data\.to_dataframe\(\)"):
        read(cube)
    np.testing.assert_array_equal(read(cube.to_dataframe()).outcome, read(data).outcome)


def test_no_temporary_file_is_left_and_a_full_disk_is_named(read, data, tmp_path, monkeypatch):
    class Full(io.BytesIO):
        def write(self, content):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    panel = read(pa.table(data).to_reader(), memory_limit=1)
    assert scratch.is_on_disk(panel.outcome)
    assert not list(tmp_path.iterdir())
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(PanelError, match=r"cannot hold the table \(no room.*TMPDIR"):
        read(data, memory_limit=1)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: Full())
    with pytest.raises(PanelError, match=r"No space left.*TMPDIR"):
        read(pa.table(data).to_reader())


def test_a_stream_is_laid_out_in_less_memory_than_its_grid(read, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 2**14)
    monkeypatch.setattr(scratch, "_BLOCK_CELLS", 2**14)
    u, t = np.divmod(np.random.default_rng(0).permutation(2000 * 1000), 1000)
    table = pa.table({"u": u, "t": t, "y": u + t / 1000, "d": (u < 500) & (t > 700), "w": 1.0 + u})
    tracemalloc.start()
    try:
        panel = read(table.to_reader(), memory_limit=10**6, weights="w")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(u)  # so not even one mask of all cells
    np.testing.assert_array_equal(panel.outcome, np.arange(2000)[:, None] + np.arange(1000) / 1000)


def r_file(vector):
    header = b"X\n" + struct.pack(">4i", 3, 0x40000, 0x30500, 5) + b"UTF-8"
    return gzip.compress(header + vector)


def r_text(*texts):
    strings = b"".join(struct.pack(">2i", 0x40009, len(text)) + text for text in texts)
    return struct.pack(">2i", 16, len(texts)) + strings


def r_sequence(length):
    names = (struct.pack(">4i", 2, 1, 0x40009, len(x)) + x for x in (b"compact_intseq", b"base"))
    kind = b"".join(names) + struct.pack(">5i", 2, 13, 1, 13, 254)
    return struct.pack(">i", 238) + kind + struct.pack(">2i3di", 14, 3, length, 1, 1, 254)


@pytest.mark.parametrize(
    "vector",
    [r_sequence(2e9), r_text(*[b""] * 100_000), r_text(b"x" * 10_000, *[b""] * 1000)],
    ids=range(3),
)
def test_an_r_file_that_expands_too_far_is_refused(read, tmp_path, monkeypatch, vector):
    pytest.importorskip("rdata")
    monkeypatch.setenv("PANELGPU_UNPACKED_GB", "0.01")
    (tmp_path / "small.rds").write_bytes(r_file(vector))
    with pytest.raises(PanelError, match="expands to more"):
        read(tmp_path / "small.rds")


@pytest.mark.parametrize("encoding", [None, "DELTA_BYTE_ARRAY", "PLAIN"])
def test_long_text_in_a_tiny_parquet_file_is_held_once_or_refused(
    read, tmp_path, monkeypatch, encoding
):
    monkeypatch.setenv("PANELGPU_UNPACKED_GB", "0.001")
    monkeypatch.setattr(batches, "BATCH_ROWS", 2**18)
    table = pa.table({"u": ["x" * 10_000] * 500, **dict.fromkeys("tyd", [0] * 500)})
    options = {"use_dictionary": False, "column_encoding": {"u": encoding}} if encoding else {}
    pq.write_table(table, tmp_path / "p", compression="zstd", write_statistics=False, **options)
    with pytest.raises(PanelError, match="expands to more" if encoding else "duplicate"):
        read(tmp_path / "p")


def test_a_well_packed_panel_is_within_the_limit(monkeypatch, tmp_path):
    monkeypatch.delenv("PANELGPU_UNPACKED_GB", raising=False)
    (tmp_path / "p").write_bytes(b"PAR1")
    limit = open_source(tmp_path / "p").limit
    limit.check_streamed(36_000_000, 8)
    with pytest.raises(PanelError, match="expands to more"):
        limit.check_streamed(10**9, 4)
