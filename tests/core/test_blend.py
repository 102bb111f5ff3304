"""The blend's invariances, edge cases and accuracy. test_reference.py holds its formulas."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelgpu as pg
from bench import designs, scenarios
from bench.designs import fit
from panelgpu._data.backend import to_host
from tests.support.compare import assert_near, assert_same_fit, treated_cells, with_holes

Y, ADOPTION = scenarios.wandering(0, 60, 20)
TREATED = treated_cells(Y, ADOPTION)
both = pytest.mark.parametrize("fixed_effects", [False, True])


def blend(Y=Y, adoption=ADOPTION, **options):
    return fit(Y, adoption, "blend", **options)


@cache
def expected(fixed_effects=True):
    return blend(fixed_effects=fixed_effects, svd="exact")


def test_defaults_and_repr():
    fitted = pg.staggered(Y, ADOPTION, method="blend")
    np.testing.assert_allclose(fitted.effect(), expected(False).effect(), atol=1e-8)
    assert repr(fitted) == (
        f"Fit(60 units x 20 periods, 3 cohorts, method='blend', rank={fitted.rank}, "
        "fixed_effects=False, se='placebo')"
    )
    assert "1 cohort, rank=3" in repr(pg.four_block(Y, 45, 14))


def test_it_takes_only_placebo_errors():
    with pytest.raises(pg.PanelError, match='Use se="placebo"'):
        blend(se="homoskedastic")
    with pytest.raises(pg.PanelError, match="method must be one of"):
        fit(Y, ADOPTION, "ridge")


@settings(max_examples=12)
@given(st.booleans(), st.integers(0, 99), st.sampled_from([1e-9, -1, 7, 1e9]), st.floats(-1e4, 1e4))
def test_row_order_seed_scale_and_level_do_not_matter(fixed_effects, seed, scale, level):
    order, original = np.random.default_rng(seed).permutation(len(Y)), expected(fixed_effects)
    values = scale * (Y + level * np.linspace(1, 2, 20))[order]
    moved = blend(values, ADOPTION[order], fixed_effects=fixed_effects, seed=seed)
    np.testing.assert_allclose(moved.effect() / scale, original.effect()[order], atol=1e-6)
    np.testing.assert_allclose(moved.std_error() / abs(scale), original.std_error()[order], 1e-6)
    assert moved.att().p_value == pytest.approx(original.att().p_value, abs=1e-6)


def test_only_fixed_effects_follow_a_units_level():
    raised = Y + 10 * (np.arange(len(Y)) == 0)[:, None]
    np.testing.assert_allclose(blend(raised).effect(), expected().effect(), atol=1e-7)
    # With unit effects and noise of 1, the best forecast from six periods keeps 6 / 7 of a level.
    shrunk = blend(*scenarios.two_stories(0, "lottery", 4000), fixed_effects=False)
    assert shrunk.period_weights().sum() == pytest.approx(6 / 7, abs=0.03)


@both
def test_treated_outcomes_move_only_their_own_effects(fixed_effects):
    planted = np.random.default_rng(0).normal(0, 50, Y.shape) * TREATED
    fitted, original = blend(Y + planted, fixed_effects=fixed_effects), expected(fixed_effects)
    np.testing.assert_allclose(fitted.effect(), original.effect() + planted, atol=1e-7)
    np.testing.assert_allclose(fitted.std_error(), original.std_error(), 1e-7)


def test_every_library(move):
    values, adoption = Y[::2, 8:], np.where(ADOPTION[::2] < 20, 8, 12)
    fitted, on_host = blend(move(values), adoption, rank=1), blend(values, adoption, rank=1)
    assert type(fitted.effect()) is type(move(values))
    np.testing.assert_allclose(to_host(fitted.effect()), on_host.effect(), atol=1e-7)
    np.testing.assert_allclose(to_host(fitted.p_value()), on_host.p_value(), atol=1e-7)
    assert fitted.att().std_error == pytest.approx(on_host.att().std_error)
    np.testing.assert_allclose(fitted.control_weights(), on_host.control_weights(), atol=1e-7)


@both
def test_float32(fixed_effects):
    fitted = blend(Y.astype(np.float32), fixed_effects=fixed_effects)
    assert fitted.effect().dtype == np.float32
    assert_same_fit(fitted, expected(fixed_effects), (None, "event"))


def test_float32_in_billions():
    fitted = blend((1e9 * Y).astype(np.float32))
    np.testing.assert_allclose(fitted.std_error() / 1e9, expected().std_error(), rtol=0.01)


@cache
def large():
    """Controls of high and of low leverage, and more cohorts than are scored."""
    values, _ = scenarios.wandering(1, 400, 36)
    adoption = np.where(np.arange(400) < 70, 22 + np.arange(400) % 14, 36)
    return values, adoption, blend(values, adoption, svd="exact")


@pytest.mark.parametrize(
    "options",
    [{"svd": "gram"}, {"svd": "randomized", "seed": 5}, {"memory_limit": "2MB"}],
    ids=str,
)
def test_routes_and_streaming(options, tmp_path):
    values, adoption, exact = large()
    np.save(tmp_path / "y.npy", values)
    on_disk = np.load(tmp_path / "y.npy", mmap_mode="r")
    assert_same_fit(blend(on_disk, adoption, **options), exact, (None, "event"))


def test_dask():
    fitted = blend(pytest.importorskip("dask.array").from_array(Y, (35, 20)))
    assert_near(fitted.effect(), fitted.std_error(), expected().effect(), expected().std_error())
    assert fitted.att().std_error == pytest.approx(expected().att().std_error, rel=0.01)


@both
def test_a_few_holes_change_little(fixed_effects):
    values = np.where(TREATED, Y, with_holes(Y, 0.02))
    fitted, whole = (
        blend(values, missing="fill", fixed_effects=fixed_effects),
        expected(fixed_effects),
    )
    assert np.nanmean(np.abs(fitted.effect() - whole.effect()) / whole.std_error()) < 0.15
    assert np.nanmean(fitted.std_error() / whole.std_error()) == pytest.approx(1, abs=0.1)
    assert fitted.control_weights().sum() == pytest.approx(1, abs=0.01)


@both
def test_covariates(fixed_effects):
    X = np.random.default_rng(0).standard_normal(Y.shape) + 5 * TREATED
    fitted = blend(Y + 2 * X, covariates=[X], fixed_effects=fixed_effects)
    assert abs(fitted.coefficients[0] - 2) < 3 * fitted.coefficient_errors[0]
    net = blend(Y + (2 - fitted.coefficients) * X, rank=fitted.rank, fixed_effects=fixed_effects)
    assert fitted.att().estimate == pytest.approx(net.att().estimate, abs=0.02)
    assert fitted.att().std_error > net.att().std_error


@both
def test_a_trend_by_weight_takes_out_the_drift_of_heavy_units(fixed_effects):
    values, _ = scenarios.wandering(2, 300, 20, rho=0)
    size, adoption = (
        np.random.default_rng(0).lognormal(0, 1, 300),
        scenarios.first_adopt(300, 20, 90, 14),
    )
    values[:, 14:] += 2 * np.log(size + size.mean())[:, None]
    fitted = blend(values, adoption, fixed_effects=fixed_effects)
    with pytest.warns(pg.WeightWarning):
        assert fitted.att(weights=size).estimate > 0.7
    assert abs(fitted.with_weight_trend(size).att(weights=size).estimate) < 0.3


@both
@pytest.mark.filterwarnings("ignore:Standard errors are infinite")
@pytest.mark.parametrize("n_pre", [1, 2, 3])
@pytest.mark.parametrize("n_controls", [2, 3, 5])
def test_tiny_panels_find_a_huge_effect(n_controls, n_pre, fixed_effects):
    values = np.random.default_rng(n_pre).standard_normal((n_controls + 2, n_pre + 3))
    adoption = np.array([n_pre + 3] * n_controls + [n_pre, n_pre + 1])
    treated = treated_cells(values, adoption)
    fitted = blend(values + 1e3 * treated, adoption, fixed_effects=fixed_effects)
    assert np.abs(fitted.effect()[treated] - 1e3).max() < 10
    assert (fitted.std_error()[treated] > 0.05).all()
    assert fitted.att().std_error > 0.05
    assert n_controls == 2 or fitted.att().p_value < 0.01


def noiseless(kind):
    rng = np.random.default_rng(0)
    additive = rng.standard_normal((60, 1)) + rng.standard_normal(20)
    factors = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 20))
    return {
        "zero": 0 * Y,
        "constant": 0 * Y + 3,
        "additive": additive,
        "rank 2": additive + factors,
    }[kind]


@both
@pytest.mark.parametrize("kind", ["zero", "constant", "additive", "rank 2"])
def test_noiseless_panels_are_forecast_exactly(kind, fixed_effects):
    fitted = blend(noiseless(kind) + 2 * TREATED, fixed_effects=fixed_effects)
    np.testing.assert_allclose(fitted.effect()[TREATED], 2, atol=1e-5)
    assert fitted.std_error()[TREATED].max() < 1e-4
    assert fitted.att("event", simultaneous=True).std_error.max() < 1e-4


@pytest.mark.parametrize("method", designs.METHODS)
def test_a_constant_panel_passes_the_pretrend_check(method):
    assert fit(noiseless("constant"), ADOPTION, method).pretrend().p_value == 1


def rmse_ratio(panels):
    """The blend's over the factor method's, in cells."""
    squares = [[np.nanmean(fit(*x, m).effect() ** 2) for m in designs.METHODS] for x in panels]
    factor, blended = np.mean(squares, axis=0)
    return np.sqrt(blended / factor)


@pytest.mark.parametrize("rank", [0, 3, 8])
def test_it_matches_the_factor_method_on_low_rank_panels(rank):
    assert rmse_ratio(scenarios.low_rank(seed, 200, 40, rank) for seed in range(5)) < 1.03


def test_it_beats_the_factor_method_on_wandering_panels():
    assert rmse_ratio(scenarios.wandering(seed, 60) for seed in range(10)) < 0.9


def test_the_att_is_covered_when_adopters_have_higher_loadings():
    draws = [designs.shifted("blend", seed, n_periods=12, loadings=1.0) for seed in range(60)]
    assert np.mean(draws) >= 0.9


def over_did(values, adoption):
    """The blend's RMSE in cells over that of difference-in-differences."""
    plain = pg.staggered(values, adoption, 0, fixed_effects=True).effect()
    blended = blend(values, adoption, fixed_effects=True).effect()
    return np.sqrt(np.nanmean(blended**2) / np.nanmean(plain**2))


