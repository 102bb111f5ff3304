"""The variances' formulas on sums that are made by hand, with no fit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from panelgpu._sums.controls import ControlSums, ErrorSums, InfluenceSums, SerialSums
from panelgpu._sums.estimand import make_estimand
from panelgpu._sums.never_treated import ClusterSums, ClusterWeights, ScoreSums, TraitSums
from panelgpu._sums.treated import TreatedSums
from panelgpu._variance import biases, clusters, independent, placebo
from panelgpu._variance.sensitivity import RelativeMagnitudes
from panelgpu._variance.terms import Term, combine, slope_term

CLOCK, STARTS = np.arange(4), np.array([4, 2])  # one cohort, treated in periods 2 and 3
N_CONTROLS = np.full((2, 4), 50.0)


def treated_sums(units=10, noise=1.0, by=(), joint=False):
    """So many units of weight 1, whose only feature is the constant."""
    estimand = replace(make_estimand(STARTS, CLOCK, by), joint=joint)
    count = units * 1.0 * estimand.wanted[None]
    empty = np.zeros((1, 2, 4, 0))
    return TreatedSums(
        estimand,
        weight=count,
        squares=count,
        noise_squares=noise * count,
        cells=count,
        effect=0 * count,
        outcome=0 * count,
        features=count[..., None],
        exposure=empty,
        size_terms=empty,
        units=count.max(axis=2),
        all_features=count.max(axis=2).T,
    )


def control_sums(correlation):
    """50 controls whose errors have the variances 4 and 9."""
    variances = np.array([[0, 0, 0, 0], [0, 0, 4.0, 9.0]])
    covariance = np.array([np.zeros((2, 2)), [[4, 6 * correlation], [6 * correlation, 9]]])
    squares = 50 * variances[:, 2:]
    serial = SerialSums(
        np.array([0, 0, 0, 1]), 50 * covariance, squares[:, :, None] + 0 * covariance, squares
    )
    influence = InfluenceSums(np.array([0.1]), np.array([3 * 0.1**2 / 50]))
    return ControlSums(
        influence, influence, ErrorSums(50 * variances, N_CONTROLS, N_CONTROLS), serial
    )


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.8])
def test_the_placebo_own_term_is_the_variance_of_a_mean_of_two_periods(correlation):
    term = placebo.own_term(treated_sums(noise=2.0), control_sums(correlation))
    assert term == pytest.approx(2.0 * (4 + 9 + 12 * correlation) / 4 / 10)


def test_the_own_terms_covariance_between_periods():
    term = placebo.own_term(treated_sums(by=("period",), joint=True), control_sums(0.5))
    np.testing.assert_allclose(term, [[0.4, 0.3], [0.3, 0.9]])


def test_the_placebo_terms_take_the_optimism_and_the_regressions_degrees_of_freedom():
    own, tables = np.array([0.5]), (N_CONTROLS - 3, N_CONTROLS, N_CONTROLS)
    terms = placebo.placebo_terms(treated_sums(), control_sums(0.0), own, 1.2, *tables)
    total = combine(terms.values())
    assert (total.variance[0], total.dof[0]) == pytest.approx((1.2 * 0.6, 47))


def test_one_control_that_makes_up_the_variance_leaves_two_degrees_of_freedom():
    whale = InfluenceSums(np.array([0.1]), np.array([0.1**2]))
    sums = replace(control_sums(0.0), control=whale, own=whale)
    terms = placebo.placebo_terms(treated_sums(), sums, np.ones(1), 1.0, *[N_CONTROLS] * 3)
    assert combine(terms.values()).dof == 2


def test_terms_of_two_sources_combine_as_in_welchs_test():
    a, b = np.arange(6.0) ** 2, np.arange(15.0)
    parts = [Term(np.array([x.var(ddof=1) / len(x)]), len(x) - 1, str(len(x))) for x in (a, b)]
    assert combine(parts).dof == round(stats.ttest_ind(a, b, equal_var=False).df)


def test_the_slopes_term_is_the_delta_method():
    term = slope_term(np.array([[1.0, 2.0]]), np.array([[1.0, 0.5], [0.5, 3.0]]), None, False)
    assert term.variance == pytest.approx(1 + 2 + 12)


def test_the_second_order_term():
    assert independent.second_order_term(np.array(2.0), np.array([0.1, 0.4])) == pytest.approx(2.0)


@pytest.mark.parametrize("units", [1, 2, 10])
def test_a_bias_that_the_controls_share_counts_only_between_different_units(units):
    treated = treated_sums(units)
    assert biases.squared_bias(treated, 3 * treated.weight).variance == pytest.approx(9)
    shared = biases.shared_bias(treated, 3 * treated.weight)
    assert shared.variance == pytest.approx(9 * (1 - 1 / units))


def test_a_traits_slope_is_that_of_instrumental_variables():
    rng = np.random.default_rng(0)
    (g, z), paths = rng.random((2, 30)), rng.random((30, 3))
    z = z + g
    moments = np.array([[z.sum()], [g.sum()], [z @ g]])
    sums = TraitSums(30, paths.sum(axis=0), (z @ paths)[None], *moments, np.zeros((2, 1, 3)))
    expected = [np.cov(z, x)[0, 1] / np.cov(z, g)[0, 1] for x in paths.T]
    np.testing.assert_allclose(biases.trait_lines(sums, True).slopes[0], expected)


@pytest.mark.parametrize(("t", "multiple", "share"), [(0.9, 1, 0), (2, 1, 0.75), (4, 4, 0.75)])
def test_a_measured_bias_counts_beyond_its_noise(t, multiple, share):
    tests = biases.SlopeTests(np.array([[t, 0.0]]), np.ones((1, 2)))
    assert tests.share(multiple) ** 2 == pytest.approx(share)


@pytest.mark.parametrize(("excess", "expected"), [(1.2, 1.0), (3.0, 3.0)])
def test_a_subgroups_noise_counts_only_if_it_is_clear(excess, expected):
    everyone, own = 1e6 * np.array([1, 1, 3, 1, 1]), 100 * np.array([excess, 1, 0, 0, 1])
    sums = ScoreSums(*[np.empty(0)] * 4, np.array([[everyone, own]]))
    assert biases.subgroup_noise(sums) == pytest.approx(expected)


def test_the_intraclass_correlation_is_that_of_an_analysis_of_variance():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(40, 1)) + rng.normal(size=(40, 6))
    means, within = errors.mean(axis=1), errors.var(axis=1, ddof=1).mean()
    tau = np.mean(means**2) - within / 6
    squares = np.sum(errors**2, axis=1, keepdims=True)
    found = clusters.intraclass_correlation(means[:, None], squares, np.full(40, 6), np.zeros(40))
    assert found == pytest.approx(tau / (tau + within))


def shock_variance(treated_of, controls_of, variances, of_subgroups=None):
    """Ten treated units and twenty controls in these clusters; a shock's errors are 2 and 4."""
    treated, count = treated_sums(), len(treated_of)
    pairs = np.column_stack([np.zeros(count, int), 1 + np.arange(count)])
    weights = ClusterWeights(pairs, np.r_[0.0, treated_of][:, None, None])
    wu = treated.normalized(treated.features) / 20
    controls = np.outer(controls_of, np.ones(4))
    net = clusters.NetWeights(treated, weights, wu, np.ones((count, 2, 1)), controls)
    shocks = clusters.Shocks(np.zeros((1, 5)), np.array(variances), 0.5, 9.0, None, None, 1.0)
    errors = np.array([[0], [0], [2.0], [4.0]])
    return clusters.shock_term(shocks, net, lambda k, t: errors[t], of_subgroups).variance


