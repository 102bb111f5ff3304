"""Average effects: every term of their variance, gathered in one place."""

from functools import partial

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.slab import CLUSTERS
from .._data.slabs import Slabs
from .._errors import DroppedDataWarning, PanelError, warn
from .._forecast.fitted import Fitted
from .._forecast.sizes import Sizes, read_sizes
from .._passes import units
from .._passes.treated import sum_treated
from .._sums.estimand import OPEN_END, Estimand, Span, make_estimand
from .._sums.treated import TreatedSums
from .._variance.biases import squared_bias
from .._variance.terms import CLEAR, Term, combine, slope_term
from .estimates import Estimates
from .findings import Biases, describe_weight_bias, report_dominant_unit
from .independent import Independent
from .never_treated import Bias
from .placebo import Placebo

StandardErrors = Placebo | Independent

SUBGROUP = "subgroup"
_MOST_AVERAGES = 4  # in a pass, for each period: a control's rows then stay near a slab's size
_NOTHING = (
    "No treated cell has both an outcome and a positive weight, so there is nothing to "
    "average. Check the weights and any window, and that Y holds the treated outcomes."
)


def choose_cells(design: Design, by: tuple[str, ...] = (), **spans: Span | None) -> Estimand:
    """As `make_estimand` does. By default it is the mean of all treated cells."""
    if (estimand := make_estimand(design.starts, design.clock, by, **spans)) is None:
        raise PanelError(_NOTHING)
    return estimand


def sum_treated_cells(
    fitted: Fitted, slabs: Slabs, estimand: Estimand | None = None, sizes: Sizes | None = None
) -> TreatedSums:
    """The sums alone, of at least one cell; by default for the overall mean."""
    treated = sum_treated(fitted, slabs, estimand or choose_cells(fitted.solution.design), sizes)
    if not treated.cells.any():
        raise PanelError(_NOTHING)
    return treated


def balance(slabs: Slabs, design: Design, estimand: Estimand, events: Span | None) -> Host:
    """N x 1: False for the treated units that lack an outcome or a weight at one of the events.

    Open ends stop at the events that the estimand has.
    """
    present = np.unique((design.clock - design.starts[:, None])[estimand.wanted]).tolist()
    first, last = events or (present[0], OPEN_END)
    needed = len(present) if last == OPEN_END else last - first + 1
    is_whole = np.equal(
        units.by_unit(slabs, estimand, units.count_cells, dtype="float32").T, needed
    )
    if not is_whole.any():
        raise PanelError(
            f"No treated unit has an outcome at all of those {needed:,} event times, so none is "
            "left for balanced=True. Choose fewer with events=(first, last)."
        )
    return is_whole | (design.cohort_of == 0)[:, None]


def _terms(
    errors: StandardErrors, slabs: Slabs, treated: TreatedSums, subgroups: Bias | None
) -> dict[str, Term]:
    """All but the biases of subgroups and of weights."""
    terms, estimand, slopes = errors.terms(slabs, treated), treated.estimand, errors.fitted.slopes
    if isinstance(errors, Placebo) and subgroups is not None:
        terms["own"] = terms["own"].scaled(np.repeat(subgroups.noise, estimand.n_groups))
    if CLUSTERS in slabs.arrays:
        terms |= errors.never_treated.with_clusters(terms, slabs, treated)
    if slopes is not None and slopes.covariance is not None:
        dof = slopes.dof if CLUSTERS in slabs.arrays and slopes.dof else None
        exposure = treated.mean(treated.exposure)
        terms["slopes"] = slope_term(exposure, slopes.covariance, dof, estimand.joint)
    return terms


def _estimates(treated: TreatedSums, error: Term, total: bool) -> Estimates:
    """Those of the averages that have cells."""
    estimand, cells, n_units = treated.estimand, treated.n_cells, int(treated.units.sum())
    labels = {name: np.tile(x, estimand.n_subgroups) for name, x in estimand.labels.items()}
    labels[SUBGROUP] = np.repeat(estimand.subgroups or 0, estimand.n_groups)
    means = treated.mean(treated.effect), treated.mean(treated.outcome)
    found = Estimates(*means, error.covariance, np.asarray(error.dof), cells, labels, n_units)
    found = found.take(rows := np.flatnonzero(cells))
    return found.times(treated.total_weight[rows] * estimand.weight_unit) if total else found


