"""Invariances, over random designs and options."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panelgpu as pg
from tests.support import printed
from tests.support.compare import KINDS, ROUTES, assert_near, treated_cells

pytestmark = pytest.mark.filterwarnings("ignore::panelgpu.RankWarning")


@st.composite
def panels(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_units, n_periods = draw(st.integers(30, 70)), draw(st.integers(14, 40))
    dates = draw(st.lists(st.integers(8, n_periods - 1), min_size=1, max_size=6))
    adoption = rng.permutation(np.r_[[n_periods] * 18, rng.choice(dates, n_units - 18)])
    Y = rng.standard_normal((n_units, 2)) @ rng.standard_normal((2, n_periods))
    return Y + 0.3 * rng.standard_normal(Y.shape), adoption, rng


OPTIONS = st.fixed_dictionaries(
    {
        "rank": st.sampled_from([2, "auto"]),
        "fixed_effects": st.booleans(),
        "se": st.sampled_from(KINDS),
        "missing": st.sampled_from(["error", "fill"]),
    }
)


def holed(Y, rng, options):
    return np.where(rng.random(Y.shape) < 0.05 * (options["missing"] == "fill"), np.nan, Y)


@given(panels(), st.sampled_from(ROUTES), st.booleans())
def test_any_staircase_matches_the_printed_algorithm(panel, svd, fixed_effects):
    Y, adoption, _ = panel
    fit = pg.staggered(Y, adoption, 2, fixed_effects=fixed_effects, svd=svd)
    assert_near(
        fit.counterfactual(), fit.std_error(), *printed.staggered(Y, adoption, 2, fixed_effects)
    )


@given(panels(), OPTIONS, st.sampled_from([-1e-6, 1.0, 1e6]))
def test_results_follow_row_order_and_scale(panel, options, scale):
    Y, adoption, rng = panel
    Y, order = holed(Y, rng, options), rng.permutation(len(Y))
    first, second = (
        pg.staggered(Y, adoption, **options),
        pg.staggered(scale * Y[order], adoption[order], **options),
    )
    np.testing.assert_allclose(
        second.counterfactual() / scale, first.counterfactual()[order], atol=1e-6
    )
    np.testing.assert_allclose(second.std_error() / abs(scale), first.std_error()[order], rtol=1e-6)
    assert second.att().std_error / abs(scale) == pytest.approx(first.att().std_error)


@given(panels(), OPTIONS)
def test_no_counterfactual_changes_when_treated_outcomes_do(panel, options):
    Y, adoption, rng = panel
    Y, X = holed(Y, rng, options), rng.standard_normal(Y.shape)
    other = np.where(treated_cells(Y, adoption), 100 * X, Y)
    first, second = (pg.staggered(y, adoption, **options, covariates=X) for y in (Y, other))
    np.testing.assert_array_equal(first.counterfactual(), second.counterfactual())


@given(panels(), OPTIONS)
def test_fixed_effects_absorb_any_unit_and_period_shifts(panel, options):
    Y, adoption, rng = panel
    Y, options = holed(Y, rng, options), options | {"fixed_effects": True}
    shifts = 100 * rng.standard_normal((len(Y), 1)) + 100 * rng.standard_normal(Y.shape[1])
    first, second = (pg.staggered(y, adoption, **options) for y in (Y, Y + shifts))
    assert_near(
        second.counterfactual() - shifts,
        second.std_error(),
        first.counterfactual(),
        first.std_error(),
    )
