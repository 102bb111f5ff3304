"""The noise ratio by which ``weight_trend="auto"`` judges a bias.

That choice moves estimates, and estimates never change between releases. So it has a fixed rule of
its own, which no interval uses: a unit's residual variance over the never treated's, pulled
towards a prior as far as the first half of a unit's residuals fails to predict the second.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._forecast.sizes import Sizes
from .._model.blocks import Model
from .terms import SIGNIFICANT

_MOST_RELIABLE = 0.9  # so that a unit with a flat past still gets a variance
_FEWEST_RESIDUALS = 4  # with fewer, a row's two halves are the same residuals twice
_POWERS = np.linspace(0, 4, 33)  # of size in the variance


def _residual_dof(model: Model, slab: Slab) -> Array:
    seen = slab.zeros(slab.size) + slab.n_pre
    if slab.observed is not None:
        seen = slab.xp.sum(slab.observed, axis=1)
    columns = int(model.corner_ranks[slab.cohort] + model.fixed_effects)
    return slab.xp.maximum(seen - columns, slab.zeros())


@dataclass(frozen=True, eq=False)
class Credibility:
    """``s_i = (RSS_i / reference + prior_dof * prior_i) / (dof_i + prior_dof)``."""

    model: Model
    sizes: Sizes
    reference: Host  # k: a never-treated unit's residual variance in each corner; inf if unknown
    prior_dof: float
    level: float  # the prior, which is the treated's ratio as a whole
    by_size: tuple[float, float] | None  # or exp(power * g - offset), where that is higher
    of_controls: Host  # k: the mean of s over each corner's units

    def __call__(self, slab: Slab) -> Array:
        reference, prior = float(self.reference[slab.cohort]), slab.zeros(slab.size) + self.level
        if self.by_size is not None:
            power, offset = self.by_size
            prior = slab.xp.maximum(
                prior, slab.xp.exp(power * self.sizes.terms(slab)[0, :] - offset)
            )
        if not np.isfinite(reference + self.prior_dof):
            return prior
        rss = slab.backend.sum_squares(self.model.residuals(slab), -1) / reference
        return (rss + self.prior_dof * prior) / (_residual_dof(self.model, slab) + self.prior_dof)


def _add_residuals(model: Model, sizes: Sizes, slab: Slab, totals: Totals) -> None:
    xp, middle = slab.xp, slab.n_pre // 2
    residuals, dof = model.residuals(slab), slab.wide(_residual_dof(model, slab))
    one = xp.ones_like(dof)
    usable, halves, rss = dof >= _FEWEST_RESIDUALS, [], 0 * one
    for part in (slice(0, middle), slice(middle, slab.n_pre)):
        half = slab.wide(slab.backend.sum_squares(residuals[:, part], -1)) / model.noise_unit
        seen = one * (part.stop - part.start)
        if slab.observed is not None:
            seen = slab.wide(xp.sum(slab.observed[:, part], axis=1))
        usable, rss = usable & (seen >= 2), rss + half
        halves.append(half / xp.maximum(seen, one))
    rows = xp.stack([one, *halves]) * slab.wide(usable)
    totals["halves"][slab.cohort, ...] += rows @ rows.T
    for name, values in (("rss", rss), ("dof", dof), ("usable dof", dof * slab.wide(usable))):
        totals[name][slab.cohort] += xp.sum(values)
    if slab.cohort == 0:
        g, known = (slab.wide(sizes.terms(slab)[j, :]) for j in range(2))
        rows = xp.stack([one, g, rss / xp.maximum(dof, one)]) * slab.wide(dof > 0) * known
        totals["on size"] += rows @ rows.T
        totals["curves"] += rows[:2, :] @ xp.exp(g[:, None] * slab.wide(slab.shared(_POWERS)))


def _centred(products: Host) -> Host:
    """From products of (1, x) to those of x less its mean."""
    count = np.maximum(products[..., :1, :1], 1)
    return products[..., 1:, 1:] - products[..., 1:, :1] * products[..., :1, 1:] / count


def _cohort_ratios(model: Model, rss: Host, dof: Host) -> tuple[Host, Host]:
    """Each corner's reference variance, and its own cohort's ratio to that."""
    seen = np.cumsum(model.observed, axis=1)[:, model.n_pre - 1].T
    dof_in = np.maximum(seen - np.outer(model.corner_ranks + model.fixed_effects, model.sizes), 0)
    reference, ratio = np.full(model.k, np.inf), np.ones(model.k)
    for i in range(model.k):  # a corner's other rows are later adopters, whose ratios are known
        others = model.corner_residual[i] / model.noise_unit - rss[i] if i else rss[0]
        cells = dof_in[i, :i] @ ratio[:i] if i else dof[0]
        if dof[i] > 0 and cells > 0 and others > 1e-6 * cells:
            reference[i] = others / cells
            ratio[i] = rss[i] / dof[i] / reference[i]
    return reference, ratio


def _noise_by_size(products: Host, curves: Host) -> tuple[float, float] | None:
    """A Poisson regression of the never treated's noise on g, if it clearly rises."""
    centred, count = _centred(products), max(products[0, 0], 1)
    if not centred[0, 1] > np.sqrt(SIGNIFICANT * abs(centred[0, 0] * centred[1, 1]) / count):
        return None
    power = float(np.interp(products[1, 2] / products[0, 2], curves[1] / curves[0], _POWERS))
    return power, float(np.interp(power, _POWERS, np.log(curves[0] / count)))


