"""Average effects, with standard errors that allow for the noise that cells share."""

from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._errors import DroppedDataWarning, WeightWarning, warn
from .._model.trend import Sizes
from .attenuation import attenuation
from .estimates import Average, make_average
from .groups import Groups, make_groups
from .shared_noise import Observed, equal_noise, suits_equal_noise
from .terms import CellVariance, ControlTerm, Own, Serial, slope_variance, treated_periods
from .treated import Treated, cell_weights, effects, only_weighted, sum_treated
from .variances import Variances, satterthwaite
from .weight_bias import Finding, weight_bias
from .weight_noise import with_noise_by_size
from .weight_trend import read_sizes

_MOST_BINS = 128  # of periods, in a cohort's table of serial covariance


def group_pull(variances: Variances, groups: Groups, treated: Treated) -> tuple[Host, Host | None]:
    """`Observed`'s ``pull`` and ``share``, for weights that add up to 1 in each group."""
    information, model = variances.information, variances.model
    scale, sums = treated.shares(groups), treated.features
    if model.trend is not None:
        sums = np.concatenate([sums, treated.terms[model.trend.sizes.name]], axis=2)
    pull = groups.arrange(np.vecdot(variances.bread.mT, sums[:, :, None]))
    share = None
    if variances.kind == "placebo" and not model.fixed_effects:  # with them the errors' mean is 0
        share = groups.arrange(treated.weight / np.maximum(information.count, 1)) * scale
    return pull * scale[:, :, None], share


def _bins(groups: Groups, treated: Treated, has_holes: bool) -> tuple[Host, Host]:
    """k x B x W bins up to each cohort's last weighted period, and the periods that spans."""
    spans = np.max(np.where(groups.arrange(treated.cells) > 0, groups.period + 1, 0), axis=1)
    width = groups.period.shape[1]
    count = min(width, _MOST_BINS) if treated.uneven or has_holes else 1
    bins = np.arange(width) * count // width == np.arange(count)[:, None]
    return 1.0 * bins * (groups.valid & (groups.period < spans[:, None]))[:, None], spans


def _control_term(
    slabs: Slabs, variances: Variances, groups: Groups, treated: Treated
) -> tuple[Host, Own, Host | float]:
    """Each group's control term, the own term, and any limit to the degrees of freedom."""
    model, placebo = variances.model, variances.kind == "placebo"
    pull, share = group_pull(variances, groups, treated)
    if variances.kind == "homoskedastic" and suits_equal_noise(model, groups):
        pull = pull * np.sqrt(groups.arrange(model.noise))[:, :, None]
        return equal_noise(slabs, model, groups, pull), variances.own(), np.inf
    bins, spans = (
        _bins(groups, treated, model.has_holes) if placebo and groups.within_unit else (None, None)
    )
    observed = Observed(variances.forecasts(groups), pull, share, bins, spans)
    totals = slabs.accumulate(
        "Forecasting controls", observed, observed.shapes(), range(model.k - 1)
    )
    serial = None
    if bins is not None and spans is not None:
        scale = variances.optimism / variances.noisiness.of_controls[model.corner_of[spans - 1]]
        by_period = groups.restore(bins.mT, model.basis.shape[2])
        serial = Serial(by_period, observed.covariance(totals) * scale[:, None, None])
    own = variances.own(observed.forecasts.summarize(totals), serial)
    return observed.variance(totals) * variances.optimism, own, observed.dof(totals)


def _alone(slab: Slab, own: Own, cells: CellVariance, weights: Array, sums: Array) -> Array:
    """The control term of one unit's sum, from those of its cells."""
    apart = slab.xp.sum(
        weights * weights * cells.control.cells(slab, treated_periods(slab)), axis=1
    )
    return apart * own.persistence(slab, weights, sums)


