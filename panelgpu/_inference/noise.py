"""How noisy a unit is next to others, judged from its pre-periods and from its size."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Shapes, Slabs, Totals
from .._data.strata import Sample
from .._forecast.controls import Errors
from .._forecast.fitted import Fitted
from .._forecast.forecast import Forecast
from .._forecast.sizes import Sizes
from .._model.rank import LEAST_SPARE, representatives
from .loudness import add_sides, gap_from_grams, noise_level
from .tallies import Tally, sweep

_PRIOR_SHARES = np.logspace(-4, 2, 13)  # the prior's worth, over that of a unit's own residuals
_POWERS = np.linspace(-4, 4, 33)  # of size in the variance; noise in proportion to size has 2
_SHARED_NOISE = 3.0  # see `NoiseRatio.reliability`
_MANY_CONTROLS, _EQUAL_SHARE = 4096, 30  # with these, a unit's own residuals are not worth reading
_SAME_LEVEL = 0.005
_MOST_CELLS = 3  # that a control's errors count as, for they persist
_ROUNDING = 1e3  # times the float's precision: the share of the data that residuals may be off by


def typical_cells(design: Design) -> Host:
    """k x T: one cohort for each period, in turn, so that no control's outcome counts twice."""
    cohorts, _ = representatives(design)
    treated = design.treated[cohorts]
    turn = np.arange(design.shape[1]) % np.maximum(treated.sum(axis=0), 1)
    cells = np.zeros_like(design.treated)
    cells[cohorts] = treated & (np.cumsum(treated, axis=0) == turn + 1)
    return cells


@dataclass(frozen=True, eq=False)
class NoiseRatio:
    """A unit's expected squared forecast error, up to a factor common to the cohort and period::

        s_i = (RSS_i + prior_dof * level * size_i^power) / (dof_i + prior_dof)

    RSS_i is what the factors leave of its pre-periods, over the corner's noise variance. It is
    divided by ``(1 - h_i)^2``, as a large unit pulls the factors towards its own noise. This is the
    posterior mean under an inverse-gamma prior.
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
        basis, fixed, heights = (
            model.basis[:, :-1],
            int(model.fixed_effects),
            np.cumsum(model.sizes),
        )
        columns, inverse_squares = model.corner_ranks + fixed, np.zeros(basis.shape[:2])
        inverse_squares[:, fixed:] = np.where(model.values > 0, model.values, np.inf) ** -2.0
        # The mean path is the controls' alone, as a loud treated unit is not in their forecasts.
        controls = np.maximum(np.arange(model.k) - 1, 0)
        origin = model.origin[controls] * ~model.treated
        numbers = {
            "origin squared": np.vecdot(origin, origin),
            "mean's leverage": fixed / heights[controls],
            "columns": columns,
            "scale": np.maximum(1 - columns / heights, LEAST_SPARE) / self.unit,
            "floor": _SHARED_NOISE * self.unit[controls] / self.unit / np.sqrt(heights[controls]),
        }
        return {name: x[:, None] for name, x in numbers.items()} | {
            "inside": 1.0 * ~model.treated,
            "origin": origin,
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
            return squares - 2 * (origin @ slab.pre.T) + corner("origin squared", batch)

        xp, centre, inside = slab.xp, corner("centre"), corner("inside")[:, : slab.n_pre]
        features, rss = (
            features[:, : centre.shape[1], :],
            slab.once(f"distances {batch}", distances),
        )
        rss = rss[cohorts.start - batch.start : cohorts.stop - batch.start, :]
        rss = rss - slab.backend.sum_squares(features - centre, -2)
        spare = (
            1 - (corner("inverse squares") @ (features - corner("corner's centre")) ** 2)[:, 0, :]
        )
        if cohorts.start > slab.cohort:
            spare -= corner("mean's leverage")
        rss = xp.abs(rss) * corner("scale") / xp.maximum(spare, slab.zeros() + LEAST_SPARE) ** 2
        if slab.observed is None:
            seen = xp.sum(inside, axis=1, keepdims=True)
        else:
            seen = inside @ slab.observed.T
        dof = xp.broadcast_to(xp.maximum(seen - corner("columns"), slab.zeros()), rss.shape)
        return rss * slab.real(dof > 0), dof

    def prior(self, slab: Slab, power: float) -> Array | float:
        return 1.0 if self.sizes is None else slab.xp.exp(power * self.sizes.terms(slab)[0, :])

    def _ratio(
        self, slab: Slab, cohorts: slice, features: Array, batch: slice | None = None
    ) -> Array:
        rss, dof = self.residuals(slab, cohorts, features, batch)
        prior = self.prior(slab, self.power) * (self.level if slab.cohort else 1.0)
        return (rss + self.prior_dof * prior) / (dof + self.prior_dof)

    def of_treated(self, slab: Slab) -> Array:
        """n: for the slab's own cohort."""
        if self.is_equal:
            return slab.zeros(slab.size) + 1.0
        own, features = slab.cohorts, self.forecast.features
        return slab.once("noise", lambda: self._ratio(slab, own, features(slab)[None, ...])[0, :])

    def _standardized(self, slab: Slab, errors: Errors) -> tuple[Array, Array]:
        if errors.standardized is None:
            cohorts = errors.window.cohorts
            ratio = self._ratio(slab, cohorts, errors.features, errors.window.batch)[:, None, :]
            raised = ratio + slab.shared(self._corners["floor"])[cohorts, :][:, :, None]
            errors.standardized = errors.hc2 * raised**-0.5, slab.xp.sqrt(ratio / raised)
        return errors.standardized

    def standardize(self, slab: Slab, errors: Errors) -> Array:
        """The HC2 errors over ``sqrt(s_j)``, times the root of their `reliability`."""
        return errors.hc2 if self.is_equal else self._standardized(slab, errors)[0]

    def reliability(self, slab: Slab, errors: Errors) -> Array:
        """b x 1 x n roots of the controls' weights, ``s_j / (s_j + 3 mean s / sqrt(n))``.

        The quietest controls err mostly through the noise of the loudest, which their forecasts
        share. They would count as many independent errors, and are one.
        """
        if self.is_equal:
            return slab.zeros(errors.hc2.shape[0], 1, slab.size) + 1.0
        return self._standardized(slab, errors)[1]

    def summed_weights(self, slab: Slab, errors: Errors) -> Array:
        """Sums of those weights and of their squares, b x 2 x m, over each cohort's controls.

        With holes they are b x 2 x W, over each period's, and times the controls' precision.
        """
        if (root := errors.window.root_precision) is None and self.is_equal:
            return slab.put(np.tile(slab.sizes, (1, 2, 1)))
        weights = self.reliability(slab, errors) ** 2
        weights = slab.xp.concat([weights, weights * weights], axis=1)
        return slab.by_cohort(weights) if root is None else weights @ (root * root).mT