def test_a_clusters_weights_are_added_before_they_are_squared():
    expected = 3**2 * (2.0 * 1**2 + 2 * 0.5**2)
    assert shock_variance([10, 0, 0], [0, 10, 10], [2.0, 1.0, 1.0]) == pytest.approx(expected)


def test_controls_cancel_the_shock_of_their_own_cluster():
    assert shock_variance([5, 5], [10, 10], [1.0, 1.0]) == pytest.approx(0)


def test_a_subgroups_own_shock_does_not_cancel():
    found = shock_variance([5, 5], [10, 10], [1.0, 1.0], np.array([[0.4]]))
    assert found == pytest.approx(0.4 * 3**2 * 2 * 0.5**2)


def cluster_sums(loudness):
    """Clusters of ten units with these deviations of their shocks. The first ten are treated."""
    rng, count = np.random.default_rng(0), len(loudness)
    residuals = rng.normal(size=(count, 10, 30)) + rng.normal(0, loudness, (30, count)).T[:, None]
    counts = 10 * np.eye(2)[1 * (np.arange(count) < 10)]
    paths, ones = rng.normal(size=(count, 5)), np.ones(count)
    sums = residuals.sum(axis=1), np.sum(residuals**2, axis=(1, 2))
    return ClusterSums(counts, paths, np.ones((count, 2)), *sums, ones, 10 * ones, paths[:, :0], 50)


@pytest.mark.parametrize("louder", [1.0, 2.0])
def test_clusters_that_were_louder_before_adoption_are_taken_to_stay_so(louder):
    sums = cluster_sums(np.where(np.arange(60) < 10, louder, 1.0))
    relative, _ = clusters.relative_variances(sums.residuals / 10, sums, np.zeros(60))
    found = relative[:10].mean() / relative[10:].mean()
    assert found == pytest.approx((louder**2 + 0.1) / 1.1, rel=0.2)


def test_bounds_without_noise_are_the_identified_set():
    bounds = RelativeMagnitudes(np.array([1.0, 0.5, 3.0, 10.0]), np.zeros((4, 4)), (9, 9), 2.0)
    assert bounds.interval(0.5, 0.05) == pytest.approx((10 - 2.5, 10 + 2.5))
    assert bounds.breakdown(0.05) == pytest.approx(2.0)


def test_bounds_count_the_noise_of_the_moves_and_their_covariance():
    covariance = np.array([[1.0, 0.5], [0.5, 2.0]])
    bounds = RelativeMagnitudes(np.array([4.0, 10.0]), covariance, (np.inf, np.inf), 1.0)
    expected = 6 - 1.959964 * np.sqrt(2), 14 + 1.959964 * 2
    assert bounds.interval(1.0, 0.05) == pytest.approx(expected)
