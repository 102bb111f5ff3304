"""Each correction to a variance, on a panel where it matters.

The fit must match the reference, and must clearly miss the reference with that correction taken
out. So none can be lost unnoticed, and no test here can pass because its panel does not need it.
"""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.pinned import draw, gaps
from tests.support.reference import (
    biases,
    blend,
    controls,
    dof,
    forecasts,
    intervals,
    noise_ratio,
    own,
    tails,
)
from tests.support.reference import sizes as by_size
from tests.support.reference.corners import corner

CLEARLY = 0.01  # standard errors

PLACEBO, ROBUST = {"se": "placebo"}, {"se": "heteroskedastic"}
FIXED, HOLES, WEIGHTS = {"fixed_effects": True}, {"holes": True}, {"weights": "unit"}
TREND, SLOPES = WEIGHTS | {"trend": True}, {"covariates": True}
SHORT_RANK = PLACEBO | {"rank": 1, "offset": 0.5}
LONG = PLACEBO | {"cohorts": ((300, 12), (40, 2)), "weights": "few periods"}
LONG_STAGGERED = LONG | {"cohorts": ((300, 12), (102, 2), (41, 1))}
SKEWED = PLACEBO | FIXED | {"skewed": True, "seed": 3}
NOISY = PLACEBO | {"noisier": 4.0}
BLEND = FIXED | {"method": "blend"}


def constant(value):
    return lambda *args, **keywords: value


def raw_errors(panel, date, t, horizon=None):
    return forecasts.forecast(panel, date, t).errors


def no_trend_leverage(panel, date, t):
    return forecasts.plain_forecast(panel, date, t).leverage


def no_trend_error(*args, trend=by_size.trend):
    return replace(trend(*args), wu=0.0)


def uncorrelated(*args, correlation=own.serial_correlation):
    return np.eye(len(correlation(*args)))


def no_bias(panel, date, t):
    return np.zeros(panel.N)


def equal_ratios(noise, date):
    return np.ones(noise.panel.N)


def raw_controls(noise, date, ratio=noise_ratio.Noise.ratio):
    return np.where(noise.panel.adoption > date, 1.0, ratio(noise, date))


def ratios_without_sizes(panel, sizes=None, measure=noise_ratio.measure):
    return measure(panel)


def corners_path(panel, date):
    return corner(panel, date).origin


def separate_sources(*terms, satterthwaite=dof.satterthwaite):
    return satterthwaite(*(replace(term, source=j) for j, term in enumerate(terms)))


def as_several(W):
    return False


def no_slopes(panel, Ws):
    return np.zeros((len(Ws), len(Ws)))


def filled_scores(panel, date):
    return corner(panel, date).scores


def as_if_complete(panel, i, coordinates):
    return coordinates @ coordinates


def equal_precision(panel, date, precision=forecasts.control_precision):
    return 1.0 * (precision(panel, date) > 0)


