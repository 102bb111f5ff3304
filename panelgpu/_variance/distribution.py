"""Student's t, the distribution of an error over its standard error."""

import numpy as np
from scipy import special

from .._sums import Host


def critical_value(alpha: float, dof: Host) -> Host:
    """The two-sided quantile; infinite degrees of freedom give the normal's."""
    distinct, inverse = np.unique(np.maximum(dof, 1), return_inverse=True)
    finite = np.isfinite(distinct)
    values = np.full(distinct.shape, -special.ndtri(alpha / 2))
    values[finite] = -special.stdtrit(distinct[finite], alpha / 2)
    return values[inverse].reshape(np.shape(dof))


def ratio(estimate: Host, std_error: Host) -> Host:
    """The t statistic; 0 where the estimate is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(estimate == 0, 0.0, estimate / std_error)


def two_sided_p(t: Host, dof: Host) -> Host:
    return np.asarray(2 * special.stdtr(np.maximum(dof, 1), -np.abs(t)))
