"""The ATT under five estimators, and whether it depends on why units were treated."""

import numpy as np
import pytest

from bench import scenarios
from bench.designs import METHODS, fit
from tests.support.compare import with_holes

Y, ADOPTION = scenarios.wandering(0, 60, 20)
RNG = np.random.default_rng(0)
SIZE, X = RNG.lognormal(0, 0.5, 60), RNG.standard_normal(Y.shape)
DIRECT = {
    "factor": {"method": "factor"},
    "blend": {"method": "blend"},
    "blend_no_fixed_effects": {"method": "blend", "fixed_effects": False},
}


def assert_row(row, direct, weights=None):
    expected = direct.att(weights=weights)
    assert row.att.estimate == pytest.approx(expected.estimate)
    assert row.att.std_error == pytest.approx(expected.std_error)
    assert row.pretrend_p_value == pytest.approx(direct.pretrend(weights=weights).p_value)


@pytest.mark.parametrize("start", ["factor", "blend_no_fixed_effects"])
@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": np.arange(60) % 12}, {"unit_covariates": SIZE}],
    ids=lambda x: "".join(x),
)
def test_rows_are_direct_fits(start, options):
    rows = fit(Y, ADOPTION, **DIRECT[start], **options).compare()
    assert list(rows) == ["did", "did_last_period", "factor", "blend", "blend_no_fixed_effects"]
    for name in DIRECT:
        assert_row(rows[name], fit(Y, ADOPTION, **DIRECT[name], **options))


@pytest.mark.filterwarnings("ignore::panelgpu.InfluenceWarning")
def test_rows_share_holes_covariates_and_a_trend_by_weight():
    def direct(name):
        options = {"covariates": [X], "missing": "fill", "rank": 1} | DIRECT[name]
        return fit(with_holes(Y + X, 0.03), ADOPTION, **options).with_weight_trend(SIZE)

    assert_row(direct("factor").compare(SIZE)["blend"], direct("blend"), SIZE)


def test_the_factor_row_is_the_fits_own_with_placebo_errors():
    options = {"method": "factor", "fixed_effects": False, "rank": 3}
    rows = fit(Y, ADOPTION, **options, se="homoskedastic").compare()
    assert_row(rows["factor"], fit(Y, ADOPTION, **options))
    assert_row(rows["blend"], fit(Y, ADOPTION, "blend", rank=3))


@pytest.mark.parametrize(("name", "first"), [("did", 0), ("did_last_period", 13)])
def test_differences_in_differences_by_hand(name, first):
    row = fit(Y, scenarios.first_adopt(60, 20, 15, 14), "factor").compare()[name]
    change = Y[:, 14:] - Y[:, first:14].mean(axis=1, keepdims=True)
    errors = change - change[15:].mean(axis=0)
    assert row.att.estimate == pytest.approx(errors[:15].mean())
    assert row.forecast_error == pytest.approx(np.sqrt(np.mean(errors[15:] ** 2)) * 45 / 44)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("story", ["outcomes", "trait"])
def test_selection_is_flagged_and_the_right_story_finds_no_effect(method, story):
    panel = scenarios.two_stories(1, story, 2000)
    fixed, shrunk = fit(*panel, method), fit(*panel, "blend", fixed_effects=False)
    right, wrong = (shrunk, fixed) if story == "outcomes" else (fixed, shrunk)
    assert right.att().p_value > 0.05
    assert wrong.att().p_value < 0.01
    found = fixed.assumptions()
    assert found.depends_on_assumptions
    assert found.other == "blend_no_fixed_effects"
    assert found.other_estimate == pytest.approx(shrunk.att().estimate)
    assert shrunk.assumptions().depends_on_assumptions
    assert shrunk.assumptions().other == "blend"


def test_a_lottery_is_seldom_flagged():
    found = [
        fit(*scenarios.two_stories(seed, "lottery"), "factor").assumptions() for seed in range(40)
    ]
    assert np.mean([x.depends_on_assumptions for x in found]) <= 0.15
    assert not any(x.blend_is_better for x in found)


def test_it_says_when_the_blend_forecasts_better():
    fitted = fit(Y, ADOPTION, "factor", rank=0)
    rows, found = fitted.compare(), fitted.assumptions()
    assert found.blend_is_better
    ratio = rows["blend"].forecast_error / rows["factor"].forecast_error
    assert found.blend_error_ratio == pytest.approx(ratio)
