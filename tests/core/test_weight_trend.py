"""Weighted averages when heavy units differ from light ones."""

from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panelgpu as pg
from bench import weighted
from panelgpu._data.backend import to_host
from tests.support.compare import (
    GROUPINGS,
    KINDS,
    assert_same_fit,
    shuffled,
    treated_cells,
    with_holes,
)

PLAIN, ADOPTION = shuffled(600, 20, fixed_effects=True, noise=0.5)
TREATED, NEVER = treated_cells(PLAIN, ADOPTION), ADOPTION == 20
WEIGHTS = np.random.default_rng(5).lognormal(size=600)
Y = PLAIN + 0.5 * np.outer(np.log(WEIGHTS), np.linspace(0, 1, 20))
OPTIONS = {"rank": 2, "fixed_effects": True, "se": "placebo", "missing": "fill"}


def fitted(values=Y, weights=WEIGHTS, adoption=ADOPTION, **options):
    return pg.staggered(values, adoption, **OPTIONS | options).with_weight_trend(weights)


def log_size(weights, never):
    low, high = np.sort(weights[never])[[2, -3]]
    held = np.clip(weights, low, high)
    return np.log(held + held[never].mean())


def test_a_planted_trend_of_any_shape_in_time_is_recovered():
    rng = np.random.default_rng(0)
    truth = np.outer(log_size(WEIGHTS, NEVER), rng.normal(size=20))
    truth += rng.normal(size=(600, 1)) + rng.normal(size=20)
    fit = fitted(truth + 2 * TREATED, rank=0)
    np.testing.assert_allclose(fit.fitted(), truth, atol=1e-10)
    np.testing.assert_allclose(fit.effect()[TREATED], 2)
    np.testing.assert_allclose(fit.pretrend(weights=WEIGHTS).effects.estimate, 0, atol=1e-10)


def test_it_is_the_weighted_difference_in_differences_if_both_sides_weigh_alike():
    values, weights = Y[:200], np.tile(np.repeat(WEIGHTS[:25], 4), 2)
    change = values[:, 12:].mean(axis=1) - values[:, :12].mean(axis=1)
    controls, treated = np.average(change.reshape(2, 100), axis=1, weights=weights[:100])
    fit = pg.four_block(values, 100, 12, 0, fixed_effects=True).with_weight_trend(weights)
    assert fit.att(weights=weights).estimate == pytest.approx(treated - controls)


