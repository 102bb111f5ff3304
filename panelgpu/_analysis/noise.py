"""Fit the noise ratio's prior to the controls' forecast errors."""

from dataclasses import replace

import numpy as np

from .._data.backend import Host
from .._data.slabs import Slabs
from .._data.strata import Sample
from .._forecast.fitted import Fitted
from .._forecast.sizes import Sizes
from .._passes.controls import sum_noise
from .._passes.noise import NoiseRatio
from .._passes.paths import typical_cells
from .._variance.noise import POWERS, PRIOR_SHARES, gap_from_grams, prior_weights, treated_level

_EQUAL_SHARE = 30  # with a prior worth this many times its own residuals, those are not read
_SAME_LEVEL = 0.005  # a level this near 1, and a power this near 0, make no difference
_RULED_OUT = 1e-4  # the weight under which a pilot spares the larger sample a power of size
_ROUNDING = 1e3  # times the float's precision: the share of the data that residuals may be off by


def measure_noise(fitted: Fitted, slabs: Slabs, sizes: Sizes | None) -> NoiseRatio:
    """A pilot can tell that all units are alike, but is too small to say how they differ."""
    pilot, source = (fitted.sample_of(slabs, pilot=x) for x in (True, False))
    powers = np.zeros(1) if sizes is None else POWERS
    if pilot.spacing > source.spacing:
        noise, weights = _fit_prior(fitted, pilot, sizes, powers)
        if noise.is_equal:
            return noise
        powers = powers[np.convolve(weights > _RULED_OUT, [1, 1, 1])[1:-1] > 0]
    return _fit_prior(fitted, source, sizes, powers)[0]


def _fit_prior(
    fitted: Fitted, source: Slabs | Sample, sizes: Sizes | None, powers: Host
) -> tuple[NoiseRatio, Host]:
    """The ratio at the posterior mean of its prior, and the posterior weight of each power."""
    solution = fitted.solution
    model, design, corners = solution.model, solution.design, solution.blocks.corners
    rounding = _ROUNDING * np.finfo(fitted.slabs.reading.dtype).eps * corners.energy
    unit = np.maximum(model.corner_noise, rounding / (design.heights * design.n_pre))
    noise = NoiseRatio(fitted.forecast, np.where(unit > 0, unit, 1.0), sizes)
    cells, own_dof = typical_cells(design), design.n_pre - model.corner_ranks - model.fixed_effects
    cohorts = np.flatnonzero(cells.any(axis=1))
    typical_dof = max(float(np.mean(own_dof[cohorts])), 1)
    sums = sum_noise(fitted, source, noise, cells, typical_dof * PRIOR_SHARES, powers)

    weights = prior_weights(sums, np.sum(fitted.regressions.precision * cells, axis=0))
    share, gap = float(np.exp(weights.sum(axis=0) @ np.log(PRIOR_SHARES))), None
    if isinstance(source, Sample) and len(corners.grams) == model.k and not model.has_holes:
        gap = gap_from_grams(corners.grams, cohorts, model.basis[:, :-1], model.origin, own_dof)
    level, power = treated_level(sums.residuals, cohorts, gap), float(weights.sum(axis=1) @ powers)
    is_equal = share > _EQUAL_SHARE and max(abs(level - 1), abs(power)) < _SAME_LEVEL
    prior_dof = np.inf if is_equal and solution.plan.equal_noise else share * typical_dof
    return replace(noise, prior_dof=prior_dof, power=power, level=level), weights.sum(axis=1)
