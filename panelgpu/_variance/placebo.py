"""Placebo variances: a treated unit errs as the same forecast does for its controls.

For weights w_it that add up to 1, and ``o`` the optimism of tuning on the controls::

    control term   o sum_j (sum_it w_it u_ij d_jt / (1 - h_j))^2
    own term       o sum_i s_i sum_tu w_it w_iu sqrt(m_t m_u) R_tu

d_jt is control j's forecast error, h_j its leverage and s the noise ratio (`noise`). The variance
m_t and the correlation R_tu are those of the controls' standardized errors::

    z_jt = d_jt sqrt(1 - kappa h_j) / ((1 - h_j) sqrt(s_j))      kappa = 1 for the factor method
    rho_j = s_j / (s_j + 3 mean(s) / sqrt(n))                    control j's weight in m and R

They do not depend on the average. A cell is the average of one cell.
"""

import numpy as np

from .._sums import Host
from .._sums.controls import ControlSums, ErrorSums, Serial, SerialSums
from .._sums.treated import TreatedSums
from .terms import Term, influence_dof, sum_over_cohorts


def error_variances(errors: ErrorSums) -> Host:
    """k x T: ``m_t = sum_j rho_j z_jt^2 / sum_j rho_j``."""
    return errors.squares / np.maximum(errors.weights, 1e-300)


def serial_correlation(sums: SerialSums) -> Serial:
    """``R_tu = sum z_t z_u / sqrt(sum z_t^2 sum z_u^2)``, over the controls that have both periods.

    For bins of several periods, the sums run over their pairs of different periods. Pairs that no
    control has take the mean of the others.
    """
    own = sums.squares[:, :, None] * np.eye(sums.squares.shape[1])
    scale = (root := np.sqrt(np.abs(sums.paired - own))) * root.mT
    # In a bin of one period the two are equal but for rounding, and the ratio is never used.
    known = scale > 1e-3 * own
    between = np.divide(sums.products - own, scale, out=np.zeros_like(scale), where=known)
    mean = between.sum(axis=(1, 2)) / np.maximum(known.sum(axis=(1, 2)), 1)
    return Serial(sums.bins, np.where(known, between, mean[:, None, None]))


def cell_dof(errors: ErrorSums, residual_dof: Host, precision: Host) -> Host:
    """k x T: the regression's ``n - sum h_j``, times Kish's (1965) efficiency of the weights rho.

    That is ``(sum rho)^2 / (n sum rho^2)``. With holes n is the controls' summed ``precision``.
    """
    efficiency = errors.weights**2 / np.maximum(errors.squared_weights * precision, 1e-300)
    return np.where(residual_dof >= 1, np.maximum(np.round(residual_dof * efficiency), 1), 0)


def own_term(treated: TreatedSums, controls: ControlSums) -> Host:
    """Without ``o``, from the sums of ``w^2 s`` alone.

    Averages that span periods need one w and one s for each unit. Other weights, and holes, take
    `_passes.own`, which adds the same form unit by unit.
    """
    deviations = np.sqrt(treated.noise_squares * error_variances(controls.errors))
    serial = None if controls.serial is None else serial_correlation(controls.serial)
    return sum_over_cohorts(treated, deviations, serial)


def placebo_terms(
    treated: TreatedSums,
    controls: ControlSums,
    own: Host,
    optimism: float,
    residual_dof: Host,
    count: Host,
    precision: Host,
) -> dict[str, Term]:
    """The own and the control term. The last three arguments are k x T, of the regressions.

    A term has the regressions' degrees of freedom or, if fewer, those of its tails. An average
    within one unit has its cells'.
    """
    dof, most = treated.dof(residual_dof), treated.of_cells(count, np.maximum)
    of_cells = treated.of_cells(cell_dof(controls.errors, residual_dof, precision))
    own_dof, control_dof = (
        np.where(treated.n_units == 1, of_cells, np.minimum(dof, influence_dof(influence, most)))
        for influence in (controls.own, controls.control)
    )
    control = Term(optimism * controls.control.products, control_dof)
    return {"own": Term(optimism * own, own_dof), "control": control}
