"""Let units with some trait follow a path of their own: unit covariates, and the trend by weight.

Both regress the controls' errors on the trait, for each cohort and period.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._model.traits import UnitCovariates
from .controls import Controls
from .fitted import Fitted
from .forecast import Traits, Trend, with_terms
from .sizes import ROUNDING, SHARED_BY, Sizes, read_sizes

FITTED_SIZES = "sizes of the fit"
_COLLINEAR = 1e-9  # of standardized unit covariates, for each control


@dataclass(frozen=True, eq=False)
class _Products:
    """k x T sums over the controls of the m instruments Z, times other things."""

    errors: Host  # Z'd
    terms: Host  # m x m
    explained: Host  # m x P: Z'F bread, the regression of the instruments on the features
    features: Host  # m x P: Z'F

    @property
    def partialled(self) -> Host:
        """m x (P + m): times a control's instruments, old and new, what is new in the new."""
        identity = np.broadcast_to(np.eye(self.terms.shape[-1]), self.terms.shape)
        return np.concatenate([-self.explained, identity], axis=-1)


def _terms(traits: list[Traits], slab: Slab) -> Array:
    """1, the terms of the earlier trends, and those of the last, which is being measured."""
    return slab.xp.concat([slab.zeros(1, slab.size) + 1.0, *(each.terms(slab) for each in traits)])


def _add_sums(
    controls: Controls, traits: list[Traits], in_float32: bool, slab: Slab, totals: Totals
) -> None:
    """By period for a slab with holes. Of a whole one, products with the outcomes suffice."""
    is_whole = (fits := controls.forecast.fits) is None or fits.is_whole(slab)
    slab = slab.narrowed() if in_float32 and not is_whole else slab
    instruments, terms = traits[-1].instruments(slab), _terms(traits, slab)
    if is_whole:
        totals["values"][slab.cohort, :, : slab.n_pre] += slab.wide(instruments @ slab.pre)
        totals["terms"][slab.cohort, ...] += slab.wide(instruments @ terms.T)
        return
    for tile in controls.tiles(slab):
        assert tile.precision is not None
        weighted, own = tile.precision[:, None, :] * instruments, tile.features[:, :-1, :]
        totals["outcomes"][tile.cells] += tile.sums(weighted, slab.observed_values)
        both = with_terms(slab, own, [terms])
        for a in range(instruments.shape[0]):
            sums = tile.sums(both * weighted[:, a : a + 1, :])
            totals["products"][tile.cohorts, tile.periods, a, :] += sums


def _measure(fitted: Fitted, slabs: Slabs, traits: Traits, size: int, cohorts: range) -> _Products:
    """One pass, which is thin where there are no holes."""
    forecast, (k, n_periods, width) = fitted.forecast, fitted.forecast.coefficients.shape
    model, every = forecast.model, [*(trend.traits for trend in forecast.trends), traits]
    n_terms = 1 + width - forecast.basis.shape[1] + size
    shapes: dict[str, tuple[int, ...]] = {
        "values": (k, size, n_periods),
        "terms": (k, size, n_terms),
    }
    if forecast.fits is not None:
        shapes |= {"outcomes": (k, n_periods, size), "products": (k, n_periods, size, width + size)}
    visit = partial(_add_sums, fitted.controls(), every, fitted.solution.plan.float32_errors)
    totals = slabs.accumulate("Measuring trends", visit, shapes, cohorts)
    values, terms = (np.cumsum(totals[name], axis=0) for name in ("values", "terms"))
    features = np.einsum("cas,gps->gcap", values, forecast.basis[:, :-1], optimize=True)
    both = np.concatenate([features, np.broadcast_to(terms, (k, *terms.shape))], axis=3)
    outcomes = values[model.corner_of, :, np.arange(n_periods)] + totals.get("outcomes", 0.0)
    products = both[:, model.corner_of] + totals.get("products", 0.0)
    outcomes, products = (
        outcomes * model.treated[..., None],
        products * model.treated[..., None, None],
    )
    features, terms = np.split(products, [width], axis=3)
    errors = outcomes - np.vecdot(features, forecast.coefficients[:, :, None])
    return _Products(errors, terms, features @ fitted.regressions.bread, features)


