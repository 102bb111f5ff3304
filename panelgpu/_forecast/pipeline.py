"""From slabs to a fitted forecast, by either method."""

from dataclasses import replace

from .._data.backend import Host
from .._data.design import Design
from .._data.slabs import Slabs
from .._errors import Labels
from .._model.pipeline import Solution, solve_panel
from .._model.traits import unit_covariates_of
from .._options import Options
from .blend import blend_forecast
from .dictionary import make_dictionary
from .factor import factor_forecast
from .fitted import Fitted
from .forecast import Forecast
from .trends import with_unit_covariates, with_weight_trend


def fit_forecast(slabs: Slabs, design: Design, options: Options, labels: Labels) -> Fitted:
    solution = solve_panel(slabs, design, options.of_model(), labels)
    return with_trends(solution, make_forecast(solution, bool(options.fixed_effects)))


def make_forecast(solution: Solution, fixed_effects: bool) -> Forecast:
    if solution.options.method == "blend":
        return blend_forecast(make_dictionary(solution), fixed_effects)
    return factor_forecast(solution)


def with_trends(solution: Solution, forecast: Forecast, sizes: Host | None = None) -> Fitted:
    """Add any unit covariates, and a trend by these sizes if the never treated can measure one."""
    # The survey's Gram matrices may rival the panel, and are not needed again.
    fitted = Fitted(replace(solution, survey=None), forecast, solution.slabs)
    if (covariates := unit_covariates_of(solution.slabs, solution.model.fixed_effects)) is not None:
        fitted = with_unit_covariates(fitted, covariates)
    return fitted if sizes is None else with_weight_trend(fitted, sizes) or fitted
