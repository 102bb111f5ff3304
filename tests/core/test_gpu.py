"""The GPU path, as far as it can be tested without one."""

import inspect
import sys

import numpy as np
import pytest
from scipy import stats

import panelgpu as pg
from panelgpu._check import _LONG, run_check
from panelgpu._data import devices, sizing
from panelgpu._data.backend import backend_of, to_host
from tests.support import fake_cupy
from tests.support.compare import (
    GROUPINGS,
    KINDS,
    ROUTES,
    assert_same_fit,
    shuffled,
    treated_cells,
    with_holes,
)

ITERATED = ["gram", "randomized"]


@pytest.mark.parametrize("device", ["cuda", "cuda:1"])
@pytest.mark.parametrize("svd", ROUTES)
def test_a_host_panel_is_computed_on_the_device_and_comes_back(gpu, device, svd):
    Y, adoption = shuffled()
    options = {"rank": "auto", "fixed_effects": True, "se": "placebo"}
    fit = pg.staggered(Y, adoption, **options, svd=svd, device=device)
    assert type(fit.counterfactual()) is np.ndarray
    assert_same_fit(fit, pg.staggered(Y, adoption, **options))
    assert gpu.ledger.devices == {int(device == "cuda:1")}


@pytest.mark.parametrize(("n_units", "used"), [(5_000, set()), (50_000, {0})])
def test_auto_leaves_a_small_panel_on_the_cpu(gpu, n_units, used):
    panel = pg.simulate.staggered_panel(n_units, 100, rank=1, dtype=np.float32)
    pg.staggered(panel.Y, panel.adoption, 1, device="auto")
    assert gpu.ledger.devices == used


@pytest.mark.parametrize("memory_limit", [None, "100kB"])
def test_the_cpu_writes_results_to_the_second_device(gpu, memory_limit):
    Y, adoption = shuffled(400)
    with fake_cupy.Device(1):
        values, out = fake_cupy.xp.asarray(Y), fake_cupy.xp.zeros(Y.shape)
    fit = pg.staggered(values, adoption, 2, device="cpu", memory_limit=memory_limit)
    expected = pg.staggered(Y, adoption, 2)
    assert_same_fit(fit, expected, [None, "unit"])
    np.testing.assert_allclose(fit.p_value(out=out).get(), expected.p_value(), atol=1e-6)
    assert gpu.ledger.devices == {1}


def test_a_small_table_crosses_once_and_is_the_callers_to_change(gpu):
    slabs = pg.staggered(*shuffled(), 2, device="cuda")._solution.slabs

    def visit(slab, totals):
        table = slab.put(np.arange(3.0))
        table += 1
        totals["sum"] += table

    gpu.ledger.uploads.clear()
    for _ in range(2):
        assert slabs.accumulate("Adding", visit, {"sum": (3,)})["sum"].tolist() == [4, 8, 12]
    assert gpu.ledger.uploads == [24]


def test_an_array_on_the_second_device_stays_there(gpu):
    Y, adoption = shuffled()
    with fake_cupy.Device(1):
        values = fake_cupy.xp.asarray(Y)
    fit = pg.staggered(values, adoption, 2)
    assert_same_fit(fit, pg.staggered(Y, adoption, 2))
    assert fit.counterfactual(rows=[3, 1]).device.id == 1
    with pytest.raises(pg.DeviceError, match="on GPU 1"):
        pg.staggered(values, adoption, 2, device="cuda:0")


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize("level", [0, 1000])
def test_the_panel_crosses_once(gpu, svd, level):
    Y, adoption = shuffled(4000, 200)
    fit = pg.staggered(
        Y + level, adoption, 2, fixed_effects=True, se="placebo", svd=svd, device="cuda"
    )
    untreated = 8 * np.sum(~treated_cells(Y, adoption))
    assert untreated <= sum(gpu.ledger.uploads) < 1.05 * untreated
    assert gpu.ledger.downloaded < 0.3 * untreated  # the Gram matrices, at most
    fit.counterfactual(), fit.std_error(), fit.att(), fit.att("event")
    assert Y.nbytes <= sum(gpu.ledger.uploads) < 1.15 * Y.nbytes


