"""An average has one variance however it is asked for, and the never treated show its biases."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelgpu as pg
from bench import variance
from bench.designs import fit

N, T = 120, 16
ADOPTION = np.where(np.arange(N) < 54, np.resize([9, 11, 14], N), T)
PERIOD = np.tile(np.arange(T), (N, 1))
EVENT, GROUP = PERIOD - ADOPTION[:, None], 1 * (np.arange(N) % 7 < 3)
FEATURES = ("blend", "no fixed effects", "clusters", "holes", "covariate")

pytestmark = pytest.mark.filterwarnings("ignore::panelgpu.InfluenceWarning")


@cache
def fitted(features):
    rng, options = np.random.default_rng(0), {}
    Y = rng.standard_t(4, (N, T)).cumsum(axis=1) * rng.lognormal(0, 0.5, (N, 1)) / 2
    Y += (rng.normal(size=(N, 1)) + (ADOPTION < T)[:, None]) * np.arange(T) / 2
    if "clusters" in features:
        options["cluster"] = np.arange(N) // 4 % 20
        Y += rng.normal(size=(20, T))[options["cluster"]]
    if "covariate" in features:
        options["covariates"] = [rng.normal(size=(N, T)) + (EVENT >= 0)]
    if "holes" in features:
        Y[(rng.random((N, T)) < 0.05) & (PERIOD > 0)] = np.nan
    options |= {"fixed_effects": "no fixed effects" not in features, "missing": "fill", "rank": 1}
    return fit(Y, ADOPTION, "blend" if "blend" in features else "factor", **options)


panels = st.frozensets(st.sampled_from(FEATURES)).map(fitted)


def assert_equal(first, second):
    assert first == pytest.approx(second, rel=1e-7)


@settings(max_examples=12)
@given(panels, st.integers(9, T - 1), st.integers(0, 4))
def test_a_row_is_a_window_and_a_mask(fit, period, event):
    row = fit.att("period").std_error[period - 9]
    assert_equal(fit.att(periods=(period, period)).std_error, row)
    row = fit.att("event").std_error[event]
    assert_equal(fit.att(events=(event, event)).std_error, row)
    assert_equal(fit.att(weights=(event == EVENT)).std_error, row)


@settings(max_examples=12)
@given(panels, st.sampled_from(["cohort", "event", "period"]), st.integers(0, 5))
def test_totals_add_up(fit, by, last):
    parts = fit.att(by, total=True, covariance=True)
    assert_equal(np.sqrt(parts.covariance.sum()), fit.att(total=True).std_error)
    running = fit.att("event", total=True, cumulative=True)
    assert_equal(running.std_error[last], fit.att(events=(0, last), total=True).std_error)


@settings(max_examples=12)
@given(panels, st.sampled_from([(), ("event",)]))
def test_a_label_is_a_weight_of_0_or_1(fit, keys):
    by_label = fit.att([GROUP, *keys])
    by_weight = fit.att(list(keys) or None, 1.0 * GROUP)
    assert_equal(by_label.std_error[by_label.labels[0] == 1], by_weight.std_error)


def test_a_rare_subgroups_own_controls_show_its_bias():
    Y, adoption, rare = variance.rare_subgroup(0, 20_000)
    fitted = fit(Y, adoption, "factor", rank=0)
    with pytest.warns(
        pg.WeightWarning, match="groups? rare.* depart.*allows for it.*unit_covariates"
    ):
        found = fitted.att(np.where(rare, "rare", "common"))
    assert found.estimate[1] > 0.5
    assert found.p_value.min() > 0.05
    mended = fit(Y, adoption, "factor", rank=0, unit_covariates=1.0 * rare).att(rare)
    assert abs(mended.estimate[1]) < 0.2


def test_a_subgroups_own_controls_show_its_noise():
    """Only after adoption are its errors larger, so no unit's own past can tell."""
    rng, group = np.random.default_rng(0), np.arange(4000) % 20 == 0
    Y = rng.normal(size=(4000, 8)) * np.where(group[:, None] & (np.arange(8) >= 4), 3, 1)
    found = pg.four_block(Y, 3000, 4, 0, fixed_effects=True, se="placebo").att(group)
    assert found.std_error[1] == pytest.approx(np.sqrt((9 / 4 + 1 / 4) / 50), rel=0.15)


