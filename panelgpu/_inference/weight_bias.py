"""The bias that a trend by weight puts in a weighted average, if the fit leaves the trend out."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.backend import Host
from .._data.slabs import Slabs
from .._model.trend import Sizes
from .groups import Groups
from .shared_noise import Observed
from .treated import Treated
from .variances import Variances, two_sided_p
from .weight_trend import measure_trend

_FALSE_ALARMS = 0.003  # the level of the test, over all groups: three standard errors for one
_HARMLESS = 0.5  # standard errors of bias, at which a 95% interval still covers 92%


@dataclass(frozen=True)
class Finding:
    """A bias that is both harmful and beyond chance; the largest, if several averages have one."""

    bias: float
    std_error: float
    n_found: int
    n_judged: int

    def __str__(self) -> str:
        what = "the weighted average by"
        if self.n_judged > 1:
            what = f"{self.n_found:,} of {self.n_judged:,} weighted averages by up to"
        return (
            "Never-treated units with large weights depart from their forecasts, enough to move "
            f"{what} {self.bias:.3g} (standard error {self.std_error:.2g})."
        )


def weight_bias(
    slabs: Slabs,
    variances: Variances,
    groups: Groups,
    treated: Treated,
    sizes: Sizes,
    variance: Host,
    scale: Host,
) -> tuple[Host, Finding | None]:
    """Each group's squared bias beyond what is harmless, and what there is to report of it.

    ``variance`` is that of each group's mean, and inf for a group that is not to be judged.
    ``scale`` turns a mean into what the caller asked for.
    """
    trend = measure_trend(slabs, variances, sizes)
    reach = groups.arrange(trend.reach(treated.terms[sizes.name])) * treated.shares(groups)
    bias = groups.reduce(reach * groups.arrange(trend.slope))
    excess = np.maximum(bias**2 - _HARMLESS**2 * variance, 0)
    if not excess.any():
        return excess, None
    forecasts = variances.forecasts(groups)
    forecasts = replace(forecasts, trends=(*forecasts.trends, trend), leave_out=True)
    observed = Observed(forecasts, reach[:, :, None] * groups.arrange(trend.influence), None)
    controls = range(variances.model.k - 1)
    totals = slabs.accumulate("Forecasting controls", observed, observed.shapes(), controls)
    error = np.sqrt(totals["variance"])
    n_judged = int(np.isfinite(variance).sum())
    found = (excess > 0) & (
        two_sided_p(bias, error, observed.dof(totals)) < _FALSE_ALARMS / n_judged
    )
    if not found.any():
        return excess, None
    worst = np.argmax(np.abs(bias * np.where(found, scale, 0.0)))
    return excess, Finding(
        bias[worst] * scale[worst], error[worst] * scale[worst], int(found.sum()), n_judged
    )