@pytest.mark.parametrize("period", [10, 59], ids=["early", "last"])
def test_a_treated_units_spike_is_not_carried_into_its_forecast(period):
    values, _ = scenarios.wandering(3, 500, 80)
    adoption = scenarios.first_adopt(500, 80, 100, 60)
    clean = blend(values, adoption, fixed_effects=True, rank=1).effect()
    values[0, period] += 5000
    spiked = blend(values, adoption, fixed_effects=True).effect()
    # Difference-in-differences moves the unit's forecasts by 5000 / 60.
    assert np.nanmax(np.abs(spiked[0])) < 20
    assert np.nanmean(spiked[1:] ** 2) < 1.2 * np.nanmean(clean[1:] ** 2)


def whales(seed, n_units):
    """Nothing but each unit's mean can be forecast, and 20 units make nearly all of the noise."""
    values = np.random.default_rng(seed).lognormal(size=(n_units, 24))
    values[::5][:20] *= 1000
    return values, np.where(np.arange(n_units) % 4 == 0, 18, 24)


@pytest.mark.parametrize("n_units", [2000, 90_000])
def test_a_few_huge_controls_are_not_fitted_however_many_others_there_are(n_units):
    assert np.mean([over_did(*whales(seed, n_units)) for seed in range(3)]) < 1.05


