"""Seeded Monte Carlo studies, which fail on intervals that are too wide as well as too narrow.

The true effects are 0, so each p-value should be uniform and its normal score z standard. The root
mean square of z is the factor by which intervals are too narrow. It finds a wrong width with far
fewer draws than the share of intervals that cover, which is checked too.
"""

import numpy as np
import pytest
from scipy import stats

import panelgpu as pg
from bench import placebo, simulation
from tests.support.public import public_file

DESIGN = simulation.DESIGN | {"cohorts": 3}


def width(p_values):
    """The intervals' width over the right one, from a row of p-values for each draw."""
    return np.mean(stats.norm.isf(np.array(p_values) / 2) ** 2) ** -0.5


def assert_calibrated(p_values, within, fewer=1):
    """``within`` is about three Monte Carlo errors, plus 3% as the theory is asymptotic.

    It is for the full study. With ``fewer`` draws the Monte Carlo errors are larger.
    """
    within = 0.03 + (within - 0.03) * fewer**0.5
    assert np.log(width(p_values)) == pytest.approx(0, abs=within)
    if fewer > 1:  # misses come in a few bad draws, and a short study may have none
        return
    covered = np.mean(np.reshape(p_values, (len(p_values), -1)) > 0.05, axis=1)
    error = max(stats.sem(covered), np.sqrt(0.95 * 0.05 / np.size(p_values)))
    assert covered.mean() == pytest.approx(0.95, abs=0.01 + 3 * error)


def study(se, noise, fixed_effects, holes=None, draws=100):
    """The p-values of some cells and of each grouping, a row for each draw."""
    found = {what: [] for what in ("cells", *simulation.GROUPINGS)}
    for draw in range(draws):
        claim = simulation.CLAIMS.index((se, noise))
        rng = np.random.default_rng([draw, fixed_effects, claim, holes is simulation.in_runs])
        panel = pg.simulate.staggered_panel(
            **DESIGN, **simulation.NOISE[noise], fixed_effects=fixed_effects, seed=rng
        )
        # Only placebo intervals are for the untreated outcome. The others are for its mean.
        Y = panel.Y if se == "placebo" else np.where(panel.treated, panel.mean, panel.Y)
        if holes:
            Y = np.where(holes(rng, panel, 0.25), np.nan, Y)
        fit = pg.staggered(Y, panel.adoption, 2, fixed_effects=fixed_effects, se=se, missing="fill")
        found["cells"].append(fit.p_value(cols=slice(0, None, 7))[panel.treated[:, ::7]])
        for by in simulation.GROUPINGS:
            found[by].append(fit.att(by).p_value)
    return found


def test_the_papers_design_is_covered():
    shares = []
    for seed in range(20):
        panel = pg.simulate.paper_panel(seed=seed)
        low, high = pg.staggered(panel.Y, panel.adoption).conf_int()
        shares.append(np.mean(((low <= panel.mean) & (panel.mean <= high))[panel.treated]))
    assert 0.94 <= np.mean(shares) <= 0.96


