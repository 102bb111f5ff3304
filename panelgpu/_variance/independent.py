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
from .terms import Term, combine, correlation, tail_dof

# Squared Gaussian weights w give a sum of w^2 e^2 a third of the degrees of freedom of equal ones.
_KURTOSIS = 3.0
OWN_SOURCE, CONTROL_SOURCE = "the unit's residuals", "the controls' errors"


def second_order_term(noise: Host, inverse_squares: Host) -> Host:
    """Appendix A.1: ``sigma^4 trace((M_a'M_a)^+)``, from the diagonal of that inverse."""
    return noise**2 * inverse_squares.sum(axis=-1)


def heteroskedastic_dof(ranks: Host, own_dof: Host, residual_dof: Host) -> tuple[Host, Host]:
    """k x T each: of the own term and the control term, from their regressions' residual dof."""
    kurtosis = np.where(ranks > 0, _KURTOSIS, 1.0)
    return np.maximum(own_dof[:, None] / kurtosis, 1), residual_dof / kurtosis


def cell_dof(own: Host, own_dof: Host, control: Host, control_dof: Host) -> Host:
    """Satterthwaite's, at the terms' shares for a typical unit with equal noise."""
    terms = [
        Term(own, None, own_dof, OWN_SOURCE),
        Term(control, None, np.maximum(control_dof, 1), CONTROL_SOURCE),
    ]
    return np.asarray(combine(terms).dof)


def average_dof(treated: TreatedSums, table: Host) -> Host:
    """From a k x T table of the cells' degrees of freedom. A sum over time takes the fewest."""
    over_time = treated.estimand.over_time
    return treated.of_cells(np.maximum(table, 0)) if over_time else treated.dof(table)


def robust_control_term(influence: InfluenceSums, dof: Host, count: Host | None) -> Term:
    """``sum_j (sum_it w_it u_ij d_jt)^2 / (1 - h_j)``.

    Given the ``count`` of controls, its tails bound the degrees of freedom: a trend rests on the
    few controls that are heavy.
    """
    dof = dof if count is None else np.minimum(dof, tail_dof(influence, count))
    dof = np.where(dof > 0, np.maximum(dof, 1), 0)
    return Term(influence.squares, influence.products, dof, CONTROL_SOURCE)


def with_variances(term: Term, variance: Host) -> Term:
    """The term's correlations, at other variances."""
    if term.covariance is None:
        return replace(term, variance=variance)
    deviation = np.sqrt(np.abs(variance))
    covariance = correlation(term.covariance) * np.outer(deviation, deviation)
    np.fill_diagonal(covariance, deviation**2)
    return replace(term, variance=variance, covariance=covariance)


def within_one_unit(
    own: Term, control: Term, alone: Host, of_cells: Host, dof: Host
) -> dict[str, Term]:
    """The terms, in which the averages that are ``alone`` take these from their cells."""
    control = with_variances(control, np.where(alone, of_cells, control.variance))
    combined = np.where(alone, dof, combine([own, control]).dof)  # type: ignore[arg-type]
    return {
        name: replace(term, dof=combined, source=CONTROL_SOURCE)
        for name, term in (("own", own), ("control", control))
    }
