"""Rank many sets of units to treat, from one fit for each window of history.

That fit has every unit as a control, with features f_j, bread B and mean error d_j over the window.
Treating a set S with weights w takes its units out of the regression, which by Woodbury's identity
gives each remaining control the weight ``g . f_j``::

    g = (I - B sum_S f_i f_i')^-1 B sum_S w_i f_i
    held-out error = sum_S (w_i + g . f_i) d_i
    variance = sum_S w_i^2 v_i  +  sum_(j not in S) (g . f_j)^2 d_j^2 / (1 - h_j)^2

v_i is the variance of unit i's own error. So a set needs only sums over its units. The factors,
the rank and the blend's mix stay those of the shared fit, which is near enough to rank by.
"""

from dataclasses import replace
from functools import partial
from itertools import combinations
from math import comb

import numpy as np
from scipy import sparse, special

from .._analysis.noise import measure_noise
from .._data.backend import Host
from .._data.slab import Slab
from .._errors import PanelError
from .._forecast.controls import Controls
from .._model.rank import LEAST_SPARE
from .._passes.noise import NoiseRatio
from .._variance.distribution import critical_value
from .history import History, try_each
from .lottery import observed_mean
from .rehearsal import Analysis, error_ratio, weigh_windows

_TINY = 1e-300


def candidate_sets(eligible: Host, size: int, most: int, seed: int) -> Host:
    """A row a set: all of them, or a sample of ``most`` distinct ones."""
    rng = np.random.default_rng(seed)
    # Near the whole number, drawing until the sets are distinct would take long.
    if comb(len(eligible), size) <= 2 * most:
        sets = np.array(list(combinations(eligible.tolist(), size)))
        return sets[np.sort(rng.permutation(len(sets))[:most])]
    drawn: set[tuple[int, ...]] = set()
    while len(drawn) < most:
        drawn.add(tuple(sorted(rng.choice(eligible, size, replace=False).tolist())))
    return np.array(sorted(drawn))


def unit_weights(history: History) -> Host:
    if history.weights is None:
        return np.ones(len(history.units))
    return np.nan_to_num(observed_mean(history.weights.reshape(len(history.units), -1)))


def _describe(controls: Controls, noise: NoiseRatio, slab: Slab) -> Host:
    """For each control: its mean error, its noise ratio and its features."""
    (tile,) = controls.tiles(slab)
    errors = controls.residuals(slab, tile, tile.features)[0]
    if tile.root_precision is not None:
        errors = np.where(tile.root_precision[0] > 0, errors, np.nan)
    rss, dof = noise.residuals(slab, tile.cohorts, tile.features)
    ratio = (rss[0] + noise.prior_dof) / (dof[0] + noise.prior_dof)
    return np.column_stack([observed_mean(errors, 0), ratio, tile.features[0].T])


def _shared_fit(history: History, start: int, analysis: Analysis) -> tuple[Host, Host, float]:
    """`_describe` for each unit (NaN if left out), the bread, and the degrees of freedom."""
    n_units, n_periods = history.outcome.shape
    # A fit needs a treated unit. The mean path is one that moves no factor.
    outcome = np.vstack([history.outcome, observed_mean(history.outcome, 0)])
    padded = History(outcome, history.units.astype(object).insert(n_units, "mean"), history.periods)
    adoption = np.append(np.full(n_units, n_periods), start)
    rows = padded.usable(adoption)[0][:-1]
    fitted = padded.fit(adoption, replace(analysis.options, se="placebo"))[0]._fitted
    bread, treated = fitted.regressions.bread[1], fitted.solution.design.treated[1]
    describe = partial(_describe, fitted.controls(), measure_noise(fitted, fitted.slabs, None))
    table = np.full((n_units, 2 + bread.shape[-1]), np.nan)
    table[rows] = fitted.slabs.collect(
        "Ranking", describe, table.shape[1], "float64", cohorts=range(1), on_host=True
    )[:-1]
    return table, bread[treated].mean(axis=0), float(fitted.regressions.dof[1, treated].min())


def _members(codes: Host, n_columns: int) -> sparse.csr_array:
    """A row of indicators for each row of codes."""
    starts = np.arange(0, codes.size + 1, codes.shape[1])
    return sparse.csr_array((np.ones(codes.size), codes.ravel(), starts), (len(codes), n_columns))