def test_subgroups_that_are_alike_seldom_warn():
    rng, warned = np.random.default_rng(0), 0
    for _ in range(30):
        Y = rng.poisson(rng.lognormal(-1, 1, (300, 1)), (300, 12)) * 1.0
        fitted = fit(Y, np.where(np.arange(300) < 100, 8, 12), "factor", rank=0)
        try:
            fitted.att(rng.integers(8, size=300))
        except pg.WeightWarning:
            warned += 1
    assert warned <= 1


@pytest.mark.filterwarnings("error::panelgpu.InfluenceWarning")
@pytest.mark.parametrize("by_cell", [False, True])
@pytest.mark.parametrize("what", ["estimate,", "estimate's error"])
def test_a_unit_that_dominates_is_named_with_the_estimate_without_it(what, by_cell):
    Y = np.random.default_rng(0).normal(size=(N, T))
    if what == "estimate,":
        Y[7] += 60.0 * (EVENT[7] >= 0)
    else:
        Y[7] *= 40 * (EVENT[7] < 0)
        Y[7, : ADOPTION[7]] -= Y[7, : ADOPTION[7]].mean()
        Y[ADOPTION == T] *= np.linspace(0.2, 2, 66)[:, None]
    fitted = fit(Y, ADOPTION, "factor", rank=0)
    without = np.nanmean(np.delete(fitted.effect(), 7, axis=0))
    with pytest.warns(
        pg.InfluenceWarning, match=f"unit 7 alone .* the {what}.* {without:.4g} with"
    ):
        fitted.att(weights=np.ones((N, T)) if by_cell else None)


def test_a_balanced_event_study_has_the_same_units_at_each_event():
    Y = np.random.default_rng(0).normal(size=(N, T))
    Y[0, 10] = np.nan
    fitted = fit(Y, ADOPTION, "factor", rank=0, missing="fill")
    found, kept = fitted.att("event", events=(0, 3), balanced=True), ADOPTION < 14
    kept[0] = False
    np.testing.assert_array_equal(found.n_cells, kept.sum())
    np.testing.assert_allclose(found.upper, fitted.att("event", kept, events=(0, 3)).upper)
    assert fitted.att("unit", events=(0, 3), balanced=True).labels.tolist() == [*kept.nonzero()[0]]
    np.testing.assert_array_equal(fitted.att("event", balanced=True).n_cells, [17] * 7)
    with pytest.raises(pg.PanelError, match="all of those 9 event times"):
        fitted.att("event", events=(0, 8), balanced=True)


def test_one_pair_among_single_units_changes_little():
    adoption, cluster = np.where(np.arange(200) < 50, 14, 20), np.r_[np.arange(199), 198]
    for seed in range(10):
        Y = np.random.default_rng(seed).normal(size=(200, 20))
        paired, plain = (fit(Y, adoption, "factor", rank=0, cluster=x) for x in (cluster, None))
        assert paired.att().std_error == pytest.approx(plain.att().std_error, rel=0.1)


@pytest.mark.parametrize("name", variance.CLUSTERED)
def test_clustered_intervals_cover(name, fewer):
    draws = 150 // fewer
    covered, _ = variance.study(variance.CLUSTERED[name], "factor", draws)
    assert covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)


@pytest.mark.monte_carlo
def test_random_combinations_of_features_cover():
    draws, found = 100, variance.combinations(24, 100)
    worst = min(found, key=found.get)
    print(f"The worst coverage is {found[worst]:.0%}, with {worst}.")
    assert found[worst] >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / draws), worst
    assert np.mean(list(found.values())) == pytest.approx(0.95, abs=0.025)


def test_a_control_with_all_of_a_trends_leverage_leaves_the_variance_known():
    average = variance.sized(0.0, False, "blend", np.random.default_rng(60))
    assert 0.1 < average.std_error < 1
