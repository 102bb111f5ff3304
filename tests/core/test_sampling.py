"""With very many controls their errors come from a sample, which is held to all of them."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import panelgpu as pg
from panelgpu._inference.distribution import two_sided_p
from panelgpu._model import sampling

N, T = 130_000, 12
ADOPTION = np.random.default_rng(0).choice([T, 9, 7], N, p=[0.7, 0.15, 0.15])


@cache
def panel(kind):
    rng = np.random.default_rng(1)
    if kind == "sparse":
        return 1.0 * rng.poisson(0.02, (N, T))
    noise = rng.standard_normal((N, T))
    if kind == "unequal":
        noise *= rng.lognormal(size=(N, 1))
    if kind == "outliers":  # twenty units make up half of the variance
        noise[:20] *= 80
    return 3 * rng.standard_normal((N, 2)) @ rng.standard_normal((2, T)) + noise


def fit(Y, adoption=ADOPTION, **options):
    return pg.staggered(Y, adoption, "auto", fixed_effects=True, se="placebo", **options)


def errors(fitted):
    return np.r_[fitted.att().std_error, fitted.att("event").std_error]


def is_sampled(fitted):
    return fitted._solution.sample is not None


@pytest.mark.parametrize("kind", ["gaussian", "unequal", "outliers"])
def test_the_sample_gives_the_errors_of_all_the_controls(kind, monkeypatch):
    sampled = fit(panel(kind))
    found, cells = errors(sampled), sampled.std_error(slice(50))
    monkeypatch.setattr(sampling, "_LEAST_SPACING", np.inf)
    whole = fit(panel(kind))
    assert (is_sampled(sampled), is_sampled(whole)) == (True, False)
    assert sampled.att().estimate == whole.att().estimate
    np.testing.assert_allclose(found, errors(whole), rtol=0.02)
    np.testing.assert_allclose(cells, whole.std_error(slice(50)), rtol=0.02)


def test_it_depends_on_neither_row_order_nor_scale_nor_seed():
    order = np.random.default_rng(2).permutation(N)
    other = fit(1000 * panel("unequal")[order] + 5, ADOPTION[order], seed=3)
    np.testing.assert_allclose(errors(other), 1000 * errors(fit(panel("unequal"))), rtol=1e-6)


def test_identical_rows_are_not_sampled():
    assert not is_sampled(fit(panel("sparse")))


def test_a_stored_panel_is_read_three_times():
    streamed = fit(panel("gaussian"), memory_limit="100MB")
    before = len(streamed._solution.slabs.passes)
    streamed.att()
    passes = streamed._solution.slabs.passes
    # Up to 262,144 units the check of the controls' range takes one more.
    assert len([name for name in passes if name != "Comparing levels"]) == 3
    assert len(passes) == before + 1
    np.testing.assert_allclose(errors(streamed), errors(fit(panel("gaussian"))))


def test_every_library_draws_the_same_sample(move, monkeypatch):
    monkeypatch.setattr(sampling, "_NEVER_TREATED", 1000)
    monkeypatch.setattr(sampling, "_TOLERANCE", 1.0)
    values, adoption = panel("unequal")[:6000], ADOPTION[:6000]
    moved = fit(move(values), adoption)
    assert is_sampled(moved)
    np.testing.assert_allclose(errors(moved), errors(fit(values, adoption)))


def test_dask_draws_the_same_sample():
    lazy = pytest.importorskip("dask.array").from_array(panel("gaussian"), (50_000, T))
    np.testing.assert_allclose(errors(fit(lazy)), errors(fit(panel("gaussian"))))


@pytest.mark.parametrize("dof", [2000.0, 1e6])
def test_p_values_of_many_controls_are_students(dof):
    z = np.array([0.0, -0.5, 2.0, 6.0, np.inf])
    np.testing.assert_allclose(
        two_sided_p(z, np.array(dof)), 2 * stats.t.sf(abs(z), dof), rtol=1e-9
    )
