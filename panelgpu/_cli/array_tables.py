"""An array's averages and weights as tables, with times counted from the adoption given."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._cli.arguments import UsageError
from panelgpu._errors import DroppedDataWarning, PanelError, listing, warn
from panelgpu._files.arrays import read_groups
from panelgpu._files.labels import as_text
from panelgpu._grouping import KEYS, factorize
from panelgpu._report.frames import FIELDS, average_frame, free_name
from panelgpu._tables.labels import count


def read_by(args: Namespace, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """The labels in each file that --by names."""
    names = [name for name in args.by or () if name not in KEYS]
    if absent := [name for name in names if not Path(name).exists()]:
        raise UsageError(
            f"with an array, --by takes {', '.join(KEYS)} or a file of labels, and there is no "
            f"file {absent[0]}."
        )
    return {name: read_groups(Path(name), shape, cells=True) for name in names}


class ArrayTables:
    """What `Result` gives for a table, from a `Fit` whose adoption was moved by ``lead``."""

    def __init__(
        self, fit: Any, weights: np.ndarray | None, lead: int, groups: dict[str, np.ndarray]
    ) -> None:
        self._fit, self._weights, self._lead, self._groups = fit, weights, lead, groups
        self._shift = {"event": -lead, "cohort": lead}

    def att(
        self, by: list[str] | None = None, alpha: float = 0.05, **question: Any
    ) -> pd.DataFrame:
        by = by or []
        if "events" in question:
            question["events"] = self._events(question["events"])
        if "periods" in question:
            question["periods"] = tuple(_whole("--periods", end) for end in question["periods"])
        if "versus" in question:
            question["versus"] = self._reference(by[-1], question["versus"])
        entries = [self._groups.get(name, name) for name in by]
        average = self._fit.att(entries or None, self._weights, alpha, **question)
        labels: dict[Any, Any] = {}
        for name, values in zip(by, average.labels or (), strict=True):
            if name in self._groups:
                self._report_unlabelled(name)
                labels[free_name(Path(name).stem, "by_", {*FIELDS, *KEYS, *labels})] = values
            else:
                labels[name] = values + self._shift.get(name, 0)
        return pd.concat([pd.DataFrame(labels), average_frame(average)], axis=1)

    def compare(self, alpha: float) -> pd.DataFrame:
        return pd.DataFrame(
            {"estimator": name}
            | {field: getattr(row.att, field) for field in FIELDS}
            | {"forecast_error": row.forecast_error, "pretrend_p_value": row.pretrend_p_value}
            for name, row in self._fit.compare(self._weights, alpha).items()
        )

    def control_weights(self) -> pd.DataFrame:
        adoption = self._fit.adoption
        rows = np.flatnonzero(adoption > adoption.min())
        weights = self._fit.control_weights(None, self._weights)
        return pd.DataFrame({"unit": rows, "weight": weights[rows]})

    def period_weights(self) -> pd.DataFrame:
        adoption = self._fit.adoption
        columns = np.arange(adoption.max(where=adoption < self._fit.shape[1], initial=0))
        weights = self._fit.period_weights(None, self._weights)
        return pd.DataFrame({"period": columns, "weight": weights[columns]})

    def _events(self, ends: tuple[int | None, int | None]) -> tuple[int | None, ...]:
        if any(end is not None and end < -self._lead for end in ends):
            raise PanelError(
                f"--events begins before the first treated cell, at event time {-self._lead}. "
                "For the periods before it, see --pretrend-periods."
            )
        return tuple(None if end is None else end + self._lead for end in ends)

    def _reference(self, name: str, text: str) -> Any:
        if name not in self._groups:
            return _whole("--versus", text) - self._shift.get(name, 0)
        labels = {as_text(x): x for x in factorize(self._groups[name], name)[0].tolist()}
        if text not in labels:
            raise PanelError(f"--versus {text} is not a label in {name} ({listing([*labels])}).")
        return labels[text]

    def _report_unlabelled(self, name: str) -> None:
        labels, adoption, n_periods = self._groups[name], self._fit.adoption, self._fit.shape[1]
        blank = pd.isna(labels).reshape(len(labels), -1)
        last = n_periods - 1 - blank[:, ::-1].argmax(axis=1)
        if lost := int((blank.any(axis=1) & (last >= adoption)).sum()):
            warn(
                f"treated cells of {count(lost, 'unit')} have no label in {name}, and are left "
                "out of the averages by it.",
                DroppedDataWarning,
            )


def _whole(flag: str, text: str | None) -> Any:
    try:
        return None if text is None else int(text)
    except ValueError:
        raise UsageError(f"with an array, {flag} takes whole numbers, not {text!r}.") from None
