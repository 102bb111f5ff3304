"""Average effects: every term of their variance, gathered in one place."""

from dataclasses import replace

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.slab import CLUSTERS, SUBGROUPS, WEIGHTS
from .._data.slabs import Slabs
from .._errors import DroppedDataWarning, PanelError, warn
from .._forecast.fitted import Fitted
from .._forecast.sizes import Sizes, read_sizes
from .._passes.noise import NoiseRatio
from .._passes.treated import sum_treated
from .._passes.units import count_cells, sum_units
from .._sums.estimand import OPEN_END, Estimand, Span, make_estimand
from .._sums.treated import TreatedSums
from .._variance.biases import shared_bias, shrinkage_bias, squared_bias
from .._variance.terms import CLEAR, Term, combine, slope_term
from .estimates import Estimates
from .findings import Finding, bias_by_weight, bias_of_subgroups, dominant_unit
from .independent import Independent
from .placebo import Placebo

StandardErrors = Placebo | Independent

SUBGROUP = "subgroup"
_MOST_AVERAGES = 4  # in a pass, for each period: a control's rows then stay near a slab's size


def standard_errors(fitted: Fitted) -> StandardErrors:
    """Of the kind that the fit's options name."""
    return Placebo(fitted) if fitted.solution.options.se == "placebo" else Independent(fitted)


def nothing_to_average() -> PanelError:
    return PanelError(
        "No treated cell has both an outcome and a positive weight, so there is nothing to "
        "average. Check the weights and any window, and that Y holds the treated outcomes."
    )


def all_cells(design: Design, slabs: Slabs) -> Estimand:
    """The mean of all treated cells, or of subgroup 0 if the slabs carry subgroups."""
    estimand = make_estimand(design.starts, design.clock)
    assert estimand is not None
    return replace(estimand, subgroups=range(1) if SUBGROUPS in slabs.arrays else None)


def sum_overall(fitted: Fitted, slabs: Slabs, sizes: Sizes | None = None) -> TreatedSums:
    """The sums for `all_cells`."""
    treated = sum_treated(fitted, slabs, all_cells(fitted.solution.design, slabs), sizes)
    if not treated.cells.any():
        raise nothing_to_average()
    return treated


def balance(slabs: Slabs, design: Design, estimand: Estimand, events: Span | None) -> Host:
    """N x 1: False for the treated units that lack an outcome or a weight at one of the events.

    Open ends stop at the events that the estimand has.
    """
    present = np.unique((design.clock - design.starts[:, None])[estimand.wanted]).tolist()
    first, last = events or (present[0], OPEN_END)
    needed = len(present) if last == OPEN_END else last - first + 1
    is_whole = count_cells(slabs, estimand) == needed
    if not is_whole.any():
        raise PanelError(
            f"No treated unit has an outcome at all of those {needed:,} event times, so none is "
            "left for balanced=True. Choose fewer with events=(first, last)."
        )
    return is_whole | (design.cohort_of == 0)[:, None]


def _read_weights(
    errors: StandardErrors, slabs: Slabs
) -> tuple[Slabs, Sizes | None, NoiseRatio | None]:
    """The sizes that the weights give, if they do more than select units, and the noise ratio."""
    slabs, sizes = read_sizes(slabs, selections=False)
    return slabs, sizes, errors.noise_ratio(slabs, sizes) if isinstance(errors, Placebo) else None


def _terms(
    errors: StandardErrors,
    slabs: Slabs,
    treated: TreatedSums,
    noise: NoiseRatio | None,
    subgroup_noise: Host | float,
    joint: bool,
) -> tuple[dict[str, Term], float]:
    """All terms but the biases of subgroups and of weights; and a cap on the total's dof."""
    fitted, is_placebo, most_dof = errors.fitted, isinstance(errors, Placebo), np.inf
    terms = errors.terms(slabs, treated, noise, joint)  # type: ignore[arg-type]
    terms["own"] = terms["own"].scaled(subgroup_noise)
    if CLUSTERS in slabs.arrays:
        terms, most_dof = errors.never_treated.with_clusters(terms, slabs, treated, joint)
    if (slopes := fitted.slopes) is not None and slopes.covariance is not None:
        dof = slopes.dof if CLUSTERS in slabs.arrays and slopes.dof else None
        terms["slopes"] = slope_term(treated.mean(treated.exposure), slopes.covariance, dof, joint)
    sizes, count = fitted.solution.design.sizes, fitted.regressions.count
    bias = shrinkage_bias(treated, *fitted.forecast.shrinkage(is_placebo), sizes, count)
    if not is_placebo:  # an average within one unit has none, so that a cell's is the paper's
        bias = bias * treated.estimand.by_cell(treated.n_units > 1)
    terms["shrinkage"] = (shared_bias if is_placebo else squared_bias)(treated, bias, joint)
    if is_placebo and not fitted.forecast.has_intercept:
        common = shared_bias(treated, errors.never_treated.common_error * treated.weight, joint)
        terms["common error"] = common.scaled(fitted.forecast.optimism)
    return terms, most_dof


