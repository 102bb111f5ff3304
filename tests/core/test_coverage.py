"""Small seeded versions of the studies in bench/."""

import numpy as np
import pytest

import panelgpu as pg
from bench import placebo, simulation
from tests.support.public import public_file


def assert_covers(shares, draws):
    """Cells and units pool many intervals a draw; the others get three binomial errors."""
    cells, *averages, units = shares
    assert 0.93 <= cells <= 0.97
    assert 0.93 <= units <= 0.97
    np.testing.assert_allclose(averages, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / draws))


def test_the_papers_design_is_covered():
    shares = []
    for seed in range(20):
        panel = pg.simulate.paper_panel(seed=seed)
        low, high = pg.staggered(panel.Y, panel.adoption).conf_int()
        shares.append(np.mean(((low <= panel.mean) & (panel.mean <= high))[panel.treated]))
    assert 0.94 <= np.mean(shares) <= 0.96


@pytest.mark.parametrize(("se", "noise"), simulation.CLAIMS)
@pytest.mark.parametrize("fixed_effects", [False, True])
def test_each_kind_covers_under_its_own_assumptions(se, noise, fixed_effects):
    assert_covers(simulation.coverage(60, se, noise, fixed_effects), 60)


@pytest.mark.parametrize(("se", "noise"), [simulation.CLAIMS[0], simulation.CLAIMS[-1]])
@pytest.mark.parametrize("holes", [simulation.scattered, simulation.in_runs])
def test_coverage_with_a_quarter_missing(se, noise, holes):
    assert_covers(simulation.with_holes(30, se, noise, holes, 0.25)[:-1], 30)


def test_slopes_and_their_part_in_the_att_are_covered():
    assert simulation.with_covariates(60).min() >= 0.87


@pytest.mark.parametrize("ratio", [0.5, 2.0])
def test_placebo_intervals_follow_treated_units_that_are_noisier_or_quieter(ratio):
    shares = []
    for seed in range(20):
        panel = pg.simulate.staggered_panel(200, 50, rank=2, noise=0.3, seed=seed)
        Y = panel.mean + (panel.Y - panel.mean) * np.where(panel.adoption < 50, ratio, 1)[:, None]
        fit = pg.staggered(Y, panel.adoption, 2, se="placebo")
        shares.append(
            [np.mean(p > 0.05) for p in (fit.p_value()[panel.treated], fit.att("unit").p_value)]
        )
    np.testing.assert_allclose(np.mean(shares, axis=0), 0.95, atol=0.02)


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


def test_the_pretrend_check_has_its_size_and_power():
    assert 0.01 <= simulation.pretrend_rejections(200, "unequal, AR(1) 0.7", 0.0) <= 0.09
    assert simulation.pretrend_rejections(20, "unequal, AR(1) 0.7", 0.2) >= 0.9


@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning")
@pytest.mark.parametrize("name", placebo.PUBLIC)
def test_made_up_adoption_on_public_panels(name):
    Y, _ = placebo.never_treated(public_file(name), *placebo.PUBLIC[name])
    outcome = placebo.study(Y, 200)
    assert outcome.cells >= 0.91
    assert outcome.att >= 0.90
    assert outcome.rmse_ratio <= 1.05