@pytest.mark.parametrize(("se", "noise"), simulation.CLAIMS)
def test_each_kind_covers_under_its_own_assumptions(se, noise, fewer):
    without, fixed = (study(se, noise, x, draws=100 // fewer) for x in (False, True))
    for found in (without, fixed):
        for what, within in {"cells": 0.06, "unit": 0.07, "period": 0.12, "event": 0.12}.items():
            assert_calibrated(found[what], within, fewer)
    # A draw gives only one or two of these, so both models' draws are pooled.
    assert_calibrated(without["cohort"] + fixed["cohort"], within=0.14, fewer=fewer)
    assert_calibrated(without[None] + fixed[None], within=0.18, fewer=fewer)


@pytest.mark.parametrize(("se", "noise"), [simulation.CLAIMS[0], simulation.CLAIMS[-1]])
def test_coverage_with_a_quarter_missing(se, noise, fewer):
    scattered, in_runs = (
        study(se, noise, True, holes, draws=30 // fewer)
        for holes in (simulation.scattered, simulation.in_runs)
    )
    for found in (scattered, in_runs):
        assert_calibrated(found["cells"], within=0.07, fewer=fewer)
        assert_calibrated(found["unit"], within=0.08, fewer=fewer)
    assert_calibrated(scattered["cohort"] + in_runs["cohort"], within=0.23, fewer=fewer)
    assert_calibrated(scattered[None] + in_runs[None], within=0.3, fewer=fewer)
    for by in ("period", "event"):
        assert_calibrated(scattered[by], within=0.13, fewer=fewer)
        # A known shortfall: with holes in runs these are 6 to 15% too wide. It must not grow.
        assert abs(width(in_runs[by]) - 1.11) < 0.14 * fewer**0.5


@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning", "ignore::panelgpu.ExtrapolationWarning")
def test_the_default_interval_for_one_treated_unit_in_a_small_panel(fewer):
    cells, averages = [], []
    for seed in range(200 // fewer):
        panel = pg.simulate.staggered_panel(
            25, 30, cohorts=2, rank=2, never=0.96, first=0.7, autocorrelation=0.5, seed=seed
        )
        fit = pg.staggered(panel.Y, panel.adoption, "auto", fixed_effects=True, se="placebo")
        cells.append(fit.p_value()[panel.treated])
        averages.append(fit.att().p_value)
    assert_calibrated(cells, within=0.09, fewer=fewer)
    assert_calibrated(averages, within=0.18, fewer=fewer)


def test_slopes_and_their_part_in_the_att_are_covered(fewer):
    slopes, of_slopes, of_att = np.array([1.0, -2.0]), [], []
    for seed in range(200 // fewer):
        rng = np.random.default_rng(seed)
        panel = pg.simulate.staggered_panel(150, 30, cohorts=2, rank=1, noise=0.5, seed=rng)
        # One covariate follows the factor. The other jumps at adoption, and so moves the ATT.
        X = rng.standard_normal((150, 30, 2)) + np.stack([panel.mean, 5 * panel.treated], axis=2)
        fit = pg.staggered(panel.Y + X @ slopes, panel.adoption, 1, se="placebo", covariates=X)
        of_slopes.append(2 * stats.norm.sf(abs(fit.coefficients - slopes) / fit.coefficient_errors))
        of_att.append(fit.att().p_value)
    assert_calibrated(of_slopes, within=0.14, fewer=fewer)
    assert_calibrated(of_att, within=0.18, fewer=fewer)


@pytest.mark.parametrize("ratio", [0.5, 2.0])
def test_placebo_intervals_follow_treated_units_that_are_noisier_or_quieter(ratio):
    cells, units = [], []
    for seed in range(40):
        panel = pg.simulate.staggered_panel(200, 50, rank=2, noise=0.3, seed=seed)
        Y = panel.mean + (panel.Y - panel.mean) * np.where(panel.adoption < 50, ratio, 1)[:, None]
        fit = pg.staggered(Y, panel.adoption, 2, se="placebo")
        cells.append(fit.p_value()[panel.treated])
        units.append(fit.att("unit").p_value)
    assert_calibrated(cells, within=0.05)
    assert_calibrated(units, within=0.08)


@pytest.mark.parametrize("se", ["homoskedastic", "placebo"])
def test_many_treated_units_unlike_their_controls_are_still_covered(se):
    rng, treated = np.random.default_rng(0), np.arange(100_000) >= 50_000
    trend = np.linspace(-3, 3, 20) + 2 * rng.standard_normal(20)
    mean = np.outer(rng.standard_normal(100_000) + 2 * treated, trend)
    Y = mean + rng.standard_normal(mean.shape)
    average = pg.four_block(Y, 50_000, 10, 1, fixed_effects=True, se=se).att()
    # The true effect is 0, and sampling error alone would put it ten standard errors away.
    assert average.estimate > 10 * np.sqrt(4 / 10 / 50_000)
    assert average.std_error == pytest.approx(average.estimate, rel=0.25)


def test_the_pretrend_check_has_its_size(fewer):
    joint, effects, noise = [], [], simulation.NOISE["unequal, AR(1) 0.7"]
    for seed in range(200 // fewer):
        panel = pg.simulate.staggered_panel(**DESIGN, **noise, fixed_effects=True, seed=seed)
        check = pg.staggered(panel.Y, panel.adoption, 2, fixed_effects=True).pretrend()
        joint.append(check.p_value)
        effects.append(check.effects.p_value)
    assert_calibrated(joint, within=0.18, fewer=fewer)
    assert_calibrated(effects, within=0.14, fewer=fewer)


def test_the_pretrend_check_has_power():
    assert simulation.pretrend_rejections(20, "unequal, AR(1) 0.7", 0.2) >= 0.9


@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning", "ignore::panelgpu.ExtrapolationWarning")
@pytest.mark.filterwarnings("ignore::panelgpu.InfluenceWarning")  # one draw in a hundred
@pytest.mark.parametrize(
    "name",
    [
        x if x == "turnout" else pytest.param(x, marks=pytest.mark.monte_carlo)
        for x in placebo.PUBLIC
    ],
)
def test_made_up_adoption_on_public_panels(name):
    Y, _ = placebo.never_treated(public_file(name), *placebo.PUBLIC[name])
    outcome = placebo.study(Y, 200)
    assert outcome.cells >= 0.91
    assert outcome.att >= 0.90
    assert outcome.rmse_ratio <= 1.05
