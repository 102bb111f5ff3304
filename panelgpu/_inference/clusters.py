"""Shocks that the units of a cluster share.

A unit's forecast error is its cluster's shock, of variance tau, plus noise of its own. An average
takes cluster g's shock with the net weight c_g of its treated units less its controls, so::

    variance = (1 - rho) * (the variance for independent units)  +  tau * sum_g c_g^2

tau and the intra-cluster correlation rho are measured on the never treated's errors, summed as the
average sums its cells. A regression fits part of the shocks of its own controls, so each cluster is
corrected for its leverage as a whole. If the treated clusters' shocks were clearly larger before
adoption, they are taken to stay so.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import CLUSTERS, Slab
from .._data.slabs import Shapes, Slabs, Totals
from .._errors import PanelError
from .._forecast.controls import Errors
from .._forecast.fitted import Fitted
from .._model.elimination import outer_rows
from .._model.rank import LEAST_SPARE
from .sums import Sums
from .tallies import Influence, Tally, hc2
from .terms import Term, Variance, beyond_chance, correlation

FEWEST_CLUSTERS = 5  # among the never treated
_STEPS = 3  # of reweighting the clusters by the precision that the last estimate gives them
_LEAST_SHOCK = 1e-6  # share of the variance; at 0 the degrees of freedom would be 0 / 0


def count_clusters(slabs: Slabs) -> int:
    return int(slabs.arrays[CLUSTERS].max()) + 1 if CLUSTERS in slabs.arrays else 0


def check_clusters(codes: Host, design: Design) -> None:
    never = len(np.unique(codes[design.cohort_of == 0]))
    if never < FEWEST_CLUSTERS:
        raise PanelError(
            f"Only {never} of the {codes.max() + 1:,} clusters hold never-treated units, too few "
            f"to measure the shocks that a cluster shares: that takes {FEWEST_CLUSTERS}. Use finer "
            "clusters, add controls, or drop the last periods to make late adopters controls."
        )


def _precision(slab: Slab, errors: Errors) -> Array:
    if (root := errors.window.root_precision) is not None:
        return root * root
    is_control = errors.window.valid[:, :, None] & errors.window.untreated
    return slab.by_unit(is_control) + slab.zeros(slab.size)


@dataclass(frozen=True, eq=False)
class _FeatureSums(Tally):
    """Each cluster's sums of its never treated's features and instruments, for each cohort."""

    n_clusters: int
    k: int
    size: int

    @property
    def shapes(self) -> Shapes:
        return {"sums": (self.n_clusters, self.k * 2 * self.size)}

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        if slab.cohort == 0:
            cohorts, width = errors.window.cohorts, 2 * self.size
            rows = slab.xp.concat([errors.features, errors.instruments], axis=1)
            rows = slab.xp.reshape(rows, (-1, slab.size)).T
            slab.add_by(CLUSTERS, totals["sums"], rows, cohorts.start * width)


def cluster_tallies(
    fitted: Fitted, sums: Sums, control: Influence, own: Influence
) -> dict[str, Tally]:
    """What `with_clusters` needs of the pass over the controls."""
    if not (n_clusters := count_clusters(sums.slabs)):
        return {}
    k, _, size = fitted.forecast.coefficients.shape
    return {
        "own": replace(own, n_clusters=n_clusters),
        "errors": replace(own, pick=hc2, n_clusters=n_clusters),
        "weights": replace(control, pick=_precision, joint=False, n_clusters=n_clusters),
        "features": _FeatureSums(n_clusters, k, size),
    }


def _leverage(fitted: Fitted, sums: Sums, feature_sums: Host, counts: Host) -> Host:
    """clusters x averages: ``n_g mean(f)' bread mean(z)``, averaged over the cells."""
    bread, shares = fitted.regressions.bread, sums.normalized(sums.weight)
    k, _, size, _ = bread.shape
    feature_sums = feature_sums.reshape(len(counts), k, 2, size)
    leverage = np.zeros((len(counts), sums.estimand.size))
    for cohort in np.flatnonzero(shares.any(axis=(0, 2))).tolist():
        member = sums.estimand.membership(cohort, slice(None))
        weights = (shares[:, cohort, :, None] * member).mT.reshape(sums.estimand.size, -1)
        pairs = outer_rows(np, feature_sums[:, cohort, 0].T, feature_sums[:, cohort, 1].T)
        leverage += pairs.T @ (weights @ bread[cohort].reshape(-1, size * size)).T
    return np.clip(leverage / counts[:, None], 0, 1 - LEAST_SPARE)


@dataclass(frozen=True, eq=False)
class _Shocks:
    variance: Host  # tau, for each average
    dof: Host
    noise: Host  # the variance within clusters
    correlation: Host  # between the averages' shocks


def _measure_shocks(totals: Host, squares: Host, n: Host, leverage: Host, floor: Host) -> _Shocks:
    """From clusters x averages sums of the errors and of their squares.

    A cluster's mean error has ``E[mean^2] = phi tau + (1 - h) noise / n``. Here phi is
    ``(1 - h)^2`` plus the other clusters' squared weights, and 1 - h if their sizes are equal.
    """
    means, within = totals / n, (squares - totals**2 / n) / np.maximum(n - 1, 1)
    noise = np.sum(within * (n - 1), axis=0) / np.sum(n - 1)
    typical_size = np.sum(n**2) / n.sum()
    phi = (1 - leverage) ** 2 + np.maximum(leverage * typical_size / n - leverage**2, 0)
    excess = means**2 - (1 - leverage) * within / n
    tau = noise + floor
    for _ in range(_STEPS):
        precision = (n > 1) * phi / (phi * tau + noise / n) ** 2
        tau = np.maximum(np.sum(precision * excess, 0) / np.sum(precision * phi, 0), floor)
    reliability = (n > 1) * phi * tau / (phi * tau + noise / n)
    dof = np.maximum(np.sum(reliability**2 * (1 - leverage), axis=0), 1)
    scaled = means * (n > 1) / np.sqrt(phi * tau + noise / n)
    return _Shocks(tau, dof, noise, correlation(scaled.T @ scaled))


