"""The weights on controls and on pre-periods are the slopes of the mean counterfactual."""

import numpy as np
import pytest

import panelgpu as pg
from bench import scenarios
from bench.designs import fit
from tests.support.pinned import draw
from tests.support.reference import blend, forecasts, intervals

Y, ADOPTION = scenarios.wandering(0, 400, 12)
STEP = 1e-4
# The weights hold the factors and the blend's mix fixed, which one outcome moves a little.
ESTIMATORS = {
    "did": ({"method": "factor", "rank": 0}, 1e-6),
    "blend": ({"method": "blend", "rank": 1}, 0.05),
    "blend without fixed effects": ({"method": "blend", "rank": 1, "fixed_effects": False}, 0.05),
}


def slope(options, cells, unit):
    def mean(values):
        return np.nanmean(fit(values, ADOPTION, **options).counterfactual()[unit])

    return (mean(Y + STEP * cells) - mean(Y - STEP * cells)) / (2 * STEP)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_finite_differences(name):
    (options, within), (unit, period) = ESTIMATORS[name], np.indices(Y.shape)
    fitted, i = fit(Y, ADOPTION, **options), int(np.argmin(ADOPTION))
    on_controls, on_periods = fitted.control_weights(i), fitted.period_weights(i)
    later = int(np.argmax(ADOPTION == 10))
    for j in (later, 399):
        found = slope(options, (unit == j) & (period >= ADOPTION[i]), i)
        assert found == pytest.approx(on_controls[j], abs=within * np.abs(on_controls).max())
    for s in (0, ADOPTION[i] - 1):
        found = slope(options, (unit == i) & (period == s), i)
        assert found == pytest.approx(on_periods[s], abs=within * np.abs(on_periods).max())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fixed_effects": True, "trend": True},
        {"fixed_effects": True, "holes": True},
        {"method": "blend"},
        {"method": "blend", "fixed_effects": True},
    ],
    ids=str,
)
def test_the_dense_reference(options):
    case = draw(se="placebo", weights="cell", **options)
    panel, W = case.reference, intervals.cell_weights(case.reference, case.weights)
    wu, wv = np.zeros(panel.N), np.zeros(panel.T)
    for date, t, w in forecasts.weighted_cohorts(panel, W / W.sum()):
        made = forecasts.forecast(panel, date, t)
        wu += w @ made.wu
        on_periods = blend.wv if panel.blend else forecasts.slopes_on_periods
        wv[:date] += w.sum() * on_periods(panel, date, t)
    np.testing.assert_allclose(case.fit.control_weights(weights=case.weights), wu, atol=1e-8)
    np.testing.assert_allclose(case.fit.period_weights(weights=case.weights), wv, atol=1e-8)


@pytest.mark.parametrize("method", ["factor", "blend"])
def test_they_add_up_to_1(method):
    fitted = fit(Y, ADOPTION, method)
    assert fitted.control_weights().sum() == pytest.approx(1)
    assert fitted.period_weights().sum() == pytest.approx(1)
    assert not fitted.control_weights()[ADOPTION.min() == ADOPTION].any()
    assert not fitted.period_weights()[10:].any()


@pytest.mark.parametrize("unit", [399, 400, 0.0, True, "a"])
def test_the_unit_must_be_treated(unit):
    with pytest.raises(pg.PanelError, match="row of a treated unit"):
        fit(Y, ADOPTION, "factor", rank=0).control_weights(unit)
