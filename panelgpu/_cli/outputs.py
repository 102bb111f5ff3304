"""The files of ``--out``: which there are, and how each kind is written."""

import gc
import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from panelgpu._cli.answers import asked
from panelgpu._cli.csv_text import write_csv
from panelgpu._cli.flags import DENSE
from panelgpu._cli.folder import Staging
from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._files.source import require
from panelgpu._grouping import KEYS
from panelgpu._report.frames import cell_frames, free_name
from panelgpu._report.result import Result

# Those with a row for each unit or cell.
_LARGE_TABLES = ("cells", "att_by_unit", "control_weights", "pre_fit", "pre_fit_by_unit")
_DPI = 150
# The highest compression gains little.
_PNG: dict[str, Any] = {"format": "png", "dpi": _DPI, "pil_kwargs": {"compress_level": 3}}


def file_names(args: Namespace, is_array: bool) -> list[str]:
    """All that a run may write."""
    answers = {
        "averages.csv": asked(args),
        "compare.csv": args.compare,
        "sensitivity.csv": args.sensitivity is not None,
        "carryover.csv": args.reversals == "while_on",
    }
    made = *_tables(args, is_array), *_plots(args, is_array), *_dense(args)
    return ["summary.txt", "summary.json", *made, *filter(answers.get, answers)]


def write_files(report: Any, args: Namespace, staging: Staging) -> None:
    """Write the tables, plots and arrays that only the folder gets."""
    tables = _tables(args, is_array := not isinstance(report, Result))
    if is_array and not report.has_room:
        del tables["att_by_unit.csv"], tables["control_weights.csv"]
        warn(
            "att_by_unit.csv is left out, as it would not fit in --memory-limit. So is "
            "control_weights.csv.",
            PanelWarning,
        )
    figures = _figures(report, _plots(args, is_array))
    # A figure no longer needs the fit, so it is drawn while the tables are made.
    with ThreadPoolExecutor(1) as pool:
        drawn = pool.map(_write_png, figures.values(), map(staging.path, figures))
        for name, make in tables.items():
            if name.endswith(".parquet"):
                _write_parquet(make(report), staging.path(name))
            else:
                write_csv(make(report), staging.path(name), args.progress)
        list(drawn)
    for name, method in _dense(args).items():
        _write_dense(report, method, staging.path(name))


def _tables(args: Namespace, is_array: bool) -> dict[str, Callable[[Any], Any]]:
    """Each table's file, and the function that makes it of a report."""
    tables: dict[str, Callable[[Any], Any]] = {
        "att": methodcaller("att", alpha=args.alpha),
        **{f"att_by_{by}": methodcaller("att", [by], alpha=args.alpha) for by in KEYS},
        "control_weights": lambda report: _weights_frame(report.control_weights()),
        "period_weights": lambda report: _weights_frame(report.period_weights()),
    }
    if not is_array:
        tables["pre_fit_by_unit"] = methodcaller("pre_fit", "unit")
        tables["cells"] = lambda result: cell_frames(result.fit, result._panel, args.alpha)
    if args.pre_fit:
        tables["pre_fit"] = methodcaller("pre_fit")
    kinds = dict.fromkeys(_LARGE_TABLES, args.tables) | {"cells": args.cells or args.tables}
    return {f"{name}.{kinds.get(name) or 'csv'}": make for name, make in tables.items()}


def _dense(args: Namespace) -> dict[str, str]:
    return {} if args.dense is None else {f"{name}.npy": name for name in args.dense or DENSE}


def _weights_frame(weights: pd.Series) -> pd.DataFrame:
    name = free_name(weights.index.name, "by_", {weights.name})
    return weights.rename_axis(name).reset_index()


def _plots(args: Namespace, is_array: bool) -> dict[str, Callable[..., Any]]:
    """Each plot's file, and the function that draws it."""
    if is_array or args.no_plots:
        return {}
    level = {"alpha": args.alpha}
    bands = level | {"simultaneous": args.simultaneous}
    plots: dict[str, dict[str, Any]] = {
        "adoption": {},
        "event_study": bands | {"periods": args.pretrend_periods},
        "counterfactual": level,
        "effects": {},
    }
    if args.rank == "auto":
        plots["rank"] = {}
    if args.all_plots:
        plots |= {"gap": level, "paths": {}, "weights": {}}
    if args.all_plots or args.cumulative:
        by_period = {"period", args.time} & set(asked(args).get("by", ()))
        plots["cumulative"] = bands | {
            "by": "period" if by_period else "event",
            "total": args.total,
        }
    if args.compare:
        plots["compare"] = level
    if args.sensitivity is not None:
        asked_for = {"m": args.sensitivity or None, "events": args.events}
        plots["sensitivity"] = level | asked_for | {"pretrend": args.pretrend_periods}
    return {f"{x}.png": partial(getattr(Result, f"plot_{x}"), **how) for x, how in plots.items()}


def new_axes() -> Any:
    """A bare Figure needs no display, and leaves pyplot's state alone."""
    figures = require("matplotlib.figure", "plot", "drawing them")
    return figures.Figure(figsize=(8, 5), dpi=_DPI, layout="constrained").subplots()


def _figures(result: Any, plots: dict[str, Callable[..., Any]]) -> dict[str, Any]:
    # matplotlib makes so many objects that the collector would search all the others many times.
    gc.freeze()
    try:
        axes = {name: new_axes() for name in plots}
    except PanelError as error:
        warn(f"no plots were written: {error}", PanelWarning)
        return {}
    return {name: plot(result, ax=axes[name]).figure for name, plot in plots.items()}


def _write_png(figure: Any, path: Path) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.image import imsave

    (canvas := FigureCanvasAgg(figure)).draw()  # savefig would draw it twice
    imsave(path, canvas.buffer_rgba(), origin="upper", **_PNG)


def _write_parquet(frames: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """Names stay as they are: no spreadsheet runs a Parquet file's text."""
    from pyarrow.parquet import ParquetWriter

    with ExitStack() as stack:
        writer = None
        for frame in [frames] if isinstance(frames, pd.DataFrame) else frames:
            table = pa.Table.from_pandas(frame, writer and writer.schema, preserve_index=False)
            # A dictionary or compression gains nothing on measurements, and costs most of the time.
            labels = [name for name in frame.columns if frame[name].dtype.kind != "f"]
            packing = {"use_dictionary": labels, "compression": dict.fromkeys(labels, "snappy")}
            writer = writer or stack.enter_context(ParquetWriter(path, table.schema, **packing))
            writer.write_table(table)


def _write_dense(report: Any, method: str, path: Path) -> None:
    out = np.lib.format.open_memmap(path, "w+", report.dense_type, tuple(report.fit.shape))
    if hasattr(os, "posix_fallocate"):
        # A full disk is then an error here, not a crash inside the memory map.
        with path.open("rb+") as stream:
            os.posix_fallocate(stream.fileno(), 0, path.stat().st_size)
    getattr(report.fit, method)(out=out)
    out.flush()
