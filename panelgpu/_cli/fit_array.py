"""Fit an array on disk through ``staggered``, and write its results."""

import os
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._arrays import apply_weight_trend, fit_panel
from panelgpu._cli.answers import answer
from panelgpu._cli.arguments import DENSE, UsageError
from panelgpu._cli.csv_text import write_csv
from panelgpu._cli.folder import GROUPINGS, Staging, writing
from panelgpu._cli.scheduler import active_scheduler, as_dask
from panelgpu._errors import DroppedDataWarning, PanelError, PanelWarning, listing, warn
from panelgpu._files.arrays import open_panel, read_groups, read_traits, read_vector
from panelgpu._files.labels import as_text
from panelgpu._files.source import Source, open_source
from panelgpu._grouping import KEYS, factorize
from panelgpu._options import Options, check_weight_trend
from panelgpu._report.facts import design_facts, fit_facts
from panelgpu._report.frames import FIELDS, average_frame, free_name
from panelgpu._report.queries import Queries
from panelgpu._tables.labels import count, jsonable

# Averages by unit hold some twenty numbers a unit while they are computed.
_BYTES_A_UNIT = 160


def fit_array(source: Source, args: Namespace, staging: Staging | None) -> tuple[str, str]:
    """Return the summary as text and as JSON."""
    names = ("rank", "method", "fixed_effects", "se", "svd", "device", "memory_limit", "seed")
    given = {name: getattr(args, name) for name in names}
    options = Options(**given, missing=args.missing or "error", progress=not args.no_progress)
    limit = options.limit
    check_weight_trend(args.weight_trend, args.weights is not None)
    outcome = open_panel(source)
    adoption = _adoption(args, outcome.shape)
    weights = None if args.weights is None else read_vector(Path(args.weights), outcome.shape[0])
    covariates = [_companion(name, outcome.shape) for name in args.covariates]
    traits = [read_traits(Path(name), outcome.shape[0]) for name in args.unit_covariates or ()]
    cluster = None if args.cluster is None else read_groups(Path(args.cluster), outcome.shape)
    groups = {name: _groups(name, outcome.shape) for name in args.by or () if name not in KEYS}
    with active_scheduler(args.scheduler) if args.scheduler else nullcontext():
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
        queries = Queries(fit, weights, weights, args.anticipation)
        facts, att = partial(_facts, queries, cluster, args), partial(_att, queries, groups)
        answers = answer(args, facts, att, queries.compare, partial(_sensitivity, queries))
        if staging:
            with writing(args.out):
                write_csv(pd.DataFrame([answers.facts["att"]]), staging.path("att.csv"))
                answers.write(args, staging)
                has_room = limit is None or fit.shape[0] * _BYTES_A_UNIT <= limit
                _write_tables(queries, has_room, args, staging)
                _write_dense(fit, outcome.dtype, args, staging)
    return answers.texts()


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


def _facts(queries: Queries, cluster: np.ndarray | None, args: Namespace) -> dict[str, Any]:
    """The facts of `Result.to_dict`, with files for columns and positions for labels."""
    fit, weights, n_periods = queries.fit, queries.weights, queries.fit.shape[1]
    average = cache(partial(fit.att, None, weights, args.alpha))
    n_cells = queries.noting(average).n_cells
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
        "n_clusters": None if cluster is None else len(pd.unique(cluster)),
        **{name: getattr(fit.diagnostics, name) for name in ("route", "passes", "filled_cells")},
    } | fit_facts(
        queries, average, total_weight, args.covariates, args.alpha, args.pretrend_periods
    )
    if filled := facts["filled_cells"]:
        facts["notes"].insert(0, f"Filled from the model: {count(filled, 'missing cell')}.")
    return jsonable(facts)


def _events(events: Any, lead: int) -> Any:
    if any(end is not None and end < -lead for end in events):
        raise PanelError(
            f"--events begins before the first treated cell, at event time {-lead}. "
            "For the periods before it, see --pretrend-periods."
        )
    return tuple(None if end is None else end + lead for end in events)


def _sensitivity(
    queries: Queries, m: Any, events: Any, alpha: float, pretrend: int | None
) -> pd.DataFrame:
    return queries.sensitivity(m, events and _events(events, queries.anticipation), pretrend, alpha)