def _estimate(
    errors: StandardErrors,
    slabs: Slabs,
    treated: TreatedSums,
    sizes: Sizes | None,
    noise: NoiseRatio | None,
    joint: bool,
    checks: bool,
) -> tuple[Estimates, list[Finding]]:
    """All averages, those without cells too, and what there is to report of them."""
    estimand, never_treated, is_placebo = treated.estimand, errors.never_treated, noise is not None
    of_subgroups = by_weight = None
    if checks and (SUBGROUPS in slabs.arrays or (WEIGHTS in slabs.arrays and sizes is None)):
        of_subgroups = never_treated.bias_of_subgroups(slabs, treated, noise)
    if checks and sizes is not None and treated.units.sum() > 1:
        by_weight = never_treated.bias_by_weight(slabs, treated, sizes)
    louder = (
        np.repeat(of_subgroups.noise, estimand.n_groups) if of_subgroups and is_placebo else 1.0
    )
    terms, most_dof = _terms(errors, slabs, treated, noise, louder, joint)

    unbiased = combine(terms.values()).variance
    findings: list[Finding] = []
    if of_subgroups is not None:
        findings += bias_of_subgroups(treated, of_subgroups, unbiased)
        counted = of_subgroups.table * (of_subgroups.tests.p_value < CLEAR)[:, None, None]
        terms |= {"subgroups": squared_bias(treated, counted, joint)} if is_placebo else {}
    if by_weight is not None:
        findings += bias_by_weight(treated, by_weight, unbiased)
        counted = by_weight.table * by_weight.tests.share(1.0)[0]
        terms |= {"weights": squared_bias(treated, counted, joint)} if is_placebo else {}
    total = combine(terms.values())
    if treated.concentration is not None:
        own = terms["own"].variance[0]
        findings += dominant_unit(errors.fitted, slabs, treated, noise, own, total.variance[0])
    labels = {name: np.tile(x, estimand.n_subgroups) for name, x in estimand.labels.items()}
    if estimand.subgroups is not None:
        labels[SUBGROUP] = np.repeat(estimand.subgroups, estimand.n_groups)
    means = treated.mean(treated.effect), treated.mean(treated.outcome)
    dof = np.minimum(np.asarray(total.dof), most_dof)
    return Estimates(
        *means, total.variance, dof, treated.n_cells, labels, total.covariance
    ), findings


def _report_absent(fitted: Fitted, absent: int) -> None:
    if absent and fitted.solution.options.missing != "fill":
        cells = f"{absent:,} treated cell{'s' * (absent > 1)}"
        warn(f"Left out of the average {cells} with no outcome.", DroppedDataWarning)


def average(
    errors: StandardErrors,
    slabs: Slabs,
    estimand: Estimand,
    *,
    total: bool = False,
    joint: bool = False,
    checks: bool = True,
    reports: bool = False,
) -> Estimates:
    """Average the effects, with the weights and subgroups that ``slabs`` carries.

    With ``checks``, the never treated are asked for the biases of weights and subgroups. With
    ``reports``, absent cells are warned of, and a unit that dominates is looked for.
    """
    (slabs, sizes, noise), fitted = _read_weights(errors, slabs), errors.fitted
    parts, absent, is_single = [], 0, reports and estimand.size == 1
    for batch in estimand.in_batches(estimand.size if joint else _MOST_AVERAGES * slabs.shape[1]):
        treated = sum_treated(fitted, slabs, batch, sizes, noise, concentration=is_single)
        absent += treated.absent
        if treated.cells.any():
            found, findings = _estimate(errors, slabs, treated, sizes, noise, joint, checks)
            found = replace(found, findings=tuple(findings), n_units=int(treated.units.sum()))
            if total:
                found = found.times(np.where(treated.n_cells > 0, treated.total_weight, 0.0))
            parts.append(found.take(np.flatnonzero(treated.n_cells)))
    if not parts:
        raise nothing_to_average()
    _report_absent(fitted, absent * reports)
    return Estimates.joined(parts)


def average_units(
    errors: StandardErrors, slabs: Slabs, estimand: Estimand, total: bool
) -> Estimates:
    """Each unit's average over the estimand's cells. It has no term for biases or clusters."""
    (slabs, _, noise), fitted = _read_weights(errors, slabs), errors.fitted
    if not (treated := sum_treated(fitted, slabs, estimand)).cells.any():
        raise nothing_to_average()
    _report_absent(fitted, treated.absent)
    variance = errors.of_units(slabs, treated, noise)
    table = sum_units(slabs, fitted.forecast, fitted.slopes, treated, variance)
    *columns, weight = table[rows := np.flatnonzero(table[:, 4] > 0)].T
    totals = Estimates(*columns, {"unit": rows})  # type: ignore[call-arg]
    return totals if total else totals.times(1 / weight)
