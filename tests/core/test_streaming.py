"""Panels on disk, within a memory limit."""

import os

import numpy as np
import pytest

import panelgpu as pg
from bench.memory import peak_bytes
from panelgpu._data import progress
from panelgpu._options import Options
from panelgpu._passes import cells
from tests.support.compare import GROUPINGS, KINDS, assert_same_fit, shuffled, with_holes

Y, ADOPTION = shuffled(3000, 40)
LIMIT = "1MB"


def as_map(tmp_path, values=Y):
    np.save(tmp_path / "y.npy", values)
    return np.load(tmp_path / "y.npy", mmap_mode="r")


def as_zarr(tmp_path, values=Y):
    array = pytest.importorskip("zarr").create_array(
        tmp_path / "y.zarr", shape=values.shape, chunks=(375, 40), dtype="f8"
    )
    array[:] = values
    return array


SOURCES = {
    "host": lambda _: Y,
    "map": as_map,
    "fortran map": lambda path: as_map(path, np.asfortranarray(Y)),
    "zarr": as_zarr,
}


@pytest.mark.parametrize("svd", ["gram", "randomized"])
@pytest.mark.parametrize("source", SOURCES)
def test_streaming_gives_the_numbers_of_memory(tmp_path, source, svd):
    fit = pg.staggered(SOURCES[source](tmp_path), ADOPTION, 2, svd=svd, memory_limit=LIMIT)
    expected = pg.staggered(Y, ADOPTION, 2, svd="exact")
    assert_same_fit(fit, expected)
    part = {"rows": [2999, 5, 1500], "cols": [39, 30]}
    np.testing.assert_allclose(fit.effect(**part), expected.effect(**part), atol=1e-3)


# These random weights give a false alarm in one period.
@pytest.mark.filterwarnings("ignore:.* 1 of 24 weighted averages:panelgpu.WeightWarning")
@pytest.mark.parametrize("se", KINDS)
@pytest.mark.parametrize("awkward", [False, True])
def test_every_option_streams(tmp_path, se, awkward):
    X = np.random.default_rng(0).standard_normal(Y.shape)
    values = with_holes(Y + X) if awkward else Y
    options = {
        "rank": "auto",
        "fixed_effects": True,
        "se": se,
        "missing": "fill",
        "covariates": [X] * awkward,
    }
    fit = pg.staggered(as_map(tmp_path, values), ADOPTION, **options, memory_limit="4MB")
    assert_same_fit(fit, pg.staggered(values, ADOPTION, **options), weights=X**2)


class Recorded:
    """A stored array that notes which rows are read."""

    shape, dtype, chunks = Y.shape, Y.dtype, (1, 40)

    def __init__(self):
        self.reads = []

    def __getitem__(self, key):
        self.reads.append((key[0].start, key[0].stop))
        return Y[key]


def test_the_gram_route_reads_the_file_once_and_in_sequence():
    stored = Recorded()
    assert pg.staggered(stored, ADOPTION, 2, svd="gram", memory_limit=LIMIT).diagnostics.passes == 1
    _, *reads = stored.reads  # after a look at the first controls
    starts, stops = zip(*reads, strict=True)
    assert (0, *stops) == (*starts, 3000)
    assert len(reads) > 5


@pytest.mark.parametrize(("n_units", "first"), [(2000, "Krylov step"), (20_000, "Gram matrices")])
def test_the_randomized_route_takes_its_moments_from_a_file_while_it_multiplies(n_units, first):
    made = pg.simulate.staggered_panel(n_units, 60, cohorts=32, rank=2)
    options = {"svd": "randomized", "se": "placebo", "fixed_effects": True}
    streamed = pg.staggered(made.Y, made.adoption, 2, memory_limit="8MB", **options)
    passes = streamed._solution.slabs.passes
    assert (passes[0], "Projecting" in passes) == (first, False)
    assert_same_fit(streamed, pg.staggered(made.Y, made.adoption, 2, **options))


@pytest.mark.parametrize("se", KINDS)
def test_allocations_stay_within_the_limit(tmp_path, se):
    values, adoption = shuffled(60_000, 100, cohorts=10)
    mapped, limit = as_map(tmp_path, values), values.nbytes // 4

    def work():
        fit = pg.staggered(mapped, adoption, "auto", fixed_effects=True, se=se, memory_limit=limit)
        for by in GROUPINGS:
            fit.att(by)
        fit.std_error(out=tmp_path / "se.npy")

    assert peak_bytes(work) < limit


def test_dense_results_go_to_disk(tmp_path):
    fit = pg.staggered(as_map(tmp_path), ADOPTION, 2, memory_limit=LIMIT)
    mapped = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f8", Y.shape)
    for out in (mapped, as_zarr(tmp_path), tmp_path / "b.npy"):
        np.testing.assert_array_equal(fit.counterfactual(out=out)[:], fit.counterfactual())
    ends = fit.conf_int(out=(tmp_path / "low.npy", tmp_path / "high.npy"))
    np.testing.assert_array_equal(ends, fit.conf_int())


def test_an_interrupted_output_does_not_look_complete(tmp_path, monkeypatch):
    fit, calls = pg.staggered(Y, ADOPTION, 2, memory_limit=LIMIT), []

    def interrupted(*args, original=cells.counterfactual):
        calls.append(1)
        if len(calls) % 12 == 0:
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(cells, "counterfactual", interrupted)
    array = np.zeros(Y.shape)
    for out in (array, tmp_path / "out.npy"):
        with pytest.raises(KeyboardInterrupt):
            fit.counterfactual(out=out)
    assert np.isnan(array).all()
    assert not list(tmp_path.iterdir())


def test_an_output_cannot_destroy_data(tmp_path):
    values = Y.copy()
    fit = pg.staggered(values, ADOPTION, 2)
    for out, message in (
        (values[:], "overwrite Y"),
        (np.zeros((3, 3)), "shape"),
        (as_map(tmp_path), "read-only"),
        (tmp_path / "y.npy", "exists"),
    ):
        with pytest.raises(pg.PanelError, match=message):
            fit.effect(out=out)
    np.testing.assert_array_equal(values, Y)


@pytest.mark.skipif(os.name == "nt", reason="Windows does not let a mapped file shrink")
def test_a_cut_off_map(tmp_path):
    mapped = as_map(tmp_path)
    os.truncate(tmp_path / "y.npy", Y.nbytes // 2)
    with pytest.raises(pg.PanelError, match="cut off"):
        pg.staggered(mapped, ADOPTION, 2, memory_limit=LIMIT)


@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 100)])
def test_a_cut_off_zarr_array(tmp_path, damage):
    array = as_zarr(tmp_path)
    damage(tmp_path / "y.zarr/c/7/0")
    with pytest.raises(pg.PanelError, match=r"2,625.*cut off"):
        pg.staggered(array, ADOPTION, 2, memory_limit=LIMIT)


def test_what_cannot_stream_says_so_before_reading():
    stored = Recorded()
    with pytest.raises(pg.PanelError, match="cannot stream"):
        pg.staggered(stored, ADOPTION, 2, svd="exact", memory_limit=LIMIT)
    assert not stored.reads


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), ("1.5 mib", 1.5 * 2**20), ("100k", 1e5), (4096, 4096)]
)
def test_sizes(text, size):
    assert Options(memory_limit=text).limit == size


@pytest.mark.parametrize("watched", [False, True])
def test_progress_shows_only_to_a_person(monkeypatch, capsys, watched):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "is_watched", lambda: watched)
    pg.staggered(Y, ADOPTION, 2, svd="gram", progress=True)
    assert ("Gram matrices" in capsys.readouterr().err) == watched