@pytest.mark.filterwarnings("ignore::panelgpu.PanelWarning")
def test_a_candidate_that_beats_did_by_chance_gains_nothing_by_fitting_the_whales():
    ratios = []
    for seed in range(20, 40):
        rng = np.random.default_rng(seed)
        values = rng.lognormal(0, 2, (2000, 1)) * rng.lognormal(size=(2000, 40))
        values *= rng.random(values.shape) < 0.3
        ratios.append(over_did(values, np.where(np.arange(2000) % 5 < 2, 30, 40)))
    assert np.mean(ratios) < 1.01 and max(ratios) < 1.1


def test_leverage_is_pooled_only_if_no_control_has_much():
    values, adoption = whales(0, 5000)
    assert not pg.staggered(values, adoption, 1)._fitted.pools_leverage
    assert pg.staggered(np.minimum(values, 5), adoption, 1)._fitted.pools_leverage


@pytest.mark.parametrize("strength", [0.5, 1.0])
def test_attenuation_is_subtracted_when_adopters_have_higher_loadings(strength):
    rng, periods = np.random.default_rng(0), np.arange(24)
    loadings = rng.standard_normal(40_000)
    values = np.outer(loadings, strength * np.sin(periods / 2) + (periods >= 16))
    values += rng.standard_normal(values.shape)
    adoption = np.where(loadings + rng.standard_normal(40_000) > 1, 16, 24)
    att = blend(values, adoption, fixed_effects=True, rank=1).att()
    assert pg.staggered(values, adoption, 1, fixed_effects=True).att().estimate > 0.08
    assert abs(att.estimate) < 3 * att.std_error < 0.06
