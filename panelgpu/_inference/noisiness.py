"""How noisy each treated unit is next to the never treated, judged from its pre-periods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model

_MOST_RELIABLE = 0.9  # so that a unit with a flat past still gets a variance
_FEWEST_SPARE = 4  # with fewer residuals, a row's two halves are the same residuals twice
SIGNIFICANT = 4.0  # squared standard errors, below which a difference is put down to chance


def spare_cells(model: Model, slab: Slab) -> Array:
    """Each row's observed pre-periods beyond the scores fitted to them."""
    seen = (
        slab.zeros(slab.size) + slab.n_pre
        if slab.observed is None
        else slab.xp.sum(slab.observed, axis=1)
    )
    return slab.xp.maximum(
        seen - int(model.corner_ranks[slab.cohort] + model.fixed_effects), slab.zeros()
    )


@dataclass(frozen=True, eq=False)
class Noisiness:
    """A credibility estimate: a unit's own ratio, pulled to that of all treated units."""

    model: Model
    reference: Host  # k: a never-treated unit's residual variance in each corner; inf if unknown
    level: float  # of the treated as a whole
    prior_cells: float  # residuals at which a unit's own ratio gets half the weight
    of_controls: Host  # k: the mean over each corner's units
    by_size: Callable[[Slab], Array] | None = None  # it replaces the level where it is higher

    def __call__(self, slab: Slab) -> Array:
        reference = float(self.reference[slab.cohort])
        prior = slab.zeros(slab.size) + self.level
        if self.by_size is not None:
            prior = slab.xp.maximum(prior, self.by_size(slab))
        if not np.isfinite(reference + self.prior_cells):
            return prior
        squares = slab.backend.sum_squares(self.model.residuals(slab), -1) / reference
        return (squares + self.prior_cells * prior) / (
            spare_cells(self.model, slab) + self.prior_cells
        )


def _add_halves(model: Model, unit: float, slab: Slab, totals: Totals) -> None:
    xp, middle = slab.xp, slab.n_pre // 2
    residuals, spare = model.residuals(slab), slab.wide(spare_cells(model, slab))
    usable, halves, squares = spare >= _FEWEST_SPARE, [], 0.0
    for part in (slice(0, middle), slice(middle, slab.n_pre)):
        half = slab.wide(slab.backend.sum_squares(residuals[:, part], -1)) / unit
        seen = xp.zeros_like(spare) + (part.stop - part.start)
        if slab.observed is not None:
            seen = slab.wide(xp.sum(slab.observed[:, part], axis=1))
        usable, squares = usable & (seen >= 2), squares + half
        halves.append(half / xp.maximum(seen, xp.ones_like(seen)))
    rows = xp.stack([xp.ones_like(spare), *halves, spare]) * slab.wide(usable)
    totals["products"][slab.cohort, ...] += rows @ rows.T
    totals["own"][slab.cohort, :] += xp.sum(xp.stack([squares, spare]), axis=1)


def measure_noisiness(slabs: Slabs, model: Model) -> Noisiness:
    k, unit = model.k, float(model.corner_noise[0]) or 1.0
    visit = partial(_add_halves, model, unit)
    totals = slabs.accumulate("Measuring noise", visit, {"products": (k, 4, 4), "own": (k, 2)})
    (squares, spare), products = totals["own"].T, totals["products"]

    # A corner's other rows are earlier cohorts', whose ratios are known by then.
    columns = model.corner_ranks + model.fixed_effects
    seen = np.cumsum(model.observed, axis=1)[:, model.n_pre - 1].T
    spare_in = np.maximum(seen - np.outer(columns, model.sizes), 0)
    reference, ratio = np.full(k, np.inf), np.ones(k)
    for i in range(k):
        others = model.corner_residual[i] / unit - squares[i] if i else squares[0]
        cells = spare_in[i, :i] @ ratio[:i] if i else spare[0]
        if spare[i] > 0 and cells > 0 and others > 1e-6 * cells:
            reference[i] = others / cells
            ratio[i] = squares[i] / spare[i] / reference[i]
    known = np.isfinite(reference)
    scale = np.ones((k, 4))
    scale[:, 1:3] = 1 / reference[:, None]
    products = products * scale[:, :, None] * scale[:, None, :] * known[:, None, None]

    # How far a unit's first half predicts its second, among the never treated and the treated.
    sides = np.stack([products[0], products[1:].sum(axis=0)])
    counts = np.maximum(sides[:, 0, 0], 1)
    centred = (sides - sides[:, :, :1] * sides[:, :1, :] / counts[:, None, None]).sum(axis=0)[
        1:3, 1:3
    ]
    spread = np.sqrt(max(centred[0, 0] * centred[1, 1], 0))
    reliability = min(centred[0, 1] / spread, _MOST_RELIABLE) if spread > 1e-9 else 0.0
    typical = sides[:, 0, 3].sum() / counts.sum()
    prior_cells = typical * (1 - reliability) / reliability if reliability > 0 else np.inf

    level, treated = 1.0, model.sizes * known * (np.arange(k) > 0)
    if treated.any() and known[0]:
        gap = np.average(ratio, weights=treated * spare / model.sizes) - 1
        variance = centred.sum() / 4 / max(counts.sum() - 2, 1)
        # No less than Gaussian noise would give, which matters when there are few units.
        chance = max(
            variance * (1 / model.sizes[0] + 1 / treated.sum()), 2 / spare[treated > 0].sum()
        )
        level += gap * max(0.0, 1 - SIGNIFICANT * chance / max(gap**2, 1e-300))
    own_share = known * (spare / model.sizes) / (spare / model.sizes + prior_cells + 1e-300)
    means = np.where(np.arange(k) > 0, level + own_share * (ratio - level), 1.0)
    of_controls = np.cumsum(model.sizes * means) / np.cumsum(model.sizes)
    return Noisiness(model, reference * unit, float(level), float(prior_cells), of_controls)
