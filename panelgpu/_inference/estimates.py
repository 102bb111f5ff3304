"""An average as the caller gets it: an estimate with its interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.backend import Host
from .variances import critical_value, two_sided_p


@dataclass(frozen=True)
class Average:
    """Average effects. Fields are scalars for the overall average, and otherwise NumPy arrays.

    Attributes
    ----------
    estimate, std_error, lower, upper
        The weighted mean (or total) of the effects, its standard error and its interval.
    p_value
        Two-sided, against no effect.
    n_cells
        The treated cells that have an outcome and a positive weight.
    labels
        Each group's column, event time (0 at adoption), adoption column or row; None overall.
    """

    estimate: Any
    std_error: Any
    lower: Any
    upper: Any
    p_value: Any
    n_cells: Any
    labels: Any


def make_average(
    estimate: Host, variance: Host, dof: Host, cells: Host, labels: Host | None, alpha: float
) -> Average:
    error = np.where(dof >= 1, np.sqrt(np.abs(variance)), np.inf)
    half = critical_value(alpha, dof) * error
    p_value = two_sided_p(estimate, error, dof)
    fields = [estimate, error, estimate - half, estimate + half, p_value, cells.astype(np.int64)]
    return Average(*(x.item() if labels is None else x for x in fields), labels)  # type: ignore[call-arg]
