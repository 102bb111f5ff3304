"""Traits that do not change over time, each with a path of its own."""

import numpy as np
import pytest

import panelgpu as pg
from bench import scenarios
from bench.designs import METHODS, fit
from panelgpu._data.backend import to_host
from tests.support.compare import assert_near, with_holes

Y, ADOPTION = scenarios.wandering(0, 80, 20, rho=0)
RNG = np.random.default_rng(1)
TRAITS = np.column_stack([RNG.standard_normal(80) + (ADOPTION < 20), np.arange(80) % 2])
PATHS = 3 * np.cumsum(RNG.standard_normal((2, 20)), axis=1)
methods = pytest.mark.parametrize("method", METHODS)


def test_rank_0_is_regression_adjusted_difference_in_differences():
    fitted = fit(Y, ADOPTION, "factor", rank=0, unit_covariates=TRAITS)
    X, effects = np.column_stack([np.ones(80), TRAITS]), fitted.effect()
    for date in (14, 16, 18):
        for t in range(date, 20):
            change, controls = Y[:, t] - Y[:, :date].mean(axis=1), t < ADOPTION
            wu = X @ np.linalg.pinv(X[controls])
            own = date == ADOPTION
            np.testing.assert_allclose(effects[own, t], (change - wu @ change[controls])[own])
            weights = fitted.control_weights(weights=1.0 * np.outer(own, np.arange(20) == t))
            np.testing.assert_allclose(weights[controls], wu[own].mean(axis=0), atol=1e-9)


@methods
@pytest.mark.parametrize("fixed_effects", [False, True])
def test_any_paths_and_any_coding_leave_the_effects_alone(method, fixed_effects):
    options = {"rank": 1 if fixed_effects else 3, "fixed_effects": fixed_effects}
    plain = fit(Y, ADOPTION, method, unit_covariates=TRAITS, **options)
    recoded = TRAITS @ [[100, 0], [5, -1]] + [2000, 1]
    moved = fit(Y + TRAITS @ PATHS, ADOPTION, method, unit_covariates=recoded, **options)
    assert_near(moved.effect(), moved.std_error(), plain.effect(), plain.std_error())


@methods
@pytest.mark.parametrize("holes", [0, 0.05])
def test_a_path_that_starts_with_the_treatment_is_no_effect(method, holes):
    values = with_holes(Y + 4 * np.outer(TRAITS[:, 0], np.arange(20) >= 14), holes)
    assert fit(values, ADOPTION, method, missing="fill").att().estimate > 2
    adjusted = fit(values, ADOPTION, method, missing="fill", unit_covariates=TRAITS[:, 0]).att()
    assert adjusted.lower < 0 < adjusted.upper < 0.8


def test_the_error_of_the_paths_is_counted():
    """The adopters' trait is far from the controls', so its slope's error is most of the ATT's."""
    trait, z = RNG.standard_normal(80) + 4 * (ADOPTION < 20), []
    for seed in range(60):
        values = np.random.default_rng(seed).standard_normal(Y.shape)
        att = fit(values, ADOPTION, "blend", rank=0, unit_covariates=trait).att()
        z.append(att.estimate / att.std_error)
    assert np.std(z) == pytest.approx(1, abs=0.25)


def test_every_library(move):
    values, adoption, trait = Y[::2, 10:], np.where(ADOPTION[::2] < 20, 7, 10), TRAITS[::2, 0]
    fitted = fit(move(values), adoption, "factor", rank=0, unit_covariates=move(trait))
    on_host = fit(values, adoption, "factor", rank=0, unit_covariates=trait)
    np.testing.assert_allclose(to_host(fitted.effect()), on_host.effect(), atol=1e-7)
    assert fitted.att().std_error == pytest.approx(on_host.att().std_error)


@pytest.mark.parametrize(
    "traits",
    [
        np.ones(80),
        1.0 * (ADOPTION < 20),
        TRAITS[:, [0, 0]],
        TRAITS[1:],
        np.r_[np.nan, TRAITS[1:, 0]],
    ],
    ids=["constant", "only treated", "twice", "short", "NaN"],
)
def test_traits_without_a_measurable_path_are_refused(traits):
    with pytest.raises(pg.PanelError, match=r"unit.covariate"):
        fit(Y, ADOPTION, "factor", unit_covariates=traits)