@dataclass(frozen=True, eq=False)
class _Likelihood(Tally):
    """For each pair of prior and power, sums of ``log s_j`` and of ``d_jt^2 / s_j``."""

    noise: NoiseRatio
    prior_dofs: Host
    powers: Host
    cohorts: Host  # whose errors are counted

    @property
    def shapes(self) -> Shapes:
        k, n_periods = self.noise.forecast.model.treated.shape
        grid = (len(self.powers), len(self.prior_dofs))
        return {"logs": grid, "squares": (grid[0], n_periods, grid[1]), "sides": (k, k, 4)}

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        xp, window, prior_dofs = slab.xp, errors.window, slab.shared(self.prior_dofs)[:, None]
        rss, dof = self.noise.residuals(slab, window.cohorts, errors.features, window.batch)
        counts = (1.0 * window.valid) @ window.untreated
        counted = slab.by_unit(counts > 0)
        add_sides(slab, window.cohorts, rss * counted, dof * counted, totals)
        squares, root = errors.hc2 * errors.hc2, window.root_precision
        cells = slab.by_unit(counts) if root is None else xp.sum(root**2, axis=1)
        for j, power in enumerate(self.powers.tolist()):
            prior = self.noise.prior(slab, power)
            inverse = (dof[:, None, :] + prior_dofs) / (rss[:, None, :] + prior_dofs * prior)
            totals["logs"][j, :] -= slab.wide(
                xp.sum(xp.log(inverse) * cells[:, None, :], axis=(0, 2))
            )
            totals["squares"][j, window.periods, :] += slab.wide(
                xp.sum(squares @ inverse.mT, axis=0)
            )

    def close(self, slab: Slab, totals: Totals) -> None:
        for member in slab.members:
            if member.cohort in self.cohorts:
                own, features = member.cohorts, self.noise.forecast.features(member)[None, ...]
                add_sides(member, own, *self.noise.residuals(member, own, features), totals)


def measure_noise(fitted: Fitted, slabs: Slabs, sizes: Sizes | None) -> NoiseRatio:
    """A pilot can tell that all units are alike, but is too small to say how they differ."""
    pilot, source = (fitted.stand_in(slabs, pilot=x) for x in (True, False))
    if pilot is not source and (noise := _fit_prior(fitted, pilot, sizes)).is_equal:
        return noise
    return _fit_prior(fitted, source, sizes)


def _fit_prior(fitted: Fitted, source: Slabs | Sample, sizes: Sizes | None) -> NoiseRatio:
    """Fit the prior's worth and the power to the controls' forecast errors.

    Each pair gets the Gaussian likelihood of ``d_jt ~ N(0, m_t s_j)``, at the best m_t. The result
    is the mean over the pairs, weighted by it, which does not jump as the best one does.
    """
    model, design, corners = (
        fitted.solution.model,
        fitted.solution.design,
        fitted.solution.blocks.corners,
    )
    rounding = _ROUNDING * np.finfo(fitted.slabs.reading.dtype).eps * corners.energy
    unit = np.maximum(model.corner_noise, rounding / (design.heights * design.n_pre))
    noise = NoiseRatio(fitted.forecast, np.where(unit > 0, unit, 1.0), sizes)
    cells = typical_cells(design)
    cohorts = np.flatnonzero(cells.any(axis=1))
    own_dof = max(np.mean((design.n_pre - model.corner_ranks - model.fixed_effects)[cohorts]), 1)
    powers = np.zeros(1) if sizes is None else _POWERS
    grid = _Likelihood(noise, own_dof * _PRIOR_SHARES, powers, cohorts)
    totals = sweep(source, fitted.controls(cells), grid=grid)["grid"]

    counts = np.sum(fitted.regressions.precision * cells, axis=0)
    deviance = totals["logs"] + counts @ np.log(totals["squares"] + 1e-300)
    deviance *= min(1.0, _MOST_CELLS * counts.max() / max(counts.sum(), 1))
    weights = np.exp((deviance.min() - deviance) / 2)
    weights /= weights.sum()
    prior_dof = float(np.exp(weights.sum(axis=0) @ np.log(grid.prior_dofs)))
    gap = gap_from_grams(fitted.solution, cohorts) if isinstance(source, Sample) else None
    power, level = (
        float(weights.sum(axis=1) @ grid.powers),
        noise_level(totals["sides"], cohorts, gap),
    )
    is_equal = prior_dof > _EQUAL_SHARE * own_dof and sizes is None and abs(level - 1) < _SAME_LEVEL
    if is_equal and counts.max() > _MANY_CONTROLS:
        prior_dof = np.inf
    return replace(noise, prior_dof=prior_dof, power=power, level=level)
