"""Averages against sums written out, and standard errors against every noise coefficient."""

import numpy as np
import pytest
from scipy import stats

import panelgpu as pg
from panelgpu._analysis import significance
from panelgpu._model import plan
from panelgpu._variance import placebo
from tests.support import printed
from tests.support.compare import GROUPINGS, KINDS, shuffled, treated_cells

Y, ADOPTION = shuffled(90, 30, noise=0.1, effect=0.1)
TREATED = treated_cells(Y, ADOPTION)
UNIT, PERIOD = np.indices(Y.shape)
KEYS = {
    "period": PERIOD,
    "event": PERIOD - ADOPTION[:, None],
    "cohort": ADOPTION[UNIT],
    "unit": UNIT,
}
RNG = np.random.default_rng(0)
WEIGHTS = {
    "none": None,
    "unit": RNG.random(90) * (RNG.random(90) < 0.7),
    "cell": RNG.random(Y.shape) * (PERIOD < 28),
}


def groups_of(average, by, weights):
    """Each group's normalized N x T weights."""
    cell = TREATED * (1.0 if weights is None else weights.reshape(90, -1))
    if by is None:
        return [cell / cell.sum()]
    np.testing.assert_array_equal(average.labels, np.unique(KEYS[by][cell > 0]))
    return [w / w.sum() for w in (cell * (KEYS[by] == label) for label in average.labels)]


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("by", GROUPINGS)
def test_estimates_are_weighted_means_of_the_effects(move, by, weights):
    effect = np.nan_to_num(Y - printed.staggered(Y, ADOPTION, 2)[0])
    average = pg.staggered(move(Y), ADOPTION, 2).att(by, WEIGHTS[weights])
    groups = groups_of(average, by, WEIGHTS[weights])
    np.testing.assert_allclose(average.estimate, [np.sum(w * effect) for w in groups], atol=1e-10)
    np.testing.assert_array_equal(average.n_cells, [np.count_nonzero(w) for w in groups])


@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("by", GROUPINGS[:4])
def test_standard_errors_add_coefficients_before_squaring(by, weights, fixed_effects):
    average = pg.staggered(Y, ADOPTION, 2, fixed_effects=fixed_effects).att(by, WEIGHTS[weights])
    groups = groups_of(average, by, WEIGHTS[weights])
    expected = [printed.error_of_sum(Y, ADOPTION, 2, w, fixed_effects) for w in groups]
    np.testing.assert_allclose(average.std_error, expected, rtol=0.01)


@pytest.mark.parametrize("by", GROUPINGS[:4])
def test_the_controls_errors_can_stand_in_for_the_sum_over_pairs_of_cohorts(monkeypatch, by):
    panel = shuffled(10_000, 30)
    over_pairs = pg.staggered(*panel, 2, fixed_effects=True).att(by).std_error
    monkeypatch.setattr(plan, "_PAIR_CELLS", 0)
    fit = pg.staggered(*panel, 2, fixed_effects=True)
    assert not fit._solution.plan.exact_control_term
    np.testing.assert_allclose(fit.att(by).std_error, over_pairs, rtol=0.05)


def test_the_placebo_variance_of_a_difference_in_differences():
    """It is the two-sample variance of the units' changes, with the controls' spread for both."""
    values = np.random.default_rng(0).standard_normal((40, 12))
    values[30:, :8] = values[:10, :8]  # so that the treated are no noisier than the controls
    change = (values[:, 8:].mean(axis=1) - values[:, :8].mean(axis=1))[:30]
    average = pg.four_block(values, 30, 8, 0, fixed_effects=True, se="placebo").att()
    assert average.std_error == pytest.approx(
        change.std(ddof=1) * np.sqrt(1 / 10 + 1 / 29), rel=0.02
    )
    assert average.upper - average.estimate == pytest.approx(
        stats.t.ppf(0.975, 29) * average.std_error
    )


@pytest.mark.parametrize("se", KINDS)
def test_the_same_cells_give_the_same_answer_however_they_are_selected(se):
    fit = pg.staggered(Y, ADOPTION, 2, fixed_effects=True, se=se)
    unit = int(np.argmin(ADOPTION))
    cell = fit.att(weights=(unit == UNIT) & (PERIOD == 20))
    assert cell.std_error == pytest.approx(fit.std_error()[unit, 20])
    assert cell.p_value == pytest.approx(fit.p_value()[unit, 20])
    for by in GROUPINGS[1:]:
        every = fit.att(by)
        one = fit.att(weights=KEYS[by] == every.labels[1])
        assert one.estimate == pytest.approx(every.estimate[1])
        assert one.std_error == pytest.approx(every.std_error[1])


