"""Estimates, standard errors, intervals and p-values against the dense reference."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from tests.support import printed
from tests.support.pinned import ALPHA, CHECKS, ROUNDING, WITH_SLOPES, draw, gaps
from tests.support.reference import forecasts, intervals, joint, rank

KINDS = ("homoskedastic", "heteroskedastic", "placebo")
RESULTS = ("cells", None, "period", "event", "cohort", "unit")
DATA = {
    "complete": {},
    "unit weights": {"weights": "unit"},
    "cell weights": {"weights": "cell"},
    "trend": {"weights": "unit", "trend": True},
    "holes": {"holes": True},
    "holes and trend": {"holes": True, "weights": "cell", "trend": True},
    "covariates": {"covariates": True, "weights": "unit"},
    "covariates and holes": {"covariates": True, "holes": True},
}


def assert_all_match(case, results=RESULTS):
    for what in results:
        case.assert_matches(what)
    if case.fit.se == "placebo":
        for what in CHECKS:
            case.assert_matches(what)


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize("se", KINDS)
def test_every_result(se, fixed_effects, data):
    assert_all_match(draw(se=se, fixed_effects=fixed_effects, **DATA[data]))


@pytest.mark.parametrize("se", KINDS)
def test_difference_in_differences(se):
    assert_all_match(draw(se=se, rank=0, fixed_effects=True, weights="unit"))


@pytest.mark.parametrize("se", KINDS)
def test_one_treated_unit(se):
    assert_all_match(draw(((16, 20), (11, 1)), se=se, fixed_effects=True))


@pytest.mark.parametrize("se", KINDS)
def test_totals(se):
    case = draw(se=se, weights="cell")
    for by in (None, "event", "unit"):
        case.assert_matches(by, total=True)


@pytest.mark.parametrize("se", KINDS)
def test_a_subgroup(se):
    case = draw(se=se, fixed_effects=True)
    chosen = (case.adoption < 17) & (np.arange(len(case.Y)) % 3 > 0)
    assert_all_match(replace(case, weights=1.0 * chosen), RESULTS[1:])


def test_a_trend_by_other_weights_and_controls_without_a_weight():
    case = draw(se="placebo", fixed_effects=True, weights="unit")
    other = np.sqrt(case.weights) + np.arange(len(case.Y)) % 2
    other[np.flatnonzero(case.adoption == 20)[:3]] = np.nan
    assert_all_match(replace(case, trend_weights=other))


@pytest.mark.parametrize("se", KINDS)
def test_capped_ranks(se):
    case = draw(((20, 4), (17, 16), (11, 5), (2, 3)), se=se, rank="auto", fixed_effects=True)
    diagnostics = case.fit.diagnostics
    assert diagnostics.capped_cohorts
    assert diagnostics.capped_periods
    for what in RESULTS:
        case.assert_matches(what)


@pytest.mark.parametrize("se", KINDS[1:])
@pytest.mark.parametrize("trend", [False, True])
def test_many_controls_share_the_mean_leverage_except_in_a_trend(se, trend):
    assert_all_match(draw(((14, 700), (12, 3), (10, 3)), se=se, weights="unit", trend=trend))


@pytest.mark.parametrize("se", KINDS[1:])
def test_a_control_that_dwarfs_the_others_has_its_leverage_capped(se):
    case = draw(se=se)
    case.Y[np.argmax(case.adoption)] *= 200
    assert forecasts.forecast(case.reference, 11, 19).leverage.max() > 1 - forecasts.LEAST_SPARE
    for what in ("cells", None):
        case.assert_matches(what)


@pytest.mark.parametrize("weights", [None, "cell"])
def test_long_panels_keep_serial_covariance_in_bins(weights):
    case = draw(((150, 12), (40, 1), (10, 2)), se="placebo", rank=1, weights=weights)
    case.assert_matches("cohort")


def test_many_cohorts_take_the_control_term_from_the_controls_errors():
    case = draw(((96, 10), *((date, 1) for date in range(6, 96))), fixed_effects=True)
    case = replace(case, weights=1.0 * np.isin(case.adoption, [60, 80, 94]))
    weights = intervals.cell_weights(case.reference, case.weights)
    W = weights / weights.sum()
    variance = intervals.several_units(case.reference, W, None).total
    assert case.actual(None)["std_error"] == pytest.approx(np.sqrt(variance), rel=ROUNDING)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("fixed_effects", [False, True])
def test_the_second_order_term(fixed_effects, holes):
    assert_all_match(draw(second_order=True, fixed_effects=fixed_effects, holes=holes))


@pytest.mark.parametrize("holes", [False, True])
def test_cells_with_skewed_errors(holes):
    draw(se="placebo", fixed_effects=True, skewed=True, holes=holes, seed=3).assert_matches("cells")


@pytest.mark.parametrize("data", ["complete", "cell weights", "trend"])
@pytest.mark.parametrize("fixed_effects", [False, True])
def test_the_blend(fixed_effects, data):
    assert_all_match(draw(method="blend", fixed_effects=fixed_effects, **DATA[data]))


@pytest.mark.parametrize(
    "options",
    [
        {"rank": "auto", "seed": 1},
        {"cohorts": ((16, 20), (11, 1))},
        {"cohorts": ((14, 260), (12, 3), (10, 3))},
    ],
    ids=["chosen rank", "one unit", "pooled scores"],
)
def test_the_blend_in_other_designs(options):
    case = draw(method="blend", fixed_effects=True, **options)
    for what in (None, "event", "unit"):
        case.assert_matches(what)


def test_the_blend_scores_some_of_many_cohorts():
    case = draw(((26, 20), *((date, 1) for date in range(12, 26))), method="blend")
    expected = intervals.effects(case.reference)
    # A ridge whose weight is under a millionth is not solved for every block.
    np.testing.assert_allclose(case.fit.effect(), expected, atol=1e-5)


def test_the_pretrend_check_is_the_same_for_every_kind():
    for se in KINDS[:2]:
        draw(se=se, rank="auto", fixed_effects=True, seed=1).assert_matches("pretrend")


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("fixed_effects", [False, True])
def test_slopes_and_their_clustered_errors(fixed_effects, holes):
    case = draw(covariates=True, fixed_effects=fixed_effects, holes=holes)
    left, covariance, _ = joint.fit_slopes(case.reference, case.X)
    errors = np.sqrt(np.diag(covariance))
    # Rows with holes have their loadings shrunk, which plain least squares does not do.
    np.testing.assert_allclose(left / errors, 0, atol=0.05 if holes else WITH_SLOPES)
    np.testing.assert_allclose(case.fit.coefficient_errors, errors, rtol=WITH_SLOPES)


@pytest.mark.parametrize("seed", [1, 13])
@pytest.mark.parametrize("fixed_effects", [False, True])
def test_the_choice_of_rank_and_its_optimism(fixed_effects, seed):
    case = draw(se="placebo", rank="auto", fixed_effects=fixed_effects, seed=seed)
    candidates = range(not fixed_effects, 9)  # up to half of the longest pre-period
    chosen, scores, optimism = rank.choose(case.reference, candidates)
    diagnostics = case.fit.diagnostics
    assert case.fit.rank == chosen
    assert diagnostics.rank_errors == pytest.approx(dict(zip(candidates, scores, strict=True)))
    assert diagnostics.rank_optimism == pytest.approx(optimism)


def test_a_table_with_all_the_defaults():
    case = draw(se="placebo", rank="auto", fixed_effects=True, seed=1)
    unit, time = np.indices(case.Y.shape).reshape(2, -1)
    table = pd.DataFrame({"y": case.Y.ravel(), "u": unit, "t": time})
    table["d"] = time >= case.adoption[unit]
    result = pg.estimate(table, "y", "u", "t", treatment="d")
    for by in (None, "event"):
        expected = case.expected(by)
        expected.pop("labels", None)
        assert max(gaps(result.att(by, alpha=ALPHA), expected).values()) < ROUNDING


@pytest.mark.parametrize("fixed_effects", [False, True])
def test_the_reference_is_the_printed_algorithm_where_they_overlap(fixed_effects):
    case = draw(fixed_effects=fixed_effects)
    counterfactual, error = printed.staggered(case.Y, case.adoption, 2, fixed_effects)
    cells = case.expected("cells")
    np.testing.assert_allclose(case.Y - cells["estimate"], counterfactual, atol=1e-10)
    np.testing.assert_allclose(cells["std_error"], error, rtol=1e-10)
