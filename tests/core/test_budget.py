"""A card of a given size, which the stand-in enforces."""

import numpy as np
import pytest

import panelgpu as pg
from tests.support import fake_cupy
from tests.support.compare import assert_same_fit, shuffled, with_holes

Y, ADOPTION = shuffled(4000, 60, cohorts=3)
EXPECTED = pg.staggered(Y, ADOPTION, 2)


def leave_free(gpu, size):
    gpu.free_bytes = gpu.held[0] + int(size)


def test_the_stand_in_counts_buffers_and_refuses_one_too_many(gpu):
    leave_free(gpu, 1000)
    first = fake_cupy.xp.zeros(100)
    view = first[:50]
    del first
    with pytest.raises(fake_cupy.OutOfMemoryError):
        fake_cupy.xp.zeros(100)
    del view
    fake_cupy.xp.zeros(100)
    assert (gpu.ledger.peak, gpu.ledger.refusals) == (800, 1)


def test_widening_the_floats_stays_within_the_card(gpu):
    values, adoption = shuffled(4000, 60, cohorts=3, noise=0.002, dtype=np.float32)
    leave_free(gpu, values.nbytes / 0.55)
    fit = pg.staggered(values, adoption, 2, device="cuda")
    assert fit._solution.slabs.reading.dtype == "float64"
    assert_same_fit(fit, pg.staggered(values, adoption, 2), [None])
    assert not gpu.ledger.refusals


def test_a_refit_and_a_result_take_room_from_what_is_kept(gpu):
    values = fake_cupy.xp.asarray(Y)
    leave_free(gpu, Y.nbytes / 0.55)
    fit = pg.staggered(values, ADOPTION, 2)
    assert fit.att().estimate == pytest.approx(EXPECTED.att().estimate)
    assert fit.pretrend().statistic == pytest.approx(EXPECTED.pretrend().statistic)
    np.testing.assert_allclose(fit.effect().get(), EXPECTED.effect())
    order = {"rows": np.arange(4000)[::-1], "cols": np.roll(np.arange(60), 7)}
    np.testing.assert_allclose(fit.effect(**order).get(), EXPECTED.effect(**order))
    assert not gpu.ledger.refusals


def test_filling_holes_stays_within_the_card(gpu):
    holed, options = with_holes(Y), {"rank": 2, "missing": "fill", "se": "placebo"}
    leave_free(gpu, Y.nbytes / 0.19)
    fit, expected = (pg.staggered(holed, ADOPTION, **options, device=d) for d in ("cuda", "cpu"))
    assert_same_fit(fit, expected, ["event"])
    assert fit.pretrend().statistic == pytest.approx(expected.pretrend().statistic, abs=0.02)
    assert not gpu.ledger.refusals


def test_a_new_fit_takes_the_card_from_earlier_ones(gpu):
    leave_free(gpu, 2 * Y.nbytes)
    fits, uploads = [], []
    for _ in range(3):
        gpu.ledger.uploads.clear()
        fits.append(pg.staggered(Y, ADOPTION, 2, device="cuda"))
        fits[-1].att()
        uploads.append(sum(gpu.ledger.uploads))
    assert max(uploads) < 1.1 * Y.nbytes
    assert fits[0].att().estimate == pytest.approx(EXPECTED.att().estimate)


def test_the_pools_limit_is_the_cards_size(gpu):
    gpu.limit = Y.nbytes
    assert_same_fit(pg.staggered(Y, ADOPTION, 2, device="cuda"), EXPECTED, [None])
    assert not gpu.ledger.refusals


@pytest.mark.parametrize("svd", ["exact", "gram", "randomized"])
def test_an_out_of_memory_error_falls_back_to_streaming(gpu, svd):
    gpu.unusable = gpu.free_bytes - Y.nbytes // 3
    assert_same_fit(pg.staggered(Y, ADOPTION, 2, svd=svd, device="cuda"), EXPECTED, ["event"])
    assert 0 < gpu.ledger.refusals <= 4  # later passes do not find it out again


def test_a_wide_panel_that_is_too_large_to_hold_whole_takes_another_route(gpu):
    values, adoption = shuffled(150, 3000, cohorts=2)
    assert pg.staggered(values, adoption, 2, device="cuda").diagnostics.route == "gram"
    leave_free(gpu, 1.5 * values.nbytes)
    assert pg.staggered(values, adoption, 2, device="cuda").diagnostics.route == "randomized"


def test_what_cannot_fit_says_what_to_do_and_the_fit_lives_on(gpu):
    values = fake_cupy.xp.asarray(Y)
    leave_free(gpu, 0.9 * Y.nbytes)
    fit = pg.staggered(values, ADOPTION, 2)
    with pytest.raises(pg.DeviceError, match=r"no room for a result of 1\.9 MB.*out="):
        fit.effect()
    np.testing.assert_allclose(fit.effect(out=np.empty(Y.shape)), EXPECTED.effect())
    fit = pg.staggered(Y, ADOPTION, 2, device="cuda")
    gpu.unusable = gpu.free_bytes
    with pytest.raises(MemoryError, match='device="cpu"'):
        fit.att()
    gpu.unusable = 0
    assert fit.att().estimate == pytest.approx(EXPECTED.att().estimate)
