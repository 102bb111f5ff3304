"""Each unit's noise ratio, and the standardized errors that it gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._forecast.controls import Errors
from .._forecast.forecast import Forecast
from .._forecast.sizes import Sizes
from .._model.rank import LEAST_SPARE

_SHARED_NOISE = 3.0  # see `NoiseRatio.reliability`


@dataclass(frozen=True, eq=False)
class NoiseRatio:
    """The s_i of `_variance.noise`, at a given prior.

    A unit's RSS is divided by ``(1 - h_i)^2``, as a large unit pulls the factors towards its own
    noise.
    """

    forecast: Forecast
    unit: Host  # k: each corner's noise variance
    sizes: Sizes | None
    prior_dof: float = 1.0
    power: float = 0.0
    level: float = 1.0  # of the treated as a whole, next to the never treated

    @property
    def is_equal(self) -> bool:
        """Whether every s is 1, so that no residual need be computed."""
        return self.prior_dof == np.inf

    @cached_property
    def _corners(self) -> dict[str, Host]:
        """What is known of each corner, shaped to meet b x n and b x q x n arrays."""
        model = self.forecast.model
        basis, fixed = model.basis[:, :-1], int(model.fixed_effects)
        heights = np.cumsum(model.sizes)
        columns, inverse_squares = model.corner_ranks + fixed, np.zeros(basis.shape[:2])
        inverse_squares[:, fixed:] = np.where(model.values > 0, model.values, np.inf) ** -2.0
        # The mean path is the controls' alone, as a loud treated unit is not in their forecasts.
        controls = np.maximum(np.arange(model.k) - 1, 0)
        origin = model.origin[controls] * ~model.treated
        gap = model.origin * ~model.treated - origin
        gap -= (np.vecdot(basis, gap[:, None])[:, None] @ basis)[:, 0]
        numbers = {
            "origin squared": np.vecdot(origin, origin),
            "mean's leverage": fixed / heights[controls],
            "periods": model.n_pre,
            "means": np.full(model.k, fixed),
            "beyond rank": model.n_pre - model.corner_ranks,
            "scale": np.maximum(1 - columns / heights, LEAST_SPARE) / self.unit,
            "floor": _SHARED_NOISE * self.unit[controls] / self.unit / np.sqrt(heights[controls]),
        }
        return {name: x[:, None] for name, x in numbers.items()} | {
            "inside": 1.0 * ~model.treated,
            "origin": origin,
            "gap": basis * gap[:, None],
            "centre": np.vecdot(basis, origin[:, None])[:, :, None],
            "corner's centre": np.vecdot(basis, model.origin[:, None])[:, :, None],
            "inverse squares": inverse_squares[:, None],
        }

    def residuals(
        self, slab: Slab, cohorts: slice, features: Array, batch: slice | None = None
    ) -> tuple[Array, Array]:
        """b x n each: RSS and its degrees of freedom in these cohorts' corners.

        The products that read the whole slab are made once for a ``batch`` of cohorts.
        """
        batch = batch or cohorts

        def corner(name: str, which: slice = cohorts) -> Array:
            return slab.shared(self._corners[name])[which, ...]

        def distances() -> Array:
            inside, origin = (corner(x, batch)[:, : slab.n_pre] for x in ("inside", "origin"))
            squares = inside @ slab.once("squares", lambda: slab.pre * slab.pre).T
            return squares - (origin @ slab.pre.T) * 2 + corner("origin squared", batch)

        xp, centre = slab.xp, corner("centre")
        fits = self.forecast.fits
        if fits is not None and not fits.uses_all_periods:  # a unit's noise shows in all of them
            features = fits.own.regress(slab, cohorts)[0]
        features = features[:, : centre.shape[1], :]
        if fits is None or slab.is_complete or slab.observed is None:
            rss = slab.once(f"distances {batch}", distances)
            rss = rss[cohorts.start - batch.start : cohorts.stop - batch.start, :]
            rss, cells = rss - slab.backend.sum_squares(features - centre, -2), corner("periods")
        else:
            rss, cells = fits.own.residual_squares(
                slab, cohorts, corner("origin"), features - centre
            )
            # The scores were fitted about the corner's mean path. Over the observed cells alone,
            # its gap to the controls' is not orthogonal to the basis.
            gap = corner("gap")[:, :, : slab.n_pre] @ slab.observed.T
            rss -= xp.sum((features - centre) * gap, axis=1)
        scores = features - corner("corner's centre")
        left = 1 - (corner("inverse squares") @ (scores * scores))[:, 0, :]
        if cohorts.start > slab.cohort:
            left -= corner("mean's leverage")
        left = xp.maximum(left, slab.put([LEAST_SPARE]))
        rss = xp.abs(rss) * corner("scale") / (left * left)
        # A score costs only the share of the periods that is observed. The prior gives the rest.
        dof = cells * corner("beyond rank") / corner("periods") - corner("means")
        dof = xp.maximum(slab.zeros(*rss.shape) + dof, slab.zeros(1))
        return rss * slab.real(dof > 0), dof

    def prior(self, slab: Slab, power: float) -> Array | float:
        return 1.0 if self.sizes is None else slab.xp.exp(power * self.sizes.terms(slab)[0, :])

    def of_controls(
        self, slab: Slab, cohorts: slice, features: Array, batch: slice | None = None
    ) -> Array:
        """b x n: from the pre-periods of these cohorts, given the units' features for them."""
        rss, dof = self.residuals(slab, cohorts, features, batch)
        prior = self.prior(slab, self.power) * (self.level if slab.cohort else 1.0)
        return (rss + self.prior_dof * prior) / (dof + self.prior_dof)

    def of_treated(self, slab: Slab) -> Array:
        """n: for the slab's own cohort."""
        if self.is_equal:
            return slab.zeros(slab.size) + 1.0
        features = self.forecast.features(slab)[None, ...]
        return slab.once("noise", lambda: self.of_controls(slab, slab.cohorts, features)[0, :])

    def reliability(self, slab: Slab, cohorts: slice, ratio: Array) -> Array:
        """The controls' weights ``rho_j = s_j / (s_j + 3 mean s / sqrt(n))``, from b x n ratios s.

        The quietest controls err mostly through the noise of the loudest, which their forecasts
        share. They would count as many independent errors, and are one.
        """
        return ratio / (ratio + slab.shared(self._corners["floor"])[cohorts, :])

    def standardize(self, slab: Slab, errors: Errors) -> tuple[Array, Array | None]:
        """The HC2 errors times ``sqrt(rho_j / s_j)``, and the b x 1 x n rho; None if all are 1."""
        if self.is_equal:
            return errors.hc2, None
        ratio = self.of_controls(slab, errors.tile.cohorts, errors.features, errors.tile.batch)
        rho = self.reliability(slab, errors.tile.cohorts, ratio)
        return errors.hc2 * slab.xp.sqrt(rho / ratio)[:, None, :], rho[:, None, :]
