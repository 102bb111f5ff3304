"""Weighted sums over the treated cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from . import Host
from .estimand import Estimand


@dataclass(frozen=True, eq=False)
class TreatedSums:
    """L x k x T sums over a cohort's units i, in the wanted cells, with the weights w_it."""

    estimand: Estimand
    weight: Host  # w
    squares: Host  # w^2
    noise_squares: Host  # w^2 s, for a cell's own variance or noise ratio s
    cells: Host  # the count of those with w > 0
    effect: Host  # w (y - counterfactual)
    outcome: Host  # w y
    features: Host  # x P: w f
    exposure: Host  # x covariates: w times the slope of the effect on each covariate's coefficient
    size_terms: Host  # x 2: w g for the log size g, and w over the units that have a size
    units: Host  # L x k: the count of units with w > 0 in some period
    all_features: Host  # k x P: f over all of a cohort's units, whatever their weights
    is_even: bool = True  # whether each unit has one weight in all of its wanted periods
    absent: int = 0  # cells with a weight but no outcome
    # Of a single average, if asked for: a unit has the weight a and the weighted effect c. Over the
    # units, 4 x 4 products of (c^2, c a, a^2, s a^2) with themselves, and then their sums.
    concentration: Host | None = None

    @cached_property
    def mean_weight(self) -> float:
        """Weights are divided by it before they are squared, to stay in float32's range."""
        return float(self.weight.sum() / self.cells.sum())

    @cached_property
    def n_cells(self) -> Host:
        return self.estimand.total(self.cells)

    @cached_property
    def n_units(self) -> Host:
        return self.estimand.by_unit(self.units) if self.estimand.over_time else self.n_cells

    @cached_property
    def total_weight(self) -> Host:
        """Of each average; infinite for one without cells, whose mean is then 0."""
        return np.where(self.n_cells > 0, self.estimand.total(self.weight), np.inf)

    def mean(self, table: Host) -> Host:
        """From weighted sums by cell to each average's weighted mean."""
        return (self.estimand.total(table).T / self.total_weight).T

    def normalized(self, table: Host) -> Host:
        """Weighted sums by cell, as if the weights added up to 1 in each average."""
        return (table.T * self.estimand.by_cell(1 / self.total_weight).T).T

    @property
    def mean_variance(self) -> Host:
        """Of each average, if its cells err independently with the variances s."""
        return self.estimand.total(self.noise_squares) / self.total_weight**2

    def wu(self, bread: Host) -> Host:
        """L x k x T x P: times control j's instruments, the weighted mean of ``u_ij`` over i."""
        return np.vecdot(bread.mT, self.normalized(self.features)[..., None, :])

    def of_cells(self, table: Host, how: np.ufunc = np.minimum) -> Host:
        """The least, or the greatest, of a k x T table over each average's weighted cells."""
        blank = np.inf if how is np.minimum else -np.inf
        return self.estimand.total(np.where(self.cells > 0, table, blank), how)

    def dof(self, table: Host) -> Host:
        """Each average's degrees of freedom, from a k x T table of its cells'.

        A sum over periods rests on the controls that span them all, so it has its cells' fewest.
        Cohorts share their controls, so their variances err together and ``dof^-0.5`` adds up.
        """
        table = np.where(self.cells > 0, np.maximum(table, 0), np.inf)
        if self.estimand.over_time:
            table = table.min(axis=2, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            dof = self.mean(np.where(self.cells > 0, self.weight / np.sqrt(table), 0.0)) ** -2.0
        return np.round(dof, 9)
