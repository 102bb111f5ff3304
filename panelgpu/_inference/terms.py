"""The variance of some averages as a sum of named terms and biases, and how those combine."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from .._data.backend import Host

SIGNIFICANT = 4.0  # squared standard errors, below which a difference is put down to chance
HARMLESS = 0.5  # standard errors of bias, at which a 95% interval still covers 92%


@dataclass(frozen=True, eq=False)
class Term:
    """One source of error in each of G averages."""

    variance: Host
    dof: Host | float | None  # of its estimate; None if it is too small to bear on the total's
    source: str = ""  # what it was estimated from: terms with one source err together
    covariance: Host | None = None  # G x G, if asked for; only its correlations are used


@dataclass(frozen=True, eq=False)
class Variance:
    """Named terms, and named biases that no number of treated units shrinks."""

    terms: dict[str, Term]
    biases: dict[str, Host] = field(default_factory=dict)
    fixed_dof: Host | float = np.nan  # where it is not NaN, it replaces Satterthwaite's
    most_dof: float = np.inf

    def combine(self) -> "Uncertainty":
        """``V = sum_terms v + sum_biases b^2``, with Satterthwaite's degrees of freedom.

        Those are ``(sum v)^2 / sum_sources (sum v / sqrt(dof))^2``, rounded. They are 0, and the
        error is unknown, if any term's are.
        """
        terms = list(self.terms.values())
        variance = sum(t.variance for t in terms) + sum(b**2 for b in self.biases.values())
        measured = [(t, t.dof) for t in terms if t.dof is not None]
        total = np.maximum(sum(np.abs(t.variance) for t, _ in measured), 1e-300)
        by_source: dict[str, Host | float] = defaultdict(float)
        known = np.ones(total.shape, bool)
        with np.errstate(divide="ignore", invalid="ignore"):
            for term, dof in measured:
                by_source[term.source] += np.abs(term.variance) / total / np.sqrt(dof)
                known &= np.asarray(dof) > 0
            dof = np.maximum(np.round(1 / sum(np.square(x) for x in by_source.values())), 1)
        dof = np.where(np.isnan(self.fixed_dof), np.where(known, dof, 0), self.fixed_dof)
        covariance = None
        if all(t.covariance is not None for t in terms):
            parts = [_rescaled(t.covariance, t.variance) for t in terms if t.covariance is not None]
            covariance = np.sum([*parts, *(np.outer(b, b) for b in self.biases.values())], axis=0)
        return Uncertainty(np.abs(variance), np.minimum(dof, self.most_dof), covariance)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    variance: Host
    dof: Host  # below 1 the controls cannot measure the error
    covariance: Host | None


def correlation(covariance: Host) -> Host:
    """Of a matrix, or of a stack of them. A variable that does not vary gets 0."""
    variance = np.einsum("...aa->...a", covariance)
    scale = 1 / np.sqrt(np.where(variance > 0, variance, np.inf))
    return covariance * scale[..., :, None] * scale[..., None, :]


def _rescaled(covariance: Host, variance: Host) -> Host:
    deviation = np.sqrt(np.abs(variance))
    result = correlation(covariance) * np.outer(deviation, deviation)
    np.fill_diagonal(result, deviation**2)
    return result


def beyond_chance(bias: Host, variance: Host) -> Host:
    """A measured bias, as far as its square exceeds that of two standard errors."""
    return np.sign(bias) * np.sqrt(np.maximum(bias**2 - SIGNIFICANT * variance, 0))