@pytest.mark.parametrize("se", KINDS[:2])
@pytest.mark.parametrize("rank", [0, 2])
def test_standard_errors_match_the_spread_over_fresh_noise(se, rank, fewer):
    """The first cohort is far heavier than its controls, so it errs mostly through the trend."""
    mean = pg.simulate.staggered_panel(400, 20, rank=2, fixed_effects=True).mean * (rank > 0)
    adoption, rng = np.repeat([20, 16, 12], [100, 150, 150]), np.random.default_rng(0)
    weights = np.r_[rng.uniform(1, 9, 100), rng.uniform(7, 9, 300)]
    weights[100:250] = rng.uniform(1, 2, 150)
    errors, claimed = [], []
    for _ in range(200 // fewer):
        values = mean + 0.2 * rng.standard_normal(mean.shape)
        fit = fitted(values, weights, adoption, rank=rank, se=se)
        error = (fit.counterfactual() - mean)[250:]
        errors.append([np.average(np.nanmean(error, axis=1), weights=weights[250:]), error[-1, -1]])
        claimed.append([fit.att("cohort", weights).std_error[0], fit.std_error()[-1, -1]])
    squares = np.mean(np.square([errors, claimed]), axis=1)
    np.testing.assert_allclose(*np.sqrt(squares), rtol=0.12 * fewer**0.5)


@pytest.mark.parametrize("by", GROUPINGS[:4])
def test_a_biased_average_warns_and_its_interval_allows_for_the_bias(by):
    fit = pg.staggered(Y, ADOPTION, **OPTIONS)
    with pytest.warns(pg.WeightWarning, match="interval allows for it.*with_weight_trend"):
        average = fit.att(by, WEIGHTS)
    assert np.all(average.p_value > 0.01)
    assert np.mean(average.estimate) > 0.15
    assert abs(np.mean(fitted().att(by, WEIGHTS).estimate)) < 0.07


def test_the_papers_intervals_warn_that_they_do_not_allow_for_it():
    with pytest.warns(pg.WeightWarning, match="does not allow"):
        assert pg.staggered(Y, ADOPTION, 2, fixed_effects=True).att(weights=WEIGHTS).p_value < 1e-6


def test_a_subgroup_with_a_path_of_its_own_is_compared_with_its_like():
    subgroup = np.arange(600) % 3 == 0
    values = PLAIN + 0.6 * np.outer(subgroup, np.arange(20) >= 8)
    fit = pg.staggered(values, ADOPTION, **OPTIONS)
    with pytest.warns(pg.WeightWarning):
        assert fit.att(weights=subgroup).estimate > 0.2
    assert fit.with_weight_trend(subgroup).att(weights=subgroup).p_value > 0.05


def test_the_trend_is_added_only_where_it_is_needed():
    fit = pg.staggered(PLAIN, ADOPTION, **OPTIONS)
    same = fit.with_weight_trend(WEIGHTS, if_needed=True)
    assert (same.weight_trend, same.diagnostics.notes) == (False, ())
    np.testing.assert_array_equal(same.counterfactual(), fit.counterfactual())
    with pytest.warns(pg.WeightWarning, match="include a trend by weight") as caught:
        mended = pg.staggered(Y, ADOPTION, **OPTIONS).with_weight_trend(WEIGHTS, if_needed=True)
    assert mended.diagnostics.notes == (str(caught[0].message),)
    np.testing.assert_array_equal(mended.counterfactual(), fitted().counterfactual())


@pytest.mark.parametrize("filler", [0.0, 1.0, np.nan, -1.0])
def test_controls_without_weights_of_their_own_show_nothing(filler):
    fit, weights = pg.staggered(Y, ADOPTION, **OPTIONS), np.where(NEVER, filler, WEIGHTS)
    weighted, plain = fit.att(weights=np.where(NEVER, filler, 1.0)), fit.att()
    assert astuple(weighted)[:6] == pytest.approx(astuple(plain)[:6], rel=1e-12)  # to rounding
    assert "Too few" in fit.with_weight_trend(weights, if_needed=True).diagnostics.notes[0]
    with pytest.raises(pg.PanelError, match="Give the never treated their weights"):
        fit.with_weight_trend(weights)


@pytest.mark.filterwarnings("ignore:.*identical copies")
def test_controls_of_unknown_size_do_not_move_the_trend():
    rows = np.r_[:100, :200]  # the first 100 controls twice, once without their weights
    weights = np.r_[np.full(100, np.nan), WEIGHTS[:200]]
    twice = fitted(Y[rows], weights, np.repeat([20, 12], [200, 100]), rank=0)
    once = fitted(Y[:200], WEIGHTS[:200], np.repeat([20, 12], 100), rank=0)
    np.testing.assert_allclose(twice.effect()[100:], once.effect(), atol=1e-10)


def test_zeros_that_select_periods_leave_the_sizes_alone():
    by_cell = WEIGHTS[:, None] * (np.arange(20) >= 15)
    np.testing.assert_allclose(fitted(weights=by_cell).effect(), fitted().effect(), atol=1e-10)


def test_a_new_trend_replaces_the_old_and_other_weights_are_still_checked():
    fit = fitted(weights=np.random.default_rng(0).random(600))
    with pytest.warns(pg.WeightWarning):
        fit.att(weights=WEIGHTS)
    np.testing.assert_array_equal(fit.with_weight_trend(WEIGHTS).effect(), fitted().effect())


def test_changing_the_weights_later_does_not_change_the_fit():
    weights = WEIGHTS.copy()
    fit = fitted(weights=weights)
    weights[:] = 1
    np.testing.assert_array_equal(fit.effect(), fitted().effect())


@pytest.mark.parametrize("se", KINDS)
def test_averages_stay_means_of_the_cells(se):
    fit, unit = fitted(se=se), int(np.argmin(ADOPTION))
    cells = WEIGHTS[:, None] * TREATED
    expected = np.nansum(cells * fit.effect()) / cells.sum()
    assert fit.att(weights=WEIGHTS).estimate == pytest.approx(expected)
    one = fit.att(weights=np.outer(np.arange(600) == unit, np.arange(20) == 19))
    assert one.std_error == pytest.approx(fit.std_error()[unit, 19])


@given(st.integers(0, 2**32 - 1), st.floats(-20, 20), st.floats(-3, 3))
def test_order_units_of_measure_and_treated_outcomes_do_not_matter(seed, weight_scale, scale):
    rng, expected = np.random.default_rng(seed), fitted()
    order, values = rng.permutation(600), np.where(TREATED, rng.normal(size=Y.shape), Y)
    fit = fitted(10**scale * values[order], 10**weight_scale * WEIGHTS[order], ADOPTION[order])
    for name in ("counterfactual", "std_error"):
        ours, theirs = getattr(fit, name)(), getattr(expected, name)()
        np.testing.assert_allclose(ours / 10**scale, theirs[order], atol=1e-6)


def assert_same_trend(fit, expected):
    assert_same_fit(fit, expected, weights=WEIGHTS)
    np.testing.assert_allclose(to_host(fit.fitted()), expected.fitted(), atol=0.01)
    ours, theirs = (each.pretrend(weights=WEIGHTS) for each in (fit, expected))
    assert ours.statistic == pytest.approx(theirs.statistic, abs=0.02)


@pytest.mark.parametrize(
    ("se", "awkward"),
    [("homoskedastic", False), ("heteroskedastic", True), ("placebo", False), ("placebo", True)],
)
def test_every_library_gives_numpys_numbers(move, se, awkward):
    X = np.random.default_rng(7).standard_normal(Y.shape)
    values = with_holes(Y + X) if awkward else Y.astype(np.float32) + 100
    weights = np.outer(WEIGHTS, np.ones(20)) if awkward else WEIGHTS
    fit = fitted(move(values), move(weights), se=se, covariates=[move(X)] * awkward)
    assert_same_trend(fit, fitted(values.astype(float), se=se, covariates=[X] * awkward))


@pytest.mark.parametrize("lazy", [False, True])
def test_streaming_and_dask_give_the_numbers_of_memory(lazy):
    values, weights = with_holes(Y), np.outer(WEIGHTS, np.ones(20))
    expected = fitted(values)
    if lazy:
        values = pytest.importorskip("dask.array").from_array(values, (250, 20))
    assert_same_trend(fitted(values, weights, memory_limit=None if lazy else "300kB"), expected)


@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning", "ignore::panelgpu.InfluenceWarning")
@pytest.mark.parametrize(
    "design",
    [{"drift": 0.0}, {"drift": 0.6}, {"drift": 0.0, "power": 1.0, "n_periods": 10, "rank": 1}],
)
def test_weighted_intervals_cover(design, fewer):
    bias, coverage, added = weighted.study(weighted.simulated(100 // fewer, **design))
    assert np.all(coverage >= 0.95 - 0.05 * fewer**0.5)
    assert np.all(np.abs(bias[1:]) < 0.06 * fewer**0.5)
    assert added > 0.8 if design["drift"] else added < 0.04 * fewer**0.5


def test_heavy_units_are_taken_to_be_as_noisy_as_heavy_controls():
    """Three pre-periods say little of a unit's own noise, which here grows with its weight."""
    rng = np.random.default_rng(0)
    weights = np.tile([1.0, 9.0], 2000)
    values = np.sqrt(weights)[:, None] * rng.standard_normal((4000, 6))
    fit = pg.four_block(values, 3000, 3, 0, fixed_effects=True, se="placebo")
    # A mean of three periods less a mean of three others has 2/3 of the noise's variance.
    variances = fit.att("unit", weights).std_error[1::2] ** 2
    assert variances.mean() == pytest.approx(9 * 2 / 3, rel=0.05)
    assert np.mean(fit.att("unit").std_error[1::2] ** 2) < 0.9 * variances.mean()


@pytest.mark.parametrize(("sign", "words"), [(1, "above them.*too high"), (-1, "below.*too low")])
def test_the_warning_says_which_way_the_average_is_biased(sign, words):
    with pytest.warns(pg.WeightWarning, match=words):
        found = pg.staggered(sign * Y, ADOPTION, **OPTIONS | {"rank": 0}).att(weights=WEIGHTS)
    corrected = fitted(sign * Y, rank=0).att(weights=WEIGHTS)
    assert np.sign(found.estimate - corrected.estimate) == sign
