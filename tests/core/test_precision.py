"""Very many errors of controls are found in float32, which must not show in a result."""

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._model import plan

N, T = 600, 60
ADOPTION = np.random.default_rng(0).choice([T] * 10 + list(range(25, 55)), N)


def panel(kind):
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((N, T))
    if kind == "unequal":
        noise *= rng.lognormal(size=(N, 1))
    signal = 3 * rng.standard_normal((N, 2)) @ rng.standard_normal((2, T))
    scale, level, strength = {
        "tiny": (1e-25, 0, 1),
        "huge": (1e25, 0, 1),
        "high level": (1, 1e7, 1),
        "little noise": (1, 0, 1e6),
    }.get(kind, (1, 0, 1))
    return scale * (strength * signal + noise) + level


def both_ways(monkeypatch, kind, by="event", weights=None, **options):
    def average():
        return pg.staggered(panel(kind), ADOPTION, 2, se="placebo", **options).att(by, weights)

    exact = average()
    monkeypatch.setattr(plan, "_MANY_ERRORS", 0)
    return exact, average()


@pytest.mark.parametrize("kind", ["equal", "unequal"])
@pytest.mark.parametrize("method", ["factor", "blend"])
@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize("by", [None, "event"])
def test_float32_moves_only_the_last_digits_of_an_error(
    monkeypatch, kind, method, fixed_effects, by
):
    exact, quick = both_ways(monkeypatch, kind, by, method=method, fixed_effects=fixed_effects)
    np.testing.assert_array_equal(quick.estimate, exact.estimate)
    np.testing.assert_allclose(quick.std_error, exact.std_error, rtol=1e-5)
    assert not np.array_equal(quick.std_error, exact.std_error)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_the_scale_of_weights_does_not_reach_float32(monkeypatch, scale):
    weights = scale * np.random.default_rng(2).uniform(1, 3, N) * (ADOPTION < T)
    exact, quick = both_ways(monkeypatch, "unequal", weights=weights, fixed_effects=True)
    np.testing.assert_allclose(quick.std_error, exact.std_error, rtol=1e-5)


@pytest.mark.parametrize("kind", ["tiny", "huge", "high level", "little noise"])
def test_a_panel_that_float32_would_spoil_stays_in_float64(monkeypatch, kind):
    exact, quick = both_ways(monkeypatch, kind, fixed_effects=True)
    np.testing.assert_array_equal(quick.std_error, exact.std_error)


@pytest.mark.parametrize("method", ["factor", "blend"])
@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_float32_serves_with_holes_and_a_covariate_of_any_size(monkeypatch, method, scale):
    rng = np.random.default_rng(3)
    X = rng.standard_normal((N, T))
    Y = np.where(rng.random((N, T)) < 0.03, np.nan, panel("equal") + scale * X)
    options = {"method": method, "se": "placebo", "missing": "fill", "covariates": [X]}
    exact = pg.staggered(Y, ADOPTION, 2, **options).att("event")
    monkeypatch.setattr(plan, "_MANY_ERRORS", 0)
    fit = pg.staggered(Y, ADOPTION, 2, **options)
    quick = fit.att("event")
    assert fit.diagnostics.plan["float32_errors"]["value"]
    assert np.max(np.abs(quick.estimate - exact.estimate) / exact.std_error) < 1e-3
    np.testing.assert_allclose(quick.std_error, exact.std_error, rtol=1e-4)
