"""What an average has to report of itself: a clear bias, or one unit that dominates it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._data.backend import Host
from .._data.slabs import Slabs
from .._errors import InfluenceWarning, PanelWarning, WeightWarning, listing
from .._forecast.fitted import Fitted
from .._passes.noise import NoiseRatio
from .._passes.units import sum_contributions
from .._sums.treated import TreatedSums
from .._variance.distribution import two_sided_p
from .._variance.terms import CLEAR, HARMLESS
from .never_treated import Bias

_FEWEST_UNITS = 10  # among fewer treated units, one may well make up half


@dataclass(frozen=True)
class WeightBias:
    """A bias that is both harmful and beyond chance; the largest, if several averages have one."""

    bias: float
    std_error: float
    n_found: int
    n_judged: int

    def __str__(self) -> str:
        what = "the weighted average by"
        if self.n_judged > 1:
            what = f"{self.n_found:,} of {self.n_judged:,} weighted averages by up to"
        return (
            "Never-treated units with large weights depart from their forecasts, enough to move "
            f"{what} {self.bias:.3g} (standard error {self.std_error:.2g})."
        )


@dataclass(frozen=True)
class SubgroupBias:
    """The same for one subgroup, or for the units that weights select."""

    subgroup: int
    bias: float
    p_value: float


@dataclass(frozen=True)
class DominantUnit:
    """A treated unit that makes up most of the estimate, or of its variance."""

    message: str


Finding = WeightBias | SubgroupBias | DominantUnit


def _harmful(treated: TreatedSums, bias: Bias, variance: Host) -> Host:
    """Each average's bias where it exceeds half a standard error, and otherwise 0."""
    means = treated.mean(bias.table)
    return means * (means**2 > HARMLESS**2 * variance)


def bias_by_weight(treated: TreatedSums, bias: Bias, variance: Host) -> list[WeightBias]:
    """The overall average is tested alone, and a table of averages in single cells too."""
    harmful, tests, count = _harmful(treated, bias, variance), bias.tests, treated.n_cells
    p_value = tests.p_values[0, 0] if treated.estimand.over_time else tests.p_value[0]
    if not (harmful.any() and p_value < CLEAR):
        return []
    worst = harmful[np.argmax(np.abs(harmful))]
    t = abs(tests.t[0, 0]) if treated.estimand.over_time else np.abs(tests.t[0]).max()
    error, n_judged = abs(worst) / t, int(np.sum(count > 0))
    is_clear = two_sided_p(harmful / error, np.array(np.inf)) * n_judged < CLEAR
    return [WeightBias(worst, error, max(int(is_clear.sum()), 1), n_judged)]


def bias_of_subgroups(treated: TreatedSums, bias: Bias, variance: Host) -> list[Finding]:
    estimand = treated.estimand
    harmful = _harmful(treated, bias, variance).reshape(estimand.n_subgroups, -1)
    codes = estimand.subgroups or range(1)
    return [
        SubgroupBias(code, row[np.argmax(np.abs(row))], p_value)
        for code, row, p_value in zip(codes, harmful, bias.tests.p_value, strict=True)
        if row.any()
    ]


def dominant_unit(
    fitted: Fitted,
    slabs: Slabs,
    treated: TreatedSums,
    noise: NoiseRatio | None,
    own_variance: float,
    variance: float,
) -> list[Finding]:
    """Of a single average. Its power sums say whether a pass that finds the unit is needed.

    Unit i has the weight a_i and the weighted effect c_i, and so the part ``c_i - a_i ATT``. It
    dominates the estimate if that is over half of the parts' sum of squares, far beyond chance, and
    moves the estimate by a standard error. It dominates the variance if its share of the own term,
    taken as that of ``s_i a_i^2``, is half of all.
    """
    assert treated.concentration is not None
    (*products, sums), count = treated.concentration, int(treated.units.sum())
    estimate = float(treated.mean(treated.effect)[0])
    powers = np.array([[1, -2 * estimate, estimate**2, 0], [0, 0, 0, 1]])
    with np.errstate(all="ignore"):
        is_concentrated = np.vecdot(powers @ products, powers) > (powers @ sums) ** 2 / 4
    if count < _FEWEST_UNITS or not is_concentrated.any():
        return []
    effects, weights, noises = np.nan_to_num(sum_contributions(slabs, fitted, treated, noise)).T
    squares, total = (effects - estimate * weights) ** 2, weights.sum()

    def without(row: int) -> float:
        return float((effects.sum() - effects[row]) / (total - weights[row]))

    row, share = int(np.argmax(squares)), squares.max() / max(squares.sum(), 1e-300)
    t = np.sqrt(share * (count - 1) / max(1 - share, 1e-300))
    is_clear = share > 0.5 and two_sided_p(t, np.array(count - 1)) * count < CLEAR
    what = "the estimate"
    if not (is_clear and abs(without(row) - estimate) > np.sqrt(variance)):
        row, what = int(np.argmax(noises)), "the estimate's error"
        if not own_variance * noises[row] > variance * noises.sum() / 2:
            return []
    return [
        DominantUnit(
            f"Of {count:,} treated units, {fitted.solution.labels.name_units([row])} alone makes "
            f"up most of {what}, so the interval may not hold. The average is {estimate:.4g} with "
            f"it and {without(row):.4g} without. Report both, or take the outcome in logs."
        )
    ]


def describe(
    findings: tuple[Finding, ...],
    name: Callable[[int], str] | None,
    n_subgroups: int,
    is_placebo: bool,
) -> list[tuple[str, type[PanelWarning]]]:
    """A warning for each kind of finding. The subgroups share the level of their test."""
    allows = "allows" if is_placebo else "does not allow"
    interval = f"That bias is in the estimate, and the interval {allows} for it."
    notes: list[tuple[str, type[PanelWarning]]] = [
        (x.message, InfluenceWarning) for x in findings if isinstance(x, DominantUnit)
    ]
    if by_weight := [x for x in findings if isinstance(x, WeightBias)]:
        remedy = (
            "To take it out, fit with these weights and weight_trend=True, or for an array use "
            "fit.with_weight_trend(weights)."
        )
        notes.append((f"{by_weight[0]} {interval} {remedy}", WeightWarning))
    clear = [
        x
        for x in findings
        if isinstance(x, SubgroupBias) and x.p_value * max(n_subgroups, 1) < CLEAR
    ]
    if clear := sorted(clear, key=lambda x: -abs(x.bias)):
        which = "with a positive weight"
        if name is not None:
            names = [name(x.subgroup) for x in clear]
            which = f"of group{'s' * (len(names) > 1)} {listing(names)}"
        message = (
            f"The never-treated units {which} depart from their forecasts, enough to move a mean "
            f"effect by {clear[0].bias:.3g}. {interval} To take it out, give the groups in "
            "unit_covariates=, or fit each on its own."
        )
        notes.append((message, WeightWarning))
    return notes