# name: the panel, the results that it must move, and how to take it out of the reference
CORRECTIONS = {
    "leverage": (ROBUST, ["cells", None], forecasts, "hc2_errors", raw_errors),
    "leave_one_out": (
        PLACEBO | FIXED,
        ["cells", None, "pretrend"],
        forecasts,
        "hc3_errors",
        forecasts.hc2_errors,
    ),
    "period_leverage": (
        ROBUST,
        ["cells", "unit"],
        own,
        "period_leverage",
        lambda panel, i: np.zeros(panel.adoption[i]),
    ),
    "unit_leverage": (ROBUST, ["cells", "unit"], own, "mean_unit_leverage", constant(0.0)),
    "second_order": ({"second_order": True}, ["cells"], own, "second_order", constant(0)),
    "pre_period_noise": ({}, [None, "event"], controls, "pre_period_noise", constant(0.0)),
    "common_error": (
        SHORT_RANK,
        [None, "period", "pretrend"],
        biases,
        "common_error",
        no_bias,
    ),
    "attenuation": (
        FIXED | {"noisier": 6.0},
        [None, "period"],
        biases,
        "attenuation",
        no_bias,
    ),
    "attenuation_in_placebos": (
        NOISY,
        [None, "pretrend"],
        biases,
        "attenuation",
        no_bias,
    ),
    "bias_within_units": (
        NOISY,
        ["cohort"],
        biases,
        "within_units",
        constant(0.0),
    ),
    "noise_shared_with_target": (
        {"noisier": 6.0},
        [None],
        biases,
        "shared_with_target",
        constant(0.0),
    ),
    "slope_uncertainty": (
        PLACEBO | SLOPES,
        ["cells", None, "unit"],
        biases,
        "slope_covariance",
        no_slopes,
    ),
    "noise_ratio": (PLACEBO, ["cells", None, "pretrend"], noise_ratio.Noise, "ratio", equal_ratios),
    "standardized_errors": (PLACEBO, ["cells", "period"], noise_ratio.Noise, "ratio", raw_controls),
    "left_out_rss": (PLACEBO, ["cells", "unit"], noise_ratio, "corner_leverage", constant(0.0)),
    "controls_path": (PLACEBO | FIXED, ["cells"], noise_ratio, "controls_path", corners_path),
    "fitted_prior": (PLACEBO, ["cells", None], noise_ratio, "deviance", constant(0.0)),
    "persistent_errors": (PLACEBO, ["cells"], noise_ratio, "persistence_discount", constant(1)),
    "treated_level": (NOISY, ["cells", None], noise_ratio, "treated_level", constant(1.0)),
    "reliability": (PLACEBO, ["cells", "unit"], noise_ratio, "shared_noise", constant(0.0)),
    "efficiency": (
        NOISY | {"cohorts": ((16, 7), (11, 3))},
        ["cells", "unit"],
        dof,
        "efficiency",
        constant(1.0),
    ),
    "noise_by_size": (
        PLACEBO | WEIGHTS,
        [None, "unit", "pretrend"],
        noise_ratio,
        "measure",
        ratios_without_sizes,
    ),
    "serial_correlation": (
        PLACEBO,
        [None, "unit", "pretrend"],
        own,
        "serial_correlation",
        uncorrelated,
    ),
    "bins_of_periods": (LONG_STAGGERED, ["unit"], own, "period_bin", lambda panel, t: t),
    "own_tail_dof": (SKEWED, ["period"], intervals, "own_tail_dof", constant(np.inf)),
    "control_tail_dof": (SKEWED, ["period"], intervals, "control_tail_dof", constant(np.inf)),
    "shared_source": (PLACEBO, [None, "pretrend"], dof, "satterthwaite", separate_sources),
    "one_unit": (
        PLACEBO | {"cohorts": ((16, 20), (11, 1))},
        ["period", "pretrend"],
        intervals,
        "is_alone",
        as_several,
    ),
    "measured_tails": (SKEWED, ["cells"], tails, "measure", constant(None)),
    "tails_only_if_clear": (PLACEBO, ["cells"], tails, "CLEAR", 0.0),
    "tails_left_out": (SKEWED, ["cells"], tails, "left_out", lambda z, count: z),
    "tails_of_persistent_errors": (
        SKEWED | {"seed": 0},
        ["cells"],
        tails,
        "design_effect",
        constant(1.0),
    ),
    "blend_optimism": (BLEND, ["cells", None], blend, "optimism", constant(1.0)),
    "blend_smoothing": (BLEND, ["cells", "unit"], forecasts, "smoothing", constant(1.0)),
    "blend_shrinkage": (BLEND | {"shift": 4.0}, [None], biases, "shrinkage", no_bias),
    "blend_shrinkage_by_chance": (
        {"method": "blend", "shift": 4.0},
        [None],
        biases,
        "chance_variance",
        constant(0.0),
    ),
    "blend_attenuation": (BLEND | {"shift": 4.0}, ["cells"], blend, "restored", constant(0.0)),
    "blend_further_vectors": (
        BLEND | {"rank": 0},
        ["cells"],
        blend,
        "further_vectors",
        constant([]),
    ),
    "blend_few_controls": (
        BLEND | {"cohorts": ((16, 7), (12, 3))},
        ["cells"],
        blend,
        "most_regressors",
        constant(np.inf),
    ),
    "tail_dof": (PLACEBO | FIXED, ["period", "event"], dof, "of_tails", constant(np.inf)),
    "tail_dof_of_a_trend": (TREND, [None], dof, "of_tails", constant(np.inf)),
    "satterthwaite": (ROBUST, ["cells", None], dof, "satterthwaite", constant(np.inf)),
    "kurtosis": (ROBUST, ["cells", None], dof, "kurtosis", constant(1)),
    "weight_bias": (PLACEBO | WEIGHTS, [None, "event"], biases, "weight_bias", constant(0.0)),
    "trend_error": (PLACEBO | TREND, ["cells", None], by_size, "trend", no_trend_error),
    "trend_leverage": (PLACEBO | TREND, ["cells", None], forecasts, "leverage", no_trend_leverage),
    "own_holes": (HOLES, ["cells", "unit"], own, "squared_wv", as_if_complete),
    "own_holes_prior": (ROBUST | HOLES, ["cells"], own, "prior_variance", constant(0.0)),
    "own_holes_in_placebos": (PLACEBO | HOLES, ["cells", "unit"], own, "hole_factor", constant(1)),
    "controls_precision": (
        PLACEBO | HOLES,
        ["cells"],
        forecasts,
        "control_precision",
        equal_precision,
    ),
    "controls_observed_scores": (
        PLACEBO | HOLES,
        ["cells", "event"],
        forecasts,
        "observed_scores",
        filled_scores,
    ),
}


def misses(case, what):
    return max(gaps(case.actual(what), case.expected(what)).values())


@pytest.mark.parametrize("name", CORRECTIONS)
def test_correction(name, monkeypatch):
    options, results, module, function, without = CORRECTIONS[name]
    case = draw(**options)
    for what in results:
        case.assert_matches(what)
    monkeypatch.setattr(module, function, without)
    case = draw(**options)  # the reference remembers its results for a panel
    moved = {what: misses(case, what) for what in results}
    assert min(moved.values()) > CLEARLY, moved


@pytest.mark.parametrize("what", ["cells", None, "event", "unit", "pretrend"])
@pytest.mark.parametrize(("fixed_effects", "seed"), [(False, 13), (True, 1)])
def test_rank_optimism(fixed_effects, seed, what):
    case = draw(**PLACEBO, rank="auto", fixed_effects=fixed_effects, seed=seed)
    assert case.fit.diagnostics.rank_optimism > 1.03
    case.assert_matches(what)