@pytest.mark.parametrize("svd", ITERATED)
@pytest.mark.parametrize("is_sorted", [False, True])
def test_no_large_operand_is_copied_or_widened(gpu, svd, is_sorted):
    Y, adoption = shuffled(4000, 200, dtype=np.float32)
    order = np.argsort(-adoption) if is_sorted else np.arange(4000)
    fit = pg.staggered(fake_cupy.xp.asarray(Y[order] + 1000), adoption[order], 3, svd=svd)
    fit.counterfactual(), fit.std_error()
    smallest_slab = 900 * 80
    assert max(gpu.ledger.copies + gpu.ledger.upcasts) < 0.6 * smallest_slab


@pytest.mark.parametrize("svd", ITERATED)
@pytest.mark.parametrize("se", KINDS)
def test_calls_and_waits_grow_at_most_linearly_with_cohorts(gpu, svd, se):
    counts = []
    for cohorts in (10, 40):
        Y, adoption = shuffled(800, 100, cohorts=cohorts, noise=0.1)
        ledger = fake_cupy.reset()
        fit = pg.staggered(fake_cupy.xp.asarray(Y), adoption, 2, svd=svd, se=se)
        fit.counterfactual(), fit.std_error(), fit.att("event")
        counts.append((ledger.calls, ledger.waits))
    assert counts[1][0] <= 39 / 9 * counts[0][0]
    assert counts[1][1] <= counts[0][1] + 2  # a pass more, at most


def test_an_event_study_takes_few_calls_for_each_cohort(gpu):
    Y, adoption = shuffled(16_000, 60, cohorts=30)
    fit = pg.staggered(Y, adoption, "auto", fixed_effects=True, se="placebo", device="cuda")
    ledger = gpu.ledger = fake_cupy.Ledger()
    fit.att("event")
    assert ledger.calls < 50 * 30
    assert len(ledger.uploads) < 3 * 30


@pytest.mark.parametrize("heavy_tails", [False, True])
def test_p_values_are_found_on_the_device_and_cross_once(gpu, heavy_tails):
    Y, adoption = shuffled(9000, 30, effect=2.0)
    Y = Y + heavy_tails * np.random.default_rng(0).standard_t(3, Y.shape)
    fit, on_cpu = (pg.staggered(Y, adoption, 2, se="placebo", device=x) for x in ("cuda", "cpu"))
    assert (fit._errors.reference.tails is not None) == heavy_tails
    ledger = gpu.ledger = fake_cupy.Ledger()
    np.testing.assert_allclose(fit.p_value(), on_cpu.p_value(), rtol=1e-8)
    assert (ledger.waits, ledger.downloaded) == (1, Y.nbytes)


def test_the_normal_tail_of_every_library_is_scipys(move):
    z = np.r_[np.linspace(0, 37, 500), np.inf, np.nan]
    found = backend_of(moved := move(z)).normal_tail(moved)
    np.testing.assert_allclose(to_host(found), 2 * stats.norm.sf(z), rtol=1e-12)


@pytest.mark.parametrize("svd", ITERATED)
def test_a_panel_larger_than_the_card_streams_through_it(gpu, svd):
    Y, adoption = shuffled(6000, 60)
    gpu.free_bytes = Y.nbytes // 2
    fit = pg.staggered(Y, adoption, 2, svd=svd, device="cuda")
    assert_same_fit(fit, pg.staggered(Y, adoption, 2), [None, "event"])
    assert max(gpu.ledger.uploads) < gpu.free_bytes / 20
    assert not gpu.ledger.refusals


@pytest.mark.parametrize(("svd", "shape"), [("exact", (120, 40)), ("gram", (30, 600))])
def test_a_solver_that_fails_silently_is_caught(gpu, svd, shape):
    gpu.broken_solvers = True
    with pytest.raises(pg.PanelError, match="wrong decomposition"):
        pg.staggered(*shuffled(*shape), 2, svd=svd, device="cuda")


def test_the_self_test_compares_each_backend(gpu, capsys, monkeypatch):
    monkeypatch.setattr("panelgpu._check._imported", lambda _: None)  # they have their own tests
    assert run_check(200, 40, 200) == 0
    assert "numpy to cuda  randomized" in capsys.readouterr().out
    gpu.broken_solvers = True
    assert run_check(200, 40, 200) == 1
    assert "FAILED" in capsys.readouterr().out


