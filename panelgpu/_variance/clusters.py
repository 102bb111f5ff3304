"""Shocks that the units of a cluster share.

An average's error is a weighted sum of cells' errors. Let c_g be cluster g's weights by cohort and
period: those of its treated cells, less those of its units as controls. They are added before they
are squared, so a later adopter cancels the shock that it shares with an earlier one::

    V = (1 - icc_low) (own + control)  +  o sum_g tau_g c_g' C c_g  +  the same for subgroups

icc_low is an intraclass correlation and o the optimism. A *donor* is a cluster with a never-treated
unit. C is the covariance, over all cohorts and periods, of the donors' mean errors, and tau_g
scales it to cluster g's shock. Both allow for size as in Ferman and Pinto (2019), so that one
treated cluster is enough. `NeverTreated.with_clusters` puts V together.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._sums import Host
from .._sums.never_treated import ClusterSums, ClusterWeights
from .._sums.treated import TreatedSums
from .terms import CLEAR, Term, beyond_chance

_STEPS = 3  # of reweighting the clusters by the precision that the last estimate gives them
_LEAST_SHOCK = 1e-6  # share of the variance; at 0 the degrees of freedom would be 0 / 0
_MOST_HELD = 2**22  # numbers in the table of a batch of clusters
_CELLS = 256  # of an average, taken at a time so that their tables stay small


@dataclass(frozen=True, eq=False)
class Shocks:
    """What is known of the shocks before any average is asked for."""

    root: Host  # r x width: paths whose errors' products add up to C
    variances: Host  # tau_g
    independent: float  # 1 - icc_low
    dof: float
    mean_residuals: Host  # clusters x periods
    residual_scale: Host  # the variance of such a mean in one period
    per_residual: float  # tau for each unit of a mean residual's sum of squares


def _kept_share(leverage: Host, n: Host) -> Host:
    """phi: what a regression leaves of a cluster's shock, plus the other clusters' squared weights.

    A cluster's mean error has ``E[mean^2] = phi tau + (1 - h) noise / n``. With equal sizes phi is
    1 - h, for the leverage h of the cluster as a whole.
    """
    typical_size = np.sum(n**2) / n.sum()
    return (1 - leverage) ** 2 + np.maximum(leverage * typical_size / n - leverage**2, 0)


def intraclass_correlation(means: Host, squares: Host, n: Host, leverage: Host) -> float:
    """``tau / (tau + noise)``, from clusters x probes mean errors and sums of squared errors.

    The equation of `_kept_share` is solved for tau by weighted least squares, over all probes.
    """
    if n.max() < 2 or not squares.any():
        return _LEAST_SHOCK
    scale = n.sum() / np.maximum(squares.sum(axis=0), 1e-100 * squares.sum())
    between, phi = means**2 @ scale, _kept_share(leverage, n)
    within = np.maximum(squares @ scale - n * between, 0) / np.maximum(n - 1, 1)
    noise, floor = np.average(within, weights=n - 1), _LEAST_SHOCK * len(scale)
    excess, tau = between - (1 - leverage) * within / n, noise + floor
    for _ in range(_STEPS):
        precision = (n > 1) * phi / (phi * tau + noise / n) ** 2
        tau = max(precision @ excess / (precision @ phi), floor)
    return float(tau / (tau + noise))


def relative_variances(mean: Host, sums: ClusterSums, leverage: Host) -> tuple[Host, Host]:
    """lambda_g, a cluster's variance over what its size predicts; and that predicted ``|mean|^2``.

    Both come from the ``mean`` of its units' residuals before adoption. Log lambda_g is shrunk
    towards 0 as far as chance explains the differences between clusters. Clusters without a
    never-treated unit are shrunk towards their own mean, if that is larger beyond chance.
    """
    n, between = sums.units, np.vecdot(mean, mean) / (1 - leverage) ** 2
    within = sums.residual_squares - np.vecdot(sums.residuals, sums.residuals) / np.maximum(n, 1)
    noise = within / np.maximum(n * (n - 1) * sums.observed**2, 1e-300)
    used, relative = (n > 1) & (between > 0) & (noise > 0), np.ones(len(n))
    is_donor = sums.counts[used, 0] > 0
    if is_donor.sum() < 2:
        return relative, between
    expected = np.where(used, noise, 0.0) + np.median(between[used])
    for _ in range(_STEPS):
        precision = (expected[used] / expected.max()) ** -2.0
        tau = max(np.average((between - noise)[used], weights=precision), 0)
        expected = np.where(used, noise, between) + tau
    logs = np.log(between[used] / expected[used])
    logs -= logs[is_donor].mean()
    gap, count = logs[~is_donor].sum() / max(np.sum(~is_donor), 1), len(logs)
    # Persistent shocks have few degrees of freedom: one over the mean squared cosine of two paths.
    directions = mean[used] / np.linalg.norm(mean[used], axis=1, keepdims=True)
    cosines = (np.sum((directions.T @ directions) ** 2) - count) / (count * (count - 1))
    chance = float(special.polygamma(1, 0.5 / max(cosines, 1 / mean.shape[1])))
    spread = max(np.sum((logs - gap * ~is_donor) ** 2) / max(count - 2, 1), chance)
    sides = 1 / is_donor.sum() + 1 / max(np.sum(~is_donor), 1)
    centre = max(float(beyond_chance(gap, spread * sides)), 0) * ~is_donor
    relative[used] = np.exp(centre + (1 - chance / spread) * (logs - centre))
    return relative, expected


def measure_shocks(sums: ClusterSums, errors: Host, leverage: Host) -> Shocks:
    """From the never-treated clusters' mean ``errors`` in the probes, and their ``leverage``.

    Shocks and noise seldom persist alike, so the icc differs between the overall average and single
    cells. One variance must serve both. A whole cluster's, ``lambda_g (icc + (1 - icc) / n_g)``,
    takes the larger icc, and the independent part the smaller. tau_g is the rest.
    """
    is_donor, sizes = sums.counts[:, 0] > 0, sums.counts.sum(axis=1)
    n, squares = sums.counts[is_donor, 0], sums.probe_squares[is_donor]
    low, icc = sorted(
        intraclass_correlation(errors[:, probes], squares[:, probes], n, leverage)
        for probes in (slice(1), slice(1, None))
    )
    mean = sums.residuals / np.maximum(sums.units * sums.observed, 1e-300)[:, None]
    own_leverage = np.vecdot(sums.scores, sums.scores) / np.maximum(sums.units, 1)
    relative, expected = relative_variances(mean, sums, np.minimum(own_leverage, 0.99))

    shock = _kept_share(leverage, n) * icc
    mean_squares = shock + (1 - leverage) * (1 - icc) / n
    weights = (shock / mean_squares) ** 2  # the shock's share of a donor's mean square, squared
    scale = np.sqrt(weights / weights.sum() / (mean_squares * relative[is_donor]))
    root = sums.paths[is_donor] * scale[:, None]
    noise = (1 - icc) / sizes
    return Shocks(
        np.asarray(np.linalg.qr(root, mode="r")) if len(root) > root.shape[1] else root,
        np.maximum(relative * (icc + noise) - (1 - low) / sizes, 0),
        1 - low,
        max(float(weights @ (1 - leverage)), 1),
        mean,
        expected / mean.shape[1],
        float(weights @ (icc + noise[is_donor]) / max(weights @ expected[is_donor], 1e-300)),
    )


def subgroup_shocks(weights: ClusterWeights, sums: ClusterSums, dof: float) -> Host | None:
    """L x L: the covariance of shocks that a subgroup has within each cluster, in residuals' units.

    If the units differ by independent noise alone, ``|sum_i w_i rest_i|^2`` is expected to be
    ``sum_i w_i^2 |rest_i|^2``, less what the cluster's mean has taken. A clear excess over that, by
    a chi-square test with ``dof`` a cluster, is such a shock. None if no subgroup has one.
    """
    if weights.rests is None or weights.weight is None or weights.squares is None:
        return None
    n, rests = np.maximum(sums.units, 2)[:, None], weights.rests / sums.observed.mean()
    uneven = 1 - weights.weight**2 / np.maximum(n * weights.squares, 1e-300)
    expected = (
        weights.rest_squares * np.maximum(uneven, 0) * n / (n - 1) / sums.observed.mean() ** 2
    )
    found, total = np.tensordot(rests, rests, ([0, 2], [0, 2])), expected.sum(axis=0)
    excess = np.diag(found) / np.where(total > 0, total, np.inf)
    freedom = max(dof, 1) * total**2 / np.maximum(np.sum(expected**2, axis=0), 1e-300)
    is_clear = (freedom >= 1) & (special.chdtrc(np.maximum(freedom, 1), freedom * excess) < CLEAR)
    if not is_clear.any():
        return None
    share = is_clear * (1 - 1 / np.maximum(excess, 1))
    scale = np.sqrt(share / np.maximum(np.sum(weights.weight**2, axis=0), 1e-300))
    return found * np.outer(scale, scale)


@dataclass(frozen=True, eq=False)
class NetWeights:
    """c_g for some averages: treated weights, less ``n_gt mean(z) . wu`` over its controls."""

    treated: TreatedSums
    weights: ClusterWeights
    wu: Host  # L x k x T x P, as in `TreatedSums.wu`
    instruments: Host  # clusters x k x P: the mean z
    controls: Host  # clusters x T: n_gt, its units that are untreated

    def of_cells(self, rows: slice, subgroup: int, k: Host, t: Host) -> tuple[Host, Host]:
        """clusters x cells: the weights as treated and as controls, in the cells (k, t)."""
        loadings, estimand = self.weights.loadings, self.treated.estimand
        total = self.treated.total_weight[estimand.rows_of(subgroup)][estimand.group[k, t]]
        own = loadings[self.weights.pairs[rows][:, k], subgroup, t % loadings.shape[2]] / total
        mean = np.einsum("gcp,cp->gc", self.instruments[rows][:, k], self.wu[subgroup, k, t])
        return own, mean * self.controls[rows][:, t]


def shock_term(
    shocks: Shocks,
    net: NetWeights,
    root_errors: Callable[[Host, Host], Host],
    of_subgroups: Host | None,
) -> Term:
    """``sum_g tau_g c_g' C c_g``. ``root_errors(k, t)`` gives E, cells x r, with ``C = E E'``.

    Any shocks ``of_subgroups`` add the same form of the treated weights alone, as nothing cancels.
    """
    estimand, depth = net.treated.estimand, len(shocks.root)
    count, held = estimand.n_subgroups, estimand.n_groups if estimand.joint else 1
    mixing = [np.ones((count, count))]
    if of_subgroups is not None:
        mixing.append(of_subgroups * shocks.per_residual)
    cohorts, periods, starts = estimand.cells
    groups = np.split(np.stack([cohorts, periods]), starts[1:], axis=1)
    total = np.zeros((estimand.size,) * (1 + estimand.joint))
    step = max(1, _MOST_HELD // (depth * count * held))
    for start in range(0, len(shocks.variances), step):
        rows = slice(start, start + step)
        deviation = np.sqrt(shocks.variances[rows])[:, None]
        # x[part, subgroup, group] holds c_g' times the root of C, for each cluster.
        x = np.empty((len(mixing), count, held, len(deviation) * depth))
        for group, cells in enumerate(groups):
            (found := x[:, :, group % held]).fill(0.0)
            for k, t in np.split(cells, range(_CELLS, cells.shape[1], _CELLS), axis=1):
                errors = root_errors(k, t)
                for subgroup in range(count):
                    own, as_controls = net.of_cells(rows, subgroup, k, t)
                    parts = np.stack([deviation * (own - as_controls), own][: len(mixing)]) @ errors
                    found[:, subgroup] += parts.reshape(len(mixing), -1)
            if not estimand.joint:
                squares = np.einsum("mll,ml->l", mixing, np.vecdot(found, found))
                total[group :: estimand.n_groups] += squares
        if estimand.joint:
            for part, mix in zip(x.reshape(len(mixing), estimand.size, -1), mixing, strict=True):
                total += (part @ part.T) * np.kron(mix, np.ones((held, held)))
    return Term(total, shocks.dof, "the clusters' mean errors")