def _outer(rows: Host) -> Host:
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)


def _within_correlation(scores: Host, groups: Host) -> float:
    """The mean product of two standardized errors of one cluster."""
    sizes = np.bincount(groups)
    products = np.sum(np.bincount(groups, scores) ** 2) - np.sum(scores**2)
    return float(np.clip(products / max(np.sum(sizes * (sizes - 1)), 1), 0, 1))


def try_sets(
    history: History, sets: Host, start: int, analysis: Analysis
) -> tuple[Host, Host, float]:
    """Each set's ATT and standard error if it adopted at ``start``, and the degrees of freedom.

    Sets are of the history's groups. Within one, errors are correlated and influences add up.
    """
    table, bread, dof = _shared_fit(history, start, analysis)
    seen, groups, size = ~np.isnan(table).any(axis=1), history.groups, len(bread)
    table = np.where(seen[:, None], table, 0.0)
    error, noise, features = table[:, 0], table[:, 1], table[:, 2:]
    weights = unit_weights(history.during(start)) * seen
    spare = np.maximum(1 - np.vecdot(features @ bread, features), LEAST_SPARE)
    scaled = error / np.sqrt(spare * np.maximum(noise, _TINY))
    scale = max(float(np.sqrt(np.mean(scaled[seen] ** 2))), _TINY)
    deviation, rho = scale * np.sqrt(noise), _within_correlation(scaled[seen] / scale, groups[seen])

    to_groups = _members(groups[:, None], int(groups.max()) + 1).T
    to_sets = _members(sets, to_groups.shape[0])

    def summed(values: Host) -> Host:
        return to_sets @ (to_groups @ values)

    total = summed(weights)
    total = np.where(total > 0, total, np.nan)
    kept = np.eye(size) - bread @ summed(_outer(features)).reshape(-1, size, size)
    wu = summed(weights[:, None] * features) @ bread.T
    # A set that alone spans a feature leaves a singular regression, and a huge variance.
    g = np.linalg.solve(kept + 1e-9 * np.eye(size), wu[:, :, None])[:, :, 0]
    influence = _outer(to_groups @ (features * (error / spare)[:, None]))
    control = np.vecdot(influence.sum(axis=0) - to_sets @ influence, _outer(g))
    own = (1 - rho) * summed((weights * deviation) ** 2)
    own += rho * (to_sets @ (to_groups @ (weights * deviation)) ** 2)
    held_out = summed(weights * error) + np.vecdot(g, summed(features * error[:, None]))
    dof = max(min(dof, to_groups.shape[0] - 1) - sets.shape[1], 1)
    return held_out / total, np.sqrt(np.abs(own + control)) / total, dof


def rough_mde(
    history: History, sets: Host, length: int, starts: list[int], analysis: Analysis
) -> Host:
    """``(t_{1 - alpha / 2} + kappa t_power) se`` for each set; NaN if all windows miss it."""
    found, refusals = try_each(
        starts, lambda start: try_sets(history.during(0, start + length), sets, start, analysis)
    )
    if not found:
        raise PanelError(f"The sets cannot be ranked on any window of history. {refusals[0]}")
    errors, std_errors, dofs = map(np.array, zip(*found.values(), strict=True))
    # Where a window misses a whole set, it is taken to be like the set's other windows.
    std_errors = np.where(np.isnan(std_errors), observed_mean(std_errors, 0), std_errors)
    errors = np.where(np.isnan(errors), std_errors, errors)
    shares, n_eff = weigh_windows(list(found), length)
    kappa, dof = error_ratio(errors, std_errors, shares, n_eff), dofs.min()
    multiple = critical_value(analysis.alpha, dof) + kappa * special.stdtrit(dof, analysis.power)
    return multiple * np.sqrt(shares @ std_errors**2)


def set_levels(history: History, sets: Host) -> Host:
    """Each set's weighted mean outcome."""
    levels, groups = observed_mean(history.outcome), history.groups
    weights = unit_weights(history) * ~np.isnan(levels)
    sums, totals = (
        np.bincount(groups, x)[sets].sum(axis=1) for x in (weights * np.nan_to_num(levels), weights)
    )
    return sums / np.where(totals > 0, totals, np.nan)