def _add_residuals(basis: Host, origin: Host, slab: Slab, totals: Totals) -> None:
    xp, values = slab.xp, slab.pre[:, : len(origin)] - slab.shared(origin)
    values -= (values @ slab.shared(basis).T) @ slab.shared(basis)
    ends = xp.stack([slab.backend.sum_squares(values, -1), slab.zeros(slab.size) + 1.0], axis=1)
    slab.add_by(
        CLUSTERS, totals["later" if slab.cohort else "never"], xp.concat([values, ends], axis=1)
    )


def _shock_ratio(fitted: Fitted, slabs: Slabs) -> float:
    """The variance of the treated clusters' shocks over the never treated's, if clearly above 1.

    Before the first adoption, a cluster's is the mean product of two of its units' residuals.
    """
    model = fitted.solution.model
    stop = int(model.n_pre[-1])
    visit = partial(_add_residuals, model.basis[-1, :-1, :stop], model.origin[-1, :stop])
    shapes = dict.fromkeys(("never", "later"), (count_clusters(slabs), stop + 2))
    sides = [x[x[:, -1] > 1] for x in slabs.accumulate("Measuring shocks", visit, shapes).values()]
    if min(map(len, sides)) == 0 or not sides[0][:, -2].sum() > 0:
        return 1.0
    n = [x[:, -1] for x in sides]
    products = [
        (np.sum(x[:, :-2] ** 2, axis=1) - x[:, -2]) / (m * (m - 1))
        for x, m in zip(sides, n, strict=True)
    ]
    noise, rough = sides[0][:, -2].sum() / n[0].sum(), max(np.average(products[0], weights=n[0]), 0)
    precision = [(rough + noise / m) ** -2.0 for m in n]
    never, later = (np.average(p, weights=w) for p, w in zip(products, precision, strict=True))
    # The scatter is the never treated's, and no less than independent Gaussian periods would give.
    spare = max(stop - model.corner_ranks[-1] - model.fixed_effects, 1)
    scatter = max(np.mean(precision[0] * (products[0] - never) ** 2), 2 / spare)
    chance = [scatter / w.sum() for w in precision]
    excess = max(float(beyond_chance(later - never, chance[0] + chance[1])), 0)
    return 1 + excess / max(never, np.sqrt(chance[0]))


def with_clusters(
    variance: Variance,
    fitted: Fitted,
    sums: Sums,
    totals: dict[str, dict[str, Host]],
    treated: Host,
) -> Variance:
    """Add the shocks' term. ``treated`` holds each cluster's sum of ``sqrt(own term / s_i)``."""
    codes, regressions = sums.slabs.arrays[CLUSTERS][:, 0], fitted.regressions
    counts = np.bincount(codes[sums.slabs.cohort_of == 0], minlength=len(treated))
    if counts.max() < 2:
        if np.bincount(codes).max() < 2:
            return variance
        raise PanelError(
            "No cluster holds two never-treated units, so the shocks that a cluster shares cannot "
            "be measured. Give the never treated their clusters too, or leave cluster out."
        )
    never, size, unit = counts > 0, sums.estimand.size, fitted.solution.model.noise_unit
    errors, squares = np.split(totals["errors"]["never"][never], 2, axis=1)
    # Errors are put in units of their root mean square, so tau and the noise add up to about 1.
    scale = np.sqrt(np.maximum(squares.sum(axis=0) / counts.sum(), 1e-60 * unit))
    wanted = sums.estimand.wanted
    reliability = (
        totals["variances"]["weights"][wanted, 0].sum() / regressions.precision[wanted].sum()
    )
    standardized = np.sqrt(
        totals["own"]["never"][:, size:].sum(axis=0) / counts.sum() / reliability
    )
    leverage = _leverage(fitted, sums, totals["features"]["sums"][never], counts[never])
    shocks = _measure_shocks(
        errors / scale,
        squares / scale**2,
        counts[never, None],
        leverage,
        np.full(size, _LEAST_SHOCK),
    )

    heights = fitted.solution.design.heights[fitted.solution.design.corner_of]
    mean_weight = sums.mean(
        sums.weight * regressions.precision / np.maximum(regressions.count, 1) / heights
    )
    per_weight = scale * np.sqrt(fitted.forecast.optimism) / np.maximum(mean_weight, 1e-300)
    never_weights, later_weights = (totals["weights"][x][:, :size] for x in ("never", "later"))
    louder = np.sqrt(_shock_ratio(fitted, sums.slabs))
    net = (
        louder * treated * scale / np.maximum(standardized, 1e-30 * scale)
        - never_weights * per_weight
    )
    # Later adopters are controls in other periods than they are treated in, so nothing cancels.
    weights = np.concatenate([net, louder * later_weights * per_weight])

    alone = np.minimum(np.maximum(shocks.noise, 1 - shocks.variance), 1)
    terms = {
        name: replace(term, variance=term.variance * alone) if name in ("own", "control") else term
        for name, term in variance.terms.items()
    }
    joint = terms["own"].covariance is not None
    terms["cluster shocks"] = Term(
        shocks.variance * np.vecdot(weights.T, weights.T),
        shocks.dof,
        "the clusters' mean errors",
        (weights.T @ weights) * shocks.correlation if joint else None,
    )
    return replace(variance, terms=terms, most_dof=never.sum() - 1)
