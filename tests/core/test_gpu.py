"""The GPU path, on the real CuPy. Most of it needs the emulator: run ci/cupy.sh."""

import dis
import inspect
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import panelgpu as pg
from panelgpu._check import _LONG, run_check
from panelgpu._data import devices, sizing
from panelgpu._data.backend import backend_of, to_host
from tests.support.compare import (
    KINDS,
    ROUTES,
    assert_same_fit,
    shuffled,
    treated_cells,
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
    assert gpu.used == {int(device == "cuda:1")}


def test_auto_takes_the_gpu_only_where_that_pays_for_compiling(gpu, monkeypatch):
    def used(n_units, device="auto"):
        panel = pg.simulate.staggered_panel(n_units, 100, rank=1, dtype=np.float32)
        gpu.recount()
        pg.staggered(panel.Y, panel.adoption, 1, device=device)
        return gpu.used

    monkeypatch.setattr(devices, "_used", threading.Event())
    assert not used(50_000)
    assert used(500, "cuda")
    assert not used(5_000)
    assert used(50_000)
    devices._used.clear()
    monkeypatch.setattr(devices, "_FEWEST_FIRST_CELLS", 5_000_000)
    assert used(50_000)


def test_a_card_that_is_not_there_is_told_from_a_missing_driver(gpu):
    with pytest.raises(pg.DeviceError, match=r"no GPU 5\. CuPy sees 2: cuda:0, cuda:1\.$"):
        pg.staggered(*shuffled(), 2, device="cuda:5")


@pytest.mark.parametrize("memory_limit", [None, "100kB"])
def test_the_cpu_writes_results_to_the_second_device(gpu, cupy, memory_limit):
    Y, adoption = shuffled(400)
    with cupy.cuda.Device(1):
        values, out = cupy.asarray(Y), cupy.zeros(Y.shape)
    fit = pg.staggered(values, adoption, 2, device="cpu", memory_limit=memory_limit)
    expected = pg.staggered(Y, adoption, 2)
    assert_same_fit(fit, expected, [None, "unit"])
    np.testing.assert_allclose(fit.p_value(out=out).get(), expected.p_value(), atol=1e-6)
    assert 0 not in gpu.used


def test_a_small_table_crosses_once_and_is_the_callers_to_change(gpu):
    slabs = pg.staggered(*shuffled(), 2, device="cuda")._solution.slabs

    def visit(slab, totals):
        table = slab.put(np.arange(3.0))
        table += 1
        totals["sum"] += table

    gpu.recount()
    for _ in range(2):
        assert slabs.accumulate("Adding", visit, {"sum": (3,)})["sum"].tolist() == [4, 8, 12]
    assert (gpu.seen["upload"], gpu.seen["upload bytes"]) == (1, 24)


def test_an_array_on_the_second_device_stays_there(gpu, cupy):
    Y, adoption = shuffled()
    with cupy.cuda.Device(1):
        values = cupy.asarray(Y)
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
    assert untreated <= gpu.seen["upload bytes"] < 1.05 * untreated
    assert gpu.seen["download bytes"] < 0.3 * untreated  # the Gram matrices, at most
    fit.counterfactual(), fit.std_error(), fit.att(), fit.att("event")
    assert Y.nbytes <= gpu.seen["upload bytes"] < 1.15 * Y.nbytes


@pytest.mark.parametrize("svd", ITERATED)
@pytest.mark.parametrize("is_sorted", [False, True])
def test_no_large_operand_is_copied_or_widened(gpu, cupy, monkeypatch, svd, is_sorted):
    Y, adoption = shuffled(4000, 200, dtype=np.float32)
    order = np.argsort(-adoption) if is_sorted else np.arange(4000)
    values, sizes, made, copies = cupy.asarray(Y[order] + 1000), [], {}, [0]

    class Hook(cupy.cuda.MemoryHook):
        def malloc_postprocess(self, size, mem_ptr, **_):
            frame = sys._getframe(1)
            sizes.append(size)
            step = next(x for x in dis.get_instructions(frame.f_code) if x.offset >= frame.f_lasti)
            if step.argrepr == "@":
                made[mem_ptr] = size

    def product(a, b):
        """An operand that ``@`` itself has just allocated is a copy."""
        copies.extend(made.get(x.ctypes.data, 0) for x in (a, b))
        made.clear()
        return a @ b

    monkeypatch.setattr("cudaemu.libraries._matmul", product)
    with Hook():
        fit = pg.staggered(values, adoption[order], 3, svd=svd)
        treated = adoption[adoption < 200]
        assert max(sizes) <= 4 * len(treated) * treated.max()  # their band in float32
        fit.counterfactual(), fit.std_error()
        smallest_slab = 4 * 900 * 80
        assert max(copies) < 0.6 * smallest_slab
        values[:, :100] @ cupy.ones((100, 2), np.float32)
    assert max(copies) == 4 * 4000 * 100


@pytest.mark.parametrize("svd", ITERATED)
@pytest.mark.parametrize("se", KINDS)
def test_launches_grow_linearly_and_waits_not_at_all_with_cohorts(gpu, cupy, svd, se):
    counts = []
    for cohorts in (10, 40):
        Y, adoption = shuffled(800, 100, cohorts=cohorts, noise=0.1)
        gpu.recount()
        fit = pg.staggered(cupy.asarray(Y), adoption, 2, svd=svd, se=se)
        fit.counterfactual(), fit.std_error(), fit.att("event"), fit.significant()
        counts.append((gpu.seen["launch"], gpu.seen["sync"]))
    assert counts[1][0] <= 39 / 9 * counts[0][0]
    assert counts[1][1] <= counts[0][1] + 2  # a pass more, at most


def test_the_waits_of_drawing_a_sample_do_not_grow_with_cohorts(gpu, cupy):
    waits = []
    for cohorts in (10, 40):
        Y, adoption = shuffled(30_000, 100, cohorts=cohorts, dtype=np.float32)
        gpu.recount()
        fit = pg.staggered(cupy.asarray(Y), adoption, "auto", se="placebo")
        assert "Sampling controls" in fit._solution.slabs.passes
        waits.append(gpu.seen["sync"])
    assert waits[1] <= waits[0] + 2


def test_an_event_study_takes_few_launches_for_each_cohort(gpu):
    Y, adoption = shuffled(16_000, 60, cohorts=30)
    fit = pg.staggered(Y, adoption, "auto", fixed_effects=True, se="placebo", device="cuda")
    gpu.recount()
    fit.att("event")
    assert gpu.seen["launch"] < 50 * 30
    assert gpu.seen["upload"] < 3 * 30


@pytest.mark.parametrize("heavy_tails", [False, True])
def test_p_values_are_found_on_the_device_and_cross_once(gpu, heavy_tails):
    Y, adoption = shuffled(9000, 30, effect=2.0)
    Y = Y + heavy_tails * np.random.default_rng(0).standard_t(3, Y.shape)
    fit, on_cpu = (pg.staggered(Y, adoption, 2, se="placebo", device=x) for x in ("cuda", "cpu"))
    assert (fit._errors.distribution.tails is not None) == heavy_tails
    gpu.recount()
    np.testing.assert_allclose(fit.p_value(), on_cpu.p_value(), rtol=1e-8)
    assert (gpu.seen["sync"], gpu.seen["download bytes"]) == (1, Y.nbytes)


def test_the_normal_tail_of_every_library_is_scipys(move):
    z = np.r_[np.linspace(0, 37, 500), np.inf, np.nan]
    found = backend_of(moved := move(z)).normal_tail(moved)
    np.testing.assert_allclose(to_host(found), 2 * stats.norm.sf(z), rtol=1e-12)


@pytest.mark.parametrize("svd", ITERATED)
def test_a_panel_larger_than_the_card_streams_through_it(gpu, svd):
    Y, adoption = shuffled(6000, 60)
    gpu.leave_free(Y.nbytes // 2)
    with gpu.uploads() as sizes:
        fit = pg.staggered(Y, adoption, 2, svd=svd, device="cuda")
        assert_same_fit(fit, pg.staggered(Y, adoption, 2), [None, "event"])
    assert max(sizes) < Y.nbytes / 40


def break_solvers(monkeypatch):
    """Let cuSOLVER return vectors that are not the matrix's, and report no error."""
    monkeypatch.setattr("cudaemu.libraries._signs", lambda n: np.linspace(0.5, 2, n))


@pytest.mark.parametrize(("svd", "shape"), [("exact", (120, 40)), ("gram", (30, 600))])
def test_a_solver_that_fails_silently_is_caught(gpu, monkeypatch, svd, shape):
    break_solvers(monkeypatch)
    with pytest.raises(pg.PanelError, match="wrong decomposition"):
        pg.staggered(*shuffled(*shape), 2, svd=svd, device="cuda")


def test_the_self_test_reports_a_wrong_backend(gpu, capsys, monkeypatch):
    monkeypatch.setattr("panelgpu._check._imported", lambda _: None)  # they have their own tests
    break_solvers(monkeypatch)
    monkeypatch.setattr("panelgpu._check._FULL", {"rank": 3, "missing": "fill"})  # to be quick
    assert run_check(60, 20, 200) == 1
    failed = [x.split()[1:3] for x in capsys.readouterr().out.splitlines() if "FAILED" in x]
    assert ["cupy", "exact"] in failed
    assert ["numpy", "exact"] not in failed


def product_in_sequence(a, b):
    """Of stacks of matrices, in the least accurate order that a kernel may choose."""
    total = a[..., :0] @ b[..., :0, :]
    if a.dtype != np.float32 or a.shape[-1] < 256 or total.size < 2:  # too short to matter
        return a @ b
    step = max(1, 2**18 // total.size)
    for start in range(0, a.shape[-1], step):
        left, right = a[..., start : start + step], b[..., start : start + step, :]
        terms = np.einsum("...ik,...kj->k...ij", left, right, order="C")
        terms[0] += total
        total = terms.sum(axis=0)  # NumPy adds in sequence along a slow axis
    return total


def test_float32_sums_are_short_enough_to_be_added_in_sequence(gpu, monkeypatch):
    """The self-test's long case passes with the bound on a slab's rows, and only with it."""
    panel = pg.simulate.staggered_panel(
        inspect.signature(run_check).parameters["n_long"].default, **_LONG
    )
    expected = pg.staggered(panel.Y, panel.adoption, 2).att()
    monkeypatch.setattr("cudaemu.libraries._matmul", product_in_sequence)

    def misfit():
        fit = pg.staggered(panel.Y.astype(np.float32), panel.adoption, 2, svd="gram", device="cuda")
        return abs(fit.att().std_error / expected.std_error - 1)

    assert misfit() < 0.002
    monkeypatch.setattr(sizing, "LONGEST_SUM", 2**30)
    assert misfit() > 0.02


def test_dask_chunks_on_a_gpu_are_reduced_there(gpu, cupy):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    Y, adoption = shuffled(2000, 40)
    values = da.from_array(Y, (700, 40)).map_blocks(cupy.asarray, meta=Y[:0, :0])
    with dask.config.set(scheduler="synchronous"):
        fit = pg.staggered(values, adoption, 2, svd="gram")
        assert gpu.seen["download bytes"] < Y.nbytes / 2
        assert fit.att().estimate == pytest.approx(pg.staggered(Y, adoption, 2).att().estimate)
        chunk = fit.counterfactual().to_delayed(optimize_graph=False)[0, 0].compute()
    assert type(chunk) is cupy.ndarray


def test_without_cupy_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(devices, "_FEWEST_GPU_CELLS", 0)
    monkeypatch.setattr(devices, "_FEWEST_FIRST_CELLS", 0)
    with pytest.raises(pg.DeviceError, match="cupy-cuda12x"):
        pg.staggered(*shuffled(), 2, device="cuda")
    assert pg.staggered(*shuffled(), 2, device="auto").rank == 2


def test_real_cupy_without_a_driver(monkeypatch):
    monkeypatch.setattr(devices, "_FEWEST_GPU_CELLS", 0)
    monkeypatch.setattr(devices, "_FEWEST_FIRST_CELLS", 0)
    if pytest.importorskip("cupy").is_available():
        pytest.skip("there is a GPU")
    with pytest.raises(pg.DeviceError, match="NVIDIA driver"):
        pg.staggered(*shuffled(), 2, device="cuda")
    assert type(pg.staggered(*shuffled(), 2, device="auto").counterfactual()) is np.ndarray