def test_float32_sums_are_short_enough_to_be_added_in_sequence(gpu, monkeypatch):
    """The self-test's long case passes with the bound on a slab's rows, and only with it."""
    panel = pg.simulate.staggered_panel(
        inspect.signature(run_check).parameters["n_long"].default, **_LONG
    )
    expected = pg.staggered(panel.Y, panel.adoption, 2).att()
    gpu.in_sequence = True

    def misfit():
        fit = pg.staggered(panel.Y.astype(np.float32), panel.adoption, 2, svd="gram", device="cuda")
        return abs(fit.att().std_error / expected.std_error - 1)

    assert misfit() < 0.002
    monkeypatch.setattr(sizing, "LONGEST_SUM", 2**30)
    assert misfit() > 0.02


def test_dask_chunks_on_a_gpu_are_reduced_there(gpu):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    Y, adoption = shuffled(2000, 40)
    values = da.from_array(Y, (700, 40)).map_blocks(fake_cupy.xp.asarray, meta=Y[:0, :0])
    with dask.config.set(scheduler="synchronous"):
        fit = pg.staggered(values, adoption, 2, svd="gram")
        assert gpu.ledger.downloaded < Y.nbytes / 2
        assert fit.att().estimate == pytest.approx(pg.staggered(Y, adoption, 2).att().estimate)
        chunk = fit.counterfactual().to_delayed(optimize_graph=False)[0, 0].compute()
    assert type(chunk) is fake_cupy.Array


def test_without_cupy_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(devices, "_FEWEST_GPU_CELLS", 0)
    with pytest.raises(pg.DeviceError, match="cupy-cuda12x"):
        pg.staggered(*shuffled(), 2, device="cuda")
    assert pg.staggered(*shuffled(), 2, device="auto").rank == 2


def test_real_cupy_without_a_driver(monkeypatch):
    monkeypatch.setattr(devices, "_FEWEST_GPU_CELLS", 0)
    if pytest.importorskip("cupy").is_available():
        pytest.skip("there is a GPU")
    with pytest.raises(pg.DeviceError, match="NVIDIA driver"):
        pg.staggered(*shuffled(), 2, device="cuda")
    assert type(pg.staggered(*shuffled(), 2, device="auto").counterfactual()) is np.ndarray


def test_everything_that_we_call_exists_in_real_cupy(gpu):
    cupy = pytest.importorskip("cupy")
    import array_api_compat.cupy as real

    Y, adoption = shuffled()
    X = np.random.default_rng(0).standard_normal(Y.shape)
    pg.staggered(*shuffled(30, 600), 2, svd="gram", device="cuda")
    for svd, se in zip(ROUTES, KINDS, strict=True):
        for values, covariates in ((Y, None), (with_holes(Y), X)):
            fit = pg.staggered(
                fake_cupy.xp.asarray(values),
                adoption,
                "auto",
                fixed_effects=se != "placebo",
                se=se,
                svd=svd,
                missing="fill",
                covariates=covariates,
            )
            fit.conf_int(), fit.fitted([2, 1], [30, 3, 39]), fit.pretrend(), fit.significant()
            for by in GROUPINGS:
                fit.att(by, X**2)
    assert len(gpu.ledger.used) > 25
    for name, keywords in gpu.ledger.used:
        function = getattr(real.linalg if "." in name else real, name.split(".")[-1])
        if keywords:
            assert set(keywords) <= set(inspect.signature(function).parameters), name
    assert all(hasattr(cupy.ndarray, name) for name in ("get", "T", "mT", "flags", "device"))
    assert all(hasattr(cupy.cuda.Device, name) for name in ("id", "mem_info", "__enter__"))
    pool = cupy.get_default_memory_pool()
    assert all(hasattr(pool, name) for name in vars(fake_cupy.cupy.get_default_memory_pool()))
    assert cupy.cuda.memory.OutOfMemoryError.__name__ == fake_cupy.OutOfMemoryError.__name__
