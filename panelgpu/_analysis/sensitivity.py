"""The estimates and the covariance that `_variance.sensitivity` bounds an average with."""

import numpy as np

from .._data.slabs import Slabs
from .._errors import PanelError
from .._passes.traits import sum_error_products
from .._sums.estimand import Span
from .._variance.sensitivity import RelativeMagnitudes, joint_covariance
from .averages import StandardErrors, average, choose_cells, sum_treated_cells
from .pretrend import HeldOut


def relative_magnitudes(
    errors: StandardErrors, slabs: Slabs, held_out: HeldOut, events: Span | None
) -> RelativeMagnitudes:
    """For the mean effect at these events, with the weights that ``slabs`` carries."""
    fitted, design, before = errors.fitted, errors.fitted.solution.design, held_out.effects
    found = average(errors, slabs, estimand := choose_cells(design, events=events))
    if not (np.isfinite(found.std_error).all() and np.isfinite(before.std_error).all()):
        raise PanelError(
            "Too few controls are observed to measure the errors that the bounds need. Use a lower "
            "rank, or fewer events."
        )
    treated = sum_treated_cells(fitted, slabs, estimand)
    shares, paths = treated.normalized(treated.weight), errors.never_treated.paths
    contrasts = np.vstack([held_out.contrasts, paths.contrasts(shares)[:, : design.shape[1]]])
    products = sum_error_products(fitted.slabs, paths, contrasts)
    return RelativeMagnitudes(
        np.append(before.effect, found.effect),
        joint_covariance(before.covariance, float(found.covariance[0]), products),
        (float(before.dof.min()), float(found.dof[0])),
        float(np.sum(shares * (design.clock - design.starts[:, None] + 1))),
    )