def with_unit_covariates(fitted: Fitted, covariates: UnitCovariates) -> Fitted:
    """Add the covariates X to each regression, by the Frisch-Waugh-Lovell theorem.

    With M taking out the features, their slopes are ``(X'MX)^-1 X'd``. The joint model has taken
    out most of their paths already, but only this counts the error of those.
    """
    cohorts = range(fitted.solution.design.k - 1)
    sums = _measure(fitted, fitted.slabs, covariates, covariates.size, cohorts)
    values, vectors = np.linalg.eigh(sums.terms - sums.explained @ sums.features.mT)
    values[values < _COLLINEAR * np.maximum(fitted.regressions.count, 1)[:, :, None]] = np.inf
    inverse = vectors / values[:, :, None] @ vectors.mT
    slopes = np.vecdot(inverse, sums.errors[:, :, None])
    trend = Trend(covariates, slopes, sums.partialled, inverse @ sums.partialled)
    return fitted.with_trend(trend, fitted.slabs)


def _add_sizes(sizes: Sizes, slab: Slab, totals: Totals) -> None:
    xp, terms = slab.xp, sizes.terms(slab)
    seen = xp.sum(terms, axis=1, keepdims=True) if slab.observed is None else terms @ slab.observed
    totals["terms"][slab.cohort, :, : slab.n_pre] += slab.wide(seen)
    totals["weighted"][slab.cohort] += slab.wide(xp.any(slab.cut(sizes.name, 0, 1) > 0))
    if slab.cohort == 0:
        totals["on terms"] += slab.wide(sizes.instruments(slab) @ terms.T)
        totals["on outcomes"] += slab.wide(sizes.instruments(slab) @ slab.pre)


def _centring(sums: Host) -> Host:
    """(1, -mean of x), from sums of (x, 1). Times (x, 1) it gives x less its mean."""
    mean = sums[..., 0] / np.maximum(sums[..., 1], 1e-300)
    return np.stack([np.ones_like(mean), -mean], axis=-1)


def _slopes_before_adoption(model: Model, on_terms: Host, on_outcomes: Host) -> Host:
    """k x T: what each corner's factors leave of the outcomes' slope on g."""
    instrument, basis = _centring(on_terms[:, 1]), model.basis[:, :-1]
    slopes = ~model.treated * (instrument @ on_outcomes) / (instrument @ on_terms[:, 0])
    return slopes - np.vecdot(basis.mT, np.vecdot(basis, slopes[:, None])[:, None])


def _weight_trend(fitted: Fitted, slabs: Slabs, sizes: Sizes) -> Trend:
    """Regress the never treated's errors on g, their log size, with size as the instrument.

    The slope is ``cov(size, d) / cov(size, g)``. Least squares would follow the many light units;
    this makes the weighted mean error equal the plain one, whatever the trend's true shape.
    """
    model = fitted.solution.model
    k, n_periods = model.treated.shape
    sums = _measure(fitted, slabs, sizes, 2, range(1))
    instrument = _centring(sums.terms[:, :, :, 1])
    covariance = np.vecdot(instrument, sums.terms[:, :, :, 0])
    usable = (covariance > ROUNDING * sums.terms[:, :, 0, 0]) & (sums.terms[:, :, 1, 1] > SHARED_BY)
    instrument /= np.where(usable, covariance, np.inf)[:, :, None]

    shapes = {
        "terms": (k, 2, n_periods),
        "weighted": (k,),
        "on terms": (2, 2),
        "on outcomes": (2, n_periods),
    }
    totals = slabs.accumulate("Comparing weights", partial(_add_sizes, sizes), shapes)
    # A cohort that was given no weight at all has not told its sizes.
    centring = _centring(totals["terms"][totals["weighted"] > 0].sum(axis=0).T)
    # Residuals before adoption are centred on the whole corner: its last period's controls.
    centring = centring[np.maximum(np.arange(n_periods), model.n_pre[:, None] - 1)]
    contrast = np.concatenate([np.zeros_like(sums.features[:, :, 0]), centring], axis=2)
    slopes = np.vecdot(instrument, sums.errors)
    slopes += _slopes_before_adoption(model, totals["on terms"], totals["on outcomes"])
    influence = instrument[:, :, None] @ sums.partialled
    return Trend(sizes, slopes[:, :, None], contrast[:, :, None], influence)


def with_weight_trend(fitted: Fitted, weights: Array) -> Fitted | None:
    """The fit with a trend by these weights; None if the never treated cannot measure one."""
    slabs, sizes = read_sizes(fitted.slabs.with_weights(weights), FITTED_SIZES)
    if sizes is None:
        return None
    # A copy, as the caller may go on to change the weights.
    slabs = fitted.slabs.with_arrays(**{FITTED_SIZES: slabs.arrays[FITTED_SIZES].copy()})
    return fitted.with_trend(_weight_trend(fitted, slabs, sizes), slabs)


def without_weight_trend(fitted: Fitted) -> Fitted:
    has_trend = FITTED_SIZES in fitted.slabs.arrays and fitted.before_trend is not None
    return fitted.before_trend if has_trend else fitted  # type: ignore[return-value]
