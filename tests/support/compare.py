"""Panels and comparisons that many tests use."""

import numpy as np

import panelgpu as pg
from panelgpu._data.backend import to_host

ROUTES = ("exact", "gram", "randomized")
KINDS = ("homoskedastic", "heteroskedastic", "placebo")
GROUPINGS = (None, "period", "event", "cohort", "unit")


def shuffled(n_units=120, n_periods=40, **options):
    """Outcomes and adoption of a rank 2 panel with its rows out of order."""
    panel = pg.simulate.staggered_panel(n_units, n_periods, **{"cohorts": 4, "rank": 2} | options)
    order = np.random.default_rng(1).permutation(n_units)
    return panel.Y[order], panel.adoption[order]


def treated_cells(Y, adoption):
    return np.arange(Y.shape[1]) >= adoption[:, None]


def with_holes(Y, share=0.1):
    return np.where(np.random.default_rng(2).random(Y.shape) < share, np.nan, Y)


def assert_near(estimate, error, expected, expected_error):
    """Estimates within 0.05 standard errors, and standard errors within 1%."""
    estimate, error = to_host(estimate), to_host(error)
    np.testing.assert_array_equal(np.isnan(estimate), np.isnan(expected))
    np.testing.assert_array_equal(np.isnan(error), np.isnan(expected))
    assert np.nanmax(np.abs(estimate - expected) / expected_error) < 0.05
    assert np.nanmax(np.abs(error / expected_error - 1)) < 0.01


def assert_same_fit(fit, expected, groupings=GROUPINGS, weights=None):
    assert fit.rank == expected.rank
    assert_near(
        fit.counterfactual(), fit.std_error(), expected.counterfactual(), expected.std_error()
    )
    for by in groupings:
        ours, theirs = fit.att(by, weights), expected.att(by, weights)
        assert_near(ours.estimate, ours.std_error, theirs.estimate, theirs.std_error)
        np.testing.assert_array_equal(ours.n_cells, theirs.n_cells)
