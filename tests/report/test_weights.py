"""A table whose heavy units drift away from the light ones."""

import numpy as np
import pytest

import panelgpu as pg


@pytest.fixture
def table(simulate):
    table = simulate((6,) * 300 + (9,) * 300 + (99,) * 900, noise=0.3)
    table["w"] = np.repeat(np.random.default_rng(1).lognormal(size=1500), 12)
    return table.assign(y=table.y + 0.04 * np.log(table.w) * (table.t - 2000))


def test_the_trend_is_taken_out_and_reported(table, fit):
    with pytest.warns(pg.WeightWarning):
        result = fit(table, weights="w")
    assert result.att().estimate[0] == pytest.approx(2, abs=0.08)
    assert "w, with a trend by weight" in result.summary()
    assert "depart from their forecasts" in result.to_dict()["notes"][-1]
    assert result.pretrend().p_value > 0.05
    assert result.att().equals(fit(table, weights="w", weight_trend=True).att())


def test_without_the_trend_every_route_to_the_average_warns(table, fit):
    with pytest.warns(pg.WeightWarning, match="weight_trend=True"):
        refused = fit(table, weights="w", weight_trend=False).att()
    with pytest.warns(pg.WeightWarning, match="weight_trend=True"):
        assert refused.equals(fit(table).att(weights="w"))
    assert refused.lower[0] < 2 < 2.15 < refused.estimate[0]


def test_controls_without_a_weight_do_not_pass_for_light_ones(table, fit):
    blank = table.g.isna() & (table.index // 12 % 2 == 0)
    result = fit(table.assign(w=table.w.mask(blank)), weights="w", weight_trend=True)
    assert result.att().estimate[0] == pytest.approx(2, abs=0.08)
    light = fit(table.assign(w=table.w.mask(blank, 0)), weights="w", weight_trend=True)
    assert result.att().estimate[0] != light.att().estimate[0]
    unchecked = fit(table.assign(w=table.w.mask(table.g.isna())), weights="w")
    assert "Too few never-treated units differ in weight" in unchecked.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"weight_trend": True}, "needs weights="), ({"weights": "w", "weight_trend": "no"}, "auto")],
)
def test_a_senseless_choice_is_refused(table, fit, options, message):
    with pytest.raises(pg.PanelError, match=message):
        fit(table, **options)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("by_cell", [False, True])
def test_weights_whose_squares_no_float_holds_keep_their_averages(simulate, fit, scale, by_cell):
    table = simulate((6,) * 10 + (99,) * 30)
    table["w"] = 1.0 + (table.index % 5 if by_cell else table.index // 12 % 5)
    with pytest.warns(pg.PanelWarning, match="Averages are right, but totals"):
        found = fit(table.assign(w=scale * table.w), weights="w", weight_trend=False).att()
    expected = fit(table, weights="w", weight_trend=False).att()
    np.testing.assert_allclose(found.to_numpy(float), expected.to_numpy(float), rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-130, 1e130])
def test_totals_are_in_the_unit_of_the_weights(simulate, fit, scale):
    table = simulate((6,) * 10 + (99,) * 30).assign(w=lambda x: 1.0 + x.index // 12 % 5)
    found, expected = (
        fit(table.assign(w=k * table.w), weights="w", weight_trend=False).att(total=True)
        for k in (scale, 1)
    )
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(found[columns] / scale, expected[columns], rtol=1e-9)
