"""Joining small cohorts changes the number of array calls, and no result."""

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._data import sizing
from tests.support.compare import shuffled

Y, ADOPTION = shuffled(4500, 20, cohorts=9, fixed_effects=True)
RNG = np.random.default_rng(0)
Y = Y + RNG.standard_normal(Y.shape) * RNG.lognormal(-1, 0.5, (len(Y), 1))
WEIGHTS = RNG.uniform(1, 2, len(Y))
OPTIONS = {
    "placebo": {"fixed_effects": True, "se": "placebo"},
    "robust": {"se": "heteroskedastic"},
    "blend": {"method": "blend", "svd": "randomized"},
    "clusters": {"fixed_effects": True, "cluster": RNG.integers(60, size=len(Y))},
}


def results(options):
    # A band pads the treated cells, and must not read them to do so.
    fit = pg.staggered(
        np.where(np.arange(20) >= ADOPTION[:, None], np.inf, Y), ADOPTION, "auto", **options
    )
    found = [list(fit.diagnostics.rank_errors.values()), fit.std_error()]
    fit = pg.staggered(Y, ADOPTION, "auto", **options)
    found += [fit.att(by).std_error for by in (None, "cohort")]
    return [
        *found,
        fit.att(weights=WEIGHTS).std_error,
        fit.att("event", covariance=True).covariance,
    ]


@pytest.mark.parametrize("name", OPTIONS)
def test_bands_give_what_single_cohorts_do(name, monkeypatch):
    joined = results(OPTIONS[name])
    monkeypatch.setattr(sizing, "_CPU_BAND", 0)
    for ours, theirs in zip(joined, results(OPTIONS[name]), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
