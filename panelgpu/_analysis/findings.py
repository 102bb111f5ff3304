"""What an average has to report of itself: a clear bias, or one unit that dominates it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs
from .._errors import InfluenceWarning, WeightWarning, listing, warn
from .._forecast.fitted import Fitted
from .._passes.noise import NoiseRatio
from .._passes.units import by_unit, total_effect, total_weight
from .._sums.treated import TreatedSums
from .._variance.distribution import two_sided_p
from .._variance.terms import CLEAR, HARMLESS, Term
from .never_treated import Bias

_FEWEST_UNITS = 10  # among fewer treated units, one may well make up half


def _harmful(treated: TreatedSums, bias: Bias, variance: Host) -> Host:
    """Each average's bias where it exceeds half a standard error, and otherwise 0."""
    means = treated.mean(bias.table)
    return means * (means**2 > HARMLESS**2 * variance)


def describe_weight_bias(treated: TreatedSums, bias: Bias, variance: Host) -> str | None:
    """A bias that is both harmful and beyond chance; the largest, if several averages have one.

    The overall average is tested alone, and a table of averages in single cells too.
    """
    harmful, tests = _harmful(treated, bias, variance), bias.tests
    count = np.sum(treated.n_cells > 0)
    p_value = tests.p_values[0, 0] if treated.estimand.over_time else tests.p_value[0]
    if not (harmful.any() and p_value < CLEAR):
        return None
    worst = harmful[np.argmax(np.abs(harmful))]
    t = abs(tests.t[0, 0]) if treated.estimand.over_time else np.abs(tests.t[0]).max()
    error, what = abs(worst) / t, "the weighted average by"
    if count > 1:
        n_clear = np.sum(two_sided_p(harmful / error, np.array(np.inf)) * count < CLEAR)
        what = f"{max(n_clear, 1):,} of {count:,} weighted averages by up to"
    side, result = ("above", "high") if worst > 0 else ("below", "low")
    return (
        "Never-treated units with large weights depart from their forecasts, enough to move "
        f"{what} {worst:.3g} (standard error {error:.2g}). They run {side} them, so the "
        f"effect{' there' * int(count > 1)} comes out too {result} without a trend by weight."
    )


@dataclass(eq=False)
class Biases:
    """The harmful biases of one query's averages, which may come in batches."""

    name: Callable[[int], str] | None  # of a subgroup; None if weights select the only one
    n_subgroups: int  # they share the level of their test
    by_weight: str | None = None
    of_subgroups: dict[int, float] = field(default_factory=dict)

    def add(self, treated: TreatedSums, found: dict[str, Bias], variance: Host) -> None:
        if by_weight := found.get("weights"):
            self.by_weight = self.by_weight or describe_weight_bias(treated, by_weight, variance)
        if of_subgroups := found.get("subgroups"):
            codes = treated.estimand.subgroups or range(1)
            harmful = _harmful(treated, of_subgroups, variance).reshape(len(codes), -1)
            for code, row, p_value in zip(codes, harmful, of_subgroups.tests.p_value, strict=True):
                if row.any() and p_value * self.n_subgroups < CLEAR:
                    self.of_subgroups[code] = row[np.argmax(np.abs(row))]

    def report(self, is_placebo: bool) -> None:
        """One warning for each kind."""
        allows = "allows" if is_placebo else "does not allow"
        interval = f"That bias is in the estimate, and the interval {allows} for it."
        if self.by_weight:
            warn(
                f"{self.by_weight} {interval} To take it out, fit with these weights and "
                "weight_trend=True, or for an array use fit.with_weight_trend(weights).",
                WeightWarning,
            )
        if codes := sorted(self.of_subgroups, key=lambda code: -abs(self.of_subgroups[code])):
            which = "with a positive weight"
            if self.name is not None:
                which = f"of group{'s' * (len(codes) > 1)} {listing([*map(self.name, codes)])}"
            warn(
                f"The never-treated units {which} depart from their forecasts, enough to move a "
                f"mean effect by {self.of_subgroups[codes[0]]:.3g}. {interval} To take it out, "
                "give the groups in unit_covariates=, or fit each on its own.",
                WeightWarning,
            )


def report_dominant_unit(
    fitted: Fitted,
    slabs: Slabs,
    treated: TreatedSums,
    noise: NoiseRatio | None,
    own: Term,
    error: Term,
) -> None:
    """Of a single average. Its power sums say whether a pass that finds the unit is needed.

    Unit i has the weight a_i and the weighted effect c_i, and so the part ``c_i - a_i ATT``. It
    dominates the estimate if that is over half of the parts' sum of squares, far beyond chance, and
    moves the estimate by a standard error. It dominates the variance if its share of the ``own``
    term, taken as that of ``s_i a_i^2``, is half of all.
    """
    assert treated.concentration is not None
    (*products, sums), count = treated.concentration, int(treated.units.sum())
    estimate = float(treated.mean(treated.effect)[0])
    powers = np.array([[1, -2 * estimate, estimate**2, 0], [0, 0, 0, 1]])
    with np.errstate(all="ignore"):
        is_concentrated = np.vecdot(powers @ products, powers) > (powers @ sums) ** 2 / 4
    if count < _FEWEST_UNITS or not is_concentrated.any():
        return

    def ratio(slab: Slab, *_: object) -> Array:
        return slab.zeros(slab.size) + 1.0 if noise is None else noise.of_treated(slab)

    columns = partial(total_effect, fitted.forecast), total_weight, ratio
    effects, weights, noises = np.nan_to_num(by_unit(slabs, treated.estimand, *columns))
    noises *= weights**2
    squares, total = (effects - estimate * weights) ** 2, weights.sum()

    def without(row: int) -> float:
        return float((effects.sum() - effects[row]) / (total - weights[row]))

    row, share = int(np.argmax(squares)), squares.max() / max(squares.sum(), 1e-300)
    t = np.sqrt(share * (count - 1) / max(1 - share, 1e-300))
    is_clear = share > 0.5 and two_sided_p(t, np.array(count - 1)) * count < CLEAR
    what = "the estimate"
    if not (is_clear and abs(without(row) - estimate) > np.sqrt(error.variance[0])):
        row, what = int(np.argmax(noises)), "the estimate's error"
        if not own.variance[0] * noises[row] > error.variance[0] * noises.sum() / 2:
            return
    warn(
        f"Of {count:,} treated units, {fitted.solution.labels.name_units([row])} alone makes up "
        f"most of {what}, so the interval may not hold. The average is {estimate:.4g} with it and "
        f"{without(row):.4g} without. Report both, or take the outcome in logs.",
        InfluenceWarning,
    )
