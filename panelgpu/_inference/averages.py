"""Average effects, with standard errors that allow for the noise that cells share."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.backend import Array
from .._data.slab import OUTCOME, SUBGROUPS, WEIGHTS, Slab
from .._data.slabs import Slabs
from .._errors import DroppedDataWarning, PanelError, WeightWarning, warn
from .._forecast.fitted import Fitted
from .columns import Columns, is_unweighted
from .estimand import Estimand, in_batches, make_estimand
from .estimates import Estimates
from .placebo import Placebo
from .standard_errors import CellVariance, Own, Shared, StandardErrors, slope_variance
from .sums import Sums, UnitNoise, cell_weights, only_weighted, sum_weighted
from .variance import variance_of
from .weight_bias import Finding, weight_bias

SUBGROUP = "subgroup"
_MOST_AVERAGES = 4  # in a pass, for each period: a control's rows then stay near a slab's size


def sum_treated(
    fitted: Fitted, slabs: Slabs, estimand: Estimand, noise: UnitNoise | None = None
) -> Sums:
    """With the weights and subgroups that ``slabs`` carries, if any."""
    sums = Columns(estimand, noise).measure(fitted, slabs) if is_unweighted(slabs) else None
    return sums or sum_weighted(fitted, slabs, estimand, noise)


def _in_one_pass(
    errors: StandardErrors, slabs: Slabs, estimand: Estimand, joint: bool
) -> tuple[Sums, Shared] | None:
    """The treated's sums and the controls' errors, if both would read a streamed panel."""
    fitted = errors.fitted
    if slabs.may_keep or not (isinstance(errors, Placebo) and is_unweighted(slabs)):
        return None
    columns = Columns(estimand, errors.noise_ratio)
    if fitted.stand_in(slabs) is not slabs or (foreseen := columns.foresee(fitted, slabs)) is None:
        return None
    shared = errors.shared(foreseen, joint, columns=columns)
    sums = columns.read(fitted, slabs, shared.totals["columns"])
    return None if sums is None else (sums, shared)


def estimate_sums(
    errors: StandardErrors,
    sums: Sums,
    total: bool,
    joint: bool,
    check_weights: bool = True,
    shared: Shared | None = None,
) -> tuple[Estimates, Finding | None]:
    """The averages that have cells, and any clear bias that their weights put in them."""
    variance, finding = variance_of(errors, sums, joint, shared), None
    scale = (
        np.where(sums.n_cells > 0, sums.total_weight, 0.0) if total else np.ones(sums.estimand.size)
    )
    if check_weights and sums.sizes is not None and np.any(sums.n_units > 1):
        judged = np.where(sums.n_units > 1, variance.combine().variance, np.inf)
        bias, finding = weight_bias(errors.fitted, sums, sums.sizes, judged, scale)
        if errors.measures_bias:
            variance = replace(variance, biases=variance.biases | {"weights": bias})
    combined, estimand = variance.combine(), sums.estimand
    labels = {name: np.tile(x, estimand.n_subgroups) for name, x in estimand.labels.items()}
    if estimand.subgroups is not None:
        labels[SUBGROUP] = np.repeat(estimand.subgroups, estimand.n_groups)
    return Estimates(
        sums.mean(sums.effect) * scale,
        sums.mean(sums.outcome) * scale,
        combined.variance * scale**2,
        combined.dof,
        sums.n_cells,
        labels,
        None if combined.covariance is None else combined.covariance * np.outer(scale, scale),
    ).take(np.flatnonzero(sums.n_cells)), finding


def nothing_to_average() -> PanelError:
    return PanelError(
        "No treated cell has both an outcome and a positive weight, so there is nothing to "
        "average. Check the weights and any window, and that Y holds the treated outcomes."
    )


def sum_overall(fitted: Fitted, slabs: Slabs) -> Sums:
    """For the mean of all treated cells, or of subgroup 0 if the slabs carry subgroups."""
    estimand = make_estimand(fitted.solution.design)
    assert estimand is not None
    estimand = replace(estimand, subgroups=range(1) if SUBGROUPS in slabs.arrays else None)
    if not (sums := sum_treated(fitted, slabs, estimand)).cells.any():
        raise nothing_to_average()
    return sums


def _report_absent(errors: StandardErrors, absent: int) -> None:
    if absent and errors.fitted.solution.options.missing != "fill":
        cells = f"{absent:,} treated cell{'s' * (absent > 1)}"
        warn(f"Left out of the average {cells} with no outcome.", DroppedDataWarning)


def average(
    errors: StandardErrors, slabs: Slabs, estimand: Estimand, total: bool, joint: bool
) -> Estimates:
    """Average the effects, with the weights and subgroups that ``slabs`` carries."""
    most = estimand.size if joint else _MOST_AVERAGES * slabs.shape[1]
    # With weights the noise ratio may depend on size, which is not known before the pass.
    noise, results, absent = None if WEIGHTS in slabs.arrays else errors.noise_ratio, [], 0
    for batch in in_batches(estimand, most):
        both = _in_one_pass(errors, slabs, batch, joint)
        sums, shared = both or (sum_treated(errors.fitted, slabs, batch, noise), None)
        absent += sums.absent
        if sums.cells.any():
            results.append(estimate_sums(errors, sums, total, joint, shared=shared))
    if not results:
        raise nothing_to_average()
    _report_absent(errors, absent)
    parts, findings = zip(*results, strict=True)
    if finding := next(filter(None, findings), None):
        interval = "allows" if errors.measures_bias else "does not allow"
        warn(
            f"{finding} That bias is in the estimate, and the interval {interval} for it. To take "
            "it out, fit with these weights and weight_trend=True, or for an array use "
            "fit.with_weight_trend(weights).",
            WeightWarning,
        )
    return parts[0] if len(parts) == 1 else _joined(parts)


def _joined(parts: tuple[Estimates, ...]) -> Estimates:
    names = ("effect", "observed", "variance", "dof", "n_cells")
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    labels = {
        name: np.concatenate([part.labels[name] for part in parts]) for name in parts[0].labels
    }
    return Estimates(**columns, labels=labels)


def _unit_rows(
    estimand: Estimand, own: Own, cells: CellVariance, unit: float, total: bool, slab: Slab
) -> Array:
    """For each unit: the fields of `Estimates`."""
    xp, (wide,) = slab.xp, cell_weights(estimand, slab)
    weights = slab.real(wide / unit)
    variance = own.sums(slab, weights)
    variance = variance + cells.control_of_sums(slab, own, weights, variance)
    if cells.slopes is not None:
        exposure = xp.sum(weights * only_weighted(slab, cells.slopes.exposure(slab), wide), axis=2)
        variance += slope_variance(slab, cells.slopes, exposure)
    divisor = 1.0 if total else xp.sum(wide, axis=1)
    values = cells.forecast.effects(slab), slab.cut(OUTCOME, slab.n_pre, slab.n_periods)
    dof = slab.put(cells.dof[slab.cohort, slab.treated])
    columns = [
        *(xp.sum(wide * only_weighted(slab, x, wide), axis=1) / divisor for x in values),
        slab.wide(variance) * (unit / divisor) ** 2,
        slab.wide(xp.min(xp.where(wide > 0, dof, slab.zeros() + np.inf), axis=1)),
        slab.wide(xp.count_nonzero(wide, axis=1)),
    ]
    return xp.stack(columns, axis=1)


def average_units(
    errors: StandardErrors, slabs: Slabs, estimand: Estimand, total: bool
) -> Estimates:
    """Each unit's average over the estimand's cells."""
    sums = sum_treated(errors.fitted, slabs, estimand)
    if not sums.cells.any():
        raise nothing_to_average()
    _report_absent(errors, sums.absent)
    own, cohorts = errors.own_of_units(sums), range(1, errors.model.k)
    compute = partial(_unit_rows, estimand, own, errors.cells, sums.mean_weight, total)
    table = sums.slabs.collect("Averaging", compute, 5, "float64", cohorts=cohorts, on_host=True)
    rows = np.flatnonzero(table[:, 4] > 0)
    return Estimates(*(table[rows, j] for j in range(5)), {"unit": rows})  # type: ignore[call-arg]
