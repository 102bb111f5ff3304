"""The blend: an average of ridge forecasts that trust recent periods more, and the paper's.

The windows owe their idea to synthetic difference-in-differences (Arkhangelsky et al., 2021), and
the ridge to the augmented synthetic control (Ben-Michael, Feller and Rothstein, 2021).
"""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Host
from .._data.lanes import open_lanes, run_in_lanes
from .attenuation import clear_share, unattenuated
from .candidates import (
    Cells,
    Ridge,
    Slopes,
    cells_of,
    level_of,
    papers_regression,
    ridges,
)
from .dictionary import Dictionary, bread_on_features
from .factor import factor_forecast
from .forecast import Donors, Forecast
from .scoring import weigh

_NEGLIGIBLE = 1e-6  # weight of a ridge, below which it is not solved for every block
_BLOCKS = 2000  # solved at a time, so that their matrices stay in the cache


@dataclass(frozen=True, eq=False)
class RidgeForecast(Forecast):
    """``mean_j y_jt + slopes . (a_i - mean_j a_j)``, on the dictionary's features a."""

    squared_leverage: Host  # k x T: the trace of the squared hat matrix
    shortfall: tuple[Host, Host] | None  # what `shrinkage` returns; None if it has no factors

    @property
    def smoothing(self) -> Host:
        return self.squared_leverage / np.maximum(self.leverage, 1)

    @property
    def has_intercept(self) -> bool:
        return True

    def shrinkage(self, centred: bool) -> tuple[Host, Host]:
        """How far its slopes on the factor scores fall short of the unattenuated ones."""
        return self.shortfall or (np.zeros_like(self.slopes), np.zeros_like(self.leverage))


def _assemble(
    cells: Cells, found: Slopes, fixed_effects: bool, optimism: float, lost: Host | None
) -> RidgeForecast:
    """From slopes on centred features to tables on the features and the constant."""
    dictionary, slopes, inverse = cells.dictionary, found.slopes[0], found.inverse[0]
    model, (k, _, n_periods) = dictionary.solution.model, dictionary.basis.shape

    def by_cell(values: Host) -> Host:
        table = np.zeros((k, n_periods, *values.shape[1:]))
        table[cells.cohort[cells.block], cells.period] = values
        return table

    intercepts = cells.outcome_means - np.vecdot(slopes, cells.means[cells.block])
    inverses = np.zeros(dictionary.products.features.shape)
    inverses[cells.cohort, cells.column] = bread_on_features(inverse, cells.means, cells.count)
    hat, shrinkage = inverse @ cells.gram, None
    if lost is not None:
        variance = np.vecdot(cells.times(cells.gram, lost), lost) / cells.count[cells.block]
        centred = np.column_stack([lost, -np.vecdot(lost, cells.means[cells.block])])
        shrinkage = by_cell(centred), by_cell(np.sqrt(np.abs(variance)))
    donors = None
    if (observed := dictionary.observed) is not None:
        donors = Donors(observed.fits, observed.count, by_cell(cells.count[cells.block]))
    return RidgeForecast(
        model,
        fixed_effects,
        dictionary.basis,
        by_cell(np.column_stack([slopes, intercepts])),
        inverses,
        by_cell(1 + np.einsum("baa->b", hat)[cells.block]),
        optimism,
        by_cell(1 + np.sum(hat * hat.mT, axis=(1, 2))[cells.block]),
        shrinkage,
        donors=donors,
    )


def _solve_all(
    dictionary: Dictionary, factor: Forecast, of_paper: float, mixes: list[tuple[Ridge, Host]]
) -> tuple[Host, Host]:
    """The fields of the blend's `Slopes` in every block, a few cohorts at a time."""
    design = dictionary.solution.design
    mixes = [(ridge, weights) for ridge, weights in mixes if weights.sum() > _NEGLIGIBLE]
    total = of_paper + sum(weights.sum() for _, weights in mixes)
    count = min(1 + int(design.blocks.sum()) // _BLOCKS, design.k - 1)
    batches, found = np.array_split(np.arange(1, design.k), count), {}

    def solve(_: int, batch: int) -> None:
        paper = papers_regression(cells := cells_of(dictionary, batches[batch]), factor)
        slopes, inverse = of_paper * paper.slopes, of_paper * paper.inverse
        for ridge, weights in mixes:
            part = ridge.solve(cells, weights)
            slopes, inverse = slopes + part.slopes, inverse + part.inverse
        found[batch] = slopes / total, inverse / total

    with open_lanes(dictionary.solution.slabs.lanes) as lanes:
        run_in_lanes(solve, range(count), lanes)
    slopes, inverse = (np.concatenate([found[b][j] for b in range(count)], axis=1) for j in (0, 1))
    return slopes, inverse


def blend_forecast(dictionary: Dictionary, fixed_effects: bool) -> RidgeForecast:
    """Score the candidates on a few cohorts, then average their coefficients for all."""
    design = dictionary.solution.design
    factor = factor_forecast(dictionary.solution, (dictionary.filled, dictionary.observed))
    families = ridges(dictionary, fixed_effects)
    scored = cells_of(dictionary, np.array(dictionary.solution.plan.scored_cohorts))
    solved = [papers_regression(scored, factor), *(ridge.solve(scored) for ridge in families)]
    candidates = Slopes(
        *(np.concatenate([getattr(x, name) for x in solved]) for name in vars(solved[0]))
    )
    mix = weigh(scored, candidates)
    (of_paper,), *of_ridges = np.split(mix.weights, np.cumsum([len(x.slopes) for x in solved[:-1]]))

    cells = cells_of(dictionary, np.arange(1, design.k))
    if len(cells.block) == len(scored.block):
        slopes, inverse = (np.tensordot(mix.weights, x, 1)[None] for x in vars(candidates).values())
    else:
        slopes, inverse = _solve_all(
            dictionary, factor, of_paper, list(zip(families, of_ridges, strict=True))
        )
    found = Slopes(slopes, inverse)
    corrected = unattenuated(cells, found)
    lost = (corrected.slopes - slopes)[0]
    # Without fixed effects, units are taken to adopt on their outcomes, noise and all.
    share = clear_share(cells, lost) if fixed_effects else 0.0
    found = Slopes(slopes + share * lost, inverse + share * (corrected.inverse - inverse))
    optimism = float(mix.optimism * (1 + of_paper * (factor.optimism - 1)))
    return _assemble(cells, found, fixed_effects, optimism, (1 - share) * lost)


def difference_in_differences(dictionary: Dictionary, rate: float) -> RidgeForecast:
    """From the mean pre-period at rate 1, and from the last at rate 0."""
    cells = cells_of(dictionary, np.arange(1, dictionary.solution.design.k))
    slopes = level_of(dictionary, rate)[cells.cohort[cells.block]]
    return _assemble(cells, Slopes(slopes[None], np.zeros((1, *cells.gram.shape))), True, 1.0, None)