def test_weights_that_vary_within_a_bin_of_periods(monkeypatch):
    values, adoption = shuffled(600, 60)
    fit = pg.staggered(values, adoption, 2, se="placebo")
    weights = np.random.default_rng(0).random(values.shape) ** 3
    exact = fit.att("cohort", weights).std_error
    monkeypatch.setattr(plan, "_MOST_BINS", 9)
    fit = pg.staggered(values, adoption, 2, se="placebo")
    assert fit._solution.plan.serial_bin > 1
    np.testing.assert_allclose(fit.att("cohort", weights).std_error, exact, rtol=0.05)


@pytest.mark.parametrize("by", GROUPINGS)
def test_totals_are_means_times_the_weight(by):
    fit = pg.staggered(Y, ADOPTION, 2, se="placebo")
    mean, total = fit.att(by), fit.att(by, np.full(90, 1e30), total=True)
    np.testing.assert_allclose(total.estimate, mean.estimate * mean.n_cells * 1e30)
    np.testing.assert_allclose(total.std_error, mean.std_error * mean.n_cells * 1e30)


def test_the_overall_average_has_plain_scalars():
    average = pg.staggered(Y, ADOPTION, 2).att()
    assert (type(average.estimate), type(average.n_cells), average.labels) == (float, int, None)
    assert average.p_value == pytest.approx(
        2 * stats.norm.sf(abs(average.estimate) / average.std_error)
    )


@pytest.mark.parametrize("se", KINDS)
@pytest.mark.parametrize("effect", [0.0, 2.0])
@pytest.mark.parametrize("room", [5, 200, 10**6])
def test_significant_cells_are_benjamini_and_hochbergs(se, effect, room, monkeypatch):
    monkeypatch.setattr(significance, "_MOST_HELD", room)
    values, adoption = shuffled(effect=effect)
    fit, treated = pg.staggered(values, adoption, 2, se=se), treated_cells(values, adoption)
    expected = np.zeros(values.shape, bool)
    expected[treated] = stats.false_discovery_control(fit.p_value()[treated]) <= 0.1
    found = fit.significant(0.1)
    np.testing.assert_array_equal(fit.p_value() <= found.threshold, expected)
    np.testing.assert_array_equal(
        found.n_positive, (expected & (fit.effect() > 0)).sum(0)[found.periods]
    )
    np.testing.assert_array_equal(
        found.n_negative, (expected & (fit.effect() < 0)).sum(0)[found.periods]
    )


def test_pretrend_effects_are_those_of_a_fit_with_earlier_adoption():
    options = {"rank": 2, "fixed_effects": True, "se": "placebo"}
    check = pg.staggered(Y, ADOPTION, **options).pretrend(4)
    earlier = pg.staggered(Y, np.where(ADOPTION < 30, ADOPTION - 4, 30), **options).att("event")
    np.testing.assert_array_equal(check.effects.labels, [-4, -3, -2, -1])
    np.testing.assert_allclose(check.effects.estimate, earlier.estimate[:4])
    np.testing.assert_allclose(check.effects.std_error, earlier.std_error[:4])


def test_the_second_order_term_is_the_appendixs():
    panel = pg.simulate.paper_panel(300, mu=1e-4, nu=1e-4)
    first, both = (
        pg.staggered(panel.Y, panel.adoption, second_order=on).std_error()[-1, -1]
        for on in (False, True)
    )
    expected = panel.noise**4 * np.sum(
        np.linalg.svd(panel.mean[:120, :120], compute_uv=False)[:3] ** -2
    )
    assert both**2 - first**2 == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("by", [None, "event", "unit"])
def test_the_scale_of_the_weights_does_not_matter(by, scale):
    fit = pg.staggered(Y, ADOPTION, 2, se="placebo")
    found, expected = (fit.att(by, WEIGHTS["unit"] * x) for x in (scale, 1.0))
    np.testing.assert_allclose(found.estimate, expected.estimate)
    np.testing.assert_allclose(found.std_error, expected.std_error)


@pytest.mark.parametrize("by", [None, "event", "unit"])
def test_a_variance_that_is_lost_is_warned_of(by, monkeypatch):
    monkeypatch.setattr(placebo, "error_variances", lambda sums: sums.squares * np.nan)
    with pytest.warns(pg.PanelWarning, match="variance of .* could not be computed"):
        found = pg.staggered(Y, ADOPTION, 2, se="placebo").att(by)
    assert np.isinf(found.std_error).all()
