"""Missing cells and covariates."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import optimize

import panelgpu as pg
from bench.cases import Analysis, untidy
from panelgpu._data.backend import to_host
from panelgpu._model import alternation, plan
from tests.support.compare import KINDS, shuffled, treated_cells, with_holes

Y, ADOPTION = shuffled(fixed_effects=True)
TREATED = treated_cells(Y, ADOPTION)
X = np.random.default_rng(3).standard_normal((*Y.shape, 2))
OPTIONS = {"rank": 2, "fixed_effects": True, "missing": "fill"}


@pytest.mark.parametrize("fixed_effects", [False, True])
def test_a_noiseless_panel_with_holes_and_slopes_is_recovered(move, fixed_effects):
    mean, adoption = shuffled(noise=0.0, fixed_effects=fixed_effects)
    covariates = X + mean[:, :, None]
    truth = mean + covariates @ [1.0, -3.0]
    fit = pg.staggered(
        move(with_holes(truth, 0.2)),
        adoption,
        2,
        fixed_effects=fixed_effects,
        missing="fill",
        covariates=move(covariates),
    )
    np.testing.assert_allclose(fit.coefficients, [1, -3], atol=1e-9)
    np.testing.assert_allclose(to_host(fit.counterfactual())[TREATED], truth[TREATED], atol=1e-8)
    assert fit.diagnostics.filled_cells == np.isnan(with_holes(truth, 0.2)[~TREATED]).sum()
    assert fit.diagnostics.converged


def test_rank_zero_slopes_are_two_way_least_squares_with_clustered_errors():
    values = with_holes(Y + X @ [1.0, 2.0])
    unit, period = np.nonzero(~TREATED & np.isfinite(values))
    dummies = np.column_stack([np.eye(120)[unit], np.eye(40)[period]])
    data = np.column_stack([values[unit, period], X[unit, period]])
    y, *columns = (data - dummies @ np.linalg.lstsq(dummies, data)[0]).T
    x = np.column_stack(columns)
    slopes = np.linalg.lstsq(x, y)[0]
    influence = np.eye(120)[unit].T @ (x * (y - x @ slopes)[:, None]) @ np.linalg.inv(x.T @ x)
    fit = pg.staggered(values, ADOPTION, **OPTIONS | {"rank": 0}, covariates=X)
    np.testing.assert_allclose(fit.coefficients, slopes, atol=1e-4)
    np.testing.assert_allclose(fit.coefficient_errors, np.linalg.norm(influence, axis=0), rtol=0.01)


def test_slopes_minimize_the_squared_error_over_all_parameters():
    panel = pg.simulate.staggered_panel(30, 12, cohorts=3, rank=1, noise=0.3)
    x = panel.mean + X[:30, :12, 0]
    values = panel.Y + 2 * x

    def residuals(p):
        return (values - p[0] * x - np.outer(p[1:31], p[31:]))[~panel.treated]

    best = optimize.least_squares(residuals, np.r_[2, panel.loadings[:, 0], panel.factors[:, 0]])
    fit = pg.staggered(values, panel.adoption, 1, covariates=x)
    assert fit.coefficients[0] == pytest.approx(best.x[0], abs=0.02 * fit.coefficient_errors[0])


def test_covariates_in_any_arrangement_and_on_any_scale():
    values = Y + X @ [1.0, 2.0]
    expected = pg.staggered(values, ADOPTION, **OPTIONS, covariates=X)
    for form in (list(X.transpose(2, 0, 1)), X.transpose(2, 0, 1), X + 1e4):
        fit = pg.staggered(values, ADOPTION, **OPTIONS, covariates=form)
        np.testing.assert_allclose(fit.counterfactual(), expected.counterfactual(), atol=1e-4)
    scaled = pg.staggered(values, ADOPTION, **OPTIONS, covariates=X * [1e-9, 1e9])
    np.testing.assert_allclose(scaled.coefficients * [1e-9, 1e9], expected.coefficients, rtol=1e-5)


UNIT, PERIOD = np.indices(Y.shape)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (np.sin(UNIT), "covariate 2 is absorbed by the fixed effects"),
        (np.sin(PERIOD), "covariate 2 is absorbed by the fixed effects"),
        (PERIOD - 0.1 * UNIT, "covariate 2 is absorbed by the fixed effects"),
        (1.0 * TREATED, "covariate 2 is absorbed"),
        (3 * X[:, :, 1] + UNIT, "covariate 2 is collinear with covariate 1 "),
    ],
)
def test_a_covariate_without_a_slope_of_its_own_is_named(extra, message):
    with pytest.raises(pg.PanelError, match=message):
        pg.staggered(with_holes(Y), ADOPTION, **OPTIONS, covariates=np.dstack([X, extra]))


def test_a_missing_covariate_makes_its_cell_missing():
    covariates, row = X.copy(), int(np.argmin(ADOPTION))
    covariates[row, [0, 39], 0] = np.nan
    with pytest.raises(pg.PanelError, match=f"covariate is NaN.*unit {row} in period 0"):
        pg.staggered(Y, ADOPTION, 2, covariates=covariates)
    fit = pg.staggered(Y, ADOPTION, **OPTIONS, covariates=covariates)
    assert fit.diagnostics.filled_cells == 1
    assert np.isnan(fit.counterfactual()[row, 39])
    assert fit.att().n_cells == TREATED.sum() - 1
    assert np.isfinite(fit.att("unit").std_error).all()


def test_a_complete_panel_keeps_its_numbers():
    filled, plain = (
        pg.staggered(Y, ADOPTION, **OPTIONS | {"missing": m}) for m in ("fill", "error")
    )
    np.testing.assert_array_equal(filled.counterfactual(), plain.counterfactual())
    assert filled.diagnostics.passes == plain.diagnostics.passes


def test_a_treated_cell_without_an_outcome_has_a_counterfactual_and_no_effect():
    values = np.where(TREATED, with_holes(Y), Y)
    fit = pg.staggered(values, ADOPTION, **OPTIONS)
    assert np.isfinite(fit.counterfactual()[TREATED]).all()
    assert fit.att().estimate == pytest.approx(np.nanmean(fit.effect()))
    assert fit.att().n_cells == np.isfinite(values[TREATED]).sum()


@pytest.mark.parametrize("se", KINDS)
def test_a_late_entrant_gets_wider_intervals(se):
    values, row = Y.copy(), int(np.argmin(ADOPTION))
    values[row, : ADOPTION[row] - 2] = np.nan
    late, whole = (pg.staggered(y, ADOPTION, **OPTIONS, se=se) for y in (values, Y))
    assert np.nanmean(late.std_error(row)) > 1.2 * np.nanmean(whole.std_error(row))


def test_float32_with_holes_on_a_level():
    values, adoption = shuffled(300, 60)
    fits = [
        pg.staggered(with_holes(values + 1000).astype(d), adoption, 3, missing="fill", svd="gram")
        for d in ("f4", "f8")
    ]
    assert (
        np.nanmax(abs(fits[0].counterfactual() - fits[1].counterfactual()) / fits[1].std_error())
        < 0.05
    )


def test_a_unit_with_nothing_observed_is_named():
    with pytest.raises(pg.PanelError, match="No untreated cell is observed for unit 5"):
        pg.staggered(np.where(UNIT == 5, np.nan, Y), ADOPTION, **OPTIONS)


def test_an_error_that_no_control_can_measure_is_infinite():
    values = Y[:20].copy()
    values[:9, :20], values[9:18, 30:] = np.nan, np.nan
    fit = pg.staggered(
        values, [40] * 18 + [20] * 2, 0, fixed_effects=True, missing="fill", se="placebo"
    )
    with pytest.warns(pg.RankWarning, match="infinite for units 18, 19 in periods 30"):
        errors = fit.att("period").std_error
    np.testing.assert_array_equal(np.isinf(errors), np.arange(20, 40) >= 30)


def test_stopping_short_is_reported(monkeypatch):
    monkeypatch.setattr(alternation, "MOST_STEPS", 2)
    with pytest.warns(pg.ConvergenceWarning, match="2 iterations"):
        assert not pg.staggered(with_holes(Y), ADOPTION, **OPTIONS).diagnostics.converged


@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_a_covariate_that_shares_the_outcomes_factors_keeps_its_slope(rank, seed):
    rng = np.random.default_rng(seed)
    common = rng.standard_normal((400, 2)) @ rng.standard_normal((2, 30))
    x = common + 0.4 * rng.standard_normal((400, 30))
    values = -2 * x + 0.7 * common + rng.standard_normal((400, 30))
    adoption = np.resize([30, 30, 22], 400)
    fit = pg.staggered(values, adoption, rank, fixed_effects=True, covariates=[x])
    assert fit.coefficients[0] == pytest.approx(-2, abs=4 * fit.coefficient_errors[0])
    assert fit.rank == 2


def test_l_bfgs_leaves_a_saddle_point(monkeypatch):
    # Anderson's extrapolation converges to the saddle of x^2 / 2 + (y^2 - 1)^2 / 40.
    monkeypatch.setattr(alternation, "_ANDERSON", 0)
    accelerate, point = alternation._QuasiNewton(), np.array([1.0, 0.05])
    for _ in range(100):
        x, y = point
        point = accelerate(point, -0.5 * np.array([x, y * (y * y - 1) / 10]), np.ones(2))
    np.testing.assert_allclose(abs(point), [0, 1], atol=1e-3)


def test_the_cluster_jackknife_is_that_of_refitting_without_each_cluster():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((8, 5, 2)), rng.standard_normal((8, 5))
    slopes = np.linalg.lstsq(x.reshape(-1, 2), y.ravel())[0]
    without = [
        np.linalg.lstsq(np.delete(x, g, 0).reshape(-1, 2), np.delete(y, g, 0).ravel())[0] - slopes
        for g in range(8)
    ]
    scores, curvatures = np.einsum("gna,gn->ga", x, y - x @ slopes), x.mT @ x
    covariance, dof = alternation.cluster_jackknife(scores, curvatures, curvatures.sum(axis=0))
    np.testing.assert_allclose(covariance, 7 / 8 * np.transpose(without) @ without)
    assert 1 <= dof <= 7


def clustered_slope(seed, size=20, only=None):
    rng, cluster = np.random.default_rng(seed), np.arange(20 * size) // size
    x, shocks = rng.standard_normal((2, 20, 12))[:, cluster]
    x = x if only is None else x * (cluster == only)[:, None]
    values = x + 0.4 * shocks + rng.standard_normal(x.shape)
    adoption = np.where(cluster < 6, 8, 12)
    return pg.staggered(values, adoption, 0, fixed_effects=True, covariates=[x], cluster=cluster)


def test_a_slope_set_by_cluster_covers_with_twenty_clusters():
    fits = [clustered_slope(seed) for seed in range(150)]
    z = [(fit.coefficients[0] - 1) / fit.coefficient_errors[0] for fit in fits]
    assert 0.9 <= np.mean(np.abs(z) < 1.96) <= 0.98
    assert 10 < fits[0]._solution.joint.dof < 19


def test_a_slope_that_one_cluster_shows_is_reported():
    with pytest.warns(pg.PanelWarning, match="little but one cluster"):
        clustered_slope(0, only=10)


@pytest.fixture
def small_samples(monkeypatch):
    for name, value in {"_PILOT_UNITS": 400, "_PILOT_CELLS": 0, "_NEVER_TREATED": 900}.items():
        monkeypatch.setattr(plan, name, value)


@cache
def large(kind):
    panel = pg.simulate.staggered_panel(10_000, 40, cohorts=7, rank=2, fixed_effects=True)
    return untidy(panel, kind)


def estimates(fit):
    effects = fit.effect()[:, fit.adoption.min() :]
    errors = np.nanstd(effects, axis=0) / np.sqrt(np.isfinite(effects).sum(axis=0))
    return np.r_[np.nanmean(effects, axis=0), fit.coefficients], np.r_[
        errors, fit.coefficient_errors
    ]


@pytest.mark.parametrize("kind", ["hole", "holes", "trait", "covariate", "everything"])
@pytest.mark.usefixtures("small_samples")
def test_a_fit_begun_on_a_sample_is_the_converged_one_in_any_row_order(kind, monkeypatch):
    case = large(kind)
    options = {
        x: np.flip(y, -2 if np.ndim(y) > 1 else 0)
        for x, y in case.options.items()
        if x != "missing"
    }
    options |= {"covariates": list(options["covariates"])} if "covariates" in options else {}
    fits = [case.fit(), Analysis(case.Y[::-1], case.adoption[::-1], case.options | options).fit()]
    monkeypatch.setattr(plan, "_LEAST_SPACING", np.inf)
    expected, errors = estimates(whole := case.fit())
    for fit in fits:
        assert fit.diagnostics.plan["joint_sample"]["value"] is not None
        assert (fit.rank, fit.diagnostics.converged) == (whole.rank, True)
        assert np.max(abs(estimates(fit)[0] - expected) / errors) < 0.05
        np.testing.assert_allclose(fit.coefficient_errors, whole.coefficient_errors, rtol=0.02)


@pytest.mark.usefixtures("small_samples")
def test_every_library_begins_on_a_sample_and_sums_in_float32(move):
    panel = pg.simulate.staggered_panel(4000, 40, cohorts=5, rank=2, noise_spread=0.4)
    case = untidy(panel, "everything")
    moved = Analysis(move(case.Y), case.adoption, case.options, case.weights).fit(method="blend")
    expected = (fit := case.fit(method="blend")).att("event", case.weights)
    assert fit.diagnostics.plan["float32_errors"]["value"]
    found = moved.att("event", case.weights)
    assert np.max(abs(found.estimate - expected.estimate) / expected.std_error) < 0.01
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.01)


@pytest.mark.usefixtures("small_samples")
def test_a_close_choice_of_rank_is_not_swayed_by_the_samples_fill(monkeypatch):
    rng, (n_units, n_periods) = np.random.default_rng(0), (8000, 40)
    values = rng.normal(size=(n_units, n_periods)).cumsum(axis=1) / 4
    values += rng.normal(size=values.shape) / 2
    values[:, 5:][rng.random((n_units, n_periods - 5)) < 0.3] = np.nan
    case = Analysis(values, np.resize([40, 40, 28, 34], n_units), {"missing": "fill"})
    sampled = case.fit()
    monkeypatch.setattr(plan, "_LEAST_SPACING", np.inf)
    whole = case.fit()
    assert sampled.diagnostics.plan["joint_sample"]["value"] and sampled.rank == whole.rank
    assert abs(sampled.att().estimate - whole.att().estimate) < 0.05 * whole.att().std_error


@pytest.mark.usefixtures("small_samples")
def test_all_units_fit_a_covariate_that_the_sample_does_not_show():
    case, x = large("clean"), np.zeros((10_000, 40))
    x[:3:2] = np.random.default_rng(0).standard_normal((2, 40))
    fit = pg.staggered(case.Y + 50 * x, case.adoption, 2, fixed_effects=True, covariates=[x])
    assert fit.diagnostics.plan["joint_sample"]["value"] is None
    assert fit.coefficients[0] == pytest.approx(50, abs=1)


def test_a_stored_panel_with_holes_and_a_covariate_takes_eight_passes_at_most():
    case = untidy(pg.simulate.staggered_panel(220_000, 24, cohorts=3, rank=1), "holes")
    x = np.random.default_rng(1).standard_normal(case.Y.shape)
    fit = replace(case, Y=case.Y + x).fit(covariates=[x], memory_limit="200MB")
    fit.att("event")
    passes = fit._solution.slabs.passes
    assert len(passes) <= 8, passes
