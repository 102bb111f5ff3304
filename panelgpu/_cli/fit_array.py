"""Fit an array on disk. Its report has files for columns, and positions for labels."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._arrays import apply_weight_trend, fit_panel
from panelgpu._cli.arguments import UsageError, keywords
from panelgpu._cli.scheduler import as_dask
from panelgpu._errors import DroppedDataWarning, PanelError, warn
from panelgpu._files.arrays import open_panel, read_groups, read_traits, read_vector
from panelgpu._files.source import Source, open_source
from panelgpu._grouping import KEYS, factorize
from panelgpu._options import Options, check_weight_trend
from panelgpu._report.facts import design_facts, fit_facts
from panelgpu._report.frames import free_name
from panelgpu._report.report import Report
from panelgpu._report.request import Entry, Window
from panelgpu._tables.labels import count, jsonable

# Averages by unit hold some twenty numbers a unit while they are computed.
_BYTES_A_UNIT = 160


class ArrayReport(Report):
    """It reads the files that the options name, and fits them."""

    def __init__(self, source: Source, args: Namespace) -> None:
        if args.versus is not None and args.by[-1] in KEYS:
            args.versus = str(_whole("--versus", args.versus))
        options = Options(**keywords(Options, args))
        check_weight_trend(args.weight_trend, args.weights is not None)
        outcome, limit = open_panel(source), options.limit
        adoption, n_units = _adoption(args, shape := outcome.shape), shape[0]
        weights = None if args.weights is None else read_vector(Path(args.weights), n_units)
        covariates = [_companion(name, shape) for name in args.covariates]
        traits = [read_traits(Path(name), n_units) for name in args.unit_covariates or ()]
        cluster = None if args.cluster is None else read_groups(Path(args.cluster), shape)
        self._args, self._n_clusters = args, None if cluster is None else len(pd.unique(cluster))
        self._groups = {name: _groups(name, shape) for name in args.by or () if name not in KEYS}
        self.has_room = limit is None or n_units * _BYTES_A_UNIT <= limit
        self.dense_type = (
            "f4" if outcome.dtype.kind == "f" and outcome.dtype.itemsize <= 4 else "f8"
        )
        if args.scheduler:
            outcome, *covariates = (as_dask(array, limit) for array in (outcome, *covariates))
        fit = fit_panel(
            outcome,
            adoption,
            options,
            covariates=covariates or None,
            unit_covariates=np.column_stack(traits) if traits else None,
            cluster=cluster,
        )
        fit = apply_weight_trend(fit, weights, args.weight_trend)
        super().__init__(fit, weights, args.anticipation)

    def _read_by(self, by: Any, joint: bool, weights: Any, *windows: Window | None) -> list[Entry]:
        return [self._entry(name) for name in by or ()]

    def _entry(self, name: str) -> Entry:
        n_units, n_periods = self.fit.shape
        if name in KEYS:
            # The flags count time from adoption, and the fit from anticipation.
            shift = {"event": -self._anticipation, "cohort": self._anticipation}.get(name, 0)
            return Entry(
                name, name, pd.RangeIndex(n_units if name == "unit" else n_periods) + shift
            )
        labels, codes = factorize(self._groups[name], name)
        blank = (codes < 0).reshape(n_units, -1)
        last = n_periods - 1 - blank[:, ::-1].argmax(axis=1)
        if lost := int((blank.any(axis=1) & (last >= self.fit.adoption)).sum()):
            warn(
                f"treated cells of {count(lost, 'unit')} have no label in {name}, and are left "
                "out of the averages by it.",
                DroppedDataWarning,
            )
        heading = free_name(Path(name).stem, "by_", {*KEYS})
        return Entry(heading, np.where(codes < 0, np.nan, codes), pd.Index(labels))

    def _read_periods(self, periods: Any) -> Window:
        return _whole("--periods", periods[0]), _whole("--periods", periods[1])

    def control_weights(self) -> pd.Series:
        rows = pd.Index(np.flatnonzero(self.fit.adoption > self.fit.adoption.min()), name="unit")
        return pd.Series(self.fit.control_weights(None, self._weights)[rows], rows, name="weight")

    def period_weights(self) -> pd.Series:
        adoption = self.fit.adoption
        last = adoption.max(where=adoption < self.fit.shape[1], initial=0)
        weights = self.fit.period_weights(None, self._weights)[:last]
        return pd.Series(weights, name="weight").rename_axis("period")

    def to_dict(self, alpha: float, *, pretrend: int | None) -> dict[str, Any]:
        """The facts of `Result.to_dict` that an array has, and the route of its fit."""
        fit, weights, args, n_periods = self.fit, self._weights, self._args, self.fit.shape[1]
        n_cells = self._average(alpha=alpha)[0].n_cells
        total_weight: float | None = n_cells
        if weights is not None:
            cells = (n_periods - fit.adoption.astype(np.int64)) * (weights > 0)
            total_weight = cells @ weights if cells.sum() == n_cells else None
        cohorts = np.flatnonzero(np.bincount(fit.adoption)[:n_periods]) + args.anticipation
        facts = {
            "outcome": str(args.file),
            "unit": "rows",
            "time": "columns",
            "weights": args.weights,
            "design": design_facts(fit, range(n_periods), cohorts, args.anticipation),
            "unit_covariates": args.unit_covariates or [],
            "cluster": args.cluster,
            "n_clusters": self._n_clusters,
            **{x: getattr(fit.diagnostics, x) for x in ("route", "passes", "filled_cells")},
            **fit_facts(self, total_weight, args.covariates, alpha, pretrend),
        }
        if filled := facts["filled_cells"]:
            facts["notes"].insert(0, f"Filled from the model: {count(filled, 'missing cell')}.")
        return jsonable(facts)


def _whole(flag: str, text: str | None) -> int | None:
    try:
        return None if text is None else int(text)
    except ValueError:
        raise UsageError(f"with an array, {flag} takes whole numbers, not {text!r}.") from None


def _companion(name: str, shape: tuple[int, int]) -> Any:
    array = open_panel(open_source(Path(name)))
    if array.shape != shape:
        raise PanelError(f"{name} has shape {array.shape}, but the outcome has {shape}.")
    return array


def _adoption(args: Namespace, shape: tuple[int, int]) -> Any:
    if args.treatment is not None:
        return _companion(args.treatment, shape)
    n_units, n_periods = shape
    adoption = read_vector(Path(args.adoption), n_units)
    never = np.isnan(adoption) | (adoption >= n_periods)
    if args.never is not None:
        try:
            never |= adoption == float(args.never)
        except ValueError:
            raise UsageError(f"with an array, --never is a number, not {args.never!r}.") from None
    if not (never.any() or args.anticipation):
        return adoption
    # Unsigned and narrow integers could neither go below zero nor hold the number of periods.
    moved = adoption.astype(np.result_type(adoption.dtype, np.int32)) - args.anticipation
    moved[never] = n_periods
    if args.anticipation and (early := np.flatnonzero(moved <= 0)).size:
        raise PanelError(
            f"--anticipation {args.anticipation} leaves no untreated period for {early.size:,} of "
            f"the units, first for row {early[0]}. Lower it, or remove those rows."
        )
    return moved


def _groups(name: str, shape: tuple[int, int]) -> np.ndarray:
    if not Path(name).exists():
        raise UsageError(
            f"with an array, --by takes {', '.join(KEYS)} or a file of labels, and there is no "
            f"file {name}."
        )
    return read_groups(Path(name), shape, cells=True)