def _report_absent(fitted: Fitted, absent: int) -> None:
    if absent and fitted.solution.options.missing != "fill":
        cells = f"{absent:,} treated cell{'s' * (absent > 1)}"
        warn(f"Left out of the average {cells} with no outcome.", DroppedDataWarning)


def average(
    errors: StandardErrors,
    slabs: Slabs,
    estimand: Estimand | None = None,
    *,
    total: bool = False,
    checks: bool = True,
    biases: Biases | None = None,
) -> Estimates:
    """Average the effects, with the weights and subgroups that ``slabs`` carries.

    With ``checks``, the never treated are asked for the biases of weights and subgroups. Given
    ``biases`` to collect them in, it warns of those, of absent cells and of a dominant unit.
    """
    fitted, (slabs, sizes) = errors.fitted, read_sizes(slabs, selections=False)
    errors = errors.for_sizes(slabs, sizes)
    estimand = estimand or choose_cells(fitted.solution.design)
    parts, absent, is_single = [], 0, biases is not None and estimand.size == 1
    for batch in estimand.in_batches(_MOST_AVERAGES * slabs.shape[1]):
        variance = errors.own_variance(slabs, batch)
        treated = sum_treated(fitted, slabs, batch, sizes, variance, errors.noise, is_single)
        absent += treated.absent
        if not treated.cells.any():
            continue
        found = errors.never_treated.biases(slabs, treated, sizes, errors.noise) if checks else {}
        terms = _terms(errors, slabs, treated, found.get("subgroups"))
        if biases is not None:
            biases.add(treated, found, combine(terms.values()).variance)
        if isinstance(errors, Placebo):
            terms |= {name: squared_bias(treated, x.counted) for name, x in found.items()}
        error = combine(terms.values())
        if is_single:
            report_dominant_unit(fitted, slabs, treated, errors.noise, terms["own"], error)
        parts.append(_estimates(treated, error, total))
    if not parts:
        raise PanelError(_NOTHING)
    if biases is not None:
        _report_absent(fitted, absent)
        biases.report(isinstance(errors, Placebo))
    return Estimates.joined(parts)


def average_units(
    errors: StandardErrors, slabs: Slabs, estimand: Estimand, total: bool
) -> Estimates:
    """Each unit's average over the estimand's cells. It has no term for biases or clusters."""
    fitted, (slabs, sizes) = errors.fitted, read_sizes(slabs, selections=False)
    treated = sum_treated_cells(fitted, slabs, estimand)
    _report_absent(fitted, treated.absent)
    terms, dof = errors.for_sizes(slabs, sizes).of_units(slabs, treated)
    effect = partial(units.total_effect, fitted.forecast)
    variance = partial(units.total_variance, terms, fitted.slopes, treated.mean_weight)
    columns = effect, units.total_outcome, variance, partial(units.fewest, dof), units.count_cells
    table = units.by_unit(slabs, treated.estimand, *columns, units.total_weight)
    *sums, weight = table[:, rows := np.flatnonzero(table[-1] > 0)]
    totals = Estimates(*sums, {"unit": rows})  # type: ignore[call-arg]
    return totals.times(np.full_like(weight, treated.estimand.weight_unit) if total else 1 / weight)


def find_weight_bias(fitted: Fitted, slabs: Slabs) -> tuple[bool, str | None]:
    """Whether the never treated can show a bias in the overall mean, and what they show.

    This is when ``weight_trend="auto"`` adds the trend. It is judged by a placebo variance without
    clusters, so that neither they nor ``se`` change an estimate.
    """
    errors, (slabs, sizes) = Placebo(fitted), read_sizes(slabs.without(CLUSTERS))
    treated = sum_treated_cells(fitted, slabs, sizes=sizes)
    if sizes is None or treated.n_units[0] == 1:
        return sizes is not None, None
    bias = errors.never_treated.biases(slabs, treated, sizes, None).get("weights")
    if bias is None or bias.tests.p_values[0, 0] >= CLEAR:
        return True, None
    variance = average(errors, slabs, checks=False).covariance
    return True, describe_weight_bias(treated, bias, variance)
