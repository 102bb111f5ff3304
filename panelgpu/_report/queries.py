"""The checks that tables and arrays ask of a fit alike, each computed once."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from panelgpu._options import check_alpha, is_integer
from panelgpu._report.frames import FIELDS

if TYPE_CHECKING:
    from panelgpu import Assumptions, Fit, Pretrend

Found = TypeVar("Found")

_MOST_KEPT = 32  # answers; a summary, all plots and all files together ask for about a dozen


class Queries:
    """A fit with its weights. ``att_weights`` are 0 too where treatment has ended.

    The fit counts event time from the first affected period, ``anticipation`` before adoption.
    """

    def __init__(self, fit: Fit, weights: Any, att_weights: Any, anticipation: int) -> None:
        self.fit, self.weights, self.att_weights = fit, weights, att_weights
        self.anticipation = anticipation
        self._kept: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, compute: Callable[[], Found]) -> Found:
        self._kept[key] = found = self._kept.pop(key) if key in self._kept else compute()
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return found

    def pretrend(self, periods: int | None, alpha: float) -> Pretrend:
        """The pre-trend check, with event times counted from adoption."""
        check_alpha(alpha)

        def compute() -> Pretrend:
            check = self.fit.pretrend(periods, self.weights, alpha)
            events = check.effects.labels - self.anticipation
            return replace(check, effects=replace(check.effects, labels=events))

        valid = periods is None or is_integer(periods)
        return self._once(("pretrend", periods, alpha), compute) if valid else compute()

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