def _att(
    queries: Queries, groups: dict[str, np.ndarray], by: Sequence[str] = (), **ask: Any
) -> pd.DataFrame:
    """`Fit.att` as a table. The flags count time from adoption, and the fit from anticipation."""
    fit, lead = queries.fit, queries.anticipation
    shift = {"event": -lead, "cohort": lead}
    if "events" in ask:
        ask["events"] = _events(ask["events"], lead)
    if "periods" in ask:
        ask["periods"] = tuple(_whole("--periods", end) for end in ask["periods"])
    if "versus" in ask and by[-1] in groups:
        known = {as_text(x): x for x in factorize(groups[by[-1]], by[-1])[0].tolist()}
        if (text := ask["versus"]) not in known:
            raise PanelError(f"--versus {text} is not a label in {by[-1]} ({listing([*known])}).")
        ask["versus"] = known[text]
    elif "versus" in ask:
        ask["versus"] = _whole("--versus", ask["versus"]) - shift.get(by[-1], 0)
    entries: list[Any] = [groups.get(name, name) for name in by]
    average = fit.att(entries or None, queries.weights, **ask)
    labels: dict[Any, Any] = {}
    for name, values in zip(by, average.labels or (), strict=True):
        if name not in groups:
            labels[name] = values + shift.get(name, 0)
            continue
        labels[free_name(Path(name).stem, "by_", {*FIELDS, *KEYS, *labels})] = values
        blank = pd.isna(groups[name]).reshape(fit.shape[0], -1)
        last = fit.shape[1] - 1 - blank[:, ::-1].argmax(axis=1)
        if lost := int((blank.any(axis=1) & (last >= fit.adoption)).sum()):
            warn(
                f"treated cells of {count(lost, 'unit')} have no label in {name}, and are left "
                "out of the averages by it.",
                DroppedDataWarning,
            )
    return pd.concat([pd.DataFrame(labels), average_frame(average)], axis=1)


def _whole(flag: str, text: str | None) -> Any:
    try:
        return None if text is None else int(text)
    except ValueError:
        raise UsageError(f"with an array, {flag} takes whole numbers, not {text!r}.") from None


def _write_tables(queries: Queries, has_room: bool, args: Namespace, staging: Staging) -> None:
    """Write the averages and the weights; those with a row for each unit only if ``has_room``."""
    fit, adoption = queries.fit, queries.fit.adoption

    def weights(key: str, which: np.ndarray, compute: Any) -> pd.DataFrame:
        places = np.flatnonzero(which)
        return pd.DataFrame({key: places, "weight": compute(None, queries.weights)[places]})

    before = np.arange(fit.shape[1]) < adoption.max(where=adoption < fit.shape[1], initial=0)
    makers = {f"att_by_{x}": partial(_att, queries, {}, [x], alpha=args.alpha) for x in GROUPINGS}
    makers |= {
        "control_weights": partial(weights, "unit", adoption > adoption.min(), fit.control_weights),
        "period_weights": partial(weights, "period", before, fit.period_weights),
    }
    if not has_room:
        del makers["att_by_unit"], makers["control_weights"]
        warn(
            "att_by_unit.csv is left out, as it would not fit in --memory-limit. So is "
            "control_weights.csv.",
            PanelWarning,
        )
    for name, make in makers.items():
        write_csv(make(), staging.path(f"{name}.csv"), not args.no_progress)


def _write_dense(fit: Any, dtype: np.dtype, args: Namespace, staging: Staging) -> None:
    if args.dense is None:
        return
    narrow = dtype.kind == "f" and dtype.itemsize <= 4
    for name in dict.fromkeys(args.dense or DENSE):
        path = staging.path(f"{name}.npy")
        out = np.lib.format.open_memmap(path, "w+", "f4" if narrow else "f8", tuple(fit.shape))
        if hasattr(os, "posix_fallocate"):
            # A full disk is then an error here, not a crash inside the memory map.
            with path.open("rb+") as stream:
                os.posix_fallocate(stream.fileno(), 0, path.stat().st_size)
        getattr(fit, name)(out=out)
        out.flush()
        # Windows cannot rename a file that is still mapped.
        del out
