"""Stored panels with parts missing give the right answer, or an error that names the gap."""

import re

import numpy as np
import pytest

import panelgpu as pg
from bench.memory import peak_bytes
from panelgpu._data.gaps import _marker
from tests.support.compare import assert_same_fit

zarr = pytest.importorskip("zarr")
da = pytest.importorskip("dask.array")

PANEL = pg.simulate.staggered_panel(200, 40, cohorts=3, rank=2, effect=1.0)
Y, ADOPTION = PANEL.Y + 20, PANEL.adoption
X = np.random.default_rng(0).uniform(1, 2, Y.shape)
EXPECTED = pg.staggered(Y, ADOPTION, 2)
CORNER = np.s_[150:, 30:]  # a chunk of treated cells

READERS = {
    "zarr": lambda z: z,
    "from_zarr": da.from_zarr,
    "from_array": da.from_array,
    "derived": lambda z: da.from_zarr(z).astype("f8") * 1,
    "inlined": lambda z: da.from_zarr(z, inline_array=True) * 1,
}


def stored(values, gap=None, **layout):
    """A Zarr array with a part never written: Zarr leaves out chunks that hold only the fill."""
    layout = {"chunks": (50, 10)[: values.ndim], "fill_value": 0} | layout
    array, values = zarr.create_array({}, shape=values.shape, dtype=values.dtype, **layout), +values
    if gap is not None:
        values[gap] = layout["fill_value"]
    array[:] = values
    return array


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "layout", [{}, {"shards": (100, 40)}, {"zarr_format": 2, "fill_value": -1}], ids=str
)
def test_rows_that_were_never_written(reader, layout):
    values = READERS[reader](stored(Y, np.s_[150:], **{"chunks": (50, 40)} | layout))
    with pytest.raises(pg.PanelError, match="no chunk at unit 150, period 0"):
        pg.staggered(values, ADOPTION, 2)


@pytest.mark.parametrize("reader", ["zarr", "from_zarr"])
def test_a_lost_chunk_of_treated_cells_stops_only_what_needs_it(reader):
    assert ADOPTION[150:].max() <= 30
    fit = pg.staggered(READERS[reader](stored(Y, CORNER)), ADOPTION, 2)
    np.testing.assert_allclose(np.asarray(fit.counterfactual()), EXPECTED.counterfactual())
    for work in (fit.att, lambda: np.asarray(fit.effect())):
        with pytest.raises(pg.PanelError, match="no chunk at unit 150, period 30"):
            work()


def test_a_slice_that_avoids_the_gap_is_read():
    values = da.from_zarr(stored(Y, np.s_[150:], chunks=(50, 40)))[:150]
    expected = pg.staggered(Y[:150], ADOPTION[:150], 2)
    assert_same_fit(pg.staggered(values, ADOPTION[:150], 2), expected, [None])


@pytest.mark.parametrize("outcome", [Y, da.from_array(Y, (100, -1))], ids=["host", "dask"])
def test_gaps_in_covariates_and_weights(outcome):
    with pytest.raises(pg.PanelError, match="no chunk at unit 50, period 10"):
        pg.staggered(outcome, ADOPTION, 2, covariates=[stored(X, np.s_[50:100, 10:20])])
    fit = pg.staggered(outcome, ADOPTION, 2)
    for reader in ("zarr", "from_zarr", "derived"):
        for weights in (stored(X, CORNER), stored(X[:, 0], np.s_[150:])):
            with pytest.raises(pg.PanelError, match="no chunk at unit 150"):
                fit.att(weights=READERS[reader](weights))
    whole = fit.att(weights=stored(X, chunks=(100, 40)))
    assert whole.estimate == pytest.approx(EXPECTED.att(weights=X).estimate)


@pytest.mark.parametrize("layout", [{}, {"shards": (100, 40)}], ids=str)
def test_the_remedy_works(layout):
    values = Y.copy()
    values[CORNER] = 0
    with pytest.raises(pg.PanelError) as caught:
        pg.staggered(stored(values, **layout), ADOPTION, 2).att()
    remedy = eval("dict" + re.search(r"\(\.\.\., .*\)", str(caught.value))[0].replace("..., ", ""))
    fit = pg.staggered(stored(values, **layout, **remedy), ADOPTION, 2)
    assert fit.att().estimate == pytest.approx(pg.staggered(values, ADOPTION, 2).att().estimate)


@pytest.mark.parametrize("dtype", ["f4", "i2", "u1"])
def test_a_cell_that_holds_the_marker_is_no_gap(dtype):
    values = (3 * Y).astype(dtype)
    values[-1, -1] = _marker(values.dtype, 0)
    fit = pg.staggered(stored(values, chunks=(100, 40)), ADOPTION, 2)
    np.testing.assert_allclose(fit.effect(), pg.staggered(values, ADOPTION, 2).effect(), atol=0.01)


def test_with_a_fill_of_nan_a_gap_is_missing_cells():
    with pytest.raises(pg.PanelError, match="NaN in 500 untreated cells"):
        pg.staggered(stored(Y, np.s_[:50, :10], fill_value=np.nan), ADOPTION, 2)


@pytest.mark.parametrize("dtype", [float, int])
def test_a_dask_mask_is_kept(dtype):
    coded = np.where(X < 1.01, -999, 10 * Y).astype(dtype)
    coded[:100, :20] = 10 * Y[:100, :20]  # a chunk with nothing masked
    masked = da.ma.masked_equal(da.from_array(coded, (100, 20)), -999)
    expected = pg.staggered(np.where(coded == -999, np.nan, coded), ADOPTION, 2, missing="fill")
    fit = pg.staggered(masked, ADOPTION, 2, missing="fill")
    np.testing.assert_allclose(fit.effect().compute(), expected.effect(), atol=0.01)
    for weights in (masked, masked.min(axis=1) * da.ma.masked_less(da.arange(200), 999)):
        with pytest.raises(pg.PanelError, match="weights are negative, NaN"):
            EXPECTED.att(weights=weights)


def test_dask_does_not_copy_mapped_covariates_and_weights(tmp_path):
    panel = pg.simulate.staggered_panel(12_000, 100, cohorts=2, rank=1, noise=0.1)
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random(panel.Y.shape))
    mapped, values = np.load(tmp_path / "x.npy", mmap_mode="r"), da.from_array(panel.Y, (600, -1))

    def work():
        pg.staggered(values, panel.adoption, 1, covariates=[mapped]).att(weights=mapped)

    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        assert peak_bytes(work) < 0.8 * mapped.nbytes
