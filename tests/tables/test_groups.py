"""Clusters, and the groups that any column makes."""

import pickle

import numpy as np
import pandas as pd
import pytest

from panelgpu._errors import AlwaysTreatedWarning, PanelError
from panelgpu._tables import columns

STATES = ["ny", "ca", "ny", "tx", "ca"]
CODES = [1, 0, 1, 2, 0]


@pytest.fixture
def table(long_table):
    return long_table().assign(state=np.repeat(STATES, 5), odd=np.arange(25) % 2)


@pytest.mark.parametrize(
    "cluster",
    [
        "state",
        {f"u{i}": state for i, state in enumerate([*STATES, "ak"])},
        pd.Series(np.repeat(STATES, 2), np.repeat([f"u{i}" for i in range(5)], 2)),
    ],
)
def test_clusters_are_numbered_by_label(table, read, cluster):
    assert read(table.iloc[::-1], cluster=cluster).clusters.tolist() == CODES


def test_a_cluster_may_have_another_role(table, read):
    assert read(table).clusters is None
    assert read(table, cluster="u").clusters.tolist() == [0, 1, 2, 3, 4]
    assert read(table, cluster="state", unit_covariates=("state",)).clusters.tolist() == CODES


def test_only_fitted_units_count(table, read):
    table.loc[table.u == "u0", ["d", "state"]] = 1, "ak"
    with pytest.warns(AlwaysTreatedWarning):
        panel = read(table, cluster="state")
    codes, labels = panel.read_groups("state")
    assert panel.clusters.tolist() == codes.tolist() == CODES[1:]
    assert labels.tolist() == ["ca", "ny", "tx"]


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        ("odd", "'odd' varies within 5 units.*whole units"),
        ({"u0": "a", "u1": "b"}, r"missing for 3 units \(u2, u3, u4\)"),
        ({f"u{i}": "a" for i in range(5)}, "one cluster"),
        ({"U0": "a"}, "nearest is 'u0'"),
        ("stat", "Did you mean 'state'"),
        (["state", "odd"], "name of one column"),
    ],
)
def test_bad_clusters_are_named(table, read, cluster, message):
    with pytest.raises(PanelError, match=message):
        read(table, cluster=cluster)


@pytest.mark.parametrize("kind", ["pandas", "dict", "arrow", "polars", "lazy"])
def test_groups_of_units_and_of_cells(table, read, kind):
    data = table.drop(index=11).iloc[::-1]
    if kind == "dict":
        data = data.to_dict("list")
    elif kind == "arrow":
        data = pytest.importorskip("pyarrow").table(data)
    elif kind != "pandas":
        data = pytest.importorskip("polars").from_pandas(data)
    panel = read(data.lazy() if kind == "lazy" else data)
    codes, labels = panel.read_groups("state")
    assert (codes.tolist(), labels.tolist()) == (CODES, ["ca", "ny", "tx"])
    expected = np.arange(25) % 2
    expected[11] = -1
    np.testing.assert_array_equal(panel.read_groups("odd")[0], expected.reshape(5, 5))
    with pytest.raises(PanelError, match=r"\(by=\). Did you mean 'state'"):
        panel.read_groups("stat")


def test_groups_keep_a_declared_order_and_mark_blanks(table, read):
    panel = read(table.assign(state=pd.Categorical(table.state.replace("ca", None), ["tx", "ny"])))
    codes, labels = panel.read_groups("state")
    assert (codes.tolist(), labels.tolist()) == ([1, -1, 1, 0, -1], ["tx", "ny"])


def test_periods_as_groups_keep_the_order_of_time(long_table, read):
    times = ["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020"]
    codes, labels = read(long_table(times=times)).read_groups("t")
    assert (codes[0].tolist(), labels.tolist()) == ([0, 1, 2, 3], times)


def test_absent_zeros_are_in_their_groups(table, read):
    panel = read(table.assign(late=table.t > 2003).drop(index=3), absent="zero")
    assert panel.read_groups("late")[0][0].tolist() == [0, 0, 0, 1, 1]
    assert panel.read_groups("state")[0].tolist() == CODES
    with pytest.raises(PanelError, match="'odd' varies over both"):
        panel.read_groups("odd")


def test_later_changes_to_the_table_do_not_reach_the_groups(table, read):
    panel = read(table)
    assert np.shares_memory(panel.table.column("by", "odd").values.to_numpy(), table.odd.to_numpy())
    table["state"] = "other"
    del table["u"]
    assert panel.read_groups("state")[0].tolist() == CODES


@pytest.mark.parametrize("dtype", [int, object])
def test_a_write_to_shared_memory_is_noticed(table, read, monkeypatch, dtype):
    monkeypatch.setattr(columns, "_copies_on_write", lambda: False)
    values = table.odd.to_numpy(dtype, copy=True)
    panel = read(pd.DataFrame({**table, "odd": values}, copy=False))
    panel.read_groups("odd")
    assert pickle.loads(pickle.dumps(panel)).read_groups("odd")[0][0, 0] == 0
    values[0] = 1
    assert panel.read_groups("state")[0].tolist() == CODES
    with pytest.raises(PanelError, match=r"'odd'.*changed in place"):
        panel.read_groups("odd")


def test_a_lazy_table_is_matched_by_unit_and_period(table, read, tmp_path):
    pl = pytest.importorskip("polars")
    path = tmp_path / "panel.csv"
    table.to_csv(path, index=False)
    panel = read(pl.scan_csv(path))
    table.iloc[::-1].to_csv(path, index=False)
    assert panel.read_groups("state")[0].tolist() == CODES
    table.assign(y=table.y + 1, state="ca").to_csv(path, index=False)
    assert panel.read_groups("state")[0].tolist() == CODES
    with pytest.raises(PanelError, match="other rows now"):
        panel.read_groups("odd")
