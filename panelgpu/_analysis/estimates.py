"""Averages with their uncertainty, what can be derived from them, and how callers get them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._data.backend import Host
from .._errors import PanelError, PanelWarning, warn
from .._variance.distribution import critical_value, ratio, two_sided_p
from .._variance.terms import correlation, rescaled, variances

_COLUMNS = ("effect", "observed", "dof", "n_cells")
_BAND_DRAWS = 40_000  # puts the level of a band within about 0.1 points
_CLEAR_BASELINE = 3.0  # standard errors from 0


@dataclass(frozen=True)
class Average:
    """Average effects. Fields are scalars for the overall average, and otherwise NumPy arrays.

    Attributes
    ----------
    estimate, std_error, lower, upper
        The weighted mean (or total) of the effects, its standard error and its interval.
    p_value
        Two-sided, against no effect, for each average on its own.
    n_cells
        The treated cells that have an outcome and a positive weight.
    labels
        Each group's column, event time (0 at adoption), adoption column, row or subgroup; None
        overall. If ``by`` is a list, a tuple with an array for each of its entries.
    observed, counterfactual
        The same mean (or total) of the outcomes, and of the counterfactuals.
    covariance : ndarray or None
        Between the estimates, if it was asked for.
    """

    estimate: Any
    std_error: Any
    lower: Any
    upper: Any
    p_value: Any
    n_cells: Any
    labels: Any
    observed: Any = field(default=None, repr=False, compare=False)
    counterfactual: Any = field(default=None, repr=False, compare=False)
    covariance: Host | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, eq=False)
class Estimates:
    """G averages before they are given intervals."""

    effect: Host
    observed: Host
    covariance: Host  # G x G if they are joint, and otherwise its diagonal
    dof: Host  # below 1 the error is unknown
    n_cells: Host
    labels: dict[str, Host]
    n_units: int = 0  # treated units that take part

    @staticmethod
    def joined(parts: list["Estimates"]) -> "Estimates":
        """One after the other. Joint averages come in one part."""
        names = (*_COLUMNS, "covariance")
        columns: Any = {x: np.concatenate([getattr(part, x) for part in parts]) for x in names}
        labels = {name: np.concatenate([x.labels[name] for x in parts]) for name in parts[0].labels}
        return replace(parts[0], **columns, labels=labels)

    @property
    def std_error(self) -> Host:
        variance = np.abs(variances(self.covariance))
        return np.where((self.dof >= 1) & ~np.isnan(variance), np.sqrt(variance), np.inf)

    def take(self, rows: Host) -> "Estimates":
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS}
        covariance = self.covariance[np.ix_(*[rows] * self.covariance.ndim)]
        labels = {name: x[rows] for name, x in self.labels.items()}
        return replace(self, **columns, labels=labels, covariance=covariance)

    def times(self, factors: Host) -> "Estimates":
        """Each average multiplied by its factor."""
        effect, observed = self.effect * factors, self.observed * factors
        covariance = rescaled(self.covariance, factors)
        return replace(self, effect=effect, observed=observed, covariance=covariance)

    def _mapped(self, matrix: Host) -> "Estimates":
        """Linear combinations, each with the fewest degrees of freedom among its parts."""
        used, covariance = matrix != 0, matrix @ self.covariance @ matrix.T
        means = matrix @ self.effect, matrix @ self.observed
        dof = np.where(used, self.dof, np.inf)
        return Estimates(*means, covariance, dof.min(axis=1), used @ self.n_cells, self.labels)

    def _alike(self, but: str) -> Host:
        """G x G: whether two averages agree in every label but one."""
        others = [x[:, None] == x for name, x in self.labels.items() if name != but]
        return np.all([np.ones((len(self.effect),) * 2, bool), *others], axis=0)

    def cumulative(self, along: str) -> "Estimates":
        """Running sums along one label, within each value of the others."""
        time = self.labels[along]
        return self._mapped(1.0 * (self._alike(along) & (time <= time[:, None])))

    def less(self, name: str, reference: int) -> "Estimates":
        """Each average less the one that has this label and is otherwise alike, if there is one."""
        is_reference = self.labels[name] == reference
        subtracted = self._alike(name) & is_reference
        rows = np.flatnonzero(subtracted.any(axis=1) & ~is_reference)
        if not rows.size:
            raise PanelError("versus must name a group with treated cells, and not the only one.")
        return self._mapped(np.eye(len(self.effect)) - subtracted).take(rows)

    def band_level(self, alpha: float) -> float:
        """The level of each interval at which all hold at once: the sup-t band.

        It is found for Gaussian errors with these correlations. Each average then takes its own t
        quantile at that level.
        """
        if len(self.effect) == 1:
            return alpha
        values, vectors = np.linalg.eigh(correlation(self.covariance))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        rng, count = np.random.default_rng(0), _BAND_DRAWS // 20
        largest = [np.abs(rng.standard_normal((count, len(root))) @ root).max(1) for _ in range(20)]
        level = float(two_sided_p(np.quantile(largest, 1 - alpha), np.array(np.inf)))
        return float(np.clip(level, alpha / len(root), alpha))  # Bonferroni's is the widest needed


def make_average(
    estimates: Estimates, alpha: float, labels: Any, relative: bool = False
) -> Average:
    """With intervals; as scalars if there are no ``labels``.

    The observed mean y is known, so an effect e gives the lift ``e / (y - e)``. The ends of the
    effect's interval give those of the lift's, which is Fieller's interval.
    """
    effect, error, observed = estimates.effect, estimates.std_error, estimates.observed
    if lost := int(np.sum(np.isnan(variances(estimates.covariance)) & (estimates.dof != 0))):
        warn(
            f"The variance of {lost:,} of {len(effect):,} averages could not be computed, so the "
            "standard error is given as infinite. Some outcomes, covariates or weights are too "
            "large for their squares: correct them, rescale them, or use float64.",
            PanelWarning,
        )
    critical, baseline = critical_value(alpha, estimates.dof), observed - effect
    p_value, covariance = two_sided_p(ratio(effect, error), estimates.dof), estimates.covariance
    lower, upper = effect - critical * error, effect + critical * error
    if relative:
        _check_baseline(baseline, error, np.maximum(critical, _CLEAR_BASELINE))
        ends = [x / (observed - x) for x in (lower, upper)]
        slope = observed / baseline**2
        effect, error = effect / baseline, error * np.abs(slope)
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        covariance = rescaled(covariance, slope)
    columns = [effect, error, lower, upper, p_value, estimates.n_cells.astype(np.int64)]
    values: list[Any] = [x.item() if labels is None else x for x in (*columns, observed, baseline)]
    joint = covariance if covariance.ndim == 2 else None
    return Average(*values[:6], labels, *values[6:], joint)  # type: ignore[call-arg]


def _check_baseline(baseline: Host, error: Host, multiple: Host) -> None:
    if (unclear := ~(np.abs(baseline) > multiple * error)).any():
        first = np.argmax(unclear)
        where = "" if len(unclear) == 1 else f" in {unclear.sum():,} of {len(unclear):,} averages"
        raise PanelError(
            f"The counterfactual is not clearly away from zero{where} ({baseline[first]:.3g}, with "
            f"a standard error of {error[first]:.2g}), so a lift relative to it could be any size. "
            "Report the effect itself, or average over more cells."
        )
