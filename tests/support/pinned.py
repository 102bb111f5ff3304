"""Small panels on which a fit's public results are compared with the dense reference."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from unittest import mock

import numpy as np

import panelgpu as pg
from panelgpu._variance.biases import SlopeTests
from tests.support.reference import blend, intervals, joint, pretrend
from tests.support.reference.corners import Panel

ROUNDING = 1e-7
# A fit stops when the covariates' regressions on the factors are within 0.5% of their limit.
WITH_SLOPES = 5e-3
ALPHA = 0.1
CHECKS = ("pretrend", "held-out mean")


@dataclass(frozen=True, eq=False)
class Case:
    """A panel, and the arguments of its fit and of its averages."""

    Y: np.ndarray
    adoption: np.ndarray
    options: dict = field(default_factory=dict)
    weights: np.ndarray | None = None
    trend_weights: np.ndarray | None = None
    X: np.ndarray | None = None

    @property
    def tolerance(self):
        return ROUNDING if self.X is None else WITH_SLOPES

    @contextmanager
    def _like_the_reference(self):
        """It gives no warnings; see its `biases` for how much of a measured bias it counts."""
        share = np.array([0.0 if np.isnan(self.Y).any() else 1.0])
        with (
            warnings.catch_warnings(action="ignore", category=pg.PanelWarning),
            mock.patch.object(SlopeTests, "share", return_value=share),
        ):
            yield

    @cached_property
    def plain_fit(self):
        options = {"rank": 2, "missing": "fill", "svd": "exact"} | self.options
        with self._like_the_reference():
            return pg.staggered(self.Y, self.adoption, covariates=self.X, **options)

    @cached_property
    def fit(self):
        if self.trend_weights is None:
            return self.plain_fit
        return self.plain_fit.with_weight_trend(self.trend_weights)

    @cached_property
    def reference(self):
        """It reads from the fit only the rank and its optimism, the slopes and the fill."""
        fit = self.plain_fit
        offset = 0.0 if self.X is None else self.X @ fit.coefficients
        panel = Panel(
            self.Y - offset,
            self.adoption,
            fit.rank,
            fit.fixed_effects or fit.method == "blend",
            fit.se,
            second_order=self.options.get("second_order", False),
            rank_was_chosen=self.options.get("rank") == "auto",
            optimism=fit.diagnostics.rank_optimism if fit.se == "placebo" else 1.0,
            trend_weights=self.trend_weights,
        )
        if fit.method == "blend":
            return _blended(replace(panel, blend="fixed" if fit.fixed_effects else "shrunk"))
        if panel.has_holes:
            panel = replace(panel, fill=_filled(fit))
        if self.X is None:
            return panel
        _, covariance, exposure = joint.fit_slopes(panel, self.X)
        return replace(panel, exposure=exposure, slope_covariance=covariance)

    def actual(self, what, total=False):
        """The fit's "cells", one of the `CHECKS`, or its averages by ``what``."""
        fit = self.fit
        if what == "cells":
            results = [fit.effect(), fit.std_error(), *fit.conf_int(ALPHA, "effect"), fit.p_value()]
            names = ("estimate", "std_error", "lower", "upper", "p_value")
            return dict(zip(names, results, strict=True))
        with self._like_the_reference():
            if what not in CHECKS:
                return _fields(fit.att(what, self.weights, ALPHA, total=total))
            check = fit.pretrend(3, self.weights, ALPHA)
        if what == "held-out mean":
            return _fields(check.average)
        return _fields(check.effects) | {"F": check.statistic, "F's p_value": check.p_value}

    def expected(self, what, total=False):
        """The same from the reference."""
        if what == "cells":
            return intervals.cells(self.reference, ALPHA)
        if what not in CHECKS:
            return intervals.average(self.reference, what, self.weights, ALPHA, total)
        return self._checks[CHECKS.index(what)]

    @cached_property
    def _checks(self):
        panel, weights = self._moved_back
        return pretrend.check(panel, 3, weights, ALPHA)

    @cached_property
    def _moved_back(self):
        kept, earlier = pretrend.moved_back(self.Y, self.adoption, 3)
        given = (self.weights, self.trend_weights, self.X)
        weights, trend_weights, X = (None if x is None else x[kept] for x in given)
        fit, optimism = self.plain_fit, self.plain_fit.diagnostics.rank_optimism
        if fit.method == "blend":
            moved = {"Y": self.Y[kept], "adoption": earlier, "trend_weights": trend_weights}
            return _blended(replace(self.reference, **moved, optimism=optimism)), weights
        options = {"rank": fit.rank, "fixed_effects": fit.fixed_effects, "se": "placebo"}
        if X is None and not np.isnan(self.Y).any():  # nothing is read from a second fit
            panel = Panel(self.Y[kept], earlier, **options, trend_weights=trend_weights)
        else:
            panel = Case(self.Y[kept], earlier, options, weights, trend_weights, X).reference
        return replace(panel, optimism=optimism), weights

    def assert_matches(self, what, total=False):
        actual, expected = self.actual(what, total), self.expected(what, total)
        gap = gaps(actual, expected)
        assert max(gap.values()) < self.tolerance, f"by {what}: {gap}"


