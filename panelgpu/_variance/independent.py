"""Variances for noise that is independent between cells. For one cell::

    homoskedastic    sigma^2 (sum_j u_ij^2 + sum_s v_ts^2)
    heteroskedastic  sum_j u_ij^2 d_jt^2 / (1 - h_j) + sum_s v_ts^2 r_is^2 / ((1 - h_s)(1 - q/n))

The first is the paper's ``gamma_it``. The second is HC2 (MacKinnon and White, 1985): d is a
control's forecast error, and r the unit's residual in its corner of n units. An average adds each
noise entry's coefficients over its cells before it squares them.
"""

from dataclasses import replace

import numpy as np

from .._sums import Host
from .._sums.controls import InfluenceSums
from .._sums.treated import TreatedSums
from .terms import Term, combine, influence_dof, with_variances

# Squared Gaussian weights w give a sum of w^2 e^2 a third of the degrees of freedom of equal ones.
_KURTOSIS = 3.0
OWN_SOURCE = "the unit's residuals"


def second_order_term(noise: Host, inverse_squares: Host) -> Host:
    """Appendix A.1: ``sigma^4 trace((M_a'M_a)^+)``, from the diagonal of that inverse."""
    return noise**2 * inverse_squares.sum(axis=-1)


def heteroskedastic_dof(ranks: Host, own_dof: Host, residual_dof: Host) -> tuple[Host, Host]:
    """k x T each: of the own term and the control term, from their regressions' residual dof."""
    kurtosis = np.where(ranks > 0, _KURTOSIS, 1.0)
    return np.maximum(own_dof[:, None] / kurtosis, 1), residual_dof / kurtosis


def cell_dof(own: Host, own_dof: Host, control: Host, control_dof: Host) -> Host:
    """Satterthwaite's, at the terms' shares for a typical unit with equal noise."""
    first = Term(own.ravel(), own_dof.ravel(), OWN_SOURCE)
    second = Term(control.ravel(), np.maximum(control_dof, 1).ravel())
    return np.reshape(np.asarray(combine([first, second]).dof), own.shape)


def average_dof(treated: TreatedSums, table: Host) -> Host:
    """From a k x T table of the cells' degrees of freedom. A sum over time takes the fewest."""
    over_time = treated.estimand.over_time
    return treated.of_cells(np.maximum(table, 0)) if over_time else treated.dof(table)


def robust_control_term(influence: InfluenceSums, dof: Host, count: Host | None) -> Term:
    """``sum_j (sum_it w_it u_ij d_jt)^2 / (1 - h_j)``.

    Given the ``count`` of controls, its tails bound the degrees of freedom: a trend rests on the
    few controls that are heavy.
    """
    dof = dof if count is None else np.minimum(dof, influence_dof(influence, count))
    return Term(influence.products, np.where(dof > 0, np.maximum(dof, 1), 0))


def within_one_unit(own: Term, control: Term, alone: Host, of_cells: Host, dof: Host) -> list[Term]:
    """The terms, in which the averages that are ``alone`` take these from their cells."""
    variance = np.where(alone, of_cells, control.variance)
    control = replace(control, covariance=with_variances(control.covariance, variance))
    dof = np.where(alone, dof, np.asarray(combine([own, control]).dof))
    return [Term(own.covariance, dof), Term(control.covariance, dof)]
