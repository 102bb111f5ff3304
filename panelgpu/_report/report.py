"""A fit's averages and checks as labelled tables, for tables and arrays alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from panelgpu._analysis.estimates import Average
from panelgpu._analysis.pretrend import HeldOut
from panelgpu._data.scalars import takes_device_scalars
from panelgpu._errors import InfluenceWarning, PanelError, held_warnings, warn
from panelgpu._fit import Fit
from panelgpu._grouping import Key
from panelgpu._options import check_alpha, is_integer
from panelgpu._report.frames import FIELDS, average_frame, free_name
from panelgpu._report.pretrend import PretrendTable
from panelgpu._report.request import Entry, Window, read_events
from panelgpu._variance.sensitivity import RelativeMagnitudes

By = Key | Hashable | list[Key | Hashable]
Found = TypeVar("Found")

USUAL_M = (0.0, 0.5, 1.0, 2.0)
_MOST_KEPT = 32  # answers; a summary, all plots and all files together ask for about a dozen


class _Default(Enum):
    WEIGHTS = "the weights given to estimate"

    def __repr__(self) -> str:
        return f"<{self.value}>"


@contextmanager
def passed_on(lead: str = "") -> Iterator[list[Warning]]:
    """Collect the block's warnings, and give them at its end with ``lead`` before each."""
    with held_warnings() as held:
        yield held
    for warning in held:
        warn(f"{lead}{warning}", type(warning))  # type: ignore[arg-type]


