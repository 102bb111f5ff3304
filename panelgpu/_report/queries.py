"""The checks that tables and arrays ask of a fit alike, each computed once."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from panelgpu._errors import InfluenceWarning, PanelError, held_warnings, warn
from panelgpu._options import check_alpha, is_integer
from panelgpu._report.frames import FIELDS

if TYPE_CHECKING:
    from panelgpu import Assumptions, Average, Fit, Pretrend
    from panelgpu._analysis.pretrend import HeldOut
    from panelgpu._variance.sensitivity import RelativeMagnitudes

    Span = tuple[int | None, int | None]

Found = TypeVar("Found")

_MOST_KEPT = 32  # answers; a summary, all plots and all files together ask for about a dozen


class Queries:
    """A fit with its weights. ``att_weights`` are 0 too where treatment has ended.

    The fit counts event time from the first affected period, ``anticipation`` before adoption.
    """

    def __init__(self, fit: Fit, weights: Any, att_weights: Any, anticipation: int) -> None:
        self.fit, self.weights, self.att_weights = fit, weights, att_weights
        self.anticipation = anticipation
        self.notes: list[str] = []
        self._kept: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, compute: Callable[[], Found]) -> Found:
        self._kept[key] = found = self._kept.pop(key) if key in self._kept else compute()
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return found

    def noting(self, compute: Callable[[], Average]) -> Average:
        """The ATT, whose warning of a unit that dominates it is kept for the summary."""
        with held_warnings() as held:
            average = compute()
        for warning in held:
            warn(str(warning), type(warning))  # type: ignore[arg-type]
        self.notes = self.notes or [str(x) for x in held if isinstance(x, InfluenceWarning)]
        return average

    def _held_out(self, periods: int | None, alpha: float) -> HeldOut:
        check_alpha(alpha)
        compute = partial(self.fit._held_out, periods, self.weights, alpha)
        valid = periods is None or is_integer(periods)
        return self._once(("pretrend", periods, alpha), compute) if valid else compute()

    def pretrend(self, periods: int | None, alpha: float) -> Pretrend:
        """The pre-trend check, with event times counted from adoption."""
        check = self._held_out(periods, alpha).check
        events = check.effects.labels - self.anticipation
        return replace(check, effects=replace(check.effects, labels=events))

    def _bounds(self, events: Span | None, periods: int | None, alpha: float) -> RelativeMagnitudes:
        check_alpha(alpha)
        try:
            held_out = self._held_out(periods, alpha)
        except PanelError as error:
            raise PanelError(
                f"The bounds need effects in pre-periods that are held out, and there are too few. "
                f"{error}"
            ) from None
        compute = partial(self.fit._bounds, held_out, self.att_weights, events)
        return self._once(("bounds", events, periods), compute)

    def sensitivity(
        self, m: Any, events: Span | None, periods: int | None, alpha: float
    ) -> pd.DataFrame:
        """``events`` are counted as the fit counts them."""
        try:
            values = np.array(m, float, ndmin=1)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim > 1 or not values.size or not np.all(np.isfinite(values) & (values >= 0)):
            raise PanelError(
                f"m must be finite numbers from 0 up, not {m!r}. It is how many times its largest "
                "move before adoption the bias may move in a period."
            )
        bounds = self._bounds(events, periods, alpha)
        rows = [(x, *bounds.interval(x, alpha)) for x in values.tolist()]
        return pd.DataFrame(rows, columns=["m", "lower", "upper"])

    def breakdown(self, events: Span | None, periods: int | None, alpha: float) -> float:
        return self._bounds(events, periods, alpha).breakdown(alpha)

    def assumptions(self) -> Assumptions:
        return self._once("assumptions", lambda: self.fit.assumptions(self.att_weights))

    def compare(self, alpha: float) -> pd.DataFrame:
        check_alpha(alpha)
        found = self._once(("compare", alpha), lambda: self.fit.compare(self.att_weights, alpha))
        return pd.DataFrame(
            {"estimator": name}
            | {field: getattr(row.att, field) for field in FIELDS}
            | {"forecast_error": row.forecast_error, "pretrend_p_value": row.pretrend_p_value}
            for name, row in found.items()
        )