def _add_own(
    own: Own, cells: CellVariance | None, along: bool, unit: float, slab: Slab, totals: Totals
) -> None:
    xp, periods = slab.xp, treated_periods(slab)
    weights = slab.real(cell_weights(slab) / unit)
    if along:
        sums = own.sums(slab, weights)
        terms = [sums] if cells is None else [sums, _alone(slab, own, cells, weights, sums)]
    else:
        parts: list[Own | ControlTerm] = [own] if cells is None else [own, cells.control]
        terms = [weights * weights * part.cells(slab, periods) for part in parts]
    for j, term in enumerate(terms):
        totals["terms"][j, slab.cohort, slab.n_pre if along else periods] += xp.sum(
            slab.wide(term), axis=0
        )


def _unit_rows(own: Own, cells: CellVariance, unit: float, total: bool, slab: Slab) -> Array:
    """For each unit: the estimate, its variance, degrees of freedom and number of cells."""
    xp, wide = slab.xp, cell_weights(slab)
    weights = slab.real(wide / unit)
    variance = own.sums(slab, weights)
    variance = variance + _alone(slab, own, cells, weights, variance)
    if cells.slopes is not None:
        exposure = xp.sum(weights * only_weighted(slab, cells.slopes.exposure(slab), wide), axis=2)
        variance += slope_variance(slab, cells.slopes, exposure)
    divisor = 1.0 if total else xp.sum(wide, axis=1)
    estimate = xp.sum(wide * only_weighted(slab, effects(cells.control.model, slab), wide), axis=1)
    dof = slab.put(cells.dof[slab.cohort, treated_periods(slab)])
    columns = [
        estimate / divisor,
        slab.wide(variance) * (unit / divisor) ** 2,
        slab.wide(xp.min(xp.where(wide > 0, dof, slab.zeros() + np.inf), axis=1)),
        slab.wide(xp.count_nonzero(wide, axis=1)),
    ]
    return xp.stack(columns, axis=1)


def group_dof(groups: Groups, treated: Treated, table: Host) -> Host:
    """Each group's degrees of freedom, from a k x T table of its cells'."""
    dof = np.where(groups.arrange(treated.cells) > 0, np.maximum(groups.arrange(table), 0), np.inf)
    if groups.within_unit:  # a sum over periods rests on the controls that span them all
        return groups.reduce(dof, np.min)
    # Cohorts share their controls, so their variances are taken to err together.
    weight = groups.arrange(treated.weight)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.round((groups.reduce(weight) / groups.reduce(weight / np.sqrt(dof))) ** 2, 6)


def _by_unit(
    slabs: Slabs,
    variances: Variances,
    treated: Treated,
    sizes: Sizes | None,
    total: bool,
    alpha: float,
) -> Average:
    if variances.kind == "placebo":
        overall = make_groups(variances.solution.design, None)
        _, own, _ = _control_term(slabs, variances, overall, treated)
        own = with_noise_by_size(own, slabs, sizes)
    else:
        own = variances.own()
    compute = partial(_unit_rows, own, variances.cells, treated.mean_weight, total)
    cohorts = range(1, variances.model.k)
    table = slabs.collect("Averaging", compute, 4, "float64", cohorts=cohorts, on_host=True)
    rows = np.flatnonzero(table[:, 3] > 0)
    estimate, variance, dof, count = (table[rows, j] for j in range(4))
    del table
    return make_average(estimate, variance, dof, count, rows, alpha)