@takes_device_scalars
class Report(ABC):
    """A fit with its weights. A subclass says what its groups and periods are called.

    Each answer is computed once. What is kept is never handed out: a caller gets a new frame.
    """

    def __init__(self, fit: Fit, weights: Any, anticipation: int) -> None:
        self.fit, self._weights, self._anticipation = fit, weights, anticipation
        self._att_weights = self._while_on(weights)
        self._att_notes: list[str] = []
        self._kept: dict[Hashable, Any] = {}

    @abstractmethod
    def _read_by(self, by: Any, joint: bool, weights: Any, *windows: Window | None) -> list[Entry]:
        """The entries of ``by``, with a warning for cells that have no label.

        ``joint`` is whether a covariance is needed. The windows are of events and of columns.
        """

    @abstractmethod
    def _read_periods(self, periods: Any) -> Window:
        """The first and the last column of the fit that lie within two periods."""

    def _read_weights(self, weights: Any) -> Any:
        """A caller's weights as an array."""
        return weights

    def _while_on(self, weights: Any) -> Any:
        """The weights with 0 where treatment has ended."""
        return weights

    def att(
        self,
        by: By | None = None,
        *,
        weights: Any = _Default.WEIGHTS,
        alpha: float = 0.05,
        total: bool = False,
        events: tuple[int | None, int | None] | None = None,
        periods: tuple[Any, Any] | None = None,
        cumulative: bool = False,
        relative: bool = False,
        versus: Any = None,
        simultaneous: bool = False,
        balanced: bool = False,
    ) -> pd.DataFrame:
        """Average the effect over the treated cells that have an outcome.

        Parameters
        ----------
        by : {None, "event", "period", "cohort", "unit"}, column name, or a list of these
            One row in all, or one a group. Event time is 0 in the period of adoption. Cells with
            no value in a column are left out, with a warning.
        weights : column name, Series or dict by unit, or None
            By default those given to `estimate`; None weighs all cells alike.
        alpha : float
            One minus the level of the intervals.
        total : bool
            Give the weighted sum of the effects, not their mean.
        events, periods : pair, optional
            Use only these event times, or these periods, written as in the table. Both ends are
            included, and None leaves one open.
        cumulative : bool
            Give running sums of the rows, along "event" or "period".
        relative : bool
            Give the effect over the counterfactual: 0.05 is a lift of 5%. It is refused unless the
            counterfactual is clearly away from 0.
        versus : label, optional
            Give each group's average less that of this group of ``by``, or of its last entry.
        simultaneous : bool
            Widen the intervals so that all of them hold at once.
        balanced : bool
            Use only the units that have an outcome and a weight at all of these ``events``, so
            that each row of an event study has the same units.

        Returns
        -------
        DataFrame
            A column for each entry of ``by``, then estimate, std_error, lower, upper, p_value and
            n_cells. The errors of ``by="unit"``, like those of cells, do not use any clusters.
        """
        flags = {"total": total, "cumulative": cumulative, "relative": relative}
        flags |= {"simultaneous": simultaneous, "balanced": balanced}
        average, labels = self._average(by, weights, alpha, events, periods, versus, **flags)
        return average_frame(average, labels)

    def covariance(
        self, by: By, *, weights: Any = _Default.WEIGHTS, **options: Any
    ) -> pd.DataFrame:
        """The covariance of the rows of `att`, for a contrast of your own.

        Parameters
        ----------
        by, weights, **options
            As in `att`, but for ``alpha`` and ``simultaneous``.

        Returns
        -------
        DataFrame
            Square, with the groups' labels on both axes.
        """
        average, labels = self._average(by, weights, 0.05, covariance=True, **options)
        index = pd.Index(["ATT"])
        if len(labels) > 1:
            index = pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels))
        elif labels:
            ((name, index),) = labels.items()
            index = index.rename(name)
        return pd.DataFrame(average.covariance, index, index.copy(), copy=True)

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the ATT under five estimators, which share this fit's factors.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            Columns estimator ("did", "did_last_period", "factor", "blend" and
            "blend_no_fixed_effects"), those of `att` with placebo standard errors, forecast_error
            (root mean square, on controls that are left out) and pretrend_p_value.
        """
        check_alpha(alpha)
        found = self._once(("compare", alpha), lambda: self.fit.compare(self._att_weights, alpha))
        return pd.DataFrame(
            {"estimator": name}
            | {field: getattr(row.att, field) for field in FIELDS}
            | {"forecast_error": row.forecast_error, "pretrend_p_value": row.pretrend_p_value}
            for name, row in found.items()
        )

    def pretrend(self, periods: int | None = None, *, alpha: float = 0.05) -> PretrendTable:
        """Refit with the last untreated periods held out, and test for effects in them.

        Parameters
        ----------
        periods : int, optional
            How many periods to hold out; by default chosen from the design.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        PretrendTable

        Raises
        ------
        PanelError
            If no cohort has enough untreated periods.
        """
        check = self._held_out(periods, alpha).check
        return PretrendTable(
            average_frame(check.effects, {"event": check.effects.labels - self._anticipation}),
            float(check.statistic),
            float(check.p_value),
            int(check.periods),
            int(check.n_units),
            average_frame(check.average),
            int(check.window),
        )

    def sensitivity(
        self,
        m: float | Sequence[float] = USUAL_M,
        events: tuple[int | None, int | None] | None = None,
        *,
        alpha: float = 0.05,
        pretrend: int | None = None,
    ) -> pd.DataFrame:
        """Bound the ATT if the forecasts are biased, by relative magnitudes.

        From one period to the next, the bias is taken to move by at most ``m`` times its largest
        move in the effects that `pretrend` holds out, counted from 0 at the last fitted period.
        The intervals allow for the noise in those moves. At ``m = 0`` the interval is `att`'s.

        Parameters
        ----------
        m : float or sequence of float
            From 0 up.
        events : pair, optional
            Bound the mean effect at these event times, as in `att`. A bias has longer to grow
            before late ones.
        alpha : float
            One minus the level of the intervals.
        pretrend : int, optional
            How many periods to hold out; see `pretrend`.

        Returns
        -------
        DataFrame
            A row for each value: m, lower and upper.

        Raises
        ------
        PanelError
            If an ``m`` is negative, or no cohort has an untreated period to hold out.

        References
        ----------
        Rambachan and Roth (2023), "A More Credible Approach to Parallel Trends", Review of
        Economic Studies 90(5).
        """
        try:
            values = np.array(m, float, ndmin=1)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim > 1 or not values.size or not np.all(np.isfinite(values) & (values >= 0)):
            raise PanelError(
                f"m must be finite numbers from 0 up, not {m!r}. It is how many times its largest "
                "move before adoption the bias may move in a period."
            )
        bounds = self._bounds(events, pretrend, alpha)
        rows = [(x, *bounds.interval(x, alpha)) for x in values.tolist()]
        return pd.DataFrame(rows, columns=["m", "lower", "upper"])

    def breakdown(
        self,
        events: tuple[int | None, int | None] | None = None,
        *,
        alpha: float = 0.05,
        pretrend: int | None = None,
    ) -> float:
        """Find the least ``m`` at which the interval of `sensitivity` holds 0.

        The parameters are those of `sensitivity`.

        Returns
        -------
        float
            0 if the effect is not significant to begin with.
        """
        return self._bounds(events, pretrend, alpha).breakdown(alpha)

    def _once(self, key: Hashable, compute: Callable[[], Found], is_kept: bool = True) -> Found:
        """``is_kept`` is False if the key may not tell one question from another."""
        if not is_kept:
            return compute()
        self._kept[key] = found = self._kept.pop(key) if key in self._kept else compute()
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return found

    def _average(
        self,
        by: Any = None,
        weights: Any = _Default.WEIGHTS,
        alpha: float = 0.05,
        events: Any = None,
        periods: Any = None,
        versus: Any = None,
        **flags: bool,
    ) -> tuple[Average, dict[Hashable, pd.Index]]:
        """The averages, and their labels under each entry of ``by``. ``flags`` are `Fit.att`'s."""
        check_alpha(alpha)
        is_own = weights is _Default.WEIGHTS
        used = self._att_weights if is_own else self._while_on(self._read_weights(weights))
        asked: dict[str, Any] = {name: True for name, flag in flags.items() if flag}
        joint = versus is not None or bool(asked.keys() - {"total", "relative", "balanced"})
        events = read_events(events, self._anticipation)
        periods = None if periods is None else self._read_periods(periods)
        entries = self._read_by(by, joint, used, events, periods)
        if versus is not None and entries:
            versus = entries[-1].code(versus)
        is_att = is_own and not (entries or events or periods or asked)
        asked |= {"events": events, "periods": periods, "versus": versus}
        key = tuple(entry.name for entry in entries), is_own, alpha, *asked.items()
        is_kept = (is_own or weights is None) and isinstance(versus, int | None)
        groups = [entry.for_fit for entry in entries] or None
        with passed_on() as held:
            average = self._once(key, lambda: self.fit.att(groups, used, alpha, **asked), is_kept)
        if is_att and held:  # the summary says if one unit dominates the ATT
            self._att_notes = [str(x) for x in held if isinstance(x, InfluenceWarning)]
        labels: dict[Hashable, pd.Index] = {}
        for entry, codes in zip(entries, average.labels or (), strict=True):
            labels[free_name(entry.name, "by_", {*FIELDS, *labels})] = entry.label(codes)
        return average, labels

    def _held_out(self, periods: int | None, alpha: float) -> HeldOut:
        check_alpha(alpha)
        compute = partial(self.fit._held_out, periods, self._weights, alpha)
        return self._once(
            ("pretrend", periods, alpha), compute, periods is None or is_integer(periods)
        )

    def _bounds(self, events: Any, periods: int | None, alpha: float) -> RelativeMagnitudes:
        check_alpha(alpha)
        events = read_events(events, self._anticipation)
        try:
            held_out = self._held_out(periods, alpha)
        except PanelError as error:
            raise PanelError(
                f"The bounds need effects in pre-periods that are held out, and there are too few. "
                f"{error}"
            ) from None
        compute = partial(self.fit._bounds, held_out, self._att_weights, events)
        return self._once(("bounds", events, periods), compute)
