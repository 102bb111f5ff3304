"""A card of a given size, which the emulator enforces, with CuPy's own pool."""

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._data import budget
from panelgpu._data.backend import Backend
from tests.support.compare import assert_near, assert_same_fit, shuffled, with_holes

Y, ADOPTION = shuffled(4000, 60, cohorts=3)
EXPECTED = pg.staggered(Y, ADOPTION, 2)


@pytest.fixture
def retreats(monkeypatch):
    """A list with an item for each out-of-memory error that CuPy's pool could not mend."""
    errors, is_out_of_memory = [], budget.is_out_of_memory
    monkeypatch.setattr(
        budget, "is_out_of_memory", lambda x: errors.append(1) or is_out_of_memory(x)
    )
    return errors


def test_the_card_refuses_what_it_has_no_room_for(gpu, cupy):
    gpu.leave_free(10**6)
    first = cupy.zeros(100_000)
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.zeros(100_000)
    del first
    assert cupy.zeros(100_000).nbytes == 800_000


def test_widening_the_floats_stays_within_the_card(gpu, retreats):
    values, adoption = shuffled(4000, 60, cohorts=3, noise=0.002, dtype=np.float32)
    gpu.leave_free(values.nbytes / 0.55)
    fit = pg.staggered(values, adoption, 2, device="cuda")
    assert fit._solution.slabs.reading.dtype == "float64"
    assert_same_fit(fit, pg.staggered(values, adoption, 2), [None])
    assert not retreats


def test_a_refit_and_a_result_take_room_from_what_is_kept(gpu, cupy, retreats):
    values = cupy.asarray(Y)
    gpu.leave_free(Y.nbytes / 0.55)
    fit = pg.staggered(values, ADOPTION, 2)
    assert fit.att().estimate == pytest.approx(EXPECTED.att().estimate)
    assert fit.pretrend().statistic == pytest.approx(EXPECTED.pretrend().statistic)
    np.testing.assert_allclose(fit.effect().get(), EXPECTED.effect())
    order = {"rows": np.arange(4000)[::-1], "cols": np.roll(np.arange(60), 7)}
    np.testing.assert_allclose(fit.effect(**order).get(), EXPECTED.effect(**order))
    assert not retreats


def test_filling_holes_stays_within_the_card(gpu, retreats):
    holed, options = with_holes(Y), {"rank": 2, "missing": "fill", "se": "placebo"}
    gpu.leave_free(Y.nbytes / 0.19)
    fit, expected = (pg.staggered(holed, ADOPTION, **options, device=d) for d in ("cuda", "cpu"))
    assert_same_fit(fit, expected, ["event"])
    assert fit.pretrend().statistic == pytest.approx(expected.pretrend().statistic, abs=0.02)
    assert not retreats


def test_a_new_fit_takes_the_card_from_earlier_ones(gpu):
    gpu.leave_free(2 * Y.nbytes)
    fits, uploads = [], []
    for _ in range(3):
        gpu.recount()
        fits.append(pg.staggered(Y, ADOPTION, 2, device="cuda"))
        fits[-1].att()
        uploads.append(gpu.seen["upload bytes"])
    assert max(uploads) < 1.1 * Y.nbytes
    assert fits[0].att().estimate == pytest.approx(EXPECTED.att().estimate)


def test_the_pools_limit_is_the_cards_size(gpu, retreats):
    gpu.leave_free(2**30)
    gpu.pool.set_limit(gpu.pool.total_bytes() + Y.nbytes)
    assert_same_fit(pg.staggered(Y, ADOPTION, 2, device="cuda"), EXPECTED, [None])
    assert not retreats


@pytest.mark.parametrize("svd", ["exact", "gram", "randomized"])
def test_an_out_of_memory_error_falls_back_to_streaming(gpu, retreats, monkeypatch, svd):
    gpu.leave_free(Y.nbytes // 3)
    monkeypatch.setattr(Backend, "free_bytes", lambda x: 2**33 if x.on_gpu else None)
    assert_same_fit(pg.staggered(Y, ADOPTION, 2, svd=svd, device="cuda"), EXPECTED, ["event"])
    assert 0 < len(retreats) <= 4  # later passes do not find it out again


def test_a_wide_panel_that_is_too_large_to_hold_whole_takes_another_route(gpu):
    values, adoption = shuffled(150, 3000, cohorts=2)
    assert pg.staggered(values, adoption, 2, device="cuda").diagnostics.route == "gram"
    gpu.leave_free(1.5 * values.nbytes)
    assert pg.staggered(values, adoption, 2, device="cuda").diagnostics.route == "randomized"


def test_what_cannot_fit_says_what_to_do_and_the_fit_lives_on(gpu, cupy):
    values = cupy.asarray(Y)
    gpu.leave_free(0.9 * Y.nbytes)
    fit = pg.staggered(values, ADOPTION, 2)
    with pytest.raises(pg.DeviceError, match=r"no room for a result of 1\.9 MB.*out="):
        fit.effect()
    np.testing.assert_allclose(fit.effect(out=np.empty(Y.shape)), EXPECTED.effect())
    fit = pg.staggered(Y, ADOPTION, 2, device="cuda")
    gpu.leave_free(0)
    with pytest.raises(MemoryError, match='device="cpu"'):
        fit.att()
    gpu.leave_free(Y.nbytes)
    assert fit.att().estimate == pytest.approx(EXPECTED.att().estimate)


def test_small_tables_do_not_pin_the_pools_blocks(gpu, cupy):
    """Y and two results take all but a thirtieth of the card."""
    panel = pg.simulate.staggered_panel(40_000, 100, dtype=np.float32)
    gpu.leave_free(3.1 * panel.Y.nbytes)
    options = {"rank": "auto", "fixed_effects": True, "se": "placebo"}
    fit, expected = (
        pg.staggered(y, panel.adoption, **options) for y in (cupy.asarray(panel.Y), panel.Y)
    )
    fit.att(), fit.pretrend()
    assert_near(fit.effect(), fit.std_error(), expected.effect(), expected.std_error())
