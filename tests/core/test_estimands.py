"""Subgroups, windows and what is derived from averages, against masks as weights."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import panelgpu as pg
from bench import designs, scenarios
from tests.support.compare import KINDS

Y, ADOPTION = scenarios.wandering(0, 80, 20)
UNIT, PERIOD = np.indices(Y.shape)
EVENT = PERIOD - ADOPTION[:, None]
TREATED, REGION = EVENT >= 0, np.array(["east", "north", "west"])[np.arange(80) % 3]
KEYS = {"period": PERIOD, "event": EVENT, "cohort": ADOPTION[UNIT]}
kinds = pytest.mark.parametrize("kind", [*KINDS, "blend"])


@cache
def fitted(kind="placebo"):
    method, se = ("blend", "placebo") if kind == "blend" else ("factor", kind)
    return designs.fit(Y + 3 * TREATED, ADOPTION, method, se=se, rank=1)


def masked(kind, mask, **options):
    return fitted(kind).att(weights=1.0 * (mask & TREATED), **options)


def assert_same(found, expected, rows=slice(None)):
    for name in ("estimate", "std_error", "lower", "upper", "p_value", "n_cells", "observed"):
        wanted = np.hstack([getattr(x, name) for x in expected])
        np.testing.assert_allclose(np.atleast_1d(getattr(found, name))[rows], wanted, err_msg=name)


@kinds
@pytest.mark.parametrize(
    "by",
    [
        [REGION],
        ["cohort", "event"],
        ["event", REGION],
        [REGION, "cohort"],
        [REGION, UNIT[:, 0] < 9],
    ],
    ids=["labels", "two keys", "key and labels", "labels and cohort", "two labels"],
)
def test_groups_are_masks(kind, by):
    found = fitted(kind).att(by)
    cells = [KEYS[x] if isinstance(x, str) else x[UNIT] for x in by]
    groups = sorted(set(zip(*(x[TREATED] for x in cells), strict=True)))
    assert list(zip(*found.labels, strict=True)) == groups
    masks = [np.all([x == y for x, y in zip(cells, group, strict=True)], 0) for group in groups]
    keys = [x for x in by if isinstance(x, str)] or None
    assert_same(found, [masked(kind, mask, by=keys) for mask in masks[::3]], slice(None, None, 3))


@kinds
def test_labels_for_cells_and_blank_labels(kind):
    found = fitted(kind).att(np.where(EVENT == 0, np.nan, PERIOD % 2))
    np.testing.assert_array_equal(found.labels, [0, 1])
    # The last label spans the last period, as the controls behind both averages do.
    assert_same(found, [masked(kind, (EVENT > 0) & (PERIOD % 2 == 1))], [1])
    assert found.estimate[0] == pytest.approx(
        masked(kind, (EVENT > 0) & (PERIOD % 2 == 0)).estimate
    )
    without = fitted(kind).att([None if x == "east" else x for x in REGION])
    np.testing.assert_allclose(without.upper, fitted(kind).att(REGION).upper[1:])


@kinds
def test_a_label_for_each_unit_is_by_unit(kind):
    assert_same(fitted(kind).att(np.arange(80)), [fitted(kind).att("unit")])


@settings(max_examples=15)
@given(
    st.sampled_from([*KINDS, "blend"]),
    st.sampled_from([None, "event", "cohort", "unit"]),
    st.tuples(st.sampled_from([None, 1]), st.sampled_from([None, 1, 3, 99])),
    st.tuples(st.sampled_from([None, 3, 17]), st.sampled_from([None, 17, 18])),
)
def test_windows_are_masks(kind, by, events, periods):
    mask = (events[0] or 0) <= EVENT
    mask &= (events[1] or 99) >= EVENT
    mask &= ((periods[0] or 0) <= PERIOD) & ((periods[1] or 99) >= PERIOD)
    assert_same(fitted(kind).att(by, events=events, periods=periods), [masked(kind, mask, by=by)])


@pytest.mark.parametrize("kind", [*KINDS, "blend"])
@pytest.mark.parametrize("by", ["event", "cohort", REGION, 1 * (EVENT > 1)], ids=range(4))
def test_the_covariance_of_totals_adds_up_to_the_totals_variance(kind, by):
    parts, whole = fitted(kind).att(by, total=True, covariance=True), fitted(kind).att(total=True)
    assert parts.estimate.sum() == pytest.approx(whole.estimate)
    np.testing.assert_allclose(np.diag(parts.covariance), parts.std_error**2)
    assert np.linalg.eigvalsh(parts.covariance).min() > 0
    assert np.sqrt(parts.covariance.sum()) == pytest.approx(whole.std_error, rel=1e-3)


@kinds
def test_running_sums(kind):
    each = fitted(kind).att([REGION, "event"], covariance=True)
    running = fitted(kind).att([REGION, "event"], cumulative=True)
    region, event = each.labels
    sums = 1.0 * ((region == region[:, None]) & (event <= event[:, None]))
    np.testing.assert_allclose(running.estimate, sums @ each.estimate)
    np.testing.assert_allclose(running.std_error**2, np.diag(sums @ each.covariance @ sums.T))
    np.testing.assert_array_equal(running.n_cells, sums @ each.n_cells)


@kinds
def test_a_running_total_is_the_total_of_a_window(kind):
    running = fitted(kind).att("event", cumulative=True, total=True)
    window = fitted(kind).att(events=(0, 2), total=True)
    assert running.estimate[2] == pytest.approx(window.estimate)
    assert running.std_error[2] == pytest.approx(window.std_error)


@kinds
def test_versus(kind):
    each, found = (
        fitted(kind).att(REGION, covariance=True),
        fitted(kind).att(REGION, versus="north"),
    )
    contrast = np.array([[1, -1, 0], [0, -1, 1]])
    assert found.labels.tolist() == ["east", "west"]
    np.testing.assert_allclose(found.estimate, contrast @ each.estimate)
    np.testing.assert_allclose(found.std_error**2, np.diag(contrast @ each.covariance @ contrast.T))


def test_versus_within_another_key():
    found = fitted().att(["event", "cohort"], versus=16)
    means = {
        (e, c): np.mean(fitted().effect()[(e == EVENT) & (KEYS["cohort"] == c)])
        for e, c in zip(*fitted().att(["event", "cohort"]).labels, strict=True)
    }
    expected = {(e, c): x - means[e, 16] for (e, c), x in means.items() if c != 16 and e < 4}
    assert dict(zip(zip(*found.labels, strict=True), found.estimate, strict=True)) == pytest.approx(
        expected
    )


def test_versus_a_date():
    dates = np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]")
    assert fitted().att(dates[UNIT[:, 0] % 2], versus=dates[0]).labels == dates[1:]


@pytest.mark.parametrize("make", [list, lambda x: pd.Series(x, dtype="string")])
def test_blank_text_labels_are_left_out(make):
    labels = make([np.nan if x == "east" else x for x in REGION])
    assert fitted().att(labels).labels.tolist() == ["north", "west"]


@kinds
def test_lift(kind):
    effect, lift = fitted(kind).att("event"), fitted(kind).att("event", relative=True)
    baseline = [fitted(kind).counterfactual()[e == EVENT].mean() for e in range(6)]
    observed = np.array([Y[e == EVENT].mean() + 3 for e in range(6)])
    np.testing.assert_allclose(lift.counterfactual, baseline)
    np.testing.assert_allclose(lift.estimate, observed / baseline - 1)
    np.testing.assert_allclose(lift.lower, observed / (observed - effect.lower) - 1)
    np.testing.assert_allclose(lift.upper, observed / (observed - effect.upper) - 1)
    step = 1e-4 * effect.std_error
    slope = (observed / (baseline - step) - observed / (baseline + step)) / 2e-4
    np.testing.assert_allclose(lift.std_error, slope, rtol=1e-6)


def test_lift_needs_a_baseline():
    with pytest.raises(pg.PanelError, match="not clearly away from zero"):
        designs.fit(
            Y - Y.mean(axis=1, keepdims=True) - (Y - Y.mean()).mean(axis=0), ADOPTION, "factor"
        ).att(relative=True)


def test_the_band_holds_at_once_under_its_own_covariance():
    """Homoskedastic quantiles are normal, so the band's chance is a Gaussian rectangle's."""
    band = fitted("homoskedastic").att("event", alpha=0.1, simultaneous=True, covariance=True)
    half = band.upper - band.estimate
    chance = stats.multivariate_normal(cov=band.covariance, seed=0, abseps=1e-3).cdf(
        half, lower_limit=-half
    )
    assert chance == pytest.approx(0.9, abs=0.006)


@kinds
def test_a_band_is_between_pointwise_and_bonferroni(kind):
    band, each = fitted(kind).att("event", simultaneous=True), fitted(kind).att("event")
    assert (each.upper < band.upper).all()
    assert (band.upper < fitted(kind).att("event", alpha=0.05 / 6).upper).all()
    np.testing.assert_allclose(band.p_value, each.p_value)
    assert fitted(kind).att(simultaneous=True).upper == pytest.approx(fitted(kind).att().upper)


def test_joint_subgroups_in_every_library(move):
    values, adoption = Y[::2, 10:], np.where(ADOPTION[::2] < 20, 7, 10)
    labels = np.arange(400).reshape(40, 10) // 3 % 2
    found, on_host = (
        designs.fit(put(values), adoption, "factor", rank=0).att(put(labels), covariance=True)
        for put in (move, np.asarray)
    )
    np.testing.assert_allclose(found.covariance, on_host.covariance)


def test_coverage():
    """Of subgroups, a window, running sums, lift, differences, on and off, and carry-over."""
    covered = np.mean([designs.answers("factor", seed, n_periods=20) for seed in range(50)], 0)
    assert covered.min() > 0.85
    assert covered.mean() == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": REGION[1:]}, "labels of shape"),
        ({"by": np.full(80, np.nan)}, "0 labels"),
        ({"by": ["event", "event"]}, "same key twice"),
        ({"by": ["unit", "event"]}, "stands alone"),
        ({"by": "unit", "simultaneous": True}, "stands alone"),
        ({"events": (3, 1)}, "rising order"),
        ({"events": (-2, 1)}, "from 0 up"),
        ({"periods": 15}, "must be a pair"),
        ({"periods": (0, 5)}, "nothing to average"),
        ({"by": "cohort", "cumulative": True}, "exactly one of"),
        ({"versus": 0}, "give by as well"),
        ({"by": REGION, "versus": "south"}, "must name a group"),
        ({"by": "event", "versus": "first"}, "must be an integer"),
        ({"by": REGION, "versus": "east", "relative": True}, "no baseline"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(pg.PanelError, match=message):
        fitted().att(**arguments)
