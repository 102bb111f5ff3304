"""``out=`` never destroys an input, and takes any array that is none."""

import mmap
import os
import threading
from pathlib import Path

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._data.backend import backend_of, to_host
from tests.support.compare import shuffled

da, zarr = pytest.importorskip("dask.array"), pytest.importorskip("zarr")
delayed = pytest.importorskip("dask").delayed

Y, ADOPTION = shuffled(40, 12, cohorts=2)
OTHER = np.random.default_rng(0).uniform(1, 2, Y.shape)
EFFECT = pg.staggered(Y, ADOPTION, 1).effect()


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_refused(fit, out, match="overwrite Y"):
    before = to_host(out[:, :]).copy()
    with pytest.raises(pg.PanelError, match=match):
        fit.effect(out=out)
    np.testing.assert_array_equal(to_host(out[:, :]), before)


def assert_written(fit, out):
    fit.effect(out=out)
    np.testing.assert_allclose(to_host(out[:, :]), EFFECT, atol=1e-4)


def test_views_of_one_array_in_any_library(move):
    stack = move(np.stack([Y, OTHER], axis=2))
    stack = backend_of(stack).xp.asarray(stack, copy=True)
    fit = pg.staggered(stack[:, :, 0], ADOPTION, 1)
    assert_refused(fit, stack[:, :, 0])
    assert_refused(fit, backend_of(stack).xp.reshape(stack, (80, 12))[20:60, :])
    assert_written(fit, stack[:, :, 1])


def test_one_buffer_in_two_libraries():
    torch, values = pytest.importorskip("torch"), Y.copy()
    assert_refused(pg.staggered(values, ADOPTION, 1), torch.from_numpy(values))
    assert_refused(pg.staggered(torch.from_numpy(values), ADOPTION, 1), values)
    assert_written(pg.staggered(torch.from_numpy(values), ADOPTION, 1), torch.from_numpy(Y.copy()))


def test_covariates_and_the_weights_of_a_trend():
    X, weights = np.stack([OTHER, OTHER**2], axis=2), OTHER.copy()
    assert_refused(pg.staggered(Y, ADOPTION, 1, covariates=X), X[:, :, 1], "overwrite covariate 1")
    fit = pg.staggered(Y, ADOPTION, 1).with_weight_trend(weights)
    assert_refused(fit, weights[:], "overwrite the weights")


def test_the_two_ends_of_intervals():
    out = np.empty(Y.shape)
    with pytest.raises(pg.PanelError, match="share cells"):
        pg.staggered(Y, ADOPTION, 1).conf_int(out=(out, out[:]))


READERS = {
    "as it is": lambda x: x,
    "dask": lambda x: da.from_array(x, (20, 12)),
    "dask, inlined and changed": lambda x: da.from_array(x, (20, 12), inline_array=True) * 1,
    "dask, in a closure": lambda x: da.from_delayed(delayed(lambda: x[:])(), Y.shape, float),
    "xarray": lambda x: pytest.importorskip("xarray").DataArray(x),
}


def zarr_by_a_link():
    group = zarr.open_group("g.zarr")
    group["y"], group["other"] = Y, OTHER
    os.symlink("g.zarr", "link")
    return (
        zarr.open_array("g.zarr/y", mode="r"),
        zarr.open(Path("link/y").absolute()),
        group["other"],
    )


def zarr_in_memory():
    group = zarr.open_group(store := zarr.storage.MemoryStore())
    group["y"], group["other"] = Y, OTHER
    return zarr.open_array(store, path="y", mode="r"), group["y"], group["other"]


def hdf5_by_a_link():
    h5py = pytest.importorskip("h5py")
    file = h5py.File("y.h5", "w")
    file["y"], file["other"] = Y, OTHER
    file["link"] = file["y"]
    return file["y"], h5py.File(os.path.abspath("y.h5"), "r+")["link"], file["other"]


def map_by_a_link():
    np.save("y.npy", Y), np.save("other.npy", OTHER)
    os.link("y.npy", "link.npy")
    return np.load("y.npy", "r"), np.asarray(np.load("link.npy", "r+")), np.load("other.npy", "r+")


@pytest.mark.parametrize(
    ("stored", "reader"),
    [
        (stored, reader)
        for stored in (zarr_by_a_link, zarr_in_memory, hdf5_by_a_link, map_by_a_link)
        for reader in READERS
        # These read the whole into memory first, as in `copied_by_dask`.
        if (reader != "xarray" or stored is map_by_a_link)
        and (stored is not map_by_a_link or reader not in ("dask", "dask, inlined and changed"))
    ],
)
def test_a_stored_array_by_another_name(stored, reader):
    values, alias, neighbour = stored()
    fit = pg.staggered(READERS[reader](values), ADOPTION, 1)
    assert_refused(fit, alias)
    assert_written(fit, neighbour)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("chunks", [None, {}])
def test_a_store_that_xarray_opened(chunks):
    xr = pytest.importorskip("xarray")
    axes = ("unit", "period")
    xr.Dataset({"y": (axes, Y), "other": (axes, OTHER)}, {"unit": np.arange(40)}).to_zarr("x.zarr")
    values = xr.open_zarr("x.zarr", chunks=chunks)["y"]
    fit = pg.staggered(values if chunks is None else values.data, ADOPTION, 1)
    assert_refused(fit, zarr.open_array("x.zarr/y"))
    assert_written(fit, zarr.open_array("x.zarr/other"))
    assert_written(fit, values.copy(deep=False, data=OTHER.copy()))  # it shares the labels


def test_a_graph_that_holds_a_lock():
    values = Y.copy()
    locked = da.from_array(OTHER, (20, 12), lock=threading.Lock())
    fit = pg.staggered(0 * locked + READERS["dask, in a closure"](values), ADOPTION, 1)
    assert_refused(fit, values)
    assert_written(fit, OTHER.copy())


def read_by_a_task():
    return da.from_delayed(delayed(np.load)("y.npy"), Y.shape, float)


def copied_by_dask():
    return da.from_array(np.load("y.npy", "r"), (20, 12))


def mapped_by_hand():
    with open("y.npy", "rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.frombuffer(mapping, offset=len(mapping) - Y.nbytes).reshape(Y.shape)


@pytest.mark.parametrize("read", [read_by_a_task, mapped_by_hand, copied_by_dask])
def test_where_it_cannot_be_told_a_file_that_holds_data_is_spared(read):
    np.save("y.npy", Y)
    fit = pg.staggered(read(), ADOPTION, 1)
    assert_refused(fit, np.load("y.npy", "r+"), "cannot be told whether Y")
    new = zarr.create_array("new.zarr", shape=Y.shape, dtype=float)
    for out in (OTHER.copy(), new, new):  # memory, a new file, and an earlier result
        assert_written(fit, out)
