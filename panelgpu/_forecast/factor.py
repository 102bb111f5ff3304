"""The paper's forecast: least squares on the controls' factor scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.backend import Host
from .._model.blocks import Model
from .._model.elimination import invert_leading, pivots
from .._model.moments import regressors_of, to_scores
from .._model.pipeline import Solution
from .forecast import Donors, Forecast
from .observed import Observed, measure_sums
from .products import Products

_COLLINEAR = 1e-10  # a regressor with less than this share left after the others is absent


@dataclass(frozen=True, eq=False)
class FactorForecast(Forecast):
    """Algorithm 1, whose bread is ``(U1'U1)^-1``."""

    mean_scores: Host  # k x k x p: of each cohort's scores over each corner's units

    def shrinkage(self, centred: bool) -> tuple[Host, Host]:
        on_scores = self.attenuation
        if centred or self.has_intercept:
            on_scores = centre(on_scores, self.mean_scores[:, self.model.corner_of])
        shift = to_scores(self.model.basis, self.model.origin)
        return on_scores @ shift, np.zeros(self.leverage.shape)

    @cached_property
    def attenuation(self) -> Host:
        """k x T x p: what noise in the scores takes off the slopes on them.

        This is the errors-in-variables bias ``N1 sigma^2 (U1'U1)^-1 (beta - V_left' V1 V_t)``.
        The last part is the noise that the scores share with the denoised target. It is far below
        a cell's standard error, but does not average out over treated units.
        """
        model, corner = self.model, self.model.corner_of
        factors, (k, size, n_periods) = slice(int(model.fixed_effects), -1), model.basis.shape
        flat = model.basis.reshape(k * size, n_periods)
        overlap = (flat @ flat.T).reshape(k, size, k, size).transpose(0, 2, 1, 3)[:, :, factors]
        target = model.basis[corner, :, np.arange(n_periods)]
        # Feature by feature, or the product would be one more k x T x p x p table.
        shared = sum(overlap[..., j][:, corner] * target[:, j, None] for j in range(size))
        beta = self.slopes[:, :, factors] - shared
        del overlap, shared
        noise = np.outer(model.corner_noise / model.observed_share, np.cumsum(model.sizes)[corner])
        lost = np.zeros_like(self.slopes)
        lost[:, :, factors] = np.vecdot(
            model.inverses[:, corner, factors, factors], beta[:, :, None]
        )
        return lost * noise[:, :, None]


def centre(coefficients: Host, mean_scores: Host) -> Host:
    """The same slopes, with the constant at which the mean control gets 0."""
    centred = coefficients.copy()
    centred[..., -1] -= np.vecdot(coefficients, mean_scores)
    return centred


def _least_squares_step(model: Model, products: Products) -> tuple[Host, Host, Host]:
    """What least squares on these sums adds to the model's k x T x p coefficients.

    Also the k x T x p x p bread, and how many regressors the sums show.
    """
    size, sums = model.basis.shape[1], products.features[:, products.block_of]
    pick = to_scores(model.basis, model.origin)[:, None, regressors_of(size, model.fixed_effects)]
    gram = pick @ sums @ pick.mT
    scale = np.sqrt(np.maximum(np.einsum("ktaa->kta", gram), 1e-150))
    scale = scale[..., :, None] * scale[..., None, :]
    wanted = np.arange(size - 1) < (model.ranks + model.fixed_effects * model.treated)[:, :, None]
    kept = wanted & (pivots(gram / scale, _COLLINEAR) > 0)
    bread = pick.mT @ (invert_leading(gram / scale, kept) / scale) @ pick
    with_errors = products.outcomes - np.vecdot(sums, model.coefficients[:, :, None])
    return np.vecdot(bread, with_errors[:, :, None]), bread, kept.sum(axis=2)


def _with_holes(forecast: FactorForecast, filled: Products, observed: Observed) -> FactorForecast:
    """Least squares on the observed controls, plus what denoising changes in the filled panel's.

    So the forecast tends to the paper's as the holes become few.
    """
    model, size = forecast.model, forecast.basis.shape[1]
    products = observed.products.leading(size)
    step, bread, shown = _least_squares_step(model, products)
    # A cohort that was seen in fewer periods than there are regressors needs no more than those.
    periods = np.count_nonzero(observed.fits.period_weights, axis=1)[:, None]
    leverage = np.minimum(forecast.leverage, periods)
    regular = (shown >= leverage) & (observed.count > leverage)
    denoising, sums = (
        -_least_squares_step(model, filled.leading(size))[0],
        products.features[:, :, -1],
    )
    if model.fixed_effects:
        denoising = centre(denoising, sums / np.maximum(sums[:, :, -1:], 1e-300))
    slopes = forecast.slopes + (step + denoising) * regular[:, :, None]
    fits = replace(observed.fits, others=observed.fits.others[:, :0])
    donors = Donors(fits, observed.count * regular, sums[:, :, -1])
    return replace(forecast, slopes=slopes, inverses=bread, leverage=leverage, donors=donors)


def factor_forecast(
    solution: Solution, sums: tuple[Products, Observed | None] | None = None
) -> FactorForecast:
    """With holes, any ``sums`` on features that start with the model's save a pass."""
    model, design = solution.model, solution.design
    forecast = FactorForecast(
        model,
        model.fixed_effects,
        model.basis,
        model.coefficients,
        model.inverses,
        model.ranks + model.fixed_effects,
        1.0 if solution.choice is None else solution.choice.optimism,
        solution.blocks.moments.own[:, :, -1] / design.heights[:, None],
    )
    if not model.has_holes:
        return forecast
    filled, observed = sums or measure_sums(solution, model.basis, solution.blocks.corners.grams)
    assert observed is not None
    return _with_holes(forecast, filled, observed)