def measure_credibility(slabs: Slabs, model: Model, sizes: Sizes) -> Credibility:
    k = model.k
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("rss", "dof", "usable dof"), (k,))
    shapes |= {"halves": (k, 3, 3), "on size": (3, 3), "curves": (2, len(_POWERS))}
    totals = slabs.accumulate("Measuring noise", partial(_add_residuals, model, sizes), shapes)
    dof, (reference, ratio) = totals["dof"], _cohort_ratios(model, totals["rss"], totals["dof"])
    known = np.isfinite(reference)
    scale = np.column_stack([known, 1 / reference, 1 / reference])
    halves = totals["halves"] * scale[:, :, None] * scale[:, None, :]
    sides = np.stack([halves[0], halves[1:].sum(axis=0)])  # the never treated, and the treated
    count, centred = np.maximum(sides[:, 0, 0], 1).sum(), _centred(sides).sum(axis=0)
    deviations = np.sqrt(max(centred[0, 0] * centred[1, 1], 0))
    reliability = min(centred[0, 1] / deviations, _MOST_RELIABLE) if deviations > 1e-9 else 0.0
    typical = totals["usable dof"] @ known / count
    prior_dof = typical * (1 - reliability) / reliability if reliability > 0 else np.inf

    level, treated = 1.0, model.sizes * known * (np.arange(k) > 0)
    if treated.any() and known[0]:
        gap = np.average(ratio, weights=treated * dof / model.sizes) - 1
        chance = centred.sum() / 4 / max(count - 2, 1) * (1 / model.sizes[0] + 1 / treated.sum())
        chance = max(chance, 2 / dof[treated > 0].sum())
        level += gap * max(0.0, 1 - SIGNIFICANT * chance / max(gap**2, 1e-300))
    own_share = known * (dof / model.sizes) / (dof / model.sizes + prior_dof + 1e-300)
    means = np.where(np.arange(k) > 0, level + own_share * (ratio - level), 1.0)
    of_controls = np.cumsum(model.sizes * means) / np.cumsum(model.sizes)
    by_size = _noise_by_size(totals["on size"], totals["curves"])
    reference *= model.noise_unit
    return Credibility(
        model, sizes, reference, float(prior_dof), float(level), by_size, of_controls
    )
