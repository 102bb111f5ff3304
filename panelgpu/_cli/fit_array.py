"""Fit an array on disk through ``staggered``, and write its results."""

import os
from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import panelgpu
from panelgpu._arrays import apply_weight_trend
from panelgpu._cli.answers import answer
from panelgpu._cli.arguments import DENSE, UsageError
from panelgpu._cli.array_facts import collect_facts
from panelgpu._cli.array_tables import ArrayTables, read_by
from panelgpu._cli.csv_text import write_csv
from panelgpu._cli.folder import GROUPINGS, Staging, writing
from panelgpu._cli.scheduler import active_scheduler, as_dask
from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._files.arrays import open_panel, read_groups, read_traits, read_vector
from panelgpu._files.source import Source, open_source
from panelgpu._options import Options, check_weight_trend

# Averages by unit hold some twenty numbers a unit while they are computed.
_BYTES_A_UNIT = 160


def fit_array(source: Source, args: Namespace, staging: Staging | None) -> tuple[str, str]:
    """Return the summary as text and as JSON."""
    limit = Options(memory_limit=args.memory_limit).limit
    check_weight_trend(args.weight_trend, args.weights is not None)
    outcome = open_panel(source)
    adoption = _adoption(args, outcome.shape)
    weights = None if args.weights is None else read_vector(Path(args.weights), outcome.shape[0])
    covariates = [_companion(name, outcome.shape) for name in args.covariates]
    traits = [read_traits(Path(name), outcome.shape[0]) for name in args.unit_covariates or ()]
    cluster = None if args.cluster is None else read_groups(Path(args.cluster), outcome.shape)
    groups = read_by(args, outcome.shape)
    with active_scheduler(args.scheduler) if args.scheduler else nullcontext():
        if args.scheduler:
            outcome, *covariates = (as_dask(array, limit) for array in (outcome, *covariates))
        fit = panelgpu.staggered(
            outcome,
            adoption,
            args.rank,
            method=args.method,
            fixed_effects=args.fixed_effects,
            se=args.se,
            covariates=covariates or None,
            unit_covariates=np.column_stack(traits) if traits else None,
            cluster=cluster,
            missing=args.missing or "error",
            svd=args.svd,
            device=args.device,
            memory_limit=limit,
            seed=args.seed,
            progress=not args.no_progress,
        )
        fit = apply_weight_trend(fit, weights, args.weight_trend)
        tables = ArrayTables(fit, weights, args.anticipation, groups)
        answers = answer(
            args, partial(collect_facts, fit, weights, cluster, args), tables.att, tables.compare
        )
        if staging:
            with writing(args.out):
                write_csv(pd.DataFrame([answers.facts["att"]]), staging.path("att.csv"))
                answers.write(args, staging)
                has_room = limit is None or fit.shape[0] * _BYTES_A_UNIT <= limit
                _write_tables(tables, has_room, args, staging)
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


def _write_tables(tables: ArrayTables, has_room: bool, args: Namespace, staging: Staging) -> None:
    """Those with a row for each unit need room in memory."""
    makers = {f"att_by_{by}": partial(tables.att, [by], args.alpha) for by in GROUPINGS}
    makers |= {name: getattr(tables, name) for name in ("control_weights", "period_weights")}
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
