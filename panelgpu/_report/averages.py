"""A fit's averages and checks under the table's labels, each computed once."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgpu._errors import DroppedDataWarning, PanelError, held_warnings, warn
from panelgpu._options import check_alpha
from panelgpu._report.frames import FIELDS, average_frame, free_name, treated_chunks
from panelgpu._report.queries import Queries
from panelgpu._report.request import (
    Entry,
    Span,
    check_joint,
    read_by,
    read_events,
    read_periods,
    within,
)
from panelgpu._tables.labels import count

if TYPE_CHECKING:
    from panelgpu._analysis.estimates import Average
    from panelgpu._fit import Fit
    from panelgpu._tables.panel import Panel

_ROUNDING = 1e-10  # of the largest outcome


class Averages(Queries):
    """What is kept here is never handed out: each caller gets a frame of its own."""

    def __init__(self, fit: Fit, panel: Panel) -> None:
        super().__init__(fit, panel.weights, panel.att_weights, panel.layout.anticipation)
        self.panel = panel

    def average(
        self,
        by: Any,
        weights: np.ndarray | None,
        alpha: float,
        *,
        events: Any = None,
        periods: Any = None,
        versus: Any = None,
        **flags: bool,
    ) -> tuple[Average, dict[Hashable, pd.Index]]:
        """The averages, and their labels under each entry of ``by``. ``flags`` are `Fit.att`'s."""
        check_alpha(alpha)
        panel, flags = self.panel, {name: True for name, flag in flags.items() if flag}
        joint = versus is not None or bool(flags.keys() - {"total", "relative", "balanced"})
        entries = read_by(panel, by, joint)
        spans = read_events(panel, events), read_periods(panel, periods)
        if joint:
            check_joint(panel, entries, *spans)
        if versus is not None and entries:
            versus = entries[-1].code(versus)

        def compute() -> Average:
            groups = [entry.for_fit for entry in entries] or None
            chosen: dict[str, Any] = {"events": spans[0], "periods": spans[1], "versus": versus}
            chosen.update(flags)
            return self.fit.att(groups, panel.while_on(weights), alpha, **chosen)

        if (weights is None or weights is panel.weights) and isinstance(versus, int | None):
            names = tuple(entry.name for entry in entries)
            key = "att", names, weights is None, alpha, spans, versus, frozenset(flags)
            is_att = weights is panel.weights and not (names or any(spans) or flags)
            average = self._once(key, partial(self.noting, compute) if is_att else compute)
        else:
            average = compute()
        labels: dict[Hashable, pd.Index] = {}
        for entry, codes in zip(entries, average.labels or (), strict=True):
            _report_unlabelled(panel, entry, weights, *spans)
            labels[free_name(entry.name, "by_", {*FIELDS, *labels})] = entry.label(codes)
        return average, labels

    def frame(self, by: Any, weights: np.ndarray | None, alpha: float, **ask: Any) -> pd.DataFrame:
        average, labels = self.average(by, weights, alpha, **ask)
        return pd.concat([pd.DataFrame(labels), average_frame(average)], axis=1)

    def covariance(self, by: Any, weights: np.ndarray | None, **ask: Any) -> pd.DataFrame:
        average, labels = self.average(by, weights, 0.05, covariance=True, **ask)
        index = pd.Index(["ATT"])
        if len(labels) > 1:
            index = pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels))
        elif labels:
            ((name, index),) = labels.items()
            index = index.rename(name)
        return pd.DataFrame(average.covariance, index, index.copy(), copy=True)

    def carryover(self, by_time: bool, alpha: float) -> Average:
        """Over the cells in which treatment has ended; in all, or by time since then."""
        check_alpha(alpha)
        panel, since = self.panel, self.panel.since_exit
        if since is None or not (panel.counted(panel.weights) & (since >= 0)).any():
            raise PanelError(
                "No cell with an outcome and a weight comes after the end of a treatment. "
                "Carry-over needs a treatment column that switches off, and reversals='while_on'."
            )
        groups = np.where(since >= 0, since * by_time, np.nan)
        with held_warnings() as held:
            average = self._once(
                ("carryover", by_time, alpha), lambda: self.fit.att([groups], panel.weights, alpha)
            )
        for warning in held:  # or a summary's reader would take it for the ATT's
            warn(f"After treatment ends: {warning}", type(warning))  # type: ignore[arg-type]
        return average

    def n_negative(self) -> int:
        """The ATT's cells whose counterfactual is below 0, if no outcome is."""

        def compute() -> int:
            panel = self.panel
            if np.nanmin(panel.outcome) < 0:
                return 0
            counted, zero = panel.counted(panel.att_weights), _ROUNDING * np.nanmax(panel.outcome)
            return sum(
                int(np.count_nonzero((self.fit.counterfactual(rows=rows) < -zero) & counted[rows]))
                for rows in treated_chunks(panel)
            )

        return self._once("negative", compute)


def _report_unlabelled(
    panel: Panel,
    entry: Entry,
    weights: np.ndarray | None,
    events: Span | None,
    periods: Span | None,
) -> None:
    """Warn of the cells that the overall average would count and the groups do not."""
    if isinstance(entry.groups, str):
        return
    unlabelled = np.isnan(entry.groups).reshape(len(panel.rows), -1)
    lost = panel.counted(panel.while_on(weights)) & unlabelled
    rows = np.flatnonzero(lost.any(axis=1))
    lost = lost[rows] & within(panel, panel.start[rows], events, periods)
    if lost.any():
        warn(
            f"Left out of the averages {count(int(lost.sum()), 'treated cell')} of "
            f"{count(int(lost.any(axis=1).sum()), 'unit')} with no value in column "
            f"{entry.name!r}. To keep them, give them a label of their own.",
            DroppedDataWarning,
        )