def _by_group(
    slabs: Slabs,
    variances: Variances,
    treated: Treated,
    sizes: Sizes | None,
    by: str | None,
    total: bool,
    alpha: float,
) -> tuple[Average, Finding | None]:
    model, groups = variances.model, make_groups(variances.solution.design, by)
    count = groups.total(treated.cells)
    units = groups.reduce(treated.units[:, None]) if groups.within_unit else count
    weight = np.where(count > 0, groups.total(treated.weight), np.inf)
    control, own, tail_dof = _control_term(slabs, variances, groups, treated)
    own = with_noise_by_size(own, slabs, sizes)

    # A group within one unit agrees with by="unit", and a group of one cell with that cell.
    cells = variances.cells if np.any(units == 1) else None
    visit = partial(_add_own, own, cells, groups.within_unit, treated.mean_weight)
    shapes = {"terms": (2, *model.ranks.shape)}
    terms = slabs.accumulate("Averaging", visit, shapes, range(1, model.k))["terms"]
    own_term, alone = (groups.total(x) * (treated.mean_weight / weight) ** 2 for x in terms)
    bias = attenuation(variances.solution, treated.features, variances.kind == "placebo")
    variance = own_term + np.where(units > 1, control + (groups.total(bias) / weight) ** 2, alone)
    if variances.slopes is not None:
        exposure = groups.total(treated.exposure) / weight[:, None]
        variance += np.vecdot(exposure @ variances.slopes.covariance, exposure)
    scale, finding = weight if total else np.ones_like(weight), None
    if sizes is not None and np.any(units > 1):
        judged = np.where(units > 1, variance, np.inf)
        excess, finding = weight_bias(slabs, variances, groups, treated, sizes, judged, scale)
        variance += excess * (variances.kind == "placebo")

    of_groups = partial(group_dof, groups, treated)
    dof = pooled = of_groups((cells or variances).dof)
    if variances.kind == "placebo":
        pooled = np.minimum(dof, tail_dof)
    elif variances.kind == "heteroskedastic":
        own_dof, control_dof = map(of_groups, variances.effective_dof)
        pooled = satterthwaite(own_term, own_dof * np.maximum(units, 1), control, control_dof)
    elif not suits_equal_noise(model, groups):  # its control term came from the controls' errors
        pooled = satterthwaite(own_term, np.inf, control, of_groups(variances.information.dof))
    if model.trend is not None and variances.kind != "placebo":  # it rests on the heavy controls
        pooled = np.minimum(pooled, satterthwaite(own_term, np.inf, control, np.asarray(tail_dof)))
    dof = np.where(units > 1, pooled, dof)

    kept = np.flatnonzero(count)[:: -1 if by == "cohort" else 1]
    estimate, scale = groups.total(treated.effect) / weight, scale[kept]
    labels = None if by is None else groups.labels[kept]
    return make_average(
        estimate[kept] * scale, variance[kept] * scale**2, dof[kept], count[kept], labels, alpha
    ), finding


def find_weight_bias(slabs: Slabs, variances: Variances) -> tuple[bool, Finding | None]:
    """Whether the never treated can show a bias in the overall mean, and what they show."""
    slabs, sizes = read_sizes(slabs)
    if sizes is None:
        return False, None
    treated = sum_treated(slabs, variances.solution, variances.slopes, sizes=sizes)
    return True, _by_group(slabs, variances, treated, sizes, None, False, 0.05)[1]


def average(
    slabs: Slabs, variances: Variances, by: str | None, total: bool, alpha: float
) -> Average:
    """Average the effects, with the weights that ``slabs`` carries."""
    slabs, sizes = read_sizes(slabs)
    treated = sum_treated(slabs, variances.solution, variances.slopes, sizes=sizes)
    if treated.absent and variances.solution.options.missing != "fill":
        cells = f"{treated.absent:,} treated cell{'s' * (treated.absent > 1)}"
        warn(f"Left out of the average {cells} with no outcome.", DroppedDataWarning)
    if by == "unit":
        return _by_unit(slabs, variances, treated, sizes, total, alpha)
    result, finding = _by_group(slabs, variances, treated, sizes, by, total, alpha)
    if finding is not None:
        interval = "allows" if variances.kind == "placebo" else "does not allow"
        warn(
            f"{finding} That bias is in the estimate, and the interval {interval} for it. To take "
            "it out, fit with these weights and weight_trend=True, or for an array use "
            "fit.with_weight_trend(weights).",
            WeightWarning,
        )
    return result