def _filled(fit):
    """N x T: the untreated outcomes as the fit has filled them, less the covariates' part."""
    slabs, values = fit._solution.slabs, np.zeros(fit.shape)
    for rows, part in slabs.gather("Reading the fill", lambda slab: (slab.positions, slab.pre)):
        values[rows, : part.shape[1]] = part
    return values if slabs.reading.level is None else values + slabs.reading.level


def _blended(panel):
    return replace(panel, optimism=blend.optimism(panel))


def _fields(average):
    names = ("estimate", "std_error", "lower", "upper", "p_value", "n_cells", "labels")
    return {name: getattr(average, name) for name in names}


def gaps(actual, expected):
    """The largest difference in each field: in standard errors, or relative, or in probability."""
    result = {}
    for name, wanted in expected.items():
        got, wanted = np.atleast_1d(actual[name]), np.atleast_1d(wanted)
        np.testing.assert_array_equal(np.isnan(got), np.isnan(wanted), err_msg=name)
        scale = 1.0
        if name in ("estimate", "std_error", "lower", "upper"):
            scale = expected["std_error"]
        elif name == "F":
            scale = 2 * wanted  # it goes as one over a squared standard error
        result[name] = float(np.nanmax(np.abs(got - wanted) / scale, initial=0))
    return result


def draw(
    cohorts=((20, 22), (17, 6), (14, 1), (11, 5)),
    *,
    holes=False,
    weights=None,
    trend=False,
    covariates=False,
    offset=0.0,
    noisier=1.8,
    shift=1.0,
    skewed=False,
    seed=0,
    **options,
):
    """A shuffled panel of (date, units) ``cohorts`` that breaks each simple assumption a little.

    It has rank 2. Noise is AR(1), grows with a unit's size and is ``noisier`` for the treated,
    whose loadings are ``shift`` higher. Large units drift, and all outcomes have an ``offset``.
    """
    rng = np.random.default_rng(seed)
    adoption = rng.permutation(np.repeat(*np.transpose(cohorts)))
    N, T = len(adoption), adoption.max()
    adopts, treated = adoption < T, np.arange(T) >= adoption[:, None]
    size = rng.lognormal(0, 0.8, N) * (1 + adopts)
    noise = rng.standard_normal((N, T))
    if skewed:
        noise = np.expm1(noise) / 2
    for t in range(1, T):
        noise[:, t] = 0.5 * noise[:, t - 1] + 0.87 * noise[:, t]
    noise *= (0.25 * np.sqrt(size) * np.where(adopts, noisier / np.sqrt(2), 1))[:, None]
    Y = (rng.standard_normal((N, 2)) + shift * adopts[:, None]) @ rng.standard_normal(
        (2, T)
    ) + noise
    Y += offset + 0.3 * treated + 0.3 * np.outer(np.log(size), np.arange(T) >= adoption.min())
    if options.get("fixed_effects"):
        Y += rng.standard_normal((N, 1)) + rng.standard_normal(T)
    X = rng.standard_normal((N, T, 2)) + treated[:, :, None] * [6.0, -3.0]
    by_cell = size[:, None] * rng.uniform(0.5, 1.5, (N, T)) * (rng.random((N, T)) > 0.15)
    by_cell[adoption == adoption.min(), -2:] = 0
    if holes:
        Y[rng.random((N, T)) < 0.03] = np.nan
        never, last = np.flatnonzero(~adopts), np.flatnonzero(adoption == adoption[adopts].max())
        Y[never[0], 1 : adoption.min() - 3] = Y[last[0], 2:7] = np.nan
    if covariates:
        Y += X @ [1.0, -2.0]
    sparse = np.tile(1.0 * (np.arange(T) % 50 == 0), (N, 1))
    chosen = {None: None, "unit": size, "cell": by_cell, "few periods": sparse}[weights]
    return Case(Y, adoption, options, chosen, chosen if trend else None, X if covariates else None)
