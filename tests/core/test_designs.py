"""An early shift, sparse counts and a dominant market: small versions of `bench.designs`."""

import numpy as np
import pytest
from scipy import stats

import panelgpu as pg
from bench import designs, scenarios
from bench.designs import METHODS, fit

methods = pytest.mark.parametrize("method", METHODS)


@methods
def test_the_default_check_finds_an_early_shift(method):
    fits = [fit(*scenarios.early_shift(seed, 10), method) for seed in range(10)]
    assert np.mean([x.pretrend().p_value < 0.05 for x in fits]) >= 0.9
    assert np.mean([x.pretrend(3).p_value < 0.05 for x in fits]) <= 0.3


def test_the_default_check_joins_two_tests():
    fitted = fit(*scenarios.early_shift(0, 0), "factor")
    default, recent, long = fitted.pretrend(), fitted.pretrend(3), fitted.pretrend(45)
    assert (default.periods, default.window, recent.window) == (3, 45, 3)
    assert default.statistic == recent.statistic
    assert default.average == long.average
    quantiles = stats.cauchy.isf([recent.p_value, long.average.p_value])
    assert default.p_value == pytest.approx(stats.cauchy.sf(quantiles.mean()))


def test_the_default_check_has_its_size(fewer):
    p_values = np.array(
        [
            fit(*scenarios.wandering(seed, 60), "factor").pretrend().p_value
            for seed in range(80 // fewer)
        ]
    )
    assert np.mean(p_values < 0.05) <= 0.05 + 0.07 * fewer**0.5
    assert np.mean(p_values < 0.5) == pytest.approx(0.5, abs=0.17 * fewer**0.5)


@pytest.mark.parametrize(("method", "mean"), [("factor", 0.05), ("factor", 2), ("blend", 0.3)])
def test_counts_with_no_effect_have_no_significant_cell(method, mean):
    found, covered = np.mean([designs.counts(method, seed, mean) for seed in range(20)], axis=0)
    assert found <= 0.15
    assert covered > 0.94


def test_skewed_intervals_p_values_and_significance_agree():
    Y, adoption = scenarios.counts(0, 0.3)
    Y[:6, 45:] += np.linspace(-6, 6, 15)
    fitted, treated = fit(Y, adoption, "factor"), np.s_[:40, 45:]
    effect, p_values = fitted.effect()[treated], fitted.p_value()[treated]
    for alpha in (0.2, 0.05, 1e-3, 1e-6):
        low, high = (x[treated] for x in fitted.conf_int(alpha, "effect"))
        np.testing.assert_array_equal((low > 0) | (high < 0), p_values < alpha)
    assert (effect - low > 1.3 * (high - effect)).all()  # a count errs upwards
    np.testing.assert_allclose(fitted.conf_int(1e-6)[1][treated], Y[treated] - low)
    found, under = fitted.significant(), p_values <= fitted.significant().threshold
    assert found.n_positive.sum() == np.sum(under & (effect > 0)) > 0
    assert found.n_negative.sum() == np.sum(under & (effect < 0)) > 0


def test_gaussian_noise_keeps_its_power():
    ours, students = np.mean([designs.power("factor", seed, 3) for seed in range(15)], axis=0)
    assert ours > 0.9 * students > 0.3


@methods
def test_the_largest_market_is_covered(method):
    att, cells, _ = np.mean([designs.largest_market(method, seed) for seed in range(60)], axis=0)
    assert att > 0.85
    assert 0.91 < cells < 0.99


@methods
def test_units_outside_the_controls_range_are_named(method):
    Y, adoption = scenarios.markets(0)
    Y[0] *= 2
    options = {"method": method, "fixed_effects": True, "se": "placebo"}
    with pytest.warns(pg.ExtrapolationWarning, match="unit 0 lie outside"):
        assert "outside the controls' range" in str(
            pg.staggered(Y, adoption, 1, **options).diagnostics
        )
    inside = pg.staggered(Y, np.roll(adoption, 20), 1, **options)
    assert "outside" not in str(inside.diagnostics)


def test_the_benchmark_prints_a_table(capsys):
    designs.main(["--draws", "1", "--only", "band"])
    assert capsys.readouterr().out.count(".0, ") == 6  # three designs, two figures for each
