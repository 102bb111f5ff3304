"""The variance of G averages as a sum of terms, and the pieces that the terms share.

Every term is a quadratic form of the averages' weights. So an average has one variance, whether it
is asked for as a window, as a row of a table, or as a sum of rows.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._sums import Host
from .._sums.controls import InfluenceSums, Serial
from .._sums.treated import TreatedSums

SIGNIFICANT = 4.0  # squared standard errors, below which a difference is put down to chance
CLEAR = 0.003  # the level of a test that must seldom fire on sound data: three standard errors
HARMLESS = 0.5  # standard errors of bias, at which a 95% interval still covers 92%


def variances(covariance: Host) -> Host:
    """A *covariance* of G averages is G x G if they are joint, and otherwise just its diagonal."""
    return covariance if covariance.ndim == 1 else np.diag(covariance)


def outer(x: Host, joint: bool) -> Host:
    """``x x'`` as such a covariance."""
    return np.outer(x, x) if joint else x * x


def rescaled(covariance: Host, factors: Host) -> Host:
    """That of the averages times their factors."""
    return covariance * outer(factors, covariance.ndim == 2)


@dataclass(frozen=True, eq=False)
class Term:
    """One source of error in each of G averages, or several together."""

    covariance: Host
    dof: Host | float | None = None  # of its estimate; None if it has no bearing on the total's
    source: str = "the controls' errors"  # of its estimate: terms with one source err together
    most_dof: float = np.inf  # that any total which includes it can have

    @property
    def variance(self) -> Host:
        return variances(self.covariance)

    def scaled(self, factors: Host | float) -> "Term":
        """With each average's variance multiplied by its factor, at the same correlations."""
        roots = np.broadcast_to(np.sqrt(factors), self.variance.shape)
        return replace(self, covariance=rescaled(self.covariance, roots))


def combine(terms: Iterable[Term]) -> Term:
    """``V = sum v``, with ``(sum v)^2 / sum_sources (sum v / sqrt(dof))^2`` degrees of freedom.

    Those are Satterthwaite's (1946), rounded. They are 0, and the error unknown, if any term's are.
    """
    terms = list(terms)
    measured = [(term, term.dof) for term in terms if term.dof is not None]
    total = np.maximum(sum(np.abs(term.variance) for term, _ in measured), 1e-300)
    by_source: dict[str, Host | float] = defaultdict(float)
    known = np.ones(total.shape, bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        for term, dof in measured:
            by_source[term.source] += np.abs(term.variance) / total / np.sqrt(dof)
            known &= np.asarray(dof) > 0
        dof = np.maximum(np.round(1 / sum(np.square(x) for x in by_source.values())), 1)
    dof = np.where(known, np.minimum(dof, min(term.most_dof for term in terms)), 0)
    return Term(np.sum([term.covariance for term in terms], axis=0), dof)


def sum_over_cohorts(treated: TreatedSums, deviations: Host, serial: Serial | None) -> Host:
    """``sum_cohorts x' R x``, for errors that are independent between cohorts and subgroups.

    x is an L x k x T table: the standard deviation of each cell's weighted sum. R is None unless
    the averages span periods.
    """
    estimand, x = treated.estimand, treated.normalized(deviations)
    if serial is None:
        return estimand.total(x**2)
    if estimand.over_time:
        by_bin = (x @ serial.membership).swapaxes(0, 1)
        of_cohorts = np.vecdot(by_bin @ serial.between, by_bin).T + np.vecdot(x**2, serial.unshared)
        variance = (of_cohorts @ estimand.membership(slice(None), slice(None)).any(axis=1)).ravel()
        return np.diag(variance) if estimand.joint else variance
    covariance = np.zeros((estimand.size, estimand.size))
    for subgroup, cohort in zip(*np.nonzero(x.any(axis=2)), strict=True):
        periods = np.flatnonzero(estimand.wanted[cohort])
        rows = estimand.rows_of(subgroup).start + estimand.group[cohort, periods]
        parts = x[subgroup, cohort, periods]
        covariance[np.ix_(rows, rows)] += np.outer(parts, parts) * serial.matrix(cohort, periods)
    return covariance


def tail_dof(squares: Host, fourths: Host, count: Host | float) -> Host:
    """Satterthwaite's for ``sum_j x_j^2``: ``2 (sum x^2)^2 / (sum x^4 - (sum x^2)^2 / n)``.

    They are about the ``count`` n of controls for Gaussian errors, and far fewer when a handful of
    controls make up the variance: a treated unit may then be worse than any of them.
    """
    scatter = fourths - squares**2 / np.maximum(count, 1)
    return np.divide(2 * squares**2, scatter, out=np.full(scatter.shape, np.inf), where=scatter > 0)


def influence_dof(sums: InfluenceSums, count: Host) -> Host:
    return tail_dof(variances(sums.products) / sums.unit, sums.fourths, count)


def slope_term(exposure: Host, covariance: Host, dof: float | None, joint: bool) -> Term:
    """The delta method: ``x' Cov(slopes) x``, where x is how an average moves with the slopes."""
    moved = exposure @ covariance
    return Term(moved @ exposure.T if joint else np.vecdot(moved, exposure), dof, "slopes")


def correlation(covariance: Host) -> Host:
    """Of a covariance matrix. A variable that does not vary gets 0."""
    variance = variances(covariance)
    return rescaled(covariance, np.where(variance > 0, variance, np.inf) ** -0.5)


def with_variances(covariance: Host, variance: Host) -> Host:
    """The same correlations, at other variances."""
    if covariance.ndim == 1:
        return variance
    covariance = rescaled(correlation(covariance), np.sqrt(np.abs(variance)))
    np.fill_diagonal(covariance, np.abs(variance))
    return covariance


def beyond_chance(value: Host | float, variance: Host | float) -> Host:
    """A measured value, as far as its square exceeds that of two standard errors."""
    return np.sign(value) * np.sqrt(np.maximum(value**2 - SIGNIFICANT * variance, 0))
