"""Holes that are not random, against planted answers. No panel here has an effect."""

import warnings

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._model import pipeline
from tests.support.compare import treated_cells

methods = pytest.mark.parametrize("method", ["factor", "blend"])


def fit(values, adoption, method="factor", rank=2):
    options = {"fixed_effects": True, "se": "placebo", "missing": "fill"}
    return pg.staggered(values, adoption, rank, method=method, **options)


def two_factors(seed, n_units, treated, dates=(16,)):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n_units, 2)) @ rng.normal(size=(2, 24))
    values += rng.normal(size=(n_units, 24)) + rng.normal(size=(n_units, 1))
    return values, np.where(np.arange(n_units) < treated, np.resize(dates, n_units), 24)


def wandering(seed, n_units):
    steps = np.random.default_rng(seed).normal(size=(n_units, 24))
    return np.cumsum(steps, axis=1), np.where(np.arange(n_units) % 2, 16, 24)


@methods
def test_values_that_are_suppressed_below_a_threshold_bias_neither_side(method):
    values, adoption = wandering(0, 6000)
    values[:, 1:][values[:, 1:] < -1] = np.nan
    fitted = fit(values, adoption, method)
    att, p_values = fitted.att(), fitted.p_value()
    assert abs(att.estimate) < 3 * att.std_error
    assert np.mean(p_values[np.isfinite(p_values)] > 0.05) == pytest.approx(0.95, abs=0.02)


@methods
def test_periods_that_a_cohort_lacks_are_left_out_for_its_controls_too(method):
    values, adoption = two_factors(0, 200, 150)
    common = fit(values[:, 13:], adoption - 13, method, rank=0).att()
    values[adoption < 24, :13] = np.nan
    att = fit(values, adoption, method, rank=0).att()
    assert att.std_error == pytest.approx(common.std_error, rel=0.1)
    assert att.estimate == pytest.approx(common.estimate, abs=0.3 * common.std_error)


@pytest.mark.monte_carlo
@methods
@pytest.mark.parametrize("entries", [[13], [0, 13], range(10, 15), range(15)], ids=str)
@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning")  # a weak factor, in some draws
def test_short_treated_histories_are_covered(method, entries):
    covered = []
    for seed in range(200):
        values, adoption = two_factors(seed, 200, 150)
        values[np.arange(24) < (np.resize(entries, 200) * (adoption < 24))[:, None]] = np.nan
        fitted = fit(values, adoption, method)
        covered.append([fitted.att().p_value > 0.05, np.mean(fitted.p_value()[:150, 16:] > 0.05)])
    assert np.all(np.mean(covered, axis=0) >= 0.9)


@methods
def test_a_rotating_panel_has_an_interval_of_the_right_size(method):
    rng = np.random.default_rng(0)
    adoption = np.r_[rng.integers(5, 17, 240), np.full(360, 20)]
    entry = np.r_[adoption[:240] - 2, rng.integers(0, 17, 360)]
    values = rng.normal(size=(600, 1)) + rng.normal(size=20) + rng.normal(0, 0.3, (600, 20))
    values[abs(np.arange(20) - entry[:, None] - 1.5) > 2] = np.nan
    att = fit(values, adoption, method, rank=0).att()
    # The treated's own noise alone gives 0.3 / sqrt(240), and the controls' a little less.
    assert 0.02 < att.std_error < 0.035
    assert abs(att.estimate) < 3 * att.std_error


def leave_after_a_fall(values, who):
    gone = np.cumsum((np.diff(values, axis=1) < -1.5) & (np.arange(1, 24) >= 15), axis=1) > 0
    values[:, 2:][gone[:, :-1] & who[:, None]] = np.nan
    return values


def test_controls_that_leave_after_low_outcomes_are_warned_of_unless_the_treated_do_too():
    values, adoption = wandering(0, 600)
    with pytest.warns(pg.PanelWarning, match="Leaving follows earlier outcomes.*too high"):
        fitted = fit(leave_after_a_fall(values.copy(), adoption == 24), adoption)
    assert any("Leaving follows" in note for note in fitted.diagnostics.notes)
    with warnings.catch_warnings(action="error"):
        att = fit(leave_after_a_fall(values.copy(), adoption > 0), adoption).att()
        values[(np.arange(600) % 4 == 0), 20:] = np.nan
        fit(values, adoption)
    assert abs(att.estimate) < 3 * att.std_error


@methods
def test_one_hole_leaves_the_complete_panels_results(method):
    values, adoption = two_factors(0, 400, 100, (14, 18))
    whole = fit(values.copy(), adoption, method)
    values[-1, 20] = np.nan
    holed, treated = fit(values, adoption, method), treated_cells(values, adoption)
    assert np.abs((holed.effect() - whole.effect()) / whole.std_error())[treated].max() < 0.05
    assert holed.att().std_error == pytest.approx(whole.att().std_error, rel=0.01)


@methods
@pytest.mark.parametrize("share", [0.002, 0.03])
def test_units_with_holes_are_set_apart_and_nothing_changes(method, share, monkeypatch):
    values, adoption = two_factors(0, 80_000, 15_000, (14, 18))
    values[:, 1:][np.random.default_rng(1).random((80_000, 23)) < share] = np.nan
    apart = fit(values, adoption, method)
    monkeypatch.setattr(pipeline, "_MOSTLY", 0.0)
    together = fit(values, adoption, method)
    assert apart._solution.slabs.incomplete.any() and together._solution.slabs.incomplete is None
    assert abs(apart.att().estimate - together.att().estimate) < 1e-6 * together.att().std_error


@pytest.mark.filterwarnings("ignore:The data do not support rank 2")
def test_a_cohort_seen_in_fewer_periods_than_the_rank_gets_finite_intervals_that_cover():
    shares = []
    for seed in range(10):
        values, adoption = two_factors(seed, 200, 150)
        values[:150, :14] = np.nan
        fitted = fit(values, adoption)
        assert np.isfinite(fitted.att().std_error)
        shares.append(np.mean(fitted.p_value()[:150, 16:] > 0.05))
    assert np.mean(shares) == pytest.approx(0.95, abs=0.02)


@pytest.mark.filterwarnings("ignore:The data do not support rank 2")
def test_the_controls_noise_is_measured_on_periods_that_the_cohort_seldom_has_too():
    shares = []
    for seed in range(15):
        values, adoption = two_factors(seed, 200, 150)
        values[np.arange(24) < (np.resize(range(10, 15), 200) * (adoption < 24))[:, None]] = np.nan
        shares.append(np.mean(fit(values, adoption).p_value()[:150, 16:] > 0.05))
    assert np.mean(shares) > 0.9


def test_every_library(move):
    values, adoption = two_factors(0, 40, 12, (14, 18))
    values[:6, :9] = values[::7, 20] = np.nan
    options = {"method": "blend", "fixed_effects": True, "missing": "fill"}
    options["unit_covariates"] = np.linspace(-1, 1, 40)[:, None] ** 2
    fitted, on_host = (pg.staggered(x, adoption, 1, **options) for x in (move(values), values))
    assert fitted.att().estimate == pytest.approx(on_host.att().estimate, abs=1e-4)
    assert fitted.att().std_error == pytest.approx(on_host.att().std_error, rel=1e-3)
